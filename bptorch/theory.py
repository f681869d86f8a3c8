"""The paper's bounds: the expected cost of a tree, and explicit conditions for integrability.

The paper is arXiv:1603.01727. In its notation `psi` is the value of one tree, `rho` the density of
a lifetime, `Fbar(t)` the chance that a life is longer than `t`, and `p_l` the chance of the term
`l`, which has the coefficient `c_l` and `|l|` children.

The conditions are sufficient and far from necessary. Nothing else in bptorch consults them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize, special

from bptorch.errors import ProblemError, positive_number, real_number, whole_number
from bptorch.expressions.arrays import as_array
from bptorch.strategies.product import lifetimes
from bptorch.strategies.product.lifetimes import PAPER_LIFETIME

__all__ = ["Bounds", "expected_particles"]

# These two keep the bounds finite in floating point. They bind only at hopeless horizons.
LEAST_SURVIVAL = 1e-100
LARGEST_EXPONENT = 100
# `longest_horizon` searches from exp(-200) to 50 times the lifetime's scale.
SEARCH_LOG_DEPTH = 200
SEARCH_SCALES = 50


def expected_particles(
    t: float, offspring: float, lifetime: lifetimes.Gamma = PAPER_LIFETIME
) -> float:
    """`m(t)`, the mean number of particles in a `Plain` tree.

    `offspring` is the mean number of children at a branching, `n_0 = sum_l p_l |l|`.
    """
    return lifetimes.expected_particles(
        _gamma(lifetime), _size("t", t), _size("offspring", offspring)
    )


def _size(name: str, value: float) -> float:
    if real_number(name, value) < 0:
        raise ProblemError(f"{name} must not be negative, and is {value}.")
    return float(value)


def _gamma(lifetime: lifetimes.Gamma) -> lifetimes.Gamma:
    if not isinstance(lifetime, lifetimes.Gamma):
        raise ProblemError(
            "The paper's bounds are for Gamma lifetimes. Pass bp.Gamma(shape, scale)."
        )
    return lifetime


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """Section 3.2 of the paper for given bounds. If either condition holds, `E|psi|^q` is finite.

    Args:
        c1, c2: the constants `C_1,q` and `C_2,q`. `Bounds.brownian` computes them for a
            constant `sigma`.
        terms: for each term of `f`, the pair `(sup |c_l|, |l|)`, where `|l|` is its number of
            children.
        q: the moment, above 1. From 2 on, the variance is finite.
        lifetime, probabilities: as for `Plain`.
    """

    c1: float
    c2: float
    terms: Sequence[tuple[float, int]]
    q: float = 2.0
    lifetime: lifetimes.Gamma = PAPER_LIFETIME
    probabilities: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _gamma(self.lifetime)
        positive_number("c1", self.c1)
        positive_number("c2", self.c2)
        if real_number("q", self.q) <= 1:
            raise ProblemError(f"q must be above 1, not {self.q}.")
        if as_array(self.terms).shape[1:] != (2,):
            raise ProblemError("terms must be a list of pairs (sup |c|, number of children).")
        for size, children in self.terms:
            positive_number("sup |c|", size)
            whole_number("the number of children", children, 0)
        p = self._probabilities
        if p.shape != (len(self.terms),) or (p <= 0).any() or abs(p.sum() - 1) > 1e-6:
            raise ProblemError("probabilities must be positive, one for each term, and sum to 1.")

    @classmethod
    def brownian(
        cls,
        *,
        sup_g: float,
        lipschitz_g: float,
        sigma: object,
        directions: object,
        terms: Sequence[tuple[float, int]],
        q: float = 2.0,
        lifetime: lifetimes.Gamma = PAPER_LIFETIME,
        probabilities: Sequence[float] | None = None,
    ) -> "Bounds":
        """The bounds for no drift and a constant `sigma`, by the paper's closed forms.

        `directions` holds the constant `b_i` as rows `(m, d)`, `sigma` is a number, `(d,)` or
        `(d, d)`, and `lipschitz_g` bounds each partial derivative of `g`. With `N` standard normal,
        `w = max_i |sigma^-1 b_i|^2` and `s = lipschitz_g^2 sum_jk |(sigma sigma^T)_jk|`:

            C_1,q = max(sup_g^q, (s + w)^q E|N|^(2 q) / 2)
            C_2,q = w^(q / 2) E|N|^q
        """
        b = np.atleast_2d(as_array(directions))
        matrix = as_array(sigma)
        try:
            if matrix.ndim != 2:
                matrix = np.diag(np.broadcast_to(matrix, b.shape[1:]))
            w = float(np.square(np.linalg.solve(matrix, b.T)).sum(0).max())
        except ValueError:
            raise ProblemError(
                f"sigma must be invertible, and fit directions of length {b.shape[1]}."
            ) from None
        # The supremum over the cube of slopes: exact unless covariances have both signs.
        s = _size("lipschitz_g", lipschitz_g) ** 2 * float(np.abs(matrix @ matrix.T).sum())
        q = real_number("q", q)
        c1 = max(_size("sup_g", sup_g) ** q, (s + w) ** q * _normal_moment(2 * q) / 2)
        c2 = w ** (q / 2) * _normal_moment(q)
        return cls(c1=c1, c2=c2, terms=terms, q=q, lifetime=lifetime, probabilities=probabilities)

    @property
    def _probabilities(self) -> np.ndarray:
        if self.probabilities is not None:
            return as_array(self.probabilities)
        count = len(self.terms)
        return np.full(count, 1 / count)

    def _survival(self, horizon: float) -> float:
        """`Fbar(horizon)`."""
        survival = special.gammaincc(self.lifetime.shape, horizon / self.lifetime.scale)
        return max(float(survival), LEAST_SURVIVAL)

    def _largest_weight(self, horizon: float, power: float) -> float:
        """`sup |c_l| / p_l * t^-power / rho(t)` over the terms and `0 < t <= horizon`."""
        shape, scale = self.lifetime.shape, self.lifetime.scale
        exponent = 1 - shape - power
        if exponent < -1e-12:  # unbounded as t goes to 0
            return math.inf
        ratio = float((as_array(self.terms)[:, 0] / self._probabilities).max())
        growth = math.exp(min(horizon / scale, LARGEST_EXPONENT))
        return ratio * math.gamma(shape) * scale**shape * horizon**exponent * growth

    def c1_hat(self, horizon: float) -> float:
        """The paper's `C-hat_1,q = C_1,q / Fbar(T)^(q - 1)`."""
        horizon = positive_number("horizon", horizon)
        return float(self.c1 / self._survival(horizon) ** (self.q - 1))

    def c2_hat(self, horizon: float) -> float:
        """The paper's `C-hat_2,q = C_2,q sup (|c_l| / p_l * t^-a / rho(t))^(q - 1)`.

        Here `a = q / (2 (q - 1))`, and the supremum is over the terms and `0 < t <= T`. It is
        infinite unless the lifetime's shape is at most `1 - a`.
        """
        horizon = positive_number("horizon", horizon)
        largest = self._largest_weight(horizon, self.q / (2 * (self.q - 1)))
        return float(self.c2 * largest ** (self.q - 1))

    def condition_i(self, horizon: float) -> bool:
        """Whether no particle's weight exceeds 1 in `q`-th mean."""
        horizon = positive_number("horizon", horizon)
        root = 1 / self.q
        return bool(
            self.c1**root <= self._survival(horizon)
            and self.c2**root * self._largest_weight(horizon, 0.5) <= 1
        )

    def condition_ii(self, horizon: float) -> bool:
        """Whether the ODE that bounds the `q`-th moment lives as long as the horizon.

        `T C-hat_2,q < integral from C-hat_1,q to infinity of dx / sum_l sup |c_l| x^|l|`
        """
        start = self.c1_hat(horizon)
        rate = self.c2_hat(horizon)
        if not math.isfinite(rate):
            return False
        if all(children < 2 for _, children in self.terms):  # a linear ODE lives for ever
            return True
        sizes, children = as_array(self.terms).T

        def integrand(log_x: float) -> float:
            return math.exp(-special.logsumexp((children - 1) * log_x, b=sizes))

        return bool(horizon * rate < integrate.quad(integrand, math.log(start), math.inf)[0])

    def longest_horizon(self) -> float:
        """The supremum of the horizons at which either condition holds, from 0 to infinity."""

        def holds(log_horizon: float) -> float:
            """1 or -1, a sign for the bisection."""
            horizon = math.exp(log_horizon)
            return 1.0 if self.condition_i(horizon) or self.condition_ii(horizon) else -1.0

        low = math.log(self.lifetime.scale) - SEARCH_LOG_DEPTH
        high = math.log(self.lifetime.scale * SEARCH_SCALES)
        if holds(low) < 0:
            return 0.0
        if holds(high) > 0:
            return math.inf
        return math.exp(optimize.bisect(holds, low, high, xtol=1e-12))


def _normal_moment(q: float) -> float:
    """`E|N|^q` for a standard normal `N`."""
    return float(2 ** (q / 2) * math.gamma((q + 1) / 2) / math.sqrt(math.pi))
