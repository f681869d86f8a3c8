"""One term `c u^l_0 prod_i (b_i . Du)^l_i` of a polynomial, and its factors."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from bptorch.errors import ProblemError
from bptorch.expressions import field as fields
from bptorch.expressions.field import ANY, ONE, Field, Shape


@dataclass(frozen=True)
class Factor:
    """One factor of a monomial. With `b` for its direction, the kinds are:

    "value"   u
    "slope"   b . Du
    "inner"   sum_i b_i D_i u D_i v
    "vector"  Du, until a sum over coordinates or an index makes it one of the two above
    """

    kind: Literal["value", "slope", "inner", "vector"]
    unknowns: tuple[str, ...]
    direction: Field = ONE

    def __str__(self) -> str:
        first, last = self.unknowns[0], self.unknowns[-1]
        forms = {"value": first, "slope": f"dot(b, D{first})", "inner": f"dot(D{first}, D{last})"}
        return forms.get(self.kind, f"D{first}")

    def as_field(self) -> Field:
        """The factor as a field, with leaves for its unknowns."""
        if self.kind == "value":
            return fields.unknown_value(self.unknowns[0])
        result = self.direction
        for name in self.unknowns:
            result = result * fields.unknown_gradient(name, ANY)
        return result if self.kind == "vector" else fields.reduce("sum", result)


class Monomial(NamedTuple):
    """A coefficient times a product of factors."""

    coefficient: Field
    factors: tuple[Factor, ...]

    @property
    def is_polynomial(self) -> bool:
        """Whether only its factors depend on the solution."""
        parts = (self.coefficient, *(factor.direction for factor in self.factors))
        return not any(part.reads_solution for part in parts)

    @property
    def has_bare_gradient(self) -> bool:
        """Whether it holds a `Du` that no sum or index has made a scalar."""
        return any(factor.kind == "vector" for factor in self.factors)

    @property
    def shape(self) -> Shape:
        """The shape of its value at one point."""
        return self.coefficient.shape or ((ANY,) if self.has_bare_gradient else ())

    def has_factor_of(self, unknown: str) -> bool:
        """Whether this unknown or its gradient is among the factors."""
        return any(unknown in factor.unknowns for factor in self.factors)

    def entry(self, index: int, unit: Field) -> "Monomial":
        """One coordinate of a vector-valued monomial; `unit` is the unit vector along it."""
        c, factors = self
        return Monomial(
            fields.index(c, index) if c.shape else c,
            tuple(Factor("slope", f.unknowns, unit) if f.kind == "vector" else f for f in factors),
        )

    def summed(self, ones: Field) -> "Monomial":
        """The sum over coordinates, in which its gradients contract to a single factor."""
        c, factors = self
        names = tuple(sorted(f.unknowns[0] for f in factors if f.kind == "vector"))
        rest = tuple(f for f in factors if f.kind != "vector")
        if not names:
            return Monomial(fields.reduce("sum", c * ones), rest)
        if len(names) > 2:
            raise ProblemError(
                "A sum over coordinates can hold at most two gradients, as in norm2(Du). "
                "Write higher powers by coordinate: Du[0]^3 + Du[1]^3."
            )
        direction, scalar = (c, ONE) if c.shape else (ONE, c)
        contracted = Factor("slope" if len(names) == 1 else "inner", names, direction)
        return Monomial(scalar, (*rest, contracted))
