"""The sizes of batches and groups.

A batch must be large enough to hide Python's overhead, and small enough to reuse the allocator's
memory. The figures are a CPU's, and `batch_scale` fits them to another device.
"""

import math

from torch import Tensor

from bptorch.paths.tally import NUMBERS_PER_SECOND, batch_scale, particle_size

BATCH_BYTES = 2**27  # worked through, by all its generations
ROOT_BYTES = 28e6  # of all the roots' positions; glibc maps blocks from 32 MB on afresh each time
LARGEST_BATCH = 4 * NUMBERS_PER_SECOND
SHORT_RUN = 3 * NUMBERS_PER_SECOND  # too short to be worth a search for a better plan
ONE_BATCH = 2**17  # numbers at the roots of all trees, up to which a run is one batch in any case
FIRST_ROUND = 4096  # trees in all, of a run that may stop early
MOST_TREES = 2**18  # in a batch; more gain nothing even in one dimension
FEWEST_GROUPS = 24  # that a small run is cut into, for the sake of its error bar
#: Groups that share Sobol points, in a run. Larger ones cancel more error, and about this many give
#: a steady error bar. A small run has fewer, in order to have `SMALLEST_GROUP` trees in each.
GROUPS, SMALLEST_GROUP = 100, 16
LARGEST_GROUP = 2**16  # beyond it a group seldom fits a batch, and rounds grow too coarse
SMALL_RUN = 2**14  # trees, up to which a second batch for a remainder would be felt


def power_of_two(limit: float) -> int:
    """The largest power of two up to `limit`, and at least 1."""
    return 1 << max(0, math.floor(math.log2(max(limit, 1))))


def dividing(size: int, trees: int) -> int:
    """A group size near `size` that divides a small run, if there is one."""
    if trees > SMALL_RUN:
        return size
    return next((n for n in range(size, size // 2, -1) if trees % n == 0), size)


def sobol_group(trees: int) -> int:
    """The trees that share Sobol points, in a run of `trees` trees a point."""
    smallest = min(SMALLEST_GROUP, trees / FEWEST_GROUPS)
    return dividing(power_of_two(min(max(trees / GROUPS, smallest), LARGEST_GROUP)), trees)


def batch_capacity(x: Tensor, work: float) -> int:
    """How many trees fill a batch, if each takes this much work. `x` gives the dtype and `d`."""
    dim, itemsize = x.shape[1], x.element_size()
    by_work = BATCH_BYTES / itemsize / (max(work, 1) * particle_size(dim))
    by_roots = ROOT_BYTES / itemsize / dim / 2  # a root may be an antithetic pair
    return power_of_two(min(MOST_TREES, by_roots, by_work) * batch_scale(x.device))
