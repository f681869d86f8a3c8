"""`Splitting`: split trees with quasi-random roots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from bptorch.diagnostics.shares import Share
from bptorch.diagnostics.survey import Survey
from bptorch.problems.model import Model
from bptorch.statistics.samples import Samples
from bptorch.strategies import base
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch, Draw
from bptorch.strategies.sizing import batch_capacity, sobol_group
from bptorch.strategies.smoothness_of_g import g_has_kink
from bptorch.strategies.splitting.constants import (
    HUGE_TREE,
    LARGEST_CUT,
    RATE_UNDER_AUTOGRAD,
    SMALL_CALL,
)
from bptorch.strategies.splitting.first_rates import adapted, first_tunings, least_root_rate
from bptorch.strategies.splitting.formula import sampled_terms
from bptorch.strategies.splitting.roots import Roots
from bptorch.strategies.splitting.tuning import Rates, Tuning, from_data, to_data
from bptorch.strategies.tuner import FIRST_TRIAL, Trial, Tuner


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
    stands_for = "auto"

    def group_size(self, trees: int) -> int:
        return sobol_group(trees)

    def tune(self, pilot: Tuner) -> "Splitting":
        if self.tuning is None:
            return fitted(pilot)[0]
        tunings = adapted(from_data(self.tuning, pilot.model), pilot)
        return Splitting(to_data(tunings, pilot.model))

    def with_smaller_trees(self) -> "Splitting | None":
        # The cap on the offspring that a diverging series gets.
        if self.tuning[0]["series_diverges"]:
            return None
        return Splitting([each | {"series_diverges": True} for each in self.tuning])

    def shares_of_terms(self, survey: Survey) -> list[Share]:
        return []  # every group samples every term, and a clock every pulse

    def sample(self, batch: Batch) -> Samples:
        tunings = self._tunings(batch.kernel.model)
        if torch.is_grad_enabled() or batch.bump == "param":
            tunings = [_for_autograd(batch, k, tuning) for k, tuning in enumerate(tunings)]
        terminal_term, *integrals = Roots(batch, tunings).parts()
        return terminal_term.plus(integrals)

    def _tunings(self, model: Model) -> list[Tuning]:
        """Those that were read last, if the equations are the same. Each unknown needs them all."""
        equations, tunings = vars(self).get("_read", (None, []))
        if equations is not model.equations:
            tunings = from_data(self.tuning, model)
            vars(self)["_read"] = model.equations, tunings
        return tunings

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_read"}


@dataclass(frozen=True)
class _OnTrial(Splitting):
    """With the model, which tells how the stored rates of like terms add up."""

    model: Model | None = None

    def parts(self, batch: Batch) -> Iterator[Draw]:
        tunings = from_data(self.tuning, batch.kernel.model)
        equation = batch.kernel.model.merged.equations[batch.unknown]
        roots = Roots(batch, tunings)
        least = [
            max(tunings[batch.unknown].rates[i].root / LARGEST_CUT, least_root_rate(equation, i))
            for i in sampled_terms(equation)
        ]
        for samples, work, rate in zip(roots.parts(), roots.works(), [1, *least], strict=True):
            yield Draw(samples, least=rate, work=work)

    def with_rates(self, rates: base.Rates) -> Splitting:
        assert self.model is not None
        tunings, equations = from_data(self.tuning, self.model), self.model.merged.equations
        for unknown, (equation, of_terms) in enumerate(zip(equations, rates, strict=True)):
            each = list(tunings[unknown].rates)
            for index, rate in zip(sampled_terms(equation), of_terms, strict=True):
                each[index] = each[index]._replace(root=rate)
            tunings[unknown] = tunings[unknown]._replace(rates=tuple(each))
        return Splitting(to_data(tunings, self.model))


def makes_trials(pilot: Tuner) -> bool:
    """Whether the run is long enough for those of `Splitting`, whose trees are cheap."""
    return pilot.makes_trials and pilot.most_trees >= SMALL_CALL


def fitted(pilot: Tuner) -> tuple[Splitting, Trial | None]:
    """`Splitting` with the rates at the root that trials call for, and the last of those trials."""
    model, first = pilot.model, first_tunings(pilot)
    data = to_data(first, model)
    trial, huge = None, HUGE_TREE * model.move_cost()
    if makes_trials(pilot) and not pilot.series_diverges:
        work = pilot.work_of_tree(Splitting(data), most=huge)
        if work < huge:  # a few huge trees would show nothing of a variance, and so flatter it
            trees = min(FIRST_TRIAL, batch_capacity(pilot.points.x, work))
            trial = pilot.trial(_OnTrial(data, model), trees)
    if trial is None or not trial.loss < math.inf:
        return Splitting(data), trial
    framed = [each._replace(frame=f) for each, f in zip(first, pilot.frames(trial), strict=True)]
    trial = pilot.steadied(trial, _OnTrial(to_data(framed, model), model))
    assert isinstance(trial.strategy, Splitting)
    return trial.strategy, trial


def _for_autograd(batch: Batch, unknown: int, tuning: Tuning) -> Tuning:
    """A tuning whose derivative with respect to parameters is unbiased, and not needlessly noisy.

    `Dg` jumps where `g` has a kink, so such a `g` gets the weight. And terms that may hold a
    parameter get a least rate.
    """
    model = batch.kernel.model
    rates = list(tuning.rates)
    for index, term in enumerate(model.merged.equations[unknown].terms):
        if batch.bump or any(function.may_hold_parameters for function in term.functions()):
            least, T = RATE_UNDER_AUTOGRAD / len(rates), model.horizon
            floor = Rates(2 * least, least / T, least / math.sqrt(T), least / T, 0.0)
            rates[index] = Rates(*map(max, rates[index], floor))
    pathwise = tuning.pathwise and (
        bool(batch.bump) or not g_has_kink(model, unknown, batch.points.x)
    )
    return tuning._replace(pathwise=pathwise, rates=tuple(rates))
