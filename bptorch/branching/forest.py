"""Many trees that grow side by side, one generation at a time."""

from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.branching.generation import Brood, Lives, Stepper
from bptorch.branching.indexing import product_by, repeat_rows, sum_by, take
from bptorch.branching.moving import weight_of
from bptorch.expressions.field import ONE
from bptorch.expressions.polynomial import Factor, Monomial
from bptorch.problems.model import Term
from bptorch.problems.query import Points


class Samples(NamedTuple):
    """A batch's estimates, in independent groups of trees.

    `value` is `(points, groups, parts)`, and a group's estimate is the mean of its parts. Only groups give
    the error bar; parts let the tail be seen sooner. `gradient` is `(points, groups, d)`.
    """

    value: Tensor
    gradient: Tensor | None = None

    def means(self) -> list[Tensor]:
        """Each point's estimate of `u`, and of `Du` if there is one."""
        return [self.value.mean((1, 2))] + ([] if self.gradient is None else [self.gradient.mean(1)])


class Forest:
    """`groups * group` trees at each point, stored point by point and then group by group.

    A tree's estimate `psi` is the product of all the `G_n` that `advance` returns for it.
    """

    def __init__(
        self, stepper: Stepper, unknown: int, points: Points, groups: int, group: int, gradient: bool
    ) -> None:
        self._stepper, self._gradient = stepper, gradient
        self._shape = (len(points), groups, group)
        self._size = len(points) * groups * group
        names = [equation.name for equation in stepper.model.equations]
        root, start = (
            Term(Monomial(ONE, (Factor("value", (names[unknown],)),)), names),
            points.repeat(groups * group),
        )
        tree = torch.arange(self._size, device=points.x.device)
        self._generation = [Brood(root, tree, start.left, start.x, [None])]
        self._lives: list[Lives] = []  # of the latest generation
        self._root: tuple[Tensor, Tensor, Tensor] | None = None  # W's two parts, and the control variate
        self._origin: Tensor | None = None  # each tree's first ancestor, once trees have been selected

    @property
    def alive(self) -> bool:
        """Whether any tree has particles left."""
        return bool(self._generation)

    def advance(self) -> Tensor:
        """Grow one generation and return its `G_n`, one number per tree; a finished tree has 1."""
        first = not self._lives
        step = self._stepper.step(self._generation, gradient=first and self._gradient)
        self._generation, self._lives = step.generation, step.lives
        if first and self._gradient:
            self._root = self._gradient_parts(step.lives[0])
        return product_by(step.trees, step.weights, self._size)

    def _gradient_parts(self, root: Lives) -> tuple[Tensor, Tensor, Tensor]:
        """`Du = E[(psi - control) W]`, where the paper's control is `g(x) / F-bar` if the root reaches T."""
        rows, stepper = root.survivors, self._stepper
        paid = stepper.model.terminal(root.unknown, take(root.x, rows))
        paid = paid / stepper.law.lifetime.survival(take(root.left, rows))
        return *weight_of(root.move), root.dt.new_zeros(self._size).index_copy(0, rows, paid)

    def _reweigh_control(self, ratio: Tensor) -> None:
        """Keep the control variate's mean at 0 when the roots moved under another law."""
        if self._root is not None:
            self._root = (*self._root[:2], self._root[2] * ratio)

    def select(self, ancestors: Tensor) -> None:
        """Make tree `i` a copy of tree `ancestors[i]`, of the same group. Copies then grow independently."""
        counts = torch.bincount(ancestors, minlength=self._size)
        heirs, first = ancestors.argsort(stable=True), counts.cumsum(0) - counts
        generation = []
        for brood in self._generation:
            copies = take(counts, brood.tree)
            self._stepper.tally.require_room(int(copies.sum()))
            rows = repeat_rows(copies)
            if len(rows):
                offset = take(take(first, brood.tree) - (copies.cumsum(0) - copies), rows)
                generation.append(
                    brood.take(rows, take(heirs, offset + torch.arange(len(rows), device=rows.device)))
                )
        self._generation = generation
        self._origin = ancestors if self._origin is None else take(self._origin, ancestors)

    def samples(self, weights: Tensor) -> Samples:
        """The estimates of `u`, and of `Du` if it was asked for, given each tree's final weight."""
        value = weights.view(self._shape).mean(-1, keepdim=True)
        if self._root is None:
            return Samples(value)
        vectors, scale, control = self._root
        if self._origin is not None:
            weights = sum_by(self._origin, weights, self._size)
        slopes = (vectors * ((weights - control) * scale)[:, None]).view(*self._shape, -1)
        return Samples(value, slopes[:, :, 0] if self._shape[2] == 1 else slopes.mean(2))

    def _growing(self) -> Tensor:
        """For each group of trees, whether any of them has particles left."""
        growing = torch.zeros(self._size, dtype=torch.bool, device=self._lives[0].x.device)
        for brood in self._generation:
            growing.index_fill_(0, brood.tree, True)
        return growing.view(-1, self._shape[2]).any(1)
