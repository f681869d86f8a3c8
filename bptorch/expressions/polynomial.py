"""Polynomials in the unknowns and their gradients, with fields as coefficients.

They hold a nonlinearity in the form that the paper (arXiv:1603.01727) branches on:

    f(t, x, u, Du) = sum_l c_l(t, x) u^l_0 prod_i (b_i(t, x) . Du)^l_i

Each term is a `Monomial`, and each `u` or `b_i . Du` in it is a `Factor`. An inner product of two
gradients, such as `|Du|^2`, stays one factor, so that it need not be expanded into d terms.

What is no polynomial, such as `sin(u)`, becomes a coefficient whose field reads the solution. Such
monomials are never merged with the others, so the polynomial part of any `f` stays as it is.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from bptorch.errors import ProblemError, brief
from bptorch.expressions import field as fields
from bptorch.expressions import foreign
from bptorch.expressions.field import ANY, ONE, Field, Shape
from bptorch.expressions.monomial import Factor, Monomial
from bptorch.expressions.symbolic import as_formula

# Far above what a tree can sample well, and low enough that expanding a formula stays quick.
MAX_DEGREE = 32
MAX_TERMS = 2_000
MAX_PRODUCTS = 20_000  # pairs of terms in one multiplication
MATRIX_PRODUCT = (
    "A matrix multiplies a gradient from the left: dot(A, Du) in a formula, A @ Du in Python."
)
MAX_ROWS = 100  # of a matrix whose product with a gradient is expanded, row by row
_OF_PYTHON = "a function of Python's own, such as math.exp or max,"
_ONES = fields.pending("1 + 0 * arange(d)", (ANY,))


def _is_zero_vector(field: Field) -> bool:
    return field.op == "constant" and bool(field.shape) and not field.data.any()


class Polynomial:
    """An expanded sum of monomials, kept in the order in which they first appear.

    It is vector-valued while it holds a bare `Du` or a vector coefficient; `sum`, `dot`, `norm2`
    and indexing make it scalar. Terms that vanish are dropped, and `shape` remembers theirs: for
    `a = 0`, `a * x - 1` has one scalar term and is still a vector.
    """

    def __init__(
        self,
        monomials: Iterable[Monomial] = (),
        plus: "Polynomial | None" = None,
        shapes: Iterable[Shape] = (),
    ) -> None:
        """The sum of `plus` and the monomials, in a time that hardly grows with `plus`.

        `shapes` are those of the values that the monomials were made from.
        """
        self._by_factors: dict[Any, Monomial] = {} if plus is None else plus._by_factors.copy()
        touched = {}
        for monomial in monomials:
            key = frozenset(Counter(monomial.factors).items()), monomial.coefficient.reads_solution
            if like := self._by_factors.get(key):
                monomial = Monomial(like.coefficient + monomial.coefficient, like.factors)
            self._by_factors[key] = touched[key] = monomial
        of_terms = (monomial.shape for monomial in touched.values())
        self.shape: Shape = fields.common_shape([*shapes, *of_terms, getattr(plus, "shape", ())])
        for key, (coefficient, factors) in touched.items():
            if coefficient.number == 0 or (factors and _is_zero_vector(coefficient)):
                del self._by_factors[key]
            elif sum(len(factor.unknowns) for factor in factors) > MAX_DEGREE:
                raise too_large()
        if len(self._by_factors) > MAX_TERMS:
            raise too_large()
        self._monomials = tuple(self._by_factors.values())

    def __repr__(self) -> str:
        terms = (" * ".join([repr(m.coefficient), *map(str, m.factors)]) for m in self._monomials)
        return " + ".join(terms) or "0"

    def __add__(self, other: Any) -> "Polynomial":
        other = lift(other)
        return Polynomial(other._monomials, plus=self, shapes=[other.shape])

    def __radd__(self, other: Any) -> "Polynomial":
        return lift(other) + self

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __pos__(self) -> "Polynomial":
        return self

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -lift(other)

    def __rsub__(self, other: Any) -> "Polynomial":
        return lift(other) + -self

    def __mul__(self, other: Any) -> "Polynomial":
        other = lift(other)
        if len(self._monomials) * len(other._monomials) > MAX_PRODUCTS:
            raise too_large()
        products = (
            Monomial(a.coefficient * b.coefficient, a.factors + b.factors)
            for a in self._monomials
            for b in other._monomials
        )
        return Polynomial(products, shapes=[self.shape, other.shape])

    def __rmul__(self, other: Any) -> "Polynomial":
        return lift(other) * self

    def __truediv__(self, other: Any) -> "Polynomial":
        divisor = as_field(lift(other))
        if divisor.number == 0:
            raise ProblemError("Division by zero.")
        terms = (Monomial(c / divisor, factors) for c, factors in self._monomials)
        return Polynomial(terms, shapes=[self.shape, divisor.shape])

    def __rtruediv__(self, other: Any) -> "Polynomial":
        return lift(other) / self

    def __pow__(self, other: Any) -> "Polynomial":
        degree = as_degree(lift(other))
        if degree is None or not has_unknowns(self):
            return _applied("^", self, other)
        if degree > MAX_DEGREE:
            raise too_large()
        result = Polynomial([Monomial(ONE, ())], shapes=[self.shape])
        for _ in range(degree):
            result = result * self
        return result

    def __rpow__(self, other: Any) -> "Polynomial":
        return lift(other) ** self

    def __getitem__(self, entry: int) -> "Polynomial":
        if not isinstance(entry, int) and not hasattr(entry, "__index__"):
            raise ProblemError(f"An index must be a whole number, not {brief(entry)}.")
        unit = fields.pending(f"(arange(d) == arange(d)[{int(entry)}])", (ANY,))
        return coordinate(self, int(entry), unit)

    def sum(self) -> "Polynomial":
        """The sum over coordinates."""
        return total(self, _ONES)

    def dot(self, other: Any) -> "Polynomial":
        """The inner product with a constant vector, a callable `b(t, x)`, formula or gradient."""
        return (self * lift(other, (ANY,))).sum()

    def norm2(self) -> "Polynomial":
        """The squared Euclidean norm."""
        return self.dot(self)

    def __xor__(self, _: Any) -> NoReturn:
        raise ProblemError("In Python a power is written u**2. Only formulas take u^2.")

    def __matmul__(self, other: Any) -> "Polynomial":
        right = lift(other, (ANY,))
        if len(right.shape) > 1:
            raise ProblemError(MATRIX_PRODUCT)
        if len(self.shape) > 1:
            return matrix_product(as_field(self), right, _ONES)
        return self.dot(right)

    def __rmatmul__(self, other: Any) -> "Polynomial":
        return lift(other, (ANY,)) @ self

    def __abs__(self) -> "Polynomial":
        return _applied("abs", self)

    def __lt__(self, other: Any) -> "Polynomial":
        return _applied("<", self, other)

    def __le__(self, other: Any) -> "Polynomial":
        return _applied("<=", self, other)

    def __gt__(self, other: Any) -> "Polynomial":
        return _applied(">", self, other)

    def __ge__(self, other: Any) -> "Polynomial":
        return _applied(">=", self, other)

    def __float__(self) -> NoReturn:
        raise foreign.unsupported(_OF_PYTHON)

    def __bool__(self) -> bool:
        if any(m.coefficient.reads_solution for m in self._monomials):  # as in max(u, 0)
            raise foreign.unsupported(_OF_PYTHON)
        return True

    __iter__ = None  # indexing has no end until the dimension is known

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return foreign.call(name, inputs, keywords, lift, _applied)

    @classmethod
    def __torch_function__(cls, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return foreign.call(func.__name__.strip("_"), args, kwargs or {}, lift, _applied)


def _applied(op: str, *args: Any) -> Polynomial:
    return lift(fields.apply(op, *(as_field(lift(arg)) for arg in args)))


def too_large() -> ProblemError:
    """The error for a polynomial past the limits on its degree or size."""
    return ProblemError(
        f"The polynomial is too large: the limits are degree {MAX_DEGREE} and {MAX_TERMS} terms "
        "once expanded. Lower the powers, or write sums over coordinates with dot, sum and norm2."
    )


def unknown(name: str) -> tuple[Polynomial, Polynomial]:
    """An unknown of a system and its gradient: `v, Dv = unknown("v")`."""
    if not (isinstance(name, str) and name.isidentifier()):
        raise ProblemError(f"The name of an unknown must be a word such as 'v', not {brief(name)}.")
    value = Factor("value", (name,))
    gradient = Factor("vector", (name,))
    return Polynomial([Monomial(ONE, (value,))]), Polynomial([Monomial(ONE, (gradient,))])


def monomials(polynomial: Polynomial) -> tuple[Monomial, ...]:
    """The terms of a polynomial."""
    return polynomial._monomials


def lift(value: Any, shape: tuple[int, ...] = ()) -> Polynomial:
    """Anything that may stand in `f`, as a polynomial. A formula or callable is given `shape`."""
    value = as_formula(value)
    if isinstance(value, Polynomial):
        return value
    if isinstance(value, Field):
        coefficient = value
    elif isinstance(value, str) or callable(value):
        coefficient = fields.pending(value, shape)
    elif isinstance(value, list | tuple) and any(hasattr(v, "requires_grad") for v in value):
        coefficient = fields.stack([fields.constant(entry) for entry in value])
    else:
        coefficient = fields.constant(value)
    return Polynomial([Monomial(coefficient, ())])


def has_unknowns(polynomial: Polynomial) -> bool:
    """Whether any term holds an unknown or a gradient."""
    return any(m.factors for m in monomials(polynomial))


def added(parts: list[Polynomial]) -> Polynomial:
    """The sum of many polynomials, in one pass."""
    terms = (monomial for part in parts for monomial in monomials(part))
    return Polynomial(terms, shapes=[part.shape for part in parts])


def as_field(polynomial: Polynomial) -> Field:
    """The polynomial as one field of its own shape, with leaves for any unknowns."""
    result, shape = sum_of_terms(polynomial), polynomial.shape
    if result.shape in (shape, (ANY,)) or (result.shape and shape == (ANY,)):
        return result
    return result * (_ONES if shape == (ANY,) else fields.constant(np.ones(shape)))


def sum_of_terms(polynomial: Polynomial) -> Field:
    """The terms that are left as one field, which is a scalar if all its vectors have vanished."""
    result = fields.ZERO
    for product, factors in monomials(polynomial):
        for factor in factors:
            product = product * factor.as_field()
        result = result + product
    return result


def as_degree(exponent: Polynomial) -> int | None:
    """The exponent, if a polynomial to that power is a polynomial."""
    number = as_field(exponent).number
    return int(number) if number is not None and number >= 0 and number.is_integer() else None


def is_vector(polynomial: Polynomial) -> bool:
    """Whether the polynomial still has one value per coordinate."""
    return bool(polynomial.shape)


def coordinate(polynomial: Polynomial, entry: int, unit: Field) -> Polynomial:
    """One entry of a vector-valued polynomial; `unit` is the unit vector along it."""
    if not is_vector(polynomial):
        raise ProblemError("Only a vector such as x or Du can be indexed, and this is a scalar.")
    return Polynomial(m.entry(entry, unit) for m in monomials(polynomial))


def total(polynomial: Polynomial, ones: Field) -> Polynomial:
    """The sum over coordinates."""
    if rows := own_length(polynomial):
        ones = fields.constant(np.ones(rows))
    return Polynomial(m.summed(ones) for m in monomials(polynomial))


def own_length(polynomial: Polynomial) -> int | None:
    """The length of a vector that holds no bare `Du`, and so need not be `d`."""
    if any(m.has_bare_gradient for m in monomials(polynomial)):
        return None
    return None if polynomial.shape in ((), (ANY,)) else polynomial.shape[-1]


def from_entries(entries: list[Polynomial]) -> Polynomial:
    """The vector of these scalars."""
    units = np.eye(len(entries))
    return added([entry * unit for entry, unit in zip(entries, units, strict=True)])


def matrix_product(matrix: Field, vector: Polynomial, ones: Field) -> Polynomial:
    """`A v` for a vector that holds unknowns. With too many rows it is no longer expanded."""
    if matrix.shape[0] > MAX_ROWS:
        return lift(fields.matvec(matrix, as_field(vector)))
    rows = (fields.index(matrix, row) for row in range(matrix.shape[0]))
    return from_entries([total(vector * row, ones) for row in rows])


def map_fields(polynomial: Polynomial, change: Callable[[Field], Field]) -> Polynomial:
    """The polynomial with `change` applied to every coefficient and direction."""
    terms = (
        Monomial(change(c), tuple(replace(f, direction=change(f.direction)) for f in factors))
        for c, factors in monomials(polynomial)
    )
    shape = change(_ONES).shape if polynomial.shape == (ANY,) else polynomial.shape
    return Polynomial(terms, shapes=[shape])
