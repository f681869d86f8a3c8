"""The geometry of sets that are made of boxes, balls and level sets.

What lies outside such a set is a union of *obstacles*, each of which is an intersection of solids.
The set then has a single face, whose gap is the distance to the nearest obstacle. Boxes that meet
in an obstacle are merged, so two that only touch have no wall between them.
"""

import copy
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.function import Function
from bptorch.problems.geometry import BoxGeometry, CurvedGeometry, Numbers, squares, unit

MOST_PIECES = 512
FAR = 1e15  # a distance that stands for any larger one
PROJECTIONS, BISECTIONS = 8, 40
SCOUTS, ROUNDS = 512, 12  # the points, and the rounds, of the search for a set's extent
WIDEST = 1e6  # times its first scale, beyond which a set has no end


class Solid(ABC):
    """A part of space, known by the distance from it, which is negative inside."""

    #: The largest finite length, or distance from 0, in its description.
    size = 0.0

    @abstractmethod
    def distance(self, x: Tensor) -> Tensor:
        """`(n,)`. It need be right only near the surface."""

    @abstractmethod
    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """That, and `(n, d)`: its gradient, or any positive multiple."""

    @abstractmethod
    def as_data(self) -> Any:
        """What tells it from another, as JSON data."""

    def blunted(self, radius: float) -> "Solid":
        """With its corners rounded off, if that is easy."""
        return self


class Block(Solid):
    """`low <= x <= high`, and all within a `radius` of that."""

    def __init__(self, low: np.ndarray, high: np.ndarray, radius: float = 0.0) -> None:
        self.low, self.high, self.radius = low, high, radius
        self.size = float(np.nan_to_num(np.abs([low, high]), posinf=0.0).max())
        self._sides = Numbers(np.stack([low, high]).clip(-FAR, FAR))

    def _excess(self, x: Tensor) -> Tensor:
        low, high = self._sides.to(x)
        return torch.maximum(low - x, x - high)

    def distance(self, x: Tensor) -> Tensor:
        excess = self._excess(x)
        largest = excess.amax(1)
        outside = squares(excess.clamp_min(0)).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        return outside.where(largest > 0, largest) - self.radius

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        excess, (low, high) = self._excess(x), self._sides.to(x)
        largest = excess.amax(1, keepdim=True)
        lengths = excess.clamp_min(0).where(largest > 0, (excess == largest).to(x))
        return self.distance(x), lengths.where(x - high > low - x, -lengths)

    def as_data(self) -> Any:
        return [list(map(repr, side.tolist())) for side in (self.low, self.high)]

    def blunted(self, radius: float) -> "Block":
        radius = min(radius, float((self.high - self.low).min()) / 2)
        return Block(self.low + radius, self.high - radius, radius)


class Sphere(Solid):
    """`|x - centre| <= radius`."""

    def __init__(self, radius: float, centre: np.ndarray) -> None:
        self.radius, self.centre = radius, Numbers(centre)
        self.size = radius + float(np.linalg.norm(centre))

    def distance(self, x: Tensor) -> Tensor:
        return self.with_direction(x)[0]

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offset = x - self.centre.to(x)
        return squares(offset).clamp_min(torch.finfo(x.dtype).tiny).sqrt() - self.radius, offset

    def as_data(self) -> Any:
        return [self.radius, self.centre.values.tolist()]


