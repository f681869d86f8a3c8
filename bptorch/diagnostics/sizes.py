"""The sizes of an equation's parts along the pilot paths. Like terms count as one."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.paths.segment import TermValue
from bptorch.problems.terms import Term


@dataclass(frozen=True)
class TimeProfile:
    """A term's means over cells of the time left, which are narrow where the problem pulses."""

    edges: np.ndarray
    in_pulse: np.ndarray
    coefficient: np.ndarray
    size: np.ndarray
    gain: np.ndarray

    def mean(self, by_cell: np.ndarray, time_left: np.ndarray) -> np.ndarray:
        """The mean of one of the arrays over the cells, from each time left down to 0."""
        integral = np.concatenate([[0.0], np.cumsum(by_cell * np.diff(self.edges))])
        return np.asarray(np.interp(time_left, self.edges, integral) / (time_left + 1e-300))


@dataclass(frozen=True)
class TermSizes:
    """One term where the paths are midway. Means are over time and paths, one for each point.

    Attributes:
        usual: `c_l` as `(points, paths)`, or outside the pulses if there are any.
        coefficient, size: the means of `c_l` and of `TermValue.size`.
        gain: the mean of `|c_l prod_i (b_i . W_i)|`, which is the term's size for a `u` that is
            about 1 and changes by about 1 over the spread of the paths.
    """

    usual: np.ndarray
    coefficient: np.ndarray
    size: np.ndarray
    gain: np.ndarray
    profile: TimeProfile | None = None

    def at(self, points: np.ndarray) -> "TermSizes":
        """The sizes at some of the points."""
        names = ("usual", "coefficient", "size", "gain")
        return replace(self, **{name: getattr(self, name)[points] for name in names})


@dataclass(frozen=True)
class Sizes:
    """An unknown's `g(X_T)` and a coordinate of its `W` (or 1), as `(points, paths)`."""

    terminal: np.ndarray
    gradient_weight: np.ndarray
    terms: list[TermSizes]

    def at(self, points: np.ndarray) -> "Sizes":
        """The sizes at some of the points."""
        terms = [term.at(points) for term in self.terms]
        return Sizes(self.terminal[points], self.gradient_weight[points], terms)


def measure_sizes(paths: PilotPaths, profiles: list[list[TimeProfile | None]]) -> list[Sizes]:
    """The sizes for each unknown. A term with a profile takes its means from that."""
    time_left = paths.points.time_left.cpu().double().numpy()
    result = []
    for unknown, equation in enumerate(paths.model.merged.equations):
        whole = paths.whole[unknown]
        terminal = _table(paths, paths.terminal_values[unknown])
        if whole.weight is None:
            weight = np.ones_like(terminal)
        else:
            weight = _table(paths, whole.if_alive(whole.W.length())) / math.sqrt(paths.model.dim)
        terms = [
            _from_profile(profile, time_left) if profile else _from_paths(paths, unknown, term)
            for term, profile in zip(equation.terms, profiles[unknown], strict=True)
        ]
        result.append(Sizes(terminal, weight, terms))
    return result


def time_profiles(paths: PilotPaths, by_time: PilotPaths | None) -> list[list[TimeProfile | None]]:
    """For each unknown and term, its profile along `by_time`, if it depends on `t`."""

    def profile(unknown: int, term: Term) -> TimeProfile | None:
        if by_time is None or not any(function.reads_t for function in term.functions()):
            return None
        assert by_time.cells is not None
        seen = _from_paths(by_time, unknown, term)
        return TimeProfile(*by_time.cells, seen.coefficient, seen.size, seen.gain)

    equations = enumerate(paths.model.merged.equations)
    return [[profile(unknown, term) for term in equation.terms] for unknown, equation in equations]


def _from_profile(profile: TimeProfile, time_left: np.ndarray) -> TermSizes:
    usual = np.tile(profile.coefficient[~profile.in_pulse], (len(time_left), 1))
    parts = profile.coefficient, profile.size, profile.gain
    coefficient, size, gain = (profile.mean(part, time_left) for part in parts)
    return TermSizes(usual, coefficient, size, gain, profile)


def _from_paths(paths: PilotPaths, unknown: int, term: Term) -> TermSizes:
    value = paths.kernel.term_at(term, paths.midway[unknown])
    c = _table(paths, value.coefficient)
    size, factors = _table(paths, value.size()), gradient_factors(paths, term, value)
    gain = np.abs(c) if factors is None else np.abs(c) * _table(paths, factors)
    weights = paths.time_weights(unknown)
    weighted = (
        each if weights is None else each * _table(paths, weights) for each in (c, size, gain)
    )
    mean_c, mean_size, mean_gain = (each.mean(1) for each in weighted)
    return TermSizes(c, mean_c, mean_size, mean_gain)


def gradient_factors(paths: PilotPaths, term: Term, value: TermValue) -> Tensor | None:
    """`|prod_i (b_i . W_i)|` on each path; `None` for a term without gradients."""
    weights: list[Tensor | None] = []
    for number, child in enumerate(term.children, 1):
        if child.marked:  # each child gets another path's weight, as they are independent
            vector, scale = paths.whole[child.unknown].W
            scale = paths.whole[child.unknown].if_alive(scale)
            by_point = (vector * scale[:, None]).view(len(paths.points), paths.per_point, -1)
            weights.append(by_point.roll(number, 1).flatten(0, 1))
        else:
            weights.append(None)
    product = term.product(value.directions, weights)
    if product is None:
        return None
    # `W . W'` is some sqrt(d) times larger than the `Du . Du` that it stands for.
    return product.abs() / math.sqrt(paths.model.dim) ** term.kinds.count("inner")


def _table(paths: PilotPaths, values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy().reshape(len(paths.points), paths.per_point)
