"""Training on labels for `u` and `Du`: of the general network, or of a user's module."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.expressions.calculus import gradient, tracking
from bptorch.learning import constants, general_network, places
from bptorch.learning.adjoint import Labelled, Walker
from bptorch.learning.fitting import Fitting
from bptorch.learning.general_network import GeneralNetwork
from bptorch.learning.outline import Outline
from bptorch.learning.training import Starts
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.tally import particle_size
from bptorch.problems.problem import Problem


class GeneralTraining(Fitting):
    """Trains general networks, or the user's `module`, over the paths from `starts`."""

    def __init__(
        self,
        problem: Problem,
        paths: PilotPaths,
        starts: Starts,
        outlines: Sequence[Outline],
        module: nn.Module | None,
    ) -> None:
        noise = Noise(paths.seed, (Purpose.LEARNING, 2), paths.query.x)
        networks: list[nn.Module]
        if module is None:
            networks = [general_network.untrained(each, noise.normal) for each in outlines]
        else:
            networks = [module]
        origin = outlines[0].origin
        super().__init__(problem, paths, starts, networks, origin, constants.FIRST_STAGE)
        self._outlines = outlines
        fewest, most = constants.WALK_PATHS
        self._count = int(min(max(constants.WALK_NUMBERS / self.model.dim, fewest), most))

    def _work_of_step(self) -> float:
        cost = sum(v.call.cost for v in self.surrogates) * particle_size(self.model.dim)
        of_labels = constants.CALLS_PER_LABEL * cost * self._count * constants.WALK_STEPS
        return of_labels + constants.STEP_OVERHEAD

    def _rate(self, done: float) -> float:
        return constants.RATE * max(1 - done, 0.01) / math.sqrt(1 + self.steps / constants.SETTLING)

    def _labelled(self, kernel: Kernel, unknown: int, window: float) -> Labelled:
        span = window * float(self.paths.query.time_left.max())
        start = places.later(kernel, unknown, self.starts(self._count, kernel.noise), span)
        walker = Walker(kernel, self.surrogates, unknown, self._outlines[unknown].terminal)
        return walker.labels(start)

    def _loss(self, unknown: int, labels: Labelled) -> Tensor:
        """The loss grows like the miss and not its square, and is relative where `u` is steep.

        So no wild label can rule, and lead the next paths further astray.
        """
        t, x, u, Du, weight = labels
        outline, dim = self._outlines[unknown], x.shape[1]
        with tracking(x) as (y,):
            network = self.pupils[unknown if self.is_ours else 0]
            if isinstance(network, GeneralNetwork):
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
