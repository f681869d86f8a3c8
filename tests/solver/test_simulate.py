"""`simulate`, by the moments of its paths."""

import math

import pytest
import torch
from helpers import assert_mean, heat
from scipy import stats

import bptorch as bp


def test_exact_paths_at_times_in_any_order():
    state = torch.get_rng_state()
    paths = bp.simulate(heat(), [1, 0, 0.25], paths=20_000, x=0.5, seed=1)
    assert paths.shape == (20_000, 3, 1) and (paths[:, 1] == 0.5).all()
    assert_mean((paths[:, 0] - 0.5) * (paths[:, 2] - 0.5), 0.25, 0.005)
    assert paths.equal(bp.simulate(heat(), [1, 0, 0.25], paths=20_000, x=0.5, seed=1))
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize("name", ["merton", "bates"])
def test_the_payoff_has_the_price_for_its_mean(name):
    spot = bp.simulate(bp.load(name), [1], paths=10_000, seed=1)[:, 0, 0]
    exact = {"merton": 11.736320, "bates": 10.121549}[name]
    assert_mean((spot - 100).relu() * math.exp(-0.03), exact, 0.2)


@pytest.mark.parametrize("diffusion", [bp.Euler("-x", 1), bp.FrozenDrift("-x", 1)])
def test_a_drift_that_varies_from_a_start_for_each_path(diffusion):
    start = torch.linspace(0, 4, 4000)[:, None]
    paths = bp.simulate(bp.Problem(1, 1, diffusion, 0, 0), [1], paths=4000, x=start, seed=1)
    assert_mean(paths[:, 0] - start / math.e, 0, 0.011)


def test_a_rate_that_grows_beyond_what_was_seen_needs_no_weights():
    """Yule's process, whose mean is `exp(t)`."""
    problem = bp.Problem(1, 2, bp.Jumps(bp.Brownian(0), "x", "x + 1"), 0, 0, x0=1)
    assert_mean(bp.simulate(problem, [2], paths=10_000, seed=1)[:, 0], math.exp(2), 0.08)


def test_a_path_that_leaves_stays_on_the_boundary():
    paths = bp.simulate(heat(domain=bp.Box(0, math.inf)), [0.5, 1], paths=4000, x=1, seed=1)[..., 0]
    assert (paths[:, 1][paths[:, 0] == 0] == 0).all()
    assert_mean((paths[:, 1] == 0).float(), 2 * stats.norm.sf(1), 0.008)


def test_a_guide_gives_the_optimal_feedback():
    """With `u = x^2 / (2 (1 + T - t))`, the drift `-Du` halves the mean."""
    problem = heat("x^2 / 2", "-norm2(Du) / 2")
    paths = bp.simulate(
        problem, [1], paths=4000, x=2, guide=lambda t, x: x[:, 0] ** 2 / (4 - 2 * t), seed=1
    )
    assert_mean(paths[:, 0], 1, 0.012)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [2]}, r"outside \[0, T\]"),
        ({"times": []}, "at least one time"),
        ({"times": [1], "paths": 0}, "paths"),
        ({"times": [1], "x": [[0], [1]]}, "one for each of the 1,000 paths"),
        ({"times": [1], "guide": 3}, "callable"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.simulate(heat(), **options)


@pytest.mark.parametrize("names", ["uv", "vu"])
def test_a_system_whose_unknowns_have_moves_of_their_own_is_refused(names):
    events = [bp.Event(0.5, move={"v": "x + 10"})]
    f, g = dict.fromkeys(names, 0), dict.fromkeys(names, "x")
    with pytest.raises(bp.ProblemError, match="paths of their own"):
        bp.simulate(bp.Problem(1, 1, bp.Brownian(), f, g, events=events), [1.0])
