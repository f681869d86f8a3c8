"""`derivatives=`: the names that a call asks for, and the problem with one of its params bumped."""

import dataclasses
import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from bptorch.derivatives.stencils import NODES
from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.expressions.callables import with_users_callables
from bptorch.expressions.symbolic import as_formula
from bptorch.problems import variants
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.problem import Problem, fixed_param, model_of, x0_of

GRADIENT, HESSIAN, TIME = "x", "xx", "t"
MOST_ENTRIES = 20_000  # of one derivative
PROBE = 2.0**-7  # of a param's size, or of 1 if that is 0: a bump that shows what it changes
NUDGE = 1e-9  # of that bump


@dataclass(frozen=True)
class Request:
    """The derivatives of one call.

    Attributes:
        each: the problem at each set of values in `vary`, or just the problem.
        follows_x0: whether the call is at `x0`, which a param may move.
        has_weight: whether the trees give the gradient themselves.
        nudged: the values that the user gave to params which the call has moved off them.
        along_path: the params whose derivatives are those of the samples, and no differences.
    """

    names: tuple[str, ...] = ()
    each: tuple[Problem, ...] = ()
    vary: variants.Vary | None = None
    follows_x0: bool = False
    has_weight: bool = True
    along_path: frozenset[str] = frozenset()
    nudged: Mapping[str, np.ndarray] = field(default_factory=dict)
    _values: dict[str, list[np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, problem: Problem, given: Any, gradient: Any, vary: variants.Vary | None, at_x0: bool
    ) -> "Request":
        """The request of a call, checked. `gradient=True` stands for the name "x"."""
        if gradient not in (True, False):
            raise ProblemError(f"gradient must be True or False, not {brief(gradient)}.")
        names = _names(problem, given)
        if (gradient or HESSIAN in names) and GRADIENT not in names:
            names = (GRADIENT, *names)
        each = variants.each_variant(problem, vary) if vary else [problem]
        if vary and at_x0:
            variants.require_one_x0(each)
        request = cls(names, tuple(each), vary, at_x0)
        for name in request.sampled:
            if (entries := request.entries(name)) > MOST_ENTRIES:
                raise ProblemError(
                    f"The derivative in {name} has {entries:,} entries, and the limit is "
                    f"{MOST_ENTRIES:,}. For a param, use backward()."
                )
        for name in request.params:
            request = request._with_all_its_terms(name)
        return request

    @property
    def params(self) -> list[str]:
        """The names that are params of the problem."""
        return [name for name in self.names if name not in (GRADIENT, HESSIAN, TIME)]

    @property
    def sampled(self) -> list[str]:
        """The names that need samples of their own."""
        return [name for name in self.names if name != GRADIENT or not self.has_weight]

    def nodes(self, name: str) -> int:
        """About how many estimates a sampled derivative is made of."""
        if name in self.along_path:
            return NODES
        return (NODES - 1) * (self.each[0].dim if name == HESSIAN else self.entries(name))

    @property
    def estimates(self) -> int:
        """About how many estimates the call makes in all, with that of the value."""
        return 1 + sum(map(self.nodes, self.sampled))

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of one derivative, for one point and unknown."""
        dim = self.each[0].dim
        shapes = {GRADIENT: (dim,), HESSIAN: (dim, dim), TIME: ()}
        return shapes[name] if name in shapes else self.values(name)[0].shape

    def entries(self, name: str) -> int:
        """The number of entries in that shape."""
        return math.prod(self.shape(name))

    def values(self, name: str) -> list[np.ndarray]:
        """The value of a param in each variant."""
        if name not in self._values:
            self._values[name] = [fixed_param(problem, name) for problem in self.each]
        return self._values[name]

    def size(self, name: str, direction: np.ndarray) -> float:
        """The size of a param along a direction, as the user gave it."""
        return float(np.abs(self.nudged.get(name, self.values(name)[0]) * direction).max())

    @property
    def problem(self) -> Problem:
        """The problem of the call, with the variants as one system."""
        return variants.as_system([*self.each], self.vary) if self.vary else self.each[0]

    def bumped(self, name: str, change: np.ndarray | Tensor) -> "Request":
        """The request with `change` added to a param. Autograd can follow a tensor through it."""
        values: list[Any] = [
            change.new_tensor(v) + change if isinstance(change, Tensor) else v + change
            for v in self.values(name)
        ]
        each = (p.replace(params={name: v}) for p, v in zip(self.each, values, strict=True))
        return dataclasses.replace(self, each=tuple(each))

    def probed(self, name: str, direction: np.ndarray) -> tuple["Request", float]:
        """The request with a param bumped a little, and the size of that bump.

        The bump is along `direction`, or against it if the param cannot move that way.
        """
        size = PROBE * (self.size(name, direction) or 1.0)
        try:
            return self.bumped(name, size * direction), size
        except ProblemError:
            try:
                return self.bumped(name, -size * direction), -size
            except ProblemError as error:
                raise ProblemError(
                    f"There is no derivative in {name}, which cannot be changed a little. {error}"
                ) from None

    def _with_all_its_terms(self, name: str) -> "Request":
        """At a value such as 0 a param may remove a term, which its neighbours then would have."""
        direction = 1 + np.arange(self.entries(name)).reshape(self.shape(name)) * PROBE
        other, size = self.probed(name, direction)
        if all(_content(a) == _content(b) for a, b in zip(self.each, other.each, strict=True)):
            raise ProblemError(
                f"No formula reads the param {name}, so the derivative in it would be 0. If a "
                "callable reads that tensor, use backward()."
            )
        if _form(model_of(self.problem)) == _form(model_of(other.problem)):
            return self
        nudged = {**self.nudged, name: self.values(name)[0]}
        return dataclasses.replace(self.bumped(name, NUDGE * size * direction), nudged=nudged)


def _names(problem: Problem, given: Any) -> tuple[str, ...]:
    given = [] if given is None else [given] if isinstance(given, str) else given
    if isinstance(given, Mapping) or not hasattr(given, "__iter__"):
        raise ProblemError(
            f"derivatives must be a list of names, such as ['x', 'xx', 't', 'sigma'], not "
            f"{brief(given)}."
        )
    known = [GRADIENT, HESSIAN, TIME, *map(as_formula, problem.params or {})]
    greeks = {"delta": "'x'", "gamma": "'xx'", "theta": "'t'"}
    greeks |= {"vega": "the param of the volatility", "rho": "the param of the rate"}
    names = tuple(dict.fromkeys(map(as_formula, given)))
    for name in (each for each in names if each not in known):
        if isinstance(name, str) and name.lower() in greeks:
            raise ProblemError(f"For {name}, ask for the derivative in {greeks[name.lower()]}.")
        raise unknown_name("derivative", name, known)
    if TIME in names and model_of(problem).steady:
        raise ProblemError("A steady state does not change in time. Leave out the derivative in t.")
    return names


def _form(model: Model) -> Hashable:
    """The structure of the equations, which is all that a tuning depends on."""

    def of(equation: Equation) -> Hashable:
        terms = tuple(term.children for term in equation.terms)
        acts = tuple(act.kind for act in equation.dates.acts) if equation.dates else ()
        walls = json.dumps(equation.boundary and equation.boundary.as_data())
        return terms, bool(equation.nonpolynomial), len(equation.jumps), acts, walls

    return tuple(map(of, model.merged.equations))


def _content(problem: Problem) -> Hashable:
    """All that a param may change."""
    model = model_of(problem)
    functions = [*(f for e in model.equations for f in e.all_functions()), x0_of(problem)]
    dates = [e.dates.times.tolist() for e in model.equations if e.dates]
    sides = json.dumps([dates, model.geometry and model.geometry.as_data()])
    return sides, *(with_users_callables(each.field) for each in functions)
