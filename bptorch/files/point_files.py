"""Files of query points: `.npy`, or CSV as spreadsheets and people write it.

A text file has one point on each line. Its delimiter, decimal mark and header are inferred, and
titles and comments are passed over. Whatever could be read in two ways is refused.
"""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bptorch.errors import ProblemError, ReliabilityWarning, brief
from bptorch.files.csv_cells import (
    NUMBER,
    Row,
    array_or_text,
    delimiter_of,
    filled_lines,
    numbers,
    split,
)
from bptorch.problems.columns import columns_by_name, is_known

MAX_BYTES = 256 << 20  # the whole file is held in memory

_NUMERIC_START = re.compile(r"[-+.,]*[0-9]|[-+]?(nan|inf|infinity)$|#", re.IGNORECASE)


class PointFile(NamedTuple):
    """The times `(n,)` if the file has them, the points `(n, d)`, and its names for the axes."""

    t: np.ndarray | None
    x: np.ndarray
    names: list[str]


def read_points(path: Path, dim: int) -> PointFile:
    """The points in a file."""
    content = array_or_text(path, MAX_BYTES)
    if not isinstance(content, str):
        return PointFile(None, _as_points(content, path, dim), [])
    header, rows = _table(content, path, dim)
    if header is None and (header := _pandas_header(rows, path)):
        rows = rows[1:]
    time, columns = _columns(header, rows[0], path, dim)
    names = [header.cells[column] for column in columns] if header else []
    if time is None:
        return PointFile(None, numbers(rows, columns, path), names)
    values = numbers(rows, [time, *columns], path)
    return PointFile(values[:, 0], values[:, 1:], names)


def _as_points(array: np.ndarray, path: Path, dim: int) -> np.ndarray:
    if array.ndim == 1 and (dim == 1 or len(array) == dim):
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise ProblemError(f"{path} has shape {array.shape}; the problem needs (points, {dim}).")
    return array


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a row is data, and not a title or header.

    A row of `width` cells with any number in it counts, so that a typo is reported and not skipped.
    """
    filled = [cell for cell in cells if cell]
    if all(NUMBER.fullmatch(cell) for cell in filled):
        return True
    return len(filled) == width and any(_NUMERIC_START.match(cell) for cell in filled)


def _table(text: str, path: Path, dim: int) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows of data."""
    filled, lines = filled_lines(text)
    is_one_column = (
        dim == 1 and len(lines) > 1 and re.fullmatch(r'"?x[01]?"?', lines[0][1].strip().lower())
    )
    delimiter = delimiter_of(lines, bool(is_one_column))
    rows = split(lines, path, delimiter)
    width = sum(map(bool, rows[-1].cells)) if rows else 0
    first = next((index for index, row in enumerate(rows) if _is_data(row.cells, width)), None)
    if first is None:
        raise ProblemError(f"{path} holds no points. Write one point per line, with {dim} numbers.")
    # numpy.savetxt writes its header as a comment.
    above = [(number, line.lstrip("# ")) for number, line in filled if number < rows[first].line]
    return _header(split(above, path, delimiter), len(rows[first].cells)), rows[first:]


def _header(above: list[Row], width: int) -> Row | None:
    """Of the rows above the data, the likeliest header; of equally likely ones, the last."""
    fitting = [row for row in above if len(row.cells) == width]
    fitting_and_named = [row for row in fitting if any(map(is_known, row.cells))]
    wholly_named = [row for row in above if len(row.cells) > 1 and all(map(is_known, row.cells))]
    candidates = fitting_and_named or wholly_named or fitting
    return candidates[-1] if candidates else None


def _columns(header: Row | None, first: Row, path: Path, dim: int) -> tuple[int | None, list[int]]:
    """The column of `t`, if any, and those of the coordinates in order."""
    width = len(first.cells)
    if header is None:
        if width != dim:
            raise ProblemError(
                f"{path}, line {first.line}: {width} columns, but the problem has dim = {dim}. "
                "If one is the time, add a header such as t,x1,x2. "
                "With decimal commas, separate by semicolons."
            )
        return None, list(range(dim))
    where = f"{path}, line {header.line}"
    if len(header.cells) != width:
        raise ProblemError(
            f"{where}: the header has {len(header.cells)} columns, and line {first.line} has "
            f"{width}."
        )
    return columns_by_name(header.cells, dim, where)


def _pandas_header(rows: list[Row], path: Path) -> Row | None:
    """The first row, if it is the `0,1,...` by which pandas names columns that have no names."""
    first = rows[0]
    names = first.cells[1:] if first.cells[0] == "" else first.cells  # after the index's column
    if names != [str(column) for column in range(len(names))] or len(rows) == 1:
        return None
    if first.cells[0] == "":
        return first
    doubt = (
        f"{path}, line {first.line}: {brief(','.join(names))} may be a point, or the header "
        "that pandas writes."
    )
    remedy = "Put a header such as x1,x2 above it, or in its place."
    if len(names) > 1 and all("." in cell for row in rows[1:] for cell in row.cells):
        raise ProblemError(f"{doubt} {remedy}")
    warnings.warn(f"{doubt} It is read as a point. {remedy}", ReliabilityWarning, stacklevel=2)
    return None
