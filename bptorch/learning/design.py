"""Sizes and directions from pilot paths, and the untrained network that they call for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.continuity import jumps_between
from bptorch.expressions.function import Function, Normals
from bptorch.learning import base, constants
from bptorch.learning.general import Scales
from bptorch.learning.network import Design, Network, standardised
from bptorch.paths.kernel import Kernel
from bptorch.problems.model import FOREVER, Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.strategies.pathwise import smoothness_of_g

LINES = 32  # along which `g` is searched for jumps
ALIKE = 1.5  # coordinates whose spreads are within this factor get the same, to keep a symmetry


def base_of(model: Model, unknown: int, widths: tuple[float, ...] | None) -> Function | None:
    """The base with these widths for its kinks."""
    if widths is None:
        return None
    g = base.at_horizon(model.equations[unknown].terminal.field, model.horizon)
    return Function("terminal", base.rounded(g, widths, model.horizon_of_networks) if widths else g)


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
    forms: "_Forms"
    place: Place
    end: Tensor


def outline(kernel: Kernel, unknown: int, start: Points) -> Outline:
    """For paths from `start`."""
    model, noise = kernel.model, kernel.noise
    equation = model.equations[unknown]
    midway = kernel.advance(unknown, start, start.time_left * noise.uniform(len(start)))
    t, x = place = kernel.place(midway.end())
    whole = kernel.advance(unknown, start, rate=0.0)
    end = whole.position

    is_positive = bool((torch.cat([start.x, x, end]) > 0).all())
    is_logarithmic = equation.diffusion.is_logarithmic and is_positive
    y = end.log() if is_logarithmic else end
    centre = (x.log() if is_logarithmic else x).mean(0)
    spread = (y - centre).square().mean(0).sqrt()
    spread = torch.where(spread > 1e-6 * centre.abs(), spread, 1.0)
    if spread.max() < ALIKE * spread.min():
        spread = spread.mean().expand(model.dim).clone()
    if (start.x == start.x[0]).all():
        at_start = start.x[0].log() if is_logarithmic else start.x[0]
        centre = at_start.clone() if ((centre - at_start).abs() < spread / 4).all() else centre

    widths = _widths(kernel, unknown, start, end)
    b = base_of(model, unknown, widths)
    if b is not None and not _is_regular(b, kernel.place(start), place):
        b, widths = None, None
    g = whole.with_boundary(kernel.stopped_value(whole))
    scale = _scale(model, unknown, place, g, b is not None)
    z = ((x.log() if is_logarithmic else x) - centre) / spread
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
    share = max(constants.SHARE_OF_VALUE, 1 / model.dim) if is_plain else model.dim
    return Outline(start.x[:1], scales, b, terminal, share, scale, forms, place, end)


def _may_jump(model: Model, unknown: int, ends: Tensor) -> bool:
    """Whether `g` does, on lines between some of the paths' ends."""
    g, first = model.equations[unknown].terminal, ends[:LINES]
    try:
        return jumps_between(
            lambda x, _: g.unchecked(*model.at_horizon(x)), first, first.roll(1, 0)
        )
    except (RuntimeError, ProblemError):
        return True


def small_network(found: Outline, normals: Normals) -> Network:
    """One that is its base. For a steady state, that is moved to the level that `g` leads to."""
    (t, x), end, b, scales = found.place, found.end, found.base, found.scales
    linear, quadratic, nothing = found.forms.linear, found.forms.quadratic, x.new_zeros(0)
    design = Design(
        scales.horizon, scales.is_logarithmic, scales.centre, scales.spread, linear, quadratic,
        found.forms.are_trained, nothing, nothing, found.scale, constants.LAYERS, scales.widths,
    )  # fmt: skip

    z = standardised(design, torch.cat([x, end]))
    raw = [z @ linear, z.square() @ quadratic]
    if b is not None:
        both = torch.cat([t, torch.full_like(t, scales.horizon)]), torch.cat([x, end])
        raw.append(b.unchecked(*both).expand(len(z))[:, None])
    features = torch.cat(raw, 1)
    sizes = features.std(0)
    factors = torch.where(sizes > 1e-6 * features.mean(0).abs(), 1 / sizes, 0.0)
    # Many forms together should weigh no more than the few features that are known to matter.
    factors[: linear.shape[1]] *= min(1, math.sqrt(2 / max(linear.shape[1], 1)))
    network = Network(design._replace(offsets=features.mean(0), factors=factors), b)
    for W, bias in network.weights(network.theta.data).layers[:-1]:
        W.copy_(normals(len(W), W.shape[1]) / math.sqrt(len(W)))
        bias.copy_(normals(1, len(bias))[0] / 4)
    if scales.horizon == FOREVER:
        gap = scales.level - (0.0 if b is None else b.unchecked(t, x).median())
        network.weights(network.theta.data).layers[-1][1][0] = gap / found.scale
    return network


def _widths(kernel: Kernel, unknown: int, start: Points, end: Tensor) -> tuple[float, ...] | None:
    """For each kink of `g`, how far its argument moves by `T`."""
    model = kernel.model
    found = smoothness_of_g(model, unknown, end)
    if found.lipschitz and not found.kink:
        return ()
    gaps = base.kinks(base.at_horizon(model.equations[unknown].terminal.field, model.horizon))
    if not gaps:
        return None
    share = (start.time_left.mean() / model.horizon).sqrt()
    widths = []
    for gap in gaps:
        moves = gap.unchecked(*model.at_horizon(end)) - gap.unchecked(*model.at_horizon(start.x))
        widths.append(float(moves.std(0).mean() / share))
    return tuple(widths) if all(0 < width < math.inf for width in widths) else None


def _is_regular(b: Function, *places: Place) -> bool:
    """Whether the base has a finite gradient and curvature there."""
    for t, x in places:
        with tracking(x) as (y,):
            values = b.unchecked(t, y).expand(len(y))
            slope = gradient(values, y, create_graph=True)
            curvature = gradient(slope.sum(1), y, create_graph=False)
        if not all(each.isfinite().all() for each in (values, slope, curvature)):
            return False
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
    """Of the gap to a boundary, of each `g`, and of `f` in `x`, as far as autograd has them."""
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


class _Forms(NamedTuple):
    """As in `Design`. They `are_few` if two directions, or `|x|`, carry all the gradients."""

    linear: Tensor
    quadratic: Tensor
    are_trained: tuple[bool, bool]
    are_few: bool


def _forms(slopes: list[Tensor], z: Tensor, normals: Normals) -> _Forms:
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
        return _Forms(
            directions[:count].mT.to(z), radius[:, : dim > 1], (is_partial, dim > 1), are_few
        )

    room = constants.TRAINED_ENTRIES // dim
    count = min(leading + 1, max(min(constants.LINEAR_FORMS, room), 3))
    linear = directions[: 1 if is_radial else count].mT.to(z)
    return _Forms(linear, radius, (room >= count and not is_radial, False), are_few)


def _scale(model: Model, unknown: int, place: Place, g: Tensor, has_base: bool) -> float:
    """Roughly, the size of what the network must add to its base."""
    try:
        by_f = model.horizon * float(_f_at_g(model, unknown, place).abs().mean().nan_to_num(0, 0))
    except ProblemError:
        by_f = 0.0
    level = float(g.abs().mean() + g.std())
    size = float(g.std()) + (min(by_f, level) if level else by_f) / 2
    return (size if has_base else size + level) or level or 1.0
