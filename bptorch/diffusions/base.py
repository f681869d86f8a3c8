"""The public interface of a diffusion."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from bptorch.errors import ProblemError

# From the lengths `(n,)` of a step to the standard normals that drive it, one row per particle.
Normal = Callable[[Tensor], Tensor]


class Move(NamedTuple):
    """Where `n` particles went, and what is needed to differentiate with respect to their start.

    The gradient weight is the paper's automatic differentiation weight (its Assumption 3.2):

        D E[h(position)] = E[h(position) W]   for every bounded h,   W = weight * scale[:, None].

    Attributes:
        position: `(n, d)`.
        weight: `(n, d)`, or `None` if it was not asked for.
        scale: `(n,)`. Keeping the `dt^(-1/2)` of `W` here saves a pass over an `(n, d)` tensor.
        pullback: `v -> J^T v` for the Jacobian `J` of `position` in the start. It is optional, and
            lowers the variance.
    """

    position: Tensor
    weight: Tensor | None = None
    scale: Tensor | None = None
    pullback: Callable[[Tensor], Tensor] | None = None


class Diffusion(ABC):
    """The process `dX = mu dt + sigma dW` whose generator is the linear part of the equation."""

    @abstractmethod
    def move(self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool) -> Move:
        """Advance `x` of shape `(n, d)` from the times `t` by `dt > 0`, both of shape `(n,)`.

        `normal(h)` returns `(n, d)` standard normals for a step of lengths `h`, and must be the
        only source of randomness. The gradient weight is needed only if `gradient`.
        """

    def coefficients(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """`mu` and `sigma` at the points; only surrogates, learning and domains need them.

        `mu` and a diagonal `sigma` broadcast to `(n, d)`. A full `sigma` has three axes,
        `(n or 1, d, d)`.
        """
        raise ProblemError(
            f"{type(self).__name__} cannot be used with surrogate=, learning, an Exercise or a "
            "domain. Give it a coefficients() method."
        )

    @property
    def bias(self) -> str | None:
        """A sentence for the result's warnings if `move` is not exact."""
        return None
