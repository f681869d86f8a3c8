"""Problem files: shipped ones by name, and users' by path."""

import os
from pathlib import Path
from typing import Any

from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.files.plain_yaml import parse_mapping, read_text
from bptorch.files.tables import with_tables
from bptorch.problems.data import build, changed, checked
from bptorch.problems.problem import Problem

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def load(name_or_path: str | os.PathLike[str], **changes: Any) -> Problem:
    """A shipped problem by its name, or the problem in a YAML file.

    Keywords replace top-level entries or params: `load("cos", dim=20, c=0.1)`.
    """
    return build(changed(read(name_or_path), changes))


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
    return with_tables(checked(parse_mapping(read_text(path), path)), path.parent)
