"""What a run does next, as a pure function of its history and its budget.

`docs/tuning.md` has the same rules as a table. Work is counted in numbers throughout.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from bptorch.paths.tally import NUMBERS_PER_SECOND
from bptorch.strategies.plan import Change
from bptorch.strategies.sizing import SHORT_RUN

SHORT = SHORT_RUN  # so little work that an attempt may as well be made again
TELLING = NUMBERS_PER_SECOND  # work after which an attempt shows what it would need
#: How often a run with no tolerance starts again for its bias, if it is short and if it is not.
REFINEMENTS = (4, 2)
FOR_ERROR_BAR = 2 / 3  # the share of the time left that the first error bar may take
LEAST_SECONDS = 1.5  # in which training is of any use
FASTEST = 6 * NUMBERS_PER_SECOND  # the pace of a few cores
BETTER = 2  # the factor by which one attempt's loss must beat another's
HOPELESS = 4  # a retrained network whose loss is so many times another's is trained no further
_TOO_BIASED = {
    "levels": "its last level left too much bias",
    "steps": "its steps were too long",
    "bumps": "the differences of a derivative were too wide",
}


class Ending(enum.Enum):
    """Why sampling ends, in the words of `explain`."""

    MET = "the tolerance was met"
    TREES = "it had all its trees"
    PRECISION = "the error was as small as the dtype resolves"
    DOUBT = "more trees did not clear the doubt"
    GAP = "the bounds were too far apart for more trees to help"
    HOURS = "the tolerance would take hours"
    TIME = "the time was up"
    INTERRUPT = "it was interrupted"


class Pace(NamedTuple):
    """What the clock has shown of an attempt. Trees are counted at one point.

    Attributes:
        per_round: the seconds that a round takes however small it is.
        to_error_bar: the seconds until every point has one.
        fewest_useful: the trees below which smaller trees would do better; 0 if there are none.
        first_round: as in `Plan`.
        may_grow_groups: whether its pace is known, and a longer run would gain from larger groups.
    """

    trees_per_second: float = math.inf
    per_round: float = 0.0
    to_error_bar: float = 0.0
    fewest_useful: float = 0.0
    first_round: int = 0
    may_grow_groups: bool = False


class Standing(NamedTuple):
    """How one attempt stands: a plan, and the samples that it has so far.

    Attributes:
        ending: why it has no use for more trees, if that is so.
        reached, trusted: the shares of the points that have samples, and a trusted error bar.
        error: the standard error plus the bias, as a geometric mean over the points.
        is_doubted: whether it has doubts that a surrogate could cure.
        work_left: to its goal, and infinite if it cannot get there. Before it has samples, the
            least that its trials foresaw.
        too_biased: the ladder whose bias is clearly too large, if it has room for another rung.
        loosely_bounded: the same for a bias whose bound is large, though it may be all noise.
    """

    stage: int = 0
    trees: int = 0
    work: float = 0.0
    seconds: float = 0.0
    ending: Ending | None = None
    reached: float = 0.0
    trusted: float = 0.0
    error: float = math.inf
    is_doubted: bool = False
    work_left: float = 0.0
    too_biased: Change | None = None
    loosely_bounded: Change | None = None
    refinements: int = 0
    pace: Pace = Pace()

    @property
    def is_complete(self) -> bool:
        """Whether it has done what the call asked for."""
        return self.ending in (Ending.MET, Ending.TREES)

    @property
    def is_telling(self) -> bool:
        """Whether enough is known of it to give it up."""
        return self.work >= TELLING or self.work_left == math.inf or self.ending is not None

    @property
    def loss(self) -> float:
        """`error^2 * work`, which more trees would hardly change."""
        if self.work_left == math.inf or not self.error < math.inf:
            return math.inf
        return self.error * self.error * self.work * (HOPELESS if self.is_doubted else 1)


class History(NamedTuple):
    """What a call has done.

    Attributes:
        now: the attempt under way.
        others: the latest attempt with each other surrogate, or with none.
        stage: the finished stages of training.
        is_untried: whether the latest of those has had no attempt.
    """

    now: Standing | None = None
    others: tuple[Standing, ...] = ()
    stage: int = 0
    is_training: bool = False
    is_untried: bool = False


class Budget(NamedTuple):
    """What a call may still do.

    Attributes:
        patience: the work beyond which it would rather train; infinite if it may not.
    """

    has_tolerance: bool = False
    is_only_time: bool = False
    seconds_left: float = math.inf
    patience: float = math.inf

    @property
    def patience_in_time(self) -> float:
        """Infinite too if there is no time to train, which takes about that work."""
        return self.patience if self.seconds_left * FASTEST > self.patience else math.inf


@dataclass(frozen=True)
class Sample:
    """Merge one more task of the attempt under way."""


@dataclass(frozen=True)
class Tune:
    """Begin an attempt with the network of this stage, or for stage 0 with none."""

    stage: int


@dataclass(frozen=True)
class Replan:
    """Begin an attempt with a changed plan. `run` and `first_round` are as in `Plan`."""

    change: Change
    why: str
    run: int = 0
    first_round: int = 0


@dataclass(frozen=True)
class Train:
    """Take a few steps of training."""

    why: str = ""


@dataclass(frozen=True)
class GoBack:
    """Sample on with the attempt of this stage."""

    stage: int


@dataclass(frozen=True)
class Stop:
    """End the call."""

    ending: Ending


Action = Sample | Tune | Replan | Train | GoBack | Stop


def decide(history: History, budget: Budget) -> Action:
    """The first rule that applies."""
    now = history.now
    if budget.seconds_left <= 0:
        return Stop(now.ending if now and now.is_complete and now.ending else Ending.TIME)
    if history.is_training and budget.patience < math.inf:
        return Train()
    if now is None or history.is_untried:
        return Tune(history.stage)
    if now.ending is Ending.MET:
        return Stop(now.ending)
    finer = _finer(now, budget)
    if finer and now.work < SHORT:
        return finer
    return (
        _train(now, history, budget)
        or _go_back(now, history, budget)
        or finer
        or (Stop(now.ending) if now.ending else None)
        or _fit_to_the_clock(now, history, budget)
        or Sample()
    )


def _finer(now: Standing, budget: Budget) -> Replan | None:
    """One more rung, if the bias calls for it and the new attempt has time to catch up."""
    is_short = now.work < SHORT
    ladder = now.too_biased
    if now.ending and is_short:
        ladder = now.loosely_bounded or ladder
    may_start_again = budget.has_tolerance or now.refinements < REFINEMENTS[not is_short]
    if not (ladder and may_start_again and budget.seconds_left > BETTER * now.seconds):
        return None
    return Replan(ladder, _TOO_BIASED[ladder], run=now.trees if now.ending else 0)


def _train(now: Standing, history: History, budget: Budget) -> Train | None:
    """If the trees of the latest network, or trees alone, are doubted or slow."""
    if now.stage < history.stage or (now.trees and not now.is_telling):
        return None
    if now.stage > 1 and any(HOPELESS * each.loss < now.loss for each in history.others):
        return None
    if now.work_left == math.inf:
        can_train = budget.patience < math.inf and budget.seconds_left > LEAST_SECONDS
        return Train("its error bar could not be trusted") if can_train else None
    will_do = now.work_left < budget.seconds_left * NUMBERS_PER_SECOND
    if will_do and not (budget.has_tolerance or now.is_doubted):
        return None
    if now.work_left > budget.patience_in_time:
        return Train("its error bar was in doubt" if now.is_doubted else "it would be too slow")
    return None


def _go_back(now: Standing, history: History, budget: Budget) -> GoBack | None:
    """To an earlier attempt that does better than this one."""
    in_time = (each for each in history.others if each.pace.per_round < budget.seconds_left)
    open_ones = [each for each in in_time if not each.ending]
    best = min(open_ones, key=lambda each: each.loss, default=None)
    is_better = best is not None and BETTER * best.loss < now.loss
    if now.work_left == math.inf and not is_better:  # perhaps one has had no chance yet
        best = next((e for e in open_ones if not e.trees and e.work_left < math.inf), None)
        is_better = True
    is_good_and_complete = now.is_complete and now.work_left < math.inf
    if best and is_better and now.is_telling and not is_good_and_complete:
        return GoBack(best.stage)
    return None


def _fit_to_the_clock(now: Standing, history: History, budget: Budget) -> Action | None:
    """Smaller trees or groups if the time is too short for an error bar; larger groups if not."""
    pace, allowed = now.pace, FOR_ERROR_BAR * budget.seconds_left
    if pace.to_error_bar > allowed:
        in_time = pace.trees_per_second * max(allowed - pace.per_round, 0)
        if in_time < pace.fewest_useful:
            return Replan("smaller", "max_seconds had room for too few of its trees")
        if not now.reached and pace.per_round > BETTER * budget.seconds_left:
            earlier = [each for each in history.others if each.trees and not each.ending]
            return GoBack(earlier[-1].stage) if earlier else Stop(Ending.TIME)
        nearly_free = pace.trees_per_second * min(pace.per_round, allowed) / 4
        first_round = int(max(in_time / 2, nearly_free, 2))
        if not pace.first_round or 2 * first_round <= pace.first_round:
            why = "max_seconds had room for too few of its groups"
            return Replan("groups", why, first_round=first_round)
        return None

    # A small group adds as much error as a large one. The first rounds were small, and so slow.
    in_time = pace.trees_per_second * budget.seconds_left
    if budget.is_only_time and pace.may_grow_groups and in_time > 6 * now.trees:
        return Replan("groups", "its pace showed room for larger groups", run=int(2 * in_time))
    return None


def best(attempts: list[Standing]) -> int:
    """The place of the attempt that gives the answer. Of equals, it is the later."""

    def merit(place: int) -> tuple[float, ...]:
        each = attempts[place]
        return each.reached, round(5 * each.trusted), each.is_complete, -each.error, place

    return max(range(len(attempts)), key=merit)
