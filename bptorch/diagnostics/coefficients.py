"""Whether a user's `coefficients` are those of its `move`, by comparing them over a short time."""

import math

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


def _mismatch(model: Model, unknown: int, paths: PilotPaths) -> str | None:
    equation = model.equations[unknown].with_boundary(None).with_jumps(()).with_dates(None)
    equations = (*model.equations[:unknown], equation, *model.equations[unknown + 1 :])
    free = Model(model.dim, model.horizon, equations, model.is_system)
    kernel = Kernel(free, paths.another_kernel().noise, paths.query.x)
    t, x = paths.few_places(unknown)
    pairs = max(min(MOST_PATHS, MOST_NUMBERS // model.dim) // len(x) // 2, 1)
    start = Points(model.horizon - t, x).repeat(2 * pairs)
    mu, sigma = equation.diffusion.coefficients(*kernel.place(start))
    mu, spread = mu + 0 * start.x, (variances(sigma) + 0 * start.x).sqrt()

    def in_pairs(_: Tensor) -> Tensor:
        z = kernel.noise.normal(len(start) // 2, model.noise_dimension(unknown))
        return torch.stack([z, -z], 1).flatten(0, 1)

    for shortenings in range(8):
        duration = start.time_left.clamp_max(model.horizon * FIRST_SHARE / 8**shortenings)
        move = kernel.advance(unknown, start, duration, normal=in_pairs)
        h, (mu_then, sigma_then) = (
            move.duration[:, None],
            equation.diffusion.coefficients(*kernel.place(move.end())),
        )
        size = spread * h.sqrt() + mu.abs() * h
        change = ((variances(sigma_then) + 0 * mu).sqrt() - spread).abs() * h.sqrt()
        change = change + (mu_then - mu).abs() * h
        if (change / size).nan_to_num(0.0, 0.0).median(0).values.max() < STEADY:
            break

    # Each coordinate in the units of its own move, and then their sum, which shows correlations.
    scale = (size + change + torch.finfo(x.dtype).eps * 100 * start.x.abs()).clamp_min(1e-30)
    unit = (size + torch.finfo(x.dtype).eps * 100 * start.x.abs()).clamp_min(1e-30)
    noise = move.position - start.x - (mu + mu_then) / 2 * h
    if ((noise / scale).abs() > JUMP).any(1).sum() >= JUMPS:
        return "it makes jumps"
    of_pairs = (noise / unit).view(-1, 2, model.dim).mean(1)
    if _is_significant(of_pairs, SLACK * math.sqrt(FIRST_SHARE)):
        return "its drift differs"
    weights = 1 / unit / math.sqrt(model.dim)
    expected = [(variances(each) + 0 * mu) * h / unit**2 for each in (sigma, sigma_then)]
    of_sum = [
        times(transposed(each), weights).square().sum(1) * h[:, 0] for each in (sigma, sigma_then)
    ]
    excess = (noise / unit).square() - sum(expected) / 2
    excess_of_sum = (noise * weights).sum(1).square() - sum(of_sum) / 2
    if _is_significant(torch.cat([excess, excess_of_sum[:, None]], 1)[::2], SLACK):
        return "its variance differs"
    return None


def _is_significant(gaps: Tensor, slack: float) -> bool:
    gaps = gaps.detach().nan_to_num(0.0, 0.0, 0.0)
    return bool((gaps.mean(0).abs() > slack + ERRORS * gaps.std(0) / math.sqrt(len(gaps))).any())
