"""What all figures share. They are drawn without pyplot, so no global state is touched."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DPI = 150
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP"
LEGEND_SHARE = 0.95  # of a figure's width, beyond which a legend takes another row
LONGEST_TEXT = 90  # characters that fit across a figure
_FACTOR = r"(?:[0-9.]+|sum\(Du\)|Du|[cu])(?:\^[0-9])?"
_EQUATION = re.compile(rf"\b(?:[cdftT]|kappa|theta) = {_FACTOR}(?: (?:[-+] )?{_FACTOR})*(?=[,)]|$)")


class Canvas(Figure):
    """A figure that a notebook shows, whether or not pyplot has been set up there."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


class Typeset(str):
    """Text of our own, with its mathematics marked for matplotlib."""


def typeset(text: str) -> Typeset:
    """Our own title or label, with each equation such as `f = 0.2 Du^2` as mathematics."""

    def as_mathematics(equation: re.Match[str]) -> str:
        formula = equation[0].replace("Du^", "(Du)^")
        formula = re.sub("kappa|theta", r"\\\g<0>", formula)
        formula = re.sub(r"(?<=\w) (?=[\w(])", r"\\,", formula)  # a product
        formula = formula.replace("sum(Du)", r"(\Sigma_i D_i u)")
        return f"${formula}$"

    return Typeset(_EQUATION.sub(as_mathematics, plain(text)))


def plain(text: object) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    if isinstance(text, Typeset):
        return text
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
    for rows in range(1, len(handles) + 1):
        columns = math.ceil(len(handles) / rows)
        legend = figure.legend(
            handles=handles, loc="outside lower center", ncols=columns, fontsize=8, frameon=False
        )
        if columns == 1 or legend.get_window_extent().width < LEGEND_SHARE * figure.bbox.width:
            return
        legend.remove()


def save(figure: Figure, path: Path, formats: Sequence[str] = ()) -> None:
    """Write a PNG, and beside it the further formats."""
    # The layout may change the ticks after it has made room for them, and so push a label outside.
    figure.savefig(path, dpi=DPI, bbox_inches="tight", metadata={"Software": None})
    for suffix in set(formats) - {"png"}:
        figure.savefig(path.with_suffix(f".{suffix}"), dpi=2 * DPI, bbox_inches="tight")
