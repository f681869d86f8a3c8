"""The terms of an `f`. In the paper's notation, a polynomial one is

    f(t, x, u, Du) = sum_l c_l(t, x) u^(l_0) (b_1 . Du)^(l_1) ... (b_m . Du)^(l_m).

Each term is a way in which a particle can branch: it has one child for each `u` and each `Du`.
Whatever is no polynomial is kept apart, as one `NonPolynomial`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from bptorch.diffusions.volatility import broadcastable
from bptorch.expressions import field as fields
from bptorch.expressions.field import ONE, Field
from bptorch.expressions.function import Function
from bptorch.expressions.monomial import Factor, Monomial
from bptorch.expressions.polynomial import Polynomial, as_field

# For each factor of a term, its `b`: `(n, d)` if it varies, `(d,)` or a number if it does not,
# and `None` for a factor `u` or a vector of ones.
Directions = list[Tensor | None]
Values = Sequence[Tensor | None]  # for each unknown; `None` where it is not needed


class Place(NamedTuple):
    """Times `(n,)` and positions `(n, d)`: the arguments of a coefficient."""

    t: Tensor
    x: Tensor


class Child(NamedTuple):
    """A particle that a term gives birth to. It stands for `Du` if it is marked, else for `u`."""

    unknown: int
    marked: bool


class Term:
    """One term `c(t, x) u^(l_0) prod_i (b_i . Du)`.

    Attributes:
        coefficient: `c`.
        kinds: of each factor: "value" for `u`, "slope" for `b . Du`, and "inner" for
            `sum_i b_i Du_i Dv_i`, which has two children.
        direction_functions: each factor's `b`.
        children: the factors' children, in order. A source has none.
    """

    #: Whether `directions` reads the place where the branching particle was born.
    reads_birthplace = False

    def __init__(self, monomial: Monomial, unknowns: Sequence[str], owner: str = "") -> None:
        coefficient, factors = monomial
        self.label = " * ".join(map(str, factors)) or "the source"
        name = f"{self.label} in the nonlinearity{owner}"
        self.coefficient = Function(f"the coefficient of {name}" if factors else name, coefficient)
        self.kinds = tuple(factor.kind for factor in factors)
        self.direction_functions = tuple(
            Function(f"the direction of {name}", factor.direction) for factor in factors
        )
        self.children = tuple(
            Child(unknowns.index(unknown), marked=factor.kind != "value")
            for factor in factors
            for unknown in factor.unknowns
        )

    def functions(self) -> list[Function]:
        """The coefficient, and each direction that is not all ones."""
        return [self.coefficient, *(b for b in self.direction_functions if b.field != ONE)]

    def slope_directions(self) -> list[Function]:
        """The vector `b` of each factor `b . Du`."""
        pairs = zip(self.kinds, self.direction_functions, strict=True)
        return [b for kind, b in pairs if kind == "slope"]

    @property
    def cost(self) -> float:
        """The work of its functions at one place, in moves of a particle."""
        return self.coefficient.cost + sum(b.cost for b in self.direction_functions)

    def directions(self, place: Place, birthplace: Place | None = None) -> Directions:
        """Each factor's `b` at the places of branching."""
        return [
            None if b.field == ONE else broadcastable(b, *place) for b in self.direction_functions
        ]

    def product(self, directions: Directions, children: Sequence[Tensor | None]) -> Tensor | None:
        """The term without its coefficient, from its children's estimates.

        An unmarked child gives `(n,)` and a marked one `(n, d)`. `None` stands for 1, among the
        unmarked children and in the result.
        """
        result = None
        factors = self.by_factor(children)
        for kind, factor, direction in zip(self.kinds, factors, directions, strict=True):
            if factor is None:
                continue
            if kind != "value":
                factor = _dot(factor, direction)
            result = factor if result is None else result * factor
        return result

    def by_factor(self, children: Sequence[Tensor | None]) -> Iterator[Tensor | None]:
        """One estimate for each factor. The two gradients of an inner product are multiplied."""
        remaining = iter(children)
        for kind in self.kinds:
            factor = next(remaining)
            if factor is not None and kind == "inner":
                second = next(remaining)
                assert second is not None
                factor = factor * second
            yield factor


def _dot(vectors: Tensor, direction: Tensor | None) -> Tensor:
    if direction is None:
        return vectors.sum(-1)
    if direction.dim() == 1:
        return vectors @ direction
    return (vectors * direction).sum(-1)


class DriftCorrection(Term):
    """`(mu(t, x) - mu at birth) . Du`: what a diffusion that freezes its drift leaves out."""

    reads_birthplace = True

    def __init__(self, drift: Function, unknown: str, unknowns: Sequence[str]) -> None:
        super().__init__(Monomial(ONE, (Factor("slope", (unknown,)),)), unknowns)
        self.label = "the drift correction"
        self.direction_functions = (drift,)

    def directions(self, place: Place, birthplace: Place | None = None) -> Directions:
        assert birthplace is not None
        (drift,) = self.direction_functions
        return [broadcastable(drift, *place) - broadcastable(drift, *birthplace)]


class NonPolynomial:
    """The part `h(t, x, u, Du)` of an `f` that is no polynomial in `u` and `Du`.

    Attributes:
        reads: the unknowns and gradients in its expression.
        section: `h(t, x, g(x), 1 / d)`. It is a function of `(t, x)` like a coefficient, so the
            checks for pulses, rare events and parameters see `h` too.
    """

    def __init__(
        self, name: str, h: Polynomial, unknowns: Sequence[str], dim: int, terminal: Function
    ) -> None:
        def with_length(leaf: Field) -> Field:
            return fields.unknown_gradient(leaf.data, dim) if leaf.op == "Du" else leaf

        field = fields.substitute(as_field(h), with_length)
        self.function = Function(name, field)
        self._leaves = {
            (node.op, node.data): Child(unknowns.index(node.data), marked=node.op == "Du")
            for node in field.solution_leaves()
        }
        self.reads = set(self._leaves.values())
        self.section = Function(name, _section(field, terminal.field, dim))
        self.section.reads_t, self.section.reads_x = self.function.reads_t, self.function.reads_x

    def __call__(self, place: Place, u: Values, Du: Values, checked: bool = True) -> Tensor:
        """`h`, given `(n,)` in `u` and `(n, d)` in `Du` for each unknown that it reads."""
        solution = {}
        for key, child in self._leaves.items():
            values = (Du if child.marked else u)[child.unknown]
            assert values is not None
            solution[key] = values
        return self.function.of_solution(*place, solution, checked)


def _section(h: Field, g: Field, dim: int) -> Field:
    # Zeros with a row for each point, which a callable expects of `u` and `Du`.
    zero, zeros = fields.ZERO * fields.TIME, fields.ZERO * fields.position(dim)
    return fields.with_leaves(h, u=zero + g, Du=zeros + fields.constant(1 / dim))
