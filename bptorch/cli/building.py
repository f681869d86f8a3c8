"""From a job's config to the arguments of `estimate`."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import hydra.utils
import numpy as np
from hydra.errors import InstantiationException

from bptorch.errors import ProblemError, unknown_name
from bptorch.expressions.namespace import Namespace
from bptorch.files import problem_files
from bptorch.files.tables import with_tables
from bptorch.learning.solution import Solution
from bptorch.problems import data as problem_data
from bptorch.problems.problem import Problem, model_of
from bptorch.strategies import names
from bptorch.strategies.base import Strategy

DEFAULT_PROBLEM = "cos"


def instantiated(value: Any) -> Any:
    """`value` with each mapping that has a `_target_` turned into the object that it names."""
    if not isinstance(value, Mapping):
        return value
    if "_target_" not in value:
        return {key: instantiated(entry) for key, entry in value.items()}
    try:
        if "kind" in value:  # laid over a shipped entry, whose other keys need not fit
            accepted = inspect.signature(hydra.utils.get_object(value["_target_"])).parameters
            value = {
                key: entry for key, entry in value.items() if key in accepted or key.startswith("_")
            }
        return hydra.utils.instantiate(value, _convert_="all")
    except (InstantiationException, ImportError, ValueError) as error:
        if isinstance(error.__cause__, TypeError):
            hint = "Name a class, or a function that returns the object, with its arguments."
        else:
            hint = "Is it importable?"
        raise ProblemError(
            f"Cannot build {value['_target_']}: {error.__cause__ or error}. {hint}"
        ) from error


def changed(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Problem data with `changes` laid over it. A change may name a key or a param."""
    result = {**data, "params": dict(data.get("params") or {})}
    params_first = sorted(changes, key=lambda key: key != "params")
    for key in params_first:
        if problem_data.names_a_param(key, result):
            result["params"][key] = changes[key]
        else:
            result[key] = _overlaid(key, result.get(key), changes[key])
    return problem_data.without_stale_exact(result, changes, data.get("params") or {})


def _overlaid(key: str, old: Any, new: Any) -> Any:
    """Two mappings merge, unless the new one names its kind: then it replaces the old one whole."""
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    if "kind" in new or "_target_" in new:
        return new
    if key in ("diffusion", "domain", "boundary") and "kind" in problem_data.lower_keys(old):
        old = problem_data.lower_keys(old)
    return {**old, **new}


def data_of_job(config: Mapping[str, Any], overrides: Mapping[str, str]) -> dict[str, Any]:
    """The job's problem as data: from a file, a choice or the default, with its overrides."""
    data = problem_data.checked(changed(_base(config, overrides), config["problem"]))
    data = with_tables(data, None)  # any that the command line or a config names
    _refuse_unused_params(data, overrides)
    # Hydra has merged the overrides into a chosen problem, so its first params are read afresh.
    touched = {key.split(".")[1] for key in overrides if key.startswith("problem.")}
    chosen = overrides.get("problem", "").lower()
    shipped = problem_files.read(chosen) if chosen in problem_files.shipped() else {}
    return problem_data.without_stale_exact(data, touched, shipped.get("params") or {})


def _base(config: Mapping[str, Any], overrides: Mapping[str, str]) -> dict[str, Any]:
    """The data over which the config's `problem` is laid; empty if that is a whole problem."""
    if config["file"]:
        if "problem" in overrides:
            raise ProblemError(
                "Both problem= and file= are given. Keep one; problem.dim=... applies to either."
            )
        return problem_files.read(config["file"])
    required = {"dim", "horizon", "nonlinearity", "terminal"}
    if "problem" in overrides or required <= set(config["problem"]):
        return {}
    return problem_files.read(DEFAULT_PROBLEM)


def _refuse_unused_params(data: Mapping[str, Any], overrides: Mapping[str, str]) -> None:
    """An override of a param that no formula mentions is most likely misspelt."""
    entries = [value for key, value in data.items() if key != "params"]
    formulas = str(entries + list(data["params"].values()))
    for key in overrides:
        if not key.startswith("problem.params."):
            continue
        name = key.removeprefix("problem.params.")
        word = re.escape(name)
        # The name as a word of a formula, and not as the key of a mapping.
        if not re.search(rf"(?<![\w']){word}\b|'{word}\b(?!':)", formulas):
            others = [other for other in data["params"] if other != name]
            raise unknown_name("or unused param", name, others)


def problem(data: Mapping[str, Any]) -> Problem:
    """The problem that the data describes. Configs may hold a `_target_`; problem files never."""
    return problem_data.build(instantiated(data))


def strategy(entry: Any) -> Strategy:
    """The strategy that a config entry describes."""
    return names.resolve(instantiated("auto" if entry is None else entry))


def surrogate(entry: Any, of: Problem) -> Any:
    """The surrogate that a config entry describes: a saved `Solution`, or a `_target_`."""
    return Solution.load(entry, of) if isinstance(entry, str) else instantiated(entry)


def numbers(name: str, value: Any, of: Problem) -> Any:
    """`x` or `t`, which on the command line may be a formula such as `1.5 * T / sqrt(d)`."""
    if not isinstance(value, str):
        return value
    unknowns = [equation.name for equation in model_of(of).equations]
    space = Namespace(of.dim, of.horizon, of.params or {}, unknowns)
    function = space.function(name, value, [(), (of.dim,)] if name == "x" else [()])
    if function.field.varies:
        raise ProblemError(f"{name} must be a fixed number, and depends on t or x.")
    return np.asarray(function.constant(space.x0))
