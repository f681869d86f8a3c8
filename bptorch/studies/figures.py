"""The figures of studies and sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bptorch.studies.canvas import COLOURS, Typeset, legend_below, panels, plain, style, typeset
from bptorch.studies.convergence import Curve
from bptorch.studies.tree import Life

Z_95 = 1.96  # standard errors to each side of a 95% interval
LONGEST_TICK = 24  # characters; longer labels would squeeze the panel
UPRIGHT_TICKS = 40  # characters that fit side by side under a panel; more are slanted
STAGGER = 1.06  # the ratio in n between neighbouring curves, so that their error bars do not meet
DIVERGED = 100  # times the reference: a linear axis that long would flatten the other curves
LOG_RANGE = 50  # the ratio of settings from which a sweep's axis is logarithmic


def convergence(curves: Sequence[Curve], title: str) -> Figure:
    """The estimate against `n`; and the spread among the runs, beside the slope -1/2."""
    figure, (left, right) = panels(title, 2)
    references = {round(curve.reference, 7) for curve in curves if curve.reference is not None}
    handles: list[Artist] = []
    for number, curve in enumerate(curves):
        look = style(number)
        rows = [(v.trees, v.value, v.stderr, v.bias, v.deviation) for v in curve.by_size]
        n, value, stderr, bias, deviation = np.array(rows).T
        apart = STAGGER ** (number - (len(curves) - 1) / 2)
        left.errorbar(n * apart, value, Z_95 * stderr + bias, capsize=2, linewidth=1, **look)
        label = (typeset if isinstance(title, Typeset) else plain)(curve.case.label)
        if curve.slope is not None:
            label += f" (slope ${curve.slope:.2f}$)"
        handles += right.plot(n, deviation, label=label, **look)
        right.plot(n, deviation[0] * np.sqrt(n[0] / n), ":", color=look["color"], linewidth=1)
        if len(references) > 1 and curve.reference is not None:
            left.axhline(curve.reference, color=look["color"], linestyle="--", linewidth=1)
    label = "reference, in each case's colour"
    if len(references) == 1:
        (shared,) = references
        left.axhline(shared, color="black", linestyle="--", linewidth=1)
        label = f"reference, ${shared:.7g}$"
    if references:
        handles.append(Line2D([], [], color="black", linestyle="--", linewidth=1, label=label))
    handles.append(Line2D([], [], color="black", linestyle=":", linewidth=1, label="slope $-1/2$"))

    runs, trees = curves[0].by_size[0].runs, "$n$, the trees in one run"
    left.set(xscale="log", xlabel=trees, ylabel=f"$u$: mean of {runs} runs, 95% interval")
    left.ticklabel_format(axis="y", useOffset=False)
    _keep_readable(left, max(map(abs, references), default=0))
    spreads = any(0 < each.deviation < np.inf for curve in curves for each in curve.by_size)
    right.set(xscale="log", xlabel=trees, yscale="log" if spreads else "linear")
    right.set(ylabel="standard deviation of one run")
    legend_below(figure, handles)
    return figure


def suite(rows: Sequence[Mapping[str, Any]], title: str) -> Figure:
    """For each problem, its relative error beside its error bar, and its time."""
    figure, (left, right) = panels(title, 2)
    figure.set_size_inches(9, 1.6 + 0.21 * len(rows))
    places = np.arange(len(rows))[::-1]

    def column(key: str) -> np.ndarray:
        return np.array([row[key] for row in rows], dtype=float)

    size, is_learned = np.abs(column("reference")), column("learned") > 0
    is_flagged = column("reliable") == 0
    bars = (column("stderr") + column("bias")) / size
    errors = np.abs(column("value") - column("reference")) / size
    handles: list[Artist] = [
        *left.plot(bars, places, "|", color="black", markersize=9, label="standard error + bias"),
        *left.plot(errors, places, ".", color="grey", label="distance from the reference"),
    ]
    for number, (label, chosen) in enumerate(
        [("trees alone", ~is_learned), ("learned", is_learned)]
    ):
        seconds = column("seconds")[chosen]
        handles += right.plot(seconds, places[chosen], linestyle="", label=label, **style(number))
    if is_flagged.any():
        flagged = bars[is_flagged], places[is_flagged]
        handles += left.plot(*flagged, "x", color="red", label="flagged unreliable")
    left.set_yticks(places, [plain(row["problem"]) for row in rows], fontsize=8)
    right.set_yticks(places, [""] * len(rows))
    left.set(xscale="log", xlabel="relative to the reference")
    right.set(xscale="log", xlabel="seconds, training included")
    legend_below(figure, handles)
    return figure


def _keep_readable(axes: Axes, size: float) -> None:
    """If a curve diverges, keep a linear scale only for values of about this size."""
    if 0 < DIVERGED * size < max(map(abs, axes.get_ylim())):
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(size)), linscale=4)
        axes.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]


def tree(lives: Sequence[Life], title: str) -> Figure:
    """A tree in time and space, with its marks."""
    figure, (axes,) = panels(title, 1)
    ends = {None: ("s", "reaches $T$ and pays $g$"), 0: ("x", "ends on the source term")}
    for life in lives:
        name = r"marked: stands for $b \cdot Du$" if life.marked else "unmarked: stands for $u$"
        axes.plot(
            life.times,
            life.places,
            "--" if life.marked else "-",
            color=COLOURS[life.marked],
            label=name,
        )
        marker, name = ends.get(life.children, ("o", "branches"))
        axes.plot(
            life.times[1], life.places[1], marker, color="black", markersize=4, label=name, zorder=3
        )
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(sorted(zip(labels, handles, strict=True), key=lambda pair: "mark" not in pair[0]))
    axes.legend(unique.values(), unique.keys(), fontsize=8)
    axes.set(xlabel="$t$", ylabel="mean of the $x_i$, at birth and at death")
    return figure


def sweep(
    key: str, series: Mapping[str, Sequence[tuple[str, float, float, float, float]]], title: str
) -> Figure:
    """Each series' (setting, value, stderr, bias, exact) against the swept `key`. NaN is a gap."""
    figure, (left, right) = panels(title, 2)
    all_jobs = [job for jobs in series.values() for job in jobs]
    places, xscale = _places(list(dict.fromkeys(job[0] for job in all_jobs)))
    handles: list[Artist] = []
    exact_marks: list[Artist] = []
    for number, (label, jobs) in enumerate(series.items()):
        rows = [(places[setting], *numbers) for setting, *numbers in jobs]
        x, value, stderr, bias, exact = np.array(rows, float).T
        look = style(number)
        look |= {"linestyle": "", "fillstyle": "none" if len(series) > 1 else "full"}
        left.errorbar(x, value, Z_95 * stderr + bias, capsize=2, **look)
        errors = np.where(stderr > 0, stderr, np.nan)
        handles += right.plot(x, errors, label=plain(label) or "estimate", **look)
        if np.isfinite(exact).any():
            exact_marks = [*left.plot(x, exact, "k_", markersize=14, label="exact", zorder=1)]
    left.set(ylabel="$u$, with its 95% interval")
    any_error = any(job[2] > 0 for job in all_jobs)
    right.set(ylabel="standard error", yscale="log" if any_error else "linear")
    for axes in (left, right):
        axes.set(xlabel=plain(key), xscale=xscale)
        _tick_settings(axes, places)
    if len(handles + exact_marks) > 1:
        legend_below(figure, handles + exact_marks)
    return figure


def _places(settings: Sequence[str]) -> tuple[dict[str, float], str]:
    """Where each setting goes on the axis, and the axis's scale. Words are spaced evenly."""
    try:
        places = {setting: float(setting) for setting in settings}
        least = min(places.values())
    except ValueError:
        return {setting: float(number) for number, setting in enumerate(settings)}, "linear"
    wide = least > 0 and max(places.values()) >= LOG_RANGE * least
    return places, "log" if wide else "linear"


def _tick_settings(axes: Axes, places: Mapping[str, float]) -> None:
    labels = [plain(setting)[:LONGEST_TICK] for setting in places]
    look: dict[str, Any] = {"rotation": 0, "ha": "center", "rotation_mode": None}
    if sum(map(len, places)) > UPRIGHT_TICKS:
        look = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(list(places.values()), labels, fontsize=8, **look)
