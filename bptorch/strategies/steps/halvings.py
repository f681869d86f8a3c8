"""The ladder of lengths of step (Giles, 2008), with Richardson's extrapolation of the last.

Let `P_l` be a strategy's sample when every step is halved `l` times. `D_l = P_l - P_(l-1)` is taken
on the same Brownian paths and the same trees, so it is small, and needs few samples. Then

    Y_L = P_first + D_(first+1) + ... + D_L + w D_L,        w = 1 / (2^p - 1).

The last term removes an error of the scheme's order `p` in the step. Whatever the true order, the
changes `Y_L - Y_(L-1) = (1 + w) D_L - w D_(L-1)` fall geometrically, and the last two bound the
bias.

The estimate may instead be a single `P_l`, of which two `D` only measure the bias. If the user has
fixed the step, those are the next two. If the fine and coarse paths drift apart, as where
`sigma = sqrt(x)` reaches 0, a `D` is nearly as noisy as a `P`. Then `l` is large, and the bias is
extrapolated from two coarser `D`.

A right to stop at any time has dates that are halved as steps are. Its `P_l` are corrections to a
surrogate, whose noise falls with the spacing. So `Y_L` is made of independent `P_l` alone.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import sum_by
from bptorch.paths.kernel import Kernel
from bptorch.problems.model import Model
from bptorch.statistics.ladder import Ladder
from bptorch.statistics.samples import Samples
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch
from bptorch.strategies.sizing import sobol_group

Sampler = Callable[[Batch], Samples]
MOST_HALVINGS = 14
FEWEST_POINTS = 8  # that roulette must leave, or it saves nothing
FIRST_RATES = (1 / 4, 1 / 4, 1 / 8)  # where no pilot has measured any


class Halvings(NamedTuple):
    """The rungs of a run. Any positive rates leave the estimate as it is.

    Attributes:
        first: the halvings of the first rung.
        rates: samples of each `D_l` per tree.
        measured: the `l` of the first of them, if they only measure the bias.
        ratio: by which their means fall, as far as the pilot saw.
        trees_with_graph: the most in a batch whose steps autograd keeps.
        decay: by which their variances fall, as far as the pilot saw.
    """

    first: int
    rates: tuple[float, ...]
    measured: int | None = None
    ratio: float = 1 / 2
    trees_with_graph: int = 1
    decay: float = 1 / 2

    @classmethod
    def fewest(cls, model: Model) -> "Halvings":
        """Those of a short run, whose step may be the user's."""
        if model.has_given_step and not model.stops_at_any_time:
            return cls(0, FIRST_RATES[1:], measured=1)
        return cls(0, FIRST_RATES)

    def with_one_more(self) -> "Halvings | None":
        """Or `None`, if there can be no more."""
        if self.ladder.beyond < 0 or self.last >= MOST_HALVINGS:
            return None
        if self.measured:
            return self._replace(first=self.first + 1, measured=self.measured + 1)
        # A rate goes with the root of variance over work.
        return self._replace(rates=(*self.rates, self.rates[-1] * math.sqrt(self.decay / 2)))

    def with_one_fewer(self) -> "Halvings | None":
        """Or `None`, if there can be no fewer."""
        if self.ladder.beyond > 0 or (self.first and not self.measured):
            return self._replace(first=self.first - 1)
        if self.ladder.beyond < 0 or self.last <= len(FIRST_RATES):
            return None
        if self.measured:
            return self._replace(first=self.first - 1, measured=self.measured - 1)
        return self._replace(rates=(*self.rates[:-3], *self.rates[-2:]))

    @property
    def last(self) -> int:
        """The halvings of the shortest steps in the estimate."""
        return self.first if self.measured else self.first + len(self.rates)

    @property
    def differences(self) -> list[tuple[int, float]]:
        """The `l` and the rate of each `D_l`."""
        return list(enumerate(self.rates, self.measured or self.first + 1))

    def cost(self, group: int) -> float:
        """The work of a tree in a group of this size, over that with no halving."""
        pairs = (1.5 * 2**halvings * max(rate, 1 / group) for halvings, rate in self.differences)
        return float(2**self.first + sum(pairs))

    @property
    def ladder(self) -> Ladder:
        """For the bound on the bias."""
        return Ladder(self.last - self.differences[-1][0], self.ratio)


def richardson_weight(order: int) -> float:
    """`w`."""
    return 1 / (2.0**order - 1)


