"""Steps, jumps and smiles, beside QuantLib. It needs the extra: pip install '.[benchmark]'."""

import functools
import math
import statistics
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from report import table

import bptorch as bp
from bench.measuring import (
    baseline,
    check,
    estimate,
    in_turn,
    loss,
    ratio,
    seconds,
    spread,
    two_digits,
)

SECONDS, SEEDS = 4, (101, 102, 103)
USUAL = {"kappa": 1.5, "theta": 0.04, "xi": 0.6, "rho": -0.7}  # with a rate of 3%
AT_THE_MONEY, MERTON = 8.581900, 11.736320


def _heston() -> bp.Problem:
    return bp.load("bates", rate=0)


def _heston_by_euler() -> bp.Problem:
    old = bp.load("heston_euler", **USUAL)
    diffusion = bp.Euler(["0.03 * x[0]", "kappa * (theta - v)"], old.diffusion.sigma)
    return old.replace(diffusion=diffusion, nonlinearity="-0.03 * u")


def _quantlib_call(engine: Callable[..., Any], is_heston: bool = True) -> Any:
    """The call at the money, priced by `engine(QuantLib, process)`."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.03, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    if is_heston:
        process = ql.HestonProcess(rate, none, spot, 0.04, *USUAL.values())
    else:
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.TARGET(), 0.2, days))
        process = ql.BlackScholesMertonProcess(spot, none, rate, flat)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(engine(ql, process))
    return option


def _quantlib_loss(seed: int) -> float:
    """Andersen's QE with 16 steps and antithetic paths. Its bias is not counted."""
    settings = {"timeSteps": 16, "antitheticVariate": True, "requiredSamples": 200_000}
    settings["seed"] = seed
    option = _quantlib_call(lambda ql, p: ql.MCEuropeanHestonEngine(p, "pseudorandom", **settings))
    return float(seconds(option.NPV) * option.errorEstimate() ** 2)


def _over_monte_carlo() -> Iterator[list[object]]:
    for label, problem in (("`Heston`", _heston()), ("`Euler`", _heston_by_euler())):
        theirs, ours = [], []
        for seed in SEEDS:
            theirs.append(_quantlib_loss(seed))
            ours.append(estimate(problem, max_seconds=SECONDS, workers=1, seed=seed))
        error = math.sqrt(loss(ours) / SECONDS)
        gain = statistics.fmean(theirs) / loss(ours)
        yield [label, f"{error:.1e}", check(ours, AT_THE_MONEY), two_digits(gain)]


def _finite_differences() -> Iterator[list[object]]:
    """QuantLib gets the coarsest of its grids that is within 0.1% of the known answer."""

    def on_a_line(n: int, ql: Any, process: Any) -> Any:
        return ql.FdBlackScholesVanillaEngine(process, n, 2 * n)

    def on_a_plane(n: int, ql: Any, process: Any) -> Any:
        return ql.FdHestonVanillaEngine(ql.HestonModel(process), n, 2 * n, n)

    for label, problem, exact, engine in (
        ("Black and Scholes's call", bp.load("merton", rate=0), 9.413403, on_a_line),
        ("Heston's call", _heston(), AT_THE_MONEY, on_a_plane),
    ):
        for n in (10, 14, 20, 28, 40, 56, 80, 112):
            option = _quantlib_call(functools.partial(engine, n), engine is on_a_plane)
            theirs = seconds(option.NPV)
            if abs(option.NPV() / exact - 1) < 1e-3:
                break
        ours = statistics.median(estimate(problem, rtol=1e-3, seed=s).seconds for s in SEEDS)
        yield [label, two_digits(ours), f"{theirs:.1g}"]


