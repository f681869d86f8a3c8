"""The frozen-coefficient representation of the paper's section 4."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from bptorch.diffusions.brownian import GaussianStep
from bptorch.diffusions.volatility import broadcastable, is_singular
from bptorch.errors import ProblemError
from bptorch.expressions.namespace import Namespace


@dataclass(frozen=True, eq=False)
class FrozenDrift(GaussianStep):
    """Any `drift(t, x)` with a constant, invertible `sigma`, without bias.

    A particle keeps the drift `mu_0` of its birth for life. What that leaves out of the equation,
    `(mu(t, x) - mu_0) . Du`, becomes one more term of `f`, whose one child carries a gradient mark.
    The price is a variance that grows fast with the drift's slope and the horizon.
    """

    drift: Any
    sigma: Any

    freezes_drift = True

    def compiled(self, names: Namespace) -> "FrozenDrift":
        result = self.compiled_with(names, "drift", may_read="tx")
        sigma = result.constant_sigma.tensor(names.x0[None])
        if result.functions["drift"].field.varies and is_singular(sigma):
            raise ProblemError(
                "FrozenDrift corrects its drift by a gradient weight, and so needs an invertible "
                "sigma; this one is singular. Give every coordinate some noise, or use Euler."
            )
        return result

    def added_drift(
        self, start: tuple[Tensor, Tensor], end: tuple[Tensor, Tensor], push: Tensor | None
    ) -> Tensor | None:
        drift = self.functions["drift"]
        if not drift.field.varies:
            return push
        lag = (broadcastable(drift, *start) - broadcastable(drift, *end)).expand_as(end[1])
        return lag if push is None else push + lag
