"""Split trees below their roots: grown a generation at a time, then folded back.

Growing draws every particle's terminal term and the samples of its integrals. Folding then forms
each particle's `U` of `formula.py`, as sums of products, from the last generation to the first.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.paths.indexing import join, sum_by, take
from bptorch.paths.kernel import Kernel
from bptorch.paths.sobol import Source
from bptorch.strategies.splitting.formula import (
    Formula,
    IntegralSample,
    contribution,
    sampled_terms,
)
from bptorch.strategies.splitting.intensity import Intensity, births
from bptorch.strategies.splitting.particles import Estimates, Kind, Particles, merged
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
    """The particles of one generation and kind. `work` is that of their terminal terms."""

    members: list[Particles]
    terminal_term: Tensor
    work: float
    branchings: list[Branching]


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

    def with_terminal_term(self, particles: Particles, source: Source) -> Particles:
        """The particles with the first part of their `U`, and the importance that it shows."""
        term = self.formulas[particles.kind.unknown].terminal_term(particles, source).only()
        growth = self.growths[particles.kind.unknown]
        excess = particles.family_mean(self.intensity.excess(particles, term, growth))
        importance = particles.importance * excess
        return dataclasses.replace(particles, terminal_term=term, importance=importance)

    def branch(self, parents: Particles, index: int, q: Tensor | None, source: Source) -> Branching:
        """One sample of term `index` for each parent, of the `q` expected; `None` at the root."""
        formula, work = self.formulas[parents.kind.unknown], self.kernel.budget.work
        antithetic = self.intensity.is_antithetic(parents.kind, formula.equation.terms[index])
        sample = formula.sample_integral(index, parents, q, source, antithetic)
        children = self.intensity.children(parents, index, sample, at_root=q is None)
        return Branching(parents, index, sample, children, self.kernel.budget.work - work)

    def grow(self, generation: list[Particles]) -> None:
        """Let these particles branch, then their children, until none is left."""
        while generation:
            self.kernel.budget.next_generation()
            by_kind: dict[Kind, list[Particles]] = defaultdict(list)
            for particles in generation:
                by_kind[particles.kind].append(particles)
            layers = [self._layer(members) for members in by_kind.values()]
            self.layers += layers
            branchings = [branching for layer in layers for branching in layer.branchings]
            generation = [child for branching in branchings for child in branching.children]

    def _layer(self, members: list[Particles]) -> Layer:
        """Draw the terminal terms, unless the root has, and then the branchings."""
        particles, work = merged(members), self.kernel.budget.work
        if particles.terminal_term is None:
            particles = self.with_terminal_term(particles, self.kernel.noise)
        assert particles.terminal_term is not None
        work = self.kernel.budget.work - work
        return Layer(members, particles.terminal_term, work, self._branchings(particles))

    def _branchings(self, particles: Particles) -> list[Branching]:
        """For each term, `N_l = floor(q_l + uniform)` samples, so that `E[N_l] = q_l`."""
        formula, noise = self.formulas[particles.kind.unknown], self.kernel.noise
        terms = formula.equation.terms
        # What each `q_l` would be at an importance of 1.
        unit = {
            index: self.intensity.rate(particles.kind, index) * formula.time_mass(index, particles)
            for index in sampled_terms(formula.equation)
        }
        if not unit:
            return []
        unit_births = torch.stack([births(terms[i]) * q for i, q in unit.items()]).sum(0)
        importance = self.intensity.within_limits(particles, unit_births)
        cap_of_each_child = particles.offspring_cap / (importance * unit_births).clamp_min(1)
        particles = dataclasses.replace(particles, offspring_cap=cap_of_each_child)

        branchings = []
        for index in unit:
            q = self.kernel.chosen(unit[index] * importance)
            N = noise.uniform(particles.families).add_(q).floor_()
            copies = particles.repeated(N)
            if copies.particles.families:
                q = take(q, copies.families)
                branching = self.branch(copies.particles, index, q, noise)
                branching.rows = copies.rows
                branchings.append(branching)
        return branchings

    def fold(self) -> Folded:
        """Every particle's `U`."""
        folded: Folded = {}
        for layer in reversed(self.layers):
            U = layer.terminal_term
            if layer.branchings:
                parts = [each.contribution(folded).only() for each in layer.branchings]
                rows = [each.rows for each in layer.branchings if each.rows is not None]
                U = U + sum_by(join(rows), join(parts), U.shape[0])
            sizes = [len(member) for member in layer.members]
            folded.update(zip(layer.members, U.split(sizes), strict=True))
        return folded
