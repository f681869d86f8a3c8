"""The general network, on families with no special structure."""

import no_structure
import pytest
import torch
from helpers import TIMES, X, assert_close, heat, no_warnings, solution, system

import bptorch as bp
from bptorch.execution.progress import Progress
from bptorch.learning import constants
from bptorch.learning.general_network import GeneralNetwork


@pytest.fixture
def general(monkeypatch):
    """Any problem gets the general network, with few and short walks in a step."""
    monkeypatch.setattr("bptorch.learning.learn.NAMES", ["network"])
    monkeypatch.setattr("bptorch.learning.learn.measured_error", lambda *_: None)
    monkeypatch.setattr(constants, "WALK_PATHS", (128, 128))
    monkeypatch.setattr(constants, "WALK_STEPS", 8)


def test_a_double_well_is_learned_with_its_error_and_corrected(monkeypatch, tmp_path):
    monkeypatch.setattr(constants, "WALK_PATHS", (128, 128))
    monkeypatch.setattr("bptorch.learning.learn.ERROR_POINTS", 4)
    _, problem, exact = no_structure.double_well(4, seed=3)
    v = bp.learn(problem, steps=20, seed=1)
    assert isinstance(v.networks[0], GeneralNetwork) and 0 < v.error < 0.3
    with no_warnings():  # so few trees are flagged
        result = bp.estimate(problem, surrogate=v, trees=256, seed=1)
    assert_close(result.value, result.stderr, exact, 0.03, result.bias)
    assert result.bias < 0.05

    v.save(tmp_path / "v.pt")
    again = bp.Solution.load(tmp_path / "v.pt", problem)
    assert (again(0.3, 0.1), again.error) == (v(0.3, 0.1), v.error)


def test_a_system_is_learned_over_a_region(general):
    v = bp.learn(system(), (1, 1.5), steps=9, seed=1, dtype="float64")
    exact = torch.stack([solution(TIMES, X), solution(TIMES, X, 1)], 1)
    assert (v(TIMES, X) - exact).abs().max() < 0.03


def test_it_learns_in_a_domain_and_under_geometric_motion(general):
    v = bp.learn(bp.load("down_and_out"), steps=16, seed=1)
    assert v(0, 100).item() == pytest.approx(8.665472, rel=0.1)


def test_paths_stay_near_though_training_goes_wild(general, monkeypatch):
    monkeypatch.setattr(constants, "RATE", 0.05)
    _, problem, exact = no_structure.double_well(4, seed=3)
    v = bp.learn(problem, steps=3, seed=1)
    with no_warnings():
        result = bp.estimate(problem, surrogate=v, trees=32, seed=1)
    assert result.value.isfinite()
    assert not result.reliable or abs(result.value - exact) < 5 * result.stderr + result.bias


def test_its_training_resumes_exactly(tmp_path, monkeypatch):
    changes = {"PATIENCE_WITH_TREES": 0, "FIRST_STAGE": 4, "STAGES": 1, "WALK_PATHS": (64, 64)}
    changes["WALK_STEPS"] = 4
    for name, value in changes.items():
        monkeypatch.setattr(constants, name, value)
    problem = heat("cos(x[0]) * cos(x[1] - x[2]) + sin(x[3]) / 2", "u / 4", dim=4)
    options = {"atol": 0.01, "seed": 1}
    whole = bp.estimate(problem, **options)
    assert isinstance(whole.surrogate.networks[0], GeneralNetwork)

    def interrupt(bar, seconds, share, status):
        if status.startswith("learning, step 3 "):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "show", interrupt)
        bp.estimate(problem, checkpoint=tmp_path / "run.json", **options)
    assert bp.estimate(problem, checkpoint=tmp_path / "run.json", **options).value == whole.value
