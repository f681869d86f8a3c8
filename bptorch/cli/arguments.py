"""Command-line overrides, rewritten so that Hydra takes them as a person would type them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from bptorch.cli.schema import KEYS
from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.problems.data import KEYS as PROBLEM_KEYS

_OVERRIDE = re.compile(r"(?P<prefix>\+{0,2}|~)(?P<key>[^\W\d][\w./@-]*)=(?P<value>.*)", re.DOTALL)
_SAFE = re.compile(r"[A-Za-z0-9_.+-]*|'.*'|\".*\"", re.DOTALL)
_SWEEP = re.compile(r"(range|choice|glob|interval|sort|shuffle)\(.*\)")
# Sections whose keys the schema does not list.
_OPEN = ("vary", "problem", "strategy", "surrogate", "executor", "atol", "rtol")
_LISTS_OF_NAMES = ("study.only", "derivatives")  # and no formulas
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir")
_NUMERIC = ("x", "t", "trees", "atol", "rtol", "max_seconds", "seed", "runs", "workers")


def rewrite(argument: str, options: Mapping[str, Sequence[str]], multirun: bool) -> str:
    """One argument in Hydra's grammar. `options` lists the choices of each config group."""
    if re.fullmatch(r"[^-=][^=]*\.ya?ml", argument, re.IGNORECASE):
        argument = f"file={argument}"
    match = _OVERRIDE.fullmatch(argument)
    if not match:
        if argument.lower() in options["problem"]:
            raise ProblemError(f"A shipped problem needs its key. Write problem={argument}.")
        _refuse_habit(argument)
    if match and match["key"] in _FOLDERS:
        return f"{match['prefix']}{match['key']}={_quoted(match['value'])}"
    if not match or _is_for_hydra_alone(match["prefix"], match["key"]):
        return argument
    prefix = match["prefix"]
    value = match["value"].strip()
    top, *rest = match["key"].split(".")
    top = top.lower()
    if top not in (*KEYS, *options):
        if top in PROBLEM_KEYS:
            key = ".".join(["problem", top, *rest])
            raise ProblemError(f"{top} belongs to the problem. Write {key}={value}.")
        raise unknown_name("key", top, [*KEYS, "experiment"])
    if not rest:
        _refuse_value(top, value, multirun)
    if top in options and not rest and not value.startswith("{") and value != "null":
        return _group_override(prefix, top, value, options[top])
    if top == "problem" and "${" in value:
        raise ProblemError(
            f"{brief(value)} is not a formula: a problem cannot use ${{...}}. Write the value."
        )
    if rest and top in _OPEN:
        prefix = "++"  # set the key, whether or not it is there already
        if rest[0].lower() in PROBLEM_KEYS:
            rest[0] = rest[0].lower()
    if (key := ".".join([top, *rest])) in _LISTS_OF_NAMES and value != "null":
        names = (name.strip("'\" ") for name in _split(value.removeprefix("[").removesuffix("]")))
        return f"{key}=[{','.join(map(_quoted, filter(None, names)))}]"
    return f"{prefix}{_in_ascii('.'.join([top, *rest]))}={_value(value, multirun)}"


def _in_ascii(key: str) -> str:
    """Hydra's keys are ASCII, and a param's name need not be."""
    return re.sub(r"[^\x00-\x7f]", lambda letter: f"_u{ord(letter[0]):x}_", key)


def as_typed(entry: Any) -> Any:
    """A config or its overrides, with each key as it was before `rewrite`."""
    if not isinstance(entry, Mapping):
        return entry

    def typed(key: Any) -> Any:
        if not isinstance(key, str):
            return key
        return re.sub(
            r"_u([89a-f][0-9a-f]|[0-9a-f]{3,5})_", lambda code: chr(int(code[1], 16)), key
        )

    return {typed(key): as_typed(value) for key, value in entry.items()}


def _refuse_habit(argument: str) -> None:
    """Raise for a flag or a file name as other programs take them."""
    flag = re.fullmatch(r"--?([\w.-]+)(?:=(.*))?", argument)
    if flag:
        key = flag[1].lower().replace("-", "_")
        key = f"problem.{key}" if key in PROBLEM_KEYS else key
        if key.split(".")[0] in KEYS:
            raise ProblemError(
                f"Settings are written as {key}={flag[2] or 'VALUE'}, not {argument}."
            )
    elif re.search(r"\.(csv|npy)$", argument, re.IGNORECASE) and "=" not in argument:
        raise ProblemError(f"A file of points needs its key. Write points={argument}.")