def _to_a_tolerance() -> Iterator[list[object]]:
    ten_years = bp.load("heston", horizon=10, rho=-0.9)
    langevin = bp.Euler("[x[1], -2 * (x[0] - 1.5 * sin(x[0] + pi / 16)) - x[1]]", "[0, sqrt(2)]")
    duffing = bp.Euler("[x[1], (0.42 * cos(t) - 0.1 * x[1] + x[0] - x[0]^3) / 0.01]", "[0, 0.123]")
    relative, absolute = {"rtol": 1e-3}, {"atol": 0.01}
    roots = bp.load("square_root")
    free = bp.Problem(2, 20, langevin, 0, "x[0]", x0=[0, -1])
    forced = bp.Problem(2, 2 * math.pi, duffing, 0, "x[0]", x0=[1, 0])
    cases: list[tuple[str, bp.Problem, dict[str, Any], float, float]] = [
        ("`heston`", bp.load("heston"), relative, 5.531208, 0),
        ("`heston`, T = 10, `rho` = -0.9", ten_years, relative, 13.084670, 0),
        ("`square_root`", roots, relative, float(roots.exact_at()), 0),
        ("`cir_bond`", bp.load("cir_bond"), relative, 0.8368481, 0),
        ("`asian`", bp.load("asian"), relative, 7.02701, 5e-5),
        ("`wave_in_ball`", bp.load("wave_in_ball"), relative, -0.6106392, 0),
        ("Langevin's oscillator, T = 20", free, absolute, 0.583, 3e-3),
        ("Duffing's, stiff and forced", forced, absolute, 0.480, 4e-3),
    ]
    for label, problem, goal, exact, uncertainty in cases:
        runs = [estimate(problem, max_seconds=30, seed=seed, **goal) for seed in SEEDS]
        asked = ", ".join(f"`{key}={value:g}`" for key, value in goal.items())
        yield [
            label,
            asked,
            spread([run.seconds for run in runs]),
            f"{statistics.median(_over_tolerance(run, goal) for run in runs):.1f}",
            check(runs, exact, uncertainty),
        ]


def _over_tolerance(run: bp.Estimate, goal: dict[str, float]) -> float:
    return float(run.stderr + run.bias) / (goal.get("atol") or goal["rtol"] * abs(float(run)))


def _jumps() -> Iterator[list[object]]:
    for name, exact in (("merton", MERTON), ("kou", 9.147317), ("bates", 10.121549)):
        pairs = [
            [estimate(bp.load(name, **more), rtol=1e-3, seed=seed) for more in ({}, {"rate": 0})]
            for seed in range(101, 106)
        ]
        both, without = ([run.seconds for run in runs] for runs in zip(*pairs, strict=True))
        yield [f"`{name}`", spread(both), ratio(both, without), check([p[0] for p in pairs], exact)]


def _smile() -> Iterator[list[object]]:
    problem, strikes = _heston(), {"K": np.linspace(80, 120, 20)}
    goals: list[dict[str, Any]] = [{"trees": 2**20}, {"atol": 2e-3}]
    for goal in goals:
        seeds = iter(np.repeat(SEEDS, 2).tolist())

        def timed(vary: Any, goal: dict[str, Any] = goal, seeds: Iterator[int] = seeds) -> float:
            return estimate(problem, vary=vary, seed=next(seeds), **goal).seconds

        many, one = in_turn(len(SEEDS), lambda: timed(strikes), lambda: timed(None))
        yield [", ".join(f"`{k}={v}`" for k, v in goal.items()), spread(many), ratio(many, one)]


def _without_structure() -> list[object]:
    """Each coordinate of `g` meets its neighbours at a wavelength of its own."""
    g = "sum(sin((1 + arange(d - 1) / d) * x[:-1] + x[1:]^2)) / d * 2"
    problem, theirs, ours = bp.Problem(20, 1, bp.Brownian(0.5), "0.3 * u^2", g), [], []
    with baseline() as in_c:
        for seed in SEEDS:
            theirs.append(in_c("chain", 20, 4e6))
            ours.append(estimate(problem, max_seconds=SECONDS, workers=1, seed=seed))
    gain = statistics.fmean(run["variance"] / run["trees_per_s"] for run in theirs) / loss(ours)
    off = check(ours, theirs[0]["value"], theirs[0]["stderr"])
    return [
        "A chain of sines, d = 20",
        f"{math.sqrt(loss(ours) / SECONDS):.1e}",
        off,
        two_digits(gain),
    ]


def run() -> None:
    """Print the tables. Those beside QuantLib are left out if it is not installed."""
    estimate(bp.load("bates"), rtol=0.01, seed=0)  # torch's first calls are slow
    header = ["Problem", f"Error in {SECONDS} s", "Errors off"]
    try:
        table([*header, "Gain over QuantLib"], list(_over_monte_carlo()))
        table(["To 0.1%", "Our seconds", "QuantLib's finite differences"], _finite_differences())
    except ImportError:
        print("For QuantLib's figures: pip install '.[benchmark]'", file=sys.stderr)
    table(["Problem", "Stop", "Seconds", "Error / tolerance", "Errors off"], _to_a_tolerance())
    table(["Problem", "Seconds", "Times as long as without jumps", "Errors off"], _jumps())
    table(["20 strikes", "Seconds", "Times as long as one strike"], _smile())
    table([*header, "Gain over C"], [_without_structure()])
