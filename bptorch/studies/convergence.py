"""The paper's study (arXiv:1603.01727): many independent runs at each of several sample sizes.

The spread among the runs measures the error without trusting any run's own error bar. With a finite
variance it falls like `n^(-1/2)` in the number of trees `n`; a flatter slope points to a heavy
tail.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from bptorch.errors import ProblemError, ReliabilityWarning
from bptorch.problems.points import placement, query
from bptorch.problems.problem import Problem, model_of
from bptorch.solver.estimator import estimate
from bptorch.solver.results import Interrupted
from bptorch.statistics.estimate import Estimate
from bptorch.strategies.base import Strategy
from bptorch.studies.reference import reference

SEED_STRIDE = 2**16  # part `k` of a study has the seed `seed * SEED_STRIDE + k`, so none is shared


@dataclass(frozen=True)
class Case:
    """One curve of a figure or row of a table. `paper` is the value that the paper prints."""

    label: str
    problem: Problem
    strategy: Strategy
    sizes: Sequence[int]
    paper: float | None = None


@dataclass(frozen=True)
class Runs:
    """`runs` runs of `trees` trees: their mean, its standard error, and the spread of one run."""

    trees: int
    runs: int
    value: float
    stderr: float
    deviation: float
    tail_index: float
    reliable: float  # the share of the runs that were reliable
    particles: int
    seconds: float
    bias: float = 0.0  # the mean of the runs' bounds


@dataclass(frozen=True)
class Curve:
    """A case's runs, from the fewest trees to the most, with the warnings of the last."""

    case: Case
    reference: float | None
    by_size: list[Runs]
    warnings: tuple[str, ...]

    @property
    def trees(self) -> int:
        """The number of trees over all runs of all sizes."""
        return sum(each.trees * each.runs for each in self.by_size)

    @property
    def seconds(self) -> float:
        """The time of all runs of all sizes."""
        return sum(each.seconds for each in self.by_size)

    @property
    def _shares(self) -> np.ndarray:
        """Each size's share of the trees."""
        return np.array([each.trees * each.runs / self.trees for each in self.by_size])

    @property
    def pooled(self) -> tuple[float, float]:
        """The estimate from all the trees together, and its standard error."""
        values, errors = np.array([(each.value, each.stderr) for each in self.by_size]).T
        return float(self._shares @ values), float(np.linalg.norm(self._shares * errors))

    @property
    def bias(self) -> float:
        """A bound on the bias of the pooled estimate."""
        return float(self._shares @ [each.bias for each in self.by_size])

    @property
    def reliable(self) -> bool:
        """Whether most of the largest runs were reliable."""
        return self.by_size[-1].reliable > 0.5

    @property
    def slope(self) -> float | None:
        """The slope of log standard deviation against log trees: -1/2 if the variance is finite."""
        logs = np.log([(each.trees, each.deviation or np.nan) for each in self.by_size])
        if len(logs) < 2 or not np.isfinite(logs).all():
            return None
        return float(np.polyfit(logs[:, 0], logs[:, 1], 1)[0])


class StudyInterrupted(KeyboardInterrupt):
    """Ctrl-C during a case, with its curve so far."""

    def __init__(self, curve: Curve) -> None:
        super().__init__()
        self.curve = curve


def study(case: Case, runs: int, seed: int, x: Any = None, t: Any = 0.0, **options: Any) -> Curve:
    """Run a case. The runs of one size are independent copies of the point, in a single call."""
    like = placement(x, options.get("device"), options.get("dtype"))
    points = query(case.problem, x, t, like)[0]
    if model_of(case.problem).is_system or len(points) > 1:
        raise ProblemError(
            "A study takes one equation at one point. "
            "Set study=null for a system or several points."
        )
    by_size: list[Runs] = []
    notes: tuple[str, ...] = ()
    try:
        for number, trees in enumerate(sorted(case.sizes)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ReliabilityWarning)  # counted in `Runs`
                result = estimate(
                    case.problem,
                    points.x.expand(runs, -1),
                    t,
                    trees=trees,
                    strategy=case.strategy,
                    seed=seed * SEED_STRIDE + number,
                    **options,
                )
            by_size.append(_runs_of(result))
            notes = result.warnings
        return Curve(case, _reference(case, x, t), by_size, notes)
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted) and _finished_runs(interrupt.estimate).sum() > 1:
            by_size.append(_runs_of(interrupt.estimate))
            by_size.sort(key=lambda each: each.trees)
        if not by_size:
            raise KeyboardInterrupt from None
        known = _reference(case, x, t) if case.problem.exact is not None else None
        raise StudyInterrupted(Curve(case, known, by_size, notes)) from None


def _reference(case: Case, x: Any, t: Any) -> float | None:
    """`None` too if the solver's grid meets what the problem cannot evaluate; the runs are kept."""
    try:
        return reference(case.problem, x, t)
    except ProblemError:
        return None


def _finished_runs(result: Estimate) -> torch.Tensor:
    """The runs that an interrupt did not come before."""
    return ~(result.value.isnan() & result.stderr.isnan())


def _runs_of(result: Estimate) -> Runs:
    finished = _finished_runs(result)
    values = result.value.detach()[finished].cpu().double()
    errors = result.stderr[finished].cpu().double()
    return Runs(
        trees=result.trees,
        runs=len(values),
        value=float(values.mean()),
        stderr=float(errors.norm()) / len(values),
        deviation=float(values.std()),
        tail_index=float(result.tail_index[finished].median()),
        reliable=float(torch.count_nonzero(result.reliable)) / len(values),
        particles=result.particles,
        seconds=result.seconds,
        bias=float(result.bias[finished].mean()),
    )
