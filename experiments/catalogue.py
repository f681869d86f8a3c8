"""Problems with known values at `(0, x0)`, from easy to hopeless. No value comes from sampling."""

import math
from typing import Any, NamedTuple

import yaml

import bptorch as bp
from bptorch.files.problem_files import CONF
from bptorch.studies.reference import reference


class Case(NamedTuple):
    """A problem and its value, which is infinite if the solution has blown up."""

    label: str
    problem: bp.Problem
    exact: float


def shipped(name: str, exact: float | None = None, **changes: float) -> Case:
    """A shipped problem, by default with its closed form or its value by finite differences."""
    problem = bp.load(name, **changes)
    exact = reference(problem) if exact is None else exact
    assert exact is not None, f"{name} has no reference"
    keys = {"dim": "d", "horizon": "T"}
    settings = [f"{keys.get(key, key)} = {value:g}" for key, value in changes.items()]
    return Case(", ".join([name, *settings]), problem, exact)


def far_call(strike: float) -> Case:
    """A discounted call on a standard normal in d = 4, `strike` deviations out of the money."""
    problem = bp.Problem(
        4, 1, bp.Brownian(), "-0.05 * u", "max(sum(x) / 2 - K, 0)", params={"K": strike}
    )
    density = math.exp(-(strike**2) / 2) / math.sqrt(2 * math.pi)
    upper_tail = math.erfc(strike / math.sqrt(2)) / 2
    price = density - strike * upper_tail
    return Case(f"a call {strike:g} deviations out of the money", problem, math.exp(-0.05) * price)


def suite_references(suite: str = "suite") -> dict[str, tuple[Any, float]]:
    """The value of each problem of a shipped suite, and its uncertainty."""
    text = (CONF / f"experiment/{suite}.yaml").read_text(encoding="utf-8")
    cases = yaml.safe_load(text)["study"]["cases"]
    return {name: (case["reference"], case.get("uncertainty", 0.0)) for name, case in cases.items()}
