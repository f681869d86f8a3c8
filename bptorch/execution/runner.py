"""The loop that merges rounds, in order, until the goal is met."""

import contextlib
import dataclasses
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

from bptorch.diagnostics.findings import Findings
from bptorch.execution.checkpoint import Checkpoint, OpenRound, State
from bptorch.execution.job import Job
from bptorch.execution.progress import Progress
from bptorch.execution.refining import RefinementRule
from bptorch.execution.schedule import Round, Task
from bptorch.execution.stopping import LEAST_WORK, Goal, Stopwatch
from bptorch.paths.budget import particle_size
from bptorch.statistics.summary import Summary
from bptorch.statistics.verdict import LEAST_GROUPS, Verdict, judge
from bptorch.strategies.base import GiveWay
from bptorch.strategies.sizing import FEWEST_GROUPS

# From a job, its tasks and a test for giving them up, to each task with its summary, in order.
TaskMapper = Callable[[Job, Iterable[Task], Callable[[], bool]], Iterator[tuple[Task, Summary]]]

#: A first round that is not done when time is up may go on for this share of `max_seconds`, and
#: these seconds, before it is given up for the smallest one.
GRACE_SHARE, GRACE_SECONDS = 0.1, 0.3
REFINING_SHARE = 0.6  # of `max_seconds`, after which a run no longer starts again for its bias
#: A run that only the clock ends plans its groups after between these shares of its time. Its first
#: rounds are small and slow, so it plans for a pace that is `PLANNED_PACE` times theirs.
PLANNING_SHARES, PLANNED_PACE = (0.03, 0.1), 2.0
PACE_KNOWN = 0.1  # the share of `max_seconds` after which a first round's pace is believed


