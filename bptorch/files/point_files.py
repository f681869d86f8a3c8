"""Files of query points: `.npy`, or CSV as spreadsheets and people write it.

A text file has one point on each line. Its delimiter, decimal mark and header are inferred, and
titles and comments are passed over. Whatever could be read in two ways is refused.
"""

import csv
import io
import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bptorch.errors import ProblemError, ReliabilityWarning, brief
from bptorch.expressions.arrays import as_array
from bptorch.files.text import decode, read_bytes
from bptorch.problems.columns import columns_by_name, is_known

MAX_BYTES = 256 << 20  # the whole file is held in memory

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_NUMERIC_START = re.compile(r"[-+.,]*[0-9]|[-+]?(nan|inf|infinity)$|#", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")  # 1,234 may be 1234 or 1.234
_COMMENT = re.compile(r"\s*#(?!\w+[/!?])")  # but not a spreadsheet's #N/A or #REF!


class Row(NamedTuple):
    """The cells of one line of the file."""

    line: int
    cells: list[str]


class PointFile(NamedTuple):
    """The times `(n,)` if the file has them, the points `(n, d)`, and its names for the axes."""

    t: np.ndarray | None
    x: np.ndarray
    names: list[str]


def read_points(path: Path, dim: int) -> PointFile:
    """The points in a file."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return PointFile(None, _read_npy(data, path, dim), [])
    header, rows = _table(decode(data, path), path, dim)
    if header is None and (header := _pandas_header(rows, path)):
        rows = rows[1:]
    time, columns = _columns(header, rows[0], path, dim)
    names = [header.cells[column] for column in columns] if header else []
    if time is None:
        return PointFile(None, _numbers(rows, columns, path), names)
    values = _numbers(rows, [time, *columns], path)
    return PointFile(values[:, 0], values[:, 1:], names)


def _read_npy(data: bytes, path: Path, dim: int) -> np.ndarray:
    try:
        array = as_array(np.load(io.BytesIO(data), allow_pickle=False))
    except Exception:  # NumPy's header parser raises many kinds
        raise ProblemError(
            f"{path} is not a .npy array of real numbers. Write it with numpy.save."
        ) from None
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
    if all(_NUMBER.fullmatch(cell) for cell in filled):
        return True
    return len(filled) == width and any(_NUMERIC_START.match(cell) for cell in filled)


def _split(lines: list[tuple[int, str]], path: Path, delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        try:
            if delimiter == " ":
                cells = line.split()
            else:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ProblemError(f"{path}, line {number}: {error}.") from None
        cells = [cell.strip().strip("'").replace("−", "-") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows


def _delimiter(lines: list[tuple[int, str]], dim: int) -> str:
    """The delimiter, judged by the last line, which is the surest to be data."""
    last = re.sub(r'"[^"]*"', "0", lines[-1][1]).strip()
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    if dim == 1 and len(lines) > 1 and re.fullmatch(r'"?x[01]?"?', lines[0][1].strip().lower()):
        return ";"  # one named column, so a comma can only be a decimal mark
    spaced = len(last.split()) > 1 and all(_NUMBER.fullmatch(cell) for cell in last.split())
    return " " if spaced and ", " not in last else ","


def _table(text: str, path: Path, dim: int) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows of data."""
    numbered = enumerate(text.split("\n"), 1)
    filled = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    lines = [(number, line) for number, line in filled if not _COMMENT.match(line)]
    delimiter = _delimiter(lines, dim) if lines else ","
    rows = _split(lines, path, delimiter)
    width = sum(map(bool, rows[-1].cells)) if rows else 0
    first = next((index for index, row in enumerate(rows) if _is_data(row.cells, width)), None)
    if first is None:
        raise ProblemError(f"{path} holds no points. Write one point per line, with {dim} numbers.")
    # numpy.savetxt writes its header as a comment.
    above = [(number, line.lstrip("# ")) for number, line in filled if number < rows[first].line]
    return _header(_split(above, path, delimiter), len(rows[first].cells)), rows[first:]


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
    numbers = first.cells[1:] if first.cells[0] == "" else first.cells  # after the index's column
    if numbers != [str(column) for column in range(len(numbers))] or len(rows) == 1:
        return None
    if first.cells[0] == "":
        return first
    doubt = (
        f"{path}, line {first.line}: {brief(','.join(numbers))} may be a point, or the header "
        "that pandas writes."
    )
    remedy = "Put a header such as x1,x2 above it, or in its place."
    if len(numbers) > 1 and all("." in cell for row in rows[1:] for cell in row.cells):
        raise ProblemError(f"{doubt} {remedy}")
    warnings.warn(f"{doubt} It is read as a point. {remedy}", ReliabilityWarning, stacklevel=2)
    return None


def _numbers(rows: list[Row], columns: list[int], path: Path) -> np.ndarray:
    """The cells of `columns` as an array, if they are finite and their decimal mark is certain."""
    values = np.empty((len(rows), len(columns)))
    marks: dict[str, tuple[int, str]] = {}  # each decimal mark seen, with its first line and cell
    certain = False  # whether some comma cannot be a thousands separator
    for index, (line, cells) in enumerate(rows):
        if not max(columns) < len(cells) <= len(rows[0].cells):
            raise ProblemError(
                f"{path}, line {line}: {len(cells)} columns, "
                f"where line {rows[0].line} has {len(rows[0].cells)}."
            )
        for place, cell in enumerate(cells[column] for column in columns):
            number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
            if not math.isfinite(number):
                raise ProblemError(
                    f"{path}, line {line}: {brief(cell)} is not a finite number. "
                    "Write it like 1234.5."
                )
            values[index, place] = number
            if "," in cell or "." in cell:
                marks.setdefault("," if "," in cell else ".", (line, cell))
                certain = certain or ("," in cell and not _GROUPED.fullmatch(cell))
    if "," in marks and ("." in marks or not certain):
        line, cell = marks[","]
        raise ProblemError(
            f"{path}, line {line}: the comma in {brief(cell)} may mark decimals or thousands. "
            "Use one decimal mark throughout, best a point, and no thousands separator."
        )
    return values
