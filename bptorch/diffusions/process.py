"""`Process`: a diffusion together with all that the library needs to know about it.

The built-in diffusions are processes. A user's `Diffusion` is wrapped in one, so that nothing here
can clash with its own attributes, and the public interface stays three methods wide.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor

from bptorch.diffusions.base import Diffusion, Move, Normal
from bptorch.diffusions.volatility import solve_transposed, transposed
from bptorch.errors import ProblemError
from bptorch.expressions.field import Shape
from bptorch.expressions.function import Function
from bptorch.expressions.namespace import Namespace

P = TypeVar("P", bound="Process")


class Process(Diffusion):
    """A diffusion whose coefficients may be formulas. `compiled` gives them their meaning."""

    #: The coefficients by name, once they are compiled.
    functions: Mapping[str, Function] = {}
    #: Whether `move` keeps the drift of the start. What that leaves out is then a term of `f`.
    freezes_drift = False
    #: Whether the gradient weight holds derivatives of the coefficients.
    differentiates_coefficients = False
    #: Whether the gradient weight exists everywhere if it exists anywhere.
    has_constant_sigma = False
    #: Whether the drift that `pushed` adds stays as it was at the start of the move.
    keeps_push = True

    def compiled(self: P, names: Namespace) -> P:
        """A copy whose coefficients are checked and compiled for one problem."""
        return self

    def noise_dimension(self, dim: int) -> int:
        """The number of Brownian motions that drive a particle in `dim` dimensions."""
        return dim

    def move_cost(self, horizon: float) -> float:
        """The work and memory of one move, in Gaussian steps."""
        return 1.0

    def require_gradient_weight(self, t: Tensor, x: Tensor) -> None:
        """Raise if there is no gradient weight at or near these points."""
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
        return solve_transposed(transposed(sigma), drift)

    def class_name(self) -> str:
        """The name by which messages and checkpoints know the diffusion."""
        return type(self).__name__

    def may_hold_parameters(self) -> bool:
        """Whether a move might read a tensor that requires grad."""
        is_subclassed = not type(self).__module__.startswith("bptorch.")
        return is_subclassed or any(f.may_hold_parameters for f in self.functions.values())

    def compile_coefficient(
        self, names: Namespace, name: str, shapes: Sequence[Shape], may_vary: bool = False
    ) -> Function:
        """The attribute `name` as a function with one of `shapes`."""
        function = names.function(f"the diffusion's {name}", getattr(self, name), shapes)
        if function.field.varies and not may_vary:
            raise ProblemError(
                f"The {name} of {self.class_name()} must be constant, and depends on t or x. "
                "Use FrozenDrift for any drift with a constant sigma, or Euler for any drift and "
                "sigma."
            )
        return function

    def copy_with(self: P, **attributes: Any) -> P:
        """A shallow copy with more attributes; the built-in diffusions are frozen."""
        result = copy.copy(self)
        vars(result).update(attributes)
        return result


class UsersProcess(Process):
    """A user's own `Diffusion`, of which nothing is known but its public methods."""

    def __init__(self, diffusion: Diffusion) -> None:
        self.diffusion = diffusion

    def move(self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool) -> Move:
        return self.diffusion.move(t, x, dt, normal, gradient)

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.diffusion.coefficients(t, x)

    @property
    def bias(self) -> str | None:
        return self.diffusion.bias

    def class_name(self) -> str:
        return type(self.diffusion).__name__

    def may_hold_parameters(self) -> bool:
        return True


def as_process(diffusion: Diffusion, names: Namespace) -> Process:
    """Any diffusion, ready for the problem that has these names."""
    if isinstance(diffusion, Process):
        return diffusion.compiled(names)
    return UsersProcess(diffusion)
