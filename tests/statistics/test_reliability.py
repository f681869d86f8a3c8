"""Right, or clearly flagged."""

import math

import pytest
import torch
from helpers import STRATEGIES, assert_close, heat
from scipy import integrate, special, stats

import bptorch as bp


@pytest.mark.parametrize("strategy", ["splitting", "plain"])
@pytest.mark.parametrize(
    "problem",
    [
        heat("1", "u^2", horizon=1.1),
        heat("1", "-u^2", horizon=1.3),
        bp.load("allen_cahn_wave", horizon=1.5),
        bp.load("hjb", c=10, dim=10),
    ],
)
def test_a_series_that_diverges_is_flagged(problem, strategy):
    with pytest.warns(bp.ReliabilityWarning, match="surrogate"):
        result = bp.estimate(problem, trees=2000, strategy=strategy, seed=1)
    assert not result.reliable and "(unreliable)" in str(result)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_flags_are_per_point(strategy):
    with pytest.warns(bp.ReliabilityWarning, match="at 1 of 2 points"):
        result = bp.estimate(
            heat("1", "u^2", horizon=1.1), t=[0, 0.9], trees=1e4, strategy=strategy, seed=2
        )
    assert result.reliable.tolist() == [False, True]
    assert_close(result.value[1], result.stderr[1], 1.25, 0.02)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (heat("abs(x)^-0.8"), {}, "heavy tail"),
        (heat("x > 3.7"), {"trees": 2e4}, "few large samples|heavy tail|no sample differed"),
        (heat("x > 9"), {}, "no sample differed"),
        (heat(), {"trees": 5}, "fewer than 16"),
        (heat("3e38 * sign(x)"), {}, "overflowed"),
    ],
)
def test_each_doubt_says_why(problem, options, message):
    with pytest.warns(bp.ReliabilityWarning, match=message):
        assert not bp.estimate(problem, **{"strategy": "plain", "seed": 3, **options}).reliable


@pytest.mark.parametrize("stop", [{}, {"rtol": 2.5e-3}])
@pytest.mark.parametrize("seed", range(3))
def test_a_source_that_few_paths_reach_is_met(seed, stop):
    exact = math.exp(-0.5) + 20 * integrate.quad(lambda s: special.ndtr(-2.8 / s**0.5), 0, 1)[0]
    result = bp.estimate(heat(f="20 * (x > 2.8)"), seed=seed, **stop)
    assert_close(result.value, result.stderr, exact, 1.7e-3)


@pytest.mark.parametrize(
    ("problem", "x", "message"),
    [
        (heat(f="2000 * (x > 3.5)"), 0, "rare paths"),
        (heat("1000 * (x > 4)", "t"), 0, "rare paths"),
        (heat(f="1e4 * exp(-50 * (x - 4)^2)"), 0, "rare paths"),
        (heat("(x - 1e5)^2", sigma=0.01), 1e5, "rounds them"),
    ],
)
def test_what_the_samples_cannot_show_is_flagged(problem, x, message):
    with pytest.warns(bp.ReliabilityWarning, match=message):
        assert not bp.estimate(problem, x, trees=2000, seed=1).reliable


@pytest.mark.parametrize(
    "source", [lambda t, x: torch.zeros_like(t), lambda t, x: 1.0 * (x[:, 0] > 30)]
)
def test_a_function_that_is_flat_wherever_paths_go_raises_no_doubt(source):
    assert bp.estimate(heat(f=source), trees=2000, seed=1).reliable


def test_a_steep_ramp_is_not_differentiated_along_paths():
    problem = heat("sin(x) + min(max((x - 0.3) * 1e5, 0), 1)", "Du / 2", horizon=0.5)
    result = bp.estimate(problem, trees=20_000, seed=1)
    exact = math.sin(0.25) * math.exp(-0.25) + special.ndtr(-0.05 / 0.5**0.5)
    assert_close(result.value, result.stderr, exact, 5e-3)


def test_a_gradients_error_bar_covers_rounding():
    result = bp.estimate(heat("0.3 * x + cos(x)"), gradient=True, trees=2000, seed=1)
    assert_close(result.gradient, result.gradient_stderr, 0.3, 1e-6)


