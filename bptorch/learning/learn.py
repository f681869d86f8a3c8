"""`learn`: a smooth approximation of `u`, from the equation alone."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bptorch import halting
from bptorch.errors import (
    BptorchError,
    ProblemError,
    brief,
    positive_number,
    whole_number,
    within_memory,
)
from bptorch.execution.preparation import checked_seed, prepare
from bptorch.execution.progress import Progress
from bptorch.execution.schedule import Round
from bptorch.execution.threads import Threads
from bptorch.halting import Stopwatch
from bptorch.learning import constants
from bptorch.learning.regions import Region, Sampler
from bptorch.learning.solution import Solution
from bptorch.learning.training import Limits
from bptorch.learning.ways import GENERAL, GRID, NAMES, Ways
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.points import Points, placement, query
from bptorch.problems.problem import Problem, model_of
from bptorch.settings import refuse_transforms
from bptorch.statistics.goal import Goal
from bptorch.statistics.summary import Summary
from bptorch.strategies.guided.strategy import Guided
from bptorch.strategies.plan import Plan
from bptorch.strategies.tuner import Tuner

TRAINING_SHARE = 0.85  # of `max_seconds`. The rest is for measuring the error
#: The error is measured at so many points, each with so many trees, in groups of this size.
ERROR_POINTS, ERROR_TREES, ERROR_GROUP = 32, 16, 8


@within_memory()
def learn(
    problem: Problem,
    region: tuple[Any, Any] | Sampler | None = None,
    *,
    steps: int | None = None,
    max_seconds: float | None = None,
    network: nn.Module | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Learn `v(t, x)` for `u`, over a region, all times, and the paths from there.

    In one to three dimensions it comes from a grid. Otherwise a network is trained along paths that
    it guides itself. Its `error` is then measured at fresh points of the region.

    Args:
        problem: the equation.
        region: as for `Labels`; by default `problem.x0`.
        steps: of training. A grid gets about as much work.
        max_seconds: stop after about this long.
        network: your own module `v(t, x)`, to be trained in place.
        seed: fixes the result, unless `max_seconds` ends it; by default drawn from torch's global
            generator.
        device, dtype: by default those of the `network`, else torch's defaults.
        progress: whether to draw a progress bar; by default, on long runs in a terminal.

    Raises:
        KeyboardInterrupt: after Ctrl-C in training, with the network so far as its `solution`.
    """
    refuse_transforms()
    model_of(problem)
    seconds = None if max_seconds is None else positive_number("max_seconds", max_seconds)
    steps, stopwatch = None if steps is None else whole_number("steps", steps), Stopwatch(seconds)
    limits = Limits(steps, Stopwatch(seconds and TRAINING_SHARE * seconds))
    weights = None if network is None else _first_weights(network)
    bar, seed = Progress(progress), checked_seed(seed)

    with torch.inference_mode(False):
        like = placement(weights, device, dtype)
        if region is None:
            x0 = query(problem, None, 0.0, like).points.x[0]
            region = (x0, x0)
        at_any_time, at_first = (Region(problem, region, t, like) for t in (None, 0.0))

        def starts(count: int, noise: Noise) -> Points:
            """A third are at `t = 0`, which no path from a later time would show."""
            parts = (
                at_first.draw(count // 3, noise)[1],
                at_any_time.draw(count - count // 3, noise)[1],
            )
            return Points(torch.cat([p.time_left for p in parts]), torch.cat([p.x for p in parts]))

        with halting.sigterm_as_ctrl_c(), Threads(None, like.device) as threads:
            points = starts(constants.PATHS, Noise(seed, (Purpose.LEARNING, 0), like))
            prepared = threads.call(prepare, problem, points, False, None, seed)
            work = steps * constants.GRID_STEP_WORK if steps else constants.USUAL_GRID_WORK
            ways = Ways(prepared, starts, _aim, work)
            solution = _learned(ways, network, limits, threads, bar)

            fresh = at_any_time.draw(ERROR_POINTS, Noise(seed, (Purpose.LEARNING, 4), like))[1]
            measure = functools.partial(measured_error, problem, solution, fresh, seed)
            try:
                with contextlib.suppress(BptorchError):  # it is too poor to be corrected
                    error = halting.unless(
                        lambda: stopwatch.left <= 0, lambda: threads.call(measure)
                    )
                    solution.error = math.nan if error is None else error
            except KeyboardInterrupt as interrupt:
                vars(interrupt)["solution"] = solution
                raise
    return solution


def _first_weights(network: Any) -> Tensor:
    """The first parameter that training would change in a user's module, which must have one."""
    if isinstance(network, Solution):
        raise ProblemError("A Solution cannot be trained further. Learn again, with more steps.")
    for parameter in network.parameters() if isinstance(network, nn.Module) else ():
        if parameter.requires_grad:
            return parameter
    raise ProblemError(
        f"network must be an nn.Module with parameters to train, not {brief(network)}."
    )


def _aim(u: np.ndarray) -> np.ndarray:
    """The error at which a grid is fine enough, for values `(points, unknowns)`."""
    return np.asarray(constants.GRID_RTOL * np.abs(u).max(0))


def _learned(
    ways: Ways, module: nn.Module | None, limits: Limits, threads: Threads, bar: Progress
) -> Solution:
    """The solution of the first way to learn that gives one. The last way always does."""
    training = solution = None
    try:
        for name in NAMES if module is None else [GENERAL]:
            training = threads.call(ways.begin, name, module)
            if training is None:
                continue
            own = dataclasses.replace(limits, last_step=None) if name == GRID else limits
            advance = functools.partial(training.advance, own, threads, bar)
            while halting.unless(lambda: limits.stopwatch.left <= 0, advance):
                pass
            if solution := training.solution:
                break
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["solution"] = training and training.solution
        raise
    finally:
        bar.close()
    assert solution is not None
    return solution


def measured_error(problem: Problem, solution: Solution, points: Points, seed: int) -> float:
    """The root mean square of `u - v`, for the unknown with the largest. It errs on the high side.

    The square of a correction, less its variance, has the mean `(u - v)^2`. The standard error of
    the mean over the points is added to that.
    """
    prepared = prepare(problem, points, False, solution, seed)
    tuner = Tuner(prepared.survey, seed, Goal(ERROR_TREES), Stopwatch(), has_error_bar=True)
    plan = Plan.tuned(Guided(), tuner, along_path=False)
    job = prepared.job(dataclasses.replace(plan, batch=ERROR_POINTS * ERROR_TREES))
    tasks = job.schedule.tasks(Round(0, 0, ERROR_TREES, ERROR_GROUP))
    moments = Summary.side_by_side([*map(job.run, tasks)]).value.moments
    with np.errstate(all="ignore"):
        squares = moments.mean**2 - moments.stderr**2
        bound = squares.mean(0).clip(0) + squares.std(0) / math.sqrt(len(squares))
    return math.sqrt(bound.max())
