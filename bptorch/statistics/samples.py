"""`Samples`: what a strategy returns for one batch."""

from typing import NamedTuple

import torch
from torch import Tensor


class Samples(NamedTuple):
    """A batch's estimates, in independent groups of trees.

    Attributes:
        value: `(points, groups, parts)`. A group's estimate is the mean of its parts. Only groups
            give the error bar; parts let the tail be seen sooner.
        gradient: `(points, groups, d)`, if it was asked for.
        slope: `(points, groups, parts)`, the gradient's parts `along_one_direction`. Only there is
            its tail watched, so that the memory stays O(d).
        single_trees: `(points, groups, trees)`, each tree with all its copies, where trees
            interact. The mean of an island can hide the heavy tail of its trees.
        levels: `(points, groups, 1 or 2, 2)`, where the estimate is a sum over levels that is cut:
            what the last but one and the last added to the value, and then to the slope.
        steps: the same for two successive halvings of the paths' steps.
    """

    value: Tensor
    gradient: Tensor | None = None
    slope: Tensor | None = None
    single_trees: Tensor | None = None
    levels: Tensor | None = None
    steps: Tensor | None = None


def dealt_out(parts: list[Tensor]) -> Tensor:
    """A sum of parts `(points, groups, samples)`, as samples like those of the first.

    The others have fewer, which are dealt out among its own with the weight that keeps the mean.
    """
    total = parts[0].clone()
    for part in parts[1:]:
        count = part.shape[2]
        total[:, :, :count] += part * (total.shape[2] / count)
    return total


def along_one_direction(gradients: Tensor) -> Tensor:
    """The last axis against a fixed vector that no symmetry of a problem makes special."""
    entries = torch.arange(
        1, gradients.shape[-1] + 1, dtype=gradients.dtype, device=gradients.device
    )
    return gradients.detach() @ entries.sqrt()
