"""`Du` as the derivative of a sample in its start, with the random numbers fixed.

That needs no inverse of `sigma`. Its mean is `Du` as long as nothing in a sample jumps as its paths
move.
"""

import dataclasses

import torch

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.problems.points import Points
from bptorch.statistics.samples import Samples, along_one_direction
from bptorch.strategies.batch import Batch
from bptorch.strategies.steps.halvings import Sampler


def with_gradient_along_path(sampler: Sampler, batch: Batch) -> Samples:
    """The batch's samples. Each group gets a copy of its point to be differentiated in."""
    if not batch.gradient or torch.is_grad_enabled():  # a backward pass needs only the value
        return sampler(dataclasses.replace(batch, gradient=False))
    copies = batch.points.repeat(batch.groups)
    with tracking(copies.x) as (x,):
        points = Points(copies.time_left.clone(), x)
        samples = sampler(dataclasses.replace(batch, points=points, groups=1, gradient=False))
        Du, *of_levels = (gradient(each.mean(1), x, False) for each in samples.each_row())
    if Du.isnan().any() and samples.value.isfinite().all():
        raise ProblemError(
            "The derivative along a path is NaN. Look for sqrt, log or a division at 0 in the "
            "problem's functions, also in the unused branch of a where."
        )

    def by_group(part: torch.Tensor) -> torch.Tensor:
        return part.detach().reshape(len(batch.points), batch.groups, *part.shape[2:])

    Du = by_group(Du[:, None])
    levels = None
    if samples.levels is not None:
        rungs = torch.stack([by_group(each[:, None]) for each in of_levels], 2)
        channels = [along_one_direction(rungs)[:, :, None], rungs.mT]
        levels = torch.cat([by_group(samples.levels), *channels], 2)
    return Samples(by_group(samples.value), Du, along_one_direction(Du)[..., None], levels=levels)
