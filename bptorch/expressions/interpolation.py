"""`interp`: a table in one or two arguments, linear between its knots and constant beyond them."""

import itertools

import torch
from torch import Tensor


def interpolated(*args: Tensor) -> Tensor:
    """From the arguments, then their knots, then the table."""
    count = len(args) // 2
    points, knots, table = torch.broadcast_tensors(*args[:count]), args[count:-1], args[-1]
    cells = [_cell(*pair) for pair in zip(points, knots, strict=True)]
    entries, width = table.flatten(), table.shape[-1]
    first = cells[0][0] if count == 1 else cells[0][0] * width + cells[1][0]
    corners = [
        entries.index_select(0, (first + sum(step)).flatten()).view(first.shape)
        for step in itertools.product(*[(0, width), (0, 1)][-count:])
    ]
    for _, share in reversed(cells):
        pairs = zip(corners[::2], corners[1::2], strict=True)
        corners = [torch.lerp(low, high, share) for low, high in pairs]
    return corners[0]


def _cell(x: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """The knot before each `x`, and the share of the way to the next one."""
    # The result has no jump where the cell changes, so the trace for jumps must not see this.
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        before = torch.searchsorted(knots.detach()[1:-1].contiguous(), x.detach().contiguous())
    low, length = (
        each.index_select(0, before.flatten()).view(x.shape) for each in (knots, knots.diff())
    )
    return before, ((x - low) / length).clamp(0, 1)
