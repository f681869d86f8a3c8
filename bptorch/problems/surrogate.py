"""A surrogate `v(t, x)` for `u`: the user's callable, with its derivatives."""

import copy
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bptorch.diffusions.base import Diffusion
from bptorch.diffusions.jumps import JumpLaw
from bptorch.diffusions.volatility import noise_columns, times, transposed
from bptorch.errors import ProblemError, brief
from bptorch.expressions.calculus import gradient, gradients, pull_back, tracking
from bptorch.expressions.callables import UserCall, warn_of_order
from bptorch.expressions.function import Normals, require_finite
from bptorch.problems.boundary import Boundary
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model

# Each direction of the Hessian's trace costs a backward pass. Up to this dimension all are taken;
# beyond it, a few random ones cost less than the variance that they add.
EXACT_TRACE_DIM = 16
TRACE_PROBES = 8
ALL_DIRECTIONS_DIM = 3  # up to this many Brownian motions, `jet` takes the exact trace
LANDINGS = 8  # of a jump, over which the generator takes its mean
TINY = 1e-15  # a length whose square float32 still holds well

# Vectors `e` for each point, and a share such that `share sum E[e e^T] = I`.
Probes = tuple[list[Tensor], float]


def trace_directions(dim: int) -> int:
    """Along how many directions the Hessian's trace is taken."""
    return dim if dim <= EXACT_TRACE_DIM else TRACE_PROBES


class Smooth:
    """A surrogate of our own for one unknown, which is smooth between dates by its construction."""

    #: The work of one evaluation, in moves of a particle.
    cost: float
    #: Whether it was reached from `g` by steps in time, and so is the solution that `g` picks.
    is_marched = False

    def after(self, t: Tensor, x: Tensor) -> Tensor | None:
        """`v` just after the dates `t`, if it may jump there."""
        return None

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """`v` and `Dv` outside autograd, if it has a faster way to them than autograd."""
        return None


