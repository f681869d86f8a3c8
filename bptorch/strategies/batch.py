"""`Batch`: the trees that a strategy is asked for, and the means to grow them."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.statistics.samples import Samples
from bptorch.strategies.product.forest import Forest
from bptorch.strategies.product.generation import BranchingProcess, Driver, Observer
from bptorch.strategies.product.law import Law
from bptorch.strategies.product.lifetimes import PAPER_LIFETIME, Lifetime


class Draw(NamedTuple):
    """A trial's samples of one part of a sum.

    Attributes:
        least, is_rung: as in `Part`.
        work: that they took; by default, all that the batch has spent since the part before.
    """

    samples: Samples
    least: float = 0.0
    is_rung: bool = False
    work: float | None = None


class Moved(NamedTuple):
    """Paths after a move. For a function `h` that has the boundary's values,

        E[h(end)] = E[survival h(x) + boundary],
        D E[h(end)] = E[survival h(x) W + boundary_gradient].

    `W` and `boundary_gradient` are `None` unless they were asked for.
    """

    t: Tensor
    x: Tensor
    survival: Tensor
    boundary: Tensor
    W: Tensor | None
    boundary_gradient: Tensor | None


@dataclass(frozen=True)
class Batch:
    """A request for `groups` independent groups of `group` trees at each point, for one unknown."""

    kernel: Kernel
    unknown: int
    points: Points
    groups: int
    group: int
    gradient: bool
    #: What is bumped, if it is one side of a difference. A kink is then as rough as a jump, and a
    #: term that a param scales may be small and matter all the same.
    bump: Literal["point", "param"] | None = None

    @property
    def noise(self) -> Noise:
        """The batch's random numbers."""
        return self.kernel.noise

    @property
    def trees(self) -> int:
        """The trees at all the points together."""
        return len(self.points) * self.groups * self.group

    # Sums of parts

    def count(self, rate: float) -> int:
        """A part's samples in each group: the power of two nearest to `rate * group`."""
        return min(self.group, 1 << round(math.log2(max(rate * self.group, 1))))

    def at_rate(self, rate: float) -> "Batch":
        """The batch for a part that is sampled so many times for each tree."""
        return dataclasses.replace(self, group=self.count(rate))

    def part(self, samples: Samples, *, least: float = 0.0, is_rung: bool = False) -> Draw:
        """What `Strategy.parts` yields."""
        return Draw(samples, least, is_rung)

    # The paper's trees

    def forest(self, lifetime: Lifetime = PAPER_LIFETIME, probabilities: Any = None) -> Forest:
        """The batch's trees at their roots, to be grown with the paper's weights under this law."""
        return self.forest_under(Law.of(self.kernel.model, lifetime, probabilities))

    def forest_under(
        self, law: Law, driver: Driver | None = None, observe: Observer | None = None
    ) -> Forest:
        """`forest`, with other normals, or with someone who is shown each generation."""
        process = BranchingProcess(self.kernel, law, driver)
        shape = (self.groups, self.group)
        return Forest(process, self.unknown, self.points, shape, self.gradient, observe)

    # Any other trees

    @property
    def horizon(self) -> float:
        """`T`."""
        return self.kernel.model.horizon

    def roots(self) -> Place:
        """`(t, x)` for each tree."""
        return self.kernel.place(self.points.repeat(self.groups * self.group))

    def move(
        self,
        t: Tensor,
        x: Tensor,
        dt: Tensor | None = None,
        *,
        gradient: bool = False,
        unknown: int = 0,
    ) -> Moved:
        """Follow this unknown's diffusion from each `(t, x)` for the time `dt`, or up to `T`."""
        start = Points(self.horizon - t, x)
        path = self.kernel.advance(unknown, start, dt, with_weight=gradient, rate=0.0)
        self.kernel.tally.particles += len(x)
        zeros, ones = torch.zeros_like(t), torch.ones_like(t)
        W, of_boundary = (path.W.times(ones), path.gradient_of(zeros)) if gradient else (None, None)
        survival, boundary = path.if_alive(ones), path.with_boundary(zeros)
        return Moved(*self.kernel.place(path.end()), survival, boundary, W, of_boundary)

    def g(self, x: Tensor, *, unknown: int = 0) -> Tensor:
        """The terminal value."""
        return self.kernel.g(unknown, x)

    def f(
        self,
        t: Tensor,
        x: Tensor,
        u: Sequence[Tensor],
        Du: Sequence[Tensor] | None = None,
        *,
        unknown: int = 0,
    ) -> Tensor:
        """The nonlinearity, given `(n,)` in `u` and `(n, d)` in `Du` for each unknown."""
        equation = self.kernel.model.equations[unknown]
        if any(term.reads_birthplace for term in equation.terms):
            raise ProblemError(
                "Under FrozenDrift, f depends on where a particle was born. Use batch.forest(), or "
                "write the diffusion with Euler."
            )
        if Du is None and any(child.marked for child in equation.reads):
            raise ProblemError("This f reads a gradient. Give batch.f an estimate of Du.")
        self.kernel.tally.work += len(x) * sum(each.cost for each in equation.functions_of_f())
        return equation.f(Place(t, x), u, Du or [x for _ in u], normals=self.noise.normal)

    def samples(self, u: Tensor, Du: Tensor | None = None) -> Samples:
        """The batch's estimates, from each tree's `u` `(trees,)` and `Du` `(trees, d)`."""
        shape = (len(self.points), self.groups, self.group)
        return Samples.of(u.reshape(shape), None if Du is None else Du.reshape(*shape, -1))
