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
from bptorch.paths.contacts import ContactSampler
from bptorch.paths.indexing import in_order, join, some, take_rows, where_true
from bptorch.paths.noise import Noise
from bptorch.paths.segment import Contacts
from bptorch.paths.spare import starting_with
from bptorch.paths.tally import particle_size
from bptorch.paths.walls import Chords, Walls
from bptorch.problems.terms import Place

STILL_INSIDE = 3 / 4  # the share of the paths, below which those that have left are sorted out
BURST, LONGEST_BURST = 2**18, 64  # the numbers in the steps of a burst, and those steps

# From a place, the steps' lengths, their normals, whether it needs a weight, and a push.
Stepper = Callable[[Place, Tensor, Normal, bool, Tensor | None], Move]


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


#: The fields that a path no longer needs once it has finished, and that are not worth sorting.
_UNNEEDED: dict[str, Any] = dict.fromkeys(("steps", "t", "h", "birthplace", "push"))


@dataclass
class Walk:
    """One move of `n` paths from `start`. `run` fills in the attributes.

    Args:
        sampler: is shown every step, if the move needs its contacts with the boundary.
        aside: for any further random numbers that a step asks for.

    Attributes:
        survival: `(n,)`, at a boundary that absorbs.
        mirror: `(n, d)`, the sign that reflections have given each coordinate.
        W: `(n, d)`, if it was asked for.
        steps: how many were taken, by all the paths together.
        turns, bursts: the steps and the bursts of the path that took most.
    """

    diffusion: Process
    stepper: Stepper
    walls: Walls | None
    start: Place
    sampler: ContactSampler | None
    aside: Noise

    position: Tensor = field(init=False)
    survival: Tensor | None = None
    mirror: Tensor | None = None
    W: Tensor | None = None
    steps: int = 0
    turns: int = 0
    bursts: int = 0
    _free_W: Tensor | None = None  # of the first step, before its chance to stay inside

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
        normal = starting_with(z, lambda: self.aside.normal(*z.shape))
        move = self.stepper(place, now.h, normal, with_weight, push)
        self.steps, self.turns = self.steps + len(z), self.turns + 1
        if with_weight:
            assert move.weight is not None
            scale = 1.0 if move.scale is None else move.scale[:, None]
            self.W = self._free_W = move.weight * scale
        return Chords(place.t, now.h, now.x, by_columns(move.position))

    def _at_walls(
        self, now: _Walking, burst: list[Chords], numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The survival after the steps of these `numbers`, and which of them move their paths."""
        assert self.walls is not None
        absorbs, is_due = self.walls.boundary.absorbs, numbers < now.steps
        if self.sampler is None and not absorbs:
            return now.survival, is_due
        chords = Chords(*map(_end_to_end, zip(*burst, strict=True)))
        gaps, after = self.walls.gaps(chords), now.survival.expand_as(is_due)
        if absorbs:
            with_score = self.turns == 1 and self.W is not None
            stays, score = self.walls.survival(chords, gaps, with_score)
            self.W = self.W if score is None or self.W is None else self.W + score
            stays = stays.view_as(is_due)
            if len(burst) > 1:
                stays = stays.where(is_due, 1.0).cumprod(0)
            after = now.survival * stays
        if self.sampler is not None:
            before = torch.cat([now.survival[None], after[:-1] * is_due[1:]])
            self.sampler.note(now.rows, numbers * now.h, before, chords, gaps, self.turns == 1)
        return after[-1], is_due & (after > 0)

    def _gather(self, finished: list[_Walking]) -> None:
        paths = in_order([each._replace(**_UNNEEDED) for each in finished])
        self.position = paths.x.contiguous()
        if paths.mirror is not None:
            self.mirror = paths.mirror.contiguous()
        if self.walls and self.walls.boundary.absorbs:
            self.survival = paths.survival

    def contacts(self) -> list[Contacts]:
        """Samples of where the paths met the boundary, over all their steps."""
        assert self.sampler is not None
        return self.sampler.contacts(self.W, self._free_W)


def _end_to_end(parts: tuple[Tensor, ...]) -> Tensor:
    """The parts as one tensor, in the layout of `by_columns`."""
    if len(parts) == 1 or parts[0].dim() == 1 or not is_short(parts[0].shape[1]):
        return join(list(parts))
    return torch.cat([each.mT for each in parts], 1).mT


def _after(states: list[Tensor], is_taken: Tensor) -> Tensor:
    """Each path's state after those of the steps that it takes, which are the first ones."""
    if len(states) == 2:
        return states[1].where(is_taken.mT, states[0])
    last = is_taken.sum(0)[None, :, None].expand(1, *states[0].shape)
    return by_columns(torch.stack(states).gather(0, last)[0])
