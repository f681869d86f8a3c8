"""The default strategy, which picks one of the others."""

import math
from dataclasses import dataclass

from bptorch.errors import ProblemError
from bptorch.statistics.samples import Samples
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.strategy import Guided, search
from bptorch.strategies.product.generation import has_plain_weight
from bptorch.strategies.product.importance import Importance
from bptorch.strategies.product.law import Law
from bptorch.strategies.product.lifetimes import PAPER_LIFETIME, expected_particles
from bptorch.strategies.sizing import SHORT_RUN
from bptorch.strategies.splitting.strategy import fitted, makes_trials
from bptorch.strategies.tuner import Trial, Tuner

RARE = 0.01  # the share of paths with a nonzero `g` or source, below which `Importance` is taken
#: By which a rival must win: the counted work of `Guided` takes longer, and a trial flatters
#: whichever strategy misses a rare payoff.
MARGIN = 1.5
LINEAR_SHARE = 0.85  # of the variance on `g(X_T)`, beyond which `Guided` has nothing to gain
LARGEST_TREE = 30  # particles in one of the paper's trees, beyond which they never win
SIGHTINGS = 4  # of a rare payoff on the pilot paths, below which a trial of `Splitting` is luck


@dataclass(frozen=True)
class Auto(Strategy):
    """Picks the strategy with the least loss, variance times counted work.

    An `f` that is no polynomial gets `Guided`. Any other gets `Splitting`, unless a trial shows
    `Guided` or, for a rare payoff, `Importance` to be better. `result.strategy` is the one chosen.
    Small calls make no trials.
    """

    takes_any_f = True
    takes_kinked_surrogate = True
    may_learn = True
    stands_for = "auto"

    def tune(self, pilot: Tuner) -> Strategy:
        needs_pairs = any(v.needs_pairs for v in pilot.model.surrogates)
        # Near 0 a square root's weight is so large that deep ghosts cancel it only to rounding.
        marked = (pilot.model.equations[unknown] for unknown in pilot.model.marked)
        has_root = any(equation.diffusion.is_nonnegative for equation in marked)
        if needs_pairs or has_root or not pilot.model.is_polynomial or _is_all_carried(pilot):
            return Guided().tune(pilot)
        splitting, trial = fitted(pilot)
        if _guided_may_win(pilot, trial):
            to_beat = pilot.to_beat = trial.loss / MARGIN if trial else math.inf
            guided, loss, diverges = search(pilot)
            pilot.to_beat = math.inf
            if not diverges and loss <= to_beat:
                return guided
        if trial and (share := _payoff_share(pilot)) < RARE and _papers_trees_may_do(pilot):
            importance = Importance().tune(pilot)
            if share * len(pilot.paths) < SIGHTINGS:
                return importance
            # Here it is `Splitting` that a trial flatters, by missing the payoff.
            rival = pilot.trial(importance, max(trial.size, 4096))
            return importance if rival and rival.loss < MARGIN * trial.loss else splitting
        return splitting

    def sample(self, batch: Batch) -> Samples:
        raise ProblemError(
            "Auto draws no samples itself. Use the strategy that its tune() returns."
        )


def _is_all_carried(pilot: Tuner) -> bool:
    """Whether `f` has a constant drift, and nothing that would branch once paths carry that."""
    fs = nonlinearities(pilot.model)
    return any(f.has_drift for f in fs) and not any(f.reads for f in fs)


def _guided_may_win(pilot: Tuner, trial: Trial | None) -> bool:
    """Whether `Splitting` fails, or would take long enough for a trial of `Guided` to pay."""
    if not any(f.reads for f in nonlinearities(pilot.model)):
        return False
    if trial is None:
        return pilot.series_diverges or (makes_trials(pilot) and not pilot.is_late())
    is_linear = all(each.parts[0].variance > LINEAR_SHARE * each.variance for each in trial.sums)
    return not (is_linear or pilot.is_late()) and pilot.work_wanted(trial.sums) >= SHORT_RUN


def _papers_trees_may_do(pilot: Tuner) -> bool:
    """Whether they give the gradients that are needed, and are small."""
    model = pilot.model
    marked = model.unknowns if pilot.gradient else model.marked
    if not all(has_plain_weight(model, unknown) for unknown in marked):
        return False
    law = Law.of(pilot.model, PAPER_LIFETIME, None)
    offspring = max(law.mean_offspring(pilot.model, k) for k in pilot.model.unknowns)
    time_left = float(pilot.points.time_left.max())
    return expected_particles(PAPER_LIFETIME, time_left, offspring) < LARGEST_TREE


def _payoff_share(pilot: Tuner) -> float:
    """The largest share of the pilot paths on which a `g` or a source is not zero."""
    if len(pilot.survey.pulses):  # rare in time, which `Splitting` sees to
        return 1.0
    payoffs = []
    for equation, sizes in zip(pilot.model.merged.equations, pilot.survey.sizes, strict=True):
        pairs = zip(equation.terms, sizes.terms, strict=True)
        payoffs += [sizes.terminal, *(seen.usual for term, seen in pairs if not term.children)]
    return max(float((values != 0).mean()) for values in payoffs)
