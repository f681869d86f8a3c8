"""The points at which a solution is asked for."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.expressions.arrays import as_array
from bptorch.expressions.function import shown
from bptorch.problems.columns import columns_by_name, is_known
from bptorch.problems.geometry import Geometry
from bptorch.problems.problem import Problem, default_point, model_of
from bptorch.settings import refuse_tangent

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# Of one call. Its summary takes some 500 bytes a point, and each coordinate at least 4.
MAX_POINTS = 30_000_000
MAX_COORDINATES = 4_000_000_000


@dataclass(frozen=True)
class Points:
    """`n` points of space and time: `time_left = T - t` of shape `(n,)`, and `x` of shape `(n, d)`.

    Particles carry the time left and not the time, which keeps short last steps exact in float32.
    """

    time_left: Tensor
    x: Tensor

    def __len__(self) -> int:
        return self.x.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> "Points":
        return Points(self.time_left[rows], self.x[rows])

    def repeat(self, times: int) -> "Points":
        """Each point `times` times in a row; for a single point this copies nothing."""
        time_left = self.time_left[:, None].expand(-1, times).flatten()
        x = self.x[:, None].expand(-1, times, -1).flatten(0, 1)
        return Points(time_left, x)

    def spread(self, count: int) -> "Points":
        """At most `count` of the points, taken evenly."""
        return self[:: math.ceil(len(self) / count)]


class Query(NamedTuple):
    """A call's points in a flat list, their `x` as autograd knows it, and the shape they had."""

    points: Points
    attached_x: Tensor
    shape: tuple[int, ...]


def placement(x: Any, device: Any, dtype: Any) -> Tensor:
    """An empty tensor with a run's device and dtype: as asked, else those of `x`, else torch's."""
    if isinstance(x, Tensor):
        if device is None:
            device = x.device
        if dtype is None and x.is_floating_point():
            dtype = x.dtype
    name = str(torch.get_default_dtype() if dtype is None else getattr(dtype, "__name__", dtype))
    key = name.lower().removeprefix("torch.")
    if key not in DTYPES:
        raise unknown_name("dtype", name, DTYPES)
    try:
        return torch.empty(0, device=device, dtype=DTYPES[key])
    except Exception as error:  # each backend has its own kind
        cause = str(error).partition("\n")[0][:200]
        raise ProblemError(
            f"The device {brief(device)} cannot be used here ({cause}). Try device=cpu."
        ) from None


def query(problem: Problem, x: Any, t: Any, like: Tensor) -> Query:
    """The user's `x` and `t`, checked and broadcast, on the device and in the dtype of `like`."""
    model = model_of(problem)
    x, t = without_names(x, t, model.dim)
    name = "x0" if x is None else "x"
    x = _tensor("x", default_point(problem, like) if x is None else x, like)
    if model.steady and _tensor("t", t, like).any():
        raise ProblemError("A steady state is the same at all times. Leave out t.")
    time_left = checked_time_left(model.horizon, t)
    for dates in (each.dates for each in model.equations if each.dates):
        time_left = dates.on_or_clear_of(time_left, _rounding(model.horizon, t))
    time_left = time_left.to(like.dtype).to(like.device)
    shape = shape_of_points(time_left, x, model.dim)
    if 0 in shape:
        raise ProblemError("x and t hold no points. Give at least one.")
    _require_few_enough(shape, time_left.shape, x.shape, model.dim)
    x = x.expand(*shape, model.dim).reshape(-1, model.dim)
    positions = x.detach().contiguous()
    for equation in model.equations:
        equation.diffusion.require_in_range(positions, "The points include")
    for boundary in (each.boundary for each in model.equations[:: model.per_variant]):
        positions = _inside(boundary.geometry, name, positions, shape) if boundary else positions
    return Query(Points(time_left.expand(shape).flatten(), positions), x, shape)


