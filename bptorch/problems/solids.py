"""Boxes, balls and level sets as the parts of a set: each is known by the distance from it."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.arrays import Numbers
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.function import Function

FAR = 1e15  # a distance that stands for any larger one


def squares(rows: Tensor) -> Tensor:
    """The squared length of each row. torch's norm is 40 times slower on rows stored by columns."""
    return (rows * rows).sum(1)


def unit(rows: Tensor) -> Tensor:
    """Each row scaled to length 1. A row of zeros gets an arbitrary direction."""
    rows = rows + (squares(rows) == 0)[:, None]
    return rows * squares(rows).rsqrt()[:, None]


def all_of_space(dim: int) -> np.ndarray:
    """`(2, d)`: the low and the high sides of a box without faces."""
    return np.array([[-np.inf], [np.inf]]).repeat(dim, 1)


class Solid(ABC):
    """A part of space, known by the distance from it, which is negative inside."""

    #: The largest finite length, or distance from 0, in its description.
    size = 0.0
    #: As an obstacle, half its second least width, if that is known. A step that is much longer
    #: takes it for a plane, which is right for a thin plate, and wrong for a small ball or a rod.
    girth = math.inf

    @abstractmethod
    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distance `(n,)`, and `(n, d)`: its gradient, or any positive multiple of that.

        The distance need be right only near the surface.
        """

    def distance(self, x: Tensor) -> Tensor:
        """The distance alone. A solid overrides this if it is cheaper without the direction."""
        return self.with_direction(x)[0]

    @abstractmethod
    def as_data(self) -> Any:
        """What tells it from another solid, as JSON data."""

    def blunted(self, radius: float) -> "Solid":
        """The solid with its corners rounded off to this radius, if that is easy."""
        return self


class Block(Solid):
    """`low <= x <= high`, and all within a `radius` of that."""

    def __init__(self, low: np.ndarray, high: np.ndarray, radius: float = 0.0) -> None:
        self.low, self.high, self.radius = low, high, radius
        self.size = float(np.nan_to_num(np.abs([low, high]), posinf=0.0).max())
        self.girth = float(np.sort([*(high - low), math.inf])[1]) / 2 + radius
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
        self.size, self.girth = radius + float(np.linalg.norm(centre)), radius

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

    def with_direction(self, x: Tensor) -> tuple[Tensor, Tensor]:
        phi, slope = self._jet(x)
        if x.requires_grad:
            phi = phi + (slope * (x - x.detach())).sum(1)
        length = squares(slope).sqrt().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        return (phi / length).nan_to_num(FAR).clamp(-FAR, FAR), slope

    def as_data(self) -> Any:
        """The values of `phi` at fixed places, to the digits on which all machines agree."""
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
        self.girth = min(each.girth for each in solids)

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
