"""What people type: functions by their usual names, other notations, and SymPy."""

import math

import numpy as np
import pytest
import sympy
import torch
from helpers import assert_close, heat
from scipy import special, stats
from test_formulas import PARAMS, value

import bptorch as bp
from bptorch.problems.problem import model_of


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("ln(u) + log10(u) + log2(u)", math.log(0.7) + math.log10(0.7) + math.log2(0.7)),
        ("e^u + e + 2e-1 + 2e", math.exp(0.7) + 3 * math.e + 0.2),
        ("erf(u) + 2 * erfc(t)", math.erf(0.7) + 2 * math.erfc(0.25)),
        ("normcdf(u) + Phi(x[1]) + 1e20 * ndtr(-9)", special.ndtr([0.7, -1.2, -9]) @ [1, 1, 1e20]),
        ("sinh(u) + 2 * cosh(u)", math.sinh(0.7) + 2 * math.cosh(0.7)),
        ("sech(t) * cosh(t) + csch(t) * sinh(t) + coth(t) * tanh(t)", 3),
        ("asin(sin(t)) + arccos(cos(t)) + atan(tan(t))", 0.75),
        ("arsinh(sinh(t)) + acosh(cosh(t)) + arctanh(tanh(t))", 0.75),
        ("heaviside(x[0]) + 2 * heaviside(x[1]) + 4 * heaviside(t - 0.25) + heaviside(0, 8)", 11),
        ("relu(x[0]) + relu(x[1]) + sum(clip(x, -1, 1)) + clamp(u, 0, 0.5)", 1.1),
        ("softplus(u) + softplus(800 * t)", math.log1p(math.exp(0.7)) + 200),
        ("floor(x[1]) + 10 * ceil(x[1]) + mod(x[1], 1) + mod(7, -2)", -12.2),
        ("(x[0] > 0 & x[1] > 0) + 2 * (x[0] > 0 | x[1] > 0) + 4 * (t && 3) + 8 * (0 || 0)", 6),
        ("1 < 0 & 1 < 0 | u > 0", 1),
        ("max(t, u, x[0], 0) + min(t, u, x[1]) + sum(max(x, 0, t))", 2.05),
        ("sum(x[1:]) + norm2(x[:2]) + mean(x[::2]) + x[-2:][0] + sum(b[1:3])", 7.28),
        ("sum(Du[:2]) + norm2(Du[1:]) + dot(x[1:], Du[:-1])", 2.5 + 5 + 3.4),
        ("Sin[Pi * t] + Max[u, 1] + E^t", math.sqrt(0.5) + 1 + math.exp(0.25)),
        ("sum(x.^2 .* b ./ 2) + 2.^2", (0.09 + 2.88 + 12) / 2 + 4),
        ("2u^2 - 3 t + 2(u + 1) + (1 - u)(1 + u) + 2x[0] + 2u/4", 0.98 - 0.75 + 3.4 + 0.51 + 0.95),
        ("2sin(t)cos(t) + 2π", math.sin(0.5) + 2 * math.pi),
        ("√t + √(4)^2 + 2√x[2] + √4/2", 0.5 + 4 + 2 * math.sqrt(2) + 1),
    ],
)
def test_meaning(formula, expected):
    assert value(formula) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((each, "two ways") for each in ("1/2u", "x[0]^2u", "√2u", "√u^2", "u²(1 - u)")),
        ("1d-3", "1e-3"),
        ("1 e-3", "1e-3"),
        ("u(1 - u)", "not a function"),
        ("1 000", "Expected"),
        ("u_x", "Du"),
        ("u_xx", "sigma"),
        ("phi(t)", "normcdf"),
        ("Log[2, t]", "another base"),
        ("u[t, x]", "takes no arguments"),
        ("clip(u, 0)", "takes 3"),
        *((f"sum(x[{each}])", "A slice must") for each in ("1:4", "2:1", "::-1", "::0")),
        ("sum(t[1:])", "Only a vector"),
    ],
)
def test_what_has_no_one_meaning_is_refused(formula, message):
    with pytest.raises(bp.ProblemError, match=message):
        heat(f=formula, dim=3, params=PARAMS)


def test_a_param_may_have_any_of_the_new_names():
    params = {"e": 3, "ln": [1, 20], "mod": 300, "u_x": 4000, "Pi": 50_000}
    problem = heat("e^1 + ln[1] + mod + u_x + Pi + ln(1) + mod(mod, 2)", params=params)
    assert problem.terminal_at() == 54_323


