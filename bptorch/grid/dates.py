"""What happens on dates, at the nodes of a grid."""

import bisect
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bptorch.grid.edges import interpolation
from bptorch.grid.scheme import Scheme
from bptorch.problems.dates import ROUNDING, Act, Dates

#: Steps under a right that holds at all times, times the root of their tolerance.
STEPS_WITH_RIGHT = 2.0


class GridDates:
    """The model's dates within a `span` of the time left.

    Attributes:
        stops: for each time left, the unknowns that have a date then, with its acts.
    """

    def __init__(self, scheme: Scheme, span: float, tolerance: float) -> None:
        self._scheme, self._span, horizon = scheme, span, scheme.model.horizon
        self._dates = {k: e.dates for k, e in enumerate(scheme.model.equations) if e.dates}
        self._steps = STEPS_WITH_RIGHT / math.sqrt(tolerance)
        self.stops: dict[float, list[tuple[int, Sequence[Act]]]] = {}
        for unknown, dates in self._dates.items():
            for number, time_left in enumerate((horizon - dates.times).tolist()):
                if time_left <= span + ROUNDING * horizon:
                    stop = span if time_left > span - ROUNDING * horizon else time_left
                    self.stops.setdefault(stop, []).append((unknown, dates.on(number)))
        self._in_order = sorted(self.stops)

    def gap(self, stop: float) -> float:
        """The time from this stop to the next, or to the end of the span."""
        later = self._in_order[bisect.bisect(self._in_order, stop) :][:1]
        return (later or [self._span])[0] - stop

    def longest_step(self, time_left: float) -> float:
        """The longest step under a right that holds at all times.

        The right is used only between steps, which leaves an error of first order in them.
        """
        if not any(dates.always for dates in self._dates.values()):
            return math.inf
        return 2 * math.sqrt(time_left * self._span) / self._steps

    def before(self, stop: float, U: np.ndarray) -> np.ndarray:
        """The solution with what happens on this date."""
        return self._through(self.stops[stop], stop, U)

    def at_any_time(self, time_left: float, U: np.ndarray) -> np.ndarray:
        """The solution with the rights that hold at all times."""
        rights = [(k, dates.always) for k, dates in self._dates.items() if dates.always]
        return self._through(rights, time_left, U) if rights else U

    def _through(
        self, acts: Sequence[tuple[int, Sequence[Act]]], time_left: float, U: np.ndarray
    ) -> np.ndarray:
        U = U.copy()
        for unknown, own in acts:
            U[unknown] = self._of_one(self._dates[unknown], own, time_left, U[unknown])
        return U

    def _of_one(
        self, dates: Dates, acts: Sequence[Act], time_left: float, u: np.ndarray
    ) -> np.ndarray:
        x = self._scheme.x

        def after(_: Tensor, y: Tensor) -> Tensor:
            moved = u.ravel()
            if y is not x:
                moved = interpolation(self._scheme.axes, y.cpu().double()) @ moved
            return torch.from_numpy(moved).to(x)

        t = x.new_full((len(x),), dates.horizon - time_left)
        return dates.value(acts, t, x, after).cpu().double().numpy().reshape(u.shape)
