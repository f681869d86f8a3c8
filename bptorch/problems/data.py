"""A problem as plain data, as files and results hold it, and changes to that data."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from bptorch.diffusions.brownian import Brownian
from bptorch.diffusions.euler import Euler
from bptorch.diffusions.frozen_drift import FrozenDrift
from bptorch.diffusions.geometric_brownian import GeometricBrownian
from bptorch.diffusions.heston import Heston
from bptorch.diffusions.jumps import Jumps
from bptorch.diffusions.ornstein_uhlenbeck import OrnsteinUhlenbeck
from bptorch.diffusions.square_root import SquareRoot
from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.expressions.arrays import as_array
from bptorch.expressions.symbolic import as_formula, is_symbolic
from bptorch.problems.conditions import Faces, Flux, refuse_other_spellings
from bptorch.problems.domain import Ball, Box, Difference, Intersection, LevelSet, Union
from bptorch.problems.events import Event, Exercise
from bptorch.problems.problem import Problem, arguments_of

FORMAT = 1
KEYS = tuple(inspect.signature(Problem).parameters)
DIFFUSIONS = {
    "brownian": Brownian,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
    "geometric_brownian": GeometricBrownian,
    "frozen_drift": FrozenDrift,
    "euler": Euler,
    "square_root": SquareRoot,
    "heston": Heston,
    "jumps": Jumps,
}
SETS = {"intersection": Intersection, "union": Union, "difference": Difference}
DOMAINS = {"box": Box, "ball": Ball, "level_set": LevelSet, **SETS}
CONDITIONS = {"flux": Flux, "faces": Faces}
EVENTS = {"event": Event, "exercise": Exercise}
_KINDS: dict[type, str] = {
    cls: name for name, cls in (DIFFUSIONS | DOMAINS | CONDITIONS | EVENTS).items()
}
T = TypeVar("T")


def changed(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The data with top-level entries or params replaced."""
    data = dict(data)
    params = data.get("params") or {}
    for key, value in changes.items():
        if key == "params" and isinstance(value, Mapping):
            data["params"] = {**(data.get("params") or {}), **value}
        elif key in KEYS and not names_a_param(key, data):
            data[key] = value
        elif key in params:
            data["params"] = {**data["params"], key: value}
        else:
            raise unknown_name("keyword", key, [*KEYS, *params])
    return without_stale_exact(data, changes, params)


def names_a_param(key: str, data: Mapping[str, Any]) -> bool:
    """Whether a change by this name is one of a param. A param may be named `domain`."""
    owner = {"domain": "domain", "boundary": "domain", "events": "events"}.get(key)
    is_free = key not in KEYS or (owner is not None and data.get(owner) is None)
    return is_free and key in (data.get("params") or {})


def without_stale_exact(
    data: Mapping[str, Any], changed: Collection[str], old_params: Mapping[str, Any]
) -> dict[str, Any]:
    """The data without its `exact`, if the equation was changed and the solution was not.

    A param that was a formula is part of the equation. One that was a number is a setting, which
    `exact` follows.
    """
    params = data["params"] if isinstance(data.get("params"), Mapping) else {}
    formulas = {
        name: as_formula(old)
        for name, old in old_params.items()
        if isinstance(old, str) or (is_symbolic(old) and old.free_symbols)
    }
    rewritten = any(str(as_formula(params.get(name))) != old for name, old in formulas.items())
    of_equation = "nonlinearity", "terminal", "diffusion", "domain", "boundary", "events"
    replaced = any(key in changed for key in of_equation)
    result = dict(data)
    if (rewritten or replaced) and "exact" not in changed:
        result.pop("exact", None)
    return result


def lower_keys(data: Mapping[Any, Any]) -> dict[str, Any]:
    """The mapping with its keys in lower case."""
    result: dict[str, Any] = {}
    for key, value in data.items():
        if str(key).lower() in result:
            raise ProblemError(f"{brief(key)} is given twice, in different letter cases. Keep one.")
        result[str(key).lower()] = value
    return result


def checked(data: Mapping[str, Any]) -> dict[str, Any]:
    """Problem data with its format and keys checked, and keys in lower case."""
    result = lower_keys(data)
    version = result.pop("format", FORMAT)
    if version not in (FORMAT, str(FORMAT)):
        raise ProblemError(
            f"This release reads problem files of format {FORMAT}, not {brief(version)}. "
            "Upgrade it."
        )
    for key in result:
        if key not in KEYS:
            raise unknown_name("key of a problem", key, KEYS)
    if not isinstance(result.get("params"), Mapping | None):
        raise ProblemError(f"params must be `name: value` pairs, not {brief(result['params'])}.")
    return result


