"""The cells of a CSV file and their numbers, however it was saved; and the array of a `.npy`."""

import csv
import io
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bptorch.errors import ProblemError, brief
from bptorch.expressions.arrays import as_array
from bptorch.files.text import decode, read_bytes

NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")  # 1,234 may be 1234 or 1.234
_COMMENT = re.compile(r"\s*#(?!\w+[/!?])")  # but not a spreadsheet's #N/A or #REF!

Lines = list[tuple[int, str]]  # each with its number


class Row(NamedTuple):
    """The cells of one line of the file."""

    line: int
    cells: list[str]


def array_or_text(path: Path, limit: int) -> np.ndarray | str:
    """The array in a `.npy` file, or the text of any other. A pickle is never loaded."""
    data = read_bytes(path, limit)
    if not (data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy"):
        return decode(data, path)
    try:
        return as_array(np.load(io.BytesIO(data), allow_pickle=False))
    except Exception:  # NumPy's header parser raises many kinds
        raise ProblemError(
            f"{path} is not a .npy array of real numbers. Write it with numpy.save."
        ) from None


def filled_lines(text: str) -> tuple[Lines, Lines]:
    """The lines that hold anything, first with the comments and then without."""
    numbered = enumerate(text.split("\n"), 1)
    filled = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    return filled, [(number, line) for number, line in filled if not _COMMENT.match(line)]


def rows_of(text: str, path: Path) -> list[Row]:
    """The cells of every line but the comments."""
    _, lines = filled_lines(text)
    # A column such as 0,25 and 0,3 has decimal commas, and is no table with zeros on its left.
    fractions = [re.fullmatch(r'"?-?0,[0-9]+"?', line.strip()) for _, line in lines[1:]]
    is_one_column = bool(fractions) and all(fractions)
    return split(lines, path, delimiter_of(lines, is_one_column))


def split(lines: Lines, path: Path, delimiter: str) -> list[Row]:
    """The cells of each line. Empty cells at its end are dropped, and so is a line with none."""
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


def delimiter_of(lines: Lines, is_one_column: bool) -> str:
    """The delimiter, judged by the last line, which is the surest to be data."""
    last = re.sub(r'"[^"]*"', "0", lines[-1][1]).strip() if lines else ""
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    if is_one_column:
        return ";"  # a comma can only be a decimal mark
    spaced = len(last.split()) > 1 and all(NUMBER.fullmatch(cell) for cell in last.split())
    return " " if spaced and ", " not in last else ","


def numbers(rows: list[Row], columns: list[int], path: Path) -> np.ndarray:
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
            number = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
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
