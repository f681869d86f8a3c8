"""One generation of the paper's marked branching diffusion, and the step to the next.

Each particle `k` draws a lifetime. If it reaches `T` its weight is `(g(X_T) - g(X at birth) [if marked])
W_k / F-bar`. Otherwise it draws a term `l` of `f`, has that term's children, and its weight is
`c_l W_k / (p_l rho)`. `G_n` is the product of the weights in generation `n`, tree by tree.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.branching.indexing import join, take, where_true
from bptorch.branching.lifetimes import Lifetime
from bptorch.branching.moving import SHORTEST, move, weight_of
from bptorch.branching.noise import Noise
from bptorch.branching.tally import Tally
from bptorch.diffusions.base import Move, Normal
from bptorch.errors import ProblemError, brief
from bptorch.expressions.field import as_array
from bptorch.problems.model import DriftCorrection, Equation, Model, Term


class Brood(NamedTuple):
    """Places where particles branched by one term. At each, all of the term's children are born."""

    term: Term
    tree: Tensor
    left: Tensor
    x: Tensor
    directions: list[Tensor | None]

    def take(self, rows: Tensor, tree: Tensor) -> "Brood":
        """Some of the places, given to other trees."""
        directions = [b if b is None or b.dim() < 2 else take(b, rows) for b in self.directions]
        return Brood(self.term, tree, take(self.left, rows), take(self.x, rows), directions)


Generation = list[Brood]


class Lives(NamedTuple):
    """What became of one unknown's particles in one generation."""

    unknown: int
    tree: Tensor
    left: Tensor  # at birth
    x: Tensor  # at birth
    marked: Tensor | None  # 1 or 0; None if none is
    dt: Tensor
    move: Move
    survivors: Tensor  # rows that reached T
    deaths: list[Tensor]  # rows that branched, for each term


# Given an unknown and its particles' trees, the normals that move them.
Driver = Callable[[int, Tensor], Normal]


@dataclass(frozen=True)
class Law:
    """The law of the branching: lifetimes, and for each unknown the probabilities `p_l` of its terms."""

    lifetime: Lifetime
    probabilities: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, model: Model, lifetime: Lifetime, probabilities: Any) -> "Law":
        """Check `probabilities`: a list in the order of the terms, a dict of lists, or `None` for equal ones."""
        names = [equation.name for equation in model.equations]
        if not isinstance(probabilities, Mapping):
            probabilities = dict.fromkeys(names, probabilities)
        if not set(probabilities) <= set(names):
            raise ProblemError(
                f"probabilities must be keyed by the unknowns {names}, not {list(probabilities)}."
            )
        return cls(lifetime, tuple(_probabilities(e, probabilities.get(e.name)) for e in model.equations))


def _probabilities(equation: Equation, given: Any) -> tuple[float, ...]:
    count = len(equation.terms)
    if given is None:
        return tuple(1 / count for _ in equation.terms)
    values = as_array(given) if count or len(given) else np.ones(0)
    if values.shape != (count,) or not (values > 0).all() or (count and abs(values.sum() - 1) > 1e-6):
        raise ProblemError(
            f"probabilities must be {count} positive numbers that sum to 1, one for each of these terms in "
            f"order: {', '.join(term.label for term in equation.terms)}. They are {brief(given)}."
        )
    return tuple((values / values.sum()).tolist())


class Step(NamedTuple):
    """The next generation, and the factors of `G_n`: `weights[i]` belongs to tree `trees[i]`."""

    generation: Generation
    trees: Tensor
    weights: Tensor
    lives: list[Lives]


