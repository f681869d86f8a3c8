"""A domain as the user gives it: `Box`, `Ball`, `LevelSet`, and the sets that they make."""

import functools
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.diffusions.volatility import vector_shapes
from bptorch.errors import ProblemError, brief, positive_number
from bptorch.expressions.arrays import as_array
from bptorch.expressions.namespace import Namespace
from bptorch.expressions.operations import COMPARISONS
from bptorch.expressions.symbolic import as_formula
from bptorch.problems import sets, solids
from bptorch.problems.geometry import BallGeometry, BoxGeometry, Geometry

_INFINITY = re.compile(r"([-+−]?) *\.?(inf|infinity|oo|∞)", re.IGNORECASE)


class Domain:
    """A closed set. `a & b`, `a | b` and `a - b` are the intersection, union and difference."""

    def __and__(self, other: "Domain") -> "Domain":
        return Intersection((self, other)) if isinstance(other, Domain) else NotImplemented

    def __or__(self, other: "Domain") -> "Domain":
        return Union((self, other)) if isinstance(other, Domain) else NotImplemented

    def __sub__(self, other: "Domain") -> "Domain":
        return Difference((self, other)) if isinstance(other, Domain) else NotImplemented

    def contains(self, x: Any, params: Mapping[str, Any] | None = None) -> Any:
        """For points `(..., d)`, whether each is inside or on the boundary, as `estimate` wants.

        The answer is a tensor if `x` is one, and else a NumPy array. If the domain has formulas,
        give the `params` that they read.
        """
        is_float = isinstance(x, Tensor) and x.is_floating_point()
        points = torch.atleast_1d(x.detach() if is_float else torch.from_numpy(as_array(x)))
        rows = points.reshape(-1, points.shape[-1])
        names = Namespace(rows.shape[1], math.inf, params or {}, [])
        geometry = geometry_of(self, names, rows.cpu().double())
        is_inside = rows.isfinite().all(1)
        is_inside = is_inside & ~geometry.is_outside(rows) if geometry else is_inside
        is_inside = is_inside.reshape(points.shape[:-1])
        return is_inside.to(x.device) if isinstance(x, Tensor) else is_inside.numpy()


@dataclass(frozen=True, eq=False)
class Box(Domain):
    """The domain `low <= x <= high`.

    Args:
        low, high: numbers or `(d,)`, which may be infinite; or formulas in the params.
    """

    low: Any = -math.inf
    high: Any = math.inf


@dataclass(frozen=True, eq=False)
class Ball(Domain):
    """The domain `|x - center| <= radius`.

    Args:
        radius: a number, or a formula in the params.
        center: the same, or `(d,)`.
    """

    radius: Any
    center: Any = 0.0


@dataclass(frozen=True, eq=False)
class LevelSet(Domain):
    """The domain in which a function is negative.

    Args:
        function: a formula or a callable of `x`. Its gradient must not vanish on the boundary.
    """

    function: Any


@dataclass(frozen=True, eq=False)
class Intersection(Domain):
    """What all `of` these domains have in common."""

    of: Any


@dataclass(frozen=True, eq=False)
class Union(Domain):
    """What is in any `of` these domains."""

    of: Any


@dataclass(frozen=True, eq=False)
class Difference(Domain):
    """The first `of` these domains, without the others."""

    of: Any


def geometry_of(domain: Any, names: Namespace, hints: Tensor | None = None) -> Geometry | None:
    """The domain's checked shape; `None` for all of space.

    The search for the inside of a set starts from the rows of `hints`, and by default from `x0`.
    """
    if domain is None:
        return None
    if isinstance(domain, Box | Ball):
        solid = _solid(domain, names)
        if isinstance(solid, solids.Sphere):
            return BallGeometry(solid)
        assert isinstance(solid, solids.Block)
        has_sides = np.isfinite([solid.low, solid.high]).any()
        return BoxGeometry(solid.low, solid.high) if has_sides else None
    obstacles = _pieces(domain, names, is_inside=False)
    if not obstacles:
        return None
    geometry = sets.SetGeometry(obstacles, names.x0[None] if hints is None else hints)
    return geometry.as_box() or geometry


