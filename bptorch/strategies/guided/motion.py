"""Guided paths: their slopes `a` and `b` in each cell, their moves, and their discount `Gamma`.

In a cell a path has the further drift `b`, and `Gamma` grows by `exp(a s)`. `formula` says what
is sampled along them.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import histogram, inverse, join, take, where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import GradientWeight, Segment
from bptorch.paths.sobol import RandomSource, reserve_of
from bptorch.paths.spare import Families
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.strategies.clock import random_time
from bptorch.strategies.guided.centre import Centre, Surrogates
from bptorch.strategies.guided.constants import STRONG_DECAY
from bptorch.strategies.guided.nonlinearity import Nonlinearity
from bptorch.strategies.guided.paths import Paths, in_pairs, merged, repeat
from bptorch.strategies.guided.tuning import Grid, UnknownTuning


class Stop(NamedTuple):
    """Paths that have stopped within a cell, with the `a` and `b` there; a row for each member."""

    where: Points
    a: Tensor | None
    b: Tensor | None

    def linear(self, u: Tensor | None, Du: Tensor | None) -> Tensor | float:
        """`a u + b . Du`."""
        total: Tensor | float = 0.0
        if self.a is not None and u is not None:
            total = self.a * u
        if self.b is not None and Du is not None:
            total = total + (self.b * Du).sum(-1)
        return total


class Crossing(NamedTuple):
    """Paths at the end of a cell, not yet linearised, and the `step` that took them there.

    Attributes:
        growth: `(n, G)`, the factor on their `Gamma`.
        boundary: `(n, G)`, what the boundary added to the linear part, over the `Gamma` before.
    """

    paths: Paths
    growth: Tensor
    boundary: Tensor | None
    step: Segment


@dataclass(frozen=True)
class Motion:
    """How the paths of one unknown move. If it `is_attached`, autograd follows the slopes too."""

    kernel: Kernel
    unknown: int
    f: Nonlinearity
    centre: Centre
    grid: Grid
    own: UnknownTuning
    is_attached: bool = False

    #: Whether the paths themselves collect what a boundary adds.
    meets_boundary: ClassVar[bool] = True

    def start(self, time_left: Tensor, x: Tensor, cells: Tensor | None = None) -> Paths:
        """Paths from `x` of shape `(n, G, d)`; by default with cells as long as a root's."""
        cells = self.grid.cells_in(time_left) if cells is None else cells
        return self.linearised(Paths(time_left, cells, x, grading=self.grid.grading))

    def linearised(self, paths: Paths, may_lean: bool = False) -> Paths:
        """The paths with `a` and `b` for their next cell: the slopes of `F` at its middle time."""
        if not (self.f.has_rate or self.f.is_steered):
            return paths
        with torch.set_grad_enabled(self.is_attached):
            h = self.grid.span / self.grid.cells
            middle = self.grid.outside_pulses(torch.add(paths.time_left, paths.h, alpha=-0.5))
            t = paths.per_member(self.kernel.model.horizon - middle)
            place = Place(t, paths.x.flatten(0, 1))
            lean = None
            may_lean = may_lean and not self.is_attached
            if may_lean and self.own.lean and isinstance(self.centre, Surrogates):
                c, lean = self.centre.with_lean(self.unknown, place, self.f.reads, self.own.lean)
                lean = paths.by_family(lean * self.own.share_of_lean(lean, h)[:, None])
            else:
                c = self.centre.at(place, self.f.reads)
            slopes = self.f.slopes(place, c, self.kernel.tally)
            a, b = slopes.get(self.f.u), slopes.get(self.f.Du)
            if a is not None:
                a = paths.by_family(self.own.limited_rate(a, h))
            if b is not None:
                theta = self.f.equation.diffusion.in_noise_units(*place, b)
                b = paths.by_family(b * self.own.share_of_push(theta, h)[:, None])
        return dataclasses.replace(paths, a=a, b=b, lean=lean)

    def growth(self, paths: Paths, s: Tensor) -> Tensor:
        """`exp(a s)` for each member."""
        if paths.a is None:
            return paths.per_member((self.f.a_0 * s).exp())
        return (self.rate(paths) * paths.per_member(s)).exp()

    def rate(self, paths: Paths) -> Tensor | float:
        """`a` for each member, with the constant part."""
        if paths.a is None:
            return self.f.a_0
        return self.f.a_0 + paths.a.flatten() if self.f.a_0 else paths.a.flatten()

    def next_cell(self, paths: Paths, noise: RandomSource, with_boundary: bool) -> Crossing:
        """The paths one cell on.

        If the paths lean, their normals `Z` are shifted by `m = lean sqrt(h)`, and the factor has
        Girsanov's `exp(-m . Z - |m|^2 / 2)`.
        """
        ratios = []

        def shifted(z: Tensor, h: Tensor) -> Tensor:
            assert paths.lean is not None
            m = paths.lean.flatten(0, 1) * h.sqrt()[:, None]
            ratios.append((-(m * (z + m / 2)).sum(-1)).exp())
            return z + m

        change = None if paths.lean is None else shifted
        step = self.move_by(paths, paths.h, noise, change=change, with_boundary=with_boundary)
        growth = math.prod(ratios, start=step.if_alive(self.growth(paths, paths.h)))
        boundary = step.boundary and paths.by_family(math.prod(ratios, start=step.boundary.value))
        return Crossing(self.after(paths, step), paths.by_family(growth), boundary, step)

    def somewhere_in(self, paths: Paths) -> Points:
        """The paths at a random time within their next cell, as `cell_integral` would take it."""
        s, _ = self.random_time(paths, paths.h, self.kernel.noise, gradient=False)
        return self.move_by(paths, s, self.kernel.noise).end()

    def random_time(
        self, paths: Paths, span: Tensor | None, noise: RandomSource, gradient: bool
    ) -> tuple[Tensor, Tensor]:
        """A time `s` within the span, and `1 / p(s)`."""
        # A remainder that does not pulse itself would only lose by dwelling on the source's pulses.
        clock = self.grid.clock if span is not None or self.f.varies_in_time else None
        tilt = 0.0 if gradient or clock else self.own.tilt
        uniform = noise.uniform(len(paths))
        lifetime = self.f.equation.steps.lifetime if tilt else self.lifetime
        s, weight, _ = random_time(uniform, paths.time_left, span, gradient, tilt, clock, lifetime)
        return s, weight * (-tilt * s).exp() if tilt else weight

    @property
    def lifetime(self) -> float:
        """The time in which a boundary or a strong decay takes most of a path's weight, if any."""
        decay = -(self.f.a_0 + self.own.usual_slopes[1])
        by_decay = 1 / decay if decay * self.grid.span > STRONG_DECAY else math.inf
        return min(self.f.equation.steps.lifetime, by_decay)

    def move_by(
        self,
        paths: Paths,
        s: Tensor,
        noise: RandomSource,
        gradient: bool = False,
        is_paired: bool = False,
        change: Callable[[Tensor, Tensor], Tensor] | None = None,
        with_boundary: bool = False,
    ) -> Segment:
        """Move each family by its own normals, and the second half of a pair by their negatives."""
        self.kernel.require_room(self.unknown, len(paths) * paths.ghosts)
        columns = self.kernel.model.noise_dimension(self.unknown)

        def normal(h: Tensor) -> Tensor:
            z = noise.normal(len(paths), columns)
            if is_paired:
                return in_pairs(z, paths.ghosts)
            return change(paths.per_member(z), h) if change else paths.per_member(z)

        with_boundary = with_boundary and self.meets_boundary
        start, push = paths.points(), self.f.b_0(paths.x)
        if paths.b is not None:
            push = paths.b.flatten(0, 1) if push is None else push + paths.b.flatten(0, 1)
        return self.kernel.advance(
            self.unknown,
            start,
            paths.per_member(s),
            with_weight=gradient,
            normal=normal,
            families=Families(len(paths), paths.per_member, reserve_of(noise)),
            rate=self.rate(paths) if with_boundary and self.f.equation.collects else None,
            push=None if push is None else push.expand_as(start.x),
        )

    def after(self, paths: Paths, step: Segment) -> Paths:
        """The paths after a step across their cell, not yet linearised."""
        return paths.moved(
            paths.time_left - paths.h, paths.cells - 1, paths.by_family(step.position)
        )

    def stop(self, paths: Paths, step: Segment) -> Stop:
        """The paths after a step within their cell, with the `a` and `b` that hold there."""
        a = None if paths.a is None else paths.a.flatten()
        push = None if paths.b is None else paths.b.flatten(0, 1)
        if push is not None and step.mirror is not None:
            push = push * step.mirror
        start, end = self.kernel.place(step.start), self.kernel.place(step.end())
        return Stop(step.end(), a, self.f.equation.diffusion.added_drift(start, end, push))

    def follow_with_weight(
        self, paths: Paths, s: Tensor, noise: RandomSource, gradient: bool, is_paired: bool
    ) -> tuple[Stop, Tensor, GradientWeight | None]:
        """`follow`, with the first step on its own."""
        first = torch.minimum(s, paths.h)
        step = self.move_by(paths, first, noise, gradient, is_paired)
        stop, Gamma = self.stop(paths, step), step.if_alive(self.growth(paths, first))
        if self.grid.cells == 1:
            return stop, Gamma, step.weight
        going_on = where_true((s > paths.h) & (paths.cells > 1))
        if len(going_on):
            second = self.after(paths, step)[going_on]
            later, further = self.follow(second, take(s - first, going_on), is_paired=False)
            members = paths.by_family(torch.arange(len(Gamma), device=s.device))
            rows = take(members, going_on).flatten()
            stop = replaced(stop, rows, later)
            Gamma = Gamma.index_copy(0, rows, take(Gamma, rows) * further)
        return stop, Gamma, step.weight

    def follow(self, paths: Paths, s: Tensor, is_paired: bool) -> tuple[Stop, Tensor]:
        """The paths after a time `s`, and their `Gamma`. A pair parts at the last step."""
        whole = paths.cells_within(s)
        last, Gamma, _ = self.cross(paths, whole, self.kernel.noise)
        last = self.linearised(last)
        rest = torch.minimum(s - (paths.time_left - last.time_left), last.h).clamp_min(0)
        if is_paired:
            Gamma = repeat(last.by_family(Gamma), 2).flatten()
            last = last.paired()
        step = self.move_by(last, rest, self.kernel.noise, is_paired=is_paired)
        return self.stop(last, step), Gamma * step.if_alive(self.growth(last, rest))

    def cross(
        self,
        paths: Paths,
        counts: Tensor,
        noise: RandomSource,
        with_boundary: bool = False,
        in_cell: Callable[[Paths, Tensor], Tensor | None] | None = None,
    ) -> tuple[Paths, Tensor, Tensor]:
        """The paths after `counts` cells each, their `Gamma`, and the linear part on the way.

        They are sorted by their counts, so those that go on are always the first ones. Nothing is
        kept of a cell that has been crossed. `in_cell` is shown each, with the `Gamma` at its
        start, and what it returns is added to the linear part.
        """
        by_count = histogram(counts.long().clamp_(0, self.grid.cells), self.grid.cells + 1).tolist()
        order = None if len(paths) in by_count else counts.argsort(descending=True, stable=True)
        if order is not None:
            paths = paths[order]
            noise = self.kernel.noise
        Gamma = paths.x.new_ones(len(paths), paths.ghosts)
        integral = torch.zeros_like(Gamma)
        done: list[tuple[Paths, Tensor, Tensor]] = []
        for stopping in by_count:
            going = len(paths) - stopping
            if stopping:
                last = paths.moved(
                    paths.time_left[going:], paths.cells[going:], paths.x[going:].clone()
                )
                done.insert(0, (last, Gamma[going:], integral[going:]))
            if not going:
                break
            paths = self.linearised(paths[:going], may_lean=True)
            Gamma, integral = Gamma[:going], integral[:going]
            if in_cell and (added := in_cell(paths, Gamma)) is not None:
                integral = integral + added
            paths, growth, boundary, _ = self.next_cell(paths, noise, with_boundary)
            if boundary is not None:
                integral = integral + Gamma * boundary
            Gamma = Gamma * growth
        ends, Gammas, integrals = zip(*done, strict=True)
        paths, Gamma, integral = merged(ends), join(list(Gammas)), join(list(integrals))
        if order is not None:
            back = inverse(order)
            paths, Gamma, integral = paths[back], take(Gamma, back), take(integral, back)
        return paths, Gamma.flatten(), integral.flatten()


def replaced(stop: Stop, rows: Tensor, new: Stop) -> Stop:
    """The stop with other paths in some rows."""

    def part(old: Tensor | None, values: Tensor | None) -> Tensor | None:
        return None if old is None or values is None else old.index_copy(0, rows, values)

    time_left = stop.where.time_left.index_copy(0, rows, new.where.time_left)
    x = stop.where.x.index_copy(0, rows, new.where.x)
    return Stop(Points(time_left, x), part(stop.a, new.a), part(stop.b, new.b))
