"""Learning within `estimate`: whether it can be done, in which way, and for how long.

A surrogate is learned in stages. After each, the run tries to correct it, and asks for another
stage if that would take too long. Once one way can do no better, the next is tried.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch

from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation, prepare
from bptorch.execution.progress import Progress
from bptorch.execution.threads import Threads
from bptorch.halting import SHARE, Stopwatch
from bptorch.learning import constants
from bptorch.learning.grids import MOST_DIM
from bptorch.learning.small_training import Record
from bptorch.learning.solution import Solution, from_text, frozen, to_text
from bptorch.learning.training import Limits, Training
from bptorch.learning.ways import NAMES, Ways, for_rule
from bptorch.paths.indexing import where_true
from bptorch.paths.noise import Noise
from bptorch.problems.points import Points
from bptorch.statistics.goal import Goal
from bptorch.strategies.guided.nonlinearity import nonlinearities


class Learner:
    """The surrogates of one call, over the paths from its points.

    Attributes:
        networks: the solution as each finished stage left it.
        needs_rule: whether the run cannot begin until it has a rule for stopping.
        seconds: the time that the latest stage has taken in this call.
    """

    def __init__(
        self, prepared: Preparation, goal: Goal, stopwatch: Stopwatch, bar: Progress
    ) -> None:
        self._prepared, self._goal, self._stopwatch, self._bar = prepared, goal, stopwatch, bar
        self.needs_rule = prepared.needs_rule
        self._ways = Ways(prepared, self._starts, goal.aim, constants.FIRST_GRID_WORK)
        if self.needs_rule:
            self._ways = for_rule(self._ways, goal)
        self.networks: list[Solution] = []
        self.is_training, self.seconds, self.steps = False, 0.0, 0
        self._texts: list[str] = []
        self._way, self._stages = 0, 0  # its place in `NAMES`, and the stages that it has had
        self._patience: float | None = None  # after the latest stage
        self._training: Training | None = None
        self._limits: Limits | None = None
        self._last_step: int | None = None  # of the stage
        self._first_step = 0  # the steps before the stage
        self._state: dict[str, Any] | None = None  # of the training, after its last whole step

    def is_possible(self) -> bool:
        """Whether the goal allows it, and the diffusions have the coefficients that it needs."""
        prepared, goal = self._prepared, self._goal
        if prepared.at_horizon.all() or not (goal.has_tolerance or goal.max_seconds):
            return False
        if not prepared.model.has_one_domain:
            return False
        if prepared.along_path and prepared.model.geometry:
            return False  # a defect on a boundary has no derivative
        try:
            for equation in prepared.model.equations:
                equation.diffusion.coefficients(*prepared.paths.kernel.place(prepared.points[:1]))
        except ProblemError:
            return False
        return True

    @property
    def begins_with_grid(self) -> bool:
        """Whether the run should solve on a grid before it tries trees.

        For a steady state a grid is cheaper than a trial of trees, whose paths are long.
        """
        model = self._prepared.model
        has_steps = model.geometry is not None or not model.is_exact
        is_linear = all(f.is_linear for f in nonlinearities(model))
        return bool(model.steady) and model.dim <= MOST_DIM and (has_steps or not is_linear)

    def second_opinion(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A grid's values at the points and their errors, where that is cheap and may matter.

        Trees see only where their paths go, and a nonlinear `f` may carry a front in from beyond.
        A user's surrogate that lacks the front does not lead the paths there either. A narrow grid
        sees no further than the paths, and so has no opinion.
        """
        prepared, ways, model = self._prepared, self._ways, self._prepared.model
        if model.dim > constants.OPINION_DIM or all(f.is_linear for f in nonlinearities(model)):
            return None
        if prepared.surrogates:
            without = prepare(prepared.problem, prepared.points, False, None, prepared.seed)
            ways = dataclasses.replace(ways, prepared=without)
        grids = ways.grids
        while not (grids.is_over or grids.is_within(constants.OPINION_SHARE)):
            if grids.is_narrow or grids.next_work > constants.OPINION_WORK:
                break
            grids.refine()
        return grids.at(self._prepared.points) if grids.solved and not grids.is_narrow else None

    @property
    def patience(self) -> float:
        """The work beyond which the latest attempt gives way to more learning.

        With derivatives by differences, the correction of a surrogate would be as much dearer too.
        """
        return self._patience_for_value * self._prepared.request.estimates

    @property
    def _patience_for_value(self) -> float:
        if self.needs_rule and not self.networks:
            return 0.0
        is_enough = self.needs_rule and not self._goal.has_tolerance
        if self._way >= len(NAMES) or not constants.STAGES or is_enough:
            return math.inf
        if self._patience is not None:
            return self._patience
        model = self._prepared.model
        is_rough = model.has_dates or not model.is_exact or self._prepared.request.sampled
        # The noise that a boundary or a long life adds is smooth, and a surrogate removes it.
        has_walls = model.geometry is not None and model.dim <= MOST_DIM and not model.has_dates
        if (
            is_rough
            and not (model.steady or has_walls)
            and all(f.is_linear for f in nonlinearities(model))
        ):
            return constants.PATIENCE_WITH_STEPS
        return min(
            constants.PATIENCE_WITH_GRID.get(model.dim, math.inf), constants.PATIENCE_WITH_TREES
        )

    @property
    def latest(self) -> Solution | None:
        """The solution as far as it has been learned."""
        under_way = self._training and self._training.solution
        return under_way or (self.networks[-1] if self.networks else None)

    def train(self, workers: int) -> bool:
        """Take a few steps. Return whether they finish a stage that has a new solution."""
        with (
            torch.inference_mode(False),
            Threads(workers, self._prepared.points.x.device) as threads,
        ):
            training = self._training = self._training or threads.call(self._begin)
            if not self.is_training or self._state is None:
                self.is_training = True
                self._last_step, self._first_step = training.next_last_step(), training.steps
            if self._limits is None:
                stopwatch = Stopwatch(SHARE * self._stopwatch.left)
                self._limits = Limits(self._last_step, stopwatch, self._first_step, self._is_enough)
            goes_on = training.advance(self._limits, threads, self._bar)
        self._state, self.steps = training.state(), training.steps
        self.seconds = self._limits.stopwatch.seconds
        if goes_on:
            return False

        is_new = training.steps > self._first_step
        if is_new and training.solution:
            self.networks.append(frozen(training.solution))
        self._stages, self._limits, self._patience = self._stages + 1, None, training.patience
        if training.is_over or self._stages >= constants.STAGES:
            self._way, self._stages, self._training, self._state = self._way + 1, 0, None, None
            self._patience = constants.PATIENCE_WITH_ANOTHER if self.networks else None
        self.is_training = not self.networks and self._way < len(NAMES)
        return is_new

    def _begin(self) -> Training:
        """The next way that suits the problem. The last suits any."""
        while (training := self._ways.begin(NAMES[self._way])) is None:
            self._way, self._state = self._way + 1, None
        if self._state:
            training.restore(self._state)
        return training

    def to_data(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        self._texts += map(to_text, self.networks[len(self._texts) :])
        return {
            "networks": self._texts,
            "is_training": self.is_training,
            "way": self._way,
            "stages": self._stages,
            "patience": self._patience,
            "stage": [self._last_step, self._first_step],
            "trainer": self._state,
        }

    def resume(self, data: dict[str, Any]) -> None:
        """Go on from what `to_data` gave. A checkpoint of format 2 has only a small network."""
        self._texts = list(data["networks"])
        self.networks = [from_text(text, self._prepared.problem) for text in self._texts]
        self.is_training, self._state = data["is_training"], data.get("trainer")
        self._way, self._stages = data.get("way", 0), data.get("stages", 0)
        self._patience = data.get(
            "patience", constants.PATIENCE_WITH_NETWORK if self._texts else None
        )
        self._last_step, self._first_step = data.get("stage", (None, 0))
        self.steps = (self._state or {}).get("steps", 0)

    @functools.cached_property
    def _points(self) -> Points:
        return self._prepared.points[where_true(self._prepared.points.time_left > 0)]

    def _starts(self, count: int, noise: Noise) -> Points:
        rows = (noise.uniform(count) * len(self._points)).long().clamp_max_(len(self._points) - 1)
        return self._points[rows]

    def _is_enough(self, record: Record) -> bool:
        """Whether more steps in the small network's first stage would cost more than they save."""
        steps = constants.STEPS_PER_WALK * 2
        if self._last_step or len(record.losses) < steps:
            return False
        now, before = record.mean_loss(), record.mean_loss(steps)
        if not self._goal.has_tolerance:
            # The error is least once the variance falls no faster than the time to sample does.
            step_seconds = self.seconds / self.steps
            return math.log(before / now) * self._stopwatch.left < steps * step_seconds
        paths_per_loss = constants.VARIANCE_PER_LOSS * self._inverse_tolerances()
        if now * paths_per_loss < steps * constants.PATHS_PER_STEP:
            return True
        saved = (record.mean_loss(2 * steps) - now) * paths_per_loss
        return (
            saved < 2 * steps * constants.PATHS_PER_STEP
            and now * paths_per_loss < constants.MANY_PATHS
        )

    def _inverse_tolerances(self) -> float:
        """The sum of `1 / tolerance^2` over the points, which all get the trees of the hardest."""
        solution = self.latest
        assert solution is not None
        some = self._points.spread(constants.PATHS)
        with torch.no_grad():
            v = solution(*self._prepared.paths.kernel.place(some))
        tolerance = float(np.min(self._goal.tolerance(v.cpu().double().numpy())))
        return len(self._points) / max(tolerance, 1e-100) ** 2
