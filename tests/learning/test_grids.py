"""The grid as a surrogate, and as a second opinion. No reference here comes from a grid of ours."""

import math
from unittest import mock

import few_dimensions
import helpers
import numpy as np
import pytest
import torch
from helpers import TIMES, X, assert_close, heat, solution

import bptorch as bp
from bptorch.learning.spline import Spline
from bptorch.paths.noise import Noise
from bptorch.problems.problem import model_of
from bptorch.problems.surrogate import surrogates_of
from bptorch.solver.outlook import Outlook
from bptorch.statistics.doubts import SECOND_OPINION, Doubt


@pytest.fixture(scope="module")
def hard():
    return few_dimensions.cases()


@pytest.fixture
def unmeasured(monkeypatch):
    monkeypatch.setattr("bptorch.learning.learn.measured_error", lambda *_: None)


@pytest.mark.parametrize("name", ["ou_coupled", "geometric", "euler"])
def test_it_solves_under_any_diffusion_and_knows_its_generator(name, unmeasured):
    problem = helpers.manufactured(name)
    v = bp.learn(problem, (1, 1.5), steps=2, seed=1, dtype="float64")
    assert isinstance(v.networks[0], Spline)
    assert (v(TIMES, X) - solution(TIMES, X)).abs().max() < 3e-3
    (surrogate,), noise = surrogates_of(model_of(problem), v), Noise(1, (), X)
    by_autograd = surrogate.jet(TIMES, X, noise.normal)
    with torch.no_grad():
        assert all(map(torch.allclose, surrogate.jet(TIMES, X, noise.normal), by_autograd))


def test_a_system_is_solved_and_corrected():
    v = bp.learn(helpers.system(), (1, 1.5), steps=2, seed=1, dtype="float64")
    result = helpers.trusted(helpers.system(), X, TIMES, surrogate=v, trees=2000, seed=1)
    exact = torch.stack([solution(TIMES, X), solution(TIMES, X, 1)], 1)
    assert_close(result.value, result.stderr, exact, 2e-4, result.bias)


def test_three_dimensions(unmeasured):
    v = bp.learn(heat("cos(x[0] + x[1]) * cos(x[2])", "u / 2", dim=3), steps=3, seed=1)
    assert v(0, 0.0).item() == pytest.approx(math.exp(-1), abs=0.01)


@pytest.mark.parametrize(
    "name", ["far well", "shock", "stiff penalty", "stiff exchange", "density, d = 1"]
)
def test_it_finds_its_extent_and_copes_with_stiffness_and_units(name, hard, unmeasured):
    problem, options, exact, _ = hard[name]
    x = options.get("x", problem.x0)
    v = bp.learn(problem, (0.02, 0.5) if "x" in options else None, steps=10, seed=1)
    assert v(0, x).tolist() == pytest.approx(exact, rel=1e-2 * ("rtol" in options), abs=0.01)


def test_a_second_opinion_catches_a_front_that_no_path_meets(hard):
    problem, options, exact, uncertainty = hard["front"]
    result = bp.estimate(problem, seed=1, **options)
    assert_close(result.value, result.stderr, exact, 0.06, result.bias + uncertainty)
    assert "second opinion" in result.explain() and "A grid of" in result.explain()


def test_a_users_surrogate_gets_a_second_opinion_too(hard):
    with helpers.no_warnings():
        result = bp.estimate(
            hard["front"].problem,
            surrogate=lambda t, x: x[:, 0].cos() / 10,
            strategy="guided",
            rtol=0.01,
            trees=2000,
            seed=1,
        )
    assert not result.reliable and "a grid gives 6." in result.warnings[0]


def test_a_grid_that_a_far_blow_up_cuts_short_contradicts_nothing(monkeypatch):
    """The edges of such a grid put it 0.05% off here, which is several of the run's errors."""
    monkeypatch.setattr("bptorch.learning.constants.STAGES", 0)
    with helpers.no_warnings():
        result = bp.estimate(bp.load("ou_power"), rtol=1e-4, seed=1)
    assert result.reliable and "second opinion" not in result.explain()


def test_trees_that_a_grid_contradicts_are_ranked_by_their_distance_from_it():
    doubt = Doubt(SECOND_OPINION, np.array([[True]]), "", (), np.array([[6.1]]))
    verdict = mock.Mock(value=np.array([[0.1]]), stderr=np.array([[1e-5]]), doubts=[doubt])
    verdict.bias.bound, verdict.findings.diverges = 0.0, False
    assert Outlook(verdict, None, 1, 1.0).typical_error == pytest.approx(6)


def test_a_wrong_grid_changes_only_the_variance():
    problem = heat("cos(x)", "u / 2")
    wrong = bp.learn(problem.replace(nonlinearity="u / 4"), steps=1, seed=1)
    result = bp.estimate(problem, surrogate=wrong, trees=20_000, seed=1)
    assert_close(result.value, result.stderr, 1.0, 3e-3, result.bias)
    assert result.defect > 0.2


def test_a_blow_up_gives_no_grid(unmeasured):
    v = bp.learn(heat("1", "u^2", horizon=1.1), steps=1, seed=1)
    assert not isinstance(v.networks[0], Spline)
