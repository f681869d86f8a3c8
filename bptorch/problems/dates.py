"""The dates of one unknown, and what happens on each.

Every act on a date is affine in the solution just after it,

    u(t, x) = alpha(t, x) + beta(t, x) u(t+, move(t, x)),

so a path needs only to collect `alpha`, multiply its weight by `beta`, and move. A right to
exercise becomes such an act once there is a rule: `alpha` is the payoff and `beta` is 0 wherever
the rule says stop. What happens at `T` is no date here, but a part of the terminal value.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from bptorch.diffusions.process import Process
from bptorch.expressions.function import Function
from bptorch.problems.boundary import Boundary

#: A time within this share of the horizon of a date is on it, as float32 cannot tell them apart.
ROUNDING = 3e-7
#: A right that holds at all times has its last chance this share of the horizon before an event.
LAST_MOMENT = 1e-5
FIRST_DATES = 32  # how many dates stand for "at all times", before their spacing is halved
GRADING = 1.5  # the power by which those dates crowd towards `T`, where a rule changes fastest
EARLY = 1 / 8  # of a life, after which the spacing of a steady state's dates grows with the time

Value = Callable[[Tensor, Tensor], Tensor]  # of `(t, x)`


class TwoSided(Protocol):
    """An approximate solution. On a date, `value` includes what happens then."""

    @property
    def cost(self) -> float: ...
    def value(self, t: Tensor, x: Tensor) -> Tensor: ...
    def after(self, t: Tensor, x: Tensor) -> Tensor: ...


class Act(NamedTuple):
    """An event, with `None` for `alpha = 0`, for `beta = 1` and for no move; or a right.

    Attributes:
        right: 1 for a holder who maximises, and -1 for one who minimises. `alpha` is the payoff.
        number: its place in the problem's `events`.
    """

    alpha: Function | None
    beta: Function | None = None
    move: Function | None = None
    right: int = 0
    number: int = 0

    @property
    def kind(self) -> tuple[int, ...]:
        """Which of the events it is, and which parts it has."""
        return self.number, self.right, *(part is not None for part in self[:3])

    def functions(self) -> list[Function]:
        """Those of `alpha`, `beta` and `move` that are not `None`."""
        return [each for each in (self.alpha, self.beta, self.move) if each is not None]

    def payoff(self, t: Tensor, x: Tensor) -> Tensor:
        """What the holder of a right gets by stopping."""
        assert self.alpha is not None
        return self.alpha.rows(t, x)

    def better(self, first: Tensor, second: Tensor) -> Tensor:
        """The one of two values that the holder of a right prefers."""
        return torch.maximum(first, second) if self.right > 0 else torch.minimum(first, second)


class Passage(NamedTuple):
    """`u = alpha + beta u_after(x)` for each row, with `None` as in `Act`."""

    x: Tensor
    alpha: Tensor | None = None
    beta: Tensor | None = None

    def of(self, after: Tensor) -> Tensor:
        """`u`, given `u_after(x)`."""
        scaled = after if self.beta is None else self.beta * after
        return scaled if self.alpha is None else self.alpha + scaled

    def then(self, later: "Passage") -> "Passage":
        """This passage followed by a `later` one, which starts where this one ends."""
        alpha = self.alpha if later.alpha is None else self.of(later.alpha)
        if self.beta is None or later.beta is None:
            return Passage(later.x, alpha, later.beta if self.beta is None else self.beta)
        return Passage(later.x, alpha, self.beta * later.beta)

    def in_rows(self, rows: Tensor, other: "Passage") -> "Passage":
        """This passage with `other` put in some rows, in which this one must do nothing."""

        def merged(own: Tensor | None, new: Tensor | None, neutral: float) -> Tensor | None:
            if new is None:
                return own
            own = self.x.new_full((len(self.x),), neutral) if own is None else own
            return own.index_copy(0, rows, new)

        x = self.x.index_copy(0, rows, other.x)
        return Passage(x, merged(self.alpha, other.alpha, 0.0), merged(self.beta, other.beta, 1.0))


@dataclass(frozen=True, eq=False)
class Dates:
    """All the dates before `T`.

    Attributes:
        times: the time of each date, in rising order.
        programmes, programme: each distinct sequence of acts, and its number for each date.
        always: the rights that hold at all times. `halved` gives them dates, in the last `span` of
            the time. For a steady state, those crowd into the first part of the paths' `life`.
        at_horizon: the acts that the terminal value includes.
        is_nonnegative: whether `u >= 0` is known, so that nobody need stop for a payoff of 0.
        rule: the surrogate that gives a holder the value of going on. With none, nobody stops.
        is_of_defect: whether passages are those of `u - rule`, and not of `u`.
        deciding: for a bumped problem, the act of the problem itself that each stands for. Those
            decide when to stop, so that a bump changes what is paid, and not the rule. An act that
            jumps in `x` decides for itself, since a rule that ignored its bump would lose much.
    """

    horizon: float
    times: np.ndarray
    programmes: tuple[tuple[Act, ...], ...]
    programme: np.ndarray
    always: tuple[Act, ...]
    diffusion: Process
    boundary: Boundary | None
    span: float
    at_horizon: tuple[Act, ...] = ()
    is_nonnegative: bool = False
    rule: TwoSided | None = None
    is_of_defect: bool = False
    life: float = math.inf
    deciding: Mapping[Act, Act] = field(default_factory=dict)
    _halved: dict[int, "Dates"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def none(cls, horizon: float, diffusion: Process) -> "Dates":
        """A calendar that is empty."""
        return cls(horizon, np.zeros(0), (), np.zeros(0, dtype=int), (), diffusion, None, horizon)

    @property
    def count(self) -> int:
        """The number of dates."""
        return len(self.times)

    @functools.cached_property
    def acts(self) -> list[Act]:
        """Every act that happens on any date, each listed once."""
        return list(dict.fromkeys(itertools.chain(*self.programmes, self.always)))

    @property
    def has_rights(self) -> bool:
        """Whether anyone may stop."""
        return any(act.right for act in self.acts)

    def functions(self) -> list[Function]:
        """The functions of all the acts."""
        return [function for act in self.acts for function in act.functions()]

    @functools.cached_property
    def cost(self) -> float:
        """The work of a passage, in moves of a particle."""
        of_rule = 0.0 if self.rule is None else self.rule.cost * (1 + 2 * self.is_of_defect)
        return sum(function.cost for function in self.functions()) + of_rule

    def on(self, date: int) -> tuple[Act, ...]:
        """The acts of the date with this number."""
        return self.programmes[int(self.programme[date])]

    def as_data(self) -> list[object]:
        """The times and the kinds of act on each, as JSON data."""
        kinds = [[act.kind for act in each] for each in (*self.programmes, self.always)]
        return [(self.times / self.horizon).round(6).tolist(), self.programme.tolist(), kinds]

    def order(self) -> list[list[int]]:
        """For each date, and then for `T`, the numbers of the events that happen on it."""
        every = (*map(self.on, range(self.count)), self.at_horizon)
        return [[act.number for act in acts] for acts in every]

    def with_moves_alone(self) -> "Dates":
        """The same dates, with only what they do to the process itself."""
        moves = (tuple(Act(None, None, a.move) for a in each if a.move) for each in self.programmes)
        return replace(self, programmes=tuple(moves), always=(), rule=None)

    def only_moves(self) -> "Dates":
        """`with_moves_alone`, less the dates on which the process does not move."""
        moves = self.with_moves_alone()
        kept = np.array([bool(each) for each in moves.programmes], dtype=bool)[self.programme]
        return replace(moves, times=self.times[kept], programme=self.programme[kept])

    # Which dates a path meets

    def before(self, time_left: Tensor) -> Tensor:
        """How many dates are over at each time. One that it is on is still to come."""
        return self._count_above(time_left + ROUNDING * self.horizon)

    def up_to(self, time_left: Tensor) -> Tensor:
        """How many dates are over at each time, counting one that it is on."""
        return self._count_above(time_left - ROUNDING * self.horizon)

    def _count_above(self, time_left: Tensor) -> Tensor:
        return torch.searchsorted(-self.time_left(time_left), -time_left.detach())

    def time_left(self, like: Tensor) -> Tensor:
        """The time left on each date."""
        return torch.from_numpy(self.horizon - self.times).to(like.dtype).to(like.device)

    def on_or_clear_of(self, time_left: Tensor, rounding: float) -> Tensor:
        """A user's times, each of which is moved onto a date or clear of it if it is very near.

        A time that follows a date by more than the user's own `rounding` stays after that date.
        """
        clear = 3 * ROUNDING * self.horizon
        latest = self._count_above(time_left - clear) - 1
        if not (latest >= 0).any():
            return time_left
        date = self.time_left(time_left)[latest.clamp_min(0)]
        since, slack = date - time_left, max(rounding, 1e-12 * self.horizon)
        moved = torch.where(since > slack, date - clear, date)
        return moved.where((latest >= 0) & (since < clear) & (time_left > 0), time_left)

    def halved(self, halvings: int) -> "Dates":
        """The calendar with dates for the rights that hold at all times, at a halved spacing."""
        if not self.always:
            return self
        if halvings not in self._halved:
            self._halved[halvings] = self._with_dates(self._between(halvings))
        return self._halved[halvings]

    def _between(self, halvings: int) -> np.ndarray:
        """The times that stand for "at all times", after so many halvings of their spacing."""
        if self.life < math.inf:
            early, count = EARLY * self.life, FIRST_DATES << halvings
            return np.geomspace(early, early + self.horizon, count, endpoint=False) - early
        first, gap = self.horizon - self.span, 2 * LAST_MOMENT * self.horizon
        edges, found = [first, *self.times[self.times > first + gap], self.horizon], []
        for begin, end in itertools.pairwise(edges):
            count = math.ceil(FIRST_DATES * (end - begin) / self.span - 1e-6) << halvings
            left = np.arange(count, 0, -1) / count
            found.append(end - (end - begin) * left ** (GRADING if end == self.horizon else 1))
        return np.concatenate(found)

    def _with_dates(self, more: np.ndarray) -> "Dates":
        """The calendar in which the rights that held at all times have these dates instead."""
        fixed = np.array([-np.inf, *self.times, self.horizon])
        later = np.searchsorted(fixed, more)
        gap = np.minimum(fixed[later] - more, more - fixed[later - 1])
        more = more[gap > LAST_MOMENT * self.horizon / 2]
        times = np.concatenate([self.times, more])
        programme = np.concatenate([self.programme, np.full(len(more), len(self.programmes))])
        order, programmes = times.argsort(), (*self.programmes, self.always)
        return replace(
            self, times=times[order], programmes=programmes, programme=programme[order], always=()
        )

    # What happens on them

    def passage(self, date: Tensor, x: Tensor) -> Passage:
        """The passage through each row's date. `date` is `(n,)`, or `(1,)` if they share one."""
        result = Passage(x)
        for rows, acts, t in self.by_programme(date, x):
            own = self._through(acts or (), t, x if rows is None else x[rows])
            result = own if rows is None else result.in_rows(rows, own)
        return result

    def ends(self, time_left: Tensor, x: Tensor) -> Tensor:
        """Where a point is on a date whose events leave nothing of the solution after it."""
        date, has_ended = self.before(time_left), x.new_zeros(len(x), dtype=torch.bool)
        (rows,) = (date < self.up_to(time_left)).nonzero(as_tuple=True)
        beta = replace(self, rule=None).passage(date[rows], x[rows]).beta if len(rows) else None
        return has_ended if beta is None else has_ended.index_copy(0, rows, beta == 0)

    def by_programme(
        self, date: Tensor, x: Tensor
    ) -> Iterator[tuple[Tensor | None, tuple[Act, ...] | None, Tensor]]:
        """The rows with the same acts, or `None` for all the rows; those acts; and the rows' `t`.

        The number after the last date's stands for `T`, whose acts are `None`.
        """
        times, programme = (torch.from_numpy(each) for each in self._with_horizon)
        t = times.to(x.dtype).to(x.device)[date].expand(len(x))
        programme = programme.to(x.device)[date]
        numbers = programme.tolist() if len(date) == 1 else range(len(self.programmes) + 1)
        for number in numbers:
            acts = self.programmes[number] if number < len(self.programmes) else None
            (rows,) = (programme == number).nonzero(as_tuple=True)
            if len(rows) == len(date):
                yield None, acts, t
                return
            if len(rows):
                yield rows, acts, t[rows]

    @functools.cached_property
    def _with_horizon(self) -> tuple[np.ndarray, np.ndarray]:
        return np.append(self.times, self.horizon), np.append(self.programme, len(self.programmes))

    def _through(self, acts: Sequence[Act], t: Tensor, x: Tensor) -> Passage:
        total = Passage(x)
        for place in range(len(acts)):
            total = total.then(self.first_of(acts[place:], t, total.x))
        if not (self.is_of_defect and self.rule):
            return total
        # With w = u - v on both sides.
        return total._replace(alpha=total.of(self.rule.after(t, total.x)) - self.rule.value(t, x))

    def first_of(self, acts: Sequence[Act], t: Tensor, x: Tensor) -> Passage:
        """The passage through the first of these acts, which are all that is left of a date."""
        act = acts[0]
        if not act.right:
            return self._event(act, t, x)
        if self.rule is None:
            return Passage(x)
        own, *later = (self.deciding.get(each, each) for each in acts)
        offer, going_on = own.payoff(t, x), self.value(later, t, x, self.rule.after)
        going_on = going_on.clamp_min(0) if self.is_nonnegative else going_on
        stops = (act.right * (offer - going_on) > 0).to(x.dtype)
        payoff = offer if own is act else act.payoff(t, x)
        return Passage(x, stops * payoff, 1 - stops)

    def _event(self, act: Act, t: Tensor, x: Tensor) -> Passage:
        alpha, beta = (None if each is None else each.rows(t, x) for each in (act.alpha, act.beta))
        if act.move is None:
            return Passage(x, alpha, beta)
        y = act.move.position(t, x)
        self.diffusion.require_within_reach(t, x, y, f"{act.move.name.capitalize()} lands at")
        return Passage(x, alpha, beta).then(landing(self.boundary, t, x, y))

    def value(self, acts: Sequence[Act], t: Tensor, x: Tensor, after: Value) -> Tensor:
        """The value before these acts, given that after them, if each right is used at its best."""
        if not acts:
            return after(t, x)
        if acts[0].right:
            return acts[0].better(acts[0].payoff(t, x), self.value(acts[1:], t, x, after))
        passage = self._event(acts[0], t, x)
        return passage.of(self.value(acts[1:], t, passage.x, after))


def landing(boundary: Boundary | None, t: Tensor, x: Tensor, y: Tensor) -> Passage:
    """A leap from `x` to `y`. One out of the domain gets the values there, and stays at `x`."""
    y, has_left = boundary.landing(y) if boundary else (y, None)
    if boundary is None or has_left is None:
        return Passage(y)
    (rows,) = has_left.nonzero(as_tuple=True)
    values = boundary.beyond(t[rows], y[rows])
    alpha = None if values is None else torch.zeros_like(t).index_copy(0, rows, values)
    return Passage(x.where(has_left[:, None], y), alpha, (~has_left).to(x.dtype))
