"""What the pilot paths say about a run before it has a sample."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bptorch.diagnostics import majorant
from bptorch.diagnostics.features import Feature
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.sizes import measure_sizes
from bptorch.diagnostics.survey import Survey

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
        """At none of the query's points."""
        return cls(*np.zeros((2, len(paths.query)), dtype=bool))

    def is_everywhere(self, at_horizon: np.ndarray) -> bool:
        """Whether the series diverges wherever there is anything to sample."""
        return bool(self.diverges.any() and (self.diverges | self.unchecked | at_horizon).all())


class Unresolved(NamedTuple):
    """For each unknown, the bias that a plan's ladders may have while their rungs do not show it.

    Attributes:
        halvings_short: by which its steps fall short of resolving what matters most.
        of_defect: the same bias, as a multiple of the correction to a surrogate.
        memory, tails: as in `Steady`.
    """

    levels: np.ndarray
    steps: np.ndarray
    halvings_short: float = 0.0
    of_defect: float = 0.0
    memory: float = 0.0
    tails: np.ndarray | float = 0.0


class InUse(NamedTuple):
    """What the caller has chosen already, and need not be advised to."""

    strategies: tuple[str | None, ...]
    surrogate: bool
    float64: bool
    may_learn: bool
    given_step: bool


@dataclass(frozen=True)
class Findings:
    """What a verdict needs beside the samples. Arrays are `(points, 1)` or `(points, unknowns)`.

    Attributes:
        epsilon: of the run's dtype.
        at_horizon: the points at `t = T`, where the answer is exact.
        is_known: those, and the points on a boundary that has values.
        diverges, unchecked: as in `Divergence`.
        surrogate: its values, which the samples leave out; zeros if there is none.
        error_from_dtype: what the rounding of `t`, and that within the functions, may add to it.
        error_from_network: the same for its rounding within a learned surrogate.
        shares: the parts of the estimate, with how often a tree samples each.
        least_trees: below which the skewness of `g` spoils an error bar.
        is_uniform: whether nothing depends on `(t, x)`.
        is_blurred: whether the dtype hardly resolves the particles' moves.
        per_variant: the unknowns that may read one another.
        opinion, error_of_opinion: a grid's values, if the run has asked for a second opinion.
    """

    epsilon: float
    at_horizon: np.ndarray
    is_known: np.ndarray
    diverges: np.ndarray
    unchecked: np.ndarray
    surrogate: np.ndarray
    error_from_dtype: np.ndarray
    error_from_network: np.ndarray
    shares: Sequence[Share]
    features: Sequence[Feature]
    least_trees: float
    unresolved: Unresolved
    is_uniform: bool
    is_blurred: bool
    in_use: InUse
    per_variant: int
    opinion: np.ndarray | None = None
    error_of_opinion: np.ndarray | float = 0.0

    def of_first(self, points: int) -> "Findings":
        """The same for the first so many points."""
        arrays = {k: v[:points] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        shares = [
            dataclasses.replace(share, chance=share.chance[:points], worth=share.worth[:points])
            for share in self.shares
        ]
        return dataclasses.replace(self, shares=shares, **arrays)  # type: ignore[arg-type]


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
