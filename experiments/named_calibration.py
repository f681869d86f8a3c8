"""Do error bars cover on the shipped problems with boundaries or steps? For `docs/reliability.md`.

python experiments/named_calibration.py [--seeds 20]

Each run has `rtol=0.01`, and at most `SECONDS` on one core.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from catalogue import suite_references
from report import table

import bptorch as bp

SECONDS = 6.0
FIRST_SEED = 1000  # lower ones were tuned on
FAR = 5  # standard errors


def outcome(job: tuple[str, int]) -> tuple[bool, bool, float]:
    """Whether a run is reliable, whether it covers, and its error beyond its bias."""
    warnings.simplefilter("ignore", bp.ReliabilityWarning)
    torch.set_num_threads(1)
    name, seed = job
    exact = suite_references("boundaries")[name][0]
    result = bp.estimate(bp.load(name), rtol=0.01, max_seconds=SECONDS, seed=seed)
    low, high = result.interval()
    error = ((result.value - exact).abs() - result.bias) / result.stderr
    return bool(result.reliable), bool(low <= exact <= high), float(error)


def _line(label: str, rows: np.ndarray) -> list[object]:
    reliable = rows[rows[:, 0] > 0]
    covered = f"{reliable[:, 1].mean():.1%}" if len(reliable) else "-"
    return [label, f"{len(reliable)} of {len(rows)}", covered, int((reliable[:, 2] > FAR).sum())]


def main() -> None:
    """Run every problem with every seed, on all cores."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    names, seeds = list(suite_references("boundaries")), parser.parse_args().seeds
    jobs = [(names[k // seeds], FIRST_SEED + k) for k in range(len(names) * seeds)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = np.array(list(pool.map(outcome, jobs)))
    lines = map(_line, [f"`{name}`" for name in names], np.split(found, len(names)))
    header = ["Problem", "Reliable", "Covered", f"Off by {FAR} errors"]
    table(header, [*lines, _line("all", found)])


if __name__ == "__main__":
    main()
