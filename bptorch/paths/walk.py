"""A move in single steps, each of which may meet the boundary.

A path is never stopped at random. It carries its `survival`, the chance that the bridges between
its steps stayed inside, and each step adds a sample of where it would have left. A path whose step
ends outside has a survival of 0, and stays at its last place inside.

The gradient weight is that of the first step: the derivative of the log of its density, which
includes its chance to stay inside.

Where paths are few, the time goes to torch's overhead. So they take a *burst* of steps, and the
walls are then applied to all of those at once.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.stepped import Cut
from bptorch.diffusions.volatility import by_columns, is_short
from bptorch.paths.indexing import in_order, join, some, take, take_rows, where_true
from bptorch.paths.meetings import NEGLIGIBLE, Draws, meetings
from bptorch.paths.noise import Noise
from bptorch.paths.tally import particle_size
from bptorch.paths.walls import Chords, Gaps, Walls
from bptorch.problems.terms import Place

#: After the first step, a meeting of less weight is sampled by Russian roulette.
SLIGHT = 0.02
STILL_INSIDE = 3 / 4  # the share of the paths, below which those that have left are sorted out
BURST, LONGEST_BURST = 2**18, 64  # the numbers in the steps of a burst, and those steps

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
        steps, turns, bursts: how many were taken in all, and by the path that took most.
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
    bursts: int = 0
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

        def of_rows() -> Tensor:
            z = normal(lengths)
            return z if len(now.rows) == len(z) else take_rows(z, now.rows)

        while self.turns < cut.most << cut.halvings:
            is_weighed = with_weight and not self.turns
            count = 1 if is_weighed else self._length_of_burst(cut, len(now.rows))
            now = self._burst(now, [of_rows() for _ in range(count)], is_weighed)
            may_be_last = self.turns >= cut.fewest << cut.halvings
            is_alive = now.survival > 0
            goes_on = is_alive & (now.steps > self.turns) if may_be_last else is_alive
            going = where_true(goes_on)
            if not len(going):
                break
            # Paths that have left stay where they are, until they are worth sorting out.
            has_finished = may_be_last and (count > 1 or not self.turns % 2**cut.halvings)
            if len(going) < len(goes_on) * (1 if has_finished else STILL_INSIDE):
                finished.append(some(now, where_true(~goes_on)))
                now = some(now, going)
        self._gather([*finished, now])

    @functools.cached_property
    def _may_overrun(self) -> bool:
        """Whether a step reads no function, so that it may be taken outside, or after its time."""
        functions = self.diffusion.functions.values()
        return not (self.diffusion.is_users or any(each.field.varies for each in functions))

    def _length_of_burst(self, cut: Cut, paths: int) -> int:
        if self.walls is None or torch.is_grad_enabled():
            return 1
        room = BURST // (paths * particle_size(self.start.x.shape[1]))
        next_end = max(cut.fewest, (self.turns >> cut.halvings) + 1)
        last = (cut.most if self._may_overrun else next_end) << cut.halvings
        return max(min(room, LONGEST_BURST, last - self.turns), 1)

    def _burst(self, now: _Walking, normals: list[Tensor], with_weight: bool) -> _Walking:
        """The paths after a step for each of the normals, as far as they get."""
        first, self.bursts = self.turns, self.bursts + 1
        if self.walls is None:
            return now._replace(x=self._step(now, normals[0], with_weight).y)
        boundary, states, chords = self.walls.boundary, [now], []
        for z in normals:
            state = states[-1]
            chords.append(self._step(state, z, with_weight))
            x, signs = boundary.folded(chords[-1].y, state.x)
            if boundary.stops and len(normals) > 1 and not self._may_overrun:
                x = state.x.where(boundary.geometry.is_outside(x)[:, None], x)
            mirror = state.mirror if signs is None or state.mirror is None else state.mirror * signs
            states.append(state._replace(x=x, mirror=mirror))

        numbers = torch.arange(first, self.turns, device=now.x.device)[:, None]
        survival, is_taken = self._at_walls(now, chords, numbers)
        x = _after([each.x for each in states], is_taken)
        if boundary.reflects and boundary.stops:  # a mirror image may lie beyond the opposite face
            x = boundary.geometry.clamp(x)
        mirrors = [each.mirror for each in states if each.mirror is not None]
        return now._replace(
            x=x, survival=survival, mirror=_after(mirrors, is_taken) if mirrors else None
        )

    def _step(self, now: _Walking, z: Tensor, with_weight: bool) -> Chords:
        place, push = Place(torch.add(now.t, now.h, alpha=self.turns), now.x), now.push
        if self.turns:
            push = push if push is None or now.mirror is None else push * now.mirror
            push = self.diffusion.added_drift((now.t, now.birthplace), place, push)
        place = Place(self.diffusion.time_of_step(place.t, now.h, self.aside.uniform), now.x)
        move = self.stepper(place, now.h, self._driven_by(z), with_weight, push)
        self.steps, self.turns = self.steps + len(z), self.turns + 1
        if with_weight:
            assert move.weight is not None
            scale = 1.0 if move.scale is None else move.scale[:, None]
            self.W = self._free_W = move.weight * scale
        return Chords(place.t, now.h, now.x, by_columns(move.position))

    def _driven_by(self, z: Tensor) -> Normal:
        """`z`, and then fresh normals: a user's diffusion may cut the step further."""
        waiting = [z]
        return lambda _: waiting.pop() if waiting else self.aside.normal(*z.shape)

    def _at_walls(
        self, now: _Walking, burst: list[Chords], numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The survival after the steps of these `numbers`, and which of them move their paths."""
        assert self.walls is not None
        absorbs, is_due = self.walls.boundary.absorbs, numbers < now.steps
        if self.draws is None and not absorbs:
            return now.survival, is_due
        chords = Chords(*map(_end_to_end, zip(*burst, strict=True)))
        gaps, after = self.walls.gaps(chords), now.survival.expand_as(is_due)
        if absorbs:
            with_score = self.turns == 1 and self.W is not None
            stays, score = self.walls.survival(chords, gaps, with_score)
            self.W = self.W if score is None or self.W is None else self.W + score
            stays = stays.view_as(is_due)
            after = now.survival * (
                stays.where(is_due, 1.0).cumprod(0) if len(burst) > 1 else stays
            )
        if self.draws is not None:
            before = torch.cat([now.survival[None], after[:-1] * is_due[1:]])
            self._note_nearness(now, chords, gaps, before, numbers)
        return after[-1], is_due & (after > 0)

    def _note_nearness(
        self, now: _Walking, chords: Chords, gaps: Gaps, survival: Tensor, numbers: Tensor
    ) -> None:
        assert self.draws is not None
        size = (survival * gaps.nearness().view_as(survival)).detach()
        chance = (size / SLIGHT).clamp_max_(1) if self.turns > 1 else (size > NEGLIGIBLE).to(size)
        chosen = where_true((take(self.draws[1], now.rows) < chance).flatten())
        parts = (
            each.flatten()
            for each in (now.rows.expand_as(size), numbers * now.h, survival / chance)
        )
        self._near.append(_Near(*(take_rows(part, chosen) for part in (*parts, *chords))))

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
        for meeting in meetings(self.walls, Chords(*near[3:]), draws, with_score=is_first):
            W = None if self.W is None else take(self.W, near.rows)
            if meeting.score is not None and self._free_W is not None:
                W = take(self._free_W, near.rows) + meeting.score
            duration, weight = near.elapsed + meeting.duration, near.weight * meeting.weight
            place = Place(take(self.start.t, near.rows) + duration, meeting.x)
            found.append(Contacts(near.rows, duration, place, meeting.face, weight, W))
        return found


def _end_to_end(parts: tuple[Tensor, ...]) -> Tensor:
    """In the layout of `by_columns`."""
    if len(parts) == 1 or parts[0].dim() == 1 or not is_short(parts[0].shape[1]):
        return join(list(parts))
    return torch.cat([each.mT for each in parts], 1).mT


def _after(states: list[Tensor], is_taken: Tensor) -> Tensor:
    """Each path's state after those of the steps that it takes, which are the first ones."""
    if len(states) == 2:
        return states[1].where(is_taken.mT, states[0])
    last = is_taken.sum(0)[None, :, None].expand(1, *states[0].shape)
    return by_columns(torch.stack(states).gather(0, last)[0])
