"""Derivatives: the time to a tolerance, a table of them, and the delta at barriers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from report import table
from scipy import integrate

import bptorch as bp
from bench.measuring import estimate, in_turn, ratio, spread

LIMIT, SECONDS = 20, 30  # of a run to a tolerance, and of one for a delta
SEEDS = (101, 102, 103)


def asian(rate: float = 0.02, sigma: float = 0.5, T: float = 0.25) -> tuple[float, float]:
    """The price over the spot, and the delta, of a call at the money on the arithmetic average.

    With the stock as the unit of account, the price solves `u_t + sigma^2 (q - z)^2 u'' / 2 = 0` in
    the value `z` of a portfolio that holds `q(t)` shares and ends at the average less the strike.
    """
    z, h = np.linspace(-1.5, 1.5, 3001, retstep=True)

    def q(time_left: float) -> float:
        return -math.expm1(-rate * time_left) / (rate * T)

    def change(time_left: float, u: np.ndarray) -> np.ndarray:
        return np.asarray((sigma * (q(time_left) - z) / h) ** 2 / 2 * np.pad(np.diff(u, 2), 1))

    found = integrate.solve_ivp(
        change, (0, T), z.clip(0), "LSODA", [T], rtol=1e-9, atol=1e-12, lband=1, uband=1
    )
    u, discount = found.y[:, -1], math.exp(-rate * T)
    price, slope = (float(np.interp(q(T) - discount, z, each)) for each in (u, np.gradient(u, h)))
    return price, price + discount * slope


def _cases() -> Iterator[tuple[str, bp.Problem, dict[str, Any], dict[str, float]]]:
    """Each with the derivatives of its closed form, for their first entries."""

    def each_to(rtol: float, *names: str) -> dict[str, Any]:
        return {"derivatives": names, "rtol": dict.fromkeys(names, rtol)}

    greeks, market = ("x", "xx", "t", "sigma"), {"r": 0.03, "sigma": 0.2, "K": 100}
    motion = bp.GeometricBrownian("r", "sigma")
    call = bp.Problem(1, 1, motion, "-r * u", "max(x - K, 0)", params=market, x0=100)
    exact = {"x": 0.5987063, "xx": 0.0193334, "t": -5.380398, "sigma": 38.66681}
    yield "the call's four Greeks, to 0.1%", call, each_to(1e-3, *greeks), exact

    digital, exact = call.replace(terminal="x > K"), {"x": 0.0193334, "sigma": -0.483335}
    yield "the digital's, to 0.5%", digital, each_to(5e-3, *greeks), exact
    yield "the autocall's, to 0.5%", bp.load("autocall"), each_to(5e-3, *greeks), {}

    params = {"kappa": 1.5, "theta": 0.04, "xi": 0.6, "rho": -0.7, "v0": 0.04}
    model = bp.Heston(0.03, "kappa", "theta", "xi", "rho")
    heston = bp.Problem(
        2, 1, model, "-0.03 * u", "max(x[0] - 100, 0)", params=params, x0=[100, "v0"]
    )
    options = each_to(0.02, "x", "xx", *params)
    options["atol"] = dict.fromkeys(options["rtol"], 0.01)
    exact = {"x": 0.718438, "xx": 0.019465, "xi": -2.2228}
    yield "Heston's gradient, Hessian and five params, to 2% or 0.01", heston, options, exact

    # At x = 0.5 these are 1% of the norms, shared evenly among the entries.
    options = {"x": 0.5, "derivatives": ["xx"], "atol": {"x": 4e-4, "xx": 2.5e-4}}
    yield "the gradient and Hessian of `hjb` at d = 10, to 1%", bp.load("hjb", dim=10), options, {}


def _to_a_tolerance() -> Iterator[list[object]]:
    for label, problem, options, exact in _cases():
        runs = [estimate(problem, **options, max_seconds=LIMIT, seed=seed) for seed in SEEDS]
        met = sum("the tolerance was met" in run.explain() for run in runs)
        holds = [
            bool(low.flatten()[0] <= value <= high.flatten()[0])
            for run in runs
            for name, value in exact.items()
            for low, high in [run.derivatives[name].interval()]
        ]
        times = spread([run.seconds for run in runs])
        yield [label, times, f"{met} of {len(runs)}", f"{sum(holds)} of {len(holds)}" * bool(holds)]


def _cost_of_a_table() -> str:
    """Of its 100 derivatives, over that of the value, with the same trees and steps."""
    knots = {"ts": np.linspace(0, 1, 10), "xs": np.linspace(60, 150, 10)}
    params = knots | {"vols": np.tile(0.2 + 0.05 * np.linspace(1, -1, 10) ** 2, (10, 1))}
    local = bp.Euler("0.03 * x", "interp(t, x, ts, xs, vols) * x", step=1 / 32)
    problem = bp.Problem(1, 1, local, "-0.03 * u", "max(x - 100, 0)", params=params, x0=100)
    return ratio(
        *in_turn(
            3,
            lambda: estimate(problem, derivatives=["vols"], trees=2**19, seed=1).seconds,
            lambda: estimate(problem, trees=2**19, seed=1).seconds,
        )
    )


def run() -> None:
    """Print the tables."""
    header = ["Derivatives", "Seconds", "Tolerance met", "Intervals that hold"]
    table(header, _to_a_tolerance())
    print(f"\nThe derivatives in a table cost {_cost_of_a_table()} times the value.")
    _deltas()


def _deltas() -> None:
    """The first three references are derivatives of closed forms."""
    references = {
        "down_and_out": 0.830169,
        "double_barrier": 0.0484183,
        "cir_bond": -1.494242,
        "asian": asian()[1],
    }
    rows = []
    for name, reference in references.items():
        result = estimate(bp.load(name), max_seconds=SECONDS, gradient=True, seed=1)
        assert result.gradient is not None and result.gradient_stderr is not None
        delta, stderr = float(result.gradient[0]), float(result.gradient_stderr[0])
        flag = "" if result.reliable else ", flagged"
        errors_off = f"{(delta - reference) / stderr:+.1f}"
        relative = f"{stderr / abs(reference):.1e}{flag}"
        rows.append([f"`{name}`", f"{delta:.6f}", f"{reference:.6f}", relative, errors_off])
    table(["Problem", "`Du[0]`", "Reference", "Relative error", "Errors off"], rows)
