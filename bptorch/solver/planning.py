"""How an attempt begins: its checks, and a plan that is tuned afresh or read from a checkpoint."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bptorch.diagnostics.divergence import divergence
from bptorch.execution.preparation import Preparation, prepare
from bptorch.execution.threads import Threads
from bptorch.files.plain_data import describe
from bptorch.halting import Stopwatch
from bptorch.learning.solution import Solution
from bptorch.solver.attempt import Attempt
from bptorch.solver.derivative_methods import with_bumps
from bptorch.statistics.goal import Goal
from bptorch.strategies import names
from bptorch.strategies.base import Strategy
from bptorch.strategies.guided.strategy import Guided
from bptorch.strategies.plan import Bump, Plan
from bptorch.strategies.steps.halvings import Halvings
from bptorch.strategies.stopping.strategy import Stopping
from bptorch.strategies.tuner import Tuner


@dataclass(frozen=True)
class Planner:
    """Begins the attempts of one call. `first` is its problem with no learned surrogate."""

    first: Preparation
    asked: Strategy
    goal: Goal
    stopwatch: Stopwatch
    threads: Threads

    def attempt(
        self,
        solution: Solution | None,
        patience: float = math.inf,
        stored: Mapping[str, Any] | None = None,
    ) -> Attempt:
        """One with no samples yet. `stored` is what `to_data` gave for it in an earlier call."""
        threads, stopwatch, prepared, asked = self.threads, self.stopwatch, self.first, self.asked
        if solution is not None:
            arguments = (
                prepared.problem,
                prepared.points,
                prepared.gradient,
                solution,
                prepared.seed,
            )
            options = {"request": prepared.request, "is_common": prepared.is_common}
            prepared = dataclasses.replace(threads.call(prepare, *arguments), **options)  # type: ignore[arg-type]
            asked = asked if isinstance(asked, Stopping) else Guided()
        if prepared.model.has_rights and prepared.surrogates:
            asked = Stopping.in_place_of(asked)

        # Read off the pilot paths whether the series of trees converges.
        checked = divergence(prepared.survey, threads.map, stopwatch.after_its_share())
        diverges = checked.is_everywhere(prepared.at_horizon)

        # Find the plan, on draws of its own. An earlier call's clock is no longer known.
        goal = Goal(*stored["goal"]) if stored and stored["goal"] else self.goal
        clock = Stopwatch() if stored and stored["goal"] else stopwatch
        tuner = Tuner(prepared.survey, prepared.seed, goal, clock, diverges, True, patience)
        if stored:
            plan = threads.call(_from_data, stored["plan"], asked, tuner, prepared.along_path)
            if goal != self.goal and plan.batch == (goal.trees or 0) * len(prepared.points):
                # It was a small call, whose one batch is no size for a longer run.
                tuner = Tuner(prepared.survey, prepared.seed, self.goal, stopwatch, diverges)
                sized = threads.call(Plan.tuned, plan.strategy, tuner, prepared.along_path)
                plan = plan.in_batches_of(sized)
        else:
            plan = threads.call(Plan.tuned, asked, tuner, prepared.along_path)

        if prepared.request.sampled and not plan.bumps:
            plan = threads.call(with_bumps, plan, prepared, goal, tuner)

        # Note what its samples may miss.
        is_late = stopwatch.after_its_share()
        checked = plan.strategy.own_divergence(prepared.survey, threads.map, is_late) or checked
        job, findings = threads.call(
            lambda: (prepared.job(plan), prepared.findings(self.asked, plan, checked, self.goal))
        )
        is_closed = bool(stored) and plan.was_cut_short and not _is_data(describe(plan.strategy))
        return Attempt(prepared, job, findings, self.goal, goal, solution, is_closed=is_closed)


def to_data(attempt: Attempt) -> dict[str, Any]:
    """What a checkpoint keeps of an attempt."""
    plan = attempt.plan
    steps = plan.steps and plan.steps._asdict()
    return {
        "plan": vars(plan) | {"strategy": describe(plan.strategy), "steps": steps},
        "goal": dataclasses.astuple(attempt.tuned_for),
        "state": attempt.state,
        "seconds": attempt.seconds,
    }


def _is_data(strategy: Any) -> bool:
    """Whether a strategy's description says all about it."""
    return "_target_" not in json.dumps(strategy)


def _from_data(data: Mapping[str, Any], asked: Strategy, tuner: Tuner, along_path: bool) -> Plan:
    """A stored plan.

    A user's strategy is no plain data, so it is tuned again, on the same draws and for the same
    goal. So is that of a checkpoint of format 1 or 2, which holds no plan but for its changes.
    """
    fields = {**data, "changes": tuple(data["changes"])}
    fields["bumps"] = tuple(Bump(*each) for each in data.get("bumps", ()))
    strategy = fields.pop("strategy", None)
    if fields.get("steps"):
        fields["steps"] = Halvings(**fields["steps"] | {"rates": tuple(fields["steps"]["rates"])})
    if strategy not in (None, describe(asked)) and _is_data(strategy):
        return Plan(names.resolve(strategy), **fields)
    plan = Plan.tuned(asked, tuner, along_path)
    tuned = plan.steps
    if strategy is None and tuned and not tuner.model.has_given_step:
        fewest = Halvings.fewest(tuner.model)._replace(trees_with_graph=tuned.trees_with_graph)
        plan = dataclasses.replace(plan, steps=fewest)
    for change in fields["changes"]:
        plan = plan.changed(change) or plan
    # Old samples may have had longer steps than a single deep rung, and must keep their bias.
    if tuned and plan.steps and tuned.last > plan.steps.last and tuned.ladder.beyond <= 0:
        plan = dataclasses.replace(plan, steps=tuned)
    return dataclasses.replace(plan, **fields)
