"""YAML as plain data: mappings, lists, numbers, booleans and text, of bounded size.

The document is built from the parser's events, so no tag is ever acted on and aliases are counted
as they expand. Scalars follow YAML 1.2: `1e-3` is a number, while `no` and `010` are not `False`
and 8.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from bptorch.errors import ProblemError, brief
from bptorch.files.text import decode, read_bytes

# Ample for a problem with a large matrix, yet they bound the time and memory that a file can take.
MAX_BYTES = 4 << 20
MAX_VALUES = 500_000  # each character of a text counts as one
MAX_DEPTH = 20
TITLE_SEARCH = 5000  # characters; the pattern for a title can be slow on a long text

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TITLE = re.compile(r"\A\s*[^\W\d][^:\n]*\n(?=\s*(?:#.*\n\s*)*\w+ *:)")


def read_text(path: Path) -> str:
    """The decoded text of a YAML file, with a title line made a comment."""
    text = decode(read_bytes(path, MAX_BYTES), path)
    text = re.sub(r"(?m)^[ \t]+$", "", text)
    if _TITLE.match(text[:TITLE_SEARCH]):
        return re.sub(r"\S", lambda first: "# " + first[0], text, count=1)
    return text


def parse_mapping(text: str, path: Path) -> dict[str, Any]:
    """The mapping that a YAML text holds."""
    try:
        events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        documents = _Builder(events, path).documents()
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else str(path)
        reason = getattr(error, "problem", None) or error
        raise ProblemError(
            f"{where}: not valid YAML ({reason}). Indent with spaces, write `key: value`, "
            "and put quotes around a formula that holds brackets or commas."
        ) from None
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ProblemError(f"{path} must hold one set of `key: value` lines.")
    return documents[0]


def _scalar(text: str) -> Any:
    if re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return float(text)
    return _WORDS.get(text.lower(), text)


class _Builder:
    """Builds values from the parser's events. `size` counts them, with every alias expanded."""

    def __init__(self, events: Iterator[Any], path: Path) -> None:
        self.events = events
        self.path = path
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0

    def documents(self) -> list[Any]:
        """The documents that are not empty."""
        values = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                values.append(self.build(next(self.events), 0))
        return [value for value in values if value is not None]

    def error(self, event: Any, message: str) -> ProblemError:
        return ProblemError(f"{self.path}, line {event.start_mark.line + 1}: {message}")

    def build(self, event: Any, depth: int) -> Any:
        """The value that starts at `event`."""
        before = self.size
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(
                    event, f"the alias {brief(event.anchor)} has no finished anchor before it."
                )
            value, size = self.anchors[str(event.anchor)]
            self.size += size
        elif event.tag:
            raise self.error(
                event, f"tags such as {brief(event.tag)} are not allowed in plain data. Remove it."
            )
        elif depth > MAX_DEPTH:
            raise self.error(event, f"values are nested more than {MAX_DEPTH} deep.")
        elif isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else _scalar(event.value)
            self.size += 1
            if isinstance(value, str):
                self.size += len(value)
        elif isinstance(event, yaml.SequenceStartEvent):
            self.size += 1
            value = [self.build(item, depth + 1) for item in self.until(yaml.SequenceEndEvent)]
        else:
            self.size += 1
            value = self.mapping(depth)
        if self.size > MAX_VALUES:
            raise self.error(
                event, f"the file is past the limit of {MAX_VALUES} values once aliases expand."
            )
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.size - before
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def mapping(self, depth: int) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for event in self.until(yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, "a key must be a word.")
            key = event.value.strip()
            value = self.build(next(self.events), depth + 1)
            if key in result:
                raise self.error(event, f"{brief(key)} is given twice. Keep one.")
            self.refuse_stray_comma(event, key, value)
            result[key] = value
        return result

    def refuse_stray_comma(self, event: Any, key: str, value: Any) -> None:
        """YAML reads `{a: 0,5}` as the keys `a` and `5`, and the line `a: 0,5` as text."""
        if value is None and not re.fullmatch(r"[^\W\d][\w./@ ]*", key):
            raise self.error(
                event, f"a comma cut a value before {brief(key)}. Quote it, or write 0.5 for 0,5."
            )
        ambiguous = isinstance(value, str) and re.fullmatch(r"[-+]?[0-9]+,[0-9]+", value)
        if ambiguous and key != "description":
            raise self.error(
                event, f"{brief(value)} may be a decimal or a list. Write 0.5 or [0, 5]."
            )
