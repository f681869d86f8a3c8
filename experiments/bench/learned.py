"""The default where it learns: problems of many directions, d = 1000, and `learn` on its own."""

import math
import time

import many_directions
import numpy as np
import torch
from report import table
from scipy import special, stats

import bptorch as bp
from bench.measuring import estimate, learn, outcome, with_peak_memory
from bptorch.problems.problem import exact_solution

STEPS = 20  # of training, that are timed


def _in_high_dimension(name: str) -> list[str]:
    dim = 1000
    if name == "wave_2":
        exact = -0.5 - math.tanh(1.5) / 2
    else:  # by the Cole-Hopf transform, where |X_T|^2 is twice a chi-square
        r = np.linspace(dim / 4, 2 * dim, 20_001)
        logs = stats.chi2.logpdf(r, dim) - 10 * np.log((1 + 2 * r) / 2)
        exact = -(special.logsumexp(logs) + math.log(r[1] - r[0])) / 10
    problem = bp.load(name, dim=dim)
    seconds_a_step = []
    for each in (bp.load(name), problem):
        began = time.perf_counter()
        learn(each, steps=STEPS, seed=1)
        seconds_a_step.append(f"{(time.perf_counter() - began) / STEPS:.2f}")
    result = estimate(problem, rtol=1e-3, max_seconds=120, seed=1)
    return [*outcome(result, exact), " / ".join(seconds_a_step)]


def _alone(name: str, low: float, high: float) -> list[str]:
    problem, began = bp.load(name), time.perf_counter()
    v = learn(problem, (low, high), max_seconds=60, seed=1)
    seconds = time.perf_counter() - began
    draws = torch.rand(10_000, problem.dim + 1, generator=torch.Generator().manual_seed(2))
    t, x = problem.horizon * draws[:, 0], low + (high - low) * draws[:, 1:]
    exact = exact_solution(problem, t, x)
    assert exact is not None
    error = (v.cpu()(t, x) - exact[:, 0]).square().mean().sqrt()
    return [f"`{name}`", f"[{low:g}, {high:g}]", f"{error:.1e}", f"{seconds:.0f}"]


def run() -> None:
    """Print the three tables."""
    header = ["Problem", "Relative error", "Bias / stderr", "Errors off", "Seconds"]
    rows = (
        [
            case.label,
            *outcome(estimate(case.problem, rtol=3e-3, max_seconds=120, seed=1), case.exact),
        ]
        for case in many_directions.cases()
    )
    table(header, rows)
    measured = (
        (name, *with_peak_memory(_in_high_dimension, name)) for name in ("wave_2", "hjb_10")
    )
    rows = ([f"`{name}`, d = 1000", *row, f"{peak:.0f}"] for name, row, peak in measured)
    table([*header, "Seconds a step, d = 100 / 1000", "Peak MB"], rows)
    table(
        ["Problem", "Region", "Root mean square error", "Seconds"],
        (_alone(*each) for each in [("wave_2", -1, 1), ("bounded_10", 0, 2)]),
    )
