"""Sizes and directions from pilot paths, and the untrained network that they call for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.geometric_brownian import GeometricBrownian
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.function import Function, Normals
from bptorch.learning import base, constants
from bptorch.learning.network import Design, Network, standardised
from bptorch.paths.kernel import Kernel
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.strategies.pathwise import smoothness_of_g

ALIKE = 1.5  # coordinates whose spreads are within this factor get the same, to keep a symmetry


def base_of(model: Model, unknown: int, widths: tuple[float, ...] | None) -> Function | None:
    """The base with these widths for its kinks."""
    if widths is None:
        return None
    g = base.at_horizon(model.equations[unknown].terminal.field, model.horizon)
    return Function("terminal", base.rounded(g, widths, model.horizon) if widths else g)


def new_network(kernel: Kernel, unknown: int, start: Points) -> Network:
    """A network that is its base, for paths from `start`."""
    model, noise = kernel.model, kernel.noise
    midway = kernel.advance(unknown, start, start.time_left * noise.uniform(len(start)))
    t, x = kernel.place(midway.end())
    whole = kernel.advance(unknown, start, rate=0.0)
    end = whole.position

    is_geometric = isinstance(model.equations[unknown].diffusion, GeometricBrownian)
    is_logarithmic = is_geometric and bool((start.x > 0).all())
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
    if b is not None and not _is_regular(b, kernel.place(start), Place(t, x)):
        b, widths = None, None
    g = whole.with_boundary(kernel.stopped_value(whole))
    slopes = _gradients(model, unknown, b, Place(t, x))
    z = ((x.log() if is_logarithmic else x) - centre) / spread
    slopes = [each * (spread * x if is_logarithmic else spread) for each in slopes if each.any()]
    forms = _forms(slopes, z, noise.normal)
    nothing = x.new_zeros(0)
    design = Design(
        model.horizon, is_logarithmic, centre, spread, forms.linear, forms.quadratic,
        forms.are_trained, nothing, nothing, _scale(model, unknown, Place(t, x), g, b is not None),
        constants.NARROW if forms.are_few else constants.WIDE, widths,
    )  # fmt: skip
    linear, quadratic = forms.linear, forms.quadratic

    z = standardised(design, torch.cat([x, end]))
    raw = [z @ linear, z.square() @ quadratic]
    if b is not None:
        both = torch.cat([t, torch.full_like(t, model.horizon)]), torch.cat([x, end])
        raw.append(b.unchecked(*both).expand(len(z))[:, None])
    features = torch.cat(raw, 1)
    sizes = features.std(0)
    factors = torch.where(sizes > 1e-6 * features.mean(0).abs(), 1 / sizes, 0.0)
    # Many forms together should weigh no more than the few features that are known to matter.
    factors[: linear.shape[1]] *= min(1, math.sqrt(2 / max(linear.shape[1], 1)))
    network = Network(design._replace(offsets=features.mean(0), factors=factors), b)
    for W, bias in network.weights(network.theta.data).layers[:-1]:
        W.copy_(noise.normal(*W.shape) / math.sqrt(len(W)))
        bias.copy_(noise.normal(*bias.shape) / 4)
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
    """Of each `g`, of `f` in `x`, and of the gap to a boundary, as far as autograd has them."""
    others = [each.terminal for k, each in enumerate(model.equations) if b is None or k != unknown]
    functions = [f.unchecked for f in ([] if b is None else [b]) + others]
    found = []
    if model.geometry is not None:
        found.append(model.geometry.normal(model.geometry.nearest_face(place.x), place.x))
    for function in [*functions, lambda t, x: _f_at_g(model, unknown, Place(t, x))]:
        try:
            with tracking(place.x) as (x,):
                values = function(place.t.clone(), x).expand(len(x))
                found.append(gradient(values, x, False).nan_to_num(0.0, 0.0, 0.0))
        except (RuntimeError, ProblemError):
            continue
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
    if are_few or room < constants.QUADRATIC_FORMS:
        return _Forms(linear, radius, (room >= count and not is_radial, False), are_few)
    # The mean of `z_i dg/dz_i` is a mean curvature along each axis, by Stein's lemma.
    curvatures = [(each * z).mean(0)[:, None] for each in slopes]
    forms = [radius, *(each / each.norm().clamp_min(1e-30) for each in curvatures)]
    forms += [normals(dim, 1) / math.sqrt(dim) for _ in range(constants.QUADRATIC_FORMS)]
    return _Forms(linear, torch.cat(forms[: constants.QUADRATIC_FORMS], 1), (True, True), False)


def _scale(model: Model, unknown: int, place: Place, g: Tensor, has_base: bool) -> float:
    """Roughly, the size of what the network must add to its base."""
    try:
        by_f = model.horizon * float(_f_at_g(model, unknown, place).abs().mean().nan_to_num(0, 0))
    except ProblemError:
        by_f = 0.0
    level = float(g.abs().mean() + g.std())
    size = float(g.std()) + (min(by_f, level) if level else by_f) / 2
    return (size if has_base else size + level) or level or 1.0
