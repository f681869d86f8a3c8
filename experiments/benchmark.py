"""Measures every figure of `docs/benchmarks.md`, and prints its tables. Run it on an idle machine.

python experiments/benchmark.py [PART ...] [device=cuda]
"""

import argparse
import os
import warnings

from bench import (
    accuracy,
    dates,
    device,
    frames,
    greeks,
    guided,
    learned,
    learning,
    measuring,
    picard,
    processes,
    release,
    scale,
    steady,
    strategies,
    throughput,
    unstructured,
)

import bptorch as bp

MODULES = [accuracy, picard, frames, throughput, release, strategies, guided, learned, greeks]
MODULES += [unstructured, processes, dates, steady, learning, scale, device]
PARTS = {module.__name__.split(".")[-1]: module.run for module in MODULES}


def main() -> None:
    """Run the parts that are named, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join([*PARTS, "device=..."]))
    words = parser.parse_args().parts
    for word in words:
        if word.startswith("device="):
            os.environ[measuring.DEVICE] = word.removeprefix("device=")
    names = [word for word in words if not word.startswith("device=")] or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(
            f"no part is named {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}"
        )
    warnings.simplefilter("ignore", bp.ReliabilityWarning)  # the tables say what was flagged
    for name in names:
        print(f"\n## {name}", flush=True)
        PARTS[name]()


if __name__ == "__main__":
    main()
