"""Events and rights to exercise. The row beside QuantLib needs: pip install '.[benchmark]'."""

import statistics
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from contracts import random_contract
from report import table

import bptorch as bp
from bench.measuring import check, estimate, seconds, spread

SEEDS = (101, 102, 103)
#: Becker, Cheridito and Jentzen's 95% intervals for the max-call, by the dimension.
PUBLISHED = {2: (13.880, 13.910), 5: (26.138, 26.174), 10: (38.300, 38.367), 100: (83.357, 83.862)}
LIMIT = 30  # seconds for each of those


def _to_a_tolerance() -> Iterator[list[object]]:
    long_put = {"horizon": 3, "r": 0.04, "q": 0.04, "K": 100, "x0": 100}
    cases: list[tuple[str, dict[str, Any], float, float, float]] = [
        ("discrete_barrier", {}, 5e-4, 8.5839, 5e-5),
        ("discrete_barrier", {"n": 252}, 5e-4, 7.970, 5e-4),
        ("dividend", {}, 5e-4, 6.85920, 0),
        ("autocall", {}, 5e-4, 99.5855, 0),
        ("bermudan_put", {}, 2e-4, 4.477811, 0),
        ("american_put", {}, 5e-4, 4.486674, 0),
        ("american_put", long_put, 5e-4, 12.605212, 0),
        ("american_heston", {}, 2e-3, 0.52003, 1e-5),
        ("geometric_basket", {}, 1e-3, 4.481333, 0),
    ]
    for name, changes, rtol, exact, uncertainty in cases:
        problem = bp.load(name, **changes)
        runs = [estimate(problem, rtol=rtol, max_seconds=60, seed=seed) for seed in SEEDS]
        label = f"`{name}`" + "".join(f", {k} = {v}" for k, v in list(changes.items())[:1])
        covered = sum(bool(low <= exact <= high) for low, high in (run.interval() for run in runs))
        times = spread([run.seconds for run in runs])
        yield [
            label,
            f"{rtol:g}",
            times,
            check(runs, exact, uncertainty),
            f"{covered} of {len(runs)}",
        ]


def _interval(run: bp.Estimate) -> tuple[str, float]:
    low, high = map(float, run.interval())
    return f"{low:.3f} to {high:.3f}" + ", flagged" * (not run.reliable), high - low


def _max_calls() -> Iterator[list[object]]:
    for dim, (low, high) in PUBLISHED.items():
        run = estimate(bp.load("max_call", dim=dim), max_seconds=LIMIT, seed=SEEDS[0])
        shown, width = _interval(run)
        yield [dim, shown, f"{low:.3f} to {high:.3f}", f"{width / (high - low):.2f}"]


def _beside_quantlib() -> Iterator[list[object]]:
    """Its regression gives a lower bound alone. We get as long as it took, on one core."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.1)
    )
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.TARGET(), 0.2, days))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    assets = [ql.BlackScholesMertonProcess(spot, dividend, rate, flat)] * 5
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    engine = ql.MCAmericanBasketEngine(
        ql.StochasticProcessArray(assets, np.eye(5).tolist()), "pseudorandom", timeSteps=9,
        antitheticVariate=True, requiredSamples=250_000, nCalibrationSamples=20_000, seed=SEEDS[0],
    )  # fmt: skip
    option.setPricingEngine(engine)
    theirs = seconds(option.NPV)
    low, high = (option.NPV() + side * 1.96 * option.errorEstimate() for side in (-1, 1))
    yield [
        "`MCAmericanBasketEngine`",
        f"{theirs:.0f}",
        f"{low:.3f} to {high:.3f}, of a lower bound",
    ]
    ours = estimate(bp.load("max_call"), max_seconds=theirs, workers=1, seed=SEEDS[0])
    yield ["bptorch", f"{ours.seconds:.0f}", _interval(ours)[0]]


def _poor(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    return 8 + 4 * torch.sin(x.mean(1) / 20 + t)


def _coverage() -> Iterator[list[object]]:
    """Generated contracts, whose values come from backward induction."""
    rules: dict[str, dict[str, Any]] = {
        "a sine wave": {"surrogate": _poor, "trees": 1000},
        "learned for `trees=500`": {"trees": 500},
        "learned for `trees=4000`": {"trees": 4000},
        "learned for `max_seconds=3`": {"max_seconds": 3},
    }
    for number, (rule, options) in enumerate(rules.items()):
        reliable, covered, widths = 0, 0, []
        for seed in range(1000 + 50 * number, 1050 + 50 * number):
            problem, exact, _ = random_contract(seed)
            run = estimate(problem, seed=seed, **options)
            low, high = map(float, run.interval())
            reliable, covered = reliable + bool(run.reliable), covered + (low <= exact <= high)
            widths.append((high - low) / exact)
        yield [rule, f"{reliable} of 50", f"{covered} of 50", f"{statistics.median(widths):.2%}"]


def run() -> None:
    """Print the tables."""
    estimate(bp.load("bermudan_put", n=2), trees=100, seed=0)  # torch's first calls are slow
    table(["Problem", "`rtol`", "Seconds", "Errors off", "Intervals that hold"], _to_a_tolerance())
    table(["d", f"95% interval in {LIMIT} s", "Published", "Ratio of widths"], _max_calls())
    try:
        table(["The max-call at d = 5", "Seconds", "95% interval"], list(_beside_quantlib()))
    except ImportError:
        print("For QuantLib's figures: pip install '.[benchmark]'", file=sys.stderr)
    table(["Rule", "Reliable", "Intervals that hold", "Median width"], _coverage())
