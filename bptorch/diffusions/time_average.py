"""Means over a step of a coefficient that depends on `t` alone.

A Gaussian step under such coefficients is one under their means, and so needs no small steps. The
integrals are tabulated by Gauss's rule of two points, on cells that are halved around any jump or
pole. Those halvings are a ladder, and what its last two rungs added bounds the error that is left.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.expressions import field as fields
from bptorch.expressions.field import Field
from bptorch.expressions.function import Function
from bptorch.expressions.switches import parts_in_time, resolving_grid
from bptorch.settings import widest_dtype

MOST_CELLS = 16384
HALVINGS = 100  # of a cell, at most, which float32 can still tell from 0
NEGLIGIBLE = 1e-6  # a relative error that is no more than rounding
TOLERANCE = 1e-9  # of the integral of the function's size, that one cell may be off
SHORTEST = 1e-9  # of the horizon: the mean over a shorter step is that over this one
GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
SIMPSON = (0.0, 0.5, 0.5, 0.5, 0.5, 1.0)


def covariance(sigma: Field) -> Field:
    """`sigma sigma^T`; for a diagonal `sigma`, its diagonal."""
    if len(sigma.shape) < 2:
        return fields.apply("*", sigma, sigma)
    return fields.node("call", sigma, data=_times_transpose, shape=sigma.shape)


def outer_product(vector: Field) -> Field:
    """`v v^T`."""
    return fields.node("call", vector, data=_outer_product, shape=vector.shape * 2)


def _times_transpose(matrix: Tensor) -> Tensor:
    return matrix @ matrix.mT


def _outer_product(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


class _Table(NamedTuple):
    """The edges of the cells, the relative error that they leave, and the mean in each.

    The means are `None` if a parameter may change them, so that they are computed at each use.
    """

    edges: Tensor
    error: float
    means: Tensor | None


class TimeAverage:
    """The means of `function`, which is called at the position `x` and does not read it."""

    def __init__(self, function: Function, horizon: float, x: Tensor) -> None:
        self._function, self._horizon, self._x = function, horizon, x
        self._tables: dict[tuple[torch.dtype, torch.device], _Table] = {}

    def __call__(self, t: Tensor, dt: Tensor) -> Tensor:
        """The mean over each `[t, t + dt]`, as `(n, 1)`, `(n, d)` or `(n, d, d)`."""
        edges, _, kept = self._table(t)
        means = self._rule(edges, GAUSS, t) if kept is None else kept
        areas = means * edges.diff()[:, None]
        integrals = areas.cumsum(0) - areas

        def integral_to(time: Tensor) -> Tensor:
            cell = (torch.searchsorted(edges, time, right=True) - 1).clamp_(0, len(means) - 1)
            return integrals[cell] + means[cell] * (time - edges[cell])[:, None]

        start, length = t.to(edges).contiguous(), dt.to(edges).clamp_min(SHORTEST * self._horizon)
        mean = (integral_to(start + length) - integral_to(start)) / length[:, None]
        return mean.to(t).reshape(len(t), *self._function.field.shape or (1,))

    def error(self, like: Tensor) -> float:
        """A bound on the relative error of the integral over all the time."""
        return self._table(like).error

    def _table(self, like: Tensor) -> _Table:
        key = like.dtype, like.device
        if key not in self._tables:
            # The table outlives this call, and may meet autograd.
            with torch.inference_mode(False), torch.no_grad():
                edges, error = self._cells(like)
                may_change = self._function.may_hold_parameters
                means = None if may_change else self._rule(edges, GAUSS, like)
            self._tables[key] = _Table(edges, error, means)
        return self._tables[key]

    def _cells(self, like: Tensor) -> tuple[Tensor, float]:
        """The edges, and the relative error that they leave."""
        horizon, resolution = self._horizon, 8 * torch.finfo(like.dtype).eps
        parts = tuple(parts_in_time(self._function.field))
        grid = horizon - resolving_grid(parts, horizon, horizon)
        edges = torch.from_numpy(grid[::-1].copy()).to(widest_dtype(like.device)).to(like.device)
        edges, totals = edges.unique(), []
        for _ in range(HALVINGS):
            widths, means = edges.diff(), self._rule(edges, GAUSS, like)
            errors = (self._rule(edges, SIMPSON, like) - means).abs().sum(1) * widths
            totals.append(float(means.abs().sum(1) @ widths))
            is_rough = ~(errors <= TOLERANCE * totals[-1]) & (widths > resolution * edges[1:])
            if not is_rough.any() or len(edges) + is_rough.sum() > MOST_CELLS:
                break
            edges = torch.cat([edges, (edges[:-1] + widths / 2)[is_rough]]).sort().values

        left = float(errors[is_rough].nan_to_num(0.0, 0.0).sum())
        if len(totals) > 2 and not errors.isfinite().all():  # a pole, whose rungs fall slowly
            before, last = abs(totals[-2] - totals[-3]), abs(totals[-1] - totals[-2])
            ratio = min(last / (before or 1.0), 0.999)
            left += 2 * last * ratio / (1 - ratio)
        error = left / (totals[-1] or 1.0)
        return edges, error if error > NEGLIGIBLE else 0.0

    def _rule(self, edges: Tensor, nodes: tuple[float, ...], like: Tensor) -> Tensor:
        """The mean over some nodes in each cell. The function may have a pole at an edge."""
        t = torch.cat([edges[:-1] + node * edges.diff() for node in nodes]).to(like)
        x = self._x.to(like).expand(len(t), -1)
        values = self._function.rows(t, x) if nodes is GAUSS else self._function.unchecked(t, x)
        values = values.expand(len(t), *self._function.field.shape)
        return values.reshape(len(nodes), len(edges) - 1, -1).to(edges).mean(0)
