"""The interface that every strategy implements, and what it is handed.

`docs/extending.md` lists the members that are public. The built-in strategies use the others too.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bptorch.diagnostics import directions
from bptorch.diagnostics.findings import Divergence, Mapper
from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.paths.budget import particle_size
from bptorch.paths.frames import Frame
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.defect import DefectModel
from bptorch.problems.points import Points
from bptorch.statistics.samples import Samples
from bptorch.strategies.product.chances import shares_under
from bptorch.strategies.product.forest import Forest
from bptorch.strategies.product.generation import BranchingProcess, Driver, Observer
from bptorch.strategies.product.law import Law
from bptorch.strategies.product.lifetimes import PAPER_LIFETIME, Lifetime
from bptorch.strategies.sizing import batch_capacity

TUNING_POINTS = 16  # of the query's points, at which pilot trees are grown
SIZING_TREES = 64  # whose work tells the size of a batch
SIZING_GROUP = 16
#: The share of a run that a search for frames may take, and its overhead in numbers.
FRAME_SHARE, FRAME_OVERHEAD = 0.1, 1e6


@dataclass(frozen=True)
class Batch:
    """A request for `groups` independent groups of `group` trees at each point, for one unknown."""

    kernel: Kernel
    unknown: int
    points: Points
    groups: int
    group: int
    gradient: bool

    @property
    def noise(self) -> Noise:
        """The batch's random numbers."""
        return self.kernel.noise

    @property
    def trees(self) -> int:
        """The trees at all the points together."""
        return len(self.points) * self.groups * self.group

    def forest(self, lifetime: Lifetime = PAPER_LIFETIME, probabilities: Any = None) -> Forest:
        """The batch's trees at their roots, to be grown with the paper's weights under this law."""
        return self.forest_under(Law.of(self.kernel.model, lifetime, probabilities))

    def forest_under(
        self, law: Law, driver: Driver | None = None, observe: Observer | None = None
    ) -> Forest:
        """`forest`, with other normals, or with someone who is shown each generation."""
        process = BranchingProcess(self.kernel, law, driver)
        shape = (self.groups, self.group)
        return Forest(process, self.unknown, self.points, shape, self.gradient, observe)


class TooSlow(Exception):
    """Trees give way to learning. `work` is what they would need, in numbers, if finite."""

    def __init__(self, work: float) -> None:
        super().__init__()
        self.work = work


# Shown the work that a run would need, it may raise `TooSlow`.
GiveWay = Callable[[float], None]
# From one tree's variance, its mean, and its work in numbers, to the run's trees at each point.
TreesNeeded = Callable[[float, float, float], float]


