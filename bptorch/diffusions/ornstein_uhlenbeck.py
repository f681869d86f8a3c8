"""The Ornstein-Uhlenbeck process."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.brownian import ConstantSigma
from bptorch.diffusions.volatility import solve_transposed, times
from bptorch.errors import ProblemError
from bptorch.expressions.namespace import Namespace


def mean_decay(a: Tensor) -> Tensor:
    """`(1 - exp(-a)) / a`, with the right value and derivative at 0."""
    if not a.requires_grad:
        nonzero = a - 1e-30  # expm1 keeps the ratio exact however small its argument
        return torch.expm1(-nonzero) / -nonzero
    small = a.abs() < 1e-2
    series = 1 - a / 2 * (1 - a / 3 * (1 - a / 4 * (1 - a / 5)))
    nonzero = torch.where(small, 1.0, a)
    return torch.where(small, series, torch.expm1(-nonzero) / -nonzero)


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(ConstantSigma):
    """`dX = rate (mean - X) dt + sigma dW`, simulated exactly.

    With `decay = exp(-rate dt)` and `spread^2 = (1 - decay^2) / (2 rate)`::

        X = mean + decay (x - mean) + spread sigma Z,      W = (decay / spread) sigma^-T Z.

    Args:
        rate, mean: numbers or `(d,)`.
        sigma: a number, `(d,)` or `(d, d)`. A full `sigma` with a `(d,)` rate needs a Cholesky
            factor for each particle, at O(d^3).
    """

    rate: Any
    mean: Any
    sigma: Any

    def compiled(self, names: Namespace) -> "OrnsteinUhlenbeck":
        return self.compiled_with(names, "rate", "mean")

    @property
    def _needs_cholesky(self) -> bool:
        return self.constant_sigma.rank == 2 and bool(self.functions["rate"].field.shape)

    def step_cost(self) -> float:
        return self.functions["sigma"].field.shape[0] if self._needs_cholesky else 1.0

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        rate, mean = self.constants(x, "rate", "mean")
        return rate * (mean - x), self.constant_sigma.tensor(x)

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        rate, mean = self.constants(x, "rate", "mean")
        z = normal(dt)
        exponent = rate * dt[:, None]
        decay = torch.exp(-exponent)
        centre = torch.addcmul(mean, x - mean, decay)
        if push is not None:
            centre = torch.addcmul(centre, push, dt[:, None] * mean_decay(exponent))

        def pullback(v: Tensor) -> Tensor:
            return v * decay

        if self._needs_cholesky:
            factor = self._cholesky(exponent, x)
            position = torch.addcmul(centre, times(factor, z), dt.sqrt()[:, None])
            if not gradient:
                return Move(position)
            return Move(position, solve_transposed(factor, z) * decay, dt.rsqrt(), pullback)
        spread = (dt[:, None] * mean_decay(2 * exponent)).sqrt()
        position = self.constant_sigma.step(centre, z, spread)
        if not gradient:
            return Move(position)
        ratio = decay / spread
        if rate.dim():
            z, scale = z * ratio * dt.sqrt()[:, None], dt.rsqrt()
        else:
            scale = ratio[:, 0]
        weight, scale = self.constant_sigma.gradient_weight(z, scale, self.is_degenerate)
        return Move(position, weight, scale, pullback)

    def _cholesky(self, exponent: Tensor, x: Tensor) -> Tensor:
        """A factor of each particle's covariance over `dt`."""
        sigma = self.constant_sigma.tensor(x)
        covariance = sigma @ sigma.mT * mean_decay(exponent[:, :, None] + exponent[:, None, :])
        factor: Tensor
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed.any():
            raise ProblemError(
                "OrnsteinUhlenbeck with one rate per coordinate needs a full sigma to be "
                "invertible."
            )
        return factor
