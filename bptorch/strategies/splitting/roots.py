"""The roots of split trees, where most of the variance is, sampled a group at a time.

A group gives each part of the formula a fixed number of samples, so no roulette is played at the
root. Each part has Sobol points of its own, which also drive the terminal terms of the root's
children.
"""

from collections import defaultdict
from collections.abc import Sequence

from bptorch.paths.sobol import SobolNoise
from bptorch.statistics.samples import Samples
from bptorch.strategies.batch import Batch
from bptorch.strategies.splitting.constants import LEAST_FIRST_RATE, LEAST_PER_GROUP
from bptorch.strategies.splitting.formula import sampled_terms
from bptorch.strategies.splitting.particles import Estimates, Kind, Particles
from bptorch.strategies.splitting.trees import Branching, SplitTrees
from bptorch.strategies.splitting.tuning import Tuning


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
            *self._particles(
                batch.group, rough_steps=tunings[batch.unknown].g_jumps or bool(batch.bump)
            )
        )
        self.terminal_work = batch.kernel.tally.work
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
        tally = self.batch.kernel.tally
        tuning = self.trees.tunings[self.batch.unknown]
        term = self.trees.formulas[self.batch.unknown].equation.terms[index]
        may_jump = any(each.may_jump and each.reads_t for each in term.functions())
        rate, group = tuning.rates[index].root, self.batch.group
        count = self.batch.count(max(rate, LEAST_PER_GROUP / group * (rate >= LEAST_FIRST_RATE)))
        parents, source = self._particles(count, may_jump or tuning.clocks[index] is not None)
        work = tally.work
        branching = self.trees.branch(parents, index, None, source)
        branching.children = [
            self.trees.with_terminal_term(child, source) for child in branching.children
        ]
        branching.work = tally.work - work
        return branching

    def parts(self) -> list[Samples]:
        """The terminal term, and then each integral."""
        folded = self.trees.fold()
        integrals = [branching.contribution(folded) for branching in self.branchings]
        return [self._by_group(part) for part in (self.terminal_term, *integrals)]

    def _by_group(self, part: Estimates) -> Samples:
        assert part.value is not None
        shape = (len(self.batch.points), self.batch.groups, -1)
        gradients = None if part.gradient is None else part.gradient.unflatten(0, shape)
        return Samples.of(part.value.reshape(shape), gradients)

    def works(self) -> list[float]:
        """The work of each of the `parts`, with that of its descendants."""
        below: dict[Particles, float] = defaultdict(float)

        def with_descendants(branching: Branching) -> float:
            return branching.work + sum(below[child] for child in branching.children)

        for layer in reversed(self.trees.layers):
            total = layer.work + sum(map(with_descendants, layer.branchings))
            for member in layer.members:
                below[member] = total * len(member) / sum(map(len, layer.members))
        return [self.terminal_work, *map(with_descendants, self.branchings)]
