"""The shape of a domain, as paths need it.

A domain has `k` pairs of opposite faces, any of which may be at infinity: a box has a pair for each
bounded coordinate, and any other shape has one face and nothing opposite. Faces are numbered from 0
to `2 k - 1`, with the first of every pair before the second ones.
"""

import functools
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.diffusions.volatility import times, transposed, variances
from bptorch.expressions.arrays import Numbers
from bptorch.expressions.callables import with_users_callables
from bptorch.expressions.function import Function
from bptorch.problems.solids import Solid, Sphere, all_of_space, unit

EPSILONS = 4  # of a face's distance from 0, within which a point is on it
SHARP = 100  # times the gap that may pass for none, which the finest part of a domain must be


class Geometry(ABC):
    """A closed set. Positions are `(n, d)`."""

    #: Whether its faces are planes.
    is_flat: bool
    #: `(2, d)`: the least and the largest that each coordinate can be.
    bounds: np.ndarray
    #: Whether it is known to be convex.
    is_convex = True
    #: The number `k` of pairs of faces.
    pairs = 1
    #: The order, in the step, of the error made by taking faces that stop paths for planes.
    order = 2
    #: The user's functions that it evaluates, which are those of level sets.
    functions: Sequence[Function] = ()
    #: The solids that are cut out of it.
    obstacles: Sequence[Solid] = ()
    #: About the radius of the largest ball within it.
    depth: float

    @abstractmethod
    def gaps(self, x: Tensor) -> Tensor:
        """`(n, 2, k)`: the distance from each face, which is negative beyond it."""

    @abstractmethod
    def variances(self, sigma: Tensor, x: Tensor) -> Tensor:
        """`n . sigma sigma^T n` for the normal `n` of each pair, as what broadcasts to `(n, k)`."""

    @abstractmethod
    def normal(self, face: Tensor, x: Tensor) -> Tensor:
        """The inward unit normal of each row's face, where that is nearest to `x`."""

    @abstractmethod
    def onto(self, face: Tensor, x: Tensor) -> Tensor:
        """The point of each row's face that is nearest to `x`."""

    @abstractmethod
    def clamp(self, x: Tensor) -> Tensor:
        """The point of the domain that is nearest to `x`."""

    @abstractmethod
    def fold(self, x: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """`x` mirrored in the faces until it is inside, for a path that may have come from `start`.

        Flat faces also give the sign that each coordinate took.
        """

    @abstractmethod
    def rounding(self, like: Tensor) -> Tensor:
        """The gaps that are no more than rounding, as what broadcasts to `(2, k)`."""

    @abstractmethod
    def crossing_time(self, sigma: Tensor) -> float:
        """About the time that the noise takes to get from the middle to the boundary."""

    @abstractmethod
    def inner_line(self, x0: Tensor) -> Tensor:
        """`(2, d)`: the ends of a short line inside, from `x0` if that is inside."""

    @abstractmethod
    def as_data(self) -> dict[str, Any]:
        """What tells it from another domain, as JSON data."""

    def identity(self) -> Hashable:
        """What is equal only for equal domains. `as_data` has a mere sample of a level set."""
        formulas = (with_users_callables(each.field) for each in self.functions)
        return json.dumps(self.as_data()), *formulas

    def gaps_after(self, x: Tensor, gaps: Tensor, y: Tensor) -> Tensor:
        """The gaps of `y`, at the end of a step from `x`, whose own are `gaps`."""
        return self.gaps(y)

    def blunted(self, radius: float) -> "Geometry":
        """A little more than the domain: with its inward corners rounded off, if that is easy."""
        return self

    def is_outside(self, x: Tensor) -> Tensor:
        """For each row, whether it is outside by more than rounding."""
        return (self.gaps(x) < -self.rounding(x)).flatten(1).any(1)

    def is_on_boundary(self, x: Tensor) -> Tensor:
        """For each row of points in the domain, whether it is within rounding of a face."""
        return (self.gaps(x) <= self.rounding(x)).flatten(1).any(1)

    def is_blurred_at(self, x: Tensor) -> Tensor:
        """Where a point inside is within rounding of a face, and that is no small distance."""
        finest = min([self.depth, *(each.girth for each in self.obstacles)])
        gaps = self.gaps(x)
        return ((gaps > finest / SHARP) & (gaps <= self.rounding(x))).flatten(1).any(1)

    def nearest_face(self, x: Tensor) -> Tensor:
        """The number of each row's nearest face."""
        return self.gaps(x).flatten(1).argmin(1)

    def nearest_on_boundary(self, x: Tensor) -> Tensor:
        """Each row's nearest point of the boundary."""
        return self.onto(self.nearest_face(x), x)


class BoxGeometry(Geometry):
    """`low <= x <= high`, of which `bounded` lists the coordinates with a finite side."""

    is_flat = True

    def __init__(
        self, low: np.ndarray, high: np.ndarray, bounded: np.ndarray | None = None
    ) -> None:
        self.low, self.high = Numbers(low), Numbers(high)
        self.bounds = np.stack([low, high])
        has_side = np.isfinite(low) | np.isfinite(high)
        self.bounded = np.flatnonzero(has_side) if bounded is None else bounded
        self.pairs, self.depth = len(self.bounded), float((high - low).min()) / 2
        self.has_opposite_faces = bool(np.isfinite(high - low).any())
        sides = np.stack([low, high])[:, self.bounded]
        self._coordinates, self._sides = Numbers(self.bounded), Numbers(sides)
        self._sizes = Numbers(np.where(np.isfinite(sides), np.abs(sides), 0.0))

    @functools.cached_property
    def in_logarithms(self) -> "BoxGeometry | None":
        """The box of `log x`, with the same faces; `None` if one of them is at a negative `x`."""
        low, high = self.low.values, self.high.values
        if (high <= 0).any() or ((low < 0) & np.isfinite(low)).any():
            return None
        return _LogarithmicBox(low.clip(0), high, self.bounded)

    def with_only(self, faces: Sequence[int]) -> "BoxGeometry":
        """The box with all but these faces moved to infinity. Every face keeps its number."""
        sides, pairs = np.divmod(np.array(faces, dtype=int), self.pairs)
        bounds = all_of_space(self.bounds.shape[1])
        bounds[sides, self.bounded[pairs]] = self.bounds[sides, self.bounded[pairs]]
        return BoxGeometry(bounds[0], bounds[1], self.bounded)

    def _of_bounded(self, x: Tensor) -> Tensor:
        if len(self.bounded) == x.shape[1]:
            return x
        return x.index_select(1, self._coordinates.to(x, torch.long))

    def gaps(self, x: Tensor) -> Tensor:
        # With the rows last in memory. Loops over a few faces would be slow.
        (low, high), x = self._sides.to(x)[..., None], self._of_bounded(x).mT.contiguous()
        return torch.stack([x - low, high - x]).movedim(2, 0)

    def variances(self, sigma: Tensor, x: Tensor) -> Tensor:
        diagonal = variances(sigma)
        if not diagonal.dim() or diagonal.shape[-1] == 1:
            return diagonal
        return self._of_bounded(diagonal.reshape(-1, x.shape[1]))

    def _coordinate(self, face: Tensor) -> Tensor:
        return self._coordinates.to(face)[face % len(self.bounded)][:, None]

    def normal(self, face: Tensor, x: Tensor) -> Tensor:
        sign = torch.where(face < len(self.bounded), 1, -1).to(x)
        return x.new_zeros(x.shape).scatter(1, self._coordinate(face), sign[:, None])

    def onto(self, face: Tensor, x: Tensor) -> Tensor:
        side = self._sides.to(x).flatten()[face]
        return self.clamp(x).scatter(1, self._coordinate(face), side[:, None])

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))

    def wrapped(self, x: Tensor, coordinates: Sequence[int]) -> Tensor:
        """`x`, with these coordinates moved into the box by whole widths."""
        own = torch.tensor(coordinates, device=x.device)
        low, high, y = self.low.to(x)[own], self.high.to(x)[own], x[:, own]
        y = y - (high - low) * ((y.detach() - low) / (high - low)).floor()
        return x.index_copy(1, own, y.clamp(low, high))

    def fold(self, x: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
        low, high = self.low.to(x), self.high.to(x)
        if self.has_opposite_faces:
            period = (2 * (high - low)).nan_to_num(posinf=0.0)
            turns = ((x.detach() - low) / period).round().nan_to_num(0.0, 0.0, 0.0)
            x = x - turns * period
        is_mirrored = (x < low) | (x > high)
        nearest = self.clamp(x)
        return self.clamp(2 * nearest - x), torch.where(is_mirrored, -1, 1).to(x)

    def rounding(self, like: Tensor) -> Tensor:
        return EPSILONS * torch.finfo(like.dtype).eps * self._sizes.to(like)

    def crossing_time(self, sigma: Tensor) -> float:
        widths = self.high.to(sigma) - self.low.to(sigma)
        return float((widths.square() / 4 / variances(sigma)).min())

    def inner_line(self, x0: Tensor) -> Tensor:
        low, high = self.low.to(x0), self.high.to(x0)
        scale = self.clamp(x0).abs().clamp_min(1)
        margin = 0.01 * torch.minimum(scale, high - low)
        start = torch.where((low < x0) & (x0 < high), x0, x0.clamp(low + margin, high - margin))
        return torch.stack(
            [start, torch.where(start + margin < high, start + margin, start - margin)]
        )

    def as_data(self) -> dict[str, Any]:
        return {
            "low": list(map(repr, self.low.values.tolist())),
            "high": list(map(repr, self.high.values.tolist())),
        }


class _LogarithmicBox(BoxGeometry):
    """The box of `log x`. Its `gaps` take `x` itself, so that a small one keeps its digits."""

    def __init__(self, low: np.ndarray, high: np.ndarray, bounded: np.ndarray) -> None:
        with np.errstate(divide="ignore"):
            super().__init__(np.log(low), np.log(high), bounded)
        is_there = np.isfinite(self._sides.values)
        sides = np.where(is_there, np.stack([low, high])[:, bounded], 1.0)
        inwards = np.broadcast_to([[1.0], [-1.0]], sides.shape)
        self._faces = Numbers(np.stack([sides, inwards, np.where(is_there, 0.0, np.inf)]))

    def gaps(self, x: Tensor) -> Tensor:
        sides, inwards, absent = self._faces.to(x)[..., None]
        excess = (self._of_bounded(x).mT.contiguous() - sides) / sides
        logarithms = excess.clamp_min(torch.finfo(x.dtype).eps - 1).log1p()
        return torch.addcmul(absent, inwards, logarithms).movedim(2, 0)


class CurvedGeometry(Geometry):
    """A set with one face, which is the surface of a solid."""

    is_flat = False
    solid: Solid
    #: The largest of its lengths and distances from 0.
    size: float

    def gap(self, x: Tensor) -> Tensor:
        """`(n,)`: the distance from the face, which is negative outside."""
        return -self.solid.distance(x)

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `gap`, and `(n, d)`: the direction outwards, of any length."""
        distance, direction = self.solid.with_direction(x)
        return -distance, direction

    def gaps(self, x: Tensor) -> Tensor:
        gap = self.gap(x)
        return torch.stack([gap, torch.full_like(gap, math.inf)]).mT[:, :, None]

    def variances(self, sigma: Tensor, x: Tensor) -> Tensor:
        if not sigma.dim() or sigma.shape[-1] == 1 and sigma.dim() < 3:
            return sigma.square()
        return times(transposed(sigma), self.normal(x[:, 0], x)).square().sum(1, keepdim=True)

    def nearest_face(self, x: Tensor) -> Tensor:
        return torch.zeros(len(x), dtype=torch.long, device=x.device)

    def normal(self, face: Tensor, x: Tensor) -> Tensor:
        return -unit(self.with_direction(x)[1])

    def clamp(self, x: Tensor) -> Tensor:
        (rows,) = self.is_on_boundary(x).nonzero(as_tuple=True)
        return x.index_copy(0, rows, self.onto(rows, x[rows])) if len(rows) else x

    def fold(self, x: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        gap, outwards = self.with_direction(x)
        (rows,) = (gap < 0).nonzero(as_tuple=True)
        if not len(rows):
            return x, None
        mirrored = x[rows] + 2 * gap[rows, None].clamp_min(-self.size) * unit(outwards[rows])
        return x.index_copy(0, rows, self.clamp(mirrored)), None

    def rounding(self, like: Tensor) -> Tensor:
        return like.new_full((), 2 * EPSILONS * torch.finfo(like.dtype).eps * self.size)

    def crossing_time(self, sigma: Tensor) -> float:
        trace = (variances(sigma) + sigma.new_zeros(self.bounds.shape[1])).sum(-1).max()
        return float(self.depth**2 / trace)


class BallGeometry(CurvedGeometry):
    """`|x - centre| <= radius`."""

    solid: Sphere

    def __init__(self, sphere: Sphere) -> None:
        self.solid, self.size, self.depth = sphere, sphere.size, sphere.radius
        centre = sphere.centre.values
        self.bounds = np.stack([centre - sphere.radius, centre + sphere.radius])

    def onto(self, face: Tensor, x: Tensor) -> Tensor:
        # A little short, so that no rounding puts it outside.
        radius = self.solid.radius - self.rounding(x) / 2
        return self.solid.centre.to(x) - self.normal(face, x) * radius

    def inner_line(self, x0: Tensor) -> Tensor:
        start = x0 if self.gap(x0[None]) > 0 else self.solid.centre.to(x0)
        inwards = self.normal(x0, start[None])[0]
        return torch.stack([start, start + 0.01 * self.solid.radius * inwards])

    def as_data(self) -> dict[str, Any]:
        return {"radius": self.solid.radius, "center": self.solid.centre.values.tolist()}
