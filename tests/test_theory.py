import math

import pytest

import bptorch as bp
from bptorch.studies.reference import reference
from bptorch.theory import Bounds, expected_particles


@pytest.mark.parametrize(("t", "n"), [(1, 2), (30, 1.5), (2000, 1), (5, 0.5), (1, 0)])
def test_exponential_lifetimes_have_a_closed_form(t, n):
    exact = 1 + t if n == 1 else 1 + n * math.expm1((n - 1) * t) / (n - 1)
    assert expected_particles(t, n, bp.Gamma(1, 1)) == pytest.approx(exact)


def test_ratios_of_table_3():
    counts = [
        expected_particles(1, 2, bp.Gamma(*law))
        for law in [(0.5, 1), (0.5, 2.5), (0.5, 5), (0.4, 2.5), (0.4, 5)]
    ]
    assert [count / counts[1] for count in counts] == pytest.approx(
        [6.76, 1, 0.48, 2.37, 0.84], abs=0.006
    )


def test_constants_for_brownian_motion():
    bounds = Bounds.brownian(
        sup_g=0.1, lipschitz_g=0.5, sigma=2, directions=[[1]], terms=[(0.1, 2)]
    )
    assert (bounds.c1, bounds.c2) == pytest.approx((1.25**2 * 1.5, 0.25))


def test_condition_i_and_its_horizon():
    """With kappa = 1/2, (ii) never holds, and (i) needs `erfc(sqrt(T / theta)) >= sqrt(c1)`."""
    bounds = Bounds(c1=math.erfc(0.5) ** 2, c2=1, terms=[(0.01, 2)])
    assert bounds.longest_horizon() == pytest.approx(0.625)
    assert (
        bounds.condition_i(0.6) and not bounds.condition_i(0.65) and not bounds.condition_ii(1e-6)
    )
    weak = Bounds(c1=1e-9, c2=4, terms=[(0.05, 2), (0.01, 0)])
    assert weak.longest_horizon() == pytest.approx(-2.5 * math.log(0.2 * math.sqrt(2.5 * math.pi)))


def test_condition_ii_is_the_life_of_the_ode():
    """For one quadratic term the integral is `1 / (C2-hat |c| C1-hat)`."""
    bounds = Bounds(c1=2, c2=3, terms=[(0.2, 2)], q=4, lifetime=bp.Gamma(1 / 3, 1))
    horizon = bounds.longest_horizon()
    assert bounds.c2_hat(horizon) == pytest.approx(
        3 * (0.2 * math.gamma(1 / 3) * math.exp(horizon)) ** 3
    )
    assert horizon == pytest.approx(1 / (bounds.c2_hat(horizon) * 0.2 * bounds.c1_hat(horizon)))
    assert Bounds(c1=2, c2=3, terms=[(0.2, 2)]).longest_horizon() == 0


@pytest.mark.parametrize(
    ("name", "changes", "value"),
    [
        ("ou_power", {}, 0.1403655),
        ("ou_burgers", {"c": 0.3}, 0.1520789),
        ("ou_burgers", {"c": 0.15, "dim": 2}, 0.0995177),
        ("ou_square", {"dim": 1, "c": 0.2, "a": 1}, 0.1661403),
        ("ou_square", {"dim": 2, "c": 0.05, "a": 3}, 0.3577708),
        ("ou_square", {"dim": 3, "c": 0.15, "a": 1}, 0.1033562),
        ("cos", {"dim": 10, "nonlinearity": "k"}, 0.3107209),
        ("allen_cahn", {}, 0.0527814),
        ("allen_cahn", {"dim": 10, "horizon": 2}, 0.4338226),
        ("hjb", {}, 4.590162),
    ],
)
def test_finite_differences(name, changes, value):
    assert reference(bp.load(name, **changes)) == pytest.approx(value, rel=2e-6)


def test_no_reference_is_made_up(monkeypatch):
    monkeypatch.setattr("bptorch.studies.reference.CELLS", 50)
    monkeypatch.setattr("bptorch.studies.reference.MOST_STEPS", 200)
    assert reference(bp.Problem(1, 0.5, bp.Brownian(), "u^2", 1)) == pytest.approx(2, rel=1e-4)
    assert reference(bp.load("ou_power", dim=2, terminal="x[0]^2")) is None
    assert reference(bp.Problem(1, 1.1, bp.Brownian(), "u^2", 1)) is None  # it has blown up


def test_a_drift_that_depends_on_time_has_no_reference():
    assert reference(bp.Problem(1, 1, bp.Euler("t * (1 - t)", 1, step=0.01), "0", "x")) is None


def test_jumps_have_no_reference():
    assert reference(bp.Problem(1, 1, bp.Jumps(bp.Brownian(), 2, "x + z"), "0", "cos(x)")) is None


@pytest.mark.parametrize(
    ("diffusion", "exact"),
    [
        (bp.GeometricBrownian(0, 0.3), math.exp(0.09)),
        (bp.OrnsteinUhlenbeck(-1, 1, 1), 1 + math.expm1(2) / 2),
    ],
)
def test_the_grid_follows_paths_that_spread_ever_faster(diffusion, exact):
    problem = bp.Problem(1, 1, diffusion, "0", "x^2", x0=1)
    assert reference(problem) == pytest.approx(exact, rel=2e-5)
