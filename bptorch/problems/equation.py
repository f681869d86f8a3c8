"""`Equation`: one unknown's diffusion, terminal value, terms, boundary and dates."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.jumps import JumpLaw
from bptorch.diffusions.process import Process
from bptorch.expressions.function import Function, Normals
from bptorch.expressions.polynomial import Polynomial, monomials
from bptorch.problems.boundary import Boundary
from bptorch.problems.dates import Dates
from bptorch.problems.like_terms import like_terms, summed
from bptorch.problems.terms import Child, DriftCorrection, NonPolynomial, Place, Term


class Steps(NamedTuple):
    """How one unknown's moves are cut, before any step is halved.

    Attributes:
        longest: the longest step that the diffusion allows.
        at_walls: the longest step where it matters whether a step meets the boundary.
        are_exact: whether halving them changes no mean.
        lifetime: the mean time until a path is absorbed, if that is far shorter than the horizon.
        order: the weak order of the scheme, which a run's steps are extrapolated by.
    """

    longest: float = math.inf
    at_walls: float = math.inf
    are_exact: bool = True
    lifetime: float = math.inf
    order: int = 1


class Equation:
    """The equation of one unknown.

    Attributes:
        unknowns: the names that `f` may read, by their numbers. Those of other variants are "".
        leader: the first unknown whose paths move as this one's do.
        monomials: the polynomial part of `f`, in the order in which its terms first appear.
        terms: those monomials, compiled, and then any drift correction.
        linear: the index of the term `c(t, x) u` in the equation's own unknown, if there is one.
        nonpolynomial: the rest of `f`, if there is any.
        members: for each term, the indices of the user's terms that it stands for.
        diffusion, jumps: how its paths move between jumps, and the law of each kind of jump.
        boundary: its condition, if there is a domain.
        dates: its dates before `T`, if it has any.
        steps: how moves are cut; provisional until a run sets them for its points.
    """

    def __init__(
        self,
        name: str,
        unknowns: Sequence[str],
        dim: int,
        diffusion: Process,
        f: Polynomial,
        terminal: Function,
        boundary: Boundary | None,
        steps: Steps,
        jumps: tuple[JumpLaw, ...],
        dates: Dates | None,
    ) -> None:
        self.name, self.unknowns, self.dim = name, unknowns, dim
        self.diffusion, self.jumps, self.steps = diffusion, jumps, steps
        self.terminal, self.boundary, self.dates = terminal, boundary, dates
        self.leader = unknowns.index(name)
        self._f = f
        self._owner = f" of {name}" if sum(map(bool, unknowns)) > 1 else ""

        self.monomials = [each for each in monomials(f) if each.is_polynomial]
        self.terms = [Term(each, unknowns, self._owner) for each in self.monomials]
        if diffusion.freezes_drift and diffusion.functions["drift"].field.varies:
            self.terms.append(DriftCorrection(diffusion.functions["drift"], name, unknowns))
        self.members = [[index] for index in range(len(self.terms))]
        itself = (Child(unknowns.index(name), marked=False),)
        linear = [index for index, term in enumerate(self.terms) if term.children == itself]
        self.linear = linear[0] if linear else None

        self.nonpolynomial = None
        if others := [each for each in monomials(f) if not each.is_polynomial]:
            label = f"the nonlinearity{self._owner}"
            self.nonpolynomial = NonPolynomial(label, Polynomial(others), unknowns, dim, terminal)

    # Copies that differ in one respect

    def _with(self, **changes: Any) -> "Equation":
        result = copy.copy(self)
        vars(result).update(changes)
        return result

    def with_moves(self, diffusion: Process, steps: Steps) -> "Equation":
        """The same equation, with its particles moved in another way."""
        return self._with(diffusion=diffusion, steps=steps)

    def with_jumps(self, jumps: Sequence[JumpLaw]) -> "Equation":
        """The same equation with other jumps."""
        return self._with(jumps=tuple(jumps))

    def with_dates(self, dates: Dates | None) -> "Equation":
        """The same equation with other dates."""
        return self._with(dates=dates)

    def with_terminal(self, terminal: Function) -> "Equation":
        """The same equation with another `g`."""
        return self._with(terminal=terminal)

    def with_boundary(self, boundary: Boundary | None) -> "Equation":
        """The same equation under another condition, or in free space."""
        return self._with(boundary=boundary)

    def after(self, count: int, leader: int) -> "Equation":
        """The same equation in a system where `count` unknowns come before those that it reads."""
        unknowns = [*[""] * count, *self.unknowns]
        moves = self.boundary, self.steps, self.jumps, self.dates
        result = Equation(
            self.name, unknowns, self.dim, self.diffusion, self._f, self.terminal, *moves
        )
        result.leader = leader
        return result

    def merged(self) -> "Equation":
        """The same equation for sampling, with each set of like terms as one term."""
        correction = [group for group in self.members if group[0] == len(self.monomials)]
        groups = like_terms(self.monomials) + correction
        if len(groups) == len(self.terms):
            return self
        terms = []
        for group in groups:
            if len(group) == 1:
                terms.append(self.terms[group[0]])
            else:
                members = [self.monomials[index] for index in group]
                terms.append(summed(members, self.unknowns, self.dim, self._owner))
        linear = None if self.linear is None else groups.index([self.linear])
        return self._with(terms=terms, members=groups, linear=linear)

    # What happens to its paths

    def is_walk(self, with_weight: bool) -> bool:
        """Whether a move that takes steps is made one step at a time, and not by the diffusion."""
        by_first_step = self.diffusion.is_degenerate or self.diffusion.weighs_first_step
        return self.boundary is not None or (with_weight and by_first_step)

    @property
    def absorbs(self) -> bool:
        """Whether its paths stop at a boundary, or lose some of their weight there."""
        return self.boundary is not None and self.boundary.absorbs

    @property
    def ends_empty(self) -> bool:
        """Whether a path that never branches gives 0, so that it need not be followed."""
        has_values = self.boundary is not None and self.boundary.contributes
        return self.terminal.field.number == 0 and not has_values and self.dates is None

    @property
    def collects(self) -> bool:
        """Whether its paths may gain anything on their way, at a boundary or on a date."""
        return self.boundary is not None or self.dates is not None

    @property
    def has_control(self) -> bool:
        """Whether a gradient weight has the mean 0, even when it is multiplied by the survival."""
        return not self.absorbs and self.dates is None

    @property
    def stops_at_any_time(self) -> bool:
        """Whether it has a right that holds at all times, whose dates are halved as steps are."""
        return self.dates is not None and bool(self.dates.always)

    @property
    def reflects(self) -> bool:
        """Whether its paths are mirrored at a boundary."""
        return self.boundary is not None and self.boundary.reflects

    # Its `f`

    def f(
        self,
        place: Place,
        u: Sequence[Tensor],
        Du: Sequence[Tensor],
        checked: bool = True,
        normals: Normals | None = None,
    ) -> Tensor:
        """`f(t, x, u, Du)`, given `(n,)` in `u` and `(n, d)` in `Du` for each unknown."""
        total = torch.zeros_like(place.t)
        for term in (term for term in self.terms if not term.reads_birthplace):
            factors = [(Du if child.marked else u)[child.unknown] for child in term.children]
            product = term.product(term.directions(place), factors)
            coefficient = term.coefficient(*place, normals)
            total = total + (coefficient if product is None else coefficient * product)
        if self.nonpolynomial is not None:
            total = total + self.nonpolynomial(place, u, Du, checked)
        return total

    @property
    def reads(self) -> set[Child]:
        """The unknowns and gradients that `f` depends on."""
        in_terms = {child for term in self.terms for child in term.children}
        return in_terms if self.nonpolynomial is None else in_terms | self.nonpolynomial.reads

    @property
    def constant_rate(self) -> float:
        """The `a` of a term `a u` in `f`, if that is a fixed number; else 0."""
        if self.linear is None:
            return 0.0
        return self.terms[self.linear].coefficient.field.number or 0.0

    # Its functions

    @property
    def changes_in_time(self) -> bool:
        """Whether its diffusion, `f`, boundary or jumps may depend on `t`."""
        on_dates = self.terminal, *self.functions_of_dates()
        others = (each for each in self.all_functions() if each not in on_dates)
        return self.diffusion.is_users or any(each.reads_t for each in others)

    @property
    def has_callables(self) -> bool:
        """Whether evaluating it may run a user's code."""
        return self.diffusion.is_users or any(f.has_callables for f in self.all_functions())

    def functions_of_f(self) -> list[Function]:
        """The functions of each term, and then a section of what is no polynomial."""
        functions = [function for term in self.terms for function in term.functions()]
        return [*functions, self.nonpolynomial.section] if self.nonpolynomial else functions

    def functions(self) -> list[Function]:
        """`g`, and then `functions_of_f`."""
        return [self.terminal, *self.functions_of_f()]

    def functions_of_boundary(self) -> list[Function]:
        """The values that its boundary conditions prescribe."""
        return [each.value for each in self.boundary.values()] if self.boundary else []

    def functions_of_walls(self) -> list[Function]:
        """What decides whether a path survives at the boundary: Robin rates, and level sets."""
        return [*self.boundary.rates(), *self.boundary.geometry.functions] if self.boundary else []

    def functions_of_jumps(self) -> list[Function]:
        """The rate and the landing place of each kind of jump."""
        return [function for law in self.jumps for function in (law.rate, law.jump)]

    def functions_of_dates(self) -> list[Function]:
        """The functions of its events, and the payoffs of its rights."""
        return [] if self.dates is None else self.dates.functions()

    def all_functions(self) -> list[Function]:
        """`functions`, and then those of the boundary, the diffusion, the jumps and the dates."""
        return [
            *self.functions(),
            *self.functions_of_boundary(),
            *self.functions_of_walls(),
            *self.diffusion.functions.values(),
            *self.functions_of_jumps(),
            *self.functions_of_dates(),
        ]

    def paths_may_hold_parameters(self) -> bool:
        """Whether a move might read a tensor that requires grad."""
        on_the_way = (
            *self.functions_of_walls(),
            *self.functions_of_jumps(),
            *self.functions_of_dates(),
        )
        return (
            any(f.may_hold_parameters for f in on_the_way) or self.diffusion.may_hold_parameters()
        )
