"""Training the network of a problem with rights, by regression on the walks that will use it.

A label is the mean over one leg of what the network makes of the next date. With many dates, that
alone would carry `g` back too slowly, so a share of the later legs' corrections is added.
"""

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.learning import constants, dated_network
from bptorch.learning.adjoint import Labelled
from bptorch.learning.dated_network import DatedNetwork
from bptorch.learning.fitting import Fitting
from bptorch.learning.training import Starts
from bptorch.paths.indexing import some
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.tally import particle_size
from bptorch.problems.defect import defect_model
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem
from bptorch.strategies.stopping.legs import Legs, is_plain
from bptorch.strategies.stopping.walk import Walk


class DatedTraining(Fitting):
    """Trains dated networks over the paths from `starts`. Its first stage has `first_steps`."""

    def __init__(
        self, problem: Problem, paths: PilotPaths, starts: Starts, first_steps: int
    ) -> None:
        model, like = paths.model, paths.query.x
        noise = Noise(paths.seed, (Purpose.LEARNING, 2), like)
        kernel, start = Kernel(model, noise, like), starts(constants.DESIGN_PATHS, noise)
        networks = [dated_network.untrained(kernel, unknown, start) for unknown in model.unknowns]
        super().__init__(problem, paths, starts, networks, start.x[:1], first_steps)
        self._defect = defect_model(model, self.surrogates)
        # Trees read the network between the dates too, and a plain walk only on them.
        self._is_read_between = paths.gradient or not all(map(is_plain, model.merged.equations))

    def _work_of_step(self) -> float:
        cost = (1 + self.surrogates[0].cost) * particle_size(self.model.dim)
        of_unknown = constants.LEGS * constants.INNER_MOVES * cost + constants.STEP_OVERHEAD / 16
        return of_unknown * len(self.surrogates)

    def _rate(self, done: float) -> float:
        return constants.DATED_RATE * min(1.5 * (1 - done) + 0.005, 1)

    def _labelled(self, kernel: Kernel, unknown: int, window: float) -> Labelled:
        kernel = kernel.on(self._defect).with_steps(int(not self.model.is_exact))
        legs, noise = Legs.of(kernel, unknown), kernel.noise
        count = legs.dates.count + 1
        paths = max(constants.LEGS // count, min(64, constants.MOST_LEGS // count), 1)
        walk = Walk(legs, self._scattered(legs, self.starts(paths, noise)))
        memory = max(1 - constants.REMEMBERED / count, 0.0)
        starts, u = walk.starts, walk.labels(constants.INNER_MOVES, memory)

        share = 1 if self._is_read_between else constants.BETWEEN_DATES
        some_legs = some(starts, torch.arange(0, len(u), share, device=u.device))
        s = some_legs.h * noise.uniform(len(some_legs.h)) * (1 - 1e-3)
        later = legs.advance(some_legs, s)[0].end()
        between = legs.starts(later.time_left, later.x, some_legs.h - s, some_legs.date)
        u = torch.cat([u, legs.mean(between, constants.INNER_MOVES)])
        t = self.model.horizon - torch.cat([starts.time_left, between.time_left])
        x = torch.cat([starts.x, between.x])
        return Labelled(0 * t if self.model.steady else t, x, u, x[:, :0], torch.ones_like(u))

    def _scattered(self, legs: Legs, start: Points) -> Points:
        """The starts, each moved a little, so that the first dates are seen from several sides."""
        h = start.time_left * constants.SCATTER
        first = legs.starts(start.time_left, start.x, h, torch.zeros_like(h, dtype=torch.long))
        return Points(start.time_left, legs.advance(first, h)[0].position)

    def _loss(self, unknown: int, labels: Labelled) -> Tensor:
        network = self.pupils[unknown]
        assert isinstance(network, DatedNetwork)
        return (
            ((network.after(labels.t, labels.x) - labels.u) / network.design.size).square().mean()
        )
