"""A user's numbers, lists, arrays and tensors, as arrays of float64; and those as tensors."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError, brief
from bptorch.settings import refuse_tangent

COMPLEX = (
    "Only real equations are solved. Write u = a + ib as a system: f = (p + iq) u becomes "
    "nonlinearity={'a': 'p * a - q * b', 'b': 'q * a + p * b'}, with a terminal value for each."
)


def _is_real(entry: Any) -> bool:
    return isinstance(entry, numbers.Real) and not isinstance(entry, bool)


def as_array(value: Any, where: str = "") -> np.ndarray:
    """A float64 copy of a number, list, array or tensor of real numbers.

    `where` names the argument that the value came from, for the error.
    """
    refuse_tangent(value)
    hint = ""
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            value = value.resolve_conj().numpy() if value.is_complex() else value.double().numpy()
        array = np.asarray(value)
        if array.dtype == object and all(map(_is_real, array.flat)):  # as from nullable columns
            array = array.astype(np.float64)
        if array.dtype.kind in "iuf" and array.size:
            return np.array(array, dtype=np.float64, order="C")
        if array.dtype.kind == "c":
            hint = f" {COMPLEX}"
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    message = f"{brief(value)} is not a real number or a rectangular array of them.{hint}"
    raise ProblemError(f"In {where}: {message}" if where else message)


class Numbers:
    """An array that may hold infinities, with a copy for each dtype and device in use."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._tensors: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def to(self, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The values on the device of `like`, and by default in its dtype."""
        key = dtype or like.dtype, like.device
        if key not in self._tensors:
            with torch.inference_mode(False):  # it outlives this call, and may meet autograd
                self._tensors[key] = torch.from_numpy(self.values.copy()).to(key[1], key[0])
        return self._tensors[key]
