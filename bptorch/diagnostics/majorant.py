"""A check on the equation itself, for dangers that no sample may show.

The estimator's mean exists only while the series of its trees converges absolutely. That series
solves the equation with every coefficient made positive. Let `m` be the size of `u`, and `n` that
of its change over the spread of the paths, both averaged along the pilot paths. With
`F = sum_l gain_l m^(l_0) n^(l_1)`, they solve two Volterra equations in the time left `s`:

    m(s) = exp(a s) m_0 + int_0^s exp(a (s - r)) F(r) dr,
    n(s) = exp(a s) n_0 + int_0^s exp(a (s - r)) F(r) E|Z| (s - r)^(-1/2) dr.

Averages understate the danger, so a blow-up here is a strong sign, and the lack of one proves
nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bptorch.diagnostics.shares import LARGEST_EXPONENT
from bptorch.diagnostics.sizes import Sizes
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model

STEPS = 24  # of the grid in time; the sizes that go in are rougher than its error
ITERATIONS = 60  # of Picard's, which has settled once it grows by less than `SETTLED`
SETTLED = 1.002
MARGIN = 1.05  # a horizon this close to the blow-up leaves a tail too heavy to trust

_GRID = np.linspace(0, 1, STEPS + 1)


def _trapezoid_rule(primitive: np.ndarray) -> np.ndarray:
    """The matrix of `F -> int_0^s k(s - r) F(r) dr`, given the primitive of `k` at each `s - r`."""
    halves = (primitive[:, :-1] - primitive[:, 1:]) / 2
    return np.pad(halves, ((0, 0), (0, 1))) + np.pad(halves, ((0, 0), (1, 0)))


_LAG = np.maximum(_GRID[:, None] - _GRID[None, :], 0)
_MEAN_ABS_NORMAL = math.sqrt(2 / math.pi)
_RULES = np.stack([_trapezoid_rule(_LAG), _trapezoid_rule(2 * _MEAN_ABS_NORMAL * np.sqrt(_LAG))])


@dataclass(frozen=True)
class _Volterra:
    """One unknown's two equations, with each point's time left scaled to 1.

    `growth` is `exp(a s)` as `(points, grid)`. A state is `(m, n)` as `(2, points, grid)`.
    """

    equation: Equation
    growth: np.ndarray
    free: np.ndarray  # the state if F = 0
    gains: list[np.ndarray]

    @classmethod
    def of(cls, equation: Equation, sizes: Sizes, span: np.ndarray) -> "_Volterra":
        a = np.zeros_like(span)
        if equation.linear is not None:
            a = sizes.terms[equation.linear].coefficient[:, None]
        growth = np.exp(np.clip(a * span, -LARGEST_EXPONENT, LARGEST_EXPONENT) * _GRID)
        m_0, n_0 = np.abs(sizes.terminal).mean(1), sizes.terminal.std(1)
        gains = [term.gain[:, None] * span for term in sizes.terms]
        return cls(equation, growth, growth * np.stack([m_0, n_0])[..., None], gains)

    def picard_step(self, states: np.ndarray) -> np.ndarray:
        """The right-hand sides, given the state of each unknown."""
        F = np.zeros_like(self.growth)
        for index, term in enumerate(self.equation.terms):
            if index != self.equation.linear:
                factors = (states[child.unknown, int(child.marked)] for child in term.children)
                F += self.gains[index] * math.prod(factors)
        result: np.ndarray = self.free + self.growth * np.einsum(
            "pr,ksr->kps", F / self.growth, _RULES
        )
        return result


def can_blow_up(model: Model) -> bool:
    """Whether `f` is a polynomial with a term of two children; linear equations never blow up."""
    return model.is_polynomial and any(len(term.children) > 1 for term in model.terms)


def blows_up(model: Model, sizes: Sequence[Sizes], time_left: np.ndarray) -> np.ndarray:
    """For each point, whether Picard's iteration fails to settle within its time left."""
    span = MARGIN * time_left[:, None]
    system = [_Volterra.of(*pair, span) for pair in zip(model.merged.equations, sizes, strict=True)]
    states = np.stack([each.free for each in system])
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            before = states[..., -1]
            states = np.stack([each.picard_step(states) for each in system])
            after = states[..., -1]
            is_finite = np.isfinite(after).all((0, 1))
            has_settled = is_finite & (after <= SETTLED * before).all((0, 1))
            if (has_settled | ~is_finite).all():
                break
    return np.asarray(~has_settled)
