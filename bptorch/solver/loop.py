"""The loop of a call: ask `decide`, do it, record it."""

import dataclasses
import functools
import math
from collections.abc import Generator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from bptorch import halting
from bptorch.errors import BptorchError, BudgetError, ProblemError
from bptorch.execution.checkpoint import Checkpoint
from bptorch.execution.progress import Progress
from bptorch.execution.remote import Remote
from bptorch.execution.schedule import Task
from bptorch.learning.automatic import Learner
from bptorch.solver import planning, story
from bptorch.solver.attempt import Attempt
from bptorch.solver.decide import (
    LEAST_SECONDS,
    Action,
    Budget,
    Ending,
    GoBack,
    History,
    Replan,
    Sample,
    Stop,
    Train,
    Tune,
    best,
    decide,
)
from bptorch.solver.planning import Planner
from bptorch.solver.timing import Timing, time_of_plan
from bptorch.statistics.summary import Summary
from bptorch.strategies.stopping.strategy import Stopping

#: A call that has no error bar when its time is up goes on for this share of it, and these seconds.
GRACE_SHARE, GRACE_SECONDS = 0.1, 0.4
#: For each point, the time to merge and judge its samples, and to save them, which nothing halts.
JUDGING_SECONDS, SAVING_SECONDS = 5e-6, 2e-5
AMPLE = 100  # times the seconds so far that must be left, for a plan to begin without being timed


def with_grace(limit: float) -> float:
    """The seconds after which a call ends, whatever it has."""
    return limit * (1 + GRACE_SHARE) + GRACE_SECONDS


