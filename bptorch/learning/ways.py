"""The three ways to learn, in the order in which they are tried.

A grid comes first, in one to three dimensions. The small network is for a problem that varies along
two directions at most, or with `|x|`, where it is far more precise than the general one. Rights
to exercise have a network of their own in the place of that.
"""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from bptorch import halting
from bptorch.diagnostics.coefficients import require_own_coefficients
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation
from bptorch.execution.progress import Progress
from bptorch.execution.threads import Threads
from bptorch.learning import constants, places
from bptorch.learning.continuation import DatedTraining
from bptorch.learning.design import Outline, outline
from bptorch.learning.grids import MOST_DIM, Grids
from bptorch.learning.limits import Limits, Training
from bptorch.learning.slopes import LabelTraining
from bptorch.learning.solution import Solution
from bptorch.learning.training import ResidualTraining
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.tally import NUMBERS_PER_SECOND
from bptorch.problems.model import Steady
from bptorch.problems.points import Points
from bptorch.problems.surrogate import surrogates_of
from bptorch.problems.surrogate_checks import check_surrogate
from bptorch.statistics.goal import DEFAULT_TREES, Goal

GRID, SMALL, GENERAL = NAMES = ("grid", ResidualTraining.name, LabelTraining.name)


@dataclass(frozen=True)
class Ways:
    """Those for the paths from `starts`. `aim` gives the error that will do for values of `u`."""

    prepared: Preparation
    starts: places.Starts
    aim: Callable[[np.ndarray], np.ndarray]
    grid_work: float
    dated_steps: int = constants.FIRST_DATED_STAGE

    def begin(self, name: str, module: nn.Module | None = None) -> Training | None:
        """`None` if this way is not for the problem."""
        problem, paths = self.prepared.problem, self.prepared.paths
        paths.once("coefficients", lambda: require_own_coefficients(paths.model, paths))
        if paths.model.steady and paths.model.horizon > self._lives:
            return self._within_lives.begin(name, module)
        if name == GRID:
            return GridTraining(self) if paths.model.dim <= MOST_DIM else None
        if name == SMALL:
            # Its residual has no room for jumps of the paths, as across a seam, or of `u`.
            has_jumps = any(
                each.jumps or each.dates or (each.boundary and each.boundary.periodic)
                for each in paths.model.equations
            )
            are_few = not has_jumps and all(each.forms.are_few for each in self._outlines)
            arguments = problem, self.prepared.survey, self.starts, self._outlines
            return ResidualTraining(*arguments) if are_few else None
        if paths.model.has_rights:
            if module is not None:
                raise ProblemError(
                    "With an Exercise, learn uses a network of its own. Drop network=."
                )
            return DatedTraining(problem, paths, self.starts, self.dated_steps)
        for unknown, surrogate in enumerate(surrogates_of(paths.model, module)):
            check_surrogate(surrogate, *paths.few_places(unknown))
        return LabelTraining(problem, paths, self.starts, self._outlines, module)

    @functools.cached_property
    def grids(self) -> Grids:
        """A second opinion and a surrogate share them."""
        return Grids(self.prepared.survey, self.aim)

    @property
    def _lives(self) -> float:
        return constants.LIVES * (self.prepared.model.steady or Steady()).life

    @functools.cached_property
    def _within_lives(self) -> "Ways":
        """A steady state is learned where the paths are while they still count."""
        old = self.prepared
        model = old.model.with_horizon(self._lives, old.model.steady)
        points = Points(model.at_start(old.points.x), old.points.x)
        survey = Survey.of(model, PilotPaths.of(model, points, old.paths.gradient, old.seed))
        prepared = replace(old, model=model, points=points, survey=survey)
        return replace(
            self, prepared=prepared, starts=lambda *args: prepared.placed(self.starts(*args))
        )

    @functools.cached_property
    def _outlines(self) -> list[Outline]:
        paths = self.prepared.paths
        noise = Noise(paths.seed, (Purpose.LEARNING,), paths.query.x)
        kernel = Kernel(paths.model, noise, paths.query.x)
        start = self.starts(constants.DESIGN_PATHS, noise)
        return [outline(kernel, unknown, start) for unknown in paths.model.unknowns]


def for_rule(ways: Ways, goal: Goal) -> Ways:
    """With the first stage that suits a rule for stopping, whose error is of second order.

    With only a time limit, the rule gets its whole share of that. With only trees, it is quick.
    """
    if goal.is_only_time:
        work = halting.SHARE * (goal.max_seconds or 0.0) * NUMBERS_PER_SECOND / 2
        return replace(ways, aim=np.zeros_like, grid_work=work, dated_steps=sys.maxsize)
    ways = replace(ways, aim=lambda u: goal.aim(u) / constants.GRID_SHARE)
    if goal.has_tolerance:
        return ways
    trees = (goal.trees or 0) * len(ways.prepared.points)
    share = min(math.sqrt(trees / DEFAULT_TREES), 1.0)
    steps = max(round(share * ways.dated_steps), constants.FEWEST_DATED_STEPS)
    return replace(ways, grid_work=share * ways.grid_work / 2, dated_steps=steps)


class GridTraining:
    """Its `steps` are its grids. The first stage takes all cheap ones, and a later one the next."""

    name = GRID

    def __init__(self, ways: Ways) -> None:
        self._prepared, self._grids, self._work = ways.prepared, ways.grids, ways.grid_work
        self.solution: Solution | None = None
        self.steps, self._is_late = 0, False

    @property
    def is_over(self) -> bool:
        return self._grids.is_over or self._is_late

    @property
    def patience(self) -> float:
        return constants.PATIENCE_WITH_GRID[1] + 3 * self._grids.next_work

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
        if self.is_over or limits.last_step:
            return not self.is_over and len(grids.solved) < (limits.last_step or 0)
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
