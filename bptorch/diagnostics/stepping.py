"""How a run's particles move: the length of their steps, and whether their noise is degenerate."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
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
from bptorch.problems.equation import Equation, Steps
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
    """The model with the steps that suit these points, and a run that may estimate `Du`."""
    if model.is_exact and model.geometry is None and not any(e.jumps for e in model.equations):
        return model
    some = points.spread(POINTS)
    span = float(points.time_left.max()) or model.horizon
    lived = min(span, LIVES * model.steady.life) if model.steady else span
    for unknown in model.unknowns if only is None else [only]:
        equation = model.equations[unknown]
        order = equation.diffusion.highest_order(model.dim, gradient or unknown in model.marked)
        order = 1 if equation.diffusion.keeps_first_order else order
        steps = _steps(equation, model.horizon - some.time_left, some, lived, order)
        dates = equation.dates and dataclasses.replace(equation.dates, span=span)
        between = equation.with_moves(equation.diffusion, steps).with_jumps(()).with_dates(None)
        model = model.with_equation(unknown, between)
        model = _with_pulses_of_boundary(model, unknown, some, span)
        if not equation.diffusion.is_exact and equation.diffusion.given_step is None:
            model = _stable(model, unknown, Points(some.time_left.clamp_max(lived), some.x), seed)
        model = model.with_equation(unknown, model.equations[unknown].with_dates(dates))
        if equation.jumps:
            model = with_proposals(model, unknown, equation.jumps, some, seed)
    return model


def _with_moves(model: Model, unknown: int, diffusion: Process, steps: Steps) -> Model:
    return model.with_equation(unknown, model.equations[unknown].with_moves(diffusion, steps))


def _with_pulses_of_boundary(model: Model, unknown: int, points: Points, span: float) -> Model:
    equation = model.equations[unknown]
    if equation.boundary is None or not any(f.reads_t for f in equation.functions_of_boundary()):
        return model
    found = [
        pulses_of(
            [each.value], equation.boundary.nearest_under(each, points.x), model.horizon, span
        )
        for each in equation.boundary.values()
    ]
    pulses = union(np.concatenate(found))
    in_t = tuple((first, last) for last, first in (model.horizon - pulses[::-1]).tolist())
    boundary = dataclasses.replace(equation.boundary, pulses=in_t)
    return model.with_equation(unknown, equation.with_boundary(boundary))


def with_lifetimes(paths: PilotPaths) -> Model:
    """The paths' model, with the mean time to absorption wherever nearly all the time is later."""
    model = paths.model
    for unknown, equation in enumerate(model.equations):
        if model.steady:
            steps = equation.steps._replace(lifetime=model.steady.life)
            model = _with_moves(model, unknown, equation.diffusion, steps)
            continue
        survival = paths.midway[unknown].survival if equation.absorbs else None
        if survival is None or survival.mean() > SHORT_LIFE:
            continue
        # At times that halve from the horizon down, each of which stands for its own length.
        inside = where_true(~equation.boundary.is_held_at(paths.points.x))  # type: ignore[union-attr]
        start = (paths.points[inside] if len(inside) else paths.points).spread(POINTS)
        start = start.repeat(8 * LIFE_HALVINGS)
        halvings = torch.arange(len(start), device=start.x.device) % LIFE_HALVINGS
        duration = start.time_left / 2 ** halvings.to(start.x)
        path = paths.another_kernel().advance(unknown, start, duration)
        lifetime = float(path.if_alive(duration).mean()) * LIFE_HALVINGS * math.log(2)
        lifetime = max(lifetime, float(duration.max()) / 2**LIFE_HALVINGS)
        steps = equation.steps._replace(lifetime=lifetime or math.inf)
        model = _with_moves(model, unknown, equation.diffusion, steps)
    return model


