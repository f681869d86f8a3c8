"""Where a formula can hide that it left the range of its dtype.

An infinity or a NaN in a result is seen. But in `max(100 - prod(x)^(1/d), 0)` an overflow of the
product ends as a plausible 0, and an underflow as a plausible 100. So the arguments of such
operations are watched, wherever an operation that changes orders of magnitude comes before them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.expressions.field import Field
from bptorch.expressions.operations import COMPARISONS

#: Constants within this factor of 1 take no ordinary value out of float32's range.
MODERATE = 1e9

_STRETCHES = {"exp", "sinh", "cosh", "prod", "power", "^", "norm2", "norm"}
_BOUNDED = {"sin", "cos", "tanh", "arctan", "sigmoid", "erf", "sign", *COMPARISONS}
# They can turn an infinity into a number.
_HIDE_OVERFLOW = {
    *COMPARISONS, "maximum", "minimum", "max", "min", "where", "sign", "tanh", "arctan", "sigmoid",
    "erf", "erfc", "softplus", "exp", "^",
}  # fmt: skip
# They can turn a vanishing number into an ordinary one.
_HIDE_UNDERFLOW = {*COMPARISONS, "sign", "sqrt", "log", "^"}


class Watched(NamedTuple):
    """The nodes of a formula whose infinities, and whose zeros, may be hidden by a later node."""

    for_overflow: set[Field]
    for_underflow: set[Field]

    def __bool__(self) -> bool:
        return bool(self.for_overflow or self.for_underflow)


def watched(nodes: Sequence[Field]) -> Watched:
    """What to watch in a formula, given its nodes, each after its arguments."""
    may_be_huge: set[Field] = set()
    may_be_tiny: set[Field] = set()
    result = Watched(set(), set())
    for node in nodes:
        stretches = _stretches(node)
        if node.op not in _BOUNDED and (stretches or may_be_huge.intersection(node.args)):
            may_be_huge.add(node)
        is_sum = node.op == "+" and not may_be_tiny.issuperset(node.args)
        stays_tiny = node.op not in COMPARISONS and not is_sum
        if stretches or (stays_tiny and may_be_tiny.intersection(node.args)):
            may_be_tiny.add(node)

        divisor = node.args[1:] if node.op == "/" else ()
        exponent = node.data if node.op == "power" else 1
        if node.op in _HIDE_OVERFLOW or exponent <= 0:
            # A branch of `where` that is not taken may be anything, and one that is taken goes on.
            read = node.args[:1] if node.op == "where" else node.args
            result.for_overflow.update(may_be_huge.intersection(read))
        result.for_overflow.update(may_be_huge.intersection(divisor))
        if node.op in _HIDE_UNDERFLOW or exponent < 1:
            result.for_underflow.update(may_be_tiny.intersection(node.args))
        result.for_underflow.update(may_be_tiny.intersection(divisor))
        if node.op == "*" and any(map(_is_extreme, node.args)):
            result.for_underflow.update(may_be_tiny.intersection(node.args))
    return result


def _stretches(node: Field) -> bool:
    if node.op in ("erfc", "softplus"):  # they fall like `exp`
        return True
    if node.op in ("*", "/"):
        return all(arg.varies or arg.op == "tensor" for arg in node.args)
    return node.op in _STRETCHES or _is_extreme(node)


def _is_extreme(node: Field) -> bool:
    if node.op != "constant":
        return False
    if node.number is not None:
        return node.number != 0 and not 1 / MODERATE <= abs(node.number) <= MODERATE
    sizes = node.data.abs()
    return bool(((sizes > MODERATE) | ((sizes > 0) & (sizes < 1 / MODERATE))).any())


def alarm(node: Field, values: Tensor, watch: Watched) -> Tensor | None:
    """A number that is finite only if a watched node's values are within their dtype's range."""
    if not (node in watch.for_overflow or node in watch.for_underflow) or not values.numel():
        return None
    values = values.detach()
    if node in watch.for_underflow:  # this catches an overflow too
        smallest, largest = torch.aminmax(values.abs())
        return torch.where(smallest < torch.finfo(values.dtype).tiny, math.inf, largest)
    return values.sum()


def at_the_edge(node: Field, args: Sequence[Tensor], values: Tensor) -> Tensor:
    """A node's values, with those that left the range put at its very edge.

    The truth lies between the edge and what was computed, infinity or 0. If a formula gives the
    same for both, it does not matter where.
    """
    if not _stretches(node) or node.op == "constant":
        return values
    limits = torch.finfo(values.dtype)
    values = values.clamp(-limits.max, limits.max)
    if node.op in ("exp", "erfc", "softplus"):
        return values.clamp_min(limits.tiny)
    if node.op in ("prod", "norm2", "norm"):
        has_no_zero = (args[0] != 0).all(-1)
    else:
        has_no_zero = (args[0] != 0) & (args[-1] != 0)
    vanished = has_no_zero & (values == 0)
    return torch.where(vanished, torch.full_like(values, limits.tiny).copysign(values), values)
