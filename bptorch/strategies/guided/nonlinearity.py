"""One unknown's `f`, as `Guided` reads it: `f = a_0 u + b_0 . Du + F(t, x, u, Du)`.

The constants `a_0` and `b_0` are carried by the paths as they stand. Only `F` is linearised, and
only what `F` reads needs children.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradients, tracking
from bptorch.paths.tally import Tally
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.terms import Child, Place, Term

PRODUCT_COST = 0.1  # of one term's product, in moves of a particle

# For `u`, or `Du`, of each unknown that is needed: `(n,)` or `(n, d)`.
State = dict[Child, Tensor]


class Nonlinearity:
    """`a_0`, `b_0` and `F`.

    Attributes:
        terms: the polynomial part of `F`.
        reads: what a remainder depends on.
        degree: the independent estimates of those that an unbiased product needs.
        is_extrapolated: whether the rest of `F` is extrapolated to children without noise. About a
            surrogate they are little else, and would give it most of its bias.
        is_steered: whether the slope of `F` in `Du` goes into the drift.
    """

    def __init__(
        self, equation: Equation, unknown: int, unknowns: int, has_surrogate: bool
    ) -> None:
        self.equation = equation
        self.u, self.Du = Child(unknown, marked=False), Child(unknown, marked=True)
        self.unknowns = unknowns
        self.a_0 = 0.0
        self._drift: Term | None = None
        self.terms: list[Term] = []
        diffusion = equation.diffusion
        takes_drift = diffusion.can_be_pushed and diffusion.keeps_push and not equation.reflects
        for term in equation.terms:
            is_constant = all(function.field.op == "constant" for function in term.functions())
            if is_constant and term.children == (self.u,):
                self.a_0 = term.coefficient.field.data
            elif is_constant and term.children == (self.Du,) and takes_drift:
                self._drift = term
            elif not term.reads_birthplace:  # a frozen drift is the diffusion's `added_drift`
                self.terms.append(term)
        in_F = {child for term in self.terms for child in term.children}
        in_F |= equation.nonpolynomial.reads if equation.nonpolynomial else set()
        is_frozen = any(term.reads_birthplace for term in equation.terms)
        self.reads = sorted(in_F | {self.Du} if is_frozen else in_F)
        self.is_steered = self.Du in in_F and diffusion.can_be_pushed
        self.has_rate = self.u in in_F
        self.is_extrapolated = has_surrogate and equation.nonpolynomial is not None
        self.degree = max([1 + self.is_extrapolated, *(len(term.children) for term in self.terms)])
        self.is_linear = self.degree == 1 and equation.nonpolynomial is None
        self.has_source = any(not term.children for term in self.terms)

    @property
    def is_coupled(self) -> bool:
        """Whether `F` reads another unknown. That is never carried by the paths."""
        return any(child.unknown != self.u.unknown for child in self.reads)

    @property
    def varies_in_time(self) -> bool:
        """Whether `F` does, apart from its source."""
        functions = [each for term in self.terms if term.children for each in term.functions()]
        h = self.equation.nonpolynomial
        return any(each.reads_t for each in functions) or bool(h and h.function.reads_t)

    @property
    def has_drift(self) -> bool:
        """Whether there is a `b_0`."""
        return self._drift is not None

    @property
    def children(self) -> dict[int, bool]:
        """The unknowns that a remainder needs, and for each whether it needs the gradient."""
        return {child.unknown: Child(child.unknown, True) in self.reads for child in self.reads}

    def b_0(self, like: Tensor) -> Tensor | None:
        """As a number or `(d,)`."""
        if self._drift is None:
            return None
        (direction,) = self._drift.direction_functions
        return self._drift.coefficient.constant(like) * direction.constant(like)

    def at(self, place: Place, tally: Tally, with_source: bool = True) -> "AtPlace":
        """`F` with its coefficients evaluated."""
        terms = [term for term in self.terms if term.children or with_source]
        tally.work += len(place.x) * sum(term.cost for term in terms)
        values = [(term, term.coefficient(*place), term.directions(place)) for term in terms]
        return AtPlace(self, place, values, tally)

    def slopes(self, place: Place, state: State, tally: Tally) -> State:
        """`dF/du` and `dF/dDu` in the unknown's own value and gradient, as far as they are used.

        Any numbers would do, so they are 0 where autograd finds none.
        """
        own = [self.u] * self.has_rate + [self.Du] * self.is_steered
        if self.is_linear and own == [self.u]:  # the coefficient itself
            (term,) = (term for term in self.terms if term.children == (self.u,))
            tally.work += len(place.x) * term.cost
            return {self.u: term.coefficient.rows(*place)}
        slopes: Sequence[Tensor] = [torch.zeros_like(state[child]) for child in own]
        attached = torch.is_grad_enabled()
        with tracking(*(state[child] for child in own)) as variables:
            state = {child: _recordable(values) for child, values in state.items()}
            state |= dict(zip(own, variables, strict=True))
            F = self.at(Place(*map(_recordable, place)), tally, with_source=False)
            with contextlib.suppress(RuntimeError, ProblemError):
                slopes = gradients(F([state], checked=False), variables, create_graph=attached)
        return {child: s.nan_to_num(0.0, 0.0, 0.0) for child, s in zip(own, slopes, strict=True)}


def nonlinearities(model: Model) -> list[Nonlinearity]:
    """Each unknown's `f`, as the user gave it."""
    equations, has_surrogate = model.original.merged.equations, bool(model.surrogates)
    return [
        Nonlinearity(each, k, len(equations), has_surrogate) for k, each in enumerate(equations)
    ]