def _steps(equation: Equation, t: Tensor, points: Points, span: float, order: int) -> Steps:
    diffusion, x = equation.diffusion, points.x
    resolving = max(OVER_TIME_SCALE * diffusion.own_time_scale(x), span / 2**MOST_HALVINGS)
    longest = diffusion.given_step or min(span / FEWEST_STEPS, resolving)
    if equation.boundary is None:
        longest = diffusion.given_step or min(order * span / FEWEST_STEPS, resolving)
        return Steps() if diffusion.is_exact else Steps(longest, are_exact=False, order=order)
    walls = Walls(equation.boundary, diffusion)
    try:
        sigma = walls.sigma(t, x, points.time_left).detach()
    except ProblemError:
        raise ProblemError(
            f"{diffusion.class_name()} cannot be used in a domain. Give it a coefficients() method."
        ) from None
    boundary, chart, crossing = equation.boundary, walls.chart, walls.chart.crossing_time(sigma)
    # Bridges have no error but at the walls, so their steps need be short only if those are near.
    are_bridges = diffusion.has_brownian_bridges and not diffusion.keeps_first_order
    order = chart.order if are_bridges and boundary.only_stops else 1
    longest = span if are_bridges and boundary.only_stops else longest
    if chart.is_flat:
        # Short enough for the series of images, and for few of the faces to be met in one step.
        width = bridges.APART if boundary.reflects and boundary.absorbs else bridges.LEAST_WIDTH
        at_walls = 4 * crossing / width**2 / math.sqrt(chart.pairs)
    else:
        at_walls = (1 + (are_bridges and boundary.only_stops)) * crossing / FEWEST_STEPS
    if _is_exact(walls, sigma, x):
        return Steps(math.inf, at_walls)
    if boundary.periodic:  # the coefficients may vary within one period
        longest = min(longest, boundary.geometry.crossing_time(sigma) / FEWEST_STEPS)
    if not boundary.stops and span / min(longest, at_walls) > MAX_STEPS:
        raise ProblemError(
            f"The domain is so narrow that a path needs over {MAX_STEPS} steps to the horizon. "
            "Shorten the horizon."
        )
    return Steps(min(longest, at_walls), at_walls, are_exact=False, order=order)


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


def _stable(model: Model, unknown: int, points: Points, seed: int) -> Model:
    """The model with steps so short that halving them hardly changes the spread of the paths."""
    start, equation = points.repeat(PATHS // len(points)), model.equations[unknown]
    for halvings in range(MOST_HALVINGS + 1):
        steps = equation.steps._replace(longest=equation.steps.longest / 2**halvings)
        tried = _with_moves(model, unknown, equation.diffusion, steps)
        kernel = Kernel(tried, Noise(seed, (Purpose.STEPS,), start.x), start.x)
        try:
            fine, coarse = (_spread(twin, unknown, start) for twin in kernel.twins(1))
        except ProblemError:  # an overflow, or a root of a negative number
            if halvings == MOST_HALVINGS:
                raise
            continue
        if ((coarse <= AGREEMENT * fine) & (fine <= AGREEMENT * coarse) & fine.isfinite()).all():
            break
    return tried


def _spread(kernel: Kernel, unknown: int, start: Points) -> Tensor:
    """How far each coordinate moves by `T`, in the mean."""

    def widened(_: Tensor) -> Tensor:
        return WIDE * kernel.noise.normal(len(start), kernel.model.noise_dimension(unknown))

    return (kernel.advance(unknown, start, normal=widened).position - start.x).abs().mean(0)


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
            model = _with_moves(
                model, unknown, diffusion.copy_with(is_degenerate=True), equation.steps
            )
    return model


def is_singular_far_out(paths: PilotPaths) -> bool:
    """Whether steps may reach a singular `sigma`, as that of a square root does at 0."""
    for unknown, equation in enumerate(paths.model.equations):
        if equation.diffusion.weighs_first_step and not paths.model.marked:
            return True
        if not equation.diffusion.is_exact:
            try:
                if equation.diffusion.is_singular(*paths.more(len(paths), WIDER).places(unknown)):
                    return True
            except ProblemError:  # no function need be defined that far out
                continue
    return False
