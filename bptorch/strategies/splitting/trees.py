"""Split trees below their roots: grown a generation at a time, then folded back.

Growing draws every particle's terminal term and the samples of its integrals. Folding then forms
each particle's `U` of `formula.py`, as sums of products, from the last generation to the first.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import join, joined, sum_by, take
from bptorch.paths.kernel import Kernel
from bptorch.paths.sobol import RandomSource
from bptorch.strategies.splitting.formula import (
    Formula,
    IntegralSample,
    contribution,
    sampled_terms,
)
from bptorch.strategies.splitting.intensity import Intensity, births
from bptorch.strategies.splitting.particles import (
    Copies,
    Estimates,
    Kind,
    Particles,
    merged,
    repeated,
)
from bptorch.strategies.splitting.tuning import Tuning

Folded = dict[Particles, Tensor]  # each particle's `U`


@dataclass(eq=False)
class Branching:
    """One sample of term `index` for each of `parents`, with the children that it needs.

    Attributes:
        work: of these samples, without their descendants.
        rows: of the parents in their layer; `None` at the root.
    """

    parents: Particles
    index: int
    sample: IntegralSample
    children: list[Particles]
    work: float
    rows: Tensor | None = None

    def contribution(self, folded: Folded) -> Estimates:
        """What each sample adds to its parent."""
        children = [folded[child] for child in self.children]
        return contribution(self.sample, children, self.parents.kind.value)


@dataclass(eq=False)
class Layer:
    """Particles of one generation that are one batch. `work` is that of their terminal terms."""

    members: list[Particles]
    terminal_term: Estimates
    work: float
    branchings: list[Branching]


class UnitRates(NamedTuple):
    """Each term's `q_l` at an importance of 1, and the children that they would give together."""

    rates: dict[int, Tensor]
    births: Tensor


class Count(NamedTuple):
    """`q_l` and `N_l` of term `index`, for each family of a layer's particles."""

    layer: Layer
    particles: Particles
    index: int  # type: ignore[assignment]
    q: Tensor
    N: Tensor


class SplitTrees:
    """The split trees of one batch."""

    def __init__(self, kernel: Kernel, tunings: Sequence[Tuning]) -> None:
        self.kernel = kernel
        self.tunings = tunings
        self.growths = [max(tuning.linear_rate, 0.0) for tuning in tunings]
        self.formulas = [
            Formula(kernel, unknown, each.linear_rate, each.pathwise, self.growths, each.clocks)
            for unknown, each in enumerate(tunings)
        ]
        self.intensity = Intensity(kernel, tunings)
        self.layers: list[Layer] = []

    def with_terminal_term(self, particles: Particles, source: RandomSource) -> Particles:
        """The particles with the first part of their `U`, and the importance that it shows."""
        term = self.formulas[particles.kind.unknown].terminal_term(particles, source)
        growth = self.growths[particles.kind.unknown]
        excess = particles.family_mean(
            self.intensity.excess(particles, term.of_kind(particles.kind), growth)
        )
        importance = particles.importance * excess
        return dataclasses.replace(particles, terminal_term=term, importance=importance)

    def branch(
        self, parents: Particles, index: int, q: Tensor | None, source: RandomSource
    ) -> Branching:
        """One sample of term `index` for each parent, of the `q` expected; `None` at the root."""
        formula, work = self.formulas[parents.kind.unknown], self.kernel.tally.work
        antithetic = self.intensity.is_antithetic(
            parents.kind.gradient and q is not None, formula.equation.terms[index]
        )
        sample = formula.sample_integral(index, parents, q, source, antithetic)
        children = self.intensity.children(parents, index, sample, at_root=q is None)
        return Branching(parents, index, sample, children, self.kernel.tally.work - work)

    def grow(self, generation: list[Particles]) -> None:
        """Let these particles branch, then their children, until none is left."""
        while generation:
            self.kernel.tally.next_generation()
            layers = [self._layer(members) for members in _by_kind(generation)]
            self.layers += [layer for layer, _ in layers]
            wanted = self._counts(layers)
            generation = []
            copies = repeated([(each.particles, each.N) for each in wanted])
            for count, parents in zip(wanted, copies, strict=True):
                if parents is not None:
                    count.layer.branchings.append(self._branching(count, parents))
                    generation += count.layer.branchings[-1].children

    def _layer(self, members: list[Particles]) -> tuple[Layer, Particles]:
        """The members as one, with their terminal terms, unless those are drawn already."""
        particles, work = merged(members), self.kernel.tally.work
        if particles.terminal_term is None:
            particles = self.with_terminal_term(particles, self.kernel.noise)
        assert particles.terminal_term is not None
        work = self.kernel.tally.work - work
        return Layer(members, particles.terminal_term, work, []), particles

    def _counts(self, layers: list[tuple[Layer, Particles]]) -> list[Count]:
        """For each term, `N_l = floor(q_l + uniform)` samples, so that `E[N_l] = q_l`."""
        layers = [each for each in layers if sampled_terms(self._formula(each[1]).equation)]
        units = [self._unit_rates(particles) for _, particles in layers]
        generation = [(each[1], unit.births) for each, unit in zip(layers, units, strict=True)]
        importances = self.intensity.within_limits(generation)

        counts = []
        for (layer, particles), unit, importance in zip(layers, units, importances, strict=True):
            cap_of_each_child = particles.offspring_cap / (importance * unit.births).clamp_min(1)
            particles = dataclasses.replace(particles, offspring_cap=cap_of_each_child)
            for index, rate in unit.rates.items():
                q = self.kernel.chosen(rate * importance)
                N = self.kernel.noise.uniform(particles.families).add_(q).floor_()
                counts.append(Count(layer, particles, index, q, N))
        return counts

    def _formula(self, particles: Particles) -> Formula:
        return self.formulas[particles.kind.unknown]

    def _unit_rates(self, particles: Particles) -> UnitRates:
        formula = self._formula(particles)
        rates = {
            index: self.intensity.rate(particles.kind, index) * formula.time_mass(index, particles)
            for index in sampled_terms(formula.equation)
        }
        children = [births(formula.equation.terms[index]) * q for index, q in rates.items()]
        return UnitRates(rates, functools.reduce(torch.add, children))

    def _branching(self, count: Count, copies: Copies) -> Branching:
        parents, q = copies.particles, take(count.q, copies.families)
        branching = self.branch(parents, count.index, q, self.kernel.noise)
        branching.rows = copies.rows
        return branching

    def fold(self) -> Folded:
        """Every particle's `U`."""
        folded: Folded = {}
        for layer in reversed(self.layers):
            U = layer.terminal_term
            if layer.branchings:
                rows = join([each.rows for each in layer.branchings if each.rows is not None])
                parts = joined([each.contribution(folded) for each in layer.branchings])
                U = Estimates(*(_plus(*pair, rows) for pair in zip(U, parts, strict=True)))
            first = 0
            for member in layer.members:
                folded[member] = U.of_kind(member.kind)[first : first + len(member)]
                first += len(member)
        return folded


def _by_kind(generation: list[Particles]) -> list[list[Particles]]:
    batches: dict[Kind, list[Particles]] = defaultdict(list)
    for particles in generation:
        batches[particles.kind].append(particles)
    return list(batches.values())


def _plus(terminal_term: Tensor | None, parts: Tensor | None, rows: Tensor) -> Tensor | None:
    if terminal_term is None or parts is None:
        return None
    return terminal_term + sum_by(rows, parts, len(terminal_term))
