"""The sum over lengths of step (Giles, 2008), with Richardson's extrapolation of the last.

Let `P_l` be a strategy's sample when every step is halved `l` times. `D_l = P_l - P_(l-1)` is taken
on the same Brownian paths and the same trees, so it is small, and needs few samples. Then

    Y_L = P_first + D_(first+1) + ... + D_L + D_L.

The second `D_L` removes an error of the first order in the step. Whatever the order, the changes
`Y_L - Y_(L-1) = 2 D_L - D_(L-1)` fall geometrically, and the last two bound the bias.

The estimate may instead be a single `P_l`, of which two `D` only measure the bias. If the user has
fixed the step, those are the next two. If the fine and coarse paths drift apart, as where
`sigma = sqrt(x)` reaches 0, a `D` is nearly as noisy as a `P`. Then `l` is large, and the bias is
extrapolated from two coarser `D`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import sum_by
from bptorch.paths.kernel import Kernel
from bptorch.statistics.samples import Samples
from bptorch.strategies.base import Batch, Strategy
from bptorch.strategies.sizing import power_of_two, sobol_group

Sampler = Callable[[Batch], Samples]
MOST_HALVINGS = 14
FEWEST_POINTS = 8  # that roulette must leave, or it saves nothing
FIRST_RATES = (1 / 4, 1 / 4, 1 / 8)  # where no pilot has measured any
RATE_RATIO = 2.0  # a level that no pilot has measured is sampled so many times less often


class Levels(NamedTuple):
    """The levels of a run. Any positive rates leave the estimate as it is.

    Attributes:
        first: the halvings of the first level.
        rates: samples of each `D_l` per tree.
        measured: the `l` of the first of them, if they only measure the bias.
        ratio: by which their means fall, as far as the pilot saw.
        trees_with_graph: the most in a batch whose steps autograd keeps.
    """

    first: int
    rates: tuple[float, ...]
    measured: int | None = None
    ratio: float = 1 / 2
    trees_with_graph: int = 1

    @classmethod
    def fewest(cls, is_given: bool) -> "Levels":
        """Those of a short run, whose step may be the user's."""
        return cls(0, FIRST_RATES[1:], measured=1) if is_given else cls(0, FIRST_RATES)

    def with_one_more(self) -> "Levels | None":
        """Or `None`, if there can be no more."""
        if self.beyond_measured < 0 or self.last >= MOST_HALVINGS:
            return None
        if self.measured:
            return self._replace(first=self.first + 1, measured=self.measured + 1)
        return self._replace(rates=(*self.rates, self.rates[-1] / RATE_RATIO))

    @property
    def last(self) -> int:
        """The halvings of the shortest steps in the estimate."""
        return self.first if self.measured else self.first + len(self.rates)

    @property
    def differences(self) -> list[tuple[int, float]]:
        """The `l` and the rate of each `D_l`."""
        return list(enumerate(self.rates, self.measured or self.first + 1))

    @property
    def beyond_measured(self) -> int:
        """The halvings from the last `D` to the estimate. They are negative for a given step."""
        return self.last - self.differences[-1][0]


def grows_single_trees(strategy: Strategy) -> bool:
    """Whether its trees are independent, however many there are."""
    return strategy.group_size(2**20) == 1


def group_size(strategy: Strategy, trees: int) -> int:
    """Every group samples every level, so single trees are put into groups too."""
    return sobol_group(trees) if grows_single_trees(strategy) else strategy.group_size(trees)


@dataclasses.dataclass(frozen=True)
class Twins:
    """Samples of one batch at any level."""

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
        self.batch.kernel.budget.work += kernel.budget.work
        self.batch.kernel.budget.particles += kernel.budget.particles
        return samples

    def difference(self, halvings: int, rate: float) -> tuple[Tensor, Tensor | None]:
        """Each group's `D_l`: as `watched` gives it, and its whole gradient."""
        count = min(self.batch.group, power_of_two(rate * self.batch.group * 2**0.5))
        fine, coarse = self.pair(halvings, count)
        if fine.gradient is None or coarse.gradient is None:
            return watched(fine) - watched(coarse), None
        return watched(fine) - watched(coarse), fine.gradient - coarse.gradient

    def at_some_points(self, halvings: int, rate: float) -> tuple[Tensor, Tensor | None]:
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

        D, gradient = some.difference(halvings, rate)
        return at_all(D), None if gradient is None else at_all(gradient)

    def total(self, levels: Levels, with_bias: bool) -> Samples:
        """`Y_L`. What only bounds its bias is left out unless `with_bias`."""
        first = self.single(levels.first)
        if levels.measured and not with_bias:
            return first
        difference = self.difference if with_bias else self.at_some_points
        D, gradients = zip(*(difference(*level) for level in levels.differences), strict=True)
        if levels.measured:
            return first._replace(steps=torch.stack(D, -1).detach())

        added = sum(D, D[-1])
        changes = torch.stack([2 * D[-2] - D[-3], 2 * D[-1] - D[-2]], -1).detach()
        result = first._replace(value=first.value + added[..., :1], steps=changes)
        if first.gradient is None or first.slope is None:
            return result
        gradient = first.gradient + sum(gradients, gradients[-1])
        return result._replace(gradient=gradient, slope=first.slope + added[..., 1:].detach())


def watched(samples: Samples) -> Tensor:
    """`(points, groups, 1 or 2)`: each group's value, and its slope if it has one."""
    parts = (samples.value, samples.slope)
    return torch.stack([part.mean(2) for part in parts if part is not None], -1)


def _in_groups(samples: Samples, count: int) -> Samples:
    def grouped(parts: Tensor) -> Tensor:
        return parts.unflatten(1, (-1, count))

    value = grouped(samples.value).flatten(2)
    if samples.gradient is None or samples.slope is None:
        return Samples(value)
    return Samples(value, grouped(samples.gradient).mean(2), grouped(samples.slope).flatten(2))
