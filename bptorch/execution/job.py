"""The seam on which all execution rests: a batch is a pure function of the job and its key."""

import dataclasses
import functools
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.derivatives.differences import Differences
from bptorch.derivatives.pathwise import Pathwise
from bptorch.execution.schedule import Piece, Round, Schedule, Task
from bptorch.expressions.alarms import checked_at_the_end
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths.indexing import join, where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.sharing import SharedMoves, Tape
from bptorch.paths.tally import Tally
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.settings import TorchMode
from bptorch.statistics.goal import Goal
from bptorch.statistics.samples import Samples
from bptorch.statistics.summary import Summary, extremes_to_keep
from bptorch.strategies.batch import Batch
from bptorch.strategies.plan import Plan


@dataclass(frozen=True)
class Job:
    """All that a worker needs to compute any batch of a plan.

    Attributes:
        derivatives: the estimator of each that has samples of its own.
        is_common: whether all the points draw the same random numbers.
    """

    model: Model
    plan: Plan
    points: Points
    gradient: bool
    seed: int
    mode: TorchMode
    purpose: Purpose = Purpose.SAMPLES
    derivatives: Mapping[str, Differences | Pathwise] = dataclasses.field(default_factory=dict)
    is_common: bool = False

    @property
    def schedule(self) -> Schedule:
        """How its trees are cut into tasks and batches."""
        plan = self.plan
        sizes = plan.batch, plan.first_round, plan.run, plan.least_round
        return Schedule(len(self.points), *sizes, self.is_common)

    def rounds(self, goal: Goal, number: int = 0, done: int = 0) -> Iterator[Round]:
        """The rounds towards a goal, after `number` of them with `done` trees."""
        plan, schedule = self.plan, self.schedule
        if not plan.first_round:
            shortest = min(plan.strategy.shortest_run(), goal.trees or sys.maxsize)
            schedule = dataclasses.replace(schedule, run=max(plan.run, shortest))
        return schedule.rounds(plan.group_size, goal.trees, goal.is_open_ended, number, done)

    def run(self, task: Task) -> Summary:
        """One task's summary."""
        stretches = []
        with self._leanest_mode.without_grad():
            for pieces in self.schedule.pieces(task):
                batches = (functools.partial(self._summary, piece) for piece in pieces)
                summaries = (
                    each() if self.points.x.is_cpu else checked_at_the_end(each) for each in batches
                )
                stretches.append(functools.reduce(Summary.merge, summaries))
        return Summary.side_by_side(stretches)

    @property
    def _leanest_mode(self) -> TorchMode:
        """Inference mode saves an eighth of the overhead. A user's code might keep its tensors."""
        has_graph = any(isinstance(each, Pathwise) for each in self.derivatives.values())
        if has_graph or not self.points.x.is_cpu:
            return self.mode
        strategy = self.plan.strategy
        parts = strategy, getattr(strategy, "lifetime", None) or strategy
        is_ours = all(type(part).__module__.startswith("bptorch.") for part in parts)
        has_callables = any(each.has_callables for each in self.model.equations)
        return dataclasses.replace(
            self.mode, inference=self.mode.inference or (is_ours and not has_callables)
        )

    def means(self, piece: Piece) -> tuple[Tensor, Tensor | None]:
        """One batch's `u`, `(points, groups, unknowns)`, and `Du`, in this thread's grad mode."""
        u, Du = [], []
        for _, batches in self._batches(piece):
            samples = [self._sample(batch, with_bias=False) for batch in batches]
            u.append(torch.stack([each.value.mean(2) for each in samples], 2))
            gradients = [each.gradient for each in samples if each.gradient is not None]
            Du += [torch.stack(gradients, 2)] if gradients else []
        return join(u), join(Du) if Du else None

    def _summary(self, piece: Piece) -> Summary:
        summaries, keep = [], extremes_to_keep(len(self.points))
        sampler = functools.partial(self._sample, with_bias=True)
        for rows, batches in self._batches(piece):
            samples, tally, derived = [*map(sampler, batches)], Tally(self.points.x), {}
            for name, estimator in self.derivatives.items():
                aside = [self._aside(each, piece) for each in batches]
                pieces = map(Summary.of_columns, estimator.sample(sampler, aside, rows))
                derived[name] = functools.reduce(Summary.merge, pieces)
            for batch in batches:
                tally.add(batch.kernel.tally)
            summary = Summary.of(samples, piece.group, keep, tally)
            summaries.append(dataclasses.replace(summary, derived=derived or None))
        return Summary.side_by_side(summaries)

    def _batches(self, piece: Piece) -> Iterator[tuple[slice, list[Batch]]]:
        """The piece's batch for each unknown, with its points' rows; or one for each point."""
        tapes = [Tape() for _ in self.model.unknowns]
        width = 1 if self.is_common else piece.stop - piece.start
        for first in range(piece.start, piece.stop, width):
            rows = slice(first, first + width)
            points, batches = self.points[rows], []
            shared = SharedMoves() if self.model.variants > 1 else None
            for unknown, tape in enumerate(tapes):
                own = tape.rewound() if self.is_common else None
                kernel = Kernel(
                    self.model, self._noise(piece, unknown), points.x, shared=shared, tape=own
                )
                batches.append(
                    Batch(kernel, unknown, points, piece.groups, piece.group, self.gradient)
                )
            yield rows, batches

    def _noise(self, piece: Piece, unknown: int, *more: int) -> Noise:
        """A stream that only the unknown's variants share."""
        key = (*piece.key, self.plan.stream) if self.plan.stream or more else piece.key
        own = unknown % self.model.per_variant
        return Noise(self.seed, (self.purpose, *key, own, *more), self.points.x)

    def _aside(self, batch: Batch, piece: Piece) -> Batch:
        """The batch on the stream of its derivatives."""
        kernel = batch.kernel.on(self.model)
        kernel.noise = self._noise(piece, batch.unknown, 0)
        return dataclasses.replace(batch, kernel=kernel)

    def _sample(self, batch: Batch, with_bias: bool) -> Samples:
        samples = self.plan.sample(batch, with_bias)
        return _exact_at_horizon(_exact_on_boundary(samples, batch), batch)


def _exact_on_boundary(samples: Samples, batch: Batch) -> Samples:
    """There `u` is given, if the boundary has values. `Du` is still estimated, from inside."""
    boundary = batch.kernel.model.equations[batch.unknown].boundary
    if boundary is None or not boundary.stops:
        return samples
    rows = where_true(boundary.is_held_at(batch.points.x))
    if not len(rows):
        return samples
    values = boundary.held_value(*batch.kernel.place(batch.points[rows]))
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
