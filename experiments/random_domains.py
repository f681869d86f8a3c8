"""Random sets, conditions and steady states for the smooth problems of `random_problems`.

Every condition has the data that the manufactured solution gives it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from random_problems import RandomProblem

import bptorch as bp

SHAPES = ("faces", "periodic", "flux on a ball", "corner", "hole", "union", "level set")
#: Those with which a path may also leap, since the solution is continued beyond them.
WITH_LEAPS = ("corner", "hole", "union", "level set")
SLOPES = "scale * slope * w / dx"  # `Du`


def with_walls(
    case: RandomProblem, shape: str, rng: np.random.Generator, leaps: bool
) -> RandomProblem:
    """In a domain of this shape. Geometric motion has only faces."""
    shape = "faces" if case.is_geometric else shape
    boundary: Any
    if shape in ("faces", "periodic"):
        domain, boundary, reach = _box(case, shape == "periodic", rng, leaps)
    else:
        domain, normal, reach = _curved(case, shape, rng)
        has_flux = shape == "flux on a ball" or (normal and not leaps and rng.uniform() < 0.4)
        boundary = _flux(f"dot({normal}, slopes)", rng) if has_flux else case.problem.exact
    params = {**(case.problem.params or {}), "slopes": SLOPES}
    problem = dataclasses.replace(case.problem, domain=domain, boundary=boundary, params=params)
    return case._replace(problem=problem, label=f"walls: {shape}, {case.label}", reach=0.99 * reach)


def above_a_flux(case: RandomProblem, rng: np.random.Generator, has_lid: bool) -> RandomProblem:
    """With a flux on the low side of the first coordinate, and perhaps values on the high side."""
    low, high = np.full(case.problem.dim, -math.inf), np.full(case.problem.dim, math.inf)
    low[0], high[0] = case.position(np.array([0.1, 2.0]))
    domain = bp.Box(low, high if has_lid else math.inf)
    boundary = bp.Faces(_flux("-slopes[0]", rng), case.problem.exact)
    params = {**(case.problem.params or {}), "slopes": SLOPES}
    problem = dataclasses.replace(case.problem, domain=domain, boundary=boundary, params=params)
    return case._replace(problem=problem, label=f"above a flux, {case.label}", reach=1.9, least=0.2)


def _flux(outwards: str, rng: np.random.Generator) -> bp.Flux:
    size = f"rates * {rng.uniform(0.3, 5)!r} / L"
    rate = str(rng.choice(["0", size, f"{size} * (1 + sin(z) / 2)"]))
    return bp.Flux(f"{outwards} + {rate} * scale * solution", rate)


def _box(
    case: RandomProblem, is_periodic: bool, rng: np.random.Generator, leaps: bool
) -> tuple[bp.Box, bp.Faces, float]:
    dim = case.problem.dim
    sides = rng.uniform(0.7, 2, (2, dim))
    sides[:, 1:][rng.uniform(size=(2, dim - 1)) > 2 / dim] = math.inf
    signed = sides * [[-1], [1]]
    is_open = np.isinf(signed) | (case.is_nonnegative & (signed < 0))
    low, high = np.where(is_open, signed * math.inf, case.position(signed)).tolist()

    def condition(sign: str, k: int) -> Any:
        is_held = leaps or rng.uniform() < 0.35
        return case.problem.exact if is_held else _flux(f"{sign}slopes[{k}]", rng)

    lows, highs = ([condition(sign, k) for k in range(dim)] for sign in ("-", ""))
    if is_periodic:  # one whole wave, in the coordinate along which it is shortest
        k = int(np.abs((case.problem.params or {})["w"]).argmax())
        sides[0, k], lows[k], highs[k] = 0.5, "periodic", "periodic"
        low[k], high[k] = "-L / 2", f"-L / 2 + 2 * pi * L / (k * abs(w[{k}]))"
    return bp.Box(low, high), bp.Faces(lows, highs), float(sides.min())


def _curved(
    case: RandomProblem, shape: str, rng: np.random.Generator
) -> tuple[Any, str | None, float]:
    """The domain, a formula for its normal if there is one, and its clear distance from 0."""
    dim, L = case.problem.dim, case.length
    radius, near = math.sqrt(dim) * rng.uniform(1.2, 1.8), rng.uniform(0.3, 0.6)
    ball, first = bp.Ball(L * radius), np.eye(dim)[0]
    if shape == "corner":
        return (
            bp.Box(-1.5 * L, 1.5 * L) - bp.Box(np.where(np.arange(dim) < 2, near * L, -math.inf)),
            None,
            near,
        )
    if shape == "hole":
        centre = L * (near + 0.25) * first
        return ball - bp.Ball(L * 0.25, centre), None, near
    if shape == "union":
        return (
            bp.Ball(L * radius * 0.7) | bp.Ball(L * radius * 0.5, L * radius * 0.8 * first),
            None,
            0.7 * radius,
        )
    if shape == "level set":
        axes = radius * rng.uniform(0.6, 1.2, dim)
        weights = (1 / (L * axes) ** 2).tolist()
        normal = f"{weights} * x / norm({weights} * x)"
        return bp.LevelSet(f"sum({weights} * x^2) - 1"), normal, float(axes.min())
    return ball, "x / norm(x)", radius


def as_steady(case: RandomProblem, rng: np.random.Generator) -> RandomProblem:
    """From a `g` that is off, with a discount unless the whole boundary has values."""
    old = case.problem
    is_held = isinstance(old.boundary, str) and (old.dim == 1 or isinstance(old.domain, bp.Ball))
    rate = 0.0 if is_held and rng.uniform() < 0.5 else rng.uniform(1.5, 4) / old.horizon
    is_system = isinstance(old.nonlinearity, Mapping)
    fs: Any = old.nonlinearity if is_system else {"u": old.nonlinearity}
    exact = {"u": "scale * solution", "v": "2 * scale * solution"}
    f = {u: f"{fs[u]} - {rate!r} * ({u} - {exact[u]})" for u in fs}
    g = {u: f"0.5 * {exact[u]}" for u in fs}
    problem = dataclasses.replace(
        old,
        horizon=math.inf,
        nonlinearity=f if is_system else f["u"],
        terminal=g if is_system else g["u"],
    )
    return case._replace(problem=problem, label=f"steady, {case.label}")
