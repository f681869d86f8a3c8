"""Sets and level sets."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, heat, no_warnings, trusted

import bptorch as bp
from bptorch.problems.problem import model_of

HEAT = bp.Brownian(math.sqrt(2))
L = bp.Box(-1, 1) - bp.Box(0, 1)
TOUCHING = bp.Box([-1, -1], [1, 0]) | bp.Box([-1, 0], [0, 1])
ELLIPSE = bp.LevelSet("x[0]^2 + 4 * x[1]^2 - 1")


def exit_time(domain, dim=2):
    return bp.Problem(dim, math.inf, HEAT, 1, 0, domain=domain)


@pytest.mark.parametrize(
    ("domain", "is_inside"),
    [
        (L, lambda a, b: (np.maximum(abs(a), abs(b)) < 1) & ((a < 0) | (b < 0))),
        (TOUCHING, lambda a, b: (np.maximum(abs(a), abs(b)) < 1) & ((a < 0) | (b < 0))),
        (bp.Ball(1.4) - bp.Ball(0.5), lambda a, b: abs(np.hypot(a, b) - 0.95) < 0.45),
        (ELLIPSE & bp.Box(low=0), lambda a, b: (a * a + 4 * b * b < 1) & (a > 0) & (b > 0)),
        (
            bp.Box(-1, 1) - (bp.Ball(0.8) - bp.Box(low=[0, "-inf"])),
            lambda a, b: (np.maximum(abs(a), abs(b)) < 1) & ((np.hypot(a, b) > 0.8) | (a > 0)),
        ),
        (
            bp.LevelSet(lambda x: x.square().sum(1) - 1) | bp.Ball(0.3, 1),
            lambda a, b: (np.hypot(a, b) < 1) | (np.hypot(a - 1, b - 1) < 0.3),
        ),
    ],
)
def test_contains(domain, is_inside):
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (20, 50, 2))
    assert (domain.contains(x) == is_inside(x[..., 0], x[..., 1])).all()
    assert domain.contains(torch.from_numpy(x)).dtype == torch.bool


def test_the_boundary_belongs_to_a_set_but_no_sliver_does():
    assert L.contains([[0, 0.5], [0, 1], [-1, -1], [0.5, 1], [1, 1]]).tolist() == [1, 1, 1, 0, 0]
    assert bp.Ball("R").contains([[1, 1], [2, 1]], {"R": 2}).tolist() == [True, False]


@pytest.mark.parametrize(
    ("domain", "x", "exact"),
    [
        (TOUCHING, [-0.5, -0.5], 0.13105),
        (ELLIPSE, [0.2, 0.1], 0.092),  # (1 - x^2 - 4 y^2) / 10
        (bp.Ball(2) - bp.Ball(0.5), [1.0, 0], 0.75 - 3.75 / 8),
    ],
    ids=["touching boxes", "ellipse", "ring"],
)
def test_the_mean_time_to_leave(domain, x, exact):
    result = trusted(exit_time(domain), x, trees=12_000, seed=1)
    assert_close(result.value, result.stderr, exact, 0.02 * exact, result.bias)
    assert result.bias < 0.04 * exact


@pytest.mark.parametrize("boundary", [0, "reflecting"])
def test_no_path_passes_through_a_thin_wall(boundary):
    domain = bp.Box(-1, 1) - bp.Box([-1e-3, -2], [1e-3, 2])
    problem = bp.Problem(2, 0.1, HEAT, 0, "x[0] > 0", domain=domain, boundary=boundary)
    with pytest.warns(bp.ReliabilityWarning):
        assert bp.estimate(problem, [-0.1, 0], trees=500, seed=1).value == 0


def test_a_point_outside_is_refused_and_one_on_the_boundary_is_exact():
    with pytest.raises(bp.ProblemError, match=r"index \[1\].* outside the domain"):
        bp.estimate(exit_time(L), [[-0.5, 0.5], [0.5, 0.5]])
    held = exit_time(ELLIPSE).replace(horizon=0.01, boundary=2)
    result = bp.estimate(held, [1.0, 0], trees=100, seed=1)
    assert result.value == 2 and result.stderr == 0


@pytest.mark.filterwarnings("ignore::bptorch.ReliabilityWarning")
def test_a_map_leaves_the_outside_blank():
    line = np.linspace(-0.9, 0.9, 6)
    x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    result = bp.estimate(exit_time(L), x[L.contains(x)], trees=16, seed=1)
    (image,) = bp.plot(result).axes[0].collections
    assert (image.get_array().mask.ravel() == ~L.contains(x)).all()


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (bp.Ball(1) - bp.Ball(2), "No room was found inside"),
        (bp.Box(0, 1) & bp.Box(2, 3), "No room was found inside"),
        (bp.LevelSet("norm2(x) + 1"), "No room was found inside"),
        (bp.LevelSet("norm2(x) < 1"), "no comparison"),
        (bp.LevelSet("norm2(x) - t"), "must be fixed"),
        (bp.LevelSet("x"), "must be a scalar"),
        ({"kind": "union", "of": [{"kind": "ball", "radius": 1}]}, "two domains or more"),
    ],
)
def test_a_bad_set_is_refused(domain, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.load("l_shape", horizon=1, domain=domain)


def test_a_level_set_where_its_gradient_vanishes():
    """The chance to stay within 1 of the start is a series whose first term is good to 1e-5."""
    problem = heat("1", domain=bp.LevelSet("x[0]^2 - 1"))
    result = trusted(problem, 0.0, trees=8000, seed=1)
    exact = 4 / math.pi * math.exp(-(math.pi**2) / 8)
    assert_close(result.value, result.stderr, exact, 0.015, result.bias)


def test_a_half_plane_through_the_origin_takes_steps_of_a_usual_length():
    problem = heat("1", dim=2, domain=bp.LevelSet("-x[1]"), x0=[5, 0.5])
    assert model_of(problem).geometry.depth > 0.1
    result = trusted(problem, trees=4000, seed=1)
    assert_close(result.value, result.stderr, math.erf(0.5 / 2**0.5), 0.015, result.bias)


def test_variants_of_a_far_level_set_have_paths_of_their_own():
    holed = bp.Box(90, 110) - bp.LevelSet("norm2(x - 100) - a^2")
    problem = heat("1", dim=2, horizon=0.1, domain=holed, params={"a": 0.2}, x0=[100.5, 100])
    with no_warnings():
        both = bp.estimate(problem, vary={"a": [0.2, 0.22]}, trees=4000, seed=1)
    assert both.value[0] > both.value[1]


def test_backward_refuses_a_tensor_that_moves_the_domain():
    a = torch.tensor(1.0, requires_grad=True)
    problem = heat(domain=bp.LevelSet(lambda x: x[:, 0] ** 2 - a**2), x0=0.3)
    with no_warnings(), pytest.raises(bp.ProblemError, match="with respect to the domain"):
        bp.estimate(problem, trees=200, seed=1).value.backward()
    with torch.no_grad(), pytest.raises(bp.ProblemError, match="with respect to the domain"):
        heat(domain=bp.Box("-1 * a", "2 * a"), params={"a": a})


@pytest.mark.parametrize("condition", [str, bp.Flux])
def test_the_data_on_the_back_of_a_thin_wall_stay_there(condition):
    pieces = bp.Box(0, 1) | bp.Box(1.001, 2)
    problem = heat("0", horizon=0.4, domain=pieces, boundary=condition("where(x > 1.0005, 1, 0)"))
    with no_warnings():
        result = bp.estimate(problem, 0.9, trees=2000, seed=1)
    assert_close(result.value, result.stderr, 0, 0.01, result.bias + 1e-9)
    assert result.bias < 0.03  # the back's data would add over 0.1


def test_a_hole_that_the_steps_do_not_resolve_is_flagged_and_counted():
    holed, on_hole = bp.Ball(1) - bp.Ball(1e-4), "where(norm2(x) < 0.25, 1, 0)"
    problem = bp.Problem(2, math.inf, HEAT, 0, 0, domain=holed, boundary=on_hole)
    with pytest.warns(bp.ReliabilityWarning, match="step"):
        result = bp.estimate(problem, [0.5, 0], trees=2000, seed=1)
    assert abs(result.value - math.log(0.5) / math.log(1e-4)) < result.bias


def test_a_level_set_of_a_micron():
    """The chance to reach a sphere of radius R from 2 R is erfc(R / sqrt(4 D T)) / 2."""
    outside, water = bp.LevelSet("1e-12 - norm2(x)"), math.sqrt(2e-9)
    problem = heat("0", dim=3, horizon=0.01, sigma=water, domain=outside, boundary=1)
    result = trusted(problem, [2e-6, 0, 0], trees=2000, seed=1)
    assert_close(result.value, result.stderr, math.erfc(1e-6 / 4e-11**0.5) / 2, 0.02, result.bias)


def test_a_point_that_rounding_would_put_on_the_boundary_is_refused():
    far = heat(dim=2, domain=bp.Ball(10, center=[5e5, 5e6]))
    with pytest.raises(bp.ProblemError, match="Use float64"):
        bp.estimate(far, [5e5 + 7, 5e6])
