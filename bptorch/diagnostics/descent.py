"""Following a score to ever rarer paths, by subset simulation.

A path is given by its start, its normals, and one more normal for the time at which it stops. At
each *depth* the eighth of the paths with the highest score is kept, copied, and stirred by moves
that leave the normal law alone. So the paths at depth `k` are a sample of an event of chance
`8^-k`, in any dimension, and a few dozen moves reach chances that no run could sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

PATHS, KEPT = 192, 1 / 8
STIRS = 3  # at each depth
DEPTHS, MOST_DEPTHS = 18, 60  # to a chance of 1e-16; and while the mass that is found still grows
SPENT = 1e-2  # of the largest mass, from which a feature is behind


class Reading(NamedTuple):
    """For each path: its score, the function's size there, and whether the score's aim is met."""

    score: np.ndarray
    size: np.ndarray
    has_arrived: np.ndarray


# From each path's start and its normals `(paths, columns)`.
Reader = Callable[[np.ndarray, np.ndarray], Reading]


class Descent(NamedTuple):
    """The chance of each depth, and the mean size on the paths that went no deeper.

    Attributes:
        start: the commonest start among the paths of the last depth.
    """

    chances: np.ndarray
    sizes: np.ndarray
    start: int

    @property
    def peak(self) -> float:
        """The size at the depth, below the first, that carries the most."""
        below = slice(min(len(self.sizes) - 1, 1), None)
        return float(self.sizes[below][(self.chances * self.sizes)[below].argmax()])

    def chance_of(self, size: float) -> float:
        """The chance of the first depth that has about this size; 0 if none has."""
        return float(self.chances[self.sizes >= size / 2].max(initial=0.0))


def descend(read: Reader, starts: np.ndarray, columns: int, rng: np.random.Generator) -> Descent:
    """Descend from these starts, until the feature is behind or its chance is beyond any run."""
    start, Z = np.resize(starts, PATHS), rng.standard_normal((PATHS, columns))
    now, stride = read(start, Z), 0.5
    chances = [1.0]
    sizes: list[float] = []
    while True:
        threshold = np.quantile(now.score, 1 - KEPT, method="lower")
        is_kept = now.score > threshold
        if not is_kept.any():  # the highest score is shared, as on the top of a step
            threshold = np.max(now.score, where=now.score < threshold, initial=-np.inf)
            is_kept = now.score > threshold
        masses = np.multiply(chances, [*sizes, now.size.mean()])
        is_growing = masses[-1] > masses[-2:][0]
        is_spent = masses[-1] <= SPENT * masses.max() and now.has_arrived.mean() > 1 / 2
        is_deep = len(sizes) >= (MOST_DEPTHS if is_growing else DEPTHS)
        if is_kept.all() or not is_kept.any() or is_spent or is_deep:
            sizes.append(now.size.mean())
            return Descent(np.array(chances), np.array(sizes), int(np.bincount(start).argmax()))
        sizes.append(now.size[~is_kept].mean())
        chances.append(chances[-1] * is_kept.mean())

        rows = np.resize(np.flatnonzero(is_kept), PATHS)
        start, Z, now = start[rows], Z[rows], Reading(*(each[rows] for each in now))
        for _ in range(STIRS):
            sine = np.minimum(stride * 3 ** rng.uniform(-1, 1, (PATHS, 1)), 1)
            tried = np.sqrt(1 - sine**2) * Z + sine * rng.standard_normal(Z.shape)
            there = read(start, tried)
            moves = there.score > threshold
            Z = np.where(moves[:, None], tried, Z)
            now = Reading(*(np.where(moves, a, b) for a, b in zip(there, now, strict=True)))
            stride = min(stride * float(np.clip(3 * moves.mean(), 1 / 4, 2)), 1.0)
