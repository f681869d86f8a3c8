"""The time to a given standard error under the default strategy."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
from catalogue import Case, shipped
from report import table

import bptorch as bp
from bench.measuring import Baseline, baseline, check, estimate, in_turn, loss, ratio, two_digits

SECONDS = 4  # of each run: long enough that the pilot is a small part
REPEATS = 3
# Each problem, and the C program's arguments.
RACES: list[tuple[str, dict[str, float], tuple[float, ...]]] = [
    ("cos", {"dim": 20}, (20, 4e6)),
    ("allen_cahn", {"dim": 100, "horizon": 0.3}, (100, 1e6, 0.3)),
    ("allen_cahn", {"dim": 10, "horizon": 1}, (10, 2e6, 1)),
    ("ou_power", {}, (1, 2e6)),
    ("ou_burgers", {"c": 0.3}, (1, 3e6, 0.3)),
    ("ou_square", {"c": 0.08}, (1, 3e6, 0.08)),
]


def _race(
    in_c: Baseline, name: str, changes: dict[str, float], arguments: tuple[float, ...]
) -> tuple[float, list[object]]:
    """The C program's variance times seconds over ours, and a row. Both use one core."""
    case, theirs, ours = shipped(name, **changes), [], []
    for seed in range(REPEATS):
        theirs.append(in_c(name, *arguments))
        ours.append(estimate(case.problem, max_seconds=SECONDS, workers=1, seed=seed))
    gain = statistics.fmean(run["variance"] / run["trees_per_s"] for run in theirs) / loss(ours)
    stderr = math.sqrt(loss(ours) / SECONDS)
    return gain, [case.label, f"{stderr:.1e}", check(ours, case.exact), two_digits(gain)]


def _gains(in_c: Baseline) -> Iterator[list[object]]:
    gains = []
    for race in RACES:
        gain, row = _race(in_c, *race)
        gains.append(gain)
        yield row
    yield ["Geometric mean", "", "", two_digits(statistics.geometric_mean(gains))]
    yield _race(in_c, "cos", {"dim": 100}, (100, 1e6))[1]


def _to_tolerance(case: Case, stop: dict[str, Any]) -> list[object]:
    runs = [estimate(case.problem, max_seconds=60, seed=seed, **stop) for seed in range(5)]
    asked = ", ".join(f"`{key}={value:g}`" for key, value in stop.items())
    return [case.label, asked, f"{max(run.seconds for run in runs):.2f}", check(runs, case.exact)]


def _decay(case: Case) -> list[object]:
    """How the true error falls with the trees. It is taken from the reference, not an error bar."""
    sizes = [10**4, 4 * 10**4, 16 * 10**4]
    repeats = 32
    levels = [
        [estimate(case.problem, trees=n, seed=n + seed) for seed in range(repeats)] for n in sizes
    ]
    errors = [
        math.sqrt(statistics.fmean((run.value.item() - case.exact) ** 2 for run in runs))
        for runs in levels
    ]
    slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    tail = statistics.median(run.tail_index.item() for run in levels[-1])
    plain = estimate(case.problem, trees=sizes[-1], strategy="plain", seed=1).tail_index.item()
    return [
        case.label,
        *(f"{error:.1e}" for error in errors),
        f"{slope:.2f}",
        f"{tail:.2f}",
        f"{plain:.2f}",
    ]


def _gradient_cost(strategy: str) -> list[object]:
    problem = bp.load("cos", dim=100)
    options: dict[str, Any] = {"trees": 1e5, "strategy": strategy}
    alone, both = in_turn(
        5,
        lambda: estimate(problem, **options).seconds,
        lambda: estimate(problem, gradient=True, **options).seconds,
    )
    return [strategy, ratio(both, alone)]


def run() -> None:
    """Print the gains over C, the hard problems, and the cost of a gradient."""
    with baseline() as in_c:
        table(
            ["Problem", f"Standard error in {SECONDS} s", "Errors off", "Gain over C"], _gains(in_c)
        )
    squares = [shipped("ou_square", dim=2, c=0.2), shipped("ou_square", dim=3, c=0.15)]
    goals = [
        (shipped("hjb", c=1), {"atol": 1e-4}),
        (shipped("allen_cahn", dim=1000, horizon=1), {"rtol": 1e-4}),
    ]
    goals += [(case, {"rtol": 3e-3}) for case in squares]
    table(
        ["Problem", "Stop", "Seconds, slowest of 5", "Errors off"],
        (_to_tolerance(*goal) for goal in goals),
    )
    header = [
        "Root mean square error",
        "1e4 trees",
        "4e4",
        "1.6e5",
        "Slope",
        "Tail index",
        "`Plain`'s tail index",
    ]
    table(header, map(_decay, squares))
    table(
        ["`cos`, d = 100", "Time with `gradient=True`, over time without"],
        map(_gradient_cost, ["auto", "plain"]),
    )
