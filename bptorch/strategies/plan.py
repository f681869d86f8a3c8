"""`Plan`: exactly which estimator runs. Samples of two plans are never merged."""

import dataclasses
import functools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from bptorch.errors import ProblemError, brief
from bptorch.paths.tally import particle_size
from bptorch.statistics.ladder import Ladder
from bptorch.statistics.samples import Samples
from bptorch.strategies.along_path import with_gradient_along_path
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch
from bptorch.strategies.sizing import ONE_BATCH
from bptorch.strategies.steps import halvings, tuning
from bptorch.strategies.steps.halvings import Halvings, Twins
from bptorch.strategies.tuner import Tuner

#: One more rung of the strategy's ladder, or of the steps; narrower bumps; smaller trees; or other
#: groups.
Change = Literal["levels", "steps", "bumps", "smaller", "groups"]


class Bump(NamedTuple):
    """For the derivative of this name: its width as a share of its scale, and its trees a tree."""

    name: str
    share: float
    rate: float = 1.0


@dataclass(frozen=True)
class Plan:
    """A tuned strategy, and all else that its samples depend on.

    Attributes:
        steps: the ladder of the paths' steps, if their length leaves a bias.
        batch: the trees that fill one.
        along_path: whether `Du` is the derivative of a sample, and not a weighted one.
        stage: of the learned surrogate that it corrects; 0 for none.
        stream: which sets its random numbers apart from those of the call's other plans.
        run: the trees a point for which groups are sized, if they are known; else groups grow.
        first_round: the trees a point in that round, if the clock has no room for the usual one.
        least_round: the trees at all points in that round, if its overhead calls for many.
        work: of a tree with all its steps, in moves of a particle, if trials have shown it.
        graph: the trees whose dates autograd can keep, if those are fewer than a batch.
        bumps: for each derivative that has samples of its own.
        changes: by which it was made from the plan that the tuner found.
        rough_work: the numbers in which it would give even a rough answer, as its trials showed.
        was_cut_short: whether the clock ended its tuning, which another call could not repeat.
    """

    strategy: Strategy
    steps: Halvings | None
    batch: int
    along_path: bool = False
    stage: int = 0
    stream: int = 0
    run: int = 0
    first_round: int = 0
    changes: tuple[Change, ...] = ()
    rough_work: float = 0.0
    was_cut_short: bool = False
    least_round: int = 0
    work: float = 0.0
    graph: int = 0
    bumps: tuple[Bump, ...] = ()

    @classmethod
    def tuned(cls, asked: Strategy, tuner: Tuner, along_path: bool) -> "Plan":
        """The plan that the tuner finds for the strategy that a call asks for."""
        model, name = tuner.model, type(asked).__name__
        if not (model.is_polynomial or asked.takes_any_f):
            raise ProblemError(
                f"{name} needs an f that is a polynomial in u and Du, and this one is not. Use "
                "strategy='auto', or 'guided'."
            )
        if any(v.has_seam for v in model.surrogates) and not asked.takes_kinked_surrogate:
            raise ProblemError(
                f"{name} needs a surrogate that is periodic, as the domain is. Use strategy='auto' "
                "or 'guided'."
            )
        kinks = [v.kink for v in model.surrogates if v.kink]
        if kinks and not asked.takes_kinked_surrogate:
            raise ProblemError(
                f"{name} needs a surrogate that autograd can differentiate twice, and this one "
                f"uses {kinks[0]}. Its kinks would bias the result. Use strategy='auto' or "
                "'guided', or smooth operations: tanh or SiLU, not ReLU."
            )
        strategy = asked.tune(tuner)
        if not isinstance(strategy, Strategy):
            raise ProblemError(f"{name}.tune must return a strategy, not {brief(strategy)}.")
        if along_path and not strategy.differentiable:
            raise ProblemError(
                f"{type(strategy).__name__} gives no gradient where sigma is singular. Use "
                "strategy='auto'."
            )

        is_small = tuner.most_trees * model.move_cost() * particle_size(model.dim) <= ONE_BATCH
        batch = int(tuner.most_trees) if is_small else strategy.trees_per_batch(tuner)
        if along_path:
            batch = int(min(batch, strategy.trees_with_graph(tuner.points.x)))
        plan = cls(strategy, None, batch, along_path)
        if model.is_exact and model.has_dates and not (is_small or along_path):
            plan = dataclasses.replace(plan, batch=tuning.across_dates(tuner, batch), graph=batch)
        if not model.is_exact:
            sampler = functools.partial(_checked_samples, strategy)
            steps, sizes = tuning.ladder_and_sizes(tuner, strategy, sampler, batch, along_path)
            sizes = tuning.Sizes(batch) if is_small else sizes
            plan = dataclasses.replace(plan, steps=steps, **sizes._asdict())
        return dataclasses.replace(plan, rough_work=tuner.rough_work, was_cut_short=tuner.is_late())

    def in_batches_of(self, other: "Plan") -> "Plan":
        """The same estimator, with the sizes of another plan's batches."""
        steps = self.steps
        if steps and other.steps:
            steps = steps._replace(trees_with_graph=other.steps.trees_with_graph)
        return dataclasses.replace(self, steps=steps, batch=other.batch)

    def changed(self, change: Change) -> "Plan | None":
        """The plan after one change, or `None` if it has no room for that."""
        strategy: Strategy | None = self.strategy
        steps = self.steps
        if change == "levels":
            strategy = self.strategy.with_less_bias()
        elif change == "steps":
            steps = steps and steps.with_one_more()
        elif change == "smaller" and steps and (fewer := steps.with_one_fewer()):
            steps = fewer
        elif change == "smaller":
            strategy = self.strategy.with_smaller_trees()
        if strategy is None or (change == "steps" and steps is None):
            return None
        changes = (*self.changes, change)
        work = self.work if change in ("groups", "bumps") else 0.0
        return dataclasses.replace(self, strategy=strategy, steps=steps, changes=changes, work=work)

    def narrowed(self, names: Collection[str]) -> "Plan":
        """With half the bumps for these derivatives."""
        bumps = tuple(
            b._replace(share=b.share / 2, rate=1.0) if b.name in names else b for b in self.bumps
        )
        return dataclasses.replace(self, bumps=bumps)

    def group_size(self, trees: int) -> int:
        """In a run of so many trees a point."""
        if self.steps:
            return halvings.group_size(self.strategy, trees)
        return self.strategy.group_size(trees)

    @property
    def ladder_of_steps(self) -> Ladder:
        """For the bound on their bias."""
        return self.steps.ladder if self.steps else Ladder()

    @property
    def batch_with_graph(self) -> float:
        """The most trees whose steps autograd can keep."""
        return self.steps.trees_with_graph if self.steps else self.graph or math.inf

    def sample(self, batch: Batch, with_bias: bool) -> Samples:
        """The batch's samples. What only bounds their bias is left out unless `with_bias`."""
        sampler = functools.partial(_checked_samples, self.strategy)
        if self.along_path:
            sampler = functools.partial(with_gradient_along_path, sampler)
        if self.steps is None:
            return sampler(batch)
        return Twins(batch, self.strategy, sampler).total(self.steps, with_bias)


def _checked_samples(strategy: Strategy, batch: Batch) -> Samples:
    samples, shape = strategy.sample(batch), (len(batch.points), batch.groups)
    fits = isinstance(samples, Samples) and samples.value.shape[:-1] == shape
    if fits and batch.gradient:
        wanted = (*shape, batch.kernel.model.dim)
        fits = samples.gradient is not None and samples.gradient.shape == wanted
    if not fits:
        raise ProblemError(
            f"{type(strategy).__name__}.sample must return forest.samples(weights), or "
            "batch.samples(u, Du) with a Du if batch.gradient is true."
        )
    return samples