@dataclass(frozen=True)
class Stepper:
    """Takes a generation to the next."""

    model: Model
    law: Law
    noise: Noise
    tally: Tally
    driver: Driver | None = None

    def step(self, generation: Generation, gradient: bool = False) -> Step:
        """Let every particle of `generation` live and branch; `gradient` asks for all their weights `W`."""
        self.tally.next_generation()
        broods: Generation = []
        factors: list[tuple[Tensor, Tensor]] = []
        histories = []
        marks: list[list[Tensor | None]] = [[None] * len(brood.term.children) for brood in generation]
        for unknown, equation in enumerate(self.model.equations):
            slots = [
                (brood, vectors, place)
                for brood, vectors in zip(generation, marks, strict=True)
                for place, child in enumerate(brood.term.children)
                if child.unknown == unknown
            ]
            if not slots:
                continue
            is_marked = [brood.term.children[place].marked for brood, _, place in slots]
            lives = self._live(unknown, [brood for brood, _, _ in slots], is_marked, gradient)
            ends = itertools.accumulate(len(brood.tree) for brood, _, _ in slots)
            for (brood, vectors, place), end, marked in zip(slots, ends, is_marked, strict=True):
                if marked:
                    vectors[place] = weight_of(lives.move)[0][end - len(brood.tree) : end]
            factors += self._settle(equation, lives, broods)
            histories.append(lives)
        for brood, vectors in zip(generation, marks, strict=True):
            product = brood.term.product(brood.directions, vectors)
            if product is not None:
                factors.append((brood.tree, product))
        return Step(broods, join([f[0] for f in factors]), join([f[1] for f in factors]), histories)

    def _live(self, unknown: int, parents: Sequence[Brood], is_marked: list[bool], gradient: bool) -> Lives:
        """Draw each particle's lifetime, path and way of branching."""
        equation, count = self.model.equations[unknown], sum(len(brood.tree) for brood in parents)
        cost = equation.diffusion._cost(self.model.horizon)
        self.tally.require_room(count, cost)
        self.tally.particles += count
        self.tally.work += count * cost
        tree, left, x = (join([getattr(brood, name) for brood in parents]) for name in ("tree", "left", "x"))
        life = self.law.lifetime.sample(count, self.noise)
        dies, dt = life < left, torch.minimum(life, left).clamp_min_(SHORTEST[x.dtype])
        normal = self.driver(unknown, tree) if self.driver else lambda _: self.noise.normal(*x.shape)
        path = move(equation.diffusion, self.model.horizon - left, x, dt, normal, gradient or any(is_marked))
        marked = None
        if any(is_marked):
            marked = join(
                [x.new_full((len(b.tree),), flag) for b, flag in zip(parents, is_marked, strict=True)]
            )
        deaths = self._choose_terms(where_true(dies), self.law.probabilities[unknown])
        return Lives(unknown, tree, left, x, marked, dt, path, where_true(~dies), deaths)

    def _choose_terms(self, dead: Tensor, probabilities: tuple[float, ...]) -> list[Tensor]:
        if len(probabilities) < 2:
            return [dead]
        draw, edges = self.noise.uniform(len(dead)), [0.0, *itertools.accumulate(probabilities[:-1]), 2.0]
        return [
            take(dead, where_true((draw >= low) & (draw < high))) for low, high in itertools.pairwise(edges)
        ]

    def _settle(self, equation: Equation, lives: Lives, broods: Generation) -> list[tuple[Tensor, Tensor]]:
        """Each particle's weight but for the vector part of its `W`; new broods are added to `broods`."""
        scale = None
        if lives.marked is not None:
            scale = torch.addcmul(1 - lives.marked, lives.marked, weight_of(lives.move)[1])
        outcomes = [(lives.survivors, self._pay(lives))]
        if not equation.terms:  # f = 0
            outcomes.append((lives.deaths[0], lives.dt.new_zeros(len(lives.deaths[0]))))
        for term, p, rows in zip(
            equation.terms, self.law.probabilities[lives.unknown], lives.deaths, strict=False
        ):
            if len(rows):
                outcomes.append((rows, self._branch(term, lives, rows, broods) / p))
        return [
            (take(lives.tree, rows), w if scale is None else w * take(scale, rows)) for rows, w in outcomes
        ]

    def _pay(self, lives: Lives) -> Tensor:
        rows = lives.survivors
        self.tally.work += len(rows) * self.model.equations[lives.unknown].terminal.cost
        value = self.model.terminal(lives.unknown, take(lives.move.position, rows))
        if lives.marked is not None:
            some = where_true(take(lives.marked, rows) > 0)
            value = value.index_add(
                0, some, self.model.terminal(lives.unknown, take(lives.x, take(rows, some))), alpha=-1
            )
        return value / self.law.lifetime.survival(take(lives.left, rows))

    def _branch(self, term: Term, lives: Lives, rows: Tensor, broods: Generation) -> Tensor:
        self.tally.work += len(rows) * term.coefficient.cost
        dt, born = take(lives.dt, rows), take(lives.left, rows)
        left, x = (born - dt).clamp_min_(0), take(lives.move.position, rows)
        t = self.model.horizon - left
        if term.children:
            birth = (
                (self.model.horizon - born, take(lives.x, rows))
                if isinstance(term, DriftCorrection)
                else None
            )
            broods.append(Brood(term, take(lives.tree, rows), left, x, term.directions(t, x, birth)))
        return term.coefficient(t, x, self.noise.normal) / self.law.lifetime.density(dt)
