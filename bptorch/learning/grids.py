"""A surrogate from ever finer grids, in one to three dimensions.

The first grid reaches as far as the diffusion's paths go. `f` may carry a front in from much
further, so wider ones are tried too, and the narrowest that agrees with them is refined.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from bptorch import halting
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation
from bptorch.execution.progress import Progress
from bptorch.execution.threads import Threads
from bptorch.grid import steady
from bptorch.grid.axes import Axis, size
from bptorch.grid.scheme import Scheme, scheme_on
from bptorch.grid.stepping import Slice, march
from bptorch.learning import constants
from bptorch.learning.extent import Extent
from bptorch.learning.solution import Solution
from bptorch.learning.spline import LAYERS, Spline
from bptorch.learning.training import Limits
from bptorch.problems.points import Points
from bptorch.strategies.stopping.legs import is_plain

MOST_DIM = 3
#: The factor between two widths; the width that is tried in any case; and the widest of all.
WIDENING, WIDE, WIDEST = 4.0, {1: 16.0, 2: 16.0, 3: 4.0}, 256.0
NARROWER = 0.5  # the width to fall back on, if `u` blows up where no path goes
MOST_NODES = {1: 2**12, 2: 2**17, 3: 2**18}  # on a finer line, rounding would rule in `Lv`
MOST_NUMBERS = 2**22  # in a table, which keeps ever fewer of the times as it fills up
FIRST_TOLERANCE = 3e-3  # of the time steps. Each halving of the cells divides it by 4
MOST_STEPS = 400  # of the first grid, and twice as many for each halving
STEPS_OF_DATE, FEWEST_SLICES = 20, 4  # the same for each date, and what a table keeps of those
RESOLUTION = 1e-5  # of the horizon: closer times cannot be told apart in float32
FIRST_MOMENT = 2e-4  # of the horizon: a table's first time after 0
LIVES = 12.0  # of a path, in one march towards a steady state
PULSE_STEPS = 8
POINTS = 2**12  # at which two grids are compared


class Solved(NamedTuple):
    """One grid's splines, their values `(points, unknowns)`, and the work in numbers."""

    splines: list[Spline]
    values: np.ndarray
    work: float


