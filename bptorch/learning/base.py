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
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.field import Field
from bptorch.expressions.function import Function
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.strategies.smoothness_of_g import smoothness_of_g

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
        if self.op in (">", ">="):
            return above
        if self.op in ("<", "<="):
            return 1 - above
        if self.op == "sign":
            return 2 * above - 1
        positive_part = gap * above + width * torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return 2 * positive_part - gap if self.op == "abs" else positive_part


def _minus(a: Field, b: Field) -> Field:
    return fields.apply("+", a, fields.apply("*", fields.constant(-1.0), b))


def _unlifted(args: Sequence[Field]) -> list[Field]:
    """The arguments of an operation as they were before they were broadcast."""
    return [arg.args[0] if arg.op == "lift" else arg for arg in args]


def _gap(op: str, args: Sequence[Field]) -> Field:
    plain = _unlifted(args)
    return _minus(*plain) if op in _BINARY else plain[0]


def base_of(model: Model, unknown: int, widths: tuple[float, ...] | None) -> Function | None:
    """The base with these widths for its kinks. Widths of `None` mean that there is no base."""
    if widths is None:
        return None
    g = _g_without_time(model, unknown)
    return Function("terminal", _rounded(g, widths, model.horizon_of_networks) if widths else g)


def widths_of_kinks(
    model: Model, unknown: int, start: Points, end: Tensor
) -> tuple[float, ...] | None:
    """For each kink of `g`, how far its argument moves on paths from `start` to `end`.

    A smooth `g` has no widths, and one that cannot be rounded gives `None`.
    """
    found = smoothness_of_g(model, unknown, end)
    if found.lipschitz and not found.kink:
        return ()
    gaps = kinks(_g_without_time(model, unknown))
    if not gaps:
        return None
    share = (start.time_left.mean() / model.horizon).sqrt()
    widths = []
    for gap in gaps:
        moves = gap.unchecked(*model.at_horizon(end)) - gap.unchecked(*model.at_horizon(start.x))
        widths.append(float(moves.std(0).mean() / share))
    return tuple(widths) if all(0 < width < math.inf for width in widths) else None


def is_regular(b: Function, *places: Place) -> bool:
    """Whether the base has a finite gradient and curvature at these places."""
    for t, x in places:
        with tracking(x) as (y,):
            values = b.unchecked(t, y).expand(len(y))
            slope = gradient(values, y, create_graph=True)
            curvature = gradient(slope.sum(1), y, create_graph=False)
        if not all(each.isfinite().all() for each in (values, slope, curvature)):
            return False
    return True


def _g_without_time(model: Model, unknown: int) -> Field:
    """`g`, with `T` in place of the `t` that a formula may hold."""
    g, T = model.equations[unknown].terminal.field, model.horizon
    return fields.substitute(g, lambda leaf: fields.constant(T) if leaf.op == "t" else leaf)


def kinks(g: Field) -> list[Function] | None:
    """The gap of each kink or jump of a formula; `None` if some of it cannot be rounded."""
    nodes = [node for node in g.nodes() if node.varies]
    conditions = (node.args[0] for node in nodes if node.op == "where")
    if any(node.op in _BEYOND_ROUNDING for node in nodes):
        return None
    if any(each.varies and each.op not in (*_BINARY, "*", "lift") for each in conditions):
        return None
    return [Function("", _gap(node.op, node.args)) for node in nodes if node.op in _KINKED]


def _rounded(g: Field, widths: Sequence[float], horizon: float) -> Field:
    """The formula with a width for each of its `kinks`."""
    remaining: Iterator[float] = iter(widths)

    def rebuilt(old: Field, args: tuple[Field, ...]) -> Field | None:
        if old.op == "where" and args[0].varies:
            share, chosen, other = _unlifted(args)
            return fields.apply("+", other, fields.apply("*", share, _minus(chosen, other)))
        if old.op not in _KINKED or not old.varies:
            return None
        call = _Rounded(old.op, next(remaining), horizon)
        part = fields.node("call", _gap(old.op, args), fields.TIME, data=call, shape=old.shape)
        first, last = _unlifted([args[0], args[-1]])
        if old.op == "maximum":
            return fields.apply("+", last, part)
        return _minus(first, part) if old.op == "minimum" else part

    return fields.substitute(g, lambda leaf: leaf, rebuilt)
