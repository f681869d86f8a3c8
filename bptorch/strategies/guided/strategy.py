"""`Guided`: paths that carry the linear part of `f`, and trees for the remainder."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.divergence import Divergence, Mapper, at_each_point
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.halting import Condition
from bptorch.paths.tally import batch_scale
from bptorch.statistics.samples import Samples
from bptorch.statistics.verdict import LEAST_SAMPLES
from bptorch.strategies.base import Rates, Strategy
from bptorch.strategies.batch import Batch, Draw
from bptorch.strategies.guided import changes, constants
from bptorch.strategies.guided.first_tuning import adapted, first_tuning
from bptorch.strategies.guided.majorant import nonlinear_growth
from bptorch.strategies.guided.resolution import unresolved_bias
from bptorch.strategies.guided.roots import Roots
from bptorch.strategies.guided.tuning import Tuning, from_data, to_data
from bptorch.strategies.sizing import (
    GROUPS,
    LARGEST_BATCH,
    batch_capacity,
    power_of_two,
    sobol_group,
)
from bptorch.strategies.smoothness_of_g import g_has_kink
from bptorch.strategies.tuner import SMALLEST_TRIAL, Trial, Tuner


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
    takes_kinked_surrogate = True
    stands_for = "auto"

    def group_size(self, trees: int) -> int:
        return sobol_group(trees)

    def shortest_run(self) -> int:
        # Every group samples the last level, however few trees it has.
        least_rate = min(own.rates[-1] for own in self._tuning.unknowns)
        return 0 if self._tuning.is_exact else int(GROUPS / least_rate / constants.OVERSAMPLING)

    def tune(self, pilot: Tuner) -> "Guided":
        if self.tuning is None:
            return search(pilot).strategy
        tuning = from_data(self.tuning, len(pilot.model.equations))
        if tuning.is_exact and not pilot.model.is_polynomial:
            tuning = tuning._replace(is_exact=False).with_levels(constants.FIRST_LEVELS)
        return Guided(to_data(adapted(tuning, pilot)))

    def parts(self, batch: Batch) -> Iterator[Draw]:
        return Roots(batch, self._tuning).parts()

    def with_rates(self, rates: Rates) -> "Guided | None":
        tuning = self._tuning.with_rates(rates)
        return Guided(to_data(tuning)) if tuning.levels <= constants.MOST_LEVELS else None

    def trees_per_batch(self, pilot: Tuner) -> int:
        # A path holds one cell at a time, and each cell has the same overhead.
        tuning = self._tuning
        held = tuning.work / (2 * tuning.grid.cells)
        in_time = LARGEST_BATCH / pilot.in_numbers(tuning.work)
        in_time *= batch_scale(pilot.points.x.device)
        by_memory = batch_capacity(pilot.points.x, held)
        return min(by_memory, power_of_two(max(in_time, SMALLEST_TRIAL)))

    def trees_with_graph(self, x: Tensor) -> float:
        return batch_capacity(x, self._tuning.work)

    def with_less_bias(self) -> "Guided | None":
        tuning = self._tuning
        if tuning.is_exact or tuning.levels >= constants.MOST_LEVELS:
            return None
        return Guided(to_data(tuning.with_levels(tuning.levels + 1)))

    def with_smaller_trees(self) -> "Guided | None":
        tuning = changes.smaller(self._tuning)
        return None if tuning == self._tuning else Guided(to_data(tuning))

    def own_divergence(self, survey: Survey, mapper: Mapper, is_late: Condition) -> Divergence:
        tuning = self._tuning
        ((_, first),) = mapper(lambda paths: nonlinear_growth(paths, tuning), [survey.paths])
        if first.max() < constants.HARMLESS:
            return Divergence.nowhere(survey.paths)

        def blows_up(paths: PilotPaths) -> np.ndarray:
            return np.isinf(first if paths is survey.paths else nonlinear_growth(paths, tuning))

        return at_each_point(blows_up, survey.paths, mapper, is_late)

    def unresolved_bias(self, survey: Survey) -> np.ndarray:
        return unresolved_bias(survey.paths, self._tuning)

    def resolves_defect(self) -> bool:
        return not self._tuning.has_long_cells

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        # Every group samples every part, and a clock every pulse, but not every cell.
        paths, cells = survey.paths, self._tuning.grid.cells
        chance = np.full(len(paths.query), LEAST_SAMPLES / (constants.TREES_PER_CELL * cells))
        label, worth = f"the remainder in each of {cells} cells", np.full_like(chance, np.inf)
        return [Share(unknown, label, chance, worth) for unknown in paths.model.unknowns]

    def sample(self, batch: Batch) -> Samples:
        tuning = self._tuning
        if torch.is_grad_enabled() or batch.bump == "param":
            tuning = _for_autograd(batch, tuning)
        return Roots(batch, tuning).samples()

    @functools.cached_property
    def _tuning(self) -> Tuning:
        return from_data(self.tuning, len(self.tuning["unknowns"]))


class Found(NamedTuple):
    """A tuned strategy, its loss if it had a trial, and whether it diverges at all the points."""

    strategy: Guided
    loss: float
    diverges: bool


def search(pilot: Tuner) -> Found:
    """A first tuning from the pilot paths, and then the changes that trials bear out."""
    first, diverges = first_tuning(pilot)

    def in_frames(trial: Trial | None) -> Guided:
        return Guided(to_data(first.with_frames(pilot.frames(trial))))

    def on_strategy(change: changes.Change, strategy: Guided) -> Guided | None:
        changed = change(strategy._tuning)
        return None if changed == strategy._tuning else Guided(to_data(changed))

    size = SMALLEST_TRIAL if first.grid.cells >= constants.CELLS_WITH_SURROGATE else None
    trial = pilot.trial(in_frames(None), size) if pilot.makes_trials and not diverges else None
    if trial is None:
        return Found(in_frames(None), math.inf, diverges)
    trial = pilot.steadied(trial, in_frames(trial))
    for change in changes.worth_a_trial(pilot, trial):
        trial = pilot.improved(trial, functools.partial(on_strategy, change))
    assert isinstance(trial.strategy, Guided)
    tuning = trial.strategy._tuning._replace(work=max(each.work for each in trial.sums))
    return Found(Guided(to_data(tuning)), trial.loss, False)


def _for_autograd(batch: Batch, tuning: Tuning) -> Tuning:
    """A `g` with a kink gets the weight, and a part that is small may have a large derivative."""
    unknowns = tuple(
        own._replace(
            pathwise=own.pathwise
            and (bool(batch.bump) or not g_has_kink(batch.kernel.model, k, batch.points.x)),
            source_rate=max(own.source_rate, constants.FIRST_RATE),
            rates=(max(own.rates[0], constants.FIRST_RATE / 2), *own.rates[1:]),
        )
        for k, own in enumerate(tuning.unknowns)
    )
    return tuning._replace(unknowns=unknowns)
