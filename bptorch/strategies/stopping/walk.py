"""Paths through all the dates, and one sweep back along them.

Three values go back from `g` at once. Over a leg each becomes `m + Gamma (Y - H)`, and on a date

    an event                  makes each `alpha + beta Y`;
    a right to maximise       follows the rule in `lower` and `ruled`, and makes `upper`
                              `max(payoff, upper)`;
    a right to minimise       follows the rule in `upper` and `ruled`, and makes `lower`
                              `min(payoff, lower)`.

A holder who follows a rule does no better than the best. One who takes the maximum along the path
sees the future, and so does no worse, since the martingale that is taken off has the mean 0. So the
means of `lower` and `upper` enclose `u`. A negative factor makes them change places. The upper
bound is the dual of Rogers, and of Haugh and Kogan.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import join, joined, some, where_true
from bptorch.problems.dates import ROUNDING, Act, Passage
from bptorch.problems.points import Points
from bptorch.strategies.stopping.legs import Legs

LOWER, RULED, UPPER = range(3)


class _Happening(NamedTuple):
    """An act on one date. The passage of a right is that of the rule."""

    act: Act
    alpha: Tensor | None
    beta: Tensor | None
    payoff: Tensor | None


class Walk:
    """One path from each of some points.

    Arrays have a row for each leg, and a column for each path. A path whose point is later than a
    leg's end sits that leg out.

    Attributes:
        starts: of all the legs that are taken, one leg after another.
        is_taken: which those are.
    """

    def __init__(self, legs: Legs, start: Points) -> None:
        self._legs, self._start, dates = legs, start, legs.dates
        self._first = dates.before(start.time_left)
        self._earliest, count = int(self._first.min()), len(start)
        moves, x, r = dates.with_moves_alone(), start.x, start.time_left
        taken, Gammas, gains, ends = [], [], [], []
        for date, end in enumerate([*dates.time_left(x), x.new_zeros(())]):
            if date < self._earliest:
                continue
            number = self._first.new_full((1,), date)
            h = (r - end).where(r - end > ROUNDING * dates.horizon * (date < dates.count), 0.0)
            starts = legs.starts(r, x, h, number.expand(count))
            step, Gamma = legs.advance(starts, h)
            x, r = step.position.where(h[:, None] > 0, x), torch.minimum(r, end)
            taken.append(starts)
            Gammas.append(Gamma)
            gains.append(step.with_boundary(torch.zeros_like(h)))
            ends.append(x)
            if date < dates.count and moves.on(date):
                x = moves.passage(number, x).x.where(self._first[:, None] <= date, x)
        every = joined(taken)
        self._rows, self._dates, self._ends = where_true(every.h > 0), every.date, join(ends)
        self.starts, self.is_taken = some(every, self._rows), (every.h > 0).view(-1, count)
        self._Gamma, self._gain = torch.stack(Gammas), torch.stack(gains)
        legs.kernel.tally.particles += count

    def values(self, inner: int) -> Tensor:
        """`(3, paths)`, at their points."""
        *_, Y = self._sweep(inner, 1.0)
        legs, start = self._legs, self._start
        t, rights = legs.dates.horizon - start.time_left, (legs.equation.dates or legs.dates).always
        # A right that holds at all times does so at the start too, which need not be a date.
        is_between = legs.dates.up_to(start.time_left) == self._first
        for happening in reversed(self._happenings(rights, t, start.x)):
            new = _before(happening, Y).where(is_between, Y)
            Y = torch.stack([new[LOWER], Y[RULED], new[UPPER]])
        return Y

    def labels(self, inner: int, memory: float) -> Tensor:
        """For each of `starts`, the ruled value, with only this share of each later correction."""
        at_starts = [Y[RULED] for Y in self._sweep(inner, memory)]
        return torch.stack(at_starts[::-1]).flatten()[self._rows]

    def _sweep(self, inner: int, memory: float) -> Iterator[Tensor]:
        """The values at the start of each leg, from the last to the first."""
        legs, (count, paths) = self._legs, self.is_taken.shape
        mean = self._gain.flatten() * legs.by_generator
        if len(self._rows):
            mean = mean.index_add(0, self._rows, legs.mean(self.starts, inner))
        mean, H = mean.view(count, -1), legs.control(self._dates, self._ends).view(count, -1)
        happenings = self._on_each_date()
        Y = legs.model.original.g(legs.unknown, self._ends[-paths:]).expand(3, -1)
        for leg in reversed(range(count)):
            date = self._earliest + leg
            for happening in reversed(happenings.get(date, [])):
                Y = _before(happening, Y).where(self._first <= date, Y)
            crossed = mean[leg] + _times(memory * self._Gamma[leg], Y - H[leg])
            Y = crossed.where(self.is_taken[leg], Y)
            yield Y

    def _on_each_date(self) -> dict[int, list[_Happening]]:
        """All the dates that have the same acts are read at once."""
        found, paths = {}, self.is_taken.shape[1]
        self._legs.kernel.tally.work += len(self._ends) * self._legs.dates.cost
        for rows, acts, t in self._legs.dates.by_programme(self._dates, self._ends):
            dates, x = (each if rows is None else each[rows] for each in (self._dates, self._ends))
            of_all = self._happenings(acts or (), t, x)
            for place, date in enumerate(dates[::paths].tolist()):
                own = slice(place * paths, (place + 1) * paths)
                found[date] = [
                    _Happening(act, *(None if part is None else part[own] for part in parts))
                    for act, *parts in of_all
                ]
        return found

    def _happenings(self, acts: tuple[Act, ...], t: Tensor, x: Tensor) -> list[_Happening]:
        found, passage = [], Passage(x)
        for place, act in enumerate(acts):
            payoff = act.payoff(t, passage.x) if act.right else None
            passage = self._legs.dates.first_of(acts[place:], t, passage.x)
            found.append(_Happening(act, passage.alpha, passage.beta, payoff))
        return found


def _times(factor: Tensor, Y: Tensor) -> Tensor:
    return factor * Y.where(factor >= 0, Y.flip(0))


def _before(happening: _Happening, Y: Tensor) -> Tensor:
    act, alpha, beta, payoff = happening
    new = Y if beta is None else _times(beta, Y)
    new = new if alpha is None else alpha + new
    if payoff is not None:
        with_foresight = UPPER if act.right > 0 else LOWER
        new[with_foresight] = act.better(payoff, Y[with_foresight])
    return new
