"""`Guided` with no network: any `f`, strong linear terms, rough surrogates, and its one cell."""

import math
from typing import Any

import torch
from catalogue import shipped, suite_references
from report import table
from torch import Tensor

import bptorch as bp
from bench.measuring import estimate, in_turn, outcome, ratio
from bptorch.problems.problem import model_of
from bptorch.studies.reference import reference

OFF = 1.05


def _rough_wave(t: Tensor, x: Tensor) -> Tensor:
    return torch.tanh((x.sum(-1) / 20 - OFF * 0.75 * (5 - t)) / OFF) / 2 - 0.5


def _rough_front(t: Tensor, x: Tensor) -> Tensor:
    return torch.sigmoid((OFF * t + x.sum(-1) / 2) / OFF)


def _row(
    label: str, problem: bp.Problem, exact: Any, uncertainty: float = 0.0, **options: Any
) -> list[str]:
    options = {"rtol": 1e-3, "max_seconds": 30, "strategy": "guided", "seed": 1, **options}
    return [label, *outcome(estimate(problem, **options), exact, uncertainty)]


def _against_splitting(name: str, **changes: float) -> list[str]:
    case = shipped(name, **changes)

    def loss(strategy: str) -> float:
        result = estimate(case.problem, max_seconds=2, strategy=strategy, workers=1)
        return result.stderr.item() ** 2 * result.seconds

    return [case.label, ratio(*in_turn(3, lambda: loss("splitting"), lambda: loss("guided")))]


def run() -> None:
    """Print the two tables."""
    rows = []
    for name, (exact, uncertainty) in suite_references().items():
        if not model_of(bp.load(name)).is_polynomial:
            rows.append(_row(f"`{name}`", bp.load(name), exact, uncertainty))
    drift, potential = (
        bp.Problem(1, 2, bp.Brownian(), f, "cos(x)", x0=0.3)
        for f in ("3 * Du[0]", "-5 * cos(x[0])^2 * u")
    )
    rows.append(_row("`3 * Du[0]`", drift, math.cos(6.3) / math.e))
    rows.append(_row("`-5 * cos(x[0])^2 * u`, to 1%", potential, reference(potential), rtol=1e-2))
    for name, v, exact in [("wave_5", _rough_wave, -0.5), ("burgers_steep", _rough_front, 0.5)]:
        rows.append(_row(f"`{name}`, surrogate 5% off", bp.load(name), exact, surrogate=v))
    table(["Problem", "Relative error", "Bias / stderr", "Errors off", "Seconds"], rows)
    gains = [
        _against_splitting("cos"),
        _against_splitting("allen_cahn", dim=10, horizon=1),
        _against_splitting("ou_power"),
        _against_splitting("ou_burgers", c=0.3),
    ]
    table(["Problem", "Gain of `Guided` over `Splitting`"], gains)