def grows_single_trees(strategy: Strategy) -> bool:
    """Whether its trees are independent, however many there are."""
    return strategy.group_size(2**20) == 1


def group_size(strategy: Strategy, trees: int) -> int:
    """Every group samples every rung, so single trees are put into groups too."""
    return sobol_group(trees) if grows_single_trees(strategy) else strategy.group_size(trees)


@dataclasses.dataclass(frozen=True)
class Twins:
    """Samples of one batch with any number of halvings."""

    batch: Batch
    strategy: Strategy
    sampler: Sampler

    def single(self, halvings: int) -> Samples:
        """`P_l`, with all the batch's trees."""
        return self._sample(self.batch.kernel.with_steps(halvings), self.batch.group)

    def pair(self, halvings: int, count: int) -> tuple[Samples, Samples]:
        """`P_l` and `P_(l-1)`, with so many trees in each group."""
        fine, coarse = self.batch.kernel.twins(halvings)
        return self._sample(fine, count), self._sample(coarse, count)

    def _sample(self, kernel: Kernel, count: int) -> Samples:
        batch = dataclasses.replace(self.batch, kernel=kernel, group=count)
        if grows_single_trees(self.strategy):
            single = dataclasses.replace(batch, groups=batch.groups * count, group=1)
            samples = _in_groups(self.sampler(single), count)
        else:
            samples = self.sampler(batch)
        self.batch.kernel.tally.add(kernel.tally)
        return samples

    def difference(self, halvings: int, rate: float) -> Samples:
        """`D_l`."""
        fine, coarse = self.pair(halvings, self.batch.count(rate))
        return fine.minus(coarse)

    def at_some_points(self, halvings: int, rate: float) -> Samples:
        """The same by Russian roulette, where one sample in each group would be too many."""
        batch, chance = self.batch, rate * self.batch.group
        if chance > 1 / 2 or len(batch.points) * chance < FEWEST_POINTS:
            return self.difference(halvings, rate)
        # A share of the points, each with the same chance. Their number is fixed, so none is empty.
        count = math.ceil(len(batch.points) * chance)
        rows = batch.noise.uniform(len(batch.points)).argsort()[:count]
        some = dataclasses.replace(
            self, batch=dataclasses.replace(batch, points=batch.points[rows])
        )

        def at_all(part: Tensor) -> Tensor:
            return sum_by(rows, part * (len(batch.points) / count), len(batch.points))

        return some.difference(halvings, rate).mapped(at_all)

    def total(self, halvings: Halvings, with_bias: bool) -> Samples:
        """`Y_L`. What only bounds its bias is left out unless `with_bias`."""
        if self.batch.kernel.model.stops_at_any_time:
            return self._of_singles(halvings.last, with_bias)
        first = self.single(halvings.first)
        if halvings.measured and not with_bias:
            return first
        difference = self.difference if with_bias else self.at_some_points
        differences = [difference(*rung) for rung in halvings.differences]
        D = [each.watched() for each in differences[-3:]]
        if halvings.measured:
            return first._replace(steps=torch.stack(D, -1))
        w = richardson_weight(self.batch.kernel.model.order)
        changes = torch.stack([(1 + w) * D[k] - w * D[k - 1] for k in (1, 2)], -1)
        parts = [*differences, differences[-1].times(w)]
        return first.plus(parts, evenly=True)._replace(steps=changes)

    def _of_singles(self, last: int, with_bias: bool) -> Samples:
        """`Y_L = 2 P_L - P_(L-1)`."""
        P = [self.single(halvings) for halvings in range(last - (3 if with_bias else 1), last + 1)]
        Y = [fine.times(2).minus(coarse) for coarse, fine in itertools.pairwise(P)]
        changes = [later.minus(earlier).watched() for earlier, later in itertools.pairwise(Y)]
        return Y[-1]._replace(
            levels=P[-1].levels, steps=torch.stack(changes, -1) if changes else None
        )


def _in_groups(samples: Samples, count: int) -> Samples:
    def grouped(parts: Tensor) -> Tensor:
        return parts.unflatten(1, (-1, count))

    singles = samples.mapped(grouped)
    value, slope = (None if p is None else p.flatten(2) for p in (singles.value, singles.slope))
    Du, gap = (None if p is None else p.mean(2) for p in (singles.gradient, singles.half_gap))
    return Samples(value, Du, slope, half_gap=gap)  # type: ignore[arg-type]
