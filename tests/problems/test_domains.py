"""Boundaries, against closed forms, finite differences and manufactured solutions."""

import dataclasses
import functools
import math

import helpers
import pytest
import torch
from helpers import TIMES, X, assert_close, heat, slope, solution, trusted
from references import down_and_out, finite_differences, knocked_out, with_derivative

import bptorch as bp

BOX = bp.Box([0.6, 0.7], [2.2, math.inf])
BALL = bp.Ball(0.9, [1.3, 1.2])
SIGMAS, DRIFTS = torch.tensor([[1.1, 0.8], [0.3, -0.4]], dtype=torch.float64)
DYNAMICS = helpers.DYNAMICS | {  # the first two are exact in a box
    "diagonal": (bp.Brownian(SIGMAS, DRIFTS), lambda t, x: DRIFTS, lambda t, x: SIGMAS.diag()),
    "independent": (
        bp.GeometricBrownian(DRIFTS, SIGMAS),
        lambda t, x: DRIFTS * x,
        lambda t, x: (SIGMAS * x).diag_embed(),
    ),
}


def is_in_box(x):
    return (x[:, 0] >= 0.6 - 1e-7) & (x[:, 0] <= 2.2 + 1e-7) & (x[:, 1] >= 0.7 - 1e-7)


def is_in_ball(x):
    return (x - x.new_tensor([1.3, 1.2])).norm(dim=-1) <= 0.9 + 1e-7


def only_where(is_inside, function):
    def guarded(*arguments):
        assert is_inside(arguments[-1]).all(), "called outside the domain"
        return function(*arguments)

    return guarded


def manufactured(domain, name="diagonal", keys=("burgers",), strength=1):
    """`solution` solves it. Outside the domain nothing is defined, so no path may pass through."""
    is_inside = is_in_box if domain is BOX else is_in_ball
    diffusion, drift, sigma = DYNAMICS[name]
    diffusion = bp.Euler(drift, sigma) if name == "euler" else diffusion
    terms = [helpers.TERMS[key] for key in keys]

    def source(t, x):
        f = sum(value(t, x, solution(t, x), slope(t, x)) for _, value in terms)
        return -helpers.generator(t, x, drift(t, x), sigma(t, x)) - strength * f

    return bp.Problem(
        2,
        helpers.T,
        diffusion,
        sum((strength * term for term, _ in terms), 0 * bp.u) + only_where(is_inside, source),
        only_where(is_inside, lambda x: solution(torch.full_like(x[:, 0], helpers.T), x)),
        domain=domain,
        boundary=only_where(is_inside, solution),
    )


def check(problem, within, trees, gradient_within=None, x=X, u=solution, Du=slope, **options):
    gradient, t = gradient_within is not None, TIMES[: len(x)]
    result = trusted(problem, x, t, trees=trees, gradient=gradient, seed=1, **options)
    assert (result.bias < 3 * within).all()
    assert_close(result.value, result.stderr, u(t, x), within, result.bias)
    if gradient:
        assert_close(result.gradient, result.gradient_stderr, Du(t, x), gradient_within)
    return result


@pytest.mark.parametrize(
    ("name", "price"),
    [("down_and_out", down_and_out), ("double_barrier", lambda x: knocked_out(x, 80, 130))],
)
def test_barrier_options_are_exact_with_their_deltas(name, price):
    x = [91.0, 100.0, 125.0]
    result = trusted(bp.load(name), [[s] for s in x], trees=6e4, gradient=True, seed=1)
    value, delta = torch.tensor([with_derivative(price, s) for s in x]).T
    assert not result.bias.any()
    assert_close(result.value, result.stderr, value, 0.01)
    assert_close(result.gradient[:, 0], result.gradient_stderr[:, 0], delta, 0.004)


def test_a_barrier_with_counterparty_risk():
    """The counterparty's term is worth 0.09, or forty times the bound on the error."""
    exact = finite_differences(
        lambda x: x - 125, lambda x, u: -0.05 * u + 0.03 * (u.clip(0) - u),
        lambda x: 0.05 * x, lambda x: 0.2 * x, (90, 390), 100,
    )  # fmt: skip
    result = trusted(bp.load("barrier_counterparty"), trees=6e4, seed=1)
    assert_close(result.value, result.stderr, exact, 0.002, result.bias)


