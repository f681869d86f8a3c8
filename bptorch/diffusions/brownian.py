"""Brownian motion, and what the other diffusions with a constant `sigma` share with it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.time_average import TimeAverage, covariance
from bptorch.diffusions.volatility import (
    ConstantVolatility,
    broadcastable,
    root_of,
    solve_transposed,
    times,
)
from bptorch.expressions.function import Function
from bptorch.expressions.namespace import Namespace

C = TypeVar("C", bound="ConstantSigma")


class ConstantSigma(Process):
    """A process whose `sigma` does not depend on `(t, x)`."""

    has_constant_sigma = True

    if TYPE_CHECKING:
        constant_sigma: ConstantVolatility

    def compiled_with(self: C, names: Namespace, *vectors: str, may_read: str = "") -> C:
        """`compiled`, for a process whose other coefficients are the attributes `vectors`."""
        functions = self.compile_vectors(names, *vectors, may_read=may_read)
        sigma = functions["sigma"] = self._compile_sigma(names)
        return self.copy_with(functions=functions, constant_sigma=ConstantVolatility(sigma))

    def _compile_sigma(self, names: Namespace, may_read: str = "") -> Function:
        shapes = [(), (names.dim,), (names.dim, names.dim)]
        return self.compile_coefficient(names, "sigma", shapes, may_read)

    def is_singular(self, t: Tensor, x: Tensor) -> bool:
        if self.has_constant_sigma:
            return self.constant_sigma.is_singular(x)
        return super().is_singular(t, x)


class GaussianStep(ConstantSigma):
    """One step with the drift of its start, for standard normals `Z`:

    X = x + mu(t, x) dt + sigma sqrt(dt) Z,      W = sigma^-T Z / sqrt(dt).
    """

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.coefficient_at("drift", t, x), self.coefficient_at("sigma", t, x)

    @property
    def has_brownian_bridges(self) -> bool:
        return self.can_be_pushed and not self.averages

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        z = normal(dt)
        root_dt = dt.sqrt()
        drift = self.functions["drift"]
        if drift.field.number != 0:
            x = torch.addcmul(x, broadcastable(drift, t, x), dt[:, None])
        if push is not None:
            x = torch.addcmul(x, push, dt[:, None])
        position = self.constant_sigma.step(x, z, root_dt[:, None])
        if not gradient:
            return Move(position)
        weight, scale = self.constant_sigma.gradient_weight(
            z, root_dt.reciprocal(), self.is_degenerate
        )
        return Move(position, weight, scale, pullback=lambda v: v)


@dataclass(frozen=True, eq=False)
class Brownian(GaussianStep):
    """`dX = drift dt + sigma dW`, simulated exactly.

    Both may depend on `t`. A step then has the means of `drift` and of `sigma sigma^T` over it.

    Args:
        sigma: a number, a diagonal `(d,)` or a matrix `(d, d)`. A plain Laplacian is `sqrt(2)`.
        drift: a number or `(d,)`.
    """

    sigma: Any = 1.0
    drift: Any = 0.0

    def compiled(self, names: Namespace) -> "Brownian":
        drift = self.compile_vectors(names, "drift", may_read="t")["drift"]
        sigma = self._compile_sigma(names, may_read="t")
        averaged = (drift, Function(sigma.name, covariance(sigma.field)))
        varies = drift.field.varies or sigma.field.varies
        return self.copy_with(
            functions={"drift": drift, "sigma": sigma},
            constant_sigma=ConstantVolatility(sigma),
            has_constant_sigma=not sigma.field.varies,
            averages=tuple(TimeAverage(f, names.horizon, names.x0) for f in averaged if varies),
        )

    def sigma_of_step(self, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        if self.has_constant_sigma:
            return self.constant_sigma.tensor(x)
        variance = self.averages[1](t, h)
        return root_of(variance) if variance.dim() == 3 else variance.clamp_min(0).sqrt()

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        if not self.averages:
            return super().pushed(t, x, dt, normal, gradient, push)
        drift, sigma = self.averages[0](t, dt), self.sigma_of_step(t, x, dt)
        z, h = normal(dt), dt[:, None]
        position = x + (drift if push is None else drift + push) * h + times(sigma, z) * h.sqrt()
        if not gradient:
            return Move(position)
        weight = solve_transposed(sigma, z, self.is_degenerate)
        return Move(position, weight, dt.rsqrt(), pullback=lambda v: v)
