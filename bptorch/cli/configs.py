"""The configs that can be chosen: the shipped ones, and those in a user's own folder.

A user's are read with the care given to problem files, and stored in memory. Hydra itself trips on
a byte-order mark, UTF-16 and `.yml`, and silently prefers a shipped file of the same name.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from bptorch.cli.schema import KEYS
from bptorch.errors import ProblemError, unknown_name
from bptorch.files.plain_yaml import parse_mapping, read_text
from bptorch.files.problem_files import CONF
from bptorch.problems import data as problem_data

GROUPS = ("problem", "strategy", "experiment", "case")
HEADINGS = {"problem": "problem=", "experiment": "+experiment="}  # of the groups in `--help`


def shipped_options() -> dict[str, list[str]]:
    """The choices of each shipped config group."""
    return {group: sorted(path.stem for path in (CONF / group).glob("*.yaml")) for group in GROUPS}


def listed(options: Mapping[str, Sequence[str]]) -> str:
    """For `--help`: a line for each problem and experiment, and one for the strategies."""
    lines = []
    for group, heading in HEADINGS.items():
        width = max(map(len, options[group]))
        lines += [
            heading,
            *(f"  {name:<{width}}  {_summary(group, name)}" for name in options[group]),
        ]
    lines += ["strategy=", f"  {', '.join(options['strategy'])}"]
    return "\n".join(lines).replace("$", "$$")  # Hydra's template would read a dollar


def _summary(group: str, name: str) -> str:
    """An experiment's title, or a problem's dimension and the first sentence of its file."""
    path = CONF / group / f"{name}.yaml"
    if not path.is_file():
        return "your own"
    text = path.read_text(encoding="utf-8")
    if group == "experiment":
        return re.findall(r"(?m)^  title: '?(.*?)'?$", text)[0]
    sentence = re.split(r"(?<=[a-z])\. [A-Zx]|\n", text.removeprefix("# "))[0].rstrip(".")
    return f"d = {parse_mapping(text, path)['dim']}. {sentence}"


def register(folder: Path, options: dict[str, list[str]], wanted: str) -> None:
    """Store the folder's configs and add them to `options`.

    A file that cannot be read is an error only if it is named: by `wanted`, which is the command
    line, or by another config.
    """
    if not folder.is_dir():
        raise ProblemError(f"The config folder {folder} does not exist. Check --config-dir.")
    failures = {}
    for path in _config_files(folder):
        *groups, name = path.relative_to(folder).with_suffix("").parts
        if groups and groups[0].lower() in GROUPS:  # whose choices may lie in further folders
            groups, name = [groups[0].lower()], "/".join([*groups[1:], name])
        group = "/".join(groups)
        taken = options.get(group, []) if group else ["config"]
        try:
            if name in taken:
                raise ProblemError(
                    f"{path} has the name of another config, which would hide it. Rename it."
                )
            package, data = _read(path, group)
        except ProblemError as error:
            failures[name] = error
            continue
        inner = "/".join([*groups, name]).rpartition("/")[0]
        package = package or (group if "/" in name else None)
        ConfigStore.instance().store(path.stem, data, inner or None, package, provider=str(folder))
        wanted += f" {data.get('defaults', '')}"
        if group and "/" not in group:
            options.setdefault(group, []).append(name)
    for name, failure in failures.items():
        if re.search(rf"\b{re.escape(name)}\b", wanted, re.IGNORECASE):
            raise failure


def _config_files(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("*"))
    for inner in [path for path in paths if path.is_dir()]:
        is_nested = inner.name.lower() in (*GROUPS, "hydra")
        paths += sorted(inner.rglob("*") if is_nested else inner.glob("*"))
    return [path for path in paths if path.suffix.lower() in (".yaml", ".yml") and path.is_file()]


def _read(path: Path, group: str) -> tuple[str | None, dict[str, Any]]:
    """A config's package, which is where Hydra puts it in the job's config, and its data."""
    text = read_text(path)
    data = parse_mapping(text, path)
    if group == "problem":
        if "${" in str(data) or "_target_" in str(data):
            raise ProblemError(
                f"{path}: a problem file is plain data, without ${{...}} or _target_. "
                "Use an experiment."
            )
        return None, _problem(data)
    package = "_global_" if group == "experiment" else None
    if header := re.search(r"(?im)^#\s*@package\s+(\S+)", text):
        package = header[1].lower()
    if package == "_global_" or not group:
        data = _whole_job(data, path)
    return package, data


def _whole_job(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """A config of top-level keys, checked. `problem: cos` becomes a choice in its defaults list."""
    data = problem_data.lower_keys(data)
    for key in data:
        if key not in (*KEYS, "defaults", "hydra"):
            raise ProblemError(f"{path}: {unknown_name('key', key, KEYS)}")
    defaults = [_lowered(entry) for entry in data.pop("defaults", None) or []]
    for key in ("problem", "strategy"):
        if isinstance(data.get(key), str):
            defaults.append({f"override /{key}": data.pop(key).lower()})
    if isinstance(data.get("problem"), dict):
        data["problem"] = _problem(data["problem"])
    for key in ("strategy", "study"):
        if isinstance(data.get(key), dict):
            data[key] = problem_data.lower_keys(data[key])
    return {"defaults": defaults, **data} if defaults else data


def _lowered(entry: Any) -> Any:
    """An entry of a defaults list, with the names of groups and shipped choices in lower case."""
    if not isinstance(entry, dict):
        return entry
    known = {name for names in shipped_options().values() for name in names}
    return {
        key.lower(): str(value).lower() if str(value).lower() in known else value
        for key, value in entry.items()
    }


def _problem(data: dict[str, Any]) -> dict[str, Any]:
    """Problem data with its own keys in lower case. Any other key may be a param, and is kept."""
    return {
        key.lower() if key.lower() in (*problem_data.KEYS, "format") else key: value
        for key, value in data.items()
    }
