"""The default on an `f` that is no polynomial, beside multilevel Picard iteration in C."""

import math
import statistics
from collections.abc import Iterator

from report import table

import bptorch as bp
from bench.accuracy import SECONDS
from bench.measuring import Baseline, baseline, estimate, loss, two_digits

LEVELS = 5  # with 4, the first problem is 1.6% off
#: The C program's runs times d, in turn. Its stream is fixed, so the first gives the variance.
RUNS = (12_000, 1000, 1000)
# Our problem, its dimension, and its name in the C program.
RACES = [
    ("sine_gordon", 10, "sine_gordon"),
    ("sine_gordon", 100, "sine_gordon"),
    ("black_scholes", 10, "black_scholes"),
    ("black_scholes", 100, "black_scholes"),
    ("default_risk_100", 100, "default_risk"),
    ("counterparty_100", 100, "counterparty"),
]


def _gains(in_c: Baseline) -> Iterator[list[object]]:
    """Picard's bias is not counted against it."""
    gains = []
    for name, dim, in_c_name in RACES:
        problem, theirs, ours = bp.load(name, dim=dim), [], []
        for seed, runs in enumerate(RUNS):
            theirs.append(in_c(in_c_name, dim, LEVELS, runs // dim))
            ours.append(estimate(problem, max_seconds=SECONDS, workers=1, seed=seed))
        seconds = statistics.fmean(run["seconds"] for run in theirs)
        gains.append(theirs[0]["variance"] * seconds / loss(ours))
        value = statistics.fmean(run.value.item() for run in ours)
        flag = "" if all(run.reliable for run in ours) else ", flagged"
        yield [
            f"`{in_c_name}`, d = {dim}",
            f"{value:.7g}",
            f"{math.sqrt(loss(ours) / SECONDS):.1e}{flag}",
            f"{theirs[0]['value']:.5g} ± {theirs[0]['stderr']:.1g}",
            two_digits(gains[-1]),
        ]
    yield ["Geometric mean", "", "", "", two_digits(statistics.geometric_mean(gains))]


def run() -> None:
    """Print the table."""
    with baseline("multilevel_picard", "-ffast-math") as in_c:
        header = ["Problem", "Ours", f"Error in {SECONDS} s", "Picard", "Gain over Picard"]
        table(header, _gains(in_c))
