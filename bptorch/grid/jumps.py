"""The term `rate (E[u(jump)] - u)` on a grid, by a quadrature over `z` and interpolation."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from bptorch.diffusions.jumps import JumpLaw
from bptorch.grid.axes import Axis
from bptorch.grid.edges import interpolation
from bptorch.problems.boundary import Boundary

POINTS = {1: 96, 2: 61, 3: 19}  # of the quadrature, by the dimension
STRIDES = {2: (1, 17), 3: (1, 7, 8)}  # of a lattice with so many points
REACH = 5.5  # of the normals in one dimension


def _quadrature(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points `(count, dim)` and weights: the trapezoid rule on a line, and else a lattice."""
    count = POINTS[dim]
    if dim == 1:
        z = np.linspace(-REACH, REACH, count)
        weights = np.exp(-z * z / 2)
        return z[:, None], weights / weights.sum()
    z = special.ndtri((np.arange(count)[:, None] * STRIDES[dim] % count + 0.5) / count)
    return z / z.std(0), np.full(count, 1 / count)


class JumpTerm:
    """The term of one kind of jump, at the nodes `x`."""

    def __init__(
        self, law: JumpLaw, boundary: Boundary | None, axes: Sequence[Axis], x: Tensor
    ) -> None:
        self._law, self._boundary, self._axes, self._x = law, boundary, axes, x
        self._z, self._weights = _quadrature(len(axes))
        self._landings = functools.lru_cache(2)(self._landings_at)
        entries = len(x) * len(self._z) * 2 ** len(axes)
        #: The work of a step, in numbers. Building the matrix takes far longer than applying it.
        self.work = entries * (5.0 if law.jump.reads_t else 0.2)

    def rate_of_change(self, t: float, u: np.ndarray) -> np.ndarray:
        """The term at the time `t`, in the shape of `u`."""
        inside, to_nodes, outside = self._landings(t * self._law.jump.reads_t)
        mean = inside @ u.ravel()
        if self._boundary and len(outside):
            values = self._boundary.beyond(outside.new_full((len(outside),), t), outside)
            mean += 0.0 if values is None else to_nodes @ values.cpu().double().numpy()
        rate = self._law.rate_at(self._x.new_full((len(self._x),), t), self._x)
        return np.asarray(rate.cpu().double().numpy() * (mean - u.ravel())).reshape(u.shape)

    def matrix(self) -> sparse.csr_array:
        """The matrix of the term in `u`, if nothing depends on the time."""
        rate = self._law.rate_at(self._x.new_zeros(len(self._x)), self._x).expand(len(self._x))
        inside, *_ = self._landings(0.0)
        return sparse.diags_array(rate.cpu().double().numpy()) @ (
            inside - sparse.eye_array(len(self._x))
        )

    def _landings_at(self, t: float) -> tuple[sparse.csr_array, sparse.csr_array, Tensor]:
        """The two matrices that give `E[u(jump)]`, and the landings outside the domain.

        The first matrix acts on `u` at the nodes, and the second on the values at those landings.
        """
        x, boundary, count = self._x, self._boundary, len(self._z)
        z = torch.from_numpy(self._z).to(x).repeat(len(x), 1)
        y = self._law.landing(z.new_full((len(z),), t), x.repeat_interleave(count, 0), z)
        y, is_out = boundary.landing(y) if boundary else (y, None)
        has_left = np.zeros(len(y), dtype=bool) if is_out is None else is_out.cpu().numpy()
        mean = sparse.csr_array(sparse.kron(sparse.eye(len(x)), self._weights[None]))
        inside, outside = np.flatnonzero(~has_left), np.flatnonzero(has_left)
        from_nodes = interpolation(self._axes, y.cpu().double()[inside])
        return mean[:, inside] @ from_nodes, mean[:, outside], y[torch.from_numpy(outside)]
