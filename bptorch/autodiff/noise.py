"""How much of a backward pass is noise.

A *contrast* gives half of a batch's groups the sign -1. Its derivative has the mean 0, and the same
variance as the batch's own. A few of them on the first batch show that roughly, at little cost.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from bptorch.errors import ReliabilityWarning

CONTRASTS = 3
MOSTLY = 0.5  # of a derivative's size: the standard error from which it is mostly noise


def contrasts(groups: Tensor) -> list[Tensor]:
    """Signs for `(points, groups)`. The few groups that would spoil the balance get 0."""
    count = groups.shape[1]
    k = torch.arange(count, device=groups.device)
    periods = [2**bit for bit in range(CONTRASTS) if 2 ** (bit + 1) <= count]
    return [((1 - 2 * (k // p % 2)) * (k < count - count % (2 * p))).to(groups) for p in periods]


class Spread:
    """The variance of each parameter's derivative, summed over its entries."""

    def __init__(self, parameters: int) -> None:
        self._variances, self._measured, self._trees = [0.0] * parameters, 0, 0

    def add(self, trees: int, of_contrasts: Sequence[Sequence[Tensor]]) -> None:
        """Count one batch, with the derivatives of any contrasts."""
        self._trees += trees
        self._measured += trees * bool(of_contrasts)
        for parts in of_contrasts:
            for place, part in enumerate(parts):
                self._variances[place] += float(part.square().sum()) / len(of_contrasts)

    def warn_if_large(self, derivatives: Sequence[Tensor]) -> None:
        """Beside all the derivatives together. One of them alone may well be 0."""
        variance = sum(self._variances) * self._trees / max(self._measured, 1)
        if variance > MOSTLY**2 * sum(float(each.square().sum()) for each in derivatives):
            warnings.warn(
                "The derivative of this backward pass is mostly noise. Use more trees, or name the "
                "param in derivatives=, which gives an error bar.",
                ReliabilityWarning,
                stacklevel=2,
            )
