"""Which method gives each derivative. Differences always can; the others are used where they pay."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from bptorch import halting
from bptorch.autodiff.differences import require_agreement
from bptorch.autodiff.parameters import require_unbiased
from bptorch.derivatives.pathwise import FEW_ENTRIES, leaf_for
from bptorch.derivatives.request import GRADIENT, Request
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation, prepare
from bptorch.execution.schedule import Round, Task
from bptorch.paths.noise import Purpose
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, x0_of
from bptorch.statistics.goal import DEFAULT_TREES, Goal
from bptorch.strategies.plan import Bump, Plan
from bptorch.strategies.tuner import GROUPS

NARROWEST, WIDEST = 1 / 128, 1 / 8  # first bumps, as shares of their scales
TRIAL_TREES, LEAST_RATE = 4096, 1 / 16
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
            require_unbiased(own, of_gradient=False)
            require_agreement(own, [leaf], DEFAULT_TREES)
    except ProblemError:
        return False
    return True


def with_bumps(plan: Plan, prepared: Preparation, goal: Goal, is_late: halting.Condition) -> Plan:
    """With the first width of each difference, and rates at which all meet their tolerances.

    A width is the share of its scale whose square is about the relative error that is wanted.
    """

    def share(name: str) -> float:
        error = goal.of_one(name)[1] or (goal.trees or DEFAULT_TREES) ** -0.5
        return min(max(math.sqrt(error), NARROWEST), WIDEST)

    bumps = [Bump(name, share(name)) for name in prepared.request.sampled]
    plan = dataclasses.replace(plan, bumps=tuple(bumps))
    if sum(goal.has_tolerance_of(each.name) for each in bumps) < 2:
        return plan
    needs = halting.unless(is_late, lambda: _trees_needed(plan, prepared, goal))
    if not needs or max(needs.values()) < TRIAL_TREES:
        return plan
    # By the root, since smaller groups also lose some of the gain of their Sobol points.
    rates = {name: max(math.sqrt(n / max(needs.values())), LEAST_RATE) for name, n in needs.items()}
    bumps = [each._replace(rate=rates.get(each.name, 1.0)) for each in bumps]
    return dataclasses.replace(plan, bumps=tuple(bumps))


def _trees_needed(plan: Plan, prepared: Preparation, goal: Goal) -> dict[str, float]:
    """For each derivative that has a tolerance, as a trial at the earliest point shows."""
    job = dataclasses.replace(prepared.job(plan), purpose=Purpose.TUNING)
    trees, row = min(TRIAL_TREES, plan.batch), int(prepared.points.time_left.argmax())
    trial = Round(0, 0, trees, max(trees // GROUPS, 1))
    needs = {}
    for name, own in (job.run(Task(trial, row, row + 1)).derived or {}).items():
        if goal.has_tolerance_of(name):
            mean, stderr = own.value.moments.mean, own.value.moments.stderr
            with np.errstate(all="ignore"):
                ratio = stderr / goal.tolerance_of(
                    name, np.maximum(np.abs(mean) - stderr, stderr / 4)
                )
            needs[name] = trees * float(np.nan_to_num(ratio, posinf=0.0).max()) ** 2
    return needs
