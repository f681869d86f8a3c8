"""What a problem with `horizon=inf` may not have."""

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.function import Function
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.terms import Place

TIMES = 1e-4, 1e6  # between which a callable is tried


def require_formulas_without_time(equation: Equation) -> None:
    """Refuse any formula that reads `t`. A callable takes it whether it reads it or not."""
    diffusion = equation.diffusion
    rest = [equation.nonpolynomial.function] if equation.nonpolynomial else []
    for function in (each for each in (*rest, *equation.all_functions()) if each.reads_t):
        nodes = function.field.nodes()
        is_read = any(arg.op == "t" and node.op != "call" for node in nodes for arg in node.args)
        is_averaged = diffusion.averages and function in diffusion.functions.values()
        if is_read or function.field.op == "t" or is_averaged:
            raise _depends_on_time(function.name)


def require_callables_without_time(model: Model, unknown: int, x: Tensor) -> None:
    """Refuse any callable whose values at the places `x` change with `t`."""
    equation = model.equations[unknown]
    if not equation.has_callables:
        return
    u, Du = [x.new_full((len(x),), 0.7)] * len(model.equations), [x.cos()] * len(model.equations)

    def values_at(t: Tensor) -> dict[str, Tensor]:
        found = {f.name: f.unchecked(t, x) for f in equation.all_functions() if _may_read_t(f)}
        return found | {"the nonlinearity": equation.f(Place(t, x), u, Du, checked=False)}

    later = TIMES[0] * (TIMES[1] / TIMES[0]) ** torch.linspace(0, 1, len(x), device=x.device).to(x)
    first, second = values_at(0 * later), values_at(later)
    for name in first:
        if not torch.allclose(first[name], second[name], rtol=1e-5, atol=0.0, equal_nan=True):
            raise _depends_on_time(name)


def _may_read_t(function: Function) -> bool:
    return function.has_callables and function.reads_t


def _depends_on_time(name: str) -> ProblemError:
    return ProblemError(
        f"With horizon=inf nothing may depend on t, and {name} does. Remove t, or give a finite "
        "horizon."
    )
