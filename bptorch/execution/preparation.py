"""All that happens before the first sample, for `estimate` and `Labels` alike."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from bptorch.derivatives.differences import Differences
from bptorch.derivatives.lines import Lines
from bptorch.derivatives.pathwise import Pathwise
from bptorch.derivatives.request import Request
from bptorch.diagnostics import features, refusals, resolution, rounding, stepping
from bptorch.diagnostics.coefficients import require_own_coefficients
from bptorch.diagnostics.divergence import Divergence, outgrows_the_noise
from bptorch.diagnostics.findings import Findings, InUse, Unresolved
from bptorch.diagnostics.pilot_paths import PilotPaths, kept_paths
from bptorch.diagnostics.settling import with_long_horizon
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError, brief, whole_number
from bptorch.execution.job import Job
from bptorch.halting import Stopwatch
from bptorch.paths.tally import particle_size
from bptorch.problems.defect import defect_model
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model, Steady
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, model_of
from bptorch.problems.surrogate import Surrogate, surrogates_of
from bptorch.settings import TorchMode
from bptorch.statistics.goal import Goal
from bptorch.statistics.ladder import MOST_RATIO
from bptorch.strategies.base import Strategy
from bptorch.strategies.plan import Plan
from bptorch.strategies.sizing import ONE_BATCH
from bptorch.strategies.smoothness_of_g import hidden_ramp
from bptorch.strategies.tuner import Tuner

A = TypeVar("A")
SURROGATE_ROWS = 2**14  # points at which a surrogate is called at once


def checked_seed(seed: Any) -> int:
    """The seed as an integer; `None` draws one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**53, (), device="cpu"))  # JSON readers keep integers up to here
    return whole_number("seed", seed, 0)


