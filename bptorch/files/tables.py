"""Params that a problem file keeps in a file beside it: `.npy`, or CSV as people save it.

A header of words, a column of labels, and the row and column that pandas adds are passed over.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.files.csv_cells import NUMBER, Row, array_or_text, numbers, rows_of
from bptorch.problems.data import lower_keys

MAX_BYTES = 16 << 20
SUFFIXES = (".csv", ".tsv", ".txt", ".npy")
KEYS = ("file", "column", "labels")


def with_tables(data: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """Problem data with each param that names a file replaced by that file's numbers.

    The file must lie in the `folder`, or below it. With no folder it may be anywhere.
    """
    params = dict(data.get("params") or {})
    for name, entry in params.items():
        if isinstance(entry, str) and entry.strip().lower().endswith(SUFFIXES):
            entry = {"file": entry}
        if isinstance(entry, Mapping) and "file" in (entry := lower_keys(entry)):
            try:
                params[name] = _read(entry, folder).tolist()
            except ProblemError as error:
                raise ProblemError(f"In param {name}: {error}") from None
    return {**data, "params": params} if params else dict(data)


def _read(entry: Mapping[str, Any], folder: Path | None) -> np.ndarray:
    for key in set(entry) - set(KEYS):
        raise unknown_name("key", key, KEYS)
    name = Path(str(entry["file"]).strip().replace("\\", "/"))
    path = name.expanduser() if folder is None else folder / name
    if folder is not None and not path.resolve().is_relative_to(folder.resolve()):
        raise ProblemError(f"{name} is not beside the problem file. Move it to {folder}.")
    content = array_or_text(path, MAX_BYTES)
    if isinstance(content, str):
        return _of_text(rows_of(content, path), entry, path)
    if len(entry) > 1:
        raise ProblemError(f"{path} has neither names nor labels. Give only its name.")
    return content.squeeze() if content.size > 1 else content


def _of_text(rows: list[Row], entry: Mapping[str, Any], path: Path) -> np.ndarray:
    header, rows = _header_and_data(rows, path)
    width = len(rows[0].cells)
    has_labels = width > 1 and not any(NUMBER.fullmatch(row.cells[0]) for row in rows)
    if header is not None and width > 1:  # an empty corner, or a word above the rows' own knots
        corner, *others = header.cells
        is_of_knots = all(map(NUMBER.fullmatch, others))
        has_labels |= not corner or corner.startswith("Unnamed") or is_of_knots

    if "labels" in entry:
        if entry["labels"] not in ("rows", "columns"):
            raise unknown_name("labels", entry["labels"], ["rows", "columns"])
        if header is None or not has_labels:
            raise ProblemError(f"{path} has no labels in its first row and column. Add them.")
        if entry["labels"] == "rows":
            return numbers(rows, [0], path)[:, 0]
        return numbers([header], list(range(1, width)), path)[0]
    if "column" in entry:
        names = [cell.lower() for cell in header.cells] if header else []
        if (wanted := str(entry["column"]).strip().lower()) not in names:
            raise unknown_name(f"column of {path}", entry["column"], header.cells if header else [])
        return numbers(rows, [names.index(wanted)], path)[:, 0]
    return numbers(rows, list(range(has_labels, width)), path).squeeze()


def _header_and_data(rows: list[Row], path: Path) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows of data. Titles above the header are dropped."""

    def is_data(row: Row) -> bool:
        """A full row with any number in it is data, so that a typo is reported and not skipped."""
        is_full = len(row.cells) == len(rows[-1].cells)
        return all(map(NUMBER.fullmatch, row.cells)) or (
            is_full and any(map(NUMBER.fullmatch, row.cells))
        )

    first = next((place for place, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        raise ProblemError(f"{path} holds no numbers. Write one row of the table on each line.")
    top, below = rows[first], rows[first + 1 :]
    is_labelled = bool(below) and all(NUMBER.fullmatch(row.cells[0]) for row in below)
    has_corner = len(top.cells) > 1 and not NUMBER.fullmatch(top.cells[0])
    if below and has_corner and (is_labelled or not top.cells[0] or _heads_labels(top, below)):
        return top, below
    counts_columns = top.cells == [str(k) for k in range(len(top.cells))]
    if below and counts_columns and all("." in cell for row in below for cell in row.cells):
        raise ProblemError(
            f"{path}, line {top.line}: {brief(','.join(top.cells))} may be numbers, or the header "
            "that pandas writes. Save it with header=False, or write 0.0 for 0."
        )
    fitting = [row for row in rows[:first] if len(row.cells) == len(top.cells)]
    return fitting[-1] if fitting else None, rows[first:]


def _heads_labels(top: Row, below: list[Row]) -> bool:
    """Whether the top row starts with a plain word, above labels such as 6M or dates."""
    has_digit = [any(map(str.isdigit, row.cells[0])) for row in (top, *below)]
    return all(has_digit[1:]) and not has_digit[0]
