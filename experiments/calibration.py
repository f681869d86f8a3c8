"""Do reliable error bars cover the truth? Prints the tables of `docs/reliability.md`.

python experiments/calibration.py [--problems 100] [--strategies auto plain ...] [--long] [--tuning]

The thresholds of the verdict are chosen with `--tuning`, whose problems are never reported on.
"""

import argparse
import functools
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from random_problems import RandomProblem, random_problem
from report import table

import bptorch as bp
from bptorch.problems.problem import exact_solution

ANY_F = "auto, any f"  # the default, on problems whose `f` is no polynomial
IN_DOMAIN, BY_EULER = "auto, in a domain", "auto, Euler"
STRATEGIES = ("auto", "plain", "importance", "resampling", "guided", ANY_F, IN_DOMAIN, BY_EULER)
TUNING_SEEDS, REPORTED_SEEDS = 0, 1_000_000  # the first of each
MAX_SECONDS = 2.0  # of a call. Of the short ones, only those on hopeless problems reach it
FAR = 5  # standard errors


class Run(NamedTuple):
    """A kind of call, which each problem gets with and without the gradient."""

    label: str
    stop: dict[str, Any]
    points: int
    seeds: int


RUNS = (
    Run("200", {"trees": 200}, 1, 2),
    Run("200", {"trees": 200}, 40, 1),
    Run("500", {"trees": 500}, 1, 2),
    Run("500", {"trees": 500}, 20, 1),
    Run("5,000", {"trees": 5000}, 1, 1),
    Run("5,000", {"trees": 5000}, 6, 1),
    Run("`rtol=0.01`", {"rtol": 0.01, "trees": 60_000}, 1, 1),
)
# Only the clock ends these. They are long enough for pilot trees, frames and large groups.
LONG_RUNS = (Run(f"`max_seconds={MAX_SECONDS:g}`", {}, 1, 1),)


class Outcome(NamedTuple):
    """One point of one call. Its error is in standard errors, beyond its bias."""

    problem: int
    is_benign: bool
    strategy: str
    run: str
    gradient: bool
    reliable: bool
    covers: bool = False
    error: float = 0.0
    gradient_covers: float = 0.0  # the share of its coordinates


def _call(
    case: RandomProblem, run: Run, rng: np.random.Generator, **options: Any
) -> Iterator[tuple[Any, ...]]:
    """For each point of one call, the last fields of its `Outcome`."""
    x, t = case.points(run.points, rng)
    where = torch.tensor(x, requires_grad=True)
    exact = exact_solution(case.problem, torch.tensor(t), where)
    assert exact is not None
    u, (Du,) = exact[:, 0].detach(), torch.autograd.grad(exact.sum(), where)
    seed = int(rng.integers(2**53))
    try:
        result = bp.estimate(
            case.problem, x, t, seed=seed, workers=1, max_seconds=MAX_SECONDS, **run.stop, **options
        )
    except bp.BudgetError:
        yield from [(False,)] * run.points
        return
    low, high = result.interval()
    quantile = (high - result.value - result.bias) / result.stderr
    slopes = torch.zeros(run.points)
    if result.gradient is not None and result.gradient_stderr is not None:
        is_within = (result.gradient - Du).abs() <= quantile[:, None] * result.gradient_stderr
        slopes = is_within.float().mean(1)
    errors = ((result.value - u).abs() - result.bias) / result.stderr
    columns = result.reliable, (low <= u) & (u <= high), errors, slopes
    yield from zip(*(column.tolist() for column in columns), strict=True)


def _case(seed: int, strategy: str) -> RandomProblem:
    case = random_problem(seed, is_polynomial=strategy != ANY_F)
    if strategy == IN_DOMAIN:
        return case.in_a_domain(np.random.default_rng([seed, len(STRATEGIES)]))
    return case.by_euler() if strategy == BY_EULER else case


def outcomes(runs: Sequence[Run], job: tuple[int, str]) -> list[Outcome]:
    """All the runs of one problem under one strategy."""
    seed, strategy = job
    case, name = _case(seed, strategy), strategy.split(",")[0]
    rng = np.random.default_rng([seed, STRATEGIES.index(strategy)])
    found = []
    warnings.simplefilter("ignore", bp.ReliabilityWarning)
    torch.set_num_threads(1)
    for run in runs:
        for gradient in [False, True] * run.seeds:
            for rest in _call(case, run, rng, strategy=name, gradient=gradient):
                found.append(Outcome(seed, case.is_benign, strategy, run.label, gradient, *rest))
    return found


def _share(rows: Sequence[Outcome], of: Callable[[Outcome], float]) -> str:
    return f"{np.mean([of(row) for row in rows]):.1%}" if rows else "-"


def _line(rows: Sequence[Outcome]) -> list[object]:
    reliable = [row for row in rows if row.reliable]
    benign = [[row for row in rows if row.is_benign and row.gradient == g] for g in (False, True)]
    return [
        f"{len(reliable):,} of {len(rows):,}",
        _share(reliable, lambda row: row.covers),
        _share([row for row in reliable if row.gradient], lambda row: row.gradient_covers),
        sum(row.error > FAR for row in reliable),
        " / ".join(_share(each, lambda row: not row.reliable) for each in benign),
    ]


def show(found: Sequence[Outcome]) -> None:
    """Print a row for each strategy and run, and the problem that covers worst."""
    by_run: dict[tuple[str, str], list[Outcome]] = {}
    by_problem: dict[tuple[str, int], list[Outcome]] = {}
    for row in found:
        by_run.setdefault((row.strategy, row.run), []).append(row)
        by_problem.setdefault((row.strategy, row.problem), []).append(row)
    header = ["Strategy", "Trees", "Reliable", "Covered", "`Du` covered", f"Off by {FAR} errors"]
    lines = ([*key, *_line(rows)] for key, rows in by_run.items())
    table([*header, "Benign flagged, without / with `Du`"], lines)

    worst: dict[str, tuple[float, int, int]] = {}
    for (strategy, seed), rows in by_problem.items():
        covers = [row.covers for row in rows if row.reliable]
        if len(covers) > max(len(rows) / 10, 2):
            entry = (float(np.mean(covers)), len(covers), seed)
            worst[strategy] = min(worst.get(strategy, entry), entry)
    table(
        ["Strategy", "Least coverage of a problem", "Its reliable results", "Problem"],
        (
            [strategy, f"{share:.0%}", count, f"{seed}: {_case(seed, strategy).label}"]
            for strategy, (share, count, seed) in worst.items()
        ),
    )


def main() -> None:
    """Run every problem under every strategy, on all cores."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--strategies", nargs="+", default=STRATEGIES, choices=STRATEGIES)
    parser.add_argument("--long", action="store_true", help="long runs in place of short ones")
    parser.add_argument("--tuning", action="store_true")
    options = parser.parse_args()
    first = TUNING_SEEDS if options.tuning else REPORTED_SEEDS
    jobs = [(first + n, name) for name in options.strategies for n in range(options.problems)]
    of_job = functools.partial(outcomes, LONG_RUNS if options.long else RUNS)
    found, began = [], time.perf_counter()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for done, rows in enumerate(pool.map(of_job, jobs), 1):
            found += rows
            seconds = time.perf_counter() - began
            print(f"\r{done} of {len(jobs)} after {seconds:.0f} s", end="", file=sys.stderr)
    print(file=sys.stderr)
    show(found)


if __name__ == "__main__":
    main()
