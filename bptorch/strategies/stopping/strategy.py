"""`Stopping`: the strategy of every run that has rights to exercise."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.divergence import Divergence, Mapper
from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError, whole_number
from bptorch.halting import Condition
from bptorch.paths.indexing import some
from bptorch.paths.kernel import Kernel
from bptorch.paths.tally import MAX_BYTES, NUMBERS_PER_SECOND, batch_scale, particle_size
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.statistics.samples import Samples
from bptorch.strategies.auto import Auto
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch
from bptorch.strategies.guided.strategy import Guided
from bptorch.strategies.sizing import power_of_two
from bptorch.strategies.stopping.legs import Legs, is_plain
from bptorch.strategies.stopping.walk import LOWER, RULED, UPPER, Walk
from bptorch.strategies.tuner import Tuner

FEWEST_INNER, MOST_INNER = 4, 2**12  # samples for the mean over a leg
TRIAL_PATHS, TRIAL_LEGS = 32, 192  # on which their noise is measured
FEWEST_PATHS = 1024  # that a run must have time for
#: The noise of a whole path, in tolerances, below which it hardly widens the gap.
HARMLESS_NOISE = 3.0
GAP_RATE = 1 / 4  # walks for each tree, where trees give the value of the rule
BATCH_WORK = NUMBERS_PER_SECOND / 2
COPIES = 8  # of a path's place on each date that a walk holds, in effect


@dataclass(frozen=True)
class Stopping(Strategy):
    """A lower and an upper bound, whose midpoint is the estimate.

    Under a rule, a right is an event. So if `f` is more than a constant discount and a source, or
    the gradient is wanted, `Guided` gives the value of the rule, and walks only add the gaps.

    Args:
        inner: the samples for the mean over each leg. By default a pilot finds them.
        ruled: the tuning of `Guided`, if that is used.
    """

    inner: int | None = None
    ruled: Any = None

    takes_any_f = True
    takes_kinked_surrogate = True
    may_learn = True
    stands_for = "auto"

    @classmethod
    def in_place_of(cls, asked: Strategy) -> "Stopping":
        """For a call that names this strategy."""
        if not isinstance(asked, Auto | Guided | Stopping):
            raise ProblemError(
                f"{type(asked).__name__} gives no bounds, which a problem with an Exercise needs. "
                "Use strategy='auto'."
            )
        return asked if isinstance(asked, Stopping) else cls()

    @property
    def _guided(self) -> Guided | None:
        return None if self.ruled is None else Guided(self.ruled)

    def group_size(self, trees: int) -> int:
        return self._guided.group_size(trees) if self._guided else 1

    def tune(self, pilot: Tuner) -> "Stopping":
        model = pilot.model
        if not (model.surrogates and model.has_rights):
            raise ProblemError("Stopping is for a problem with an Exercise. Use strategy='auto'.")
        is_enough = not pilot.gradient and _are_plain(model)
        ruled = None if is_enough else Guided(self.ruled).tune(pilot).tuning
        if self.inner is not None:
            return Stopping(whole_number("inner", self.inner), ruled)
        return Stopping(max(_inner_samples(pilot, k) for k in model.unknowns), ruled)

    def sample(self, batch: Batch) -> Samples:
        guided = self._guided if batch.gradient or not _are_plain(batch.kernel.model) else None
        walked = batch.at_rate(GAP_RATE) if guided else batch
        start = walked.points.repeat(walked.groups * walked.group)
        Y = _walked(batch.kernel, batch.unknown, start, self.inner or FEWEST_INNER)
        Y = Y.view(3, len(batch.points), batch.groups, -1)
        middle, half_gap = (Y[UPPER] + Y[LOWER]) / 2, (Y[UPPER] - Y[LOWER]).mean(2) / 2
        # A bump spoils the martingale to first order, and the rule only to second.
        middle = Y[RULED] if batch.bump else middle
        if guided:
            samples = guided.sample(batch)
            value = samples.value + (middle - Y[RULED]).mean(2, keepdim=True)
            return samples._replace(value=value, half_gap=half_gap)
        v = batch.kernel.model.surrogates[batch.unknown].value(*batch.kernel.place(batch.points))
        return Samples(middle - v[:, None, None], half_gap=half_gap)

    def trees_per_batch(self, pilot: Tuner) -> int:
        if self._guided:
            return self._guided.trees_per_batch(pilot)
        kernel, start = pilot.kernel(), pilot.points[:1].repeat(2)
        for unknown in pilot.model.unknowns:
            _walked(kernel, unknown, start, self.inner or FEWEST_INNER)
        work = pilot.in_numbers(kernel.tally.work) / len(start)
        return power_of_two(max(BATCH_WORK * batch_scale(start.x.device) / work, 16))

    def _with(self, guided: Guided | None) -> "Stopping | None":
        return dataclasses.replace(self, ruled=guided.tuning) if guided else None

    def with_less_bias(self) -> "Stopping | None":
        return self._with(self._guided and self._guided.with_less_bias())

    def with_smaller_trees(self) -> "Stopping | None":
        if self.inner and self.inner > FEWEST_INNER:
            return dataclasses.replace(self, inner=max(self.inner // 2, FEWEST_INNER))
        return self._with(self._guided and self._guided.with_smaller_trees())

    def shortest_run(self) -> int:
        return self._guided.shortest_run() if self._guided else 0

    def own_divergence(self, survey: Survey, mapper: Mapper, is_late: Condition) -> Divergence:
        if self._guided:
            return self._guided.own_divergence(survey, mapper, is_late)
        return Divergence.nowhere(survey.paths)

    def unresolved_bias(self, survey: Survey) -> np.ndarray:
        return (
            self._guided.unresolved_bias(survey)
            if self._guided
            else super().unresolved_bias(survey)
        )

    def resolves_defect(self) -> bool:
        return self._guided is None or self._guided.resolves_defect()

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        return self._guided.shares_of_terms(survey) if self._guided else []


def _are_plain(model: Model) -> bool:
    return all(map(is_plain, model.original.merged.equations))


def _walked(kernel: Kernel, unknown: int, start: Points, inner: int) -> Tensor:
    """`Walk.values`, for so many paths at a time as there is room for."""
    legs = Legs.of(kernel, unknown)
    size = (
        COPIES * (legs.dates.count + 1) * particle_size(kernel.model.dim) * start.x.element_size()
    )
    rows = max(MAX_BYTES * batch_scale(start.x.device) // size, 1)
    pieces = (start[first : first + rows] for first in range(0, len(start), rows))
    return torch.cat([Walk(legs, piece).values(inner) for piece in pieces], 1)


def _inner_samples(pilot: Tuner, unknown: int) -> int:
    """So many that their noise is below the surrogate's own error, or harmless; if there is time.

    Two independent means over the same legs show both: the noise by their difference, and the
    error by the product of their distances from the surrogate.
    """
    legs = Legs.of(pilot.kernel(), unknown)
    start = pilot.points.repeat(math.ceil(TRIAL_PATHS / len(pilot.points)))
    starts = Walk(legs, start).starts
    per_path, inner = len(starts.x) / len(start), FEWEST_INNER
    if not per_path:
        return inner
    rows = torch.arange(0, len(starts.x), len(starts.x) // TRIAL_LEGS | 1, device=start.x.device)
    starts, tally = some(starts, rows), legs.kernel.tally
    v, harmless = legs.after(starts), HARMLESS_NOISE * pilot.aim(unknown)
    while inner < MOST_INNER and not pilot.is_late():
        work = tally.work
        first, second = (legs.mean(starts, inner) - v for _ in range(2))
        noise, error = float((first - second).square().mean() / 2), float((first * second).mean())
        of_path = pilot.in_numbers(tally.work - work) / len(rows) * per_path  # with twice as many
        if noise < max(error / 2, harmless**2 / per_path) or not pilot.has_room(
            of_path, FEWEST_PATHS
        ):
            break
        inner *= 2
    return inner