def _refuse_value(key: str, value: str, multirun: bool) -> None:
    """Raise for a number with a suffix, or a list without brackets."""
    suffixed = re.fullmatch(r"([0-9.]+) ?([kKmMbBgG])", value)
    if suffixed and key in ("trees", "runs"):
        exponent = {"k": 3, "m": 6, "b": 9, "g": 9}[suffixed[2].lower()]
        raise ProblemError(f"Numbers take no suffix. Write {key}={suffixed[1]}e{exponent}.")
    if key in _NUMERIC and not multirun and len(_split(value)) > 1:
        as_list = f"For a list, write '{key}=[{value}]'. " if key in ("x", "t") else ""
        raise ProblemError(
            f"{key}={value} has a comma. {as_list}For a sweep over the values, add -m. Write "
            "decimals with a point."
        )


def _is_for_hydra_alone(prefix: str, key: str) -> bool:
    """Whether an override is a deletion, one of Hydra's own settings, or names a package."""
    return prefix == "~" or bool(re.match(r"hydra\b", key)) or "@" in key


def _group_override(prefix: str, group: str, value: str, choices: Sequence[str]) -> str:
    """The choice of one or more configs from a group, with the prefix that the group needs."""
    if group == "experiment":
        prefix = "+"
    elif group in ("problem", "strategy"):
        prefix = ""
    if not _SWEEP.fullmatch(value):
        value = ",".join(_choice(group, name.strip("'\" "), choices) for name in _split(value))
    return f"{prefix}{group}={value}"


def _value(text: str, multirun: bool) -> str:
    """The right side of an override. Only in a multirun do its commas separate jobs."""
    if "${" in text or (multirun and _SWEEP.fullmatch(text)):
        return text
    if multirun:
        return ",".join(map(_quoted, _split(text)))
    return _quoted(text)


def _choice(group: str, name: str, choices: Sequence[str]) -> str:
    """The choice that `name` means, in any letter case and with or without its suffix."""
    stem = re.sub(r"\.ya?ml$", "", name, flags=re.IGNORECASE)
    if stem in choices:
        return stem
    for choice in choices:
        if choice.lower() == stem.lower():
            return choice
    error = unknown_name(group, name, choices)
    if group == "problem":
        raise ProblemError(f"{error} For a problem file, write file=PATH.")
    raise ProblemError(f"{error} For your own, add --config-dir.")


def _split(text: str) -> list[str]:
    """The text split at the commas outside brackets and quotes."""
    parts = [""]
    depth = 0
    quote = ""  # the mark that opened the quotation we are in
    for character in text:
        if quote:
            if character == quote:
                quote = ""
        elif character in "'\"":
            quote = character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _quoted(value: str) -> str:
    """One value, quoted wherever Hydra would trip on it. Lists and mappings keep their form."""
    if _SAFE.fullmatch(value):
        return value
    if re.fullmatch(r"\[[-+0-9.eE,\s\[\]]*\]", value):
        if re.search(r"[0-9]\s+[-+.0-9]", value):  # without its space, [1 2] would be [12]
            return f"'{value}'"
        return "".join(value.split())
    if value.startswith("{") and value.endswith("}"):
        pairs = [_quoted_pair(entry) for entry in _split(value[1:-1]) if entry]
        return "{" + ",".join(pairs) + "}"
    if value.startswith("[{") and value.endswith("}]"):
        return "[" + ",".join(map(_quoted, _split(value[1:-1]))) + "]"
    return "'" + re.sub(r"(\\*)('|$)", _escaped, value) + "'"


def _quoted_pair(entry: str) -> str:
    key, _, value = entry.partition(":")
    key = _in_ascii(key.strip(' "'))
    return f"{key}:{_quoted(value.strip())}"


def _escaped(match: re.Match[str]) -> str:
    """Hydra wants backslashes doubled before a quote or the end, and the quote itself escaped."""
    backslashes, quote = match.groups()
    doubled = backslashes * 2
    return doubled + "\\'" if quote else doubled
