"""The sizes and directions that unguided paths show, from which a network is designed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.continuity import jumps_between
from bptorch.expressions.function import Function, Normals
from bptorch.learning import base, constants
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import Segment
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Place

LINES = 32  # along which `g` is searched for jumps
ALIKE = 1.5  # coordinates whose spreads are within this factor get the same, to keep a symmetry


class Scales(NamedTuple):
    """The sizes of `x` and `u`. They are all of a general network that is fixed before training.

    Attributes:
        centre, spread: `(d,)`, which standardise `x` or its logarithm.
        level, size: about the value of the base, and its slope along one coordinate of `z`.
        widths: of the base's kinks; `None` if there is no base.
    """

    horizon: float
    is_logarithmic: bool
    centre: Tensor
    spread: Tensor
    level: float
    size: float
    widths: tuple[float, ...] | None


class Forms(NamedTuple):
    """The linear and quadratic forms of `x` that a small network would read.

    Attributes:
        linear, quadratic: `(d, forms)`.
        are_trained: whether training would change the linear ones, and the quadratic ones.
        are_few: whether two directions, or `|x|`, carry all the gradients of the problem's data.
    """

    linear: Tensor
    quadratic: Tensor
    are_trained: tuple[bool, bool]
    are_few: bool


class Outline(NamedTuple):
    """What unguided paths show of one unknown.

    Attributes:
        origin: one of their starts, as `(1, d)`.
        terminal: a function whose gradient stands for that of `g`, if there is one.
        share_of_value: the weight of a label for `u`, beside one for a coordinate of `Du`.
        scale: roughly, the size of what a network must add to its base.
        place, end: where the paths are midway, and at `T`.
    """

    origin: Tensor
    scales: Scales
    base: Function | None
    terminal: Function | None
    share_of_value: float
    scale: float
    forms: Forms
    place: Place
    end: Tensor


def unguided_paths(kernel: Kernel, unknown: int, start: Points) -> tuple[Place, Segment, bool]:
    """Where paths from `start` are at random times, and other paths from there up to `T`.

    The third result says whether a network should read `log x` in place of `x`.
    """
    midway = kernel.advance(unknown, start, start.time_left * kernel.noise.uniform(len(start)))
    place = kernel.place(midway.end())
    whole = kernel.advance(unknown, start, rate=0.0)
    is_positive = bool((torch.cat([start.x, place.x, whole.position]) > 0).all())
    return place, whole, kernel.model.equations[unknown].diffusion.is_logarithmic and is_positive


def standardised(x: Tensor, centre: Tensor, spread: Tensor, is_logarithmic: bool) -> Tensor:
    """`z = (x - centre) / spread`, with `log x` under geometric Brownian motion."""
    return ((x.log() if is_logarithmic else x) - centre.to(x)) / spread.to(x)


def outline(kernel: Kernel, unknown: int, start: Points) -> Outline:
    """The outline of one unknown, along paths from `start`."""
    model, noise = kernel.model, kernel.noise
    equation = model.equations[unknown]
    place, whole, is_logarithmic = unguided_paths(kernel, unknown, start)
    (t, x), end = place, whole.position

    y = end.log() if is_logarithmic else end
    centre = (x.log() if is_logarithmic else x).mean(0)
    spread = (y - centre).square().mean(0).sqrt()
    spread = torch.where(spread > 1e-6 * centre.abs(), spread, 1.0)
    if spread.max() < ALIKE * spread.min():
        spread = spread.mean().expand(model.dim).clone()
    if (start.x == start.x[0]).all():
        at_start = start.x[0].log() if is_logarithmic else start.x[0]
        centre = at_start.clone() if ((centre - at_start).abs() < spread / 4).all() else centre

    widths = base.widths_of_kinks(model, unknown, start, end)
    b = base.base_of(model, unknown, widths)
    if b is not None and not base.is_regular(b, kernel.place(start), place):
        b, widths = None, None
    g = whole.with_boundary(kernel.stopped_value(whole))
    scale = _scale(model, unknown, place, g, b is not None)
    z = standardised(x, centre, spread, is_logarithmic)
    slopes = _gradients(model, unknown, b, place)
    slopes = [each * (spread * x if is_logarithmic else spread) for each in slopes]
    forms = _forms([each for each in slopes if each.any()], z, noise.normal)

    # The last two slopes are those of `g` and of `f`.
    lengths = torch.linalg.vector_norm(slopes[-2] + model.horizon * slopes[-1], dim=1).cpu()
    slope = float(lengths[lengths > 0].median().nan_to_num(0.0))
    is_continuous = not _may_jump(model, unknown, end)
    is_plain = is_continuous and equation.boundary is None and slope > 0
    size = (slope if is_plain else max(slope, scale)) / math.sqrt(model.dim)
    level = float((g if b is None else b.unchecked(t, x).expand(len(x))).cpu().median())
    level = model.steady.levels[unknown] if model.steady else level
    scales = Scales(model.horizon_of_networks, is_logarithmic, centre, spread, level, size, widths)
    terminal = b or (equation.terminal if is_continuous else None)
    # Where the labels for `Du` do not show all of `u`, that for `u` weighs as much as all of them.
    share = 1.0 if is_plain else model.dim
    return Outline(start.x[:1], scales, b, terminal, share, scale, forms, place, end)


def _may_jump(model: Model, unknown: int, ends: Tensor) -> bool:
    """Whether `g` may jump, judged on lines between some of the paths' ends."""
    g, first = model.equations[unknown].terminal, ends[:LINES]
    try:
        return jumps_between(
            lambda x, _: g.unchecked(*model.at_horizon(x)), first, first.roll(1, 0)
        )
    except (RuntimeError, ProblemError):
        return True


