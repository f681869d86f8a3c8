"""What a piece of work will cost, in seconds, before it starts. Only a call with a limit asks."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from bptorch.diagnostics import stepping
from bptorch.execution.job import Job
from bptorch.execution.schedule import Round, Task
from bptorch.halting import Stopwatch
from bptorch.paths.kernel import Kernel, share_of_steps
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.tally import particle_size
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.strategies.steps.halvings import Halvings

TIMED_TREES, LARGEST_TIMED_GROUP = 8, 1024
TIMED_STEPS = 16
PILOT_MOVES, BRANCHING_MOVES = 2, 6  # made one after another by the pilot, and by a batch of trees
BATCH_OVERHEAD = 1e5  # numbers, that a batch takes beside its moves
BRIEF = 0.02  # seconds, which the first use of some operations may take

A = TypeVar("A")


class Timing(NamedTuple):
    """The seconds of one tree at every point, and those that each round adds."""

    per_tree: float = 0.0
    per_round: float = 0.0


def _timed(work: Callable[[], A]) -> tuple[float, A]:
    """The seconds that it takes, and its result. Brief work is timed at its second run."""
    for _ in range(2):
        stopwatch = Stopwatch()
        result = work()
        if stopwatch.seconds > BRIEF:
            break
    return stopwatch.seconds, result


def time_of_plan(job: Job, first: Round, trees: int, workers: int) -> Timing:
    """For a run's first so many trees a point. Two groups at one point are timed and discarded."""
    group = min(first.group, LARGEST_TIMED_GROUP, job.plan.strategy.group_size(2**40))
    timed = Round(0, 0, max(2, TIMED_TREES // group) * group, group)
    earliest = int(job.points.time_left.argmax())
    steps, plan = job.plan.steps, dataclasses.replace(job.plan, steps=None)
    one_point = dataclasses.replace(job, plan=plan, purpose=Purpose.TIMING)
    seconds, summary = _timed(functools.partial(one_point.run, Task(timed, earliest, earliest + 1)))
    work, overhead = summary.work * particle_size(job.model.dim), summary.overhead
    seconds_per_number = seconds / (work + overhead + BATCH_OVERHEAD)
    if steps:
        doubling, moves = share_of_steps(job.model), 1 + 2 * len(steps.rates)
        overhead *= doubling * steps.cost(1) + (1 - doubling) * moves
        work *= steps.cost(first.group)
    if plan.work and not job.derivatives:
        work = plan.work * particle_size(job.model.dim) * timed.trees

    overhead *= len(job.points) if job.is_common else 1
    # Each batch has its overhead, and batches run side by side.
    per_tree = len(job.points) * (
        work / timed.trees + overhead / plan.batch / (len(job.points) if job.is_common else 1)
    )
    side_by_side = min(workers, math.ceil(len(job.points) * trees / plan.batch))
    return Timing(seconds_per_number * per_tree / side_by_side, seconds_per_number * overhead)


def time_of_steps(model: Model, points: Points, seed: int) -> float:
    """About the least time in which the pilot and one batch can take all their steps."""
    if model.steady or (model.is_exact and model.geometry is None):
        return 0.0
    model = stepping.settled(model, points, seed)
    start = points[points.time_left.argmax()[None]].repeat(TIMED_TREES)
    kernel = Kernel(model, Noise(seed, (Purpose.TIMING,), start.x), start.x)
    rungs = 1 if model.is_exact else Halvings.fewest(model).cost(1)
    seconds = 0.0
    for unknown, equation in enumerate(model.equations):
        steps = float(start.time_left[0]) / equation.steps.longest
        if steps < 8 * TIMED_STEPS or equation.absorbs:  # whose paths may all end early
            continue
        duration = start.time_left * (TIMED_STEPS / steps)
        of_some, _ = _timed(functools.partial(kernel.advance, unknown, start, duration))
        moves = PILOT_MOVES + rungs * (BRANCHING_MOVES if equation.reads else 1)
        seconds += of_some * steps / TIMED_STEPS * moves
    return seconds
