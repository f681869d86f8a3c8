"""The scales on which the solution varies with `x`, `t` and a param. A bump is a share of one.

They are read off pilot paths. A poor one costs time, and no more, since the bias is measured.
"""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.errors import ProblemError
from bptorch.expressions.switches import sides_of
from bptorch.paths.indexing import join
from bptorch.problems.model import Model
from bptorch.problems.points import Points

PATHS = 32  # from each point
ROUNDING = 8  # epsilons, by which a path may move when only its arithmetic changes
CHUNK = 2**18  # coordinates that are moved at once
#: The least share of the time left that counts, however near the next date or `T` is.
SHORTEST_SHARE = 1 / 16
#: Limits on a param's scale, in its own size: beyond the first it may well change sign, and below
#: the second it is as good as 0.
OWN_SIZE, NEXT_TO_NOTHING = 2.0, 2.0**-8


def _time_left(model: Model, points: Points) -> Tensor:
    """The time left at each point. One at `T` counts as a little earlier."""
    return points.time_left.where(points.time_left > 0, SHORTEST_SHARE * model.horizon)


def in_time(model: Model, points: Points) -> Tensor:
    """`(points,)`: the time to the next date, or to `T`."""
    r = _time_left(model, points)
    scale = r
    for dates in (each.dates for each in model.equations if each.dates):
        later = torch.cat([dates.time_left(r), r.new_zeros(1)])[dates.up_to(r)]
        scale = torch.minimum(scale, r - later)
    return torch.maximum(scale, SHORTEST_SHARE * r)


def in_space(paths: PilotPaths) -> Tensor:
    """`(points, d)`: how far each coordinate spreads in that time."""
    points, model, kernel = paths.query, paths.model, paths.another_kernel()
    r = _time_left(model, points)
    rows, spreads = max(CHUNK // (PATHS * model.dim), 1), []
    for first in range(0, len(points), rows):
        start = Points(r, points.x)[first : first + rows].repeat(PATHS)
        moved = (kernel.advance(k, start).position - start.x for k in range(model.per_variant))
        spreads.append(
            torch.stack([each.view(-1, PATHS, model.dim).std(1) for each in moved]).amin(0)
        )
    spread = join(spreads) * (in_time(model, points) / r).sqrt()[:, None]
    # One that stands still, or that a boundary stops at once, takes the others' or its own size.
    size = points.x.abs().where(points.x != 0, 1.0)
    least = SHORTEST_SHARE * spread.amax(0)
    spread = torch.maximum(spread, least) if model.geometry else spread
    return spread.where(spread > 64 * torch.finfo(size.dtype).eps * size, size / 4)


def of_param(paths: PilotPaths, model: Model, bumped: Model, bump: float, size: float) -> float:
    """The change that moves the paths, or any kink or jump among them, by their own spread.

    The param has this `size`, and is larger by `bump` in the second model.
    """
    scale = math.inf
    with contextlib.suppress(ProblemError):
        for old, new in zip(_readings(paths, model), _readings(paths, bumped), strict=False):
            if old.shape == new.shape:
                moved = _mean_distance(old.flatten(1), new.flatten(1)) / abs(bump)
                ratios = (old.flatten(1).std(0) / moved).nan_to_num(math.inf, math.inf)
                scale = min(scale, float(ratios.where(ratios > 0, math.inf).min()))
        if scale > torch.finfo(paths.query.x.dtype).max / 2:
            scale = _by_its_effect(paths, model, bumped) * abs(bump)
            return scale if size < NEXT_TO_NOTHING * scale < math.inf else size or 1.0
    if scale == math.inf:
        return size or 1.0
    return scale if size < NEXT_TO_NOTHING * scale else min(scale, OWN_SIZE * size)


def _mean_distance(old: Tensor, new: Tensor) -> Tensor:
    """In each column, or 0 where it is mere rounding. Only a few paths may move, as by a jump."""
    distance = (new - old).abs().mean(0)
    rounding = ROUNDING * torch.finfo(old.dtype).eps * old.abs().mean(0)
    return distance.where(distance > rounding, 0.0)


def _earliest(paths: PilotPaths) -> Points:
    return paths.points[paths.points.time_left.argmax()[None]].repeat(4 * PATHS)


def _by_its_effect(paths: PilotPaths, model: Model, bumped: Model) -> float:
    """How many bumps would change `g + T f(g)` by the size of `g`."""
    x = paths.another_kernel().on(model).advance(0, _earliest(paths)).position
    place = model.at_horizon(x)._replace(t=torch.full_like(x[:, 0], model.horizon / 2))
    g = [model.g(k, x) for k in model.unknowns]
    Du = [each[:, None] / x.std(0).clamp_min(1) for each in g]
    changes = [
        bumped.g(k, x) - g[k] + model.horizon * (new.f(place, g, Du) - old.f(place, g, Du))
        for k, (old, new) in enumerate(zip(model.equations, bumped.equations, strict=True))
    ]
    return float(torch.stack(g).double().norm() / torch.stack(changes).double().norm())


def _readings(paths: PilotPaths, model: Model) -> Iterator[Tensor]:
    """Where paths from the earliest point end, and there the gap of each kink or jump."""
    for unknown, equation in enumerate(model.equations[: model.per_variant]):
        x = paths.another_kernel().on(model).advance(unknown, _earliest(paths)).position
        yield x[:, :, None]
        if equation.boundary:
            yield (x - equation.boundary.geometry.nearest_on_boundary(x))[:, :, None]
        for function in (*equation.functions(), *equation.functions_of_dates()):
            values = function.traced(*model.at_horizon(x)) if function.reads_x else {}
            for node in (each for each in values if each.varies and sides_of(each)):
                first, *others = (values[side] for side in sides_of(node))
                yield (first - others[0] if others else first).reshape(len(x), -1, 1)
