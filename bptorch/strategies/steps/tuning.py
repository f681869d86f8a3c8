"""The levels of a run, from pilot trees: the first, the last, and how often each is sampled."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from bptorch.statistics.bias import MOST_RATIO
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

#: A run of fewer trees in all grows no pilot trees.
SMALL_CALL = 20_000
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
#: The numbers that a batch works through, in a second or two. It may always have so many numbers at
#: its roots that the overhead of a step does not show.
LARGEST_BATCH, FULL_STEP = 4e8, 2**20
#: Fine and coarse paths drift apart if a halving leaves this share of `Var D`. Half is usual.
SLOW_VARIANCE_DECAY = 0.65
#: For a single deep level: the bias that is aimed at, in standard errors of the run, and the shares
#: of its work that go to the two levels that measure it.
DEEP_BIAS, MEASURING_SHARES = 0.5, (0.04, 0.1)


class _Level(NamedTuple):
    """What pilot trees showed of `P_l` and `D_l`. Means are `(points, unknowns)`."""

    P: Part
    D: Part
    u: np.ndarray
    mean: np.ndarray
    noise: np.ndarray

    def size(self, errors: float = 0.0) -> float:
        """Of the mean of `D_l` over the points, with so many of its standard errors."""
        return math.sqrt(np.mean(self.mean**2)) + errors * math.sqrt(np.mean(self.noise**2))


class _Plan(NamedTuple):
    """Levels, and a tree under them."""

    levels: Levels
    tree: Part

    @property
    def loss(self) -> float:
        return self.tree.loss


@dataclasses.dataclass
class Search:
    """For the levels around a tuned strategy.

    Attributes:
        capacity: the trees that would fill a batch if no step were halved.
        most_work: the numbers that the run can work through.
    """

    pilot: Pilot
    strategy: Strategy
    sampler: Sampler
    capacity: int
    most_work: float
    found: list[_Level] = dataclasses.field(default_factory=list)
    run: float = math.inf  # in trees
    work: float = 0.0  # of one of them

    def levels_and_batch(self, keeps_steps: bool) -> tuple[Levels, int]:
        """The levels, and the trees in a batch, which are fewer if autograd `keeps_steps`."""
        pilot, is_given = self.pilot, self.pilot.model.has_given_step
        if pilot.expected_trees() < SMALL_CALL or pilot.series_diverges or pilot.is_late():
            levels, work = Levels.fewest(is_given), 1.0
        else:
            levels, (_, work, _) = self._plan(is_given)
            levels = levels._replace(ratio=self._ratio())

        # Work and memory double with each halving.
        largest = max(rate * 2**level for level, rate in [(levels.first, 1.0), *levels.differences])
        levels = levels._replace(trees_with_graph=power_of_two(self.capacity / largest))
        if keeps_steps:
            return levels, levels.trees_with_graph
        stretched = min(self.capacity * min(pilot.model.steps_in_a_move(), STRETCH), MOST_TREES)
        in_time = max(
            LARGEST_BATCH / self.pilot.in_numbers(work), FULL_STEP / self.pilot.in_numbers(1)
        )
        return levels, power_of_two(min(max(self.capacity, stretched), in_time))

    def _plan(self, is_given: bool) -> _Plan:
        """Measure one level after another, until the last change should be small enough."""
        self._measure(PILOT_TREES[0] * 4)
        for _ in range(2 if is_given else 3):
            self._measure(self._trees())
        if is_given:
            levels, tree = self._sum_from(0, MEASURED_WEIGHTS)
            return _Plan(levels._replace(measured=1), tree)
        while True:
            sums = (self._sum_from(first, LAST_WEIGHTS) for first in range(len(self.found) - 3))
            best, deep = min(sums, key=lambda plan: plan.loss), self._one_deep_level()
            if not self._last_change() > LAST_CHANGE * self._stderr(best.tree):
                return deep if deep and deep.loss < best.loss else best
            is_over = len(self.found) > MOST_HALVINGS or self.pilot.is_late()
            is_over = is_over or not self._can_go_on()
            if deep and (is_over or deep.loss < best.loss):
                return deep
            if is_over:
                return best
            self._measure(self._trees())

    def _trees_in_run(self, tree: Part) -> float:
        mean = float(np.abs(self.found[-1].u).min())
        needed = self.pilot.expected_trees(tree.variance, mean, tree.work)
        # The overhead of the first rounds' steps is worth about one full batch.
        in_time = self.most_work / self.pilot.in_numbers(tree.work)
        in_time /= 1 + FULL_STEP / self.pilot.in_numbers(1) / in_time
        return max(min(needed, in_time), 1.0)

    def _stderr(self, tree: Part) -> float:
        """That the run would end with."""
        return math.sqrt(tree.variance * len(self.pilot.paths.query) / self._trees_in_run(tree))

    def _last_resolved(self) -> int | None:
        """The last `l` for which `D_l` and `D_(l-1)` stand out of their noise, with one sign."""
        for m in reversed(range(2, len(self.found))):
            before, last = self.found[m - 1 : m + 1]
            if min(before.size(-RESOLVED), last.size(-RESOLVED)) > 0:
                return m if np.mean(before.mean * last.mean) > 0 else None
        return None

    def _ratio(self) -> float:
        """Of those two, less half its error. It is 1/2 for a bias of the first order."""
        if (m := self._last_resolved()) is None:
            return 1 / 2
        ratio = self.found[m].size(-1 / 2) / self.found[m - 1].size(1 / 2)
        return min(max(ratio, 1 / 2), MOST_RATIO)

    def _one_deep_level(self) -> _Plan | None:
        """If `Var D` falls slowly, and the pilot has passed the last level that it resolves."""
        m, rho = self._last_resolved(), self._ratio()
        if m is None or m + 1 == len(self.found):
            return None
        before, last, after = self.found[m - 1 : m + 2]
        slow_decay = SLOW_VARIANCE_DECAY ** (len(self.found) - m)
        if self.found[-1].D.variance < before.D.variance * slow_decay:
            return None
        variance = float(np.mean([level.P.variance for level in self.found[m - 1 :]]))
        best, least_error = None, math.inf
        for first in range(m + 1, MOST_HALVINGS + 1):
            work = after.P.work * 2 ** (first - m - 1)
            tree = Part(variance, work * (1 + sum(MEASURING_SHARES)))
            bias, stderr = last.size() * rho ** (first - m + 1) / (1 - rho), self._stderr(tree)
            if bias + stderr > least_error:  # time is short
                break
            pairs = zip(MEASURING_SHARES, (last, after), strict=True)
            rates = tuple(min(share * work / level.D.work, 1.0) for share, level in pairs)
            best, least_error = _Plan(Levels(first, rates, measured=m), tree), bias + stderr
            if bias <= DEEP_BIAS * stderr:
                break
        return best

    def _can_go_on(self) -> bool:
        """Whether a batch can bear one more level."""
        return self.pilot.in_numbers(2 * self.found[-1].D.work) * PILOT_TREES[0] < 4 * LARGEST_PILOT

    def _trees(self) -> int:
        """For the pilot of the next level."""
        share = PILOT_SHARE * self.pilot.in_numbers(self.work * self.run) if self.work else 0.0
        numbers = min(max(FIRST_PILOT, share), LARGEST_PILOT)
        trees = min(
            numbers / self.pilot.in_numbers(3 * self.found[-1].P.work), self.run / 8, self.capacity
        )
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

    def _sum_from(self, first: int, weights: tuple[float, float]) -> _Plan:
        """The levels from `first` on at their best rates. It also updates the size of the run."""
        base = self.found[first].P
        if not first:  # its own pilot was small
            base = base._replace(variance=math.sqrt(base.variance * self.found[1].P.variance))
        parts = [level.D for level in self.found[first + 1 :]]
        for place, weight in zip((-2, -1), weights, strict=True):
            parts[place] = parts[place]._replace(variance=weight * parts[place].variance)
        for _ in range(2):  # the size of the run and the least rate depend on each other
            least = 1 / group_size(self.strategy, self.pilot.trees_per_point(self.run))
            best = allocated(base, parts, [least] * len(parts))
            tree = total([base, *best])
            self.run, self.work = self._trees_in_run(tree), tree.work
        return _Plan(Levels(first, tuple(part.rate for part in best)), tree)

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
