"""Heston's stochastic volatility.

The variance `V` is a square-root process. Given its path, with `I = int V dt` and
`M = int sqrt(V) dW`, the logarithm of the spot is normal:

    log S = log s + int drift dt - I / 2 + rho M + sqrt((1 - rho^2) I) Z.

So only the variance takes steps, and the spot is drawn once. Over a step from `v` to `V`,

    I = w (v + V) + theta (h - 2 w),      M = (1 + kappa w) (V - E[V]) / xi,

with `w = tanh(kappa h / 2) / kappa`. That is the trapezoid rule, with the weight that gives `I` its
exact mean.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.ornstein_uhlenbeck import mean_decay
from bptorch.diffusions.square_root import (
    TINY,
    RootProcess,
    Transition,
    checked_constant,
    time_to_zero,
)
from bptorch.diffusions.stepped import Stretch
from bptorch.diffusions.time_average import TimeAverage
from bptorch.diffusions.volatility import solve_transposed
from bptorch.errors import ProblemError
from bptorch.expressions.namespace import Namespace

RANGES = {"kappa": (0, math.inf), "theta": (0, math.inf), "xi": (0, math.inf), "rho": (-1, 1)}


@dataclass(frozen=True, eq=False)
class Heston(RootProcess):
    """`x = (S, V)`, a spot and its variance::

        dS = S (drift dt + sqrt(V) dB),      dV = kappa (theta - V) dt + xi sqrt(V) dW,

    where `B` and `W` have the correlation `rho`. Feller's condition need not hold. The steps are
    of weak order 2, and `Estimate.bias` reports what they leave.

    Args:
        drift: a number, which may depend on `t`.
        kappa, theta, xi: numbers, none of them negative.
        rho: a number from -1 to 1.
        step: the longest step; by default the run chooses it.
    """

    drift: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any
    _: KW_ONLY
    step: float | None = None

    def compiled(self, names: Namespace) -> "Heston":
        if names.dim != 2:
            raise ProblemError(
                f"Under Heston x is the spot and its variance, so dim must be 2, not {names.dim}."
            )
        self.require_few_steps(names)
        drift = self.compile_coefficient(names, "drift", [()], may_read="t")
        functions = {"drift": drift} | {
            name: checked_constant(self.compile_coefficient(names, name, [()]), names.x0, *limits)
            for name, limits in RANGES.items()
        }
        averages = (TimeAverage(drift, names.horizon, names.x0),) if drift.field.varies else ()
        return self.copy_with(functions=functions, averages=averages)

    def roots(self, dim: int) -> int:
        return 1

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first Brownian motion is the spot's own, and the second the variance's."""
        kappa, theta, xi, rho = self.constants(x, *RANGES)
        S, V = x[:, :1], x[:, 1:]
        mu = torch.cat([self.coefficient_at("drift", t, x) * S, kappa * (theta - V)], 1)
        of_spot = S * torch.stack([(1 - rho**2).clamp_min(TINY).sqrt(), rho])
        of_variance = torch.stack([0 * xi, xi]).expand_as(x)
        return mu, torch.stack([of_spot, of_variance], 1) * V.clamp_min(TINY).sqrt()[:, None]

    def own_time_scale(self, x: Tensor) -> float:
        return time_to_zero(x[:, 1:], *self.constants(x, "theta", "xi"))

    def is_singular(self, t: Tensor, x: Tensor) -> bool:
        xi, rho = self.constants(x, "xi", "rho")
        return bool((xi == 0) | (rho.abs() == 1) | (x[:, 0] == 0).any())

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        if self.cut is None:
            return self._single_step(t, x, dt, normal(dt), gradient)
        kappa, theta, xi, _ = self.constants(x, *RANGES)
        Z = self.noise.set_aside(1)

        def cross(stretch: Stretch, V: Tensor, sum_of_V: Tensor, noises: Tensor) -> list[Tensor]:
            transition = Transition.of(kappa, theta, xi, stretch.h)
            for _, z in stretch.steps:
                V, noise = transition.step(V, z)
                sum_of_V, noises = sum_of_V + V, noises + noise
            return [V, sum_of_V, noises]

        v = x[:, 1].clamp_min(0)[:, None]
        V, sum_of_V, noises = self.march([v, *[torch.zeros_like(v)] * 2], normal, cross)
        steps, h = self.cut.steps[:, None], (self.cut.duration / self.cut.steps)[:, None]
        w = _weight(kappa, h)
        integral = _integral(theta, h, w, v - V + 2 * sum_of_V, steps)
        M = (1 + kappa * w) * noises
        return Move(torch.cat([self._spot(t, x, dt, integral, M, Z)[0], V], 1))

    def _spot(
        self, t: Tensor, x: Tensor, dt: Tensor, integral: Tensor, M: Tensor, Z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`S`, and the standard deviation of its logarithm given the variance's path."""
        rho, drift = self.functions["rho"].constant(x), self.functions["drift"]
        rate = self.averages[0](t, dt) if self.averages else drift.constant(x)
        deviation = ((1 - rho**2) * integral).clamp_min(TINY).sqrt()
        exponent = rate * dt[:, None] - integral / 2 + rho * M + deviation * Z
        return x[:, :1] * exponent.exp(), deviation

    def _single_step(self, t: Tensor, x: Tensor, dt: Tensor, z: Tensor, gradient: bool) -> Move:
        """One step. Its weight in `v` is the variance's own, less what `z` does to the spot."""
        kappa, theta, xi, rho = self.constants(x, *RANGES)
        v, h, Z = x[:, 1:].clamp_min(0), dt[:, None], z[:, :1]
        transition, w = Transition.of(kappa, theta, xi, h), _weight(kappa, h)
        V, noise = transition.step(v, z[:, 1:])
        integral = _integral(theta, h, w, v + V, 1.0)
        S, deviation = self._spot(t, x, dt, integral, (1 + kappa * w) * noise, Z)
        position = torch.cat([S, V], 1)
        if not gradient:
            return Move(position)
        if self.is_degenerate:
            return Move(position, solve_transposed(self.coefficients(t, x)[1], z, True), dt.rsqrt())
        slope_of_mean = -w / 2 - rho * (1 + kappa * w) * transition.decay / xi
        in_variance = transition.weight(v, z[:, 1:]) + slope_of_mean * Z / deviation
        return Move(position, torch.cat([Z / (deviation * x[:, :1]), in_variance], 1))


def _weight(kappa: Tensor, h: Tensor) -> Tensor:
    """`w`, which is `h / 2` at `kappa = 0`."""
    return h * mean_decay(kappa * h) / (1 + torch.exp(-kappa * h))


def _integral(theta: Tensor, h: Tensor, w: Tensor, ends: Tensor, steps: Tensor | float) -> Tensor:
    """`I` over so many steps, given the sum of `V` over both ends of each."""
    return (w * ends + theta * steps * (h - 2 * w).clamp_min(0)).clamp_min(TINY)
