"""Geometric Brownian motion."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.volatility import (
    SINGULAR,
    ConstantVolatility,
    solve_transposed,
    transposed,
    vector_shapes,
)
from bptorch.errors import ProblemError
from bptorch.expressions import field as fields
from bptorch.expressions.function import Function
from bptorch.expressions.namespace import Namespace

ROUNDING = 1e-5  # that a correlation matrix may carry from float32


def _cholesky(correlation: Tensor) -> Tensor:
    factor: Tensor
    factor, failed = torch.linalg.cholesky_ex((correlation + correlation.mT) / 2)
    if failed:
        raise ProblemError(
            "correlation must be positive definite, and is not. Weaken the correlations."
        )
    return factor


@dataclass(frozen=True, eq=False)
class GeometricBrownian(Process):
    """`dX_i = X_i (drift_i dt + volatility_i dW_i)`, simulated exactly.

    With the Cholesky factor `C` of the correlation, and products taken entry by entry,

        X = x exp((drift - volatility^2 / 2) dt + volatility sqrt(dt) C Z),
        W = C^-T Z / (volatility x sqrt(dt)).

    Args:
        drift, volatility: numbers or `(d,)`.
        correlation: that of `W`: a `(d, d)` matrix, one number for every pair, or `None`.
    """

    drift: Any
    volatility: Any
    correlation: Any = None

    keeps_push = False  # it grows with `X`, as the drift does

    if TYPE_CHECKING:
        _mixing = ConstantVolatility(Function("", fields.ONE))

    def compiled(self, names: Namespace) -> "GeometricBrownian":
        functions = {
            name: self.compile_coefficient(names, name, vector_shapes(names.dim))
            for name in ("drift", "volatility")
        }
        factor = Function("the diffusion's correlation", self._cholesky_factor(names))
        functions["correlation"] = factor
        return self.copy_with(functions=functions, _mixing=ConstantVolatility(factor))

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

    def _rates(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.functions["drift"].constant(like), self.functions["volatility"].constant(like)

    def require_gradient_weight(self, t: Tensor, x: Tensor) -> None:
        _, volatility = self._rates(x)
        if (x * volatility == 0).any():
            raise ProblemError(
                f"With GeometricBrownian at a zero of x or of the volatility, {SINGULAR}"
            )

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        drift, volatility = self._rates(x)
        mixing = self._mixing.tensor(x)
        if mixing.dim():
            return drift * x, (volatility * x)[:, :, None] * mixing
        return drift * x, volatility * x

    def added_drift(
        self, start: tuple[Tensor, Tensor], end: tuple[Tensor, Tensor], push: Tensor | None
    ) -> Tensor | None:
        return None if push is None else push / start[1].detach() * end[1]

    def in_noise_units(self, t: Tensor, x: Tensor, drift: Tensor) -> Tensor:
        mixing = self._mixing.tensor(x)
        return solve_transposed(transposed(mixing), drift / self._rates(x)[1] / x)

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        drift, volatility = self._rates(x)
        if push is not None:
            drift = drift + push / x.detach()
        z = normal(dt)
        trend = (drift - volatility**2 / 2) * dt[:, None]
        growth = self._mixing.step(trend, z, volatility * dt.sqrt()[:, None]).exp()
        if not gradient:
            return Move(x * growth)
        weight, scale = self._mixing.gradient_weight(z, dt.rsqrt())
        return Move(x * growth, weight / (volatility * x), scale, pullback=lambda v: v * growth)