@dataclass(frozen=True)
class Preparation:
    """A problem at its points, checked along its pilot paths.

    Attributes:
        model: the equations that are sampled. With surrogates they are those of the defect.
        snapshot: of the problem's callables, by which a backward pass knows them again.
        along_path: whether `Du` is to be the derivative of a sample, for want of a gradient weight.
        request, is_common: the call's derivatives, and whether its points share random numbers.
    """

    problem: Problem
    model: Model
    surrogates: tuple[Surrogate, ...]
    points: Points
    gradient: bool
    seed: int
    survey: Survey
    snapshot: refusals.Snapshot
    along_path: bool
    request: Request = Request()
    is_common: bool = False

    @property
    def paths(self) -> PilotPaths:
        """The run's pilot paths."""
        return self.survey.paths

    @functools.cached_property
    def at_horizon(self) -> np.ndarray:
        """Which points are at `t = T`."""
        return (self.points.time_left == 0).cpu().numpy()

    @property
    def needs_rule(self) -> bool:
        """Whether there are rights to exercise, and nothing yet that says when to use them."""
        return self.model.has_rights and not (self.surrogates or self.at_horizon.all())

    def is_known(self) -> np.ndarray:
        """`(points, unknowns)`: where `u` is given, at `T`, on a boundary or by an event."""
        if self.model.geometry is None and not self.model.has_dates:
            return self.at_horizon[:, None]
        known = torch.stack([self._is_given(each) for each in self.model.original.equations], 1)
        return np.asarray(self.at_horizon[:, None] | known.cpu().numpy())

    def _is_given(self, equation: Equation) -> Tensor:
        x, boundary = self.points.x, equation.boundary
        is_given = boundary.is_held_at(x) if boundary else x.new_zeros(len(x), dtype=torch.bool)
        return (
            is_given | equation.dates.ends(self.points.time_left, x) if equation.dates else is_given
        )

    def placed(self, points: Points) -> Points:
        """Other points of the problem, as the run has its own."""
        return Points(self.model.at_start(points.x), points.x) if self.model.steady else points

    def surrogate_value(self, points: Points) -> Tensor:
        """`v` as `(points, unknowns)`; zeros without a surrogate."""
        if not self.surrogates:
            return points.x.new_zeros(len(points), len(self.model.equations))
        return self._in_chunks([v.value for v in self.surrogates], points)

    def surrogate_gradient(self, points: Points) -> Tensor:
        """`Dv` as `(points, unknowns, d)`; without a surrogate, zeros that broadcast to that."""
        if not self.surrogates:
            return self.surrogate_value(points)[..., None]
        return self._in_chunks([v.gradient for v in self.surrogates], points)

    def _in_chunks(self, functions: list[Any], points: Points) -> Tensor:
        t, x = self.paths.kernel.place(points)
        chunks = zip(t.split(SURROGATE_ROWS), x.split(SURROGATE_ROWS), strict=True)
        return torch.cat([torch.stack([f(*chunk) for f in functions], 1) for chunk in chunks])

    def findings(self, asked: Strategy, plan: Plan, checked: Divergence, goal: Goal) -> Findings:
        """What the verdict needs beside the samples."""
        dtype, paths, original = self.points.x.dtype, self.paths, self.model.original
        surrogate = self.surrogate_value(self.points).cpu().double().numpy()
        in_use = InUse(
            strategies=(asked.stands_for, plan.strategy.stands_for),
            surrogate=bool(self.surrogates),
            float64=dtype == torch.float64,
            may_learn=asked.may_learn and bool(goal.has_tolerance or goal.max_seconds),
            given_step=self.model.has_given_step,
        )

        def surveyed(read: Callable[[Model, Survey], A]) -> A:
            return paths.once(read.__name__, lambda: read(original, self.survey), reads_f=True)

        is_infinite = paths.once("growth", lambda: outgrows_the_noise(original, paths), True)
        in_functions = surveyed(rounding.error_from_functions)
        return Findings(
            epsilon=torch.finfo(dtype).eps,
            at_horizon=self.at_horizon[:, None],
            is_known=self.is_known(),
            diverges=(checked.diverges | (is_infinite & ~self.at_horizon))[:, None],
            unchecked=checked.unchecked[:, None],
            surrogate=surrogate,
            error_from_network=rounding.error_from_network(paths, surrogate),
            error_from_dtype=rounding.error_from_time(self.survey) + in_functions,
            shares=plan.strategy.shares_of_terms(self.survey),
            features=plan.strategy.features_missed(surveyed(features.find_features)),
            least_trees=paths.once("skewness", lambda: features.trees_for_skewness(paths)),
            unresolved=self.unresolved(plan),
            is_uniform=self.model.is_uniform,
            is_blurred=paths.once("blur", lambda: rounding.is_blurred(paths)),
            in_use=in_use,
            per_variant=self.model.per_variant,
        )

    @functools.cached_property
    def _scales(self) -> list[resolution.Scale]:
        read = functools.partial(resolution.scales_of_steps, self.model.original, self.survey)
        return self.paths.once("scales", read, reads_f=True)

    def unresolved(self, plan: Plan) -> Unresolved:
        """What a plan's ladders are too short to show."""
        of_steps, short = np.zeros(len(self.model.equations)), 0.0
        last = plan.steps.last if plan.steps else 0
        for unknown, halvings, worth in sorted(self._scales, key=lambda scale: scale.worth):
            if halvings > last:
                of_steps[unknown], short = worth, halvings - last
        # Such a correction is only the first rung of a ladder that may hardly fall.
        is_unresolved = bool(self.surrogates) and not plan.strategy.resolves_defect()
        of_defect = is_unresolved * MOST_RATIO / (1 - MOST_RATIO)
        of_levels = plan.strategy.unresolved_bias(self.survey)
        *_, memory, tails = self.model.steady or Steady()
        return Unresolved(of_levels, of_steps, short, of_defect, memory, np.array(tails or 0.0))

    def job(self, plan: Plan) -> Job:
        """The job that runs a plan at the points."""
        mode = TorchMode.current(self.points.x.device)
        derivatives: dict[str, Differences | Pathwise] = {}
        for name, share, rate in plan.bumps:
            lines = Lines(self.request, self.paths, share)
            is_pathwise = name in self.request.along_path and plan.strategy.differentiable
            derivatives[name] = (
                Pathwise.of(name, lines, plan) if is_pathwise else Differences.of(name, lines, rate)
            )
        arguments = self.model, plan, self.points, self.gradient, self.seed, mode
        return Job(*arguments, derivatives=derivatives, is_common=self.is_common)

    def job_of_labels(self, strategy: Strategy, trees: int) -> Job:
        """That of so many trees a point, which need no error bar."""
        if self.needs_rule:
            raise ProblemError(
                "With an Exercise, labels need a rule. Give surrogate=bp.learn(problem)."
            )
        tuner = Tuner(self.survey, self.seed, Goal(trees), Stopwatch())
        return self.job(Plan.tuned(strategy, tuner, self.along_path))


