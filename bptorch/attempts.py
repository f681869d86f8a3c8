"""One try at a call's goal, with trees alone or with a learned surrogate, and what comes next."""

import functools
import math
from concurrent.futures import Executor
from dataclasses import dataclass

from bptorch.diagnostics.findings import divergence
from bptorch.errors import ProblemError
from bptorch.execution.checkpoint import Checkpoint, Stage
from bptorch.execution.progress import Progress
from bptorch.execution.remote import task_mapper
from bptorch.execution.runner import Runner
from bptorch.execution.stopping import (
    CHECKING_SHARE,
    RECHECKING_SHARE,
    TUNING_SHARE,
    Goal,
    Stopwatch,
)
from bptorch.execution.threads import Threads
from bptorch.learning import constants
from bptorch.learning.automatic import Learner, is_a_way_back, may_learn, patience_with_trees
from bptorch.learning.solution import Solution, from_text, to_text
from bptorch.preparation import Preparation, prepare
from bptorch.strategies.base import Strategy, TooSlow
from bptorch.strategies.guided.strategy import Guided


@dataclass
class Attempts:
    """The tries of one call.

    Attributes:
        prepared, runner: of the latest try that has come so far.
        solution: its learned surrogate, if it has one.
        failure: the warning for learning that met an error.
    """

    prepared: Preparation
    strategy: Strategy
    goal: Goal
    store: Checkpoint | None
    stopwatch: Stopwatch
    threads: Threads
    executor: Executor | None
    workers: int | None
    bar: Progress
    runner: Runner | None = None
    solution: Solution | None = None
    failure: str | None = None

    def run(self) -> None:
        """Reach the goal: by trees alone if they will do, and else by learning a surrogate."""
        first = self.prepared
        stage = self.store.stage if self.store else Stage()
        by_trees = stage.by_trees or math.inf
        can_learn = self.threads.call(may_learn, first, self.strategy, self.goal)
        if stage.number and not (stage.network or can_learn):  # an earlier call stopped in training
            stage = Stage()
            self._begin(stage)
        if stage.number == 0:
            can_learn = can_learn and not stage.is_last
            try:
                return self._try(first, None, patience_with_trees(first) if can_learn else None)
            except TooSlow as slow:
                by_trees = slow.work if is_a_way_back(first, slow.work) else math.inf
        try:
            return self._with_networks(first, stage, by_trees, can_learn)
        except ProblemError as error:  # a fault of the problem's own is raised again below
            self.failure = f"Learning a surrogate failed, so trees alone were used. {error}"
        except TooSlow:
            pass
        self._begin(Stage(is_last=True))
        return self._try(first, None, None)

    def _with_networks(
        self, first: Preparation, stored: Stage, by_trees: float, may_train: bool
    ) -> None:
        """Train and try in turn. Raise `TooSlow` if trees alone are the better after all."""
        learner = Learner(first, self.goal, self.stopwatch, self.threads, self.bar)
        for number in range(max(stored.number, 1), constants.STAGES + 1):
            if number == stored.number and stored.network:
                stage, solution = stored, from_text(stored.network, first.problem)
            else:
                # A run that is resumed from here goes straight to the same training.
                known = by_trees if by_trees < math.inf else None
                self._begin(Stage(number, by_trees=known))
                solution = learner.solution(number)
                is_last = number == constants.STAGES or learner.has_stopped_paying
                stage = Stage(number, is_last, known, to_text(solution) if self.store else None)
                self._begin(stage)
            arguments = first.problem, first.points, first.gradient, solution, first.seed
            prepared = self.threads.call(prepare, *arguments)
            doubling = constants.PATIENCE_WITH_NETWORK * 2 ** (number - 1)
            patience = stage.by_trees if stage.is_last else doubling
            try:
                return self._try(prepared, solution, patience if may_train else None)
            except TooSlow as slow:
                is_far_behind = number > 1 and math.inf > slow.work > constants.HOPELESS * by_trees
                if stage.is_last or is_far_behind:
                    raise
        return None

    def _begin(self, stage: Stage) -> None:
        self.stopwatch.begin_stage()
        if self.store:
            self.store.begin(stage, self.stopwatch.seconds)

    def _try(
        self, prepared: Preparation, solution: Solution | None, patience: float | None
    ) -> None:
        """Raise `TooSlow` if the goal needs more work than `patience`, and there is time left."""
        threads, stopwatch = self.threads, self.stopwatch
        strategy = self.strategy if solution is None else Guided()

        def give_way(work: float) -> None:
            least = constants.LEAST_SECONDS * (1 if work == math.inf else 3)
            has_time = stopwatch.at_share(1.0) - stopwatch.seconds > least
            if patience is not None and work > patience and has_time:
                raise TooSlow(work)

        def is_past(share: float) -> "functools.partial[bool]":
            return functools.partial(stopwatch.has_used, share)

        # Read off the pilot paths whether the series of trees converges.
        checked = divergence(prepared.survey, threads.map, is_past(CHECKING_SHARE))

        # Tune the strategy on draws of its own, and note what its samples may miss.
        has_begun = self.store is not None and self.store.state is not None
        in_tuning = (lambda work: None) if has_begun else give_way
        job = threads.call(
            prepared.job, strategy, self.goal, checked, is_past(TUNING_SHARE), in_tuning
        )
        own = job.strategy.own_divergence(prepared.survey, threads.map, is_past(RECHECKING_SHARE))
        checked = own or checked
        if checked.diverges.any():
            in_tuning(math.inf)
        findings = threads.call(prepared.findings, self.strategy, job.strategy, checked, self.goal)

        # Grow seeded batches of trees, and merge their summaries until the goal is met.
        self.prepared, self.solution = prepared, solution
        self.runner = Runner(job, self.goal, findings, self.store, stopwatch, give_way)
        self.runner.run(task_mapper(threads, self.executor, self.workers), self.bar)
