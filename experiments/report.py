"""Where the experiments put their tables and figures."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from bptorch.studies.canvas import DPI


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print()
    print(_line(header))
    print(_line(["---"] * len(header)))
    for row in rows:
        print(_line(row), flush=True)


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def save(figure: Figure, name: str) -> None:
    """Write the figure to `outputs/`."""
    path = Path("outputs", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=DPI)
    print(f"\nwrote {path}")
