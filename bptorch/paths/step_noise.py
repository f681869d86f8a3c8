"""The normals of a move that takes several steps, and the same move at two lengths of step.

A strategy draws one row of normals for a move, and may pair, shift or stratify them. They set the
sum of the steps' normals, and a Brownian bridge fills in the rest from a stream of its own. So two
runs whose steps differ stay on the same streams, and on the same Brownian paths.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.diffusions.volatility import by_columns


class Resolution(NamedTuple):
    """How finely a kernel steps.

    Attributes:
        halvings: of each step.
        twin: "fine" or "coarse", in a pair of runs that differ by one halving.
    """

    halvings: int = 0
    twin: str | None = None


class StepNoise:
    """A `Normal` for the steps of one move.

    Args:
        given: the strategy's normals.
        inner: further independent ones.
        leading: if it is given, `given` drives so many first steps, and not the whole move. That
            suits a gradient weight of the first step, whose antithetic pair then shares the rest.
    """

    def __init__(
        self,
        given: Normal,
        inner: Callable[[], Tensor],
        duration: Tensor,
        resolution: Resolution,
        leading: float | None = None,
    ) -> None:
        self._given, self._inner = given, inner
        self._time_left = duration
        self._joins_steps = resolution.twin == "coarse"
        self._leading = 2 * leading if leading and resolution.twin else leading
        self._rest: Tensor | None = None  # the normals of all the time that is left

    def __call__(self, h: Tensor) -> Tensor:
        if self._joins_steps:
            half = h / 2
            return (self._next(half) + self._next(half)).mul_(math.sqrt(0.5))
        return self._next(h)

    def _next(self, h: Tensor) -> Tensor:
        if self._leading is not None:
            self._leading -= 1
            return self._given(h) if self._leading >= 0 else self._inner()
        if self._rest is None:
            self._rest = by_columns(self._given(self._time_left))
            if (self._time_left == self._time_left[0]).all():  # and so are all the steps
                self._time_left = self._time_left[:1]
        h = h[: len(self._time_left)]
        share = (h / self._time_left).nan_to_num_(0.0).clamp_(0, 1)[:, None]
        self._time_left = self._time_left - h
        if share.min() == 1:
            return self._rest
        # A rotation, so the normals are independent whatever the rounding.
        cos, sin, inner = share.sqrt(), (1 - share).sqrt(), by_columns(self._inner())
        z = (self._rest * cos).addcmul_(inner, sin)
        self._rest = (self._rest * sin).addcmul_(inner, cos, value=-1)
        return z
