"""What a pilot did not see may still be there; and what is plain to see raises no alarm."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import STRATEGIES, assert_close, heat
from scipy import special

import bptorch as bp

FREE = math.exp(-0.5)  # E cos(W_1)


def pulse(t, x):
    return 1000.0 * ((t > 0.5) & (t < 0.501))


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        ("1000 * (0.5 < t < 0.501)", FREE + 1),
        (pulse, FREE + 1),
        ("1e4 * (t > 0.2) * cos(x) * (t < 0.2001)", FREE + math.exp(-0.1)),
        ("exp(-((t - 0.7) / 3e-4)^2) / 3e-4", FREE + math.sqrt(math.pi)),
        ("-700 * (0.3 < t < 0.301) * u", FREE * math.exp(-0.7)),
    ],
)
def test_a_pulse_is_met(f, exact):
    result = bp.estimate(heat(f=f), rtol=1e-3, seed=1)
    assert_close(result.value, result.stderr, exact, 1.001e-3 * exact)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("trees", [200, 5000])
def test_a_small_run_meets_a_pulse_or_says_so(strategy, trees):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.ReliabilityWarning)
        result = bp.estimate(
            heat(f=pulse), torch.zeros(20, 1), trees=trees, strategy=strategy, seed=1
        )
    trusted = result.reliable
    assert_close(result.value[trusted], result.stderr[trusted], FREE + 1, 0.3)
    if strategy == "splitting":
        assert trusted.sum() >= 16
    if strategy == "plain":
        assert not trusted.any() and "the source is sampled about" in result.warnings[0]


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
@pytest.mark.parametrize("seed", [12, 13, 14])
def test_a_small_run_samples_a_term_that_grows(seed):
    result = bp.estimate(bp.load("allen_cahn", horizon=5), trees=2000, seed=seed)
    assert_close(result.value, result.stderr, 0.352447, 0.02)


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
def test_the_delta_of_a_call_is_trusted():
    call = bp.Problem(1, 1, bp.GeometricBrownian(0.05, 0.2), "-0.05 * u", "max(x - 100, 0)")
    result = bp.estimate(call, torch.full((20, 1), 100.0), gradient=True, trees=2e4, seed=1)
    assert result.reliable.sum() >= 18
    assert_close(result.gradient, result.gradient_stderr, special.ndtr(0.35), 2e-3)


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
def test_a_smooth_weak_problem_is_seldom_flagged():
    """`u = exp(t - T) sin(sum(x))`, under three weak quadratic terms."""
    params = {"w": "exp(t - T) * sin(sum(x))", "s": "exp(t - T) * cos(sum(x))"}
    f = "w / 2 + 0.1 * (u^2 - w^2) + 0.05 * (u * Du[0] - w * s) + 0.03 * (Du[1]^2 - s^2)"
    x = np.random.default_rng(1).normal(size=(400, 3))
    problem = heat("sin(sum(x))", f, dim=3, horizon=0.5, params=params)
    result = bp.estimate(problem, x, trees=5000, seed=1)
    low, high = result.interval()
    exact = torch.from_numpy(math.exp(-0.5) * np.sin(x.sum(1)))
    assert result.reliable.float().mean() > 0.95
    assert ((low < exact) & (exact < high))[result.reliable].float().mean() > 0.91


@pytest.mark.parametrize(("strategy", "advised"), [("auto", 0), ("splitting", 0), ("plain", 1)])
def test_advice_is_given_once_and_only_if_it_is_new(strategy, advised):
    x = torch.linspace(-1, 1, 30)[:, None]
    with pytest.warns(bp.ReliabilityWarning, match=r"\(heavy tail\).* index [01]\.\d\d") as caught:
        bp.estimate(heat("abs(x)^-0.9"), x, trees=1e4, strategy=strategy, seed=1)
    message = str(caught[0].message)
    assert message.count("strategy='auto'") == advised and message.count("a surrogate") == 1


def test_a_short_run_does_not_blame_the_variance():
    with pytest.warns(bp.ReliabilityWarning, match="trees or more") as caught:
        bp.estimate(heat("abs(x)^-0.9"), torch.zeros(9, 1), trees=200, strategy="plain", seed=1)
    assert "infinite" not in str(caught[0].message)


def test_like_terms_cost_what_their_sum_costs():
    written_out = " + ".join(f"0.001 * sin(x[{i}]) * u * Du[{i}]" for i in range(200))
    one, many = (
        bp.estimate(heat("cos(sum(x) / 14)", f, dim=200), 0.1, trees=2000, seed=1)
        for f in ("0.001 * u * dot(sin(x), Du)", written_out)
    )
    assert many.particles < 2 * one.particles
    assert_close(many.value, many.stderr.hypot(one.stderr), one.value, 3e-3)
    assert len(many.strategy.tuning[0]["rates"]) == 200  # a stored tuning has a row for each


def test_like_terms_with_two_gradients_add_up():
    """By Cole-Hopf, `f = |Du|^2 / 2` gives `u = log E exp(g)`."""
    problem = heat("0.3 * x[0] - x[1]^2 / 10", "Du[0]^2 / 2 + Du[1]^2 / 2", dim=2)
    result = bp.estimate(problem, trees=2e4, seed=1)
    assert_close(result.value, result.stderr, 0.045 - math.log(1.2) / 2, 1e-3)