@pytest.mark.parametrize("layer", [torch.nn.BatchNorm1d(1), torch.nn.Dropout()])
def test_a_network_in_train_mode_is_refused(layer):
    with (
        torch.random.fork_rng(),
        pytest.raises(bp.ProblemError, match="terminal is random, or mixes"),
    ):
        torch.manual_seed(0)
        bp.estimate(heat(layer), trees=100, seed=1)


def test_a_callable_that_edits_x_is_refused():
    with pytest.raises(bp.ProblemError, match="changes its argument in place"):
        heat(lambda x: x.sub_(1).cos()[:, 0])


@pytest.mark.parametrize(
    ("problem", "stop", "exact"),
    [
        (heat("1e6 + cos(x)"), {}, 1e6 + math.exp(-0.5)),
        (heat("cos(x)", "-u"), {"max_seconds": 1000}, math.exp(-1.5)),
        (
            bp.Problem(
                1, 1, bp.OrnsteinUhlenbeck(-1, 0, 0.7), "u", "exp(-(x-0.2)^2/0.18)/sqrt(0.18*pi)"
            ),
            {"atol": 1e-3},
            math.e * stats.norm.pdf(0.2, scale=math.sqrt(0.09 + 0.49 * math.expm1(2) / 2)),
        ),
    ],
)
def test_reaching_the_precision_of_the_dtype_ends_a_run_well(problem, stop, exact):
    result = bp.estimate(problem, 0.0, seed=1, **stop)
    assert result.reliable and not result.warnings
    assert_close(result.value, result.stderr, exact, 3e-7 * exact)


def test_a_tolerance_below_that_precision_says_so():
    with pytest.warns(bp.ReliabilityWarning, match="no smaller error.*float64"):
        assert bp.estimate(heat("1e6 + cos(x)"), atol=1e-3, seed=1).reliable


def test_an_answer_without_randomness_is_not_doubted():
    result = bp.estimate(heat("2", "-u"), rtol=1e-4, seed=4)
    assert_close(result.value, result.stderr, 2 / torch.e, 1e-6)


@pytest.mark.parametrize(
    ("problem", "stop", "message"),
    [
        (heat("1", "u^2", horizon=1.2), {"atol": 10, "strategy": "splitting"}, "cannot be trusted"),
        (heat("x > 9"), {"rtol": 0.1, "strategy": "plain"}, "cannot be trusted"),
        (heat(), {"atol": 1e-12, "strategy": "plain"}, "it needs some"),
        (heat("sin(x)"), {"rtol": 1e-3, "strategy": "plain"}, "give atol"),
    ],
)
def test_a_tolerance_out_of_reach_ends_with_a_warning(problem, stop, message, monkeypatch):
    monkeypatch.setattr("bptorch.solver.outlook.SHORT", 3e7)  # only to keep the test short
    with pytest.warns(bp.ReliabilityWarning, match=f"was not met: .*{message}"):
        bp.estimate(problem, seed=5, **stop)


@pytest.mark.parametrize("strategy", ["plain", "resampling", "importance"])
def test_an_explosion_meets_the_limit(strategy):
    with pytest.raises(bp.BudgetError, match="the limit is"):
        bp.estimate(heat("1", "u^3", dim=200, horizon=30), strategy=strategy, seed=6)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (heat("sqrt(x + 3)"), "terminal gave NaN at t = 1"),
        (
            heat(f="exp(99 * (x < -2.5)) * u^2 / 9", horizon=0.9),
            r"coefficient of u \* u .* gave an infinity at t = 0",
        ),
    ],
)
def test_nan_is_reported_with_its_function_and_point(problem, name, strategy):
    with pytest.raises(bp.ProblemError, match=rf"{name}.*, x = \[-[234]"):
        bp.estimate(problem, strategy=strategy, seed=7)


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_intervals_cover(strategy):
    """Copies of a point are independent. Of 600, 92% or fewer cover once in 2,500 tries."""
    result = bp.estimate(
        bp.load("ou_burgers"), torch.ones(600, 1), trees=2000, strategy=strategy, seed=8
    )
    low, high = result.interval()
    assert result.reliable.float().mean() > 0.8
    assert 0.92 < ((low < 0.1407392) & (high > 0.1407392))[result.reliable].float().mean() < 0.98