class AtPlace(NamedTuple):
    """`F(t, x, ., .)` at some places."""

    nonlinearity: Nonlinearity
    place: Place
    terms: list[tuple[Term, Tensor, list[Tensor | None]]]
    tally: Tally

    def __call__(self, estimates: Sequence[State], checked: bool = True) -> Tensor:
        """`F` from independent estimates of the solution, or from the solution itself.

        Each factor of a product takes another estimate, in every cyclic order, so the polynomial
        part is unbiased. The rest is given their mean. Quenouille's jackknife extrapolates it, and
        is unbiased for a quadratic.
        """
        total, count = torch.zeros_like(self.place.t), len(estimates)
        for term, coefficient, directions in self.terms:
            for turn in range(count if term.children else 1):
                factors = [
                    estimates[(turn + k) % count][child] for k, child in enumerate(term.children)
                ]
                product = term.product(directions, factors)
                total = total + (coefficient if product is None else coefficient * product / count)
        self.tally.work += len(total) * count * len(self.terms) * PRODUCT_COST
        if self.nonlinearity.equation.nonpolynomial is None:
            return total
        at_mean = self._rest(mean_of(estimates), checked)
        if count == 1 or not self.nonlinearity.is_extrapolated:
            return total + at_mean
        at_each = sum(self._rest(each, checked) for each in estimates) / count
        return total + at_mean + (at_mean - at_each) / (count - 1)

    def _rest(self, state: State, checked: bool) -> Tensor:
        h, unknowns = self.nonlinearity.equation.nonpolynomial, range(self.nonlinearity.unknowns)
        assert h is not None
        self.tally.work += len(self.place.t) * h.function.cost
        u, Du = ([state.get(Child(k, marked)) for k in unknowns] for marked in (False, True))
        return h(self.place, u, Du, checked)


def mean_of(estimates: Sequence[State]) -> State:
    """The mean of some estimates."""
    if len(estimates) == 1:
        return estimates[0]
    return {
        child: torch.stack([each[child] for each in estimates]).mean(0) for child in estimates[0]
    }


def _recordable(tensor: Tensor) -> Tensor:
    """The tensor in a form that autograd may keep, which one made in inference mode is not."""
    return tensor.clone() if tensor.is_inference() else tensor
