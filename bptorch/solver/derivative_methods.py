"""Which method gives each derivative. Differences always can; others are used where they pay."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from bptorch import halting
from bptorch.autodiff.refusals import require_unbiased
from bptorch.derivatives.pathwise import FEW_ENTRIES, leaf_for
from bptorch.derivatives.request import GRADIENT, Request
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation, prepare
from bptorch.execution.schedule import SHORT_ROUND, Round, Task
from bptorch.paths.noise import Purpose
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, x0_of
from bptorch.statistics.goal import DEFAULT_TREES, VALUE, Goal
from bptorch.strategies.plan import Bump, Plan
from bptorch.strategies.sizing import LARGEST_BATCH, power_of_two
from bptorch.strategies.tuner import GROUPS, Tuner

NARROWEST, WIDEST = 1 / 128, 1 / 8  # first bumps, as shares of their scales
#: Of a tolerance. With a bias like `h^2` and a variance like `1 / h`, this takes the fewest trees.
BIAS_SHARE = 1 / 5
TRIAL_TREES, LEAST_RATE = 4096, 1 / 32
MARGIN = 2.0  # on a rate, since smaller groups also lose some of the gain of their Sobol points
MOST_DIM = 64  # in which differences stand in for a gradient that the trees cannot give


def prepared_for(
    request: Request, problem: Problem, points: Points, surrogate: Any, seed: int, is_small: bool
) -> Preparation:
    """`prepare`, with the request and its methods."""
    has_gradient = GRADIENT in request.names
    try:
        prepared = prepare(problem, points, has_gradient, surrogate, seed, is_small)
    except ProblemError:
        if not has_gradient or problem.dim > MOST_DIM:
            raise
        prepared = prepare(problem, points, False, surrogate, seed, is_small)
    along_path = (
        name for name in request.params if _is_pathwise(request, name, prepared, surrogate)
    )
    request = dataclasses.replace(
        request, has_weight=prepared.gradient, along_path=frozenset(along_path)
    )
    return dataclasses.replace(prepared, request=request)


def _is_pathwise(request: Request, name: str, prepared: Preparation, surrogate: Any) -> bool:
    """Whether the param has many entries, and autograd is known to be right for it."""
    if np.prod(request.shape(name)) <= FEW_ENTRIES or prepared.model.has_rights:
        return False
    leaf = leaf_for(request.shape(name), prepared.points.x)
    try:
        with torch.inference_mode(False):
            with torch.enable_grad():
                problem = request.bumped(name, leaf).problem
            if request.follows_x0 and x0_of(problem).tensors:
                return False
            with torch.no_grad():
                own = prepare(problem, prepared.points, False, surrogate, prepared.seed)
            require_unbiased(own, [leaf], DEFAULT_TREES, of_gradient=False)
    except ProblemError:
        return False
    return True


def with_bumps(plan: Plan, prepared: Preparation, goal: Goal, tuner: Tuner) -> Plan:
    """With the first width of each difference, and rates at which all meet their tolerances.

    A width is the share of its scale whose square is about the relative bias that it leaves.
    """
    request = prepared.request

    def share(name: str) -> float:
        error = BIAS_SHARE * goal.of_one(name)[1] or (goal.trees or DEFAULT_TREES) ** -0.5
        return min(max(math.sqrt(error), NARROWEST), WIDEST)

    bumps = [Bump(name, share(name)) for name in request.sampled]
    work = tuner.in_numbers(plan.work or tuner.work_of_tree(plan.strategy)) * request.estimates
    in_time = power_of_two(max(LARGEST_BATCH / work, SHORT_ROUND))
    batch, plan = (
        plan.batch,
        dataclasses.replace(plan, bumps=tuple(bumps), batch=min(plan.batch, in_time)),
    )
    if not any(goal.has_tolerance_of(each.name) for each in bumps):
        return plan
    trees = min(TRIAL_TREES, max(in_time // 4, SHORT_ROUND))
    needs = halting.unless(tuner.is_late, lambda: _trees_needed(plan, prepared, goal, trees))
    if not needs or max(needs.values()) < trees:
        return plan
    rates = {
        name: min(max(MARGIN * n / max(needs.values()), LEAST_RATE), 1) for name, n in needs.items()
    }
    bumps = [each._replace(rate=rates.get(each.name, 1.0)) for each in bumps]
    spared = sum(request.nodes(each.name) * (1 - each.rate) for each in bumps) / request.estimates
    return dataclasses.replace(
        plan, bumps=tuple(bumps), batch=min(power_of_two(in_time / (1 - spared)), batch)
    )


def _trees_needed(plan: Plan, prepared: Preparation, goal: Goal, trees: int) -> dict[str, float]:
    """For each name that has a tolerance, as a trial of so many at the earliest point shows."""
    job = dataclasses.replace(prepared.job(plan), purpose=Purpose.TUNING)
    row = int(prepared.points.time_left.argmax())
    summary = job.run(Task(Round(0, 0, trees, max(trees // GROUPS, 1)), row, row + 1))
    point = prepared.points[row : row + 1]
    found = {
        VALUE: (summary.value.moments, prepared.surrogate_value(point).cpu().numpy()),
        GRADIENT: (summary.gradient, prepared.surrogate_gradient(point).cpu().numpy()),
    }
    found |= {
        name: (own.value.moments, np.zeros(1)) for name, own in (summary.derived or {}).items()
    }
    needs = {}
    for name, (moments, of_surrogate) in found.items():
        if moments is not None and goal.has_tolerance_of(name):
            size = np.maximum(
                np.abs(moments.mean + of_surrogate) - moments.stderr, moments.stderr / 4
            )
            with np.errstate(all="ignore"):
                ratio = np.nan_to_num(moments.stderr / goal.tolerance_of(name, size), posinf=0.0)
            needs[name] = trees * float(ratio.max()) ** 2
    return needs
