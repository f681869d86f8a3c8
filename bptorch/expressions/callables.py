"""Users' callables, held to the arguments that they are given and the shape that they owe."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import BptorchError, ProblemError, ReliabilityWarning
from bptorch.expressions import field as fields
from bptorch.expressions.arrays import COMPLEX
from bptorch.expressions.field import ANY, Field, Shape
from bptorch.settings import EAGER_NETWORKS, refuse_tangent

TIMES = {"t", "s", "time", "tau"}
POSITIONS = {"x", "y", "xs", "position", "state"}


def _versions(tensors: tuple[Tensor, ...]) -> list[int]:
    """torch's counts of the changes made in place, for which it has no public name."""
    return [tensor._version for tensor in tensors if not tensor.is_inference()]


class UserCall:
    """A user's callable that gives a value of this `shape` for each point. `x` is passed last."""

    cost = 1.0

    def __init__(self, name: str, function: Callable[..., Any], shape: Shape) -> None:
        self.name = name
        self.function = function
        self.shape = shape
        self._constant = False

    def __call__(self, *args: Tensor) -> Tensor:
        x = args[-1]
        if not len(x):
            return x.new_zeros(0, *self.shape)
        result = self.raw(*args)
        wanted = (len(x), *self.shape)
        lacks_unit_axis = self.shape == (1,) and result.shape == wanted[:1]
        if result.shape in (wanted, (*wanted, 1)) or lacks_unit_axis:
            return result.reshape(wanted)
        if result.shape == self.shape and self._ignores_its_input(result, args):
            return result.expand(wanted)
        raise _wrong_shape(self.name, result, x, [self.shape])

    def _ignores_its_input(self, result: Tensor, args: tuple[Tensor, ...]) -> bool:
        """Whether `result` is a constant, as of `lambda t, x: c`, or a slip such as `x.sum()`."""
        if not self._constant and len(args[-1]) > 1:
            rows = (slice(1), slice(-1, None))
            alone = (self.raw(*(arg[row] for arg in args)) for row in rows)
            self._constant = all(torch.equal(result, each) for each in alone)
        return self._constant or len(args[-1]) == 1

    def raw(self, *args: Tensor) -> Tensor:
        """The callable's result as a tensor in the dtype of `x`, whatever its shape."""
        args = tuple(
            arg.contiguous() if arg.dim() > 1 and arg.stride(-1) > 1 else arg for arg in args
        )
        x = args[-1]
        versions = _versions(args)
        try:
            result = self.function(*args)
            if _versions(args) != versions:
                raise ProblemError(
                    f"{self.name} changes its argument in place. Write x = x - 1, not x -= 1."
                )
            is_tensor = isinstance(result, Tensor)
            if result.is_complex() if is_tensor else np.iscomplexobj(result):
                raise ProblemError(f"{self.name} returned complex numbers. {COMPLEX}")
            refuse_tangent(result)
            if is_tensor:
                return torch.Tensor.to(result, x.dtype)
            return torch.as_tensor(result, dtype=x.dtype, device=x.device)
        except (BptorchError, MemoryError, torch.cuda.OutOfMemoryError):
            raise
        except Exception as error:
            given = "(t, x), with t of shape (n,) and x" if len(args) == 2 else "(x), with x"
            if isinstance(self.function, Adapter):
                given = self.function.called_as
            raise ProblemError(
                f"{self.name} failed with {type(error).__name__}: {error}. "
                f"It is called as {given} of shape (n, {x.shape[1]}), in {x.dtype} on {x.device} "
                "(set by dtype= and device=), and must return a tensor."
            ) from error


@dataclass(frozen=True, eq=False)
class Adapter:
    """Takes the leaves of a field, with `x` last, and passes them in a user's callable's order."""

    function: Callable[..., Any]

    @property
    def called_as(self) -> str:
        """How `UserCall`'s error describes the arguments."""
        raise NotImplementedError


class OfNoise(Adapter):
    """Calls a jump of `(t, x, z)`."""

    called_as = "(t, x, z), with t of shape (n,), and x and z"

    def __call__(self, z: Tensor, t: Tensor, x: Tensor) -> Any:
        return self.function(t, x, z)


def _wrong_shape(name: str, result: Tensor, x: Tensor, shapes: Sequence[Shape]) -> ProblemError:
    """The error for a result that has none of `shapes` for each point."""
    allowed = " or ".join(str((len(x), *shape)).replace(str(ANY), "m") for shape in shapes)
    hint = " Reduce over the last axis only, as in x.sum(-1)." if list(shapes) == [()] else ""
    return ProblemError(
        f"{name} returned shape {tuple(result.shape)} for x of shape {tuple(x.shape)}, and should "
        f"return shape {allowed}: one row per point.{hint}"
    )


