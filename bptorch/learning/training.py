"""The interface that every way to learn offers to `learn` and to `estimate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from bptorch.execution.progress import Progress
from bptorch.execution.threads import Threads
from bptorch.halting import Stopwatch
from bptorch.learning.solution import Solution
from bptorch.paths.noise import Noise
from bptorch.problems.points import Points

#: Draws so many points of the region, with their times. Training walks paths from them.
Starts = Callable[[int, Noise], Points]


@dataclass(frozen=True)
class Limits:
    """When a stage of learning ends.

    Attributes:
        last_step: the stage ends with this step. Without one, the way to learn chooses its end.
        stopwatch: the stage also ends at its limit.
        first_step: the number of steps before this stage.
        is_enough: reads the small network's `Record` of losses, and may end the stage early.
    """

    last_step: int | None
    stopwatch: Stopwatch
    first_step: int = 0
    is_enough: Callable[[Any], bool] = lambda record: False


class Training(Protocol):
    """One way to an ever better solution, in stages."""

    steps: int

    @property
    def solution(self) -> Solution | None:
        """The solution as far as it has been learned."""

    @property
    def is_over(self) -> bool:
        """Whether it can do no better."""

    @property
    def patience(self) -> float:
        """The work of a correction, in numbers, beyond which its next stage would pay."""

    def next_last_step(self) -> int | None:
        """The `last_step` for the `Limits` of its next stage."""

    def advance(self, limits: Limits, threads: Threads, bar: Progress) -> bool:
        """Take a few steps. Return whether the stage goes on."""

    def state(self) -> dict[str, Any]:
        """All that it needs to go on, as numbers and arrays."""

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the `state` of a training with the same seed."""
