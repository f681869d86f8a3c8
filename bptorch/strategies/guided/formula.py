"""The mathematics of `Guided`. Nothing here depends on how often a part is sampled.

Cut the time left into cells. At the start of each, freeze `a = f_u` and `b = f_Du` at the centre
`c`, which is near `u`. Let the path have the further drift `b`, and carry `Gamma = exp(int a ds)`.
Then for any such `a` and `b`, the unknown `w = u - v` (with `v = 0` if there is no surrogate) is

    w(t, x) = E[ Gamma_T (g - v(T))(X_T) + int Gamma_s S ds ]                   `linear_part`
            + E[ int Gamma_s N ds ],                                            `arrival`

    S = dv/dt + Lv + f(c, Dc) - a (c - v) - b . D(c - v),                       `source_at`
    N = f(u, Du) - f(c, Dc) - a (u - c) - b . D(u - c).                         `remainder`

Only `N` needs `u`, and so children. It is of second order in `u - c`, but for the drift of `a` and
`b` within a cell. `Dw` is the same mean with the gradient weight `W` of the first cell.

In a domain, `Gamma` also holds the path's survival, and each cell adds its `BoundaryTerm` to the
linear part.

An estimate is a tensor `(n, G, 1)` of `w`, or `(n, G, 1 + d)` of `w` and `Dw`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import histogram, inverse, join, take, where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import GradientWeight, Segment
from bptorch.paths.sobol import Source
from bptorch.paths.step_noise import Families
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.strategies.clock import random_time
from bptorch.strategies.guided.centre import Centre, Guesses, Surrogates, Zero
from bptorch.strategies.guided.nonlinearity import AtPlace, Nonlinearity, State, mean_of
from bptorch.strategies.guided.paths import Paths, in_pairs, merged, pair_mean, repeat
from bptorch.strategies.guided.tuning import Grid, Own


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


class Arrival(NamedTuple):
    """Paths at a random time, with the weight `Gamma_s / p(s)` for the density `p` of that time."""

    families: Paths
    is_paired: bool
    stop: Stop
    weight: Tensor
    W: GradientWeight | None

    def copies(self, families: Tensor, shares: Tensor) -> "Arrival":
        """Some of the families, perhaps repeated, with so much of their weights."""
        members = torch.arange(len(self.weight), device=families.device)
        rows = take(self.families.by_family(members), families).flatten()
        a, b = (None if part is None else take(part, rows) for part in self.stop[1:])
        chosen = self.families[families]
        weight = take(self.weight, rows) * chosen.per_member(shares)
        W = None if self.W is None else self.W.take(rows)
        return Arrival(chosen, self.is_paired, Stop(chosen.points(), a, b), weight, W)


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


class Branching(NamedTuple):
    """One sample of `int Gamma N ds` for each path, but for its children. `F` has no source."""

    arrival: Arrival
    centre: State
    F: AtPlace
    F_at_centre: Tensor


@dataclass(frozen=True)
class Formula:
    """The formula of one unknown."""

    kernel: Kernel
    unknown: int
    f: Nonlinearity
    centre: Centre
    grid: Grid
    own: Own

    # The linearisation

    def start(self, time_left: Tensor, x: Tensor, cells: Tensor | None = None) -> Paths:
        """Paths from `x` of shape `(n, G, d)`; by default with cells as long as a root's."""
        cells = self.grid.cells_in(time_left) if cells is None else cells
        return self.linearised(Paths(time_left, cells, x))

    def linearised(self, paths: Paths, may_lean: bool = False) -> Paths:
        """The paths with `a` and `b` for their next cell: the slopes of `F` at its middle time."""
        if not (self.f.has_rate or self.f.is_steered):
            return paths
        with torch.no_grad():
            h = self.grid.span / self.grid.cells
            middle = self.grid.outside_pulses(torch.add(paths.time_left, paths.h, alpha=-0.5))
            t = paths.per_member(self.kernel.model.horizon - middle)
            place = Place(t, paths.x.flatten(0, 1))
            lean = None
            if may_lean and self.own.lean and isinstance(self.centre, Surrogates):
                c, lean = self.centre.with_lean(self.unknown, place, self.f.reads, self.own.lean)
                lean = paths.by_family(lean * self.own.share_of_lean(lean, h)[:, None])
            else:
                c = self.centre.at(place, self.f.reads)
            slopes = self.f.slopes(place, c, self.kernel.budget)
            a, b = slopes.get(self.f.u), slopes.get(self.f.Du)
            if a is not None:
                a = paths.by_family(self.own.limited_rate(a, h))
            if b is not None:
                theta = self.f.equation.diffusion.in_noise_units(*place, b)
                b = paths.by_family(b * self.own.share_of_push(theta, h)[:, None])
        return dataclasses.replace(paths, a=a, b=b, lean=lean)

    def source_at(self, stop: Stop, ghosts: int) -> Tensor:
        """`S`."""
        place, f = self.kernel.place(stop.where), self.f
        F = f.at(place, self.kernel.budget)
        if not isinstance(self.centre, Surrogates):
            c = self.centre.at(place, f.reads)
            return F([c]) - stop.linear(c.get(f.u), c.get(f.Du))

        def shared_normals(rows: int, columns: int) -> Tensor:
            return repeat(self.kernel.noise.normal(rows // ghosts, columns), ghosts)

        v, generator = self.centre.with_generator(self.unknown, place, f.reads, shared_normals)
        carried = Stop(stop.where, place.t.new_full((), f.a_0), f.b_0(place.x))
        return generator + F([v]) + carried.linear(v[f.u], v[f.Du])

    def remainder(self, branching: Branching, children: Sequence[State]) -> Tensor:
        """`N`, from independent estimates of `w` and `Dw`."""
        c, f = branching.centre, self.f
        if self.centre.is_subtracted:
            children = [{key: c[key] + w for key, w in child.items()} for child in children]
        gap = {key: u - c[key] for key, u in mean_of(children).items() if key in (f.u, f.Du)}
        linear = branching.arrival.stop.linear(gap.get(f.u), gap.get(f.Du))
        return branching.F(children) - branching.F_at_centre - linear

    # The parts that need no children

    @property
    def has_source(self) -> bool:
        """Whether there is an `S`."""
        if isinstance(self.centre, Zero):
            return self.f.has_source
        return self.centre.is_subtracted or self.f.has_source or bool(self.f.reads)

    def linear_part(self, paths: Paths, gradient: bool, source: Source) -> Tensor:
        """`Gamma_T (g - v(T))(X_T) + int Gamma S ds`, with one sample of `S` in each cell."""
        total = self.beyond_first_cell(paths, gradient, source)
        if not self.has_source:
            return total
        source = source if self.grid.cells == 1 else self.kernel.noise
        return total + self.in_first_cell(paths, gradient, source)

    def in_first_cell(self, paths: Paths, gradient: bool, source: Source) -> Tensor:
        """The part of `linear_part` that is `int Gamma S ds` over the first cell."""
        # About a guess, `S` is mostly the drift of `a` and `b`, which a pair cancels.
        is_paired = self._pairs(gradient) or isinstance(self.centre, Guesses)
        paths = paths.paired() if is_paired else paths
        s, weight = self._time(paths, paths.h, source, gradient)
        step = self._move(paths, s, source, gradient, is_paired)
        S = self.source_at(self._stop(paths, step), paths.ghosts)
        value, W = paths.per_member(weight) * self.growth(paths, s) * step.if_alive(S), step.weight
        return _estimate(paths, value, None if W is None else W.times(value), is_paired)

    def beyond_first_cell(self, paths: Paths, gradient: bool, source: Source) -> Tensor:
        """The rest of `linear_part`."""
        is_paired, kernel = self._pairs(gradient), self.kernel
        paths = paths.paired() if is_paired else paths
        kernel.budget.particles += len(paths)
        step = self._move(paths, paths.h, source, gradient, is_paired, with_boundary=True)
        growth = self.growth(paths, paths.h)
        if self.grid.cells == 1 and gradient and self.own.pathwise and step.pullback:
            g, Dg = kernel.pathwise_gradient(step)
            return _estimate(paths, growth * g, growth[:, None] * Dg, is_paired)
        if self.grid.cells == 1:
            later = kernel.stopped_value(step)
        else:
            second = self._after(paths, step)
            end, Gamma, integral = self._cross(second, second.cells, source, with_integral=True)
            later = step.if_alive(integral + Gamma * kernel.g(self.unknown, end.x.flatten(0, 1)))
        slope = None
        if gradient:
            control = (
                0.0 if self.centre.is_subtracted else kernel.control(self.unknown, step.start.x)
            )
            slope = step.gradient_of(growth * (later - control))
        return _estimate(paths, step.with_boundary(growth * later), slope, is_paired)

    def cell_integral(self, paths: Paths) -> Tensor:
        """One sample of `int exp(a s) S ds` over the next cell, as `(n, G)`."""
        return self.in_first_cell(paths, False, self.kernel.noise)[..., 0]

    # The part that does

    def arrival(self, paths: Paths, gradient: bool, is_paired: bool, source: Source) -> Arrival:
        """Follow each path to a random time.

        A pair takes opposite first steps if there is a `W`, whose noise then cancels. Otherwise it
        takes opposite last steps, which cancels the drift of `a` and `b` to first order.
        """
        s, weight = self._time(paths, None, source, gradient)
        if gradient or self.grid.cells == 1:
            paths = paths.paired() if is_paired else paths
            stop, Gamma, W = self._follow_with_weight(paths, s, source, gradient, is_paired)
        else:
            (stop, Gamma), W = self._follow(paths, s, is_paired), None
            paths = paths.paired() if is_paired else paths

        time_left = paths.by_family(stop.where.time_left)[:, 0]
        families = Paths(time_left, paths.cells, paths.by_family(stop.where.x))
        return Arrival(families, is_paired, stop, paths.per_member(weight) * Gamma, W)

    def branching(self, arrival: Arrival) -> Branching:
        """All that `N` needs there, but for the children."""
        place = self.kernel.place(arrival.stop.where)
        centre = self.centre.at(place, self.f.reads)
        F = self.f.at(place, self.kernel.budget, with_source=False)
        return Branching(arrival, centre, F, F([centre]))

    def contribution(self, arrival: Arrival, N: Tensor) -> Tensor:
        """`Gamma N / p`, and that times `W`."""
        value = arrival.weight * N
        slope = None if arrival.W is None else arrival.W.times(value)
        return _estimate(arrival.families, value, slope, arrival.is_paired)

    # Moving

    def growth(self, paths: Paths, s: Tensor) -> Tensor:
        """`exp(a s)` for each member."""
        if paths.a is None:
            return paths.per_member((self.f.a_0 * s).exp())
        return (self._rate(paths) * paths.per_member(s)).exp()

    def _rate(self, paths: Paths) -> Tensor | float:
        """`a` for each member, with the constant part."""
        if paths.a is None:
            return self.f.a_0
        return self.f.a_0 + paths.a.flatten() if self.f.a_0 else paths.a.flatten()

    def next_cell(self, paths: Paths, source: Source, with_boundary: bool) -> Crossing:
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
        step = self._move(paths, paths.h, source, change=change, with_boundary=with_boundary)
        growth = math.prod(ratios, start=step.if_alive(self.growth(paths, paths.h)))
        boundary = step.boundary and paths.by_family(math.prod(ratios, start=step.boundary.value))
        return Crossing(self._after(paths, step), paths.by_family(growth), boundary, step)

    def somewhere_in(self, paths: Paths) -> Points:
        """The paths at a random time within their next cell, as `cell_integral` would take it."""
        s, _ = self._time(paths, paths.h, self.kernel.noise, gradient=False)
        return self._move(paths, s, self.kernel.noise).end()

    def _pairs(self, gradient: bool) -> bool:
        """Whether a first step is antithetic. After it, ghosts take the same steps."""
        return gradient or self.grid.cells == 1

    def _time(
        self, paths: Paths, span: Tensor | None, source: Source, gradient: bool
    ) -> tuple[Tensor, Tensor]:
        """A time `s` within the span, and `1 / p(s)`."""
        tilt = 0.0 if gradient or self.grid.clock else self.own.tilt
        uniform = source.uniform(len(paths))
        s, weight, _ = random_time(uniform, paths.time_left, span, gradient, tilt, self.grid.clock)
        return s, weight * (-tilt * s).exp() if tilt else weight

    def _move(
        self,
        paths: Paths,
        s: Tensor,
        source: Source,
        gradient: bool = False,
        is_paired: bool = False,
        change: Callable[[Tensor, Tensor], Tensor] | None = None,
        with_boundary: bool = False,
    ) -> Segment:
        """Move each family by its own normals, and the second half of a pair by their negatives."""
        self.kernel.require_room(self.unknown, len(paths) * paths.ghosts)
        columns = self.kernel.model.noise_dimension(self.unknown)

        def normal(h: Tensor) -> Tensor:
            z = source.normal(len(paths), columns)
            if is_paired:
                return in_pairs(z, paths.ghosts)
            return change(paths.per_member(z), h) if change else paths.per_member(z)

        start, push = paths.points(), self.f.b_0(paths.x)
        if paths.b is not None:
            push = paths.b.flatten(0, 1) if push is None else push + paths.b.flatten(0, 1)
        return self.kernel.advance(
            self.unknown,
            start,
            paths.per_member(s),
            with_weight=gradient,
            normal=normal,
            families=Families(len(paths), paths.per_member),
            rate=self._rate(paths) if with_boundary and self.f.equation.boundary else None,
            push=None if push is None else push.expand_as(start.x),
        )

    def _after(self, paths: Paths, step: Segment) -> Paths:
        return Paths(paths.time_left - paths.h, paths.cells - 1, paths.by_family(step.position))

    def _stop(self, paths: Paths, step: Segment) -> Stop:
        a = None if paths.a is None else paths.a.flatten()
        push = None if paths.b is None else paths.b.flatten(0, 1)
        if push is not None and step.mirror is not None:
            push = push * step.mirror
        start, end = self.kernel.place(step.start), self.kernel.place(step.end())
        return Stop(step.end(), a, self.f.equation.diffusion.added_drift(start, end, push))

    def _follow_with_weight(
        self, paths: Paths, s: Tensor, source: Source, gradient: bool, is_paired: bool
    ) -> tuple[Stop, Tensor, GradientWeight | None]:
        """`_follow`, with the first step on its own."""
        first = torch.minimum(s, paths.h)
        step = self._move(paths, first, source, gradient, is_paired)
        stop, Gamma = self._stop(paths, step), step.if_alive(self.growth(paths, first))
        if self.grid.cells == 1:
            return stop, Gamma, step.weight
        going_on = where_true((s > paths.h) & (paths.cells > 1))
        if len(going_on):
            second = self._after(paths, step)[going_on]
            later, further = self._follow(second, take(s - first, going_on), is_paired=False)
            members = paths.by_family(torch.arange(len(Gamma), device=s.device))
            rows = take(members, going_on).flatten()
            stop = _replaced(stop, rows, later)
            Gamma = Gamma.index_copy(0, rows, take(Gamma, rows) * further)
        return stop, Gamma, step.weight

    def _follow(self, paths: Paths, s: Tensor, is_paired: bool) -> tuple[Stop, Tensor]:
        """The paths after a time `s`, and their `Gamma`. A pair parts at the last step."""
        whole = torch.minimum((s / paths.h).nan_to_num_(0.0).floor(), paths.cells - 1)  # 0 / 0 at T
        last, Gamma, _ = self._cross(paths, whole, self.kernel.noise, with_integral=False)
        last = self.linearised(last)
        rest = torch.minimum(s - whole * paths.h, last.h).clamp_min(0)
        if is_paired:
            Gamma = repeat(last.by_family(Gamma), 2).flatten()
            last = last.paired()
        step = self._move(last, rest, self.kernel.noise, is_paired=is_paired)
        return self._stop(last, step), Gamma * step.if_alive(self.growth(last, rest))

    def _cross(
        self, paths: Paths, counts: Tensor, source: Source, with_integral: bool
    ) -> tuple[Paths, Tensor, Tensor]:
        """The paths after `counts` cells each, their `Gamma`, and the linear part on the way.

        They are sorted by their counts, so those that go on are always the first ones. Nothing is
        kept of a cell that has been crossed.
        """
        by_count = histogram(counts.long().clamp_(0, self.grid.cells), self.grid.cells + 1).tolist()
        order = None if len(paths) in by_count else counts.argsort(descending=True, stable=True)
        if order is not None:
            paths = paths[order]
            source = self.kernel.noise
        Gamma = paths.x.new_ones(len(paths), paths.ghosts)
        integral = torch.zeros_like(Gamma)
        done: list[tuple[Paths, Tensor, Tensor]] = []
        for stopping in by_count:
            going = len(paths) - stopping
            if stopping:
                last = Paths(paths.time_left[going:], paths.cells[going:], paths.x[going:].clone())
                done.insert(0, (last, Gamma[going:], integral[going:]))
            if not going:
                break
            paths = self.linearised(paths[:going], may_lean=True)
            Gamma, integral = Gamma[:going], integral[:going]
            if with_integral and self.has_source:
                integral = integral + Gamma * self.cell_integral(paths)
            paths, growth, boundary, _ = self.next_cell(paths, source, with_integral)
            if boundary is not None:
                integral = integral + Gamma * boundary
            Gamma = Gamma * growth
        ends, Gammas, integrals = zip(*done, strict=True)
        paths, Gamma, integral = merged(ends), join(list(Gammas)), join(list(integrals))
        if order is not None:
            back = inverse(order)
            paths, Gamma, integral = paths[back], take(Gamma, back), take(integral, back)
        return paths, Gamma.flatten(), integral.flatten()


def _estimate(paths: Paths, value: Tensor, slope: Tensor | None, is_paired: bool) -> Tensor:
    parts = [paths.by_family(part) for part in (value[:, None], slope) if part is not None]
    parts = [pair_mean(part) if is_paired else part for part in parts]
    return parts[0] if slope is None else torch.cat(parts, -1)


def _replaced(stop: Stop, rows: Tensor, new: Stop) -> Stop:
    def part(old: Tensor | None, values: Tensor | None) -> Tensor | None:
        return None if old is None or values is None else old.index_copy(0, rows, values)

    time_left = stop.where.time_left.index_copy(0, rows, new.where.time_left)
    x = stop.where.x.index_copy(0, rows, new.where.x)
    return Stop(Points(time_left, x), part(stop.a, new.a), part(stop.b, new.b))
