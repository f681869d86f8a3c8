"""From a call's best attempt to the `Estimate` that the user sees."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.autodiff.replay import Backward
from bptorch.derivatives.request import GRADIENT, Request
from bptorch.halting import Stopwatch
from bptorch.learning.solution import Solution
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, has_exercise, model_of
from bptorch.problems.variants import Vary
from bptorch.solver import story
from bptorch.solver.attempt import Attempt
from bptorch.solver.decide import Ending
from bptorch.solver.loop import Loop
from bptorch.solver.verdicts import Verdicts
from bptorch.statistics.derivative import ARRAYS, Derivative
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.summary import Summary

AT_HORIZON = (
    "At t = T the solution is the terminal value g itself. Time runs backwards here: for the state "
    "a time T after g, ask for t = 0."
)
_BY_UNKNOWN = (
    "value", "stderr", "bias", "gradient", "gradient_stderr", "defect", "tail_index", "reliable",
)  # fmt: skip


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run, with the estimate so far, and the network so far if there is one."""

    def __init__(self, estimate: Estimate, solution: Solution | None) -> None:
        super().__init__()
        self.estimate = estimate
        self.solution = solution


@dataclass(frozen=True)
class Question:
    """What a call asks. `shape` is that of its points."""

    problem: Problem
    points: Points
    shape: tuple[int, ...]
    request: Request
    strategy: Any
    seed: int

    def unanswered(self) -> Estimate:
        """An estimate with no samples: NaN, and not reliable."""
        model, x = model_of(self.problem), self.points.x
        shape = (*self.shape, len(model.equations)) if model.is_system else self.shape
        u = x.new_full(shape, math.nan)
        derivatives = {}
        for name in self.request.names:
            blank = x.new_full((*shape, *self.request.shape(name)), math.nan)
            derivatives[name] = Derivative(
                blank, blank, blank, torch.zeros_like(blank, dtype=torch.bool)
            )
        Du = derivatives[GRADIENT].value if GRADIENT in derivatives else None
        return Estimate(
            value=u,
            stderr=u,
            bias=u,
            gradient=Du,
            gradient_stderr=Du,
            derivatives=derivatives,
            defect=None,
            tail_index=u,
            reliable=torch.zeros_like(u, dtype=torch.bool),
            trees=0,
            particles=0,
            seconds=0.0,
            seed=self.seed,
            strategy=self.strategy,
            warnings=(),
            bounds=(u, u) if has_exercise(self.problem) else None,
            problem=self.problem,
            x=x.view(*self.shape, -1).clone(),
            t=(model.horizon - self.points.time_left).view(self.shape).clamp_min(0),
        )

    def answered(self, attempt: Attempt, verdicts: Verdicts, backward: Backward) -> Estimate:
        """An attempt's estimate, linked to autograd. Points that it has not reached stay NaN."""
        blank, prepared, like = self.unanswered(), attempt.prepared, self.points.x
        summary, verdict = verdicts.summary, verdicts.value

        def tensor(array: np.ndarray) -> Tensor:
            is_flag = array.dtype == bool
            whole = np.full((len(like), *array.shape[1:]), False if is_flag else np.nan)
            whole[: len(array)] = array
            return torch.from_numpy(whole).to(like.device, torch.bool if is_flag else like.dtype)

        def shaped(values: Tensor) -> Tensor:
            return values.reshape(blank.value.shape + values.shape[2:])

        derivatives = {}
        for name, own in verdicts.of_derivatives().items():
            arrays = own.value, own.stderr, own.bias.bound, own.reliable
            parts = (tensor(each).view_as(blank.derivatives[name].value) for each in arrays)
            groups = (summary.derived or {}).get(name, summary).value.moments.groups
            derivatives[name] = Derivative(*parts, groups)  # type: ignore[arg-type, call-arg]
        u, slope = tensor(verdict.value), derivatives.get(GRADIENT)
        Du = slope.value.view(*u.shape, -1) if slope else None
        u, Du = backward.attach(u, Du, summary.trees)
        if slope and Du is not None:
            derivatives[GRADIENT] = slope = dataclasses.replace(slope, value=shaped(Du))

        half_gap = np.broadcast_to(verdict.bias.half_gap, verdict.value.shape)
        lower, upper = (shaped(tensor(verdict.value + side * half_gap)) for side in (-1, 1))
        return dataclasses.replace(
            blank,
            bounds=blank.bounds and (lower, upper),
            value=shaped(u),
            stderr=shaped(tensor(verdict.stderr)),
            bias=shaped(tensor(verdict.bias.bound)),
            gradient=slope.value if slope else None,
            gradient_stderr=slope.stderr if slope else None,
            derivatives=derivatives,
            defect=shaped(tensor(summary.value.moments.mean)) if prepared.surrogates else None,
            tail_index=shaped(tensor(verdict.tail_index)),
            reliable=shaped(tensor(verdict.reliable)),
            trees=summary.trees,
            particles=summary.particles,
            surrogate=attempt.solution,
            strategy=attempt.plan.strategy,
            groups=summary.value.moments.groups,
        )


