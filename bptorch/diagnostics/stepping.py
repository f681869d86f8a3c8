"""How a run's particles move: the length of their steps, and whether their noise is degenerate."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths, wide_normals
from bptorch.diagnostics.proposals import with_proposals
from bptorch.diagnostics.pulses import pulses_of, union
from bptorch.diffusions.process import Process
from bptorch.diffusions.stepped import MAX_STEPS
from bptorch.errors import ProblemError
from bptorch.paths import bridges
from bptorch.paths.indexing import where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.walls import Walls
from bptorch.problems.boundary import Boundary
from bptorch.problems.equation import Steps
from bptorch.problems.geometry import BoxGeometry
from bptorch.problems.model import Model
from bptorch.problems.points import Points

FEWEST_STEPS = 4  # over the time left, where steps have a bias; and in a crossing of a ball
OVER_TIME_SCALE = 8  # so that three halvings, the fewest in a run, resolve a diffusion's own
MOST_HALVINGS = 12  # of those, in the search for steps at which Euler's scheme is stable
PATHS, POINTS = 128, 32  # of that search, and the points that they start from
WIDE = 2.0  # times the usual noise, so that the paths go as far as a run's rarest
AGREEMENT = 1.5  # the factor by which two lengths of step may differ in the paths' spread
ROUNDING_OF_CORRELATION = 1e-7
SHORT_LIFE, LIFE_HALVINGS = 1 / 16, 32  # of the time left
LIVES = 2.0  # of its paths, which count as the time left when the steps of a steady state are set
WIDER = 3.0  # times the usual noise, on the paths that look for a singular `sigma`


def settled(
    model: Model, points: Points, seed: int, gradient: bool = False, only: int | None = None
) -> Model:
    """The model with the steps, and the rates of proposals, that suit these points.

    Args:
        gradient: whether the run estimates `Du`.
        only: the one unknown to settle, if not all of them.
    """
    if model.is_exact and model.geometry is None and not any(e.jumps for e in model.equations):
        return model
    some = points.spread(POINTS)
    span = float(points.time_left.max()) or model.horizon
    lived = min(span, LIVES * model.steady.life) if model.steady else span
    for unknown in model.unknowns if only is None else [only]:
        equation, has_weight = model.equations[unknown], gradient or unknown in model.marked
        if equation.boundary is None:
            steps = _free_steps(equation.diffusion, some.x, lived, has_weight)
        else:
            walls = Walls(equation.boundary, equation.diffusion)
            steps = _steps_at_walls(walls, model.horizon - some.time_left, some, lived)
            equation = equation.with_boundary(
                _with_pulses(walls.boundary, some, model.horizon, span)
            )
        if equation.dates:
            equation = equation.with_dates(dataclasses.replace(equation.dates, span=span))
        model = _with_steps(model.with_equation(unknown, equation), unknown, steps)
        if not equation.diffusion.is_exact and equation.diffusion.given_step is None:
            within_life = Points(some.time_left.clamp_max(lived), some.x)
            model = _with_steps(model, unknown, _stable_steps(model, unknown, within_life, seed))
        if equation.jumps:
            model = with_proposals(model, unknown, some, seed)
    return model


def _with_steps(model: Model, unknown: int, steps: Steps) -> Model:
    equation = model.equations[unknown]
    return model.with_equation(unknown, equation.with_moves(equation.diffusion, steps))


def _with_pulses(boundary: Boundary, points: Points, horizon: float, span: float) -> Boundary:
    """The boundary, with the pulses of its values near these points."""
    if not any(each.value.reads_t for each in boundary.values()):
        return boundary
    found = [
        pulses_of([each.value], boundary.nearest_under(each, points.x), horizon, span)
        for each in boundary.values()
    ]
    pulses = union(np.concatenate(found))
    in_t = tuple((first, last) for last, first in (horizon - pulses[::-1]).tolist())
    return dataclasses.replace(boundary, pulses=in_t)


def _longest_step(diffusion: Process, x: Tensor, span: float, order: int) -> float:
    """The longest step that the diffusion itself allows a scheme of this weak order."""
    resolving = max(OVER_TIME_SCALE * diffusion.own_time_scale(x), span / 2**MOST_HALVINGS)
    return diffusion.given_step or min(order * span / FEWEST_STEPS, resolving)


def _free_steps(diffusion: Process, x: Tensor, span: float, has_weight: bool) -> Steps:
    """The steps in free space."""
    if diffusion.is_exact:
        return Steps()
    order = 1 if diffusion.keeps_first_order else diffusion.highest_order(x.shape[1], has_weight)
    return Steps(_longest_step(diffusion, x, span, order), are_exact=False, order=order)


def _steps_at_walls(walls: Walls, t: Tensor, points: Points, span: float) -> Steps:
    """The steps in a domain."""
    diffusion, boundary, chart = walls.diffusion, walls.boundary, walls.chart
    try:
        sigma = walls.sigma(t, points.x, points.time_left).detach()
    except ProblemError:
        raise ProblemError(
            f"{diffusion.class_name()} cannot be used in a domain. Give it a coefficients() method."
        ) from None

    # Bridges have no error but at the walls, so their steps need be short only if those are near.
    are_bridges = diffusion.has_brownian_bridges and not diffusion.keeps_first_order
    errs_only_at_walls = are_bridges and boundary.only_stops
    order = chart.order if errs_only_at_walls else 1
    longest = span if errs_only_at_walls else _longest_step(diffusion, points.x, span, order)

    crossing = chart.crossing_time(sigma)
    if chart.is_flat:
        # Short enough for the series of images, and for few of the faces to be met in one step.
        width = bridges.APART if boundary.reflects and boundary.absorbs else bridges.LEAST_WIDTH
        at_walls = 4 * crossing / width**2 / math.sqrt(chart.pairs)
    else:
        at_walls = (2 if errs_only_at_walls else 1) * crossing / FEWEST_STEPS
    if _is_exact(walls, sigma, points.x):
        return Steps(math.inf, at_walls)

    if boundary.periodic:  # the coefficients may vary within one period
        longest = min(longest, boundary.geometry.crossing_time(sigma) / FEWEST_STEPS)
    longest = min(longest, at_walls)
    if not boundary.stops and span / longest > MAX_STEPS:
        raise ProblemError(
            f"The domain is so narrow that a path needs over {MAX_STEPS} steps to the horizon. "
            "Shorten the horizon."
        )
    return Steps(longest, at_walls, are_exact=False, order=order)


def _is_exact(walls: Walls, sigma: Tensor, x: Tensor) -> bool:
    """Whether steps are bridges, between flat faces that are met independently."""
    diffusion, chart, boundary = walls.diffusion, walls.chart, walls.boundary
    if not (diffusion.has_brownian_bridges and isinstance(chart, BoxGeometry)):
        return False
    if diffusion.is_logarithmic and chart is boundary.walls:
        return False
    # A coordinate that is mirrored must have no drift, and no correlation with any other.
    is_bounded = np.isfinite(boundary.walls.bounds).any(0)
    is_mirrored = np.isfinite(boundary.mirrors.bounds).any(0) & boundary.reflects
    if sigma.dim() == 3:
        rows = torch.nn.functional.normalize(sigma[0].cpu().double(), dim=1).numpy()
        matters = np.outer(is_bounded, is_bounded) | is_mirrored[:, None]
        correlation = (rows @ rows.T)[matters & ~np.eye(len(rows), dtype=bool)]
        if (np.abs(correlation) >= ROUNDING_OF_CORRELATION).any():
            return False
    if boundary.only_stops:
        return True
    drift = diffusion.functions["drift"]
    if drift.field.op != "constant" or any(each.field.varies for each in boundary.rates()):
        return False
    return not drift.constant(x).cpu().expand(x.shape[1]).numpy()[is_mirrored].any()


def _stable_steps(model: Model, unknown: int, points: Points, seed: int) -> Steps:
    """Steps so short that halving them hardly changes the spread of the diffusion's own paths."""
    start, equation = points.repeat(PATHS // len(points)), model.equations[unknown]
    model = model.with_equation(unknown, equation.with_jumps(()).with_dates(None))
    for halvings in range(MOST_HALVINGS + 1):
        steps = equation.steps._replace(longest=equation.steps.longest / 2**halvings)
        tried = _with_steps(model, unknown, steps)
        kernel = Kernel(tried, Noise(seed, (Purpose.STEPS,), start.x), start.x)
        try:
            fine, coarse = (_spread(twin, unknown, start) for twin in kernel.twins(1))
        except ProblemError:  # an overflow, or a root of a negative number
            if halvings == MOST_HALVINGS:
                raise
            continue
        if ((coarse <= AGREEMENT * fine) & (fine <= AGREEMENT * coarse) & fine.isfinite()).all():
            break
    return steps


def _spread(kernel: Kernel, unknown: int, start: Points) -> Tensor:
    """How far each coordinate moves by `T`, in the mean."""
    normal = wide_normals(kernel, unknown, len(start), WIDE)
    return (kernel.advance(unknown, start, normal=normal).position - start.x).abs().mean(0)


def with_lifetimes(paths: PilotPaths) -> Model:
    """The paths' model, with the mean life of a path wherever that is far less than the horizon."""
    model = paths.model
    for unknown, equation in enumerate(model.equations):
        lifetime = model.steady.life if model.steady else _short_lifetime(paths, unknown)
        if lifetime is not None:
            model = _with_steps(model, unknown, equation.steps._replace(lifetime=lifetime))
    return model


def _short_lifetime(paths: PilotPaths, unknown: int) -> float | None:
    """The mean time to absorption, or `None` unless nearly all paths are absorbed midway."""
    boundary = paths.model.equations[unknown].boundary
    if boundary is None or not boundary.absorbs:
        return None
    survival = paths.midway[unknown].survival
    if survival is None or survival.mean() > SHORT_LIFE:
        return None
    # At times that halve from the horizon down, each of which stands for its own length.
    inside = where_true(~boundary.is_held_at(paths.points.x))
    start = (paths.points[inside] if len(inside) else paths.points).spread(POINTS)
    start = start.repeat(8 * LIFE_HALVINGS)
    halvings = torch.arange(len(start), device=start.x.device) % LIFE_HALVINGS
    duration = start.time_left / 2 ** halvings.to(start.x)
    path = paths.another_kernel().advance(unknown, start, duration)
    lifetime = float(path.if_alive(duration).mean()) * LIFE_HALVINGS * math.log(2)
    return max(lifetime, float(duration.max()) / 2**LIFE_HALVINGS) or math.inf


def with_degeneracy(paths: PilotPaths) -> Model:
    """The paths' model, in which each `sigma` that is seen to be singular is marked so.

    Where no gradient is needed that makes no difference to a sample, and is not looked for.
    """
    model = paths.model
    for unknown in model.unknowns if paths.gradient else model.marked:
        equation = model.equations[unknown]
        diffusion = equation.diffusion
        is_singular = diffusion.is_singular(*paths.kernel.place(paths.points))
        if not (is_singular or diffusion.has_constant_sigma):
            is_singular = diffusion.is_singular(*paths.few_places(unknown))
        if is_singular:
            degenerate = diffusion.copy_with(is_degenerate=True)
            model = model.with_equation(unknown, equation.with_moves(degenerate, equation.steps))
    return model


def is_singular_far_out(paths: PilotPaths) -> bool:
    """Whether steps may reach a singular `sigma`, as that of a square root does at 0."""
    for unknown, equation in enumerate(paths.model.equations):
        if equation.diffusion.weighs_first_step and not paths.model.marked:
            return True
        if not equation.diffusion.is_exact:
            try:
                if equation.diffusion.is_singular(*paths.widened(WIDER).places(unknown)):
                    return True
            except ProblemError:  # no function need be defined that far out
                continue
    return False
