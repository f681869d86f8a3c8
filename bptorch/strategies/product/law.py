"""The law of the paper's branching: a lifetime density `rho`, and probabilities `p_l`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bptorch.errors import ProblemError, brief
from bptorch.expressions.arrays import as_array
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.strategies.product.lifetimes import Lifetime


@dataclass(frozen=True)
class Law:
    """The lifetimes, and for each unknown the probabilities of its terms."""

    lifetime: Lifetime
    probabilities: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, model: Model, lifetime: Lifetime, probabilities: Any) -> "Law":
        """From a list in the order of the terms, a dict of lists, or `None` for equal ones."""
        if not isinstance(probabilities, Mapping):
            probabilities = dict.fromkeys(model.names, probabilities)
        if not set(probabilities) <= {*model.names, *model.equations[0].unknowns}:
            raise ProblemError(
                f"probabilities must be keyed by the unknowns {model.names}, not "
                f"{list(probabilities)}."
            )
        pairs = zip(model.names, model.equations, strict=True)
        checked = (_checked(e, probabilities.get(k, probabilities.get(e.name))) for k, e in pairs)
        return cls(lifetime, tuple(checked))

    def mean_offspring(self, model: Model, unknown: int) -> float:
        """The paper's `n_0 = sum_l p_l |l|`."""
        pairs = zip(self.probabilities[unknown], model.equations[unknown].terms, strict=True)
        return sum(p * len(term.children) for p, term in pairs)


def _checked(equation: Equation, given: Any) -> tuple[float, ...]:
    count = len(equation.terms)
    if given is None:
        return tuple(1 / count for _ in equation.terms)
    values = as_array(given) if count or np.size(given) else np.ones(0)
    is_law = values.shape == (count,) and (values > 0).all()
    if not is_law or (count and abs(values.sum() - 1) > 1e-6):
        labels = ", ".join(term.label for term in equation.terms)
        raise ProblemError(
            f"probabilities must be {count} positive numbers that sum to 1, one for each of these "
            f"terms in order: {labels}. They are {brief(given)}."
        )
    return tuple((values / values.sum()).tolist())
