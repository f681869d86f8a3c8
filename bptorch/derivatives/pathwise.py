"""A derivative in all the entries of a param at once, by autograd with the random numbers fixed.

One backward pass gives one independent sample of it, so a batch is cut into several. That pays
where the param has many entries, and is right only if it moves no jump.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.derivatives.differences import Sampler, with_surrogate
from bptorch.derivatives.lines import Lines
from bptorch.expressions.calculus import gradient
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise
from bptorch.problems.model import Model
from bptorch.statistics.samples import Columns
from bptorch.strategies.batch import Batch
from bptorch.strategies.plan import Plan
from bptorch.strategies.sizing import FEWEST_GROUPS, power_of_two

FEW_ENTRIES = 4  # up to which differences are taken in any case


def leaf_for(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Zeros to add to a param, and to differentiate by."""
    with torch.inference_mode(False):
        return torch.zeros(shape, dtype=like.dtype, device=like.device, requires_grad=True)


@dataclass(frozen=True)
class Pathwise:
    """The estimator of one derivative. The model's param is `leaf` plus its value."""

    model: Model
    leaf: Tensor
    plan: Plan
    points: int

    @classmethod
    def of(cls, name: str, lines: Lines, plan: Plan) -> "Pathwise":
        """The estimator of the derivative in a param, for a run with this plan."""
        points = lines.paths.query
        leaf = leaf_for(lines.request.shape(name), points.x)
        with torch.inference_mode(False), torch.enable_grad():
            model = lines.bumped_model(lines.request.bumped(name, leaf))
        return cls(model, leaf, plan, len(points))

    def sample(
        self, sampler: Sampler, batches: Sequence[Batch], rows: slice
    ) -> list[list[Columns]]:
        """For each piece of the trees, the columns of each unknown's batch."""
        plan, trees, group = self.plan, batches[0].groups * batches[0].group, batches[0].group
        room = min(plan.batch_with_graph, plan.strategy.trees_with_graph(batches[0].points.x))
        size = power_of_two(min(max(4 * group, trees / FEWEST_GROUPS), room, trees))
        group = size if group > 1 else 1
        pieces = [
            dataclasses.replace(each, groups=size // group, group=group, gradient=False)
            for each in batches
        ]
        return [
            [self._of_piece(sampler, each) for each in pieces] for _ in range(round(trees / size))
        ]

    def _of_piece(self, sampler: Sampler, batch: Batch) -> Columns:
        like, found = batch.points.x, []
        with torch.inference_mode(False), torch.enable_grad():
            for row in range(len(batch.points)):
                kernel = Kernel(self.model, Noise(batch.noise.seed(), (), like), like)
                own = dataclasses.replace(batch, kernel=kernel, points=batch.points[row : row + 1])
                samples = with_surrogate(sampler(own), own)
                slopes = [
                    gradient(each[..., 0].mean(), self.leaf, False) for each in samples.each_row()
                ]
                found.append(torch.stack(slopes).reshape(len(slopes), -1))
                batch.kernel.tally.add(kernel.tally)
        estimate = torch.stack(found)[:, None]
        return Columns.of(samples, estimate, 0 * estimate[:, :, 0], batch.groups * batch.group)

    def gains(self) -> tuple[Tensor, Tensor]:
        """As for `Differences`. Nothing is subtracted here."""
        zeros = self.leaf.new_zeros(self.points, self.leaf.numel())
        return zeros, zeros
