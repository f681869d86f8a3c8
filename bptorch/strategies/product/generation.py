"""One generation of the paper's marked branching diffusion, and the step to the next.

Each particle draws a lifetime. It then either reaches `T`, or draws a term of `f` and has that
term's children. `factors.py` gives its factor in either case, and `G_n` is the product of the
factors of generation `n`, tree by tree.

Fates are drawn before anything moves, and particles are laid out by fate. So positions are gathered
once a generation, and each of the problem's functions is then called on a plain slice.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.errors import ProblemError
from bptorch.expressions.field import ONE
from bptorch.expressions.monomial import Factor, Monomial
from bptorch.paths.indexing import histogram, inverse, join, take, where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import Segment
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Directions, Term
from bptorch.strategies.product.factors import branching_factor, terminal_factor
from bptorch.strategies.product.law import Law


class Births(NamedTuple):
    """The points where particles branched by one term. At each, all its children are born."""

    term: Term
    tree: Tensor
    where: Points
    directions: Directions

    @property
    def size(self) -> int:
        """The number of points."""
        return self.tree.shape[0]

    def take(self, rows: Tensor, tree: Tensor) -> "Births":
        """Some of the points, given to other trees."""
        where = Points(take(self.where.time_left, rows), take(self.where.x, rows))
        directions = [b if b is None or b.dim() < 2 else take(b, rows) for b in self.directions]
        return Births(self.term, tree, where, directions)


Generation = list[Births]


def first_generation(model: Model, unknown: int, start: Points) -> Generation:
    """The birth of one unmarked particle at each point: the child of the term `u`."""
    equation = model.equations[unknown]
    term = Term(Monomial(ONE, (Factor("value", (equation.name,)),)), equation.unknowns)
    return [Births(term, torch.arange(len(start), device=start.x.device), start, [None])]


class Lives(NamedTuple):
    """One unknown's particles in one generation, once they have moved, sorted by fate.

    Attributes:
        counts: first come the `counts[0]` that reach `T`, then the `counts[l + 1]` that branch by
            term `l`.
        marked: the rows of the marked particles, in the order of their birth.
        marked_survivors: how many of these reach `T`. They are the last of those that do.
    """

    segment: Segment
    tree: Tensor
    counts: list[int]
    marked: Tensor | None
    marked_survivors: int


class Step(NamedTuple):
    """The next generation, and the factors of `G_n`: `factors[i]` belongs to tree `trees[i]`."""

    generation: Generation
    trees: Tensor
    factors: Tensor


class _Fates(NamedTuple):
    """The particles in the order of their fates, with the counts that `Lives` keeps."""

    order: Tensor
    counts: list[int]
    marked_survivors: int


class _Slot(NamedTuple):
    """One child of one `Births`. Slots sort with the unmarked first."""

    marked: bool
    births: int
    child: int


# From an unknown and the trees of its particles to the normals that move them.
Driver = Callable[[int, Tensor], Normal]
Observer = Callable[[Lives], None]


@dataclass(frozen=True)
class BranchingProcess:
    """Takes a generation to the next. A `driver` replaces the independent normals."""

    kernel: Kernel
    law: Law
    driver: Driver | None = None

    def step(
        self, generation: Generation, observe: Observer | None = None, with_weight: bool = False
    ) -> Step:
        """Let every particle live and branch. `with_weight` gives the unmarked ones a `W` too."""
        self.kernel.tally.next_generation()
        following: Generation = []
        trees, factors = [], []
        # Each marked child's `W`, but for its scale, to be met by its parent's direction `b`.
        vectors: list[list[Tensor | None]] = [[None] * len(b.term.children) for b in generation]

        for unknown in self.kernel.model.unknowns:
            slots = _slots(generation, unknown)
            if not slots:
                continue
            lives = self._live(unknown, generation, slots, with_weight)
            if observe:
                observe(lives)
            factor = self._factors(lives, following)
            if lives.marked is not None:
                W = lives.segment.W
                factor = factor.index_copy(0, lives.marked, take(factor * W.scale, lives.marked))
                marked = [slot for slot in slots if slot.marked]
                sizes = [generation[slot.births].size for slot in marked]
                parts = take(W.vector, lives.marked).split(sizes)
                for slot, part in zip(marked, parts, strict=True):
                    vectors[slot.births][slot.child] = part
            trees.append(lives.tree)
            factors.append(factor)

        for births, children in zip(generation, vectors, strict=True):
            b_dot_W = births.term.product(births.directions, children)
            if b_dot_W is not None:
                trees.append(births.tree)
                factors.append(b_dot_W)
        return Step(following, join(trees), join(factors))

    def _live(
        self, unknown: int, generation: Generation, slots: Sequence[_Slot], with_weight: bool
    ) -> Lives:
        """Draw the fate and the path of each slot's children."""
        parents = [generation[slot.births] for slot in slots]
        count = sum(births.size for births in parents)
        unmarked = sum(generation[slot.births].size for slot in slots if not slot.marked)
        self.kernel.require_room(unknown, count)
        self.kernel.tally.particles += count

        time_left = join([births.where.time_left for births in parents])
        lifetime = self.law.lifetime.sample(count, self.kernel.noise)
        sort = self._fates_on_cpu if lifetime.is_cpu else self._fates_at_once
        order, counts, marked_survivors = sort(lifetime < time_left, unknown, unmarked)
        tree = take(join([births.tree for births in parents]), order)
        start = Points(take(time_left, order), _birthplaces(generation, slots, order))

        with_weight = with_weight or unmarked < count
        _require_plain_weight(self.kernel.model, unknown, with_weight)
        segment = self.kernel.advance(
            unknown,
            start,
            take(lifetime, order),
            with_weight=with_weight,
            rate=0.0,
            normal=self.driver(unknown, tree) if self.driver else None,
        )
        if unmarked == count:
            return Lives(segment, tree, counts, None, 0)
        return Lives(segment, tree, counts, inverse(order)[unmarked:], marked_survivors)

    def _fates_on_cpu(self, dies: Tensor, unknown: int, unmarked: int) -> _Fates:
        """By a pass for each fate, which is faster there than sorting."""
        survivors, dead = where_true(~dies), where_true(dies)
        fates, edges = [survivors, dead], self._edges(unknown)
        if edges:
            draw = self.kernel.noise.uniform(dead.shape[0])
            below = [draw < edge for edge in edges]
            between = [high ^ low for low, high in itertools.pairwise(below)]
            by_term = [below[0], *between, ~below[-1]]
            fates = [survivors, *(take(dead, where_true(mask)) for mask in by_term)]
        marked_survivors = len(survivors) - int(survivors.numpy().searchsorted(unmarked))
        return _Fates(join(fates), [len(rows) for rows in fates], marked_survivors)

    def _fates_at_once(self, dies: Tensor, unknown: int, unmarked: int) -> _Fates:
        """By sorting, so that the host waits for the device only once."""
        draw, edges = self.kernel.noise.uniform(len(dies)), self._edges(unknown)
        fate = dies * sum((draw >= edge for edge in edges), torch.ones_like(dies, dtype=torch.long))
        totals = torch.cat([histogram(fate, len(edges) + 2), (~dies[unmarked:]).sum()[None]])
        *counts, marked_survivors = totals.tolist()
        return _Fates(fate.argsort(stable=True), counts, marked_survivors)

    def _edges(self, unknown: int) -> list[float]:
        """Between the terms' shares of `(0, 1)`."""
        return list(itertools.accumulate(self.law.probabilities[unknown][:-1]))

    def _factors(self, lives: Lives, following: Generation) -> Tensor:
        """Each particle's factor but for its `W`. The births are added to `following`."""
        segment, lifetime = lives.segment, self.law.lifetime
        terms = self.kernel.model.equations[segment.unknown].terms
        edges = list(itertools.accumulate(lives.counts))
        factors = []
        if edges[0]:
            survivors = segment[: edges[0]]
            factors.append(
                terminal_factor(self.kernel, survivors, lifetime, lives.marked_survivors)
            )
        if not terms:  # f = 0
            return join([*factors, segment.duration.new_zeros(lives.counts[1])])
        for index, (first, last) in enumerate(itertools.pairwise(edges)):
            if first == last:
                continue
            term, dying = terms[index], segment[first:last]
            where, c, directions = self.kernel.term_at(term, dying)
            p = self.law.probabilities[segment.unknown][index]
            factors.append(branching_factor(c, p, dying, lifetime))
            if term.children:
                following.append(Births(term, lives.tree[first:last], where, directions))
        return join(factors)


