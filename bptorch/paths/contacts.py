"""What a boundary adds to a move: the contacts of a walk's steps with it, and the sum over them.

Few steps come near a face. Those are noted while the walk goes on, and their meetings with the
boundary are sampled all at once at its end.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.indexing import joined, sum_by, take, take_rows, where_true
from bptorch.paths.meetings import NEGLIGIBLE, Draws, meetings
from bptorch.paths.noise import Noise
from bptorch.paths.segment import BoundaryTerm, Contacts, Segment
from bptorch.paths.spare import Families
from bptorch.paths.tally import Tally
from bptorch.paths.walls import Chords, Gaps, Walls
from bptorch.problems.terms import Place

#: After the first step, a meeting of less weight is sampled by Russian roulette.
SLIGHT = 0.02
CONTACT_COST = 8.0  # the work of one contact, in Gaussian steps


class _Near(NamedTuple):
    """Steps that may have met the boundary, with the weight of their paths before them."""

    rows: Tensor
    elapsed: Tensor
    weight: Tensor
    t: Tensor
    h: Tensor
    x: Tensor
    y: Tensor


class ContactSampler:
    """Samples the contacts of one move from `start`.

    All the contacts of a path, and of its family, share one row of random numbers.
    """

    def __init__(
        self, walls: Walls, start: Place, noise: Noise, families: Families, columns: int
    ) -> None:
        self._walls, self._start = walls, start
        uniforms = families.spread(noise.uniform(families.count, 3))
        normals = families.spread(noise.normal(families.count, 1 + columns))
        for_face, for_time, self._for_roulette = uniforms.unbind(1)
        self._draws = Draws(for_face, for_time, normals[:, 0], normals[:, 1:])
        self._near: list[_Near] = []

    def note(
        self,
        rows: Tensor,
        elapsed: Tensor,
        survival: Tensor,
        chords: Chords,
        gaps: Gaps,
        is_first: bool,
    ) -> None:
        """Keep those steps of a burst that come near the boundary.

        Args:
            rows: the paths that took the burst.
            elapsed, survival: `(steps, paths)`, before each step.
            is_first: whether the burst is just the move's first step, which has no roulette.
        """
        size = (survival * gaps.nearness().view_as(survival)).detach()
        chance = (size > NEGLIGIBLE).to(size) if is_first else (size / SLIGHT).clamp_max_(1)
        chosen = where_true((take(self._for_roulette, rows) < chance).flatten())
        of_paths = (each.flatten() for each in (rows.expand_as(size), elapsed, survival / chance))
        self._near.append(_Near(*(take_rows(part, chosen) for part in (*of_paths, *chords))))

    def contacts(self, W: Tensor | None, free_W: Tensor | None) -> list[Contacts]:
        """The contacts of all the steps that were noted.

        Args:
            W: the move's gradient weight, if it has one. It serves all steps but the first.
            free_W: that weight without the first step's chance to stay inside. A contact within
                the first step adds its own score to it.
        """
        if W is None:
            return self._sampled(self._near, None, with_score=False)
        first = self._sampled(self._near[:1], free_W, with_score=True)
        return first + self._sampled(self._near[1:], W, with_score=False)

    def _sampled(self, noted: list[_Near], W: Tensor | None, with_score: bool) -> list[Contacts]:
        if not any(len(each.rows) for each in noted):
            return []
        near = joined(noted)
        steps = Chords(near.t, near.h, near.x, near.y)
        draws = Draws(*(take(part, near.rows) for part in self._draws))
        found = []
        for meeting in meetings(self._walls, steps, draws, with_score):
            own_W = None if W is None else take(W, near.rows)
            if own_W is not None and meeting.score is not None:
                own_W = own_W + meeting.score
            duration, weight = near.elapsed + meeting.duration, near.weight * meeting.weight
            place = Place(take(self._start.t, near.rows) + duration, meeting.x)
            found.append(Contacts(near.rows, duration, place, meeting.face, weight, own_W))
        return found

    def boundary_term(self, segment: Segment, rate: Tensor | float, tally: Tally) -> BoundaryTerm:
        """`sum_contacts weight (exp(a tau) value - c rate) + c (1 - survival)`, and its gradient.

        What paths lose at their contacts and what survives add up to 1, so any `c` that is fixed at
        the start leaves the mean alone. It is the value on the nearest face that is held.
        """
        boundary, count = self._walls.boundary, len(segment)
        cost = max((each.value.cost for each in boundary.conditions), default=0.0)
        c = value = torch.zeros_like(segment.duration)
        if boundary.stops and segment.survival is not None:
            c = boundary.held_value(*self._start).detach().nan_to_num(0.0, 0.0, 0.0)
            value = c * (1 - segment.survival)
            tally.work += count * cost
        cost += boundary.Dv.cost if boundary.Dv and boundary.reflects else 0.0
        slope = None if segment.weight is None else segment.W.times(-segment.if_alive(c))
        for rows, duration, place, face, weight, W in segment.contacts:
            wall = boundary.at(face, *place)
            a = take(rate, rows) if isinstance(rate, Tensor) and rate.dim() else rate
            added = weight * ((a * duration).exp() * wall.value - take(c, rows) * wall.rate)
            value = value + sum_by(rows, added, count)
            if slope is not None and W is not None:
                slope = slope + sum_by(rows, added[:, None] * W, count)
            tally.work += len(rows) * (CONTACT_COST + cost)
        return BoundaryTerm(value, slope)
