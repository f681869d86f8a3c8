"""How often each particle samples each term: the `q_l` of `formula.py`.

    q_l = rate_l * time mass_l * importance.

A particle's importance is the size of the weight that it carries, so work goes where the large
samples are. This is the splitting and Russian roulette of particle transport (Kahn and Harris).
All that enters `q_l` is drawn before the samples that it counts, so no rule here can bias a result.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import GradientWeight
from bptorch.problems.terms import Term
from bptorch.strategies.splitting import constants
from bptorch.strategies.splitting.formula import IntegralSample
from bptorch.strategies.splitting.particles import Kind, Particles
from bptorch.strategies.splitting.tuning import Tuning


def births(term: Term) -> float:
    """What one sample of a term costs, in particles. A source has no child, and costs a half."""
    return max(len(term.children), 0.5)


class Intensity:
    """The rules for one batch."""

    def __init__(self, kernel: Kernel, tunings: Sequence[Tuning]) -> None:
        self._kernel = kernel
        self._tunings = tunings
        self._diverges = tunings[0].series_diverges
        self._particles_held = 0.0
        self._usual_terminal_term: dict[Kind, Tensor] = {}

    @property
    def offspring_cap(self) -> float:
        """That of a root."""
        if self._diverges:
            return constants.OFFSPRING_CAP_IF_DIVERGENT
        return constants.OFFSPRING_CAP

    def is_antithetic(self, is_marked: bool, term: Term) -> bool:
        """Whether a sample also takes the opposite step. For a source that costs no subtree."""
        if not term.children:
            return True
        # Each generation of ghosts doubles the work below it, which the cap must have room for.
        is_early = 2**self._kernel.tally.generations <= self.offspring_cap
        return is_marked and is_early and not self._diverges

    def rate(self, kind: Kind, index: int) -> float:
        """`rate_l` below the root."""
        rates = self._tunings[kind.unknown].rates[index]
        return rates.marked if kind.gradient else rates.unmarked

    def within_limits(self, generation: Sequence[tuple[Particles, Tensor]]) -> list[Tensor]:
        """Each family's importance, lowered to keep to its cap and to the batch's memory.

        Each layer comes with the children that its families would expect at an importance of 1.
        """
        importances, shares_of_room = [], []
        for particles, children in generation:
            importances.append(particles.importance.minimum(particles.offspring_cap / children))
            free = self._kernel.room(particles.kind.unknown) - self._particles_held
            allowed = max(constants.ROOM_SHARE * free, constants.LEAST_GENERATION)
            with_ghosts = 2 / allowed * particles.per_particle(importances[-1] * children).sum()
            shares_of_room.append(with_ghosts)
        if not importances:
            return []
        excess = functools.reduce(torch.add, shares_of_room).clamp_min(1)
        return [importance / excess for importance in importances]

    def excess(self, particles: Particles, terminal_term: Tensor, growth: float) -> Tensor:
        """Each terminal term's size over the usual one of its kind, and at least 1.

        Where it is large, `u` is probably large too, and the particle should branch more. The
        growth that all share is in the time mass already.
        """
        kind, terms = particles.kind, terminal_term.detach()
        size = torch.linalg.vector_norm(terms, dim=-1) if kind.gradient else terms.abs()
        if growth:
            size = size * particles.per_particle((-growth * particles.time_left).exp())
        if kind not in self._usual_terminal_term:
            self._usual_terminal_term[kind] = size.mean()
        ratio = size / self._usual_terminal_term[kind]
        return ratio.nan_to_num_(nan=1.0, posinf=1.0).clamp_min_(1)

    def children(
        self, parents: Particles, index: int, sample: IntegralSample, at_root: bool
    ) -> list[Particles]:
        """The children of a sample of term `index`, with the importance and cap that they carry."""
        self._particles_held += len(sample.weight) * births(sample.term)
        if not sample.term.children:
            return []
        tuning = self._tunings[parents.kind.unknown]
        rates, count = tuning.rates[index], len(parents)

        # The typical size is mixed in so that a vanishing coefficient keeps its derivative.
        size = (sample.at.size()[:count] / rates.typical_size + 1) / 2
        if parents.kind.gradient and not at_root:
            assert sample.W is not None
            typical_length = tuning.typical_weight * math.sqrt(self._kernel.model.dim)
            W = GradientWeight(sample.W.vector[:count], sample.W.scale[:count])
            size = size * W.length() / typical_length
        if sample.survival is not None:
            size = size * sample.survival[:count].detach().abs() + constants.IMPORTANCE_OF_THE_DEAD
        importance = parents.family_mean(size)
        cap, family = parents.offspring_cap, parents.family
        if sample.antithetic:
            importance = importance / 2
            cap = (cap / 2).clamp_min(1)
            family = parents.family_rows(antithetic=True)
        importance = importance * parents.importance
        if not at_root:
            importance = importance * sample.time_weight.detach() * rates.strength
        elif sample.slowness is not None:
            importance = importance * sample.slowness

        kinds = [
            Kind(child.unknown, not child.marked, child.marked) for child in sample.term.children
        ]
        x = sample.at.where.x
        return [Particles(kind, sample.time_left, x, importance, cap, family) for kind in kinds]
