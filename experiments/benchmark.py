"""Measures every figure of `docs/benchmarks.md`, and prints its tables. Run it on an idle machine.

python experiments/benchmark.py [PART ...]
"""

import argparse
import warnings

from bench import accuracy, greeks, guided, learned, learning, scale, strategies, throughput

import bptorch as bp

PARTS = {
    part.__name__.split(".")[-1]: part.run
    for part in (throughput, accuracy, strategies, guided, learned, greeks, learning, scale)
}


def main() -> None:
    """Run the parts that are named, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    names = parser.parse_args().parts or list(PARTS)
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
