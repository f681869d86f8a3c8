"""What makes two calls the same run, as JSON data that does not depend on the release.

A callable has no text to compare, so every function is also evaluated at fixed places along paths
from the first query point, some of them far out in the tails. Stored checkpoints hold these values:
nothing here may change without a migration.
"""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise
from bptorch.problems.equation import Equation
from bptorch.problems.points import Points
from bptorch.problems.problem import Problem, model_of
from bptorch.problems.surrogate import Surrogate
from bptorch.settings import TorchMode

PLACES = 48
LEAPS = "jump or move"  # the key of probes that older files lack
ROUNDING = 200  # epsilons by which a function's values may differ between two machines

Rows = list[list[float | None]]  # one row for each function; `None` is NaN or infinity


class Call(Protocol):
    """What is known of a call before its strategy is tuned."""

    @property
    def problem(self) -> Problem: ...
    @property
    def surrogates(self) -> Sequence[Surrogate]: ...
    @property
    def points(self) -> Points: ...
    @property
    def gradient(self) -> bool: ...
    @property
    def seed(self) -> int: ...


class Fingerprint(NamedTuple):
    """`identity` must match exactly, and `probes` up to rounding in a dtype of this `epsilon`."""

    seed: int
    identity: dict[str, Any]
    probes: dict[str, Rows]
    epsilon: float


def fingerprint(call: Call, strategy: Any, options: Mapping[str, Any]) -> Fingerprint:
    """The fingerprint of a call, with its strategy and any further options as plain data."""
    epsilon = torch.finfo(call.points.x.dtype).eps
    identity = _identity(call, strategy) | {name: each for name, each in options.items() if each}
    return Fingerprint(call.seed, identity, _probes(call), epsilon)


class _OfProblem(NamedTuple):
    problem: Problem
    points: Points
    surrogates: Sequence[Surrogate] = ()
    gradient: bool = False
    seed: int = 0


def of_problem(problem: Problem, x: Tensor) -> dict[str, Any]:
    """The part of a fingerprint that is the problem's own, along paths from the one point `x`."""
    call = _OfProblem(problem, Points(model_of(problem).at_start(x), x))
    with TorchMode.current(x.device).without_grad():
        identity, probes = _identity(call, None), _probes(call)
    kept = {**identity["problem"], "terms": identity["nonlinearity"]}
    kept["diffusion"] = identity["diffusion"]
    probes = {"equation": probes["problem"], LEAPS: probes[LEAPS]}
    found: dict[str, Any] = json.loads(json.dumps({"identity": kept, "probes": probes}))
    return found


def difference(stored: Mapping[str, Any], fresh: Mapping[str, Any], epsilon: float) -> str | None:
    """The first thing in which two fingerprints differ, as JSON data; `None` if they agree."""
    for key in {**stored["identity"], **fresh["identity"]}:
        if fresh["identity"].get(key) != stored["identity"].get(key):
            return str(key)
    for key, rows in stored["probes"].items():
        if not same_values(rows, fresh["probes"][key], epsilon):
            return str(key)
    return None


def _identity(call: Call, strategy: Any) -> dict[str, Any]:
    equations, points = model_of(call.problem).equations, call.points
    entries = ("dim", "horizon", "nonlinearity", "terminal", "params")
    arrays = [part.cpu().double().numpy().astype("<f8") for part in (points.time_left, points.x)]
    problem = {key: _text(getattr(call.problem, key)) for key in entries}
    if model_of(call.problem).steady:
        problem["horizon"] = "inf"
    if geometry := model_of(call.problem).geometry:
        problem["domain"] = {**geometry.as_data(), "reflects": [e.reflects for e in equations]}
        boundaries = [each.boundary for each in equations if each.boundary]
        if any(b.periodic or len(b.conditions) > 1 for b in boundaries):
            problem["boundary"] = json.dumps([each.as_data() for each in boundaries])
    if dates := [each.dates.as_data() for each in equations if each.dates]:
        formulas = [_text(vars(each) | {"times": None}) for each in call.problem.events or ()]
        text = json.dumps([dates, formulas], sort_keys=True)
        problem["events"] = hashlib.sha256(text.encode()).hexdigest()
    return {
        "problem": problem,
        "nonlinearity": [[[term.kinds, term.children] for term in e.terms] for e in equations],
        "diffusion": [equation.diffusion.class_name() for equation in equations],
        "dtype": str(points.x.dtype),
        "set of points": hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest(),
        "choice of gradient": call.gradient,
        "strategy": strategy,
    }


def _text(value: Any) -> Any:
    """The formulas and numbers in a problem's entry."""
    if isinstance(value, Mapping):
        return {key: _text(entry) for key, entry in value.items()}
    if isinstance(value, str):
        return "".join(value.split())
    return value if isinstance(value, int | float) else None


