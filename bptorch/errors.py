"""The errors and the warning that bptorch raises, and helpers that word them."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor
from torch.autograd import forward_ad

MATCHED_LENGTH = 100  # characters of a misspelt name that are compared; matching is quadratic


class BptorchError(Exception):
    """Base class of every error that bptorch raises on purpose."""


class ProblemError(BptorchError, ValueError):
    """Bad input: a problem, an argument or a file that cannot be used as given."""


class BudgetError(BptorchError):
    """A run outgrew the memory, or its limit on particles or generations."""


class ReliabilityWarning(UserWarning):
    """A result whose error bar should not be trusted, or that missed its tolerance."""


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Turn a failed allocation into a `BudgetError`. On a CPU, torch has no class for one."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        words = ("can't allocate memory", "out of memory", "not enough memory", "bad_alloc")
        if not (isinstance(error, MemoryError) or any(word in str(error) for word in words)):
            raise
        raise BudgetError(
            "The memory is full. Ask for fewer points in each call, or use fewer workers."
        ) from error


def brief(value: object, limit: int = 80) -> str:
    """A `repr` short enough to quote in a message."""
    try:
        text = repr(value)
    except ValueError:  # an integer with thousands of digits
        return "a huge number"
    return text if len(text) <= limit else text[: limit - 3] + "..."


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The one of `known` that `name` is most likely a misspelling of, if any."""
    choices = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(str(name)[:MATCHED_LENGTH].lower(), choices, n=1)
    return choices[close[0]] if close else None


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ProblemError:
    """The error for a name that is not one of `known`, with the nearest match if there is one."""
    choices = list(dict.fromkeys(known))
    close = None if name is None else nearest(name, choices)
    hint = f" Did you mean {close!r}?" if close else ""
    return ProblemError(f"Unknown {kind} {brief(name)}.{hint} Choose from: {', '.join(choices)}.")


def real_number(name: str, value: Any) -> float:
    """`value` as a finite float. NumPy numbers and one-element tensors count; booleans do not."""
    has_tangent = isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None
    if has_tangent or getattr(value, "requires_grad", False):
        raise ProblemError(f"There is no derivative with respect to {name}. Pass a plain number.")
    try:
        is_real = not isinstance(value, bool | np.complexfloating)
        number = float(value) if is_real else math.nan
    except (TypeError, ValueError, OverflowError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise ProblemError(f"{name} must be a finite number, not {brief(value)}.")
    return number


def positive_number(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise ProblemError(f"{name} must be above 0, not {brief(value)}.")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an integer of at least `least`; `1e6` counts."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = value if exact else real_number(name, value)
    if number != int(number) or number < least:
        raise ProblemError(
            f"{name} must be a whole number of at least {least}, not {brief(value)}."
        )
    return int(number)
