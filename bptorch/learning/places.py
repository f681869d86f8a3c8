"""The places at which training takes the residual: along paths that the network itself guides.

The estimator's error is `int Gamma R ds` along such paths, for the residual `R`. So these are the
places where `R` must be small, and `Gamma` says how much each matters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.learning import constants
from bptorch.learning.training import Starts
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise
from bptorch.problems.points import Points
from bptorch.strategies.guided.centre import Guess
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.trees import formulas
from bptorch.strategies.guided.tuning import Grid, Tuning, UnknownTuning
from bptorch.strategies.guided.walks import RecordedWalk

_FREE = (-1e15, 0.0, 0.0)  # the `usual_slopes` of a walk that allows any rate of decay


class Edge(NamedTuple):
    """Places on the boundary, drawn as often as paths meet them, and their faces.

    `mass` is the sum of a path's contacts: how often it leaves, plus its local time.
    """

    t: Tensor
    x: Tensor
    face: Tensor
    mass: float

    def part(self, first: int, count: int) -> "Edge":
        """So many of the places, from the one numbered `first`, and round again after the last."""
        t, x, face = (each.roll(-first, 0)[:count] for each in (self.t, self.x, self.face))
        return Edge(t, x, face, self.mass)


class Places(NamedTuple):
    """One unknown's places in a random order, with their weights.

    Attributes:
        ends: where the paths are at `T`.
        edge: where they met the boundary, if any did.
    """

    t: Tensor
    x: Tensor
    weight: Tensor
    ends: Tensor
    edge: Edge | None


class _Tempered(NamedTuple):
    """Normals of which each row has a width of its own.

    In high dimension all paths keep to one thin shell, and the true ones may keep to another than
    those with a frozen drift. Other widths show the network the shells beside it.
    """

    noise: Noise
    widths: Tensor

    @classmethod
    def of(cls, noise: Noise, rows: int) -> "_Tempered":
        low, high = constants.WIDTHS
        widths = low + (high - low) * noise.uniform(rows, 1)
        return cls(
            noise, torch.where(noise.uniform(rows, 1) < constants.TEMPERED_SHARE, widths, 1.0)
        )

    def uniform(self, rows: int) -> Tensor:
        return self.noise.uniform(rows)

    def normal(self, rows: int, columns: int) -> Tensor:
        return self.widths * self.noise.normal(rows, columns)


def draw(
    kernel: Kernel, grid: Grid, starts: Starts, window: float, floors: list[float]
) -> list[Places]:
    """Places within `window` of `T`, for the model of the defect that `kernel` has."""
    model, noise = kernel.model, kernel.noise
    owns = tuple(
        UnknownTuning(Guess(grid.span, []), usual_slopes=_FREE, lean=floor) for floor in floors
    )
    tuning = Tuning(grid._replace(span=window), owns, is_exact=True)
    found = []
    for formula in formulas(kernel, tuning):
        start = later(kernel, formula.unknown, starts(constants.PATHS, noise), window)
        leaning = noise.uniform(len(start)) < constants.LEANING_SHARE
        walk = RecordedWalk.of(formula, start, leaning, _Tempered.of(noise, len(start)))
        Gamma, points, weights = torch.ones_like(start.time_left), [], []
        for cell, step in zip(walk.cells, walk.steps, strict=True):
            points.append(formula.somewhere_in(cell))
            weights.append(
                Gamma.clamp(*constants.WEIGHTS)
                * cell.time_left.gt(0)
                * cell.h
                / (window / grid.cells)
            )
            Gamma = step.if_alive(Gamma * formula.growth(cell, cell.h))
        order = noise.uniform(len(start) * len(points)).argsort()
        time_left = torch.cat([each.time_left for each in points])[order]
        x = torch.cat([each.x for each in points])[order]
        weight = torch.cat(weights)[order].nan_to_num(0.0)
        edge = _edge(walk, noise)
        found.append(
            Places(model.horizon - time_left, x, weight / weight.mean(), walk.end.x[:, 0], edge)
        )
    return found


def _edge(walk: RecordedWalk, noise: Noise) -> Edge | None:
    contacts = [each for step in walk.steps for each in step.contacts]
    if not contacts:
        return None
    t, x = map(torch.cat, zip(*(each.place for each in contacts), strict=True))
    face = torch.cat([each.face for each in contacts])
    sums = torch.cat([each.weight for each in contacts]).cpu().double().cumsum(0)
    targets = noise.uniform(constants.EDGE_PLACES).cpu().double() * sums[-1]
    rows = torch.searchsorted(sums, targets).clamp_max_(len(sums) - 1).to(x.device)
    return Edge(t[rows], x[rows], face[rows], float(sums[-1]) / len(walk.end))


def by_size(places: Places, sizes: Tensor, counts: tuple[int, int], noise: Noise) -> Places:
    """Places to judge on and then others to train on, drawn more often where `sizes` are large.

    A few large residuals rule the loss, and a uniform draw would seldom show them to a step. The
    weights make up for it.
    """
    sizes = sizes.nan_to_num(0.0, 0.0, 0.0).cpu().double()
    chances = sizes / sizes.mean().clamp_min(1e-300) + constants.EVEN_CHANCE
    split = len(sizes) // 4
    rows, factors = [], []
    for first, part, count in zip(
        (0, split), (chances[:split], chances[split:]), counts, strict=True
    ):
        targets = noise.uniform(count).cpu().double() * part.sum()
        chosen = torch.searchsorted(part.cumsum(0), targets).clamp_max_(len(part) - 1)
        rows.append(first + chosen)
        factors.append(part.mean() / part[chosen])
    drawn = torch.cat(rows).to(places.x.device)
    weight = places.weight[drawn] * torch.cat(factors).to(places.weight)
    return places._replace(t=places.t[drawn], x=places.x[drawn], weight=weight)


def later(kernel: Kernel, unknown: int, start: Points, window: float) -> Points:
    """The starts, moved on without a guide to the window, and some of them to a time within it."""
    f = nonlinearities(kernel.model)[unknown]
    noise, count = kernel.noise, len(start)
    is_late = noise.uniform(count) < constants.LATE_SHARE
    time_left = start.time_left.clamp_max(window) * torch.where(is_late, noise.uniform(count), 1.0)
    # The late ones get the spread of a little more time, as the first cells would see none.
    duration = start.time_left - time_left + is_late * start.time_left / constants.CELLS
    width = torch.where(is_late, constants.WIDER, 1.0)[:, None]
    columns = kernel.model.noise_dimension(unknown)
    # In high dimension a wider noise is a shell that no path visits, so its width is random.
    width = 1 + (width - 1) * (2 * noise.uniform(count, 1) - 1 if columns > 3 else 1)
    if f.is_steered and not f.is_linear:
        # The best drift may lead to a far place that the network's own never shows it.
        is_far = is_late & (noise.uniform(count) < constants.FAR_SHARE)
        width = torch.where(is_far[:, None], math.sqrt(1 + constants.FAR / columns), width)
    moved = kernel.advance(
        unknown, start, duration, normal=lambda _: width * noise.normal(count, columns)
    )
    return Points(time_left, moved.position)
