"""Ladders: sums of ever smaller corrections, or *rungs*, that are cut somewhere.

The levels of `Guided`'s children are a ladder, and so are the halvings of a step. If each rung adds
at most half of what the one before did, all that are left out add no more than the last one. Where
they are seen to fall more slowly, by a ratio `rho`, the geometric series gives `rho / (1 - rho)`
times as much. The test is Giles's, for multilevel Monte Carlo.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bptorch.diagnostics.findings import Unresolved
from bptorch.statistics.moments import Moments
from bptorch.statistics.summary import Summary
from bptorch.statistics.sums import Part

CLEAR = 3.0  # standard errors, beyond which a rung's mean is no noise
ROUNDING = 1e-6  # of a gradient, below which its bias is of no account
MOST_RATIO = 0.9  # the ratio that is taken for rungs that do not fall at all
#: The least ratio for Euler's first two halvings. Its order is under 1 where `sigma` has a root.
LEAST_RATIO_OF_GIVEN_STEPS = 0.7
LEAST_RATIO = 1 / 8  # a last rung that is smaller than this may be so by a change of sign
#: Limits on the ratio of two rungs' variances. A trial misses rare samples across a kink, and so
#: may show a smaller one; and a ladder whose variances do not fall is of no use however it is cut.
VARIANCE_RATIOS = (1 / 16, 3 / 4)
#: The noise of the last rung is part of the bound, and widens the interval as the standard error
#: does. Its variance is counted so many times, which keeps that noise near a tenth of the error.
LAST_WEIGHT = 16.0


class Ladder(NamedTuple):
    """What is known of a ladder, beside the two rungs that a run measures.

    Attributes:
        beyond: how many rungs the estimate includes past the last that is measured; negative if
            it includes neither of the two.
        ratio: by which their means fall, unless the run shows otherwise.
    """

    beyond: int = 0
    ratio: float = 1 / 2

    def left_out(self, last_two: Moments) -> tuple[np.ndarray, np.ndarray]:
        """A bound on the rungs that are left out, and the part of it that is no noise."""
        size, noise, beyond = np.abs(last_two.mean), last_two.stderr, self.beyond
        at_least = np.maximum(size - CLEAR * noise, 0)

        def ratio(errors: float) -> np.ndarray:
            """`|last| / |before|`, with one raised and the other lowered by so many errors."""
            last, before = (size + errors * noise)[..., 1], (size - errors * noise)[..., 0]
            return np.asarray(np.nan_to_num(last / before.clip(0)))

        # Past the measured rungs an error in the ratio compounds, so less of it is forgiven.
        likely = np.clip(self.ratio, ratio(-1 if beyond > 0 else -CLEAR), ratio(1))
        clear = np.maximum(
            self.over_last(ratio(-CLEAR)) * at_least[..., 1],
            LEAST_RATIO * at_least[..., 0] / 2 ** max(beyond, 0),
        )
        bound = np.maximum(self.over_last(likely) * (size + noise)[..., 1], clear)
        if beyond >= 0:
            return bound, clear
        both, noise_of_both = np.abs(last_two.mean.sum(-1)), np.hypot(noise[..., 0], noise[..., 1])
        return bound + both + noise_of_both, clear + np.maximum(both - CLEAR * noise_of_both, 0)

    def over_last(self, rho: np.ndarray | float) -> np.ndarray:
        """The geometric series of the rungs that are left out, over the last one measured."""
        rho = np.clip(rho, LEAST_RATIO_OF_GIVEN_STEPS if self.beyond < 0 else 1 / 2, MOST_RATIO)
        return np.asarray(rho ** (1 + max(self.beyond, 0)) / (1 - rho))

    def extended(self, rungs: Sequence[Part], count: int) -> list[Part]:
        """The first `count` rungs: those that a trial has measured, and then guesses."""
        if count <= len(rungs):
            return [*rungs[:count]]
        before, last = rungs[-2:]
        decay = np.clip(last.variance / (before.variance or np.inf), *VARIANCE_RATIOS)
        growth = max(last.work / (before.work or np.inf), 2.0)
        guesses = (
            last._replace(
                variance=float(last.variance * decay**n),
                work=last.work * growth**n,
                mean=last.mean * self.ratio**n,
                noise=last.noise * self.ratio**n,
            )
            for n in range(1, count - len(rungs) + 1)
        )
        return [*rungs, *guesses]


class Bias(NamedTuple):
    """What one ladder leaves out. Arrays are `(points, unknowns)`.

    Attributes:
        ratio: the bound, over the standard error.
        clear_ratio: the same for the part of the bound that is surely no noise.
    """

    bound: np.ndarray
    ratio: np.ndarray
    clear_ratio: np.ndarray
    clear_ratio_of_slope: np.ndarray


class Biases(NamedTuple):
    """From the strategy's own ladder, the length of the steps, and paths too rare to meet.

    `half_gap` is that between two bounds, of which the estimate is the midpoint. `bumps` is
    from the width of a derivative's differences.
    """

    levels: Bias
    steps: Bias
    unseen: np.ndarray | float = 0.0
    half_gap: np.ndarray | float = 0.0
    bumps: Bias | None = None

    @property
    def bound(self) -> np.ndarray:
        """On all together."""
        ladders = sum(each.bound for each in (self.levels, self.steps, self.bumps) if each)
        return np.asarray(ladders + self.unseen + self.half_gap)


def measured_bias(
    summary: Summary,
    stderr: np.ndarray,
    is_known: np.ndarray,
    of_steps: Ladder,
    unresolved: Unresolved,
) -> Biases:
    """The bias of a run's estimates, which have this standard error unless `u` is known.

    The last two rungs bound it only once the ladder resolves the problem. Until then it is at least
    what the `unresolved` scales could be worth.
    """

    def of(ladder: Ladder, last_two: Moments | None, at_least: np.ndarray) -> Bias:
        bound = clear = of_slope = np.zeros_like(stderr)
        if last_two is None and not at_least.any():
            return Bias(bound, bound, bound, bound)
        if last_two is not None:
            both = [np.where(is_known[..., None], 0.0, x) for x in ladder.left_out(last_two)]
            bound, clear = (each[..., 0] for each in both)
            if summary.slope is not None:
                moments = summary.slope.moments
                rounding = ROUNDING * np.abs(moments.mean)
                of_slope = np.nan_to_num(both[1][..., 1] / np.maximum(moments.stderr, rounding))
        bound, clear = (np.maximum(each, at_least * ~is_known) for each in (bound, clear))
        return Bias(bound, np.nan_to_num(bound / stderr), np.nan_to_num(clear / stderr), of_slope)

    return Biases(
        of(Ladder(), summary.levels, unresolved.levels),
        of(of_steps, summary.steps, unresolved.steps),
    )
