"""The meaning of formulas: a syntax tree evaluated to a `Polynomial`.

Every value is a polynomial in the unknowns; one such as `sin(x)` simply has degree 0. Products are
expanded as they are met, so a short formula can ask for a great deal of work. The work is counted,
and a formula that needs too much is refused.

Inside a function such as `sqrt((u - 1)^2)`, expanding gains nothing and loses digits. So there the
unknowns are read again as the leaves of a field, which keeps the form in which it was written.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bptorch.errors import ProblemError
from bptorch.expressions import field as fields
from bptorch.expressions import polynomial as polynomials
from bptorch.expressions.field import Field
from bptorch.expressions.operations import COMPARISONS
from bptorch.expressions.polynomial import Polynomial, as_field, has_unknowns, lift, monomials
from bptorch.expressions.syntax import Node
from bptorch.expressions.vocabulary import READ_AT, WORDS, require_arguments, usual_name

MAX_DIM = 100_000
MAX_WORK = 100_000  # terms made on the way, over all the formulas of one problem
# What other steps cost, beside the making of one term. Rough figures do: they only bound the time.
COPIES_PER_TERM = 20  # terms that are passed on unchanged
COORDINATES_PER_TERM = 2_000  # any step may handle a vector of length d
ARANGE_ENTRIES_PER_TERM = 200
POWER_WORK = 4  # a power makes all the lower ones first

CONTRACTIONS = ("sum", "mean", "dot", "norm2")  # the functions that keep a polynomial a polynomial


class Evaluator:
    """Evaluates the formulas of one problem; `lookup` gives the value of a name.

    `is_value` says whether the problem has given a name a meaning, and `unknown_function` makes
    the error for a call of anything but a function. `as_written` is a second evaluator, whose
    `lookup` gives the unknowns as fields, so that nothing is expanded.
    """

    def __init__(
        self,
        dim: int,
        lookup: Callable[[str], Polynomial],
        is_value: Callable[[str], bool],
        unknown_function: Callable[[str], ProblemError],
        as_written: "Evaluator | None" = None,
    ) -> None:
        self.dim = dim
        self.as_written = as_written
        self.lookup = lookup
        self.is_value = is_value
        self.unknown_function = unknown_function
        self.work = 0.0

    def evaluate(self, tree: Node) -> Polynomial:
        """The value of a tree."""
        if tree.kind == "number":
            return lift(tree.value)
        if tree.kind == "name":
            return self.lookup(tree.value)
        if tree.kind == "call" and tree.value == READ_AT and tree.children:
            return self._read_at(*tree.children)
        tree = self._with_round_brackets(tree)
        if tree.kind == "power":
            base, exponent = tree.children
            base = self._with_round_brackets(base)
            if base.kind == "call" and usual_name(base.value) == "norm":
                return self._power_of_norm(base, exponent)
        values = [self.evaluate(child) for child in tree.children]
        for place, child in enumerate(tree.children):
            if self.as_written and has_unknowns(values[place]) and _is_opaque(tree, place, values):
                values[place] = self.as_written.evaluate(child)
        if tree.kind == "chain":
            return self._chain(tree.value, values)
        if tree.kind == "call":
            return self._charged(self._call(tree.value, values))
        if tree.kind == "index":
            return self._charged(self.coordinate(values[0], _whole(values[1], "An index")))
        if tree.kind == "slice":
            return self._charged(self._slice(values[0], tree.value, values[1:]))
        if tree.kind == "list":
            return self._list(values)
        if tree.kind == "negate":
            return self._charged(-values[0])
        return self._power(*values)

    def _read_at(self, unknown: Node, *arguments: Node) -> Polynomial:
        """The unknown, if its arguments are `t`, and `x` or its coordinates in order."""
        x, coordinates = fields.position(self.dim), []
        for argument in arguments:
            if argument.kind == "name" and not self.is_value(argument.value):
                continue  # a name that means nothing else
            field = as_field(self.evaluate(argument))
            if field.op == "index" and field.args == (x,):
                coordinates.append(field.data % self.dim)
            elif field not in (fields.TIME, x):
                coordinates += [0, 0]
        if coordinates != sorted(set(coordinates)):
            raise ProblemError(
                "An unknown can be read only at (t, x), with the coordinates in their order. An "
                "equation that reads it at another time or place is no PDE, and is not solved."
            )
        return self.evaluate(unknown)

    def _with_round_brackets(self, tree: Node) -> Node:
        """The tree, with `Sin[x]` read as a call unless the problem has a value of that name."""
        if tree.kind != "index":
            return tree
        head, *inside = tree.children
        if head.kind == "name" and usual_name(head.value) and not self.is_value(head.value):
            return Node("call", head.value, tuple(inside))
        if len(inside) > 1:
            raise ProblemError(
                "An index is one number, as in x[0] or A[0][1]. An unknown takes no arguments: "
                "write u, not u[t, x]."
            )
        return tree

    def _slice(self, vector: Polynomial, given: list[bool], bounds: list[Polynomial]) -> Polynomial:
        """`vector[start:stop:step]`, as in Python, except that its bounds must be in range."""
        numbers = iter(_whole(bound, "A bound of a slice") for bound in bounds)
        start, stop, step = (next(numbers) if each else None for each in [*given, False][:3])
        shape = as_field(vector).shape
        if len(shape) != 1:
            raise ProblemError("Only a vector can be sliced.")
        length = self.dim if shape == (fields.ANY,) else shape[0]
        is_forwards = step is None or step > 0
        entries = range(length)[start:stop:step] if is_forwards else range(0)
        if not entries or max(abs(start or 0), abs(stop or 0)) > length:
            raise ProblemError(
                f"A slice must run forwards over some of the entries 0 to {length - 1}. x[a:b] has "
                "x[a], and ends before x[b]."
            )
        if not has_unknowns(vector):
            return lift(fields.sliced(as_field(vector), entries))
        if len(entries) > polynomials.MAX_ROWS:
            raise ProblemError(
                f"A slice of a gradient may have {polynomials.MAX_ROWS} entries at most. Use "
                "dot(b, Du), with zeros and ones in b."
            )
        return self._list([self.coordinate(vector, entry) for entry in entries])

    def coordinate(self, vector: Polynomial, entry: int) -> Polynomial:
        """`vector[entry]`."""
        if not has_unknowns(vector):
            return lift(fields.index(as_field(vector), entry))
        has_gradient = any(m.has_bare_gradient for m in monomials(vector))
        if has_gradient and not -self.dim <= entry < self.dim:
            raise ProblemError(
                f"Index {entry} is out of range: entries run from 0 to {self.dim - 1}."
            )
        unit = fields.constant(np.eye(1, self.dim, entry % self.dim)[0])
        return polynomials.coordinate(vector, entry, unit)

    def _list(self, values: list[Polynomial]) -> Polynomial:
        if not any(map(has_unknowns, values)):
            return lift(fields.stack([as_field(value) for value in values]))
        if any(map(polynomials.is_vector, values)):
            raise ProblemError("A list that holds an unknown must hold scalars.")
        return self._charged(polynomials.from_entries(values), len(values))

    def _charged(self, value: Polynomial, work: float = 0) -> Polynomial:
        """`value`, once the `work` of making it has been counted against `MAX_WORK`."""
        copying = len(monomials(value)) / COPIES_PER_TERM
        self.work += max(work, copying) + self.dim / COORDINATES_PER_TERM
        if self.work > MAX_WORK:
            raise polynomials.too_large()
        return value

    def _times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        return self._charged(a * b, len(monomials(a)) * len(monomials(b)))

    def _power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        if not has_unknowns(base) and as_field(base).number == math.e:
            return self._charged(self._call("exp", [exponent]))
        result = base**exponent
        return self._charged(result, len(monomials(result)) * len(monomials(base)) * POWER_WORK)

    def _power_of_norm(self, norm: Node, power: Node) -> Polynomial:
        """`norm(Du)^2` is a polynomial though `norm(Du)` is not."""
        exponent = self.evaluate(power)
        degree = polynomials.as_degree(exponent)
        if degree is not None and degree % 2 == 0:
            values = [self.evaluate(child) for child in norm.children]
            return self._power(self._call("norm2", values), exponent / 2)
        written = self.as_written or self
        return self._power(written.evaluate(norm), written.evaluate(power))

    def _chain(self, symbols: list[str], values: list[Polynomial]) -> Polynomial:
        """`values` joined by `symbols`, which are operators of one precedence."""
        if symbols[0] in COMPARISONS:
            return self._comparison(symbols, values)
        if symbols[0] in "&|":
            return self._charged(_logical(symbols[0], values), len(values))
        if symbols[0] in "+-":
            return self._sum(symbols, values)
        return self._product(symbols, values)

    def _comparison(self, symbols: list[str], values: list[Polynomial]) -> Polynomial:
        """An indicator: `a < b < c` is `(a < b) * (b < c)`."""
        sides = [as_field(value) for value in values]
        tests = (lift(fields.apply(*test)) for test in zip(symbols, sides, sides[1:], strict=False))
        return functools.reduce(self._times, tests)

    def _sum(self, signs: list[str], values: list[Polynomial]) -> Polynomial:
        signed = [values[0]]
        for sign, value in zip(signs, values[1:], strict=True):
            signed.append(value if sign == "+" else -value)
        self._charged(signed[0], sum(len(monomials(value)) for value in signed))
        return polynomials.added(signed)

    def _product(self, symbols: list[str], values: list[Polynomial]) -> Polynomial:
        result = values[0]
        for symbol, value in zip(symbols, values[1:], strict=True):
            if symbol == "/":
                result = self._charged(result / value, len(monomials(result)))
            else:
                result = self._times(result, value)
        return result

    def _call(self, written: str, values: list[Polynomial]) -> Polynomial:
        name = usual_name(written)
        if name is None:
            raise self.unknown_function(written)
        require_arguments(name, len(values))
        if any(map(has_unknowns, values)) and name in CONTRACTIONS:
            return self._contract(name, values)
        if name == "arange":
            return self._arange(values[0])
        return lift(WORDS[name].meaning(*map(as_field, values)))

    def _contract(self, name: str, values: list[Polynomial]) -> Polynomial:
        """`sum`, `mean`, `dot` or `norm2` of vectors that hold unknowns."""
        first = values[0]
        if name == "dot" and not has_unknowns(first) and len(as_field(first).shape) == 2:
            ones = fields.constant(np.ones(self.dim))
            product = polynomials.matrix_product(as_field(first), values[1], ones)
            return self._charged(product, len(monomials(product)))
        if any(len(value.shape) > 1 for value in values):
            raise ProblemError(polynomials.MATRIX_PRODUCT)
        vector = self._times(values[0], values[-1]) if name in ("dot", "norm2") else values[0]
        divisor = (polynomials.own_length(vector) or self.dim) if name == "mean" else 1
        return self._total(name, vector) / divisor

    def _arange(self, argument: Polynomial) -> Polynomial:
        length = _whole(argument, "The length of arange()")
        if not 1 <= length <= MAX_DIM:
            raise ProblemError(f"The length of arange() must be from 1 to {MAX_DIM}.")
        self._charged(argument, length / ARANGE_ENTRIES_PER_TERM)
        return lift(np.arange(length))

    def _total(self, name: str, vector: Polynomial) -> Polynomial:
        """The sum over coordinates. With over two gradients in a term, it is written out."""
        if not polynomials.is_vector(vector):
            if self.dim == 1 or not monomials(vector):
                return vector
            raise ProblemError(
                f"{name}() runs over coordinates, so it needs a vector such as Du or x."
            )
        if all(sum(f.kind == "vector" for f in m.factors) <= 2 for m in monomials(vector)):
            return polynomials.total(vector, fields.constant(np.ones(self.dim)))
        if self.dim * len(monomials(vector)) > polynomials.MAX_TERMS:
            raise polynomials.too_large()
        entries = [self.coordinate(vector, entry) for entry in range(self.dim)]
        return self._chain(["+"] * self.dim, [lift(0.0), *entries])


def _is_opaque(tree: Node, place: int, values: list[Polynomial]) -> bool:
    """Whether an unknown in this child of the tree leaves its value no polynomial."""
    if tree.kind == "call":
        if tree.value.lower() == "dot" and place == 1:
            shape = () if has_unknowns(values[0]) else as_field(values[0]).shape
            return len(shape) == 2 and shape[0] > polynomials.MAX_ROWS
        return tree.value.lower() not in CONTRACTIONS
    if tree.kind == "chain":
        is_test = tree.value[0] in (*COMPARISONS, "&", "|")
        return is_test or (place > 0 and tree.value[place - 1] == "/")
    return tree.kind == "power" and (place == 1 or polynomials.as_degree(values[1]) is None)


def _logical(symbol: str, values: list[Polynomial]) -> Polynomial:
    """The indicator that all, or any, of the values are not 0."""
    sides = [as_field(value) for value in values]
    tests = [side if _is_test(side) else fields.apply("!=", side, fields.ZERO) for side in sides]
    combine = functools.partial(fields.apply, "*" if symbol == "&" else "maximum")
    return lift(functools.reduce(combine, tests))


def _is_test(field: Field) -> bool:
    """Whether the field is made of comparisons alone, and so is 0 or 1."""
    is_made_of_tests = field.op in ("*", "maximum", "lift") and all(map(_is_test, field.args))
    return field.op in COMPARISONS or is_made_of_tests


def _whole(value: Polynomial, what: str) -> int:
    number = as_field(value).number
    if number is None or not number.is_integer():
        raise ProblemError(f"{what} must be a fixed whole number.")
    return int(number)
