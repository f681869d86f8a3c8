"""Derivatives of estimates against closed forms, with error bars from repeats."""

import math

import plugins
import pytest
import torch
from helpers import assert_close, heat
from torch.special import ndtr

import bptorch as bp

pytestmark = pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")


def parameter(*values):
    return torch.tensor(
        values[0] if len(values) == 1 else values, dtype=torch.float64, requires_grad=True
    )


def check(problem, x, inputs, exact, within, field="value", trees=4000, **options):
    """Compare the mean derivative over seeds with that of `exact`. Only the first run is tuned."""
    draws = []
    for seed in range(20):
        result = bp.estimate(
            problem,
            x,
            trees=trees,
            seed=seed,
            dtype=torch.float64,
            gradient=field == "gradient",
            **options,
        )
        options["strategy"] = result.strategy
        found = torch.autograd.grad(getattr(result, field).sum(), inputs, retain_graph=True)
        draws.append(torch.cat([part.flatten() for part in found]))
    expected = torch.autograd.grad(exact, inputs, retain_graph=True)
    draws = torch.stack(draws)
    assert_close(
        draws.mean(0),
        draws.std(0) / 20**0.5 + 1e-12,
        torch.cat([e.flatten() for e in expected]),
        within,
    )


def call_price(mean, spread):
    return mean * ndtr(mean / spread) + spread * torch.exp(-((mean / spread) ** 2) / 2) / math.sqrt(
        2 * math.pi
    )


@pytest.mark.parametrize("strategy", ["auto", "plain", "importance"])
def test_every_kind_of_parameter_with_a_kink_and_a_gradient_term(strategy):
    """`b . Du` is a drift and `r u` a discount, so this is Bachelier's call."""
    x, sigma, drift, b, rate, strike = (parameter(v) for v in (0.2, 0.8, 0.1, 0.3, -0.2, 0.25))
    f = rate * bp.u + bp.Du.dot(b[None])
    problem = bp.Problem(1, 1, bp.Brownian(sigma, drift), f, "max(x - K, 0)", params={"K": strike})
    exact = rate.exp() * call_price(x + drift + b - strike, sigma)
    within, trees = (
        (0.006, 8000) if strategy == "auto" else (0.05, 16000)
    )  # the least derivative is 0.3
    check(
        problem,
        x,
        [x, sigma, drift, b, rate, strike],
        exact,
        within,
        trees=trees,
        strategy=strategy,
    )


@pytest.mark.parametrize("value", [0.0, 0.3])
def test_the_coefficient_of_a_squared_gradient_even_at_zero(value):
    """By Cole and Hopf, `g = a x` gives `u = a x + c a^2`."""
    c, module = parameter(value), torch.nn.Linear(1, 1).double()
    torch.nn.init.constant_(module.weight, 0.7), torch.nn.init.zeros_(module.bias)
    problem = heat(module, (lambda t, x: c) * bp.Du.norm2())
    a = module.weight[0, 0]
    check(
        problem,
        0.5,
        [c, module.weight, module.bias],
        0.5 * a + module.bias[0] + c * a**2,
        0.01,
        trees=1000,
    )


def test_matrix_sigma_and_a_tensor_computed_beforehand():
    log_scale, a = parameter(-0.2), torch.tensor([1.0, -0.5], dtype=torch.float64)
    sigma = log_scale.exp() * torch.tensor([[1, 0.5], [0, 0.8]], dtype=torch.float64)
    problem = bp.Problem(2, 1, bp.Brownian(sigma), "0.3 * Du[0]", "sin(dot(a, x))", params={"a": a})
    check(
        problem,
        0,
        [sigma, log_scale],
        math.sin(0.3) * torch.exp(-(a @ sigma).square().sum() / 2),
        0.003,
        trees=4000,
    )


def test_a_tensor_used_both_directly_and_through_another_counts_once():
    a = parameter(0.5)
    twice = 2 * a
    check(
        heat(lambda x: a * twice * x[:, 0].cos()),
        0,
        [a],
        2 * a * a * math.exp(-0.5),
        0.004,
        trees=1000,
    )


@pytest.mark.parametrize("kind", ["exact", "frozen", "euler"])
def test_mean_reversion(kind):
    rate, sigma = parameter(0.6), parameter(0.7)
    drift = lambda t, x: -rate * x  # noqa: E731
    diffusion = {
        "exact": bp.OrnsteinUhlenbeck(rate, 0, sigma),
        "frozen": bp.FrozenDrift(drift, sigma),
        "euler": bp.Euler(drift, sigma, 0.1),
    }
    mean = torch.exp(-rate / 2) + 0.2 * (1 - torch.exp(-rate / 2)) / rate
    exact = mean**2 + sigma**2 * (1 - torch.exp(-rate)) / (2 * rate)
    problem = bp.Problem(1, 0.5, diffusion[kind], "0.2 * Du", "x^2")
    if kind == "euler":  # its bias is some 0.02 here
        result = bp.estimate(problem, 1.0, trees=2e4, seed=1, dtype=torch.float64)
        found, expected = (
            torch.stack(torch.autograd.grad(y, [rate, sigma])) for y in (result.value, exact)
        )
        assert torch.allclose(found, expected, atol=0.04)
    else:
        check(problem, 1.0, [rate, sigma], exact, 0.01, trees=1000)


def test_geometric_brownian():
    volatility, rho = parameter(0.3, 0.4), parameter(0.5)
    problem = bp.Problem(2, 1, bp.GeometricBrownian(0, volatility, rho), "0", "prod(x)")
    check(problem, 1.0, [volatility, rho], torch.exp(rho * volatility.prod()), 0.005, trees=1000)


