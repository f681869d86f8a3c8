"""Learning within `estimate`: whether it may, and for how long.

Trees get the first try. If they give way, a network is trained until one more step would save less
sampling than it costs. If its trees give way too, it is trained further, a few times at most.
"""

import math

import numpy as np
import torch

from bptorch.errors import ProblemError
from bptorch.execution.progress import Progress
from bptorch.execution.stopping import Goal, Stopwatch
from bptorch.execution.threads import Threads
from bptorch.learning import constants
from bptorch.learning.solution import Solution
from bptorch.learning.training import Limits, Record, Trainer
from bptorch.paths.indexing import where_true
from bptorch.paths.noise import Noise
from bptorch.preparation import Preparation
from bptorch.problems.points import Points
from bptorch.strategies.auto import Auto
from bptorch.strategies.base import Strategy
from bptorch.strategies.guided.nonlinearity import nonlinearities


def may_learn(prepared: Preparation, strategy: Strategy, goal: Goal) -> bool:
    """Whether the call allows it, and the diffusions have the coefficients that it needs."""
    if type(strategy) is not Auto or prepared.surrogates or prepared.at_horizon.all():
        return False
    if not (goal.has_tolerance or goal.max_seconds):
        return False
    if prepared.along_path and prepared.model.geometry:  # a defect on a boundary has no derivative
        return False
    try:
        for equation in prepared.model.equations:
            equation.diffusion.coefficients(*prepared.paths.kernel.place(prepared.points[:1]))
    except ProblemError:
        return False
    return True


def patience_with_trees(prepared: Preparation) -> float:
    """The work beyond which trees alone give way."""
    if _is_linear(prepared) and not prepared.model.is_exact:
        return constants.PATIENCE_WITH_STEPS
    return constants.PATIENCE_WITH_TREES


def is_a_way_back(prepared: Preparation, work: float) -> bool:
    """Whether trees alone, which seem to need so much work, would be better than a poor network."""
    return work < constants.FEASIBLE or _is_linear(prepared)


def _is_linear(prepared: Preparation) -> bool:
    return all(f.is_linear for f in nonlinearities(prepared.model))


class Learner:
    """The network of one call, trained in stages over the paths from its points."""

    def __init__(
        self,
        prepared: Preparation,
        goal: Goal,
        stopwatch: Stopwatch,
        threads: Threads,
        bar: Progress,
    ) -> None:
        self._prepared, self._goal, self._stopwatch = prepared, goal, stopwatch
        self._threads, self._bar = threads, bar
        self._points = prepared.points[where_true(prepared.points.time_left > 0)]
        self._trainer: Trainer | None = None
        self._stages = 0

    @property
    def has_stopped_paying(self) -> bool:
        """Whether another stage would be in vain."""
        return self._trainer is not None and self._trainer.record.has_stopped_paying

    def solution(self, stage: int) -> Solution:
        """The network after so many stages. A resumed run goes through the earlier ones again."""
        with (
            torch.inference_mode(False),
            Threads(self._threads.count, self._points.x.device) as threads,
        ):
            if self._trainer is None:
                prepared = self._prepared
                self._trainer = Trainer(prepared.problem, prepared.survey, self._starts, threads)
            while self._stages < stage:
                self._stopwatch.begin_stage()
                seconds = self._stopwatch.at_share(constants.TRAINING_SHARE)
                if self._stages:
                    limits = Limits(self._trainer.steps, self._stopwatch, seconds)
                else:
                    limits = Limits(None, self._stopwatch, seconds, self._is_enough)
                self._trainer.run(limits, threads, self._bar)
                self._stages += 1
        self._stopwatch.begin_stage()
        return self._trainer.solution

    def _starts(self, count: int, noise: Noise) -> Points:
        rows = (noise.uniform(count) * len(self._points)).long().clamp_max_(len(self._points) - 1)
        return self._points[rows]

    def _is_enough(self, record: Record) -> bool:
        steps = constants.STEPS_PER_WALK * 2
        if len(record.losses) < steps:
            return False
        now, before = record.level(), record.level(steps)
        if not self._goal.has_tolerance:
            # The error is least once the variance falls no faster than the time to sample does.
            seconds_left = self._stopwatch.at_share(1.0) - self._stopwatch.seconds
            step_seconds = self._stopwatch.in_stage / (len(record.losses) + constants.RAMP)
            return math.log(before / now) < steps * step_seconds / seconds_left
        paths_per_loss = constants.VARIANCE_PER_LOSS * self._inverse_tolerances()
        if now * paths_per_loss < steps * constants.PATHS_PER_STEP:
            return True
        saved = (record.level(2 * steps) - now) * paths_per_loss
        return (
            saved < 2 * steps * constants.PATHS_PER_STEP
            and now * paths_per_loss < constants.MANY_PATHS
        )

    def _inverse_tolerances(self) -> float:
        """The sum of `1 / tolerance^2` over the points, which all get the trees of the hardest."""
        assert self._trainer is not None
        some = self._points.spread(constants.PATHS)
        with torch.no_grad():
            v = self._trainer.solution(*self._prepared.paths.kernel.place(some))
        tolerance = float(np.min(self._goal.tolerance(v.cpu().double().numpy())))
        return len(self._points) / max(tolerance, 1e-100) ** 2
