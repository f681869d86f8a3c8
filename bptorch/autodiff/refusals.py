"""Whether autograd's derivative in the parameters is the true one.

With its random numbers fixed, a sample is a function of the parameters. The mean of its derivative
is the derivative of its mean unless a parameter moves a jump, which autograd cannot see.

Most jumps show in the operations that a function uses. One that no operation announces, such as a
very steep sigmoid, moves a few samples by much when a parameter moves a little. A difference on
shared random numbers sees those, and autograd does not.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from bptorch.autodiff.parameters import two_moves
from bptorch.diagnostics.refusals import smoothness_in_solution, why_paths_may_not_move
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation
from bptorch.expressions.smoothness import smoothness_in, trace
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.model import Model
from bptorch.problems.problem import model_of

FIRST_PATHS, MOST_NUMBERS = 512, 2**19
STEP = 0.02  # of a parameter's size, or of 1 if that is less
SMALL = 0.2  # of a function's spread: the most that a step may change it, for a difference to hold
MISSED = 0.25  # of the differences, that autograd must miss


def require_unbiased(
    prepared: Preparation, parameters: Sequence[Tensor], trees: int, of_gradient: bool
) -> None:
    """Raise unless autograd is right for a run of so many trees: for `u`, and if asked for `Du`."""
    _require_no_moving_jump(prepared, of_gradient)
    _require_agreement(prepared, parameters, trees)


# Jumps that an operation announces


def _parameters_move_paths(prepared: Preparation, unknown: int) -> bool:
    equation = model_of(prepared.problem).equations[unknown]
    if not equation.paths_may_hold_parameters():
        return False
    t, x = prepared.paths.few_places(unknown)
    leaps = [law.jump for law in equation.jumps]
    leaps += [act.move for act in (equation.dates.acts if equation.dates else ()) if act.move]
    by_jumps = any(leap.unchecked(t, x).requires_grad for leap in leaps)
    return by_jumps or two_moves(prepared, unknown).requires_grad


def _require_no_moving_jump(prepared: Preparation, of_gradient: bool) -> None:
    """Raise if a parameter moves a jump."""
    model = model_of(prepared.problem)
    if model.has_rights:
        raise ProblemError(
            "backward() gives no derivative in the params of a problem with an Exercise. Name them "
            "in derivatives=."
        )
    if of_gradient and (prepared.along_path or not prepared.gradient):
        raise ProblemError(
            "Under a singular sigma the gradient has no derivative in parameters. Use the value."
        )
    with torch.enable_grad():
        paths_move = any(_parameters_move_paths(prepared, unknown) for unknown in model.unknowns)
    for unknown, equation in enumerate(model.equations):
        t, x = prepared.paths.few_places(unknown)
        with torch.enable_grad():
            level_sets = equation.boundary.geometry.functions if equation.boundary else ()
            if any(each.unchecked(t, x).requires_grad for each in level_sets):
                raise ProblemError(
                    "backward() gives no derivative with respect to the domain. Detach the tensors "
                    "that its function reads, or make them params and name them in derivatives=."
                )
        diffusion = equation.diffusion
        if diffusion.is_users:
            moves = functools.partial(two_moves, prepared, unknown)
            _refuse(f"{diffusion.class_name()}.move", trace(moves)[0].found.jump)
        why = why_paths_may_not_move(model, unknown, prepared.paths, bool(prepared.surrogates))
        if paths_move and why:
            raise ProblemError(
                f"There is no unbiased derivative in the diffusion's parameters here: {why}. "
                "Detach them."
            )
        # Euler's weight holds the coefficients' derivatives, which jump where they have a kink.
        has_weight = of_gradient or unknown in model.marked
        is_differentiated = has_weight and diffusion.differentiates_coefficients
        for function in equation.all_functions():
            of_x = functools.partial(function.unchecked, t)
            found = []
            if function.may_hold_parameters:
                found.append(trace(functools.partial(of_x, x))[0].found)
            if paths_move:
                found.append(smoothness_in(of_x, x))
            for flaws in found:
                _refuse(function.name, flaws.jump)
                if is_differentiated and function in diffusion.functions.values():
                    _refuse(function.name, flaws.kink)
        if equation.nonpolynomial:
            _refuse("the nonlinearity", smoothness_in_solution(model, unknown, t, x).jump)
        for v in prepared.surrogates if paths_move else ():
            flaws = smoothness_in(functools.partial(v.unchecked, t), x)
            _refuse("the surrogate's derivatives", v.kink or flaws.bend)


def _refuse(name: str, operation: str | None) -> None:
    if operation:
        raise ProblemError(
            f"There is no unbiased derivative here: {name} uses {operation} on something that "
            "depends on a parameter, and autograd misses the jump that this makes. Write kinks "
            "with max, min or abs, smooth jumps with sigmoid, or name the param in derivatives=."
        )


# Jumps that only differences show


def _require_agreement(prepared: Preparation, parameters: Sequence[Tensor], trees: int) -> None:
    """Raise if autograd misses much of a difference, even on the run's own number of paths."""
    model = model_of(prepared.problem)
    if not _may_be_steep(model):
        return
    most = min(trees * len(prepared.points), MOST_NUMBERS // model.dim)
    try:
        for paths in (FIRST_PATHS, max(most, 4 * FIRST_PATHS)):
            if (name := _disagreement(prepared, parameters, paths)) is None:
                return
    except ProblemError:  # the step has left the range of a parameter
        return
    raise ProblemError(
        f"There is no reliable derivative here: {name} changes so abruptly with a parameter that "
        "autograd misses it on nearly all paths. Smooth the jump over a greater width, or detach "
        "the parameter."
    )


def _may_be_steep(model: Model) -> bool:
    steep = {"call", "sigmoid", "tanh", "arctan", "erf", "erfc", "/", "exp", "minimum"}
    functions = (f for equation in model.equations for f in equation.all_functions())
    has_steep = any(n.op in steep and n.varies for f in functions for n in f.field.nodes())
    return has_steep or any(equation.diffusion.is_users for equation in model.equations)


def _readings(prepared: Preparation, count: int) -> Iterator[tuple[str, Tensor]]:
    """Each function along so many paths, always on the same random numbers."""
    model, paths = model_of(prepared.problem), prepared.paths
    kernel, start = paths.another_kernel(), paths.points.repeat(max(count // len(paths.points), 1))
    for unknown, equation in enumerate(model.equations):
        whole = kernel.advance(unknown, start)
        at_end = model.at_horizon(whole.position)
        yield equation.terminal.name, whole.if_alive(equation.terminal.unchecked(*at_end))
        functions = [f for f in equation.functions_of_f() if f.field.varies]
        if functions:
            midway = kernel.advance(
                unknown, start, start.time_left * kernel.noise.uniform(len(start))
            )
            yield from ((f.name, f.unchecked(*kernel.place(midway.end()))) for f in functions)


@contextlib.contextmanager
def _shifted(
    parameters: Sequence[Tensor], steps: Sequence[Tensor], factor: float
) -> Iterator[None]:
    """The parameters with other data for a moment. Their own is left untouched."""
    kept = [each.data for each in parameters]
    try:
        for parameter, data, step in zip(parameters, kept, steps, strict=True):
            parameter.data = data + factor * step
        yield
    finally:
        for parameter, data in zip(parameters, kept, strict=True):
            parameter.data = data


def _disagreement(prepared: Preparation, parameters: Sequence[Tensor], count: int) -> str | None:
    """The name of a function whose change autograd mostly misses on so many paths, if any."""
    noise = Noise(prepared.seed, (Purpose.DIFFERENCES,), prepared.points.x)
    steps = []
    for each in parameters:
        signs = noise.normal(each.numel()).sign().to(each.device).to(each.dtype).view(each.shape)
        steps.append(signs * (each.detach().abs().mean().clamp_min(1) * STEP / each.numel() ** 0.5))
    with torch.enable_grad():
        readings = [(name, v) for name, v in _readings(prepared, count) if v.requires_grad]

    for factor in (1, 1 / 8, 1 / 64, 1 / 512):
        with torch.no_grad(), _shifted(parameters, steps, factor):
            above = dict(_readings(prepared, count))
        with torch.no_grad(), _shifted(parameters, steps, -factor):
            below = dict(_readings(prepared, count))
        gaps = [(above[name] - below[name]).nan_to_num(0.0, 0.0, 0.0) for name, _ in readings]
        pairs = zip(gaps, readings, strict=True)
        if all(gap.abs().mean() <= SMALL * v.detach().std() for gap, (_, v) in pairs if v.dim()):
            break

    for gap, (name, values) in zip(gaps, readings, strict=True):
        slopes = torch.autograd.grad(
            values, parameters, gap.sign().expand_as(values), retain_graph=True, allow_unused=True
        )
        pairs_ = zip(slopes, steps, strict=True)
        seen = 2 * factor * sum(float((a * b).sum()) for a, b in pairs_ if a is not None)
        rounding = 100 * torch.finfo(values.dtype).eps * float(values.detach().abs().sum())
        if seen + rounding < (1 - MISSED) * float(gap.abs().expand_as(values).sum()):
            return name
    return None