@functools.cache
def fisher_kpp(reflects):
    return finite_differences(
        lambda x: math.e ** (-4 * (x - 0.2) ** 2), lambda x, u: 0.4 * u * (1 - u),
        lambda x: 0 * x, lambda x: 0.5 + 0 * x, (-0.5, 0.5), 0.25, 0.5, reflects=reflects,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("boundary", "strategy", "trees"),
    [
        (0, "auto", 8000),
        (0, "guided", 2000),
        ("reflecting", "auto", 8000),
        ("reflecting", "guided", 2000),
        *(("reflecting", strategy, 6e4) for strategy in ("plain", "importance", "resampling")),
    ],
)
def test_fisher_kpp_between_two_walls(boundary, strategy, trees):
    problem = heat("exp(-4 * (x - 0.2)^2)", "0.4 * u * (1 - u)", horizon=0.5, sigma=0.5)
    problem = dataclasses.replace(problem, domain=bp.Box(-0.5, 0.5), boundary=boundary)
    result = trusted(problem, 0.25, trees=trees, strategy=strategy, seed=1)
    assert not result.bias
    assert_close(result.value, result.stderr, fisher_kpp(bool(boundary)), 0.005)


def test_a_rebate_on_a_half_space_is_exact():
    """`E[exp(-r tau); tau < T]` for the first passage of a Brownian motion through 0."""

    def rebate(x, k=1.0):
        tails = (math.erfc((x + sign * k) / 2**0.5) / 2 for sign in (-1, 1))
        return math.exp(-k * x) * next(tails) + math.exp(k * x) * next(tails)

    problem = heat(0, "-0.5 * u", dim=2, domain=bp.Box([0, "-inf"]), boundary=1)
    result = trusted(problem, [0.4, 3.0], trees=4e4, gradient=True, seed=1)
    value, derivative = with_derivative(rebate, 0.4)
    assert not result.bias
    assert_close(result.value, result.stderr, value, 0.002)
    assert_close(result.gradient, result.gradient_stderr, [derivative, 0], 0.015)


@pytest.mark.parametrize(
    ("name", "strategy", "trees"), [("diagonal", "splitting", 1e4), ("independent", "guided", 5000)]
)
def test_a_gradient_term_and_the_gradient_in_a_box(name, strategy, trees):
    result = check(manufactured(BOX, name), 0.004, trees, 0.04, X[:1], strategy=strategy)
    assert not result.bias.any()


@pytest.mark.parametrize(
    ("domain", "name", "term", "strength", "trees"),
    [(BOX, "brownian", "burgers", 1.5, 6000), (BALL, "euler", "cubic", 3, 3000)],
)
def test_the_bias_is_measured_where_steps_are_no_bridges_between_planes(
    domain, name, term, strength, trees
):
    """Each term is made so strong that the test fails without it."""
    problem = manufactured(domain, name, [term], strength)
    assert check(problem, 0.008, trees, x=X[:1]).bias.all()


def test_the_bias_is_driven_under_a_tolerance():
    """The mean time to leave a ball is `(1 - |x|^2) / d`. Four steps to cross it are 5% off."""
    problem = heat("(1 - norm2(x)) / 3", "1", dim=3, horizon=0.3, domain=bp.Ball(1))
    result = bp.estimate(problem, [0.5, 0.2, 0], rtol=5e-3, seed=1)
    assert 0 < result.bias < 5e-3 * result.value - result.stderr
    assert_close(result.value, result.stderr, 0.71 / 3, 0.0012, result.bias)


@pytest.mark.parametrize("strategy", ["plain", "importance", "resampling"])
def test_the_papers_strategies_take_values_on_the_boundary_but_no_gradient(strategy):
    check(manufactured(BOX, keys=["cubic"]), 0.01, 1e4, strategy=strategy)
    for keys, gradient in [(["cubic"], True), (["burgers"], False)]:
        with pytest.raises(bp.ProblemError, match=f"boundary.*{strategy.title()}"):
            bp.estimate(manufactured(BOX, keys=keys), X, strategy=strategy, gradient=gradient)


def test_a_poor_surrogate_is_corrected_on_the_boundary_too():
    def poor(t, x):
        return 0.2 + 0.3 * torch.sin(x[:, 0] - t) + 0 * (x[:, 1] - 0.699).log()  # NaN below the box

    check(manufactured(BOX), 0.004, 2500, 0.04, X[:1], surrogate=poor, strategy="guided")


