"""When a run ends."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from bptorch.errors import positive_number, real_number, whole_number
from bptorch.statistics.verdict import Verdict

DEFAULT_TREES = 100_000
# Work is counted in numbers here: the steps of particles, times the size of a particle.
WORK_PER_SECOND = 1e8  # roughly, on one core
MOST_WORK_PER_SECOND = 6e8  # on a few cores
LEAST_WORK = 3e8  # before a run may give up
MOST_WORK = 1e12  # that a tolerance may need, unless `trees` or `max_seconds` sets another limit
EXCEPTIONS = 0.1  # the share of many points at which a doubt, or a large bias, may be noise
LONG_RUN = 2e10  # numbers, after which a run no longer gives way to learning
TELLING_TREES = 5000  # below which a doubt calls for more trees, and not for learning
IMPLIED_RTOL = 1e-3  # that a run must reach if only the clock ends it
PATIENCE = 8  # a run waits for a trustworthy error bar until it has this many times the trees


#: The shares of `max_seconds` by which the check of the majorant, and then tuning, must end.
CHECKING_SHARE, TUNING_SHARE = 0.4, 0.5
RECHECKING_SHARE = 0.7  # for the majorant of a tuned strategy


class Stopwatch:
    """The time of one call, and its limit if it has one."""

    def __init__(self, max_seconds: float | None) -> None:
        self._started = time.perf_counter()
        self._limit = max_seconds or math.inf
        self._stage_began = 0.0

    @property
    def seconds(self) -> float:
        """Since the call began."""
        return time.perf_counter() - self._started

    def has_used(self, share: float, grace: float = 0.0) -> bool:
        """Whether the stage has taken this share of its time, and `grace` seconds more."""
        return self.seconds >= self.at_share(share) + grace

    def begin_stage(self) -> None:
        """From now on, shares are those of the time that is left."""
        self._stage_began = min(self.seconds, self._limit)

    @property
    def in_stage(self) -> float:
        """The seconds since the stage began."""
        return self.seconds - self._stage_began

    def at_share(self, share: float) -> float:
        """The reading at which the stage has taken this share of its time."""
        return self._stage_began + share * (self._limit - self._stage_began)


@dataclass(frozen=True)
class Goal:
    """A run stops at the first of these that it meets."""

    trees: int | None
    atol: float | None = None
    rtol: float | None = None
    max_seconds: float | None = None

    @classmethod
    def of(cls, trees: Any, atol: Any, rtol: Any, max_seconds: Any) -> "Goal":
        """The checked goal. One tolerance may be 0 if the other is not."""
        if all(value is None for value in (trees, atol, rtol, max_seconds)):
            trees = DEFAULT_TREES
        if atol is not None and rtol is not None:
            if real_number("atol", atol) == 0:
                atol = None
            elif real_number("rtol", rtol) == 0:
                rtol = None
        return cls(
            None if trees is None else whole_number("trees", trees),
            None if atol is None else positive_number("atol", atol),
            None if rtol is None else positive_number("rtol", rtol),
            None if max_seconds is None else positive_number("max_seconds", max_seconds),
        )

    @property
    def has_tolerance(self) -> bool:
        """Whether the error bar may end the run."""
        return bool(self.atol or self.rtol)

    @property
    def is_open_ended(self) -> bool:
        """Whether the number of trees is left to the error bar, or to the clock alone."""
        return self.has_tolerance or self.trees is None

    @property
    def most_work(self) -> float:
        """More than `max_seconds` has room for. Steps need not be short enough for a longer run."""
        return (self.max_seconds or math.inf) * MOST_WORK_PER_SECOND

    def tolerance(self, value: Any) -> Any:
        """The standard error, with any bias, that is good enough for this value."""
        return np.maximum(self.atol or 0.0, (self.rtol or 0.0) * np.abs(value))

    def expected_trees(self, points: int, variance: float, mean: float, work: float) -> float:
        """A guess at the trees per point, from one tree's variance, mean and work."""
        tolerance = float(self.tolerance(mean))
        by_error = variance / tolerance / tolerance if tolerance and variance > 0 else math.inf
        if self.trees or self.has_tolerance:  # a `max_seconds` beside these may never be reached
            return min(self.trees or math.inf, by_error)
        return (self.max_seconds or math.inf) * WORK_PER_SECOND / work / points

    def is_met(self, verdict: Verdict) -> np.ndarray:
        """Where the tolerance holds, on an error bar that is trusted."""
        with np.errstate(all="ignore"):
            error = verdict.stderr + verdict.bias.bound
            return np.asarray(verdict.reliable & (error <= self.tolerance(verdict.value)))

    def is_met_or_doubted(self, verdict: Verdict) -> bool:
        """Whether only doubts stand between the run and its tolerance."""
        return bool((self.is_met(verdict) | ~verdict.reliable).all())

    def shortfall(self, verdict: Verdict) -> float:
        """The factor on the trees that the tolerance needs at best, over the trusted points."""
        with np.errstate(all="ignore"):
            at_best = self.tolerance(np.abs(verdict.value) + 2 * verdict.stderr)
            ratios = (verdict.stderr / at_best) ** 2
        return float(np.max(ratios, where=verdict.reliable & (verdict.stderr > 0), initial=0))

    def work_left(self, verdict: Verdict, trees: int, work: float, ends: bool) -> float:
        """What a run still needs, as far as learning could help; infinite if it ends in doubt.

        A run that only the clock ends needs nothing if it will reach `IMPLIED_RTOL`.
        """
        if work > LONG_RUN or (work < LEAST_WORK / 3 and not ends):
            return 0.0
        is_hard = np.zeros_like(verdict.reliable)
        for doubt in verdict.doubts:
            is_hard |= np.asarray(doubt.where) & doubt.is_of_the_equation
        is_doubted = is_hard.mean() > EXCEPTIONS
        if ends:
            is_telling = trees >= TELLING_TREES or work > LEAST_WORK
            return math.inf if is_doubted and is_telling else 0.0
        tolerance = self.tolerance(np.abs(verdict.value) + 2 * verdict.stderr)
        if not self.has_tolerance:
            tolerance = IMPLIED_RTOL * np.abs(verdict.value).max()
        with np.errstate(all="ignore"):
            of_steps = verdict.bias.of_steps.clear_ratio * verdict.stderr  # the rest is noise
            ratios = ((verdict.stderr + verdict.bias.of_children.bound + of_steps) / tolerance) ** 2
        is_resolved = tolerance > 16 * verdict.findings.epsilon * np.abs(verdict.value)
        factor = np.max(ratios, where=(verdict.reliable | is_hard) & is_resolved, initial=0)
        if is_doubted:  # more trees often clear a doubt
            factor = max(factor, PATIENCE / 2)
        elif not self.has_tolerance and work * factor < self._work_in_time:
            return 0.0
        return work * (min(float(factor), (self.trees or math.inf) / trees) - 1)

    @property
    def _work_in_time(self) -> float:
        return (self.max_seconds or math.inf) * WORK_PER_SECOND

    def limit_reached(self, trees: int, out_of_time: bool) -> str | None:
        """Which of `trees` and `max_seconds` ends the run, in words; `None` if neither does."""
        if self.trees and trees >= self.trees:
            return "the run reached its limit on trees. Raise it."
        if out_of_time:
            return "the run reached max_seconds. Raise it."
        return None

    def reason_to_give_up(
        self, verdict: Verdict, trees: int, work: float, doubted_since: int | None, at_limit: bool
    ) -> str | None:
        """Why more trees would not meet the tolerance; `None` if they may."""
        if self.is_met_or_doubted(verdict):
            has_waited = work >= LEAST_WORK and trees >= PATIENCE * (doubted_since or trees)
            return "the error bar cannot be trusted." if at_limit or has_waited else None
        if work < LEAST_WORK or self.trees or self.max_seconds:
            return None
        factor = self.shortfall(verdict)
        if work * factor <= MOST_WORK:
            return None
        return (
            f"it needs some {trees * factor:.0e} trees or more, which is hours on a few cores. "
            "Loosen it (for a value near 0, give atol), or set trees or max_seconds to go on "
            "regardless."
        )

    def missed(self, why: str) -> str:
        """The warning for a tolerance that was not met."""
        tolerances = {"atol": self.atol, "rtol": self.rtol}
        asked = " or ".join(f"{name} = {value:g}" for name, value in tolerances.items() if value)
        return f"The tolerance {asked} was not met: {why}"
