"""Frames leave the normals' law alone, are found from a problem's functions, and cut its error."""

import copy
import math

import numpy as np
import pytest
import torch
from helpers import assert_close, heat, kernel_at
from scipy import special, stats

import bptorch as bp
from bptorch.diagnostics.directions import find_frame
from bptorch.paths.frames import Frame, radius
from bptorch.paths.noise import Noise
from bptorch.paths.sobol import SobolNoise

D = 12
W = torch.from_numpy(np.random.default_rng(3).normal(size=(3, D)) / D**0.5)  # at odd angles
SKEW = tuple(map(tuple, W[:2].tolist()))
FRAMES = {
    "directions": Frame(SKEW),
    "the same one twice": Frame((SKEW[0], SKEW[0])),
    "radius": Frame(radius=True),
    "both": Frame(SKEW, radius=True),
    "extremes": Frame(extremes=True),
}
WAVES = "sum(cos(dot(W, x) + 0.4))"


def assert_orthonormal(rows, within):
    """The mean product of any two columns is 0, and that of a column with itself is 1."""
    mean, mean_square = (each.T @ each / len(rows) for each in (rows, rows.square()))
    stderr = ((mean_square - mean.square()) / len(rows)).sqrt()
    assert_close(mean, stderr, torch.eye(len(mean)), within)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FRAMES)
def test_a_row_in_any_frame_is_a_standard_normal_vector(name, dtype):
    groups = 40_000
    source = SobolNoise(Noise(1, (), torch.empty(0, dtype=dtype)), groups, 4, frame=FRAMES[name])
    Z, later = (source.normal(4 * groups, D)[2::4].double() for _ in range(2))
    uniforms = [
        torch.special.ndtr(Z[:, 0]),
        torch.special.ndtr(Z @ W[0] / W[0].norm()),
        stats.chi2.cdf(Z.square().sum(1), D),
        torch.special.ndtr(Z.amax(1)) ** D,
        torch.special.ndtr(-Z.amin(1)) ** D,
    ]
    assert min(stats.kstest(u, "uniform").pvalue for u in uniforms) > 1e-5
    assert_orthonormal(torch.cat([Z, later], 1), 0.01)


@pytest.mark.parametrize("dim", [2, 3, 10, 5000])
def test_the_table_of_a_radius(dim):
    eta = torch.linspace(-8.3, 8.3, 2999, dtype=torch.float64)
    tail = special.ndtr(-eta.abs().numpy())
    exact = np.where(eta < 0, stats.chi.ppf(tail, dim), stats.chi.isf(tail, dim))
    assert radius(eta, dim).numpy() == pytest.approx(exact, abs=1e-10, rel=0)


def test_childrens_nets_are_independent_of_their_parent_and_of_each_other():
    groups, source = 20_000, SobolNoise(Noise(1, (), torch.empty(0)), 20_000, 4)
    parent = source.normal(4 * groups, 1)
    nets = list(source.nets(children=2, size=2, frame=None, rows=50_000))
    draws = [[net.normal(0, 1), net.uniform(0)[:, None] * 12**0.5 - 3**0.5] for net in nets]
    children = torch.cat([torch.cat(each, 1) for each in draws]).view(-1, 2, 2, 2)[:, :, 1]
    rows = torch.cat([parent, children.flatten(1)], 1)[3::4].double()
    assert len(nets) == 2
    assert_orthonormal(rows, 0.011)
    # Yet within a group of the parent's, the children's errors cancel.
    assert children[:, 0, 1].view(groups, 4).mean(1).std() < 0.6 / 4**0.5


def frame_of(terminal, f="0", dim=D, x=0.1, **more):
    problem = heat(terminal, f, dim, params={"W": W, "a": W[0], "b": W[1]}, **more)
    kernel, points = kernel_at(problem, x, 1.0, 1)
    with torch.no_grad():
        return find_frame(kernel, 0, points)


def share_outside(frame, vectors):
    Q = torch.tensor(frame.directions, dtype=torch.float64)
    return float((vectors - vectors @ Q.T @ Q).norm() / vectors.norm())


