import math

import plugins
import pytest
import torch
from helpers import (
    DYNAMICS,
    STRATEGIES,
    TIMES,
    X,
    assert_close,
    heat,
    manufactured,
    slope,
    solution,
    system,
)

import bptorch as bp

EULER_BIAS = 1e-3  # a bound, at the step of `DYNAMICS`


def rough(t, x, phase=0.0):
    return 0.85 * solution(t, x, phase + 0.15)


@pytest.mark.parametrize(
    ("name", "strategy"),
    [*((n, "auto") for n in DYNAMICS), *(("brownian", s) for s in STRATEGIES[:3])],
)
def test_value_gradient_and_defect(name, strategy):
    trees = 1.5e4 if strategy != "auto" else 600 if name == "euler" else 1500
    result = bp.estimate(
        manufactured(name),
        X,
        TIMES,
        trees=trees,
        strategy=strategy,
        surrogate=rough,
        gradient=True,
        seed=1,
    )
    bias = EULER_BIAS if name == "euler" else 0.0
    assert_close(result.value, result.stderr, solution(TIMES, X), 0.003, bias)
    assert_close(result.defect, result.stderr, solution(TIMES, X) - rough(TIMES, X), 0.003, bias)
    assert_close(result.gradient, result.gradient_stderr, slope(TIMES, X), 0.02, bias)


@pytest.mark.parametrize("as_dict", [False, True])
def test_system(as_dict):
    parts = {"u": rough, "v": lambda t, x: rough(t, x, 1)}
    surrogate = (
        parts if as_dict else lambda t, x: torch.stack([v(t, x) for v in parts.values()], -1)
    )
    result = bp.estimate(system(), X, TIMES, trees=2500, surrogate=surrogate, seed=2)
    assert_close(
        result.value, result.stderr, torch.stack([solution(TIMES, X, p) for p in (0, 1)], 1), 0.001
    )


def test_the_exact_solution_leaves_no_variance():
    result = bp.estimate(manufactured(), X, TIMES, trees=500, surrogate=solution, seed=3)
    assert result.stderr.max() < 1e-14 and result.defect.abs().max() < 1e-14


class Network(torch.nn.Module):
    def __init__(self, dim, activation):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.layers = torch.nn.Sequential(
                torch.nn.Linear(dim + 1, 16), activation, torch.nn.Linear(16, 1)
            )

    def forward(self, t, x):
        return self.layers(torch.cat([t[:, None], x], 1))


@pytest.mark.parametrize(  # in 5 dimensions the trace is exact, and in 20 it is random
    ("kind", "dim"), [("zero", 5), ("untrained", 5), ("curved", 5), ("curved", 20)]
)
def test_a_useless_surrogate_still_gives_the_right_answer(kind, dim):
    useless = {
        "zero": lambda t, x: torch.zeros_like(t),
        "untrained": Network(dim, torch.nn.Tanh()),
        "curved": lambda t, x: x.sum(-1).sin() / 2,
    }
    result = bp.estimate(bp.load("cos", dim=dim), trees=1.2e4, surrogate=useless[kind], seed=4)
    assert_close(result.value, result.stderr, math.cos(dim / 2) * math.exp(0.2), 0.006)
    assert not result.value.requires_grad


def test_a_long_horizon_is_within_reach():
    def near(t, x):
        return -0.5 - torch.tanh(1.05 * (1.05 * 0.75 * (3 - t) - x.sum(-1) / (2 * 10**0.5))) / 2

    result = bp.estimate(
        bp.load("allen_cahn_wave", horizon=3), 4.5 / 10**0.5, trees=5000, surrogate=near, seed=5
    )
    assert_close(result.value, result.stderr, -0.5, 0.002)
    assert result.reliable


@pytest.mark.parametrize(
    ("surrogate", "message"),
    [
        (lambda t, x: x, "returned shape"),
        (lambda x: x[:, 0], "failed with TypeError"),
        (3.0, "must be a callable"),
        (lambda t, x: x[:, 0].detach().sin(), "uses detach"),
        (lambda t, x: torch.from_numpy(x.numpy()[:, 0]), "autograd"),
        (lambda t, x: torch.where(t < 0.5, x[:, 0], x[:, 1]), "uses lt"),
        (Network(2, torch.nn.Dropout()), "eval"),
        (lambda t, x: x[:, 0].log(), "surrogate gave NaN"),
    ],
)
def test_bad_surrogates(surrogate, message):
    with pytest.raises(bp.ProblemError, match=message), torch.random.fork_rng():
        bp.estimate(heat(dim=2), surrogate=surrogate, seed=1)


def test_a_diffusion_without_coefficients_is_refused_by_name():
    with pytest.raises(bp.ProblemError, match="Clocked cannot be used with surrogate"):
        bp.estimate(bp.Problem(1, 1, plugins.Clocked(), "0", "x"), surrogate=lambda t, x: t)


@pytest.mark.parametrize(
    "square", [lambda x: x.square().sum(-1), lambda x: x[:, 0] ** 2, lambda x: (x * x)[:, 0]]
)
def test_a_kink_written_as_the_root_of_a_square_is_refused_by_splitting(square):
    with pytest.raises(bp.ProblemError, match="uses sqrt"):
        bp.estimate(heat("abs(x)"), surrogate=lambda t, x: square(x).sqrt(), strategy="splitting")
    assert bp.estimate(
        heat("abs(x)"), surrogate=lambda t, x: (square(x) + 1).sqrt(), trees=2000, seed=1
    ).reliable


def test_a_division_that_rounds_is_a_jump():
    def staircase(t, x):
        return t + x[:, 0] + torch.div(x[:, 0], 0.1, rounding_mode="floor")

    with pytest.raises(bp.ProblemError, match="uses floor"):
        bp.estimate(heat(), surrogate=staircase, trees=100, seed=1)
