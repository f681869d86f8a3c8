"""The rates of `Splitting` at the root, from pilot trees.

A pilot batch measures the variance and the work of each part of the formula, for `allocation`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bptorch.strategies.allocation import Part, allocated
from bptorch.strategies.base import Batch, Pilot
from bptorch.strategies.sizing import PATHS_PER_ROOT, batch_capacity, power_of_two, sobol_group
from bptorch.strategies.splitting import constants
from bptorch.strategies.splitting.first_rates import least_root_rate
from bptorch.strategies.splitting.particles import Particles
from bptorch.strategies.splitting.roots import Roots
from bptorch.strategies.splitting.trees import Branching
from bptorch.strategies.splitting.tuning import Tuning


class Measurement(NamedTuple):
    """What a pilot batch showed of one tree: the least `|u|` over its points, and each part."""

    mean: float
    terminal: Part
    terms: dict[int, Part]

    @property
    def variance(self) -> float:
        """Of the whole tree."""
        return self.terminal.variance + sum(part.variance for part in self.terms.values())

    @property
    def work(self) -> float:
        """Of the whole tree."""
        return self.terminal.work + sum(part.work for part in self.terms.values())

    def work_under(self, tuning: Tuning) -> float:
        """The same at other rates."""
        parts = (part.at(tuning.rates[index].root) for index, part in self.terms.items())
        return self.terminal.work + sum(part.work for part in parts)


def improve(
    pilot: Pilot, first: list[Tuning], capacity: Callable[[], int]
) -> tuple[list[Tuning], list[Measurement]]:
    """Better tunings, and what the last pilot batches showed, if the run is large enough for any.

    `capacity()` is the number of trees that fill a batch under the first tunings.
    """
    tunings = first
    measurements: list[Measurement] = []
    spent = 0
    for size in constants.PILOT_BATCHES:
        run = expected_trees(pilot, measurements)
        spent += size
        is_worth_it = run >= constants.SMALL_CALL and spent <= constants.PILOT_SHARE * run
        if pilot.series_diverges or pilot.is_late() or not is_worth_it:
            break
        if measurements:
            work = max(each.work_under(t) for each, t in zip(measurements, tunings, strict=True))
            run_work = run * max(each.work for each in measurements)
            most = batch_capacity(pilot.points.x, work, PATHS_PER_ROOT)
            trees = power_of_two(min(size, most, constants.PILOT_SHARE / 2 * run_work / work))
            if pilot.can_afford_frames(run_work):
                first, tunings = _in_frames(first, pilot), _in_frames(tunings, pilot)
        else:
            trees = min(size, capacity())
        groups = max(constants.PILOT_GROUPS, 2 * len(pilot.points))
        group = min(sobol_group(pilot.trees_per_point(run)), power_of_two(trees / groups))
        batches = (pilot.batch(trees, group, unknown) for unknown in pilot.model.unknowns)
        measurements = [measure(pilot, batch, tunings) for batch in batches]
        tunings = [_retuned(pilot, k, first[k], each) for k, each in enumerate(measurements)]
    return tunings, measurements


def _in_frames(tunings: Sequence[Tuning], pilot: Pilot) -> list[Tuning]:
    return [each._replace(frame=frame) for each, frame in zip(tunings, pilot.frames, strict=True)]


def expected_trees(pilot: Pilot, measurements: Sequence[Measurement]) -> float:
    """The size of the run, as far as the pilot can tell."""
    guesses = (pilot.expected_trees(each.variance, each.mean, each.work) for each in measurements)
    return max(guesses, default=pilot.expected_trees())


def measure(pilot: Pilot, batch: Batch, tunings: Sequence[Tuning]) -> Measurement:
    """Grow a pilot batch, and split its variance and work among the parts of the formula."""
    roots = Roots(batch, tunings)
    samples = [part.value.cpu().double() for part in roots.parts(roots.trees.fold())]
    works = [roots.terminal_work, *_subtree_work(roots)]
    parts = [
        Part(
            variance=float(values.mean(2).var(1).mean()) * batch.group,
            work=work / batch.trees,
            rate=values.shape[2] / batch.group,
        )
        for values, work in zip(samples, works, strict=True)
    ]
    u = sum((values.mean((1, 2)) for values in samples[1:]), samples[0].mean((1, 2)))
    u += pilot.surrogate_value(batch.unknown).cpu()
    terms = {
        branching.index: part for branching, part in zip(roots.branchings, parts[1:], strict=True)
    }
    return Measurement(float(u.abs().min()), parts[0], terms)


def _subtree_work(roots: Roots) -> list[float]:
    """The work of each term at the root, with that of its descendants."""
    below: dict[Particles, float] = defaultdict(float)

    def with_descendants(branching: Branching) -> float:
        return branching.work + sum(below[child] for child in branching.children)

    for layer in reversed(roots.trees.layers):
        total = layer.work + sum(map(with_descendants, layer.branchings))
        for member in layer.members:
            below[member] = total * len(member) / sum(map(len, layer.members))
    return [with_descendants(branching) for branching in roots.branchings]


def _retuned(pilot: Pilot, unknown: int, first: Tuning, found: Measurement) -> Tuning:
    """The best rates within their limits. None is cut for `Du`, which the pilot leaves out."""
    if not 0 < found.variance < math.inf:
        return first
    cut = 1 if pilot.gradient else constants.LARGEST_CUT
    equation = pilot.model.merged.equations[unknown]
    least = [max(first.rates[i].root / cut, least_root_rate(equation, i)) for i in found.terms]
    best = allocated(found.terminal, list(found.terms.values()), least)
    rates = list(first.rates)
    for index, part in zip(found.terms, best, strict=True):
        rates[index] = rates[index]._replace(root=part.rate)
    return first._replace(rates=tuple(rates))