def test_a_system_may_absorb_one_unknown_and_reflect_the_other():
    """`u = E sin(x)` and `v = E cos(x)`, for `E = exp(t - T)`."""
    problem = bp.Problem(
        1, 0.6, bp.Brownian(),
        {"u": "-u / 2 + u * (v - E * cos(x))", "v": "-v / 2 + 0.5 * (u * Dv + (E * sin(x))^2)"},
        {"u": "sin(x)", "v": "cos(x)"}, params={"E": "exp(t - T)"},
        domain=bp.Box(0, "pi"), boundary={"u": 0, "v": "reflecting"},
    )  # fmt: skip
    x = torch.tensor([[0.3], [2.0], [0.0]])
    result = trusted(problem, x, 0.4, trees=3e4, seed=1)
    exact = math.exp(-0.2) * torch.cat([x.sin(), x.cos()], 1)
    assert result.stderr[2, 0] == 0 and result.stderr[2, 1] > 0
    assert_close(result.value, result.stderr + 1e-9, exact, 0.0013)


def standing_wave(t, x):
    return 0.3 + 0.5 * torch.exp(t - 0.6) * (math.pi * x / 2).cos().prod(-1)


def its_slope(t, x):
    return -(standing_wave(t, x) - 0.3)[:, None] * math.pi / 2 * (math.pi * x / 2).tan()


@pytest.mark.parametrize(
    ("drift", "options"),
    [
        (0.0, {"strategy": "splitting"}),
        (0.0, {"strategy": "guided"}),
        (0.0, {"strategy": "guided", "surrogate": lambda t, x: 0.2 * x[:, 0] - 0.1 * t * x[:, 1]}),
        (0.5, {}),
    ],
)
def test_reflection_with_a_gradient_term(drift, options):
    problem = bp.Problem(
        2, 0.6, bp.Brownian(0.8, drift),
        "0.5 * (u * Du[0] - (0.3 + w) * w0) - (1 - 0.16 * pi^2) * w - mu * (w0 + w1)", "0.3 + w",
        params={
            "mu": drift, "E": "0.5 * exp(t - T)", "c": "cos(pi * x / 2)", "s": "sin(pi * x / 2)",
            "w": "E * c[0] * c[1]", "w0": "-E * pi / 2 * s[0] * c[1]",
            "w1": "-E * pi / 2 * c[0] * s[1]",
        },
        domain=bp.Box(0, [2, 2]), boundary="reflecting",
    )  # fmt: skip
    x = torch.tensor([[0.2, 1.7]], dtype=torch.float64)  # near a low wall and a high one
    trees = 20_000 if drift else 3000
    result = check(problem, 0.004, trees, 0.03, x, standing_wave, its_slope, **options)
    assert bool(result.bias.any()) == bool(drift)


def test_a_coordinate_without_noise_meets_its_wall_when_its_drift_does():
    problem = bp.Problem(
        2, 1, bp.Brownian([1, 0], [0, 1]), "0", "x[0]^2",
        domain=bp.Box(high=[math.inf, 0.2]), boundary="x[0]^2",
    )  # fmt: skip
    result = trusted(problem, trees=3e4, seed=1)
    assert_close(result.value, result.stderr, 0.2, 0.002)


def test_a_spot_next_to_its_barrier_keeps_its_digits():
    x = torch.tensor(90.001)
    result = trusted(bp.load("down_and_out"), x, trees=1e5, seed=1)
    assert_close(result.value, result.stderr, down_and_out(x.item()), 1e-6)


def test_a_burst_of_volatility_shorter_than_a_step():
    problem = heat(1, sigma="where(0.3 < t < 0.31, 3, 0.2)", domain=bp.Box(0))
    result = trusted(problem, 0.3, trees=1.5e4, seed=1)
    exact = math.erf(0.3 / math.sqrt(2 * (0.09 + 0.99 * 0.04)))
    assert_close(result.value, result.stderr, exact, 0.015, result.bias)


def test_a_users_diffusion_may_cut_a_step_further():
    class TwoSteps(bp.Diffusion):
        def move(self, t, x, dt, normal, gradient):
            return bp.Move(x + (normal(dt / 2) + normal(dt / 2)) * (dt / 2).sqrt()[:, None])

        def coefficients(self, t, x):
            return 0.0, 1.0

    problem = bp.Problem(1, 1, TwoSteps(), "0", "x^2", domain=bp.Box(0), boundary="reflecting")
    result = trusted(problem, 0.5, trees=1.5e4, seed=1)
    assert_close(result.value, result.stderr, 1.25, 0.07, result.bias)


