"""`max_seconds` and Ctrl-C. A clock that counts the problem's evaluations stands in for time."""

import math

import pytest
import torch
from helpers import assert_close, heat, no_warnings

import bptorch as bp
from bptorch.execution import stopping

X = torch.linspace(-1, 1, 3000)[:, None]


class Counting:
    """`cos(x)`, of which a million rows take a second."""

    def __init__(self, interrupt_at=math.inf):
        self.rows, self.interrupt_at = 0, interrupt_at

    def __call__(self, x):
        self.rows += len(x)
        if self.rows > self.interrupt_at:
            self.interrupt_at = math.inf
            raise KeyboardInterrupt
        return x[:, 0].cos()

    def perf_counter(self):
        return self.rows / 1e6


@pytest.fixture
def g(monkeypatch):
    counting = Counting()
    monkeypatch.setattr(stopping, "time", counting)
    return counting


@pytest.mark.parametrize("stop", [{"trees": 2e5}, {"rtol": 1e-3}])
@pytest.mark.parametrize("strategy", ["auto", "plain"])
def test_a_max_seconds_that_is_never_reached_changes_nothing(stop, strategy):
    problem = heat(f="-0.2 * u^2")
    free, limited = (
        bp.estimate(problem, strategy=strategy, seed=1, max_seconds=limit, **stop)
        for limit in (None, 1000)
    )
    assert (free.value, free.stderr, free.trees) == (limited.value, limited.stderr, limited.trees)


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
@pytest.mark.parametrize("stop", [{}, {"trees": 1e6}, {"rtol": 1e-7}])
def test_max_seconds_bounds_a_call_at_many_points(g, stop):
    result = bp.estimate(heat(g), X, max_seconds=3, workers=1, seed=1, **stop)
    assert g.perf_counter() < 1.3 * 3
    assert_close(
        result.value.mean(), result.stderr.norm() / len(X), math.sin(1) / math.e**0.5, 2e-3, 2e-4
    )


def test_max_seconds_leaves_enough_groups_for_an_error_bar(g):
    """So many trees would have groups of thousands, and there is time for only a few of those."""
    result = bp.estimate(heat(g), trees=1e12, max_seconds=0.2, workers=1, seed=1)
    assert g.perf_counter() < 0.3
    assert_close(result.value, result.stderr, math.exp(-0.5), 0.01)


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
def test_max_seconds_bounds_a_run_whose_last_level_is_huge(g):
    problem = heat(g, "sin(u)")
    tuning = bp.estimate(problem, trees=100, seed=1).strategy.tuning
    deep = {**tuning, "unknowns": [{**tuning["unknowns"][0], "rates": [1] * 8}], "paths": 8}
    g.rows = 0
    result = bp.estimate(problem, strategy=bp.Guided(deep), max_seconds=0.5, workers=1, seed=1)
    assert g.perf_counter() < 2 and result.bias > 0


def test_ctrl_c_in_a_first_round_keeps_the_points_that_are_done(tmp_path):
    x, options = X.repeat(10, 1), {"trees": 64, "strategy": "plain", "seed": 1, "workers": 1}
    path, counting = tmp_path / "run.json", Counting(interrupt_at=5e5)
    with pytest.raises(KeyboardInterrupt) as caught:
        bp.estimate(heat(counting), x, checkpoint=path, **options)
    partial = caught.value.estimate
    done = int(partial.value.isfinite().sum())
    assert 0 < done < len(x) and not partial.reliable[done:].any()

    counting.rows = 0
    with pytest.warns(bp.ReliabilityWarning):  # at some of so many points
        resumed = bp.estimate(heat(counting), x, checkpoint=path, **options)
        again = counting.rows
        whole = bp.estimate(heat(counting), x, **options)
    assert resumed.value.equal(whole.value) and again < 0.7 * (counting.rows - again)


def test_the_long_steps_of_a_hurried_run_are_not_checkpointed(tmp_path, monkeypatch):
    def fewest_at_once(runner, *_):
        return None if runner.job.schedule.first_round else 24

    monkeypatch.setattr("bptorch.execution.runner.Runner._smaller_first_round", fewest_at_once)
    path = tmp_path / "run.json"
    with no_warnings():  # the tolerance is out of reach, so that there are several rounds
        bp.estimate(bp.load("cir_bond"), trees=10_000, rtol=1e-5, seed=1, checkpoint=path)
    assert not path.exists()
