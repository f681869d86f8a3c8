"""The normals of a move that takes several steps, and the same move at two lengths of step.

A strategy draws one row of normals for a move, and may pair, shift or stratify them. They set the
sum of the steps' normals, and a Brownian bridge fills in the rest from a stream of its own. So two
runs whose steps differ stay on the same streams, and on the same Brownian paths.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.diffusions.volatility import by_columns, is_short
from bptorch.paths.indexing import take
from bptorch.paths.noise import Noise


class Resolution(NamedTuple):
    """How finely a kernel steps.

    Attributes:
        halvings: of each step.
        twin: "fine" or "coarse", in a pair of runs that differ by one halving.
    """

    halvings: int = 0
    twin: str | None = None


class Families(NamedTuple):
    """Particles that share their random numbers. `spread` gives each one its family's row."""

    count: int  # type: ignore[assignment]
    spread: Callable[[Tensor], Tensor] = lambda rows: rows


class StepNoise:
    """A `Normal` for the steps of one move.

    Args:
        given: the strategy's normals, `columns` for each particle.
        inner: the stream of all others, which each family shares.
        leading: if it is given, `given` drives so many first steps, and not the whole move. That
            suits a gradient weight of the first step, whose antithetic pair then shares the rest.
    """

    def __init__(
        self,
        given: Normal,
        inner: Noise,
        families: Families,
        columns: int,
        duration: Tensor,
        resolution: Resolution,
        leading: float | None = None,
    ) -> None:
        self._given, self._inner, self._duration = given, inner, duration
        self._shape = families.count, columns
        self._joins_steps = resolution.twin == "coarse"
        self._leading = 2 * leading if leading and resolution.twin else leading
        self._family: Tensor | None = None  # of each particle
        if families.count < len(duration):
            self._family = families.spread(torch.arange(families.count, device=duration.device))
        self._bridge: _BridgeNormals | None = None

    def __call__(self, h: Tensor) -> Tensor:
        if self._joins_steps:
            half = h / 2
            return (self._next(half) + self._next(half)).mul_(math.sqrt(0.5))
        return self._next(h)

    def _next(self, h: Tensor) -> Tensor:
        if self._leading is not None:
            self._leading -= 1
            return self._given(h) if self._leading >= 0 else self._spread(self._fresh())
        if self._bridge is None:
            self._total = by_columns(self._given(self._duration))
            self._bridge = _BridgeNormals(self._duration.detach(), self._some_members())
        share_of_total, rest = self._bridge.step(h.detach(), self._fresh)
        if len(share_of_total) > 1:
            share_of_total = self._spread(share_of_total)
        if rest is None:
            return self._total
        return torch.addcmul(self._spread(rest), self._total, share_of_total)

    def _some_members(self) -> Tensor | slice:
        """One of each family; or just one, if all take the same steps."""
        if (self._duration == self._duration[:1]).all():
            return slice(1)
        if self._family is None:
            return slice(None)
        members = torch.arange(len(self._family), device=self._family.device)
        return members.new_empty(self._shape[0]).scatter_(0, self._family, members)

    def _fresh(self) -> Tensor:
        """Independent normals for each family."""
        rows, columns = self._shape
        if is_short(columns):
            return self._inner.normal(columns, rows).mT
        return self._inner.normal(rows, columns)

    def _spread(self, rows: Tensor) -> Tensor:
        if self._family is None:
            return rows
        if is_short(rows.shape[1]):
            return rows.mT.index_select(1, self._family).mT
        return take(rows, self._family)


class _BridgeNormals:
    """The normals of each step, given the normal `Z` of the whole move, as `c Z + rest`.

    With `R` the normal of all the time that is left, a step of the share `cos^2` of that time has

        z = cos R + sin fresh,    and leaves    R' = sin R - cos fresh.

    That is a rotation, so the steps are independent whatever the rounding.
    """

    def __init__(self, duration: Tensor, members: Tensor | slice) -> None:
        self._members = members
        self._time_left = duration[members]
        self._c = torch.ones_like(self._time_left)[:, None]  # R = c Z + rest
        self._rest: Tensor | None = None

    def step(self, h: Tensor, draw: Callable[[], Tensor]) -> tuple[Tensor, Tensor | None]:
        """`c` and `rest` for the next step; no `rest` if that is the whole move."""
        h = h[self._members]
        share = (h / self._time_left).nan_to_num_(0.0).clamp_(0, 1)[:, None]
        if self._rest is None and (share == 1).all():
            return self._c, None
        cos, sin, fresh = share.sqrt(), (1 - share).sqrt(), draw()
        c, rest = self._c, torch.zeros_like(fresh) if self._rest is None else self._rest
        self._time_left = self._time_left - h
        self._c, self._rest = sin * c, (rest * sin).addcmul_(fresh, cos, value=-1)
        return cos * c, fresh.mul_(sin).addcmul_(rest, cos)
