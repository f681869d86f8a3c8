"""The particles of split trees, as batches in which ghosts share their random numbers.

A *ghost* is a copy of a particle that was born from the opposite step. A particle and its ghosts
are a *family*, which makes every later random draw as one. The device is Warin's
(arXiv:1701.07660).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import joined, repeat_each, sum_by, take
from bptorch.problems.points import Points


class Kind(NamedTuple):
    """What particles estimate: `u` if unmarked, and `Du` if marked. A root may estimate both."""

    unknown: int
    value: bool
    gradient: bool


class Estimates(NamedTuple):
    """Each particle's part of `u`, `(n,)`, and of `Du`, `(n, d)`, as far as its kind asks."""

    value: Tensor | None
    gradient: Tensor | None

    def of_kind(self, kind: Kind) -> Tensor:
        """The one estimate that the parent of such a particle needs."""
        result = self.gradient if kind.gradient else self.value
        assert result is not None
        return result


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles of one kind.

    Attributes, with a row per family:
        time_left: `T - t`.
        importance: the weight that it carries, over that of a typical child of the root.
        offspring_cap: the most descendants that it may expect in any one generation.

    Attributes, with a row per particle:
        x: the position.
        family: its row among the families; `None` if each particle is a family of its own.
        terminal_term: the first part of its estimate, if that is drawn already.
    """

    kind: Kind
    time_left: Tensor
    x: Tensor
    importance: Tensor
    offspring_cap: Tensor
    family: Tensor | None = None
    terminal_term: Estimates | None = None

    def __len__(self) -> int:
        return self.x.shape[0]

    @property
    def families(self) -> int:
        """The number of families."""
        return self.time_left.shape[0]

    def per_particle(self, values: Tensor, antithetic: bool = False) -> Tensor:
        """A row per family as a row per particle; twice over for antithetic pairs."""
        if self.family is not None:
            values = take(values, self.family)
        return twice(values) if antithetic else values

    def family_rows(self, antithetic: bool = False) -> Tensor:
        """Each particle's family."""
        return self.per_particle(torch.arange(self.families, device=self.x.device), antithetic)

    def family_mean(self, values: Tensor) -> Tensor:
        """A row per particle as the mean in each family."""
        if self.family is None:
            return values
        total = sum_by(self.family, values, self.families)
        return total / sum_by(self.family, torch.ones_like(values), self.families)

    def points(self, antithetic: bool) -> Points:
        """Where the particles are; twice over for antithetic pairs."""
        x = twice(self.x) if antithetic else self.x
        return Points(self.per_particle(self.time_left, antithetic), x)


class Copies(NamedTuple):
    """Copies of particles, with the old row of each family and of each particle."""

    particles: Particles
    families: Tensor
    rows: Tensor


def repeated(requests: Sequence[tuple[Particles, Tensor]]) -> list[Copies | None]:
    """For each request, each family so many times, as new families; `None` if that leaves none."""
    counts = []
    for particles, of_families in requests:
        counts.append(of_families)
        if particles.family is not None:
            counts.append(particles.per_particle(of_families))
    found = iter(repeat_each(counts))
    copies = []
    for particles, of_families in requests:
        families = next(found)
        rows = families if particles.family is None else next(found)
        copies.append(_copies(particles, of_families, families, rows) if len(rows) else None)
    return copies


def _copies(old: Particles, counts: Tensor, families: Tensor, rows: Tensor) -> Copies:
    family = None
    if old.family is not None:
        # The j-th copy of a particle joins the j-th copy of its family.
        counts = counts.nan_to_num(0.0, 0.0, 0.0).long()
        copies = take(counts, old.family)
        first_family = take(counts.cumsum(0) - counts, old.family)
        first_row = copies.cumsum(0) - copies
        family = take(first_family - first_row, rows) + torch.arange(len(rows), device=rows.device)
    particles = Particles(
        old.kind,
        take(old.time_left, families),
        take(old.x, rows),
        take(old.importance, families),
        take(old.offspring_cap, families),
        family,
    )
    return Copies(particles, families, rows)


def merged(parts: list[Particles]) -> Particles:
    """Particles of one kind, end to end."""
    if len(parts) == 1:
        return parts[0]
    family = None
    if any(part.family is not None for part in parts):
        rows, families_before = [], 0
        for part in parts:
            own = part.family_rows() if part.family is None else part.family
            rows.append(own + families_before if families_before else own)
            families_before += part.families
        family = torch.cat(rows)
    terms = [part.terminal_term for part in parts if part.terminal_term is not None]
    return Particles(
        parts[0].kind,
        torch.cat([part.time_left for part in parts]),
        torch.cat([part.x for part in parts]),
        torch.cat([part.importance for part in parts]),
        torch.cat([part.offspring_cap for part in parts]),
        family,
        joined(terms) if terms else None,
    )


def twice(tensor: Tensor) -> Tensor:
    """The rows, and the same rows again."""
    if tensor.stride(0) == 0:
        return tensor[:1].expand(2 * tensor.shape[0], *tensor.shape[1:])
    return torch.cat([tensor, tensor])


def with_opposites(z: Tensor) -> Tensor:
    """The rows, and then their negatives, in one pass each."""
    both = z.new_empty(2, *z.shape)
    both[0] = z
    torch.neg(z, out=both[1])
    return both.flatten(0, 1)


def pair_sum(tensor: Tensor) -> Tensor:
    """The sum over each antithetic pair: the first half of the rows plus the second."""
    first, second = tensor.chunk(2)
    return first + second
