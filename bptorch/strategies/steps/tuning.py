"""The levels of a run, from pilot trees: the first, the last, and how often each is sampled."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from bptorch.paths.budget import particle_size
from bptorch.strategies.allocation import Part, allocated, total
from bptorch.strategies.base import Pilot, Strategy
from bptorch.strategies.sizing import MOST_TREES, power_of_two
from bptorch.strategies.steps.levels import (
    MOST_HALVINGS,
    Levels,
    Sampler,
    Twins,
    group_size,
    watched,
)

#: A run of fewer trees in all grows no pilot trees, and takes these rates.
SMALL_CALL, FIRST_RATES = 20_000, (1 / 4, 1 / 4, 1 / 8)
#: The numbers that a level's pilot works through, at first; its trees, at least and at most; and
#: its groups.
FIRST_PILOT, PILOT_TREES, PILOT_GROUPS = 3e7, (128, 2**15), 32
#: The share of the run's work that the pilot of a further level may take, and its most numbers.
PILOT_SHARE, LARGEST_PILOT = 0.02, 2e8
#: The noise of the bound on the bias widens the interval as the standard error does. So these are
#: the weights of the variances of the last two levels, and of two that only measure.
LAST_WEIGHTS, MEASURED_WEIGHTS = (4.0, 16.0), (1.0, 8.0)
#: The last change that is aimed at, in standard errors of the run; and how fast changes are taken
#: to fall beyond those that the pilot resolves.
LAST_CHANGE, DECAY = 0.4, 0.45
RESOLVED = 2.5  # standard errors
#: A batch grows by this factor at most, if it need not keep its steps.
STRETCH = 16


class _Level(NamedTuple):
    """What pilot trees showed of `P_l` and `D_l`. Means are `(points, unknowns)`."""

    P: Part
    D: Part
    u: np.ndarray
    mean: np.ndarray
    noise: np.ndarray


def tuned(
    pilot: Pilot, strategy: Strategy, sampler: Sampler, capacity: int, keeps_steps: bool
) -> tuple[Levels, int]:
    """The levels for a tuned strategy, and the trees in a batch, which held `capacity` without."""
    is_given = pilot.model.has_given_step
    if pilot.expected_trees() < SMALL_CALL or pilot.series_diverges or pilot.is_late():
        levels = Levels(0, FIRST_RATES[1:] if is_given else FIRST_RATES, is_given)
    else:
        levels = _Search(pilot, strategy, sampler, capacity).levels(is_given)

    # Work and memory double with each halving.
    largest = max(rate * 2**level for level, rate in enumerate([1.0, *levels.rates], levels.first))
    with_graph = power_of_two(capacity / largest)
    if not keeps_steps:
        stretch = power_of_two(min(pilot.model.steps_in_a_move(), STRETCH))
        capacity = max(capacity, min(capacity * stretch, MOST_TREES))
    return levels._replace(trees_with_graph=with_graph), with_graph if keeps_steps else capacity


@dataclasses.dataclass
class _Search:
    pilot: Pilot
    strategy: Strategy
    sampler: Sampler
    capacity: int
    found: list[_Level] = dataclasses.field(default_factory=list)
    run: float = math.inf  # in trees
    work: float = 0.0  # of one of them

    def levels(self, is_given: bool) -> Levels:
        """Measure one level after another, until the last change should be small enough."""
        self._measure(PILOT_TREES[0] * 4)
        for _ in range(2 if is_given else 3):
            self._measure(self._trees())
        if is_given:
            return Levels(0, self._rates(self._parts(0, MEASURED_WEIGHTS)), True)
        while True:
            firsts = range(len(self.found) - 3)
            plans = [self._parts(first, LAST_WEIGHTS) for first in firsts]
            first = min(firsts, key=lambda first: math.prod(total(plans[first])[:2]))
            stderr = math.sqrt(
                total(plans[first]).variance * len(self.pilot.paths.query) / self.run
            )
            is_over = len(self.found) > MOST_HALVINGS or self.pilot.is_late()
            if is_over or not self._last_change() > LAST_CHANGE * stderr or not self._can_go_on():
                return Levels(first, self._rates(plans[first]), False)
            self._measure(self._trees())

    def _numbers(self, work: float) -> float:
        return work * particle_size(self.pilot.model.dim)

    def _can_go_on(self) -> bool:
        """Whether a batch can bear one more level."""
        return self._numbers(2 * self.found[-1].D.work) * PILOT_TREES[0] < 4 * LARGEST_PILOT

    def _trees(self) -> int:
        """For the pilot of the next level."""
        share = PILOT_SHARE * self._numbers(self.work * self.run) if self.work else 0.0
        numbers = min(max(FIRST_PILOT, share), LARGEST_PILOT)
        trees = min(numbers / self._numbers(3 * self.found[-1].P.work), self.run / 8, self.capacity)
        return power_of_two(min(max(trees, PILOT_TREES[0]), PILOT_TREES[1]))

    def _measure(self, trees: int) -> None:
        pilot, halvings = self.pilot, len(self.found)
        group = power_of_two(trees / max(PILOT_GROUPS, 4 * len(pilot.points)))
        P, D, work = [], [], 0.0
        for unknown in pilot.model.unknowns:
            batch = pilot.batch(trees, group, unknown)
            twins = Twins(batch, self.strategy, self.sampler)
            pair = twins.pair(halvings, group) if halvings else (twins.single(0),) * 2
            fine, coarse = (watched(each)[..., 0].cpu().double().numpy() for each in pair)
            P.append(fine + pilot.surrogate_value(unknown).cpu().numpy()[:, None])
            D.append(fine - coarse)
            work += batch.kernel.budget.work / batch.trees
        values, differences = np.stack(P, 2), np.stack(D, 2)  # (points, groups, unknowns)
        variance_P, variance_D = (each.var(1, ddof=1) for each in (values, differences))
        share_of_fine = 2 / 3 if halvings else 1
        self.found.append(
            _Level(
                Part(float(variance_P.sum(1).mean()) * group, work * share_of_fine),
                Part(float(variance_D.sum(1).mean()) * group, work),
                values.mean(1),
                differences.mean(1),
                np.sqrt(variance_D / values.shape[1]),
            )
        )

    def _parts(self, first: int, weights: tuple[float, float]) -> list[Part]:
        """The levels from `first` on at their best rates. It also updates the size of the run."""
        base = self.found[first].P
        if not first:  # its own pilot was small
            base = base._replace(variance=math.sqrt(base.variance * self.found[1].P.variance))
        parts = [level.D for level in self.found[first + 1 :]]
        for place, weight in zip((-2, -1), weights, strict=True):
            parts[place] = parts[place]._replace(variance=weight * parts[place].variance)
        for _ in range(2):  # the size of the run and the least rate depend on each other
            per_point = math.ceil(min(self.run / len(self.pilot.paths.query), 2**40))
            least = 1 / group_size(self.strategy, per_point)
            best = [base, *allocated(base, parts, [least] * len(parts))]
            variance, self.work, _ = total(best)
            mean = float(np.abs(self.found[-1].u).min())
            self.run = max(self.pilot.expected_trees(variance, mean, self.work), 1.0)
        return best

    def _rates(self, parts: list[Part]) -> tuple[float, ...]:
        return tuple(part.rate for part in parts[1:])

    def _last_change(self) -> float:
        """`|2 D_L - D_(L-1)|`, as the last such change that stands out of its noise foretells."""
        change = 0.0
        for before, level in zip(self.found[1:], self.found[2:], strict=False):
            size = math.sqrt(np.mean((2 * level.mean - before.mean) ** 2))
            noise = math.sqrt(np.mean(4 * level.noise**2 + before.noise**2))
            change = (
                size if size > RESOLVED * noise else min(DECAY * change, size + RESOLVED * noise)
            )
        return change
