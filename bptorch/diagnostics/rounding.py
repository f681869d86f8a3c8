"""Whether the dtype can resolve the particles' moves, and the problem's pulses."""

import contextlib
import math

import numpy as np
import torch

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.pulses import IN_PULSE, height_of
from bptorch.diagnostics.roles import roles
from bptorch.diagnostics.shares import worth
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError
from bptorch.expressions.function import Function
from bptorch.problems.model import Model
from bptorch.problems.surrogate import Smooth
from bptorch.settings import is_limited

NETWORK_EPSILONS = 2  # of its sizes, that the many operations of a network lose
LEAST_STEPS = 100  # of the dtype's resolution at `x`, that the paths must spread over


def is_blurred(paths: PilotPaths) -> bool:
    """Whether the points are so far from 0 that the dtype hardly resolves their moves."""
    start = paths.start.x
    resolution = torch.finfo(start.dtype).eps * paths.points.x.abs().mean(0)
    for equation, segment in zip(paths.model.equations, paths.midway, strict=True):
        if any(function.field.varies for function in equation.all_functions()):
            moved = (segment.position - start).abs().mean(0)
            if ((moved > 0) & (moved < LEAST_STEPS * resolution)).any():
                return True
    return False


def error_from_network(paths: PilotPaths, v: np.ndarray) -> np.ndarray:
    """For each point and unknown, the rounding within a learned surrogate whose values are `v`.

    Such a network can be so good that this is most of the error. It is that of `v` itself, of its
    change with the rounding of `x`, and of the terms that cancel in its residual.
    """
    errors, model = np.zeros_like(v), paths.model
    for unknown, surrogate in enumerate(model.surrogates):
        if isinstance(surrogate.call.function, Smooth):
            t, x = paths.few_places(unknown)
            value, Dv, generator = surrogate.jet(t, x, paths.kernel.noise.normal)
            size = value.abs() + (Dv * x).norm(dim=1) + model.horizon * generator.abs()
            errors[:, unknown] = np.abs(v[:, unknown]) + float(size.mean())
    return NETWORK_EPSILONS * torch.finfo(paths.query.x.dtype).eps * errors


def error_from_functions(original: Model, survey: Survey) -> np.ndarray:
    """For each unknown, what the functions' rounding in float32 adds, as float64 shows it.

    A difference of nearly equal numbers loses digits, and its errors need not average out.
    """
    paths, errors = survey.paths, np.zeros(len(original.equations))
    functions = (each for equation in original.equations for each in equation.all_functions())
    if paths.query.x.dtype == torch.float64 or not any(map(_may_cancel, functions)):
        return errors
    for role in (role for role in roles(original, survey) if _may_cancel(role.given)):
        place = role.place(paths)
        wide = [(each.cpu() if is_limited(each.device) else each).double() for each in place]
        with contextlib.suppress(ProblemError):  # a network takes its own dtype alone
            narrow = role.given.rows(*place).cpu()
            gaps = (role.given.unchecked(*wide).cpu() - narrow).nan_to_num(0.0, 0.0, 0.0)
            gaps = gaps.reshape(len(gaps), -1)
            error = gaps.mean(0).abs() + gaps.std(0) / math.sqrt(len(gaps))
            errors[role.unknown] += role.worth * float(error.max())
    return errors


def _may_cancel(function: Function) -> bool:
    """Whether the function has a callable, or a sum of anything that was rounded before."""
    nodes = [node for node in function.field.nodes() if node.varies]
    summands = (arg for node in nodes if node.op in ("+", "sum") for arg in node.args)
    is_rounded = (arg.varies and arg.op not in ("t", "x", "index") for arg in summands)
    return function.has_callables or any(is_rounded)


def error_from_time(survey: Survey) -> np.ndarray:
    """For each point and unknown, the error from rounding the times at which pulses begin and end.

    A pulse of height `c` is off by about `c epsilon T`, which is large beside a short one.
    """
    paths = survey.paths
    errors = np.zeros((len(paths.query), len(paths.model.equations)))
    for unknown, equation in enumerate(paths.model.equations):
        if (boundary := equation.boundary) and boundary.pulses:
            first, last = np.transpose(boundary.pulses)
            for condition in boundary.values():
                x = boundary.nearest_under(condition, paths.points.x[:1])
                height = height_of(condition.value, np.linspace(first, last, IN_PULSE), x)
                errors[:, unknown] += height * torch.finfo(x.dtype).eps / 4
    if not len(survey.pulses):
        return errors
    time_left = paths.query.time_left.cpu().double().numpy()
    tick = torch.finfo(paths.query.x.dtype).eps * paths.model.horizon
    for unknown, equation in enumerate(paths.model.merged.equations):
        for index, profile in enumerate(survey.profiles[unknown]):
            if profile is not None:
                total = worth(equation, index, survey.sizes[unknown], survey.scales, time_left)
                mass = profile.gain @ np.diff(profile.edges)
                errors[:, unknown] += total * tick * profile.gain.max() / (mass or 1.0)
    return errors
