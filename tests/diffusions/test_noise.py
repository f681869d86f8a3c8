"""Euler's bias, degenerate noise and coefficients in `t`, against closed forms."""

import math

import pytest
import torch
from helpers import assert_close, heat, no_warnings, trusted
from references import black_scholes, heston, with_derivative

import bptorch as bp


def second_moment(step=None):
    """Its value at `x = 1` is `exp(-1.91)`."""
    return bp.Problem(1, 1, bp.Euler("-x", "0.3 * x", step), "0", "x^2")


@pytest.mark.parametrize("step", [1 / 4, 1 / 16])
def test_a_given_step_is_kept_and_its_bias_is_reported(step):
    with pytest.warns(bp.ReliabilityWarning, match="Try a shorter step"):
        result = bp.estimate(second_moment(step), 1.0, trees=6e4, seed=9)
    of_scheme = ((1 - step) ** 2 + 0.09 * step) ** (1 / step)
    assert_close(result.value, result.stderr, of_scheme, 5e-5)
    assert 1 < result.bias / (math.exp(-1.91) - of_scheme) < 2
    low, high = result.interval()
    assert not result.reliable and low < math.exp(-1.91) < high


def test_a_given_step_whose_bias_is_small_is_trusted():
    result = bp.estimate(second_moment(1 / 64), 1.0, rtol=0.03, seed=1)
    assert result.reliable and 0 < result.bias < 0.03 * result.value


@pytest.mark.parametrize("strategy", ["auto", "guided", "plain"])
def test_with_no_step_the_levels_meet_the_tolerance(strategy):
    result = bp.estimate(second_moment(), 1.0, rtol=2e-3, strategy=strategy, seed=1)
    assert result.bias > 0 and result.stderr + result.bias <= 2e-3 * result.value
    assert_close(result.value, result.stderr, math.exp(-1.91), 3e-4, result.bias)


def test_a_dividend_between_the_times_of_the_grid():
    problem = bp.Problem(1, 1, bp.Euler("-3 * x * (0.3 < t < 0.31)", "0.2 * x"), "0", "x")
    result = trusted(problem, 1.0, trees=1.9e4, seed=1)
    assert_close(result.value, result.stderr, math.exp(-0.03), 0.004, result.bias)


def test_heston_whose_twins_part():
    """With 16 steps it is a quarter too high."""
    result = bp.estimate(bp.load("heston_euler"), rtol=0.04, seed=1)
    assert_close(result.value, result.stderr, heston(0.5, 1, 0.1), 0.22, result.bias)
    assert result.bias < 0.2


def test_a_bond_with_its_derivative():
    gamma = math.sqrt(0.5**2 + 2 * 0.15**2)
    grown = math.expm1(5 * gamma)
    duration = 2 * grown / ((gamma + 0.5) * grown + 2 * gamma)
    result = bp.estimate(bp.load("cir_bond"), rtol=2e-3, gradient=True, seed=1)
    assert_close(result.value, result.stderr, 0.83685, 0.002, result.bias)
    assert_close(result.gradient, result.gradient_stderr, -duration * 0.83685, 0.02)


def test_a_call_on_the_geometric_average_with_its_delta():
    """`x[1]` is the integral of the logarithm `x[0]`. It is Gaussian, with no noise of its own."""

    def price(log_spot):
        forward = math.exp(log_spot + 0.4**2 / 6)
        return black_scholes(forward, 1, 0.4 / 3**0.5, 0)

    problem = bp.Problem(2, 1, bp.Euler("[0, x[0]]", [[0.4], [0]]), "0", "max(exp(x[1]) - 1, 0)")
    result = trusted(problem, [0.1, 0], trees=4e4, gradient=True, seed=1)
    value, delta = with_derivative(price, 0.1)
    assert_close(result.value, result.stderr, value, 0.001, result.bias)
    assert_close(result.gradient, result.gradient_stderr, [delta, delta], 0.006)


ONE_NOISE = [
    bp.Brownian([[1, 0], [2, 0]]),
    bp.Brownian([[0.6, 0.8], [1.2, 1.6]]),
    bp.Euler(0, [[1], [2]], step=0.3),  # whose steps are exact, so that long ones will do
]


