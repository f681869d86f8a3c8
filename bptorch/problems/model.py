"""A problem as estimators read it: for each unknown, a diffusion, a terminal value and terms."""

import copy
import functools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.jumps import JumpLaw
from bptorch.diffusions.process import Process
from bptorch.expressions.function import Function, Normals
from bptorch.expressions.monomial import Monomial
from bptorch.expressions.polynomial import Polynomial, monomials
from bptorch.problems.boundary import Boundary
from bptorch.problems.dates import Dates
from bptorch.problems.geometry import Geometry
from bptorch.problems.like_terms import like_terms, summed
from bptorch.problems.nonpolynomial import NonPolynomial
from bptorch.problems.terms import Child, DriftCorrection, Place, Term

FOREVER = 1e30  # a time that float32 and JSON can hold


class Steps(NamedTuple):
    """How one unknown's moves are cut, before any step is halved.

    Attributes:
        longest: the longest step that the diffusion allows.
        at_walls: the same where a step's meeting with the boundary counts.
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
        terms: those of `f` in the order in which they first appear, then any drift correction.
        linear: the index of the term `c(t, x) u` in the equation's own unknown, if there is one.
        nonpolynomial: the rest of `f`, if there is any.
        members: for each term, the indices of the user's terms that it stands for.
        diffusion, jumps: how its paths move between jumps, and the kinds of those.
        boundary: its condition, if there is a domain.
        dates: those before `T`, if it has any.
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
        boundary: Boundary | None = None,
        steps: Steps | None = None,
        jumps: tuple[JumpLaw, ...] = (),
        dates: Dates | None = None,
    ) -> None:
        self.jumps, self.dates = jumps, dates
        self.boundary = boundary
        self.steps = steps or Steps()
        self.name, self.dim = name, dim
        self.diffusion = diffusion
        self.terminal = terminal
        self.unknowns, self._f = unknowns, f
        self.leader = unknowns.index(name)
        self._owner = f" of {name}" if sum(map(bool, unknowns)) > 1 else ""
        polynomial = [monomial for monomial in monomials(f) if monomial.is_polynomial]
        self._factors = [monomial.factors for monomial in polynomial]
        self.terms = [Term(monomial, unknowns, self._owner) for monomial in polynomial]
        self.nonpolynomial = None
        if others := [monomial for monomial in monomials(f) if not monomial.is_polynomial]:
            label = f"the nonlinearity{self._owner}"
            self.nonpolynomial = NonPolynomial(label, Polynomial(others), unknowns, dim, terminal)
        if diffusion.freezes_drift and diffusion.functions["drift"].field.varies:
            self.terms.append(DriftCorrection(diffusion.functions["drift"], name, unknowns))
        itself = (Child(unknowns.index(name), marked=False),)
        linear = [index for index, term in enumerate(self.terms) if term.children == itself]
        self.linear = linear[0] if linear else None
        self.members = [[index] for index in range(len(self.terms))]

    def after(self, count: int, leader: int) -> "Equation":
        """The same equation in a system where so many unknowns come before its own."""
        unknowns = [*[""] * count, *self.unknowns]
        moves = self.boundary, self.steps, self.jumps, self.dates
        result = Equation(
            self.name, unknowns, self.dim, self.diffusion, self._f, self.terminal, *moves
        )
        result.leader = leader
        return result

    def is_walk(self, with_weight: bool) -> bool:
        """Whether a move that takes steps is made one step at a time, and not by the diffusion."""
        by_first_step = self.diffusion.is_degenerate or self.diffusion.weighs_first_step
        return self.boundary is not None or (with_weight and by_first_step)

    def with_moves(self, diffusion: Process, steps: Steps) -> "Equation":
        """The same equation, with its particles moved in another way."""
        result = copy.copy(self)
        result.diffusion, result.steps = diffusion, steps
        return result

    def with_jumps(self, jumps: Sequence[JumpLaw]) -> "Equation":
        """The same equation with other jumps."""
        result = copy.copy(self)
        result.jumps = tuple(jumps)
        return result

    def with_dates(self, dates: Dates | None) -> "Equation":
        """The same equation with other dates."""
        result = copy.copy(self)
        result.dates = dates
        return result

    def with_terminal(self, terminal: Function) -> "Equation":
        """The same equation with another `g`."""
        result = copy.copy(self)
        result.terminal = terminal
        return result

    def with_boundary(self, boundary: Boundary | None) -> "Equation":
        """The same equation under another condition, or in free space."""
        result = copy.copy(self)
        result.boundary = boundary
        return result

    @property
    def absorbs(self) -> bool:
        """Whether its paths stop at a boundary, or lose some of their weight there."""
        return self.boundary is not None and self.boundary.absorbs

    @property
    def constant_rate(self) -> float:
        """The `a` of a term `a u` in `f`, if that is a fixed number; else 0."""
        return (
            0.0 if self.linear is None else self.terms[self.linear].coefficient.field.number or 0.0
        )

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

    def merged(self, dim: int) -> "Equation":
        """The same equation for sampling, with each set of like terms as one term."""
        mine = self._monomials()
        groups = like_terms(mine) + self.members[len(mine) :]
        if len(groups) == len(self.terms):
            return self
        result = copy.copy(self)
        result.members = groups
        result.linear = None if self.linear is None else groups.index([self.linear])
        result.terms = []
        for group in groups:
            if len(group) == 1:
                result.terms.append(self.terms[group[0]])
            else:
                members = [mine[index] for index in group]
                result.terms.append(summed(members, self.unknowns, dim, self._owner))
        return result

    def _monomials(self) -> list[Monomial]:
        pairs = zip(self.terms, self._factors, strict=False)
        return [Monomial(term.coefficient.field, factors) for term, factors in pairs]

    @property
    def polynomial(self) -> Polynomial:
        """The polynomial part of `f` as the user gave it, without a drift correction."""
        return Polynomial(self._monomials())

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
        return (
            total
            if self.nonpolynomial is None
            else total + self.nonpolynomial(place, u, Du, checked)
        )

    @property
    def reads(self) -> set[Child]:
        """The unknowns and gradients that `f` depends on."""
        in_terms = {child for term in self.terms for child in term.children}
        return in_terms if self.nonpolynomial is None else in_terms | self.nonpolynomial.reads

    @property
    def changes_in_time(self) -> bool:
        """Whether anything but its dates may."""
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
        """The values of its conditions."""
        return [each.value for each in self.boundary.values()] if self.boundary else []

    def functions_of_walls(self) -> list[Function]:
        """What decides a path's chance to survive there: their rates, and the domain's own."""
        return [*self.boundary.rates(), *self.boundary.geometry.functions] if self.boundary else []

    def functions_of_jumps(self) -> list[Function]:
        """The rate and the jump of each kind."""
        return [function for law in self.jumps for function in (law.rate, law.jump)]

    def functions_of_dates(self) -> list[Function]:
        """Those of the events and the rights."""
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


class Steady(NamedTuple):
    """How a finite horizon stands for an infinite one. A run finds it for its points.

    Attributes:
        life: the mean time until a path ends, at the boundary or by its discount.
        levels: about the mean of each unknown, along the paths.
        memory: the share of a learned surrogate's error that the horizon leaves uncorrected.
        tails: without one, a bound for each unknown on what it leaves out.
    """

    life: float = math.inf
    levels: tuple[float, ...] = ()
    memory: float = 0.0
    tails: tuple[float, ...] = ()


@dataclass(frozen=True)
class Model:
    """A system of equations; a single equation is a system of one.

    Attributes:
        is_system: whether the user wrote a system, so that results have an axis for the unknowns.
        steady: if the user's horizon is infinite. This one is then 1, until a run sets it.
    """

    dim: int
    horizon: float
    equations: tuple[Equation, ...]
    is_system: bool
    steady: Steady | None = field(default=None, kw_only=True)

    @functools.cached_property
    def merged(self) -> "Model":
        """The model with each set of like terms as one."""
        return replace(self, equations=tuple(each.merged(self.dim) for each in self.equations))

    def with_equation(self, unknown: int, equation: Equation) -> "Model":
        """The same model, with another equation for one unknown."""
        equations = (*self.equations[:unknown], equation, *self.equations[unknown + 1 :])
        return replace(self, equations=equations)

    def with_horizon(self, horizon: float, steady: Steady | None) -> "Model":
        """A model in which nothing depends on the time, with another horizon."""
        life = steady.life if steady else math.inf
        equations = tuple(
            e.with_dates(replace(e.dates, horizon=horizon, span=horizon, life=life))
            if e.dates
            else e
            for e in self.equations
        )
        return replace(self, horizon=horizon, equations=equations, steady=steady)

    def at_start(self, x: Tensor) -> Tensor:
        """The time left at `t = 0`, for each row of `x`."""
        return x.new_full((len(x),), self.horizon)

    @property
    def horizon_of_networks(self) -> float:
        """For a steady state it is so long that they do not change in time."""
        return FOREVER if self.steady else self.horizon

    @property
    def names(self) -> list[str]:
        """The names of the unknowns, with the number of the variant if there are several."""
        if self.variants == 1:
            return [equation.name for equation in self.equations]
        return [f"{e.name} ({k // self.per_variant})" for k, e in enumerate(self.equations)]

    @property
    def per_variant(self) -> int:
        """The unknowns of the problem itself."""
        return len(self.equations[0].unknowns)

    @property
    def variants(self) -> int:
        """How many sets of values `vary=` has given the params."""
        return len(self.equations) // self.per_variant

    @functools.cached_property
    def followers(self) -> Counter[int]:
        """For each leader, how many unknowns move as it does."""
        return Counter(equation.leader for equation in self.equations)

    @property
    def unknowns(self) -> range:
        """The indices of the unknowns."""
        return range(len(self.equations))

    @property
    def terms(self) -> list[Term]:
        """The terms of all the equations."""
        return [term for equation in self.equations for term in equation.terms]

    @property
    def marked(self) -> set[int]:
        """The unknowns whose gradients appear in some `f`."""
        return {child.unknown for each in self.equations for child in each.reads if child.marked}

    @property
    def is_polynomial(self) -> bool:
        """Whether every `f` is a polynomial in the unknowns and their gradients."""
        return all(equation.nonpolynomial is None for equation in self.equations)

    @property
    def is_uniform(self) -> bool:
        """Whether nothing depends on `(t, x)`, so that no rare event can hide from the samples."""
        functions = (f for e in self.equations for f in (*e.functions(), *e.functions_of_dates()))
        has_flux = any(each.functions_of_boundary() for each in self.equations)
        return not (
            self.absorbs or has_flux or any(each.reads_t or each.reads_x for each in functions)
        )

    @property
    def geometry(self) -> Geometry | None:
        """The domain, which all the unknowns share, unless it is varied."""
        return next((each.boundary.geometry for each in self.equations if each.boundary), None)

    @property
    def has_one_domain(self) -> bool:
        """Whether all the variants have the same."""
        first, *others = (e.boundary and e.boundary.geometry.as_data() for e in self.equations)
        return all(each == first for each in others)

    @property
    def absorbs(self) -> bool:
        """Whether any paths stop at a boundary."""
        return any(equation.absorbs for equation in self.equations)

    @property
    def is_exact(self) -> bool:
        """Whether the paths have no bias from their steps, nor from the spacing of their dates."""
        return all(e.steps.are_exact and not e.stops_at_any_time for e in self.equations)

    @property
    def stops_at_any_time(self) -> bool:
        """Whether any unknown does."""
        return any(equation.stops_at_any_time for equation in self.equations)

    @property
    def has_dates(self) -> bool:
        """Whether anything happens before `T`."""
        return any(equation.dates is not None for equation in self.equations)

    @property
    def has_rights(self) -> bool:
        """Whether anyone may stop before `T`."""
        return any(e.dates is not None and e.dates.has_rights for e in self.equations)

    @property
    def order(self) -> int:
        """The least weak order among the steps that have a bias."""
        if self.stops_at_any_time:
            return 1
        return min((e.steps.order for e in self.equations if not e.steps.are_exact), default=1)

    @property
    def has_given_step(self) -> bool:
        """Whether the user has fixed the length of any steps."""
        return any(equation.diffusion.given_step for equation in self.equations)

    def steps_in_a_move(self) -> float:
        """About the steps and dates in half the horizon, for the unknown with most.

        Steps are counted only over a path's life, if a boundary stops it.
        """

        def steps_of(each: Equation) -> float:
            stops = each.boundary is not None and each.boundary.stops
            span = min(self.horizon / 2, each.steps.lifetime if stops else math.inf)
            return span / min(each.steps.longest, each.steps.at_walls if each.absorbs else math.inf)

        dates = max(0 if e.dates is None else e.dates.halved(0).count for e in self.equations)
        most = max(map(steps_of, self.equations))
        return 1 + min(most, 1e3) + dates / 2

    def move_cost(self) -> float:
        """About the work of one move, for the unknown with the most."""
        rate = max(sum(law.proposed for law in each.jumps) for each in self.equations)
        stretches = self.steps_in_a_move() + rate * self.horizon
        return stretches * max(each.diffusion.step_cost() for each in self.equations)

    def noise_dimension(self, unknown: int | None = None) -> int:
        """The Brownian motions that drive this unknown's particles, or the most for any unknown."""
        equations = self.equations if unknown is None else [self.equations[unknown]]
        return max(equation.diffusion.noise_dimension(self.dim) for equation in equations)

    def at_horizon(self, x: Tensor) -> Place:
        """`(T, x)` for each row of `x`."""
        return Place(x.new_full((1,), self.horizon).expand(len(x)), x)

    def g(self, unknown: int, x: Tensor) -> Tensor:
        """The terminal value, of shape `(n,)`."""
        return self.equations[unknown].terminal.rows(*self.at_horizon(x))
