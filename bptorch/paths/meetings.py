"""Where and when steps meet a boundary, as weighted samples of their bridges."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.volatility import solve_transposed, times, transposed
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths import bridges
from bptorch.paths.indexing import where_true
from bptorch.paths.walls import Chords, Walls, cloned, entry_of, likeliest_way

#: The faces of a reflecting box and their mirror images that a step can reach: how many widths each
#: lies beyond a face.
IMAGES = (0, 1, 2)
NEGLIGIBLE = 1e-30  # a chance that float32 cannot share out among the faces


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


def meetings(walls: Walls, steps: Chords, draws: Draws, with_score: bool) -> list[Meeting]:
    """The steps' meetings with the boundary, whose weighted values add up to an estimate."""
    sigma, boundary = walls.sigma(steps.t, steps.x, steps.h), walls.boundary
    bridge = _Bridge(walls, steps, draws, sigma, *walls.gaps(steps, sigma))
    exits = bridge.at_first_exit(with_score) if boundary.stops else []
    has_flux = any(each.is_flux for each in boundary.values())
    return exits + (bridge.at_local_time(with_score) if has_flux else [])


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
        a, b = entry_of(self.start, face).clamp_min(least), entry_of(self.end, face)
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
        """A uniform time within the pulses, and their share of the step."""
        first, last = self._pulses()
        ends = (last - first).cumsum(1)
        target = self.draws.for_time * ends[:, -1]
        pulse = (ends < target[:, None]).sum(1).clamp_max(ends.shape[1] - 1)
        return _within(entry_of(last - ends, pulse) + target), ends[:, -1]

    def _exit(
        self, face: Tensor, a: Tensor, s: Tensor, weight: Tensor, with_score: bool
    ) -> Meeting:
        walls, x, s = self.walls, self.steps.x, _within(s)
        gap = a * entry_of(self.spread, face % self.spread.shape[1])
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
        gap = entry_of(a, plane) * entry_of(self.spread, beside % pairs)
        # Every second image is one of the opposite face.
        face = (beside + pairs * (plane // (2 * pairs))) % (2 * pairs)
        return self._meeting(beside, face, gap, s, weight * total, with_score)

    def _drawn(self, sizes: Tensor, is_eligible: Tensor | None) -> tuple[Tensor, Tensor]:
        """For each row, an entry that is drawn in proportion to its size; and the sum of those.

        A row that has next to none gets its nearest face.
        """
        sizes = sizes if is_eligible is None else sizes * is_eligible
        sums = sizes.flatten(1).contiguous().cumsum(1)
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
        """The meeting with a plane at this `gap`, parallel to the face `beside`.

        The plane is `face` itself, or a mirror image of it.
        """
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
                    cloned(self.rates),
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
        nearest = free - likeliest_way(sigma, normal) * left[:, None]
        if chart.is_convex:
            return nearest

        # The back of a thin wall has data of its own. The bridge has met the front, as a plane.
        front = chart.normal(face, steps.x)
        is_at_back = ((front * normal).sum(1) < 0) & ((nearest * normal).sum(1) > 0)
        to_front = chart.gaps(steps.x)[:, 0, 0] + (nearest * front).sum(1)
        return nearest - front * to_front.where(is_at_back, 0.0)[:, None]

    def _score(self, displacement: Tensor, s: Tensor) -> Tensor:
        """The derivative in the start of the log of the bridge's Gaussian density."""
        off_chord = displacement / s[:, None] - self.walls.displacement(self.steps)
        velocity = off_chord / self.steps.h[:, None]
        is_degenerate = self.walls.diffusion.is_degenerate
        in_noise = solve_transposed(transposed(self.sigma), velocity, is_degenerate)
        return solve_transposed(self.sigma, in_noise, is_degenerate)


def _within(s: Tensor) -> Tensor:
    return s.clamp(bridges.TINY, 1 - torch.finfo(s.dtype).eps)
