"""The tensors that a problem depends on, and that its estimate is differentiable in."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from bptorch.execution.preparation import Preparation
from bptorch.expressions.smoothness import trace
from bptorch.problems.equation import Equation
from bptorch.problems.problem import model_of


def two_moves(prepared: Preparation, unknown: int) -> Tensor:
    """Where two particles are after a move. Their graph shows what the diffusion reads."""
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
            x = two_moves(prepared, unknown)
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
