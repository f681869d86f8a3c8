"""The square-root process of Cox, Ingersoll and Ross, by a scheme that is made for it.

A step has the exact mean `m` and variance `s^2` of the process, and the shape of a squared normal
whose negative part is cut off:

    X = m + s zeta,      zeta = (max(z + b, 0)^2 - its mean) / its standard deviation.

The shift `b` is such that the least `X` is 0. Far from 0 nothing is cut off, the third moment is
right too, and this is the quadratic branch of Andersen's QE scheme. Near 0 the cut gives the atom
of his exponential branch. One formula for both keeps a step continuous and rising in `z` and in its
start, which Sobol points, halved steps and autograd all need.
"""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.ornstein_uhlenbeck import mean_decay
from bptorch.diffusions.stepped import Stepped, Stretch
from bptorch.diffusions.volatility import by_columns, generalised_inverse
from bptorch.errors import ProblemError
from bptorch.expressions.function import Function, shown
from bptorch.expressions.namespace import Namespace

#: The rows in the table of shapes. Each has exactly the mean 0 and the variance 1, so rounding to
#: a row changes only the third moment, and that by a thousandth of `s^3`.
ROWS = 4096
LEAST_INFLOW = 2.5e-7  # of `sigma^2`; with none, a step from 0 would lie beyond the table
TINY = 1e-30


