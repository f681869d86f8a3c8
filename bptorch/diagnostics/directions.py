"""The search for a frame: for what, in a move's normals `Z`, the problem's functions depend on.

The leading directions are the first eigenvectors of

    sum over the probes F of  E[DF DF^T] / E[|DF|^2].

The frames that they suggest are then tried on the probes, beside Sobol points without a frame.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from bptorch.diagnostics.probes import Probes
from bptorch.errors import ProblemError
from bptorch.paths.frames import Frame
from bptorch.paths.kernel import Kernel
from bptorch.paths.sobol import SobolNoise
from bptorch.paths.tally import MOVE_OVERHEAD, particle_size
from bptorch.problems.model import Model
from bptorch.problems.points import Points

MOST_DIRECTIONS = 8  # beyond which Sobol points are little better than without a frame
LARGEST_DIM = 2000  # beyond which a search would take more memory than a batch
NEGLIGIBLE = 1e-5  # a share of the eigenvalues' sum
STANDS_OUT = 3.0  # an eigenvalue over the mean of the next `MOST_DIRECTIONS`
POINTS, GROUPS, GROUP = 4, 16, 128  # of a trial, which knows a variance to a third
GAIN = 2.0  # that a frame must show over a simpler one
LARGEST_GAIN = 1e3  # that counts on any one probe


def numbers_of_a_search(model: Model) -> float:
    """About the work of a search, for one unknown: a dozen moves of a trial's paths."""
    return 12 * (GROUPS * GROUP * model.move_cost() * particle_size(model.dim) + 2 * MOVE_OVERHEAD)


def find_frame(kernel: Kernel, unknown: int, points: Points) -> Frame | None:
    """The frame in which Sobol points integrate the probes best, if any is clearly of use.

    With a surrogate the probes are still those of the user's equation, which cost less.
    """
    model = kernel.model
    if model.surrogates:
        kernel = Kernel(model.original, kernel.noise, points.x)
    probes = Probes(kernel, unknown, points.spread(POINTS))
    if probes.m < 2 or max(probes.m, model.dim) > LARGEST_DIM:
        return None
    with contextlib.suppress(ProblemError):  # the run itself will say what is wrong, if it meets it
        return _best(probes)
    return None


def _best(probes: Probes) -> Frame | None:
    without, is_noisy = _variances(probes, None)
    if not is_noisy.any():
        return None
    best, least = None, 1.0
    for frame in _candidates(probes):
        ratios = (_variances(probes, frame)[0] / without)[is_noisy]
        ratio = float(ratios.clamp_min(1 / LARGEST_GAIN).log().mean().exp())
        if GAIN * ratio < least:
            best, least = frame, ratio
    return best


def _candidates(probes: Probes) -> Iterator[Frame]:
    """The frames that the probes' slopes suggest, from the simplest on."""
    slopes = [rows.cpu().double() for rows in probes.slopes()]
    rows = torch.cat([each / each.norm().clamp_min(1e-300) for each in slopes])
    _, singular_values, vectors = torch.linalg.svd(rows, full_matrices=False)
    shares = singular_values.square() / singular_values.square().sum()
    most = min(MOST_DIRECTIONS, probes.m - 1)

    def first(count: int) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, vectors[:count].tolist()))

    rank = int((shares > NEGLIGIBLE).sum())
    if 0 < rank <= most:
        yield Frame(first(rank))
        return
    stands_out = (
        k + 1
        for k in range(min(most, rank - 1))
        if shares[k] > STANDS_OUT * shares[k + 1 : k + 1 + MOST_DIRECTIONS].mean()
    )
    count = max(stands_out, default=0)
    if count:
        yield Frame(first(count))
    if count < most:
        yield Frame(first(count), radius=True)
    if probes.m > 2:
        yield Frame(extremes=True)


def _variances(probes: Probes, frame: Frame | None) -> tuple[Tensor, Tensor]:
    """The variance of a group's mean for each probe, and whether it is more than rounding."""
    points = probes.points
    groups = GROUPS // len(points)
    start = points.repeat(groups * GROUP)
    source = SobolNoise(probes.kernel.noise, len(points) * groups, GROUP, frame=frame)
    Z, share = source.normal(len(start), probes.m), source.uniform(len(start))
    F = probes(start, share, Z, paired=True).cpu()
    rounding = torch.finfo(F.dtype).eps * F.abs().mean(0)
    variance = F.double().view(len(points), groups, GROUP, -1).mean(2).var(1).mean(0)
    return variance, variance > rounding.double().square()
