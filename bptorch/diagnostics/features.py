"""Rare features: places that few paths meet, where a function is so large that they matter.

Every function that the user gives is traced on the pilot paths, with all the parts of its formula.
A part that keeps its usual value on nearly all of them may hide something. Its switches say where,
and `descend` goes there and measures size times chance. A callable has no parts, so it is also
looked at under wider noise.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bptorch.diagnostics.descent import Reading, descend
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.roles import Role, roles
from bptorch.diagnostics.survey import Survey
from bptorch.errors import ProblemError
from bptorch.expressions.field import Field
from bptorch.expressions.switches import sides_of
from bptorch.paths.lifetime import lengthened, shortened
from bptorch.paths.noise import Purpose
from bptorch.paths.spare import Columns, Families
from bptorch.problems.model import Model
from bptorch.problems.terms import Place

RARE = 1 / 32  # the share of paths on which a part varies, up to which it may hide something
#: Of a path's spare normals, which give its shape and its jumps, the search moves the first number.
#: The next so many are the same on every path, so that it can close in on a needle.
MOVED, FIXED = 32, 1024
MOST_SEARCHES = 12  # for one function
WIDE, OUTGROWN = 3.0, 12.0  # times the usual noise; and the growth under it that a square has
SIGHTINGS = 16  # that a run needs of a feature, for its share of the error to be known
TAME = 3.0  # times the size that a run often meets, up to which a rarer one is no surprise
ALIKE = 1 / 8  # the ratio of two points' chances, down to which a search cannot tell them apart
PER_SKEWNESS = 8  # trees for each unit of the squared skewness of `g`; a run's own is often too low

Values = Mapping[Field, Tensor]


class Feature(NamedTuple):
    """What one search found: a function's size, in units of `u`, on ever rarer paths.

    Attributes:
        chances: that one tree meets the paths of each depth, as a mean over the points.
        least: a factor on those, for the point that is farthest from the feature.
    """

    unknown: int
    name: str
    chances: np.ndarray
    sizes: np.ndarray
    least: float = 1.0

    def more_often(self, gain: float) -> "Feature":
        """The feature for trees that meet it up to `gain` times as often, with less weight."""
        chances = np.minimum(self.chances * max(gain, 1.0), self.chances[0])
        return self._replace(chances=chances, sizes=self.sizes * self.chances / chances)

    def unseen(self, trees: float, points: int) -> tuple[float, float]:
        """The most of `u` that these trees miss at any point, and the trees that would show it."""
        factors = [1.0]
        if self.least < ALIKE:
            factors = list(np.geomspace(max(self.least, 1e-6), min(points, 30), 12))
        found = ((factor, *self._unseen(trees * factor)) for factor in factors)
        return max((factor * mass, needed / factor) for factor, mass, needed in found)

    def _unseen(self, trees: float) -> tuple[float, float]:
        often = self.sizes[
            (trees * self.chances >= 4 * SIGHTINGS) | (self.chances == self.chances[0])
        ]
        shares = self.chances - np.append(self.chances[1:], 0.0)
        masses = shares * (self.sizes - TAME * often.max()).clip(0)
        masses = np.where(trees * self.chances < SIGHTINGS, masses, 0.0)
        return float(masses.sum()), SIGHTINGS / float(self.chances[masses.argmax()])


def find_features(original: Model, survey: Survey) -> list[Feature]:
    """The rare features of every function. `original` is the model before any surrogate."""
    found: list[Feature] = []
    for number, role in enumerate(roles(original, survey)):
        if role.given.reads_x:
            with np.errstate(all="ignore"), contextlib.suppress(ProblemError):
                found += _Search(survey, role, number).features()
    return found


def trees_for_skewness(paths: PilotPaths) -> float:
    """The trees that a run needs for the mean of `g` to be about normal."""
    most = 0.0
    for values, whole in zip(paths.terminal_values, paths.whole, strict=True):
        values = whole.with_boundary(0 * values) if paths.model.steady else values
        table = _table(values, len(paths.points))
        with np.errstate(all="ignore"):
            gaps = table - table.mean(1, keepdims=True)
            skewness = np.nan_to_num((gaps * gaps * gaps).mean() / np.square(gaps).mean() ** 1.5)
            if _sightings(table.reshape(1, -1))[0] > RARE * len(paths):  # or else it is a feature
                most = max(most, PER_SKEWNESS * float(skewness) ** 2)
    return most


def _sightings(table: np.ndarray) -> np.ndarray:
    """For each row, on how many of the paths, in effect, it leaves its usual value."""
    table, middle = np.where(np.isfinite(table), table, 0.0), table.shape[1] // 2
    gaps = np.abs(table - np.partition(table, middle, 1)[:, middle, None])
    gaps /= np.maximum(gaps.max(1, keepdims=True), 1e-300)
    return np.asarray(gaps.sum(1) ** 2 / np.maximum(np.square(gaps).sum(1), 1))


def _table(values: Tensor, rows: int) -> np.ndarray:
    """The values as an array `(rows, entries)`."""
    return values.detach().cpu().double().numpy().reshape(rows, -1)


def _median(table: np.ndarray) -> np.ndarray:
    return np.asarray(np.median(np.nan_to_num(table), 0))


def _gap(node: Field, values: Values, rows: int) -> np.ndarray:
    first, *others = (values[side] for side in sides_of(node))
    return _table(first - others[0] if others else first, rows)


def _random_time(
    uniform: np.ndarray, r: np.ndarray, pulses: np.ndarray, lifetime: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times in `(0, r)` that are spread as a run's are, and the weight of each."""
    if lifetime < math.inf:
        theta = shortened(torch.from_numpy(r), lifetime)
        s, stretch = lengthened(torch.from_numpy(uniform) * theta, lifetime)
        return s.numpy(), (stretch * theta).numpy() / (r + 1e-300)
    span, widths = r.max(), np.diff(pulses).flatten()
    edges = np.concatenate([[0.0], pulses.flatten().clip(0, span), [span]])
    speeds = np.ones(len(edges) - 1)
    speeds[1::2] += span / widths.sum() if len(widths) else 0.0
    readings = np.concatenate([[0.0], np.cumsum(speeds * np.diff(edges))])
    now = np.interp(r, edges, readings)
    then = np.interp(now * (1 - uniform), readings, edges)
    cell = np.clip(np.searchsorted(edges, then) - 1, 0, len(speeds) - 1)
    return (r - then).clip(0), now / (r + 1e-300) / speeds[cell]


