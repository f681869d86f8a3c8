"""The seam on which all execution rests: a batch is a pure function of the job and its key."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.execution.schedule import Piece, Schedule, Task
from bptorch.expressions.alarms import checked_at_the_end
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths.indexing import where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.settings import TorchMode
from bptorch.statistics.bias import Decay
from bptorch.statistics.samples import Samples
from bptorch.statistics.summary import Summary, extremes_to_keep
from bptorch.strategies.along_path import with_gradient_along_path
from bptorch.strategies.base import Batch, Strategy
from bptorch.strategies.steps.levels import Levels, Sampler, Twins, group_size


@dataclass(frozen=True)
class Job:
    """All that a worker needs to compute any batch of a run.

    Attributes:
        along_path: whether `Du` is the derivative of a sample, and not a weighted one.
        levels: of the steps, if their length leaves a bias.
        refinements, halvings: how often the run has started again with one more level of the
            strategy's, and of the steps.
    """

    model: Model
    strategy: Strategy
    points: Points
    gradient: bool
    seed: int
    schedule: Schedule
    mode: TorchMode
    along_path: bool = False
    levels: Levels | None = None
    refinements: int = 0
    halvings: int = 0

    def refined(self, known_trees: int) -> "Job | None":
        """The job with less bias, on other streams; `None` if its strategy has no more to give."""
        strategy = self.strategy.with_less_bias()
        if strategy is None:
            return None
        return self.for_trees(known_trees, strategy=strategy, refinements=self.refinements + 1)

    def with_shorter_steps(self, known_trees: int) -> "Job | None":
        """The same, with one more level of steps."""
        levels = self.levels and self.levels.with_one_more()
        if levels is None:
            return None
        return self.for_trees(known_trees, levels=levels, halvings=self.halvings + 1)

    def in_a_hurry(self, first_round: int) -> "Job":
        """The job for a run that has time for a few trees only."""
        return dataclasses.replace(
            self,
            schedule=dataclasses.replace(self.schedule, first_round=first_round, known_trees=0),
            strategy=self.strategy.in_a_hurry(),
            levels=self.levels and Levels.fewest(self.model.has_given_step),
        )

    def for_trees(self, known_trees: int, **changes: Any) -> "Job":
        """The job with groups for a run of so many trees a point."""
        schedule = dataclasses.replace(self.schedule, known_trees=known_trees)
        return dataclasses.replace(self, schedule=schedule, **changes)

    def group_size(self, trees: int) -> int:
        """In a run of so many trees a point."""
        return group_size(self.strategy, trees) if self.levels else self.strategy.group_size(trees)

    @property
    def decay_of_steps(self) -> Decay:
        """For the bound on their bias."""
        return Decay(self.levels.beyond_measured, self.levels.ratio) if self.levels else Decay()

    @property
    def trees_with_graph(self) -> int:
        """The most in a batch of the backward pass."""
        with_steps = self.levels.trees_with_graph if self.levels else self.schedule.capacity
        return int(min(with_steps, self.strategy.trees_with_graph(self.points.x)))

    def run(self, task: Task, cancelled: Callable[[], bool] | None = None) -> Summary:
        """One task's summary; `CancelledError` as soon as `cancelled()` holds."""
        stretches = []
        with self._leanest_mode.without_grad():
            for pieces in self.schedule.pieces(task):
                batches = (functools.partial(self._summary, piece, cancelled) for piece in pieces)
                summaries = (
                    each() if self.points.x.is_cpu else checked_at_the_end(each) for each in batches
                )
                stretches.append(functools.reduce(Summary.merge, summaries))
        return Summary.side_by_side(stretches)

    @property
    def _leanest_mode(self) -> TorchMode:
        """Inference mode saves an eighth of the overhead. A user's code might keep its tensors."""
        if not self.points.x.is_cpu:
            return self.mode
        parts = self.strategy, getattr(self.strategy, "lifetime", None) or self.strategy
        is_ours = all(type(part).__module__.startswith("bptorch.") for part in parts)
        has_callables = any(each.has_callables for each in self.model.equations)
        return dataclasses.replace(
            self.mode, inference=self.mode.inference or (is_ours and not has_callables)
        )

    def means(self, piece: Piece) -> tuple[Tensor, Tensor | None]:
        """One batch's `u` as `(points, unknowns)`, and its `Du`, in this thread's grad mode."""
        samples = [self._sample(batch, with_bias=False) for batch in self._batches(piece)]
        u = torch.stack([each.value.mean((1, 2)) for each in samples], 1)
        Du = [each.gradient.mean(1) for each in samples if each.gradient is not None]
        return u, torch.stack(Du, 1) if Du else None

    def _summary(self, piece: Piece, cancelled: Callable[[], bool] | None) -> Summary:
        batches = self._batches(piece, cancelled)
        samples = [self._sample(batch, with_bias=True) for batch in batches]
        particles = sum(batch.kernel.budget.particles for batch in batches)
        work = sum(batch.kernel.budget.work for batch in batches)
        keep = extremes_to_keep(len(self.points))
        return Summary.of(samples, piece.group, keep, particles, work)

    def _batches(self, piece: Piece, cancelled: Callable[[], bool] | None = None) -> list[Batch]:
        """The piece's batch for each unknown, each on a stream of its own."""
        points = self.points[piece.start : piece.stop]
        restarts = self.refinements + self.halvings
        key = (*piece.key, restarts) if restarts else piece.key
        batches = []
        for unknown in self.model.unknowns:
            noise = Noise(self.seed, (Purpose.SAMPLES, *key, unknown), points.x)
            kernel = Kernel(self.model, noise, points.x, cancelled)
            batches.append(Batch(kernel, unknown, points, piece.groups, piece.group, self.gradient))
        return batches

    def _sample(self, batch: Batch, with_bias: bool) -> Samples:
        sampler = sampler_of(self.strategy, self.along_path)
        if self.levels is None:
            samples = sampler(batch)
        else:
            samples = Twins(batch, self.strategy, sampler).total(self.levels, with_bias)
        return _exact_at_horizon(_exact_on_boundary(samples, batch), batch)


