"""A call in words: the lines of `explain`, the warning for a goal not met, and the progress bar."""

import math

import numpy as np

from bptorch.execution.progress import Progress
from bptorch.halting import Stopwatch
from bptorch.learning.automatic import Learner
from bptorch.learning.solution import Solution
from bptorch.learning.spline import Spline
from bptorch.solver.attempt import Attempt
from bptorch.solver.decide import Ending
from bptorch.statistics.summary import Summary
from bptorch.statistics.table import plus_minus
from bptorch.statistics.verdict import Verdict

INTERRUPTED = "The run was interrupted."


def _duration(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:,.0f} s"


def name(attempt: Attempt) -> str:
    """Such as `attempt 2`."""
    return f"attempt {attempt.plan.stream + 1}"


def of_attempt(attempt: Attempt, outcome: str) -> str:
    """What it is, how long it took, what it has found, and then the `outcome`."""
    plan, summary = attempt.plan, attempt.summary()
    what = type(plan.strategy).__name__
    if plan.stage:
        what += " with the grid's solution" if _is_grid(attempt.solution) else " with the network"
    if plan.steps:
        spacing = "its dates' spacing" if attempt.job.model.stops_at_any_time else "steps"
        what += f", with {spacing} halved {plan.steps.last} times" * bool(plan.steps.last)
    if attempt.is_hurried:
        what += ", cut down to fit max_seconds"
    found = "no samples"
    if summary is not None:
        found = f"{summary.trees:,} trees, {_result(attempt.verdicts(summary).value)}"
    elif attempt.findings.diverges.any():
        found = "no samples, as its series of trees diverges"
    return f"{name(attempt).capitalize()}: {what}, {_duration(attempt.seconds)}, {found}. {outcome}"


def _result(verdict: Verdict) -> str:
    if verdict.value.size == 1:
        found = f"u = {plus_minus(verdict.value.item(), verdict.stderr.item())}"
    else:
        found = f"standard errors up to {verdict.stderr.max():.2g}"
    if np.any(verdict.bias.half_gap):
        found += f", bounds up to {2 * np.max(verdict.bias.half_gap):.2g} apart"
    elif verdict.bias.bound.any():
        found += f", bias up to {verdict.bias.bound.max():.2g}"
    checks = ", ".join(dict.fromkeys(doubt.check for doubt in verdict.doubts))
    return f"{found} (flagged: {checks})" if checks else found


def of_training(learner: Learner) -> str:
    """The latest stage of training."""
    *earlier, latest = (each.networks[0] for each in learner.networks)
    if isinstance(latest, Spline):
        cells = " x ".join(str(axis.cells) for axis in latest.axes)
        return f"A grid of {cells} cells was solved in {_duration(learner.seconds)}."
    is_further = earlier and type(earlier[-1]) is type(latest)
    verb = "It was trained further" if is_further else "A network was trained"
    return f"{verb} for {_duration(learner.seconds)}, to step {learner.steps}."


def _is_grid(solution: Solution | None) -> bool:
    return solution is not None and isinstance(solution.networks[0], Spline)


def shortcoming(answer: Attempt, summary: Summary, ending: Ending) -> str | None:
    """The warning for an answer that falls short of the goal, in a call with this ending."""
    goal, standing, outlook = answer.goal, answer.standing(), answer.outlook(summary)
    if ending is Ending.INTERRUPT:
        return INTERRUPTED
    if standing.ending and (standing.is_complete or ending is not Ending.TIME):
        ending = standing.ending
    if not goal.has_tolerance:
        if ending is not Ending.TIME or (goal.is_only_time and answer.has_error_bar):
            return None
        of_all = f" of its {goal.trees:,}" if goal.trees else ""
        return f"The run reached max_seconds after {answer.trees:,}{of_all} trees. Raise it."
    if standing.reached == 1 and outlook.is_met.all():
        return None
    if ending is not Ending.TIME and outlook.is_only_doubted:
        ending = Ending.DOUBT
    why = {
        Ending.TIME: "the run reached max_seconds. Raise it.",
        Ending.TREES: "the run reached its limit on trees. Raise it.",
        Ending.DOUBT: "the error bar cannot be trusted.",
        Ending.PRECISION: "the dtype can resolve no smaller error. Loosen it, or use float64.",
        Ending.GAP: "no rule was found whose bounds are close enough. They hold all the same. "
        "Loosen it, or give a better surrogate.",
        Ending.HOURS: f"it needs some {answer.trees * outlook.shortfall:.0e} trees or more, which "
        "is hours on a few cores. Loosen it (for a value near 0, give atol), or set trees or "
        "max_seconds to go on regardless.",
    }
    tolerance = goal.tolerance_in_words(answer.verdicts(summary).unmet())
    return f"The tolerance {tolerance} was not met: {why[ending]}"


def no_sample(limit: float, needed: float, spent: float) -> str:
    """The warning for a call in which not one sample fitted."""
    need = f"about {_duration(needed)}" if needed > spent else f"more than {_duration(spent)}"
    return f"Not even one sample fits in max_seconds = {limit:g}: it would need {need}. Raise it."


def show_progress(bar: Progress, attempt: Attempt, stopwatch: Stopwatch) -> None:
    """Draw the bar at the nearest of the goal's limits."""
    if not bar.shown:
        return
    goal, summary, stderr = attempt.goal, attempt.state.summary, math.nan
    trees = attempt.trees_so_far
    shares = [trees / (goal.trees or math.inf), stopwatch.seconds / stopwatch.limit]
    if summary is not None:
        stderr = float(summary.value.moments.stderr.max())
        if goal.has_tolerance and (factor := attempt.outlook(summary).shortfall):
            shares.append(1 / factor)
    bar.show(stopwatch.seconds, max(shares), f"{trees:.3g} trees  error {stderr:.2g}")
