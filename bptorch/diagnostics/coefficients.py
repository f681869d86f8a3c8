"""Whether a user's `coefficients` are those of its `move`, by comparing them over a short time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diffusions.volatility import times, transposed, variances
from bptorch.errors import ProblemError
from bptorch.paths.kernel import Kernel
from bptorch.problems.model import Model
from bptorch.problems.points import Points

MOST_PATHS, MOST_NUMBERS = 2**14, 2**20
FIRST_SHARE = 1 / 64  # of the horizon, for a move in which a jump is still likely enough to show
STEADY = 0.1  # the relative change of the coefficients over the move, at most
ERRORS, SLACK = 6.0, 0.04  # a mismatch is so many standard errors, and this share of the size
JUMP, JUMPS = 8.0, 8  # standard deviations that no normal reaches, and how many such moves count


def require_own_coefficients(model: Model, paths: PilotPaths) -> None:
    """Refuse a diffusion whose generator is not the one that surrogates and domains take it for."""
    for unknown, equation in enumerate(model.equations):
        if equation.diffusion.is_users and (what := _mismatch(model, unknown, paths)):
            name = equation.diffusion.class_name()
            raise ProblemError(
                f"{name}.move does not follow {name}.coefficients: {what}. A surrogate, learning "
                "and a domain need a diffusion with exactly that drift and sigma. Correct one of "
                "them, or do without those. For jumps, put Jumps around the diffusion."
            )


class _Moved(NamedTuple):
    """Short moves in antithetic pairs, over times `h`, `(n, 1)`. The others are `(n, d)`.

    Attributes:
        noise: the displacement, less what the mean drift of the two ends would give.
        sigmas: at the start and at the end.
        size: of each coordinate's move, by the coefficients at the start.
        change: how far the coefficients at the end would change that size.
    """

    h: Tensor
    noise: Tensor
    sigmas: tuple[Tensor, Tensor]
    size: Tensor
    change: Tensor


def _mismatch(model: Model, unknown: int, paths: PilotPaths) -> str | None:
    """How the moves differ from what the coefficients say; `None` if they do not."""
    free = model.equations[unknown].with_boundary(None).with_jumps(()).with_dates(None)
    kernel = paths.another_kernel().on(model.with_equation(unknown, free))
    t, x = paths.few_places(unknown)
    pairs = max(min(MOST_PATHS, MOST_NUMBERS // model.dim) // len(x) // 2, 1)
    start = Points(model.horizon - t, x).repeat(2 * pairs)
    for shortenings in range(8):
        moved = _moved(kernel, unknown, start, model.horizon * FIRST_SHARE / 8**shortenings)
        if (moved.change / moved.size).nan_to_num(0.0, 0.0).median(0).values.max() < STEADY:
            break
    h, noise, sigmas, size, change = moved

    # Each coordinate in the units of its own move, and then their sum, which shows correlations.
    rounding = torch.finfo(x.dtype).eps * 100 * start.x.abs()
    largest, unit = (size + change + rounding).clamp_min(1e-30), (size + rounding).clamp_min(1e-30)
    if ((noise / largest).abs() > JUMP).any(1).sum() >= JUMPS:
        return "it makes jumps"
    of_pairs = (noise / unit).view(-1, 2, model.dim).mean(1)
    if _is_significant(of_pairs, SLACK * math.sqrt(FIRST_SHARE)):
        return "its drift differs"
    weights = 1 / unit / math.sqrt(model.dim)
    expected = [variances(sigma) * h / unit**2 for sigma in sigmas]
    of_sum = [times(transposed(sigma), weights).square().sum(1) * h[:, 0] for sigma in sigmas]
    excess = (noise / unit).square() - sum(expected) / 2
    excess_of_sum = (noise * weights).sum(1).square() - sum(of_sum) / 2
    if _is_significant(torch.cat([excess, excess_of_sum[:, None]], 1)[::2], SLACK):
        return "its variance differs"
    return None


def _moved(kernel: Kernel, unknown: int, start: Points, longest: float) -> _Moved:
    def in_pairs(_: Tensor) -> Tensor:
        z = kernel.noise.normal(len(start) // 2, kernel.model.noise_dimension(unknown))
        return torch.stack([z, -z], 1).flatten(0, 1)

    diffusion = kernel.model.equations[unknown].diffusion
    mu, sigma = diffusion.coefficients(*kernel.place(start))
    move = kernel.advance(unknown, start, start.time_left.clamp_max(longest), normal=in_pairs)
    mu_then, sigma_then = diffusion.coefficients(*kernel.place(move.end()))

    h = move.duration[:, None]
    spread, spread_then = (
        variances(each).expand_as(start.x).sqrt() for each in (sigma, sigma_then)
    )
    size = spread * h.sqrt() + mu.abs() * h
    change = (spread_then - spread).abs() * h.sqrt() + (mu_then - mu).abs() * h
    noise = move.position - start.x - (mu + mu_then) / 2 * h
    return _Moved(h, noise, (sigma, sigma_then), size, change)


def _is_significant(gaps: Tensor, slack: float) -> bool:
    """Whether the mean of any column is further from 0 than its noise and the `slack` allow."""
    gaps = gaps.detach().nan_to_num(0.0, 0.0, 0.0)
    return bool((gaps.mean(0).abs() > slack + ERRORS * gaps.std(0) / math.sqrt(len(gaps))).any())
