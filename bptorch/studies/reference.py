"""Reference values without sampling: a closed form, or finite differences in one variable.

Many test problems depend on `x` only through `s = mean(x)` or `s = norm(x)`. The estimator never
uses that; this module does, to have something independent to compare with. With `u' = du/ds`, the
equation becomes

    du / d(T - t) = L u + f(t, x(s), u, u' Ds),

where `L` is the generator of `s`. `bptorch.grid` solves that to second order in space and time, and
two grids are combined by Richardson's extrapolation. Whether a problem reduces is judged by
evaluating it at a few scattered points.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bptorch.diffusions.volatility import noise_columns, times
from bptorch.grid.edges import Edges
from bptorch.grid.scheme import Generator, Scheme
from bptorch.grid.stepping import at_end, march
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.points import placement, query
from bptorch.problems.problem import Problem, exact_solution, model_of
from bptorch.problems.terms import Place

CELLS = 400  # of the coarser grid; the error and the time both follow from it
DIMS_PER_REFINEMENT = 300  # the radial grid is sqrt(d) long, so it gains CELLS this often
WIDTH = 7.0  # standard deviations, of the motion without drift, to the edge of the grid
# An unbounded `g` under a power of `u` blows up far out, where no path goes. Two narrower grids
# must then agree, to the relative tolerance AGREEMENT.
NARROWER = (4.0, 3.5)
AGREEMENT = 1e-5
# If the noise or the drift grows outwards, paths go further than WIDTH allows for. The grid is then
# lengthened by these factors in turn, until a longer one changes nothing.
LONGER = (2, 4, 8)
TOLERANCE, MOST_STEPS = 3e-5, 1500  # of the coarser grid in time; more steps mean a blow-up
TRIAL_POINTS = 5  # at which the symmetry of a problem is tested


@dataclass(frozen=True)
class _Line:
    """The equation on a grid in the one variable `s`.

    Attributes:
        x: `(m, d)`, a point for each `s` of the grid.
        Ds: the gradient of `s` at those points, over the grid's step.
        generator: `L`.
        read: from `u` on the grid to its value at the starting point.
    """

    x: Tensor
    Ds: Tensor
    generator: Generator
    read: Callable[[np.ndarray], float]

    def scheme(self, model: Model) -> Scheme:
        """The finite differences on this line, both of whose ends reflect."""
        Ds, edges = self.Ds.expand(1, *self.x.shape), Edges((), None, self.x)
        return Scheme(model, (len(self.x),), self.x, Ds, lambda _: [self.generator], [edges])


#: Makes the line for an equation, a start, the time left, a number of cells and a width.
Reduction = Callable[[Equation, Tensor, float, int, float], _Line]


def reference(problem: Problem, x: object = None, t: float = 0.0) -> float | None:
    """`u(t, x)` at one point, or `None` if the problem has no closed form and does not reduce."""
    points = query(problem, x, t, placement(None, "cpu", torch.float64)).points
    model = model_of(problem)
    if model.is_system or len(points) != 1:
        return None
    with torch.no_grad():
        exact = exact_solution(problem, model.horizon - points.time_left, points.x)
        if exact is not None:
            return float(exact)
        return _by_finite_differences(model, points.x[0], float(points.time_left))


def _by_finite_differences(model: Model, start: Tensor, time_left: float) -> float | None:
    (equation,) = model.equations
    if model.geometry or model.has_dates or model.steady or equation.jumps:
        return None
    if not _is_autonomous(model, start):
        return None
    reduction: Reduction
    if _reduces_to_mean(equation, start, time_left):
        reduction = _along_mean
    elif _reduces_to_radius(equation, start, time_left):
        reduction = _along_radius
    else:
        return None

    solve = functools.partial(_extrapolated, model, start, time_left, reduction)
    value = solve(CELLS, WIDTH)
    if math.isnan(value):
        value, check = (solve(CELLS, width) for width in NARROWER)
        return value if math.isclose(value, check, rel_tol=AGREEMENT) else None
    if reduction is _along_radius or not _grows_outwards(equation, start, time_left):
        return value
    for factor in LONGER:
        check = solve(factor * CELLS, factor * WIDTH)
        if math.isclose(value, check, rel_tol=AGREEMENT):
            return value
        value = check
    return None


def _is_autonomous(model: Model, start: Tensor) -> bool:
    """Whether the diffusion's coefficients are the same at all times, as both reductions need."""
    x = start + _scattered(start)
    first, *later = (
        _generator_parts(model.equations[0], share * model.horizon, x)
        for share in (0.0, 0.17, 0.41, 0.73, 1.0)
    )
    return all(all(map(torch.allclose, first, parts)) for parts in later)


def _extrapolated(
    model: Model, start: Tensor, time_left: float, reduction: Reduction, cells: int, width: float
) -> float:
    """The value from a grid of so many cells and one of twice as many; NaN if it blows up."""
    coarse, fine = (
        reduction(model.equations[0], start, time_left, each, width) for each in (cells, 2 * cells)
    )
    times = []
    for last in itertools.islice(march(coarse.scheme(model), time_left, TOLERANCE, ()), MOST_STEPS):
        times.append(last.time_left)
    if last.time_left < time_left:
        return math.nan
    halved = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    return (4 * fine.read(at_end(fine.scheme(model), halved)[0]) - coarse.read(last.U[0])) / 3


