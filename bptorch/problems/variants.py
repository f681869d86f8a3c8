"""`vary=`: a problem for several values of its params, as one system.

Each *variant* has its own unknowns, and none reads those of another. So one run checks, tunes and
judges them all, as it does any system.
"""

import dataclasses
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.expressions.arrays import as_array
from bptorch.expressions.callables import with_users_callables
from bptorch.expressions.function import Function
from bptorch.expressions.symbolic import as_formula
from bptorch.problems.equation import Equation
from bptorch.problems.problem import Problem, default_point, model_of, with_model

MOST_VARIANTS = 1000
Vary = dict[str, Tensor]  # each param's values, along the first axis


def checked_vary(problem: Problem, vary: Any) -> Vary | None:
    """The argument of `estimate` as tensors; `None` if it varies nothing."""
    model_of(problem)
    if hasattr(vary, "columns"):
        vary = {name: vary[name] for name in vary.columns}
    if not isinstance(vary, Mapping | None):
        raise ProblemError(
            f"vary must be a dict such as {{'K': [80, 100, 120]}}, not {brief(vary)}."
        )
    known, found = [as_formula(name) for name in problem.params or {}], {}
    for key, values in (vary or {}).items():
        if (name := as_formula(key)) not in known:
            if not known:
                raise ProblemError(f"vary names {brief(name)}, and the problem has no params.")
            raise unknown_name("param in vary", name, known)
        found[name] = _values(name, values)
    if len({len(values) for values in found.values()}) > 1:
        lengths = ", ".join(f"{len(values)} for {name}" for name, values in found.items())
        raise ProblemError(
            f"The params in vary change together, so they need as many values each: not {lengths}."
        )
    return found or None


def _values(name: str, given: Any) -> Tensor:
    if isinstance(given, list | tuple) and any(getattr(v, "requires_grad", False) for v in given):
        raise ProblemError(f"In vary, join the values of {name} with torch.stack.")
    values: Tensor = given
    if not (isinstance(given, Tensor) and given.requires_grad):
        values = torch.from_numpy(as_array(given, f"vary, the values of {name}"))
    if not (values.dim() and 0 < len(values) <= MOST_VARIANTS):
        raise ProblemError(
            f"In vary, {name} needs a list of 1 to {MOST_VARIANTS:,} values, not {brief(given)}."
        )
    return values


def each_variant(problem: Problem, vary: Mapping[str, Tensor]) -> list[Problem]:
    """The problem at each set of values."""
    variants = []
    for values in zip(*vary.values(), strict=True):
        params = dict(zip(vary, values, strict=True))
        try:
            variants.append(problem.replace(params=params))
        except ProblemError as error:
            shown = ", ".join(f"{name} = {brief(each.tolist())}" for name, each in params.items())
            raise ProblemError(f"With {shown}: {error}") from None
    return variants


def require_one_x0(variants: list[Problem]) -> None:
    """Refuse a default point that the varied params move."""
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    first, *others = (default_point(each, like).detach() for each in variants)
    if any((first != each).any() for each in others):
        raise ProblemError(
            "x0 depends on a param in vary, and all its values share their points. Give x; for "
            "several starts, give several points."
        )


def as_system(variants: list[Problem], vary: Vary) -> Problem:
    """The problem whose unknowns are those of the first variant, then of the second, and so on."""
    equations: list[Equation] = []
    leaders: dict[Hashable, int] = {}
    for variant in variants:
        before = len(equations)
        for equation in model_of(variant).equations:
            leader = leaders.setdefault(_motion(equation), len(equations))
            equations.append(equation.after(before, leader))
    model = dataclasses.replace(model_of(variants[0]), equations=tuple(equations), is_system=True)
    # A checkpoint knows the call by these.
    values = {name: json.dumps(each.tolist()) for name, each in vary.items()}
    return with_model(variants[0], model, params={**(variants[0].params or {}), **values})


def _motion(equation: Equation) -> Hashable:
    """All that an equation's moves depend on. Equations that agree in it can share their paths.

    Each function keeps its own place, with `None` where there is none. Otherwise a rate on one face
    could pass for the same rate on another, or a coupon for a factor.
    """
    boundary, dates = equation.boundary, equation.dates
    functions: list[Function | None] = [*equation.diffusion.functions.values()]
    functions += equation.functions_of_jumps()
    domain = calendar = None
    if boundary is not None:
        domain = boundary.geometry.identity(), json.dumps(boundary.as_data())
        for condition in boundary.conditions:
            functions += [condition.value, condition.rate]
    if dates is not None:
        calendar = dates.times.tobytes(), json.dumps(dates.as_data())
        for act in dates.acts:
            functions += [act.alpha, act.beta, act.move]
    formulas = (each and with_users_callables(each.field) for each in functions)
    return equation.name, domain, calendar, *formulas


def as_columns(vary: Mapping[str, Tensor], rows: int) -> dict[str, np.ndarray]:
    """For a table with so many rows for each variant. A vector has a column for each entry."""
    columns = {}
    for name, values in vary.items():
        table = values.detach().cpu().numpy().repeat(rows, 0)
        for index in np.ndindex(table.shape[1:]):
            columns[name + "".join(f"[{k}]" for k in index)] = table[(slice(None), *index)]
    return columns
