"""An estimate with a row for each point: as columns of numbers, and for a person to read."""

import contextlib
import html
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.problems.problem import exact_solution, model_of
from bptorch.problems.variants import as_columns, each_variant
from bptorch.statistics.derivative import ARRAYS

if TYPE_CHECKING:
    from bptorch.statistics.estimate import Estimate

COLUMNS = (
    "value", "stderr", "reliable", "tail_index", "defect", "exact", "gradient", "gradient_stderr",
    "bias", "lower", "upper",
)  # fmt: skip
MOST_ROWS = 20  # that are shown; of more, the first and the last half of these
MOST_COORDINATES = 3  # that are shown, of `x` and of a gradient


def plus_minus(value: float, stderr: float) -> str:
    """The value to the second digit of its standard error."""
    if not (0 < stderr < math.inf and math.isfinite(value)):
        return f"{value:.7g} +/- {stderr:g}"
    decimals = 1 - math.floor(math.log10(stderr))
    if 0 <= decimals <= 10:
        return f"{value:.{decimals}f} +/- {stderr:.{decimals}f}"
    digits = max(0, decimals + math.floor(math.log10(abs(value) or stderr)))
    return f"{value:.{digits}e} +/- {stderr:.1e}"


def symbol(derivative: str, unknown: str = "u") -> str:
    """Such as `Du`, `D2u` and `du/dsigma`."""
    return {"x": f"D{unknown}", "xx": f"D2{unknown}"}.get(derivative, f"d{unknown}/d{derivative}")


