"""What the pilot paths say about a run before it has a sample."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bptorch.diagnostics.features import Feature
from bptorch.diagnostics.shares import Share


class Unresolved(NamedTuple):
    """For each unknown, the bias that a plan's ladders may have while their rungs do not show it.

    Attributes:
        halvings_short: by which its steps fall short of resolving what matters most.
        of_defect: the same bias, as a multiple of the correction to a surrogate.
        memory, tails: as in `Steady`.
    """

    levels: np.ndarray
    steps: np.ndarray
    halvings_short: float = 0.0
    of_defect: float = 0.0
    memory: float = 0.0
    tails: np.ndarray | float = 0.0


class InUse(NamedTuple):
    """What the caller has chosen already, and need not be advised to."""

    strategies: tuple[str | None, ...]
    surrogate: bool
    float64: bool
    may_learn: bool
    given_step: bool


@dataclass(frozen=True)
class Findings:
    """What a verdict needs beside the samples. Arrays are `(points, 1)` or `(points, unknowns)`.

    Attributes:
        epsilon: of the run's dtype.
        at_horizon: the points at `t = T`, where the answer is exact.
        is_known: those, and the points on a boundary that has values.
        diverges, unchecked: as in `Divergence`.
        surrogate: its values, which the samples leave out; zeros if there is none.
        error_from_dtype: what the rounding of `t`, and that within the functions, may add to it.
        error_from_network: the same for its rounding within a learned surrogate.
        shares: the parts of the estimate, with how often a tree samples each.
        least_trees: below which the skewness of `g` spoils an error bar.
        is_uniform: whether nothing depends on `(t, x)`.
        is_blurred: whether the dtype hardly resolves the particles' moves.
        per_variant: the unknowns that may read one another.
        opinion, error_of_opinion: a grid's values, if the run has asked for a second opinion.
    """

    epsilon: float
    at_horizon: np.ndarray
    is_known: np.ndarray
    diverges: np.ndarray
    unchecked: np.ndarray
    surrogate: np.ndarray
    error_from_dtype: np.ndarray
    error_from_network: np.ndarray
    shares: Sequence[Share]
    features: Sequence[Feature]
    least_trees: float
    unresolved: Unresolved
    is_uniform: bool
    is_blurred: bool
    in_use: InUse
    per_variant: int
    opinion: np.ndarray | None = None
    error_of_opinion: np.ndarray | float = 0.0

    def of_first(self, points: int) -> "Findings":
        """The findings at the first so many points."""
        arrays = {k: v[:points] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        shares = [
            dataclasses.replace(share, chance=share.chance[:points], worth=share.worth[:points])
            for share in self.shares
        ]
        return dataclasses.replace(self, shares=shares, **arrays)  # type: ignore[arg-type]
