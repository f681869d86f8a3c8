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

import numpy as np
from torch import nn

from bptorch import halting
from bptorch.diagnostics.coefficients import require_own_coefficients
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation
from bptorch.learning import constants
from bptorch.learning.dated_training import DatedTraining
from bptorch.learning.general_training import GeneralTraining
from bptorch.learning.grids import MOST_DIM, Grids, GridTraining
from bptorch.learning.outline import Outline, outline
from bptorch.learning.small_training import SmallTraining
from bptorch.learning.training import Starts, Training
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.tally import NUMBERS_PER_SECOND
from bptorch.problems.model import Steady
from bptorch.problems.points import Points
from bptorch.problems.surrogate import surrogates_of
from bptorch.problems.surrogate_checks import check_surrogate
from bptorch.statistics.goal import DEFAULT_TREES, Goal

GRID, SMALL, GENERAL = NAMES = ("grid", "small network", "network")


@dataclass(frozen=True)
class Ways:
    """The ways to learn one problem, over the paths from `starts`.

    Attributes:
        aim: gives the error that will do for values of `u`.
        grid_work: the most work that one grid of the first stage may take.
        dated_steps: the steps of a dated network's first stage.
    """

    prepared: Preparation
    starts: Starts
    aim: Callable[[np.ndarray], np.ndarray]
    grid_work: float
    dated_steps: int = constants.FIRST_DATED_STAGE

    def begin(self, name: str, module: nn.Module | None = None) -> Training | None:
        """The training of the way with this name; `None` if that does not suit the problem."""
        problem, paths = self.prepared.problem, self.prepared.paths
        paths.once("coefficients", lambda: require_own_coefficients(paths.model, paths))
        if paths.model.steady and paths.model.horizon > self._lives:
            return self._within_lives.begin(name, module)
        if name == GRID:
            if paths.model.dim > MOST_DIM:
                return None
            return GridTraining(self.prepared, self.grids, self.grid_work)
        if name == SMALL:
            # Its residual has no room for jumps of the paths, as across a seam, or of `u`.
            has_jumps = any(
                each.jumps or each.dates or (each.boundary and each.boundary.periodic)
                for each in paths.model.equations
            )
            are_few = not has_jumps and all(each.forms.are_few for each in self._outlines)
            arguments = problem, self.prepared.survey, self.starts, self._outlines
            return SmallTraining(*arguments) if are_few else None
        if paths.model.has_rights:
            if module is not None:
                raise ProblemError(
                    "With an Exercise, learn uses a network of its own. Drop network=."
                )
            return DatedTraining(problem, paths, self.starts, self.dated_steps)
        for unknown, surrogate in enumerate(surrogates_of(paths.model, module)):
            check_surrogate(surrogate, *paths.few_places(unknown))
        return GeneralTraining(problem, paths, self.starts, self._outlines, module)

    @functools.cached_property
    def grids(self) -> Grids:
        """The grids of the problem, which a second opinion and a surrogate share."""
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
    """The same ways, with a first stage that suits a rule for stopping.

    The error that a rule leaves is of second order. With only a time limit, the rule gets its whole
    share of that. With only trees, it is quick.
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
