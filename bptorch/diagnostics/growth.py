"""Whether `g` grows so fast that a square of the gradient makes `u` infinite.

For `f = lambda |sigma^T Du|^2 / 2`, the transform of Cole and Hopf gives

    exp(lambda u) = E exp(lambda g).

That mean is infinite if `lambda g` outgrows `|Z|^2 / 2` along some ray of the normals `Z`, however
far beyond the reach of any sample it first does so.
"""

import contextlib

import torch

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diffusions.volatility import times, transposed
from bptorch.errors import ProblemError
from bptorch.problems.model import Model
from bptorch.problems.terms import Child

RAYS = 64
RADII = (16.0, 64.0, 256.0, 1024.0, 4096.0)  # in standard deviations
STEEP = 1e4  # the length of `sigma^T Du` at which `lambda` is read


def outgrows_the_noise(original: Model, paths: PilotPaths) -> bool:
    """For a single equation in free space, whose `f` reads `Du` and not `u`."""
    equation, *others = original.equations
    is_quadratic = equation.nonpolynomial or any(len(t.children) > 1 for t in equation.terms)
    if others or equation.collects or equation.reads != {Child(0, True)} or not is_quadratic:
        return False
    kernel, start = paths.another_kernel(), paths.points[paths.points.time_left.argmax()[None]]
    rays = kernel.noise.normal(RAYS, original.noise_dimension())
    rays, start = torch.nn.functional.normalize(rays, dim=1), start.repeat(RAYS)
    g_here = equation.terminal.unchecked(*original.at_horizon(start.x))
    before, outgrows = torch.zeros_like(rays[:, 0]), torch.zeros_like(rays[:, 0], dtype=torch.bool)
    with contextlib.suppress(ProblemError):  # no function need be defined that far out
        for radius in RADII:
            end = kernel.advance(0, start, normal=lambda _, r=radius: r * rays).position  # type: ignore[misc]
            place = original.at_horizon(end)
            sigma = equation.diffusion.coefficients(*place)[1]
            p = end - start.x
            p = STEEP * p / times(transposed(sigma), p).norm(dim=1, keepdim=True)
            above, centre, below = (equation.f(place, [g_here], [k * p], False) for k in (1, 0, -1))
            curvature = (above - 2 * centre + below) / STEEP**2
            rise = equation.terminal.unchecked(*place) - g_here
            excess = curvature * rise - radius**2 / 2
            # The farthest radius at which a ray can be read has the last word on it.
            outgrows = torch.where(excess.isfinite(), (before > 0) & (excess > before), outgrows)
            before = excess
    return bool(outgrows.any())
