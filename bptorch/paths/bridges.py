"""What a Brownian bridge does between two faces.

Gaps are in standard deviations of the whole step, and times `s` in shares of it. The bridge has the
gaps `a` and `b` from a face at its two ends, and `A` and `B` from the opposite one, which is
`w = a + A` away. The series are those of the method of images, cut where their terms fall below
`exp(-4 w^2)`.
"""

import math

import torch
from torch import Tensor

from bptorch.settings import widest_dtype

LEAST_WIDTH = 8**0.5  # for which the terms that are cut are rounding
APART = 5.0  # the same for two faces that are taken to be met independently
FAR = 1e4  # a gap that stands for any larger one
TINY = 1e-12
LEAST_EXPONENT = -80.0  # where `exp` underflows, it is a hundred times slower on a CPU


def _exp(exponent: Tensor) -> Tensor:
    """The exponential, or 0 where it is next to an underflow."""
    return torch.threshold(
        exponent.clamp_min(LEAST_EXPONENT).exp(), math.exp(LEAST_EXPONENT + 1), 0.0
    )


def scaled(gaps: Tensor, spread: Tensor) -> Tensor:
    """Gaps `(n, 2, k)` in units of the `spread`, `(n, k)`."""
    spread = spread.clamp_min(TINY)[:, None]
    if spread.requires_grad:  # an infinite gap would make its derivative NaN
        return gaps.clamp(-FAR * spread, FAR * spread) / spread
    return (gaps / spread).clamp(-FAR, FAR)


def chance_to_meet(a: Tensor, b: Tensor) -> Tensor:
    """The chance that the bridge meets a face, if there is no other."""
    return _exp(-2 * a.clamp_min(0) * b.clamp_min(0))


def chance_to_stay(start: Tensor, end: Tensor, has_opposite: bool) -> Tensor:
    """The chance `(n, k)` that a bridge with these gaps `(n, 2, k)` meets no face of a pair.

    It is positive, however little, for a bridge that ends inside. So it can divide its derivative.
    """
    (a, A), (b, B) = start.unbind(1), end.clamp_min(0).unbind(1)
    p = -torch.expm1((-2 * a * b).clamp_min(LEAST_EXPONENT)) - _exp(-2 * A * B)
    if has_opposite:
        w = a + A
        p = p + _exp(-2 * w * (A + b)) - _exp(-2 * (w + A) * (w + B))
        p = p + _exp(-2 * w * (a + B)) - _exp(-2 * (w + a) * (w + b))
    p = p + (p.clamp_min(TINY) - p).detach() if p.requires_grad else p.clamp_min(TINY)
    return p * ((b > 0) & (B > 0))


def chance_to_clear(a: Tensor, b: Tensor) -> Tensor:
    """`1 - chance_to_meet`, with its digits. As above, it is positive if the bridge ends inside."""
    p = -torch.expm1((-2 * a * b.clamp_min(0)).clamp_min(LEAST_EXPONENT))
    return (p + (p.clamp_min(TINY) - p).detach()) * (b > 0)


def mean_discount(a: Tensor, b: Tensor, rate: Tensor) -> Tensor:
    """The mean of `exp(-rate L)`, for the local time `L` of the bridge at a face.

    It has `P(L > l) = exp(-((a + |b| + l)^2 - (a - b)^2) / 2)`.
    """
    dtype, wide = a.dtype, widest_dtype(a.device)  # a large rate leaves a small difference
    a, b, rate = a.to(wide), b.to(wide), rate.to(wide)
    of_tail = math.sqrt(math.pi / 2) * torch.special.erfcx((a + b.abs() + rate) / math.sqrt(2))
    return (1 - rate * chance_to_meet(a, b) * of_tail).clamp_min(TINY**2).to(dtype)


def meeting_time(a: Tensor, b: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """When a bridge that meets the face first does so.

    `s / (1 - s)` is inverse Gaussian, and is drawn by Michael, Schucany and Haas's method.
    """
    k, half = a * b.abs(), normal.square() / 2
    D = k + half + (half * (2 * k + half)).sqrt() + TINY**2
    return torch.where(uniform * (D + k) < D, a * a / (a * a + D), D / (D + b * b))


def arcsine_time(uniform: Tensor) -> Tensor:
    """A time with the density `1 / (pi sqrt(s (1 - s)))`."""
    return torch.sin(math.pi / 2 * uniform).square()


def over_arcsine(a: Tensor, b: Tensor, s: Tensor) -> Tensor:
    """The density of `meeting_time`, over that of `arcsine_time`."""
    return a / s * local_time(a, -b.abs(), s)


def density_of_meeting(a: Tensor, b: Tensor, s: Tensor) -> Tensor:
    """The density of `meeting_time`."""
    return over_arcsine(a, b, s) / (math.pi * (s * (1 - s)).sqrt())


def local_time(a: Tensor, b: Tensor, s: Tensor) -> Tensor:
    """The bridge's density at the face at time `s`, over that of `arcsine_time`.

    Its mean over such times is the mean local time there, in standard deviations.
    """
    exponent = (a * (1 - s) + b * s).square() / (2 * s * (1 - s)).clamp_min(TINY**2)
    return math.sqrt(math.pi / 2) * _exp(-exponent)


def share_unhindered(a: Tensor, A: Tensor, s: Tensor) -> Tensor:
    """Of the paths that first meet the face at time `s`, those that did not meet the opposite."""
    a = a + (a.clamp_min(1e-3) - a).detach()  # the ratio has a limit at 0
    w = a + A
    nearer = (2 * w - a) * _exp(-2 * w * A / s)
    further = (2 * w + a) * _exp(-2 * w * (w + a) / s)
    return (1 - (nearer - further) / a).clamp_min(0)
