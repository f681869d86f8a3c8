"""The first tuning of `Guided`, which is read off walks from the pilot's starts."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.survey import Survey
from bptorch.diffusions.volatility import times, transposed
from bptorch.problems.model import Model
from bptorch.problems.surrogate import ALL_DIRECTIONS_DIM, KnownGenerator
from bptorch.strategies.clock import Clock
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.centre import Guess
from bptorch.strategies.guided.formula import Formula
from bptorch.strategies.guided.guessing import FAR, with_fitted_guess
from bptorch.strategies.guided.majorant import nonlinear_growth
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.paths import Paths
from bptorch.strategies.guided.trees import formulas
from bptorch.strategies.guided.tuning import Grid, Tuning, UnknownTuning
from bptorch.strategies.guided.tuning_of_pairs import adapted_to_pairs, last_level, with_pairs
from bptorch.strategies.guided.walks import RecordedWalk
from bptorch.strategies.smoothness_of_g import g_jumps, pathwise_is_safe
from bptorch.strategies.tuner import Tuner


def first_tuning(pilot: Tuner) -> tuple[Tuning, bool]:
    """A tuning that no trial has tested, and whether it diverges at all the pilot's points."""
    return _converging(pilot, _linearisation(pilot))


def most_children(pilot: Tuner) -> int:
    """The most children that one remainder needs."""
    return max(1, *(f.degree * len(f.children) for f in nonlinearities(pilot.model)))


def _converging(pilot: Tuner, first: Tuning) -> tuple[Tuning, bool]:
    """Exact trees if `f` is a polynomial and their series converges, and else levels."""
    remainders = constants.FIRST_OFFSPRING / most_children(pilot)
    unknowns = tuple(own._replace(rates=(constants.FIRST_RATE,)) for own in first.unknowns)
    per_cell = constants.CELL_WORK * pilot.model.move_cost()
    most = constants.FIRST_CELLS
    if pilot.model.surrogates:
        per_cell += constants.SURROGATE_WORK * max(
            each.call.cost for each in pilot.model.surrogates
        )
        # A surrogate shrinks every remainder but the coupling of one unknown to another.
        if not any(f.is_coupled for f in nonlinearities(pilot.model)):
            remainders = constants.FEWEST_OFFSPRING / most_children(pilot)
        is_cheap = pilot.model.dim <= ALL_DIRECTIONS_DIM
        most = constants.CELLS_IN_FEW_DIMENSIONS if is_cheap else constants.CELLS_WITH_SURROGATE
    first = first.with_cells(min(first.grid.cells, most))
    work = first.grid.cells * per_cell
    exact = first._replace(
        unknowns=unknowns, paths=constants.FIRST_PATHS, remainders=remainders, work=work
    )
    cut = exact._replace(is_exact=False).with_levels(last_level(pilot))
    steadier = exact._replace(paths=constants.STEADY_PATHS)
    candidates = [exact, steadier, cut] if _may_be_exact(pilot) else [cut]
    if first.pairs:
        candidates = [cut := with_pairs(cut, pilot)]
    fewest, best = math.inf, cut
    for tuning in candidates:
        blow_ups = np.isinf(nonlinear_growth(pilot.paths, tuning)).mean()
        if blow_ups < fewest:
            fewest, best = blow_ups, tuning
        if not blow_ups:
            break
    return (cut.with_levels(1), True) if fewest == 1 else (best, False)


def _may_be_exact(pilot: Tuner) -> bool:
    """For a polynomial, unless a learned surrogate leaves next to nothing to its remainders.

    The rare deep generations of exact trees would then add only a heavy tail.
    """
    model, fs = pilot.model, nonlinearities(pilot.model)
    is_learned = any(isinstance(v.call.function, KnownGenerator) for v in model.surrogates)
    is_slight = is_learned and not last_level(pilot) and any(f.reads for f in fs)
    return model.is_polynomial and not is_slight


