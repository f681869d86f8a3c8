"""Events, against closed forms and backward induction."""

import functools
import json
import math

import numpy as np
import pytest
import torch
from contracts import induction
from helpers import assert_close, assert_mean, heat, no_warnings
from scipy import special

import bptorch as bp

STOCK = bp.GeometricBrownian(0.03, 0.2)
QUARTERS = [0.25, 0.5, 0.75, 1.0]
NOTE = [
    bp.Event(QUARTERS, "where(x >= 110, 100 + 8 * t, 0.98 * u + 1)"),
    bp.Event([0.5, 0.6], move="0.9 * x + 5"),
]
ACTS = [
    (QUARTERS, lambda t, x, u: np.where(x >= 110, 100 + 8 * t, 0.98 * u(x) + 1)),
    ([0.5, 0.6], lambda t, x, u: u(0.9 * x + 5)),
]


def contract(events, f="-0.03 * u", g="min(x, 100)", diffusion=STOCK, **more):
    return bp.Problem(1, 1, diffusion, f, g, x0=100, events=events, **more)


@functools.cache
def note(f=lambda u: -0.03 * u, **where):
    return induction(0.03, 0.2, 1, f, lambda x: np.minimum(x, 100), ACTS, **where)


@pytest.mark.parametrize(
    ("name", "value"), [("discrete_barrier", 8.5839), ("dividend", 6.8592), ("autocall", 99.5855)]
)
def test_the_shipped_contracts(name, value):
    result = bp.estimate(bp.load(name), trees=60_000, seed=0)
    assert_close(result.value, result.stderr, value, 0.012)
    assert result.reliable and result.bias == 0 and result.bounds is None


@pytest.mark.parametrize("strategy", ["splitting", "guided"])
def test_values_and_gradients_on_and_between_dates(strategy):
    times, spot = [0.0, 0.25, 0.5, 0.55, 0.6, 1.0], 97.0
    result = bp.estimate(
        contract(NOTE), spot, times, gradient=True, trees=4000, strategy=strategy, seed=0
    )
    u = [[note(spot=spot + step, t=t) for t in times] for step in (0, -0.5, 0.5)]
    assert_close(result.value, result.stderr + 1e-4, u[0], 0.1)
    slope = np.subtract(u[2], u[1])
    assert_close(result.gradient[:, 0], result.gradient_stderr[:, 0] + 1e-3, slope, 0.03)


def quadratic(u):
    return -0.001 * u * u


@pytest.mark.parametrize(
    ("strategy", "trees"), [("plain", 40_000), ("splitting", 4000), ("guided", 2000)]
)
def test_a_polynomial_f(strategy, trees):
    problem = contract(NOTE, "-0.001 * u^2")
    result = bp.estimate(problem, trees=trees, strategy=strategy, seed=0)
    assert_close(result.value, result.stderr, note(quadratic), 0.7)


def test_any_f_with_and_without_a_learned_surrogate():
    problem = contract(NOTE, "-0.2 * max(u - 95, 0)")
    exact = note(lambda u: -0.2 * np.maximum(u - 95, 0))
    solution = bp.learn(problem, steps=1, seed=0)
    assert float(solution(0, 100.0)) == pytest.approx(exact, abs=0.3)
    assert float(solution(0.5, 120.0)) == pytest.approx(104)
    for surrogate in (None, solution):
        result = bp.estimate(problem, trees=1000, surrogate=surrogate, seed=0)
        assert_close(result.value, result.stderr, exact, 0.2, result.bias)


def test_a_continuous_surrogate_is_corrected_across_dates():
    result = bp.estimate(
        contract(NOTE),
        surrogate=lambda t, x: 90 + 10 * t + (x[:, 0] / 100).tanh(),
        trees=8000,
        seed=0,
    )
    assert_close(result.value, result.stderr, note(), 0.15)


