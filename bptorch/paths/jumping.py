"""A move with jumps, as the diffusion's moves from one proposed jump to the next.

The number of proposals is drawn first, and then their times. The strategy's normals still set where
the Brownian motions end, by a bridge.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from bptorch.diffusions.jumps import JumpLaw, poisson
from bptorch.paths.indexing import take, where_true
from bptorch.paths.segment import MoveRequest, Segment
from bptorch.paths.spare import Spare
from bptorch.paths.step_noise import bridged
from bptorch.paths.stretches import Going, InStretches
from bptorch.paths.tally import MOVE_OVERHEAD
from bptorch.problems.dates import landing
from bptorch.settings import widest_dtype

if TYPE_CHECKING:
    from bptorch.paths.kernel import Kernel

FIRST_JUMPS = 4  # whose sizes get the best of the move's Sobol columns


class JumpingMove(InStretches):
    """A move with one kind of jump. Its stretches have any other kinds."""

    def __init__(self, request: MoveRequest, between: "Kernel", law: JumpLaw) -> None:
        super().__init__(request, between)
        self.law = law

    def run(self) -> Segment:
        """The paths at the end of the move."""
        _, start, duration, with_weight, normal, families, *_ = self.request
        rest = None if with_weight else normal(duration)
        now, dim = self.begin(start.x)._replace(rest=rest), start.x.shape[1]
        time_to_go = self.kin.of_families(duration.detach()).expand(families.count)
        proposals = self._proposals(time_to_go)
        sizes = Spare(self.spare.take(FIRST_JUMPS * dim), self.noise, families.count)
        while True:
            z = (sizes if sizes.columns.width else self.spare).normal(dim)
            for_uniforms, fresh = self.spare.normal(2 + self.columns).split([2, self.columns], 1)
            for_time, for_chance = torch.special.ndtr(for_uniforms).unbind(1)

            # The earliest of so many uniform times. With none, the stretch takes all that is left.
            share = -torch.expm1(for_time.clamp(1e-30, 1 - 1e-7).log() / proposals)
            own = take(fresh, now.family)
            if now.rest is not None:
                own, rest = bridged(now.rest, take(share, now.family)[:, None], own)
                now = now._replace(rest=rest)
            drive = normal if with_weight and self.first is None else self.driven_by(own, now)
            now = self.stretch(now, take(share * time_to_go, now.family), drive)

            kept = where_true(proposals > 0)
            if not len(kept) or (self.equation.absorbs and not now.weight.any()):
                break
            now = self.only(now, proposals > 0)
            z, for_chance = (take(take(each, kept), now.family) for each in (z, for_chance))
            now = self._jumped(now, z, for_chance)
            time_to_go, proposals = take((1 - share) * time_to_go, kept), take(proposals - 1, kept)
            sizes = sizes.of_rows(kept)

        segment = self.segment(now, self.law.is_weighted)
        if self._surplus is None:
            return segment
        survival = segment.if_alive((self._surplus * duration).exp())
        return dataclasses.replace(segment, survival=survival)

    def _proposals(self, duration: Tensor) -> Tensor:
        """How many jumps are proposed to each family within its duration."""
        wide = widest_dtype(duration.device)
        duration = duration[:1] if bool((duration == duration[:1]).all()) else duration
        mean = self.law.proposed * duration.to(wide)
        return poisson(mean, self.spare.normal(1)[:, 0].to(wide)).to(duration)

    @functools.cached_property
    def _surplus(self) -> Tensor | None:
        """How far the proposed rate exceeds a constant one. A path's weight grows at that rate."""
        law = self.law
        if law.rate.field.varies or not law.is_weighted:
            return None
        return law.proposed - law.rate.constant(self.start.x)

    def rate_of(self, now: Going) -> Tensor | float | None:
        rate = super().rate_of(now)
        return rate if rate is None or self._surplus is None else rate + self._surplus

    def _jumped(self, now: Going, z: Tensor, uniform: Tensor) -> Going:
        """The paths after a proposal."""
        law = self.law
        t = self.horizon - take(self.start.time_left, now.rows) + now.elapsed
        y = law.landing(t, now.x, z)
        self.tally.work += len(y) * (1 + law.jump.cost + law.rate.cost)
        self.tally.overhead += 2 * MOVE_OVERHEAD
        if law.rate.field.varies:
            is_taken, factor = law.decided(t, now.x, uniform)
            y, now = y.where(is_taken[:, None], now.x), now._replace(weight=now.weight * factor)
        elif law.is_weighted:
            now = now._replace(weight=now.weight * (law.rate.constant(y) / law.proposed))
        self.equation.diffusion.require_in_range(y, "A jump lands at")
        return self.through(now, landing(self.equation.boundary, t, now.x, y))
