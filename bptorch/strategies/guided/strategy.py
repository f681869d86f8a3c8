"""`Guided`: paths that carry the linear part of `f`, and trees for the remainder."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.findings import Divergence, Mapper, at_each_point
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.paths.budget import batch_scale
from bptorch.statistics.samples import Samples
from bptorch.statistics.verdict import LEAST_SAMPLES
from bptorch.strategies.base import Batch, Pilot, Strategy
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.first_tuning import adapted
from bptorch.strategies.guided.majorant import nonlinear_growth
from bptorch.strategies.guided.roots import Roots
from bptorch.strategies.guided.search import search
from bptorch.strategies.guided.tuning import Tuning, from_data, to_data
from bptorch.strategies.pathwise import g_has_kink
from bptorch.strategies.sizing import (
    GROUPS,
    PATHS_PER_ROOT,
    batch_capacity,
    power_of_two,
    sobol_group,
)


@dataclass(frozen=True)
class Guided(Strategy):
    """Solves an equation with any `f`, by linearising it about a surrogate or a guess of its own.

    The linear part becomes a drift and a discount of the paths, and only the remainder branches.
    A polynomial `f` has no bias, unless its trees diverge or multiply a learned network's noisy
    gradients. Those, and any other `f`, are summed by levels, and `Estimate.bias` bounds what is
    left out. `docs/method.md` derives it.

    Args:
        tuning: what an earlier run found, as in `result.strategy.tuning`: plain data, to be passed
            back whole. By default a pilot finds it.
    """

    tuning: Any = None

    differentiable = True
    takes_any_f = True
    paths_per_root = PATHS_PER_ROOT

    def group_size(self, trees: int) -> int:
        return sobol_group(trees)

    def shortest_run(self) -> int:
        # Every group samples the last level, however few trees it has.
        least_rate = min(own.rates[-1] for own in self._tuning.unknowns)
        return 0 if self._tuning.is_exact else int(GROUPS / least_rate / constants.OVERSAMPLING)

    def tune(self, pilot: Pilot) -> "Guided":
        if self.tuning is None:
            return Guided(to_data(search(pilot).tuning))
        tuning = from_data(self.tuning, len(pilot.model.equations))
        if tuning.is_exact and not pilot.model.is_polynomial:
            tuning = tuning._replace(is_exact=False).with_levels(constants.FIRST_LEVELS)
        return Guided(to_data(adapted(tuning, pilot)))

    def trees_per_batch(self, pilot: Pilot) -> int:
        # A path holds one cell at a time, and each cell has the same overhead.
        tuning = self._tuning
        held = tuning.work / (2 * tuning.grid.cells)
        in_time = constants.LARGEST_BATCH / pilot.in_numbers(tuning.work)
        in_time *= batch_scale(pilot.points.x.device)
        by_memory = batch_capacity(pilot.points.x, held, PATHS_PER_ROOT)
        return min(by_memory, power_of_two(max(in_time, constants.TRIAL_TREES[0])))

    def trees_with_graph(self, x: Tensor) -> float:
        return batch_capacity(x, self._tuning.work, PATHS_PER_ROOT)

    def with_less_bias(self) -> "Guided | None":
        tuning = self._tuning
        if tuning.is_exact or tuning.levels >= constants.MOST_LEVELS:
            return None
        return Guided(to_data(tuning.with_levels(tuning.levels + 1)))

    def in_a_hurry(self) -> "Guided":
        # Every group samples the last level, and one such sample may outlast the whole run.
        tuning = self._tuning
        return self if tuning.is_exact else Guided(to_data(tuning.with_levels(1)))

    def own_divergence(
        self, survey: Survey, mapper: Mapper, is_late: Callable[[], bool]
    ) -> Divergence:
        tuning = self._tuning
        ((_, first),) = mapper(lambda paths: nonlinear_growth(paths, tuning), [survey.paths])
        if first.max() < constants.HARMLESS:
            return Divergence.nowhere(survey.paths)

        def blows_up(paths: PilotPaths) -> np.ndarray:
            return np.isinf(first if paths is survey.paths else nonlinear_growth(paths, tuning))

        return at_each_point(blows_up, survey.paths, mapper, is_late)

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        # Every group samples every part, and a clock every pulse, but not every cell.
        paths, cells = survey.paths, self._tuning.grid.cells
        chance = np.full(len(paths.query), LEAST_SAMPLES / (constants.TREES_PER_CELL * cells))
        label, worth = f"the remainder in each of {cells} cells", np.full_like(chance, np.inf)
        return [Share(unknown, label, chance, worth) for unknown in paths.model.unknowns]

    def sample(self, batch: Batch) -> Samples:
        tuning = self._tuning
        if torch.is_grad_enabled():
            tuning = _for_autograd(batch, tuning)
        return Roots(batch, tuning).samples()

    @functools.cached_property
    def _tuning(self) -> Tuning:
        return from_data(self.tuning, len(self.tuning["unknowns"]))


def _for_autograd(batch: Batch, tuning: Tuning) -> Tuning:
    """A `g` with a kink gets the weight, and a part that is small may have a large derivative."""
    unknowns = tuple(
        own._replace(
            pathwise=own.pathwise and not g_has_kink(batch.kernel.model, k, batch.points.x),
            source_rate=max(own.source_rate, constants.FIRST_RATE),
            rates=(max(own.rates[0], constants.FIRST_RATE / 2), *own.rates[1:]),
        )
        for k, own in enumerate(tuning.unknowns)
    )
    return tuning._replace(unknowns=unknowns)
