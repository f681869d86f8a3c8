"""A bound on the bias of a sum over levels that is cut, from what its last levels added.

If each level adds at most half of what the one before did, all that are left out add no more than
the last one. Where they are seen to fall more slowly, by a ratio `rho`, the geometric series gives
`rho / (1 - rho)` times as much. The test is Giles's, for multilevel Monte Carlo.
"""

from typing import NamedTuple

import numpy as np

from bptorch.statistics.moments import Moments
from bptorch.statistics.summary import Summary

CLEAR = 3.0  # standard errors, beyond which a level's mean is no noise
ROUNDING = 1e-6  # of a gradient, below which its bias is of no account
MOST_RATIO = 0.9  # the ratio that is taken for levels that do not fall at all
#: The least ratio for Euler's first two halvings. Its order is under 1 where `sigma` has a root.
LEAST_RATIO_OF_GIVEN_STEPS = 0.7
LEAST_RATIO = 1 / 8  # a last level that is smaller than this may be so by a change of sign


class Decay(NamedTuple):
    """What is known of a sum's levels, beside the two that the run measures.

    Attributes:
        beyond: how many levels the estimate includes past the last that is measured; negative if
            it includes neither of the two.
        ratio: by which they fall, unless the run shows otherwise.
    """

    beyond: int = 0
    ratio: float = 1 / 2


class Bias(NamedTuple):
    """Arrays are `(points, unknowns)`.

    Attributes:
        ratio: the bound, over the standard error.
        clear_ratio: the same for the part of the bound that is surely no noise.
    """

    bound: np.ndarray
    ratio: np.ndarray
    clear_ratio: np.ndarray
    clear_ratio_of_slope: np.ndarray


class Biases(NamedTuple):
    """From the levels of `Guided`'s children, and from the length of the paths' steps."""

    of_children: Bias
    of_steps: Bias

    @property
    def bound(self) -> np.ndarray:
        """On both together."""
        return np.asarray(self.of_children.bound + self.of_steps.bound)


def measured_bias(
    summary: Summary, stderr: np.ndarray, is_known: np.ndarray, of_steps: Decay
) -> Biases:
    """The bias of a run's estimates, which have this standard error unless `u` is known."""
    return Biases(
        _bias(summary.levels, Decay(), summary, stderr, is_known),
        _bias(summary.steps, of_steps, summary, stderr, is_known),
    )


def _left_out(levels: Moments, decay: Decay) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the sum of the levels that are left out, and the part of it that is no noise."""
    size, noise, beyond = np.abs(levels.mean), levels.stderr, decay.beyond
    at_least = np.maximum(size - CLEAR * noise, 0)

    def ratio(errors: float) -> np.ndarray:
        """`|last| / |before|`, with one raised and the other lowered by so many errors."""
        last, before = (size + errors * noise)[..., 1], (size - errors * noise)[..., 0]
        return np.asarray(np.nan_to_num(last / before.clip(0)))

    def over_last(rho: np.ndarray) -> np.ndarray:
        rho = np.clip(rho, LEAST_RATIO_OF_GIVEN_STEPS if beyond < 0 else 1 / 2, MOST_RATIO)
        return np.asarray(rho ** (1 + max(beyond, 0)) / (1 - rho))

    # Beyond the measured levels an error in the ratio compounds, so it gets less benefit of doubt.
    likely = np.clip(decay.ratio, ratio(-1 if beyond > 0 else -CLEAR), ratio(1))
    factor, surely = over_last(likely), over_last(ratio(-CLEAR))
    clear = np.maximum(
        surely * at_least[..., 1], LEAST_RATIO * at_least[..., 0] / 2 ** max(beyond, 0)
    )
    bound = np.maximum(factor * (size + noise)[..., 1], clear)
    if beyond >= 0:
        return bound, clear
    both, noise_of_both = np.abs(levels.mean.sum(-1)), np.hypot(noise[..., 0], noise[..., 1])
    return bound + both + noise_of_both, clear + np.maximum(both - CLEAR * noise_of_both, 0)


def _bias(
    levels: Moments | None, decay: Decay, summary: Summary, stderr: np.ndarray, is_known: np.ndarray
) -> Bias:
    zeros = np.zeros_like(stderr)
    if levels is None:
        return Bias(zeros, zeros, zeros, zeros)
    bound, clear = (np.where(is_known[..., None], 0.0, each) for each in _left_out(levels, decay))

    of_slope = zeros
    if summary.slope is not None:
        moments = summary.slope.moments
        rounding = ROUNDING * np.abs(moments.mean)
        of_slope = np.nan_to_num(clear[..., 1] / np.maximum(moments.stderr, rounding))
    ratio, clear_ratio = (np.nan_to_num(each[..., 0] / stderr) for each in (bound, clear))
    return Bias(bound[..., 0], ratio, clear_ratio, of_slope)