def conclude(
    question: Question,
    loop: Loop | None,
    ending: Ending,
    backward: Callable[[Attempt], Backward],
    stopwatch: Stopwatch,
    least_seconds: float,
) -> tuple[Estimate, bool]:
    """A call's estimate with its warnings and its story, and whether it fell short of its goal."""
    answer, lines = (loop.answer(), loop.story(ending)) if loop else (None, [])
    summary = answer.summary() if answer else None
    if loop is None or answer is None or summary is None:
        if loop and loop.now:
            least_seconds = max(least_seconds, loop.now.seconds + loop.now.timing.per_round)
        why = story.no_sample(stopwatch.limit, least_seconds, stopwatch.seconds)
        why = story.INTERRUPTED if ending is Ending.INTERRUPT else why
        return dataclasses.replace(
            question.unanswered(), warnings=(why,), story=(*lines, why)
        ), True

    with np.errstate(all="ignore"):
        verdicts = answer.verdicts(summary)
        shortcoming = story.shortcoming(answer, summary, ending)
        result = question.answered(answer, verdicts, backward(answer))
    doubts = verdicts.value.warnings(ending is Ending.TIME)
    for name, own in verdicts.sampled.items():
        doubts += own.warnings(ending is Ending.TIME, f" derivative in {name}")
    warnings = filter(None, [*doubts, shortcoming, loop.failure, *_notes(answer, summary)])
    if sum(line.startswith("Attempt") for line in lines) > 1:
        lines.append(f"The answer is that of {story.name(answer)}.")
    return dataclasses.replace(result, warnings=tuple(warnings), story=tuple(lines)), bool(
        shortcoming
    )


def by_variant(result: Estimate, problem: Problem, vary: Vary) -> Estimate:
    """The estimate of the variants' system, as one of the problem with a leading axis for them."""
    assert result.x is not None and result.t is not None
    count, axis = len(next(iter(vary.values()))), result.t.dim()

    def arranged(values: Tensor | None) -> Tensor | None:
        if values is None:
            return None
        values = values.unflatten(axis, (count, -1)).movedim(axis, 0)
        return (values if model_of(problem).is_system else values.squeeze(axis + 1)).contiguous()

    changes: dict[str, Any] = {name: arranged(getattr(result, name)) for name in _BY_UNKNOWN}
    changes["derivatives"] = {
        name: dataclasses.replace(own, **{key: arranged(getattr(own, key)) for key in ARRAYS})  # type: ignore[arg-type]
        for name, own in result.derivatives.items()
    }
    changes["bounds"] = result.bounds and tuple(map(arranged, result.bounds))
    x, t = (each.expand(count, *each.shape) for each in (result.x, result.t))
    index = None if result.index is None else result.index.append([result.index] * (count - 1))
    vary = {name: values.detach().clone() for name, values in vary.items()}
    return dataclasses.replace(
        result, problem=problem, x=x, t=t, index=index, vary=vary, surrogate=None, **changes
    )


def left_unanswered(result: Estimate, x: Tensor, has_stored: bool) -> Estimate:
    """An estimate with no samples, whose derivatives are NaN too."""
    assert result.problem is not None
    functions = (f for each in model_of(result.problem).equations for f in each.all_functions())
    inputs = [
        each for each in (x, *(t for f in functions for t in f.tensors)) if each.requires_grad
    ]
    value = result.value * sum((each.sum().to(x) for each in inputs), x.new_ones(()))
    stored = ("The samples in its checkpoint are intact.",) * has_stored
    return dataclasses.replace(result, value=value, warnings=(*result.warnings, *stored))


def _notes(attempt: Attempt, summary: Summary) -> list[str | None]:
    """The warnings on an answer, beside its verdict's and any on its goal."""
    points, found = len(attempt.prepared.points), list[str | None]()
    if summary.points < points:
        found.append(f"Only the first {summary.points:,} of {points:,} points were reached.")
    if attempt.findings.at_horizon.all():
        found.append(AT_HORIZON)
    return [*found, *dict.fromkeys(each.diffusion.bias for each in attempt.job.model.equations)]
