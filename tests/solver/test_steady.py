"""Steady states, against closed forms."""

import json
import math

import pytest
import torch
from helpers import assert_close, no_warnings, trusted

import bptorch as bp

HEAT = bp.Brownian(math.sqrt(2))
UNIT = bp.Box(0, 1)


def steady(f, g=0, dim=1, diffusion=HEAT, **options):
    return bp.Problem(dim, math.inf, diffusion, f, g, **options)


def test_the_time_to_leave_a_ball_with_its_gradient():
    problem = bp.load("exit_time", dim=4, x0=[0.7, 0, 0, 0])
    result = trusted(problem, trees=8000, gradient=True, seed=1)
    assert_close(result.value, result.stderr, problem.exact_at(), 2e-3, result.bias)
    slope = result.derivatives["x"]
    assert_close(slope.value, slope.stderr, [-0.175, 0, 0, 0], 0.03, slope.bias)


def test_a_discount_ends_the_paths_and_the_rest_is_reported():
    problem = steady("x - r * u", "x", 1, bp.GeometricBrownian(0.02, 0.1), params={"r": 0.05}, x0=1)
    result = bp.estimate(problem, derivatives=["r"], trees=40_000, seed=1)
    assert_close(result.value, result.stderr, 1 / 0.03, 0.1)
    assert 0 < result.bias < 1e-3 and result.t == 0
    slope = result.derivatives["r"]
    assert_close(slope.value, slope.stderr, -1 / 0.03**2, 10, slope.bias)


@pytest.mark.parametrize(("dim", "g"), [(1, -0.5), (1, 0.1), (4, -0.5)])
def test_g_picks_the_solution(dim, g):
    problem = steady("u - u^3", g, dim)
    result = bp.estimate(
        problem, 0.0, surrogate=bp.learn(problem, steps=2, seed=1), trees=500, seed=1
    )
    assert_close(result.value, result.stderr, math.copysign(1, g), 0.01, result.bias + 1e-6)
    with pytest.raises(bp.ProblemError, match="another steady state"):
        bp.estimate(problem, surrogate=lambda t, x: 0 * t - math.copysign(1, g))


@pytest.mark.parametrize(("name", "exact"), [("bratu", 0.328952), ("discounted_control", None)])
def test_a_grid_is_corrected(name, exact):
    problem = bp.load(name, dim=1)
    result = bp.estimate(problem, rtol=3e-3, seed=1)
    assert_close(result.value, result.stderr, exact or problem.exact_at(), 1e-3, result.bias)
    assert result.surrogate(0.0, 0.5) == result.surrogate(7.0, 0.5)


def test_a_network_is_learned_saved_and_corrected(tmp_path):
    problem = bp.load("exit_time", dim=5, x0=0, nonlinearity="1 - u + (1 - norm2(x)) / (2 * d)")
    bp.learn(problem, steps=6, seed=1).save(tmp_path / "v.json")
    v = bp.Solution.load(tmp_path / "v.json", problem)
    assert abs(v(0.0, 0.0) - 0.1) < 5e-3 and v(0.0, 0.0) == v(torch.tensor(3.0), 0.0)
    result = trusted(problem, surrogate=v, trees=500, seed=1)
    assert_close(result.value, result.stderr, 0.1, 5e-4, result.bias)


def test_a_users_surrogate_does_not_take_the_place_of_g():
    problem = steady("1 - u", 0, domain=UNIT, x0=0.5)
    result = trusted(problem, surrogate=lambda t, x: 0.3 + t + 0 * x[:, 0], trees=8000, seed=1)
    assert_close(result.value, result.stderr, 1 - 1 / math.cosh(0.5), 2e-3, result.bias)


def test_a_system_whose_unknowns_end_in_different_ways():
    """`u` has no way out but through `v`."""
    problem = steady(
        {
            "u": "20 * (v - u) + pi^2 * cos(pi * x) + 20 * (cos(pi * x) - sin(pi * x))",
            "v": "pi^2 * sin(pi * x)",
        },
        {"u": 0, "v": 0},
        domain=UNIT,
        boundary={"u": "reflecting", "v": 0},
    )
    result = trusted(problem, 0.25, trees=8000, seed=1)
    assert_close(result.value, result.stderr, math.sqrt(0.5), 0.03, result.bias)


