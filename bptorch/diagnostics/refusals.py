"""What cannot be estimated, found on the pilot paths and refused by name."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diffusions.volatility import solve_transposed, times, transposed
from bptorch.errors import ProblemError
from bptorch.expressions.function import Function, describe_place, require_rowwise
from bptorch.expressions.smoothness import Smoothness, smoothness_in
from bptorch.problems.model import Model
from bptorch.problems.surrogate import Smooth, Surrogate
from bptorch.problems.surrogate_checks import check_surrogate
from bptorch.problems.terms import Child, Place

SPANNED = 1e-3  # of what `Du` changes in `f`: a smaller change by its unspanned part is rounding
SEAM = 1000  # epsilons, by which a periodic function may differ between two opposite faces


def require_gradient_weights(paths: PilotPaths) -> None:
    """Refuse a gradient, or a gradient term, for which there is no weight."""
    model = paths.model
    for unknown in model.unknowns if paths.gradient else model.marked:
        diffusion = model.equations[unknown].diffusion
        if diffusion.differentiates_coefficients:
            diffusion.require_gradient_weight(*paths.few_places(unknown))
        if diffusion.is_degenerate and unknown in model.marked:
            _require_spanned(paths, unknown)


def require_room_for_rule(model: Model, along_path: bool) -> None:
    """Refuse what a rule for stopping cannot be combined with."""
    if model.has_rights and along_path:
        raise ProblemError(
            "sigma is singular, so gradient=True must differentiate along the path, and a rule for "
            "stopping makes a path's value jump. Give every coordinate some noise."
        )
    if model.has_rights and not model.has_one_domain:
        raise ProblemError(
            "With an Exercise, vary cannot change the domain, since all its values share one grid. "
            "Make a call for each."
        )


def _require_spanned(paths: PilotPaths, unknown: int) -> None:
    """Refuse an `f` that changes with a part of `Du` that the noise does not span."""
    model, noise = paths.model, paths.kernel.noise
    for reader, equation in enumerate(model.equations):
        if Child(unknown, marked=True) not in equation.reads:
            continue
        place = paths.few_places(reader)
        sigma = model.equations[unknown].diffusion.coefficients(*place)[1].detach()
        u = [noise.uniform(len(place.x)) for _ in model.unknowns]
        Du = [noise.normal(*place.x.shape) for _ in model.unknowns]
        spanned = solve_transposed(sigma, times(transposed(sigma), Du[unknown]), True)
        whole, part, none = (
            equation.f(place, u, [*Du[:unknown], p, *Du[unknown + 1 :]], checked=False)
            for p in (Du[unknown], spanned, 0 * spanned)
        )
        rounding = 8 * torch.finfo(whole.dtype).eps * whole.abs()
        slack = SPANNED * (whole - none).abs().nanmean() + rounding
        (rows,) = ((whole - part).abs() > slack).nonzero(as_tuple=True)
        if len(rows):
            where = describe_place(place.t[rows[0]], place.x[rows[0]])
            raise ProblemError(
                f"sigma is singular at {where}, and the nonlinearity reads D{model.names[unknown]} "
                "along a direction that has no noise there. It may read sigma^T Du alone. Move a "
                "linear term into the drift, or give that direction some noise."
            )


def why_not_along_path(model: Model, paths: PilotPaths, has_surrogate: bool) -> str | None:
    """Why the derivative of a sample in its start would not estimate `Du`; `None` if it would."""
    for unknown, equation in enumerate(model.equations):
        t, x = paths.few_places(unknown)
        for function in equation.all_functions():
            if jump := smoothness_in(functools.partial(function.unchecked, t), x).jump:
                return f"{function.name} may jump in x (it uses {jump})"
        if equation.nonpolynomial and (jump := smoothness_in_solution(model, unknown, t, x).jump):
            return f"the nonlinearity may jump in u (it uses {jump})"
        if why := why_paths_may_not_move(model, unknown, paths, has_surrogate):
            return why
    return None


def why_paths_may_not_move(
    model: Model, unknown: int, paths: PilotPaths, has_surrogate: bool
) -> str | None:
    """What at the boundary makes a sample jump as its paths are moved; `None` if nothing does."""
    equation = model.equations[unknown]
    if equation.boundary is None:
        return None
    if equation.absorbs and (equation.jumps or equation.dates):
        return "a jump or a move may land on either side of the boundary"
    if equation.boundary.contributes or has_surrogate:
        return "the place where a path meets the boundary is drawn at random"
    if equation.boundary.periodic or not equation.boundary.geometry.is_convex:
        return "a path may end on either side of a seam, or of an obstacle"
    if equation.reflects and model.marked:
        return "a reflection turns the drift that stands for Du in f"
    if not equation.absorbs:
        return None
    t, x = paths.kernel.place(paths.points)
    sigma = equation.diffusion.sigma_of_step(t, x, paths.points.time_left)
    across = equation.boundary.geometry.variances(sigma, x)
    is_still = (across == 0) & ~equation.boundary.geometry.is_on_boundary(x)[:, None]
    if is_still.any():
        return "a path may leave the domain along a coordinate without noise"
    return None


def smoothness_in_solution(model: Model, unknown: int, t: Tensor, x: Tensor) -> Smoothness:
    """The smoothness in `u` and `Du` of the part of `f` that is no polynomial."""
    h = model.equations[unknown].nonpolynomial
    assert h is not None
    count = len(model.equations)
    terminal = model.equations[unknown].terminal
    g = terminal.unchecked(*model.at_horizon(x)).detach().expand(len(x))

    def of_solution(both: Tensor) -> Tensor:
        return h(Place(t, x), [both[:, 0]] * count, [both[:, 1:]] * count, checked=False)

    return smoothness_in(of_solution, torch.cat([g[:, None], torch.ones_like(x) / model.dim], 1))


def require_smooth(surrogates: Sequence[Surrogate], paths: PilotPaths, along_path: bool) -> None:
    """Refuse a surrogate whose gradient autograd gets wrong, and note any kink."""
    for unknown, surrogate in enumerate(surrogates):
        t, x = paths.few_places(unknown)
        check_surrogate(surrogate, t, x)
        surrogate.has_seam = _has_seam(surrogate, t, x)
        if isinstance(surrogate.call.function, Smooth):
            functions = paths.model.equations[unknown].functions_of_dates()
            of_x = (functools.partial(f.unchecked, t) for f in functions if f.may_jump)
            surrogate.is_steep = any(smoothness_in(each, x).jump for each in of_x)
        if surrogate.kink and along_path:
            raise ProblemError(
                f"sigma is singular, so gradient=True must differentiate along the path, and the "
                f"surrogate has kinks (it uses {surrogate.kink}). Use tanh or SiLU, not ReLU."
            )


def _has_seam(surrogate: Surrogate, t: Tensor, x: Tensor) -> bool:
    """Whether the domain is periodic, and `v` or `Dv` is not."""
    if not (surrogate.boundary and surrogate.boundary.periodic):
        return False
    low, high = (surrogate.value_and_gradient(t, y) for y in surrogate.boundary.across_seams(x))
    inside, rounding = surrogate.value_and_gradient(t, x), SEAM * torch.finfo(x.dtype).eps
    each = zip(low, high, inside, strict=True)
    return any(bool((a - b).abs().max() > rounding * c.abs().max()) for a, b, c in each)


@dataclass(frozen=True)
class Snapshot:
    """The values that a problem's callables had at a few places."""

    seen: list[tuple[Function, Place, Tensor]]

    @classmethod
    def of(cls, model: Model, paths: PilotPaths) -> "Snapshot":
        """Evaluate each function that varies and is not a plain formula."""
        seen = []
        for unknown, equation in enumerate(model.equations):
            for function in equation.all_functions():
                if function.field.varies and function.may_hold_parameters:
                    place = paths.few_places(unknown)
                    seen.append((function, place, function.unchecked(*place)))
        return cls(seen)

    def require_rowwise(self) -> None:
        """Refuse a callable that is random or mixes rows."""
        for function, (t, x), values in self.seen:
            require_rowwise(function.name, values, function.unchecked(t[:2], x[:2]))

    def require_unchanged(self) -> None:
        """Refuse to grow the trees again if a callable now gives other values."""
        for function, place, then in self.seen:
            now = function.unchecked(*place)
            scale = float(then.nan_to_num(0.0, 0.0, 0.0).abs().mean())
            if not torch.allclose(now, then, rtol=1e-4, atol=1e-4 * scale, equal_nan=True):
                raise ProblemError(
                    f"{function.name} has changed since the estimate was made, and the backward "
                    "pass calls it again. Call backward() sooner; in a loop, bind the variable, as "
                    "in lambda x, k=k: ..."
                )
