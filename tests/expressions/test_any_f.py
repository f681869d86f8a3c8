"""An `f` that is no polynomial: what it means, however it is written."""

import math
import pickle

import numpy as np
import pytest
import torch
from helpers import STRATEGIES, assert_close, heat
from plugins import Roulette

import bptorch as bp
from bptorch.problems.problem import model_of
from bptorch.problems.terms import Place

A = torch.tensor([[1.0, -2.0], [0.5, 0.3], [0.0, 2.0]], dtype=torch.float64)
T, X, U, DU = (
    torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    for seed, shape in enumerate([(5,), (5, 2), (5,), (5, 2)])
)


def equation(f):
    params = {"A": A, "gap": "u - x[0]"}
    return model_of(heat(f=f, dim=2, params=params)).equations[0]


@pytest.mark.parametrize(
    ("f", "expected", "terms"),
    [
        ("sin(u) - sqrt(1 + norm2(Du))", U.sin() - (1 + DU.square().sum(-1)).sqrt(), 0),
        ("t - u + max(dot(x, Du) - u, 0)", T - U + ((X * DU).sum(-1) - U).relu(), 2),
        ("u^2 + u / (1 + u^2) + 2^u", U**2 + U / (1 + U**2) + 2**U, 1),
        ("sum(abs(Du)) * u + (u > 0) * Du[1]", DU.abs().sum(-1) * U + (U > 0) * DU[:, 1], 0),
        ("norm(Du) + norm(Du)^2 + max(Du)", DU.norm(dim=-1) + DU.square().sum(-1) + DU.amax(-1), 1),
        ("min(1, gap^2) + gap", (U - X[:, 0]).square().clamp_max(1) + U - X[:, 0], 2),
        ("norm2(dot(A, Du))", (DU @ A.T).square().sum(-1), 3),
        ("mean(dot(A, x * Du) + u)", ((X * DU) @ A.T).mean(-1) + U, 4),
        ("dot(A, Du)[2] + norm(dot(A, Du))", 2 * DU[:, 1] + (DU @ A.T).norm(dim=-1), 1),
        ("dot([u, Du[0]], x)", U * X[:, 0] + DU[:, 0] * X[:, 1], 2),
        (torch.sin(bp.u) - bp.u**3 + 1 / (3 + bp.u**2), U.sin() - U**3 + 1 / (3 + U**2), 1),
        (np.exp(bp.Du[0]) + abs(bp.Du).sum(), DU[:, 0].exp() + DU.abs().sum(-1), 0),
        ((A @ bp.Du).norm2(), (DU @ A.T).square().sum(-1), 3),
        (lambda t, x, u, Du: t * u.sin() - Du.norm(dim=-1), T * U.sin() - DU.norm(dim=-1), 0),
        (lambda t, x, y, z: y * z[:, 0] + x[:, 1], U * DU[:, 0] + X[:, 1], 0),
        (lambda u, Du: u - u**3, U - U**3, 0),
        (lambda t, u: t * u, T * U, 0),
        (lambda x, t, Du, u: t * u + x[:, 0] * Du[:, 1], T * U + X[:, 0] * DU[:, 1], 0),
        (bp.u**2 + (lambda t, x, u: u.cos()), U**2 + U.cos(), 1),
    ],
)
def test_f_and_its_polynomial_terms(f, expected, terms):
    found = equation(f)
    assert torch.allclose(found.f(Place(T, X), [U], [DU]), expected)
    assert len(found.terms) == terms


def test_the_inside_of_a_function_is_not_expanded():
    place, u = Place(torch.zeros(1), torch.zeros(1, 2)), torch.tensor([1000.125])
    assert equation("sqrt((u - 1000)^2)").f(place, [u], [None]).item() == 0.125


@pytest.mark.parametrize(
    ("f", "reads"),
    [
        (lambda t, x, u, Du: u.sin(), False),
        (lambda t, x, u, Du: u.sin() + torch.zeros_like(Du)[:, 0], False),
        (lambda t, x, u, Du: (Du[:, 0] - 50).relu(), True),  # flat wherever it is tried
        (lambda t, x, u, Du: 1.0 * (Du[:, 0] > 50), True),
        (lambda t, x, u, Du: np.abs(Du.numpy()[:, 0]), True),
    ],
)
def test_whether_a_callable_reads_the_gradient(f, reads):
    assert bool(model_of(heat(f=f)).marked) == reads


def test_a_systems_callables_get_every_unknown():
    """`b = 1 + (x^2 + 1 - t) / 9`, and `a` has the source `sin(b)`."""
    f = {"a": lambda t, x, u, Du: u[:, 1].sin() + 0 * Du[:, 1, 0], "b": 0}
    result = bp.estimate(heat({"a": "cos(x)", "b": "1 + x^2 / 9"}, f), trees=5000, seed=1)
    t = (np.arange(200) + 0.5) / 200
    exact = math.exp(-0.5) + (np.exp(1j * (10 - t) / 9) / np.sqrt(1 - 2j * t / 9)).imag.mean()
    assert_close(result.value[0], result.stderr[0], exact, 2e-3, result.bias[0])
    with pytest.raises(bp.ProblemError, match="a column for each unknown"):
        heat({"a": 1, "b": 1}, {"a": lambda a, b: a * b, "b": 0})


def test_a_numpy_callable_needs_no_derivative():
    result = bp.estimate(
        heat(f=lambda u: -np.abs(u.numpy()) / 4, terminal="2 + cos(x)"), trees=4000, seed=1
    )
    exact = (2 + math.exp(-0.5)) * math.exp(-0.25)
    assert_close(result.value, result.stderr, exact, 2e-3, result.bias)


@pytest.mark.parametrize("strategy", [*STRATEGIES, Roulette()])
def test_the_other_strategies_refuse_it_by_name(strategy):
    with pytest.raises(bp.ProblemError, match="needs an f that is a polynomial.*'auto'"):
        bp.estimate(heat(f="sin(u)"), strategy=strategy)


@pytest.mark.parametrize("f", ["sqrt(u)", lambda t, x, u, Du: u.log()])
def test_a_nan_names_its_place_and_its_u(f):
    with pytest.raises(bp.ProblemError, match=r"NaN at t = \S+, x = \[\S+\], u = -"):
        bp.estimate(heat(f=f), seed=1)


def test_a_problem_can_be_pickled():
    problem = heat(f=torch.sin(bp.u) / 2)
    first, second = (
        bp.estimate(each, trees=500, seed=1)
        for each in (problem, pickle.loads(pickle.dumps(problem)))
    )
    assert first.value == second.value


def test_the_command_line_reports_the_bias(cli):
    run = cli(
        "problem=allen_cahn",
        "problem.dim=10",
        "problem.horizon=1",
        "problem.nonlinearity=sin(u)",
        "trees=2e4",
        "seed=1",
    )
    result = run.result()
    assert_close(result["value"], result["stderr"], 0.3061930, 3e-4, result["bias"])
    assert 0 < result["bias"] < result["stderr"] / 3 and "bias up to" in run.out
    again = bp.estimate(
        bp.load("allen_cahn", dim=10, horizon=1, nonlinearity="sin(u)"),
        trees=2e4, strategy=result["strategy"], seed=2,
    )  # fmt: skip
    assert_close(again.value, again.stderr, 0.3061930, 3e-4, again.bias)
