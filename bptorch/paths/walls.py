"""Steps beside a boundary: whether they stay inside, and where they meet it.

Between its ends a step is taken to be a Brownian bridge with one `sigma`, and each face to be a
plane. Pairs of faces are taken to be independent. Where all that is so, nothing here has an error;
elsewhere it vanishes with the step.

A step that a face mirrors is the free bridge, folded. It has that bridge's local time `L` at the
face, which discounts it by `exp(-rate L)`. A face that is held is the limit of a large rate.

At a curved face the first order of that error cancels, given two things. Each end's gap is its own
distance from the face in the metric of the noise. And a bridge meets the face where it is itself
nearest to it, which is not where the chord is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.process import Process
from bptorch.diffusions.volatility import solve_transposed, times, transposed
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths import bridges
from bptorch.paths.indexing import where_true
from bptorch.problems.boundary import Boundary
from bptorch.problems.geometry import BoxGeometry, Geometry

#: The faces of a reflecting box and their mirror images that a step can reach: how many widths each
#: lies beyond a face.
IMAGES = (0, 1, 2)
NEGLIGIBLE = 1e-30  # a chance that float32 cannot share out among the faces


class Chords(NamedTuple):
    """`n` steps of lengths `h`, from `x` to `y`, which may be outside. `t` gave their `sigma`."""

    t: Tensor
    h: Tensor
    x: Tensor
    y: Tensor


class Draws(NamedTuple):
    """What picks the face that a step meets, the time of meeting, and (`normals`) the place."""

    for_face: Tensor
    for_time: Tensor
    normal_for_time: Tensor
    normals: Tensor


class Meeting(NamedTuple):
    """A sample of where each step meets the boundary, after the time `duration`.

    The mean of `weight * phi(x)` is that of `phi` where the step first leaves, or 0 if it stays.
    At faces that mirror it, it is that of the integral of `exp(-rate L) phi` in the local time.

    Attributes:
        score: the derivative in the start of the log of its weighted density, given the end.
    """

    duration: Tensor
    x: Tensor
    face: Tensor
    weight: Tensor
    score: Tensor | None


class Gaps(NamedTuple):
    """Of `n` steps, from `k` pairs of faces.

    Attributes:
        spread: `(n, k)`, each step's standard deviation across each pair.
        start, end: `(n, 2, k)`, its distances from the faces in those units.
        rates: of the faces, if any has one.
    """

    spread: Tensor
    start: Tensor
    end: Tensor
    rates: Tensor | None

    def nearness(self) -> Tensor:
        """The sum over the faces of each step's chance to meet that face, were it the only one."""
        return bridges.chance_to_meet(self.start, self.end).sum((1, 2))


def chart_of(boundary: Boundary, diffusion: Process) -> Geometry:
    """The domain in the coordinates in which steps are bridges: `x`, or else `log x`."""
    geometry = boundary.walls
    if diffusion.is_logarithmic and boundary.only_stops and isinstance(geometry, BoxGeometry):
        return geometry.in_logarithms or geometry
    return geometry


