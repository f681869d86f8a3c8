"""A field that is affine in one unknown, as `alpha + beta u`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions import field as fields
from bptorch.expressions.field import ONE, ZERO, Field
from bptorch.expressions.function import Function, describe_place
from bptorch.expressions.operations import COMPARISONS

FAR = 2.0**20  # a value of `u` beside which the rounding of `alpha` does not show
OTHER_VALUES = (-FAR / 2, 0.7)  # at which a callable must agree with its line


class Affine(NamedTuple):
    """`alpha + beta u`."""

    alpha: Field
    beta: Field


def not_affine(name: str, where: str = "") -> ProblemError:
    """The error for a value that is not affine in `u`."""
    return ProblemError(
        f"{name.capitalize()} must be affine in u, as in a + b * u or where(x > 90, u, 0), and is "
        f"not{where}. For max(u, payoff) or min(u, payoff), use Exercise."
    )


def affine_parts(name: str, field: Field) -> Affine:
    """`alpha` and `beta` of a field that reads one unknown, and no gradient.

    A formula is taken apart operation by operation. A callable is read off at two values of `u`.
    """
    if any(node.op == "call" and node.reads_solution for node in field.nodes()):
        line = _Line(Function(name, field))
        (position,) = (node for node in field.nodes() if node.op == "x")
        return Affine(
            fields.node("call", fields.TIME, position, data=line.intercept),
            fields.node("call", fields.TIME, position, data=line.slope),
        )
    parts: dict[Field, Affine] = {}
    for node in field.nodes():
        found = _of_node(node, [parts[arg] for arg in node.args])
        if found is None:
            raise not_affine(name)
        parts[node] = found
    return parts[field]


def _of_node(node: Field, args: list[Affine]) -> Affine | None:
    """A node's parts, given those of its arguments; `None` if it is not affine."""
    reads = [arg.reads_solution for arg in node.args]
    if node.op == "lift":  # `apply` adds the axes again
        return args[0]
    if not node.reads_solution:
        return Affine(node, ZERO)
    if node.op == "u":
        return Affine(ZERO, ONE)
    if node.op == "+":
        first, second = args
        return Affine(first.alpha + second.alpha, first.beta + second.beta)
    if node.op == "index":
        return Affine(*(fields.index(p, node.data) if p.shape else p for p in args[0]))
    if node.op == "where" and not reads[0]:
        return Affine(*(_where(args[0].alpha, *pair) for pair in zip(*args[1:], strict=True)))
    if (node.op == "*" and not all(reads)) or (node.op == "/" and not reads[1]):
        of_u, factor = args if reads[0] else args[::-1]
        return Affine(*(p if p == ZERO else fields.apply(node.op, p, factor.alpha) for p in of_u))
    return None


def _where(condition: Field, chosen: Field, other: Field) -> Field:
    if chosen == other:
        return chosen
    if (chosen, other) == (ONE, ZERO) and condition.op in COMPARISONS:
        return condition
    return fields.apply("where", condition, chosen, other)


@dataclass(frozen=True, eq=False)
class _Line:
    """A callable of `(t, x, u)`, which is checked to be a line in `u` wherever it is used."""

    function: Function

    def _at(self, t: Tensor, x: Tensor, u: float) -> Tensor:
        leaves = self.function.field.solution_leaves()
        solution = {("u", leaf.data): torch.full_like(t, u) for leaf in leaves}
        return self.function.of_solution(t, x, solution, checked=False)

    def intercept(self, t: Tensor, x: Tensor) -> Tensor:
        return self._at(t, x, 0.0)

    def slope(self, t: Tensor, x: Tensor) -> Tensor:
        alpha = self.intercept(t, x)
        beta = (self._at(t, x, FAR) - alpha) / FAR
        with torch.no_grad(), torch._C.DisableTorchFunction():  # the check is no jump of its own
            for u in OTHER_VALUES:
                size = alpha.abs() + (beta * u).abs()
                is_close = (self._at(t, x, u) - alpha - beta * u).abs() <= 1e-5 * size
                (rows,) = (~is_close & alpha.isfinite()).nonzero(as_tuple=True)
                if len(rows):
                    where = f" at {describe_place(t[rows[0]], x[rows[0]])}"
                    raise not_affine(self.function.name, where)
        return beta
