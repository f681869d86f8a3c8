"""Writing a file so that a crash leaves its old contents or the new."""

import contextlib
import os
import time
import uuid
from pathlib import Path

WAITS = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds


def write_atomically(path: Path, text: str) -> None:
    """Replace a file of text in one step."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with scratch.open("wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        _replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _replace(scratch: Path, path: Path) -> None:
    """Rename, and retry: Windows refuses while, say, a virus scanner has the file open."""
    for seconds in WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(scratch, path)
        time.sleep(seconds)
    return os.replace(scratch, path)
