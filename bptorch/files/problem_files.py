"""Problem files: plain data to a `Problem`."""

import inspect
import os
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from bptorch.diffusions.brownian import Brownian
from bptorch.diffusions.euler import Euler
from bptorch.diffusions.frozen_drift import FrozenDrift
from bptorch.diffusions.geometric_brownian import GeometricBrownian
from bptorch.diffusions.ornstein_uhlenbeck import OrnsteinUhlenbeck
from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.files.plain_yaml import parse_mapping, read_text
from bptorch.problems.domain import Ball, Box
from bptorch.problems.problem import Problem

FORMAT = 1
KEYS = tuple(inspect.signature(Problem).parameters)
DIFFUSIONS = {
    "brownian": Brownian,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
    "geometric_brownian": GeometricBrownian,
    "frozen_drift": FrozenDrift,
    "euler": Euler,
}
DOMAINS = {"box": Box, "ball": Ball}
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
T = TypeVar("T")


def load(name_or_path: str | os.PathLike[str], **changes: Any) -> Problem:
    """A shipped problem by its name, or the problem in a YAML file.

    Keywords replace top-level entries or params: `load("cos", dim=20, c=0.1)`.
    """
    data = read(name_or_path)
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
    return build(without_stale_exact(data, changes, params))


def names_a_param(key: str, data: Mapping[str, Any]) -> bool:
    """Whether a change by this name is one of a param. A param may be named `domain`."""
    is_free = key not in KEYS or (key in ("domain", "boundary") and data.get("domain") is None)
    return is_free and key in (data.get("params") or {})


def without_stale_exact(
    data: Mapping[str, Any], changed: Collection[str], old_params: Mapping[str, Any]
) -> dict[str, Any]:
    """The data without its `exact`, if the equation was changed and the solution was not.

    A param that was a formula is part of the equation. One that was a number is a setting, which
    `exact` follows.
    """
    params = data["params"] if isinstance(data.get("params"), Mapping) else {}
    rewritten = any(
        isinstance(old, str) and str(params.get(name)) != old for name, old in old_params.items()
    )
    replaced = any(
        key in changed for key in ("nonlinearity", "terminal", "diffusion", "domain", "boundary")
    )
    result = dict(data)
    if (rewritten or replaced) and "exact" not in changed:
        result.pop("exact", None)
    return result


def shipped() -> list[str]:
    """The names of the shipped problems."""
    return sorted(path.stem for path in (CONF / "problem").glob("*.yaml"))


def read(name_or_path: str | os.PathLike[str]) -> dict[str, Any]:
    """The data of a shipped problem or a problem file, with its keys checked and in lower case."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise ProblemError(
            f"Give the name of a problem or the path of a file, not {brief(name_or_path)}."
        )
    path = Path(os.path.expanduser(name_or_path))
    if isinstance(name_or_path, str) and name_or_path.lower() in shipped():
        path = CONF / "problem" / f"{name_or_path.lower()}.yaml"
    elif len(path.parts) == 1 and not path.suffix and not os.path.exists(path):
        raise unknown_name("problem", str(path), shipped())
    return checked(parse_mapping(read_text(path), path))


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
    return call_with("a problem", Problem, arguments)


def by_kind(what: str, entry: Any, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    """The object that a name or `{kind: name, ...}` describes. Anything else is passed through."""
    if not isinstance(entry, str | Mapping):
        return entry
    arguments = {"kind": entry} if isinstance(entry, str) else lower_keys(entry)
    kind = arguments.pop("kind", None)
    for name, make in kinds.items():
        if isinstance(kind, str) and re.sub("[-_ ]", "", kind.lower()) == name.replace("_", ""):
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
