"""`Boundary`: what holds on the faces of a domain, for one unknown.

With the normal `n` pointing out, every face that is not periodic has a condition

    Du . n + rate u = value,      where paths are mirrored, and lose weight at the `rate`; or
                  u = value,      where they stop. Such a face is *held*.

Paths, grids and networks read every condition in that one form, through `Boundary.at`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.expressions.arrays import Numbers
from bptorch.expressions.field import ONE, Field
from bptorch.expressions.function import Function
from bptorch.problems.geometry import BoxGeometry, Geometry


class Condition(NamedTuple):
    """The condition on some `faces`, or on all if they are `None`. A `rate` of 0 is `None`."""

    value: Function
    is_flux: bool = False
    rate: Function | None = None
    faces: tuple[int, ...] | None = None

    @property
    def absorbs(self) -> bool:
        """Whether paths lose any weight there."""
        return not self.is_flux or self.rate is not None


class AtWall(NamedTuple):
    """The condition `is_flux Du . n + rate u = value` for each of some rows."""

    is_flux: Tensor
    rate: Tensor
    value: Tensor


@dataclass(frozen=True, eq=False)
class Boundary:
    """One unknown's conditions.

    Attributes:
        periodic: the coordinates that are periodic. Their faces have no `Condition`.
        pulses: the short intervals of `t` in which the values stand out, in order.
        Dv: the gradient of a surrogate `v`, if the conditions are those on the defect `u - v`.
    """

    geometry: Geometry
    conditions: tuple[Condition, ...]
    periodic: tuple[int, ...] = ()
    pulses: tuple[tuple[float, float], ...] = ()
    Dv: Function | None = None

    # What it does to paths

    @functools.cached_property
    def stops(self) -> bool:
        """Whether any face is held."""
        return not all(each.is_flux for each in self.conditions)

    @functools.cached_property
    def absorbs(self) -> bool:
        """Whether paths stop, or lose some weight, at any face."""
        return any(each.absorbs for each in self.conditions)

    @functools.cached_property
    def reflects(self) -> bool:
        """Whether any face mirrors paths."""
        return any(each.is_flux for each in self.conditions)

    @property
    def only_stops(self) -> bool:
        """Whether every face is held."""
        return not (self.reflects or self.periodic)

    @property
    def contributes(self) -> bool:
        """Whether a path that meets it adds anything to the estimate."""
        is_of_defect = self.Dv is not None and self.reflects
        return is_of_defect or any(each.value.field.number != 0 for each in self.conditions)

    def values(self) -> list[Condition]:
        """The conditions whose value is worth reading: all but those of no flux."""
        is_of_defect = self.Dv is not None
        return [
            c for c in self.conditions if c.absorbs or c.value.field.number != 0 or is_of_defect
        ]

    def rates(self) -> list[Function]:
        """The Robin rates that are not 0."""
        return [each.rate for each in self.conditions if each.rate is not None]

    def as_data(self) -> list[Any]:
        """Which faces have which kind of condition, as JSON data."""
        return [[[c.is_flux, c.absorbs, c.faces] for c in self.conditions], self.periodic]

    # Its faces

    @functools.cached_property
    def walls(self) -> Geometry:
        """The geometry, with any periodic faces at infinity."""
        if not self.periodic:
            return self.geometry
        return self._box_of([face for each in self.conditions for face in each.faces or ()])

    @functools.cached_property
    def mirrors(self) -> Geometry:
        """The geometry, with only the faces that mirror paths."""
        if len(self.conditions) == 1 and not self.periodic:
            return self.geometry
        return self._box_of(
            [f for each in self.conditions if each.is_flux for f in each.faces or ()]
        )

    def _box_of(self, faces: Sequence[int]) -> BoxGeometry:
        assert isinstance(self.geometry, BoxGeometry)
        return self.geometry.with_only(faces)

    @functools.cached_property
    def _numbers(self) -> Numbers:
        """`(2, k)`: the number of each face's condition, or one past the last if it has none."""
        numbers = np.full(2 * self.geometry.pairs, len(self.conditions))
        for number, each in enumerate(self.conditions):
            numbers[slice(None) if each.faces is None else list(each.faces)] = number
        return Numbers(numbers.reshape(2, -1))

    def _on_faces(self, of_conditions: Sequence[bool], like: Tensor) -> Tensor:
        flags = torch.tensor([*of_conditions, False], device=like.device)
        return flags[self._numbers.to(like, torch.long)]

    def is_flux(self, like: Tensor) -> Tensor:
        """`(2, k)`: whether each face has a flux."""
        return self._on_faces([each.is_flux for each in self.conditions], like)

    def _gaps(self, x: Tensor, among: Callable[[Condition], bool]) -> Tensor:
        """The gaps to the faces whose condition `among` accepts, and infinity for the others."""
        chosen, gaps = [*map(among, self.conditions)], self.walls.gaps(x)
        return gaps if all(chosen) else gaps.where(self._on_faces(chosen, x), math.inf)

    def nearest(self, x: Tensor, among: Callable[[Condition], bool]) -> tuple[Tensor, Tensor]:
        """Each row's nearest face whose condition `among` accepts, and its nearest point."""
        is_any = all(map(among, self.conditions))
        face = self.walls.nearest_face(x) if is_any else self._gaps(x, among).flatten(1).argmin(1)
        return face, self.walls.onto(face, x)

    def nearest_under(self, condition: Condition, x: Tensor) -> Tensor:
        """Each row's nearest point at which this condition holds."""
        return self.nearest(x, lambda each: each.faces == condition.faces)[1]

    def is_held_at(self, x: Tensor) -> Tensor:
        """For each row of points in the domain, whether `u` is given there."""
        return (self._gaps(x, _is_held) <= self.walls.rounding(x)).flatten(1).any(1)

    def is_insulated_at(self, x: Tensor) -> Tensor:
        """`(n, d)`: the entries of `Du` that are 0, since a point is on a face with no flux."""
        closed = [c for c in self.conditions if not c.absorbs and c.value.field.number == 0]
        if not (closed and isinstance(self.geometry, BoxGeometry)):
            return torch.zeros_like(x, dtype=torch.bool)
        every = range(2 * self.geometry.pairs)
        box = self._box_of([face for each in closed for face in each.faces or every])
        return (x == box.low.to(x)) | (x == box.high.to(x))

    # Its data

    def at(self, face: Tensor, t: Tensor, x: Tensor, checked: bool = True) -> AtWall:
        """The condition at each row of `x`, which lies on that row's `face`."""
        if len(self.conditions) == 1:
            is_flux, rate, value = _read(self.conditions[0], t, x, checked)
        else:
            is_flux, rate, value = (x.new_zeros(len(x)) for _ in range(3))
            numbers = self._numbers.to(face).flatten()[face]
            for number, each in enumerate(self.conditions):
                if len(rows := (numbers == number).nonzero()[:, 0]):
                    pairs = zip(
                        (is_flux, rate, value), _read(each, t[rows], x[rows], checked), strict=True
                    )
                    is_flux, rate, value = (whole.index_copy(0, rows, own) for whole, own in pairs)
        if self.Dv is not None and self.reflects:
            value = value + is_flux * (self.Dv.rows(t, x) * self.walls.normal(face, x)).sum(1)
        return AtWall(is_flux, rate, value)

    def held_value(self, t: Tensor, x: Tensor) -> Tensor:
        """`u` at the nearest point of a held face. That may be NaN where no path can go."""
        face, z = self.nearest(x, _is_held)
        return self.at(face, t, z, checked=False).value

    def rates_beside(self, t: Tensor, x: Tensor) -> Tensor | None:
        """`(n, 2, k)` or `(1, 2, k)`: the rate of each face near `x`; `None` if all are 0."""
        total = None
        for each in self.conditions:
            if each.rate is None:
                continue
            rate = each.rate(t, self.nearest_under(each, x) if each.rate.reads_x else x)
            faces = self._on_faces([other is each for other in self.conditions], x)
            total = rate.reshape(-1, 1, 1) * faces + (0 if total is None else total)
        return total

    def less(self, v: Field, Dv: Field) -> "Boundary":
        """The conditions on `u - v`."""

        def of_defect(each: Condition) -> Condition:
            if not each.absorbs:
                return each
            rate = each.rate.field if each.rate else ONE
            return each._replace(value=Function(each.value.name, each.value.field + (-rate) * v))

        conditions = tuple(map(of_defect, self.conditions))
        slope = Function("the surrogate's gradient", Dv)
        return dataclasses.replace(self, conditions=conditions, Dv=slope)

    # Beyond it

    def folded(self, y: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """`y`, mirrored and wrapped, and the signs of `Geometry.fold`. Held faces are ignored."""
        signs = None
        if self.reflects:
            y, signs = self.mirrors.fold(y, start)
        if self.periodic:
            assert isinstance(self.geometry, BoxGeometry)
            y = self.geometry.wrapped(y, self.periodic)
        return y, signs

    def landing(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """Where leaps to `y` end, and which of them have left the domain, if any can."""
        y, _ = self.folded(y)
        return y, self.geometry.is_outside(y) if self.stops else None

    def beyond(self, t: Tensor, y: Tensor) -> Tensor | None:
        """`u` where leaps have left the domain; `None` if it is 0, as a defect is."""
        if self.Dv is not None or not self.contributes:
            return None
        return self.at(self._gaps(y, _is_held).flatten(1).argmin(1), t, y).value

    def continued(self, v: Callable[[Tensor, Tensor], Tensor], t: Tensor, y: Tensor) -> Tensor:
        """`v` after a leap to `y`, which may be outside."""
        y, has_left = self.landing(y)
        if has_left is None:
            return v(t, y)
        (rows,) = has_left.nonzero(as_tuple=True)
        outside = self.beyond(t[rows], y[rows])
        outside = y.new_zeros(len(rows)) if outside is None else outside
        return v(t, self.geometry.clamp(y)).index_copy(0, rows, outside)

    def across_seams(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs of points near the rows that a periodic function cannot tell apart."""
        assert isinstance(self.geometry, BoxGeometry)
        coordinates = torch.tensor(self.periodic, device=x.device).repeat(len(x))[: len(x), None]
        low, high = (side.to(x)[coordinates] for side in (self.geometry.low, self.geometry.high))
        return x.scatter(1, coordinates, low), x.scatter(1, coordinates, high)


def _is_held(condition: Condition) -> bool:
    return not condition.is_flux


def _read(condition: Condition, t: Tensor, x: Tensor, checked: bool) -> AtWall:
    is_flux = x.new_full((), float(condition.is_flux)).expand(len(x))
    value = (
        condition.value.rows(t, x) if checked else condition.value.unchecked(t, x).expand(len(x))
    )
    return AtWall(is_flux, condition.rate.rows(t, x) if condition.rate else 1 - is_flux, value)
