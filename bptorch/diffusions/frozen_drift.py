"""The frozen-coefficient representation of the paper's section 4."""

from dataclasses import dataclass
from typing import Any

from bptorch.diffusions.brownian import GaussianStep
from bptorch.expressions.namespace import Namespace


@dataclass(frozen=True, eq=False)
class FrozenDrift(GaussianStep):
    """Any `drift(t, x)` with a constant, invertible `sigma`, without bias.

    A particle keeps the drift `mu_0` of its birth for life. What that leaves out of the equation,
    `(mu(t, x) - mu_0) . Du`, becomes one more term of `f`, whose one child carries a gradient mark.
    """

    drift: Any
    sigma: Any

    _freezes_drift = True

    def _bind(self, names: Namespace) -> "FrozenDrift":
        return self._with_sigma(names, "drift", varies=True)
