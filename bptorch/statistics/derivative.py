"""`Derivative`: one entry of `Estimate.derivatives`."""

import math
from dataclasses import dataclass

from scipy import special
from torch import Tensor

from bptorch.errors import ProblemError, real_number

ARRAYS = ("value", "stderr", "bias", "reliable")


class WithErrorBar:
    """What an estimate and each of its derivatives have in common."""

    value: Tensor
    stderr: Tensor
    bias: Tensor
    reliable: Tensor
    groups: float

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The confidence interval `(low, high)`, by Student's law and the bias."""
        if not 0 < real_number("level", level) < 1:
            raise ProblemError(f"level must be between 0 and 1, such as 0.95, not {level}.")
        quantile = special.stdtrit(max(self.groups - 1, 1), (1 + float(level)) / 2)
        half_width = float(quantile) * self.stderr + self.bias
        return self.value - half_width, self.value + half_width

    def __float__(self) -> float:
        if self.value.numel() != 1:
            raise ProblemError(
                f"This estimate has {self.value.numel():,} values, and float() needs one. Use "
                "result.value."
            )
        return self.value.item()


@dataclass(frozen=True, eq=False)
class Derivative(WithErrorBar):
    """A derivative of `u`. Its tensors have the shape of the value, and then that of `x`, of the
    Hessian, or of the param. The attributes mean what they do in `Estimate`.
    """

    value: Tensor
    stderr: Tensor
    bias: Tensor
    reliable: Tensor
    groups: float = math.inf