def has_plain_weight(model: Model, unknown: int) -> bool:
    """Whether a particle's gradient is its value times `W`, as the product needs."""
    equation = model.equations[unknown]
    return equation.has_control and not (equation.boundary and equation.boundary.contributes)


def _require_plain_weight(model: Model, unknown: int, with_weight: bool) -> None:
    if with_weight and not has_plain_weight(model, unknown):
        raise ProblemError(
            "At this boundary, or with dates, Plain, Importance and Resampling take neither "
            "gradient=True nor an f that reads Du. Use strategy='auto'."
        )


def _slots(generation: Generation, unknown: int) -> list[_Slot]:
    return sorted(
        _Slot(child.marked, number, place)
        for number, births in enumerate(generation)
        for place, child in enumerate(births.term.children)
        if child.unknown == unknown
    )


def _birthplaces(generation: Generation, slots: Sequence[_Slot], order: Tensor) -> Tensor:
    """The rows `order` of the slots' positions laid end to end, gathered once for all siblings."""
    distinct = list(dict.fromkeys(slot.births for slot in slots))
    positions = join([generation[number].where.x for number in distinct])
    if len(distinct) < len(slots):
        all_rows = torch.arange(positions.shape[0], device=order.device)
        sizes = [generation[number].size for number in distinct]
        rows = dict(zip(distinct, all_rows.split(sizes), strict=True))
        order = take(torch.cat([rows[slot.births] for slot in slots]), order)
    return take(positions, order)
