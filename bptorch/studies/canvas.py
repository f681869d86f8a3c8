"""What all figures share. They are drawn without pyplot, so no global state is touched."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DPI = 150
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP"
LONGEST_TEXT = 90  # characters that fit across a figure


class Canvas(Figure):
    """A figure that a notebook shows, whether or not pyplot has been set up there."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def plain(text: object) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > LONGEST_TEXT:
        shown = shown[: LONGEST_TEXT - 3] + "..."
    if shown.startswith("_"):
        shown = " " + shown
    return shown.replace("\\", "∖").replace("$", r"\$")


def style(number: int) -> dict[str, Any]:
    """The colour and marker of the series with this number."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 4,
    }


def panels(title: str, count: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels in each row."""
    figure = Canvas((max(6.5, 4.6 * count), 0.4 + 3.2 * rows), DPI, layout="constrained")
    if title:
        figure.suptitle(plain(title), fontsize=11)
    axes = list(figure.subplots(rows, count, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_below(figure: Figure, handles: Sequence[Artist]) -> None:
    """One legend for all panels, where it hides no data."""
    columns = len(handles) if len(handles) <= 5 else min(4, (len(handles) + 1) // 2)
    figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, fontsize=8, frameon=False
    )


def save(figure: Figure, path: Path, formats: Sequence[str] = ()) -> None:
    """Write a PNG, and beside it the further formats."""
    figure.savefig(path, dpi=DPI, metadata={"Software": None})
    for suffix in set(formats) - {"png"}:
        figure.savefig(path.with_suffix(f".{suffix}"), dpi=2 * DPI)
