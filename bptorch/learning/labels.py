"""`Labels`: an endless dataset of labels for training."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from bptorch.errors import whole_number
from bptorch.execution.job import Job
from bptorch.execution.preparation import Preparation, checked_seed, prepare
from bptorch.execution.schedule import Round
from bptorch.learning.regions import Region, Sampler
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.points import placement
from bptorch.problems.problem import Problem, model_of
from bptorch.settings import TorchMode
from bptorch.statistics.ladder import measured_bias
from bptorch.statistics.summary import Summary
from bptorch.strategies import names
from bptorch.strategies.base import Strategy

BIAS_POINTS, BIAS_TREES, BIAS_GROUP = 8, 2**15, 2**10  # on which the bias is measured


class Labels(IterableDataset[tuple[Tensor, ...]]):
    """Batches `(t, x, label)` with `E[label] = u(t, x)`, and a fourth entry for `Du` if `gradient`.

    A least-squares fit to such labels converges to `u`, up to their `bias`, however noisy each one
    is. They come without the reliability checks of `estimate`, so check the region with that first.
    Use `DataLoader(labels, batch_size=None)`: each of its workers, and each distributed rank, has a
    stream of its own.

    Args:
        problem: the equation.
        region: `(low, high)`, numbers or `(d,)`, for `x` uniform in a box; or a callable
            `(t, generator)` that returns one row of `x` for each time, drawn with the given
            `torch.Generator`.
        t: `(low, high)` for uniform times, or one time; by default all of `[0, T]`.
        batch_size: points per batch.
        batches: batches in one pass, over all of a loader's workers; by default there is no end.
        trees: trees averaged in each label.
        seed: fixes the stream, together with `set_epoch`; by default each pass draws a new seed.
        gradient, strategy, surrogate, device, dtype: as for `estimate`.
    """

    def __init__(
        self,
        problem: Problem,
        region: tuple[Any, Any] | Sampler,
        *,
        t: Any = None,
        batch_size: int = 1024,
        batches: int | None = None,
        trees: int = 1,
        gradient: bool = False,
        strategy: Strategy | str = "auto",
        surrogate: Any = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | str | None = None,
    ) -> None:
        model_of(problem)
        self._problem = problem
        self._like = placement(None, device, dtype)
        self._region = Region(problem, region, t, self._like)
        self._size = whole_number("batch_size", batch_size)
        self._batches = math.inf if batches is None else whole_number("batches", batches)
        self._trees = whole_number("trees", trees)
        self._gradient = gradient
        self._strategy = names.resolve(strategy)
        self._surrogate = surrogate
        self._seed = None if seed is None else checked_seed(seed)
        # In shared memory, where a loader's persistent workers see it change.
        self._epoch = _shared(torch.zeros((), dtype=torch.long, device="cpu"))
        self._rank = _rank()  # a spawned worker knows nothing of the process group

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _epoch=_shared(state["_epoch"]))

    @functools.cached_property
    def bias(self) -> float:
        """A measured bound on the labels' bias, at a few points of the region.

        It is 0 unless `f` is no polynomial, or the paths are made of steps that are not exact.
        """
        seed = 0 if self._seed is None else self._seed
        with TorchMode.current(self._like.device).without_grad():
            prepared, job = self._tuned(seed, (Purpose.LABELS,), gradient=False)
            plan = dataclasses.replace(job.plan, batch=BIAS_TREES)
            job = dataclasses.replace(job, points=prepared.points[:BIAS_POINTS], plan=plan)
            (task, *rest) = job.schedule.tasks(Round(0, 0, BIAS_TREES, BIAS_GROUP))
            first = job.run(task)
            unresolved = prepared.unresolved(plan)
            if first.levels is None and first.steps is None:
                return float((unresolved.steps + unresolved.tails).max())
            summary = Summary.side_by_side([first, *map(job.run, rest)])
        stderr = summary.value.moments.stderr
        with np.errstate(all="ignore"):
            nowhere = np.zeros_like(stderr, bool)
            bias = measured_bias(summary, stderr, nowhere, plan.ladder_of_steps, unresolved)
        return float((bias.bound + unresolved.tails).max())

    def set_epoch(self, epoch: int) -> None:
        """With a fixed seed, choose which pass the next one is."""
        self._epoch.fill_(whole_number("epoch", epoch, 0))

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        seed = checked_seed(self._seed)
        stream = (Purpose.LABELS, _rank() or self._rank, int(self._epoch))
        with TorchMode.current(self._like.device).without_grad():
            prepared, job = self._tuned(seed, stream, self._gradient)

        worker = get_worker_info()
        number, step = (worker.id, worker.num_workers) if worker else (0, 1)
        while number < self._batches:
            with TorchMode.current(self._like.device).without_grad():
                batch = self._batch(prepared, job, Noise(seed, (*stream, number), self._like))
            yield batch
            number += step

    def _tuned(self, seed: int, stream: tuple[int, ...], gradient: bool) -> tuple[Preparation, Job]:
        """The problem checked, and the strategy tuned, on one batch of points of the region."""
        _, points = self._region.draw(self._size, Noise(seed, stream, self._like))
        prepared = prepare(self._problem, points, gradient, self._surrogate, seed)
        return prepared, prepared.job_of_labels(self._strategy, self._trees)

    def _batch(self, prepared: Preparation, job: Job, noise: Noise) -> tuple[Tensor, ...]:
        t, points = self._region.draw(self._size, noise)
        points = prepared.placed(points)
        job = dataclasses.replace(job, points=points, seed=noise.seed())
        labels = [prepared.surrogate_value(points).clone()]
        if job.gradient:
            Dv = prepared.surrogate_gradient(points)
            labels.append(Dv.expand(-1, -1, job.model.dim).clone())
        rounds = job.schedule.rounds(job.plan.group_size, self._trees, may_stop=False)
        for piece in job.schedule.batches(rounds):
            for label, mean in zip(labels, job.means(piece), strict=False):
                assert mean is not None
                label[piece.start : piece.stop] += piece.trees / self._trees * mean.mean(1)
        if not job.model.is_system:
            labels = [label[:, 0] for label in labels]
        return t, points.x, *labels


def _shared(tensor: Tensor) -> Tensor:
    if tensor.is_shared():
        return tensor
    with torch.inference_mode(False):
        tensor = tensor.clone()
    with contextlib.suppress(RuntimeError):  # without shared memory, a loader has no workers
        tensor.share_memory_()
    return tensor


def _rank() -> int:
    ready = torch.distributed.is_available() and torch.distributed.is_initialized()
    return torch.distributed.get_rank() if ready else 0