def test_the_perpetual_put():
    right = bp.Exercise("max(100 - x, 0)")
    problem = steady("-0.05 * u", 0, 1, bp.GeometricBrownian(0.05, 0.2), events=[right], x0=100)
    with no_warnings():
        result = bp.estimate(problem, trees=500, seed=1)
    boundary = 100 * 2.5 / 3.5
    assert_close(
        result.value, result.stderr, (100 - boundary) * (boundary / 100) ** 2.5, 0.06, result.bias
    )
    assert result.bias < 0.2
    assert result.surrogate.exercise(0.0, [[68.0], [75.0]]).tolist() == [True, False]


def test_jumps_vary_labels_and_paths():
    jumping = bp.Jumps(bp.Brownian(), "rate", "x + 1")
    problem = steady("x - u", 0, 1, jumping, params={"rate": 1})
    result = bp.estimate(problem, vary={"rate": [0.5, 2]}, trees=8000, seed=1)
    assert_close(result.value, result.stderr, [0.5, 2], 0.03, result.bias)
    t, x, labels = next(iter(bp.Labels(problem, (0, 1), batch_size=4000, seed=1)))
    errors = labels - (x[:, 0] + 1)
    assert_close(errors.mean(), errors.std() / 4000**0.5, 0, 0.04)
    ends = bp.simulate(problem, [30.0], seed=1)
    assert_close(ends.mean(), ends.std() / 1000**0.5, 30, 0.3)
    assert not t.any()


def test_it_is_stored_and_resumed(tmp_path):
    problem, path = bp.load("exit_time", dim=1), tmp_path / "run.json"
    bp.estimate(problem, trees=2000, seed=1, checkpoint=path)
    result = bp.estimate(problem, trees=6000, checkpoint=path)
    assert_close(result.value, result.stderr, 0.375, 5e-3)
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict(), allow_nan=False))
    assert bp.load_result(tmp_path).problem.horizon == math.inf


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (bp.load("bratu", c=4), "grows without end"),
        (steady("1 + 0.1 * u"), "grows without end"),
        (steady(1, domain=UNIT, boundary="reflecting"), "no way out"),
        (
            steady("1 + sum(Du)", domain=bp.Box(low=0), x0=1, diffusion=bp.Brownian(0.3)),
            "No steady",
        ),
        (steady("x - 0.05 * u", diffusion=bp.GeometricBrownian(0.1, 0.05), x0=1), "grows faster"),
        (steady(lambda t, x: torch.sin(t), domain=UNIT, x0=0.5), "nothing may depend on t"),
    ],
)
def test_a_problem_with_no_steady_state_is_refused(problem, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.estimate(problem, trees=100, seed=1)


def test_the_units_do_not_matter():
    dense = steady(0, domain=UNIT, boundary=bp.Faces(0, 1e18))
    result = trusted(dense, 0.25, trees=2000, dtype="float64", seed=1)
    assert_close(result.value, result.stderr, 2.5e17, 1e16, result.bias)
    thin = steady(1, diffusion=bp.Brownian(math.sqrt(2e-9)), domain=bp.Box(0, 1e-9))
    result = trusted(thin, 5e-10, trees=2000, seed=1)
    assert_close(result.value, result.stderr, 1.25e-10, 5e-12, result.bias)


def test_just_past_the_fold_no_number_is_reliable():
    with no_warnings():
        assert not bp.estimate(bp.load("bratu", c=3.53), trees=200, seed=1).reliable


@pytest.mark.parametrize(
    "changes",
    [
        {"nonlinearity": "exp(u * t)"},
        {"boundary": bp.Flux(0, "t")},
        {"terminal": "x * T"},
        {"diffusion": bp.Brownian("1 + t")},
        {"diffusion": bp.Brownian(lambda t: 1 + t)},
        {"events": [bp.Exercise(0, [0.5])]},
    ],
)
def test_data_that_depend_on_the_time_are_refused(changes):
    with pytest.raises(bp.ProblemError, match="With horizon=inf"):
        bp.load("bratu", **changes)


@pytest.mark.parametrize("options", [{"t": 1.0}, {"derivatives": ["t"]}])
def test_there_is_no_time_to_ask_about(options):
    with pytest.raises(bp.ProblemError, match="A steady state"):
        bp.estimate(bp.load("bratu"), **options)
