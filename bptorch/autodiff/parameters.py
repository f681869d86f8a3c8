"""The tensors that a problem depends on, and whether autograd's derivative in them is the true one.

With its random numbers fixed, a sample is a function of the parameters. The mean of its derivative
is the derivative of its mean unless a parameter moves a jump, which autograd cannot see.
"""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from bptorch.diagnostics.refusals import smoothness_in_solution, why_paths_may_not_move
from bptorch.errors import ProblemError
from bptorch.execution.preparation import Preparation
from bptorch.expressions.smoothness import smoothness_in, trace
from bptorch.problems.equation import Equation
from bptorch.problems.problem import model_of


def _moved(prepared: Preparation, unknown: int) -> Tensor:
    """Two particles after a move, which show what the diffusion reads."""
    start = prepared.paths.start[:2]
    return prepared.paths.kernel.advance(unknown, start, start.time_left / 2).position


def _frontier(nodes: Iterable[Any], stops: dict[Any, Tensor]) -> dict[int, Tensor]:
    """Walk autograd's graph back to its leaves, or to the tensors in `stops`."""
    found: dict[int, Tensor] = {}
    stack = [node for node in nodes if node is not None]
    seen = set()
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        tensor = stops[node] if node in stops else getattr(node, "variable", None)
        if tensor is None:
            stack.extend(parent for parent, _ in node.next_functions if parent is not None)
        else:
            found[id(tensor)] = tensor
    return found


def _may_hold_parameters(equation: Equation) -> bool:
    in_functions = any(function.may_hold_parameters for function in equation.all_functions())
    return in_functions or equation.paths_may_hold_parameters()


def find_parameters(prepared: Preparation) -> list[Tensor]:
    """Every tensor that requires grad and that the problem reads, also through closures.

    A tensor that was computed beforehand, such as `log_sigma.exp()`, counts itself. If one such
    tensor feeds another, its share would be counted twice; then the leaves behind them all count
    instead.
    """
    model = model_of(prepared.problem)
    if not any(map(_may_hold_parameters, model.equations)):
        return []
    if not any(equation.has_callables for equation in model.equations):
        functions = (f for equation in model.equations for f in equation.all_functions())
        named = {id(tensor): tensor for f in functions for tensor in f.tensors}
        if all(tensor.is_leaf and tensor.requires_grad for tensor in named.values()):
            return list(named.values())

    def use_everything() -> list[Tensor]:
        outputs = []
        for unknown, equation in enumerate(model.equations):
            x = _moved(prepared, unknown)
            t = torch.full_like(x[:, 0], model.horizon)
            functions = equation.functions() + equation.functions_of_boundary()
            functions += equation.boundary.rates() if equation.boundary else []
            functions += equation.functions_of_jumps() + equation.functions_of_dates()
            outputs += [x, *(f.unchecked(t, x.detach()) for f in functions)]
        return [output for output in outputs if output.requires_grad]

    first, outputs = trace(use_everything)
    if not (outputs or first.found.jump):
        return []
    # What is read in two traces outlives a call, and so is the user's.
    second, outputs = trace(use_everything)
    read = [tensor for key, tensor in second.captured.items() if key in first.captured]
    if second.found.jump:
        # What only feeds a jump is not in the graph. It counts, so that its derivative is refused.
        outputs += read
    roots = [tensor.clone().grad_fn for tensor in outputs]

    computed = [tensor for tensor in read if tensor.grad_fn]
    stops = {tensor.grad_fn: tensor for tensor in computed}
    found = _frontier(roots, stops)
    parents = [parent for node in stops if node for parent, _ in node.next_functions]
    if len(stops) < len(computed) or found.keys() & _frontier(parents, stops).keys():
        found = _frontier(roots, {})
    return list(found.values())


def _parameters_move_paths(prepared: Preparation, unknown: int) -> bool:
    equation = model_of(prepared.problem).equations[unknown]
    if not equation.paths_may_hold_parameters():
        return False
    t, x = prepared.paths.few_places(unknown)
    leaps = [law.jump for law in equation.jumps]
    leaps += [act.move for act in (equation.dates.acts if equation.dates else ()) if act.move]
    by_jumps = any(leap.unchecked(t, x).requires_grad for leap in leaps)
    return by_jumps or _moved(prepared, unknown).requires_grad


def require_unbiased(prepared: Preparation, of_gradient: bool) -> None:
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
        diffusion = equation.diffusion
        if diffusion.is_users:
            moves = functools.partial(_moved, prepared, unknown)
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