class Grids:
    """The grids for the paths from some points. `aim` gives the error that will do for values.

    Attributes:
        solved: each halving so far, from the coarsest on.
        is_over: whether there can be no finer one.
        is_narrow: whether they end about where the paths do, since `u` blows up further out.
            Their edges then cause an error that no halving shows.
    """

    def __init__(self, survey: Survey, aim: Callable[[np.ndarray], np.ndarray]) -> None:
        self._paths, self._aim = survey.paths, aim
        self._model, query = self._paths.model, self._paths.query
        self._points = query.spread(POINTS)
        self._span = float(query.time_left.max()) or self._model.horizon
        if self._model.steady:
            self._span = LIVES * self._model.steady.life
        self._stops = _stops(survey)
        self._extent = Extent.of(survey)
        self.solved: list[Solved] = []
        self.is_over = self.is_narrow = False

    @property
    def next_work(self) -> float:
        """About the work of the next halving."""
        if len(self.solved) < 2:
            return 0.0
        before, last = (each.work for each in self.solved[-2:])
        return last * max(last / before, 2**self._model.dim)

    def is_within(self, share: float) -> bool:
        """Whether the error is below this share of the aim. Two grids may agree by chance."""
        values = [each.values for each in self.solved[-3:]]
        return len(values) > 2 and bool((_error(values) <= share * self._aim(values[-1])).all())

    def at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The finest grid's values, and about their error, as `(points, unknowns)`."""
        values = [_values_of(each.splines, points) for each in self.solved[-3:]]
        error = _error(values)
        return values[-1], np.maximum(error, error.mean(0))

    def refine(self) -> None:
        """Solve on the first two grids, or on one with cells of half the length."""
        if not self.solved:
            self.solved = self._first_two()
        elif finer := self._halved(self.solved):
            self.solved.append(finer)
        else:
            self.is_over = True
        nodes = size(self.solved[-1].splines[0].axes) if self.solved else math.inf
        self.is_over |= nodes * 2**self._model.dim > MOST_NODES[self._model.dim]

    def _halved(self, solved: list[Solved]) -> Solved | None:
        axes = [axis.halved() for axis in solved[-1].splines[0].axes]
        return self._solve(axes, len(solved), solved[-1])

    def _first_two(self) -> list[Solved]:
        """The first grid and its halving, at the narrowest width that agrees with a wider one.

        The list is empty if no grid has a solution.
        """
        solve = functools.cache(lambda axes: self._solve(list(axes), 0))

        def of(width: float) -> Solved | None:
            return solve(tuple(self._extent.axes(width)))

        def with_halving(first: Solved | None) -> list[Solved]:
            second = first and self._halved([first])
            return [first, second] if first and second else []

        self.is_narrow = of(1.0) is None
        pair = with_halving(of(NARROWER if self.is_narrow else 1.0))
        if not pair:
            return []
        usual, finer = pair
        # A coarse grid cannot show a change that is below its own error.
        slack = 2 * np.abs(finer.values - usual.values).max(0) + self._aim(finer.values)

        def agree(narrow: Solved | None, wide: Solved | None) -> bool:
            if narrow is None or wide is None:
                return wide is None
            allowed = slack + FIRST_TOLERANCE * np.abs(wide.values).max(0)
            return bool((np.abs(narrow.values - wide.values) <= allowed).all())

        has_plain_rights = self._model.has_rights and all(map(is_plain, self._model.equations))
        if self.is_narrow or has_plain_rights:
            return pair
        if agree(usual, of(WIDE[self._model.dim]) or of(WIDENING)):
            # Guided paths may go further than the pilot's, and on a line more room costs little.
            wider = with_halving(of(WIDENING)) if self._model.dim == 1 else []
            return wider or pair
        width = WIDENING
        while width < WIDEST and not agree(of(width), of(width * WIDENING)):
            width *= WIDENING
        return with_halving(of(width))

    def _steady(
        self, scheme: Scheme, tolerance: float, most_steps: int, coarser: Solved | None
    ) -> Slice | None:
        """The steady state on one grid. A finer grid starts from that of the coarser one."""
        if coarser is None:
            first = steady.marched(scheme, self._span, tolerance, most_steps)
            return first and steady.polished(scheme, first)
        U = _values_of(coarser.splines, Points(self._model.at_start(scheme.x), scheme.x))
        return steady.polished(scheme, Slice(self._span, U.T.reshape(-1, *scheme.shape), 0.0))

    def _solve(
        self, axes: list[Axis], halvings: int, coarser: Solved | None = None
    ) -> Solved | None:
        """The solution on one grid; `None` if it blows up, or if a function fails at a node."""
        model, like = self._model, self._paths.query.x
        has_callables = any(each.has_callables for each in model.equations)
        exact = like if has_callables else torch.empty(0, dtype=torch.float64, device="cpu")
        dates = sum(each.dates.count for each in model.equations if each.dates)
        room = MOST_NUMBERS // math.prod(each.cells + 2 * LAYERS for each in axes)
        if room < FEWEST_SLICES * dates:
            return None
        table = _Table(room, model.horizon, min(FIRST_MOMENT * model.horizon, self._span / 4))
        try:
            scheme = scheme_on(axes, model, exact)
            tolerance = FIRST_TOLERANCE / 4**halvings
            most = (MOST_STEPS + STEPS_OF_DATE * dates) * 2**halvings
            if model.steady:
                last = self._steady(scheme, tolerance, most, coarser)
                kept = [last._replace(time_left=0.0), last] if last else []
            else:
                slices = march(scheme, self._span, tolerance, self._stops)
                for last in itertools.islice(slices, most):
                    table.add(last)
                kept = table.finished()
            if last is None or last.time_left < self._span:
                return None
            values = np.stack([scheme.padded(each.time_left, each.U, LAYERS) for each in kept], 1)
        except ProblemError:
            return None
        if model.steady:
            pairs = zip(scheme.edges, values, strict=True)
            values = np.stack([[edges.smoothed(u[0], LAYERS)] * 2 for edges, u in pairs])
        if not np.abs(values).max() < math.sqrt(torch.finfo(like.dtype).max):
            return None
        knots = np.array([each.time_left for each in kept])
        splines = [Spline.of(model.horizon, axes, knots, u, like) for u in values]
        return Solved(splines, _values_of(splines, self._points), last.work)


def _error(values: list[np.ndarray]) -> np.ndarray:
    """A bound on the error of the last of some halvings, if they converge at second order."""
    changes = np.abs(np.diff(values, axis=0))[::-1]
    return np.asarray(np.max([change / 4**k for k, change in enumerate(changes)], 0))


