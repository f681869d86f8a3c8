"""The C baseline, and the ways in which the benchmark measures and checks."""

import contextlib
import json
import math
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import bptorch as bp

SOURCES = Path(__file__).parents[1] / "baseline"
#: The environment variable that names the device, so that further processes know it too.
DEVICE = "BPTORCH_BENCHMARK_DEVICE"
REFERENCE_ERROR = 1e-6  # relative, of the finite-difference values
Baseline = Callable[..., dict[str, float]]


def estimate(*arguments: Any, **options: Any) -> bp.Estimate:
    """`bp.estimate` on the benchmark's device."""
    return bp.estimate(*arguments, device=os.environ.get(DEVICE), **options)


def learn(*arguments: Any, **options: Any) -> bp.Solution:
    """`bp.learn` on the benchmark's device."""
    return bp.learn(*arguments, device=os.environ.get(DEVICE), **options)


@contextlib.contextmanager
def baseline(name: str = "paper_scheme", *flags: str) -> Iterator[Baseline]:
    """A C program, built; calling it with its arguments returns what it printed."""
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, name), SOURCES / f"{name}.c"
        compiler = [os.environ.get("CC", "cc"), "-O3", "-march=native", *flags]
        subprocess.run([*compiler, source, "-lm", "-o", program], check=True)

        def run(*arguments: object) -> dict[str, float]:
            return json.loads(subprocess.check_output([program, *map(str, arguments)]))

        yield run


def seconds(action: Callable[[], object]) -> float:
    """The time that `action` takes."""
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_turn(repeats: int, *measures: Callable[[], float]) -> list[list[float]]:
    """Each measure's values, taken in turn so that a change in load affects them all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [list(values) for values in zip(*rounds, strict=True)]


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """The median of the pairs' ratios, with their range."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def loss(results: Sequence[bp.Estimate]) -> float:
    """The figure of merit, (standard error + bias)^2 times seconds, over several runs."""
    variance = statistics.fmean((r.stderr + r.bias).item() ** 2 for r in results)
    return variance * statistics.fmean(r.seconds for r in results)


def two_digits(number: float) -> str:
    """A gain, without the digits that are noise."""
    return f"{float(f'{number:.2g}'):,g}" if number < 1e6 else f"{number:.1e}"


def spread(times: Sequence[float]) -> str:
    """Their median, with their range."""
    low, middle, high = map(two_digits, (min(times), statistics.median(times), max(times)))
    return f"{middle} ({low} to {high})"


def check(results: Sequence[bp.Estimate], exact: float, uncertainty: float = 0.0) -> str:
    """The pooled runs' error from the reference, in standard errors, and how many were flagged."""
    error = statistics.fmean(r.value.item() for r in results) - exact
    stderr = math.hypot(*(r.stderr.item() for r in results)) / len(results)
    flagged = sum(not r.reliable for r in results)
    text = f"{error / math.hypot(stderr, uncertainty or REFERENCE_ERROR * exact):+.1f}"
    if flagged:
        text += f", {flagged} of {len(results)} flagged"
    return text


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024  # bytes in a unit of `ru_maxrss`
    import resource  # which Windows lacks

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """`function(*arguments)` in a fresh process, and that process's peak resident memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def outcome(result: bp.Estimate, exact: Any, uncertainty: float = 0.0) -> list[str]:
    """The relative error with the bias, their ratio, the errors off, and the time.

    A system is shown by its first unknown.
    """
    value, stderr, bias = (
        float(a.flatten()[0]) for a in (result.value, result.stderr, result.bias)
    )
    exact = exact[0] if isinstance(exact, list) else exact
    flag = "" if result.reliable.all() else ", flagged"
    return [
        f"{(stderr + bias) / abs(exact):.1e}{flag}",
        f"{bias / stderr:.2f}",
        f"{(value - exact) / math.hypot(stderr, uncertainty):+.1f}",
        f"{result.seconds:.1f}",
    ]
