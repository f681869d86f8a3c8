"""Fluxes, faces and periodic sides, against series and a manufactured solution."""

import json
import math

import numpy as np
import pytest
import torch
from helpers import assert_close, trusted

import bptorch as bp

HEAT = bp.Brownian(math.sqrt(2))
WAVE = {
    "U": "exp(-t / 2) * (2 + sin(1.3 * x[0] + 0.4) * cos(0.7 * x[1] + 0.2))",
    "U0": "exp(-t / 2) * 1.3 * cos(1.3 * x[0] + 0.4) * cos(0.7 * x[1] + 0.2)",
    "U1": "-exp(-t / 2) * 0.7 * sin(1.3 * x[0] + 0.4) * sin(0.7 * x[1] + 0.2)",
}
SOURCE = "U / 2 + 2.18 * (U - 2 * exp(-t / 2))"
MIXED = bp.Faces(["U", bp.Flux("-U1")], [bp.Flux("U0 + 3 * U", 3), "U"])
CASES = {
    "mixed": (bp.Box(0, 1), MIXED, [0.9, 0.1]),
    "flux alone": (
        bp.Box([0, -math.inf], [1, math.inf]),
        bp.Faces(bp.Flux("-U0"), bp.Flux("U0")),
        [0.1, 0.3],
    ),
    "a rate that varies": (
        bp.Box(high=[1, math.inf]),
        bp.Flux("U0 + (2 + sin(3 * x[1] + t)) * U", "2 + sin(3 * x[1] + t)"),
        [0.9, 0.1],
    ),
    "ball": (bp.Ball(1), bp.Flux("x[0] * U0 + x[1] * U1 + U", 1), [0.6, 0.5]),
}


def wave(domain, boundary, extra=""):
    options = {"params": WAVE, "exact": "U", "domain": domain, "boundary": boundary}
    return bp.Problem(2, 0.15, HEAT, SOURCE + extra, "U", **options)


def exact_gradient(problem, x):
    x = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(problem.exact_at(x), x)[0]


@pytest.mark.parametrize(
    ("name", "reference", "is_exact"),
    [("cooling_slab", 0.369556, True), ("drifting_layer", 0.560875, False)],
)
def test_against_a_series(name, reference, is_exact):
    result = bp.estimate(bp.load(name), trees=20_000, seed=1)
    assert_close(result.value, result.stderr, reference, 4e-3, result.bias)
    assert (result.bias == 0) == is_exact and result.bias < 8e-3


@pytest.mark.parametrize("name", CASES)
def test_the_value_and_the_gradient(name):
    domain, boundary, x = CASES[name]
    problem = wave(domain, boundary)
    result = trusted(problem, x, trees=12_000, gradient=True, seed=1)
    assert_close(result.value, result.stderr, problem.exact_at(x), 0.02, result.bias)
    slope = result.derivatives["x"]
    assert_close(slope.value, slope.stderr, exact_gradient(problem, x), 0.2, slope.bias)


@pytest.mark.parametrize("strategy", ["splitting", "guided"])
def test_a_poor_surrogate_is_corrected_at_every_kind_of_face(strategy):
    problem, x = wave(bp.Box(0, 1), MIXED, " + (U^2 - u^2) / 4"), [0.9, 0.1]

    def v(t, x):
        return 2.5 + 0.5 * x[:, 0] - 0.3 * x[:, 1] - t

    result = trusted(problem, x, surrogate=v, strategy=strategy, trees=1000, seed=1)
    assert_close(result.value, result.stderr, problem.exact_at(x), 0.008, result.bias)


def test_a_large_rate_holds_the_value():
    problem = bp.load("cooling_slab", boundary=bp.Faces("reflecting", bp.Flux(3e4, 1e4)))
    result = bp.estimate(problem, 0.5, t=0.8, trees=8000, seed=1)
    modes = (np.arange(20) + 0.5) * np.pi
    rest = 2 * np.sin(modes) / modes * np.cos(modes / 2) * np.exp(-0.2 * modes**2)
    assert_close(result.value, result.stderr, 3 - 2 * rest.sum(), 0.02, 1e-3)


@pytest.mark.parametrize("surrogate", [None, lambda t, x: x[:, 0] - x[:, 1]], ids=["alone", "seam"])
def test_a_periodic_coordinate_beside_held_ones(surrogate):
    """`g` is a sawtooth, so the paths must be wrapped."""
    faces = bp.Faces(["periodic", 0], ["periodic", 0])
    problem = bp.Problem(
        2, 0.02, HEAT, 0, "x[0] * sin(pi * x[1])", domain=bp.Box(0, 1), boundary=faces
    )
    k = 2 * np.pi * np.arange(1, 9)
    sawtooth = 0.5 - (2 / k * np.sin(k * 0.9) * np.exp(-0.02 * k**2)).sum()
    result = trusted(problem, [0.9, 0.5], surrogate=surrogate, trees=4000, seed=1)
    assert_close(result.value, result.stderr, sawtooth * math.exp(-0.02 * math.pi**2), 0.01)
    if surrogate:
        with pytest.raises(bp.ProblemError, match="surrogate that is periodic"):
            bp.estimate(problem, [0.9, 0.5], surrogate=surrogate, strategy="splitting")