def _linearisation(pilot: Tuner) -> Tuning:
    """A guess, the usual slopes, and a number of cells. It has no levels yet."""
    grid = grid_of(pilot.survey, cells=1)
    g_itself = Guess(grid.span, [(0.0, 1.0, -FAR, FAR, 0.0)] * 2)
    unknowns = (UnknownTuning(g_itself),) * len(pilot.model.unknowns)
    tuning = adapted(Tuning(grid, unknowns, is_exact=True), pilot)
    fs = nonlinearities(pilot.model)
    if not any(f.reads for f in fs):
        return _with_slopes(tuning, [None] * len(fs), [f.a_0 for f in fs])

    # A strong decay is safe to carry whole.
    unknowns = tuple(own._replace(usual_slopes=(-FAR, 0.0, 0.0)) for own in tuning.unknowns)
    tuning = tuning._replace(unknowns=unknowns).with_cells(constants.SURVEY_CELLS)
    if not (pilot.model.surrogates or all(f.is_linear for f in fs)):
        for _ in range(2 if any(f.is_steered for f in fs) else 1):
            tuning = with_fitted_guess(pilot, tuning)
    each = formulas(pilot.kernel(), tuning)
    walks = [RecordedWalk.of(formula, pilot.paths.start) for formula in each]
    cells = max(_cells(*pair) for pair in zip(each, walks, strict=True))
    slopes = [_slopes(*pair) for pair in zip(each, walks, strict=True)]
    push = max(seen[3] for seen in slopes) / constants.FURTHEST_PUSH
    uncut = push * push * grid.span / pilot.model.noise_dimension()
    cells = max(cells, math.ceil(min(uncut, constants.MOST_CELLS)))
    tuning = _with_slopes(tuning, slopes, [f.a_0 for f in fs]).with_cells(cells)
    seen = zip(tuning.unknowns, each, walks, strict=True)
    unknowns = tuple(own._replace(is_stiff=_is_stiff(one, walk)) for own, one, walk in seen)
    tuning = tuning._replace(unknowns=unknowns)
    is_wild = any(_spread_of_weights(walk, pilot.paths) > constants.WILD_WEIGHTS for walk in walks)
    return leaning(tuning, pilot) if is_wild else tuning


def _is_stiff(formula: Formula, walk: RecordedWalk) -> bool:
    """Whether `T |change of a|` from one cell to the next is large, in root mean square."""
    rates = [cell.a for cell in walk.cells if cell.a is not None]
    change = float(torch.stack(rates).diff(dim=0).square().mean().sqrt()) if rates else 0.0
    return change * min(formula.grid.span, formula.f.equation.steps.lifetime) > constants.STIFF


def _spread_of_weights(walk: RecordedWalk, paths: PilotPaths) -> float:
    """`mean(Gamma^2) / mean(Gamma)^2`, among the paths from one point."""
    exponents = [cell.a[:, 0] * cell.h for cell in walk.cells if cell.a is not None]
    if not exponents:
        return 1.0
    shares = torch.stack(exponents).sum(0).view(-1, paths.per_point).softmax(1)
    return float(shares.square().sum(1).mean()) * paths.per_point


def leaning(tuning: Tuning, pilot: Tuner) -> Tuning:
    """With paths that lean, if there is a surrogate and the cells are short enough."""
    if tuning.grid.cells < constants.LEAN_CELLS:
        return tuning
    pairs = zip(tuning.unknowns, lean_floors(pilot.model, pilot.paths), strict=True)
    return tuning._replace(unknowns=tuple(own._replace(lean=floor) for own, floor in pairs))


def adapted(tuning: Tuning, pilot: Tuner) -> Tuning:
    """A tuning with what belongs to this problem alone read off its paths."""
    unknowns = tuple(
        own._replace(pathwise=pathwise_is_safe(pilot.paths, k), g_jumps=g_jumps(pilot.paths, k))
        for k, own in enumerate(tuning.unknowns)
    )
    grid = grid_of(pilot.survey, tuning.grid.cells)._replace(span=tuning.grid.span)
    tuning = tuning._replace(grid=grid, unknowns=unknowns, least_count=int(pilot.has_error_bar))
    surrogates = pilot.model.surrogates
    if surrogates or pilot.model.steady:
        grading = constants.STEADY_GRADING if pilot.model.steady else constants.GRADING
        tuning = tuning._replace(grid=grid._replace(grading=grading))
    if surrogates and (tuning.pairs or any(v.needs_pairs for v in surrogates)):
        return adapted_to_pairs(tuning, pilot)
    return tuning._replace(pairs=0)


def grid_of(survey: Survey, cells: int) -> Grid:
    """So many cells over the longest time left, with the survey's pulses."""
    span = max(float(survey.paths.query.time_left.max()), 1e-6 * survey.paths.model.horizon)
    return Grid(cells, span, tuple(survey.pulses.flatten().tolist()), _clock(survey))


