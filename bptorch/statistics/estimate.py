"""`Estimate`: what `estimate` returns."""

import html
import itertools
import math
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import BptorchError
from bptorch.files.plain_data import describe, strict
from bptorch.files.sealed import checksum
from bptorch.problems.data import to_data
from bptorch.problems.problem import Problem
from bptorch.statistics.derivative import ARRAYS, Derivative, WithErrorBar
from bptorch.statistics.table import Table, plus_minus, symbol

_SHOWN = 10
FORMAT = 1  # of `result.json`
#: The attributes that it holds as they are.
STORED = (
    "value", "stderr", "bias", "reliable", "tail_index", "gradient", "gradient_stderr", "defect",
    "trees", "particles", "seconds", "seed", "warnings", "x", "t", "groups", "story",
)  # fmt: skip
OPTIONAL = ("vary", "bounds", "derivatives")  # which it holds only if the estimate has them


def checksum_of_result(document: Mapping[str, Any]) -> str:
    """Of what `load_result` reads. Another program may respell its numbers, or add other keys."""

    def as_floats(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: as_floats(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(as_floats, value))
        return float(value) + 0.0 if type(value) in (int, float) else value

    keys = (*STORED, "strategy", "problem", *(key for key in OPTIONAL if key in document))
    return checksum([as_floats(document.get(key)) for key in keys])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(WithErrorBar):
    """A solution at some points, with its error bar.

    Tensors have the shape of the points; a system adds an axis for its unknowns, and a gradient
    then one of length `d`.

    Attributes:
        value, stderr: the estimate of `u` and its standard error.
        bias: a measured bound on the size of the bias of `value`; 0 where there is none.
        gradient, gradient_stderr: the estimate of `Du` and its standard error, or `None`.
        derivatives: by name, each that was asked for, with its own `value`, `stderr`, `bias`,
            `reliable` and `interval()`.
        defect: the estimate of `u - v`, whose standard error is `stderr` too; `None` without a
            surrogate.
        tail_index: Hill's index of the samples. Above 0.5 their variance is infinite, and above 1
            their mean.
        reliable: whether the error bar can be trusted. Where it cannot, `warnings` says why.
        trees: trees per point and unknown.
        particles: particles in all of them, the pilot aside.
        groups: the independent samples behind `stderr`, which `interval` allows for.
        seconds: time taken, the pilot included.
        seed: the seed, also when it was drawn.
        strategy: the strategy as it was tuned; it can be passed back as `strategy=`.
        surrogate: the `Solution` that the run learned, or `None`.
        warnings: doubts, missed tolerances and known biases, in words.
        index: that of the DataFrame in which the points were given, which `to_frame` keeps.
        bounds: with an `Exercise`, estimates `(lower, upper)` of two bounds on `u`; else `None`.
            `value` is their midpoint, `stderr` the larger of their errors, and `bias` includes
            half their gap.
        vary: the values of any varied params. Every tensor then has a leading axis for them.
        story: the lines of `explain`.
        problem, x, t: what was asked. `t` has the shape of the points, and `x` a further axis `d`.
    """

    value: Tensor
    stderr: Tensor
    gradient: Tensor | None
    gradient_stderr: Tensor | None
    defect: Tensor | None
    tail_index: Tensor
    reliable: Tensor
    trees: int
    particles: int
    seconds: float
    seed: int
    strategy: Any
    warnings: tuple[str, ...]
    bias: Tensor = None  # type: ignore[assignment]
    surrogate: Any = None
    problem: Problem | None = None
    x: Tensor | None = None
    t: Tensor | None = None
    groups: float = math.inf
    story: tuple[str, ...] = ()
    index: Any = None
    vary: Mapping[str, Tensor] | None = None
    bounds: tuple[Tensor, Tensor] | None = None
    derivatives: Mapping[str, Derivative] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.bias is None:
            vars(self).update(bias=torch.zeros_like(self.stderr))
        if self.gradient is not None and self.gradient_stderr is not None and not self.derivatives:
            reliable = self.reliable[..., None].expand(self.gradient.shape)
            parts = self.gradient, self.gradient_stderr, torch.zeros_like(self.gradient), reliable
            vars(self).update(derivatives={"x": Derivative(*parts, self.groups)})

    def explain(self) -> str:
        """What was tried and for how long, why each attempt ended, and which gave the answer."""
        return "\n".join(self.story) or "The release that made this result kept no account of it."

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain data. Saved as JSON, it is a file that `load_result` reads.

        NaN and infinity are `None`. So are a learned surrogate, and a problem that holds code.
        """
        plain = {name: getattr(self, name) for name in STORED}
        plain["strategy"] = describe(self.strategy)
        plain["problem"] = self.problem and to_data(self.problem)
        plain["surrogate"] = None
        plain |= {name: getattr(self, name) for name in OPTIONAL if getattr(self, name)}
        if self.derivatives:
            keys, each = (*ARRAYS, "groups"), self.derivatives.items()
            plain["derivatives"] = {
                name: {key: getattr(own, key) for key in keys} for name, own in each
            }
        plain["exact"] = Table.of(self).exact()
        document = dict(strict({"format": FORMAT, **plain}))
        return document | {"sha256": checksum_of_result(document)}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each point, like the command line's `results.csv`."""
        try:
            import pandas
        except ImportError:
            raise BptorchError("to_frame needs pandas. Install it, or use to_dict.") from None
        return pandas.DataFrame(Table.of(self).columns(), index=self.index)

    def __getstate__(self) -> dict[str, Any]:
        # A lambda cannot be pickled. A problem may hold one, and a learned network reads its `g`.
        state = dict(vars(self))
        if self.problem is not None and to_data(self.problem) is None:
            state["problem"] = None
            try:
                pickle.dumps(self.surrogate)
            except (pickle.PicklingError, AttributeError, TypeError):
                state["surrogate"] = None
        return state

    def _repr_html_(self) -> str:
        notes = "".join(f"<br>{html.escape(line)}" for line in self._notes())
        return f"<div>{Table.of(self).as_html()}<small>{notes.removeprefix('<br>')}</small></div>"

    def __repr__(self) -> str:
        table = Table.of(self)
        return "\n".join(
            [*(table.as_text() if len(table) > 1 or self.vary else self._lines()), *self._notes()]
        )

    def _lines(self) -> list[str]:
        lines = _lines("u", self.value, self.stderr, self.reliable, self.bias)
        if self.bounds is not None and self.value.numel() == 1:
            lower, upper = (
                plus_minus(b.item(), self.stderr.item()).split()[0] for b in self.bounds
            )
            lines.append(f"bounds: {lower} to {upper}")
        elif self.defect is not None:
            lines += _lines("u - v", self.defect, self.stderr)
        for name, own in self.derivatives.items():
            lines += _lines(symbol(name), own.value, own.stderr, own.reliable, own.bias)
        return lines

    def _notes(self) -> list[str]:
        trees = "trees a point" if self.value.numel() > 1 else "trees"
        parts = [f"{self.trees:,} {trees}, {self.particles:,} particles, {self.seconds:.3g} s"]
        if isinstance(self.strategy, Mapping):  # a user's own, as a file names it
            parts.append(str(self.strategy.get("_target_", "")))
        elif self.strategy is not None:
            learned = "" if self.surrogate is None else " with a learned surrogate"
            parts.append(type(self.strategy).__name__ + learned)
        run = ", ".join([*parts, f"seed {self.seed}"])
        return [run, *(f"warning: {warning}" for warning in self.warnings)]


def _lines(
    name: str,
    values: Tensor,
    errors: Tensor,
    reliable: Tensor | None = None,
    bias: Tensor | None = None,
) -> list[str]:
    lines = []
    for index in itertools.islice(np.ndindex(*values.shape), _SHOWN):
        text = plus_minus(values[index].item(), errors[index].item())
        if bias is not None and bias[index] > 0:
            text += f", bias up to {bias[index].item():.2g}"
        flag = "" if reliable is None or reliable[index] else "  (unreliable)"
        lines.append(f"{name}{list(index) or ''} = {text}{flag}")
    if values.numel() > _SHOWN:
        lines.append(f"... and {values.numel() - _SHOWN:,} more")
    return lines