def _agree(equation: Equation, time_left: float, pairs: list[tuple[Tensor, Tensor]]) -> bool:
    """Whether `g` and `f` are the same at two sets of points, each given as `(x, Du)`."""
    values = []
    for x, Du in pairs:
        g = equation.terminal.rows(torch.full_like(x[:, 0], time_left), x)
        u = torch.full_like(x[:, 0], 0.7)  # any time and value will do, unless they are special
        f = equation.f(Place(torch.full_like(u, time_left / 3), x), [u], [Du.expand_as(x)])
        values.append(torch.stack([g, f]))
    return torch.allclose(values[0], values[1], rtol=1e-9, atol=1e-12)


def _generator_parts(equation: Equation, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
    """The drift `(n, d)` and the matrix `sigma` as `(m, n, d)`, a column at a time."""
    drift, sigma = equation.diffusion.coefficients(torch.full_like(x[:, 0], t), x)
    eye = torch.eye(noise_columns(sigma, x), dtype=x.dtype, device=x.device)
    return drift.expand_as(x), torch.stack([times(sigma, unit.expand(len(x), -1)) for unit in eye])


def _scattered(like: Tensor) -> Tensor:
    """`(TRIAL_POINTS, d)` numbers in [-1, 1] that look random, and need no seed."""
    counter = torch.arange(TRIAL_POINTS * len(like), dtype=like.dtype, device=like.device)
    return counter.view(TRIAL_POINTS, -1).square().sin()


def _motion_of_mean(equation: Equation, x: Tensor) -> Tensor:
    """The drift and the variance of `s = mean(x)`, as `(2, n)`."""
    drift, sigma = _generator_parts(equation, 0.0, x)
    return torch.stack([drift.mean(1), sigma.mean(2).square().sum(0)])


def _reduces_to_mean(equation: Equation, start: Tensor, time_left: float) -> bool:
    """Whether `g`, `f` and the motion of `mean(x)` depend on `x` only through that mean."""
    ones = torch.ones_like(start)
    scattered = start + _scattered(start)
    projected = scattered.mean(1, keepdim=True) * ones
    if not _agree(equation, time_left, [(scattered, ones), (projected, ones)]):
        return False
    return torch.allclose(
        _motion_of_mean(equation, scattered), _motion_of_mean(equation, projected)
    )


def _grows_outwards(equation: Equation, start: Tensor, time_left: float) -> bool:
    """Whether the variance of `mean(x)`, or its outward drift, is anywhere above the start's."""
    x = _along_mean(equation, start, time_left, CELLS, WIDTH).x
    drift, variance = _motion_of_mean(equation, x)
    middle, margin = CELLS // 2, 1 + AGREEMENT
    outwards = torch.cat([-drift[:middle], drift[middle:]])
    is_faster = outwards.max() > margin * drift[middle].abs()
    return bool(is_faster or variance.max() > margin * variance[middle])


def _along_mean(
    equation: Equation, start: Tensor, time_left: float, cells: int, width: float
) -> _Line:
    """The equation in `s = mean(x)`, on a grid centred at the start.

    With the drift and variance of `s`, `L u = drift u' + variance u'' / 2`, by central differences.
    """
    ones = torch.ones_like(start)
    start_drift, start_variance = _motion_of_mean(equation, start[None])[:, 0].tolist()
    reach = width * (start_variance * time_left) ** 0.5 + abs(start_drift) * time_left
    h = reach / (cells // 2)
    steps = torch.arange(-cells // 2, cells // 2 + 1, dtype=start.dtype, device=start.device)
    x = (start.mean() + h * steps)[:, None] * ones
    drift, variance = _motion_of_mean(equation, x).numpy()
    generator = Generator([variance / 2 / h**2], [drift / h], {})
    return _Line(x, ones / len(start) / h, generator, lambda u: float(u[cells // 2]))


def _reduces_to_radius(equation: Equation, start: Tensor, time_left: float) -> bool:
    """Whether `g` and `f` depend on `x` only through `norm(x)`, and the motion is radial too.

    That needs a start at 0, no drift and a scalar `sigma`.
    """
    scattered = _scattered(start) + 0.5
    radii = scattered.norm(dim=1, keepdim=True)
    unit = torch.eye(1, len(start)).to(start)
    drift, sigma = equation.diffusion.coefficients(radii[:, 0], scattered)
    if start.any() or drift.any() or sigma.dim():
        return False
    return _agree(equation, time_left, [(scattered, scattered / radii), (radii * unit, unit)])


def _along_radius(
    equation: Equation, start: Tensor, time_left: float, cells: int, width: float
) -> _Line:
    """The equation in `s = norm(x)`.

    `L u = sigma^2 / 2 * s^(1 - d) (s^(d - 1) u')'`, by finite volumes on spherical shells.
    """
    dim = len(start)
    unit = torch.eye(1, dim).to(start)
    variance = float(equation.diffusion.coefficients(start.new_zeros(1), start[None])[1]) ** 2
    cells *= 1 + dim // DIMS_PER_REFINEMENT
    h = (variance * time_left) ** 0.5 * (dim**0.5 + width) / cells
    outer = np.arange(1, cells + 1)  # each cell has its faces at (outer - 1) h and outer h
    ratio = (outer - 1) / outer
    outflow = variance / 2 * dim / (outer * (1 - ratio**dim)) / h**2
    inflow = outflow * ratio ** (dim - 1)
    generator = Generator([(outflow + inflow) / 2], [outflow - inflow], {})

    def at_origin(u: np.ndarray) -> float:
        """By the even parabola through the values at h / 2 and 3 h / 2."""
        return float(9 * u[0] - u[1]) / 8

    centres = torch.from_numpy((outer - 0.5) * h)
    return _Line(centres[:, None] * unit, unit / h, generator, at_origin)
