"""A move in single steps, each of which may meet the boundary.

A path is never stopped at random. It carries its `survival`, the chance that the bridges between
its steps stayed inside, and each step adds a sample of where it would have left. A path whose step
ends outside has a survival of 0, and stays at its last place inside.

The gradient weight is that of the first step: the derivative of the log of its density, which
includes its chance to stay inside.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.stepped import Cut
from bptorch.diffusions.volatility import by_columns
from bptorch.paths.indexing import in_order, join, some, take, take_rows, where_true
from bptorch.paths.noise import Noise
from bptorch.paths.walls import NEGLIGIBLE, Chords, Draws, Gaps, Walls
from bptorch.problems.terms import Place

#: After the first step, a meeting of less weight is sampled by Russian roulette.
SLIGHT = 0.02
STILL_INSIDE = 3 / 4  # the share of the paths, below which those that have left are sorted out

# From a place, the steps' lengths, their normals, whether it needs a weight, and a push.
Stepper = Callable[[Place, Tensor, Normal, bool, Tensor | None], Move]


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


class _Near(NamedTuple):
    """Steps that may have met the boundary, with the weight of their paths before them."""

    rows: Tensor
    elapsed: Tensor
    weight: Tensor
    t: Tensor
    h: Tensor
    x: Tensor
    y: Tensor


class _Walking(NamedTuple):
    """The paths that are still under way, of which each takes so many `steps` of length `h`."""

    rows: Tensor
    steps: Tensor
    t: Tensor
    h: Tensor
    birthplace: Tensor
    push: Tensor | None
    x: Tensor
    survival: Tensor
    mirror: Tensor | None


_UNNEEDED: dict[str, Any] = dict.fromkeys(("steps", "t", "h", "birthplace", "push"))  # at the end


@dataclass
class Walk:
    """One move of `n` paths from `start`. `run` fills in the attributes.

    Args:
        draws: for each path, what its contacts need, and a uniform for their roulette. `None` if
            no contact is wanted.
        aside: for any further random numbers that a step asks for.

    Attributes:
        survival: `(n,)`, at a boundary that absorbs.
        mirror: `(n, d)`, the sign that reflections have given each coordinate.
        W: `(n, d)`, if it was asked for.
        steps, turns: how many were taken in all, and by the path that took most.
    """

    diffusion: Process
    stepper: Stepper
    walls: Walls | None
    start: Place
    draws: tuple[Draws, Tensor] | None
    aside: Noise

    position: Tensor = field(init=False)
    survival: Tensor | None = None
    mirror: Tensor | None = None
    W: Tensor | None = None
    steps: int = 0
    turns: int = 0
    _free_W: Tensor | None = None  # of the first step, before its chance to stay inside
    _near: list[_Near] = field(default_factory=list)

    def run(self, cut: Cut, normal: Normal, with_weight: bool, push: Tensor | None) -> None:
        """Take each path's equal steps, or fewer if it leaves."""
        t, x = self.start.t, by_columns(self.start.x)
        lengths = (cut.duration / cut.steps).expand(len(x))
        has_signs = self.walls and self.walls.boundary.reflects and self.walls.chart.is_flat
        mirror = torch.ones_like(x) if has_signs else None
        rows, survival = torch.arange(len(x), device=x.device), torch.ones_like(lengths)
        now = _Walking(rows, cut.steps.expand(len(x)), t, lengths, x, push, x, survival, mirror)
        finished: list[_Walking] = []

        for k in range(cut.most << cut.halvings):
            z = normal(lengths)
            z = z if len(now.rows) == len(z) else take_rows(z, now.rows)
            now = self._step(k, now, z, with_weight and not k)
            is_alive = now.survival > 0
            is_last = k + 1 >= cut.fewest << cut.halvings and not (k + 1) % 2**cut.halvings
            goes_on = is_alive & (now.steps > k + 1) if is_last else is_alive
            going = where_true(goes_on)
            if not len(going):
                break
            # Paths that have left stay where they are, until they are worth sorting out.
            if len(going) < len(goes_on) * (1 if is_last else STILL_INSIDE):
                finished.append(some(now, where_true(~goes_on)))
                now = some(now, going)
        self._gather([*finished, now])

    def _step(self, k: int, now: _Walking, z: Tensor, with_weight: bool) -> _Walking:
        place, push = Place(torch.add(now.t, now.h, alpha=k), now.x), now.push
        if k:
            push = push if push is None or now.mirror is None else push * now.mirror
            push = self.diffusion.added_drift((now.t, now.birthplace), place, push)
        place = Place(self.diffusion.time_of_step(place.t, now.h, self.aside.uniform), now.x)
        move = self.stepper(place, now.h, self._driven_by(z), with_weight, push)
        self.steps, self.turns = self.steps + len(z), k + 1
        if with_weight:
            assert move.weight is not None
            scale = 1.0 if move.scale is None else move.scale[:, None]
            self.W = self._free_W = move.weight * scale
        if self.walls is None:
            return now._replace(x=move.position)
        return self._at_walls(k, now, Chords(place.t, now.h, now.x, by_columns(move.position)))

    def _driven_by(self, z: Tensor) -> Normal:
        """`z`, and then fresh normals: a user's diffusion may cut the step further."""
        waiting = [z]
        return lambda _: waiting.pop() if waiting else self.aside.normal(*z.shape)

    def _at_walls(self, k: int, now: _Walking, chords: Chords) -> _Walking:
        """The paths after their step `k`."""
        assert self.walls is not None
        boundary = self.walls.boundary
        position, signs = boundary.folded(chords.y, chords.x)
        now = (
            now if signs is None or now.mirror is None else now._replace(mirror=now.mirror * signs)
        )
        if self.draws is None and not boundary.absorbs:
            return now._replace(x=position)
        gaps = self.walls.gaps(chords)
        if self.draws is not None:
            self._note_nearness(k, now, chords, gaps)
        if not boundary.absorbs:
            return now._replace(x=position)
        stays, score = self.walls.survival(chords, gaps, with_score=not k and self.W is not None)
        if score is not None and self.W is not None:
            self.W = self.W + score
        survival = now.survival * stays
        if boundary.reflects and boundary.stops:  # a mirror image may lie beyond the opposite face
            position = boundary.geometry.clamp(position)
        return now._replace(x=position.where(survival[:, None] > 0, chords.x), survival=survival)

    def _note_nearness(self, k: int, now: _Walking, chords: Chords, gaps: Gaps) -> None:
        assert self.draws is not None
        size = (now.survival * gaps.nearness()).detach()
        chance = (size / SLIGHT).clamp_max_(1) if k else (size > NEGLIGIBLE).to(size)
        chosen = where_true(take(self.draws[1], now.rows) < chance)
        parts = (now.rows, k * chords.h, now.survival / chance, *chords)
        self._near.append(_Near(*(take_rows(part, chosen) for part in parts)))

    def _gather(self, finished: list[_Walking]) -> None:
        paths = in_order([each._replace(**_UNNEEDED) for each in finished])
        self.position = paths.x.contiguous()
        if paths.mirror is not None:
            self.mirror = paths.mirror.contiguous()
        if self.walls and self.walls.boundary.absorbs:
            self.survival = paths.survival

    def contacts(self) -> list[Contacts]:
        """Those of all the steps."""
        if self.W is None:
            return self._contacts(self._near, is_first=False)
        return self._contacts(self._near[:1], is_first=True) + self._contacts(self._near[1:], False)

    def _contacts(self, parts: list[_Near], is_first: bool) -> list[Contacts]:
        if not any(len(part.rows) for part in parts):
            return []
        assert self.walls is not None and self.draws is not None
        near = _Near(*(join(list(column)) for column in zip(*parts, strict=True)))
        draws = Draws(*(take(part, near.rows) for part in self.draws[0]))
        found = []
        for meeting in self.walls.meetings(Chords(*near[3:]), draws, with_score=is_first):
            W = None if self.W is None else take(self.W, near.rows)
            if meeting.score is not None and self._free_W is not None:
                W = take(self._free_W, near.rows) + meeting.score
            duration, weight = near.elapsed + meeting.duration, near.weight * meeting.weight
            place = Place(take(self.start.t, near.rows) + duration, meeting.x)
            found.append(Contacts(near.rows, duration, place, meeting.face, weight, W))
        return found
