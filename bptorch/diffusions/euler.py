"""The Euler scheme, for any coefficients."""

import functools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions import volatility
from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process, Uniform
from bptorch.errors import ProblemError, positive_number
from bptorch.expressions.calculus import pull_back, tracking
from bptorch.expressions.field import ANY
from bptorch.expressions.function import require_finite
from bptorch.expressions.namespace import Namespace
from bptorch.expressions.smoothness import smoothness_in

MAX_STEPS = 100_000
STEP_SLACK = 1e-4  # of a step; without it, rounding would add a step to a whole number of them


def steps_in(duration: Tensor, longest: float) -> Tensor:
    """The fewest equal steps, none longer than `longest`, that make up each duration."""
    return (duration / longest - STEP_SLACK).ceil().clamp_min(1)


def _score(sigma: Tensor, z: Tensor, is_singular: bool = False) -> Tensor:
    """`sigma^-T z`. A rare step that ends where a diagonal `sigma` vanishes adds nothing there."""
    return volatility.solve_transposed(sigma, z, is_singular or sigma.dim() < 3)


class _Path(NamedTuple):
    """The end of a path; and for its weight, each step's mean and `sigma^-T dW / sqrt(dt)`."""

    end: Tensor
    means: list[Tensor]
    scores: list[Tensor]


@dataclass(frozen=True, eq=False)
class Euler(Process):
    """Any `drift(t, x)` and `sigma(t, x)`, in equal steps no longer than `step`.

    `sigma` gives one number per point, a diagonal `(n, d)` or a matrix `(n, d, m)`, for `m`
    Brownian motions. It may be singular. With no `step`, multilevel Monte Carlo chooses the steps
    for the run's accuracy. Either way `Estimate.bias` reports what they leave. A step reads the
    coefficients at a random time within it, so that no jump or pulse in `t` can hide from a grid.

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
    is_exact = False
    _longest = math.inf
    _halvings = 0

    if TYPE_CHECKING:
        _uniform: Uniform = field(init=False)

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", positive_number("step", self.step))

    def compiled(self, names: Namespace) -> "Euler":
        if self.step and names.horizon / self.step > MAX_STEPS:
            raise ProblemError(
                f"step = {self.step:g} needs over {MAX_STEPS} steps to the horizon. Raise it."
            )
        shapes = {
            "drift": volatility.vector_shapes(names.dim),
            "sigma": [(), (names.dim,), (names.dim, ANY)],
        }
        functions = {
            name: self.compile_coefficient(names, name, allowed, may_read="tx")
            for name, allowed in shapes.items()
        }
        return self.copy_with(functions=functions)

    def noise_dimension(self, dim: int) -> int:
        shape = self.functions["sigma"].field.shape
        return shape[1] if len(shape) == 2 else dim

    def step_cost(self) -> float:
        shape = self.functions["sigma"].field.shape
        # A particle has its `d` coordinates, and about 12 other numbers.
        return 1 + shape[0] * (shape[1] - 1) / (shape[0] + 12) if len(shape) == 2 else 1.0

    @property
    def given_step(self) -> float | None:
        return self.step

    def in_steps(self, longest: float, halvings: int, uniform: Uniform) -> "Euler":
        return self.copy_with(_longest=longest, _halvings=halvings, _uniform=uniform)

    def time_of_step(self, t: Tensor, h: Tensor, uniform: Uniform) -> Tensor:
        if any(function.reads_t for function in self.functions.values()):
            return torch.addcmul(t, h, uniform(len(t)))
        return t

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
        drift = volatility.broadcastable(self.functions["drift"], t, x)
        sigma = volatility.broadcastable(self.functions["sigma"], t, x)
        return drift, sigma

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        if self._longest == math.inf:
            return self._single_step(t, x, dt, normal(dt), gradient, push)
        if not gradient:
            return Move(self._path(t, x, dt, normal, False, push).end)
        attached = torch.is_grad_enabled()
        with tracking(x) as (start,):
            path = self._path(t.clone(), start, dt.clone(), normal, True, push)
            weight = pull_back(path.means, path.scores, start, attached)
        require_finite("Euler's gradient weight (is sigma singular?)", weight, t, x)

        def pullback(v: Tensor) -> Tensor:
            return pull_back([path.end], [v], start, attached)

        return Move(path.end if attached else path.end.detach(), weight, dt.rsqrt(), pullback)

    def _step(
        self, t: Tensor, x: Tensor, h: Tensor, root_h: Tensor, z: Tensor, push: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`x + mu h + sigma sqrt(h) z`, its mean, and `sigma`."""
        mu, sigma = self.coefficients(t, x)
        mean = torch.addcmul(x, mu if push is None else mu + push, h[:, None])
        position = torch.addcmul(mean, volatility.times(sigma, z), root_h[:, None])
        if position.requires_grad:  # rounding may give exactly 0, where a root has no derivative
            position = position - torch.finfo(x.dtype).tiny * ((position == 0) & (x != 0))
        return position, mean, sigma

    def _single_step(
        self, t: Tensor, x: Tensor, h: Tensor, z: Tensor, gradient: bool, push: Tensor | None
    ) -> Move:
        """One of a walk's steps. Its weight leaves out the tangent, at an error of order `h`."""
        position, _, sigma = self._step(t, x, h, h.sqrt(), z, push)
        if not gradient:
            return Move(position)
        return Move(position, _score(sigma, z, self.is_degenerate), h.rsqrt())

    def _path(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> _Path:
        blocks, steps_in_block = steps_in(dt, self._longest), 2**self._halvings
        h = dt / (blocks * steps_in_block)
        fewest, most = map(int, blocks.aminmax())
        means, scores = [], []
        for block in range(most):
            is_moving = blocks > block
            rows = slice(None) if block < fewest else is_moving.nonzero()[:, 0]
            lengths, start, own_h = h * is_moving, t[rows], h[rows]
            here, root_h = volatility.by_columns(x[rows]), own_h.sqrt()
            own_push = None if push is None else push[rows]
            for k in range(block * steps_in_block, (block + 1) * steps_in_block):
                z = volatility.by_columns(normal(lengths)[rows])
                time = self.time_of_step(torch.add(start, own_h, alpha=k), own_h, self._uniform)
                here, mean, sigma = self._step(time, here, own_h, root_h, z, own_push)
                if gradient:
                    share = (own_h / dt[rows]).sqrt()[:, None]
                    means.append(mean)
                    scores.append(_score(sigma, z) * share)
            x = here if isinstance(rows, slice) else x.index_copy(0, rows, here)
        return _Path(x.contiguous(), means, scores)
