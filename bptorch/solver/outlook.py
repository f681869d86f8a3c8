"""What a verdict means for a goal: the facts about an attempt that `decide` reads."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bptorch.solver.decide import SHORT, TELLING, Ending
from bptorch.statistics.doubts import SECOND_OPINION
from bptorch.statistics.goal import MOST_WORK, Goal
from bptorch.statistics.ladder import Bias
from bptorch.statistics.verdict import Verdict

EXCEPTIONS = 0.1  # the share of many points at which a doubt, or a large bias, may be noise
PATIENCE = 8  # a run waits for a trustworthy error bar until it has this many times the trees
FAR_WITHIN = 0.1  # of the tolerance
MOST_GAP = 0.9  # of the tolerance, that half the gap between two bounds may take
TELLING_TREES = 5000  # below which a doubt calls for more trees, and not for learning
#: The bias that is too large, in standard errors: of a strategy's own ladder, and of the steps, of
#: which one more halving may double the work.
LEVELS_SHARE, STEPS_SHARE = 1 / 3, 0.6


@dataclass(frozen=True)
class Outlook:
    """The verdict on so many trees a point, which took so much work, in numbers."""

    verdict: Verdict
    goal: Goal
    trees: int
    work: float

    @functools.cached_property
    def reliable(self) -> np.ndarray:
        """Where the error bar is trusted."""
        return self.verdict.reliable

    @functools.cached_property
    def error(self) -> np.ndarray:
        """The standard error plus the bias."""
        return np.asarray(self.verdict.stderr + self.verdict.bias.bound)

    @property
    def typical_error(self) -> float:
        """Its geometric mean, over the points at which `u` is not known."""
        errors = np.where(self.verdict.findings.diverges, np.inf, self.error)
        for doubt in self.verdict.doubts:
            if doubt.check == SECOND_OPINION:  # a small error bar is then no merit
                errors = np.where(doubt.where, np.abs(self.verdict.value - doubt.figure), errors)
        logs = np.log(errors[self.error != 0])
        return float(np.nan_to_num(np.exp(logs.mean()), nan=np.inf)) if logs.size else 0.0

    @functools.cached_property
    def is_met(self) -> np.ndarray:
        """Where the tolerance holds, on an error bar that is trusted."""
        is_within = self.error <= self.goal.tolerance(self.verdict.value)
        return np.asarray(self.reliable & is_within & self.goal.has_tolerance)

    @property
    def _is_finished(self) -> np.ndarray:
        return np.asarray(self.is_met | (self.reliable & self.verdict.is_at_precision))

    @property
    def is_only_doubted(self) -> bool:
        """Whether doubts are all that stands between the run and its tolerance."""
        return bool((self._is_finished | ~self.reliable).all() and not self.reliable.all())

    def ending(self, doubted_since: int | None) -> Ending | None:
        """Why more trees would be of no use, if that is so."""
        goal = self.goal
        if self.is_met.all() and doubted_since is None:
            return Ending.MET
        if goal.trees and self.trees >= goal.trees:
            return Ending.TREES
        if goal.is_open_ended and self.work >= TELLING and self._is_finished.all():
            return None if doubted_since else Ending.PRECISION
        if goal.has_tolerance and self._is_all_gap.any():
            return Ending.GAP
        if not goal.has_tolerance or self.work < SHORT:
            return None
        has_waited = doubted_since and self.trees >= PATIENCE * doubted_since
        will_soon_see = self.trees < self.verdict.trees_needed <= PATIENCE * self.trees
        if has_waited and self.is_only_doubted and not will_soon_see:
            return Ending.DOUBT
        is_bounded = goal.trees or goal.max_seconds
        return None if is_bounded or self.work * self.shortfall <= MOST_WORK else Ending.HOURS

    @property
    def _is_all_gap(self) -> np.ndarray:
        """Where the gap between two bounds leaves the standard error no room in the tolerance."""
        verdict, half_gap = self.verdict, self.verdict.bias.half_gap
        is_clear = half_gap - verdict.stderr > MOST_GAP * self._aim_at_best
        return np.asarray(is_clear & (2 * verdict.stderr < half_gap))

    @functools.cached_property
    def _aim_at_best(self) -> np.ndarray:
        return np.asarray(self.goal.aim(np.abs(self.verdict.value) + 2 * self.verdict.stderr))

    @property
    def shortfall(self) -> float:
        """The factor on the trees that the tolerance needs at best, over the trusted points."""
        with np.errstate(all="ignore"):
            ratios = (self.verdict.stderr / self._aim_at_best) ** 2
        is_open = self.reliable & ~self.verdict.is_at_precision
        return float(np.max(ratios, where=is_open, initial=0))

    @functools.cached_property
    def _is_hard(self) -> np.ndarray:
        """Where a strong nonlinearity may have caused a doubt."""
        is_hard = np.zeros_like(self.reliable)
        for doubt in self.verdict.doubts:
            is_hard |= np.asarray(doubt.where) & doubt.is_of_the_equation
        return is_hard

    @property
    def is_doubted(self) -> bool:
        """Whether there are doubts that a surrogate could cure."""
        return bool(self._is_hard.mean() > EXCEPTIONS)

    def work_left(self, ending: Ending | None) -> float:
        """What the run still needs, as far as a surrogate could save it."""
        verdict = self.verdict
        if any(doubt.check == SECOND_OPINION for doubt in verdict.doubts):
            return math.inf
        if (self._is_hard & ~np.isfinite(self.error)).mean() > EXCEPTIONS:  # it has overflowed
            return math.inf
        if ending is Ending.GAP:
            return MOST_WORK
        if ending in (Ending.TREES, Ending.DOUBT) and self.is_doubted:
            return math.inf if self.trees >= TELLING_TREES or self.work > SHORT else 0.0
        of_steps = verdict.bias.steps.clear_ratio * verdict.stderr  # the rest is noise
        room = np.maximum(
            self._aim_at_best - verdict.bias.half_gap, (1 - MOST_GAP) * self._aim_at_best
        )
        ratios = ((verdict.stderr + verdict.bias.levels.bound + of_steps) / room) ** 2
        is_resolved = self._aim_at_best > 16 * verdict.findings.epsilon * np.abs(verdict.value)
        factor = np.max(ratios, where=(self.reliable | self._is_hard) & is_resolved, initial=0)
        # More trees often clear a doubt. No surrogate would help an error that is so small already.
        if self.is_doubted and factor > FAR_WITHIN**2:
            factor = max(factor, PATIENCE / 2)
        return self.work * (min(float(factor), (self.goal.trees or math.inf) / self.trees) - 1)

    # The bias

    @property
    def needs_more_levels(self) -> bool:
        """Whether their bias is clearly too large, or alone keeps the run from its tolerance."""
        bias, room = self.verdict.bias.levels, self._tolerance_over_stderr
        is_in_the_way = (room > 1.5) & (1 + bias.ratio > room)
        return self._is_widespread(bias, self._is_clear(bias, LEVELS_SHARE) | is_in_the_way)

    @property
    def needs_shorter_steps(self) -> bool:
        """Whether their bias is clearly too large. Another halving would only add to its noise."""
        bias = self.verdict.bias.steps
        return self._is_widespread(bias, self._is_clear(bias, STEPS_SHARE))

    @property
    def has_loose_bound(self) -> bool:
        """Whether the bound on the bias of the levels is large, be it noise or not."""
        bias = self.verdict.bias.levels
        excess = np.maximum(bias.ratio, bias.clear_ratio_of_slope)
        return self._is_widespread(bias, excess > LEVELS_SHARE)

    @property
    def _tolerance_over_stderr(self) -> np.ndarray:
        return np.asarray(self.goal.tolerance(self.verdict.value) / self.verdict.stderr)

    def _is_clear(self, bias: Bias, share: float) -> np.ndarray:
        """Where what is surely no noise exceeds this share of the run's final standard error."""
        done = self.trees / (self.goal.trees or math.inf)
        shrinkage = np.maximum(self._tolerance_over_stderr, math.sqrt(done))
        shrinkage = np.where(shrinkage > 0, np.minimum(shrinkage, 1), 1)
        clear = np.maximum(bias.clear_ratio, bias.clear_ratio_of_slope)
        return np.asarray(clear > share * shrinkage)

    def _is_widespread(self, bias: Bias, is_excessive: np.ndarray) -> bool:
        may_converge = ~self.verdict.findings.diverges & np.isfinite(self.verdict.stderr)
        if self.goal.of_derivatives:  # one that has met its tolerance may sample on for long
            may_converge &= ~self.is_met
        is_flagged = (bias.clear_ratio > 1) & may_converge
        return bool((is_excessive & may_converge).mean() > EXCEPTIONS or is_flagged.any())
