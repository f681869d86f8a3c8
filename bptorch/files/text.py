"""Reading a user's text file, however their editor saved it."""

import codecs
from pathlib import Path

from bptorch.errors import ProblemError

CHUNK = 1 << 20  # bytes in one read. Asking for a whole limit would allocate it, for any file.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            while len(data) <= limit and (chunk := file.read(CHUNK)):
                data += chunk
    except (OSError, ValueError) as error:
        raise ProblemError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if len(data) > limit:
        raise ProblemError(f"{path} is larger than the limit of {limit >> 20} MB for such a file.")
    return bytes(data)


def decode(data: bytes, path: Path) -> str:
    """Text with `\\n` line ends, from UTF-32, UTF-16, UTF-8 or, failing that, Windows-1252."""
    text = _decoded(data)
    if text is None or "\0" in text:
        raise ProblemError(f"{path} is not a text file, or is cut short. Save it as UTF-8 text.")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes) -> str | None:
    """The text, or `None` if it is broken UTF-16 or UTF-32."""
    wide = _wide_encoding(data)
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            return None
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zero bytes show it."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) / 4:  # in UTF-16, every other byte of Latin text is zero
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None
