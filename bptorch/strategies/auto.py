"""The default strategy, which picks one of the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bptorch.errors import ProblemError
from bptorch.statistics.samples import Samples
from bptorch.strategies.base import Batch, Pilot, Strategy
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.search import search
from bptorch.strategies.guided.strategy import Guided
from bptorch.strategies.guided.tuning import to_data
from bptorch.strategies.product.generation import has_plain_weight
from bptorch.strategies.product.importance import Importance
from bptorch.strategies.product.law import Law
from bptorch.strategies.product.lifetimes import PAPER_LIFETIME, expected_particles
from bptorch.strategies.product.plain import Plain
from bptorch.strategies.splitting.root_rates import Measurement, expected_trees
from bptorch.strategies.splitting.strategy import fitted

RARE = 0.01  # the share of paths with a nonzero `g` or source, below which `Importance` is tried
SIGHTINGS = 4  # of such paths, below which the variance of `Splitting` is not known
MARGIN = 3.0  # a rival must be this much better, since a trial flatters the heavier tail
GUIDED_MARGIN = 2.5  # the same for `Guided`, whose tails are lighter, and whose work is slower
HUGE_TREE = 2000  # moves in one tree of `Splitting`, which is then at its caps
LONG_RUN = 3e8  # numbers, or a few seconds, from which `Guided` is tried
LINEAR_SHARE = 0.85  # of the variance on `g(X_T)`, beyond which `Guided` has nothing to gain
TRIAL = 2**12  # trees of a rival's trial
TRIAL_SHARE = 0.02  # of the run, that a trial of `Plain` may take
LARGEST_TREE = 30  # particles in one of the paper's trees, beyond which they never win
LARGEST_SHARE = 0.2  # of a trial's variance on one sample, beyond which it tells nothing


@dataclass(frozen=True)
class Auto(Strategy):
    """Picks the strategy with the least loss, variance times counted work.

    An `f` that is no polynomial gets `Guided`. Any other gets `Splitting`, unless a trial shows
    `Guided`, `Plain` or, for a rare payoff, `Importance` to be better. The clock has no say, so a
    seed fixes the choice. `result.strategy` is the one chosen. Small calls make no trials.
    """

    takes_any_f = True

    def tune(self, pilot: Pilot) -> Strategy:
        if not pilot.model.is_polynomial or _is_all_carried(pilot):
            return Guided().tune(pilot)
        splitting, measurements = fitted(pilot)
        loss = sum(each.variance * each.work for each in measurements)
        if _guided_may_win(pilot, measurements):
            # A few huge trees show nothing of a variance, and so flatter it.
            is_known = measurements and not _are_huge(pilot, measurements)
            to_beat = loss / GUIDED_MARGIN if is_known else math.inf
            found = search(pilot, to_beat)
            is_better = to_beat == math.inf or (found.trial and found.trial.loss < to_beat)
            if is_better and not found.diverges:
                return Guided(to_data(found.tuning))
        if not measurements or pilot.is_late() or not _papers_trees_may_do(pilot):
            return splitting
        share = _payoff_share(pilot)
        if share < RARE:
            importance = Importance().tune(pilot)
            # Here it is `Splitting` that the pilot flatters, by missing the payoff.
            if share * len(pilot.paths) < SIGHTINGS:
                loss = math.inf
            return importance if _loss(pilot, importance) < MARGIN * loss else splitting
        is_affordable = TRIAL_SHARE * expected_trees(pilot, measurements) >= TRIAL
        return Plain() if is_affordable and MARGIN * _loss(pilot, Plain()) < loss else splitting

    def sample(self, batch: Batch) -> Samples:
        raise ProblemError(
            "Auto draws no samples itself. Use the strategy that its tune() returns."
        )


def _is_all_carried(pilot: Pilot) -> bool:
    """Whether `f` has a constant drift, and nothing that would branch once paths carry that."""
    fs = nonlinearities(pilot.model)
    return any(f.has_drift for f in fs) and not any(f.reads for f in fs)


def _are_huge(pilot: Pilot, trees: Sequence[Measurement]) -> bool:
    return sum(each.work for each in trees) >= HUGE_TREE * pilot.model.move_cost()


def _guided_may_win(pilot: Pilot, measurements: Sequence[Measurement]) -> bool:
    """Whether `Splitting` fails, or would take long enough for a trial of `Guided` to pay."""
    if pilot.is_late() or not any(f.reads for f in nonlinearities(pilot.model)):
        return False
    if pilot.series_diverges or not measurements:
        return pilot.series_diverges
    work = sum(each.work for each in measurements)
    is_huge = _are_huge(pilot, measurements)
    if not is_huge and all(m.terminal.variance > LINEAR_SHARE * m.variance for m in measurements):
        return False
    run = expected_trees(pilot, measurements) * pilot.in_numbers(work)
    return is_huge or run >= LONG_RUN


def _papers_trees_may_do(pilot: Pilot) -> bool:
    """Whether they give the gradients that are needed, and are small."""
    model = pilot.model
    marked = model.unknowns if pilot.gradient else model.marked
    if not all(has_plain_weight(model, unknown) for unknown in marked):
        return False
    law = Law.of(pilot.model, PAPER_LIFETIME, None)
    offspring = max(law.mean_offspring(pilot.model, k) for k in pilot.model.unknowns)
    time_left = float(pilot.points.time_left.max())
    return expected_particles(PAPER_LIFETIME, time_left, offspring) < LARGEST_TREE


def _payoff_share(pilot: Pilot) -> float:
    """The largest share of the pilot paths on which a `g` or a source is not zero."""
    if len(pilot.survey.pulses):  # rare in time, which `Splitting` sees to
        return 1.0
    payoffs = []
    for equation, sizes in zip(pilot.model.merged.equations, pilot.survey.sizes, strict=True):
        pairs = zip(equation.terms, sizes.terms, strict=True)
        payoffs += [sizes.terminal, *(seen.usual for term, seen in pairs if not term.children)]
    return max(float((values != 0).mean()) for values in payoffs)


def _loss(pilot: Pilot, strategy: Strategy) -> float:
    """Variance times work; infinite if so few samples carry the variance that it is unknown."""
    trees = min(TRIAL, pilot.capacity(strategy))
    loss = 0.0
    for unknown in pilot.model.unknowns:
        batch = pilot.batch(trees, unknown=unknown)
        values = strategy.sample(batch).value.cpu().double()
        squares = (values - values.mean(1, keepdim=True)).square()
        if not squares.max() < LARGEST_SHARE * squares.sum():
            return math.inf
        loss += float(squares.mean()) * batch.kernel.budget.work / batch.trees
    return loss
