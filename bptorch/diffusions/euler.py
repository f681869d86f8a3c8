"""Euler's scheme for any coefficients, and Platen's of weak order 2 where the noise allows it."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bptorch.diffusions import volatility
from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Uniform
from bptorch.diffusions.stepped import Stepped, Stretch
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import pull_back, tracking
from bptorch.expressions.field import ANY, is_entrywise
from bptorch.expressions.function import OPERATION_COST, require_finite
from bptorch.expressions.namespace import Namespace
from bptorch.expressions.smoothness import smoothness_in


def _score(sigma: Tensor, z: Tensor, is_singular: bool = False) -> Tensor:
    """`sigma^-T z`. A rare step that ends where a diagonal `sigma` vanishes adds nothing there."""
    return volatility.solve_transposed(sigma, z, is_singular or sigma.dim() < 3)


@dataclass(frozen=True, eq=False)
class Euler(Stepped):
    """Any `drift(t, x)` and `sigma(t, x)`, in equal steps no longer than `step`.

    `sigma` gives one number per point, a diagonal `(n, d)` or a matrix `(n, d, m)`, for `m`
    Brownian motions. It may be singular. With no `step`, multilevel Monte Carlo chooses the steps
    for the run's accuracy, and they are of weak order 2 if each coordinate has one noise of its
    own, all share one, or `sigma` does not read `x`. Either way `Estimate.bias` reports what they
    leave. A step reads the coefficients at a random time within it, so that no jump or pulse in
    `t` can hide from a grid.

    The gradient weight is Bismut, Elworthy and Li's, as in the paper's section 3.2. With the
    tangent process `Y`, over a time `s`,

        W = (1 / s) sum_k Y_k^T sigma_k^-T dW_k.

    That sum is one vector-Jacobian product of the path, so a single backward pass gives it, and `Y`
    is never formed.
    """

    drift: Any
    sigma: Any
    step: float | None = None

    differentiates_coefficients = True

    def compiled(self, names: Namespace) -> "Euler":
        self.require_few_steps(names)
        functions = self.compile_vectors(names, "drift", may_read="tx")
        shapes = [(), (names.dim,), (names.dim, ANY)]
        functions["sigma"] = self.compile_coefficient(names, "sigma", shapes, may_read="tx")
        return self.copy_with(functions=functions)

    def noise_dimension(self, dim: int) -> int:
        shape = self.functions["sigma"].field.shape
        return shape[1] if len(shape) == 2 else dim

    def step_cost(self) -> float:
        shape = self.functions["sigma"].field.shape
        # A particle has its `d` coordinates, and about 12 other numbers.
        return 1 + shape[0] * (shape[1] - 1) / (shape[0] + 12) if len(shape) == 2 else 1.0

    def operations_in_step(self) -> float:
        drift, sigma = (each.cost / OPERATION_COST + 5 for each in self.functions.values())
        return 10 + drift + sigma + (self.order == 2) * (10 + drift + 2 * sigma)

    def highest_order(self, dim: int, has_weight: bool) -> int:
        """2, unless there is a weight, a given step, or noise whose Levy areas would count."""
        sigma = self.functions["sigma"]
        has_no_areas = self.noise_dimension(dim) == 1 or is_entrywise(sigma.field)
        return 2 if (has_no_areas or not sigma.reads_x) and not (has_weight or self.step) else 1

    def time_of_step(self, t: Tensor, h: Tensor, uniform: Uniform) -> Tensor:
        return torch.addcmul(t, h, uniform(len(t))) if self._reads_t else t

    @property
    def _reads_t(self) -> bool:
        return any(function.reads_t for function in self.functions.values())

    def require_gradient_weight(self, t: Tensor, x: Tensor) -> None:
        for function in self.functions.values():
            with torch.inference_mode(False):
                jump = smoothness_in(functools.partial(function.unchecked, t.clone()), x).jump
            if jump:
                raise ProblemError(
                    f"Euler's gradient weight needs continuous coefficients, and {function.name} "
                    f"may jump in x (it uses {jump}). Write kinks with max, min or abs, or use "
                    "FrozenDrift."
                )

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.coefficient_at("drift", t, x), self.coefficient_at("sigma", t, x)

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        if self.cut is None:
            return self._single_step(t, x, dt, normal(dt), gradient, push)
        if not gradient:
            return Move(self._path(t, x, dt, normal, push))
        attached = torch.is_grad_enabled()
        means: list[Tensor] = []
        scores: list[Tensor] = []
        with tracking(x) as (start,):
            end = self._path(t.clone(), start, dt.clone(), normal, push, (means, scores))
            weight = pull_back(means, scores, start, attached)
        require_finite("Euler's gradient weight (is sigma singular?)", weight, t, x)

        def pullback(v: Tensor) -> Tensor:
            return pull_back([end], [v], start, attached)

        return Move(end if attached else end.detach(), weight, dt.rsqrt(), pullback)

    def _single_step(
        self, t: Tensor, x: Tensor, h: Tensor, z: Tensor, gradient: bool, push: Tensor | None
    ) -> Move:
        """One of a walk's steps. Its weight leaves out the tangent, at an error of order `h`."""
        position, _, sigma = self._step(t, x, h[:, None], h.sqrt()[:, None], z, push, order=1)
        if not gradient:
            return Move(position)
        return Move(position, _score(sigma, z, self.is_degenerate), h.rsqrt())

    def _path(
        self,
        t: Tensor,
        x: Tensor,
        dt: Tensor,
        normal: Normal,
        push: Tensor | None,
        for_weight: tuple[list[Tensor], list[Tensor]] | None = None,
    ) -> Tensor:
        """The end of the path.

        `for_weight` collects each step's mean, and its `sigma^-T dW / sqrt(dt)`.
        """
        order = 1 if for_weight else self.order

        def cross(stretch: Stretch, here: Tensor) -> list[Tensor]:
            h, root_h, start = stretch.h.clone(), stretch.h.sqrt(), stretch.of_rows(t)
            here, time = volatility.by_columns(here), start
            own_push = None if push is None else volatility.by_columns(stretch.of_rows(push))
            share = (h / stretch.of_rows(dt)[:, None]).sqrt() if for_weight else 1.0
            for k, z in stretch.steps:
                z = z.clone() if for_weight else z  # autograd keeps none of inference mode's
                if self._reads_t:
                    time = torch.addcmul(start, h[:, 0], self.noise.uniform(len(start)).add_(k))
                here, mean, sigma = self._step(time, here, h, root_h, z, own_push, order)
                if for_weight:
                    for_weight[0].append(mean)
                    for_weight[1].append(_score(sigma, z) * share)
            return [here]

        return self.march([x], normal, cross)[0].contiguous()

    def _step(
        self,
        t: Tensor,
        x: Tensor,
        h: Tensor,
        root_h: Tensor,
        z: Tensor,
        push: Tensor | None,
        order: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The end of a step, the mean `m = x + mu h` of Euler's, and `sigma`.

        Euler's step ends at `y = m + sigma sqrt(h) z`. Platen's adds `(mu(y) - mu(x)) h / 2`, and

            sqrt(h) / 4 * ((up + down - 2 sigma) z + (up - down) (z^2 - 1)),

        where `up` and `down` are `sigma` at the ends of Euler's steps for `z = 1` and `z = -1`.
        """
        mu, sigma = self.coefficients(t, x)
        mean = torch.addcmul(x, mu if push is None else mu + push, h)
        position = torch.addcmul(mean, volatility.times(sigma, z), root_h)
        if order == 2 and self.functions["drift"].reads_x:
            mu_then = self.coefficient_at("drift", t, position)
            position = torch.addcmul(position, mu_then - mu, h, value=0.5)
        if order == 2 and self.functions["sigma"].reads_x:
            middle = _only_column(sigma)
            ends = (torch.addcmul(mean, middle, root_h, value=sign) for sign in (1, -1))
            up, down = (_only_column(self.coefficient_at("sigma", t, end)) for end in ends)
            bend, slope = torch.add(up + down, middle, alpha=-2), up - down
            change = torch.addcmul(-slope, torch.addcmul(bend, slope, z), z)
            position = torch.addcmul(position, change, root_h, value=0.25)
        if position.requires_grad:  # rounding may give exactly 0, where a root has no derivative
            position = position - torch.finfo(x.dtype).tiny * ((position == 0) & (x != 0))
        return position, mean, sigma


def _only_column(sigma: Tensor) -> Tensor:
    """The column of a `sigma` that has only one; a diagonal `sigma` as it is."""
    return sigma[:, :, 0] if sigma.dim() == 3 else sigma