def in_numpy(x):
    return torch.from_numpy(np.cos(x.detach().numpy() @ W.numpy().T + 0.4).sum(1))


@pytest.mark.parametrize("terminal", [WAVES, lambda x: (x @ W.T + 0.4).cos().sum(1), in_numpy])
def test_three_directions_are_found_in_a_formula_and_in_callables(terminal):
    frame = frame_of(terminal)
    assert len(frame.directions) == 3 and share_outside(frame, W) < 1e-3


def test_the_directions_of_a_coefficient_and_of_a_gradient_count():
    frame = frame_of("cos(dot(a, x))", "sin(dot(W, x)[2]) * u * dot(b, Du)")
    assert len(frame.directions) == 3 and share_outside(frame, W) < 1e-6


def test_the_direction_of_a_jump_is_found():
    assert share_outside(frame_of("dot(a, x) > 0.2"), W[:1]) < 0.15


def test_a_radius_is_found_beside_the_direction_of_the_point():
    frame = frame_of("1 / (1 + norm2(x))", x=1.0)
    assert frame.radius and share_outside(frame, torch.ones(1, D, dtype=torch.float64)) < 0.15


def test_the_extremes_are_found():
    assert frame_of(lambda x: x.amax(1), dim=40).extremes


@pytest.mark.parametrize("terminal", ["sum(cos(2 * x + arange(d)))", "1", "sum(x)"])
def test_no_frame_is_found_where_none_helps(terminal):
    assert frame_of(terminal) is None


def waves():
    """`u = U = sum_k exp(-|W_k|^2 (T - t) / 2) cos(W_k . x + 0.4)`, with a term in `u^2`."""
    params = {
        "W": W,
        "k": W.square().sum(1) / 2,
        "U": "sum(exp(k * (t - T)) * cos(dot(W, x) + 0.4))",
    }
    problem = heat(WAVES, "0.02 * (u^2 - U^2)", D, params=params)
    return problem, float((-params["k"]).exp().sum()) * math.cos(0.4)


@pytest.mark.parametrize("kind", [bp.Splitting, bp.Guided])
def test_a_frame_cuts_the_error_and_a_wrong_one_leaves_the_mean(kind):
    problem, exact = waves()
    found = bp.estimate(problem, trees=2**18, strategy=kind(), seed=1)
    assert_close(found.value, found.stderr, exact, 2e-4)
    errors = []
    for frame in (None, Frame(((1.0,) * D, (2.0,) * D), radius=True).to_data()):
        tuning = copy.deepcopy(found.strategy.tuning)
        (tuning if kind is bp.Splitting else tuning["unknowns"])[0]["frame"] = frame
        other = bp.estimate(problem, trees=2**18, strategy=kind(tuning), seed=2)
        assert_close(other.value, other.stderr, exact, 4e-3)
        errors.append(other.stderr)
    assert 2 * found.stderr < min(errors)


def test_a_frame_for_another_dimension_is_set_aside():
    found = bp.estimate(heat("cos(sum(x) / 3)", dim=9), trees=2**19, seed=1).strategy
    assert found.tuning[0]["frame"]["directions"]
    result = bp.estimate(heat("cos(sum(x) / 2)", dim=4), trees=2e4, strategy=found, seed=1)
    assert_close(result.value, result.stderr, math.exp(-0.5), 2e-3)


def test_merged_gradient_terms_are_searched_for_a_frame():
    """By Cole and Hopf's transform in the first two coordinates, `exp(u / 5)` is a plain mean."""
    problem = heat("cos(x[0] + x[1] / 2)", "0.1 * Du[0]^2 + 0.1 * Du[1]^2", 5, horizon=0.5)
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    exact = 5 * math.log(weights @ np.exp(np.cos(0.45 + z * 0.625**0.5) / 5) / weights.sum())
    result = bp.estimate(problem, 0.3, trees=2**18, seed=1)
    assert_close(result.value, result.stderr, exact, 2e-4)
