"""The names of one problem, and the one place where user input becomes fields and polynomials.

A formula may use `t`, `x`, `T`, `d` and `pi`, each unknown `u` with its gradient `Du`, and the
problem's params. A param may be a formula in the others, in any order but a circle.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.expressions import callables, hints, solution_calls
from bptorch.expressions import field as fields
from bptorch.expressions import polynomial as polynomials
from bptorch.expressions.field import ANY, Field, Shape
from bptorch.expressions.formula import Evaluator
from bptorch.expressions.function import Function
from bptorch.expressions.polynomial import Polynomial, lift, monomials
from bptorch.expressions.symbolic import as_formula
from bptorch.expressions.syntax import normalise, parse
from bptorch.expressions.vocabulary import CONSTANTS


@contextlib.contextmanager
def _within(name: str, source: Any) -> Iterator[None]:
    """Say in each error which entry of the problem it came from."""
    try:
        yield
    except RecursionError:
        raise ProblemError(
            f"In {name}: formulas and params are nested too deeply. Flatten them."
        ) from None
    except ProblemError as error:
        if str(error).startswith(("In ", name)):
            raise
        quoted = f" {brief(source)}" if isinstance(source, str) else ""
        raise ProblemError(f"In {name}{quoted}: {error}") from error.__cause__


class Namespace:
    """Gives meaning to formulas, callables and constants in a given dimension.

    Attributes:
        horizon: `T`, or 1 for a steady state.
        x0: a point in float64 at which every function is defined.
    """

    def __init__(
        self,
        dim: int,
        horizon: float,
        params: Mapping[str, Any],
        unknowns: Sequence[str],
        is_system: bool = False,
        has_jumps: bool = False,
    ) -> None:
        self.is_system, self.has_jumps = is_system, has_jumps
        self.dim = dim
        self.is_steady = horizon == math.inf
        self.horizon = 1.0 if self.is_steady else horizon
        self.unknowns = tuple(unknowns)
        self.try_callables_at(torch.zeros(dim, dtype=torch.float64, device="cpu"))
        names = self.has_name, self._unknown_function
        self._as_written = Evaluator(dim, self._lookup_as_written, *names)
        self._evaluator = Evaluator(dim, self._lookup, *names, self._as_written)
        self._written_values: dict[str, Polynomial] = {}
        self._is_in_f = False  # where a callable may read the solution
        self._own_unknown: str | None = None  # for which `u` stands in a system that has no `u`
        self._params: dict[str, Any] = {}
        self._open: list[str] = []  # the params being evaluated, outermost first
        builtin = {"t": fields.TIME, "x": fields.position(dim), "d": dim, "pi": math.pi}
        if not self.is_steady:
            builtin["T"] = horizon
        self._values = {name: lift(value) for name, value in builtin.items()}
        for name in unknowns:
            value, gradient = polynomials.unknown(name)
            self._values[self._fresh("an unknown", name)] = value
            self._values[self._fresh("an unknown's gradient", f"D{name}")] = Polynomial(
                monomials(gradient), shapes=[(dim,)]
            )
        for name, source in params.items():
            self._params[self._fresh("a param", as_formula(name))] = as_formula(source)

    def try_callables_at(self, x0: Tensor, end: Tensor | None = None) -> None:
        """From now on, try callables out between `x0` and `end`, which by default is close by."""
        self.x0 = x0
        self._line = callables.TrialLine(x0, x0 + 0.01 if end is None else end, self.horizon)

    def check_params(self) -> None:
        """Evaluate every param. Until then, each is left until it is needed."""
        for name in self._params:
            self._lookup(name)

    def param(self, name: str) -> Function | None:
        """The param of this name as a function; `None` if it reads an unknown."""
        value = self._lookup(normalise(name))
        return (
            None if polynomials.has_unknowns(value) else Function(name, polynomials.as_field(value))
        )

    @property
    def _names(self) -> list[str]:
        return list({**self._values, **self._params})

    def has_name(self, name: str) -> bool:
        """Whether the name is built in, an unknown, a gradient or a param."""
        return name in self._values or name in self._params

    def _conventional_value(self, name: str) -> Polynomial:
        """The value of a name that the problem has not taken for itself, such as `e` or `u_x`."""
        if name in CONSTANTS:
            return lift(CONSTANTS[name])
        if name == "T":
            raise ProblemError(
                "With horizon=inf there is no T. Remove it, or give a finite horizon."
            )
        if name == "u" and self._own_unknown:
            return self._values[self._own_unknown]
        if name == "z" and self.has_jumps:
            return lift(fields.noise(self.dim))
        if self.dim == 1 and name.endswith("_x") and name[:-2] in self.unknowns:
            return self._evaluator.coordinate(self._values[f"D{name[:-2]}"], 0)
        raise hints.undefined_name(name, self._names, self.unknowns)

    def _unknown_function(self, name: str) -> ProblemError:
        return hints.unknown_function(name, self._names, self.unknowns)

    def _fresh(self, kind: str, name: Any) -> str:
        """`name` as formulas spell it, if it is a word that has no meaning yet."""
        if not (isinstance(name, str) and name.isidentifier()):
            raise ProblemError(
                f"The name of {kind} must be a word such as 'alpha', not {brief(name)}."
            )
        if normalise(name) in self._values:
            raise ProblemError(
                f"{name!r} already has a meaning in formulas, so it cannot name {kind}. Rename it."
            )
        return normalise(name)

    def _lookup(self, name: str) -> Polynomial:
        """The value of a name. A param is evaluated when it is first needed."""
        if name in self._values:
            return self._values[name]
        if name not in self._params:
            return self._conventional_value(name)
        if name in self._open:
            circle = " -> ".join([*self._open, name])
            raise ProblemError(f"Params are defined in a circle: {circle}.")
        label = f"param {name}"
        source = self._params[name]
        self._open.append(name)
        with _within(label, source):
            self._values[name] = self._evaluate(label, source, [(), (self.dim,)])
        self._open.pop()
        return self._values[name]

    def _lookup_as_written(self, name: str) -> Polynomial:
        """The value of a name, with any unknowns as the leaves of a field."""
        value = self._lookup(name)
        if not polynomials.has_unknowns(value):
            return value
        if name not in self._written_values:
            source = self._params.get(name)
            if isinstance(source, str):
                self._written_values[name] = self._as_written.evaluate(parse(source))
            else:
                self._written_values[name] = lift(self._field(name, value))
        return self._written_values[name]

    def _evaluate(
        self, name: str, source: Any, shapes: Sequence[Shape], timed: bool = True
    ) -> Polynomial:
        """The value of anything that a user may give. Only a callable is held to the `shapes`."""
        source = as_formula(source)
        if isinstance(source, str):
            return self._evaluator.evaluate(parse(source))
        if isinstance(source, Polynomial):
            return polynomials.map_fields(source, lambda field: self._resolve(name, field))
        if callable(source):
            return lift(self._call(name, source, shapes, timed))
        if isinstance(source, list | tuple) and not all(type(v) in (int, float) for v in source):
            entries = [self._evaluate(name, entry, [()], timed) for entry in source]
            return lift(fields.stack([self._field(name, entry) for entry in entries]))
        return lift(fields.constant(source))

    def _field(self, name: str, value: Polynomial) -> Field:
        """The polynomial as one field, in which each gradient has the length `d`."""
        field = polynomials.as_field(value)
        return self._resolve(name, field) if polynomials.has_unknowns(value) else field

    def _resolve(self, name: str, field: Field) -> Field:
        """The field with each of its pending formulas and callables evaluated."""

        def replace(leaf: Field) -> Field:
            if leaf.op == "Du":
                return fields.unknown_gradient(leaf.data, self.dim)
            if leaf.op != "pending":
                return leaf
            shape = (self.dim,) if leaf.shape == (ANY,) else ()
            role = "direction" if shape else "coefficient"
            value = self._evaluate(f"the {role} {_label(leaf.data)} of {name}", leaf.data, [shape])
            return self._field(name, value)

        return fields.substitute(field, replace)

    def _call(
        self, name: str, function: Callable[..., Any], shapes: Sequence[Shape], timed: bool
    ) -> Field:
        """The callable as a field, with the shape that it turns out to have."""
        x = fields.position(self.dim)
        if not timed:
            return callables.as_field(name, function, [x], shapes, self._line)
        if self._is_in_f or name.startswith("param "):
            f = solution_calls.as_field(name, function, self.unknowns, self.is_system, self._line)
            if f is not None:
                return f
        callables.warn_of_order(name, function)
        return callables.as_field(name, function, [fields.TIME, x], shapes, self._line)

    def function(
        self, name: str, source: Any, shapes: Sequence[Shape] = ((),), *, timed: bool = True
    ) -> Function:
        """A function with one of `shapes`. A callable takes `(t, x)` if `timed`, or else `x`."""
        function = self._function(name, source, shapes, timed)
        _refuse_z(name, function.field)
        return function

    def function_of_noise(self, name: str, source: Any) -> Function:
        """A jump: a number or a vector that may read `z`. A callable takes `(t, x, z)`."""
        shapes: list[Shape] = [(self.dim,), ()]
        if not callable(source):
            if self.has_name("z") and re.search(r"\bz\b", str(as_formula(source))):
                raise ProblemError(
                    f"In {name}, z stands for its normals, and the problem has another z. Rename "
                    "that one."
                )
            return self._function(name, source, shapes, True)
        leaves = fields.noise(self.dim), fields.TIME, fields.position(self.dim)
        jump = callables.OfNoise(source)
        return Function(name, callables.as_field(name, jump, leaves, shapes, self._line))

    def _function(self, name: str, source: Any, shapes: Sequence[Shape], timed: bool) -> Function:
        with _within(name, source):
            value = self._evaluate(name, source, shapes, timed)
            field = polynomials.sum_of_terms(value)
            if field.shape not in shapes:
                field = polynomials.as_field(value)
            if field.reads_solution:
                raise ProblemError("Only the nonlinearity may depend on the unknowns.")
            if field.shape == (1,) and (1,) not in shapes:
                field = fields.index(field, 0)
            if field.shape not in shapes and (*field.shape[:-1], ANY) not in shapes:
                raise _wrong_shape(field.shape, shapes)
            return Function(name, field)

    def polynomial(self, name: str, source: Any) -> Polynomial:
        """A scalar `f` in this problem's unknowns. Its coefficients may read them too."""
        with _within(name, source):
            self._is_in_f = True
            value = self._evaluate(name, source, [()])
            self._is_in_f = False
            value = Polynomial(monomials(value))  # a vector that has vanished does no harm here
            if polynomials.is_vector(value):
                value = self._only_entry(value)
            for factor in (factor for monomial in monomials(value) for factor in monomial.factors):
                self._require_length(factor.direction, self.dim)
                self._require_known(factor.unknowns)
            others = Polynomial(m for m in monomials(value) if not m.is_polynomial)
            for monomial in monomials(value):
                directions = (factor.direction for factor in monomial.factors)
                _refuse_z(name, monomial.coefficient, *directions)
            self._require_known([leaf.data for leaf in self._field(name, others).solution_leaves()])
            return value

    def field_of_unknown(self, name: str, source: Any, unknown: str) -> Field:
        """A scalar that may read this unknown, and no other. A callable takes `(t, x, u)`."""
        with _within(name, source):
            if callable(source) and not isinstance(source, Polynomial):
                field = solution_calls.as_field(name, source, [unknown], False, self._line)
                field = self.function(name, source).field if field is None else field
            else:
                self._own_unknown = unknown
                field = self._field(name, self.polynomial(name, source))
                self._own_unknown = None
                self._written_values.pop("u", None)
            for leaf in field.solution_leaves():
                if leaf.op == "Du":
                    raise ProblemError("It may read the solution, but not its gradient.")
                if leaf.data != unknown:
                    raise ProblemError(
                        f"For the unknown {unknown} it reads {leaf.data}. A path follows one "
                        "unknown, so each may read only itself: give a dict with a value for each."
                    )
            return field

    def _require_known(self, unknowns: Sequence[str]) -> None:
        for unknown in unknowns:
            if unknown not in self.unknowns:
                raise unknown_name("unknown", unknown, self.unknowns)

    def _only_entry(self, vector: Polynomial) -> Polynomial:
        """A vector of length 1 as a scalar, so that `Du` needs no index when d = 1."""
        terms = monomials(vector)
        is_longer = any(m.has_bare_gradient or m.coefficient.shape not in ((), (1,)) for m in terms)
        if self.dim > 1 and is_longer:
            raise ProblemError(
                "It must be a scalar, and has one value per coordinate. Reduce Du and x with "
                "sum(Du), dot(b, Du), norm2(Du) or an index such as Du[0]."
            )
        for monomial in monomials(vector):
            self._require_length(monomial.coefficient, 1)
        return self._evaluator.coordinate(vector, 0)

    @staticmethod
    def _require_length(field: Field, length: int) -> None:
        if field.shape not in ((), (length,)):
            raise ProblemError(
                f"A direction or coefficient has shape {field.shape}; it needs ({length},)."
            )


def _refuse_z(name: str, *parts: Field) -> None:
    if any("z" in part.ops for part in parts):
        raise ProblemError(f"In {name}: only a jump may read z, which stands for its normals.")


def _wrong_shape(found: Shape, shapes: Sequence[Shape]) -> ProblemError:
    allowed = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
    allowed = allowed.replace(str(ANY), "m")
    message = f"It must be {allowed}, and has shape {found}."
    if len(shapes) == 1:
        message += " Reduce over coordinates with sum, mean, norm2 or an index."
    return ProblemError(message)


def _label(source: Any) -> str:
    if isinstance(source, str):
        return brief(source)
    return brief(getattr(source, "__name__", type(source).__name__))
