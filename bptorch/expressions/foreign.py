"""The functions of NumPy and torch that may be called on `bp.u` and `bp.Du`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bptorch.errors import ProblemError
from bptorch.expressions.operations import FUNCTIONS

# NumPy's and torch's names for an operation, and the method of `Polynomial` that does it.
_METHODS = {
    "add": "__add__",
    "sub": "__sub__",
    "subtract": "__sub__",
    "mul": "__mul__",
    "multiply": "__mul__",
    "div": "__truediv__",
    "divide": "__truediv__",
    "pow": "__pow__",
    "power": "__pow__",
    "dot": "dot",
    "matmul": "__matmul__",
    "neg": "__neg__",
    "negative": "__neg__",
}
# The same for the operations of fields.
_OPERATIONS = {
    **{name: name for name in FUNCTIONS if name != "softplus"},  # torch's has settings
    **{name: name for name in ("maximum", "minimum", "where")},
    **{f"a{name[3:]}": name for name in FUNCTIONS if name.startswith("arc")},
    "absolute": "abs", "expit": "sigmoid",
    "lt": "<", "less": "<", "gt": ">", "greater": ">",
    "le": "<=", "less_equal": "<=", "ge": ">=", "greater_equal": ">=",
}  # fmt: skip


def call(
    name: str,
    args: Sequence[Any],
    keywords: Mapping[str, Any],
    lift: Callable[[Any], Any],
    apply: Callable[..., Any],
) -> Any:
    """The function of this name. `lift` makes a polynomial, and `apply` an operation of fields."""
    for key, neutral in (("alpha", 1), ("rounding_mode", None), ("where", True)):
        if keywords.get(key, neutral) != neutral:
            raise unsupported(f"{name}() with {key}=")
    if name in _METHODS:
        return getattr(lift(args[0]), _METHODS[name])(*args[1:])
    if name in _OPERATIONS:
        return apply(_OPERATIONS[name], *args)
    match name:
        case "sum":  # there is one axis only
            return args[0].sum()
        case "square":
            return args[0] * args[0]
        case "relu":
            return apply("maximum", args[0], 0.0)
        case "log1p":
            return apply("log", 1 + args[0])
        case "expm1":
            return apply("exp", args[0]) - 1
        case "clamp" | "clip":
            return _clamp(apply, *args, **keywords)
    raise unsupported(f"{name}()")


def _clamp(apply: Callable[..., Any], x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else apply("maximum", x, min)
    return x if max is None else apply("minimum", x, max)


def unsupported(what: str) -> ProblemError:
    """The error for a function that needs numbers."""
    return ProblemError(
        f"bp.u and bp.Du are symbols, and {what} cannot take them. Write f as a formula, or as a "
        "callable f(t, x, u, Du) of tensors."
    )
