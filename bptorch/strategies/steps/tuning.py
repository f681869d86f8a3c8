"""The ladder of a run's steps, from trials: its first rung, its last, and the rate of each."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bptorch.paths.kernel import WALL_COST
from bptorch.statistics.ladder import LAST_WEIGHT, MOST_RATIO, Ladder
from bptorch.statistics.sums import Part, Sum
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch, Draw
from bptorch.strategies.sizing import LARGEST_BATCH, MOST_TREES, power_of_two, sobol_group
from bptorch.strategies.steps.halvings import (
    FIRST_RATES,
    MOST_HALVINGS,
    Halvings,
    Sampler,
    Twins,
    group_size,
    richardson_weight,
)
from bptorch.strategies.tuner import ROUNDS, SMALLEST_TRIAL, Tuner

RESOLVED = 2.5  # standard errors, beyond which a trial's mean is no noise
RESOLVING_WORK = 3e7  # numbers in a trial, since a bias that it misses may make the run far longer
STEPS = Ladder()  # what is expected of the halvings beyond those that a trial resolves
GUESSED = 2  # halvings that a plan may have beyond the last that a trial has measured
SLOW_DECAY = 0.65  # of `Var D` in one halving, where fine and coarse paths drift apart
#: The shares of its work that a single deep rung spends on the two that measure its bias.
MEASURING_SHARES = (0.04, 0.1)
#: A batch grows by this factor at most, if it need not keep its steps. It may always have so many
#: numbers at its roots that the overhead of a step does not show.
STRETCH, FULL_STEP = 16, 2**20
LIKELY = 3  # times the trees that are foreseen, which leaves out the noise of the bias
ARITHMETIC = 2.0  # of a round at least, over its overhead
OVER_CACHE = 4.0  # times such a round, up to which a batch is worth outgrowing the cache


class _Rung(NamedTuple):
    """What a trial showed of `P_l` and `D_l`, for all the unknowns together."""

    P: Part
    D: Part
    u: float
    overhead: float


class _Candidate(NamedTuple):
    halvings: Halvings
    tree: Sum


class Sizes(NamedTuple):
    """As in `Plan`."""

    batch: int
    least_round: int = 0
    run: int = 0
    work: float = 0.0


def ladder_and_sizes(
    tuner: Tuner, strategy: Strategy, sampler: Sampler, capacity: int, along_path: bool
) -> tuple[Halvings, Sizes]:
    """The ladder, and the sizes for it. `capacity` trees would fit if no step were halved."""
    best = None
    if tuner.model.stops_at_any_time:  # its rungs have no rates
        batch = power_of_two(
            max(capacity / 2 ** len(FIRST_RATES), min(capacity, 4 * SMALLEST_TRIAL))
        )
        return Halvings.fewest(tuner.model)._replace(trees_with_graph=batch), Sizes(batch)
    if tuner.makes_trials and not (tuner.series_diverges or tuner.will_learn):
        best = _search(tuner, strategy, sampler, capacity)
    halvings = best.halvings if best else Halvings.fewest(tuner.model)
    work = best.tree.work if best else 1.0
    halvings, batch = _with_batch(tuner, halvings, work, capacity, along_path)
    if best is None:
        return halvings, Sizes(batch)
    # A round takes every step of every rung, however few its trees are.
    run, tree = LIKELY * tuner.trees_in_run([best.tree]), best.tree
    in_all = run * len(tuner.paths.query)
    worthwhile = ARITHMETIC * tree.overhead / tuner.in_numbers(tree.work)
    batch = min(batch, power_of_two(max(FULL_STEP / tuner.in_numbers(1), OVER_CACHE * worthwhile)))
    least_round = min(max(worthwhile, in_all / ROUNDS / LIKELY), in_all, batch)
    return halvings, Sizes(batch, power_of_two(least_round), run, tree.work)


def across_dates(tuner: Tuner, capacity: int) -> int:
    """The trees in a batch. A path holds one date at a time, and each has the same overhead."""
    stretched = min(capacity * tuner.model.steps_in_a_move(), FULL_STEP / tuner.in_numbers(1))
    return power_of_two(max(capacity, stretched))


def _with_batch(
    tuner: Tuner, halvings: Halvings, work: float, capacity: int, along_path: bool
) -> tuple[Halvings, int]:
    model = tuner.model
    # Work and memory double with each halving.
    largest = max(rate * 2**n for n, rate in [(halvings.first, 1.0), *halvings.differences])
    halvings = halvings._replace(trees_with_graph=power_of_two(capacity / largest))
    # Autograd keeps every step for a gradient weight, but for a walk's, which is its first step's.
    has_weights = tuner.gradient or bool(model.marked)
    if along_path or (has_weights and not all(e.is_walk(True) for e in model.equations)):
        return halvings, halvings.trees_with_graph
    passing = model.steps_in_a_move() * (1 + (WALL_COST + 1) * model.absorbs)  # work, not memory
    stretched = min(capacity * min(passing, STRETCH), MOST_TREES)
    in_time = max(LARGEST_BATCH / tuner.in_numbers(work), FULL_STEP / tuner.in_numbers(1))
    return halvings, power_of_two(min(max(capacity, stretched), in_time))


def _search(tuner: Tuner, strategy: Strategy, sampler: Sampler, capacity: int) -> _Candidate | None:
    """Measure one halving after another, until the best plan needs no further one."""

    def parts(halvings: int, batch: Batch) -> Iterator[Draw]:
        fine, coarse = Twins(batch, strategy, sampler).pair(halvings, batch.group)
        work = batch.kernel.tally.work
        yield Draw(coarse, work=work / 3)
        yield Draw(fine.minus(coarse), work=work)

    rungs: list[_Rung] = []
    best, size = None, min(2 * SMALLEST_TRIAL, capacity)
    while len(rungs) <= MOST_HALVINGS:
        of_pair = functools.partial(parts, max(len(rungs), 1))
        measured = tuner.measure(of_pair, size, functools.partial(group_size, strategy))
        if measured is None:
            return best
        sums, cost = measured
        coarse, D = map(Part.of_all, zip(*(each.parts for each in sums), strict=True))
        u, overhead = min(each.u for each in sums), sum(each.overhead for each in sums)
        rungs = rungs or [_Rung(coarse, coarse, u, overhead / 3)]
        P = coarse._replace(work=2 * coarse.work)  # one halving hardly changes its variance
        rungs.append(_Rung(P, D, u, overhead))

        tree = Sum([P], u, overhead)
        if len(rungs) >= 3:
            candidates = (_allotted(tuner, each) for each in _candidates(tuner, rungs))
            best = min(candidates, key=lambda each: tuner.loss([each.tree]))
            tree = best.tree
        to_resolve = power_of_two(min(RESOLVING_WORK / (2 * cost), tuner.most_trees / 8))
        size = max(tuner.size_of_trial(2 * cost, [tree]), to_resolve)
        size = min(size, max(capacity, SMALLEST_TRIAL))
        if best is not None:
            is_guessed = best.halvings.differences[-1][0] >= len(rungs)
            of_next = 2 * (size * cost / LIKELY + overhead)  # beside the run that is foreseen
            if not (is_guessed and tuner.can_afford(of_next, [tree])):
                break
    return best


def _allotted(tuner: Tuner, candidate: _Candidate) -> _Candidate:
    """At its best rates, for the groups that the run will have. Those depend on the rates."""
    measured = candidate.tree
    (tree,) = tuner.allotted([measured])
    for _ in range(2):
        trees = tuner.trees_in_run([tree])
        in_round = min(trees * len(tuner.paths.query), MOST_TREES)
        parts = []
        for part, as_run in zip(measured.parts, tree.parts, strict=True):
            # Samples are free until their arithmetic shows beside the overhead of their steps.
            free = measured.overhead / len(tree.parts) / tuner.in_numbers(as_run.work) / in_round
            part = part.in_groups_of(as_run.rate * sobol_group(trees))
            parts.append(part._replace(least=max(part.least, min(free / ARITHMETIC, 1.0))))
        (tree,) = tuner.allotted([measured._replace(parts=parts)])
    return _Candidate(candidate.halvings._replace(rates=tuple(tree.rates)), tree)


def _candidates(tuner: Tuner, rungs: list[_Rung]) -> Iterator[_Candidate]:
    """The ladders that the measured rungs allow, before their rates are chosen."""
    top, u, w = len(rungs) - 1, rungs[-1].u, richardson_weight(tuner.model.order)
    resolved = _last_resolved(rungs)
    ratio = _ratio(rungs, resolved)

    def overhead(halvings: int) -> float:
        return rungs[-1].overhead * 2.0 ** (halvings - top)

    if tuner.model.has_given_step:
        parts = [rungs[0].P, rungs[1].D, rungs[2].D.weighted(LAST_WEIGHT / 2)]
        yield _Candidate(Halvings(0, (), 1, ratio), Sum(parts, u, 2 * overhead(2)))
        return

    decay = float(np.clip(rungs[-1].D.variance / (rungs[-2].D.variance or np.inf), 1 / 4, 1))
    for last in range(3, min(top + GUESSED, MOST_HALVINGS) + 1):
        *lower, before, final = STEPS.extended([rung.D for rung in rungs[1:]], last)
        D = [*lower, before.weighted(max(LAST_WEIGHT * (w / 2) ** 2, 1))]
        D.append(final.weighted(LAST_WEIGHT * ((1 + w) / 2) ** 2))
        # It takes its share of a tolerance twice: by itself, and from the standard error.
        bias = 2 * _last_change(rungs[: last + 1], w) * (w / (1 + w)) ** max(last - top, 0)
        for first in range(min(last - 3, top) + 1):
            tree = Sum([rungs[first].P, *D[first:]], u, 2 * overhead(last), bias)
            yield _Candidate(Halvings(first, (), None, ratio, decay=decay), tree)

    # A single deep rung, whose bias is extrapolated from the last two that stand out of the noise.
    # That is a weaker bound, so it is kept for paths whose differences are nearly as noisy as they.
    if resolved is None or resolved == top:
        return
    if rungs[-1].D.variance > rungs[resolved - 1].D.variance * SLOW_DECAY ** (top + 1 - resolved):
        variance = float(np.mean([rung.P.variance for rung in rungs[resolved - 1 :]]))
        for first in range(resolved + 1, MOST_HALVINGS + 1):
            P = rungs[-1].P._replace(
                variance=variance, work=rungs[-1].P.work * 2.0 ** (first - top)
            )
            pairs = zip(MEASURING_SHARES, rungs[resolved : resolved + 2], strict=True)
            D = [r.D.weighted(0)._replace(least=share * P.work / r.D.work) for share, r in pairs]
            bias = rungs[resolved].D.size() * float(Ladder(first - resolved).over_last(ratio))
            tree = Sum([P, *D], u, overhead(first), bias)
            yield _Candidate(Halvings(first, (), resolved, ratio), tree)


def _last_resolved(rungs: list[_Rung]) -> int | None:
    """The last `l` for which `D_l` and `D_(l-1)` stand out of their noise, with one sign."""
    for m in reversed(range(2, len(rungs))):
        before, last = rungs[m - 1].D, rungs[m].D
        if min(before.size(-RESOLVED), last.size(-RESOLVED)) > 0:
            return m if np.mean(before.mean * last.mean) > 0 else None
    return None


def _ratio(rungs: list[_Rung], resolved: int | None) -> float:
    """Of those two, less half its error. It is 1/2 for a bias of the first order."""
    if resolved is None:
        return STEPS.ratio
    ratio = rungs[resolved].D.size(-1 / 2) / rungs[resolved - 1].D.size(1 / 2)
    return min(max(ratio, STEPS.ratio), MOST_RATIO)


def _last_change(rungs: list[_Rung], w: float) -> float:
    """`|Y_L - Y_(L-1)|`, as the last such change that stands out of its noise foretells.

    Before there is one, the changes are taken to fall from `D_2`, as the `D` themselves do.
    """
    change = rungs[2].D.size()
    for before, rung in zip(rungs[1:], rungs[2:], strict=False):
        size = math.sqrt(np.mean(((1 + w) * rung.D.mean - w * before.D.mean) ** 2))
        noise = math.sqrt(np.mean(((1 + w) * rung.D.noise) ** 2 + (w * before.D.noise) ** 2))
        is_resolved = size > RESOLVED * noise
        change = size if is_resolved else min(w / (1 + w) * change, size + RESOLVED * noise)
    return change
