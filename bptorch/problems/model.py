"""`Model`: a problem as estimators read it, with one `Equation` for each unknown."""

import functools
import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from bptorch.problems.equation import Equation
from bptorch.problems.geometry import Geometry
from bptorch.problems.terms import Place, Term

if TYPE_CHECKING:
    from bptorch.problems.surrogate import Surrogate

FOREVER = 1e30  # a time that float32 and JSON can hold


class Steady(NamedTuple):
    """How a finite horizon stands for an infinite one. A run finds it for its points.

    Attributes:
        life: the mean time until a path ends, at the boundary or by its discount.
        levels: about the mean of each unknown, along the paths.
        memory: the share of a learned surrogate's error that the horizon leaves uncorrected.
        tails: without a surrogate, a bound for each unknown on what the horizon leaves out.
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
        steady: `None` unless the user's horizon is infinite. `horizon` is then 1, until a run
            sets it.
        surrogates, defect_of: if these are the equations of a defect `u - v`, each unknown's `v`,
            and the model of `u`.
    """

    dim: int
    horizon: float
    equations: tuple[Equation, ...]
    is_system: bool
    steady: Steady | None = field(default=None, kw_only=True)
    surrogates: tuple["Surrogate", ...] = field(default=(), kw_only=True)
    defect_of: "Model | None" = field(default=None, kw_only=True)

    @property
    def original(self) -> "Model":
        """The equations of `u` itself."""
        return self.defect_of or self

    @functools.cached_property
    def merged(self) -> "Model":
        """The model with each set of like terms as one."""
        return replace(self, equations=tuple(each.merged() for each in self.equations))

    def with_equation(self, unknown: int, equation: Equation) -> "Model":
        """The same model, with another equation for one unknown."""
        equations = (*self.equations[:unknown], equation, *self.equations[unknown + 1 :])
        return replace(self, equations=equations)

    def with_horizon(self, horizon: float, steady: Steady | None) -> "Model":
        """A model in which nothing depends on the time, with another horizon."""
        life = steady.life if steady else math.inf
        equations = []
        for each in self.equations:
            dates = each.dates and replace(each.dates, horizon=horizon, span=horizon, life=life)
            equations.append(each.with_dates(dates))
        return replace(self, horizon=horizon, equations=tuple(equations), steady=steady)

    def at_start(self, x: Tensor) -> Tensor:
        """The time left at `t = 0`, for each row of `x`."""
        return x.new_full((len(x),), self.horizon)

    @property
    def horizon_of_networks(self) -> float:
        """The horizon of learned networks. In a steady state it is so long that they ignore `t`."""
        return FOREVER if self.steady else self.horizon

    @property
    def names(self) -> list[str]:
        """The names of the unknowns, with the number of the variant if there are several."""
        if self.variants == 1:
            return [equation.name for equation in self.equations]
        return [f"{e.name} ({k // self.per_variant})" for k, e in enumerate(self.equations)]

    @property
    def per_variant(self) -> int:
        """How many unknowns each variant has, which is how many the problem itself has."""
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
        """Whether all the variants have the same domain."""
        first, *others = (e.boundary and e.boundary.geometry.identity() for e in self.equations)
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
        """Whether any unknown has a right that holds at all times."""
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
        """About how many steps and dates half the horizon holds, for the unknown with the most.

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
