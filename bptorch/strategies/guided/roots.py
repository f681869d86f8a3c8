"""The roots of guided trees, sampled a group at a time.

A group gives each part of the formula a fixed number of samples, on Sobol points of its own.
"""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from bptorch.paths.indexing import sum_by, where_true
from bptorch.paths.sobol import PrincipalSteps, RandomSource, SobolNoise
from bptorch.statistics.samples import Samples
from bptorch.strategies.batch import Batch, Draw
from bptorch.strategies.guided import constants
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

    def first_part(self) -> Samples:
        """The linear part, without a source that is sampled on its own."""
        part = self.formula.beyond_first_cell if self.has_own_source else self.formula.linear_part
        count = self.batch.group
        paths = self.start.repeated(self.batch.groups * count)
        cells, columns = self.tuning.grid.cells, self.batch.kernel.model.noise_dimension()
        noise: RandomSource
        if cells == 1:
            noise = self._sobol(count)
        elif cells * columns <= constants.SOBOL_COLUMNS:
            # A frame is for the normals of one step.
            noise = PrincipalSteps(self._sobol(count, in_frame=False), cells)
        else:
            noise = self.batch.noise
        return self._by_group(part(paths, self.batch.gradient, noise))

    def source(self, count: int) -> Samples:
        """So many samples of the source in each group, unless it is within the `first_part`."""
        if not self.has_own_source:
            return self.zeros()
        paths = self.start.repeated(self.batch.groups * count)
        samples = self.formula.in_first_cell(paths, self.batch.gradient, self._sobol(count))
        return self._by_group(samples)

    def remainders(self, counts: dict[int, float]) -> list[Samples]:
        """So many samples of each level in each group. A count below 1 is a chance of one."""
        if not self.formula.f.reads:
            return [self.zeros()] * len(counts)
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

    def zeros(self) -> Samples:
        """A part that is not there."""
        batch = self.batch
        width = 1 + batch.kernel.model.dim if batch.gradient else 1
        return self._by_group(batch.points.x.new_zeros(len(batch.points) * batch.groups, 1, width))

    def count(self, rate: float) -> float:
        """A part's samples in a group, or with no `least_count`, perhaps a chance of one."""
        wanted = max(rate * self.batch.group, self.tuning.least_count)
        return wanted if wanted < 1 else self.batch.count(rate)

    def samples(self) -> Samples:
        """The estimates."""
        source = self.source(self.batch.count(self.own.source_rate))
        total = self.first_part().plus([source] if self.has_own_source else [])
        levels = self.remainders(dict(enumerate(map(self.count, self.own.rates))))
        return total.plus(levels) if self.tuning.is_exact else total.plus_ladder(levels)

    def parts(self) -> Iterator[Draw]:
        """For a trial: the linear part, the source, and the first levels."""
        batch, functions = self.batch, self.formula.f.equation.functions_of_f()
        is_local = any(function.reads_t or function.reads_x for function in functions)
        factor = constants.LOCAL_FACTOR if is_local else 1
        # One cell is cheap, and in small groups its noise would hide all the rest.
        group = batch.group * (constants.LINEAR_TRIAL if self.tuning.grid.cells == 1 else 1)
        paths = Roots(dataclasses.replace(batch, group=group), self.tuning)
        yield batch.part(paths.first_part())
        yield batch.part(paths.source(group), least=factor * constants.LEAST_SOURCE_RATE)
        last = min(self.tuning.levels, constants.FIRST_LEVELS)
        for level in range(1 if self.tuning.is_exact else last + 1):
            count = batch.count(1 / 2 / 4**level / max(self.tuning.paths / 4, 1) ** 0.5)
            (samples,) = self.remainders({level: count})
            least = 0.0 if level else factor * constants.LEAST_RATE
            yield batch.part(samples, least=least, is_rung=not self.tuning.is_exact)

    def _sobol(self, count: int, is_rough: bool = False, in_frame: bool = True) -> SobolNoise:
        groups = len(self.batch.points) * self.batch.groups
        functions = self.formula.f.equation.functions_of_f()
        rough_times = is_rough or any(each.may_jump and each.reads_t for each in functions)
        rough_times |= self.tuning.grid.clock is not None
        frame = self.own.frame if in_frame else None
        rough_steps = self.own.g_jumps or bool(self.batch.bump)
        return SobolNoise(self.batch.noise, groups, count, rough_times, rough_steps, frame)

    def _by_group(self, estimates: Tensor) -> Samples:
        rows = estimates[:, 0].unflatten(0, (len(self.batch.points), self.batch.groups, -1))
        return Samples.of(rows[..., 0], rows[..., 1:] if self.batch.gradient else None)
