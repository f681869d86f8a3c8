"""The paper's estimator beside the C baseline; growth of time and memory; two cores."""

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

    theirs, ours = in_turn(5, their_rate, our_rate)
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


def _two_cores(name: str) -> list[object]:
    """In trees a second, for the same trees: as many as take two cores 4 s or more."""
    problem = bp.load(name)
    trees = estimate(problem, max_seconds=5, seed=1).trees
    while estimate(problem, trees=trees, seed=1).seconds < 4:
        trees *= 2

    def on(workers: int) -> float:
        return estimate(problem, trees=trees, workers=workers, seed=1).seconds

    one, two = in_turn(3, lambda: on(1), lambda: on(2))
    return [name, f"{statistics.median(two):.1f}", ratio(one, two)]


def run() -> None:
    """Print the three tables."""
    with baseline() as in_c:
        header = ["`cos`, d", "C, one core (M trees/s)", "`Plain`, two cores", "Ratio"]
        table(header, (_race(in_c, dim, trees) for dim, trees in [(20, 4e6), (100, 1e6)]))
    sizes = [
        ("plain", 20, 1e6),
        ("plain", 20, 1e8),
        ("plain", 100, 4e6),
        ("plain", 1000, 1e6),
        ("auto", 20, 2e6),
        ("auto", 1000, 1e5),
    ]
    runs = (with_peak_memory(_large_run, *size) for size in sizes)
    header = ["Strategy", "d", "Trees", "ns a tree", "Errors off", "Peak MB"]
    table(header, ([*row, f"{peak:.0f}"] for row, peak in runs))
    header = ["The default", "Seconds on two cores", "Times as fast as on one"]
    table(header, map(_two_cores, ["cos", "allen_cahn", "sine_gordon"]))