@pytest.mark.parametrize(
    ("diffusion", "strategy"), [*zip(ONE_NOISE, ["splitting", "guided", "guided"], strict=True)]
)
def test_f_may_read_du_along_the_noise(diffusion, strategy):
    """By Cole and Hopf's transform, `exp(u / 4)` is the mean of `exp(g / 4)`."""
    problem = bp.Problem(2, 0.3, diffusion, "(Du[0] + 2 * Du[1])^2 / 8", "sin(x[0] + x[1] / 4)")
    z = torch.linspace(-8, 8, 2001, dtype=torch.float64)
    x = torch.tensor([0.3, -0.4], dtype=torch.float64, requires_grad=True)
    g = torch.sin(x[0] + x[1] / 4 + 1.5 * 0.3**0.5 * z)
    exact = 4 * ((g / 4).exp() @ (-(z**2) / 2).softmax(0)).log()
    result = trusted(problem, x.detach(), trees=16_000, gradient=True, strategy=strategy, seed=1)
    assert_close(result.value, result.stderr, exact.detach(), 0.006, result.bias)
    assert_close(result.gradient, result.gradient_stderr, *torch.autograd.grad(exact, x), 0.02)


@pytest.mark.parametrize("diffusion", [*ONE_NOISE, bp.GeometricBrownian(0, 0.2, 1)])
def test_what_singular_noise_cannot_give_is_refused(diffusion):
    with pytest.raises(bp.ProblemError, match="direction that has no noise"):
        bp.estimate(bp.Problem(2, 1, diffusion, "u * Du[0]", "cos(sum(x))"), 1.0)
    digital = bp.Problem(2, 1, diffusion, "0", "sum(x) > 2")
    with no_warnings():
        result = bp.estimate(digital, 1.0, gradient=True, trees=4000, seed=1)
    assert result.stderr > 0 and (result.gradient > 3 * result.gradient_stderr).all()


def test_a_correlation_of_one():
    problem = bp.Problem(
        2, 1, bp.GeometricBrownian(0.05, 0.2, 1), "-0.05 * u", "max(sum(x) - 100, 0)"
    )
    result = trusted(problem, [30, 70], trees=2e4, gradient=True, seed=1)
    value, delta = with_derivative(black_scholes, 100)
    assert_close(result.value, result.stderr, value, 0.02)
    assert_close(result.gradient, result.gradient_stderr, [delta, delta], 0.002)


@pytest.mark.parametrize(
    "sigma", ["where(t < 0.3, 0.1, t)", lambda t: torch.where(t < 0.3, 0.1, t)]
)
def test_a_term_structure_takes_exact_steps(sigma):
    problem = bp.Problem(
        1, 1, bp.GeometricBrownian("0.1 * t", sigma), "-0.1 * t * u", "max(x - 100, 0)"
    )
    result = trusted(problem, 100, trees=4e4, gradient=True, seed=1)
    mean_square = 0.3 * 0.1**2 + (1 - 0.3**3) / 3
    value, delta = with_derivative(lambda x: black_scholes(x, sigma=mean_square**0.5), 100)
    assert not result.bias
    assert_close(result.value, result.stderr, value, 0.1)
    assert_close(result.gradient, result.gradient_stderr, delta, 0.004)


@pytest.mark.parametrize("strategy", ["splitting", "guided", "plain"])
def test_a_matrix_that_turns_in_time_under_a_gradient_term(strategy):
    """`x[0] + x[1]` gains the variance `int (1 + t)^2 + 1` and the drift `int 2 t + 0.4`."""
    diffusion = bp.Brownian("[[1, 0], [t, 1]]", "[2 * t, 0]")
    problem = bp.Problem(2, 0.5, diffusion, "0.4 * Du[1]", "sin(sum(x))")
    result = trusted(problem, 0.0, 0.1, trees=5e4, gradient=True, strategy=strategy, seed=1)
    damping, shift = math.exp(-((1.5**3 - 1.1**3) / 3 + 0.4) / 2), 0.24 + 0.16
    assert_close(result.value, result.stderr, damping * math.sin(shift), 0.008)
    assert_close(result.gradient, result.gradient_stderr, damping * math.cos(shift), 0.03)


def test_a_coefficient_of_an_exact_diffusion_may_not_read_x():
    with pytest.raises(bp.ProblemError, match="t alone.*Euler"):
        heat(sigma=lambda t, x: 1 + x[:, 0].clamp_min(50))