@dataclass(frozen=True)
class Table:
    """The points of an estimate in a flat list.

    Attributes:
        unknowns: their names.
        where: `t`, `x0`, `x1` and so on, each `(points,)`, as far as the estimate knows them.
        varied: the same for the params in `vary`.
    """

    result: "Estimate"
    unknowns: list[str]
    is_system: bool
    where: dict[str, np.ndarray]
    varied: dict[str, np.ndarray]

    @classmethod
    def of(cls, result: "Estimate") -> "Table":
        """Without its problem, the unknowns of a system are known only by their number."""
        x, t, value = result.x, result.t, result.value
        is_system = t is not None and value.dim() > t.dim()
        names = [f"u{k}" for k in range(value.shape[-1])] if is_system else ["u"]
        if result.problem is not None:
            names, is_system = model_of(result.problem).names, model_of(result.problem).is_system
        where = {}
        if x is not None and t is not None:
            coordinates = _array(x).reshape(-1, x.shape[-1]).T
            where = {"t": _array(t).flatten()} | {f"x{i}": c for i, c in enumerate(coordinates)}
        varied = as_columns(result.vary, value[0].numel() // len(names)) if result.vary else {}
        return cls(result, names, is_system, where, varied)

    def __len__(self) -> int:
        return self.result.value.numel() // len(self.unknowns)

    def exact(self) -> Tensor | None:
        """The problem's `exact` in float64, if it has one that can be evaluated."""
        problem, x, t = self.result.problem, self.result.x, self.result.t
        if problem is None or x is None or t is None:
            return None
        with contextlib.suppress(ProblemError), torch.no_grad():
            variants = each_variant(problem, self.result.vary) if self.result.vary else [problem]
            x = x.cpu().double().reshape(len(variants), -1, x.shape[-1])
            t = t.cpu().double().reshape(len(variants), -1)
            found = [each for each in map(exact_solution, variants, t, x) if each is not None]
            return torch.stack(found).reshape(self.result.value.shape) if found else None
        return None

    def arrays(self) -> dict[str, np.ndarray]:
        """Those of `COLUMNS` that there are, each as `(points, unknowns, 1 or d)`."""
        result, shape = self.result, (len(self), len(self.unknowns), -1)
        found = {key: getattr(result, key, None) for key in COLUMNS}
        found["exact"] = self.exact()
        found["lower"], found["upper"] = result.bounds or (None, None)
        return {key: _array(each).reshape(shape) for key, each in found.items() if each is not None}

    def derivatives(
        self, unknown: int
    ) -> Iterator[tuple[str, tuple[int, ...], dict[str, np.ndarray]]]:
        """Each entry of each derivative, by its name and index, with its arrays `(points,)`."""
        for name, own in self.result.derivatives.items():
            shape = own.value.shape[self.result.value.dim() :]
            size = (len(self), len(self.unknowns), -1)
            arrays = {key: _array(getattr(own, key)).reshape(size)[:, unknown] for key in ARRAYS}
            for entry, index in enumerate(np.ndindex(*shape)):
                yield name, index, {key: each[:, entry] for key, each in arrays.items()}

    def columns(self) -> dict[str, np.ndarray]:
        """The points, and then all that is known of each unknown."""
        arrays, taken = self.arrays(), {*self.where, *COLUMNS}
        varied = {name + "_" * (name in taken): each for name, each in self.varied.items()}
        columns = varied | self.where
        for k, unknown in enumerate(self.unknowns):
            prefix = f"{unknown}_" if self.is_system else ""
            for key, array in arrays.items():
                if key.startswith("gradient"):
                    columns |= {f"{prefix}{key}{i}": each for i, each in enumerate(array[:, k].T)}
                else:
                    columns[prefix + key] = array[:, k, 0]
            for name, index, own in self.derivatives(k):
                entry = "_".join(map(str, index))
                if name == "x":  # whose other columns are above
                    columns[f"{prefix}gradient_bias{entry}"] = own["bias"]
                    continue
                label = "_".join(filter(None, [f"{prefix}d_{name}", entry]))
                columns |= {f"{label}_{key}".removesuffix("_value"): e for key, e in own.items()}
        return columns

    def as_text(self) -> list[str]:
        """Aligned lines."""
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return ["  ".join(map(str.rjust, line, widths)).rstrip() for line in cells]

    def as_html(self) -> str:
        """The same for a notebook."""
        rows = [
            "".join(f"<{tag}>{html.escape(cell).replace('+/-', '±')}</{tag}>" for cell in line)
            for number, line in enumerate(self._cells())
            for tag in ["td" if number else "th"]
        ]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def _cells(self) -> list[list[str]]:
        """The header and the rows, with one row of dots for any that are left out."""
        count, half = len(self), MOST_ROWS // 2
        is_cut = count > MOST_ROWS + 1  # the dots take a row too
        rows = np.r_[:half, count - half : count] if is_cut else np.arange(count)
        columns = {"": [str(row) for row in rows]}
        for name in list(self.varied)[:MOST_COORDINATES]:
            columns[name] = [f"{value:.6g}" for value in self.varied[name][rows]]
        columns |= self._shown_places(rows)
        arrays = self.arrays()
        for k, unknown in enumerate(self.unknowns):
            own = {key: array[rows, k] for key, array in arrays.items()}
            suffix = f" of {unknown}" if self.is_system else ""
            columns |= _shown_values(unknown, suffix, own)
            for name, entries in itertools.groupby(self.derivatives(k), lambda each: each[0]):
                for _, index, each in itertools.islice(entries, MOST_COORDINATES):
                    label = f"{symbol(name, unknown)}{list(index) or ''}"
                    columns[label] = _shown_entry(each, rows, own["reliable"][:, 0])
            if not own["reliable"].all():
                flags = own["reliable"][:, 0]
                columns[f"flag{suffix}"] = ["" if ok else "(unreliable)" for ok in flags]
        cells = [list(columns), *map(list, zip(*columns.values(), strict=True))]
        if is_cut:
            cells.insert(1 + half, ["..."] * len(columns))
        return cells

    def _shown_places(self, rows: np.ndarray) -> dict[str, list[str]]:
        """Those of `t` and the coordinates that vary."""
        varying = [name for name, column in self.where.items() if np.ptp(column) > 0]
        room = MOST_COORDINATES + ("t" in varying)
        shown = {
            as_written(name): [f"{v:.5g}" for v in self.where[name][rows]]
            for name in varying[:room]
        }
        return shown | ({"...": ["..."] * len(rows)} if len(varying) > room else {})


def as_written(name: str) -> str:
    """The name of a column of `Table.where`, as a formula has it."""
    return name if name == "t" else f"x[{name[1:]}]"


def _shown_values(name: str, suffix: str, own: dict[str, np.ndarray]) -> dict[str, list[str]]:
    def with_error(values: np.ndarray, errors: np.ndarray) -> list[str]:
        return list(map(plus_minus, values.tolist(), errors.tolist()))

    columns = {name: with_error(own["value"][:, 0], own["stderr"][:, 0])}
    if (own["bias"] > 0).any():
        columns[f"bias{suffix}"] = [f"{bias:.2g}" for bias in own["bias"][:, 0]]
    if "exact" in own:
        columns[f"exact{suffix}"] = [f"{exact:.7g}" for exact in own["exact"][:, 0]]
    for key in ("lower", "upper") if "lower" in own else ():
        shown = with_error(own[key][:, 0], own["stderr"][:, 0])
        columns[f"{key}{suffix}"] = [each.split()[0] for each in shown]
    if "defect" in own and "lower" not in own:
        columns[f"{name} - surrogate"] = with_error(own["defect"][:, 0], own["stderr"][:, 0])
    return columns


def _shown_entry(entry: dict[str, np.ndarray], rows: np.ndarray, trusted: np.ndarray) -> list[str]:
    """Of a derivative. Where the value is not `trusted`, the whole row has a flag."""
    cells = map(plus_minus, entry["value"][rows].tolist(), entry["stderr"][rows].tolist())
    flags = (trusted & ~entry["reliable"][rows]).tolist()
    return [cell + " (unreliable)" * flag for cell, flag in zip(cells, flags, strict=True)]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
