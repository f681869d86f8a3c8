"""The equation of the defect `w = u - v` of a surrogate `v`.

`w` has the same diffusion as `u`, and

    terminal value   g - v(T, .),
    nonlinearity     dv/dt + Lv + f(v + w, Dv + Dw),
    on the boundary  the data of `u`, less what `v` makes of the same condition,
    on a date        alpha + beta (v(t+) + w(t+)) - v(t),

which is a polynomial in `(w, Dw)` if `f` is one. Both vanish at `w = 0` as `v` nears `u`, and the
variance with them. `L` includes any jumps, and outside a domain `v` has the boundary's values.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from bptorch.expressions import field as fields
from bptorch.expressions.field import NORMALS, ONE, ZERO, Field, Shape
from bptorch.expressions.function import Function
from bptorch.expressions.monomial import Factor, Monomial
from bptorch.expressions.polynomial import Polynomial, lift
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.surrogate import LANDINGS, Surrogate, trace_directions


@dataclasses.dataclass(frozen=True, eq=False)
class _Costed:
    """A method of a surrogate, with its work. An evaluation of `v` counts as one move."""

    method: Callable[..., Tensor]
    cost: float

    def __call__(self, *args: Any) -> Tensor:
        return self.method(*args)


def _call(method: Callable[..., Tensor], *args: Field, cost: float, shape: Shape = ()) -> Field:
    return fields.node("call", *args, data=_Costed(method, cost), shape=shape)


def defect_model(model: Model, surrogates: Sequence[Surrogate]) -> Model:
    """The model that `w = u - v` solves, if any rights are used as `v` advises."""
    for unknown, (equation, rule) in enumerate(zip(model.equations, surrogates, strict=True)):
        if equation.dates is not None:
            ruled = equation.with_dates(dataclasses.replace(equation.dates, rule=rule))
            model = model.with_equation(unknown, ruled)
    t, x = fields.TIME, fields.position(model.dim)
    values = [_call(each.value, t, x, cost=1) for each in surrogates]
    gradients = [_call(each.gradient, t, x, cost=3, shape=x.shape) for each in surrogates]

    # A learned steady state has come from `g` already, and is the better one to end with.
    ends_with_v = model.steady is not None and all(each.is_learned for each in surrogates)
    for unknown, equation in enumerate(model.equations if ends_with_v else ()):
        final = Function(equation.terminal.name, _call(surrogates[unknown].final, x, cost=1))
        model = model.with_equation(unknown, equation.with_terminal(final))

    equations = []
    for equation, surrogate in zip(model.equations, surrogates, strict=True):
        v, Dv = (dict(zip(equation.unknowns, each, strict=False)) for each in (values, gradients))
        generator_cost = 4 + 2 * trace_directions(model.dim) + LANDINGS * len(equation.jumps)
        f = lift(_call(surrogate.generator, t, x, NORMALS, cost=generator_cost))
        for coefficient, factors in equation.monomials:
            expanded = (_about_surrogate(factor, v, Dv) for factor in factors)
            f += functools.reduce(operator.mul, expanded, lift(coefficient))
        if equation.nonpolynomial:
            plus_surrogate = functools.partial(_plus_surrogate, v, Dv)
            f += fields.substitute(equation.nonpolynomial.function.field, plus_surrogate)
        gap = ZERO if ends_with_v else equation.terminal.field - _call(surrogate.final, x, cost=1)
        g = Function(equation.terminal.name, gap)
        boundary = equation.boundary and equation.boundary.less(v[equation.name], Dv[equation.name])
        arguments = equation.name, equation.unknowns, model.dim, equation.diffusion
        dates = equation.dates and dataclasses.replace(equation.dates, is_of_defect=True)
        equations.append(
            Equation(*arguments, f, g, boundary, equation.steps, equation.jumps, dates)
        )
    return dataclasses.replace(
        model, equations=tuple(equations), surrogates=tuple(surrogates), defect_of=model
    )


def _plus_surrogate(v: Mapping[str, Field], Dv: Mapping[str, Field], leaf: Field) -> Field:
    of_v = {"u": v, "Du": Dv}.get(leaf.op)
    return leaf + of_v[leaf.data] if of_v else leaf


def _about_surrogate(factor: Factor, v: Mapping[str, Field], Dv: Mapping[str, Field]) -> Polynomial:
    """One factor of `f` at `u = v + w`, as a polynomial in `w`."""
    result = Polynomial([Monomial(ONE, (factor,))])
    if factor.kind == "value":  # w + v
        return result + v[factor.unknowns[0]]
    b_Dv = [factor.direction * Dv[name] for name in factor.unknowns]
    if factor.kind == "slope":  # b . Dw + b . Dv
        return result + fields.reduce("sum", b_Dv[0])
    # Dw_1 . Dw_2 + Dv_2 . Dw_1 + Dv_1 . Dw_2 + Dv_1 . Dv_2, each weighted by b
    for name, other in zip(factor.unknowns, reversed(b_Dv), strict=True):
        result += Polynomial([Monomial(ONE, (Factor("slope", (name,), other),))])
    return result + fields.reduce("sum", b_Dv[0] * Dv[factor.unknowns[1]])