@pytest.mark.parametrize("name", ["mixed", "ball", "periodic"])
def test_a_grid_has_the_same_conditions(name):
    period = bp.Box([0, 0], [2 * math.pi / 1.3, 1])
    periodic = period, bp.Faces(["periodic", "U"], ["periodic", bp.Flux("U1")]), [0.1, 0.8]
    domain, boundary, x = periodic if name == "periodic" else CASES[name]
    problem = wave(domain, boundary).replace(x0=x)
    v = bp.learn(problem, steps=1, seed=1)
    assert abs(v(0.0, x) - problem.exact_at()) < (0.02 if name == "ball" else 2e-3)


def test_each_unknown_has_its_own_faces():
    slab = bp.load("cooling_slab")
    mirrored = bp.Faces(bp.Flux(0, 2), "reflecting")
    problem = slab.replace(
        nonlinearity={"u": 0, "v": 0},
        terminal={"u": 1, "v": 1},
        boundary={"u": slab.boundary, "v": mirrored},
    )
    result = bp.estimate(problem, [[0.0], [1.0]], trees=4000, seed=1)
    assert_close(result.value.diagonal(), result.stderr.diagonal(), 0.369556, 4e-3)


def test_the_derivative_in_a_rate():
    def at_centre(rate):  # the steady state of u'' = -1
        return 0.5 + 1 / rate

    faces = bp.Faces("reflecting", bp.Flux(0, "rate"))
    problem = bp.Problem(
        1,
        3,
        HEAT,
        1,
        "(1 - x^2) / 2 + 1 / rate",
        params={"rate": 4},
        domain=bp.Box(0, 1),
        boundary=faces,
    )
    result = bp.estimate(problem, t=2.5, derivatives=["rate"], trees=1500, seed=1)
    assert_close(result.value, result.stderr, at_centre(4), 0.01)
    slope = result.derivatives["rate"]
    assert_close(slope.value, slope.stderr, -1 / 16, 2e-3, slope.bias)


@pytest.mark.parametrize(
    ("faces", "vary"),
    [
        (bp.Flux(0, "a"), {"a": [1, 5]}),
        (bp.Faces(bp.Flux("a"), bp.Flux("b")), {"a": [1, 0], "b": [0, 1]}),
    ],
    ids=["rate", "face of a flux"],
)
def test_variants_with_other_conditions_do_not_share_their_paths(faces, vary):
    options = {"params": dict.fromkeys(vary, 1), "domain": bp.Box(0, 1), "boundary": faces}
    problem = bp.Problem(1, 0.3, HEAT, 0, 1, x0=0.1, **options)
    both = bp.estimate(problem, vary=vary, trees=1000, seed=1)
    last = problem.replace(**{name: values[1] for name, values in vary.items()})
    alone = bp.estimate(last, trees=1000, seed=2)
    assert_close(both.value[1], both.stderr[1].hypot(alone.stderr), alone.value, 0.01)


def test_paths_stay_in_a_periodic_box_and_in_a_ball_that_reflects():
    for domain, boundary in [(bp.Box(0, 1), "periodic"), (bp.Ball(1), "reflecting")]:
        problem = bp.Problem(2, 1, HEAT, 0, 0, domain=domain, boundary=boundary, x0=0.1)
        x = bp.simulate(problem, [1.0], paths=2000, seed=1)[:, 0]
        assert domain.contains(x).all()
        squares = x.square().sum(1)  # they are uniform by then
        assert_close(
            squares.mean(),
            squares.std() / 2000**0.5,
            2 / 3 if boundary == "periodic" else 1 / 2,
            0.01,
        )


def test_a_result_keeps_its_conditions_and_a_checkpoint_knows_them(tmp_path):
    problem, path = wave(bp.Box(0, 1), MIXED).replace(x0=0.5), tmp_path / "run.json"
    result = bp.estimate(problem, trees=1000, seed=1, checkpoint=path)
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    again = bp.estimate(bp.load_result(tmp_path).problem, trees=1000, seed=1)
    assert again.value == result.value
    swapped = problem.replace(boundary=bp.Faces(MIXED.high, MIXED.low))
    with pytest.raises(bp.ProblemError, match="checkpoint"):
        bp.estimate(swapped, trees=1000, seed=1, checkpoint=path)


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ("neumann", r"'reflecting' for Du \. n = 0, or Flux\(value\)"),
        ("No-Flux", "'reflecting'"),
        ("Dirichlet", "boundary=0"),
        ("robin", r"Flux\(value, rate\)"),
        ({"kind": "robin", "rate": 1}, "kind: flux"),
        ({"kind": "flux", "rat": 1}, "Did you mean 'rate'"),
        (bp.Faces("insulated", 0), "boundary's low"),
        (bp.Faces("periodic", 0), r"x\[0\] can be periodic only if"),
        (bp.Faces([0, 0, 0], 0), "a list of 2"),
        (bp.Faces(bp.Faces(0, 0), 0), "give values"),
        ([0, "reflecting"], r"Faces\(low=1"),
        (bp.Flux("u"), "Only the nonlinearity"),
    ],
)
def test_a_bad_condition_is_refused_with_its_spelling(boundary, message):
    problem = bp.Problem(2, 1, HEAT, 0, 0, domain=bp.Box(0, 1))
    with pytest.raises(bp.ProblemError, match=message):
        problem.replace(boundary=boundary)


def test_only_a_box_has_faces_and_a_param_keeps_its_name():
    with pytest.raises(bp.ProblemError, match="only a Box has faces, or can be periodic"):
        bp.Problem(2, 1, HEAT, 0, 0, domain=bp.Ball(1), boundary="periodic")
    named = bp.Problem(1, 1, HEAT, 0, 0, domain=bp.Box(0, 1), boundary="robin", params={"robin": 3})
    assert bp.estimate(named, 1.0, trees=100, seed=1).value == 3
