"""`estimate`: the solution of a problem at some points, with an error bar."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from bptorch import halting
from bptorch.autodiff.replay import Backward, Inputs
from bptorch.derivatives.request import Request
from bptorch.errors import (
    ProblemError,
    ReliabilityWarning,
    brief,
    positive_number,
    whole_number,
    within_memory,
)
from bptorch.execution.checkpoint import Checkpoint
from bptorch.execution.fingerprint import fingerprint
from bptorch.execution.preparation import Preparation, checked_seed, is_small_call
from bptorch.execution.progress import Progress
from bptorch.execution.remote import as_executor
from bptorch.execution.threads import Threads
from bptorch.files.plain_data import describe
from bptorch.halting import Stopwatch
from bptorch.problems import variants
from bptorch.problems.points import index_of, placement, query
from bptorch.problems.problem import Problem, model_of, with_first_order_steps
from bptorch.settings import refuse_transforms
from bptorch.solver.attempt import Attempt
from bptorch.solver.decide import Ending
from bptorch.solver.derivative_methods import prepared_for
from bptorch.solver.loop import Loop, with_grace
from bptorch.solver.planning import Planner
from bptorch.solver.results import Interrupted, Question, by_variant, conclude, left_unanswered
from bptorch.solver.timing import time_of_steps
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.goal import Goal
from bptorch.strategies import names
from bptorch.strategies.base import Strategy


@within_memory()
def estimate(
    problem: Problem,
    x: Any = None,
    t: Any = 0.0,
    *,
    trees: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    rtol: float | Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    strategy: Strategy | str | dict[str, Any] = "auto",
    gradient: bool = False,
    derivatives: Sequence[str] | None = None,
    surrogate: Callable[[Tensor, Tensor], Tensor] | dict[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    common: bool = False,
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate `u(t, x)` by branching diffusions.

    The run ends at the first of `trees`, the tolerance and `max_seconds`; with none of them, after
    100,000 trees. The result is differentiable in `x` and in every parameter of the problem.
    Given a tolerance or `max_seconds`, the default strategy learns a surrogate if it needs one.

    Args:
        problem: the equation.
        x: a number (the same in every coordinate), `(d,)` or `(..., d)`; by default `problem.x0`.
        t: times in `[0, T]`, broadcast against the points.
        trees: trees per point.
        atol, rtol: stop once every `stderr + bias` is trusted, and at most
            `max(atol, rtol * |value|)`. A number is the value's tolerance. A dict has the keys
            "value" and the names of derivatives, and holds for each of their entries.
        max_seconds: stop after this long, the pilot and any training included.
        strategy: a `Strategy`, or the lower-case name of one.
        gradient: estimate `Du` too. That is the derivative "x".
        derivatives: any of "x", "xx" for the Hessian, "t", and the names of params. Each is in the
            result's `derivatives`, with an error bar of its own.
        surrogate: a smooth approximation `v(t, x)` of `u`. Only `u - v` is then sampled.
        vary: values for some of the problem's params, as in `{"K": [80, 100, 120]}`. The result
            has a leading axis for them. They share their random numbers, and paths that they do not
            move.
        common: whether the points share their random numbers, so that their differences are sharp.
        seed: fixes the result, whatever runs it; by default drawn from torch's global generator.
        device, dtype: by default those of `x` if it is a tensor, else torch's defaults.
        workers: threads to run on; by default torch's thread count, or one on a GPU.
        executor: runs the batches in place of threads: any `Executor`, or a Dask client.
        checkpoint: a file that keeps the run's progress, from which the same call resumes.
        progress: whether to draw a progress bar; by default, on long runs in a terminal.

    Raises:
        ProblemError: for bad input.
        BudgetError: if the population of particles explodes, or the memory is full.

    Warns:
        ReliabilityWarning: if an error bar cannot be trusted, or the run fell short of its goal.
    """
    refuse_transforms()
    stopwatch = Stopwatch(
        None if max_seconds is None else positive_number("max_seconds", max_seconds)
    )
    asked, varied = problem, variants.checked_vary(problem, vary)
    request = Request.of(problem, derivatives, gradient, varied, at_x0=x is None)
    problem, goal = request.problem, Goal.of(trees, atol, rtol, max_seconds, request.names)
    if common not in (True, False):
        raise ProblemError(f"common must be True or False, not {brief(common)}.")
    strategy = names.resolve(strategy)
    workers = None if workers is None else whole_number("workers", workers)
    executor = as_executor(executor)
    bar = Progress(progress)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store and store.has_first_order_steps:
        problem = with_first_order_steps(problem)
    points, attached_x, shape = query(problem, x, t, placement(x, device, dtype))
    seed = checked_seed(store.seed if store and seed is None else seed)

    question = Question(problem, points, shape, request, strategy, seed)
    is_small, deadline, least_seconds = (
        is_small_call(goal, points),
        with_grace(stopwatch.limit),
        0.0,
    )

    def begin(threads: Threads) -> tuple[Preparation, Inputs] | None:
        """Follow pilot paths from the points, and refuse what cannot be estimated."""
        nonlocal least_seconds
        if deadline < math.inf:
            least_seconds = threads.call(time_of_steps, model_of(problem), points, seed)
        if least_seconds > deadline and not (store and store.content):
            return None
        prepared = threads.call(prepared_for, request, problem, points, surrogate, seed, is_small)
        prepared = dataclasses.replace(prepared, is_common=bool(common))
        if store:
            options = {
                "choice of derivatives": prepared.request.sampled,
                "choice of common": common,
            }
            store.adopt(threads.call(fingerprint, prepared, describe(strategy), options))
        return prepared, Inputs.of(prepared, attached_x)

    def backward(answer: Attempt) -> Backward:
        learned = answer.solution
        again = functools.partial(
            estimate, problem, points.x.view(*shape, -1), t, seed=seed,
            strategy=strategy if learned is None else answer.plan.strategy,
            surrogate=surrogate if learned is None else learned,
        )  # fmt: skip
        return Backward(answer.prepared, inputs, answer.job, goal, again, workers)

    loop, ending = None, Ending.TIME
    with halting.sigterm_as_ctrl_c(), Threads(workers, points.x.device, is_small) as threads:
        begun = halting.unless(lambda: stopwatch.seconds >= deadline, lambda: begin(threads))
        if begun is not None:
            prepared, inputs = begun
            planner = Planner(prepared, strategy, goal, stopwatch, threads)
            loop = Loop(planner, store, executor, workers, bar)
            try:
                ending = loop.run()
            except KeyboardInterrupt:
                if loop.answer() is None and loop.learner.latest is None:
                    raise
                ending = Ending.INTERRUPT

    result, falls_short = conclude(question, loop, ending, backward, stopwatch, least_seconds)
    if not result.trees:
        result = left_unanswered(result, attached_x, has_stored=bool(store and store.content))
    seconds = stopwatch.seconds + (store.seconds if store else 0.0)
    vars(result).update(seconds=seconds, index=index_of(x, shape), problem=asked)
    if varied:
        result = by_variant(result, asked, varied)
    if loop and ending is Ending.INTERRUPT:
        raise Interrupted(result, None if varied else loop.learner.latest)
    if falls_short or not all(
        each.reliable.all() for each in (result, *result.derivatives.values())
    ):
        warnings.warn(" ".join(result.warnings), ReliabilityWarning, stacklevel=3)
    return result
