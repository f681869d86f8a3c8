"""How often to sample each part of a sum.

A part that is sampled at the rate `q` adds a variance `V / q` and a work `C q` to a tree. The
product of the sums is least when every part has the same ratio of variance to work: Neyman's
allocation, with costs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

ITERATIONS = 20  # of a fixed point, which is met in far fewer


class Part(NamedTuple):
    """What one part adds to a tree, at the rate at which it is sampled."""

    variance: float
    work: float
    rate: float = 1.0

    @property
    def loss(self) -> float:
        """Variance times work, to which the time to a given error is proportional."""
        return self.variance * self.work

    def at(self, rate: float) -> "Part":
        """The same at another rate."""
        return Part(self.variance * self.rate / rate, self.work * rate / self.rate, rate)


def total(parts: Sequence[Part]) -> Part:
    """A tree with these parts."""
    return Part(sum(part.variance for part in parts), sum(part.work for part in parts))


def allocated(fixed: Part, parts: Sequence[Part], least: Sequence[float]) -> list[Part]:
    """The `parts` at their best rates, from `least` up to 1, beside one whose rate is `fixed`."""
    best = list(parts)
    for _ in range(ITERATIONS):
        tree = total([fixed, *best])
        if not 0 < tree.variance < math.inf:
            break
        common_ratio = tree.variance / tree.work
        rates = (part.rate * math.sqrt(part.variance / part.work / common_ratio) for part in parts)
        best = [
            part.at(min(max(rate, floor), 1.0))
            for part, rate, floor in zip(parts, rates, least, strict=True)
        ]
    return best