def test_a_running_average_that_only_events_move():
    times = np.arange(1, 13) / 12
    problem = bp.Problem(
        2, 1, bp.GeometricBrownian([0.03, 0], [0.2, 0]), "-0.03 * u", "max(exp(x[1]) - 100, 0)",
        x0=[100, 0], events=[bp.Event(times, move="[x[0], x[1] + log(x[0]) / 12]")],
    )  # fmt: skip
    mean, variance = (
        math.log(100) + 0.01 * times.mean(),
        0.04 * np.minimum.outer(times, times).mean(),
    )
    d = (mean - math.log(100)) / variance**0.5
    asset = math.exp(mean + variance / 2 - 0.03) * special.ndtr(d + variance**0.5)
    result = bp.estimate(problem, gradient=True, trees=10_000, seed=0)
    assert_close(result.value, result.stderr, asset - 100 * math.exp(-0.03) * special.ndtr(d), 0.02)
    assert_close(
        result.gradient, result.gradient_stderr, [asset / 100, asset], torch.tensor([2e-3, 0.2])
    )


def test_a_move_out_of_the_domain_takes_the_boundarys_value():
    # The solution is x itself, with the move paid back, so only a wrong landing would change it.
    events = [bp.Event([0.3, 1], "u - 0.7", "x + 0.7")]
    problem = heat("x", domain=bp.Box(-1, 1), boundary="x", events=events)
    result = bp.estimate(problem, [[0.2], [0.6]], [0, 0.3], trees=4000, seed=0)
    assert_close(result.value, result.stderr + 1e-6, [0.2, 0.6], 0.02)


def test_events_on_one_date_happen_in_their_order_also_at_the_horizon():
    double, add = bp.Event([1, 0.5], "2 * u"), bp.Event([0.5, 1 + 1e-9], "u + 1")
    for events, expected in (([double, add], [10, 10, 4, 4]), ([add, double], [7, 7, 3, 3])):
        problem = heat(1, events=events)
        result = bp.estimate(problem, 0, [0, 0.5, 0.5 + 1e-9, 1], trees=100, seed=0)
        assert result.value.tolist() == expected and problem.terminal_at() == 1


def test_a_point_that_is_knocked_out_on_its_date_is_known():
    result = bp.estimate(bp.load("discrete_barrier"), 80, 0.25, trees=100, seed=0)
    assert result.value == 0 and result.stderr == 0 and result.reliable


def test_callables_and_formulas_agree():
    events = [
        bp.Event(QUARTERS, lambda t, x, u: torch.where(x[:, 0] >= 110, 100 + 8 * t, 0.98 * u + 1)),
        bp.Event(torch.tensor([0.6, 0.5]), move=lambda t, x: 0.9 * x + 5),
    ]
    result = bp.estimate(contract(events), trees=8000, seed=0)
    assert_close(result.value, result.stderr, note(), 0.1)


def test_each_unknown_of_a_system_has_its_own_events():
    events = [bp.Event(0.5, {"b": "3 * b"}), bp.Event(0.25, "u + 1")]
    problem = bp.Problem(1, 1, bp.Brownian(), {"a": "b", "b": 0}, {"a": 0, "b": 1}, events=events)
    result = bp.estimate(problem, trees=4000, seed=0)
    assert_close(result.value, result.stderr + 1e-6, [1 + 4 / 4 + 3 / 4 + 1 / 2, 4], 0.02)


def test_variants_with_other_events_do_not_share_their_paths():
    problem = heat(1, params={"a": 0, "b": 1}, events=[bp.Event(0.5, "a + b * u")])
    result = bp.estimate(problem, vary={"a": [2, 0], "b": [1, 2]}, trees=100, seed=0)
    assert result.value.tolist() == [3, 2]


def test_a_holder_stops_for_nothing_if_another_unknown_is_a_cost():
    """`a` pays at the rate `b`, whose mean is `2 + exp(-1 / 2)`, until it stops at `t = 0.5`."""
    f, g, right = {"a": "-b", "b": 0}, {"a": 0, "b": "2 + cos(x)"}, bp.Exercise({"a": 0}, 0.5)
    result = bp.estimate(heat(g, f, events=[right]), trees=1000, seed=0)
    assert_close(result.value[0], result.stderr[0], -1 - math.exp(-0.5) / 2, 0.01, result.bias[0])
    assert result.bias[0] < 0.01


