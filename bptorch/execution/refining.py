"""When a run starts again with one more level, to bring its bias under `BIAS_SHARE`."""

import math
from dataclasses import dataclass

import numpy as np

from bptorch.execution.job import Job
from bptorch.execution.stopping import EXCEPTIONS, LEAST_WORK, Goal
from bptorch.statistics.bias import Bias
from bptorch.statistics.verdict import Verdict

BIAS_SHARE = 1 / 3  # of the standard error
STEPS_SHARE = 0.6  # the same for the steps, of which one more level may double the work
REFINEMENTS = 2  # of a long run that has no tolerance, since each costs more
HALVINGS = 4  # of the steps of any such run, since each doubles its overhead
SHORT_RUN = 1e9  # numbers, up to which a run that has met its tolerance is made again
AMPLE = 8  # if the error is under `tolerance / AMPLE`, that limit is `SHORT_RUN / AMPLE`


@dataclass(frozen=True)
class RefinementRule:
    """A run after a round: its trees, its work in numbers, and whether it `ends` there."""

    job: Job
    goal: Goal
    verdict: Verdict
    trees: int
    work: float
    ends: bool

    def refined(self) -> Job | None:
        """The job with which to start again, if the bias calls for one."""
        job, bias = self.job, self.verdict.bias
        known_trees = self.trees if self.ends else job.schedule.known_trees
        if self._needs_more_children(bias.of_children):
            return job.refined(known_trees)
        is_clear = self._is_clear(bias.of_steps, STEPS_SHARE, self.work / self.goal.most_work)
        if self._may_halve_steps() and self._is_too_much(bias.of_steps, is_clear):
            return job.with_shorter_steps(known_trees)
        return None

    def _needs_more_children(self, bias: Bias) -> bool:
        """Whether to add a level of children.

        A short run that has ended does so if the bound is over `BIAS_SHARE` standard errors. Any
        other does so if the excess is significant, or the bias alone keeps it from its tolerance.
        Steps need a significant excess: their bound is mostly noise, which a level would add to.
        """
        if self.ends and self._is_short():
            excess = np.maximum(bias.ratio, bias.clear_ratio_of_slope)
            return self._is_too_much(bias, excess > BIAS_SHARE)
        if not self._may_start_again():
            return False
        room = self._tolerance_over_stderr()
        is_in_the_way = (room > 1.5) & (1 + bias.ratio > room)
        return self._is_too_much(bias, self._is_clear(bias, BIAS_SHARE) | is_in_the_way)

    def _is_short(self) -> bool:
        if not self.goal.has_tolerance:
            return self.work < LEAST_WORK
        error = self.verdict.stderr + self.verdict.bias.bound
        is_ample = (AMPLE * error < self.goal.tolerance(self.verdict.value)).all()
        return self.work < (SHORT_RUN / AMPLE if is_ample else SHORT_RUN)

    def _may_start_again(self) -> bool:
        if self.ends and not self._is_short() and self.goal.is_met(self.verdict).all():
            return False
        restarts = self.job.refinements + self.job.halvings
        return self.work < LEAST_WORK or self.goal.has_tolerance or restarts < REFINEMENTS

    def _may_halve_steps(self) -> bool:
        """A standard error may be so small that no length of step would match it."""
        if self.goal.has_tolerance:
            return not self.goal.is_met(self.verdict).all()
        return self._may_start_again() and self.job.halvings < HALVINGS

    def _tolerance_over_stderr(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.goal.tolerance(self.verdict.value) / self.verdict.stderr)

    def _is_clear(self, bias: Bias, share: float, done: float = 0.0) -> np.ndarray:
        """Where what is surely no noise is too large beside the final standard error.

        At least the share `done` of the run is over, if it has a tolerance.
        """
        done = max(self.trees / (self.goal.trees or math.inf), done * self.goal.has_tolerance)
        shrinkage = np.maximum(self._tolerance_over_stderr(), math.sqrt(done))
        shrinkage = np.where(shrinkage > 0, np.minimum(shrinkage, 1), 1)
        clear = np.maximum(bias.clear_ratio, bias.clear_ratio_of_slope)
        return np.asarray(clear > share * shrinkage)

    def _is_too_much(self, bias: Bias, is_excessive: np.ndarray) -> bool:
        may_converge = ~self.verdict.findings.diverges & np.isfinite(self.verdict.stderr)
        is_doubted = (bias.clear_ratio > 1) & may_converge
        return bool((is_excessive & may_converge).mean() > EXCEPTIONS or is_doubted.any())
