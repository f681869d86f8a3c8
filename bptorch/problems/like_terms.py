"""Terms that differ only in their coefficients and directions, as one term.

`sum_i c_i u Du_i` needs the same two children for every `i`. Sampled together, the terms cost one
subtree and not `d`, and what cancels among them cancels in each sample.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from bptorch.expressions import field as fields
from bptorch.expressions.field import ONE, Field
from bptorch.expressions.function import Function
from bptorch.expressions.monomial import Factor, Monomial
from bptorch.problems.terms import Directions, Place, Term


def like_terms(monomials: Sequence[Monomial]) -> list[list[int]]:
    """The indices of the monomials, grouped by the kinds and unknowns of their factors."""
    groups = defaultdict(list)
    for index, monomial in enumerate(monomials):
        groups[tuple((f.kind, f.unknowns) for f in _in_order(monomial))].append(index)
    return list(groups.values())


def _in_order(monomial: Monomial) -> list[Factor]:
    return sorted(monomial.factors, key=lambda factor: (factor.kind, factor.unknowns))


def summed(members: Sequence[Monomial], unknowns: Sequence[str], dim: int, owner: str) -> Term:
    """The sum of like monomials."""
    factors = _in_order(members[0])
    c = fields.stack([member.coefficient for member in members])
    ones = fields.constant(np.ones(dim))
    # For each factor with a gradient, the members' directions.
    directions = {
        place: [_in_order(member)[place].direction * ones for member in members]
        for place, factor in enumerate(factors)
        if factor.kind != "value"
    }
    if len(directions) > 1:
        return TermSum(factors, c, [fields.stack(b) for b in directions.values()], unknowns, owner)
    ((place, b),) = directions.items()
    factor = factors[place]
    factors[place] = Factor(factor.kind, factor.unknowns, _combination(c, members, b))
    return Term(Monomial(ONE, tuple(factors)), unknowns, owner)


def _combination(c: Field, members: Sequence[Monomial], b: Sequence[Field]) -> Field:
    """`sum_l c_l b_l`; as one matrix product if the directions are fixed."""
    if all(direction.op == "constant" for direction in b):
        return fields.matvec(fields.constant(fields.stack(list(b)).data.mT), c)
    parts = (each.coefficient * b_l for each, b_l in zip(members, b, strict=True))
    return functools.reduce(operator.add, parts)


class TermSum(Term):
    """`u^(l_0) sum_l c_l prod_k (b_lk . Du)`, for `L` members with two or more gradient factors.

    Its coefficient is 1. Its directions are the vector `c` of shape `(L,)`, and then for each
    gradient factor the matrix `(L, d)` of its `b_l`. Those that vary have a first axis `n`.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        c: Field,
        matrices: Sequence[Field],
        unknowns: Sequence[str],
        owner: str,
    ) -> None:
        plain = tuple(Factor(factor.kind, factor.unknowns) for factor in factors)
        super().__init__(Monomial(ONE, plain), unknowns, owner)
        name = f"{self.label} in the nonlinearity{owner}"
        self.direction_functions = (
            Function(f"a coefficient of {name}", c),
            *(Function(f"a direction of {name}", matrix) for matrix in matrices),
        )

    def slope_directions(self) -> list[Function]:
        """None: each member has directions of its own, so no one vector stands for a factor."""
        return []

    @property
    def cost(self) -> float:
        """The work of its functions, and of multiplying a gradient by each matrix."""
        matrices = (function.field for function in self.direction_functions[1:])
        sizes = (m.shape[0] if m.varies else m.shape[0] / m.shape[1] for m in matrices)
        return super().cost + sum(sizes)

    def directions(self, place: Place, birthplace: Place | None = None) -> Directions:
        c, *matrices = (function(*place) for function in self.direction_functions)
        return [c, *(matrix if matrix.dim() == 3 else matrix[None] for matrix in matrices)]

    def product(self, directions: Directions, children: Sequence[Tensor | None]) -> Tensor | None:
        members, *matrices = directions
        assert members is not None
        next_matrix = iter(matrices)
        for kind, factor in zip(self.kinds, self.by_factor(children), strict=True):
            if factor is None:
                continue
            if kind == "value":
                members = members * factor[:, None]
                continue
            b = next(next_matrix)
            assert b is not None
            b_dot_Du = factor @ b[0].mT if len(b) == 1 else (b @ factor[..., None])[..., 0]
            members = members * b_dot_Du
        return members.sum(-1)