def _inside(geometry: Geometry, name: str, x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The points, with any that rounding has put outside moved onto the boundary."""
    for row in geometry.is_blurred_at(x).nonzero()[:1, 0]:
        raise ProblemError(
            f"In {x.dtype} the point x = {shown(x[row])} cannot be told from the boundary, since "
            "the domain is so far from 0 or has so small a part. Use float64, or shift x towards 0."
        )
    (outside,) = geometry.is_outside(x).nonzero(as_tuple=True)
    if not len(outside):
        return geometry.clamp(x)
    first = int(outside[0])
    index = [int(entry) for entry in np.unravel_index(first, shape)]
    others = f", and so are {len(outside) - 1:,} more" if len(outside) > 1 else ""
    remedy = "Give x, or set x0." if name == "x0" else "Ask for points inside, or on the boundary."
    which = f"The point of index {index}, x" if shape else name
    raise ProblemError(f"{which} = {shown(x[first])}, is outside the domain{others}. {remedy}")


def without_names(x: Any, t: Any, dim: int) -> tuple[Any, Any]:
    """A DataFrame, or one of its rows, read by the names of its columns."""
    if hasattr(x, "iloc") and x.ndim == 1 and any(is_known(str(name)) for name in x.index):
        row, time = without_names(x.to_frame().T.infer_objects(), t, dim)
        return row[0], t if time is t else time[0]
    if not (hasattr(x, "columns") and hasattr(x, "to_numpy")):
        return x, t
    levels = getattr(getattr(x, "index", None), "names", ())
    if named := [name for name in levels if is_known(str(name)) and name not in x.columns]:
        x = x.reset_index(named)
    names = list(x.columns)
    time, columns = columns_by_name([str(name) for name in names], dim, "x")
    positions = x[[names[column] for column in columns]].to_numpy()
    if time is None:
        return positions, t
    if as_array(t).any():
        raise ProblemError("t is given both as a column of x and on its own. Keep one.")
    return positions, x[names[time]].to_numpy()


def index_of(x: Any, shape: tuple[int, ...]) -> Any:
    """The index of a DataFrame that has a row for each point; otherwise `None`."""
    return x.index if hasattr(x, "iloc") and x.ndim == 2 and shape == (len(x),) else None


def _require_few_enough(
    shape: tuple[int, ...], of_t: torch.Size, of_x: torch.Size, dim: int
) -> None:
    count = math.prod(shape)
    if count <= MAX_POINTS and count * dim <= MAX_COORDINATES:
        return
    is_column = len(of_t) == len(of_x) and of_t[-1:] == (1,)
    remedy = "For one time at each point, pass t[:, 0]." if is_column else "Make several calls."
    raise ProblemError(
        f"t of shape {tuple(of_t)} and x of shape {tuple(of_x)} broadcast to {count:,} points; the "
        f"limit is {min(MAX_POINTS, MAX_COORDINATES // dim):,}. {remedy}"
    )


def shape_of_points(t: Tensor, x: Tensor, dim: int) -> tuple[int, ...]:
    """The shape of `t` broadcast against `x.shape[:-1]`."""
    if x.dim() and x.shape[-1] != dim:
        hint = " For several points in one dimension, pass x[:, None]." if dim == 1 else ""
        raise ProblemError(
            f"x has shape {tuple(x.shape)}; it must be a number, ({dim},) or (..., {dim}).{hint}"
        )
    try:
        return np.broadcast_shapes(t.shape, x.shape[:-1])
    except ValueError:
        raise ProblemError(
            f"t of shape {tuple(t.shape)} does not broadcast against x of shape {tuple(x.shape)}."
        ) from None


def checked_time_left(horizon: float, t: Any) -> Tensor:
    """`T - t` in float64; exactly 0 where `t` is `T` but for rounding."""
    if isinstance(t, Tensor) and t.requires_grad and torch.is_grad_enabled():
        raise ProblemError("There is no derivative with respect to t. Pass t.detach().")
    rounding = _rounding(horizon, t)
    on_cpu = torch.empty(0, dtype=torch.float64, device="cpu")
    time_left = horizon - _tensor("t", t, on_cpu).detach()
    if ((time_left < -rounding) | (time_left > horizon + rounding)).any():
        worst = horizon - float(time_left.min() if (time_left < 0).any() else time_left.max())
        raise ProblemError(f"t = {worst:g} is outside [0, T] for the horizon T = {horizon:g}.")
    return torch.where(time_left > rounding, time_left, 0.0)


def _rounding(horizon: float, t: Any) -> float:
    is_float32 = getattr(t, "dtype", None) in (torch.float32, "float32")
    return horizon * (1.2e-7 if is_float32 else 4e-16)


def _tensor(name: str, value: Any, like: Tensor) -> Tensor:
    if isinstance(value, list | tuple) and any(getattr(v, "requires_grad", False) for v in value):
        raise ProblemError(
            f"{name} is a list that holds a tensor with a gradient. Join it with torch.stack."
        )
    refuse_tangent(value)
    if not isinstance(value, Tensor) or value.is_complex():
        value = torch.from_numpy(as_array(value, name))
    result: Tensor = (value.cpu() if like.is_cpu else value).to(like.dtype).to(like.device)
    if not result.isfinite().all():
        raise ProblemError(f"{name} holds NaN or infinity in {like.dtype}. Remove those points.")
    return result
