"""What an estimator asks of the kernel, and what it gets: pieces of path, and the terms there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.paths.indexing import take
from bptorch.paths.spare import Families
from bptorch.problems.points import Points
from bptorch.problems.terms import Directions, Place


class MoveRequest(NamedTuple):
    """The arguments of `Kernel.advance`, with their defaults filled in."""

    unknown: int
    start: Points
    duration: Tensor
    with_weight: bool
    normal: Normal
    families: Families
    push: Tensor | None
    rate: Tensor | float | None


class GradientWeight(NamedTuple):
    """`W = vector * scale[:, None]`, for which `D E[h(X_s)] = E[h(X_s) W]`."""

    vector: Tensor
    scale: Tensor

    def times(self, values: Tensor) -> Tensor:
        """`values * W`, from `(n,)` to `(n, d)`."""
        return self.vector * (values * self.scale)[:, None]

    def length(self) -> Tensor:
        """`|W|`, outside autograd."""
        return torch.linalg.vector_norm(self.vector.detach(), dim=-1) * self.scale.detach().abs()

    def take(self, rows: Tensor) -> "GradientWeight":
        """Some of the rows."""
        return GradientWeight(take(self.vector, rows), take(self.scale, rows))


class BoundaryTerm(NamedTuple):
    """A sample of `E[exp(a tau) u(tau, X_tau); tau < s]` for the time `tau` of leaving, `(n,)`.

    `gradient`, `(n, d)`, is one of its gradient in the start. Where the flux is given, the term
    is the integral of `exp(a s)` times its value, in the local time.
    """

    value: Tensor
    gradient: Tensor | None


class Contacts(NamedTuple):
    """Weighted samples of where the paths `rows` meet the boundary, after the time `duration`.

    Attributes:
        W: the gradient weight of each, if the move has one.
    """

    rows: Tensor
    duration: Tensor
    place: Place
    face: Tensor
    weight: Tensor
    W: Tensor | None


@dataclass(frozen=True)
class Segment:
    """A piece of path for each of `n` particles of one unknown.

    Attributes:
        start, duration: where each began, and for how long it moved.
        position: `(n, d)`, where it ended.
        pullback: `v -> J^T v` for the Jacobian `J` of `position` in `start.x`, if that is known.
        survival: at a boundary that absorbs, the chance that each has not met it. Then
            `D E[survival h(X_s)] = E[survival h(X_s) W]`. It also holds any weights of jumps,
            and the `beta` of each date.
        mirror: at a boundary that reflects, `(n, d)`: the sign that it has given to any push.
        boundary: what the boundary and the dates add, if that was asked for and is not 0.
        contacts: the samples from which `boundary` was summed.
    """

    unknown: int
    start: Points
    duration: Tensor
    position: Tensor
    weight: GradientWeight | None = None
    pullback: Callable[[Tensor], Tensor] | None = None
    survival: Tensor | None = None
    mirror: Tensor | None = None
    boundary: BoundaryTerm | None = None
    contacts: Sequence[Contacts] = ()

    def __len__(self) -> int:
        return self.position.shape[0]

    def __getitem__(self, rows: slice) -> "Segment":
        """Some of the particles, without their derivatives."""
        return Segment(
            self.unknown,
            self.start[rows],
            self.duration[rows],
            self.position[rows],
            survival=None if self.survival is None else self.survival[rows],
            boundary=self.boundary and BoundaryTerm(self.boundary.value[rows], None),
        )

    def if_alive(self, values: Tensor) -> Tensor:
        """Values `(n,)` at the ends, times the survival."""
        return values if self.survival is None else values * self.survival

    def with_boundary(self, values: Tensor) -> Tensor:
        """Values `(n,)`, with what the boundary adds."""
        return values if self.boundary is None else values + self.boundary.value

    def gradient_of(self, values: Tensor) -> Tensor:
        """`values * W`, with what the boundary adds to the gradient."""
        slope = self.W.times(values)
        if self.boundary is None or self.boundary.gradient is None:
            return slope
        return slope + self.boundary.gradient

    @property
    def W(self) -> GradientWeight:
        """The gradient weight of a segment that was asked for one."""
        assert self.weight is not None
        return self.weight

    def end(self) -> Points:
        """Where the particles are now."""
        return Points((self.start.time_left - self.duration).clamp_min_(0), self.position)


class TermValue(NamedTuple):
    """A term's `c_l` of shape `(n,)` and its `b_i`, at the points `where`."""

    where: Points
    coefficient: Tensor
    directions: Directions

    def size(self) -> Tensor:
        """`|c_l|` times the length of each direction that varies, outside autograd."""
        size = self.coefficient.detach().abs()
        for direction in self.directions:
            if direction is not None and direction.dim() == 2:
                size = size * torch.linalg.vector_norm(direction.detach(), dim=-1)
        return size