def _pieces(domain: Any, names: Namespace, is_inside: bool) -> list[sets.Piece]:
    """The pieces whose union is the domain if `is_inside`, and else all that is outside it."""
    if not isinstance(domain, Intersection | Union | Difference):
        return sets.pieces_of(_solid(domain, names), names.dim, is_inside)
    if not isinstance(domain.of, list | tuple) or len(domain.of) < 2:
        raise ProblemError(
            f"A set is made of a list of two domains or more, not {brief(domain.of)}."
        )
    is_cut = isinstance(domain, Difference)
    parts = [
        _pieces(each, names, is_inside != (is_cut and k > 0)) for k, each in enumerate(domain.of)
    ]
    is_union = isinstance(domain, Union) == is_inside
    return sum(parts, []) if is_union else functools.reduce(sets.common, parts)


def _solid(domain: Any, names: Namespace) -> solids.Solid:
    if isinstance(domain, Ball):
        radius = _numbers(names, "radius", domain.radius)
        if radius.shape:
            raise ProblemError(f"radius must be one number, not {brief(domain.radius)}.")
        size = positive_number("radius", radius.item())
        centre = _vector(names, "center", domain.center)
        if not np.isfinite(centre).all():
            raise ProblemError(f"center must be finite, not {brief(domain.center)}.")
        if names.dim == 1:
            return solids.Block(centre - size, centre + size)
        return solids.Sphere(size, centre)
    if isinstance(domain, LevelSet):
        return _level(domain, names)
    if not isinstance(domain, Box):
        raise ProblemError(
            f"domain must be Box(low, high), Ball(radius), LevelSet(function) or a set made of "
            f"those, not {brief(domain)}."
        )
    low, high = _vector(names, "low", domain.low), _vector(names, "high", domain.high)
    for index in np.flatnonzero(~(low < high))[:1]:
        raise ProblemError(
            f"The domain has {low[index]:g} <= x[{index}] <= {high[index]:g}. It needs low < high."
        )
    return solids.Block(low, high)


def _level(domain: LevelSet, names: Namespace) -> solids.Level:
    phi = names.function("the domain's function", domain.function, timed=False)
    if phi.reads_t or not phi.reads_x:
        raise ProblemError("The domain must be fixed: its function must read x, and not t.")
    if any(each.requires_grad for each in phi.tensors):
        raise ProblemError("There is no derivative with respect to the domain. Detach its params.")
    if phi.field.op in COMPARISONS:
        raise ProblemError(
            "A LevelSet takes a function that is negative inside, and no comparison: write "
            "norm2(x) - 1 for norm2(x) < 1."
        )
    return solids.Level(phi, names.x0)


def is_infinity(given: Any) -> bool:
    """Whether it is positive infinity, as a number or as people write it."""
    given = as_formula(given)
    word = _INFINITY.fullmatch(given.strip()) if isinstance(given, str) else None
    is_number = isinstance(given, numbers.Real) or getattr(given, "shape", None) == ()
    return word[1] in ("", "+") if word else is_number and bool(given == math.inf)


def _vector(names: Namespace, name: str, given: Any) -> np.ndarray:
    values = _numbers(names, name, given)
    if values.shape not in vector_shapes(names.dim):
        raise ProblemError(
            f"The domain's {name} must be a number or {names.dim} numbers, not {brief(given)}."
        )
    return np.broadcast_to(values, (names.dim,)).copy()


def _numbers(names: Namespace, name: str, given: Any) -> np.ndarray:
    label, given = f"the domain's {name}", as_formula(given)
    if isinstance(given, list | tuple):
        entries = [_numbers(names, name, entry) for entry in given]
        if any(entry.shape for entry in entries):
            raise ProblemError(f"In {label}: a list must hold numbers, not {brief(given)}.")
        return np.array(entries)
    if isinstance(given, str) and (infinity := _INFINITY.fullmatch(given.strip())):
        return np.array(math.inf if infinity[1] in ("", "+") else -math.inf)
    if isinstance(given, str) and re.search(r"^\s*\[[^][()]*\]\s*$", given):
        return _numbers(names, name, given.strip()[1:-1].split(","))
    tensors: Iterable[Tensor] = ()
    if isinstance(given, str):
        function = names.function(label, given, vector_shapes(names.dim))
        if function.field.varies:
            raise ProblemError(f"The domain must be fixed, and its {name} depends on t or x.")
        given, tensors = function.constant(names.x0), function.tensors
    if any(getattr(each, "requires_grad", False) for each in (given, *tensors)):
        raise ProblemError(f"There is no derivative with respect to {label}. Detach it.")
    return as_array(given, label)
