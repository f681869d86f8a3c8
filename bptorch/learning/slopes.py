"""Training on labels for `u` and `Du`: of the general network, or of a user's module."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.expressions.calculus import gradient, tracking
from bptorch.learning import constants, places
from bptorch.learning.adjoint import Labelled, Walker
from bptorch.learning.curvature import principal_directions
from bptorch.learning.design import Outline
from bptorch.learning.fitting import Fitting
from bptorch.learning.general import GeneralNetwork
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.tally import particle_size
from bptorch.problems.problem import Problem


def _untrained(found: Outline, noise: Noise) -> nn.Module:
    directions = functools.partial(principal_directions, found, normals=noise.normal)
    return GeneralNetwork(found.scales, found.base, noise.normal, directions)


class LabelTraining(Fitting):
    """A solution over the paths from `starts`."""

    name = "network"

    def __init__(
        self,
        problem: Problem,
        paths: PilotPaths,
        starts: places.Starts,
        outlines: Sequence[Outline],
        module: nn.Module | None = None,
    ) -> None:
        noise = Noise(paths.seed, (Purpose.LEARNING, 2), paths.query.x)
        networks = [_untrained(each, noise) for each in outlines] if module is None else [module]
        super().__init__(problem, paths, networks, outlines[0].origin)
        self._starts, self._outlines = starts, outlines
        fewest, most = constants.WALK_PATHS
        self._count = int(min(max(constants.WALK_NUMBERS / self.model.dim, fewest), most))

    def next_last_step(self) -> int:
        """The last step of the next stage."""
        return constants.STAGE_FACTOR * self.steps or constants.FIRST_STAGE

    @property
    def patience(self) -> float:
        """Twice the work of the next stage."""
        cost = sum(v.call.cost for v in self.surrogates) * particle_size(self.model.dim)
        of_step = constants.CALLS_PER_LABEL * cost * self._count * constants.WALK_STEPS
        return 2 * (self.next_last_step() - self.steps) * (of_step + constants.STEP_OVERHEAD)

    def _rate(self, done: float) -> float:
        return constants.RATE * max(1 - done, 0.01) / math.sqrt(1 + self.steps / constants.SETTLING)

    def _labelled(self, kernel: Kernel, unknown: int, window: float) -> Labelled:
        span = window * float(self.paths.query.time_left.max())
        start = places.later(kernel, unknown, self._starts(self._count, kernel.noise), span)
        walker = Walker(kernel, self.surrogates, unknown, self._outlines[unknown].terminal)
        return walker.labels(start)

    def _loss(self, unknown: int, labels: Labelled) -> Tensor:
        """It grows like the miss and not its square, and is relative where `u` is very steep.

        So no wild label can rule, and lead the next paths further astray.
        """
        t, x, u, Du, weight = labels
        outline, dim = self._outlines[unknown], x.shape[1]
        with tracking(x) as (y,):
            if isinstance(network := self.pupils[unknown * self.is_ours], GeneralNetwork):
                b = network.base_at(t, y)  # as a line, which is cheaper to differentiate twice
                b = b.detach() + (gradient(b, y, create_graph=False) * (y - x)).sum(1)
                v = network.given_base(t, y, b)
            else:
                v = self.surrogates[unknown].unchecked(t, y)
            Dv = gradient(v, y, create_graph=True)
        scales = outline.scales
        units = scales.spread * (x if scales.is_logarithmic else 1) / scales.size
        steepness = (torch.maximum(Du.abs(), Dv.detach().abs()) * units).square().mean(1)
        of_value = ((v - u) / scales.size).square() * outline.share_of_value
        miss = (((Dv - Du) * units).square().sum(1) + of_value) / dim
        weight = (weight / weight.mean()).sqrt() / (1 + steepness / constants.STEEP**2)
        return (weight * (miss + constants.SMALL_MISS**2).sqrt()).mean()
