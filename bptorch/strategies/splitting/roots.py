"""The roots of split trees, where most of the variance is, sampled a group at a time.

A group gives each part of the formula a fixed number of samples, so no roulette is played at the
root. Each part has Sobol points of its own, which also drive the terminal terms of the root's
children.
"""

import dataclasses
import math
from collections.abc import Sequence

import torch

from bptorch.paths.sobol import SobolNoise
from bptorch.statistics.samples import Samples, along_one_direction, dealt_out
from bptorch.strategies.base import Batch
from bptorch.strategies.splitting.constants import (
    LEAST_FIRST_RATE,
    LEAST_PER_GROUP,
    LEAST_ROOT_IMPORTANCE,
)
from bptorch.strategies.splitting.formula import sampled_terms
from bptorch.strategies.splitting.particles import Estimates, Kind, Particles
from bptorch.strategies.splitting.trees import Branching, Folded, SplitTrees
from bptorch.strategies.splitting.tuning import Tuning


def samples_per_group(rate: float, group: int) -> int:
    """The power of two nearest to `rate * group`, up to the group's size."""
    least = LEAST_PER_GROUP if rate >= LEAST_FIRST_RATE else 1
    return min(group, 1 << round(math.log2(max(rate * group, least))))


class Roots:
    """A batch's split trees, fully grown.

    Attributes:
        terminal_term, terminal_work: the first part of the formula, and what it cost.
        branchings: the samples of each term's integral.
    """

    def __init__(self, batch: Batch, tunings: Sequence[Tuning]) -> None:
        self.batch = batch
        self.trees = SplitTrees(batch.kernel, tunings)
        formula = self.trees.formulas[batch.unknown]
        self.terminal_term = formula.terminal_term(
            *self._particles(batch.group, rough_steps=tunings[batch.unknown].g_jumps)
        )
        self.terminal_work = batch.kernel.budget.work
        self.branchings = [self._branching(index) for index in sampled_terms(formula.equation)]
        self.trees.grow([child for branching in self.branchings for child in branching.children])

    def _particles(
        self, per_group: int, rough_times: bool = False, rough_steps: bool = False
    ) -> tuple[Particles, SobolNoise]:
        """So many roots in each group, and the Sobol points that drive them."""
        batch = self.batch
        start = batch.points.repeat(batch.groups * per_group)
        ones = start.time_left.new_ones(1).expand(len(start))
        kind = Kind(batch.unknown, value=True, gradient=batch.gradient)
        cap = self.trees.intensity.offspring_cap * ones
        groups, frame = len(batch.points) * batch.groups, self.trees.tunings[batch.unknown].frame
        source = SobolNoise(batch.noise, groups, per_group, rough_times, rough_steps, frame)
        return Particles(kind, start.time_left, start.x, ones, cap), source

    def _branching(self, index: int) -> Branching:
        budget = self.batch.kernel.budget
        tuning = self.trees.tunings[self.batch.unknown]
        term = self.trees.formulas[self.batch.unknown].equation.terms[index]
        may_jump = any(each.may_jump and each.reads_t for each in term.functions())
        rate, group = tuning.rates[index].root, self.batch.group
        count = samples_per_group(rate, group)
        parents, source = self._particles(count, may_jump or tuning.clocks[index] is not None)
        if rate < LEAST_FIRST_RATE and count > 2 * rate * group:
            # A weak term is sampled too often in a small group, so each sample carries little.
            share = max(2 * rate * group / count, LEAST_ROOT_IMPORTANCE)
            parents = dataclasses.replace(parents, importance=share * parents.importance)
        work = budget.work
        branching = self.trees.branch(parents, index, None, source)
        branching.children = [
            self.trees.with_terminal_term(child, source) for child in branching.children
        ]
        branching.work = budget.work - work
        return branching

    def parts(self, folded: Folded) -> list[Samples]:
        """The terminal term and then each integral, as `(points, groups, samples)`.

        A gradient has a further axis `d`.
        """
        integrals = [branching.contribution(folded) for branching in self.branchings]
        return [self._by_group(part) for part in (self.terminal_term, *integrals)]

    def _by_group(self, part: Estimates) -> Samples:
        assert part.value is not None
        shape = (len(self.batch.points), self.batch.groups, -1)
        if part.gradient is None:
            return Samples(part.value.reshape(shape))
        dim = part.gradient.shape[-1]
        return Samples(part.value.reshape(shape), part.gradient.reshape(*shape, dim))

    def samples(self) -> Samples:
        """The estimates, with each integral's samples dealt out among the trees of their group."""
        parts = self.parts(self.trees.fold())
        value = dealt_out([part.value for part in parts])
        gradients = [part.gradient for part in parts if part.gradient is not None]
        if not gradients:
            return Samples(value)
        gradient = torch.stack([each.mean(2) for each in gradients]).sum(0)
        return Samples(value, gradient, dealt_out(list(map(along_one_direction, gradients))))
