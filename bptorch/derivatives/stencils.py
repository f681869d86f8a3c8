"""Finite differences on five nodes, each beside one of lower order that shows its error.

A central one has the nodes `-2 h` to `2 h`. It is Richardson's extrapolation of the usual one, and
so of fourth order. Where one side is closed, the nodes are `0` to `4 h` on the other, and the order
is three. The change from the formula of second order is the bound on the bias.
"""

from typing import NamedTuple

import torch
from torch import Tensor

NODES = 5
#: By the order of the derivative, and then central and one-sided: the weights, and the lower ones.
_WEIGHTS = {
    1: (
        ([1 / 12, -8 / 12, 0, 8 / 12, -1 / 12], [0, -1 / 2, 0, 1 / 2, 0]),
        ([-11 / 6, 18 / 6, -9 / 6, 2 / 6, 0], [-3 / 2, 4 / 2, -1 / 2, 0, 0]),
    ),
    2: (
        ([-1 / 12, 16 / 12, -30 / 12, 16 / 12, -1 / 12], [0, 1, -2, 1, 0]),
        ([35 / 12, -104 / 12, 114 / 12, -56 / 12, 11 / 12], [2, -5, 4, -1, 0]),
    ),
}


class Stencil(NamedTuple):
    """For each point and node, `(points, NODES)`: its offset, and its weight in two sums."""

    offsets: Tensor
    weights: Tensor
    changes: Tensor

    @classmethod
    def of(cls, h: Tensor, side: Tensor, order: int) -> "Stencil":
        """The stencil for a derivative of this order. `side` is 0 if central, and else 1 or -1."""
        fine, coarse = h.new_tensor(_WEIGHTS[order])[side.abs().long()].unbind(1)
        step = (h * side.where(side != 0, 1.0))[:, None]
        return cls(offsets(h, side), fine / step**order, (fine - coarse) / step**order)


def offsets(h: Tensor, side: Tensor) -> Tensor:
    """The offset of each node from its point, as `(points, NODES)`."""
    k = torch.arange(NODES, dtype=h.dtype, device=h.device)
    return h[:, None] * torch.where(side[:, None] == 0, k - NODES // 2, side[:, None] * k)