class _Table:
    """The slices that a spline keeps: every one, until there is no room, and then ever fewer.

    It has a piece for the time before `T`, and one before each date. It keeps no slice from the
    `first_moment` of a piece, unless that is the piece's last.
    """

    def __init__(self, room: int, horizon: float, first_moment: float) -> None:
        self._pieces: list[list[Slice]] = []  # each with its start, and with its latest slice last
        self._room, self._horizon, self._first_moment = room, horizon, first_moment
        self._stride, self._steps, self._keeps_latest = 1, 0, True

    def add(self, new: Slice) -> None:
        if new.is_start:
            self._pieces.append([new])
            self._keeps_latest = True
            return
        piece = self._pieces[-1]
        if not self._keeps_latest:
            piece.pop()
        is_apart = new.time_left - piece[-1].time_left > RESOLUTION * self._horizon
        is_late = new.time_left - piece[0].time_left >= self._first_moment
        self._keeps_latest = is_late and is_apart and self._steps % self._stride == 0
        piece.append(new)
        self._steps += is_late
        if sum(map(len, self._pieces)) >= self._room:
            self._pieces = [[e[0], *e[1:-1][::2], *e[1:][-1:]] for e in self._pieces]
            self._stride *= 2

    def finished(self) -> list[Slice]:
        """A piece starts on the line through its next two slices, which rounds any kink.

        The kink itself would give the surrogate's generator a rare, huge spike.
        """
        kept = []
        for start, *later in self._pieces:
            if not later:  # a date at the earliest time
                later = [start._replace(time_left=start.time_left + self._first_moment)]
            if (
                len(later) > 2
                and later[-1].time_left - later[-2].time_left < RESOLUTION * self._horizon
            ):
                del later[-2]
            if len(later) > 1:
                first, second = later[:2]
                slope = (second.U - first.U) / (second.time_left - first.time_left)
                start = start._replace(U=first.U - (first.time_left - start.time_left) * slope)
            kept += [start, *later]
        return kept


def _values_of(splines: list[Spline], points: Points) -> np.ndarray:
    """The values of each unknown's spline, as `(points, unknowns)`."""
    columns = [spline(spline.horizon - points.time_left, points.x) for spline in splines]
    return torch.stack(columns, 1).cpu().double().numpy()


def _stops(survey: Survey) -> list[float]:
    """Times left within each pulse, which longer steps would miss."""
    model = survey.paths.model
    at_walls = (
        pulse for each in model.equations if each.boundary for pulse in each.boundary.pulses
    )
    pulses = [*survey.pulses, *(model.horizon - np.array(pulse) for pulse in at_walls)]
    return [s for low, high in pulses for s in np.linspace(low, high, PULSE_STEPS + 1).tolist()]


class GridTraining:
    """The grids as a `Training`, whose `steps` count the grids that have been solved.

    The first stage solves all that are wanted and take at most `work` each. A later stage solves
    one more.
    """

    def __init__(self, prepared: Preparation, grids: Grids, work: float) -> None:
        self._prepared, self._grids, self._work = prepared, grids, work
        self.solution: Solution | None = None
        self.steps, self._is_late = 0, False

    @property
    def is_over(self) -> bool:
        return self._grids.is_over or self._is_late

    @property
    def patience(self) -> float:
        return min(constants.PATIENCE_WITH_GRID.values()) + 3 * self._grids.next_work

    def next_last_step(self) -> int | None:
        return self.steps + 1 if self.steps else None

    def advance(self, limits: Limits, threads: Threads, bar: Progress) -> bool:
        grids, stopwatch = self._grids, limits.stopwatch
        if self._goes_on(limits):
            halting.unless(lambda: stopwatch.left <= 0, lambda: threads.call(grids.refine))
            self._is_late = stopwatch.left <= 0
        self._take_finest()
        bar.show(stopwatch.seconds, stopwatch.seconds / stopwatch.limit, f"grid {self.steps}")
        return self._goes_on(limits)

    def _goes_on(self, limits: Limits) -> bool:
        grids = self._grids
        if self.is_over:
            return False
        if limits.last_step:
            return len(grids.solved) < limits.last_step
        # Every grid for a steady state is cheap, and on a fine one rounding would rule in `Lv`.
        is_cheap = grids.next_work <= constants.CHEAP_GRID and not self._prepared.model.steady
        is_wanted = is_cheap or not grids.is_within(constants.GRID_SHARE)
        return grids.next_work <= self._work and is_wanted

    def _take_finest(self) -> None:
        if solved := self._grids.solved:
            origin, self.steps = self._prepared.points.x[:1], len(solved)
            self.solution = Solution(self._prepared.problem, solved[-1].splines, origin)

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        while len(self._grids.solved) < state["steps"] and not self._grids.is_over:
            self._grids.refine()
        self._take_finest()
