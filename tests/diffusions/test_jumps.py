"""`Jumps`, against closed forms."""

import math

import pytest
import torch
from helpers import STRATEGIES, assert_close, assert_mean, no_warnings
from scipy import stats

import bptorch as bp
from bptorch.diffusions.jumps import poisson

SHIFT = "x + 0.3 + 0.5 * z"
# `E[cos(x + jump)]` is the real part of `exp(i x)` times this.
FACTOR = complex(math.cos(0.3), math.sin(0.3)) * math.exp(-0.125)
AFTER = f"{abs(FACTOR)!r} * cos(x + 0.3)"
VARYING = "2 + 2 * sin(3 * x + t)"
BOX = {"domain": bp.Box(-0.7, 1.0), "boundary": "cos(x)"}


def waves(diffusion, rate, f="0", **more):
    """Solved by `u = cos(x)`, for a diffusion whose generator is `D^2 / 2`, and any rate."""
    at_solution = f.replace("Du", "(-sin(x))").replace("u", "cos(x)")
    source = f"cos(x) / 2 - ({rate}) * ({AFTER} - cos(x)) - ({at_solution})"
    jumps = bp.Jumps(diffusion, rate, SHIFT)
    return bp.Problem(1, 0.5, jumps, f"{source} + {f}", "cos(x)", x0=0.4, exact="cos(x)", **more)


def check(problem, within, **options):
    result = bp.estimate(problem, seed=1, **options)
    assert_close(result.value, result.stderr, math.cos(0.4), within, result.bias)
    if result.gradient is not None:
        assert_close(result.gradient, result.gradient_stderr, -math.sin(0.4), 4 * within)
    return result


@pytest.mark.parametrize("mean", [0.01, 3.0, 900.0])
def test_counts_are_the_quantiles_of_poissons_law(mean):
    z = torch.linspace(-5, 5, 41, dtype=torch.float64)
    expected = torch.from_numpy(stats.poisson.ppf(stats.norm.cdf(z), mean))
    for means in (torch.tensor([mean]), torch.full((41,), mean)):
        assert poisson(means.double(), z).equal(expected)


@pytest.mark.parametrize(
    ("name", "changes", "exact"),
    [
        ("merton", {}, 11.736320),
        ("merton", {"nonlinearity": "-0.03 * u - 0.04 * max(u, 0)"}, 11.276132),
        ("kou", {}, 9.147317),
        ("bates", {}, 10.121549),
    ],
)
def test_the_shipped_calls(name, changes, exact):
    result = bp.estimate(bp.load(name, **changes), rtol=3e-3, seed=1)
    assert_close(result.value, result.stderr, exact, 0.036, result.bias)
    assert (result.bias == 0) == (name != "bates" and not changes)


@pytest.mark.parametrize(
    ("strategy", "rate"),
    [("splitting", "2"), *((each, VARYING) for each in [*STRATEGIES, "guided"])],
)
def test_every_strategy(strategy, rate):
    is_ours = strategy in ("splitting", "guided")
    problem = waves(bp.Brownian(), rate, "0.3 * u * Du" if is_ours else "-0.3 * u^2")
    trees = 2000 if strategy == "guided" else 8000
    with no_warnings():
        check(problem, 0.02, trees=trees, strategy=strategy, gradient=is_ours)


class Halves(bp.Diffusion):
    """Brownian motion that asks for its normals twice."""

    def move(self, t, x, dt, normal, gradient):
        return bp.Move(x + (normal(dt / 2) + normal(dt / 2)) * (dt / 2).sqrt()[:, None])


@pytest.mark.parametrize(
    ("diffusion", "f"),
    [
        (Halves(), "-u^2"),
        (bp.Euler("-x", 1), "x * Du"),
        (bp.FrozenDrift("0.3 * sin(x)", 1), "-0.3 * sin(x) * Du"),
    ],
    ids=["a user's", "euler", "frozen"],
)
def test_around_other_diffusions(diffusion, f):
    """`f` takes any drift out again."""
    source = f"cos(x) / 2 - 2 * ({AFTER} - cos(x))" + " + cos(x)^2" * (f == "-u^2")
    problem = bp.Problem(1, 0.5, bp.Jumps(diffusion, 2, SHIFT), f"{source} + {f}", "cos(x)", x0=0.4)
    with no_warnings():
        check(problem, 0.02, trees=4096)


def test_jumps_around_jumps():
    inner = bp.Jumps(bp.Brownian(), 1.5, lambda t, x, z: x + 0.3 + 0.5 * z)
    problem = bp.Problem(1, 1, bp.Jumps(inner, "3 * t", "x - 1"), 0, "cos(x)")
    exponent = -0.5 + 1.5 * (FACTOR - 1) + 1.5 * (complex(math.cos(1), -math.sin(1)) - 1)
    result = bp.estimate(problem, trees=2**14, seed=1)
    exact = math.exp(exponent.real) * math.cos(exponent.imag)
    assert_close(result.value, result.stderr, exact, 5e-3)


@pytest.mark.parametrize("rate", ["3", "0.01", "3 * (x > 0)"])
@pytest.mark.parametrize("strategy", ["splitting", "guided"])
def test_a_jump_out_of_the_domain_takes_the_value_where_it_lands(strategy, rate):
    check(waves(bp.Brownian(), rate, "-u", **BOX), 0.01, trees=8192, strategy=strategy)


