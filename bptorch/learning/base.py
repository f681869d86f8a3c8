"""The smooth function of `g` that a network starts from, and corrects.

A smooth `g` is its own base. In a formula with kinks or jumps, each is averaged over a normal
variable whose width shrinks with the time left, as the heat equation would do it. What the rounding
changes at `T` is left to the estimator. Any other `g` has no base.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.expressions import field as fields
from bptorch.expressions.field import Field
from bptorch.expressions.function import Function

LAST_WIDTH = 0.04  # of a kink's width at `t = 0`, that is left at `T`
SOFTNESS = 0.4  # of a soft maximum over coordinates, in widths
_BINARY = {"maximum", "minimum", "<", "<=", ">", ">="}
_KINKED = {*_BINARY, "abs", "sign", "max", "min"}
_BEYOND_ROUNDING = {"call", "floor", "==", "!="}


@dataclass(frozen=True, eq=False)
class _Rounded:
    """One kinked operation on `gap`, which is its argument or the difference of its two."""

    op: str
    width: float
    horizon: float
    cost = 0.5

    def __call__(self, gap: Tensor, t: Tensor) -> Tensor:
        width = self.width * (1 - t / self.horizon + LAST_WIDTH**2).sqrt()
        width = width.reshape(-1, *[1] * (gap.dim() - 1))
        z = gap / width
        if self.op in ("max", "min"):
            sign = SOFTNESS if self.op == "max" else -SOFTNESS
            return sign * width[..., 0] * torch.logsumexp(z / sign, -1)
        above = (1 + torch.erf(z / math.sqrt(2))) / 2
        if self.op in (">", ">=", "<", "<=", "sign"):
            return 2 * above - 1 if self.op == "sign" else above if ">" in self.op else 1 - above
        positive_part = gap * above + width * torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return 2 * positive_part - gap if self.op == "abs" else positive_part


def _minus(a: Field, b: Field) -> Field:
    return fields.apply("+", a, fields.apply("*", fields.constant(-1.0), b))


def _gap(op: str, args: Sequence[Field]) -> Field:
    plain = [arg.args[0] if arg.op == "lift" else arg for arg in args]
    return _minus(*plain) if op in _BINARY else plain[0]


def at_horizon(g: Field, horizon: float) -> Field:
    """`g` without the `t` that a formula may hold."""
    return fields.substitute(g, lambda leaf: fields.constant(horizon) if leaf.op == "t" else leaf)


def kinks(g: Field) -> list[Function] | None:
    """The gap of each kink or jump of a formula; `None` if some of it cannot be rounded."""
    nodes = [node for node in g.nodes() if node.varies]
    conditions = (node.args[0] for node in nodes if node.op == "where")
    if any(node.op in _BEYOND_ROUNDING for node in nodes):
        return None
    if any(each.varies and each.op not in (*_BINARY, "*", "lift") for each in conditions):
        return None
    return [Function("", _gap(node.op, node.args)) for node in nodes if node.op in _KINKED]


def rounded(g: Field, widths: Sequence[float], horizon: float) -> Field:
    """The formula with a width for each of its `kinks`."""
    remaining: Iterator[float] = iter(widths)

    def rebuilt(old: Field, args: tuple[Field, ...]) -> Field | None:
        if old.op == "where" and args[0].varies:
            share, chosen, other = (arg.args[0] if arg.op == "lift" else arg for arg in args)
            return fields.apply("+", other, fields.apply("*", share, _minus(chosen, other)))
        if old.op not in _KINKED or not old.varies:
            return None
        call = _Rounded(old.op, next(remaining), horizon)
        part = fields.node("call", _gap(old.op, args), fields.TIME, data=call, shape=old.shape)
        first, last = (arg.args[0] if arg.op == "lift" else arg for arg in (args[0], args[-1]))
        if old.op == "maximum":
            return fields.apply("+", last, part)
        return _minus(first, part) if old.op == "minimum" else part

    return fields.substitute(g, lambda leaf: leaf, rebuilt)