def _probes(call: Call) -> dict[str, Rows]:
    model = model_of(call.problem)
    x = call.points.x[:1].expand(PLACES, -1)
    index = np.arange(1, PLACES + 1)[:, None]
    t = torch.from_numpy(model.horizon * index[:, 0] / PLACES).to(x)
    # Fixed normals: a Kronecker sequence, at one, two and four times the usual width.
    uniforms = _kronecker(model.noise_dimension())
    z = torch.from_numpy(special.ndtri(uniforms) * np.array([1, 2, 4])[index % 3]).to(x)

    between_jumps = tuple(equation.with_jumps(()).with_dates(None) for equation in model.equations)
    kernel = Kernel(dataclasses.replace(model, equations=between_jumps), Noise(0, (), x), x)
    start = Points(torch.full_like(t, model.horizon), x)
    of_problem, of_leaps, of_surrogate = [], [], []
    for unknown, equation in enumerate(model.equations):
        own_z = z[:, : model.noise_dimension(unknown)]
        if equation.diffusion.is_nonnegative:  # whose scheme a later release may improve
            y = x * own_z.exp()
            for each in equation.diffusion.functions.values():
                of_problem.append(_row(each.unchecked(t, y).expand(PLACES, *each.field.shape)))
            of_problem.append(_row(torch.full_like(t, equation.diffusion.given_step or 0.0)))
        else:
            normal = functools.partial(_spread_over_steps, own_z, t)
            y = kernel.advance(unknown, start, t, normal=normal, drives_each_step=True).position
        of_problem.append(_row(y))
        for law in equation.jumps:
            sizes = torch.from_numpy(special.ndtri(_kronecker(model.dim))).to(x)
            of_problem.append(_row(law.rate.unchecked(t, y).expand(PLACES)))
            of_problem.append(_row(law.landing(t, x, sizes.flip(0))))
        for function in (*equation.functions(), *equation.functions_of_dates()):
            values = function.unchecked(t, y).expand(PLACES, *function.field.shape)
            of_problem.append(_row(values))
        for condition in equation.boundary.values() if equation.boundary else ():
            assert equation.boundary is not None
            z_wall = equation.boundary.nearest_under(condition, y)
            for function in filter(None, (condition.value, condition.rate)):
                of_problem.append(_row(function.unchecked(t, z_wall).expand(PLACES)))
        of_leaps += _of_leaps(equation, t, y)
        if call.surrogates:
            of_surrogate.append(_row(call.surrogates[unknown].unchecked(t, y)))
    return {"problem": of_problem, "surrogate": of_surrogate, LEAPS: of_leaps}


def _of_leaps(equation: Equation, t: Tensor, x: Tensor) -> Rows:
    """Where jumps and moves from these places land, and the boundary's values out there."""
    sizes = torch.from_numpy(special.ndtri(_kronecker(x.shape[1]))).to(x).flip(0)
    landings = [law.landing(t, x, sizes) for law in equation.jumps]
    acts = equation.dates.acts if equation.dates else []
    landings += [act.move.position(t, x) for act in acts if act.move]
    functions = equation.functions_of_boundary()
    beyond = [each.unchecked(t, y).expand(PLACES) for y in landings for each in functions]
    return [_row(each) for each in (*landings, *beyond)]


def _kronecker(columns: int) -> np.ndarray:
    """`(PLACES, columns)` numbers that are spread over (0, 1)."""
    index = np.arange(1, PLACES + 1)[:, None]
    return np.asarray((index * np.sqrt(np.arange(columns) + 2.1)) % 1 * 0.998 + 0.001)


def _spread_over_steps(z: Tensor, duration: Tensor, h: Tensor) -> Tensor:
    """Normals for a step of lengths `h`, such that all the steps together make the move `z`."""
    return z * (h / duration).sqrt()[:, None]


def _row(values: Tensor) -> list[float | None]:
    """One number for each place."""
    table = values.detach().cpu().double().numpy().reshape(PLACES, -1)
    with np.errstate(all="ignore"):
        row = table @ np.sqrt(np.arange(1, table.shape[1] + 1))
    return [entry if math.isfinite(entry) else None for entry in row.tolist()]


def same_values(stored: Rows, fresh: Rows, epsilon: float) -> bool:
    """Whether two sets of probes agree."""
    if len(stored) != len(fresh) or not stored:
        return len(stored) == len(fresh)
    old, new = (np.nan_to_num(np.array(rows, dtype=float)) for rows in (stored, fresh))
    scale = np.abs(old) + np.median(np.abs(old), 1, keepdims=True)
    return bool((np.abs(old - new) <= ROUNDING * epsilon * scale).all())