@dataclass(frozen=True)
class Walls:
    """The boundary as one unknown's steps meet it."""

    boundary: Boundary
    diffusion: Process

    @property
    def chart(self) -> Geometry:
        """As `chart_of` gives it."""
        return chart_of(self.boundary, self.diffusion)

    @property
    def _is_logarithmic(self) -> bool:
        return self.chart is not self.boundary.walls

    @property
    def _has_opposite(self) -> bool:
        return isinstance(self.chart, BoxGeometry) and self.chart.has_opposite_faces

    def sigma(self, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """That of a step, in the chart."""
        if self._is_logarithmic:
            x = torch.ones_like(x)
        return self.diffusion.sigma_of_step(t, x, h)

    def gaps(self, steps: Chords, sigma: Tensor | None = None) -> Gaps:
        """Those of the steps."""
        sigma = self.sigma(steps.t, steps.x, steps.h) if sigma is None else sigma
        start = self.chart.gaps(steps.x)
        end = self.chart.gaps_after(steps.x, start, steps.y)
        # With a little noise, a step that has none still meets a face where its chord does.
        across = (start - end).detach().nan_to_num_(0.0, 0.0, 0.0).abs_().amax(1)
        least = (across * (2 / bridges.FAR)).clamp_min_(bridges.TINY)

        def spread_at(x: Tensor) -> Tensor:
            per_time = torch.atleast_2d(self.chart.variances(sigma, x))
            variance = (per_time.mT.contiguous() * steps.h).mT  # in the layout of the gaps
            return variance.clamp_min(least.square()).sqrt()

        if self.chart.is_flat or not sigma.dim():
            spread = at_end = spread_at(steps.x)
        else:
            spread, at_end = (
                spread_at(self._halfway_to_wall(x.detach(), sigma.detach()))
                for x in (steps.x, steps.y)
            )
        rates = self.boundary.rates_beside(steps.t + steps.h / 2, steps.x.detach())
        return Gaps(spread, bridges.scaled(start, spread), bridges.scaled(end, at_end), rates)

    def _halfway_to_wall(self, x: Tensor, sigma: Tensor) -> Tensor:
        """On the likeliest way from `x` to a curved face."""
        face, gap = self.chart.nearest_face(x), self.chart.gaps(x)[:, 0]
        return x - gap / 2 * _likeliest_way(sigma, self.chart.normal(face, x))

    def _gaps(self, x: Tensor, spread: Tensor) -> Tensor:
        return bridges.scaled(self.chart.gaps(x), spread)

    def _of_each_face(self, gaps: Gaps) -> Tensor:
        """`(n, 2, k)`: the share of its weight that each face leaves to a step, if some mirror."""
        spread, start, end, rates = gaps
        of_flux = (
            1.0 if rates is None else bridges.mean_discount(start, end, rates * spread[:, None])
        )
        return torch.where(
            self.boundary.is_flux(start), of_flux, bridges.chance_to_clear(start, end)
        )

    def _of_each_pair(self, gaps: Gaps) -> Tensor:
        if not self.boundary.reflects:
            return bridges.chance_to_stay(gaps.start, gaps.end, self._has_opposite)
        return torch.mul(*self._of_each_face(gaps).unbind(1))

    def survival(self, steps: Chords, gaps: Gaps, with_score: bool) -> tuple[Tensor, Tensor | None]:
        """The share of its weight that each step keeps, and its log's derivative in the start."""
        if not with_score:
            return self._of_each_pair(gaps._replace(start=_inside(gaps.start))).prod(1), None
        attached = torch.is_grad_enabled()
        with tracking(steps.x) as (x,):
            spread, end, rates = gaps.spread.clone(), gaps.end.clone(), _cloned(gaps.rates)
            p = self._of_each_pair(Gaps(spread, _inside(self._gaps(x, spread)), end, rates))
            score = gradient(torch.where(p > 0, p, 1.0).log().sum(1), x, attached)
        return (p if attached else p.detach()).prod(1), score

    def meetings(self, steps: Chords, draws: Draws, with_score: bool) -> list[Meeting]:
        """Samples whose weighted values add up to an estimate."""
        sigma, boundary = self.sigma(steps.t, steps.x, steps.h), self.boundary
        bridge = _Bridge(self, steps, draws, sigma, *self.gaps(steps, sigma))
        exits = bridge.at_first_exit(with_score) if boundary.stops else []
        has_flux = any(each.is_flux for each in boundary.values())
        return exits + (bridge.at_local_time(with_score) if has_flux else [])

    def onto(self, face: Tensor, z: Tensor) -> Tensor:
        """The points of the faces that free bridges meet at `z`."""
        if self.chart.is_flat:
            z, _ = self.boundary.folded(z)
        return self.boundary.walls.onto(face, z)

    def position(self, x: Tensor, displacement: Tensor) -> Tensor:
        """`x`, displaced in the chart."""
        return x * displacement.exp() if self._is_logarithmic else x + displacement

    def displacement(self, steps: Chords) -> Tensor:
        """Of the whole step, in the chart."""
        if not self._is_logarithmic:
            return steps.y - steps.x
        growth = torch.where(steps.x == 0, 1.0, steps.y) / torch.where(steps.x == 0, 1.0, steps.x)
        return growth.clamp_min(torch.finfo(growth.dtype).tiny).log()

    def from_chart(self, derivative: Tensor, x: Tensor) -> Tensor:
        """A derivative in the chart's coordinates, as one in `x`."""
        return derivative / torch.where(x == 0, 1.0, x) if self._is_logarithmic else derivative

    def share_unhindered(
        self, x: Tensor, z: Tensor, face: Tensor, spread: Tensor, s: Tensor, rates: Tensor | None
    ) -> Tensor:
        """Of the bridges from `x` that meet a face at `z` at time `s`, the weight that is left."""
        pairs, boundary = spread.shape[1], self.boundary
        if not boundary.absorbs or (pairs == 1 and not (self._has_opposite or boundary.reflects)):
            return torch.ones_like(s)
        so_far = spread * s.sqrt()[:, None]
        start, end = _inside(self._gaps(x, so_far)), self._gaps(z, so_far)
        if boundary.reflects:
            is_own = (torch.arange(2 * pairs, device=x.device) == face[:, None]).view(-1, 2, pairs)
            shares = self._of_each_face(Gaps(so_far, start, end.masked_fill(is_own, 0.0), rates))
            return shares.masked_fill(is_own & ~boundary.is_flux(x), 1.0).flatten(1).prod(1)
        stays = bridges.chance_to_stay(start, end, self._has_opposite)
        others = stays.scatter(1, face[:, None] % pairs, 1.0).prod(1)
        gaps = _inside(self._gaps(x, spread)).flatten(1)
        a, A = _at(gaps, face), _at(gaps, (face + pairs) % (2 * pairs))
        return others * bridges.share_unhindered(a, A, s)


class _Bridge(NamedTuple):
    """The bridges of some steps, with the gaps `(n, 2, k)` at their ends."""

    walls: Walls
    steps: Chords
    draws: Draws
    sigma: Tensor
    spread: Tensor
    start: Tensor
    end: Tensor
    rates: Tensor | None

    def at_first_exit(self, with_score: bool) -> list[Meeting]:
        """Draw a face by its chance alone, and weight it by the chance that it is the first."""
        chances, boundary = bridges.chance_to_meet(self.start, self.end), self.walls.boundary
        is_held = ~boundary.is_flux(chances) if boundary.reflects else None
        face, total = self._drawn(chances, is_held)
        # A score is about `1 / a`, and multiplies the rounding of the boundary's values.
        least = torch.finfo(total.dtype).eps ** (0.5 if with_score else 1)
        a, b = _at(self.start, face).clamp_min(least), _at(self.end, face)
        s = bridges.meeting_time(a, b, self.draws.normal_for_time, self.draws.for_time)
        times = [(s, total)]
        if with_score:
            # Close to a face it is the rare late meetings that carry the derivative. So a second
            # time is drawn, and the two are weighted by the balance heuristic of Veach and Guibas.
            both = map(_within, (s, bridges.arcsine_time(self.draws.for_time)))
            ratios = [(time, bridges.over_arcsine(a, b, time)) for time in both]
            times = [(time, total * ratio / (1 + ratio)) for time, ratio in ratios]
        if self.walls.boundary.pulses:
            # The time within the pulses is a stratum of its own, with one more sample.
            times = [(time, weight * ~self._is_in_pulse(time)) for time, weight in times]
            time, share = self._time_in_pulses()
            times.append((time, total * share * bridges.density_of_meeting(a, b, time)))
        return [self._exit(face, a, time, weight, with_score) for time, weight in times]

    def _pulses(self) -> tuple[Tensor, Tensor]:
        """`(n, pulses)`: where each begins and ends, as a share of the step."""
        t, h = self.steps.t[:, None], self.steps.h[:, None]
        first, last = t.new_tensor(self.walls.boundary.pulses).unbind(1)
        return ((first - t) / h).clamp(0, 1), ((last - t) / h).clamp(0, 1)

    def _is_in_pulse(self, s: Tensor) -> Tensor:
        first, last = self._pulses()
        return ((first <= s[:, None]) & (s[:, None] < last)).any(1)

    def _time_in_pulses(self) -> tuple[Tensor, Tensor]:
        """A uniform time within them, and their share of the step."""
        first, last = self._pulses()
        ends = (last - first).cumsum(1)
        target = self.draws.for_time * ends[:, -1]
        pulse = (ends < target[:, None]).sum(1).clamp_max(ends.shape[1] - 1)
        return _within(_at(last - ends, pulse) + target), ends[:, -1]

    def _exit(
        self, face: Tensor, a: Tensor, s: Tensor, weight: Tensor, with_score: bool
    ) -> Meeting:
        walls, x, s = self.walls, self.steps.x, _within(s)
        gap = a * _at(self.spread, face % self.spread.shape[1])
        meeting = self._meeting(face, face, gap, s, weight, with_score)
        if meeting.score is None:
            return meeting
        of_gap = walls.from_chart(walls.chart.normal(face, x) / gap[:, None], x)
        return meeting._replace(score=meeting.score + of_gap)

    def at_local_time(self, with_score: bool) -> list[Meeting]:
        """Draw a time, and then a face or an image of one by the bridge's density there."""
        s = _within(bridges.arcsine_time(self.draws.for_time))
        times = [(s, torch.ones_like(s))]
        if self.walls.boundary.pulses:
            time, share = self._time_in_pulses()
            over_arcsine = share / (math.pi * (time * (1 - time)).sqrt())
            times = [(s, (~self._is_in_pulse(s)).to(s)), (time, over_arcsine)]
        return [self._touch(time, weight, with_score) for time, weight in times]

    def _touch(self, s: Tensor, weight: Tensor, with_score: bool) -> Meeting:
        boundary, pairs = self.walls.boundary, self.spread.shape[1]
        images = IMAGES if self.walls.chart.is_flat and not boundary.absorbs else IMAGES[:1]
        width = self.start.sum(1, keepdim=True)
        a, b = (
            torch.stack([each + n * width for n in images], 1) for each in (self.start, self.end)
        )
        local_times = bridges.local_time(a, b, s[:, None, None, None]) * self.spread[:, None, None]
        plane, total = self._drawn(local_times, boundary.is_flux(s) if boundary.stops else None)
        beside = plane % (2 * pairs)
        gap = _at(a, plane) * _at(self.spread, beside % pairs)
        # Every second image is one of the opposite face.
        face = (beside + pairs * (plane // (2 * pairs))) % (2 * pairs)
        return self._meeting(beside, face, gap, s, weight * total, with_score)

    def _drawn(self, sizes: Tensor, is_eligible: Tensor | None) -> tuple[Tensor, Tensor]:
        """For each row, an entry that is drawn in proportion to its size; and the sum of those.

        A row that has next to none gets its nearest face.
        """
        sums = (
            (sizes if is_eligible is None else sizes * is_eligible)
            .flatten(1)
            .contiguous()
            .cumsum(1)
        )
        total = sums[:, -1]
        entry = (sums < (self.draws.for_face * total)[:, None]).sum(1)
        if not len(rows := where_true(total <= NEGLIGIBLE)):
            return entry, total
        gaps = self.walls.boundary.walls.gaps(self.steps.x[rows])
        gaps = gaps if is_eligible is None else gaps.where(is_eligible, math.inf)
        return entry.index_copy(0, rows, gaps.flatten(1).argmin(1)), total

    def _meeting(
        self, beside: Tensor, face: Tensor, gap: Tensor, s: Tensor, weight: Tensor, with_score: bool
    ) -> Meeting:
        """With a plane that is so far off, parallel to the face `beside`, and stands for `face`."""
        walls, x = self.walls, self.steps.x
        displacement = self._displacement(beside, gap, s)
        z, score = walls.position(x, displacement), None
        if with_score:
            with tracking(x) as (start,):
                share = walls.share_unhindered(
                    start,
                    z.clone(),
                    face.clone(),
                    self.spread.clone(),
                    s.clone(),
                    _cloned(self.rates),
                )
                of_share = gradient(torch.where(share > 0, share, 1.0).log(), start, False)
            score = of_share + walls.from_chart(self._score(displacement, s), x)
        else:
            share = walls.share_unhindered(x, z, face, self.spread, s, self.rates)
        return Meeting(s * self.steps.h, walls.onto(face, z), face, weight * share.detach(), score)

    def _displacement(self, face: Tensor, gap: Tensor, s: Tensor) -> Tensor:
        """The bridge at time `s`, given that it has then closed the gap."""
        steps, sigma, chart = self.steps, self.sigma, self.walls.chart
        noise = times(sigma, self.draws.normals) * (s * (1 - s) * steps.h).sqrt()[:, None]
        free = s[:, None] * self.walls.displacement(steps) + noise
        normal = chart.normal(face, steps.x + free)
        if chart.is_flat:
            left = gap + (free * normal).sum(1)
        else:
            left = chart.gaps(steps.x + free)[:, 0, 0]
        return free - _likeliest_way(sigma, normal) * left[:, None]

    def _score(self, displacement: Tensor, s: Tensor) -> Tensor:
        """The derivative in the start of the log of the bridge's Gaussian density."""
        velocity = (displacement / s[:, None] - self.walls.displacement(self.steps)) / self.steps.h[
            :, None
        ]
        is_degenerate = self.walls.diffusion.is_degenerate
        in_noise = solve_transposed(transposed(self.sigma), velocity, is_degenerate)
        return solve_transposed(self.sigma, in_noise, is_degenerate)


def _likeliest_way(sigma: Tensor, normal: Tensor) -> Tensor:
    """The displacement by 1 along the normal that takes the least noise."""
    if not sigma.dim():
        return normal
    along = times(sigma, times(transposed(sigma), normal))
    variance = (along * normal).sum(1, keepdim=True)
    return torch.where(variance > 0, along / variance.clamp_min(bridges.TINY**2), normal)


def _inside(gaps: Tensor) -> Tensor:
    """A start on a face is moved in by rounding, so that a derivative there is one-sided."""
    return gaps + (torch.finfo(gaps.dtype).eps - gaps.detach()) * (gaps <= 0)


def _cloned(values: Tensor | None) -> Tensor | None:
    """Autograd may keep the copy, which it may not if they were made in inference mode."""
    return None if values is None else values.clone()


def _at(table: Tensor, column: Tensor) -> Tensor:
    return table.flatten(1).gather(1, column[:, None])[:, 0]


def _within(s: Tensor) -> Tensor:
    return s.clamp(bridges.TINY, 1 - torch.finfo(s.dtype).eps)