def sampler_of(strategy: Strategy, along_path: bool) -> Sampler:
    """The strategy's `sample`, checked."""

    def checked(batch: Batch) -> Samples:
        samples = strategy.sample(batch)
        if not _fits(samples, batch):
            raise ProblemError(
                f"{type(strategy).__name__}.sample must return forest.samples(weights)."
            )
        return samples

    return functools.partial(with_gradient_along_path, checked) if along_path else checked


def _fits(samples: object, batch: Batch) -> bool:
    shape = (len(batch.points), batch.groups)
    if not isinstance(samples, Samples) or samples.value.shape[:-1] != shape:
        return False
    wanted = (*shape, batch.kernel.model.dim)
    return not batch.gradient or (samples.gradient is not None and samples.gradient.shape == wanted)


def _exact_on_boundary(samples: Samples, batch: Batch) -> Samples:
    """There `u` is given, if the boundary has values. `Du` is still estimated, from inside."""
    boundary = batch.kernel.model.equations[batch.unknown].boundary
    if boundary is None or boundary.values is None:
        return samples
    rows = where_true(boundary.geometry.is_on_boundary(batch.points.x))
    if not len(rows):
        return samples
    values = boundary.values.rows(*batch.kernel.place(batch.points[rows]))
    return samples._replace(value=_replaced(samples.value, rows, values[:, None]))


def _replaced(old: Tensor, rows: Tensor, new: Tensor) -> Tensor:
    return old.index_copy(0, rows, new[:, None].expand(len(rows), *old.shape[1:]))


def _exact_at_horizon(samples: Samples, batch: Batch) -> Samples:
    """At `t = T` the answer is `g`, and no weight gives its gradient."""
    rows = where_true(batch.points.time_left == 0)
    if not len(rows):
        return samples
    model, x = batch.kernel.model, batch.points.x[rows]
    value = _replaced(samples.value, rows, model.g(batch.unknown, x)[:, None])
    if samples.gradient is None:
        return samples._replace(value=value)
    attached = torch.is_grad_enabled()
    with tracking(x) as (y,):
        Dg = gradient(model.g(batch.unknown, y), y, attached)
    return samples._replace(value=value, gradient=_replaced(samples.gradient, rows, Dg))
