"""Short stretches of time in which a coefficient departs from its neighbourhood.

Paths that stop at random times miss a source that acts for a thousandth of the horizon. So time is
scanned on a fine grid, at a few fixed positions. A formula shows more than a callable: the zeros of
its parts in `t` alone mark where it may switch, however briefly, and the grid is refined there.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.expressions.field import Field
from bptorch.expressions.function import Function
from bptorch.expressions.switches import (
    CELLS,
    as_series,
    in_time,
    mixes_t_and_x,
    parts_in_time,
    resolving_grid,
    zeros,
)
from bptorch.problems.model import Model

POSITIONS = 4  # at which a function is scanned
BLOCKS = (64, 8)  # a value is compared with the medians of its block and the two beside it
DEPARTURE = 0.1  # of the mean size of a function, from which a cell stands out
SHORT = 1 / 16  # of the time: what stands out for longer is met by ordinary samples
IN_PULSE = 16  # times at which the height of a pulse is read


def find_pulses(model: Model, paths: PilotPaths) -> np.ndarray:
    """The pulses of a model's terms, as `(pulses, 2)` intervals of the time left, in order."""
    found = [np.empty((0, 2))]
    for unknown, equation in enumerate(model.equations):
        if any(function.reads_t for function in equation.functions_of_f()):
            _, x = paths.few_places(unknown)
            found.append(pulses_of(equation.functions_of_f(), x, model.horizon, paths.span))
    return union(np.concatenate(found))


def abrupt_times(model: Model, paths: PilotPaths) -> np.ndarray:
    """The times left, in order, at which any function may switch, or a pulse begins or ends."""
    functions = [f for each in model.equations for f in each.all_functions() if f.reads_t]
    parts = tuple(dict.fromkeys(part for f in functions for part in parts_in_time(f.field)))
    switches = zeros(parts, model.horizon, np.linspace(0, model.horizon, CELLS + 1))
    pulses = pulses_of(functions, paths.few_places(0).x, model.horizon, model.horizon)
    return np.union1d(switches, pulses)


def pulses_of(functions: list[Function], x: Tensor, horizon: float, span: float) -> np.ndarray:
    """The pulses of any functions, as `find_pulses` gives them.

    A function that mixes `t` and `x` is read at a few of the positions `x`.
    """
    functions = [function for function in functions if function.reads_t]
    if not (functions and span > 0):
        return np.empty((0, 2))
    positions = x[:: math.ceil(len(x) / POSITIONS)]
    return union(np.concatenate(_scan(functions, positions, horizon, span)))


def height_of(function: Function, times: np.ndarray, x: Tensor) -> float:
    """How far a function departs from its first value over these times, at the one position `x`."""
    t = x.new_tensor(times).flatten()
    values = function.unchecked(t, x.repeat(len(t), 1)).expand(len(t), *function.field.shape)
    return float((values - values[:1]).nan_to_num(0.0, 0.0, 0.0).abs().max())


def _scan(functions: list[Function], x: Tensor, horizon: float, span: float) -> list[np.ndarray]:
    """The pulses of the formulas' parts in `t` alone, and of functions that mix `t` and `x`."""
    parts = tuple(dict.fromkeys(part for f in functions for part in parts_in_time(f.field)))
    is_fixed = all(node.op != "tensor" for part in parts for node in part.nodes())
    edges, *found = (_scan_of_fixed if is_fixed else _scan_of)(parts, horizon, span)
    t = horizon - (edges[1:] + edges[:-1]) / 2
    for function in functions:
        if mixes_t_and_x(function.field):
            times = torch.from_numpy(t).to(x.dtype).to(x.device)
            rows = [function.unchecked(times, place.repeat(len(t), 1)) for place in x]
            found.append(_intervals(as_series(torch.stack(rows, 1)), edges))
    return found


def _scan_of(parts: tuple[Field, ...], horizon: float, span: float) -> tuple[np.ndarray, ...]:
    """The edges of a grid that resolves the parts, and then their pulses."""
    edges = resolving_grid(parts, horizon, span)
    series = [in_time(part, horizon - (edges[1:] + edges[:-1]) / 2) for part in parts]
    return edges, _between_steps(series, edges), *(_intervals(each, edges) for each in series)


_scan_of_fixed = functools.lru_cache(maxsize=16)(_scan_of)


def _between_steps(series: list[np.ndarray], edges: np.ndarray) -> np.ndarray:
    """The short intervals between two steps, which `x * (a < t) * (t < b)` shows in no one part."""
    steps = [edges[[0, -1]]]
    for values in series:
        changes = np.abs(np.diff(values))
        is_step = changes > changes.sum(1, keepdims=True) / 4
        steps.append(edges[1:-1][is_step.any(0)])
    times = np.unique(np.concatenate(steps))
    is_short = np.diff(times) < SHORT * edges[-1]
    return np.stack([times[:-1][is_short], times[1:][is_short]], 1)


def _intervals(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Where any of the series `(series, cells)` stands out briefly, with a cell to spare."""
    widths, span = np.diff(edges), edges[-1]
    centres = edges[:-1] + widths / 2
    on_grid = values[:, np.searchsorted(edges, (np.arange(CELLS) + 0.5) * span / CELLS) - 1]
    threshold = DEPARTURE * (np.abs(values) @ widths)[:, None] / span
    stands_out = np.zeros(len(widths), dtype=bool)
    for blocks in BLOCKS:
        medians = np.median(on_grid.reshape(len(values), blocks, -1), -1)
        padded = np.pad(medians, ((0, 0), (1, 1)), mode="edge")
        beside = np.stack([padded[:, :-2], medians, padded[:, 2:]])
        block = np.minimum((centres / span * blocks).astype(int), blocks - 1)
        above = values - beside.max(0)[:, block]
        below = beside.min(0)[:, block] - values
        # A slope at either end of the time is no pulse, unless it is far steeper than before.
        slack = threshold + np.ptp(beside, axis=0)[:, block]
        departure = np.where(np.maximum(above, below) > slack, np.maximum(above, below), 0.0)
        with np.errstate(all="ignore"):
            duration = (departure @ widths) ** 2 / (departure**2 @ widths)
        stands_out |= (departure[duration < SHORT * span] > 0).any(0)
    (cells,) = np.nonzero(stands_out)
    first, last = np.maximum(cells - 1, 0), np.minimum(cells + 2, len(widths))
    return union(np.stack([edges[first], edges[last]], 1))


def union(intervals: np.ndarray) -> np.ndarray:
    """The union of `(n, 2)` intervals, as separate ones in order."""
    if not len(intervals):
        return intervals
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    is_new = np.concatenate([[True], starts[1:] > stops[:-1]])
    return np.stack([starts[is_new], stops[np.roll(is_new, -1)]], 1)