class KnownGenerator(Smooth):
    """A surrogate of our own that has a fast way to its generator."""

    def jet(
        self, t: Tensor, x: Tensor, diffusion: Diffusion, normals: Normals
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`v`, `Dv` and `dv/dt + Lv`, outside autograd."""
        raise NotImplementedError


class Learned:
    """A surrogate that is made of `networks`: one for each unknown, or one for all."""

    dim: int
    horizon: float

    networks: Any


class Surrogate:
    """One unknown's approximation `v`. `column` picks it out of a callable that gives them all.

    Attributes:
        kink: the operation that gives `v` a kink, if a check found one. `generator` is then wrong.
        is_steep: whether it follows a jump on some date. `generator` then comes in huge spikes.
        has_seam: whether it is not periodic where the domain is, which `generator` would miss.
        is_learned: whether it is a `Solution`.
        is_steady: whether it is read at `t = 0` at all times.
    """

    def __init__(
        self,
        call: UserCall,
        column: int | None,
        horizon: float,
        diffusion: Diffusion,
        jumps: Sequence[JumpLaw] = (),
        boundary: Boundary | None = None,
    ) -> None:
        self.jumps, self.boundary = jumps, boundary
        self.call = call
        self.column = column
        self.horizon = horizon
        self.diffusion = diffusion
        self.kink: str | None = None
        self.is_steep = self.has_seam = self.is_learned = self.is_steady = False

    def under(self, equation: Equation) -> "Surrogate":
        """The same function, for an equation with other paths."""
        result = copy.copy(self)
        result.diffusion, result.jumps = equation.diffusion, equation.jumps
        result.boundary = equation.boundary
        return result

    @property
    def is_marched(self) -> bool:
        """Whether `v` was reached from `g` by steps in time, as `Smooth.is_marched` says."""
        return isinstance(self.call.function, Smooth) and self.call.function.is_marched

    @property
    def needs_pairs(self) -> bool:
        """Whether antithetic pairs must stand in for its generator, which is wrong or slow."""
        v = self.call.function
        return (
            bool(self.kink)
            or self.is_steep
            or self.has_seam
            or (isinstance(v, Smooth) and not isinstance(v, KnownGenerator))
        )

    def unchecked(self, t: Tensor, x: Tensor) -> Tensor:
        """`v`, finite or not."""
        values = self.call(0 * t if self.is_steady else t, x)
        return values if self.column is None else values[:, self.column]

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """`v(t, x)`."""
        values = self.unchecked(t, x)
        if not values.requires_grad:  # under a tracer the check itself would pass for a jump
            require_finite("the surrogate", values, t, x)
        return values

    @property
    def cost(self) -> float:
        """The work of one evaluation, in moves of a particle."""
        return self.call.cost

    def after(self, t: Tensor, x: Tensor) -> Tensor:
        """`v(t+, x)`."""
        v = self.call.function
        own = v.after(t, x) if isinstance(v, Smooth) and not self.is_steady else None
        return self.value(t, x) if own is None else own

    def final(self, x: Tensor) -> Tensor:
        """`v(T, x)`."""
        return self.value(x.new_full((len(x),), self.horizon), x)

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        """`Dv(t, x)`."""
        attached = torch.is_grad_enabled()
        with tracking(t, x) as (s, y):
            Dv = gradient(self.unchecked(s, y), y, attached)
        require_finite("the surrogate's gradient", Dv, t, x)
        return Dv

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """`v` and `Dv`, from one evaluation."""
        attached, function = torch.is_grad_enabled(), self.call.function
        own = function if isinstance(function, Smooth) and not attached else None
        if own and (both := own.value_and_gradient(t, x)):
            v, Dv = both
        else:
            with tracking(x) as (y,):
                v = self.unchecked(t.clone(), y)
                Dv = gradient(v, y, attached)
        require_finite("the surrogate's gradient", v + Dv.sum(-1), t, x)
        return v if attached else v.detach(), Dv

    def towards_steepness(
        self, t: Tensor, x: Tensor, floor: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`v`, `Dv` and `sigma^T D log h` for `h^2 = |sigma^T Dv|^2 + floor^2`, outside autograd.

        `Dv` nearly solves the linearised equation, so paths with that drift in their noise keep a
        steady weight: it is Doob's h-transform. The floor bounds the likelihood ratio. Where `v` is
        small it gives way to `|v| / sqrt(T)`, so that `h` can follow `v` over many magnitudes.
        """
        _, sigma = self.diffusion.coefficients(t, x)
        with tracking(t, x) as (s, y):
            v = self.unchecked(s, y)
            Dv = gradient(v, y, create_graph=True)
        slope = times(transposed(sigma), Dv.detach())
        half_D_of_h2 = pull_back([Dv], [times(sigma, slope)], y, create_graph=False)
        of_floor = (v.detach().square() / self.horizon).clamp_max(floor**2)
        h2 = slope.square().sum(-1, keepdim=True) + of_floor[:, None]
        lean = times(transposed(sigma), half_D_of_h2) / h2
        return v.detach(), Dv.detach(), lean.nan_to_num(0, 0, 0)

    def jet(
        self, t: Tensor, x: Tensor, normals: Normals, all_directions_dim: int = ALL_DIRECTIONS_DIM
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`v`, `Dv` and `generator`, with a cheaper trace for a `v` that is good.

        It is exact along the unit vector `e` of `sigma^T Dv`, and takes one vector of random signs
        across `e`. That noise vanishes if `v` varies along one direction, or with `|x|`.
        """

        def probes(Dv: Tensor, sigma: Tensor) -> Probes:
            columns = noise_columns(sigma, x)
            if columns <= all_directions_dim:
                return _unit_vectors(x, columns), 1.0
            e = times(transposed(sigma), Dv.detach())
            length = torch.linalg.vector_norm(e, dim=-1, keepdim=True)
            e = e * torch.where(length > TINY, 1 / length, 0.0)  # any unit vector will do, or 0
            signs = x.new_ones(()).copysign(normals(len(x), columns))
            along = torch.linalg.vecdot(signs, e)[:, None]
            return [e, torch.addcmul(signs, along, e, value=-1)], 1.0

        return self._jet(t, x, normals, probes)

    def generator(self, t: Tensor, x: Tensor, normals: Normals) -> Tensor:
        """`dv/dt + mu . Dv + 1/2 sum_k (sigma e_k) . D^2 v (sigma e_k)`.

        In high dimension the sum over the unit vectors `e_k` is replaced by a mean over vectors of
        random signs. That is Hutchinson's estimate of a trace, and it is unbiased.
        """

        def probes(_: Tensor, sigma: Tensor) -> Probes:
            columns = noise_columns(sigma, x)
            if columns <= EXACT_TRACE_DIM:
                return _unit_vectors(x, columns), 1.0
            signs = x.new_ones(()).copysign(normals(TRACE_PROBES * len(x), columns))
            return list(signs.view(TRACE_PROBES, len(x), columns)), 1 / TRACE_PROBES

        return self._jet(t, x, normals, probes)[2]

    def _jet(
        self, t: Tensor, x: Tensor, normals: Normals, probes_for: Callable[[Tensor, Tensor], Probes]
    ) -> tuple[Tensor, Tensor, Tensor]:
        v, Dv, total = self._jet_between_jumps(t, x, normals, probes_for)
        for law in self.jumps:
            total = total + law.rate_at(t, x) * (self._after_jump(law, t, x, normals) - v)
        return v, Dv, total

    def _after_jump(self, law: JumpLaw, t: Tensor, x: Tensor, normals: Normals | None) -> Tensor:
        """A sample of `E[v(t, jump(t, x, z))]`, over a lattice of `z` that is shifted at random."""
        shift = torch.special.ndtr(normals(*x.shape) if normals else torch.ones_like(x))
        strides = 2 * torch.arange(x.shape[1], device=x.device) + 1
        edge, total = torch.finfo(x.dtype).eps, torch.zeros_like(t)
        for k in range(LANDINGS):
            uniform = (shift + k * strides % LANDINGS / LANDINGS).frac()
            z = torch.special.ndtri(uniform.clamp(edge, 1 - edge))
            y = law.landing(t, x, z)
            v = self.boundary.continued(self.value, t, y) if self.boundary else self.value(t, y)
            total = total + v
        return total / LANDINGS

    def _jet_between_jumps(
        self, t: Tensor, x: Tensor, normals: Normals, probes_for: Callable[[Tensor, Tensor], Probes]
    ) -> tuple[Tensor, Tensor, Tensor]:
        attached = torch.is_grad_enabled()
        if isinstance(self.call.function, KnownGenerator) and not attached:
            v, Dv, total = self.call.function.jet(t, x, self.diffusion, normals)
            require_finite("the surrogate's derivatives", total, t, x)
            return v, Dv, total
        mu, sigma = self.diffusion.coefficients(t, x)
        with tracking(t, x) as (s, y):
            v = self.unchecked(s, y)
            dv_dt, Dv = gradients(v, (s, y), create_graph=True)
        probes, share = probes_for(Dv, sigma)
        total = dv_dt + (mu * Dv).sum(-1)
        for probe in probes:
            direction = times(sigma, probe)
            curvature = (pull_back([Dv], [direction], y, attached) * direction).sum(-1)
            total = total + share / 2 * curvature
        require_finite("the surrogate's derivatives", total, t, x)
        return (v, Dv, total) if attached else (v.detach(), Dv.detach(), total)


def _unit_vectors(x: Tensor, dim: int) -> list[Tensor]:
    return [row.expand(len(x), dim) for row in torch.eye(dim, dtype=x.dtype, device=x.device)]


def _networks_of(solution: Learned, model: Model, names: list[str]) -> tuple[list[str], Any]:
    """The names that a `Solution` has networks for, and those networks as a user would give them.

    One that was learned with `vary=` has a network for each unknown of each variant.
    """
    horizon = math.inf if model.steady else model.horizon
    if solution.dim != model.dim or solution.horizon < horizon:
        raise ProblemError(
            f"The surrogate is a Solution of a problem with d = {solution.dim} and "
            f"T = {solution.horizon:g}. Learn this one."
        )
    networks = solution.networks
    if not isinstance(networks[0], Smooth):  # a user's own module gives all the unknowns
        return names, networks[0]
    if len(networks) == len(model.equations):
        names = model.names
    if len(networks) != len(names):
        raise ProblemError("The surrogate is a Solution of a problem with other unknowns.")
    return names, dict(zip(names, networks, strict=True))


def surrogates_of(model: Model, given: Any) -> tuple[Surrogate, ...]:
    """One surrogate per unknown, from a callable or a dict of callables; none from `None`."""
    if given is None:
        return ()
    names = list(model.equations[0].unknowns)
    is_system = model.is_system and (model.variants == 1 or len(names) > 1)
    is_steady = bool(model.steady) or (isinstance(given, Learned) and given.horizon == math.inf)
    if is_learned := isinstance(given, Learned):
        names, given = _networks_of(given, model, names)
    is_dict = isinstance(given, Mapping) and set(given) == set(names)
    if is_dict and all(map(callable, given.values())):
        calls = [UserCall(f"the surrogate of {name}", given[name], ()) for name in names]
    elif callable(given):
        shape = (len(names),) if is_system else ()
        calls = [UserCall("the surrogate", given, shape)] * len(names)
    else:
        or_dict = f", or a dict of them with the keys {names}" if is_system else ""
        hint = " For a file, use Solution.load." if isinstance(given, str | os.PathLike) else ""
        raise ProblemError(
            f"surrogate must be a callable v(t, x){or_dict}, not {brief(given)}.{hint}"
        )
    for call in dict.fromkeys(calls):
        warn_of_order(call.name, call.function)
        if isinstance(call.function, Smooth):
            call.cost = call.function.cost
    # One that is given for the problem itself serves each of its variants.
    columns = itertools.cycle((k if call.shape else None, call) for k, call in enumerate(calls))
    found = tuple(
        Surrogate(call, column, model.horizon, each.diffusion, each.jumps, each.boundary)
        for each, (column, call) in zip(model.equations, columns, strict=False)
    )
    for each in found:
        each.is_learned, each.is_steady = is_learned, is_steady
    return found
