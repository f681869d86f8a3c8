"""Jumps, around any diffusion. They add `rate * (E[u(t, jump(t, x, z))] - u)` to the equation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Diffusion, Move, Normal
from bptorch.diffusions.process import Process, as_process
from bptorch.errors import ProblemError, brief
from bptorch.expressions.alarms import is_quiet
from bptorch.expressions.function import Function, describe_place, shown
from bptorch.expressions.namespace import Namespace

MOST_JUMPS = 10_000  # that a path may expect by the horizon
COUNTS_AT_ONCE = 32  # whose chances are tabulated together


@dataclass(frozen=True, eq=False)
class Jumps(Diffusion):
    """A diffusion in which, at the given rate, `x` becomes `jump(t, x, z)`.

    `z` is standard normal, of shape `(d,)`, and `normcdf(z)` is uniform, so that any law can be
    written. The drift is not compensated. Jumps add no bias.

    Args:
        diffusion: how the path moves between jumps; any diffusion, or other `Jumps`.
        rate: the jumps in a unit of time, which may depend on `t` and `x`.
        jump: a formula in `t`, `x` and `z`, or a callable of those three.
    """

    diffusion: Any
    rate: Any
    jump: Any

    def __post_init__(self) -> None:
        if not isinstance(self.diffusion, Diffusion):
            raise ProblemError(
                "The first argument of Jumps must be a Diffusion such as Brownian(sigma=1), not "
                f"{brief(self.diffusion)}."
            )

    def move(self, t: Tensor, x: Tensor, dt: Tensor, normal: Normal, gradient: bool) -> Move:
        raise ProblemError("Jumps makes no move on its own. For its paths, use bp.simulate.")


class JumpLaw(NamedTuple):
    """One kind of jump, compiled.

    Jumps are *proposed* at the times of a Poisson process. A rate that varies accepts each proposal
    by chance, and a path's weight makes up for whatever that leaves: so any proposed rate is exact.

    Attributes:
        proposed: the rate of the proposals; provisional until a run sets it for its points.
        least: the lowest rate at which jumps are taken, so that rare ones are met.
        excess: if it is a list, each rate over `proposed` is noted in it.
    """

    rate: Function
    jump: Function
    proposed: float
    least: float = 0.0
    excess: list[Tensor] | None = None

    @property
    def is_weighted(self) -> bool:
        """Whether the proposals are anything but the jumps themselves."""
        return self.rate.field.number != self.proposed

    def rate_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The rate at each point, as `(n,)`. A negative one is refused."""
        rate = self.rate.rows(t, x)
        if not is_quiet(rate.detach().sqrt().sum()) and (rate < 0).any():
            row = int(rate.argmin())
            raise ProblemError(
                f"{self.rate.name} is {shown(rate[row])} at {describe_place(t[row], x[row])}. It "
                "cannot be negative: write max(rate, 0)."
            )
        return rate

    def landing(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """`jump(t, x, z)`, as `(n, d)`."""
        return self.jump.position(t, x, z)

    def decided(self, t: Tensor, x: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each proposal is taken, and the factor on its path's weight.

        With `p = rate / proposed`, a jump must count `p` times and its absence `1 - p` times, even
        if that is negative. This is the weighted tracking of neutron transport.
        """
        p = self.rate_at(t, x) / self.proposed
        seen = p.detach()
        if self.excess is not None:
            self.excess.append(seen.max())
        chance = seen / (seen + (1 - seen).abs())
        chance = chance.clamp_min((seen > 0) * (self.least / self.proposed))
        is_taken = uniform < chance
        return is_taken, p.where(is_taken, 1 - p) / chance.where(is_taken, 1 - chance)


def with_jumps_apart(diffusion: Diffusion, names: Namespace) -> tuple[Process, tuple[JumpLaw, ...]]:
    """The process between jumps, and the laws of the jumps, compiled with these names."""
    if not isinstance(diffusion, Jumps):
        return as_process(diffusion, names), ()
    process, laws = with_jumps_apart(diffusion.diffusion, names)
    rate = names.function("the rate of jumps", diffusion.rate)
    law = JumpLaw(rate, names.function_of_noise("the jump", diffusion.jump), 1 / names.horizon)
    if not rate.field.varies:
        law = law._replace(proposed=float(rate.constant(names.x0).detach()))
        require_few(law.proposed, names.horizon)
    if law.proposed < 0:
        raise ProblemError(f"The rate of jumps is {law.proposed:g}. It cannot be negative.")
    return process, laws if rate.field.number == 0 else (*laws, law)


def require_few(rate: float, span: float) -> None:
    """Refuse a rate at which a path would jump too often in this time."""
    if rate * span > MOST_JUMPS:
        raise ProblemError(
            f"The rate of jumps reaches {rate:.3g}, at which a path would make over "
            f"{MOST_JUMPS:,} of them. Lower it, or let the diffusion stand for the small jumps."
        )


def poisson(mean: Tensor, normal: Tensor) -> Tensor:
    """Counts with these means, `(n,)` or `(1,)`, that rise with the normals `(n,)`."""
    largest, tail = float(mean.max()), torch.special.ndtr(-normal)
    log_mean = mean.clamp_min(1e-30).log()
    counts, beyond = torch.zeros_like(normal), mean.new_zeros(1, 1)
    # From the far tail down, so that small chances keep their digits.
    downwards = torch.arange(int(largest + 7 * largest**0.5 + 9), 0, -1, device=mean.device)
    for k in downwards.to(mean)[:, None].split(COUNTS_AT_ONCE):
        chances = (k * log_mean - mean - (k + 1).lgamma()).exp()
        beyond = beyond[-1:] + chances.cumsum(0)
        if len(mean) == 1:
            counts += len(k) - torch.searchsorted(beyond[:, 0], tail, right=True)
        else:
            counts += (tail < beyond).sum(0)
    return counts
