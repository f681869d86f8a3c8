"""`Tuner`: trials of candidate plans, all under one budget.

A *trial* grows some trees of a candidate, on streams that no estimate uses, and measures the
variance and the counted work of each part of its sum. From those it foresees the run, and judges
the candidate by its *loss*,

    (standard error + bias)^2 * work of the run,

to which the time to a given error is proportional. The clock can only end the trials early, or
show that a run will have far fewer trees than its goal asks for.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from bptorch import halting
from bptorch.diagnostics import directions
from bptorch.diagnostics.survey import Survey
from bptorch.halting import Stopwatch
from bptorch.paths.frames import Frame
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.sharing import SharedMoves
from bptorch.paths.tally import NUMBERS_PER_SECOND, particle_size
from bptorch.statistics.goal import MOST_WORK, Goal
from bptorch.statistics.ladder import LAST_WEIGHT, Ladder
from bptorch.statistics.sums import Part, Sum
from bptorch.strategies.base import Strategy
from bptorch.strategies.batch import Batch, Draw
from bptorch.strategies.sizing import (
    FIRST_ROUND,
    LARGEST_BATCH,
    batch_capacity,
    power_of_two,
    sobol_group,
)

POINTS = 16  # of the query's points, at which trials are made
SMALL_CALL = 20_000  # trees in all, below which the overhead of a trial would be felt
SHARE, TRIALS = 0.3, 6  # of the run's work, that so many trials may take together
#: Beyond this work they get only the smaller share of the run's, since they have just one core.
LONG_TUNING, SMALL_SHARE = 2.5 * NUMBERS_PER_SECOND, 0.02
FIRST_TRIAL, SMALLEST_TRIAL = 1024, 256  # trees
GROUPS = 32  # of a trial, whose spread gives a variance to a quarter
GAIN = 0.75  # so a change is kept only if it leaves this share of the loss
FAR_BEHIND = 32  # no tuning makes up for a loss that is so many times that of a rival
ROUGH = 0.01  # the relative error of a rough answer
CLEARLY = 4  # times the work that there is time for, from which the clock shapes a plan
ROUNDS = 6  # of a run, in which batches are still so small that their overhead shows
SIZING_TREES, SIZING_GROUP = 64, 16  # whose work tells the size of a batch, if no trial has
MOST_RUNGS = 32
MOST_GAIN = 0.5  # which Sobol points keep up even where the integrand has a kink
LEVELS = Ladder(ratio=1 / 4)  # what is expected of a strategy's own rungs beyond the measured ones

S = TypeVar("S", bound=Strategy)


class Trial(NamedTuple):
    """A candidate at its best rates, with a `Sum` for each unknown.

    Attributes:
        size, cost: the trees that the trial grew, and the numbers that each of them took.
    """

    strategy: Strategy
    sums: Sequence[Sum]
    loss: float
    size: int
    cost: float


class Tuner:
    """What `Strategy.tune` is handed.

    Args:
        series_diverges: whether the series of the paper's trees does so at every point.
        has_error_bar: whether the run gets one, for which each group must sample every part.
        patience: the work, in numbers, beyond which the run will rather learn a surrogate.

    Attributes:
        points: where trials are made.
        gradient: whether the run estimates `Du` too.
        is_late: whether tuning has used up its share of `max_seconds`, and must end.
        to_beat: the loss of a rival, once there is one.
    """

    def __init__(
        self,
        survey: Survey,
        seed: int,
        goal: Goal,
        stopwatch: Stopwatch,
        series_diverges: bool = False,
        has_error_bar: bool = False,
        patience: float = math.inf,
    ) -> None:
        self.survey, self.paths, self.model = survey, survey.paths, survey.paths.model
        self.points = self.paths.points.spread(POINTS)
        self.gradient = self.paths.gradient
        self.series_diverges, self.has_error_bar = series_diverges, has_error_bar
        self.is_late = stopwatch.after_its_share()
        self.to_beat = math.inf
        self._seed, self._goal, self._patience = seed, goal, patience
        self._stopwatch, self._streams = stopwatch, itertools.count()
        self._spent = self._seconds = self._beyond_patience = 0.0
        self._frames: list[Frame | None] | None = None
        self._trials: list[Trial] = []

    # Draws

    def kernel(self) -> Kernel:
        """A kernel on a fresh stream."""
        noise = Noise(self._seed, (Purpose.TUNING, next(self._streams)), self.points.x)
        return Kernel(self.model, noise, self.points.x)

    def batch(self, trees: int, group: int = 1, unknown: int = 0) -> Batch:
        """A fresh batch of about `trees` trees in all, and at least two groups a point."""
        groups = self._groups(trees, group)
        return Batch(self.kernel(), unknown, self.points, groups, group, gradient=False)

    def _groups(self, trees: int, group: int) -> int:
        return max(2, trees // (group * len(self.points)))

    def _batches(self, trees: int, group: int) -> list[Batch]:
        """One for each unknown. Variants share their random numbers, as they will in the run."""
        model, x = self.model, self.points.x
        streams = [next(self._streams) for _ in range(model.per_variant)]
        shared, groups = SharedMoves(), self._groups(trees, group)
        batches = []
        for unknown, stream in zip(model.unknowns, itertools.cycle(streams)):
            kernel = Kernel(model, Noise(self._seed, (Purpose.TUNING, stream), x), x, shared=shared)
            batches.append(Batch(kernel, unknown, self.points, groups, group, self.gradient))
        return batches

    def in_numbers(self, work: float) -> float:
        """From work in moves of a particle to the scalars that those moves compute."""
        return work * particle_size(self.model.dim)

    # The run, as far as it can be foreseen

    @property
    def most_trees(self) -> float:
        """That the run may have, at all its points together."""
        return (self._goal.trees or math.inf) * len(self.paths.query)

    def work_wanted(self, sums: Sequence[Sum]) -> float:
        """The numbers that the goal asks for, whether or not there is time for them."""
        if self._goal.is_only_time:
            return min((self._goal.max_seconds or 0.0) * NUMBERS_PER_SECOND, MOST_WORK)
        return self._work_for(sums, self._goal.tolerance)

    def _work_for(
        self, sums: Sequence[Sum], error: Callable[[float], float], fewest: int = FIRST_ROUND
    ) -> float:
        trees = max(self._goal.trees_for(each.variance, float(error(each.u))) for each in sums)
        trees = max(trees * len(self.paths.query), min(fewest, self.most_trees))
        return min(trees * self.in_numbers(sum(each.work for each in sums)), MOST_WORK)

    def aim(self, unknown: int) -> float:
        """The error that will do for the values of a surrogate; 0 if only the time is limited."""
        if self._goal.is_only_time:
            return 0.0
        return float(np.min(self._goal.aim(self._surrogate_value(unknown))))

    def has_room(self, numbers: float, fewest: int) -> bool:
        """Whether each tree may take so many, in a run that has at least so many trees a point."""
        goal, points = self._goal, len(self.paths.query)
        if goal.trees and not goal.has_tolerance:
            return numbers * self.most_trees <= LARGEST_BATCH
        return numbers * fewest * points <= (goal.max_seconds or math.inf) * NUMBERS_PER_SECOND

    def trees_in_run(self, sums: Sequence[Sum]) -> int:
        """At each point."""
        work = self.work_wanted(sums)
        pace = self._spent / self._seconds if self._seconds else NUMBERS_PER_SECOND
        in_time = max(self._stopwatch.left, 0.0) * pace + 1
        if work > CLEARLY * in_time:
            work = in_time / (1 + ROUNDS * sum(each.overhead for each in sums) / in_time)
        per_tree = self.in_numbers(sum(each.work for each in sums))
        return math.ceil(work / per_tree / len(self.paths.query))

    def allotted(self, sums: Sequence[Sum]) -> list[Sum]:
        """The sums at their best rates. Those and the size of the run depend on each other."""
        best = [each.allotted(sobol_group(2**40)) for each in sums]
        for _ in range(2):
            group = sobol_group(self.trees_in_run(best))
            best = [each.allotted(group) for each in sums]
        return best

    def loss(self, sums: Sequence[Sum]) -> float:
        """Of the run that these sums would make. An error under the tolerance gains nothing."""
        trees = self.trees_in_run(sums)
        squared_error = 0.0
        for each in sums:
            stderr = max(math.sqrt(each.variance / trees), float(self._goal.tolerance(each.u)))
            squared_error += (stderr + each.bias) * (stderr + each.bias)
        work = trees * len(self.paths.query) * self.in_numbers(sum(each.work for each in sums))
        loss = squared_error * (work + ROUNDS * sum(each.overhead for each in sums))
        return loss if loss < math.inf else math.inf  # NaN too

    # The budget

    @property
    def makes_trials(self) -> bool:
        """Whether the run is long enough for any."""
        return self.has_error_bar and self.most_trees >= SMALL_CALL

    @property
    def rough_work(self) -> float:
        """The least numbers in which any candidate so far would give even a rough answer."""

        def error(u: float) -> float:
            return max(float(self._goal.aim(u)), ROUGH * u)

        # A better surrogate would not make the first round any smaller.
        fewest = 1 if self.model.surrogates else FIRST_ROUND
        foreseen = (self._work_for(trial.sums, error, fewest) for trial in self._trials)
        return min(foreseen, default=self._beyond_patience)

    @property
    def will_learn(self) -> bool:
        """Whether the trials have shown already that the run will rather learn a surrogate."""
        return self.rough_work > self._patience

    def can_afford(self, numbers: float, sums: Sequence[Sum]) -> bool:
        """Whether a run of these sums is worth so much more tuning."""
        patience = max(self._patience, self.work_wanted(sums) * self._goal.is_only_time)
        is_far_too_slow = self._work_for(sums, self._goal.aim) > FAR_BEHIND * patience
        will_lose = self.loss(sums) > FAR_BEHIND * self.to_beat
        is_within = self._spent + numbers <= self._allowance(sums)
        return is_within and not (self.will_learn or is_far_too_slow or will_lose or self.is_late())

    def _allowance(self, sums: Sequence[Sum]) -> float:
        work = self.work_wanted(sums)
        in_time = CLEARLY * self._stopwatch.left * NUMBERS_PER_SECOND
        return min(SHARE * work, LONG_TUNING + SMALL_SHARE * min(work, self._patience, in_time))

    def size_of_trial(self, cost: float, sums: Sequence[Sum]) -> int:
        """The trees in one of a run's trials, if each tree takes so many numbers."""
        by_share = self._allowance(sums) / TRIALS / cost
        by_memory = batch_capacity(self.points.x, cost / self.in_numbers(1))
        return max(min(power_of_two(by_share), by_memory), SMALLEST_TRIAL)

    # Trials

    def measure(
        self, parts: Callable[[Batch], Iterable[Draw]], trees: int, group_size: Callable[[int], int]
    ) -> tuple[list[Sum], float] | None:
        """Each unknown's `Sum`, and the numbers that a tree took; `None` if time ran out.

        It is given up too once it is so dear that a run would rather learn a surrogate.
        """
        most = power_of_two(trees / max(GROUPS, 4 * len(self.points)))
        group = min(most, group_size(int(min(self.most_trees / len(self.paths.query), 2**40))))
        batches = self._batches(trees, group)
        began, dearest = self._stopwatch.seconds, max(self._patience / TRIALS, LONG_TUNING)

        def work_so_far() -> float:
            return sum(self.in_numbers(batch.kernel.tally.work) for batch in batches)

        def must_end() -> bool:
            return self.is_late() or (not self._trials and work_so_far() > dearest)

        sums = halting.unless(must_end, lambda: [self._sum(parts, b) for b in batches])
        work = work_so_far()
        if sums is None and work > dearest:
            self._beyond_patience = TRIALS * work
        self._spent += work + sum(batch.kernel.tally.overhead for batch in batches)
        self._seconds += self._stopwatch.seconds - began
        return None if sums is None else (sums, work / batches[0].trees)

    def _sum(self, parts: Callable[[Batch], Iterable[Draw]], batch: Batch) -> Sum:
        tally, counted, found, variances = batch.kernel.tally, 0.0, [], []
        for samples, least, is_rung, work in parts(batch):
            work, counted = tally.work - counted if work is None else work, tally.work
            means, count = samples.watched()[..., :2].cpu().double().numpy(), samples.value.shape[2]
            with np.errstate(all="ignore"):
                spread = np.nan_to_num(means.var(1, ddof=1), nan=np.inf, posinf=np.inf)
                mean, noise = means[..., 0].mean(1), np.sqrt(spread[:, 0] / batch.groups)
            variances.append(spread.mean(0) * count)
            work /= samples.value.numel()
            gain = _gain(samples.value, variances[-1][0])
            found.append(Part(0.0, work, mean, noise, 1.0, least, is_rung, count, gain))

        # The variance of the gradient counts as much as that of the value.
        with np.errstate(all="ignore"):
            total = sum(variances)
            weights = np.nan_to_num(total[0] / total, nan=0.0, posinf=0.0)  # type: ignore[index]
            weights[0] = 1
            found = [
                part._replace(variance=float(np.nan_to_num(np.mean(weights * each), nan=np.inf)))
                for part, each in zip(found, variances, strict=True)
            ]
            u = sum(part.mean for part in found) + self._surrogate_value(batch.unknown)
        return Sum(found, float(np.nan_to_num(np.abs(u).min())), tally.overhead)

    def _surrogate_value(self, unknown: int) -> np.ndarray:
        if not self.model.surrogates:
            return np.zeros(len(self.points))
        value = self.model.surrogates[unknown].value(*self.paths.kernel.place(self.points))
        return value.to("cpu").to(torch.float64).numpy()

    def trial(self, strategy: Strategy, trees: int | None = None) -> Trial | None:
        """The strategy at its best rates and with its best number of rungs, if there is time."""
        if trees is None:
            batch = strategy.trees_per_batch(self)
            trees = min(max(batch // 8, SMALLEST_TRIAL), batch, FIRST_TRIAL)
        measured = self.measure(strategy.parts, trees, strategy.group_size)
        if measured is None:
            return None
        trials = []
        for sums in map(self.allotted, self._ways_to_cut(measured[0])):
            fitted = strategy.with_rates([each.rates for each in sums])
            if fitted is None:
                break
            trials.append(Trial(fitted, sums, self.loss(sums), trees, measured[1]))
        self._trials.append(min(trials, key=lambda trial: trial.loss))
        return self._trials[-1]

    def _ways_to_cut(self, sums: list[Sum]) -> Iterator[list[Sum]]:
        """The sums with ever more rungs, as long as a batch could hold a few of the last."""
        measured = max(sum(part.is_rung for part in each.parts) for each in sums)
        if measured < 2:
            yield [_with_rungs(each, measured) for each in sums]
            return
        for count in range(measured, MOST_RUNGS):
            longer = [_with_rungs(each, count) for each in sums]
            dearest = self.in_numbers(max(each.parts[-1].work for each in longer))
            if count > measured and dearest > LARGEST_BATCH / 4:
                return
            yield longer

    def steadied(self, trial: Trial, strategy: Strategy) -> Trial:
        """A trial of `strategy` at the size that the run can afford, if that tells more."""
        size = self.size_of_trial(trial.cost, trial.sums)
        is_new = size >= 4 * trial.size or self._frames is not None and any(self._frames)
        size = max(size, trial.size)
        again = self.trial(strategy, size) if is_new and self._has_room(trial, size) else None
        if again is None:
            fitted = strategy.with_rates([each.rates for each in trial.sums])
            return trial._replace(strategy=fitted or strategy)
        return again

    def improved(self, trial: Trial, change: Callable[[S], S | None]) -> Trial:
        """The trial after a change has been made again and again, for as long as it gained."""
        while self._has_room(trial, trial.size):
            changed = change(trial.strategy)  # type: ignore[arg-type]
            other = self.trial(changed, trial.size) if changed else None
            if other is None or not other.loss < GAIN * trial.loss:
                break
            trial = other
        return trial

    def best(self, strategy: S, *changes: Callable[[S], S | None]) -> Strategy:
        """The strategy at its best rates, with those of the changes that gain."""
        trial = self.trial(strategy) if self.makes_trials else None
        if trial is None:
            return strategy
        trial = self.steadied(trial, strategy)
        for change in changes:
            trial = self.improved(trial, change)
        return trial.strategy

    def _has_room(self, trial: Trial, size: int) -> bool:
        overhead = sum(each.overhead for each in trial.sums)
        return self.can_afford(size * trial.cost + overhead, trial.sums)

    # Frames and batches

    def frames(self, trial: Trial | None) -> list[Frame | None]:
        """For each unknown, the frame for its Sobol points, if the run can afford a search."""
        unknowns = self.model.unknowns
        cost = directions.numbers_of_a_search(self.model) * len(unknowns)
        if self._frames is None and trial and self.can_afford(cost, trial.sums):
            self._frames = halting.unless(
                self.is_late,
                lambda: [directions.find_frame(self.kernel(), k, self.points) for k in unknowns],
            )
        return self._frames or [None for _ in unknowns]

    def capacity(self, strategy: Strategy) -> int:
        """How many trees fill a batch."""
        for trial in self._trials:
            if trial.strategy is strategy:
                return batch_capacity(self.points.x, max(each.work for each in trial.sums))
        return batch_capacity(self.points.x, self.work_of_tree(strategy))

    def work_of_tree(self, strategy: Strategy, most: float = math.inf) -> float:
        """As a few trees show it. They are given up as soon as it is seen to exceed `most`."""
        trees = SIZING_TREES if self.model.dim <= 2000 else SIZING_GROUP
        group = min(strategy.group_size(512), SIZING_GROUP)
        points = self.points[:: max(1, len(self.points) * group // SIZING_TREES)]
        groups = max(1, trees // (group * len(points)))

        def of(unknown: int) -> float:
            batch = Batch(self.kernel(), unknown, points, groups, group, self.gradient)
            tally = batch.kernel.tally
            halting.unless(lambda: tally.work > most * batch.trees, lambda: strategy.sample(batch))
            return tally.work / batch.trees

        return max(map(of, self.model.unknowns))


def _with_rungs(measured: Sum, count: int) -> Sum:
    """The sum with so many rungs, and the bias that they would leave."""
    rungs = [part for part in measured.parts if part.is_rung]
    if not rungs:
        return measured
    *lower, last = LEVELS.extended(rungs, count)
    noise = last.size(1) - last.size()
    bias = math.sqrt(max(last.size() ** 2 - noise**2, 0) + noise**2 / 8)
    others = [part for part in measured.parts if not part.is_rung]
    return measured._replace(parts=[*others, *lower, last.weighted(LAST_WEIGHT)], bias=bias)


def _gain(samples: torch.Tensor, in_groups: float) -> float:
    """`Part.gain`, from samples `(points, groups, count)` and their variance in groups."""
    if samples.shape[2] < 2:
        return 0.0
    with np.errstate(all="ignore"):  # a sample may have overflowed
        alone = samples.detach().flatten(1).cpu().double().numpy().var(1).mean()
        gain = np.log(alone / in_groups) / math.log(samples.shape[2])
    return float(np.clip(np.nan_to_num(gain), 0, MOST_GAIN))