@dataclass
class _Search:
    """The search for the features of one function."""

    survey: Survey
    role: Role
    stream: int

    def __post_init__(self) -> None:
        self.paths = self.survey.paths
        model = self.paths.model
        self.own_columns = 1 + model.noise_dimension(self.role.unknown)
        equation = model.equations[self.role.unknown]
        self.has_spare = bool(equation.jumps or equation.dates) or not equation.diffusion.is_exact
        self.columns = self.own_columns + MOVED * self.has_spare
        self.pilot = self.role.place(self.paths)
        self.count = len(self.pilot.t)
        self.usual = self.role.given.traced(*self.pilot)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        key = Purpose.FEATURES, self.stream
        return np.random.default_rng(np.random.SeedSequence(self.paths.seed, spawn_key=key))

    @functools.cached_property
    def _fixed(self) -> Tensor:
        return self.paths.another_kernel().noise.normal(FIXED)

    def features(self) -> Iterator[Feature]:
        role, x = self.role, self.paths.points.x
        aims: list[tuple[Field, ...] | np.ndarray] = list(self._aims()[:MOST_SEARCHES])
        if role.given.has_callables and (direction := self._direction_of_growth()) is not None:
            aims.append(direction)
        for aim in aims:
            read = functools.partial(self._read, aim)
            found = descend(read, np.arange(len(x)), self.columns, self.rng)
            chances, sizes = role.rate * found.chances, role.worth * found.sizes / role.rate
            least, farthest = 1.0, (x - x[found.start]).square().sum(1).argmax()
            if not x[farthest].equal(x[found.start]):
                from_afar = descend(read, np.array([int(farthest)]), self.columns, self.rng)
                least = from_afar.chance_of(found.peak) / found.chance_of(found.peak)
            yield Feature(role.unknown, role.name, chances, sizes, least)

    def _aims(self) -> list[tuple[Field, ...]]:
        """Each set of switches that must act together for a rare part to wake, or a heavy tail."""
        below: dict[Field, tuple[Field, ...]] = {}  # the nearest switches, in parts that read `x`
        for node in self.usual:
            if node.op == "x" or any(arg in below for arg in node.args):
                nearest = (switch for arg in node.args for switch in below.get(arg, ()))
                below[node] = (node,) if sides_of(node) else tuple(dict.fromkeys(nearest))
        parts = [node for node in below if node not in self.role.shared]
        if not parts:
            return []
        values = [self.usual[node] for node in parts]
        table = torch.stack([each.flatten(1).sum(1) if each.dim() > 1 else each for each in values])
        sightings = _sightings(_table(table, len(table))) * max(self.role.rate, 1)
        is_rare = (sightings <= RARE * self.count).tolist()
        aims: dict[tuple[Field, ...], None] = {}
        rare = [node for node, each in zip(parts, is_rare, strict=True) if each]
        for node in rare:
            if sides_of(node) or (node.op in ("*", "prod", "min") and len(below[node]) > 1):
                aims[below[node]] = None
            elif not any(arg in rare for arg in node.args):
                aims[(node,)] = None
        return list(aims)

    def _direction_of_growth(self) -> np.ndarray | None:
        """Normals on which the function is large under wide noise, if it outgrows a square."""
        count = len(self.paths)
        Z = self.rng.standard_normal((count, self.columns)) * [1, *[WIDE] * (self.columns - 1)]
        place, _ = self._place(np.arange(count) % len(self.paths.points), Z)
        sizes = self._departure(self.role.given.unchecked(*place), self._centre)
        usual = self._departure(self.usual[self.role.given.field], self._centre)
        if not sizes.max() > OUTGROWN * usual.max():
            return None
        direction = Z[sizes > math.sqrt(sizes.max() * OUTGROWN * usual.max())]
        return np.asarray(direction[np.square(direction).sum(1).argmin()])

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        return _median(_table(self.usual[self.role.given.field], self.count))

    @functools.cached_property
    def _centre_of_sampled(self) -> np.ndarray:
        values = self.role.sampled.unchecked(*self.pilot)
        return _median(_table(values, self.count))

    @staticmethod
    def _departure(values: Tensor, centre: np.ndarray) -> np.ndarray:
        """How far each row is from the centre, or 0 if that is not finite.

        No function need be defined that far out.
        """
        gaps = np.abs(_table(values, len(values)) - centre).max(1)
        return np.asarray(np.nan_to_num(gaps, posinf=0.0))

    def _place(self, start: np.ndarray, Z: np.ndarray) -> tuple[Place, np.ndarray]:
        """Where these paths read the function, and the weight that its value gets there."""
        like, kernel = self.paths.query.x, self.paths.another_kernel()
        equation = kernel.model.equations[self.role.unknown]
        if equation.dates and not self.role.is_terminal:  # a stop on each would only cost time
            equation = equation.with_dates(equation.dates.only_moves())
            kernel = kernel.on(kernel.model.with_equation(self.role.unknown, equation))
        points = self.paths.points[torch.from_numpy(start).to(like.device)]
        duration, weight = None, np.ones(len(Z))
        if not self.role.is_terminal:
            time_left = points.time_left.cpu().double().numpy()
            lifetime = self.paths.model.equations[self.role.unknown].steps.lifetime
            s, weight = _random_time(special.ndtr(Z[:, 0]), time_left, self.survey.pulses, lifetime)
            duration = torch.from_numpy(s).to(like.dtype).to(like.device)
        table = torch.from_numpy(Z).to(like.dtype).to(like.device)
        normals, spare = table[:, 1 : self.own_columns], table[:, self.own_columns :]
        if self.has_spare:
            spare = torch.cat([spare, self._fixed.expand(len(Z), -1)], 1)
        families = Families(len(Z), reserve=lambda *_: Columns.of(spare.mT))
        path = kernel.advance(
            self.role.unknown, points, duration, normal=lambda _: normals.clone(), families=families
        )
        weight = weight * (min(equation.constant_rate, 0) * path.duration).exp().cpu().numpy()
        if path.survival is not None:
            survival = path.survival.abs().cpu().numpy()
            weight = weight * (survival if self.role.at_wall is None else survival > 0)
        return self.role.where(kernel.place(path.end())), weight

    def _read(
        self, aim: tuple[Field, ...] | np.ndarray, start: np.ndarray, Z: np.ndarray
    ) -> Reading:
        given, sampled = self.role.given, self.role.sampled
        place, weight = self._place(start, Z)
        values = given.traced(*place)
        size = weight * self._departure(values[given.field], self._centre)
        # A surrogate takes a smooth tail off the samples. What a switch hides, it only moves into
        # its residual, where it is no easier to meet.
        if sampled is not given and (isinstance(aim, np.ndarray) or not sides_of(aim[0])):
            size = weight * self._departure(sampled.unchecked(*place), self._centre_of_sampled)
        if isinstance(aim, np.ndarray):
            return Reading(Z[:, 1:] @ aim[1:], size, Z[:, 1:] @ aim[1:] > aim[1:] @ aim[1:])
        if not sides_of(aim[0]):  # a tail is followed for as long as it grows
            centre = _median(_table(self.usual[aim[0]], self.count))
            return Reading(self._departure(values[aim[0]], centre), size, np.zeros(len(Z), bool))
        nearness = sum(self._nearness(node, values, len(Z), len(aim) > 1) for node in aim)
        score = np.where(weight > 0, np.nan_to_num(nearness, nan=-np.inf), -np.inf)
        asleep = {node: _table(self.usual[node], self.count)[0] for node in aim}
        wakes = [self._departure(values[node], asleep[node]) > 0 for node in aim]
        return Reading(score, size, np.all(wakes, 0) & (score >= 0))

    def _nearness(self, node: Field, values: Values, rows: int, is_joint: bool) -> np.ndarray:
        """How near a switch is to acting, which it does from 0 on."""
        usual, gap = _gap(node, self.usual, self.count), _gap(node, values, rows)
        side = np.sign(_median(usual))
        if is_joint:
            return np.asarray(-np.abs(gap).sum(1) / (np.abs(np.nan_to_num(usual)).mean() + 1e-300))
        # Towards 0, and through it into the side that paths seldom visit. Any entry would do for
        # a sum, and a product needs them all; between the two, each counts until it has crossed.
        across = -gap if node.op == "exp" else side * gap
        return np.asarray(-across.clip(0).sum(1) - across.max(1).clip(max=0))
