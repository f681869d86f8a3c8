"""Rights to exercise, against backward induction."""

import json
import pickle

import numpy as np
import pytest
import torch
from contracts import induction, random_contract
from helpers import assert_close, no_warnings

import bptorch as bp

DATES = [0.25, 0.5, 0.75, 1.0]


def payoff(x):
    return np.maximum(40 - x, 0)


def put(f=lambda u: -0.06 * u, spot=36.0, t=0.0):
    acts = [(DATES, lambda t, x, u: np.maximum(u(x), payoff(x)))]
    return induction(0.06, 0.2, 1, f, payoff, acts, spot, t)


def assert_encloses(result, exact, width):
    lower, upper = result.bounds
    slack = 4.5 * result.stderr + result.bias - (upper - lower) / 2 + 2e-5
    assert (lower - slack <= torch.as_tensor(exact)).all(), result
    assert (torch.as_tensor(exact) <= upper + slack).all(), result
    assert (result.stderr + result.bias < width).all(), result
    assert torch.allclose(result.value, (lower + upper) / 2)
    assert (result.bias >= (upper - lower) / 2 - 1e-5).all()


@pytest.fixture(scope="module")
def bermudan():
    return bp.estimate(bp.load("bermudan_put", n=4), trees=2000, seed=0)


def test_a_quick_rule_gives_tight_bounds_on_a_line(bermudan):
    assert_encloses(bermudan, put(), 2e-3)
    assert bermudan.reliable and "bounds: " in str(bermudan)


def test_the_rule_stops_deep_in_the_money_and_only_on_its_dates(bermudan):
    rule, spots = bermudan.surrogate, torch.tensor([[25.0], [39.0], [90.0]])
    assert rule.exercise(0.5, spots).tolist() == [True, False, False]
    assert rule.exercise(1.0, spots).tolist() == [True, True, False]
    assert not rule.exercise(0.4, spots).any()
    assert rule(0.5, spots)[0] == 15 > rule(0.5001, spots)[0]


def test_bounds_are_stored_and_tabulated(bermudan, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(bermudan.to_dict()))
    for again in (bp.load_result(tmp_path), pickle.loads(pickle.dumps(bermudan))):
        assert list(map(float, again.bounds)) == list(map(float, bermudan.bounds))
    assert bermudan.to_frame()["upper"][0] == bermudan.bounds[1]


@pytest.mark.parametrize(
    "surrogate",
    [
        lambda t, x: 0 * t + 3,
        lambda t, x: 12 * torch.sin(x[:, 0] / 5 + t),
        lambda t, x: (42 - x[:, 0]).relu(),
    ],
    ids=["constant", "absurd", "kinked"],
)
def test_the_bounds_hold_however_poor_the_rule(surrogate):
    result = bp.estimate(bp.load("bermudan_put", n=4), surrogate=surrogate, trees=3000, seed=0)
    assert_encloses(result, put(), 6)
    assert result.bounds[1] - result.bounds[0] > 0.02


def test_many_points_and_times_with_their_gradients():
    spots, times = [38.0, 25.0, 36.0, 44.0], [0.1, 0.5, 0.5, 1.0]
    problem = bp.load("bermudan_put", n=4)
    with no_warnings():
        for gradient in (False, True):
            x = torch.tensor(spots)[:, None]
            result = bp.estimate(problem, x, times, trees=1000, gradient=gradient, seed=0)
            assert_encloses(
                result, [put(spot=s, t=t) for s, t in zip(spots, times, strict=True)], 0.01
            )
    slope = (put(spot=38.05, t=0.1) - put(spot=37.95, t=0.1)) / 0.1
    assert_close(result.gradient[:2, 0], result.gradient_stderr[:2, 0] + 1e-5, [slope, -1], 5e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_generated_contract(seed):
    problem, value, _ = random_contract(seed, dims=(1, 4))
    with no_warnings():
        assert_encloses(bp.estimate(problem, trees=2500, seed=seed), value, 0.25 * value)


def test_the_contracts_cover_every_feature():
    labels = " ".join(random_contract(seed, dims=(1, 4)).label for seed in range(8))
    words = ("coupons", "dividends", "barrier", "callable", "d = 1", "d = 4")
    assert not [word for word in words if word not in labels]


def test_a_nonlinear_f():
    problem = bp.load("bermudan_put", n=4, nonlinearity="-0.06 * u - 0.3 * max(u - 3, 0)")
    exact = put(lambda u: -0.06 * u - 0.3 * np.maximum(u - 3, 0))
    with no_warnings():
        assert_encloses(bp.estimate(problem, trees=1000, seed=0), exact, 0.01)


def test_a_right_at_all_times_is_a_ladder_whose_bias_is_measured():
    result = bp.estimate(bp.load("american_put"), [[36.0], [25.0]], trees=500, seed=0)
    assert_encloses(result, [4.486674, 15], 0.02)
    assert result.bias[0] > 0 and result.surrogate.exercise(0.3, 25.0)


def test_a_network_is_learned_stored_and_resumed(tmp_path):
    problem, path = bp.load("max_call"), tmp_path / "run.json"
    first = bp.estimate(problem, trees=3000, seed=0, checkpoint=path)
    assert_encloses(first, 26.154, 1.5)
    first.surrogate.save(tmp_path / "rule.json")
    loaded, x = bp.Solution.load(tmp_path / "rule.json", problem), 100 + 10 * torch.arange(5.0)
    assert loaded(1, x) == first.surrogate(1, x) == loaded(1, x.flip(0))
    more = bp.estimate(problem, trees=6000, seed=0, checkpoint=path)
    assert more.trees == 6000 and more.surrogate(1, x) == loaded(1, x)


def test_vary_gives_each_strike_a_rule():
    result = bp.estimate(
        bp.load("bermudan_put", n=4), vary={"K": [40, 80]}, x=[[36.0], [72.0]], trees=500, seed=0
    )
    assert result.bounds[0].shape == (2, 2)
    assert_close(
        result.value.diagonal(),
        result.stderr.diagonal(),
        [put(), 2 * put()],
        0.01,
        result.bias.diagonal(),
    )


def test_a_right_only_at_the_horizon_is_part_of_g():
    problem = bp.load("bermudan_put", n=1, terminal=0)
    result = bp.estimate(problem, trees=4000, seed=0)
    assert_close(result.bounds[0], result.stderr, 3.844308, 0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: bp.estimate(p, strategy="plain"), "gives no bounds"),
        (lambda p: next(iter(bp.Labels(p, (30, 40)))), "need a rule"),
        (lambda p: bp.learn(p, network=torch.nn.Bilinear(1, 1, 1)), "network of its own"),
    ],
)
def test_what_a_right_does_not_combine_with_is_refused(call, message):
    with pytest.raises(bp.ProblemError, match=message):
        call(bp.load("bermudan_put", n=4))
