"""What a job prints: tables, to an output that may be closed."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TextIO

from bptorch.files.plain_data import strict

CELL_WIDTH = 60  # characters in a terminal's table, so that a long error does not stretch it


class _Pipe:
    """Standard output that escapes what it cannot encode, and is quiet with no reader."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        with self._unless_closed():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._unless_closed():
            self._stream.flush()

    @contextlib.contextmanager
    def _unless_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's
                raise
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


def _shown(value: Any) -> str:
    """A table's cell for a person to read."""
    value = strict(value)
    if value is None:
        return ""
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def cells(rows: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """A table as text: its header and then its rows, without the columns that are empty."""
    keys = list(dict.fromkeys(key for row in rows for key in row if row[key] is not None))
    return [keys, *([_shown(row.get(key)) for key in keys] for row in rows)]


def text_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Aligned columns for a terminal."""
    header, *body = cells(rows)
    lines = [header, *([cell[:CELL_WIDTH] for cell in line] for line in body)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
