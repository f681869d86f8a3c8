"""The drawings behind `plot`: profiles along a line, and maps of a plane."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bptorch.errors import ProblemError
from bptorch.statistics.derivative import Derivative
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.table import MOST_COORDINATES, Table, symbol
from bptorch.studies.canvas import panels, plain, style

MOST_PROFILES = 4  # of a grid; with more lines it is a map
FEWEST_FOR_BAND = 5  # points; fewer get error bars
MOST_MARKERS = 40
STRAIGHT = 1e-4  # of a coordinate's range: what rounding may leave of its dependence on others
FLAG: dict[str, Any] = {"marker": "x", "color": "red", "linestyle": "", "zorder": 5}


class Series(NamedTuple):
    """One unknown at each point. `low` and `high` bound its 95% interval."""

    name: str
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reliable: np.ndarray
    exact: np.ndarray | None

    def at(self, rows: np.ndarray) -> "Series":
        """At some of the points."""
        value, low, high, reliable = (each[rows] for each in self[1:5])
        exact = None if self.exact is None else self.exact[rows]
        return Series(self.name, value, low, high, reliable, exact)


class Axis(NamedTuple):
    """A coordinate that varies, and its typeset name."""

    symbol: str
    values: np.ndarray


def draw(result: Estimate, ax: Axes | None) -> Figure:
    """See `plot`."""
    table = Table.of(result)
    groups = [_series(table), *([] if ax else _of_derivatives(table))]
    axes = _free_axes(table)
    title = f"{len(table):,} points, {result.trees:,} trees each" if len(table) > 1 else ""
    if len(axes) == 2 and _few_lines(*axes) is None:
        return _maps([each for series in groups for each in series], axes, title, ax)

    columns = min(len(groups), 2)
    rows = math.ceil(len(groups) / columns)
    figure, all_panels = (ax.figure.figure, [ax]) if ax else panels(title, columns, rows)
    for panel, series in zip(all_panels, groups, strict=False):
        _profiles(panel, series, axes)
    for unused in all_panels[len(groups) :]:
        unused.remove()
    return figure


def _profiles(panel: Axes, series: list[Series], axes: list[Axis]) -> None:
    if len(axes) == 2 and (lines := _few_lines(*axes)):
        along, across = lines
        levels = np.unique(across.values)
        for number, (each, level) in enumerate((s, level) for s in series for level in levels):
            rows = across.values == level
            label = f"{each.name}, " * (len(series) > 1) + f"${across.symbol} = {level:.4g}$"
            _profile(panel, along.values[rows], each.at(rows), label, number, is_line=True)
    else:
        along = axes[0] if len(axes) == 1 else Axis("", np.arange(len(series[0].value)))
        for number, each in enumerate(series):
            _profile(panel, along.values, each, each.name, number, is_line=len(axes) == 1)
    if not along.symbol:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set_xlabel(f"${along.symbol}$" if along.symbol else "point")
    panel.set_ylabel(f"{series[0].name if len(series) == 1 else 'value'}, with its 95% interval")
    handles, labels = panel.get_legend_handles_labels()
    unique = dict(
        sorted(
            zip(labels, handles, strict=True),
            key=lambda pair: pair[0] in ("exact", "flagged as unreliable"),
        )
    )
    panel.legend(unique.values(), unique.keys(), fontsize=8)


def _series(table: Table) -> list[Series]:
    """Those of the value, for each unknown."""
    exact, found = table.arrays().get("exact"), []
    for k, name in enumerate(table.unknowns):
        label = f"${name}$" if len(name) == 1 and name.isascii() and name.isalpha() else plain(name)
        own = _entry(label, table.result, table, k, 0)
        found.append(own._replace(exact=None if exact is None else exact[:, k, 0]))
    return found


def _of_derivatives(table: Table) -> Iterator[list[Series]]:
    """For each derivative, those of its first entries."""
    for name, own in table.result.derivatives.items():
        indices = np.ndindex(*own.value.shape[table.result.value.dim() :])
        yield [
            _entry(plain(f"{symbol(name, unknown)}{list(index) or ''}"), own, table, k, entry)
            for entry, index in enumerate(itertools.islice(indices, MOST_COORDINATES))
            for k, unknown in enumerate(table.unknowns)
        ]


def _entry(label: str, of: Estimate | Derivative, table: Table, unknown: int, entry: int) -> Series:
    value, reliable, low, high = (
        each.detach().cpu().numpy().reshape(len(table), len(table.unknowns), -1)[:, unknown, entry]
        for each in (of.value, of.reliable, *of.interval())
    )
    low, high = (np.where(np.isfinite(each), each, value) for each in (low, high))
    return Series(label, value, low, high, reliable, None)


def _candidates(table: Table) -> Iterator[Axis]:
    """The coordinates, the time, and one of the varied params, since those change together."""
    for name in sorted(table.where, key=lambda name: name == "t"):
        is_alone = name == "t" or len(table.where) == 2
        yield Axis(name[0] if is_alone else f"x_{{{name[1:]}}}", table.where[name])
    if table.varied:
        name = max(table.varied, key=lambda name: len(np.unique(table.varied[name])))
        upright = name.replace("_", r"\_")
        yield Axis(name if len(name) == 1 else rf"\mathrm{{{upright}}}", table.varied[name])


def _free_axes(table: Table) -> list[Axis]:
    """The first coordinates of which all the others are affine functions; three at most."""
    axes: list[Axis] = []
    basis = np.ones((len(table), 1))
    for name, column in _candidates(table):
        values = column.astype(np.float64)
        if len(axes) == 3 or not np.ptp(values) > 0:
            continue
        rest = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        if np.abs(rest).max() > STRAIGHT * np.ptp(values):
            axes.append(Axis(name, values))
            basis = np.column_stack([basis, (values - values.mean()) / np.ptp(values)])
    return axes


def _few_lines(first: Axis, second: Axis) -> tuple[Axis, Axis] | None:
    """The axis along the lines and the one across them, if the points lie on a few."""
    for along, across in ((first, second), (second, first)):
        levels = len(np.unique(across.values))
        if levels <= MOST_PROFILES and levels < len(np.unique(along.values)):
            return along, across
    return None


def _profile(
    panel: Axes, place: np.ndarray, series: Series, label: str, number: int, is_line: bool
) -> None:
    order, look = np.argsort(place), style(number)
    place, (_, value, low, high, reliable, exact) = place[order], series.at(order)
    has_band = is_line and len(place) >= FEWEST_FOR_BAND
    if has_band:
        look["marker"] = look["marker"] if len(place) <= MOST_MARKERS else ""
        panel.plot(place, value, label=label, linewidth=1.2, **look)
        panel.fill_between(place, low, high, color=look["color"], alpha=0.25, linewidth=0)
    else:
        panel.vlines(place, low, high, color=look["color"])
        panel.plot(place, value, linestyle="", label=label, **look)
    if exact is not None:
        form: dict[str, Any] = (
            {"linestyle": "--"} if has_band else {"linestyle": "", "marker": "_", "markersize": 12}
        )
        panel.plot(place, exact, color="black", linewidth=0.9, label="exact", **form)
    if not reliable.all():
        panel.plot(place[~reliable], value[~reliable], label="flagged as unreliable", **FLAG)


def _maps(series: list[Series], axes: list[Axis], title: str, ax: Axes | None) -> Figure:
    """A row for each unknown: its value, and the half-width of its interval."""
    if ax is not None and len(series) > 1:
        raise ProblemError("The map of a system needs a panel for each unknown. Leave out ax.")
    figure, all_panels = (ax.figure.figure, [ax]) if ax else panels(title, 2, len(series))
    for number, each in enumerate(series):
        half_width = (each.high - each.low) / 2
        drawn = [
            (each.name, each.value, "viridis"),
            ("half-width of the 95% interval", half_width, "Greys"),
        ]
        for panel, (label, values, colours) in zip(all_panels[2 * number :], drawn, strict=False):
            _map(panel, axes, values, each.reliable, label, colours)
            if not each.reliable.all():
                flagged = (axis.values[~each.reliable] for axis in axes)
                marks = panel.plot(*flagged, markersize=4, label="flagged as unreliable", **FLAG)
                panel.legend(
                    handles=marks,
                    fontsize=8,
                    loc="lower left",
                    bbox_to_anchor=(0, 1),
                    frameon=False,
                )
    return figure


def _map(
    panel: Axes,
    axes: list[Axis],
    values: np.ndarray,
    reliable: np.ndarray,
    label: str,
    colours: str,
) -> None:
    """The colours span the reliable values alone, since a flagged one may be huge."""
    trusted = values[reliable] if reliable.any() else values[np.isfinite(values)]
    look: dict[str, Any] = {"cmap": colours}
    if len(trusted):
        look |= {"vmin": trusted.min(), "vmax": trusted.max()}
    (columns, column), (rows, row) = (np.unique(each.values, return_inverse=True) for each in axes)
    image: Any
    if len(columns) * len(rows) <= 2 * len(values):  # a grid, or the part of one in a domain
        grid = np.full((len(rows), len(columns)), np.nan)
        grid[row, column] = values
        image = panel.pcolormesh(columns, rows, grid, shading="nearest", rasterized=True, **look)
    else:
        look |= {"s": 18, "edgecolors": "0.7", "linewidths": 0.3}
        image = panel.scatter(axes[0].values, axes[1].values, c=values, **look)
    panel.grid(False)
    panel.set(xlabel=f"${axes[0].symbol}$", ylabel=f"${axes[1].symbol}$")
    extend = "neither" if reliable.all() else "both"
    panel.figure.colorbar(image, ax=panel, label=label, extend=extend)