def test_u_x_keeps_a_polynomial_one():
    (term,) = model_of(heat(f="2u*u_x")).equations[0].terms
    assert term.label == "u * dot(b, Du)"


def test_the_checks_for_jumps_know_the_new_functions():
    """The weight, and not the path, must give this gradient."""
    result = bp.estimate(heat("floor(x)"), 0.3, gradient=True, trees=5e4, seed=1)
    assert_close(
        result.gradient, result.gradient_stderr, stats.norm.pdf(np.arange(-9, 9) - 0.3).sum(), 0.01
    )
    shift = torch.tensor(0.1, requires_grad=True)
    with pytest.raises(bp.ProblemError, match="no unbiased derivative"):
        bp.estimate(heat("mod(x + c, 1)", params={"c": shift}), trees=1000, seed=1).value.backward()


t, u, alpha = sympy.symbols("t u α")
x, U = sympy.IndexedBase("x"), sympy.Function("u")
i = sympy.Symbol("i", integer=True)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (u - u**3 / 3 + sympy.Rational(1, 4) * alpha - 1.5, 0.7 - 0.343 / 3 - 1),
        (
            sympy.exp(-t) / sympy.sqrt(x[2]) + sympy.E * sympy.pi,
            math.exp(-0.25) / 2**0.5 + math.e * math.pi,
        ),
        (sympy.Max(u, t, 0) + abs(x[1]) + sympy.Heaviside(x[0]) + sympy.asinh(sympy.sinh(t)), 3.15),
        (sympy.Piecewise((1, (x[0] > 0) & (x[1] > 0)), (2 * u, t <= 1), (3, True)), 1.4),
        (sympy.Sum(x[i] ** 2, (i, 0, 2)) + sympy.Mod(x[1], 1), 6.33),
        (U(t, x[0], x[1]) * U(t, x[0], x[1]).diff(x[1]), 1.4),
        (bp.u * (2 * t) + bp.Du.dot(sympy.Matrix([1, t, 0])), 1.35),
    ],
)
def test_sympy(expression, expected):
    assert value(expression) == pytest.approx(expected)


def test_exact_is_dropped_when_a_sympy_param_is_replaced():
    problem = heat("1", "k", params={"k": 2 * t}, exact="2 - t^2")
    assert problem.replace(k=3 * t).exact is None and problem.replace(x0=1).exact is not None


def test_sympy_may_stand_for_every_part_of_a_problem():
    x, a = sympy.symbols("x a")
    problem = bp.Problem(
        1, sympy.Rational(1, 2), bp.Brownian(sympy.sqrt(2), a * t), -U(t, x).diff(x) * a * t,
        sympy.cos(x), params={a: sympy.Integer(2)}, x0=sympy.pi / 3,
        exact=sympy.cos(x) * sympy.exp(t - 0.5), domain=bp.Box(-sympy.oo, 100),
    )  # fmt: skip
    result = bp.estimate(problem.replace(a=0.5), trees=8000, seed=1)
    assert_close(result.value, result.stderr, 0.5 * math.exp(-0.5), 0.005, result.bias)
    assert result.to_dict()["exact"] == pytest.approx(0.5 * math.exp(-0.5))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (sympy.besselj(0, t), "no besselj"),
        (U(t, x[0]).diff(x[0], 2), "only first derivatives"),
        (U(t, x[0] + 1), "only at"),
        (sympy.Piecewise((1, t > 0)), "everywhere"),
        (sympy.I * u, "no ImaginaryUnit"),
        (sympy.Symbol("x1"), r"x\[0\]"),
    ],
)
def test_sympy_that_is_no_formula(expression, message):
    with pytest.raises(bp.ProblemError, match=message):
        heat(f=expression, dim=3)


def test_a_sympy_unknown_is_read_only_at_its_own_time_and_place():
    t, T = sympy.symbols("t T")
    x, u = sympy.IndexedBase("x"), sympy.Function("u")
    assert value(u(t, x[0], x[1], x[2]) + u(t, x[0], x[1], x[2]).diff(x[1])) == 2.7
    for call in (u(T, x[0]), u(t, x[1], x[0]), u(t, x[0], x[0]), u(T, x[0]).diff(x[0])):
        with pytest.raises(bp.ProblemError, match=r"read only at \(t, x\)"):
            value(-call)


def test_sympys_symbols_for_matrices():
    x, A = sympy.MatrixSymbol("x", 3, 1), sympy.MatrixSymbol("A", 3, 3)
    assert value(x[1, 0] + A[2, 0]) == pytest.approx(1.8)
    assert value(x.T * A * x) == pytest.approx(value("dot(x, dot(A, x))"))
