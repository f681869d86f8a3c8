"""The part `h(t, x, u, Du)` of an `f` that is no polynomial in `u` and `Du`."""

from collections.abc import Sequence

from torch import Tensor

from bptorch.expressions import field as fields
from bptorch.expressions.field import Field
from bptorch.expressions.function import Function
from bptorch.expressions.polynomial import Polynomial, as_field
from bptorch.problems.terms import Child, Place

Values = Sequence[Tensor | None]  # for each unknown; `None` where it is not needed


class NonPolynomial:
    """`h`, compiled.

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
