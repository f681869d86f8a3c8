"""The approximate solution about which `Guided` linearises `f`.

With a surrogate `v` that is `v`, and the paths estimate the defect `w = u - v`. Without one it is a
cheap guess, and the paths estimate `w = u` itself. A guess is never differentiated in time or twice
in space, so it needs no smoothness, and nothing of the diffusion.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.function import Normals
from bptorch.paths.indexing import take
from bptorch.paths.kernel import Kernel
from bptorch.problems.model import Model
from bptorch.problems.surrogate import ALL_DIRECTIONS_DIM
from bptorch.problems.terms import Child, Place
from bptorch.strategies.guided.nonlinearity import State

INTERPOLATION_COST = 0.3  # of a guess, in moves of a particle


class Guess(NamedTuple):
    """`u` is about `alpha + beta g(x)`, held within `[low, high]`, and `Du` is `beta Dg + kappa m`.

    Attributes:
        knots: rows `(alpha, beta, low, high, kappa)` at even steps of the time left, from 0 to
            `span`.
        m: the mean of `Dg(X_T)`; `None` if `Du` is guessed to be 0.
    """

    span: float
    knots: Sequence[Sequence[float]]
    m: Sequence[float] | None = None


def g_and_gradient(model: Model, unknown: int, x: Tensor) -> tuple[Tensor, Tensor]:
    """`g` and `Dg`, outside autograd. They need not be defined short of `T`, and are then 0."""
    with torch.no_grad(), tracking(x) as (y,):
        g = model.equations[unknown].terminal.unchecked(*model.at_horizon(y)).expand(len(y))
        Dg = gradient(g, y, create_graph=False)
    return g.detach().nan_to_num(0.0, 0.0, 0.0), Dg.nan_to_num(0.0, 0.0, 0.0)


class Guesses:
    """The centre of a run without a surrogate."""

    is_subtracted = False

    def __init__(self, kernel: Kernel, guesses: Sequence[Guess]) -> None:
        self._kernel = kernel
        self._guesses = guesses
        like = kernel.tally.like
        self._knots = [like.new_tensor(guess.knots) for guess in guesses]
        fits = [guess.m is not None and len(guess.m) == like.shape[1] for guess in guesses]
        self._m = [
            like.new_tensor(each.m) if fit else None
            for each, fit in zip(guesses, fits, strict=True)
        ]

    def at(self, place: Place, reads: Sequence[Child]) -> State:
        """The guess for each of `reads`, outside autograd."""
        state: State = {}
        with torch.no_grad():
            for unknown in {child.unknown for child in reads}:
                state |= self._of(unknown, place, Child(unknown, True) in reads)
        return state

    def _of(self, unknown: int, place: Place, with_gradient: bool) -> State:
        model, m = self._kernel.model, self._m[unknown]
        alpha, beta, low, high, kappa = self._interpolated(unknown, place.t)
        terminal = model.equations[unknown].terminal
        cost = terminal.cost + INTERPOLATION_COST
        if with_gradient and m is not None:
            cost += 2 * terminal.cost
            g, Dg = g_and_gradient(model, unknown, place.x)
            Du = torch.addr(Dg * beta[:, None], kappa, m)
        else:
            g = terminal.unchecked(*model.at_horizon(place.x)).nan_to_num(0.0, 0.0, 0.0)
            Du = place.x.new_zeros(()).expand_as(place.x)
        self._kernel.tally.work += len(place.x) * cost
        u = torch.addcmul(alpha, beta, g).clamp_(low, high)
        return {Child(unknown, False): u} | ({Child(unknown, True): Du} if with_gradient else {})

    def _interpolated(self, unknown: int, t: Tensor) -> Sequence[Tensor]:
        knots = self._knots[unknown]
        steps = (self._kernel.model.horizon - t) * ((len(knots) - 1) / self._guesses[unknown].span)
        before = steps.long().clamp_(0, len(knots) - 2)
        share = (steps - before).clamp_(0, 1)[:, None]
        return torch.lerp(take(knots, before), take(knots, before + 1), share).unbind(1)


class Zero:
    """The centre of a linear equation without a surrogate. Its slopes need none."""

    is_subtracted = False

    def at(self, place: Place, reads: Sequence[Child]) -> State:
        """Zeros for each of `reads`."""
        zero = place.x.new_zeros(())
        return {child: zero.expand_as(place.x if child.marked else place.t) for child in reads}


class Surrogates:
    """The centre of a run with a surrogate."""

    is_subtracted = True

    def __init__(self, kernel: Kernel) -> None:
        model = kernel.model
        self._budget = kernel.tally
        self._surrogates = model.surrogates
        self._probes = model.dim if model.dim <= ALL_DIRECTIONS_DIM else 2

    def at(self, place: Place, reads: Sequence[Child]) -> State:
        """`v` or `Dv` for each of `reads`."""
        state: State = {}
        for unknown in {child.unknown for child in reads}:
            u, Du = Child(unknown, False), Child(unknown, True)
            surrogate = self._surrogates[unknown]
            self._budget.work += len(place.x) * surrogate.call.cost * (3 if Du in reads else 1)
            if Du in reads:
                state[u], state[Du] = surrogate.value_and_gradient(*place)
            else:
                state[u] = surrogate.value(*place)
        return state

    def with_generator(
        self, unknown: int, place: Place, reads: Sequence[Child], normals: Normals
    ) -> tuple[State, Tensor]:
        """`at`, with this unknown's `v` and `Dv` in any case; and its `dv/dt + Lv`."""
        state = self.at(place, [child for child in reads if child.unknown != unknown])
        surrogate = self._surrogates[unknown]
        self._budget.work += len(place.x) * surrogate.call.cost * (4 + 2 * self._probes)
        v, Dv, generator = surrogate.jet(*place, normals)
        return state | {Child(unknown, False): v, Child(unknown, True): Dv}, generator

    def with_lean(
        self, unknown: int, place: Place, reads: Sequence[Child], floor: float
    ) -> tuple[State, Tensor]:
        """`at`, and the drift of the noise towards where this unknown's `v` is steep."""
        state = self.at(place, [child for child in reads if child.unknown != unknown])
        surrogate = self._surrogates[unknown]
        self._budget.work += len(place.x) * surrogate.call.cost * 6
        v, Dv, lean = surrogate.towards_steepness(*place, floor)
        return state | {Child(unknown, False): v, Child(unknown, True): Dv}, lean


Centre = Zero | Guesses | Surrogates
