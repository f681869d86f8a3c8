"""Random times for paths that leave their domain long before the horizon.

Nearly all of a uniform time would find them gone. So times are drawn evenly in

    theta = tau log(1 + s / tau),

for the mean lifetime `tau`. That is the time itself up to about `tau`, and its logarithm from then
on, so that no weight is large even if some paths live far longer than the mean.
"""

import math

import torch
from torch import Tensor


def shortened(s: Tensor, lifetime: float) -> Tensor:
    """`theta` for the times `s`."""
    return s if lifetime == math.inf else lifetime * torch.log1p(s / lifetime)


def lengthened(theta: Tensor, lifetime: float) -> tuple[Tensor, Tensor]:
    """The inverse of `shortened`: the times `s`, and `ds / dtheta`."""
    growth = torch.expm1(theta / lifetime)
    return lifetime * growth, 1 + growth
