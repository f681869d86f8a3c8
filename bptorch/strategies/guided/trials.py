"""Pilot trees: the variance and work of each part, and the rates and levels that they call for."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from bptorch.strategies.allocation import Part, allocated, total
from bptorch.strategies.base import Pilot
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.roots import Roots, watched
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.sizing import power_of_two, sobol_group

OUTLIERS = 0.01  # the share of a trial's samples whose say in its variance is damped


class Draw(NamedTuple):
    """What some samples of one part showed.

    Attributes:
        mean, samples: at each point.
        variance, work: of one sample. The variance is as its group shows it, for each channel.
        plain_variance: that of the value, without Sobol points.
    """

    mean: Tensor
    variance: Tensor
    plain_variance: float
    work: float
    samples: int


class Measurement(NamedTuple):
    """What a pilot batch showed of one unknown's tree, with each part at the rate of 1.

    Attributes:
        mean: the least `|u|` over its points.
        last_mean: about the size of what the last of the `levels` adds.
        work: that the batch took.
        without_sobol: the loss that the parts without children would then have.
    """

    mean: float
    first: Part
    source: Part | None
    levels: list[Part]
    last_mean: float
    work: float
    without_sobol: float


class Trial(NamedTuple):
    """A tuning with its best rates, a tree under it, and the run that it would take.

    `tree` has the variance and the work of all the unknowns together. `amplification` is the
    largest variance of a remainder over that of a linear part.
    """

    tuning: Tuning
    tree: Part
    trees: float
    work: float
    amplification: float
    without_sobol: float

    @property
    def loss(self) -> float:
        """Variance times work."""
        loss = self.tree.loss
        return loss if loss < math.inf else math.inf  # NaN too


def trial(
    pilot: Pilot, tuning: Tuning, trees: int, linear: list[list[Draw]] | None = None
) -> Trial:
    """Grow about so many pilot trees for each unknown. `linear` is that of `linear_parts`."""
    given = linear if linear and tuning.grid.cells == 1 else [None] * len(pilot.model.unknowns)
    found = [measure(pilot, tuning, k, trees, draws) for k, draws in enumerate(given)]
    run = math.inf
    for _ in range(2):  # the length of the run and the plan depend on each other
        last_levels = [0] if tuning.is_exact else _levels_to_consider(pilot, found, run)
        plans = [
            [_plan(pilot, k, each, last, run) for k, each in enumerate(found)]
            for last in last_levels
        ]
        plan = min(plans, key=lambda plan: total([total(parts) for parts in plan]).loss)
        run = max(
            pilot.expected_trees(total(parts).variance, each.mean, total(parts).work)
            for parts, each in zip(plan, found, strict=True)
        )
    tree = total([total(parts) for parts in plan])
    last = last_levels[plans.index(plan)]
    unknowns = []
    for own, parts, each in zip(tuning.unknowns, plan, found, strict=True):
        rates = [part.rate for part in parts[1:]]
        source_rate = rates.pop(0) if each.source else 1.0
        unknowns.append(
            own._replace(source_rate=source_rate, rates=tuple(rates or [1.0] * (last + 1)))
        )
    work = max(total(parts).work for parts in plan)
    tuning = tuning._replace(unknowns=tuple(unknowns), work=work)
    ratios = [
        each.levels[0].variance / (each.first.variance or math.inf) for each in found if each.levels
    ]
    spent, without_sobol = sum(m.work for m in found), sum(m.without_sobol for m in found)
    return Trial(tuning, tree, run, spent, max(ratios, default=0.0), without_sobol)


def measure(
    pilot: Pilot, tuning: Tuning, unknown: int, trees: int, linear: list[Draw] | None
) -> Measurement:
    """Sample each part on its own, but for `linear` ones that are given."""
    roots = _roots(pilot, tuning, unknown, trees)
    draws, group = list(linear or _linear_draws(roots)), roots.batch.group
    without_sobol = sum(math.sqrt(each.plain_variance * each.work) for each in draws) ** 2
    last = 0 if tuning.is_exact else constants.TRIAL_LEVELS
    for level in range(last + 1 if roots.formula.f.reads else 0):
        count = power_of_two(group / 2 / 3**level / math.sqrt(max(tuning.paths / 4, 1)))
        draws.append(_draw(roots, functools.partial(_remainder, roots, level, count)))

    # The gradient's variance counts as much as the value's.
    sums = sum((each.variance for each in draws[1:]), draws[0].variance)
    weights = (sums[0] / sums).nan_to_num(0.0, 0.0, 0.0)
    weights[0] = 1
    parts = [Part(float(each.variance @ weights) / len(weights), each.work) for each in draws]
    u = sum((each.mean for each in draws), pilot.surrogate_value(unknown).cpu())
    noise = math.sqrt(float(draws[-1].variance[0]) / draws[-1].samples)
    last_mean = math.sqrt(max(float(draws[-1].mean.square().mean()) - noise**2, 0) + noise**2 / 8)
    first = parts.pop(0)
    source = parts.pop(0) if roots.has_own_source else None
    work = roots.batch.kernel.budget.work
    return Measurement(float(u.abs().min()), first, source, parts, last_mean, work, without_sobol)


def linear_parts(pilot: Pilot, tuning: Tuning, trees: int) -> list[list[Draw]]:
    """For each unknown, the parts that have no children, from about so many trees."""
    return [_linear_draws(_roots(pilot, tuning, k, trees)) for k in pilot.model.unknowns]


def _roots(pilot: Pilot, tuning: Tuning, unknown: int, trees: int) -> Roots:
    group = power_of_two(trees / max(constants.TRIAL_GROUPS, 4 * len(pilot.points)))
    group = min(group, power_of_two(_group(pilot, pilot.expected_trees())))
    batch = pilot.batch(trees, group, unknown)
    return Roots(dataclasses.replace(batch, gradient=pilot.gradient), tuning)


def _linear_draws(roots: Roots) -> list[Draw]:
    draws = [_draw(roots, roots.first_part)]
    if roots.has_own_source:
        draws.append(_draw(roots, functools.partial(roots.source, roots.batch.group)))
    return draws


def _remainder(roots: Roots, level: int, count: int) -> Tensor:
    return roots.remainders({level: count})[0]


def _draw(roots: Roots, part: Callable[[], Tensor]) -> Draw:
    budget = roots.batch.kernel.budget
    before, samples = budget.work, watched(part()).cpu().double()
    values = samples[..., 0].flatten(1)
    work, plain_variance = (budget.work - before) / values.numel(), float(values.var(1).mean())
    return Draw(values.mean(1), _variance(samples), plain_variance, work, values.shape[1])


def _variance(samples: Tensor) -> Tensor:
    """Of one of the samples `(points, groups, samples, channels)`, as their groups show it.

    A few large samples would decide between two tunings by luck, so the variance is taken halfway,
    in its logarithm, towards what it would be if they were of ordinary size.
    """
    variance = samples.mean(2).var(1).mean(0) * samples.shape[2]
    squares = (samples - samples.mean((1, 2), keepdim=True)).square().flatten(0, 2)
    ordinary = squares.minimum(squares.quantile(1 - OUTLIERS, 0)).sum(0) / squares.sum(0)
    damping = ordinary.nan_to_num(1.0).clamp_min(1 / 9).sqrt()
    return (variance * damping).nan_to_num(math.inf, math.inf)


def _group(pilot: Pilot, run: float) -> int:
    return sobol_group(pilot.trees_per_point(run))


def _extended(levels: list[Part], last: int) -> list[Part]:
    """The measured levels, and guesses at those up to `last`."""
    least, most = constants.VARIANCE_DECAY
    result = list(levels[:2])
    while 1 < len(result) <= last:
        before, latest = result[-2:]
        if len(result) < len(levels):
            variance, work, _ = levels[len(result)]
        else:
            # Each generation has less time left, so a slow decay speeds up.
            decay = min(latest.variance / before.variance, 1) if before.variance else most
            decay = min(decay, max(most, decay * (1 - 1 / len(result))))
            variance, work = (
                latest.variance * decay,
                latest.work * max(latest.work / before.work, 4.5),
            )
        result.append(Part(max(variance, least * latest.variance), work))
    return result[: last + 1]


def _plan(pilot: Pilot, unknown: int, found: Measurement, last: int, run: float) -> list[Part]:
    """The parts up to level `last`, at their best rates."""
    functions = nonlinearities(pilot.model)[unknown].equation.functions_of_f()
    is_local = any(function.reads_t or function.reads_x for function in functions)
    factor = constants.LOCAL_FACTOR if is_local else 1
    levels, one_a_group = _extended(found.levels, last), 1 / _group(pilot, run)
    least = [max(factor * constants.LEAST_RATE, one_a_group), *[one_a_group] * last][: len(levels)]
    parts = levels
    if found.source:
        parts, least = [found.source, *levels], [factor * constants.LEAST_SOURCE_RATE, *least]
    best = [found.first, *allocated(found.first, parts, least)]
    allowed = constants.LAST_LEVEL_SHARE * total(best).variance
    if last and levels and best[-1].variance > allowed > 0:
        best[-1] = best[-1].at(min(best[-1].rate * best[-1].variance / allowed, 1.0))
    return best


def _levels_to_consider(pilot: Pilot, found: list[Measurement], run: float) -> list[int]:
    """From the first whose bias should be small enough, or the last that the run can afford."""
    first = constants.TRIAL_LEVELS
    for unknown, each in enumerate(found):
        if not each.levels or run == math.inf:
            continue
        tree = total(_plan(pilot, unknown, each, constants.TRIAL_LEVELS, run))
        stderr = math.sqrt(tree.variance * len(pilot.paths.query) / max(run, 1))
        level, mean = constants.TRIAL_LEVELS, each.last_mean
        while mean > constants.LAST_LEVEL_MEAN * stderr and level < constants.MOST_LEVELS:
            if _extended(each.levels, level + 1)[-1].work > 2 * tree.work * _group(pilot, run):
                break
            level, mean = level + 1, mean / constants.BLOCKS
        first = max(first, level)

    def fits_a_batch(level: int) -> bool:
        works = (_extended(each.levels, level)[-1].work for each in found if each.levels)
        return pilot.in_numbers(max(works, default=0)) <= constants.LARGEST_BATCH / 4

    deeper = range(constants.TRIAL_LEVELS + 1, constants.MOST_LEVELS + 1)
    last = max(filter(fits_a_batch, deeper), default=constants.TRIAL_LEVELS)
    return list(range(min(first, last), last + 1)) if run < math.inf else [min(first, last)]
