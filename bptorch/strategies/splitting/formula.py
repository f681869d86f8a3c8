"""The mathematics of `Splitting`. Nothing here depends on how often a term is sampled.

Take a constant `a` out of the linear term of `f`, and call the remaining terms `f_l`. With
`r = T - t`, Feynman-Kac's formula reads

    u(t, x) = exp(a r) E[g(X_T)] + sum_l int_0^r exp(a s) E[f_l(t + s, X_s, u, Du)] ds.

A particle at `(t, x)` estimates each part on its own:

    U = exp(a r) (g(X_T) + g(X'_T)) / 2                                      `terminal_term`
      + sum_l sum_(j <= N_l) (1 / q_l) exp(a s_j) / p(s_j) c_l(t + s_j, X_j)   `sample_integral`
                             * prod_k U_jk.                                  `contribution`

`X'` is the path with the opposite noise, `N_l` is a random count with mean `q_l`, the times `s_j`
have the density `p` of `branching_time`, and the `U_jk` are the estimates of independent children.
A marked particle estimates `Du` by the same sum, with each part multiplied by its segment's `W`.

In a domain each part is also multiplied by its segment's survival, and the first part gains the
boundary's term.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.paths.kernel import NO_TIME, Kernel
from bptorch.paths.segment import GradientWeight, Segment, TermValue
from bptorch.paths.sobol import RandomSource, reserve_of
from bptorch.paths.spare import Families
from bptorch.problems.equation import Equation
from bptorch.problems.terms import Term
from bptorch.strategies.clock import Clock, random_time
from bptorch.strategies.splitting.constants import STEEPEST_TILT
from bptorch.strategies.splitting.particles import (
    Estimates,
    Particles,
    pair_sum,
    twice,
    with_opposites,
)

LARGEST_EXPONENT = 20  # of the density of the branching times, which must not overflow
SMALLEST_EXPONENT = 1e-3  # below it that density is uniform, and its formula would lose digits


class IntegralSample(NamedTuple):
    """One sample of a term's integral for each of some particles, but for its children.

    If it is `antithetic`, the rows are doubled, and the second half took the opposite step.

    Attributes:
        time_left: at the branching, for each family.
        time_weight: `(1 / q_l) exp(a s) / p(s)` for each family, times the growth of the children
            over that of the parent.
        slowness: the factor `1 / theta'` in that, if the term has a clock.
        at: `c_l` and the `b_i` at the branching, for each row.
        weight: `(1 / q_l) exp(a s) / p(s) c_l` for each row, halved in an antithetic pair.
    """

    term: Term
    antithetic: bool
    time_left: Tensor
    time_weight: Tensor
    slowness: Tensor | None
    at: TermValue
    weight: Tensor
    W: GradientWeight | None
    survival: Tensor | None


def sampled_terms(equation: Equation) -> list[int]:
    """The terms `f_l`. A linear term with a constant coefficient is all in `a`, and is not one."""
    return [
        index
        for index, term in enumerate(equation.terms)
        if index != equation.linear or term.coefficient.field.varies
    ]


@dataclass(frozen=True)
class Formula:
    """The formula of one unknown.

    Attributes:
        linear_rate: `a`. It is the linear term's coefficient if that is constant, and otherwise any
            number.
        pathwise: whether `D E[g(X_T)]` is `E[J^T Dg(X_T)]`, which needs a `g` that does not jump.
        growths: for each unknown, the rate at which its linear term makes it grow, or 0.
        clocks: for each term, the time in which `p` is laid out, if that is not `t` itself.
    """

    kernel: Kernel
    unknown: int
    linear_rate: float
    pathwise: bool
    growths: Sequence[float]
    clocks: Sequence[Clock | None]

    @property
    def equation(self) -> Equation:
        """The unknown's equation, with like terms as one."""
        return self.kernel.model.merged.equations[self.unknown]

    def terminal_term(self, particles: Particles, source: RandomSource) -> Estimates:
        """`exp(a r) E[g(X_T)]` and its gradient, from one antithetic pair of paths."""
        kind, a = particles.kind, self._a(particles.x)
        s = particles.time_left * NO_TIME if self.equation.ends_empty else None
        segment = self._advance(particles, s, source, True, 0.0 if a is None else a)
        self.kernel.tally.particles += len(particles)
        if not kind.gradient:
            g, Dg = self.kernel.stopped_value(segment), None
        elif self.pathwise and segment.pullback:
            g, Dg = self.kernel.pathwise_gradient(segment)
        else:
            g = self.kernel.stopped_value(segment)
            Dg = segment.W.times(g - twice(self.kernel.control(self.unknown, particles.x)))

        if a is None:
            half_growth = particles.x.new_full((1,), 0.5)
        else:
            half_growth = particles.per_particle((a * particles.time_left).exp() / 2)
        u = pair_sum(g) * half_growth if kind.value else None
        Du = None if Dg is None else pair_sum(Dg) * half_growth[:, None]
        if segment.boundary is None:
            return Estimates(u, Du)
        value, gradient = segment.boundary
        return Estimates(
            None if u is None else u + pair_sum(value) / 2,
            None if Du is None or gradient is None else Du + pair_sum(gradient) / 2,
        )

    def sample_integral(
        self,
        index: int,
        parents: Particles,
        q: Tensor | None,
        source: RandomSource,
        antithetic: bool,
    ) -> IntegralSample:
        """`(1 / q) exp(a s) / p(s) c_l(t + s, X_s)` for term `index`; `q = None` stands for 1."""
        term = self.equation.terms[index]
        s, time_weight, slowness = self.branching_time(index, parents, source)
        if q is not None:
            time_weight = time_weight * q.reciprocal()
        segment = self._advance(parents, s, source, antithetic)
        at = self.kernel.term_at(term, segment)
        if index == self.equation.linear:
            a = segment.if_alive(at.coefficient.new_full((), self.linear_rate))
            at = at._replace(coefficient=at.coefficient - a)
        per_row = parents.per_particle(time_weight / 2 if antithetic else time_weight, antithetic)
        weight = at.coefficient * per_row
        time_left = parents.time_left - s
        own, of_children = self._growths(index)
        if own or of_children:
            time_weight = time_weight * (of_children * time_left - own * parents.time_left).exp()
        return IntegralSample(
            term,
            antithetic,
            time_left,
            time_weight,
            slowness,
            at,
            weight,
            segment.weight,
            segment.survival,
        )

    def branching_time(
        self, index: int, particles: Particles, source: RandomSource
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """A time `s` in `(0, r)` for each family, `exp(a s) / p(s)`, and any clock's slowness.

        Under a gradient weight, `p` is proportional to `s^(-1/2)`, which cancels the singularity
        of `W`. Otherwise it is proportional to `exp(tilt s)`, as the integrand roughly is. A term
        with pulses has the same laws in the time of its clock, without a tilt.
        """
        r, is_marked = particles.time_left, particles.kind.gradient
        tilt = 0.0 if is_marked else self._tilt(index)
        uniform = source.uniform(particles.families)
        clock, lifetime = self.clocks[index], self.equation.steps.lifetime
        s, weight, slowness = random_time(uniform, r, None, is_marked, tilt, clock, lifetime)
        a = self._a(r)
        if a is not None or tilt:
            weight = weight * (((0.0 if a is None else a) - tilt) * s).exp()
        return s, weight, slowness

    def time_mass(self, index: int, particles: Particles) -> Tensor:
        """Up to a constant, the size of a term's integral over that of its particle's `U`."""
        clock, tilt = self.clocks[index], self._tilt(index)
        own, of_children = self._growths(index)
        r = clock.read(particles.time_left) if clock else particles.time_left
        if particles.kind.gradient or not tilt:
            mass = r.sqrt() if particles.kind.gradient else r
            growth = max(of_children - own, 0.0)
        else:
            mass = torch.expm1(tilt * r) / tilt
            growth = of_children - own
        return mass * (growth * particles.time_left).exp() if growth else mass

    def _growths(self, index: int) -> tuple[float, float]:
        """The rates at which this unknown, and the children's product, grow with the time left."""
        children = self.equation.terms[index].children
        of_children = sum(self.growths[child.unknown] for child in children)
        largest = LARGEST_EXPONENT / self.kernel.model.horizon
        return min(self.growths[self.unknown], largest), min(of_children, largest)

    def _tilt(self, index: int) -> float:
        """`a`, less the growth of the children, which have less time if they are born later."""
        horizon = self.kernel.model.horizon
        tilt = min(self.linear_rate, LARGEST_EXPONENT / horizon) - self._growths(index)[1]
        if tilt < 0 < self._growths(index)[1]:  # they may grow less than that: keep all times
            tilt = max(tilt, min(self.linear_rate, -STEEPEST_TILT / horizon))
        return tilt if abs(tilt) * horizon > SMALLEST_EXPONENT and not self.clocks[index] else 0.0

    def _a(self, like: Tensor) -> Tensor | None:
        """`a` as a tensor, which autograd follows if it is the user's; `None` if there is none."""
        if self.equation.linear is None:
            return None
        coefficient = self.equation.terms[self.equation.linear].coefficient
        if coefficient.field.varies:
            return like.new_full((), self.linear_rate)
        return coefficient.constant(like)

    def _advance(
        self,
        particles: Particles,
        s: Tensor | None,
        source: RandomSource,
        antithetic: bool,
        rate: Tensor | float | None = None,
    ) -> Segment:
        """Move each family by its own normals, and if `antithetic` once more by their negatives."""
        self.kernel.require_room(self.unknown, len(particles))
        columns = self.kernel.model.noise_dimension(self.unknown)

        def normal(_: Tensor) -> Tensor:
            z = particles.per_particle(source.normal(particles.families, columns))
            return with_opposites(z) if antithetic else z

        spread = functools.partial(particles.per_particle, antithetic=antithetic)
        return self.kernel.advance(
            self.unknown,
            particles.points(antithetic),
            None if s is None else particles.per_particle(s, antithetic),
            with_weight=particles.kind.gradient,
            normal=normal,
            families=Families(particles.families, spread, reserve_of(source)),
            rate=rate,
        )


def contribution(sample: IntegralSample, children: Sequence[Tensor], value: bool) -> Estimates:
    """`weight * prod_k U_k`, and that times `W`: what it adds to its parent's `u` and `Du`."""
    product = sample.term.product(sample.at.directions, children)
    to_u = sample.weight if product is None else sample.weight * product
    to_Du = None if sample.W is None else sample.W.times(to_u)
    if not sample.antithetic:
        return Estimates(to_u if value else None, to_Du)
    return Estimates(pair_sum(to_u) if value else None, None if to_Du is None else pair_sum(to_Du))
