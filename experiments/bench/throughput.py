"""The paper's estimator beside the C baseline; growth of time and memory; a small call's cost."""

import math
import statistics

from report import table

import bptorch as bp
from bench.measuring import (
    Baseline,
    baseline,
    check,
    estimate,
    in_turn,
    ratio,
    seconds,
    with_peak_memory,
)


def _race(in_c: Baseline, dim: int, trees: float) -> list[object]:
    problem = bp.load("cos", dim=dim)

    def their_rate() -> float:
        return in_c("cos", dim, trees)["trees_per_s"]

    def our_rate() -> float:
        return trees / seconds(lambda: estimate(problem, trees=trees, strategy="plain"))

    theirs, ours = in_turn(9, their_rate, our_rate)
    return [
        dim,
        *(f"{statistics.median(rates) / 1e6:.2f}" for rates in (theirs, ours)),
        ratio(ours, theirs),
    ]


def _large_run(strategy: str, dim: int, trees: float) -> list[object]:
    result = estimate(bp.load("cos", dim=dim), trees=trees, strategy=strategy, seed=1)
    each = f"{result.seconds / trees * 1e9:.0f}"
    exact = math.cos(dim / 2) * math.exp(0.2)
    return [strategy, dim, f"{trees:.0e}", each, check([result], exact)]


def _small_call(name: str) -> list[object]:
    problem = bp.load(name)

    def plain() -> float:
        return seconds(lambda: estimate(problem, trees=1000, strategy="plain"))

    def default() -> float:
        return seconds(lambda: estimate(problem, trees=1000))

    times = in_turn(60, plain, default)
    return [name, *(f"{1e3 * statistics.median(each):.1f}" for each in times)]


def _two_cores(name: str) -> list[object]:
    """In trees a second, for the same trees: as many as take two cores over 4 s."""
    problem = bp.load(name)
    trees = 2 * estimate(problem, max_seconds=4, seed=1).trees

    def on(workers: int) -> float:
        return estimate(problem, trees=trees, workers=workers, seed=1).seconds

    one, two = in_turn(3, lambda: on(1), lambda: on(2))
    return [name, f"{statistics.median(two):.1f}", ratio(one, two)]


def run() -> None:
    """Print the four tables."""
    with baseline() as in_c:
        header = ["`cos`, d", "C, one core (M trees/s)", "`Plain`, two cores", "Ratio"]
        table(header, (_race(in_c, dim, trees) for dim, trees in [(20, 6e6), (100, 2e6)]))
    sizes = [
        ("plain", 20, 1e6),
        ("plain", 20, 1e7),
        ("plain", 20, 1e8),
        ("plain", 100, 1e7),
        ("plain", 1000, 1e6),
        ("auto", 20, 1e8),
        ("auto", 1000, 1e6),
    ]
    runs = (with_peak_memory(_large_run, *size) for size in sizes)
    header = ["Strategy", "d", "Trees", "ns a tree", "Errors off", "Peak MB"]
    table(header, ([*row, f"{peak:.0f}"] for row, peak in runs))
    table(
        ["1,000 trees", "`Plain` (ms)", "Default (ms)"],
        map(_small_call, ["cos", "allen_cahn", "ou_burgers"]),
    )
    header = ["The default", "Seconds on two cores", "Times as fast as on one"]
    table(header, map(_two_cores, ["cos", "allen_cahn", "sine_gordon"]))
