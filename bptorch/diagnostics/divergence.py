"""Whether the estimator has no mean at a point, which no sample may show.

There are two checks. One asks whether a majorant blows up, and is made at each point on its own.
The other asks whether `g` grows so fast that a square of the gradient makes `u` itself infinite.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from bptorch.diagnostics import majorant
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.sizes import measure_sizes
from bptorch.diagnostics.survey import Survey
from bptorch.diffusions.volatility import times, transposed
from bptorch.errors import ProblemError
from bptorch.problems.model import Model
from bptorch.problems.terms import Child

RAYS = 64  # of normals, along which the growth of `g` is followed
RADII = (16.0, 64.0, 256.0, 1024.0, 4096.0)  # in standard deviations
STEEP = 1e4  # the length of `sigma^T Du` at which `lambda` is read
#: With fewer paths a point, one large value may pass for a blow-up. Points that stand out so get
#: `CLOSER` times the paths.
ENOUGH_PATHS, CLOSER = 32, 8

Check = Callable[[PilotPaths], np.ndarray]  # whether a series diverges, at each of their points
# Like `map`, but it may run side by side, and it yields each item with its result.
Mapper = Callable[[Check, Iterable[PilotPaths]], Iterator[tuple[PilotPaths, np.ndarray]]]


class Divergence(NamedTuple):
    """For each point, whether the majorant blows up, and whether time ran out before its turn."""

    diverges: np.ndarray
    unchecked: np.ndarray

    @classmethod
    def nowhere(cls, paths: PilotPaths) -> "Divergence":
        """The finding that the series diverges at none of the query's points."""
        return cls(*np.zeros((2, len(paths.query)), dtype=bool))

    def is_everywhere(self, at_horizon: np.ndarray) -> bool:
        """Whether the series diverges wherever there is anything to sample."""
        return bool(self.diverges.any() and (self.diverges | self.unchecked | at_horizon).all())


def divergence(survey: Survey, mapper: Mapper, is_late: Callable[[], bool]) -> Divergence:
    """Check the majorant of the paper's trees at each of the query's points."""
    paths = survey.paths
    if not majorant.can_blow_up(paths.model):
        return Divergence.nowhere(paths)

    def blows_up(stretch: PilotPaths) -> np.ndarray:
        time_left = stretch.points.time_left.cpu().double().numpy()
        sizes = survey.sizes if stretch is paths else measure_sizes(stretch, survey.profiles)
        check = functools.partial(majorant.blows_up, paths.model, sizes, time_left)
        return stretch.once("majorant", check, reads_f=True).copy()

    return at_each_point(blows_up, paths, mapper, is_late)


def at_each_point(
    blows_up: Check, paths: PilotPaths, mapper: Mapper, is_late: Callable[[], bool]
) -> Divergence:
    """Make a check on the pilot paths, and then on their extensions until time runs out."""

    def with_second_look(stretch: PilotPaths) -> np.ndarray:
        found = blows_up(stretch)
        if stretch.per_point < ENOUGH_PATHS and 0 < found.sum() <= len(found) / CLOSER:
            found[found] = blows_up(stretch.closer(found, CLOSER))
        return found

    diverges = np.zeros(len(paths.query), dtype=bool)
    unchecked = (paths.query.time_left > 0).cpu().numpy()
    in_time = itertools.takewhile(lambda _: not is_late(), paths.others())
    for stretch, found in mapper(with_second_look, itertools.chain([paths], in_time)):
        rows = stretch.rows.cpu().numpy()
        diverges[rows] = found
        unchecked[rows] = False
    return Divergence(diverges, unchecked)


def outgrows_the_noise(original: Model, paths: PilotPaths) -> bool:
    """Whether `g` grows so fast that a square of the gradient makes `u` infinite.

    It is asked only of a single equation in free space, whose `f` reads `Du` and not `u`. For
    `f = lambda |sigma^T Du|^2 / 2`, the transform of Cole and Hopf gives

        exp(lambda u) = E exp(lambda g).

    That mean is infinite if `lambda g` outgrows `|Z|^2 / 2` along some ray of the normals `Z`,
    however far beyond the reach of any sample it first does so.
    """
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
