"""What is kept of a batch: small, mergeable, and the same whoever computed it."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bptorch.paths.tally import Tally
from bptorch.statistics.moments import Moments
from bptorch.statistics.samples import Columns, Samples
from bptorch.statistics.tails import Extremes

MOST_EXTREMES = 256  # of each tail; Hill's index is then good to 6%
FEWEST_EXTREMES = 24
ALL_EXTREMES = 2**22  # over all the points, if that is more than the fewest


def extremes_to_keep(points: int) -> int:
    """How many samples of each tail a summary keeps at each point."""
    return min(MOST_EXTREMES, max(FEWEST_EXTREMES, ALL_EXTREMES // points))


@dataclass(frozen=True)
class Channel:
    """One watched quantity at each point and unknown."""

    moments: Moments
    extremes: Extremes

    @classmethod
    def of(cls, parts: np.ndarray, group: int, keep: int) -> "Channel":
        """From `parts` of shape `(points, unknowns, groups, parts)`."""
        means = parts[..., 0] if parts.shape[-1] == 1 else parts.mean(-1, dtype=np.float64)
        return cls(
            Moments.of(means.swapaxes(1, 2), group, 4),
            Extremes.of(parts.reshape(*parts.shape[:2], -1), keep),
        )

    @functools.cached_property
    def tail(self) -> tuple[np.ndarray, np.ndarray]:
        """Hill's index, and how one-sided the tail is."""
        return self.extremes.tail(self.moments.mean)

    def merge(self, other: "Channel") -> "Channel":
        """Both sets of samples together."""
        return Channel(self.moments.merge(other.moments), self.extremes.merge(other.extremes))


@dataclass(frozen=True)
class Summary:
    """Arrays are `(points, unknowns)`, with a last axis `d` for the gradient.

    Attributes:
        value: the samples of `u`.
        slope, single_trees, levels, steps: as in `Samples`.
        gradient: the first two moments of `Du`.
        bounds: those of the lower and the upper bound, on a last axis, if there are rights.
        derived: for each derivative with samples of its own, a summary that has its entries for
            each unknown in the place of the unknowns, and `bumps` as in `Columns`.
    """

    particles: int
    work: float
    value: Channel
    slope: Channel | None = None
    gradient: Moments | None = None
    single_trees: Extremes | None = None
    levels: Moments | None = None
    steps: Moments | None = None
    overhead: float = 0.0
    bounds: Moments | None = None
    derived: dict[str, "Summary"] | None = None
    bumps: Moments | None = None

    @classmethod
    def of(cls, samples: Sequence[Samples], group: int, keep: int, tally: Tally) -> "Summary":
        """Summarise one `Samples` per unknown."""
        values, gradients, slopes, trees, last, halvings, gaps = zip(*samples, strict=True)
        slope = gradient = single_trees = levels = steps = bounds = None
        # An overflow stays in the summary, and is reported from there.
        with np.errstate(all="ignore"):
            value = Channel.of(_stacked(values, 1), group, keep)
            if gradients[0] is not None:
                slope = Channel.of(_stacked(slopes, 1), group, keep)
                gradient = Moments.of(_stacked(gradients, 2), group, 2)
            if trees[0] is not None:
                single_trees = Extremes.of(_stacked([each.flatten(1) for each in trees], 1), keep)
            if last[0] is not None:
                levels = Moments.of(_stacked(last, 2), group, 2)
            if halvings[0] is not None:
                steps = Moments.of(_stacked(halvings, 2), group, 2)
            if gaps[0] is not None:
                middle = _stacked(values, 2).mean(-1, dtype=np.float64)[..., None]
                bounds = Moments.of(middle + _stacked(gaps, 2)[..., None] * [-1, 1], group, 2)
        parts = value, slope, gradient, single_trees, levels, steps
        return cls(tally.particles, tally.work, *parts, tally.overhead, bounds)

    @classmethod
    def of_columns(cls, columns: Sequence[Columns]) -> "Summary":
        """Summarise one derivative's `Columns` for each unknown.

        It keeps no tail: its samples are whole groups, whose sizes differ from round to round.
        """

        def array(name: str) -> np.ndarray:
            return np.concatenate(
                [getattr(each, name).detach().cpu().numpy() for each in columns], 2
            )

        first = columns[0]
        with np.errstate(all="ignore"):
            value = Channel.of(array("value").swapaxes(1, 2)[..., None], first.group, keep=1)
            ladders = (name for name in ("levels", "steps") if getattr(first, name) is not None)
            parts = {
                name: Moments.of(array(name)[:, :, :, None], first.group, 2) for name in ladders
            }
            bumps = Moments.of(array("bumps"), first.group, 2)
        return cls(0, 0.0, value, bumps=bumps, **parts)  # type: ignore[arg-type]

    @property
    def points(self) -> int:
        """The number of points."""
        return len(self.value.moments.mean)

    @property
    def trees(self) -> int:
        """Trees per point."""
        return round(self.value.moments.weights[1])

    def merge(self, other: "Summary") -> "Summary":
        """More trees at the same points."""
        with np.errstate(all="ignore"):
            parts = {name: _merged(getattr(self, name), getattr(other, name)) for name in _PARTS}
        return Summary(**_counts([self, other]), **parts)

    @classmethod
    def side_by_side(cls, pieces: Sequence["Summary"]) -> "Summary":
        """The same trees at more points."""
        if len(pieces) == 1:
            return pieces[0]
        parts = {name: _joined([getattr(piece, name) for piece in pieces]) for name in _PARTS}
        return cls(**_counts(pieces), **parts)


_PARTS = (
    "value",
    "slope",
    "gradient",
    "single_trees",
    "levels",
    "steps",
    "bounds",
    "derived",
    "bumps",
)


def _counts(summaries: Sequence[Summary]) -> dict[str, Any]:
    names = ("particles", "work", "overhead")
    return {name: sum(getattr(each, name) for each in summaries) for name in names}


def _merged(first: Any, second: Any) -> Any:
    if isinstance(first, dict) and second:
        return {name: each.merge(second[name]) for name, each in first.items()}
    if isinstance(first, Moments) and second and first.mean.shape != second.mean.shape:
        first, second = _as_in_older(first), _as_in_older(second)
    return first.merge(second) if first and second else first or second


def _as_in_older(ladder: Moments) -> Moments:
    """The ladders of an older checkpoint watch the gradient along one direction only."""
    return Moments(ladder.weights, ladder.mean[:, :, :2], ladder.sums[:, :, :, :2])


def _stacked(tensors: Sequence[Tensor], axis: int) -> np.ndarray:
    arrays = [tensor.detach().cpu().numpy() for tensor in tensors]
    return np.expand_dims(arrays[0], axis) if len(arrays) == 1 else np.stack(arrays, axis)


def _joined(pieces: Sequence[Any]) -> Any:
    def along(name: str, axis: int) -> np.ndarray:
        return np.concatenate([getattr(piece, name) for piece in pieces], axis)

    first = pieces[0]
    if isinstance(first, dict):
        return {name: Summary.side_by_side([each[name] for each in pieces]) for name in first}
    if isinstance(first, Channel):
        return Channel(_joined([p.moments for p in pieces]), _joined([p.extremes for p in pieces]))
    if isinstance(first, Moments):
        if first.mean.shape[1:] != pieces[-1].mean.shape[1:]:
            return _joined([_as_in_older(each) for each in pieces])
        return Moments(first.weights, along("mean", 0), along("sums", 1))
    return first and dataclasses.replace(first, values=along("values", 0))
