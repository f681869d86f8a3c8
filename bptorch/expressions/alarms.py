"""Checks for NaN and overflow that are put off, so that the host need not wait for a device."""

import contextvars
import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

A = TypeVar("A")
_PUT_OFF: contextvars.ContextVar[list[Tensor] | None] = contextvars.ContextVar("", default=None)


def is_quiet(alarm: Tensor) -> bool:
    """Whether this one number is finite; taken for granted within `checked_at_the_end`."""
    put_off = _PUT_OFF.get()
    if put_off is None:
        return math.isfinite(alarm.item())
    put_off.append(alarm.detach())
    return True


def checked_at_the_end(compute: Callable[[], A]) -> A:
    """`compute()`, with one look at all its alarms. It must give the same if it is called again.

    If any alarm went off, it is run again with each check in its place, to mend or name the cause.
    """
    alarms: list[Tensor] = []

    def all_are_quiet() -> bool:
        return not alarms or bool(torch.stack(alarms).isfinite().all())

    token = _PUT_OFF.set(alarms)
    try:
        result = compute()
        if all_are_quiet():
            return result
    except Exception:
        if all_are_quiet():  # so no NaN has caused it
            raise
    finally:
        _PUT_OFF.reset(token)
    return compute()
