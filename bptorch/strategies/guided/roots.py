"""The roots of guided trees, sampled a group at a time.

A group gives each part of the formula a fixed number of samples, on Sobol points of its own.
"""

import math

import torch
from torch import Tensor

from bptorch.paths.indexing import sum_by, where_true
from bptorch.paths.sobol import PrincipalSteps, RandomSource, SobolNoise
from bptorch.statistics.samples import Samples, along_one_direction, dealt_out
from bptorch.strategies.base import Batch
from bptorch.strategies.guided.constants import SOBOL_COLUMNS
from bptorch.strategies.guided.trees import GuidedTrees, Kind, Request
from bptorch.strategies.guided.tuning import Tuning


class Roots:
    """The roots of one batch."""

    def __init__(self, batch: Batch, tuning: Tuning) -> None:
        self.batch = batch
        self.tuning = tuning
        self.own = tuning.unknowns[batch.unknown]
        self.trees = GuidedTrees(batch.kernel, tuning)
        self.formula = self.trees.formulas[batch.unknown]
        time_left, x = batch.points.time_left, batch.points.x[:, None]
        self.start = self.formula.start(time_left, x, torch.full_like(time_left, tuning.grid.cells))
        self.has_own_source = tuning.grid.cells == 1 and self.formula.has_source

    def first_part(self) -> Tensor:
        """The linear part, without a source that is sampled on its own."""
        part = self.formula.beyond_first_cell if self.has_own_source else self.formula.linear_part
        count = self.batch.group
        paths = self.start.repeated(self.batch.groups * count)
        cells, columns = self.tuning.grid.cells, self.batch.kernel.model.noise_dimension()
        noise: RandomSource
        if cells == 1:
            noise = self._sobol(count)
        elif cells * columns <= SOBOL_COLUMNS:
            # A frame is for the normals of one step.
            noise = PrincipalSteps(self._sobol(count, in_frame=False), cells)
        else:
            noise = self.batch.noise
        return self._by_group(part(paths, self.batch.gradient, noise))

    def source(self, count: int) -> Tensor:
        """So many samples of the source in each group."""
        paths = self.start.repeated(self.batch.groups * count)
        samples = self.formula.in_first_cell(paths, self.batch.gradient, self._sobol(count))
        return self._by_group(samples)

    def remainders(self, counts: dict[int, float]) -> list[Tensor]:
        """So many samples of each level in each group. A count below 1 is a chance of one."""
        batch, groups = self.batch, len(self.batch.points) * self.batch.groups
        requests, chosen = [], {}
        for level, count in counts.items():
            kind = Kind(level, batch.unknown, batch.gradient, ghosts=1)
            if count >= 1:
                paths = self.start.repeated(batch.groups * int(count))
                requests.append(Request(kind, paths, self._sobol(int(count), is_rough=True)))
            else:
                rows = chosen[level] = where_true(batch.noise.uniform(groups) < count)
                requests.append(Request(kind, self.start[rows // batch.groups]))
        if any(len(request.paths) for request in requests):
            self.trees.solve([request for request in requests if len(request.paths)])
        results = []
        for (level, count), request in zip(counts.items(), requests, strict=True):
            if not len(request.paths):
                results.append(self.zeros())
            elif level in chosen:
                results.append(
                    self._by_group(sum_by(chosen[level], request.result / count, groups))
                )
            else:
                results.append(self._by_group(request.result))
        return results

    def zeros(self) -> Tensor:
        """A part that is not there."""
        batch = self.batch
        width = 1 + batch.kernel.model.dim if batch.gradient else 1
        return batch.points.x.new_zeros(len(batch.points), batch.groups, 1, width)

    def count(self, rate: float) -> float:
        """A part's samples in a group: the power of two nearest to `rate * group`."""
        wanted = max(rate * self.batch.group, self.tuning.least_count)
        return wanted if wanted < 1 else min(self.batch.group, 2 ** round(math.log2(wanted)))

    def samples(self) -> Samples:
        """The estimates."""
        shown = [self.first_part()]
        if self.has_own_source:
            shown.append(self.source(int(max(1, self.count(self.own.source_rate)))))
        levels = [self.zeros()] * len(self.own.rates)
        if self.formula.f.reads:
            levels = self.remainders(dict(enumerate(map(self.count, self.own.rates))))
            shown.append(levels[0])
        # Higher levels are rare and small. As spikes among the trees they would pass for a tail.
        higher = torch.cat([self.zeros(), *(level.mean(2, True) for level in levels[1:])], 2)
        higher = higher.sum(2, keepdim=True)

        value = dealt_out([part[..., 0] for part in shown]) + higher[..., 0]
        last = None
        if not self.tuning.is_exact:
            last = watched(torch.stack([level.mean(2) for level in levels[-2:]], 2)).mT
        if not self.batch.gradient:
            return Samples(value, levels=last)
        gradient = torch.stack([part[..., 1:].mean(2) for part in (*shown, higher)]).sum(0)
        slope = dealt_out([watched(part)[..., 1] for part in shown]) + watched(higher)[..., 1]
        return Samples(value, gradient, slope, levels=last)

    def _sobol(self, count: int, is_rough: bool = False, in_frame: bool = True) -> SobolNoise:
        groups = len(self.batch.points) * self.batch.groups
        functions = self.formula.f.equation.functions_of_f()
        rough_times = is_rough or any(each.may_jump and each.reads_t for each in functions)
        rough_times |= self.tuning.grid.clock is not None
        frame = self.own.frame if in_frame else None
        return SobolNoise(self.batch.noise, groups, count, rough_times, self.own.g_jumps, frame)

    def _by_group(self, samples: Tensor) -> Tensor:
        return samples[:, 0].unflatten(0, (len(self.batch.points), self.batch.groups, -1))


def watched(estimates: Tensor) -> Tensor:
    """The value, and the gradient along one direction if there is one, on the last axis."""
    value = estimates[..., :1].detach()
    if estimates.shape[-1] == 1:
        return value
    return torch.cat([value, along_one_direction(estimates[..., 1:])[..., None]], -1)
