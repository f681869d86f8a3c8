"""The nodes of a grid, which are dense near the points asked for and sparse far from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Axis(NamedTuple):
    """One coordinate, cut into cells. The node with the index `i` is in the middle of its cell:

        y = centre + scale sinh(first + (i + 1/2) step),      x = y, or x = exp(y).

    Attributes:
        walls: whether its low end, and its high end, is a face of the domain.
    """

    centre: float
    scale: float
    first: float
    step: float
    cells: int
    is_logarithmic: bool = False
    walls: tuple[bool, bool] = (False, False)

    def x(self, index: np.ndarray) -> np.ndarray:
        """The coordinate at any indices, whole or not."""
        y = self.centre + self.scale * np.sinh(self.first + (index + 0.5) * self.step)
        return np.asarray(np.exp(y) if self.is_logarithmic else y)

    def nodes(self, layers: int = 0) -> np.ndarray:
        """The coordinates of the nodes, with `layers` more beyond each end."""
        return self.x(np.arange(-layers, self.cells + layers))

    def index_of(self, x: Tensor) -> Tensor:
        """The inverse of `x`."""
        return (self._stretched(x).asinh() - self.first) / self.step - 0.5

    def index_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second derivative of `index_of`."""
        z = self._stretched(x)
        one_plus_z2 = 1 + z * z
        first = one_plus_z2.rsqrt() / (self.scale * self.step)
        bend = -z / one_plus_z2 / self.scale
        if self.is_logarithmic:
            first, bend = first / x, (bend - 1) / x
        return first, first * bend

    def _stretched(self, x: Tensor) -> Tensor:
        y = x.clamp_min(torch.finfo(x.dtype).tiny).log() if self.is_logarithmic else x
        return (y - self.centre) / self.scale

    def halved(self) -> "Axis":
        """The same axis, with cells of half the length."""
        return self._replace(step=self.step / 2, cells=2 * self.cells)


def mesh(coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of the coordinates, as `(n_1, ..., n_d, d)`."""
    return np.stack(np.meshgrid(*coordinates, indexing="ij"), -1)


def size(axes: Sequence[Axis]) -> int:
    """The number of nodes."""
    return math.prod(axis.cells for axis in axes)


def along(values: np.ndarray, axis: int, axes: int) -> np.ndarray:
    """Values for one axis, shaped to broadcast over a grid."""
    return values.reshape(-1, *[1] * (axes - 1 - axis))
