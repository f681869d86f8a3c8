"""The geometry of sets that are made of boxes, balls and level sets.

What lies outside such a set is a union of *obstacles*, each of which is an intersection of solids.
The set then has a single face, whose gap is the distance to the nearest obstacle. Boxes that meet
in an obstacle are merged, so two that only touch have no wall between them.
"""

import copy
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.arrays import Numbers
from bptorch.problems.geometry import BoxGeometry, CurvedGeometry
from bptorch.problems.solids import (
    FAR,
    Block,
    Complement,
    Intersection,
    Level,
    Solid,
    Sphere,
    all_of_space,
    squares,
    unit,
)

MOST_PIECES = 512
PROJECTIONS, BISECTIONS = 8, 40
SCOUTS, ROUNDS = 512, 12  # the points, and the rounds, of the search for a set's extent
RAYS = 16  # along which the scale of a level set is sought
WIDEST = 1e6  # times its first scale, beyond which a set has no end


class Piece(NamedTuple):
    """The part of a box that lies in all of some `curved` solids. A list of them is their union."""

    low: np.ndarray
    high: np.ndarray
    curved: tuple[Solid, ...] = ()

    @property
    def sides(self) -> int:
        """How many finite sides the box has."""
        return int(np.isfinite([self.low, self.high]).sum())

    def holds(self, other: "Piece") -> bool:
        """Whether the other piece lies in this one, as far as their descriptions show."""
        is_wider = (self.low <= other.low).all() and (self.high >= other.high).all()
        return bool(is_wider) and set(self.curved) <= set(other.curved)