def build(data: Mapping[str, Any]) -> Problem:
    """The problem that `data` describes."""
    arguments = dict(data)
    diffusion = arguments.get("diffusion")
    if isinstance(diffusion, Mapping) and "kind" not in lower_keys(diffusion):
        # Only a system may have one diffusion for each unknown.
        if not isinstance(arguments.get("nonlinearity"), Mapping):
            raise ProblemError(f"diffusion needs a kind, one of: {', '.join(DIFFUSIONS)}.")
        arguments["diffusion"] = {
            name: by_kind("diffusion", entry, DIFFUSIONS) for name, entry in diffusion.items()
        }
    elif diffusion is not None:
        arguments["diffusion"] = by_kind("diffusion", diffusion, DIFFUSIONS)
    arguments["domain"] = by_kind("domain", arguments.get("domain"), DOMAINS)
    boundary, f = arguments.get("boundary"), arguments.get("nonlinearity")
    if isinstance(boundary, Mapping) and set(boundary) & set(f if isinstance(f, Mapping) else "u"):
        arguments["boundary"] = {name: _condition(entry) for name, entry in boundary.items()}
    else:
        arguments["boundary"] = _condition(boundary)
    events = arguments.get("events")
    if isinstance(events, Mapping | list | tuple):
        arguments["events"] = [*map(_event, [events] if isinstance(events, Mapping) else events)]
    return call_with("a problem", Problem, arguments)


def _condition(entry: Any) -> Any:
    """A condition. A mapping with no kind is `faces` if it has sides, and else a `flux`."""
    if isinstance(entry, list):
        return [*map(_condition, entry)]
    if not isinstance(entry, Mapping):
        return entry
    entry = {key: _condition(each) for key, each in lower_keys(entry).items()}
    entry = {"kind": "faces" if {"low", "high"} & set(entry) else "flux"} | entry
    refuse_other_spellings("boundary", entry["kind"], allowed=CONDITIONS)
    return by_kind("boundary", entry, CONDITIONS)


def _event(entry: Any) -> Any:
    """An event. A mapping with no kind is an `exercise` if it has a payoff."""
    if isinstance(entry, Mapping):
        entry = lower_keys(entry)
        entry = {"kind": "exercise" if "payoff" in entry else "event"} | entry
    return by_kind("event", entry, EVENTS)


def by_kind(what: str, entry: Any, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    """The object that a name or `{kind: name, ...}` describes. Anything else is passed through."""
    if not isinstance(entry, str | Mapping):
        return entry
    arguments: dict[str, Any] = {"kind": entry} if isinstance(entry, str) else lower_keys(entry)
    kind = arguments.pop("kind", None)
    for name, make in kinds.items():
        if isinstance(kind, str) and re.sub("[-_ ]", "", kind.lower()) == name.replace("_", ""):
            if make is Jumps:
                arguments["diffusion"] = by_kind(what, arguments.get("diffusion"), kinds)
            if name in SETS and isinstance(arguments.get("of"), list | tuple):
                arguments["of"] = [by_kind(what, each, kinds) for each in arguments["of"]]
            return call_with(f"the {what} {name}", make, arguments)
    raise unknown_name(f"kind of {what}", kind, kinds)


def call_with(what: str, make: Callable[..., T], arguments: Mapping[str, Any]) -> T:
    """`make(**arguments)`, with a misspelt or missing key named."""
    parameters = inspect.signature(make).parameters
    for key in arguments:
        if key not in parameters:
            raise unknown_name(f"key of {what}", key, parameters)
    required = [key for key, entry in parameters.items() if entry.default is entry.empty]
    missing = [key for key in required if arguments.get(key) is None]
    if missing:
        raise ProblemError(f"No value for {', '.join(missing)} in {what}. Add it.")
    return make(**{key: value for key, value in arguments.items() if value is not None})


def to_data(problem: Problem) -> dict[str, Any] | None:
    """What a problem file would hold; `None` if the problem has a part that is code."""
    try:
        return {k: _plain(each) for k, each in arguments_of(problem).items() if each is not None}
    except ProblemError:
        return None


def _plain(value: Any) -> Any:
    value = as_formula(value)
    if type(value) in _KINDS:
        given = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return _plain({"kind": _KINDS[type(value)], **given})
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple | set | frozenset | range):
        return [_plain(entry) for entry in value]
    if type(value) is float:
        return value if math.isfinite(value) else str(value)  # JSON has no infinity
    if type(value) in (str, int, bool):
        return value
    if callable(value) or hasattr(value, "__torch_function__") and not hasattr(value, "shape"):
        raise ProblemError("It is code.")
    return _plain(as_array(value).tolist())