class Loop:
    """The attempts of one call, and its training.

    Attributes:
        attempts: all that may still give the answer, in the order in which they began.
        lines: the story so far, without the attempt under way.
        failure: the warning for learning that met an error.
    """

    def __init__(
        self,
        planner: Planner,
        store: Checkpoint | None,
        executor: Executor | None,
        workers: int | None,
        bar: Progress,
    ) -> None:
        self.planner, self.goal, self.stopwatch = planner, planner.goal, planner.stopwatch
        self._store, self._executor, self._workers, self._bar = store, executor, workers, bar
        self.learner = Learner(planner.first, self.goal, self.stopwatch, bar)
        has_surrogate = bool(planner.first.surrogates)
        is_wanted = planner.asked.may_learn or has_surrogate
        self._asks_opinion = is_wanted and planner.threads.call(self.learner.is_possible)
        self._may_learn = self._asks_opinion and not has_surrogate
        if self.learner.needs_rule:
            Stopping.in_place_of(planner.asked)
            self._may_learn = self.learner.is_training = True
        if (
            self._may_learn
            and self.learner.begins_with_grid
            and self.stopwatch.left > LEAST_SECONDS
        ):
            self.learner.is_training = True
        self.attempts: list[Attempt] = []
        self.now: Attempt | None = None
        self.lines: list[str] = []
        self.failure: str | None = None
        self._streams = 0
        self._tried_stage = -1
        self._results: Generator[tuple[Task, Summary], None, None] | None = None
        self._explosion: BptorchError | None = None
        values = len(planner.first.points) * len(planner.first.model.equations)
        to_finish = values * (JUDGING_SECONDS + SAVING_SECONDS * (store is not None))
        self._to_finish = min(max(to_finish - GRACE_SECONDS, 0.0), self.stopwatch.limit / 2)
        self._deadline = with_grace(self.stopwatch.limit) - self._to_finish
        self._is_saved, self._has_given_way = True, False

    def run(self) -> Ending:
        """Run to the goal, and return why it ended. The checkpoint is then up to date."""
        try:
            ending = halting.unless(lambda: self.stopwatch.seconds >= self._deadline, self._loop)
        finally:
            self._stop_sampling()
            self._bar.close()
            self._save()
        if self._explosion and self.answer() is None:
            raise self._explosion
        return ending or Ending.TIME

    def _loop(self) -> Ending:
        if self._store and self._store.content:
            self._resume(self._store.content)
        while not isinstance(action := decide(self._history(), self._budget()), Stop):
            try:
                self._do(action)
            except (ProblemError, BudgetError) as error:
                self._go_on_without(action, error)
            if self._store and self._store.is_due():
                self._save()
        return action.ending

    def answer(self) -> Attempt | None:
        """The best attempt so far, unless none has a sample."""
        sampled = [each for each in self.attempts if each.state.summary or each.state.parts]
        return sampled[best([each.standing() for each in sampled])] if sampled else None

    def story(self, ending: Ending) -> list[str]:
        """The lines of `explain`, for a call that has this ending."""
        if self.now and not self._has_given_way:
            return [*self.lines, story.of_attempt(self.now, f"It ended because {ending.value}.")]
        return [*self.lines, f"The call ended there because {ending.value}."]

    # Asking

    def _history(self) -> History:
        latest = {each.plan.stage: each for each in self.attempts}
        left = self._deadline - self.stopwatch.seconds
        others = tuple(each.standing(left) for each in latest.values() if each is not self.now)
        now = self.now.standing(left) if self.now else None
        stage = len(self.learner.networks) if self.failure is None else max(latest, default=0)
        return History(now, others, stage, self.learner.is_training, stage > self._tried_stage)

    def _budget(self) -> Budget:
        if any(each.has_error_bar for each in self.attempts):
            self._deadline = self.stopwatch.limit - self._to_finish
        patience = self.learner.patience if self._may_learn and not self.failure else math.inf
        seconds_left = self._deadline - self.stopwatch.seconds
        return Budget(self.goal.has_tolerance, self.goal.is_only_time, seconds_left, patience)

    # Doing

    def _do(self, action: Action) -> None:
        self._is_saved = False
        match action:
            case Sample():
                self._sample()
            case Tune(stage):
                self._tune(stage)
            case Replan():
                self._replan(action)
            case Train(why):
                self._leave(why)
                if self.learner.train(self.planner.threads.count):
                    self.lines.append(story.of_training(self.learner))
            case GoBack(stage):
                self._leave("an earlier attempt did better")
                self.now = [each for each in self.attempts if each.plan.stage == stage][-1]
                if not self.now.trees_so_far:
                    self._time_if_needed(self.now)

    def _tune(self, stage: int) -> None:
        began, self._tried_stage = self.stopwatch.seconds, stage
        network = self.learner.networks[stage - 1] if stage else None
        attempt = self.planner.attempt(network, self._budget().patience_in_time)
        if stage:
            attempt = attempt.under(dataclasses.replace(attempt.plan, stage=stage))
        else:
            self._add_opinion(attempt)
        self._begin(attempt, began)

    def _add_opinion(self, attempt: Attempt) -> None:
        """That of a grid on trees alone, or on a user's surrogate, if the call has the time."""
        if (
            not self._asks_opinion
            or attempt.job.model.has_rights
            or self.stopwatch.left < LEAST_SECONDS
        ):
            return
        ask = functools.partial(self.planner.threads.call, self.learner.second_opinion)
        if found := halting.unless(self.stopwatch.after_its_share(), ask):
            opinion, error = found
            findings = dataclasses.replace(attempt.findings, opinion=opinion)
            attempt.findings = dataclasses.replace(findings, error_of_opinion=error)

    def _replan(self, action: Replan) -> None:
        old, began = self.now, self.stopwatch.seconds
        assert old is not None
        plan = old.plan.changed(action.change)
        assert plan is not None
        if action.change == "bumps" and (summary := old.summary()):
            with np.errstate(all="ignore"):
                plan = plan.narrowed(old.verdicts(summary).too_wide())
        if action.change == "smaller" and old.timing.per_tree == math.inf:  # too slow to be timed
            while smaller := plan.changed("smaller"):
                plan = smaller
        run = action.run or plan.run * (action.change in ("levels", "steps", "bumps"))
        attempt = old.under(dataclasses.replace(plan, run=run, first_round=action.first_round))
        attempt.is_hurried |= action.change == "smaller" or bool(action.first_round)
        if action.change == "groups":
            attempt.timing = old.measured_timing(0.0) or old.timing
        if old.trees_so_far:
            self._leave(action.why)
        else:  # it has not begun, so the new plan takes its place
            self._stop_sampling()
            self.now, self.attempts = None, [each for each in self.attempts if each is not old]
            began, self._streams = began - old.seconds, old.plan.stream
        self._begin(attempt, began)

    def _begin(self, attempt: Attempt, began: float) -> None:
        """Give an attempt random numbers of its own, and time it if the clock may matter."""
        if attempt.plan.stream != self._streams:
            plan = dataclasses.replace(attempt.plan, stream=self._streams)
            attempt.job = dataclasses.replace(attempt.job, plan=plan)
        self.attempts.append(attempt)
        self.now, self._streams, self._has_given_way = attempt, self._streams + 1, False
        if not isinstance(decide(self._history(), self._budget()), Train):
            self._time_if_needed(attempt)
        attempt.seconds = self.stopwatch.seconds - began

    def _time_if_needed(self, attempt: Attempt) -> None:
        if AMPLE * self.stopwatch.seconds > self.stopwatch.left and not attempt.timing.per_tree:
            attempt.timing = self._timed(attempt) or Timing(math.inf)

    def _timed(self, attempt: Attempt) -> Timing | None:
        threads = self.planner.threads
        workers = self._workers or threads.count
        arguments = attempt.job, attempt.first_round, attempt.trees_for_error_bar, workers
        is_late = halting.Stopwatch(self._budget().seconds_left).after_its_share()
        return halting.unless(is_late, lambda: threads.call(time_of_plan, *arguments))

    def _sample(self) -> None:
        now, began = self.now, self.stopwatch.seconds
        assert now is not None
        if self._results is None:
            self._results, self._has_given_way = self._mapped(now), False
        try:
            result = next(self._results, None)
        finally:
            now.seconds += self.stopwatch.seconds - began
        if result is None:
            self._stop_sampling()
            return
        now.add(*result, self.stopwatch.seconds - began)
        story.show_progress(self._bar, now, self.stopwatch)

        # An attempt that has caught up with an earlier form of itself knows better than that.
        if not now.has_error_bar:
            return
        standing = now.standing()
        self.attempts = [
            each
            for each in self.attempts
            if each is now
            or each.plan.stage != standing.stage
            or not (standing.is_complete or standing.work >= each.standing().work)
        ]

    def _mapped(self, attempt: Attempt) -> Generator[tuple[Task, Summary], None, None]:
        if self._executor is None:
            yield from self.planner.threads.map(attempt.job.run, attempt.tasks())
        else:
            yield from Remote(self._executor, attempt.job, self._workers).map(attempt.tasks())

    def _stop_sampling(self) -> None:
        if self._results is not None:
            self._results.close()
            self._results = None

    def _leave(self, why: str) -> None:
        self._stop_sampling()
        if self.now and why:
            self.lines.append(story.of_attempt(self.now, f"It gave way because {why}."))
            self._has_given_way = True

    def _go_on_without(self, action: Action, error: BptorchError) -> None:
        """Give up the attempt or the training that has failed, if there is any other way on."""
        failed = self.now if isinstance(action, Sample | Replan) else None
        stage = failed.plan.stage if failed else self._tried_stage
        is_of_learning = isinstance(action, Train) or stage > 0
        has_no_other = self.learner.needs_rule and all(each is failed for each in self.attempts)
        if has_no_other or not (is_of_learning or isinstance(error, BudgetError)):
            raise error

        # The batch that failed is missing from its samples, so none of them can be used.
        self._stop_sampling()
        self.now, self.attempts = None, [each for each in self.attempts if each is not failed]
        self.lines.append(f"{'Learning' if is_of_learning else 'An attempt'} failed. {error}")
        if self.attempts:
            self.now = self.attempts[-1]
            self.now.is_final = failed is not None
        if is_of_learning:
            self.failure = f"Learning a surrogate failed, so the run went on without. {error}"
        elif not self.attempts:
            if self._budget().patience == math.inf:
                raise error
            self._explosion, self.learner.is_training = error, True

    # Recording

    def _save(self) -> None:
        has_progress = self.learner.steps or any(each.trees_so_far for each in self.attempts)
        if self._store is None or self._is_saved or not has_progress:
            return
        content = {
            "attempts": [planning.to_data(each) for each in self.attempts],
            "now": self.attempts.index(self.now) if self.now else None,
            "streams": self._streams,
            "learning": self.learner.to_data(),
            "failure": self.failure,
            "story": self.lines,
        }
        self._store.save(content, self.stopwatch.seconds)
        self._is_saved = True

    def _resume(self, content: dict[str, Any]) -> None:
        self.learner.resume(content["learning"])
        self._streams, self.failure = content["streams"], content["failure"]
        self.lines = [*content["story"], "The run was resumed from its checkpoint."]
        for place, stored in enumerate(content["attempts"]):
            stage = stored["plan"]["stage"]
            network = self.learner.networks[stage - 1] if stage else None
            attempt = self.planner.attempt(network, stored=stored)
            attempt.state, attempt.seconds = stored["state"], stored["seconds"]
            if not stage:
                self._add_opinion(attempt)
            self.attempts.append(attempt)
            self._tried_stage = max(self._tried_stage, stage)
            if place == content["now"] and not attempt.is_closed:
                self.now = attempt
        if self.now and not self.now.summary() and self.stopwatch.limit < math.inf:
            self.now.timing = self._timed(self.now) or Timing(math.inf)
