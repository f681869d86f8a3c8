"""`Splitting`: split trees with quasi-random roots."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch

from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.statistics.samples import Samples
from bptorch.strategies.base import Batch, Pilot, Strategy
from bptorch.strategies.pathwise import g_has_kink
from bptorch.strategies.sizing import PATHS_PER_ROOT, sobol_group
from bptorch.strategies.splitting import roots
from bptorch.strategies.splitting.constants import RATE_UNDER_AUTOGRAD
from bptorch.strategies.splitting.first_rates import adapted, first_tunings
from bptorch.strategies.splitting.root_rates import Measurement, improve
from bptorch.strategies.splitting.tuning import Rates, Tuning, from_data, to_data


@dataclass(frozen=True)
class Splitting(Strategy):
    """Estimates each part of Feynman-Kac's formula on its own, with a sample size of its own.

    In the paper's trees a particle either reaches `T` or branches by one term. Here it always
    estimates `E[g(X_T)]`, and samples the integral of each term of `f` a random number of times,
    more often the larger the term is. `docs/method.md` derives it. Its ghosts and antithetic
    branchings are Warin's (arXiv:1701.07660).

    Args:
        tuning: the rates that an earlier run found, as in `result.strategy.tuning`: plain data, to
            be passed back whole. By default a pilot finds them.
    """

    tuning: Any = None

    differentiable = True
    paths_per_root = PATHS_PER_ROOT

    def group_size(self, trees: int) -> int:
        return sobol_group(trees)

    def tune(self, pilot: Pilot) -> "Splitting":
        if self.tuning is None:
            return fitted(pilot)[0]
        tunings = adapted(from_data(self.tuning, pilot.model), pilot)
        return Splitting(to_data(tunings, pilot.model))

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        return []  # every group samples every term, and a clock every pulse

    def sample(self, batch: Batch) -> Samples:
        tunings = from_data(self.tuning, batch.kernel.model)
        if torch.is_grad_enabled():
            tunings = [_for_autograd(batch, k, tuning) for k, tuning in enumerate(tunings)]
        return roots.Roots(batch, tunings).samples()


def fitted(pilot: Pilot) -> tuple[Splitting, list[Measurement]]:
    """`Splitting` tuned on the pilot, and what its last pilot trees showed, if it grew any."""
    first = first_tunings(pilot)
    capacity = functools.partial(pilot.capacity, Splitting(to_data(first, pilot.model)))
    tunings, measurements = improve(pilot, first, capacity)
    return Splitting(to_data(tunings, pilot.model)), measurements


def _for_autograd(batch: Batch, unknown: int, tuning: Tuning) -> Tuning:
    """A tuning whose derivative with respect to parameters is unbiased, and not needlessly noisy.

    `Dg` jumps where `g` has a kink, so such a `g` gets the weight. And terms that may hold a
    parameter get a least rate.
    """
    model = batch.kernel.model
    rates = list(tuning.rates)
    for index, term in enumerate(model.merged.equations[unknown].terms):
        if any(function.may_hold_parameters for function in term.functions()):
            least, T = RATE_UNDER_AUTOGRAD / len(rates), model.horizon
            floor = Rates(2 * least, least / T, least / math.sqrt(T), least / T, 0.0)
            rates[index] = Rates(*map(max, rates[index], floor))
    pathwise = tuning.pathwise and not g_has_kink(model, unknown, batch.points.x)
    return tuning._replace(pathwise=pathwise, rates=tuple(rates))