class Pilot:
    """Draws for tuning, on streams that no estimate uses, at a few of the query's points.

    Attributes:
        survey: the run's pilot paths, and the sizes of the equations' parts along them.
        points: where pilot trees are grown.
        gradient: whether the run estimates `Du` too.
        series_diverges: whether it does so at every point, so that no tuning can help.
        is_late: whether tuning has used up its share of `max_seconds`, and must end.
        has_error_bar: whether the run gets one, for which each group must sample every part.
        give_way: ends the tuning if learning a surrogate would beat so much work.
    """

    def __init__(
        self,
        survey: Survey,
        seed: int,
        trees_needed: TreesNeeded,
        series_diverges: bool,
        is_late: Callable[[], bool],
        has_error_bar: bool = True,
        give_way: GiveWay = lambda work: None,
    ) -> None:
        self.give_way = give_way
        self.has_error_bar = has_error_bar
        self.survey = survey
        self.paths = survey.paths
        self.model = self.paths.model
        self.points = self.paths.points.spread(TUNING_POINTS)
        self.gradient = self.paths.gradient
        self.series_diverges = series_diverges
        self.is_late = is_late
        self._seed = seed
        self._trees_needed = trees_needed
        self._streams = itertools.count()

    def expected_trees(
        self, variance: float = math.inf, mean: float = 0.0, work: float = 1.0
    ) -> float:
        """The run's trees at all its points together, given what is known of one tree."""
        return self._trees_needed(variance, mean, self.in_numbers(work)) * len(self.paths.query)

    def trees_per_point(self, run: float) -> int:
        """Those of a run with so many trees in all, which may be infinite."""
        return math.ceil(min(run / len(self.paths.query), 2**40))

    def in_numbers(self, work: float) -> float:
        """From work in moves of a particle to the scalars that those moves compute.

        Time is about proportional to these *numbers* in any dimension, so limits are set in them.
        """
        return work * particle_size(self.model.dim)

    def surrogate_value(self, unknown: int) -> Tensor:
        """At the points, what the samples leave out of `u`: the surrogate, or zeros."""
        if not isinstance(self.model, DefectModel):
            return torch.zeros_like(self.points.time_left)
        return self.model.surrogates[unknown].value(*self.paths.kernel.place(self.points))

    def noise(self) -> Noise:
        """A fresh stream."""
        return Noise(self._seed, (Purpose.TUNING, next(self._streams)), self.points.x)

    def kernel(self) -> Kernel:
        """A kernel on a fresh stream."""
        return Kernel(self.model, self.noise(), self.points.x)

    def batch(self, trees: int, group: int = 1, unknown: int = 0) -> Batch:
        """A fresh batch of about `trees` trees in all, and at least two groups a point."""
        groups = max(2, trees // (group * len(self.points)))
        return Batch(self.kernel(), unknown, self.points, groups, group, gradient=False)

    def can_afford_frames(self, run: float) -> bool:
        """Whether a search for them pays in a run of this much work, or is made already."""
        overhead = FRAME_OVERHEAD / self.in_numbers(1)
        search = directions.MOVES * self.model.move_cost() + overhead
        is_long = search * len(self.model.unknowns) <= FRAME_SHARE * run
        return "frames" in vars(self) or (is_long and self.has_error_bar and not self.is_late())

    @functools.cached_property
    def frames(self) -> list[Frame | None]:
        """For each unknown, the frame for its Sobol points, if it has one."""
        return [directions.find_frame(self.kernel(), k, self.points) for k in self.model.unknowns]

    def capacity(self, strategy: "Strategy") -> int:
        """How many trees fill a batch, judged by the counted work of a few."""
        trees = SIZING_TREES if self.model.dim <= 2000 else SIZING_GROUP
        group = min(strategy.group_size(512), SIZING_GROUP)
        points = self.points[:: max(1, len(self.points) * group // SIZING_TREES)]
        groups = max(1, trees // (group * len(points)))
        work = 0.0
        for unknown in self.model.unknowns:
            batch = Batch(self.kernel(), unknown, points, groups, group, self.gradient)
            strategy.sample(batch)
            work = max(work, batch.kernel.budget.work / batch.trees)
        return batch_capacity(points.x, work, strategy.paths_per_root)


class Strategy(ABC):
    """A way to turn trees into unbiased samples of `u`."""

    #: Whether autograd through `sample`, with the random numbers fixed, is an unbiased derivative.
    differentiable: bool = False
    #: The paths that leave each root at once, which bear on the size of a batch.
    paths_per_root: int = 1
    #: Whether it takes an `f` that is no polynomial.
    takes_any_f: bool = False
    #: Whether a learned surrogate would help where it is slow. For a rare payoff it would not.
    yields_to_learning: bool = True

    @abstractmethod
    def sample(self, batch: Batch) -> Samples:
        """The batch's samples. Draw only from the batch, and do not change `self`."""

    def tune(self, pilot: Pilot) -> "Strategy":
        """The strategy to run, fitted on the pilot's batches."""
        return self

    def group_size(self, trees: int) -> int:
        """How many trees may depend on one another, in a run of `trees` trees a point."""
        return 1

    def shortest_run(self) -> int:
        """The trees of a run whose groups are large enough to be worth what each must sample."""
        return 0

    def trees_per_batch(self, pilot: Pilot) -> int:
        """How many trees fill a batch."""
        return pilot.capacity(self)

    def trees_with_graph(self, x: Tensor) -> float:
        """The most in a batch of the backward pass, if autograd's graph needs a lower limit."""
        return math.inf

    def with_less_bias(self) -> "Strategy | None":
        """The tuned strategy with one more level, if it has levels and room for more."""
        return None

    def in_a_hurry(self) -> "Strategy":
        """The tuned strategy for a run that has time for a few trees only."""
        return self

    def own_divergence(
        self, survey: Survey, mapper: Mapper, is_late: Callable[[], bool]
    ) -> Divergence | None:
        """Where its series diverges, if that is not the series of the paper's trees."""
        return None

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        """How often a tree samples each part of the equation; by default, as the paper's do."""
        return shares_under(Law.of(survey.paths.model, PAPER_LIFETIME, None), survey)