def test_points_on_the_boundary_and_outside():
    problem = manufactured(BOX)
    x = torch.tensor([[1.0, 1.0], [0.6, 1.5], [2.2, 0.7]], dtype=torch.float64)
    result = bp.estimate(problem, x, 0.4, trees=2000, seed=1)
    assert result.value[1:].tolist() == pytest.approx(solution(torch.tensor(0.4), x[1:]).tolist())
    assert result.reliable.all() and not result.stderr[1:].any() and not result.bias[1:].any()
    x[1, 0] = 0.59
    with pytest.raises(bp.ProblemError, match=r"\b1\b.*outside"):
        bp.estimate(problem, x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": bp.Box(1, 0)}, "low < high"),
        ({"domain": bp.Box([0, 0, 0], 1)}, "a number or 2 numbers"),
        ({"domain": bp.Box("t", 1)}, "must be fixed"),
        ({"domain": bp.Box(math.nan, 1)}, "low < high"),
        ({"domain": bp.Ball(0)}, "radius"),
        ({"domain": (0, 1)}, r"Box\(low, high\)"),
        ({"boundary": 1}, "needs a domain"),
        ({"domain": bp.Box(torch.zeros((), requires_grad=True), 1)}, "no derivative"),
    ],
)
def test_bad_domains(changes, message):
    with pytest.raises(bp.ProblemError, match=message):
        heat(dim=2, **changes)


def test_derivatives_in_the_spot_and_in_parameters_of_a_barrier_option():
    x, sigma, strike = (torch.tensor(v, requires_grad=True) for v in (100.0, 0.2, 100.0))
    problem, draws = bp.load("down_and_out", s=sigma, K=strike), []
    for seed in range(16):
        result = bp.estimate(problem, x, trees=8000, seed=seed)
        draws.append(torch.stack(torch.autograd.grad(result.value, [x, sigma, strike])))
    exact = [
        with_derivative(down_and_out, 100)[1],
        with_derivative(lambda s: down_and_out(100, sigma=s), 0.2)[1],
        with_derivative(lambda K: down_and_out(100, strike=K), 100)[1],
    ]
    helpers.assert_mean(torch.stack(draws), exact, torch.tensor(exact).abs() / 50)


def test_learning_in_a_domain():
    problem = manufactured(BOX)
    v = bp.learn(problem, ([0.6, 0.7], [2.2, 2.0]), steps=1, seed=1, dtype=torch.float64)
    edge = torch.tensor([[0.6, 1.2], [1.5, 0.7], [1.4, 1.2]], dtype=torch.float64)
    t = torch.full_like(edge[:, 0], 0.1)
    assert (v(t, edge) - solution(t, edge)).abs().max() < 1e-3
    check(problem, 1e-3, 1000, x=X[:1], surrogate=v, strategy="guided", atol=5e-3)


def test_labels_are_drawn_within_the_domain():
    labels = bp.Labels(
        manufactured(BALL, keys=["cubic"]),
        (0.0, 3.0),
        t=(0.48, 0.6),
        batch_size=1000,
        batches=1,
        seed=1,
    )
    ((t, x, u),) = labels
    assert is_in_ball(x).all()
    helpers.assert_mean(u.double() - solution(t, x), 0, 0.006)


def test_a_checkpoint_resumes_with_the_same_levels_and_is_for_one_domain(tmp_path):
    problem, path = bp.load("wave_in_ball", dim=3), tmp_path / "run.json"
    first = bp.estimate(problem, trees=1000, seed=1, checkpoint=path)
    again = bp.estimate(problem, trees=1000, seed=1, checkpoint=path)
    assert first.bias > 0 and (first.value, first.bias) == (again.value, again.bias)
    with pytest.raises(bp.ProblemError, match="another"):
        bp.estimate(dataclasses.replace(problem, domain=bp.Ball(1.1)), checkpoint=path)


def test_a_domain_from_a_file_and_from_the_command_line(cli, tmp_path):
    (tmp_path / "call.yaml").write_text(
        "dim: 1\nhorizon: 1\ndiffusion: {kind: geometric_brownian, drift: 0.05, volatility: 0.2}\n"
        "nonlinearity: -0.05 * u\nterminal: max(x - 100, 0)\nx0: 100\n"
        "domain: {kind: box, low: 90, high: inf}\n"
    )
    for overrides, exact in [
        ([], down_and_out(100)),
        (["problem.domain.low=80", "problem.domain.high=130"], knocked_out(100, 80, 130)),
        (["problem.domain={kind: ball, center: 105, radius: 25}"], knocked_out(100, 80, 130)),
    ]:
        run = cli("file=call.yaml", "seed=1", "trees=2e4", *overrides)
        assert run.status == 0, run.err
        result = run.result()
        assert_close(result["value"], result["stderr"], exact, 0.01)
