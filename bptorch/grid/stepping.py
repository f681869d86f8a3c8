"""Steps back from `T`, by the Rosenbrock method ROS2 of Verwer, Spee, Blom and Hundsdorfer.

For `U' = F(s, U)`, a step of length `h` solves

    (I - gamma h J) k_1 = F(s, U) + gamma h F_s,
    (I - gamma h J) k_2 = F(s + h, U + h k_1) - 2 k_1 - gamma h F_s,

and adds `h (3 k_1 + k_2) / 2`. That is of second order whatever `J` is, and stable for a stiff `F`
if `J` is near its Jacobian. So `J` may be one whose systems are cheap to solve.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bptorch import halting
from bptorch.grid.dates import GridDates
from bptorch.grid.jacobian import approximate_inverse
from bptorch.grid.scheme import Linearisation, Scheme

GAMMA = (3 + math.sqrt(3)) / 6
FEWEST_STEPS = 16
FIRST_STEP = 1e-5  # of the span. Steps that grow from there damp every wave of a kink in `g`
FIRST_AFTER_DATE = 10.0  # the same before a date: in tolerances, times the time to the next one
LOOSEST = 0.05  # tolerance, beyond which a nonlinear step may not be stable
SHORTEST = 1e-9  # of the time so far: a solution that needs shorter steps is blowing up
ROUNDING = 1e-4  # of `u`: no smaller variation is worth resolving with float32 functions


class Slice(NamedTuple):
    """The solution at one time, and the work so far, in numbers.

    One that `is_start` is at `T`, or includes what happens on a date, and so may have kinks.
    """

    time_left: float
    U: np.ndarray
    work: float
    is_start: bool = False


def march(
    scheme: Scheme,
    span: float,
    tolerance: float,
    stops: Iterable[float],
    U: np.ndarray | None = None,
) -> Iterator[Slice]:
    """The solution after each step, from `g` or `U` until `span` is left.

    The steps land on each of `stops`, and end early at a blow-up.
    `tolerance` is for the error of a step, over the variation of `u`. It is looser in the first
    moments, whose errors are soon damped or outgrown. A right that holds at all times is used
    before each step, so that the slices hold the value of going on.
    """
    dates = GridDates(scheme, span, tolerance)
    s, since, h, work = 0.0, 0.0, FIRST_STEP * span, 0.0
    U = first = scheme.terminal_values() if U is None else U
    yield Slice(s, U, work, is_start=True)
    for stop in sorted({*(each for each in stops if 0 < each < span), *dates.stops, span}):
        while s < stop:
            U = dates.at_any_time(s, U)
            with np.errstate(all="ignore"):
                F, frozen = scheme.linearised(s, U)
            error = math.inf
            while not error <= 1:
                if not (h > SHORTEST * (s + SHORTEST * span) and np.isfinite(F).all()):
                    return
                end = stop if s + 1.1 * h >= stop else s + h
                with np.errstate(all="ignore"):
                    new, change = _step(scheme, s, end - s, U, F, frozen)
                    loosened = tolerance * math.sqrt(span / (end - since))
                    allowed = min(loosened, max(LOOSEST, tolerance))
                    error = relative(change, new, first, scheme.sizes_at_walls()) / allowed
                work += scheme.work_of_step
                factor = min(max(0.9 / math.sqrt(error + 1e-9), 0.1), 3.0)
                h = min((end - s) * factor, span / FEWEST_STEPS, dates.longest_step(end))
            s, U = end, new
            yield Slice(s, U, work)
        if stop in dates.stops:
            U, since = dates.before(stop, U), stop
            h = min(h, FIRST_AFTER_DATE * tolerance * dates.gap(stop))
            yield Slice(s, U, work, is_start=True)


def at_end(scheme: Scheme, times: np.ndarray) -> np.ndarray:
    """The solution after given steps, between these times left. The first is 0."""
    U = scheme.terminal_values()
    with np.errstate(all="ignore"):
        for s, end in itertools.pairwise(times):
            U, _ = _step(scheme, s, end - s, U, *scheme.linearised(s, U))
    return U


def _step(
    scheme: Scheme, s: float, h: float, U: np.ndarray, F: np.ndarray, frozen: Linearisation
) -> tuple[np.ndarray, np.ndarray]:
    """The next `U`, and how it differs from that of the first-order step `U + h k_1`."""
    halting.check()
    solve = approximate_inverse(scheme, frozen, GAMMA * h)
    in_time = GAMMA * (scheme.rate(s + h, U, frozen) - F) if scheme.reads_t else 0.0
    try:
        k_1 = solve(F + in_time)
        k_2 = solve(scheme.rate(s + h, U + h * k_1, frozen) - 2 * k_1 - in_time)
    except np.linalg.LinAlgError:
        return U * np.nan, U * np.nan
    return U + h / 2 * (3 * k_1 + k_2), h / 2 * (k_1 + k_2)


def relative(
    change: np.ndarray, U: np.ndarray, first: np.ndarray, at_walls: Sequence[float]
) -> float:
    """The root mean square of a change, over how much `u` varies; infinite if it is not finite.

    The variation is that in the middle of the grid, in space and since `T`. A node far out, where
    `u` may be huge, is held to its own size. What the walls feed in counts before it gets there.
    """
    middle = tuple(slice(n // 4, n - n // 4) for n in U.shape[1:])
    worst = 0.0
    for du, u, g, at_wall in zip(change, U, first, at_walls, strict=True):
        level = u[middle].mean()
        gaps = np.abs(u - level)
        in_time = min(abs(level), abs(level - g[middle].mean()))
        variation = gaps[middle].mean() + in_time + ROUNDING * max(abs(level), at_wall) + 1e-300
        error = math.sqrt(np.mean(np.square(du / (variation + gaps))))
        worst = max(worst, error if math.isfinite(error) else math.inf)
    return worst