def test_a_parameter_of_a_users_diffusion():
    speed = parameter(0.8)
    check(
        bp.Problem(1, 1, plugins.Clocked(speed), "0", "cos(x)"),
        0,
        [speed],
        torch.exp(-speed / 2),
        0.002,
        trees=1000,
    )


def test_the_gradient_is_differentiable_in_parameters():
    c = parameter(0.3)
    check(
        heat("sin(x)", "c * Du", params={"c": c}),
        0.2,
        [c],
        torch.cos(0.2 + c) * math.exp(-0.5),
        0.015,
        "gradient",
        8000,
    )


def test_through_a_surrogate():
    c, sigma = parameter(0.3), parameter(0.9)
    problem = heat("sin(x)", "c * Du", sigma=sigma, params={"c": c})
    exact = torch.sin(0.2 + c) * torch.exp(-(sigma**2) / 2)
    check(
        problem,
        0.2,
        [c, sigma],
        exact,
        0.01,
        trees=1000,
        surrogate=lambda t, x: 0.8 * x[:, 0].sin(),
    )


@pytest.mark.parametrize("strategy", ["auto", "resampling"])
def test_x_where_g_jumps(strategy):
    x = parameter(0.3)
    check(heat("x > 0"), x, [x], ndtr(x), 0.005, strategy=strategy)


def test_replay_differentiates_the_very_same_trees():
    def value(c):
        return bp.estimate(
            bp.load("ou_burgers", c=c),
            [[1.0], [1.5]],
            trees=3e4,
            strategy="plain",
            seed=1,
            dtype=torch.float64,
        ).value

    assert torch.autograd.gradcheck(value, parameter(0.2))


def test_the_forward_pass_keeps_no_graph_and_is_the_same_without_grad():
    problem, saved = bp.load("ou_burgers", c=parameter(0.2)), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        result = bp.estimate(problem, trees=6e4, seed=1)
    assert result.value.requires_grad and sum(saved) < 100
    with torch.no_grad():
        assert bp.estimate(problem, trees=6e4, seed=1).value == result.value


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_reach_the_workers(mode):
    seen = set()

    def terminal(x):
        if not x.requires_grad:  # as it does while its jumps are sought
            seen.add((torch.is_grad_enabled(), torch.is_inference_mode_enabled()))
        return x[:, 0].cos()

    problem = heat(terminal, "-0.2 * u^2")
    seen.clear()
    with mode():
        assert not bp.estimate(problem, parameter(0.0), trees=6e4, seed=1).value.requires_grad
        assert seen == {(False, mode is torch.inference_mode)}
        needs_autograd = bp.Problem(
            1, 0.5, bp.Euler("-x", "1 + sin(x) / 9", 0.25), "0.1 * u * Du", terminal
        )
        inside = bp.estimate(
            needs_autograd,
            t=[0, 0.5],
            trees=500,
            seed=1,
            gradient=True,
            surrogate=lambda t, x: x[:, 0].cos(),
        )
    outside = bp.estimate(
        needs_autograd,
        t=[0, 0.5],
        trees=500,
        seed=1,
        gradient=True,
        surrogate=lambda t, x: x[:, 0].cos(),
    )
    assert torch.equal(inside.gradient, outside.gradient)


@pytest.mark.parametrize(
    ("make", "strategy", "message"),
    [
        (lambda p: heat("x > p", params={"p": p}), "auto", "terminal uses gt"),
        (lambda p: heat(lambda x: x[:, 0].sign(), sigma=p), "plain", "terminal uses sign"),
        (lambda p: heat(f="(x > 0) * u", sigma=p), "auto", "coefficient of u .* uses gt"),
        (
            lambda p: bp.Problem(1, 1, bp.Euler(lambda t, x: -p * x.abs(), 1, 0.2), "Du / 9", "x"),
            "auto",
            "drift uses abs",
        ),
        (lambda p: heat(sigma=p), "resampling", "Resampling gives no unbiased derivative"),
        (lambda p: heat(sigma=p), plugins.Roulette(), "Roulette gives no"),
    ],
)
def test_a_wrong_derivative_is_refused(make, strategy, message):
    result = bp.estimate(make(parameter(0.5)), trees=200, strategy=strategy, seed=1)
    with pytest.raises(bp.ProblemError, match=message):
        result.value.backward()


def test_a_jump_that_no_parameter_moves_is_fine():
    c = parameter(0.3)
    check(heat("x > 0", "c * Du", params={"c": c}), 0, [c], ndtr(c), 0.01)


def test_second_derivatives_and_stale_parameters_are_refused():
    x, c = parameter(0.1), parameter(0.2)
    result = bp.estimate(heat(f="c * u", params={"c": c}), x, trees=200, gradient=True, seed=1)
    with pytest.raises(bp.ProblemError, match="no derivative with respect to x"):
        torch.autograd.grad(result.gradient.sum(), x, retain_graph=True)
    with pytest.raises(bp.ProblemError, match="no second derivatives"):
        torch.autograd.grad(result.value, c, create_graph=True)
    with torch.no_grad():
        c += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.value.backward()


@pytest.mark.parametrize("in_x", [False, True])
def test_a_closure_that_changes_before_the_backward_pass_is_refused(in_x):
    c, frequency = torch.ones(1, requires_grad=True), 1.0
    problem = heat(lambda x: (1 if in_x else c) * torch.cos(frequency * x[:, 0]))
    value = bp.estimate(problem, c if in_x else 0, trees=1000, seed=1).value
    frequency = 2.0
    with pytest.raises(bp.ProblemError, match="terminal has changed"):
        value.backward()
