"""Whether a ladder of steps has begun to converge.

Two rungs bound the rest only once the steps resolve the coefficients. Before that, each halving may
change nothing, and the limit still be far off. A scale is *resolved* when shrinking it further
shrinks the change of the function across it. Until it is, the bias is taken to be all that this
change could be worth.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch

from bptorch.diagnostics.pulses import IN_PULSE, height_of, pulses_of
from bptorch.diagnostics.roles import Role, roles
from bptorch.diagnostics.survey import Survey
from bptorch.diffusions.volatility import variances
from bptorch.errors import ProblemError
from bptorch.problems.model import Model
from bptorch.problems.points import Points

STEP_OVER_GIRTH = 4  # the longest step, in girths of an obstacle, from which the ladder converges
SCALES = 9  # lengths of step that are looked at, each a quarter of the one before


class Scale(NamedTuple):
    """Something in a diffusion that steps resolve after so many halvings, and its worth to `u`."""

    unknown: int
    halvings: float
    worth: float


def is_unresolved(change: np.ndarray, at_a_quarter: np.ndarray) -> np.ndarray:
    """Whether a distance is too long to resolve a function.

    The arguments are its mean square change across that distance, and across a quarter of it. The
    change falls to 1/16 for a smooth function or a kink, and to 1/4 for a jump.
    """
    return np.asarray(at_a_quarter > change / 2)


def scales_of_steps(original: Model, survey: Survey) -> list[Scale]:
    """The scales of the coefficients in space and in time, and any error of their means in time."""
    found, paths = [], survey.paths
    for role in () if paths.model.is_exact else roles(original, survey):
        if role.is_of_diffusion:
            with contextlib.suppress(ProblemError):  # the run itself will say what is wrong
                found += [*_along_paths(role, survey), *_in_pulses(role, survey)]
    for unknown, equation in enumerate(original.equations):
        found += _of_small_obstacles(survey, unknown)
        if error := equation.diffusion.error_of_means(paths.query.x):
            found.append(Scale(unknown, math.inf, error * survey.scales[unknown].size))
    return found


def _along_paths(role: Role, survey: Survey) -> list[Scale]:
    """The lengths of step over which a coefficient changes by as much as over far shorter ones."""
    model, kernel = survey.paths.model, survey.paths.another_kernel()
    t, x = survey.paths.few_places(role.unknown)
    longest = min(model.equations[role.unknown].steps.longest, model.horizon)
    lengths = longest / 4 ** torch.arange(SCALES, device=x.device).to(x)
    start = Points(model.horizon - t, x).repeat(SCALES)
    z = kernel.noise.normal(len(x), model.noise_dimension(role.unknown))
    z = z.repeat_interleave(SCALES, 0)  # one for all lengths, so that few paths tell as much
    step = kernel.advance(role.unknown, start, lengths.repeat(len(x)), normal=lambda _: z)
    then = kernel.place(start).t  # for both: a step's random time sees to any change in `t`
    before, after = (role.given.unchecked(then, at) for at in (start.x, step.position))
    gaps = (after - before).cpu().double().nan_to_num(0.0, 0.0, 0.0).reshape(len(x), SCALES, -1)
    changes = gaps.square().sum(2).mean(0).numpy()

    # A path moves a quarter as far in a sixteenth of the time.
    (coarse,) = np.nonzero(is_unresolved(changes[:-2], changes[2:]))
    return [
        Scale(role.unknown, 2 * (j + 2), role.worth * math.sqrt(changes[j]))
        for j in coarse.tolist()
    ]


def _of_small_obstacles(survey: Survey, unknown: int) -> list[Scale]:
    """A long step meets a small obstacle as if it were as wide as the step.

    In the plane, that error falls only with the logarithm of the step.
    """
    paths, equation = survey.paths, survey.paths.model.equations[unknown]
    obstacles = equation.boundary.geometry.obstacles if equation.boundary else ()
    if not (obstacles and equation.absorbs):
        return []
    (t, x), h = paths.places(unknown), min(equation.steps.longest, paths.span)
    sigma = equation.diffusion.sigma_of_step(t, x, torch.full_like(t, h))
    reach = math.sqrt(h * float(variances(sigma).mean()))
    weights = paths.time_weights(unknown)
    weights = paths.midway[unknown].if_alive(torch.ones_like(t) if weights is None else weights)
    found = []
    for obstacle in (each for each in obstacles if STEP_OVER_GIRTH * each.girth < reach):
        steps_near = float((weights.abs() * (obstacle.distance(x) < reach)).mean()) * paths.span / h
        halvings = 2 * math.log2(reach / (STEP_OVER_GIRTH * obstacle.girth))
        found.append(Scale(unknown, halvings, min(steps_near, 1) * survey.scales[unknown].size))
    return found


def _in_pulses(role: Role, survey: Survey) -> list[Scale]:
    """The pulses of a coefficient, each of which needs steps that are as short as itself."""
    model, x = survey.paths.model, survey.paths.few_places(role.unknown).x
    span, found = survey.paths.span, []
    longest = min(model.equations[role.unknown].steps.longest, span)
    for low, high in pulses_of([role.given], x, model.horizon, span):
        height = height_of(role.given, model.horizon - np.linspace(low, high, IN_PULSE), x[:1])
        share = (high - low) / span
        is_drift = role.given is model.equations[role.unknown].diffusion.functions.get("drift")
        worth = role.worth * height * (share if is_drift else math.sqrt(share))
        found.append(Scale(role.unknown, math.log2(longest / (high - low)), worth))
    return found
