"""What a call asks for: so many trees, a tolerance, or the best answer in a given time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bptorch.errors import ProblemError, brief, positive_number, real_number, whole_number

DEFAULT_TREES = 100_000
IMPLIED_RTOL = 1e-3  # by which a call with no tolerance judges whether trees alone will do
MOST_WORK = 1e12  # numbers that a tolerance may need, unless `trees` or `max_seconds` is given


VALUE = "value"  # the key of the value's own tolerance, beside those of its derivatives
FOR_DERIVATIVES = 1 / 10  # of their `rtol`, for which a run is tuned if the value has no tolerance


@dataclass(frozen=True)
class Goal:
    """A run stops at the first of these that it meets.

    Attributes:
        atol, rtol: those of the value.
        of_derivatives: the name, the `atol` and the `rtol` of each derivative that has either.
    """

    trees: int | None
    atol: float | None = None
    rtol: float | None = None
    max_seconds: float | None = None
    of_derivatives: tuple[tuple[str, float | None, float | None], ...] = ()

    def __post_init__(self) -> None:  # a checkpoint has lists
        vars(self)["of_derivatives"] = tuple(map(tuple, self.of_derivatives))

    @classmethod
    def of(
        cls, trees: Any, atol: Any, rtol: Any, max_seconds: Any, derivatives: Sequence[str] = ()
    ) -> "Goal":
        """The checked goal. A tolerance that is no dict is the value's."""
        atols, rtols = (dict(e) if isinstance(e, Mapping) else {VALUE: e} for e in (atol, rtol))
        for name in (each for each in {**atols, **rtols} if each not in (VALUE, *derivatives)):
            raise ProblemError(
                f"There is a tolerance for {brief(name)}, which is neither 'value' nor among the "
                "derivatives. Add it to derivatives=, or remove it."
            )
        pairs = {name: _checked(atols.get(name), rtols.get(name)) for name in (VALUE, *derivatives)}
        if trees is None and max_seconds is None and not any(map(any, pairs.values())):
            trees = DEFAULT_TREES
        return cls(
            None if trees is None else whole_number("trees", trees),
            *pairs.pop(VALUE),
            None if max_seconds is None else positive_number("max_seconds", max_seconds),
            tuple((name, *pair) for name, pair in pairs.items() if any(pair)),
        )

    @property
    def has_tolerance(self) -> bool:
        """Whether the error bar may end the run."""
        return bool(self.atol or self.rtol or self.of_derivatives)

    def of_one(self, name: str) -> tuple[float, float]:
        """The `atol` and the `rtol` of the value or a derivative, with 0 for none."""
        pairs = {VALUE: (self.atol, self.rtol)} | {e[0]: e[1:] for e in self.of_derivatives}
        atol, rtol = pairs.get(name, (None, None))
        return atol or 0.0, rtol or 0.0

    def has_tolerance_of(self, name: str) -> bool:
        """Whether it has either."""
        return any(self.of_one(name))

    def tolerance_of(self, name: str, value: Any) -> Any:
        """The standard error, with any bias, that is good enough for this value of it; or 0."""
        atol, rtol = self.of_one(name)
        return np.maximum(atol, rtol * np.abs(value))

    def by_column(self, widths: Mapping[str, int]) -> "Goal":
        """For the value and some derivatives side by side, each with so many columns."""
        if len(widths) == 1:
            return self
        return _ByColumn(**vars(self), widths=tuple(widths.items()))

    @property
    def is_open_ended(self) -> bool:
        """Whether the number of trees is left to the error bar, or to the clock alone."""
        return self.has_tolerance or self.trees is None

    @property
    def is_only_time(self) -> bool:
        """Whether `max_seconds` is all that it says."""
        return not (self.has_tolerance or self.trees)

    def tolerance(self, value: Any) -> Any:
        """That of the value. If only derivatives have one, it is what those would imply."""
        if self.of_derivatives and not self.has_tolerance_of(VALUE):
            rtols = [FOR_DERIVATIVES * rtol for *_, rtol in self.of_derivatives if rtol]
            return min(rtols, default=IMPLIED_RTOL) * np.abs(value)
        return self.tolerance_of(VALUE, value)

    def aim(self, value: Any) -> Any:
        """The tolerance, or if there is none, the error that a user would hope for."""
        return self.tolerance(value) if self.has_tolerance else IMPLIED_RTOL * np.abs(value).max()

    def trees_for(self, variance: float, error: float) -> float:
        """The trees a point that reach this error, but no more than were asked for."""
        return min(variance / error / error if error else math.inf, self.trees or math.inf)

    def tolerance_in_words(self, names_shown: Iterable[str]) -> str:
        """That of the value or of some derivatives, such as `rtol = 0.001`."""
        found: dict[str, list[str]] = {}
        for name in names_shown:
            pair = zip(("atol", "rtol"), self.of_one(name), strict=True)
            if words := " or ".join(f"{key} = {size:g}" for key, size in pair if size):
                found.setdefault(words, []).append(name)
        return "; ".join(
            words + f" for {', '.join(names)}" * bool(self.of_derivatives)
            for words, names in found.items()
        )


@dataclass(frozen=True)
class _ByColumn(Goal):
    """Whatever has no tolerance is always within it."""

    widths: tuple[tuple[str, int], ...] = ()

    def _each(self, value: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        edges = np.cumsum([width for _, width in self.widths])[:-1]
        return zip((name for name, _ in self.widths), np.split(value, edges, 1), strict=True)

    def tolerance(self, value: Any) -> Any:
        unlimited = np.inf if self.has_tolerance else 0.0
        parts = [
            self.tolerance_of(name, own) + (0.0 if self.has_tolerance_of(name) else unlimited)
            for name, own in self._each(value)
        ]
        return np.concatenate(parts, 1)

    def aim(self, value: Any) -> Any:
        if self.has_tolerance:
            return self.tolerance(value)
        (_, own), *_ = self._each(value)
        return np.where(np.arange(value.shape[1]) < own.shape[1], super().aim(own), np.inf)


def _checked(atol: Any, rtol: Any) -> tuple[float | None, float | None]:
    """One may be 0 if the other is not."""
    if atol is not None and rtol is not None:
        if real_number("atol", atol) == 0:
            atol = None
        elif real_number("rtol", rtol) == 0:
            rtol = None
    return (
        None if atol is None else positive_number("atol", atol),
        None if rtol is None else positive_number("rtol", rtol),
    )
