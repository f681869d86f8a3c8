"""The interface of `estimate`: points, stopping, seeds, errors, and the state that it leaves."""

import dataclasses
import math
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import DYNAMICS, STRATEGIES, TIMES, X, assert_close, heat, manufactured
from torch.overrides import TorchFunctionMode

import bptorch as bp
from bptorch.execution import threads

COS = bp.load("cos", dim=3)
quiet = pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")


@quiet
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_point_has_its_own_time_and_t_equal_T_is_exact(strategy):
    x, t = torch.linspace(0, 1, 6).view(2, 1, 3), torch.tensor([0, 0.5, 1])
    result = bp.estimate(COS, x, t, trees=6e4, strategy=strategy, gradient=True, seed=1)
    assert result.value.shape == result.reliable.shape == result.tail_index.shape == (2, 3)
    assert result.gradient.shape == result.gradient_stderr.shape == (2, 3, 3)
    exact = x.sum(-1).cos() * torch.exp(0.2 * (1 - t))
    assert_close(result.value[:, :2], result.stderr[:, :2], exact[:, :2], 0.05)
    assert torch.equal(result.value[:, 2], exact[:, 2]) and result.reliable[:, 2].all()
    assert torch.equal(result.gradient[:, 2], -x.sum(-1).sin().expand(2, 3))
    assert not result.stderr[:, 2].any() and not result.gradient_stderr[:, 2].any()


def test_a_rounded_horizon_counts_as_the_horizon():
    assert bp.estimate(bp.load("allen_cahn"), t=torch.tensor(0.3), trees=10).value == 0.5


@quiet
def test_many_points_stay_in_their_places():
    x = torch.linspace(-2, 2, 9000)[:, None].expand(-1, 3)
    result = bp.estimate(COS, x, trees=130, seed=2)
    z = (result.value - x.sum(-1).cos() * math.exp(0.2)) / result.stderr
    assert abs(z.mean()) < 0.06 and 0.95 < z.std() < 1.1 and result.stderr.mean() < 0.06


@quiet
@pytest.mark.parametrize("trees", [1, 7, 1009, 40_001])
@pytest.mark.parametrize("strategy", ["auto", "resampling"])
def test_the_trees_asked_for_are_the_trees_grown(trees, strategy):
    assert bp.estimate(COS, trees=trees, strategy=strategy, seed=3).trees == trees


def test_stopping_rules():
    assert bp.estimate(COS, atol=2e-3, seed=4).stderr <= 2e-3
    result = bp.estimate(COS, [[0, 0, 0], [0.2, 0.2, 0.2]], rtol=2e-3, seed=4)
    assert 3e-4 < (result.stderr / result.value).max() <= 2e-3
    assert bp.estimate(COS, seed=4).trees == 100_000
    with pytest.warns(bp.ReliabilityWarning, match="reached max_seconds after .* Raise it"):
        assert bp.estimate(COS, max_seconds=0.2, trees=1e12, seed=4).trees < 1e9
    with pytest.warns(
        bp.ReliabilityWarning, match="was not met: the run reached its limit on trees"
    ):
        assert bp.estimate(COS, atol=1e-6, trees=5000, seed=4).trees == 5000


@quiet
@pytest.mark.parametrize("strategy", ["auto", *STRATEGIES[:3]])
@pytest.mark.parametrize("stop", [{"trees": 7e4}, {"atol": 6e-3}])
def test_one_seed_gives_one_result_whatever_runs_it(strategy, stop):
    with ThreadPoolExecutor(3) as pool:
        runners = [{"workers": 1}, {"workers": 2}, {"executor": pool}]
        first, *others = (
            bp.estimate(COS, strategy=strategy, seed=5, dtype=torch.float64, **stop, **r)
            for r in runners
        )
    assert all(
        (o.value, o.stderr, o.trees, o.particles)
        == (first.value, first.stderr, first.trees, first.particles)
        for o in others
    )


@quiet
def test_neighbouring_seeds_share_no_batch():
    seen = []

    def terminal(x):
        seen.append(tuple(x[:3].flatten().tolist()))
        return x[:, 0]

    problem = heat(terminal)
    batches = []
    for seed in (0, 1, 2, 2**32, 2**32 + 1):
        seen.clear()
        with torch.no_grad():
            bp.estimate(problem, trees=1e5, strategy="plain", seed=seed)
        batches += set(seen)  # the pilot reads its own paths more than once
    assert len(batches) > 25 and len(set(batches)) == len(batches)


def test_a_drawn_seed_is_recorded_and_follows_torch():
    with torch.random.fork_rng():
        torch.manual_seed(1)
        first, second = (bp.estimate(COS, trees=2000) for _ in range(2))
        torch.manual_seed(1)
        assert bp.estimate(COS, trees=2000).seed == first.seed != second.seed
    assert bp.estimate(COS, trees=2000, seed=first.seed).value == first.value