@dataclass
class Runner:
    """One run.

    The clock has no say in it until it is clear that `max_seconds` will end it. If some point would
    lack an error bar by then, the run starts again with a smaller first round and smaller groups.
    It also starts again, with one more level, if its bias is too large beside its error bar, and
    once with larger groups, if only the clock ends it.

    Attributes:
        state: the finished rounds. It is up to date whenever `run` returns or raises.
        shortcoming: the warning for a run that ended short of its goal.
    """

    job: Job
    goal: Goal
    findings: Findings
    checkpoint: Checkpoint | None
    stopwatch: Stopwatch
    give_way: GiveWay
    state: State | None = None
    shortcoming: str | None = None
    _round: Round | None = None  # that is under way
    _parts: list[Summary] = field(default_factory=list)  # of that round, in the order of the points
    _latest_verdict: tuple[Summary, Verdict] | None = None

    @property
    def seconds(self) -> float:
        """The time of this call and of those that it resumes."""
        return (self.checkpoint.seconds if self.checkpoint else 0.0) + self.stopwatch.seconds

    def summary(self) -> Summary | None:
        """That of the finished rounds; before there is one, that of the first points."""
        if self.state:
            return self.state.summary
        return Summary.side_by_side(self._parts) if self._parts else None

    def rounds(self, limit: int | None, number: int = 0, done: int = 0) -> Iterator[Round]:
        """The rounds up to `limit` trees, after `number` of them with `done` trees."""
        job, schedule = self.job, self.job.schedule
        if not schedule.first_round:
            shortest = min(job.strategy.shortest_run(), limit or sys.maxsize)
            schedule = dataclasses.replace(
                schedule, known_trees=max(schedule.known_trees, shortest)
            )
        return schedule.rounds(job.group_size, limit, self.goal.is_open_ended, number, done)

    def verdict(self, summary: Summary) -> Verdict:
        """The verdict on a summary."""
        if self._latest_verdict is None or self._latest_verdict[0] is not summary:
            findings = self.findings.of_first(summary.points)
            verdict = judge(summary, findings, self.goal.tolerance, self.job.decay_of_steps)
            self._latest_verdict = summary, verdict
        return self._latest_verdict[1]

    def run(self, mapper: TaskMapper, progress: Progress) -> None:
        """Run to the goal."""
        if self.checkpoint:
            self.state = self.checkpoint.state
            if self.state:
                self.job = self.job.for_trees(self.state.known_trees)
                for _ in range(self.state.refinements):
                    self.job = self.job.refined(self.state.known_trees) or self.job
                for _ in range(self.state.halvings):
                    self.job = self.job.with_shorter_steps(self.state.known_trees) or self.job
            if self.checkpoint.open_round:
                self._round, part = self.checkpoint.open_round
                self._parts = [part]
        if self.state and self._ends(self.state, out_of_time=False):
            return
        try:
            while job := self._sample(mapper, progress):
                vars(self).update(job=job, state=None, shortcoming=None, _round=None, _parts=[])
        finally:
            progress.close()
            self._save(now=True)

    def _sample(self, mapper: TaskMapper, progress: Progress) -> Job | None:
        """Merge tasks until the run ends, or return the job with which to start again."""
        began, is_fresh = self.stopwatch.seconds, not (self.state or self._parts)
        results = mapper(self.job, self._tasks(), self._is_overdue)
        with contextlib.closing(results), contextlib.suppress(CancelledError):  # type: ignore[type-var]
            for task, summary in results:
                self._round = task.round
                self._parts.append(summary)
                is_round_done = task.stop == len(self.job.points)
                if is_round_done:
                    self._finish_round()
                    assert self.state is not None
                    ends = self._ends(self.state, out_of_time=False)
                    refined = self._refined(self.state.summary, ends)
                    if self.job.strategy.yields_to_learning and not (refined and self._is_early()):
                        self._offer_to_give_way(self.state.summary, ends)
                    if refined or ends:
                        return refined
                if is_fresh and (smaller := self._smaller_first_round(task, began)):
                    return self.job.in_a_hurry(smaller)
                if is_fresh and is_round_done and (planned := self._planned(began)):
                    return planned
                self._save()
                self._show(progress, task)
                if self._is_overdue():
                    break
        if self.state:
            self._ends(self.state, out_of_time=True)
        elif self._parts:
            self.shortcoming = "The run reached max_seconds. Raise it."
        else:
            return self.job.in_a_hurry(self._fewest_trees)
        return None

    def _work(self, summary: Summary) -> float:
        """In numbers: the moves of particles, times the scalars in a particle."""
        return summary.work * particle_size(self.job.model.dim)

    def _is_early(self) -> bool:
        """Whether so little is done that a restart is tried before giving way to learning."""
        return self.state is not None and self._work(self.state.summary) < LEAST_WORK

    def _offer_to_give_way(self, summary: Summary, ends: bool) -> None:
        is_restart = self.goal.has_tolerance and self.job.schedule.known_trees and not ends
        if (self.goal.has_tolerance or self.goal.max_seconds) and not is_restart:
            verdict, work = self.verdict(summary), self._work(summary)
            self.give_way(self.goal.work_left(verdict, summary.trees, work, ends))

    def _refined(self, summary: Summary, ends: bool) -> Job | None:
        """The job with one more level, if the bias calls for it and there is time."""
        is_late = self.job.schedule.first_round or self.stopwatch.has_used(REFINING_SHARE)
        is_unsure = summary.value.moments.groups < LEAST_GROUPS and not ends
        if is_late or is_unsure or not (summary.levels or summary.steps):
            return None
        verdict, work = self.verdict(summary), self._work(summary)
        return RefinementRule(self.job, self.goal, verdict, summary.trees, work, ends).refined()

    def _tasks(self) -> Iterator[Task]:
        """What is left of the round under way, and then the rounds that follow."""
        schedule = self.job.schedule
        number, done = (self.state.rounds, self.state.summary.trees) if self.state else (0, 0)
        rest: Iterable[Task] = []
        if self._round:
            rest = schedule.tasks(self._round, sum(part.points for part in self._parts))
            number, done = number + 1, done + self._round.trees
        later = map(schedule.tasks, self.rounds(self.goal.trees, number, done))
        return itertools.chain(rest, itertools.chain.from_iterable(later))

    def _is_overdue(self) -> bool:
        """Whether to give up the work in progress. Worker threads ask this too."""
        if self.state:
            return self.stopwatch.has_used(1.0)
        is_last_try = self.job.schedule.first_round is not None and not self._parts
        return not is_last_try and self.stopwatch.has_used(1 + GRACE_SHARE, GRACE_SECONDS)

    def _smaller_first_round(self, task: Task, began: float) -> int | None:
        """The trees of one that every point would have in time, if the pace so far is too slow."""
        limit, now, points = self.goal.max_seconds, self.stopwatch.seconds, len(self.job.points)
        if not limit or self.job.schedule.first_round:
            return None
        has_error_bar = self.state and self.state.summary.value.moments.groups >= LEAST_GROUPS
        if has_error_bar or now < min(began + PACE_KNOWN * limit, limit):
            return None
        round = task.round
        seconds_per_tree = (now - began) / (round.done + round.trees * task.stop / points)
        for_error_bar = min(FEWEST_GROUPS * round.group, self.goal.trees or math.inf)
        if began + seconds_per_tree * max(round.trees, for_error_bar) <= limit:
            return None
        affordable = min(int((limit - now) / 2 / seconds_per_tree), FEWEST_GROUPS)
        return max(affordable, self._fewest_trees)

    def _planned(self, began: float) -> Job | None:
        """The job with groups for the trees that the clock will allow, if it alone ends the run.

        Groups would otherwise grow with the run, and each small one adds as much error as a large.
        """
        goal, schedule, now = self.goal, self.job.schedule, self.stopwatch.seconds
        if goal.trees or goal.has_tolerance or schedule.known_trees or schedule.first_round:
            return None
        assert self.state is not None
        time_left, done = self.stopwatch.at_share(1.0) - now, self.state.summary.trees
        if not PLANNING_SHARES[0] * time_left < now - began < PLANNING_SHARES[1] * time_left:
            return None
        trees = int(PLANNED_PACE * done * time_left / (now - began))
        if self.job.group_size(trees) <= 2 * self.job.group_size(3 * done):
            return None
        return self.job.for_trees(trees)

    @property
    def _fewest_trees(self) -> int:
        """In a first round, however late it is."""
        return max(2, FEWEST_GROUPS // len(self.job.points))

    def _finish_round(self) -> None:
        old, more = self.state, Summary.side_by_side(self._parts)
        summary = old.summary.merge(more) if old else more
        doubted_since = None
        is_judged = self.goal.has_tolerance and summary.value.moments.groups >= LEAST_GROUPS
        if is_judged and self.goal.is_met_or_doubted(self.verdict(summary)):
            doubted_since = (old and old.doubted_since) or summary.trees
        state = State(
            summary,
            old.rounds + 1 if old else 1,
            self.seconds,
            doubted_since,
            self.job.refinements,
            self.job.schedule.known_trees,
            self.job.halvings,
        )
        # In one step, so that Ctrl-C cannot leave the round both merged and under way.
        vars(self).update(state=state, _round=None, _parts=[])

    def _save(self, now: bool = False) -> None:
        if self.job.levels and self.job.schedule.first_round:
            return  # a hurried run has longer steps, and a later call would misjudge their bias
        if self.checkpoint and (now or self.checkpoint.is_due()):
            open_round = None
            if self._round and self._parts:
                open_round = OpenRound(self._round, Summary.side_by_side(self._parts))
            self.checkpoint.save(self.state, open_round, self.seconds)

    def _ends(self, state: State, out_of_time: bool) -> bool:
        """Whether the run ends here. If it is short of its tolerance, `shortcoming` says why."""
        goal, summary = self.goal, state.summary
        limit = goal.limit_reached(summary.trees, out_of_time)
        if not goal.has_tolerance:
            return limit is not None
        verdict = self.verdict(summary)
        if goal.is_met(verdict).all():
            return True
        work = self._work(summary)
        at_limit = limit is not None
        why = goal.reason_to_give_up(verdict, summary.trees, work, state.doubted_since, at_limit)
        why = why or limit
        if why:
            self.shortcoming = goal.missed(why)
        return why is not None

    def _show(self, progress: Progress, task: Task) -> None:
        if not progress.shown:
            return
        goal, seconds = self.goal, self.stopwatch.seconds
        trees = task.round.done + task.round.trees * task.stop / len(self.job.points)
        shares = [trees / (goal.trees or math.inf), seconds / (goal.max_seconds or math.inf)]
        stderr = math.nan
        if self.state:
            stderr = float(self.state.summary.value.moments.stderr.max())
            if goal.has_tolerance and (factor := goal.shortfall(self.verdict(self.state.summary))):
                shares.append(1 / factor)
        progress.show(seconds, max(shares), f"{trees:.3g} trees  error {stderr:.2g}")
