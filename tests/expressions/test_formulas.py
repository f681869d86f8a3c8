"""Formulas, polynomials, and the checks made when a `Problem` is built."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import heat
from hypothesis import assume, given
from hypothesis import strategies as st

import bptorch as bp
from bptorch.problems.problem import model_of
from bptorch.problems.terms import Place

POINT = torch.tensor([[0.3, -1.2, 2.0]], dtype=torch.float64)
SLOPE = torch.tensor([[0.5, 2.0, -1.0]], dtype=torch.float64)
PARAMS = {
    "b": [1, 2, 3],
    "A": [[1, 2, 0], [0, 1, 0], [3, 0, 1]],
    "twice": "2 * half",
    "half": 0.5,
    "α": np.float32(2),
}


def value(f):
    """`f` at `t = 0.25`, `POINT`, `u = 0.7` and `Du = SLOPE`."""
    t = torch.tensor([0.25], dtype=torch.float64)
    (equation,) = model_of(heat(f=f, dim=3, horizon=2, params=PARAMS)).equations
    return equation.f(Place(t, POINT), [torch.full_like(t, 0.7)], [SLOPE]).item()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-2^2 + 2^3^2 + 2**-1", 508.5),
        ("1 - 2 - 3 + 8 / 4 / 2", -3),
        ("t + T + d + pi + twice + α", 8.25 + math.pi),
        ("x[0] + x[-1] + x[d - 2] + b[1] + A[2][0]", 6.1),
        ("(x[0] < 1) + (0 < x[1] < 1) + (t == 0.25) + (t != 0.25) + sum(x >= 2)", 3),
        ("sum(x) + mean(x) * 3 + prod(x) + norm2(x) + norm(b)^2 + max(x) - min(x)", 24.21),
        ("sum(max(x, 0)) + min(t, 1) + sum(where(x > 0, b, t)) + dot(arange(d), x)", 9.6),
        ("sum(dot(A, x)) + sum([t, 1, x[0]] * b)", 2.75),
        (
            "sign(x[1]) * abs(x[1]) + log(exp(t)) + arctan(tan(t)) "
            "+ sqrt(t) + sigmoid(0) + tanh(0)",
            0.3,
        ),
        ("(u + 1)^2 - u * (u + 2)", 1),
        ("sum(Du) + Du[1] + dot(b, Du) + mean(Du) + dot(Du, x)", 1.5 + 2 + 1.5 + 0.5 - 4.25),
        ("norm2(Du) + sum(b * Du^2) + norm(Du)^2 + sum(Du^3)", 5.25 + 11.25 + 5.25 + 7.125),
        ("norm2(u * Du - x) / 2", (0.05**2 + 2.6**2 + 2.7**2) / 2),
        ("u − u³ + 2×10⁻¹ · π", 0.7 - 0.343 + 0.2 * math.pi),
        ("u^½ + 1½", 0.7**0.5 + 1.5),
        ("x[:1] * u + u^2", 0.21 + 0.49),
        ("sum(dot(sin(u) * A * t, x))", math.sin(0.7) * 0.25 * -0.4),
        (torch.square(bp.u) + torch.sum(bp.Du, -1) + torch.clamp(bp.u, max=0.5), 0.49 + 1.5 + 0.5),
        (torch.log1p(bp.u) + np.expm1(bp.u), math.log(1.7) + math.expm1(0.7)),
    ],
)
def test_vocabulary(formula, expected):
    assert value(formula) == pytest.approx(expected)


def test_python_arithmetic_builds_the_same_polynomial():
    f = (
        (lambda t, x: x[:, 0])
        + torch.tensor(2.0) * bp.u * bp.Du.dot(np.array([1, 2, 3]))
        - np.float64(0.5) * bp.Du.norm2()
        + (1 - bp.u) ** 2 / 4 * bp.Du[-1]
        + "sin(t)" * bp.Du.dot(lambda t, x: x)
        + (bp.Du - [1, 0, 0]).norm2()
        + bp.Du.sum()
    )
    formula = (
        "x[0] + 2*u*dot(b, Du) - norm2(Du)/2 + (1 - u)^2/4*Du[2] + sin(t)*dot(x, Du) "
        "+ norm2(Du - [1, 0, 0]) + sum(Du)"
    )
    assert value(f) == pytest.approx(value(formula))


def test_like_terms_merge_and_cancel():
    problem = heat(f="(u + Du)^2 - u^2 + x * Du * u")
    assert [term.label for term in problem._model.equations[0].terms] == [
        "u * dot(b, Du)",
        "dot(b, Du) * dot(b, Du)",
    ]


def test_like_terms_that_are_merged_twice_keep_their_sum():
    once = model_of(heat(f="Du[0] + 2 * Du[1] - u", dim=3)).merged
    t = torch.zeros(1, dtype=torch.float64)
    (equation,) = once.merged.equations
    assert equation.f(Place(t, POINT), [t + 0.7], [SLOPE]).item() == pytest.approx(3.8)


LEAVES = {"t": 0.25, "x[1]": -1.2, "2": 2, "0.5": 0.5, "sum(x)": 1.1}
UNKNOWNS = {"u": 0.7, "Du[1]": 2, "dot(b, Du)": 1.5, "norm2(Du)": 5.25}


def formulas(leaves, templates):
    def extend(parts):
        return st.builds(
            lambda template, a, b: template.format(a, b), st.sampled_from(templates), parts, parts
        )

    return st.recursive(st.sampled_from(sorted(leaves)), extend, max_leaves=7)


def directly(formula):
    for text, number in sorted({**UNKNOWNS, **LEAVES}.items(), key=lambda item: -len(item[0])):
        formula = formula.replace(text, f"({number})") if not text[0].isdigit() else formula
    return eval(formula.replace("^", "**"), {"sin": math.sin, "max": max, "abs": abs})


@given(
    formulas(
        LEAVES,
        ["{} + {}", "{} - {}", "{} * {}", "{} / (3 + abs({}))", "-{} * ({})^2", "max({}, sin({}))"],
    )
)
def test_the_parser_agrees_with_python(formula):
    assert value(formula) == pytest.approx(directly(formula), rel=1e-9, abs=1e-9)


@given(
    formulas(
        {**LEAVES, **UNKNOWNS},
        ["({} + {})", "({} - {})", "{} * {}", "({} - {})^2", "-({}) / 4 * {}"],
    )
)
def test_expansion_keeps_the_value(formula):
    assume(formula.count("^") < 4)
    assert value(formula) == pytest.approx(directly(formula), rel=1e-7, abs=1e-6)


TOKENS = [
    *"+-*/^()[],<²−.$':&|√e",
    "**",
    "u",
    "Du",
    "x",
    "t",
    "d",
    "b",
    "A",
    "0",
    "1",
    "2",
    "1e308",
    "sum(",
    "max(",
    "dot(",
    "norm(",
    "where(",
    "arange(",
    "log(",
]


@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_a_problem_or_a_problem_error(text):
    try:
        assert isinstance(heat(f=text, dim=3, params=PARAMS), bp.Problem)
    except bp.ProblemError as error:
        assert "nonlinearity" in str(error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda u, w: u}, r"takes \(u, w\)"),
        ({"f": "sin(Du)"}, "one value per coordinate"),
        ({"f": torch.sin(bp.unknown("v")[0])}, "unknown 'v'"),
        ({"terminal": "sin(u)"}, "Only the nonlinearity"),
        ({"f": "u * Du"}, "one value per coordinate"),
        ({"f": "alfa * u", "params": {"alpha": 1}}, "Did you mean 'alpha'"),
        ({"f": "cso(t)"}, "Did you mean 'cos'"),
        ({"f": "u u"}, r"Write products with \*"),
        ({"f": "Du[2]"}, "out of range"),
        ({"f": bp.Du[2]}, "out of range"),
        ({"f": bp.Du.dot([1, 2, 3])}, r"shape \(3,\)"),
        ({"f": bp.unknown("v")[0]}, "unknown 'v'"),
        ({"f": "__import__('os').getcwd()"}, "Expected"),
        ({"f": "9^9^9"}, "overflow"),
        ({"f": "(u + sum(Du))^10000"}, "too large"),
        ({"f": "(1 + u + Du[0] + Du[1] + sum(Du) + norm2(Du))^30"}, "too large"),
        ({"f": "(" * 99 + "u" + ")" * 99}, "nested"),
        ({"f": "u + " * 9999 + "u"}, "characters at most"),
        ({"terminal": "x"}, "must be a scalar"),
        ({"terminal": "u"}, "Only the nonlinearity"),
        ({"terminal": lambda x: x}, r"terminal returned shape \(3, 2\)"),
        ({"terminal": lambda x: x.sum()}, r"terminal returned shape \(\)"),
        ({"terminal": lambda t, x: t}, "terminal failed with TypeError"),
        ({"sigma": [1, 2, 3]}, "diffusion's sigma"),
        ({"sigma": "1 + t + x[0]^2"}, "Euler"),
        ({"params": {"a": "b", "b": "a"}}, "a -> b -> a"),
        ({"params": {"T": 1}}, "already has a meaning"),
        ({"dim": 0}, "dim"),
        ({"horizon": -1}, "horizon"),
        ({"x0": [1, 2, 3]}, "x0"),
        ({"f": {"u": "v", "v": "u"}}, "terminal must be a dict"),
        ({"f": {"u": "v", "v": "u"}, "terminal": {"u": 1}}, "no entry for the unknown 'v'"),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(bp.ProblemError, match=message):
        heat(**{"dim": 2, **changes})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: heat("2ˣ"), r"powers with \^"),
        (lambda: heat(f="x[:1] * Du", dim=3), "must be a scalar"),
        (lambda: heat(f="sum(Du[:101])", dim=200), "slice of a gradient"),
        (lambda: heat(sigma=lambda x: 1 + x**2), "t alone, and takes x"),
        (lambda: heat(sigma=lambda S: 0.2 * S), "t alone, and takes S"),
    ],
)
def test_what_could_be_misread_is_refused(build, message):
    with pytest.raises(bp.ProblemError, match=message):
        build()


@pytest.mark.parametrize("f", ["Norm(Du)^2", "Norm[Du]^2"])
def test_a_squared_norm_is_a_polynomial_in_any_spelling(f):
    assert model_of(heat(f=f, dim=2)).is_polynomial


def test_a_copy_of_a_model_knows_what_f_reads():
    (equation,) = pickle.loads(pickle.dumps(model_of(heat(f="sin(u)")))).equations
    assert not any(each.reads_t for each in equation.functions_of_f())


@pytest.mark.parametrize(
    "operation",
    [
        lambda u: max(u, 0),
        math.exp,
        torch.lgamma,
        lambda u: torch.sub(u, u**2, alpha=3),
        lambda u: torch.div(u, 2, rounding_mode="floor"),
    ],
)
def test_what_cannot_take_a_symbol_says_so(operation):
    with pytest.raises(bp.ProblemError, match=r"callable f\(t, x, u, Du\)"):
        operation(bp.u)


def test_a_constant_that_the_dtype_cannot_hold_is_named():
    with pytest.raises(bp.ProblemError, match="terminal is too large for torch.float32"):
        bp.estimate(heat("1e300"), trees=100)


def test_a_problem_is_immutable():
    sigma, params = torch.ones(2), {"a": 1}
    problem = heat(sigma=sigma, dim=2, params=params)
    before = bp.estimate(problem, trees=1000, seed=1).value
    sigma += 1
    params["a"] = 2
    assert bp.estimate(problem, trees=1000, seed=1).value == before and problem.params == {"a": 1}
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.dim = 3


def test_a_long_formula_works_and_can_be_sent():
    model = pickle.loads(pickle.dumps(heat("+".join(f"{k}*x[0]" for k in range(1500)))._model))
    assert model.g(0, torch.ones(1, 1)).item() == 1500 * 1499 / 2


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: bp.u ^ 2, r"u\*\*2"),
        (lambda: bp.Du @ torch.ones(2, 2), "from the left"),
        (lambda: heat(f="norm2(dot(Du, A))", dim=3, params=PARAMS), "from the left"),
        (lambda: bp.estimate(heat(dim=2), [torch.ones((), requires_grad=True), 0]), "torch.stack"),
    ],
)
def test_a_likely_slip_gets_its_remedy(mistake, remedy):
    with pytest.raises(bp.ProblemError, match=remedy):
        mistake()