def test_global_state_is_left_alone():
    def state():
        with ThreadPoolExecutor(1) as pool:
            fresh = pool.submit(torch.get_num_threads).result()
        random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return (
            torch.get_num_threads(),
            fresh,
            torch.get_default_dtype(),
            threading.active_count(),
            random,
        )

    before = state()
    bp.estimate(COS, trees=6e4, seed=6, gradient=True)
    with ThreadPoolExecutor(2) as pool:
        bp.estimate(COS, trees=6e4, seed=6, executor=pool)
    assert state() == before


def test_import_is_light():
    code = "import bptorch, sys; print({'hydra', 'matplotlib', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_input_types_and_dtype():
    values = [
        bp.estimate(COS, x, trees="2e3", seed=np.int64(7)).value
        for x in (1, [1, 1, 1], np.ones(3), torch.ones(3, dtype=int))
    ]
    assert len({value.item() for value in values}) == 1 and values[0].dtype == torch.float32
    assert (
        bp.estimate(COS, torch.ones(3, dtype=torch.float64), trees=2000, seed=7).stderr.dtype
        == torch.float64
    )


def test_the_result_is_immutable_and_readable():
    problem = bp.load("ou_power")
    result = bp.estimate(problem, trees=1e4, strategy="plain", seed=8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    low, high = result.interval(0.95)
    assert (high - low) / result.stderr == pytest.approx(2 * 1.96, abs=0.002)
    assert f"{result.value:.4f} +/- {result.stderr:.4f}" in str(result) and "10,000 trees" in str(
        result
    )
    assert (
        bp.estimate(pickle.loads(pickle.dumps(problem)), trees=1e4, strategy="plain", seed=8).value
        == result.value
    )


def test_progress(capsys):
    bp.estimate(COS, trees=1e5, seed=9, progress=True)
    assert "%|" in capsys.readouterr().err
    bp.estimate(COS, trees=1e5, seed=9)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1, 2]}, r"x has shape \(2,\)"),
        ({"x": [1, 2, math.nan]}, "x holds NaN"),
        ({"x": "left"}, "In x"),
        ({"x": torch.zeros(0, 3)}, "no points"),
        ({"t": 1.5}, "t = 1.5 is outside"),
        ({"t": -0.1}, "t = -0.1 is outside"),
        ({"x": torch.zeros(4, 3), "t": [0, 0.5]}, "does not broadcast"),
        ({"trees": 2.5}, "trees must be a whole number"),
        ({"rtol": -1}, "rtol must be above 0"),
        ({"strategy": "plane"}, "Did you mean 'plain'"),
        ({"strategy": bp.Plain}, "an instance such as"),
        ({"strategy": bp.Plain(probabilities=[1.0])}, r"the source, u \* dot\(b, Du\)"),
        ({"dtype": torch.float16}, "Unknown dtype"),
        ({"device": "abacus"}, "device 'abacus'"),
        ({"workers": 0}, "workers"),
        ({"seed": -1}, "seed"),
        ({"executor": "dask"}, "Executor"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.estimate(COS, **arguments)


@quiet
def test_a_missing_gradient_weight_is_refused_only_when_f_needs_it():
    problem = bp.Problem(2, 1, bp.Euler("-sign(x)", 1, 0.1), "0", "cos(x[0] + x[1])")
    assert (
        bp.estimate(problem, [1, 0], gradient=True, trees=2000, seed=1).gradient_stderr > 0
    ).all()
    with pytest.raises(bp.ProblemError, match="may jump"):
        bp.estimate(problem.replace(nonlinearity="u * Du[0]"), [1, 0])


class NoStrayTensors(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            assert not (isinstance(tensor, torch.Tensor) and tensor.is_meta), (
                f"{func} ignored the device"
            )
        return result


@quiet
@pytest.mark.parametrize(
    ("name", "strategy"),
    [*((n, "auto") for n in DYNAMICS), *(("frozen", s) for s in STRATEGIES[:3])],
)
def test_every_tensor_is_made_on_the_callers_device(name, strategy, monkeypatch, tmp_path):
    """Modes are per thread, so all the work is kept on this one, as it is for a GPU."""
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda *_: None)
    surrogate = (lambda t, x: x.sum(-1).sin() / 9) if name == "brownian" else None
    trees = 2.5e4 if name == "brownian" else 500
    times = TIMES / 10 + 0.545 if name == "euler" else TIMES * 2
    with torch.device("meta"), NoStrayTensors():
        result = bp.estimate(
            manufactured(name), X, times, trees=trees, strategy=strategy, gradient=True,
            surrogate=surrogate, seed=1, device="cpu", checkpoint=tmp_path / "run.json",
        )  # fmt: skip
    assert result.gradient.isfinite().all()
