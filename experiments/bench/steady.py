"""Steady states, fluxes and sets: the time to a tolerance, and a map."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from report import table
from scipy import integrate

import bptorch as bp
from bench.measuring import check, estimate, spread

SEEDS, RTOL = (101, 102, 103), 1e-3


def _absorbed_at_centre(dim: int) -> float:
    """For `absorbing_ball`, by collocation in the radius."""
    r = np.linspace(0, 1, 101)
    found = integrate.solve_bvp(
        lambda _, y: np.stack([y[1], y[0] ** 2]),
        lambda inner, outer: np.array([inner[1], outer[0] - 1]),
        r, np.stack([1 + 0 * r, 0 * r]), S=np.diag([0.0, 1.0 - dim]), tol=1e-8,
    )  # fmt: skip
    return float(found.y[0, 0])


def _cases() -> Iterator[tuple[str, dict[str, Any], float | None, float]]:
    """A problem, its changes, its reference unless it has an `exact`, and the limit in seconds."""
    yield from (("exit_time", {"dim": dim}, None, 20) for dim in (1, 2, 3))
    yield "absorbing_ball", {}, 0.863972, 20
    yield "l_shape", {}, 0.13105, 20
    yield "bratu", {}, 0.328952, 20
    yield from (("discounted_control", {"dim": dim}, None, 20) for dim in (1, 2, 3))
    yield "cooling_slab", {}, 0.369556, 20
    yield "drifting_layer", {}, 0.560875, 20
    yield "exit_time", {"dim": 100}, None, 20
    yield "absorbing_ball", {"dim": 50}, _absorbed_at_centre(50), 60
    yield "discounted_control", {"dim": 50}, None, 60


def _to_a_tolerance() -> Iterator[list[object]]:
    for name, changes, reference, limit in _cases():
        problem = bp.load(name, **changes)
        runs = [estimate(problem, rtol=RTOL, max_seconds=limit, seed=seed) for seed in SEEDS]
        exact = float(problem.exact_at()) if reference is None else reference
        met = sum("the tolerance was met" in run.explain() for run in runs)
        error = float(np.median([float((run.stderr + run.bias) / run.value) for run in runs]))
        times, off = (
            spread([run.seconds for run in runs]),
            check(runs, exact, 5e-6 * bool(reference)),
        )
        yield [f"`{name}`", problem.dim, times, f"{met} of {len(runs)}", f"{error:.3%}", off]


def _map() -> str:
    problem, line = bp.load("l_shape"), np.linspace(-1, 1, 50)
    x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    aim = 0.01 * 0.1494  # of the largest value
    run = estimate(problem, x[problem.domain.contains(x)], atol=aim, max_seconds=30, seed=SEEDS[0])
    share = float((run.reliable & (run.stderr + run.bias <= aim)).float().mean())
    seconds = math.ceil(run.seconds)
    return f"{share:.1%} of {len(run.value):,} points are reliable to 1% after {seconds} s."


def run() -> None:
    """Print the tables."""
    table(["Problem", "d", "Seconds", "Tolerance met", "Error", "Errors off"], _to_a_tolerance())
    print(f"\nOn the L-shaped domain, {_map()}")