def pieces_of(solid: Solid, dim: int, is_inside: bool) -> list[Piece]:
    """The pieces whose union is the solid if `is_inside`, and else all that is outside it."""
    space = all_of_space(dim)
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
    solid: Intersection

    def __init__(self, obstacles: list[Piece], hints: Tensor) -> None:
        low, high = all_of_space(hints.shape[1])
        half_spaces = [each for each in obstacles if each.sides == 1 and not each.curved]
        for each in half_spaces:
            low = np.where(np.isfinite(each.high), np.maximum(low, each.high), low)
            high = np.where(np.isfinite(each.low), np.minimum(high, each.low), high)
        solids: list[Solid] = [Block(low, high)] if half_spaces else []
        for each in (each for each in obstacles if each.sides != 1 or each.curved):
            # One that reaches a side of the box goes on beyond it, so no sliver is left between.
            first = np.where(each.low <= low, -math.inf, each.low)
            last = np.where(each.high >= high, math.inf, each.high)
            parts = list(each.curved)
            if np.isfinite([first, last]).any() or not each.curved:
                parts.insert(0, Block(first, last))
            solids.append(Complement(Intersection(parts) if len(parts) > 1 else parts[0]))
        self.solid = Intersection(solids)
        self.obstacles = [each.solid for each in solids if isinstance(each, Complement)]
        curved = (getattr(s, "solid", s) for each in obstacles for s in each.curved)
        self._curved = list(dict.fromkeys(curved))
        self.functions = [each.phi for each in self._curved if isinstance(each, Level)]
        hints = hints[:: len(hints) // SCOUTS + 1].nan_to_num(0.0, 0.0, 0.0)
        self._survey(np.stack([low, high]), hints.numpy())

    def as_box(self) -> BoxGeometry | None:
        """The same set as a box; `None` if it is not one."""
        first, *others = self.solid.solids
        if others or not isinstance(first, Block):
            return None
        return BoxGeometry(first.low, first.high)

    def _survey(self, box: np.ndarray, hints: np.ndarray) -> None:
        """Find points inside, and by scattering more about the outermost, how far the set goes."""
        rng, dim = np.random.default_rng(0), hints.shape[1]
        centres = [each.centre.values for each in self._curved if isinstance(each, Sphere)]
        middle = np.where(np.isfinite(box).all(0), box.clip(-FAR, FAR).mean(0), 0.0).clip(*box)
        scouts = np.stack([*hints, middle, *centres])
        scale = self._scale = self.solid.size or self._scale_along_rays(hints[0], rng)
        inside, gaps = scouts[:0], np.zeros(0)
        for _ in range(ROUNDS):
            x = torch.from_numpy(scouts)
            x = torch.cat([x, 2 * self._projected(x, 0.0) - x]).nan_to_num(0.0, 0.0, 0.0)
            found = self.gap(x).numpy()
            is_inside = found > 1e-9 * scale
            inside = np.concatenate([inside, x.numpy()[is_inside]])
            gaps = np.append(gaps, found[is_inside])
            parents = middle[None]
            if len(inside):
                parents = inside[[*inside.argmin(0), *inside.argmax(0)]]
            width = min(np.ptp(parents, axis=0).max() or scale, WIDEST * scale)
            steps = rng.normal(size=(SCOUTS, dim)) * 10 ** rng.uniform(-3, 1, (SCOUTS, 1)) * width
            steps *= rng.uniform(size=steps.shape) < rng.choice([2 / dim, 1], (SCOUTS, 1))
            scouts = parents[rng.integers(len(parents), size=SCOUTS)] + steps
        if not len(inside) or not np.ptp(inside, axis=0).all():
            raise ProblemError(
                "No room was found inside the domain. If it is not empty, set x0 to a point in it."
            )
        extent = np.stack([inside.min(0), inside.max(0)])
        is_endless = np.abs(extent - inside[0]) > WIDEST * scale
        extent = np.where(is_endless, [[-math.inf], [math.inf]], extent)
        widths = extent[1] - extent[0]
        self.bounds = (extent + np.nan_to_num(widths, posinf=scale) / 64 * [[-1], [1]]).clip(*box)
        farthest = float(np.nan_to_num(np.abs(extent), posinf=scale).max())
        self.size = max(self.solid.size, farthest)
        self.depth = min(float(gaps.max()), float(widths.min()) / 2, self.size)
        self._anchor = Numbers(inside[(gaps >= min(gaps.max(), self.depth) / 2).argmax()])

    def _scale_along_rays(self, start: np.ndarray, rng: np.random.Generator) -> float:
        """For level sets alone: the usual distance to the boundary, or that of `start` from 0."""
        lengths = np.geomspace(1e-12, 1e12, 81)
        x = start + rng.normal(size=(RAYS, 1, len(start))) * lengths[:, None]
        is_inside = self.gap(torch.from_numpy(x).flatten(0, 1)).view(RAYS, -1).numpy() > 0
        crossings = [lengths[each.argmax()] for each in np.diff(is_inside) if each.any()]
        return max(float(np.median(crossings or 1.0)), float(np.abs(start).max()))

    def blunted(self, radius: float) -> "SetGeometry":
        result = copy.copy(self)
        solids = self.solid.solids
        result.solid = Intersection(
            [e.blunted(radius) if isinstance(e, Complement) else e for e in solids]
        )
        result.obstacles = [e.solid for e in result.solid.solids if isinstance(e, Complement)]
        return result

    def gaps_after(self, x: Tensor, gaps: Tensor, y: Tensor) -> Tensor:
        """A chord that has passed through a thin obstacle ends beyond the face."""
        end = self.gaps(y)
        is_blocked = self._is_blocked(x, gaps[:, 0, 0], y, end[:, 0, 0])
        return torch.where(is_blocked[:, None, None] & end.isfinite(), -end, end)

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
        for obstacle in self.obstacles:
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

    def _projected(self, x: Tensor, margin: Tensor | float) -> Tensor:
        """Newton's steps to where the gap is the margin."""
        rows = torch.arange(len(x), device=x.device)
        longest = x.abs().sum(1) + self._scale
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
        return {"set": self.solid.as_data()}
