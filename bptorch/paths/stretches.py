"""A move that is made in stretches, between which something happens to the paths.

The gradient weight is that of the first stretch, since all that follows depends on the start only
through the end of that. Then the strategy's normals drive that stretch alone, and an antithetic
pair shares the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.paths.indexing import in_order, some, take, where_true
from bptorch.paths.noise import Noise
from bptorch.paths.segment import BoundaryTerm, Segment
from bptorch.paths.spare import Families, Spare
from bptorch.paths.step_noise import Kinship
from bptorch.paths.tally import Tally
from bptorch.problems.dates import Passage
from bptorch.problems.equation import Equation
from bptorch.problems.points import Points

COLUMNS, FOR_A_STRETCH = 128, 16  # of Sobol points: for the move, and for the steps of a stretch


class Going(NamedTuple):
    """The particles that have a stretch to go, in the order of their `rows`.

    Attributes:
        family: each one's row among the families that have.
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


@dataclass
class InStretches:
    """One move of `n` paths. The arguments that are not named here are those of `Kernel.advance`.

    Args:
        between: that method, for the same equation without what happens between the stretches.
        columns: of the diffusion's normals.
        noise: a stream that twins draw alike from.
    """

    between: Callable[..., Segment]
    equation: Equation
    horizon: float
    columns: int
    noise: Noise
    tally: Tally
    start: Points
    push: Tensor | None
    rate: Tensor | float | None

    def begin(self, x: Tensor, families: Families) -> Going:
        """All the paths, at `x`."""
        zeros = x.new_zeros(len(x))
        self.kin, self.spare = Kinship(families, zeros), self._spare(families)
        self.first: Segment | None = None
        self._families = families.count
        self._finished: list[Going] = []
        self._gains: Tensor | None = None
        rows = torch.arange(len(x), device=x.device)
        return Going(
            rows, rows if self.kin.family is None else self.kin.family, zeros, x, zeros + 1
        )

    def _spare(self, families: Families) -> Spare:
        return Spare(families.reserve(COLUMNS, self.noise), self.noise, families.count)

    def of_rows(self, values: Tensor, now: Going) -> Tensor:
        """The rows of these paths, from a row for each of all the paths."""
        return values if len(now.rows) == len(values) else take(values, now.rows)

    def driven_by(self, z: Tensor, now: Going) -> Normal:
        """`z`, and then fresh normals: a user's diffusion may ask again."""
        waiting = [z]

        def normal(_: Tensor) -> Tensor:
            if waiting:
                return waiting.pop()
            return take(self.noise.normal(self._families, self.columns), now.family)

        return normal

    def stretch(self, now: Going, duration: Tensor, normal: Normal, with_weight: bool) -> Going:
        """The paths after the diffusion's move for so long."""
        born = Points(*(self.of_rows(each, now) for each in (self.start.time_left, self.start.x)))
        here = Points((born.time_left - now.elapsed).clamp_min_(0), now.x)
        push, diffusion = (
            None if self.push is None else self.of_rows(self.push, now),
            self.equation.diffusion,
        )
        if now.x is not self.start.x and (push is not None or diffusion.freezes_drift):
            push = push if push is None or now.mirror is None else push * now.mirror
            birthplace, place = ((self.horizon - each.time_left, each.x) for each in (born, here))
            push = diffusion.added_drift(birthplace, place, push)
        families = Families(
            self._families,
            lambda rows: take(rows, now.family),
            lambda count, _: self.spare.take(min(count, FOR_A_STRETCH * self.columns)),
        )
        stretch = self.between(
            here,
            duration,
            with_weight=with_weight and self.first is None,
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
        """The paths after it."""
        if passage.alpha is not None and self.rate is not None:
            self._gain(now, passage.alpha)
        weight = now.weight if passage.beta is None else now.weight * passage.beta
        return now._replace(x=passage.x, weight=weight)

    def only(self, now: Going, goes_on: Tensor) -> Going:
        """The paths of the families that go on. The others are finished."""
        each_goes_on, kept = take(goes_on, now.family), where_true(goes_on)
        self._finished.append(some(now, where_true(~each_goes_on)))
        self._families, self.spare = len(kept), self.spare.of_rows(kept)
        now = some(now, where_true(each_goes_on))
        return now._replace(family=take(goes_on.cumsum(0) - 1, now.family))

    def rate_of(self, now: Going) -> Tensor | float | None:
        """At which the boundary's term grows for these paths."""
        rate = self.rate
        return self.of_rows(rate, now) if isinstance(rate, Tensor) and rate.dim() else rate

    def _gain(self, now: Going, values: Tensor) -> None:
        """Note what is added to these paths, from where they are."""
        rate = self.rate_of(now)
        assert rate is not None
        values = now.weight * (rate * now.elapsed).exp() * values
        total = values.new_zeros(len(self.start)) if self._gains is None else self._gains
        is_all = len(values) == len(total)
        self._gains = total + values if is_all else total.index_add(0, now.rows, values)

    def segment(self, now: Going, duration: Tensor, is_weighted: bool) -> Segment:
        """The whole move, once these last paths have finished too."""
        first, paths = self.first, in_order([*self._finished, now])
        assert first is not None
        survival = paths.weight if is_weighted or first.survival is not None else None
        boundary = first.boundary
        if self._gains is not None:
            slope = None if first.weight is None else first.gradient_of(self._gains)
            boundary = BoundaryTerm(first.with_boundary(self._gains), slope)
        return Segment(
            first.unknown, self.start, duration, paths.x, first.weight, None, survival,
            paths.mirror, boundary, first.contacts,
        )  # fmt: skip
