"""Objects as the lists, dicts and numbers that JSON can hold."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from bptorch.expressions.arrays import as_array


def strict(value: Any) -> Any:
    """The value as strict JSON data: arrays become lists, and NaN and infinity become null."""
    if isinstance(value, Mapping):
        return {str(key): strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe(value: Any) -> Any:
    """A shipped strategy or lifetime by its kind and settings; a user's by its class alone."""
    if type(value).__module__.startswith("bptorch.") and dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        settings = {name: describe(getattr(value, name)) for name in names}
        return {"kind": type(value).__name__.lower(), **settings}
    if isinstance(value, Mapping):
        return {key: describe(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if isinstance(value, str | int | float | None):
        return value
    if hasattr(value, "shape"):
        return as_array(value).tolist()
    return {"_target_": f"{type(value).__module__}.{type(value).__qualname__}"}
