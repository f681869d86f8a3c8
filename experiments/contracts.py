"""Seeded random contracts with rights to exercise, and their values by backward induction.

Each is written on the geometric mean of its assets, which is itself a geometric Brownian motion.
So a grid in one variable gives its value, without any help from the library.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

import bptorch as bp

NODES, REACH = 2**15, 9.0  # of the grid in log x, and its half width in standard deviations
Curve = Callable[[np.ndarray], np.ndarray]
#: From the date, the spots and the solution just after the date, to the solution on it.
Act = Callable[[float, np.ndarray, Curve], np.ndarray]


def induction(
    drift: float,
    volatility: float,
    horizon: float,
    f: Curve,
    g: Curve,
    events: Sequence[tuple[Any, Act]],
    spot: float = 100.0,
    t: float = 0.0,
) -> float:
    """`u(t, spot)` for an `f(u)`. The diffusion is exact by Fourier, and `f` is split off."""
    reach = REACH * volatility * math.sqrt(horizon) + abs(drift) * horizon
    y, dy = np.linspace(-reach, reach, NODES, endpoint=False, retstep=True)
    k, x = 2 * np.pi * fft.rfftfreq(NODES, dy), spot * np.exp(y)
    symbol = 1j * k * (drift - volatility**2 / 2) - (volatility * k) ** 2 / 2

    def reaction(u: np.ndarray, h: float) -> np.ndarray:
        return u + h * f(u + h / 2 * f(u))

    def on_date(date: float, u: np.ndarray) -> np.ndarray:
        for times, act in reversed(events):
            if np.isclose(times, date, rtol=0, atol=1e-9).any():
                u = act(date, x, functools.partial(np.interp, xp=x, fp=u))
        return u

    later = (round(float(each), 12) for times, _ in events for each in times if each > t)
    u = on_date(horizon, g(x))
    for end, begin in itertools.pairwise(sorted({t, horizon, *later}, reverse=True)):
        steps = math.ceil(48 * (end - begin) / horizon)
        h = (end - begin) / steps
        for _ in range(steps):
            u = fft.irfft(fft.rfft(reaction(u, h / 2)) * np.exp(h * symbol), NODES)
            u = reaction(u, h / 2)
        u = on_date(begin, u)
    return float(u[NODES // 2])


class Contract(NamedTuple):
    """A problem, its value at `x0`, and what was drawn."""

    problem: bp.Problem
    value: float
    label: str


def random_contract(seed: int, dims: Sequence[int] = (1, 1, 2, 5, 10)) -> Contract:
    """A put or a call to exercise, perhaps with coupons, a barrier or an issuer's call."""
    rng = np.random.default_rng([seed, 24])
    dim, horizon, rate = int(rng.choice(dims)), rng.uniform(0.25, 3), rng.uniform(0.02, 0.1)
    sigma, rho = rng.uniform(0.15, 0.4, dim), rng.uniform(0, 0.6)
    sign, strike = int(rng.choice([-1, 1])), rng.uniform(85, 115)
    drift = rate - (sign > 0) * rng.uniform(0.05, 0.15)
    variance = (rho * sigma.sum() ** 2 + (1 - rho) * (sigma**2).sum()) / dim**2
    of_mean = drift - float((sigma**2).mean()) / 2 + variance / 2

    def payoff(x: np.ndarray) -> np.ndarray:
        return np.maximum(sign * (x - strike), 0)

    count = int(rng.choice([2, 4, 8, 12]))
    dates, between = (horizon * (np.arange(count) + each) / count for each in (1, 0.5))
    formula = f"max({sign} * (S - {strike!r}), 0)"
    events: list[bp.Event | bp.Exercise] = [bp.Exercise(formula, dates)]
    acts: list[tuple[np.ndarray, Act]] = [(dates, lambda t, x, u: np.maximum(u(x), payoff(x)))]

    extra = str(rng.choice(["plain", "plain", "coupons", "dividends", "barrier", "callable"]))
    if extra == "coupons":
        events.append(bp.Event(between, "u + 0.3 * (S > 100)"))
        acts.append((between, lambda t, x, u: u(x) + 0.3 * (x > 100)))
    elif extra == "dividends":
        events.append(bp.Event(dates[:-1], move="0.98 * x"))
        acts.append((dates[:-1], lambda t, x, u: u(0.98 * x)))
    elif extra == "barrier":
        events.insert(0, bp.Event(dates, "where(70 < S < 140, u, 1)"))
        acts.insert(0, (dates, lambda t, x, u: np.where((x > 70) & (x < 140), u(x), 1)))
    elif extra == "callable":
        events.append(bp.Exercise(f"{formula} + 4", between, minimise=True))
        acts.append((between, lambda t, x, u: np.minimum(u(x), payoff(x) + 4)))

    problem = bp.Problem(
        dim,
        horizon,
        bp.GeometricBrownian(drift, sigma, rho if dim > 1 else None),
        f"-{rate!r} * u",
        formula,
        params={"S": "exp(mean(log(x)))"},
        x0=100,
        events=events,
    )
    value = induction(of_mean, math.sqrt(variance), horizon, lambda u: -rate * u, payoff, acts)
    return Contract(problem, value, f"{extra}, d = {dim}, {count} dates")
