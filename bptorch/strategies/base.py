"""The interface that every strategy implements, built in or not; see `docs/extending.md`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from bptorch.diagnostics.divergence import Divergence, Mapper
from bptorch.diagnostics.features import Feature
from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.halting import Condition
from bptorch.statistics.samples import Samples
from bptorch.strategies.batch import Batch, Draw
from bptorch.strategies.product.chances import shares_under
from bptorch.strategies.product.law import Law
from bptorch.strategies.product.lifetimes import PAPER_LIFETIME

if TYPE_CHECKING:
    from bptorch.strategies.tuner import Tuner

Rates = Sequence[Sequence[float]]  # for each unknown, those of its parts after the first


class Strategy(ABC):
    """A way to turn trees into samples of `u`."""

    #: Whether autograd through `sample`, with the random numbers fixed, is an unbiased derivative.
    differentiable: bool = False
    #: Whether it takes an `f` that is no polynomial.
    takes_any_f: bool = False
    #: Whether it takes a surrogate that has kinks, and so no `Lv`.
    takes_kinked_surrogate: bool = False
    #: Whether a call that names it may learn a surrogate, if trees alone will not do.
    may_learn: bool = False
    #: The built-in strategy that a warning need not advise, since this one does as well.
    stands_for: str | None = None

    @abstractmethod
    def sample(self, batch: Batch) -> Samples:
        """The batch's samples. Draw only from the batch, and do not change `self`."""

    def group_size(self, trees: int) -> int:
        """How many trees may depend on one another, in a run of `trees` trees a point."""
        return 1

    # Tuning

    def tune(self, pilot: "Tuner") -> "Strategy":
        """The strategy to run, fitted on the pilot's batches."""
        return self

    def parts(self, batch: Batch) -> Iterator[Draw]:
        """For a trial, samples of each independent part of the estimate."""
        yield batch.part(self.sample(batch))

    def with_rates(self, rates: Rates) -> "Strategy | None":
        """The strategy that samples its parts at these rates; `None` if the rungs are too many."""
        return self

    # Plans for another budget

    def with_less_bias(self) -> "Strategy | None":
        """The tuned strategy with one more rung, if it sums a ladder and has room for more."""
        return None

    def with_smaller_trees(self) -> "Strategy | None":
        """The tuned strategy for a run that has time for too few of its trees, if there is one."""
        return None

    # Sizes

    def shortest_run(self) -> int:
        """The trees of a run whose groups are large enough to be worth what each must sample."""
        return 0

    def trees_per_batch(self, pilot: "Tuner") -> int:
        """How many trees fill a batch."""
        return pilot.capacity(self)

    def trees_with_graph(self, x: Tensor) -> float:
        """The most in a batch of the backward pass, if autograd's graph needs a lower limit."""
        return math.inf

    # What its samples may miss

    def own_divergence(
        self, survey: Survey, mapper: Mapper, is_late: Condition
    ) -> Divergence | None:
        """Where its series diverges, if that is not the series of the paper's trees."""
        return None

    def unresolved_bias(self, survey: Survey) -> np.ndarray:
        """For each unknown, the bias that its ladder may have while the rungs do not show it."""
        return np.zeros(len(survey.paths.model.equations))

    def resolves_defect(self) -> bool:
        """If not, a correction may lack as much again as it has found."""
        return True

    def features_missed(self, features: list[Feature]) -> list[Feature]:
        """The problem's rare features, with the chances that its own trees meet them."""
        return features

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        """How often a tree samples each part of the equation; by default, as the paper's do."""
        return shares_under(Law.of(survey.paths.model, PAPER_LIFETIME, None), survey)
