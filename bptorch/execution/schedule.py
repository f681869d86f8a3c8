"""How a run is cut into rounds, tasks and batches.

A *round* adds the same number of trees at every point. A *task* is a round's work at some of the
points, and goes to one worker. A *piece* of a task is grown as one batch.

The cut depends on the number of points, the plan, and the trees asked for.
Rounds are merged in order, so workers have no say in the result.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bptorch.strategies.sizing import FIRST_ROUND, SMALL_RUN, power_of_two

GROWTH = 32  # a round adds about this fraction of the trees so far, which bounds a run's overshoot
MOST_BATCHES = 128  # in one task: seconds of work, beside which a scheduler's cost is small
#: Trees a point in a round. Merging a round costs about as much as growing the first number, and
#: with the second it no longer shows.
SHORT_ROUND, LONG_ROUND = 128, 4096
FIRST_ROUND_PER_POINT = 32  # trees at least, in a run that may stop early


class Round(NamedTuple):
    """`trees` more trees at every point, in groups of `group`, after `done` trees."""

    number: int
    done: int
    trees: int
    group: int


class Task(NamedTuple):
    """One round's work at the points `start:stop`."""

    round: Round
    start: int
    stop: int


class Piece(NamedTuple):
    """One batch: `groups` groups at the points `start:stop`. `key` names its random stream."""

    key: tuple[int, ...]
    start: int
    stop: int
    groups: int
    group: int

    @property
    def trees(self) -> int:
        """At each point."""
        return self.groups * self.group


@dataclass(frozen=True)
class Schedule:
    """The cut for `points` points, with `capacity` trees to a batch.

    `first_round`, `run` and `least_round` are as in `Plan`. If the random numbers are common to
    the points, a piece has them all, and makes a batch for each.
    """

    points: int
    capacity: int
    first_round: int = 0
    run: int = 0
    least_round: int = 0
    is_common: bool = False

    @property
    def _sharing(self) -> int:
        """The points that may share a batch."""
        return 1 if self.is_common else self.points

    def rounds(
        self,
        group_size: Callable[[int], int],
        limit: int | None,
        may_stop: bool,
        number: int = 0,
        done: int = 0,
    ) -> Iterator[Round]:
        """The rounds up to `limit` trees. If the run `may_stop` sooner they start small."""
        full = max(SHORT_ROUND, self.capacity // self._sharing)
        while limit is None or done < limit:
            if may_stop or limit is None or self.first_round:
                in_all = max(FIRST_ROUND, self.least_round)
                first = self.first_round or max(FIRST_ROUND_PER_POINT, in_all // self._sharing)
                size = min(full, max(first, done))
                likely_trees = max(3 * done, size, self.run)
            else:
                # Rounds double at most, so that a run that is cut short has most of its work.
                first = max(SHORT_ROUND, SMALL_RUN // self._sharing)
                size = min(self._fixed_round(limit, full), max(first, done))
                size = max(size, self.least_round // self._sharing)
                likely_trees = limit
            group = self._group(group_size, likely_trees)
            grown = min(done // GROWTH // full * full, MOST_BATCHES * self.capacity)
            size = max(size, group, grown)
            if limit is not None and limit - done < size + size // 4:  # leave no small remainder
                size = limit - done
            group = min(group, size)
            trees = size // group * group
            yield Round(number, done, trees, group)
            number += 1
            done += trees

    def _fixed_round(self, limit: int, full: int) -> int:
        """A few rounds at least, for several cores; and with many points, long ones."""
        for_cores = max(SHORT_ROUND, SMALL_RUN // self._sharing, power_of_two(limit / 4))
        for_merging = min(LONG_ROUND, self.capacity, power_of_two(limit / 16))
        return max(min(full, for_cores), for_merging)

    def _group(self, group_size: Callable[[int], int], trees: int) -> int:
        """The strategy's group size, asked again for a smaller run until it fits a batch."""
        while group_size(trees) > self.capacity and trees > self.capacity:
            trees //= 2
        return group_size(trees)

    def _batch_shape(self, round: Round) -> tuple[int, int]:
        """The points of one batch, and its groups at each."""
        batches = max(1, (round.trees + self.capacity // 2) // self.capacity)
        groups = math.ceil(round.trees // round.group / batches)
        width = self.points if self.is_common else self.capacity // (groups * round.group)
        return max(1, width), groups

    def tasks(self, round: Round, first_point: int = 0) -> list[Task]:
        """The round's tasks from a point on, in the order of their points."""
        width, groups = self._batch_shape(round)
        batches = min(MOST_BATCHES, round.done * self.points // self.capacity // GROWTH)
        width *= max(1, batches * groups * round.group // round.trees)
        starts = range(first_point, self.points, width)
        return [Task(round, start, min(start + width, self.points)) for start in starts]

    def pieces(self, task: Task) -> list[list[Piece]]:
        """The task's batches: one list for each stretch of its points."""
        round = task.round
        width, groups = self._batch_shape(round)
        total = round.trees // round.group

        def piece(start: int, first_group: int) -> Piece:
            key = (round.number, start, first_group)
            stop = min(start + width, task.stop)
            return Piece(key, start, stop, min(groups, total - first_group), round.group)

        return [
            [piece(start, first_group) for first_group in range(0, total, groups)]
            for start in range(task.start, task.stop, width)
        ]

    def batches(self, rounds: Iterable[Round]) -> Iterator[Piece]:
        """Every batch of the rounds, in order."""
        for round in rounds:
            for task in self.tasks(round):
                for stretch in self.pieces(task):
                    yield from stretch
