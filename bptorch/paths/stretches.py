"""A move that is made in stretches, between which something happens to the paths.

The gradient weight is that of the first stretch, since all that follows depends on the start only
through the end of that. Then the strategy's normals drive that stretch alone, and an antithetic
pair shares the rest.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.paths.indexing import in_order, some, take, where_true
from bptorch.paths.noise import Noise
from bptorch.paths.segment import BoundaryTerm, MoveRequest, Segment
from bptorch.paths.spare import Families, Kinship, Spare, starting_with
from bptorch.problems.dates import Passage
from bptorch.problems.points import Points

if TYPE_CHECKING:
    from bptorch.paths.kernel import Kernel

COLUMNS, FOR_A_STRETCH = 128, 16  # of Sobol points: for the move, and for the steps of a stretch


class Going(NamedTuple):
    """The particles that have a stretch to go, in the order of their `rows`.

    Attributes:
        family: each one's row among the families that are still going.
        weight: its survival, times the factors of all that has happened to it.
        rest: the normals of all the time that is left, if they are drawn a stretch at a time.
    """

    rows: Tensor
    family: Tensor
    elapsed: Tensor
    x: Tensor
    weight: Tensor
    mirror: Tensor | None = None
    rest: Tensor | None = None


class InStretches:
    """One move of `n` paths.

    Args:
        between: a copy of the kernel, for the same equation without what happens between the
            stretches. It is given a stream of its own here.

    Attributes:
        columns: the number of the diffusion's normals.
        noise: a stream that twins draw alike from.
        first: the first stretch, once it is made.
    """

    def __init__(self, request: MoveRequest, between: "Kernel") -> None:
        self.request, self.between = request, between
        self.start, self.tally = request.start, between.tally
        self.equation = between.model.equations[request.unknown]
        self.horizon = between.model.horizon
        self.columns = between.model.noise_dimension(request.unknown)
        seed = between.noise.seed()
        between.noise, self.noise = (Noise(seed, (key,), self.tally.like) for key in range(2))

        self.first: Segment | None = None
        self.families_going = request.families.count
        self._finished: list[Going] = []
        self._gains: Tensor | None = None

    def begin(self, x: Tensor) -> Going:
        """All the paths, at `x`. This reserves the move's spare columns."""
        families, zeros = self.request.families, x.new_zeros(len(x))
        self.kin = Kinship(families, zeros)
        self.spare = Spare(families.reserve(COLUMNS, self.noise), self.noise, families.count)
        rows = torch.arange(len(x), device=x.device)
        family = rows if self.kin.family is None else self.kin.family
        return Going(rows, family, elapsed=zeros, x=x, weight=zeros + 1)

    def of_rows(self, values: Tensor, now: Going) -> Tensor:
        """The rows of these paths, from a row for each of all the paths."""
        return values if len(now.rows) == len(values) else take(values, now.rows)

    def driven_by(self, z: Tensor, now: Going) -> Normal:
        """`z`, and then fresh normals for each family."""

        def fresh() -> Tensor:
            return take(self.noise.normal(self.families_going, self.columns), now.family)

        return starting_with(z, fresh)

    def stretch(self, now: Going, duration: Tensor, normal: Normal) -> Going:
        """The paths after the diffusion's move for so long."""
        born = Points(*(self.of_rows(each, now) for each in (self.start.time_left, self.start.x)))
        here = Points((born.time_left - now.elapsed).clamp_min_(0), now.x)
        diffusion = self.equation.diffusion
        push = None if self.request.push is None else self.of_rows(self.request.push, now)
        if now.x is not self.start.x and (push is not None or diffusion.freezes_drift):
            push = push if push is None or now.mirror is None else push * now.mirror
            birthplace, place = ((self.horizon - each.time_left, each.x) for each in (born, here))
            push = diffusion.added_drift(birthplace, place, push)
        families = Families(
            self.families_going,
            lambda rows: take(rows, now.family),
            lambda count, _: self.spare.take(min(count, FOR_A_STRETCH * self.columns)),
        )
        stretch = self.between.advance(
            self.request.unknown,
            here,
            duration,
            with_weight=self.request.with_weight and self.first is None,
            normal=normal,
            families=families,
            push=push,
            rate=self.rate_of(now),
        )
        if self.first is None:
            self.first = stretch
        elif stretch.boundary is not None:
            self._gain(now, stretch.boundary.value)
        mirror = stretch.mirror
        return now._replace(
            elapsed=now.elapsed + stretch.duration,
            x=stretch.position,
            weight=stretch.if_alive(now.weight),
            mirror=mirror if mirror is None or now.mirror is None else mirror * now.mirror,
        )

    def through(self, now: Going, passage: Passage) -> Going:
        """The paths after a date or a jump, with what it pays and its factor on their weight."""
        if passage.alpha is not None and self.request.rate is not None:
            self._gain(now, passage.alpha)
        weight = now.weight if passage.beta is None else now.weight * passage.beta
        return now._replace(x=passage.x, weight=weight)

    def only(self, now: Going, goes_on: Tensor) -> Going:
        """The paths of the families that go on. The others are finished."""
        each_goes_on, kept = take(goes_on, now.family), where_true(goes_on)
        self._finished.append(some(now, where_true(~each_goes_on)))
        self.families_going, self.spare = len(kept), self.spare.of_rows(kept)
        now = some(now, where_true(each_goes_on))
        return now._replace(family=take(goes_on.cumsum(0) - 1, now.family))

    def rate_of(self, now: Going) -> Tensor | float | None:
        """The rate `a` of the `BoundaryTerm`, for these paths."""
        rate = self.request.rate
        return self.of_rows(rate, now) if isinstance(rate, Tensor) and rate.dim() else rate

    def _gain(self, now: Going, values: Tensor) -> None:
        """Note what is added to these paths, from where they are."""
        rate = self.rate_of(now)
        assert rate is not None
        values = now.weight * (rate * now.elapsed).exp() * values
        total = values.new_zeros(len(self.start)) if self._gains is None else self._gains
        is_all = len(values) == len(total)
        self._gains = total + values if is_all else total.index_add(0, now.rows, values)

    def segment(self, now: Going, is_weighted: bool) -> Segment:
        """The whole move, once these last paths have finished too."""
        first, paths = self.first, in_order([*self._finished, now])
        assert first is not None
        survival = paths.weight if is_weighted or first.survival is not None else None
        boundary = first.boundary
        if self._gains is not None:
            slope = None if first.weight is None else first.gradient_of(self._gains)
            boundary = BoundaryTerm(first.with_boundary(self._gains), slope)
        return dataclasses.replace(
            first,
            start=self.start,
            duration=self.request.duration,
            position=paths.x,
            pullback=None,
            survival=survival,
            mirror=paths.mirror,
            boundary=boundary,
        )
