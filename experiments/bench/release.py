"""Small repeated calls, and `Plain`, beside the first release. It needs the git history."""

import contextlib
import functools
import io
import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from report import table

from bench.measuring import in_turn, ratio

RELEASE = "76524ee"
ROOT = Path(__file__).parents[2]
Timer = Callable[[str], float]


@contextlib.contextmanager
def _timer(package_folder: Path | str) -> Iterator[Timer]:
    """Asks a process of `repeated_call.py` that imports bptorch from this folder."""
    command = [sys.executable, str(Path(__file__).with_name("repeated_call.py"))]
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:

        def seconds(request: str) -> float:
            assert process.stdout is not None
            print(request, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def _row(old: Timer, new: Timer, name: str, what: str) -> list[str]:
    request = f"{name} {what}"
    before, now = in_turn(11, functools.partial(old, request), functools.partial(new, request))
    return [f"`{name}`", what, f"{1e3 * statistics.median(now):.1f}", ratio(before, now)]


def run() -> None:
    """Print the table. Both sides run on the CPU."""
    archive = subprocess.run(
        ["git", "archive", "--format=zip", RELEASE], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        print(f"This part needs a clone that has commit {RELEASE}.")
        return
    names = ("cos", "allen_cahn", "ou_burgers")
    requests = [(name, what) for what in ("forward", "backward") for name in names]
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        with _timer(folder) as old, _timer(ROOT) as new:
            rows = (_row(old, new, *request) for request in [*requests, ("cos", "plain")])
            table(["Problem", "Call", "ms", "Times as fast as the release"], rows)
