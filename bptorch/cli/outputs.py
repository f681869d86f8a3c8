"""A job's folder and the files in it."""

import contextlib
import csv
import json
import os
import platform
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

import filelock

import bptorch
from bptorch.errors import ProblemError, unknown_name
from bptorch.execution.checkpoint import write_atomically
from bptorch.files.plain_data import strict
from bptorch.statistics.estimate import FORMAT
from bptorch.stored import RESULT

SURROGATE = "surrogate.pt"
FAILURE = "error.json"
TABLE = "results.csv"
FIGURE = "figure.png"
FIGURE_FORMATS = ("png", "pdf", "svg")
CELL_WIDTH = 60  # characters in a terminal's table, so that a long error does not stretch it


@contextlib.contextmanager
def claimed(folder: Path, resuming: bool) -> Iterator[None]:
    """Hold the folder for one job. Only a job `resuming` from a checkpoint may replace a result."""
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ProblemError(
            f"Another run is writing to {folder}. Choose another output folder."
        ) from None
    except OSError as error:
        raise unwritable(error) from None
    try:
        if (folder / RESULT).exists() and not resuming:
            raise ProblemError(
                f"{folder} holds the result of another run. Choose another output folder."
            )
        yield
    finally:
        lock.release()
        with contextlib.suppress(OSError):
            (folder / ".lock").unlink(missing_ok=True)
            folder.rmdir()  # only if a refused job left it empty


class _Pipe:
    """Standard output that goes quiet, and raises nothing, once its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except BrokenPipeError:
            self._go_quiet()
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            self._go_quiet()

    def _go_quiet(self) -> None:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def surviving_a_closed_pipe() -> Iterator[None]:
    """Let a job finish and save its files, though its output is piped into `head`."""
    pipe: Any = _Pipe(sys.stdout)
    with contextlib.redirect_stdout(pipe):
        try:
            yield
        finally:
            pipe.flush()


def unwritable(error: OSError) -> ProblemError:
    """The error for output that cannot be written."""
    return ProblemError(
        f"Cannot write to {error.filename}: {error.strerror}. Run from another folder, "
        "or set hydra.run.dir (hydra.sweep.dir for a sweep)."
    )


def figure_formats(config: Mapping[str, Any]) -> list[str]:
    """Those that the job asks for."""
    words = re.findall(r"\w+", str(config.get("figure") or "").lower())
    for word in set(words) - set(FIGURE_FORMATS):
        raise unknown_name("format of a figure", word, FIGURE_FORMATS)
    return words


def write_figure(figure: Any, folder: Path, config: Mapping[str, Any]) -> None:
    """As PNG, and in the formats that the job asks for."""
    from bptorch.studies.canvas import save  # matplotlib is slow to import

    save(figure, folder / FIGURE, figure_formats(config))


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a result or a failure, with the format and the versions."""
    versions = {"bptorch": bptorch.__version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("torch", "numpy", "scipy", "hydra-core")}
    document = strict({"format": FORMAT, **content, "versions": versions})
    write_atomically(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """A file that `write_json` wrote."""
    document: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    return document


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str) or not value.lstrip().startswith(("=", "+", "-", "@")):
        return strict(value)
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """One line per row, under the keys of all rows."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, keys))
        writer.writerows([_cell(row.get(key)) for key in keys] for row in rows)


def shown(value: Any) -> str:
    """A table's cell for a person to read."""
    value = strict(value)
    if value is None:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def text_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Aligned columns for a terminal."""
    keys = list(dict.fromkeys(key for row in rows for key in row if row[key] is not None))
    cells = [keys]
    for row in rows:
        cells.append([shown(row.get(key))[:CELL_WIDTH] for key in keys])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def rounded(value: float | None, digits: int = 3) -> float | None:
    """`value` rounded to `digits` significant digits."""
    return None if value is None else float(f"{value:.{digits}g}")
