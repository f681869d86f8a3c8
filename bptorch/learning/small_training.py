"""Training the small network: walk, take steps, widen the window, and judge whether to go on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError
from bptorch.execution.progress import Progress
from bptorch.execution.threads import Threads
from bptorch.learning import constants, places, small_network
from bptorch.learning.levenberg_marquardt import LevenbergMarquardt
from bptorch.learning.outline import Outline
from bptorch.learning.solution import Solution
from bptorch.learning.training import Limits, Starts
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.defect import defect_model
from bptorch.problems.problem import Problem
from bptorch.problems.surrogate import surrogates_of
from bptorch.strategies.guided.first_tuning import grid_of, lean_floors


@dataclass
class Record:
    """The loss after each step since the window has been fully open.

    A loss is the mean of `(T R)^2`, and so about the variance of one guided path.
    """

    losses: list[float] = field(default_factory=list)

    def mean_loss(self, steps_ago: int = 0) -> float:
        """The loss so many steps ago, as a geometric mean over the steps of two walks."""
        stop = len(self.losses) - steps_ago
        recent = self.losses[max(stop - 2 * constants.STEPS_PER_WALK, 0) : max(stop, 0)]
        return float(np.exp(np.log(np.maximum(recent, 1e-300)).mean())) if recent else math.inf

    @property
    def has_stopped_paying(self) -> bool:
        """Whether the loss has reached a plateau."""
        if len(self.losses) < constants.PLATEAU_STEPS + constants.STEPS_PER_WALK:
            return False
        return not self.mean_loss() < constants.PLATEAU * self.mean_loss(constants.PLATEAU_STEPS)


class SmallTraining:
    """Trains small networks over the paths from `starts`.

    No estimate uses any of its random numbers.
    """

    def __init__(
        self, problem: Problem, survey: Survey, starts: Starts, outlines: Sequence[Outline]
    ) -> None:
        model, self._paths = survey.paths.model, survey.paths
        noise = Noise(self._paths.seed, (Purpose.LEARNING, 2), self._paths.query.x)
        self._starts, self._grid = starts, grid_of(survey, constants.CELLS)
        networks = [small_network.untrained(each, noise.normal) for each in outlines]
        self.solution = Solution(problem, networks, outlines[0].origin)
        self.record, self.steps = Record(), 0
        self._defect = defect_model(model, surrogates_of(model, self.solution))
        self._optimiser = LevenbergMarquardt(model, networks)
        self._found: Sequence[places.Places] | None = None

    def next_last_step(self) -> int | None:
        """The last step of the next stage, which is as long as all before it."""
        return 2 * self.steps or None

    @property
    def is_over(self) -> bool:
        """Whether the loss has reached a plateau, so that more steps would not lower it."""
        return self.record.has_stopped_paying

    @property
    def patience(self) -> float:
        """The work beyond which the next stage pays. It grows with the length of that stage."""
        return constants.PATIENCE_WITH_NETWORK * max(self.steps / constants.USUAL_STAGE, 1)

    def advance(self, limits: Limits, threads: Threads, bar: Progress) -> bool:
        """Draw places, and take a few steps on them. Return whether training should go on.

        The window of time opens from `T` back to the start, sooner if a limit is near.
        """
        record, stopwatch = self.record, limits.stopwatch
        last_step = limits.last_step or constants.MOST_STEPS
        window = max(
            (self.steps + 2) / constants.RAMP,
            (self.steps + 1) / last_step / constants.RAMP_SHARE_OF_STEPS,
            stopwatch.seconds / stopwatch.limit / constants.RAMP_SHARE_OF_TIME,
        )
        is_open = bool(record.losses) or window >= 1
        noise = Noise(self._paths.seed, (Purpose.LEARNING, 1, self.steps), self._paths.query.x)
        threads.call(self._walk, self._grid.span * (1 if is_open else window), noise)
        for _ in range(constants.STEPS_PER_WALK if is_open else 2):
            loss = self._optimiser.step(noise, threads)
            self.steps += 1
            if is_open:
                record.losses.append(loss)
            used = max(self.steps / last_step, stopwatch.seconds / stopwatch.limit)
            status = f"learning, step {self.steps}  residual {math.sqrt(loss):.2g}"
            bar.show(stopwatch.seconds, used, status)
            is_over = record.has_stopped_paying and limits.last_step is None
            if used >= 1 or is_over or limits.is_enough(record):
                return False
        return True

    def _walk(self, window: float, noise: Noise) -> None:
        kernel = Kernel(self._defect, noise, self._paths.query.x)
        try:
            floors = lean_floors(self._defect, self._paths)
            self._found = places.draw(kernel, self._grid, self._starts, window, floors)
        except ProblemError:  # a path left the range where all is finite: keep the last places
            if self._found is None:
                raise
        self._optimiser.use(self._found, noise)

    def state(self) -> dict[str, Any]:
        """All that it needs to go on from between two walks."""
        return {"steps": self.steps, "losses": list(self.record.losses), **self._optimiser.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state` of a trainer with the same seed."""
        self.steps, self.record = state["steps"], Record(list(state["losses"]))
        self._optimiser.restore(state)