class TrialLine(NamedTuple):
    """Where callables are tried out: from `start` at `t = 0` towards `end` at the `horizon`."""

    start: Tensor
    end: Tensor
    horizon: float

    def values(self, leaves: Sequence[Field], like: Tensor) -> tuple[Tensor, ...]:
        """The values of these leaves at a few distinct points.

        Their number is never d, or a result of shape `(d,)` could pass for one of shape `(n,)`.
        """
        count = 5 if len(self.start) == 3 else 3
        steps = torch.arange(count, dtype=like.dtype, device=like.device) / count
        t = self.horizon * steps
        x = torch.lerp(self.start.to(like), self.end.to(like), steps[:, None])
        u, Du = torch.full_like(t, 0.5), torch.full_like(x, 0.1)
        by_op = {"t": t, "x": x, "z": x.cos(), "u": u, "Du": Du}
        return tuple(by_op[leaf.op] for leaf in leaves)


def as_field(
    name: str,
    function: Callable[..., Any],
    leaves: Sequence[Field],
    shapes: Sequence[Shape],
    line: TrialLine,
) -> Field:
    """A callable of these leaves as a field, with the one of `shapes` that it turns out to have."""
    call, _ = tried_out(name, function, leaves, shapes, line)
    return fields.node("call", *leaves, data=call, shape=call.shape)


def tried_out(
    name: str,
    function: Callable[..., Any],
    leaves: Sequence[Field],
    shapes: Sequence[Shape],
    line: TrialLine,
) -> tuple[UserCall, tuple[Tensor, ...]]:
    """The callable with the one of `shapes` that it has, and arguments on which it ran.

    It is tried in each dtype and on each device that it may expect.
    """
    errors = []
    for like in _likely_tensors(function.function if isinstance(function, Adapter) else function):
        args = line.values(leaves, like)
        try:
            with torch.no_grad(), EAGER_NETWORKS:
                return _with_shape(UserCall(name, function, ()), shapes, args), args
        except ProblemError as error:
            errors.append(error)
    # An error from a call that ran says more than a crash, which may be due to the dtype.
    raise next((error for error in errors if error.__cause__ is None), errors[0])


def _with_shape(call: UserCall, shapes: Sequence[Shape], args: tuple[Tensor, ...]) -> UserCall:
    result = call.raw(*args)
    # Where a matrix is allowed, a last axis of length 1 is a column, and not to be dropped.
    for shape in sorted(shapes, key=lambda shape: len(shape) < 2):
        if shape[-1:] == (ANY,) and result.dim():
            shape = (*shape[:-1], result.shape[-1])
        candidate = UserCall(call.name, call.function, shape)
        try:
            candidate(*args)
        except ProblemError:
            continue
        return candidate
    raise _wrong_shape(call.name, result, args[-1], shapes)


def _likely_tensors(function: Any) -> Iterator[Tensor]:
    """A tensor of each dtype and device that the callable may expect, the likeliest first."""
    if isinstance(function, torch.nn.Module):
        yield from [p.detach() for p in function.parameters() if p.is_floating_point()][:1]
    for dtype in (torch.get_default_dtype(), torch.float64, torch.float32):
        yield torch.empty(0, dtype=dtype, device="cpu")
    if torch.cuda.is_available():
        for dtype in (torch.float32, torch.float64):
            yield torch.empty(0, dtype=dtype, device="cuda")
    if torch.backends.mps.is_available():
        yield torch.empty(0, dtype=torch.float32, device="mps")


def argument_names(function: Any) -> list[str]:
    """The names of the positional arguments that a call must give; none if that cannot be told."""
    if isinstance(function, torch.nn.Module):
        function = function.forward
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [p.name for p in parameters if p.kind in positional and p.default is p.empty]


def warn_of_order(name: str, function: Any) -> None:
    """Warn if a callable that is given `(t, x)` calls its arguments something else."""
    arguments = argument_names(function)
    if len(arguments) != 2:
        return
    first, second = (argument.lower() for argument in arguments)
    if first in POSITIONS or (second in TIMES - {"s"} and first not in TIMES):
        warnings.warn(
            f"{name} names its arguments ({', '.join(arguments)}), and is called as (t, x): the "
            "time comes first. Swap or rename them.",
            ReliabilityWarning,
            stacklevel=2,
        )


def with_users_callables(field: Field) -> Field:
    """The field with the user's callables unwrapped, so that it can be compared between variants.

    Each variant has wrappers of its own, which would tell equal fields apart.
    """

    def unwrapped(node: Field, args: tuple[Field, ...]) -> Field | None:
        data = node.data
        while isinstance(data, UserCall | OfNoise):
            data = data.function
        return None if data is node.data else fields.node("call", *args, data=data)

    return fields.substitute(field, lambda leaf: leaf, unwrapped)
