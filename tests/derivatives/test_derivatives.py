"""Each kind of derivative against differences of a closed form, or of backward induction."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from contracts import induction
from helpers import TIMES, X, assert_close, heat, manufactured, no_warnings, solution
from scipy.stats import norm

import bptorch as bp

MARKET = {"r": 0.03, "sigma": 0.2, "K": 100.0}
AT = MARKET | {"x": 100.0, "t": 0.0}


def option(terminal="max(x - K, 0)", **more):
    diffusion = bp.GeometricBrownian("r", "sigma")
    params = MARKET | more.pop("params", {})
    return bp.Problem(1, 1, diffusion, "-r * u", terminal, params=params, x0=100, **more)


def digital(x, t, r, sigma, K):
    d = (np.log(x / K) + (r - sigma**2 / 2) * (1 - t)) / (sigma * math.sqrt(1 - t))
    return math.exp(-r * (1 - t)) * norm.cdf(d)


def call(x, t, r, sigma, K):
    d = (np.log(x / K) + (r + sigma**2 / 2) * (1 - t)) / (sigma * math.sqrt(1 - t))
    return x * norm.cdf(d) - K * digital(x, t, r, sigma, K)


def down_and_out(x, t, r, sigma, K, B):
    image = (B / x) ** (2 * r / sigma**2 - 1) * call(B**2 / x, t, r, sigma, K)
    return call(x, t, r, sigma, K) - image


def derivative(price, name, at=AT, share=1e-3):
    key = name[0] if name == "xx" else name
    h = share * (np.max(at[key]) or 1)
    down, here, up = (price(**at | {key: at[key] + k * h}) for k in (-1, 0, 1))
    return (up - 2 * here + down) / h**2 if name == "xx" else (up - down) / (2 * h)


def check(found, exact, rtol):
    """Both the standard error and the bias must be below `rtol` of the largest entry."""
    exact = torch.as_tensor(exact).double().reshape(found.value.shape)
    within = rtol * exact.abs().max()
    assert found.reliable.all() and (found.bias < 2 * within).all(), found
    assert_close(found.value, found.stderr, exact, within, found.bias + 1e-5 * exact.abs())


@pytest.mark.parametrize(
    ("terminal", "price", "rtol"), [("max(x - K, 0)", call, 2e-3), ("x > K", digital, 0.02)]
)
def test_each_derivative_meets_its_own_tolerance(terminal, price, rtol):
    names = ["x", "xx", "t", "sigma", "K", "r"]
    result = bp.estimate(
        option(terminal), derivatives=names, rtol=dict.fromkeys(names, rtol), seed=1
    )
    for name, found in result.derivatives.items():
        check(found, derivative(price, name), 1.1 * rtol)
        assert found.stderr + found.bias <= 1.001 * rtol * found.value.abs()
    assert result.derivatives["x"].value.equal(result.gradient)


def test_in_a_barrier_and_beside_it():
    problem = option(params={"B": 90.0}, domain=bp.Box("B", math.inf))
    x = np.array([90.5, 100.0])
    result = bp.estimate(problem, x[:, None], derivatives=["B", "sigma", "t"], trees=2**16, seed=2)
    for name, found in result.derivatives.items():
        check(found, derivative(down_and_out, name, AT | {"B": 90.0, "x": x}), 0.02)


def by_induction(act, g, times):
    def price(x, t, r, sigma, K):
        events = [(times, lambda t, y, u: act(t, y, u(y), K))]
        return induction(r, sigma, 1, lambda u: -r * u, lambda y: g(y, K), events, x, t)

    return price


QUARTERS = [0.25, 0.5, 0.75, 1]


def test_across_dates_on_which_the_payoff_jumps():
    price = by_induction(
        lambda t, y, u, K: u + (100 + 8 * t - u) * np.clip((y - K) / np.gradient(y) + 0.5, 0, 1),
        lambda y, K: np.minimum(y, 100),
        QUARTERS,
    )
    event = bp.Event(QUARTERS, "where(x >= K, 100 + 8 * t, u)")
    note = option("min(x, 100)", events=[event])
    result = bp.estimate(note, derivatives=["x", "sigma", "K"], trees=2**17, seed=3)
    for name, found in result.derivatives.items():
        check(found, derivative(price, name), 0.02)


def test_with_a_right_to_exercise():
    put = lambda y, K: np.maximum(K - y, 0)  # noqa: E731
    price = by_induction(lambda t, y, u, K: np.maximum(u, put(y, K)), put, QUARTERS)
    bermudan = option("max(K - x, 0)", events=[bp.Exercise("max(K - x, 0)", QUARTERS)])
    names = ["x", "xx", "t", "sigma"]
    result = bp.estimate(bermudan, derivatives=names, rtol=dict.fromkeys(names, 0.028), seed=4)
    for name, found in result.derivatives.items():
        check(found, derivative(price, name, share=5e-3), 0.03)


def test_in_the_rate_of_jumps():
    result = bp.estimate(bp.load("merton"), derivatives=["rate"], rtol={"rate": 0.02}, seed=5)
    check(result.derivatives["rate"], 2.12245, 0.022)


def test_in_a_param_of_hestons_model_and_one_that_moves_x0():
    """The mean of the variance is linear, so its derivatives have closed forms."""
    model = bp.Heston(0, "kappa", 0.04, "xi", -0.5)
    params = {"kappa": 1.5, "xi": 0.4, "v0": 0.09}
    problem = bp.Problem(2, 1, model, 0, "x[1]", params=params, x0=[1, "v0"])
    result = bp.estimate(problem, derivatives=["kappa", "v0"], trees=2**14, seed=6)
    check(result.derivatives["kappa"], -0.05 * math.exp(-1.5), 0.03)
    check(result.derivatives["v0"], math.exp(-1.5), 0.03)


@pytest.mark.parametrize("strategy", ["splitting", "guided"])
def test_the_hessian_and_the_time_derivative_of_a_nonlinear_problem(strategy):
    def exact(variable, order):
        def total(*both):
            return solution(*both).sum()

        if order == 1:
            return torch.autograd.functional.jacobian(total, (TIMES, X))[variable]
        H = torch.autograd.functional.hessian(total, (TIMES, X))[1][1]
        return H.diagonal(0, 0, 2).permute(2, 0, 1)

    options = {"strategy": strategy, "trees": 2**12, "seed": 7}
    with no_warnings():
        result = bp.estimate(manufactured(), X, TIMES, derivatives=["xx", "t"], **options)
    for name, value in {"t": exact(0, 1), "xx": exact(1, 2)}.items():
        found = result.derivatives[name]
        assert_close(found.value, found.stderr, value, 0.015, found.bias)


def test_a_surrogate_that_is_fixed_does_not_hide_a_param():
    problem = heat("cos(x)", "-c * u", params={"c": 0.5})
    options = {"surrogate": lambda t, x: 0.9 * (t - 1).exp() * x[:, 0].cos(), "trees": 4096}
    result = bp.estimate(problem, 0.3, derivatives=["c", "xx", "t"], seed=8, **options)
    u = math.exp(-1) * math.cos(0.3)
    for name, exact in {"c": -u, "xx": -u, "t": u}.items():
        check(result.derivatives[name], exact, 0.02)


def test_a_param_at_zero_still_has_its_term():
    result = bp.estimate(
        heat("2", "c * u^2", params={"c": 0}), derivatives=["c"], trees=4096, seed=9
    )
    check(result.derivatives["c"], 4.0, 0.05)
    assert result.particles < 100 * result.trees


@pytest.mark.parametrize(
    ("dim", "terminal"), [(3, "cos(dot(w, x))"), (6, "cos(dot(w, x))"), (6, "dot(w, x) > 1")]
)
def test_in_a_vector(dim, terminal):
    """Six entries are taken along the path, unless they move a jump."""
    w = np.linspace(0.2, 0.6, dim)
    result = bp.estimate(
        heat(terminal, dim=dim, params={"w": w}), derivatives=["w"], trees=2**16, seed=10
    )
    length = np.linalg.norm(w)
    factor = -math.exp(-(length**2) / 2) if "cos" in terminal else norm.pdf(1 / length) / length**3
    check(result.derivatives["w"], factor * w, 0.05)


def test_a_gradient_that_no_path_has_comes_from_differences():
    problem = bp.Problem(2, 1, bp.Brownian([1.0, 0.0]), 0, "x[0] + x[1] > 0.5")
    result = bp.estimate(problem, gradient=True, trees=2**17, seed=11)
    check(result.derivatives["x"], [norm.pdf(0.5)] * 2, 0.02)


def test_with_vary():
    strikes = np.array([90.0, 110.0])
    result = bp.estimate(
        option(), vary={"K": strikes}, derivatives=["sigma", "K"], trees=2**14, seed=12
    )
    for name, found in result.derivatives.items():
        check(found, derivative(call, name, AT | {"K": strikes}), 0.01)


def test_points_in_common_have_a_sharp_difference():
    problem, x = heat("cos(x)", "-u^2 / 2", horizon=0.5), [[0.5], [0.5001]]
    options = {"trees": 2000, "strategy": "plain", "seed": 13, "dtype": torch.float64}
    together, apart = (bp.estimate(problem, x, common=each, **options) for each in (True, False))
    assert together.value.diff().abs() < together.stderr[0] / 50 < apart.value.diff().abs()
    assert_close(together.value, together.stderr * 2**0.5, apart.value, 0.05)


def test_derivatives_reach_every_output(tmp_path):
    x = [[90.0], [100.0], [110.0]]
    options = {"derivatives": ["xx", "sigma"], "seed": 14, "checkpoint": tmp_path / "run.json"}
    with ThreadPoolExecutor(1) as executor:
        first = bp.estimate(option(), x, trees=2048, executor=executor, **options)
    again = bp.estimate(option(), x, trees=2048, **options)
    assert again.derivatives["sigma"].value.equal(first.derivatives["sigma"].value)
    result = bp.estimate(option(), x, trees=8192, **options)
    vega = result.derivatives["sigma"]
    check(vega, derivative(call, "sigma", AT | {"x": np.ravel(x)}), 0.02)

    assert "du/dsigma" in str(result) and "D2u[0, 0]" in str(result)
    assert result.to_frame()["d_sigma_stderr"].tolist() == vega.stderr.tolist()
    assert "du/dsigma" in bp.plot(result).axes[-1].get_ylabel()
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    stored = bp.load_result(tmp_path).derivatives["sigma"]
    assert torch.allclose(stored.interval()[0].float(), vega.interval()[0])
    with pytest.raises(bp.ProblemError, match="checkpoint"):
        bp.estimate(option(), x, trees=8192, **options | {"derivatives": ["xx", "K"]})


def test_on_the_command_line(cli):
    run = cli(
        "problem=merton", "derivatives=[xx, sigma]", "rtol.sigma=0.02", "common=true", "seed=1"
    )
    assert run.status == 0, run.err
    vega = bp.load_result(run.folder).derivatives["sigma"]
    assert "du/dsigma" in run.out and vega.stderr + vega.bias < 0.021 * vega.value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derivatives": ["gamma"]}, "ask for the derivative in 'xx'"),
        ({"derivatives": ["sigm"]}, "sigma"),
        ({"derivatives": 3}, "list of names"),
        ({"derivatives": ["unused"]}, "No formula reads"),
        ({"derivatives": ["t"], "rtol": {"xx": 0.1}}, "xx"),
        ({"derivatives": ["t"], "rtol": {"t": -1}}, "above 0"),
        ({"common": "yes"}, "True or False"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.estimate(option(params={"unused": 1}), **options)


def test_backward_warns_when_it_is_mostly_noise():
    c = torch.tensor(0.0, requires_grad=True)
    noisy, clear = (heat(f"1 + c * {g}", params={"c": c}) for g in ("sin(50 * x)", "x^2"))
    bp.estimate(clear, trees=4096, strategy="plain", seed=15).value.backward()
    with pytest.warns(bp.ReliabilityWarning, match="mostly noise"):
        bp.estimate(noisy, trees=4096, strategy="plain", seed=15).value.backward()


@pytest.mark.parametrize(("t", "source"), [(0.46, 0.0), (0.51, 25.0), (0.56, 0.0)])
def test_the_derivative_in_time_does_not_straddle_a_pulse(t, source):
    problem = bp.Problem(1, 1, bp.Brownian(), "25 * (0.5 < t < 0.54)", "x^2")
    theta = bp.estimate(problem, t=t, derivatives=["t"], trees=20_000, seed=1).derivatives["t"]
    assert abs(theta.value + 1 + source) < 4 * theta.stderr + theta.bias < 2.5


@pytest.mark.parametrize(
    ("changes", "a", "exact"),
    [
        # Half the paths do not jump. u = exp(-1/2 + 0.7 (exp(-a^2 / 2) - 1)).
        ({"diffusion": bp.Jumps(bp.Brownian(), 0.7, "x + a * z")}, 1.0, -0.195518),
        ({"events": [bp.Event("a", "u + x^2")]}, 0.5, 1.0),
        # Less the mean of cos(X_T) times the local time at the walls, by their cosine series.
        ({"domain": bp.Box(-1, 1), "boundary": bp.Flux(0, "a")}, 0.0, -0.2625),
    ],
)
def test_a_param_that_moves_few_paths_or_none(changes, a, exact):
    problem = heat(params={"a": a}).replace(**changes)
    slope = bp.estimate(problem, derivatives=["a"], trees=8000, seed=1).derivatives["a"]
    assert_close(slope.value, slope.stderr, exact, abs(exact) / 40, slope.bias)


def test_a_coupon_of_zero_beside_a_right():
    """The coupons end when the holder stops, so they are worth less than their number, 3."""
    events = [bp.Exercise("0.7 + 0.3 * x", [0.4, 0.7]), bp.Event([0.2, 0.4, 0.7], "u + a")]
    problem = heat(params={"a": 0.0}, events=events)
    slope = bp.estimate(problem, derivatives=["a"], trees=2000, seed=1).derivatives["a"]
    down, up = (bp.estimate(problem.replace(a=a), trees=500, seed=1).value for a in (-0.02, 0.02))
    assert_close(slope.value, slope.stderr, (up - down) / 0.04, 0.02, slope.bias)


def test_a_param_that_moves_a_jump_in_the_payoff_of_a_right():
    problem = heat("0", params={"B": 0.5}, events=[bp.Exercise("x >= B", [0.5])])
    slope = bp.estimate(problem, derivatives=["B"], trees=8000, seed=1).derivatives["B"]
    assert_close(slope.value, slope.stderr, -norm.pdf(0.5, scale=0.5**0.5), 0.02, slope.bias)


def test_a_bumped_date_does_not_pass_the_time_of_a_point():
    problem = heat("1", "-u", params={"a": 0.501}, events=[bp.Event("a", "u + 5")])
    slope = bp.estimate(problem, t=0.5, derivatives=["a"], trees=500, seed=1).derivatives["a"]
    assert_close(slope.value, slope.stderr, -5 * math.exp(-0.001), 0.02, slope.bias)


def test_the_date_of_a_right_has_no_derivative():
    problem = heat(params={"a": 0.5}, events=[bp.Exercise("x", "a")])
    with pytest.raises(bp.ProblemError, match="a moves a date"):
        bp.estimate(problem, derivatives=["a"], trees=100, seed=1)


def test_theta_is_zero_where_a_right_at_all_times_is_used():
    with no_warnings():
        result = bp.estimate(bp.load("american_put"), 30, 0.5, derivatives=["t"], trees=32, seed=1)
    assert abs(result.derivatives["t"].value) < 0.01


def test_differences_across_a_kink_at_the_horizon_are_flagged():
    with pytest.warns(bp.ReliabilityWarning, match=r"\(bump\)"):
        result = bp.estimate(option(), 100.5, 1, derivatives=["K", "t"], trees=2000, seed=1)
    assert result.reliable and not any(each.reliable for each in result.derivatives.values())