def lean_floors(model: Model, paths: PilotPaths) -> list[float]:
    """For each unknown, a floor for its paths' lean; 0 without a surrogate."""
    if not model.surrogates:
        return [0.0 for _ in model.unknowns]
    floors = []
    for unknown, surrogate in enumerate(model.surrogates):
        t, x = paths.few_places(unknown)
        _, sigma = surrogate.diffusion.coefficients(t, x)
        slope = times(transposed(sigma), surrogate.gradient(t, x))
        floors.append(constants.LEAN_FLOOR * float(torch.linalg.vector_norm(slope, dim=-1).max()))
    return floors


def _clock(survey: Survey) -> Clock | None:
    if survey.by_time is None or survey.by_time.cells is None:
        return None
    cells = survey.by_time.cells
    gains = [each.gain for profiles in survey.profiles for each in profiles if each]
    shares = [gain / (gain @ np.diff(cells.edges)) for gain in gains if gain.any()]
    return Clock.of(cells, np.sum(shares, 0) if shares else cells.in_pulse)


def _thetas(formula: Formula, paths: Paths, b: Tensor) -> Tensor:
    """`|sigma^-1 b|`."""
    place = formula.kernel.place(paths.points())
    theta = formula.f.equation.diffusion.in_noise_units(*place, b)
    return torch.linalg.vector_norm(theta, dim=-1).nan_to_num(0.0, 0.0, 0.0)


def _slopes(formula: Formula, walk: RecordedWalk) -> tuple[float, float, float, float]:
    """The least, the largest and the mean `a`, and the largest `|theta|`, before any cut."""
    a, thetas = [walk.end.x.new_zeros(1)], [walk.end.x.new_zeros(1)]
    uncut = dataclasses.replace(formula, grid=formula.grid._replace(span=formula.grid.span / FAR))
    for paths in map(uncut.linearised, walk.cells[::3]):
        if paths.a is not None:
            a.append(paths.a[:, 0])
        if paths.b is not None:
            thetas.append(_thetas(formula, paths, paths.b[:, 0]))
    rates, pushes = (torch.cat(each).cpu().double().numpy() for each in (a, thetas))
    low, high = np.quantile(rates, [0.01, 0.99])
    return float(low), float(high), float(rates.mean()), float(np.quantile(pushes, 0.99))


def _with_slopes(
    tuning: Tuning, slopes: list[tuple[float, float, float, float]] | list[None], a_0: list[float]
) -> Tuning:
    unknowns = []
    for own, seen, carried in zip(tuning.unknowns, slopes, a_0, strict=True):
        low, high, mean, push = seen or (0.0, 0.0, 0.0, 0.0)
        # Only a decay that every path has may make late times rare.
        exponent = max((carried + max(high, mean)) * tuning.grid.span, -constants.STEEPEST_TILT)
        tilt = exponent / tuning.grid.span if exponent < -0.5 else 0.0
        unknowns.append(own._replace(usual_slopes=(low, high, push), tilt=tilt))
    return tuning._replace(unknowns=tuple(unknowns))


def _cells(formula: Formula, walk: RecordedWalk) -> int:
    """The fewest cells within which the slopes change by no more than `CONTRACTION` allows."""
    count = len(walk.cells)
    for cells in (1, 2, 3, 6):
        change = _change(formula, walk, lag=count // (2 * cells))
        if change <= constants.CONTRACTION:
            return cells
    needed = cells * (change / constants.CONTRACTION) ** 2  # slopes move like Brownian motion
    return math.ceil(min(needed, constants.MOST_CELLS))


def _change(formula: Formula, walk: RecordedWalk, lag: int) -> float:
    """`T |change of a| + sqrt(T) |change of theta|` over so many cells, in root mean square.

    `T` is the time left, or the paths' life if that is shorter.
    """
    of_a, of_theta = [], []
    diffusion, place = formula.f.equation.diffusion, formula.kernel.place
    for first, then in list(zip(walk.cells, walk.cells[lag:], strict=False))[:: max(lag, 2)]:
        T = walk.cells[0].time_left.clamp_max(formula.f.equation.steps.lifetime)
        if first.a is not None and then.a is not None:
            of_a.append(T * (then.a - first.a)[:, 0])
        push = None if first.b is None else first.b[:, 0]
        kept = diffusion.added_drift(place(first.points()), place(then.points()), push)
        if kept is not None:
            gap = kept if then.b is None else kept - then.b[:, 0]
            of_theta.append(T.sqrt() * _thetas(formula, then, gap))
    sizes = (float(torch.cat(each).square().mean().sqrt()) for each in (of_a, of_theta) if each)
    return sum(size if math.isfinite(size) else FAR for size in sizes)