@functools.lru_cache(maxsize=8)
def _shapes(dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(3, 4, rows)`: four numbers as functions of `r = s / (s + m)`, and two derivatives of each.

    They are `-b`, the `c0` and `c2` of `zeta = c0 + c2 z (z + 2 b)`, and `E[z zeta]`.
    """

    def mean_and_deviation(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mass, density = special.ndtr(b), np.exp(-b * b / 2) / math.sqrt(2 * math.pi)
        second = (1 + b**2) * mass + b * density
        fourth = (3 + 6 * b**2 + b**4) * mass + (5 * b + b**3) * density
        return second, np.sqrt(np.where(b > 8, 2 + 4 * b**2, fourth - second**2))

    tried = np.sinh(np.linspace(np.arcsinh(32 * ROWS), np.arcsinh(-6), 32 * ROWS))
    mean, deviation = mean_and_deviation(tried)
    b = np.interp(np.arange(1, ROWS + 1) / ROWS, deviation / (deviation + mean), tried)
    mean, deviation = mean_and_deviation(b)
    slope = 2 * (b * special.ndtr(b) + np.exp(-b * b / 2) / math.sqrt(2 * math.pi))
    table = np.stack([-b, (b * b - mean) / deviation, 1 / deviation, slope / deviation])
    slopes = np.gradient(table, 1 / ROWS, axis=1)
    with torch.inference_mode(False):  # it outlives this call, and may meet autograd
        both = np.stack([table, slopes, np.gradient(slopes, 1 / ROWS, axis=1)])
        return torch.from_numpy(both).to(dtype).to(device)


def _shape(m: Tensor, s: Tensor, count: int) -> list[Tensor]:
    """The first so many of the four numbers. `r` is rounded up, so that no step ends below 0."""
    r, (table, slopes, bends) = s / (s + m), _shapes(m.dtype, m.device)
    is_by_columns = not r.is_contiguous()
    rows = (r.detach().mT if is_by_columns else r.detach()).mul(ROWS).int().clamp_(0, ROWS - 1)

    def at_rows(column: Tensor) -> Tensor:
        values = column.index_select(0, rows.flatten()).view(rows.shape)
        return values.mT if is_by_columns else values

    if not r.requires_grad:
        return [at_rows(column) for column in table[:count]]
    zero = r - r.detach()
    return [
        at_rows(table[k]) + zero * (at_rows(slopes[k]) + zero / 2 * at_rows(bends[k]))
        for k in range(count)
    ]


class Transition(NamedTuple):
    """Steps of one length `h`. From `x`, their mean and variance are

        m = inflow + decay x,      s^2 = sigma^2 (duration decay x + duration inflow / 2),

    with `decay = exp(-rate h)`, `duration = (1 - decay) / rate` and `inflow = mean (1 - decay)`.
    """

    sigma: Tensor
    decay: Tensor
    inflow: Tensor
    of_x: Tensor
    at_zero: Tensor

    @classmethod
    def of(cls, rate: Tensor, mean: Tensor, sigma: Tensor, h: Tensor) -> "Transition":
        """The transition over steps of lengths `h`, `(n, 1)` or `(1, 1)`."""
        decay, duration = torch.exp(-rate * h), h * mean_decay(rate * h)
        inflow = torch.maximum(mean * rate, LEAST_INFLOW * sigma**2) * duration
        at_zero = (duration * inflow / 2).clamp_min(TINY)
        return cls(sigma, decay, inflow.clamp_min(TINY), duration * decay, at_zero)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`m`, and `s / sigma`."""
        m = torch.addcmul(self.inflow, self.decay, x)
        return m, torch.addcmul(self.at_zero, self.of_x, x).sqrt()

    def step(self, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """`X`, and `(X - m) / sigma`."""
        m, spread = self._moments(x)
        minus_b, c0, c2 = _shape(m, spread * self.sigma, 3)
        y = torch.maximum(z, minus_b)
        noise = spread * torch.addcmul(c0, c2 * y, torch.add(y, minus_b, alpha=-2))
        if noise.requires_grad:  # where `X` is 0, the table's slopes would cancel only roughly
            is_cut = z < minus_b
            at_zero = -m / self.sigma.where(is_cut, 1.0)
            noise = noise.where(~is_cut, noise.detach() + (at_zero - at_zero.detach()))
        return torch.addcmul(m, noise, self.sigma).relu(), noise

    def weight(self, x: Tensor, z: Tensor) -> Tensor:
        """`W = z (dm / dx) / E[z X]`, which is exact for a linear function of `X`.

        Its error is of order `h`, even at 0. Unlike the derivative of the log density it is odd in
        `z`, so an antithetic pair cancels it where it is large.
        """
        m, spread = self._moments(x)
        s = spread * self.sigma
        return z * self.decay * generalised_inverse(s * _shape(m, s, 4)[3])


def time_to_zero(x: Tensor, mean: Tensor, sigma: Tensor) -> float:
    """The time in which the noise can take a coordinate from its usual size to 0.

    Over longer steps the bias may stand still, or change its sign, from one halving to the next.
    """
    usual = torch.maximum(x.mean(0), mean).detach()
    return float((usual / sigma.detach() ** 2).where(usual > 0, math.inf).min())


def checked_constant(function: Function, like: Tensor, low: float, high: float) -> Function:
    """The function, if its value lies in this range."""
    value = function.constant(like).detach()
    if ((value < low) | (value > high)).any():
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ProblemError(f"{function.name} must be {allowed}, and is {shown(value)}.")
    return function


class RootProcess(Stepped):
    """A process with square-root coordinates. It takes no added drift, which could leave 0."""

    weighs_first_step = True
    is_nonnegative = True

    @property
    def can_be_pushed(self) -> bool:
        return False

    def highest_order(self, dim: int, has_weight: bool) -> int:
        return 1 if has_weight else 2

    def numbers_in_step(self, dim: int) -> float:
        return 4.0 * self.roots(dim) + 1

    def roots(self, dim: int) -> int:
        """How many coordinates take steps."""
        return dim

    def operations_in_step(self) -> float:
        return 30.0


@dataclass(frozen=True, eq=False)
class SquareRoot(RootProcess):
    """`dX = rate (mean - X) dt + sigma sqrt(X) dW` in each coordinate, for `x >= 0`.

    It stays at 0 or above, whether or not Feller's condition `2 rate mean >= sigma^2` holds. Its
    steps are of weak order 2, and `Estimate.bias` reports what they leave.

    Args:
        rate, mean, sigma: numbers or `(d,)`, none of them negative.
        step: the longest step; by default the run chooses it.
    """

    rate: Any
    mean: Any
    sigma: Any
    _: KW_ONLY
    step: float | None = None

    def compiled(self, names: Namespace) -> "SquareRoot":
        self.require_few_steps(names)
        functions = self.compile_vectors(names, "rate", "mean", "sigma")
        for function in functions.values():
            checked_constant(function, names.x0, 0, math.inf)
        return self.copy_with(functions=functions)

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        rate, mean, sigma = self.constants(x, "rate", "mean", "sigma")
        return rate * (mean - x), sigma * x.clamp_min(TINY).sqrt()

    def own_time_scale(self, x: Tensor) -> float:
        return time_to_zero(x, *self.constants(x, "mean", "sigma"))

    def is_singular(self, t: Tensor, x: Tensor) -> bool:
        return bool((self.functions["sigma"].constant(x) == 0).any())

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        rate, mean, sigma = self.constants(x, "rate", "mean", "sigma")
        x = x.clamp_min(0)
        if self.cut is None:
            transition, z = Transition.of(rate, mean, sigma, dt[:, None]), normal(dt)
            return Move(transition.step(x, z)[0], transition.weight(x, z) if gradient else None)

        def cross(stretch: Stretch, here: Tensor) -> list[Tensor]:
            transition, here = Transition.of(rate, mean, sigma, stretch.h), by_columns(here)
            for _, z in stretch.steps:
                here, _ = transition.step(here, z)
            return [here]

        return Move(self.march([x], normal, cross)[0].contiguous())
