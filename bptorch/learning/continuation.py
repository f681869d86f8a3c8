"""Training the network of a problem with rights, by regression on the walks that will use it.

A label is the mean over one leg of what the network makes of the next date. With many dates, that
alone would carry `g` back too slowly, so a share of the later legs' corrections is added.
"""

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.learning import constants, places
from bptorch.learning.adjoint import Labelled
from bptorch.learning.dated import DatedNetwork, Features, parts_of, unscaled
from bptorch.learning.fitting import Fitting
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
    """Its first stage has so many `first_steps`."""

    name = "dated network"

    def __init__(
        self, problem: Problem, paths: PilotPaths, starts: places.Starts, first_steps: int
    ) -> None:
        model, like = paths.model, paths.query.x
        noise = Noise(paths.seed, (Purpose.LEARNING, 2), like)
        kernel, start = Kernel(model, noise, like), starts(constants.DESIGN_PATHS, noise)
        networks = [
            DatedNetwork(_features(kernel, k, start), equation, model.horizon, noise.normal)
            for k, equation in enumerate(model.equations)
        ]
        super().__init__(problem, paths, networks, start.x[:1])
        self._starts, self._first_steps = starts, first_steps
        self._defect = defect_model(model, self.surrogates)
        # Trees read the network between the dates too, and a plain walk only on them.
        self._is_read_between = paths.gradient or not all(map(is_plain, model.merged.equations))

    def next_last_step(self) -> int:
        return constants.STAGE_FACTOR * self.steps or self._first_steps

    @property
    def patience(self) -> float:
        cost = (1 + self.surrogates[0].cost) * particle_size(self.model.dim)
        of_step = constants.LEGS * constants.INNER_MOVES * cost + constants.STEP_OVERHEAD / 16
        return 2 * (self.next_last_step() - self.steps) * of_step * len(self.surrogates)

    def _rate(self, done: float) -> float:
        return constants.DATED_RATE * min(1.5 * (1 - done) + 0.005, 1)

    def _labelled(self, kernel: Kernel, unknown: int, window: float) -> Labelled:
        kernel = kernel.on(self._defect).with_steps(int(not self.model.is_exact))
        legs, noise = Legs.of(kernel, unknown), kernel.noise
        count = legs.dates.count + 1
        paths = max(constants.LEGS // count, min(64, constants.MOST_LEGS // count), 1)
        walk = Walk(legs, self._scattered(legs, self._starts(paths, noise)))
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
        """A little around the points, so that the first dates are seen from more than one side."""
        h = start.time_left * constants.SCATTER
        first = legs.starts(start.time_left, start.x, h, torch.zeros_like(h, dtype=torch.long))
        return Points(start.time_left, legs.advance(first, h)[0].position)

    def _loss(self, unknown: int, labels: Labelled) -> Tensor:
        network = self.pupils[unknown]
        assert isinstance(network, DatedNetwork)
        return (
            ((network.after(labels.t, labels.x) - labels.u) / network.design.size).square().mean()
        )


def _features(kernel: Kernel, unknown: int, start: Points) -> Features:
    equation, model = kernel.model.equations[unknown], kernel.model
    midway = kernel.advance(unknown, start, start.time_left * kernel.noise.uniform(len(start)))
    whole = kernel.advance(unknown, start, rate=0.0)
    t, x = kernel.place(midway.end())
    is_positive = bool((torch.cat([start.x, x, whole.position]) > 0).all())
    is_logarithmic = equation.diffusion.is_logarithmic and is_positive

    values = [whole.with_boundary(kernel.stopped_value(whole))]
    values += [
        act.payoff(t, x) for act in (equation.dates.acts if equation.dates else ()) if act.right
    ]
    end = _leading_end(x, values[-1]) if _is_symmetric(kernel, unknown, t, x) else 0
    table = unscaled(parts_of(equation), is_logarithmic, bool(end), t, x)
    centre, spread = table.mean(0), table.std(0)
    spread = spread.where(spread > 1e-6 * centre.abs(), 1.0)
    if model.dim > 1 and end:  # inner ranks vary little, and matter no more for that
        ranks = len(spread) - len(parts_of(equation))
        spread[:ranks] = spread[:ranks].max()
    u = torch.cat(values)
    size = float(u.std()) or abs(float(u.mean())) or 1.0
    return Features(is_logarithmic, end, centre, spread, float(u.mean()), size)


def _is_symmetric(kernel: Kernel, unknown: int, t: Tensor, x: Tensor) -> bool:
    """Whether the order of the coordinates makes no difference, as far as these places show.

    A mistake would only widen the bounds.
    """
    model = kernel.model
    equation, order = model.equations[unknown], kernel.noise.uniform(model.dim).argsort()
    if model.dim == 1 or model.geometry or model.marked or equation.jumps:
        return False

    def readings(y: Tensor, turn: Tensor) -> list[Tensor]:
        mu, sigma = equation.diffusion.coefficients(t[:16], y[:16])
        a = sigma @ sigma.mT if sigma.dim() == 3 else torch.diag_embed(sigma.expand_as(y[:16]) ** 2)
        found = [mu.expand_as(y[:16])[:, turn], a[:, turn][:, :, turn]]
        for function in (*equation.functions(), *equation.functions_of_dates()):
            values = function.unchecked(t, y)
            found.append(values[..., turn] if function.field.shape == (model.dim,) else values)
        return found

    same = torch.arange(model.dim, device=x.device)
    # A swap and a cycle together generate every order.
    swap = torch.cat([same[:2].flip(0), same[2:]])
    return all(
        torch.allclose(a, b, rtol=1e-4, atol=1e-5 * float(a.abs().max()))
        for turn in (swap, same.roll(1), order)
        for a, b in zip(readings(x, turn), readings(x[:, turn], same), strict=True)
    )


def _leading_end(x: Tensor, payoff: Tensor) -> int:
    """Whether the payoff follows the largest coordinate more closely, or the least."""
    of_least, of_largest = (
        float(torch.corrcoef(torch.stack([payoff, each]))[0, 1]) for each in x.aminmax(dim=1)
    )
    return -1 if abs(of_least) > abs(of_largest) else 1
