"""Do error bars cover when the surrogate is poor? Prints a table of `docs/reliability.md`.

python experiments/learned_calibration.py [--estimates 300] [--first-seed 1000]

Each estimate makes a poor, a fair or a good surrogate, and corrects it for a few seconds.
"""

import argparse
import functools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import few_dimensions
import no_structure
import numpy as np
import torch
from catalogue import Case, suite_references
from report import table

import bptorch as bp
from bptorch.learning import constants, extent, learn

KINDS, QUALITIES = ("grid", "network"), ("poor", "fair", "good")
CELLS = ({1: 12, 2: 8}, {1: 32, 2: 12}, extent.FIRST_CELLS)  # of the first of two grids
STEPS, PATHS = (4, 9, 20), 128  # of training
SECONDS = 3.0  # of the correction
FAR = 5  # standard errors
FAMILIES = [
    no_structure.mixture,
    no_structure.double_well,
    no_structure.linear_quadratic,
    no_structure.bounded_control,
    no_structure.waves,
]
FROM_THE_SUITE = ("fisher_kpp", "bounded_long", "unbounded_2", "two_rates_1")


class Outcome(NamedTuple):
    """One estimate. Its error is in standard errors, beyond its bias."""

    surrogate: str
    reliable: bool
    covers: bool
    error: float
    error_of_surrogate: float


@functools.cache
def named_cases() -> list[Case]:
    """Hard problems in one and two dimensions."""
    references, well = suite_references(), few_dimensions.cases()["far well"]
    found = [Case(name, bp.load(name), references[name][0]) for name in FROM_THE_SUITE]
    return [*found, Case("far well", well.problem, well.exact)]


def _case(kind: str, seed: int) -> Case:
    rng = np.random.default_rng(seed)
    if kind == "grid" and rng.uniform() < 0.3:
        return named_cases()[rng.integers(len(named_cases()))]
    family = FAMILIES[rng.integers(len(FAMILIES))]
    return family(int(rng.choice([1, 2] if kind == "grid" else [4, 5, 6])), seed)


def outcome(seed: int) -> Outcome:
    """Learn, then correct."""
    warnings.simplefilter("ignore", bp.ReliabilityWarning)
    torch.set_num_threads(1)
    kind, quality = KINDS[seed % 2], seed % 3
    case = _case(kind, seed)
    with (
        mock.patch.object(extent, "FIRST_CELLS", CELLS[quality]),
        mock.patch.multiple(constants, GRID_STEP_WORK=1, WALK_PATHS=(PATHS, PATHS)),
        mock.patch.object(learn, "measured_error", lambda *_: None),
    ):
        v = bp.learn(case.problem, steps=STEPS[quality], seed=seed)
    result = bp.estimate(
        case.problem,
        strategy="guided",
        surrogate=v,
        rtol=1e-3,
        max_seconds=SECONDS,
        workers=1,
        seed=seed,
    )
    low, high, value, stderr, bias = (
        float(each) for each in (*result.interval(), result.value, result.stderr, result.bias)
    )
    return Outcome(
        f"{QUALITIES[quality]} {kind}",
        bool(result.reliable),
        low <= case.exact <= high,
        (abs(value - case.exact) - bias) / stderr,
        abs(float(v(0, case.problem.x0)) / case.exact - 1),
    )


def _line(label: object, rows: list[Outcome]) -> list[object]:
    reliable = [row for row in rows if row.reliable]
    return [
        label,
        f"{np.median([row.error_of_surrogate for row in rows]):.0e}",
        f"{len(reliable)} of {len(rows)}",
        f"{np.mean([row.covers for row in reliable]):.1%}" if reliable else "-",
        sum(row.error > FAR for row in reliable),
    ]


def main() -> None:
    """Run the estimates on all cores."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimates", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1000, help="lower ones were tuned on")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.estimates)
    found = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for seed, row in zip(seeds, pool.map(outcome, seeds), strict=True):
            found.append(row)
            if row.reliable and not row.covers:
                print(f"seed {seed}: {row}", file=sys.stderr)
    labels = [f"{quality} {kind}" for kind in KINDS for quality in QUALITIES]
    lines = [_line(each, [row for row in found if row.surrogate == each]) for each in labels]
    header = ["Surrogate", "Its relative error, median", "Reliable", "Covered"]
    table([*header, f"Off by {FAR} errors"], [*lines, _line("all", found)])


if __name__ == "__main__":
    main()
