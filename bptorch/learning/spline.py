"""A grid's solution as a surrogate: a cubic B-spline in space, and linear between its times.

It has two continuous derivatives in `x` everywhere, and is constant far beyond the grid. A date
stands twice among its times, with the values on both sides.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import correlate1d
from torch import Tensor, nn

from bptorch.diffusions.base import Diffusion
from bptorch.diffusions.volatility import variances
from bptorch.expressions.function import Normals
from bptorch.grid.axes import Axis
from bptorch.problems.dates import ROUNDING
from bptorch.problems.surrogate import KnownGenerator

ROWS = 2**13  # that are evaluated at once, so that their coefficients stay in a CPU's cache
# Six times the four B-splines that are not 0 in a cell, by their coefficients of 1, z, z^2, z^3.
_BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_D = np.diag([1.0, 2.0, 3.0], -1)  # differentiates such coefficients
_DERIVATIVES = np.stack([_BASIS, _BASIS @ _D, _BASIS @ _D @ _D])
#: From values to coefficients, with an error of fourth order. Interpolation would be no better,
#: and would spread ripples from a jump, or from the huge values far out, all over the grid.
_QUASI_INTERPOLATION = np.array([-1, 8, -1]) / 6
LAYERS = 3  # of ghosts around a table


class Layout(NamedTuple):
    """All of a spline but its tensors."""

    horizon: float
    axes: tuple[Axis, ...]
    level: float


class Spline(nn.Module, KnownGenerator):
    """`v(t, x)` for one unknown.

    Attributes:
        times: the times left, rising from 0.
        table: `(times, *grid with its layers)`, the coefficients of `v - level`.
    """

    is_marched = True

    def __init__(self, design: Layout, times: Tensor, table: Tensor) -> None:
        super().__init__()
        self.design = design
        self.horizon, self.axes, self.level = design
        if table.shape != (len(times), *(each.cells + 2 * LAYERS for each in self.axes)):
            raise ValueError("The table does not fit its axes.")
        self.times = nn.Parameter(times, requires_grad=False)
        self.table = nn.Parameter(table, requires_grad=False)
        self.cost = 0.25 * 2 ** len(self.axes)

    @classmethod
    def of(
        cls, horizon: float, axes: Sequence[Axis], times: np.ndarray, u: np.ndarray, like: Tensor
    ) -> "Spline":
        """The spline of values at these times and at the nodes, ghosts included."""
        level = float(np.median(u[-1]))
        level *= bool(np.abs(u - level).max() < abs(level))  # if it spares the table some digits
        u = u - level
        for axis in range(1, u.ndim):
            u = correlate1d(u, _QUASI_INTERPOLATION, axis, mode="nearest")
        tensors = (torch.from_numpy(each).to(like) for each in (times, u))
        return cls(Layout(horizon, tuple(axes), level), *tensors)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`v` at times `(n,)` and places `(n, d)`."""
        return self._derivatives(t, x, order=0)[0].flatten()

    def after(self, t: Tensor, x: Tensor) -> Tensor:
        return self._derivatives(t, x, order=0, side=-1)[0].flatten()

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        by_index, _ = self._derivatives(t, x, order=1)
        slopes = (axis.index_slopes(x[:, i])[0] for i, axis in enumerate(self.axes))
        Dv = [by_index[self._entry(i)] * slope for i, slope in enumerate(slopes)]
        return by_index[self._entry()], torch.stack(Dv, 1)

    def jet(
        self, t: Tensor, x: Tensor, diffusion: Diffusion, normals: Normals
    ) -> tuple[Tensor, Tensor, Tensor]:
        by_index, generator = self._derivatives(t, x, order=2)
        mu, sigma = diffusion.coefficients(t, x)
        mu, variance = mu.expand_as(x), variances(sigma).expand_as(x)
        slopes = [axis.index_slopes(x[:, i]) for i, axis in enumerate(self.axes)]
        Dv = []
        for i, (first, second) in enumerate(slopes):
            along, bend = by_index[self._entry(i)], by_index[self._entry(i, i)]
            Dv.append(along * first)
            curvature = bend * first * first + along * second
            generator = generator + mu[:, i] * Dv[i] + variance[:, i] / 2 * curvature
        for i, j in itertools.combinations(range(x.shape[1] * (sigma.dim() == 3)), 2):
            covariance = (sigma[:, i] * sigma[:, j]).sum(1)
            mixed = by_index[self._entry(i, j)] * slopes[i][0] * slopes[j][0]
            generator = generator + covariance * mixed
        return by_index[self._entry()], torch.stack(Dv, 1), generator

    def _entry(self, *axes: int) -> tuple[int, ...]:
        """The index of the derivative along these axes in the result of `_derivatives`."""
        return tuple(axes.count(axis) for axis in range(len(self.axes)))

    def _derivatives(
        self, t: Tensor, x: Tensor, order: int, side: int = 1
    ) -> tuple[Tensor, Tensor]:
        """The derivatives in the grid's indices up to this order, with the rows on the last axis.

        The second result is `dv/dt` for the order 2, and is empty otherwise.
        """
        if len(x) > ROWS and x.is_cpu:
            pieces = zip(t.split(ROWS), x.split(ROWS), strict=True)
            found = [self._derivatives(*each, order, side) for each in pieces]
            return torch.cat([each[0] for each in found], -1), torch.cat([e[1] for e in found])
        times, table = self.times.to(x), self.table.to(x.device)
        time_left = (self.horizon - t).contiguous()
        beside = time_left.detach() + side * ROUNDING * self.horizon  # of any date
        before = (torch.searchsorted(times, beside) - 1).clamp_(0, len(times) - 2)
        length = times.diff()[before]
        share = (time_left - times[before]) / length

        # The 4 coefficients along each axis, at both times: (2, 4, ..., 4, n).
        taps = torch.arange(4, device=x.device)[:, None]
        polynomials = torch.from_numpy(_DERIVATIVES[: order + 1]).to(x)
        entries, bases = before + taps[:2], []
        for i, (axis, count) in enumerate(zip(self.axes, table.shape[1:], strict=True)):
            index = (axis.index_of(x[:, i]) + LAYERS).clamp(-1, count)
            cell = index.detach().floor()
            z = index - cell
            bases.append(polynomials @ torch.stack([torch.ones_like(z), z, z * z, z * z * z]))
            entries = entries[..., None, :] * count + (cell.long() - 1 + taps).clamp_(0, count - 1)
        first, last = table.flatten().index_select(0, entries.flatten()).to(x).view(entries.shape)

        # Less one of them, or the rounding of their sums would swamp a second derivative.
        centre, rise = first[(1,) * len(bases)], last - first
        in_x = torch.addcmul(first - centre, rise, share)
        for basis in bases:
            in_x = _contracted(in_x, basis)
        in_x[self._entry()] += centre + self.level
        if order < 2:
            return in_x, length[:0]
        in_t = functools.reduce(_contracted, [basis[:1] for basis in bases], rise)
        return in_x, -in_t.flatten() / length


def _contracted(values: Tensor, basis: Tensor) -> Tensor:
    """`(4, ..., n)` and `(orders, 4, n)`, summed over the 4, as `(..., orders, n)`."""
    total = values[0][..., None, :] * basis[:, 0]
    for tap in range(1, 4):
        total = torch.addcmul(total, values[tap][..., None, :], basis[:, tap])
    return total
