"""`interp` against NumPy's and SciPy's interpolation."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, heat
from scipy import integrate, interpolate, stats

import bptorch as bp

XS, YS = [-1.5, -0.5, 0.0, 0.4, 2.0], [1.0, 0.2, 0.7, -0.3, 0.5]
TS, TABLE = [0.0, 0.3, 1.0], np.arange(15.0).reshape(3, 5) ** 2 % 7
PARAMS = {"xs": XS, "ys": YS, "ts": TS, "table": TABLE}
X = torch.linspace(-3, 3, 61, dtype=torch.float64)


def test_in_one_argument():
    problem = heat("interp(x, xs, ys)", params=PARAMS)
    assert np.allclose(problem.terminal_at(X[:, None]), np.interp(X, XS, YS))


def test_in_two_arguments():
    problem, t = heat("0", params=PARAMS, exact="interp(t, x, ts, xs, table)"), X.cos().abs()
    places = np.stack([t, X.clip(XS[0], XS[-1])], 1)
    expected = interpolate.RegularGridInterpolator((TS, XS), TABLE)(places)
    assert np.allclose(problem.exact_at(X[:, None], t), expected)


def test_the_derivative_in_the_table_is_the_mean_of_each_hat():
    def mean(unit):
        weighted = lambda x: np.interp(x, XS, unit) * stats.norm.pdf(x)  # noqa: E731
        return integrate.quad(weighted, -8, 8, points=XS)[0]

    exact = [*map(mean, np.eye(5))]
    problem = heat("interp(x, xs, ys)", params=PARAMS)
    found = bp.estimate(problem, derivatives=["ys"], trees=2**14, seed=1).derivatives["ys"]
    assert_close(found.value, found.stderr, exact, 2e-3)

    ys = torch.tensor(YS, requires_grad=True)
    bp.estimate(problem.replace(ys=ys), trees=2**14, seed=1).value.backward()
    assert np.allclose(ys.grad, exact, atol=2e-3)


def test_a_table_of_volatilities_has_a_delta():
    """The table is that of `0.2 x`, wherever the paths go."""
    diffusion = bp.Euler(0, "interp(t, x, ts, xs, table)")
    params = {"ts": [0, 1], "xs": [0, 1, 5], "table": [[0, 0.2, 1]] * 2}
    problem = bp.Problem(1, 1, diffusion, 0, "x^2", params=params, x0=1)
    delta = bp.estimate(problem, gradient=True, trees=2**13, seed=2).derivatives["x"]
    assert_close(delta.value, delta.stderr, 2 * math.exp(0.04), 0.02, delta.bias)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("interp(x, xs)", "interp"),
        ("interp(x, ys, xs)", "must rise"),
        ("interp(x, ts, ys)", "interp"),
        ("interp(t, x, xs, ts, table)", "interp"),
    ],
)
def test_bad_tables(formula, message):
    with pytest.raises(bp.ProblemError, match=message):
        heat("0", formula, params=PARAMS)
