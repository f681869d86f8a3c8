"""Where a formula may change abruptly, as its tree shows and no sample of it would.

A *switch* is an operation that does all its changing near one place: a comparison, a kink, a
sigmoid, a bump or a pole. Its *gap* is the smooth quantity that is 0 there.
"""

import numpy as np
import torch
from torch import Tensor

from bptorch.expressions.field import Field
from bptorch.expressions.function import Function
from bptorch.expressions.operations import COMPARISONS

CELLS = 2048  # of a grid in time, so that a thousandth of the time holds two of them
FINEST = 2.0**-24  # of the time: the narrowest cell beside a zero
MOST_ZEROS = 64  # beyond which a formula oscillates, and is left to the grid

_OF_TWO = {*COMPARISONS, "maximum", "minimum"}
_OF_ONE = {"exp", "sigmoid", "softplus", "tanh", "arctan", "erf", "erfc", "sign", "cosh", "log"}
_TAME = {"+", "*", "lift", "sum", "index", "sin", "cos"}  # operations that make no pulse of a slope


def sides_of(node: Field) -> tuple[Field, ...]:
    """The gap of a switch, or the two sides whose difference is its gap. Other nodes have none."""
    if node.op in _OF_TWO:
        return node.args
    if node.op == "/":
        return node.args[1:] if node.args[1].varies else ()
    is_pole = node.op == "power" and node.data < 0
    return node.args if is_pole or node.op in _OF_ONE else ()


def parts_in_time(field: Field) -> list[Field]:
    """The largest parts of a formula that depend on `t` alone."""

    def reads_more(node: Field) -> bool:
        return not node.ops.isdisjoint(("x", "call", "normals"))

    parts = [arg for node in field.nodes() if reads_more(node) for arg in node.args] + [field]
    return [p for p in dict.fromkeys(parts) if p.varies and not reads_more(p) and p.op != "t"]


def mixes_t_and_x(field: Field) -> bool:
    """Whether a pulse may show in no part of `t` alone: in a callable, or in `exp(-x^2 - t^2)`."""
    for node in field.nodes():
        is_varying_call = node.op == "call" and node.varies
        if is_varying_call or ({"t", "x"} <= node.ops and node.op not in _TAME):
            return True
    return False


def in_time(part: Field, t: np.ndarray) -> np.ndarray:
    """A field of `t` alone, as `(series, times)`."""
    times = torch.from_numpy(t)
    return as_series(Function("", part).unchecked(times, times[:, None]))


def as_series(values: Tensor) -> np.ndarray:
    """`(times, ...)` as `(series, times)`. The entries of a vector are mixed into one series."""
    table = values.detach().cpu().double().nan_to_num(0.0, 0.0, 0.0).numpy()
    table = table.reshape(len(table), table.shape[1] if table.ndim > 1 else 1, -1)
    return np.asarray((table @ np.sqrt(np.arange(1, table.shape[2] + 1))).T)


def resolving_grid(parts: tuple[Field, ...], horizon: float, span: float) -> np.ndarray:
    """The edges of cells of the time left, which shrink geometrically towards the parts' zeros."""
    grid = np.linspace(0, span, CELLS + 1)
    steps = span * np.geomspace(FINEST, 1 / CELLS, 14)
    near = zeros(parts, horizon, grid)[:, None] + np.concatenate([-steps, [0.0], steps])
    return np.unique(np.concatenate([grid, near.flatten().clip(0, span)]))


def zeros(parts: tuple[Field, ...], horizon: float, grid: np.ndarray) -> np.ndarray:
    """The times left at which a sum within the parts, or the gap in a comparison, changes sign."""
    gaps = []
    for node in dict.fromkeys(node for part in parts for node in part.nodes() if node.varies):
        if node.op in _OF_TWO:
            left, right = node.args
            gaps.append(left - right)
        elif node.op == "+":
            gaps.append(node)
    found = [np.empty(0)]
    for gap in gaps:
        for y in in_time(gap, horizon - grid):
            (cells,) = np.nonzero((y[:-1] <= 0) != (y[1:] <= 0))
            if len(cells) <= MOST_ZEROS:
                share = y[cells] / (y[cells] - y[cells + 1])
                found.append(grid[cells] + share * (grid[1] - grid[0]))
    return np.unique(np.concatenate(found))[:MOST_ZEROS]
