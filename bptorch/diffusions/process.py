"""`Process`: a diffusion together with all that the library needs to know about it.

The built-in diffusions are processes. A user's `Diffusion` is wrapped in one, so that nothing here
can clash with its own attributes, and the public interface stays three methods wide.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from bptorch.diffusions.base import Diffusion, Move, Normal
from bptorch.diffusions.time_average import TimeAverage
from bptorch.diffusions.volatility import (
    broadcastable,
    is_singular,
    solve_transposed,
    transposed,
    variances,
    vector_shapes,
)
from bptorch.errors import ProblemError
from bptorch.expressions.alarms import is_quiet
from bptorch.expressions.callables import POSITIONS, argument_names
from bptorch.expressions.field import Shape
from bptorch.expressions.function import Function, shown
from bptorch.expressions.namespace import Namespace
from bptorch.expressions.smoothness import trace

P = TypeVar("P", bound="Process")
Uniform = Callable[[int], Tensor]  # from n to n independent uniforms on (0, 1)


class Process(Diffusion):
    """A diffusion whose coefficients may be formulas. `compiled` gives them their meaning."""

    #: The coefficients by name, once they are compiled.
    functions: Mapping[str, Function] = {}
    #: Whether `move` keeps the drift of the start. What that leaves out is then a term of `f`.
    freezes_drift = False
    #: Whether the gradient weight holds derivatives of the coefficients.
    differentiates_coefficients = False
    #: Whether `sigma` is the same at every `(t, x)`.
    has_constant_sigma = False
    #: Whether the drift that `pushed` adds stays as it was at the start of the move.
    keeps_push = True
    #: Whether a move of any length has the right law. If not, it is `Stepped`.
    is_exact = True
    #: Whether it is Brownian motion in `log x`, and not in `x`, that a move resembles.
    is_logarithmic = False
    #: The means over a step of the coefficients that vary in `t`, if a move takes those.
    averages: tuple[TimeAverage, ...] = ()
    #: Whether `sigma` has been found singular. `W` then holds along the directions that it spans.
    is_degenerate = False
    #: Whether only a single step has a gradient weight, which then serves the whole move.
    weighs_first_step = False
    #: Whether its steps must be those of the first order, even where better ones are known.
    keeps_first_order = False
    #: Whether no coordinate can be negative.
    is_nonnegative = False

    def compiled(self: P, names: Namespace) -> P:
        """A copy whose coefficients are checked and compiled for one problem."""
        return self

    def noise_dimension(self, dim: int) -> int:
        """The number of Brownian motions that drive a particle in `dim` dimensions."""
        return dim

    def step_cost(self) -> float:
        """The work and memory of one step, in Gaussian steps."""
        return 1.0

    def operations_in_step(self) -> float:
        """About how many calls of torch a step takes, each of which has its overhead."""
        return 12.0

    @property
    def given_step(self) -> float | None:
        """The longest step, if the user has fixed it."""
        return None

    def highest_order(self, dim: int, has_weight: bool) -> int:
        """The weak order that its steps can have, in a run with or without gradient weights."""
        return 1

    def own_time_scale(self, x: Tensor) -> float:
        """The length that steps from these starts must be shorter than, before they converge."""
        return math.inf

    def time_of_step(self, t: Tensor, h: Tensor, uniform: Uniform) -> Tensor:
        """The time at which a step of length `h` from `t` reads the coefficients."""
        return t

    def sigma_of_step(self, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """The constant `sigma` whose Brownian bridge is the nearest to that of such a move."""
        return self.coefficients(t, x)[1]

    @property
    def has_brownian_bridges(self) -> bool:
        """Whether a move, given its two ends, is exactly a Brownian bridge."""
        return False

    def error_of_means(self, like: Tensor) -> float:
        """A bound on the relative error of its `averages`."""
        return max((average.error(like) for average in self.averages), default=0.0)

    def is_singular(self, t: Tensor, x: Tensor) -> bool:
        """Whether the noise spans fewer than `d` directions at any of these points."""
        return is_singular(self.coefficients(t, x)[1])

    def require_in_range(self, x: Tensor, subject: str) -> None:
        """Raise at a position that the process cannot have. `subject` begins the message."""
        if not self.is_nonnegative or is_quiet(x.detach().sqrt().sum()) or not (x < 0).any():
            return
        raise ProblemError(
            f"{subject} x = {shown(x[x.amin(1).argmin()])}. Under {self.class_name()} no "
            "coordinate can be negative."
        )

    def require_within_reach(self, t: Tensor, x: Tensor, y: Tensor, subject: str) -> None:
        """`require_in_range` for a move from `x` to `y`, which may not take a price below 0."""
        self.require_in_range(y, subject)
        if not self.is_logarithmic or is_quiet(y.detach().sqrt().sum()):
            return
        is_noisy = variances(self.coefficients(t, x)[1]) > 0
        (rows,) = ((y < 0) & (x > 0) & is_noisy).any(1).nonzero(as_tuple=True)
        if len(rows):
            raise ProblemError(
                f"{subject} x = {shown(y[rows[0]])}. Under {self.class_name()} a price cannot "
                "become negative: write max(x - 5, 0) for x - 5."
            )

    def require_gradient_weight(self, t: Tensor, x: Tensor) -> None:
        """Raise if the coefficients are too rough for a gradient weight near these points."""
        return

    @property
    def can_be_pushed(self) -> bool:
        """Whether `pushed` is this process's `move` with more drift. A user's `move` may not be."""
        return type(self).move is Process.move

    def move(self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool) -> Move:
        return self.pushed(t, x, dt, normal, gradient, None)

    def pushed(
        self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool, push: Tensor | None
    ) -> Move:
        """`move`, with a further drift that is `push` at the start, of shape `(n, d)`."""
        raise NotImplementedError

    def added_drift(
        self, start: tuple[Tensor, Tensor], end: tuple[Tensor, Tensor], push: Tensor | None
    ) -> Tensor | None:
        """The drift at the end of a pushed move, less the equation's own; `None` if that is 0."""
        return push

    def in_noise_units(self, t: Tensor, x: Tensor, drift: Tensor) -> Tensor:
        """`sigma^-1 drift`: the drift of the Brownian motions that would add this one."""
        _, sigma = self.coefficients(t, x)
        return solve_transposed(transposed(sigma), drift, self.is_degenerate)

    def class_name(self) -> str:
        """The name by which messages and checkpoints know the diffusion."""
        return type(self).__name__

    @property
    def is_users(self) -> bool:
        """Whether its class is a user's."""
        return not type(self).__module__.startswith("bptorch.")

    def may_hold_parameters(self) -> bool:
        """Whether a move might read a tensor that requires grad."""
        return self.is_users or any(f.may_hold_parameters for f in self.functions.values())

    def compile_coefficient(
        self, names: Namespace, name: str, shapes: Sequence[Shape], may_read: str = ""
    ) -> Function:
        """The attribute `name` as a function with one of `shapes`, which `may_read` "t" or "tx"."""
        source = getattr(self, name)
        if may_read == "t" and len(arguments := argument_names(source)) == 1:
            (argument,) = arguments
            if argument == "S" or argument.lower() in POSITIONS:
                raise ProblemError(
                    f"The {name} of {self.class_name()} may depend on t alone, and takes "
                    f"{argument}. Use FrozenDrift or Euler, with a function of (t, x)."
                )
            source = _OfTime(source)
        function = names.function(f"the diffusion's {name}", source, shapes)
        if function.field.varies and (
            not may_read or (may_read == "t" and _reads_x(function, names))
        ):
            rule = "may depend on t alone" if may_read else "must be constant"
            raise ProblemError(
                f"The {name} of {self.class_name()} {rule}, and depends on "
                f"{'x' if may_read else 't or x'}. Use FrozenDrift for any drift with a constant "
                "sigma, or Euler for any drift and sigma."
            )
        return function

    def compile_vectors(
        self, names: Namespace, *vectors: str, may_read: str = ""
    ) -> dict[str, Function]:
        """`compile_coefficient` for some attributes, each of which is a number or `(d,)`."""
        shapes = vector_shapes(names.dim)
        return {name: self.compile_coefficient(names, name, shapes, may_read) for name in vectors}

    def coefficient_at(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        """The values of one of the `functions`, as `broadcastable` gives them."""
        return broadcastable(self.functions[name], t, x)

    def constants(self, like: Tensor, *names: str) -> list[Tensor]:
        """The values of some of the `functions`, which do not vary."""
        return [self.functions[name].constant(like) for name in names]

    def copy_with(self: P, **attributes: Any) -> P:
        """A shallow copy with more attributes; the built-in diffusions are frozen."""
        result = copy.copy(self)
        vars(result).update(attributes)
        return result


class _OfTime(NamedTuple):
    """A callable of `t` alone, as one of `(t, x)`."""

    function: Callable[[Tensor], Any]

    def __call__(self, t: Tensor, x: Tensor) -> Any:
        return self.function(t)


def _reads_x(function: Function, names: Namespace) -> bool:
    """Whether any operation takes `x`. Values cannot tell, since they may be flat where tried."""
    if not (function.reads_x and function.may_hold_parameters):
        return function.reads_x
    for dtype in (torch.float64, torch.float32):
        with torch.inference_mode(False), contextlib.suppress(ProblemError):
            x = names.x0.to(dtype).repeat(2, 1).requires_grad_()
            t = x.new_full((2,), names.horizon / 2)
            return trace(functools.partial(function.unchecked, t, x), [x])[0].reads_inputs
    return True


class UsersProcess(Process):
    """A user's own `Diffusion`, of which nothing is known but its public methods."""

    def __init__(self, diffusion: Diffusion) -> None:
        self.diffusion = diffusion

    def move(self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool) -> Move:
        return self.diffusion.move(t, x, dt, normal, gradient)

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        mu, sigma = self.diffusion.coefficients(t, x)
        mu, sigma = (torch.as_tensor(c, dtype=x.dtype, device=x.device) for c in (mu, sigma))
        return mu, sigma

    def is_singular(self, t: Tensor, x: Tensor) -> bool:
        return False  # its gradient weight is the user's

    @property
    def bias(self) -> str | None:
        return self.diffusion.bias

    def class_name(self) -> str:
        return type(self.diffusion).__name__

    @property
    def is_users(self) -> bool:
        return True


def as_process(diffusion: Diffusion, names: Namespace) -> Process:
    """Any diffusion, ready for the problem that has these names."""
    if isinstance(diffusion, Process):
        return diffusion.compiled(names)
    return UsersProcess(diffusion)
