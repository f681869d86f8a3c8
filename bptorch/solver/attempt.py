"""`Attempt`: one plan, and the samples that it has so far."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bptorch.diagnostics.findings import Findings
from bptorch.execution.checkpoint import State
from bptorch.execution.job import Job
from bptorch.execution.preparation import Preparation
from bptorch.execution.schedule import Round, Task
from bptorch.learning.solution import Solution
from bptorch.paths.tally import particle_size
from bptorch.solver.decide import Pace, Standing
from bptorch.solver.outlook import Outlook
from bptorch.solver.timing import Timing
from bptorch.solver.verdicts import Verdicts
from bptorch.statistics.goal import Goal
from bptorch.statistics.summary import Summary
from bptorch.statistics.verdict import LEAST_GROUPS
from bptorch.strategies.plan import Change, Plan
from bptorch.strategies.sizing import FEWEST_GROUPS
from bptorch.strategies.steps.tuning import LIKELY

IN_REACH = 5  # halvings of the steps, beyond which a run does not try to resolve a scale
MOST_NARROWINGS = 6  # of the bumps of derivatives
ENOUGH_TREES = 256  # at all the points together, for an error bar that is seldom flagged
#: An attempt's own pace is believed once it has sampled for the first share of the time left, and
#: merged so many tasks that those in flight no longer distort it; or else after the second share.
PACE_KNOWN, TASKS, PACE_OVERDUE = 0.03, 4, 0.2


@dataclass(eq=False)
class Attempt:
    """Rounds of one job, merged in order.

    Attributes:
        tuned_for: the goal of the call that found its plan, which an earlier call may have been.
        solution: the learned surrogate that it corrects.
        seconds: that it has taken, with its tuning.
        is_hurried: whether the clock of this call has made its plan smaller.
        is_final: whether a changed plan has failed, so that no other is tried.
        is_closed: whether it was stored with a plan that cannot be rebuilt, and so cannot go on.
    """

    prepared: Preparation
    job: Job
    findings: Findings
    goal: Goal
    tuned_for: Goal
    solution: Solution | None = None
    state: State = State()
    timing: Timing = Timing()
    seconds: float = 0.0
    is_hurried: bool = False
    is_closed: bool = False
    is_final: bool = False

    def __post_init__(self) -> None:
        self._tasks, self._sampled_trees, self._sampled_seconds = 0, 0.0, 0.0  # in this call
        self._outlook: tuple[Verdicts, Outlook] | None = None
        self._standing: tuple[Summary | None, Standing] | None = None

    @property
    def plan(self) -> Plan:
        """That of its job."""
        return self.job.plan

    @property
    def trees(self) -> int:
        """Of its finished rounds, at each point."""
        return self.state.summary.trees if self.state.summary else 0

    @property
    def trees_so_far(self) -> float:
        """With those of the round under way, as a mean over the points."""
        in_round = sum(part.trees * part.points for part in self.state.parts)
        return self.trees + in_round / len(self.job.points)

    @property
    def has_error_bar(self) -> bool:
        """Whether every point has enough groups for one."""
        summary = self.state.summary
        return summary is not None and summary.value.moments.groups >= LEAST_GROUPS

    def summary(self) -> Summary | None:
        """That of the finished rounds; before there is one, that of the first points."""
        state = self.state
        return state.summary or (Summary.side_by_side(state.parts) if state.parts else None)

    # Sampling

    def tasks(self) -> Iterator[Task]:
        """What is left of the round under way, and then the rounds that follow.

        If time is short, or the first round may well be enough, it comes alone: others would slow
        it down.
        """
        state, schedule = self.state, self.job.schedule
        number, done = state.rounds, self.trees
        rest: Iterable[Task] = []
        if state.open_round:
            rest = schedule.tasks(state.open_round, sum(part.points for part in state.parts))
            number, done = number + 1, done + state.open_round.trees
        later = self.job.rounds(self.goal, number, done)
        may_do = self.goal.has_tolerance and self.plan.least_round * LIKELY >= self.plan.run > 0
        if (self.timing.per_round or may_do) and not state.rounds:
            later = itertools.islice(later, 1 - number)
        return itertools.chain(rest, itertools.chain.from_iterable(map(schedule.tasks, later)))

    def add(self, task: Task, summary: Summary, seconds: float) -> None:
        """Merge the next task, which took so long. Ctrl-C finds it either merged or not."""
        self._sampled_trees += task.round.trees * (task.stop - task.start) / len(self.job.points)
        self._sampled_seconds += seconds
        self._tasks += 1
        state = self.state
        parts = (*state.parts, summary)
        if task.stop < len(self.job.points):
            self.state = state._replace(open_round=task.round, parts=parts)
            return
        more = Summary.side_by_side(parts)
        merged = state.summary.merge(more) if state.summary else more
        self.state = State(merged, state.rounds + 1, None, (), *self._doubts(merged))

    def _doubts(self, summary: Summary) -> tuple[int | None, int]:
        """`doubted_since` and `next_look` after a round.

        A run that looked again after every round would sooner or later find no flag by luck. So
        after a doubt it looks only when it has doubled.
        """
        state, has_error_bar = self.state, summary.value.moments.groups >= LEAST_GROUPS
        if not (self.goal.has_tolerance and has_error_bar) or summary.trees < state.next_look:
            return state.doubted_since, state.next_look
        if not self.outlook(summary).is_only_doubted:
            return None, 0
        return state.doubted_since or summary.trees, 2 * summary.trees

    # How it stands

    def verdicts(self, summary: Summary) -> Verdicts:
        """Those on one of its summaries."""
        return self._judged(summary)[0]

    def outlook(self, summary: Summary) -> Outlook:
        """What they mean for the goal."""
        return self._judged(summary)[1]

    def _judged(self, summary: Summary) -> tuple[Verdicts, Outlook]:
        if self._outlook is None or self._outlook[0].summary is not summary:
            verdicts = Verdicts(self.prepared, self.job, self.findings, self.goal, summary)
            with np.errstate(all="ignore"):
                outlook = Outlook(*verdicts.together(), summary.trees, self._work(summary))
            self._outlook = verdicts, outlook
        return self._outlook

    def _work(self, summary: Summary) -> float:
        return summary.work * particle_size(self.job.model.dim)

    def standing(self, seconds_left: float = math.inf) -> Standing:
        """The facts that `decide` reads."""
        summary = self.state.summary
        if self._standing is None or self._standing[0] is not summary:
            with np.errstate(all="ignore"):
                self._standing = summary, self._after_rounds(summary)
        standing = self._standing[1]._replace(seconds=self.seconds)
        if summary is None:
            reached = sum(part.points for part in self.state.parts) / len(self.job.points)
            standing = standing._replace(reached=reached)
        if seconds_left == math.inf:
            return standing
        return standing._replace(pace=self._pace(seconds_left))

    def _after_rounds(self, summary: Summary | None) -> Standing:
        goal, plan = self.goal, self.plan
        standing = Standing(
            plan.stage,
            work_left=math.inf if self.findings.diverges.any() else plan.rough_work,
            refinements=sum(change in ("levels", "steps", "bumps") for change in plan.changes),
        )
        if summary is None:
            return standing
        standing = standing._replace(trees=summary.trees, work=self._work(summary), reached=1.0)
        is_settled = not (
            goal.is_open_ended
            or goal.max_seconds
            or summary.levels
            or summary.steps
            or summary.derived
        )
        if is_settled and summary.trees < (goal.trees or 0):
            return standing  # no verdict could change its course, and at many points one is dear
        outlook = self.outlook(summary)
        ending = outlook.ending(self.state.doubted_since)
        standing = standing._replace(
            ending=ending,
            trusted=float(outlook.reliable.mean()),
            error=outlook.typical_error,
            is_doubted=outlook.is_doubted,
            work_left=math.inf if self.findings.diverges.any() else outlook.work_left(ending),
        )
        if self.is_hurried or self.is_final or not (self.has_error_bar or ending):
            return standing

        def if_there_is_room(change: Change, is_wanted: bool) -> Change | None:
            return change if is_wanted and plan.changed(change) else None

        levels = if_there_is_room("levels", bool(summary.levels) and outlook.needs_more_levels)
        is_in_reach = bool(summary.steps) and self.findings.unresolved.halvings_short <= IN_REACH
        steps = if_there_is_room("steps", is_in_reach and outlook.needs_shorter_steps)
        loose = if_there_is_room("levels", bool(summary.levels) and outlook.has_loose_bound)
        has_room = plan.changes.count("bumps") < MOST_NARROWINGS
        bumps = if_there_is_room("bumps", has_room and bool(self.verdicts(summary).too_wide()))
        return standing._replace(too_biased=bumps or levels or steps, loosely_bounded=loose)

    # The clock

    @functools.cached_property
    def first_round(self) -> Round:
        """Of its plan."""
        return next(self.job.rounds(self.goal))

    @property
    def trees_for_error_bar(self) -> int:
        """At each point."""
        first = self.first_round
        return int(max(first.trees, min(FEWEST_GROUPS * first.group, self.goal.trees or math.inf)))

    def measured_timing(self, seconds_left: float) -> Timing | None:
        """From its own rounds, once they have run for long enough."""
        share = PACE_KNOWN if self._tasks >= TASKS else PACE_OVERDUE
        if self._tasks and self._sampled_seconds > share * seconds_left:
            return Timing(self._sampled_seconds / self._sampled_trees)
        return None

    @functools.cached_property
    def _fewest_useful(self) -> float:
        if self.plan.changed("smaller") is None:
            return 0.0
        return max(ENOUGH_TREES / len(self.job.points), self.plan.strategy.shortest_run())

    def _pace(self, seconds_left: float) -> Pace:
        plan, measured = self.plan, self.measured_timing(seconds_left)
        per_tree, per_round = measured or self.timing
        if not per_tree:
            return Pace()
        if not self.has_error_bar:
            seconds = per_round + per_tree * max(self.trees_for_error_bar - self.trees_so_far, 0)
            return Pace(1 / per_tree, per_round, seconds, self._fewest_useful, plan.first_round)
        is_sized = plan.run or plan.first_round or self.is_final or measured is None
        largest = min(plan.group_size(2**40), plan.batch)
        may_grow = not is_sized and largest > 2 * plan.group_size(3 * self.trees)
        return Pace(1 / per_tree, may_grow_groups=may_grow)

    def under(self, plan: Plan) -> "Attempt":
        """A fresh attempt with a changed plan."""
        job, findings = dataclasses.replace(self.job, plan=plan), self.findings
        if plan.bumps != self.plan.bumps:
            with job.mode.without_grad():
                job = self.prepared.job(plan)
        if plan.strategy is not self.plan.strategy or plan.steps != self.plan.steps:
            shares = plan.strategy.shares_of_terms(self.prepared.survey)
            with job.mode.without_grad():
                unresolved = self.prepared.unresolved(plan)
            findings = dataclasses.replace(findings, shares=shares, unresolved=unresolved)
        fresh = {"state": State(), "timing": Timing(), "seconds": 0.0}
        return dataclasses.replace(self, job=job, findings=findings, **fresh)  # type: ignore[arg-type]