def test_a_smooth_event_has_derivatives_in_its_params():
    cash = torch.tensor(5.0, requires_grad=True)
    bp.estimate(bp.load("dividend", cash=cash), trees=30_000, seed=0).value.backward()
    up, down = (
        induction(0.03, 0.2, 1, lambda u: -0.03 * u, lambda x: np.maximum(x - 100, 0),
                  [([0.4], lambda t, x, u, c=c: u(x - c))])
        for c in (5.5, 4.5)
    )  # fmt: skip
    assert float(cash.grad) == pytest.approx(up - down, abs=0.005)


def test_a_rare_coupon_is_flagged():
    with no_warnings():
        events = [bp.Event(QUARTERS[:3], "u + 1e8 * (x > 250)")]
        assert not bp.estimate(contract(events), trees=4000, seed=0).reliable


def test_simulated_paths_make_the_moves_and_are_not_ended():
    paths = bp.simulate(contract(NOTE), [0.5, 0.55], paths=8000, seed=0)[..., 0]
    before = 100 * math.exp(0.015)
    assert_mean(paths, [before, (0.9 * before + 5) * math.exp(0.0015)], 0.2)


def test_events_are_stored_and_tell_checkpoints_apart(tmp_path):
    problem, path = contract(NOTE), tmp_path / "result.json"
    result = bp.estimate(problem, trees=500, seed=0, checkpoint=tmp_path / "run.json")
    path.write_text(json.dumps(result.to_dict()))
    assert bp.estimate(bp.load_result(path).problem, trees=500, seed=0).value == result.value
    for other in ([NOTE[0]], [NOTE[0], bp.Event([0.5, 0.7], move=NOTE[1].move)]):
        with pytest.raises(bp.ProblemError, match="another"):
            bp.estimate(contract(other), trees=500, seed=0, checkpoint=tmp_path / "run.json")


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([bp.Event([0.5, 1.01])], r"1.01 is outside \[0, T\]"),
        ([bp.Event([-0.1])], "outside"),
        ([bp.Event([math.nan])], "outside"),
        ([bp.Event([])], "there are none"),
        ([bp.Event("t")], "must be fixed"),
        ([bp.Event(np.linspace(0, 1, 30_000), "u + 1")], "limit is 20,000"),
        ([bp.Event(0.5, "max(u, 100 - x)")], "use Exercise"),
        ([bp.Event(0.5, "u^2")], "affine"),
        ([bp.Event(0.5, "where(u > 0, u, 0)")], "affine"),
        ([bp.Event(0.5, "u + Du")], "not its gradient"),
        ([bp.Event(0.5, lambda t, x, u: u.clamp_min(0))], "affine"),
        ([bp.Event(0.5, lambda t, x, u: u.where(x[:, 0] < 120, u.abs()))], "affine"),
        ([bp.Event(0.5, move="[x, x]")], "move of events"),
        ([bp.Event(0.5, move="x - 95")], "cannot become negative"),
        ([bp.Event(0.5, {"v": "v"})], "key of the value"),
        ([bp.Exercise("u")], "Only the nonlinearity"),
        ([bp.Exercise("x", minimise="no")], "True or False"),
        ("monthly", "list of Event"),
    ],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.estimate(contract(events), trees=500, seed=0)


def test_what_events_do_not_combine_with_is_refused():
    with pytest.raises(bp.ProblemError, match="each may read only itself"):
        bp.Problem(
            1, 1, STOCK, {"a": 0, "b": 0}, {"a": 0, "b": 1}, events=[bp.Event(0.5, {"a": "b"})]
        )
    with pytest.raises(bp.ProblemError, match="with dates"):
        bp.estimate(contract(NOTE), strategy="plain", gradient=True, trees=100)
    with pytest.raises(bp.ProblemError, match="can be negative"):
        problem = contract([bp.Event(0.5, move="x - 200")], diffusion=bp.SquareRoot(1, 1, 1))
        bp.estimate(problem, trees=100)


def test_a_barrier_that_is_read_from_a_table():
    knock_out = bp.Event(0.5, "where(x > interp(t, [0, 1], [-1, 1]), u, 0)")
    problem = bp.Problem(1, 1, bp.Brownian(), 0, 1, events=[knock_out])
    result = bp.estimate(problem, trees=4000, seed=1)
    assert_close(result.value, result.stderr, 0.5, 0.01)