def _f_at_g(model: Model, unknown: int, place: Place) -> Tensor:
    """`f(t, x, g(x), 0)`. Terms that vanish with `Du` do not show."""
    with torch.no_grad():
        u = [
            each.terminal.unchecked(*model.at_horizon(place.x))
            .expand(len(place.x))
            .nan_to_num(0, 0, 0)
            for each in model.equations
        ]
    return model.equations[unknown].f(place, u, [torch.zeros_like(place.x)] * len(u))


def _gradients(model: Model, unknown: int, b: Function | None, place: Place) -> list[Tensor]:
    """The gradients in `x` of the gap to a boundary, of each `g`, and of `f`.

    One that autograd cannot find is 0.
    """
    others = [each.terminal for k, each in enumerate(model.equations) if k != unknown]
    functions = [f.unchecked for f in (*others, b or model.equations[unknown].terminal)]
    found = []
    if model.geometry is not None:
        found.append(model.geometry.normal(model.geometry.nearest_face(place.x), place.x))
    for function in [*functions, lambda t, x: _f_at_g(model, unknown, Place(t, x))]:
        try:
            with tracking(place.x) as (x,):
                values = function(place.t.clone(), x).expand(len(x))
                found.append(gradient(values, x, False).nan_to_num(0.0, 0.0, 0.0))
        except (RuntimeError, ProblemError):
            found.append(torch.zeros_like(place.x))
    return found


def _forms(slopes: list[Tensor], z: Tensor, normals: Normals) -> Forms:
    """Linear forms along the leading directions of the gradients, and quadratic ones."""
    dim = z.shape[1]
    rows = torch.cat([each / each.norm() for each in slopes] or [normals(len(z), dim)])
    _, sizes, directions = torch.linalg.svd(rows.cpu().double(), full_matrices=False)
    leading = int((sizes.square() > constants.FAINT * sizes.square().sum()).sum())
    along_z = (torch.cosine_similarity(each, z, eps=1e-30) for each in slopes)
    is_radial = dim > 1 and all((1 - each.abs() < 1e-4).float().mean() > 0.9 for each in along_z)
    are_few = leading <= 2 or is_radial
    radius = z.new_ones(dim, 1) / math.sqrt(dim)
    if dim <= constants.ALL_COORDINATES_DIM:
        # One direction more than the gradients have, for what the diffusion may mix in.
        count = min(dim, 2 * leading + 1)
        is_partial = count < dim
        return Forms(
            directions[:count].mT.to(z), radius[:, : dim > 1], (is_partial, dim > 1), are_few
        )

    room = constants.TRAINED_ENTRIES // dim
    count = min(leading + 1, max(min(constants.LINEAR_FORMS, room), 3))
    linear = directions[: 1 if is_radial else count].mT.to(z)
    return Forms(linear, radius, (room >= count and not is_radial, False), are_few)


def _scale(model: Model, unknown: int, place: Place, g: Tensor, has_base: bool) -> float:
    """Roughly, the size of what the network must add to its base."""
    try:
        by_f = model.horizon * float(_f_at_g(model, unknown, place).abs().mean().nan_to_num(0, 0))
    except ProblemError:
        by_f = 0.0
    level = float(g.abs().mean() + g.std())
    size = float(g.std()) + (min(by_f, level) if level else by_f) / 2
    return (size if has_base else size + level) or level or 1.0
