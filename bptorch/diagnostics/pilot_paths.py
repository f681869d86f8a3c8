"""The pilot paths of a run: one sample, off which every check and every first tuning is read.

From each of its starts the sample has two segments for each unknown. One stops midway, at times
that are stratified over the time left, and shows the coefficients. The other runs to `T`, and
shows `g` and the gradient weight. None of these draws enters an estimate.

With many points, the sample starts from a selection of them. `others` extends it to the rest, a
stretch at a time, for the one check that each point needs on its own.

Drawing and reading the sample is a third of a small call's time. So `kept_paths` keeps that of a
problem's latest small call for the next one at the same points. It has a fixed seed, so a result is
the same whether it was kept or not.
"""

import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.paths.indexing import where_true
from bptorch.paths.kernel import Kernel
from bptorch.paths.lifetime import lengthened, shortened
from bptorch.paths.noise import Noise, Purpose
from bptorch.paths.segment import Segment
from bptorch.paths.tally import particle_size
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, model_of
from bptorch.problems.terms import Place

#: Paths in the sample. The first number shows a size to a tenth. The second shows what happens on
#: one path in a hundred, and is drawn wherever it costs no more than torch's overhead.
FEWEST_PATHS, MOST_PATHS = 256, 1024
CHEAP_WORK = 2**15  # numbers, up to which overhead outweighs arithmetic
STRETCH_WORK = 2**20  # numbers that are held at once
PATHS_PER_POINT = 8  # at least
PLAIN_CELLS, PULSE_CELLS = 16, 4  # of a profile in time: over all of it, and in each pulse
FEW_PLACES = 128  # at which a user's callable is traced, or compared with itself
SEED_OF_KEPT = 0

A = TypeVar("A")
_MIDWAY, _WHOLE, _NOISE, _ANOTHER = range(4)  # streams


class Cells(NamedTuple):
    """Cells of the time left, between `edges`, and whether each lies in a pulse."""

    edges: np.ndarray
    in_pulse: np.ndarray


def _path_work(model: Model) -> float:
    """The numbers that one path and the problem's functions on it work through."""
    functions = sum(f.cost for equation in model.merged.equations for f in equation.functions())
    return max(model.move_cost(), functions) * particle_size(model.dim)


def wide_normals(kernel: Kernel, unknown: int, paths: int, width: float) -> Normal:
    """`width` times the usual normals, which take paths far into the tails."""
    columns = kernel.model.noise_dimension(unknown)
    return lambda _: width * kernel.noise.normal(paths, columns)