def is_small_call(goal: Goal, points: Points) -> bool:
    """Whether its time is all overhead, and no arithmetic."""
    return (goal.trees or math.inf) * len(points) * particle_size(points.x.shape[1]) <= ONE_BATCH


def prepare(
    problem: Problem,
    points: Points,
    gradient: Any,
    surrogate: Any,
    seed: int,
    is_small: bool = False,
) -> Preparation:
    """Draw the pilot paths, and refuse by name whatever they show cannot be done.

    Those of a small call are the same whatever its seed, so that a repeated call can reuse them.
    """
    if gradient not in (True, False):
        raise ProblemError(f"gradient must be True or False, not {brief(gradient)}.")
    gradient = bool(gradient)
    model = model_of(problem)
    if model.steady:
        model = with_long_horizon(model, points, surrogates_of(model, surrogate))
        points = Points(model.at_start(points.x), points.x)
    draw = functools.partial(_checked_paths, model, gradient, surrogate is not None)
    if is_small and surrogate is None:
        paths = kept_paths(problem, points, gradient, draw)
    else:
        paths = draw(points, seed)
    original, along_path = paths.model, gradient and not paths.gradient

    refusals.require_gradient_weights(paths)
    refusals.require_room_for_rule(original, along_path)
    surrogates = surrogates_of(original, surrogate)
    if surrogates or original.geometry:
        paths.once("coefficients", lambda: require_own_coefficients(original, paths))
    if surrogates:
        paths = PilotPaths.of(defect_model(original, surrogates), points, paths.gradient, seed)
        refusals.require_smooth(surrogates, paths, along_path)
    snapshot = refusals.Snapshot.of(original, paths)
    snapshot.require_rowwise()
    survey = paths.once("survey", functools.partial(Survey.of, original, paths), reads_f=True)
    return Preparation(
        problem, paths.model, surrogates, points, gradient, seed, survey, snapshot, along_path
    )


def _checked_paths(
    model: Model, gradient: bool, has_surrogate: bool, points: Points, seed: int
) -> PilotPaths:
    """They carry no gradient weight if `Du` is to be taken along the path."""
    paths = PilotPaths.of(stepping.settled(model, points, seed, gradient), points, gradient, seed)
    if (model := stepping.with_lifetimes(paths)) is not paths.model:
        paths = PilotPaths.of(model, points, gradient, seed)
    model = stepping.with_degeneracy(paths)
    along_path = gradient and _needs_path(model, paths, has_surrogate)
    if along_path or model is not paths.model:
        paths = PilotPaths.of(model, points, gradient and not along_path, seed)
    return paths


def _needs_path(model: Model, paths: PilotPaths, has_surrogate: bool) -> bool:
    """Whether `Du` must be taken along the path. Raise if it must, and cannot."""
    is_degenerate = any(equation.diffusion.is_degenerate for equation in model.equations)
    if not (is_degenerate or stepping.is_singular_far_out(paths)):
        return False
    paths = PilotPaths.of(model, paths.query, False, paths.seed)
    why_not = refusals.why_not_along_path(model, paths, has_surrogate)
    why_not = why_not or next(filter(None, (hidden_ramp(paths, k) for k in model.unknowns)), None)
    if why_not and is_degenerate:
        raise ProblemError(
            f"sigma is singular, so gradient=True must differentiate along the path, and "
            f"{why_not}. Write kinks with max, min or abs, smooth any jump, or give every "
            "coordinate some noise."
        )
    return not why_not