def test_the_gradient_in_a_domain():
    problem = waves(bp.Brownian(), "3", **BOX)
    check(problem, 0.01, trees=8192, gradient=True)


def test_a_reflecting_wall_folds_a_jump():
    """`cos` is even about both walls."""
    jumps = bp.Jumps(bp.Brownian(), 2, "x + 2 * z")
    problem = bp.Problem(1, 0.5, jumps, 0, "cos(x)", domain=bp.Box(0, "pi"), boundary="reflecting")
    result = bp.estimate(problem, 0.4, trees=8192, seed=1)
    exact = math.cos(0.4) * math.exp(-0.25 + math.exp(-2) - 1)
    assert_close(result.value, result.stderr, exact, 8e-3)


@pytest.mark.parametrize(
    ("domain", "kink", "f"),
    [({}, 0, "-u^2"), ({}, 0.05, "-u^2"), (BOX, 0, "-u^2"), (BOX, 0.05, "-u")],
)
def test_a_surrogate(domain, kink, f):
    def v(t, x):
        return 0.9 * x[:, 0].cos() + (kink * x[:, 0].relu() if kink else 0)

    check(waves(bp.Brownian(), "2 + sin(x)", f, **domain), 6e-3, trees=2048, surrogate=v)


def test_a_grid_learns_the_solution(monkeypatch):
    monkeypatch.setattr("bptorch.learning.constants.GRID_RTOL", 1e-3)  # only to keep the test short
    problem = waves(bp.Brownian(), "2 + sin(x)", "-u^2", domain=bp.Box(-1, 2), boundary="cos(x)")
    v = bp.learn(problem, steps=3, seed=1)
    assert abs(v(0.1, 0.4) - math.cos(0.4)) < 2e-3


@pytest.mark.parametrize("rate", ["1e-9", "1e-9 * (2 + sin(t))"])
def test_a_rare_jump_that_matters_is_met(rate):
    problem = bp.Problem(1, 1, bp.Jumps(bp.Brownian(), rate, "x + 100"), 0, "1 + 1e9 * (x > 50)")
    with no_warnings():
        result = bp.estimate(problem, trees=2**14, seed=1)
    assert_close(result.value, result.stderr, 2 if rate == "1e-9" else 4 - math.cos(1), 0.1)


def test_a_rare_size_of_jump_that_matters_is_flagged():
    jumps = bp.Jumps(bp.Brownian(0.1), 1, "x + z")
    with pytest.warns(bp.ReliabilityWarning, match="rare paths"):
        bp.estimate(bp.Problem(1, 0.01, jumps, 0, "cos(x) + 1e12 * (x > 9)"), trees=4096, seed=1)


@pytest.mark.parametrize("spelt", ["rate", "rate + 0 * sin(x)"])
def test_the_derivative_in_the_rate(spelt):
    rate = torch.tensor(1.0, requires_grad=True)
    problem = bp.load("merton", rate=rate)
    problem = problem.replace(
        diffusion=bp.Jumps(problem.diffusion.diffusion, spelt, "x*exp(m+s*z)")
    )
    values = (bp.estimate(problem, trees=2**14, seed=seed).value for seed in range(8))
    assert_mean(torch.stack([torch.autograd.grad(v, rate)[0] for v in values]), 2.12245, 0.15)


def test_a_stored_problem_keeps_its_jumps(tmp_path):
    problem = bp.load("bates")
    stored = bp.estimate(problem, trees=512, seed=1, checkpoint=tmp_path / "run.json").to_dict()
    assert stored["problem"]["diffusion"]["diffusion"]["kind"] == "heston"
    other = bp.Jumps(problem.diffusion.diffusion, "rate", "x")
    with pytest.raises(bp.ProblemError, match="another jump"):
        bp.estimate(problem.replace(diffusion=other), trees=512, checkpoint=tmp_path / "run.json")


@pytest.mark.parametrize(
    ("diffusion", "more", "message"),
    [
        (lambda: bp.Jumps(1, 1, "x"), {}, "must be a Diffusion"),
        (lambda: bp.Jumps(bp.Brownian(), -1, "x"), {}, "cannot be negative"),
        (lambda: bp.Jumps(bp.Brownian(), "x[0]", "x"), {}, "cannot be negative"),
        (lambda: bp.Jumps(bp.Brownian(), 1e6, "x"), {}, "over 10,000"),
        (lambda: bp.Jumps(bp.Brownian(), 1, "[1, 2, 3]"), {}, "shape"),
        (lambda: bp.Jumps(bp.Brownian(), 1, lambda t, x: x), {}, r"\(t, x, z\)"),
        (lambda: bp.Jumps(bp.Brownian(), "exp(z[0])", "x"), {}, "only a jump may read z"),
        (lambda: bp.Jumps(bp.Brownian(), 1, "x + z"), {"params": {"z": 1}}, "another z"),
        (lambda: bp.Jumps(bp.SquareRoot(1, 1, 1), 1, "x + z"), {"x0": 1}, "A jump lands at"),
    ],
)
def test_bad_input(diffusion, more, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.estimate(bp.Problem(2, 1, diffusion(), 0, "x[0]", **more), trees=100, seed=1)