@dataclass(frozen=True)
class PilotPaths:
    """`per_point` paths from each of the `rows` of a query's points, stored point by point.

    Attributes:
        gradient: whether the run estimates `Du`, so that every unknown needs its `W`.
        key: tells apart the streams of the sample's extensions.
        width: a factor on the noise, for an extension that looks into the tails.
        cells: for an extension in time, where the paths of each row stop midway.
    """

    model: Model
    query: Points
    rows: Tensor
    per_point: int
    gradient: bool
    seed: int
    key: tuple[int, ...] = ()
    width: float = 1.0
    cells: Cells | None = None

    @classmethod
    def of(cls, model: Model, query: Points, gradient: bool, seed: int) -> "PilotPaths":
        """The sample for a run. It leaves out points at `t = T`, unless there are no others."""
        paths = min(max(CHEAP_WORK / _path_work(model), FEWEST_PATHS), MOST_PATHS)
        paths = max(min(paths, STRETCH_WORK / model.dim), PATHS_PER_POINT)
        rows = where_true(query.time_left > 0)
        if not len(rows):
            rows = torch.zeros(1, dtype=torch.long, device=rows.device)
        most_points = int(paths // PATHS_PER_POINT)
        if len(rows) > most_points:
            longest_first = rows[query.time_left[rows].argsort(descending=True, stable=True)]
            rows = longest_first[:: math.ceil(len(rows) / most_points)]
        return cls(model, query, rows, int(paths // len(rows)), gradient, seed)

    def others(self) -> Iterator["PilotPaths"]:
        """The sample's extension to the points that it left out, in stretches of bounded size."""
        if len(self.rows) == len(self.query):
            return
        is_left_out = (self.query.time_left > 0).index_fill_(0, self.rows, False)
        size = max(1, int(STRETCH_WORK / (PATHS_PER_POINT * _path_work(self.model))))
        for number, rows in enumerate(where_true(is_left_out).split(size)):
            if len(rows):
                yield self._extension(rows, PATHS_PER_POINT, (0, number))

    def widened(self, width: float) -> "PilotPaths":
        """The sample's extension by as many paths again, under `width` times the noise."""
        return self._extension(self.rows, self.per_point, (1, len(self)), width)

    def closer(self, chosen: np.ndarray, factor: int) -> "PilotPaths":
        """The sample's extension by `factor` times the paths, from the `chosen` of its points."""
        rows = self.rows[torch.from_numpy(chosen).to(self.rows.device)]
        return self._extension(rows, factor * self.per_point, (3, *self.key))

    def around(self, pulses: np.ndarray) -> "PilotPaths":
        """The sample's extension from its earliest point to cells of time that resolve `pulses`."""
        earliest = self.rows[self.points.time_left.argmax()]
        span = self.span
        cells_in_pulse = PULSE_CELLS if len(pulses) <= PLAIN_CELLS else 1
        cuts = np.linspace(pulses[:, 0], pulses[:, 1], cells_in_pulse + 1)
        edges = np.unique(np.concatenate([np.linspace(0, span, PLAIN_CELLS + 1), cuts.flatten()]))
        edges = edges[np.diff(edges, prepend=-span) > 1e-12 * span]
        centres = (edges[1:] + edges[:-1]) / 2
        in_pulse = np.searchsorted(pulses.flatten(), centres) % 2 == 1
        rows = earliest.repeat(len(centres))
        per_cell = max(PATHS_PER_POINT, len(self) // len(rows))
        return replace(self._extension(rows, per_cell, (2,)), cells=Cells(edges, in_pulse))

    def _extension(
        self, rows: Tensor, per_point: int, key: tuple[int, ...], width: float = 1.0
    ) -> "PilotPaths":
        return PilotPaths(self.model, self.query, rows, per_point, False, self.seed, key, width)

    def __len__(self) -> int:
        return len(self.rows) * self.per_point

    @functools.cached_property
    def points(self) -> Points:
        """The points that the paths start from."""
        return self.query[self.rows]

    @functools.cached_property
    def span(self) -> float:
        """The longest time that any of them has left."""
        return float(self.points.time_left.max())

    @functools.cached_property
    def start(self) -> Points:
        """The start of each path."""
        return self.points.repeat(self.per_point)

    @functools.cached_property
    def kernel(self) -> Kernel:
        """The kernel with which to read the problem's functions along the paths."""
        return self._kernel(_NOISE)

    def another_kernel(self) -> Kernel:
        """A kernel for paths of another law from the same starts; always on the same stream."""
        return self._kernel(_ANOTHER)

    @functools.cached_property
    def midway(self) -> list[Segment]:
        """For each unknown, the paths up to a time in `(t, T)`."""
        return [segment for segment, _ in self._midway]

    def time_weights(self, unknown: int) -> Tensor | None:
        """What each path counts in a mean over time, if their times are not spread evenly."""
        return self._midway[unknown][1]

    @functools.cached_property
    def _midway(self) -> list[tuple[Segment, Tensor | None]]:
        kernel, r = self._kernel(_MIDWAY), self.start.time_left
        # Each point has strata all over its time left, and no two points have the same ones.
        strata = torch.arange(len(self), device=self.rows.device).view(self.per_point, -1).T
        share = (strata.flatten() + kernel.noise.uniform(len(self))) / len(self)
        found = []
        for unknown, equation in enumerate(self.model.equations):
            duration, weights, lifetime = share * r, None, equation.steps.lifetime
            if self.cells is not None:
                edges = torch.from_numpy(self.cells.edges).to(share)
                then = edges[:-1, None] + edges.diff()[:, None] * share.view(len(self.rows), -1)
                duration = (r - then.flatten()).clamp_min(0)
            elif lifetime < math.inf:
                duration, stretch = lengthened(share * shortened(r, lifetime), lifetime)
                weights = (stretch * shortened(r, lifetime) / r).nan_to_num(1.0)
            found.append((self._advance(kernel, unknown, duration, False), weights))
        return found

    @functools.cached_property
    def whole(self) -> list[Segment]:
        """For each unknown, the paths up to `T`, with their `W` if the run needs it."""
        kernel = self._kernel(_WHOLE)
        marked = self.model.unknowns if self.gradient else self.model.marked
        return [self._advance(kernel, k, None, k in marked) for k in self.model.unknowns]

    @functools.cached_property
    def terminal_values(self) -> list[Tensor]:
        """For each unknown, `g(X_T)`, or the boundary's value where the path left."""
        return [each.with_boundary(self.kernel.stopped_value(each)) for each in self.whole]

    def once(self, name: Hashable, read: Callable[[], A], reads_f: bool = False) -> A:
        """`read()`, or its earlier result under this name, unless it reads an `f` that may vary."""
        functions = (f for each in self.model.equations for f in each.functions_of_f())
        if reads_f and any(function.may_hold_parameters for function in functions):
            return read()
        if name not in self._readings:
            self._readings[name] = read()
        reading: A = self._readings[name]
        return reading

    @functools.cached_property
    def _readings(self) -> dict[Hashable, Any]:
        return {}

    def places(self, unknown: int) -> Place:
        """Where the paths are midway."""
        return self.kernel.place(self.midway[unknown].end())

    def few_places(self, unknown: int) -> Place:
        """Some of `places`, from all over the sample."""
        t, x = self.places(unknown)
        step = math.ceil(len(self) / FEW_PLACES) | 1  # odd, so as not to keep step with the points
        return Place(t[::step].contiguous(), x[::step].contiguous())

    def _kernel(self, stream: int) -> Kernel:
        noise = Noise(self.seed, (Purpose.PILOT_PATHS, stream, *self.key), self.query.x)
        return Kernel(self.model, noise, self.query.x)

    def _advance(
        self, kernel: Kernel, unknown: int, duration: Tensor | None, with_weight: bool
    ) -> Segment:
        normal = None if self.width == 1 else wide_normals(kernel, unknown, len(self), self.width)
        rate = 0.0 if duration is None else None
        return kernel.advance(
            unknown, self.start, duration, with_weight=with_weight, normal=normal, rate=rate
        )


class _Kept(NamedTuple):
    setting: tuple[object, ...]
    paths: PilotPaths


_LATEST: weakref.WeakKeyDictionary[Problem, _Kept] = weakref.WeakKeyDictionary()


def kept_paths(
    problem: Problem, points: Points, gradient: bool, draw: Callable[[Points, int], PilotPaths]
) -> PilotPaths:
    """The paths that `draw` gives, or gave last time if nothing that it reads can have changed."""
    if any(_may_change(equation, gradient) for equation in model_of(problem).equations):
        return draw(points, SEED_OF_KEPT)
    setting = (gradient, points.x.device, points.x.dtype, torch.is_inference_mode_enabled())
    kept = _LATEST.get(problem)
    if kept is None or kept.setting != setting or not _are_equal(kept.paths.query, points):
        own = Points(points.time_left.clone(), points.x.clone())  # the caller may overwrite theirs
        kept = _LATEST[problem] = _Kept(setting, draw(own, SEED_OF_KEPT))
    return kept.paths


def _may_change(equation: Equation, gradient: bool) -> bool:
    """Whether the paths read a tensor or a callable. Only a gradient's checks read one in `f`."""
    functions = [equation.terminal, *equation.functions_of_boundary()]
    functions += equation.functions_of_f() if gradient else []
    return equation.paths_may_hold_parameters() or any(f.may_hold_parameters for f in functions)


def _are_equal(first: Points, second: Points) -> bool:
    return first.x.equal(second.x) and first.time_left.equal(second.time_left)
