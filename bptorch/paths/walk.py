"""A move in single steps, each of which may meet the boundary.

A path is never stopped at random. It carries its `survival`, the chance that the bridges between
its steps stayed inside, and each step adds a sample of where it would have left. A path whose step
ends outside has a survival of 0, and stays at its last place inside.

The gradient weight is that of the first step: the derivative of the log of its density, which
includes its chance to stay inside.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.paths.indexing import join, take, where_true
from bptorch.paths.noise import Noise
from bptorch.paths.walls import NEGLIGIBLE, Chords, Draws, Walls
from bptorch.problems.geometry import BoxGeometry
from bptorch.problems.terms import Place

#: After the first step, a meeting of less weight is sampled by Russian roulette.
SLIGHT = 0.02

# From a place, the steps' lengths, their normals, whether it needs a weight, and a push.
Stepper = Callable[[Place, Tensor, Normal, bool, Tensor | None], Move]


class Contacts(NamedTuple):
    """Weighted samples of where the paths `rows` meet the boundary, after the time `duration`.

    Attributes:
        normal: the inward unit normal there.
        W: the gradient weight of each, if the move has one.
    """

    rows: Tensor
    duration: Tensor
    place: Place
    normal: Tensor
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
        steps: how many were taken in all.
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
    _free_W: Tensor | None = None  # of the first step, before its chance to stay inside
    _near: list[_Near] = field(default_factory=list)

    def run(
        self,
        duration: Tensor,
        counts: Tensor,
        normal: Normal,
        with_weight: bool,
        push: Tensor | None,
    ) -> None:
        """Take `counts` equal steps on each path, or fewer if it leaves."""
        t, x = self.start
        every_h, every_row = duration / counts, torch.arange(len(x), device=x.device)
        rows, survival, mirror = every_row, torch.ones_like(duration), None
        if self.walls and self.walls.boundary.reflects:
            mirror = torch.ones_like(x)
        finished: list[tuple[Tensor, Tensor, Tensor, Tensor | None]] = []

        def of_rows(values: Tensor) -> Tensor:
            return values if rows is every_row else take(values, rows)

        for k in range(int(counts.max())):
            h, z = of_rows(every_h), of_rows(normal(every_h * (counts > k)))
            place, own_push = Place(of_rows(t) + k * h, x), None if push is None else of_rows(push)
            if k:
                own_push = own_push if own_push is None or mirror is None else own_push * mirror
                birthplace = (of_rows(t), of_rows(self.start.x))
                own_push = self.diffusion.added_drift(birthplace, place, own_push)
            place = Place(self.diffusion.time_of_step(place.t, h, self.aside.uniform), x)
            move = self.stepper(place, h, self._driven_by(z), with_weight and not k, own_push)
            self.steps += len(x)
            if with_weight and not k:
                assert move.weight is not None
                scale = 1.0 if move.scale is None else move.scale[:, None]
                self.W = self._free_W = move.weight * scale
            x, survival, mirror = self._at_walls(
                k, rows, Chords(place.t, h, x, move.position), survival, mirror
            )

            goes_on = (of_rows(counts) > k + 1) & (survival > 0)
            if (going := where_true(goes_on)).shape[0] == len(x):
                continue
            state = (rows, x, survival, mirror)
            finished.append(_taken(state, where_true(~goes_on)) if len(going) else state)
            if not len(going):
                break
            rows, x, survival, mirror = _taken(state, going)
        self._gather(finished)

    def _driven_by(self, z: Tensor) -> Normal:
        """`z`, and then fresh normals: a user's diffusion may cut the step further."""
        waiting = [z]
        return lambda _: waiting.pop() if waiting else self.aside.normal(*z.shape)

    def _at_walls(
        self, k: int, rows: Tensor, chords: Chords, survival: Tensor, mirror: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The paths after their step `k`."""
        if self.walls is None:
            return chords.y, survival, mirror
        if self.draws is not None:
            self._note_nearness(k, rows, chords, survival)
        geometry = self.walls.boundary.geometry
        if mirror is not None:
            assert isinstance(geometry, BoxGeometry)
            position, signs = geometry.fold(chords.y)
            return position, survival, mirror * signs
        stays, score = self.walls.survival(chords, with_score=not k and self.W is not None)
        if score is not None and self.W is not None:
            self.W = self.W + score
        return torch.where(stays[:, None] > 0, chords.y, chords.x), survival * stays, mirror

    def _note_nearness(self, k: int, rows: Tensor, chords: Chords, survival: Tensor) -> None:
        assert self.walls is not None and self.draws is not None
        size = (survival * self.walls.nearness(chords)).detach()
        chance = (size / SLIGHT).clamp_max_(1) if k else (size > NEGLIGIBLE).to(size)
        chosen = where_true(take(self.draws[1], rows) < chance)
        parts = (rows, k * chords.h, survival / chance, *chords)
        self._near.append(_Near(*(take(part, chosen) for part in parts)))

    def _gather(self, finished: list[tuple[Tensor, Tensor, Tensor, Tensor | None]]) -> None:
        rows, *parts = zip(*finished, strict=True)
        order = None if len(finished) == 1 else join(list(rows)).argsort()

        def in_order(pieces: tuple[Tensor, ...]) -> Tensor:
            return pieces[0] if order is None else take(join(list(pieces)), order)

        self.position = in_order(parts[0])
        if self.walls and self.walls.boundary.reflects:
            self.mirror = in_order(parts[2])
        elif self.walls:
            self.survival = in_order(parts[1])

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
            found.append(Contacts(near.rows, duration, place, meeting.normal, weight, W))
        return found


def _taken(
    state: tuple[Tensor, Tensor, Tensor, Tensor | None], chosen: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    rows, x, survival, mirror = state
    mirror = None if mirror is None else take(mirror, chosen)
    return take(rows, chosen), take(x, chosen), take(survival, chosen), mirror
