"""What each operation of a field computes, on tensors."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _indicator(compare: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda a, b: compare(a, b).to(a.dtype)


def _matrix_times_vector(_: None, matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.dim() > 2:  # one matrix for each point
        return (matrix @ vector[..., None])[..., 0]
    return vector @ matrix.mT


def _stacked(axis: int, *entries: Tensor) -> Tensor:
    """Stack so that each entry is contiguous, as loops over a short last axis would be slow."""
    entries = torch.broadcast_tensors(*entries)
    if axis == -1 or entries[0].dim() < 2:
        return torch.stack(entries).movedim(0, axis)
    return torch.stack([entry.mT for entry in entries]).movedim(-1, 0)


def _interpolated(*args: Tensor) -> Tensor:
    """A table in one or two arguments, linear between its knots and constant beyond them.

    `args` are the one or two points, then the knots of each, and then the table.
    """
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


_OF_TORCH = """sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh exp log sqrt
    abs sign floor erf erfc sigmoid"""
FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _OF_TORCH.split()},
    "softplus": lambda a: torch.logaddexp(a, a.new_zeros(())),
}
COMPARISONS = {
    "<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge, "==": torch.eq, "!=": torch.ne,
}  # fmt: skip
_ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    **FUNCTIONS,
    **{symbol: _indicator(compare) for symbol, compare in COMPARISONS.items()},
    "+": torch.add,
    "*": torch.mul,
    "/": torch.div,
    "^": torch.pow,
    "maximum": torch.maximum,
    "minimum": torch.minimum,
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}
REDUCTIONS: dict[str, Callable[..., Tensor]] = {
    "sum": lambda a: a.sum(-1),
    "mean": lambda a: a.mean(-1),
    "prod": lambda a: a.prod(-1),
    "norm": lambda a: torch.linalg.vector_norm(a, dim=-1),
    "norm2": lambda a: (a * a).sum(-1),
    "max": lambda a: a.amax(-1),
    "min": lambda a: a.amin(-1),
}
# Operations that take the field's `data` first.
_WITH_DATA: dict[str, Callable[..., Any]] = {
    "power": lambda exponent, a: a**exponent,
    "index": lambda index, a: a[..., index],
    "slice": lambda entries, a: a[..., slice(*map(int, entries.split(":")))],
    "lift": lambda axes, a: a[(..., *[None] * axes)],
    "stack": _stacked,
    "matvec": _matrix_times_vector,
    "interp": lambda _, *args: _interpolated(*args),
    "call": lambda function, *args: function(*args),
}


def compute(op: str, data: Any, *args: Any) -> Any:
    """The value of an operation, from those of its arguments."""
    if op in _WITH_DATA:
        return _WITH_DATA[op](data, *args)
    return (_ELEMENTWISE.get(op) or REDUCTIONS[op])(*args)
