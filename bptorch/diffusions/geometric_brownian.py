"""Geometric Brownian motion."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.time_average import TimeAverage, covariance, outer_product
from bptorch.diffusions.volatility import (
    ConstantVolatility,
    eigh,
    generalised_inverse,
    root_of,
    solve_transposed,
    times,
    transposed,
)
from bptorch.errors import ProblemError
from bptorch.expressions import field as fields
from bptorch.expressions.function import Function
from bptorch.expressions.namespace import Namespace

ROUNDING = 1e-5  # that a correlation matrix may carry from float32


def _sigma(volatility: Tensor, mixing: Tensor, x: Tensor) -> Tensor:
    """`diag(volatility x) C`, or its diagonal without correlations."""
    return (volatility * x)[:, :, None] * mixing if mixing.dim() else volatility * x


def _cholesky(correlation: Tensor) -> Tensor:
    """A `C` with `C C^T = correlation`: Cholesky's, or by eigenvectors if it is singular."""
    correlation = (correlation + correlation.mT) / 2
    factor: Tensor
    factor, failed = torch.linalg.cholesky_ex(correlation)
    if not failed and factor.diagonal().min().item() > ROUNDING:
        return factor
    values, vectors = eigh(correlation)
    if values[0] < -ROUNDING:
        raise ProblemError(
            "correlation must be positive definite or semidefinite, and is neither. Weaken the "
            "correlations."
        )
    if correlation.requires_grad:
        raise ProblemError(
            "There is no derivative in a singular correlation. Weaken it, or detach it."
        )
    factor = (vectors * torch.where(values > ROUNDING, values, 0.0).sqrt()).flip(1)
    return factor


@dataclass(frozen=True, eq=False)
class GeometricBrownian(Process):
    """`dX_i = X_i (drift_i dt + volatility_i dW_i)`, simulated exactly.

    With the Cholesky factor `C` of the correlation, and products taken entry by entry::

        X = x exp((drift - volatility^2 / 2) dt + volatility sqrt(dt) C Z),
        W = C^-T Z / (volatility x sqrt(dt)).

    Args:
        drift, volatility: numbers or `(d,)`, which may depend on `t`.
        correlation: that of `W`: a `(d, d)` matrix, one number for every pair, or `None`.
    """

    drift: Any
    volatility: Any
    correlation: Any = None

    keeps_push = False  # it grows with `X`, as the drift does
    is_logarithmic = True

    if TYPE_CHECKING:
        _mixing = ConstantVolatility(Function("", fields.ONE))

    def compiled(self, names: Namespace) -> "GeometricBrownian":
        functions = self.compile_vectors(names, "drift", "volatility", may_read="t")
        factor = Function("the diffusion's correlation", self._cholesky_factor(names))
        drift, volatility = functions.values()
        averages: tuple[TimeAverage, ...] = ()
        if drift.field.varies or volatility.field.varies:
            # Volatilities that change out of step also change the correlation over a move.
            is_mixed = factor.field.shape and volatility.field.shape and volatility.field.varies
            products = (outer_product if is_mixed else covariance)(volatility.field)
            averaged = (drift, Function(volatility.name, products))
            averages = tuple(TimeAverage(f, names.horizon, names.x0) for f in averaged)
        functions["correlation"] = factor
        return self.copy_with(
            functions=functions, _mixing=ConstantVolatility(factor), averages=averages
        )

    def _cholesky_factor(self, names: Namespace) -> fields.Field:
        """`C`, which is recomputed on each use if the correlation requires grad."""
        if self.correlation is None:
            return fields.ONE
        like = names.x0
        square = (names.dim, names.dim)
        matrix = self.compile_coefficient(names, "correlation", [(), square]).field
        if not matrix.shape:
            eye = torch.eye(names.dim, dtype=like.dtype, device=like.device)
            off_diagonal = fields.apply("*", fields.constant(1 - eye), matrix)
            matrix = fields.apply("+", fields.constant(eye), off_diagonal)
        value = Function("", matrix).constant(like).detach()
        is_symmetric = (value - value.mT).abs().max() <= ROUNDING
        if not is_symmetric or (value.diagonal() - 1).abs().max() > ROUNDING:
            raise ProblemError("correlation must be symmetric, with ones on its diagonal.")
        factor = fields.constant(_cholesky(value))
        if matrix.op == "constant":
            return factor
        return fields.node("call", matrix, data=_cholesky, shape=square)

    def _rates(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.coefficient_at("drift", t, x), self.coefficient_at("volatility", t, x)

    @property
    def has_brownian_bridges(self) -> bool:
        return self.can_be_pushed and not self.averages

    def is_singular(self, t: Tensor, x: Tensor) -> bool:
        return bool((x * self._rates(t, x)[1] == 0).any()) or self._mixing.is_singular(x)

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        drift, volatility = self._rates(t, x)
        return drift * x, _sigma(volatility, self._mixing.tensor(x), x)

    def sigma_of_step(self, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        _, volatility, mixing = self._over_step(t, x, h)
        return _sigma(volatility, mixing, x)

    def added_drift(
        self, start: tuple[Tensor, Tensor], end: tuple[Tensor, Tensor], push: Tensor | None
    ) -> Tensor | None:
        return None if push is None else self._over(push, start[1].detach()) * end[1]

    def in_noise_units(self, t: Tensor, x: Tensor, drift: Tensor) -> Tensor:
        mixing, scale = self._mixing.tensor(x), self._rates(t, x)[1] * x
        return solve_transposed(transposed(mixing), self._over(drift, scale), self.is_degenerate)

    def _over(self, vector: Tensor, scale: Tensor) -> Tensor:
        """The quotient, and 0 along a coordinate that does not move."""
        return solve_transposed(scale, vector, self.is_degenerate)

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        drift, volatility, mixing = self._over_step(t, x, dt)
        if push is not None:
            drift = drift + self._over(push, x.detach())
        z, h = normal(dt), dt[:, None]
        noise = times(mixing, z) if mixing.dim() else z
        growth = torch.addcmul((drift - volatility**2 / 2) * h, noise, volatility * h.sqrt()).exp()
        if not gradient:
            return Move(x * growth)
        if self.averages and mixing.dim():
            weight, scale = solve_transposed(mixing, z, self.is_degenerate), dt.rsqrt()
        else:
            weight, scale = self._mixing.gradient_weight(z, dt.rsqrt(), self.is_degenerate)
        return Move(x * growth, self._over(weight, volatility * x), scale, lambda v: v * growth)

    def _over_step(self, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The constant drift, volatility and `C` under which each step has the same law."""
        mixing = self._mixing.tensor(x)
        if not self.averages:
            return *self._rates(t, x), mixing
        drift, products = (average(t, dt) for average in self.averages)
        if products.dim() < 3:
            return drift, products.clamp_min(0).sqrt(), mixing
        volatility = products.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()
        scale = generalised_inverse(volatility)
        correlation = products * (mixing @ mixing.mT) * scale[:, :, None] * scale[:, None]
        return drift, volatility, root_of(correlation)