class Level(Solid):
    """`phi(x) <= 0`, whose distance is `phi / |D phi|` to first order."""

    def __init__(self, phi: Function, x0: Tensor) -> None:
        self.phi, self._x0, self._dtype = phi, x0, None
        try:
            self._jet(x0[None])
        except ProblemError:  # a callable may hold weights in float32
            self._dtype = torch.float32

    def _jet(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with tracking(x.detach().to(self._dtype or x.dtype)) as (y,):
            phi = self.phi.unchecked(y.new_zeros(len(y)), y)
            slope = gradient(phi, y, create_graph=False)
        return phi.detach().to(x), slope.to(x).nan_to_num(0.0, 0.0, 0.0)

    def distance(self, x: Tensor) -> Tensor:
        return self.with_direction(x)[0]

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        phi, slope = self._jet(x)
        if x.requires_grad:
            phi = phi + (slope * (x - x.detach())).sum(1)
        length = squares(slope).sqrt().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        return (phi / length).nan_to_num(FAR).clamp(-FAR, FAR), slope

    def as_data(self) -> Any:
        """Its values at fixed places, to the digits on which all machines agree."""
        places = np.cos(np.outer(np.arange(1, 9), np.sqrt(np.arange(len(self._x0)) + 2.1)))
        x = torch.from_numpy(places * np.geomspace(0.01, 100, 8)[:, None])
        return [f"{value:.4e}" for value in self._jet(x)[0].tolist()]


class Complement(Solid):
    """All but a solid."""

    def __init__(self, solid: Solid) -> None:
        self.solid, self.size = solid, solid.size

    def distance(self, x: Tensor) -> Tensor:
        return -self.solid.distance(x)

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        distance, direction = self.solid.with_direction(x)
        return -distance, -direction

    def as_data(self) -> Any:
        return {"not": self.solid.as_data()}

    def blunted(self, radius: float) -> "Complement":
        return Complement(self.solid.blunted(radius))


class Intersection(Solid):
    """What some solids have in common."""

    def __init__(self, solids: Sequence[Solid]) -> None:
        self.solids, self.size = solids, max(each.size for each in solids)

    def distance(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.maximum, (each.distance(x) for each in self.solids))

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (distance, direction), *others = (each.with_direction(x) for each in self.solids)
        for other, its_direction in others:
            direction = its_direction.where((other > distance)[:, None], direction)
            distance = torch.maximum(distance, other)
        return distance, direction

    def as_data(self) -> Any:
        return [each.as_data() for each in self.solids]


class Piece(NamedTuple):
    """The part of a box that lies in all of some `curved` solids. A list of them is their union."""

    low: np.ndarray
    high: np.ndarray
    curved: tuple[Solid, ...] = ()

    @property
    def sides(self) -> int:
        """How many the box has."""
        return int(np.isfinite([self.low, self.high]).sum())

    def holds(self, other: "Piece") -> bool:
        """Whether all of another is plainly in this one."""
        is_wider = (self.low <= other.low).all() and (self.high >= other.high).all()
        return bool(is_wider) and set(self.curved) <= set(other.curved)


def pieces_of(solid: Solid, dim: int, is_inside: bool) -> list[Piece]:
    """A solid, or else all but that solid."""
    space = np.array([[-math.inf], [math.inf]]).repeat(dim, 1)
    if not isinstance(solid, Block):
        return [Piece(space[0], space[1], (solid if is_inside else Complement(solid),))]
    if is_inside:
        return [Piece(solid.low, solid.high)]
    sides, found = np.stack([solid.low, solid.high]), []
    for side, k in zip(*np.nonzero(np.isfinite(sides)), strict=True):
        half = space.copy()
        half[1 - side, k] = sides[side, k]
        found.append(Piece(*half))
    return found


def common(first: list[Piece], second: list[Piece]) -> list[Piece]:
    """The intersection of two unions."""
    found: list[Piece] = []
    for a, b in itertools.product(first, second):
        new = Piece(np.maximum(a.low, b.low), np.minimum(a.high, b.high), a.curved + b.curved)
        if (new.low < new.high).all() and not any(each.holds(new) for each in found):
            found = [*(each for each in found if not new.holds(each)), new]
        if len(found) > MOST_PIECES:
            raise ProblemError(
                f"The outside of this domain has over {MOST_PIECES} pieces. Write it with fewer "
                "unions of boxes, or as a LevelSet."
            )
    return found


class SetGeometry(CurvedGeometry):
    """All of space but these obstacles. The search for its extent starts from the `hints`."""

    is_convex, order = False, 1

    def __init__(self, obstacles: list[Piece], hints: Tensor) -> None:
        low, high = np.array([[-math.inf], [math.inf]]).repeat(hints.shape[1], 1)
        half_spaces = [each for each in obstacles if each.sides == 1 and not each.curved]
        for each in half_spaces:
            low = np.where(np.isfinite(each.high), np.maximum(low, each.high), low)
            high = np.where(np.isfinite(each.low), np.minimum(high, each.low), high)
        solids: list[Solid] = [Block(low, high)] if half_spaces else []
        for each in (each for each in obstacles if each.sides != 1 or each.curved):
            # One that reaches a side of the box goes on beyond it, so no sliver is left between.
            sides = (
                np.where(each.low <= low, -math.inf, each.low),
                np.where(each.high >= high, math.inf, each.high),
            )
            block = [Block(*sides)] if np.isfinite(sides).any() or not each.curved else []
            parts = [*block, *each.curved]
            solids.append(Complement(Intersection(parts) if len(parts) > 1 else parts[0]))
        self._set = Intersection(solids)
        curved = (getattr(s, "solid", s) for each in obstacles for s in each.curved)
        self._curved = list(dict.fromkeys(curved))
        self.functions = [each.phi for each in self._curved if isinstance(each, Level)]
        self._survey(np.stack([low, high]), hints[:: len(hints) // SCOUTS + 1].nan_to_num().numpy())

    def as_box(self) -> BoxGeometry | None:
        """If it is one."""
        first, *others = self._set.solids
        return (
            BoxGeometry(first.low, first.high) if isinstance(first, Block) and not others else None
        )

    def _survey(self, box: np.ndarray, hints: np.ndarray) -> None:
        """Find points inside, and by scattering more about the outermost, how far the set goes."""
        rng, dim = np.random.default_rng(0), hints.shape[1]
        centres = [each.centre.values for each in self._curved if isinstance(each, Sphere)]
        middle = np.where(np.isfinite(box).all(0), box.clip(-FAR, FAR).mean(0), 0.0).clip(*box)
        scouts, scale = np.stack([*hints, middle, *centres]), self._set.size or 1.0
        inside, gaps = scouts[:0], np.zeros(0)
        for _ in range(ROUNDS):
            x = torch.from_numpy(scouts)
            x = torch.cat([x, 2 * self._projected(x, 0.0) - x]).nan_to_num(0.0, 0.0, 0.0)
            found = -self._set.distance(x).numpy()
            is_inside = found > 1e-9 * scale
            inside, gaps = (
                np.concatenate([inside, x.numpy()[is_inside]]),
                np.append(gaps, found[is_inside]),
            )
            parents = (
                inside[[*inside.argmin(0), *inside.argmax(0)]] if len(inside) else middle[None]
            )
            width = min(np.ptp(parents, axis=0).max() or scale, WIDEST * scale)
            steps = rng.normal(size=(SCOUTS, dim)) * 10 ** rng.uniform(-3, 1, (SCOUTS, 1)) * width
            steps *= rng.uniform(size=steps.shape) < rng.choice([2 / dim, 1], (SCOUTS, 1))
            scouts = parents[rng.integers(len(parents), size=SCOUTS)] + steps
        if not len(inside):
            raise ProblemError(
                "No point was found inside the domain. If it is not empty, set x0 to one."
            )
        extent = np.stack([inside.min(0), inside.max(0)])
        is_endless = np.abs(extent - inside[0]) > WIDEST * scale
        extent = np.where(is_endless, [[-math.inf], [math.inf]], extent)
        widths = extent[1] - extent[0]
        self.bounds = (extent + np.nan_to_num(widths, posinf=scale) / 64 * [[-1], [1]]).clip(*box)
        self.size = (
            max(self._set.size, float(np.nan_to_num(np.abs(extent), posinf=0.0).max())) or 1.0
        )
        self.depth = min(float(gaps.max()), float(widths.min()) / 2, self.size)
        self._anchor = Numbers(inside[(gaps >= min(gaps.max(), self.depth) / 2).argmax()])

    def blunted(self, radius: float) -> "SetGeometry":
        result = copy.copy(self)
        solids = self._set.solids
        result._set = Intersection(
            [e.blunted(radius) if isinstance(e, Complement) else e for e in solids]
        )
        return result

    def gap(self, x: Tensor) -> Tensor:
        return -self._set.distance(x)

    def gaps_after(self, x: Tensor, gaps: Tensor, y: Tensor) -> Tensor:
        """A chord that has passed through a thin obstacle ends beyond the face."""
        end = self.gaps(y)
        return end.where(
            ~self._is_blocked(x, gaps[:, 0, 0], y, end[:, 0, 0])[:, None, None] | end.isinf(), -end
        )

    def _is_blocked(self, x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
        """Whether a chord between two points inside, which have these gaps, meets an obstacle.

        It is tried where it would meet a plate that is as far from its ends as that obstacle is.
        """
        x, a, y, b = (each.detach() for each in (x, a, y, b))
        is_long = (b > 0) & ((a + b).square() < squares(y - x))
        (rows,) = is_long.nonzero(as_tuple=True)
        if not len(rows):
            return is_long
        x, y, meets = x[rows], y[rows], torch.zeros_like(rows, dtype=torch.bool)
        for obstacle in (each.solid for each in self._set.solids if isinstance(each, Complement)):
            a, b = (obstacle.distance(end).clamp_min(0) for end in (x, y))
            share = (a / (a + b)).nan_to_num(0.0)[:, None]
            meets |= obstacle.distance(torch.lerp(x, y, share)) < 0
        return is_long.index_copy(0, rows, meets)

    def fold(self, x: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """A path that would end on the other side of a thin obstacle stays where it was."""
        y, _ = super().fold(x)
        if start is None:
            return y, None
        is_blocked = self._is_blocked(start, self.gap(start), y, self.gap(y))
        return start.where(is_blocked[:, None], y), None

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        distance, direction = self._set.with_direction(x)
        return -distance, direction

    def _projected(self, x: Tensor, margin: Tensor | float) -> Tensor:
        """Newton's steps to where the gap is the margin."""
        rows, longest = (
            torch.arange(len(x), device=x.device),
            x.abs().sum(1) + (self._set.size or 1.0),
        )
        for _ in range(PROJECTIONS):
            gap, outwards = self.with_direction(x[rows])
            (going,) = ((gap - margin).abs() > margin).nonzero(as_tuple=True)
            if not len(going):
                break
            rows = rows[going]
            length = (gap[going] - margin).clamp(-longest[rows], longest[rows])
            x = x.index_add(0, rows, length[:, None] * unit(outwards[going]))
        return x

    def onto(self, face: Tensor, x: Tensor) -> Tensor:
        y = self._projected(x, self.rounding(x) / 2)
        (rows,) = (~(self.gap(y) >= 0)).nonzero(as_tuple=True)
        if not len(rows):
            return y
        # Where those steps end outside, any point of the boundary will do.
        inner, outer = self._anchor.to(x).expand(len(rows), -1), y[rows].nan_to_num(0.0, 0.0, 0.0)
        for _ in range(BISECTIONS):
            middle = (inner + outer) / 2
            is_inside = (self.gap(middle) >= 0)[:, None]
            inner, outer = middle.where(is_inside, inner), outer.where(is_inside, middle)
        return y.index_copy(0, rows, inner)

    def inner_line(self, x0: Tensor) -> Tensor:
        start = x0 if self.gap(x0[None]) > self.rounding(x0) else self._anchor.to(x0)
        length = min(0.01 * self.depth, float(self.gap(start[None])) / 2)
        return torch.stack([start, start + length * self.normal(start[:1], start[None])[0]])

    def as_data(self) -> dict[str, Any]:
        return {"set": self._set.as_data()}
