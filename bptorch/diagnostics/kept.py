"""The pilot paths of a problem's latest small call, kept for the next one at the same points.

Drawing and reading them is a third of such a call's time. They have a fixed seed, so a result is
the same whether they were kept or not.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.problems.equation import Equation
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, model_of

SEED = 0


class _Kept(NamedTuple):
    setting: tuple[object, ...]
    paths: PilotPaths


_LATEST: weakref.WeakKeyDictionary[Problem, _Kept] = weakref.WeakKeyDictionary()


def kept_paths(
    problem: Problem, points: Points, gradient: bool, draw: Callable[[Points, int], PilotPaths]
) -> PilotPaths:
    """`draw(points, SEED)`, or what it gave last time if nothing that it reads can have changed."""
    if any(_may_change(equation, gradient) for equation in model_of(problem).equations):
        return draw(points, SEED)
    setting = (gradient, points.x.device, points.x.dtype, torch.is_inference_mode_enabled())
    kept = _LATEST.get(problem)
    if kept is None or kept.setting != setting or not _are_equal(kept.paths.query, points):
        own = Points(points.time_left.clone(), points.x.clone())  # the caller may overwrite theirs
        kept = _LATEST[problem] = _Kept(setting, draw(own, SEED))
    return kept.paths


def _may_change(equation: Equation, gradient: bool) -> bool:
    """Whether it holds a tensor or a callable. One in `f` matters only to a gradient's checks."""
    functions = [equation.terminal, *equation.functions_of_boundary()]
    functions += equation.functions_of_f() if gradient else []
    return equation.paths_may_hold_parameters() or any(f.may_hold_parameters for f in functions)


def _are_equal(first: Points, second: Points) -> bool:
    return first.x.equal(second.x) and first.time_left.equal(second.time_left)
