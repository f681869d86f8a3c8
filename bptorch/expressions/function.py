"""Named functions of `(t, x)`, ready to be evaluated on batches of points.

Throughout, `t` is `(n,)` and `x` is `(n, d)`. A function gives one row for each point.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch import halting
from bptorch.errors import ProblemError
from bptorch.expressions import overflow
from bptorch.expressions.alarms import is_quiet
from bptorch.expressions.field import SOLUTION, Field
from bptorch.expressions.operations import COMPARISONS
from bptorch.settings import widest_dtype

Normals = Callable[[int, int], Tensor]  # (rows, columns) -> independent standard normals
Leaves = Mapping[tuple[str, str], Tensor]  # ("u" or "Du", an unknown's name) -> its values

OPERATION_COST = 0.05  # of one tensor operation, in moves of a particle
COORDINATES_SHOWN = 8  # of a point, in an error message
ROWWISE_TOLERANCE = 1e-3  # loose, since rounding may vary with the size of a batch
HUGE = 1e18  # a value whose square overflows float32
NEGLIGIBLE = 1e-30  # a difference between two values that no estimate can feel

# A hook is shown each node, the values of its arguments and its own. It returns the ones to use.
_Hook = Callable[[Field, Sequence[Tensor], Tensor], Tensor]
_MAY_JUMP = {*COMPARISONS, "sign", "floor", "where", "call"}
_OF_A_NEGATIVE = {
    "sqrt": "It takes the root of a negative number: write sqrt(max(x, 0)) for sqrt(x).",
    "log": "It takes the logarithm of a negative number: write log(max(x, 1e-30)) for log(x).",
    "power": "It takes a power of a negative number: write max(x, 0)^p for x^p.",
}


class _Arguments(NamedTuple):
    """The values of a field's leaves."""

    t: Tensor
    x: Tensor
    normals: Normals | None = None
    solution: Leaves = {}
    z: Tensor | None = None

    def row(self, row: int) -> "_Arguments":
        one = slice(row, row + 1)
        solution = {key: values[one] for key, values in self.solution.items()}
        z = None if self.z is None else self.z[one]
        return _Arguments(self.t[one], self.x[one], self.normals, solution, z)


def _compile(nodes: list[Field]) -> list[tuple[Field, list[int], set[int]]]:
    """For each node: itself, the slots of its arguments, and the slots that are free after it."""
    slots = {node: slot for slot, node in enumerate(nodes)}
    last_use = {arg: slot for slot, node in enumerate(nodes) for arg in node.args}
    steps = []
    for slot, node in enumerate(nodes):
        args = [slots[arg] for arg in node.args]
        finished = {slots[arg] for arg in node.args if last_use[arg] == slot}
        steps.append((node, args, finished))
    return steps


class Function:
    """A field compiled to a list of steps, with the name by which errors refer to it.

    `cost` is the work of one evaluation in moves of a particle. It guides tuning and batch sizes.
    """

    def __init__(self, name: str, field: Field) -> None:
        self.name = name
        self.field = field
        nodes = field.nodes()
        self._steps = _compile(nodes)
        self._constants: dict[tuple[int, torch.dtype, torch.device], Tensor] = {}
        costs = (getattr(node.data, "cost", OPERATION_COST) for node in nodes if node.varies)
        self.cost: float = sum(costs)
        self.tensors: list[Tensor] = [node.data for node in nodes if node.op == "tensor"]
        self.has_callables = "call" in field.ops
        self.may_hold_parameters = self.has_callables or bool(self.tensors)
        self.reads_x = "x" in field.ops
        self.reads_t = "t" in field.ops
        self.may_jump = any(node.op in _MAY_JUMP and node.varies for node in nodes)
        self._watched = overflow.watched(nodes)

    def __getstate__(self) -> dict[str, Any]:
        # A flat list, as pickling a long chain of nodes would overflow the stack.
        steps = [(n.op, args, n.data, n.shape, n.key, n.ops) for n, args, _ in self._steps]
        return {"name": self.name, "steps": steps, "reads": (self.reads_t, self.reads_x)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nodes: list[Field] = []
        for op, args, *rest in state["steps"]:
            nodes.append(Field(op, tuple(nodes[arg] for arg in args), *rest))
        Function.__init__(self, state["name"], nodes[-1])
        self.reads_t, self.reads_x = state["reads"]  # a section of `f` has those of `f`

    def __call__(self, t: Tensor, x: Tensor, normals: Normals | None = None) -> Tensor:
        """The values, with no batch axis if they are constant.

        If anything on the way leaves the dtype's range, they are computed again in float64. NaN,
        infinity, and a value that rests on an overflow even then, are refused.
        """
        if self.field.op == "constant":
            return self.constant(x)
        return self._checked(_Arguments(t, x, normals))

    def of_solution(self, t: Tensor, x: Tensor, solution: Leaves, checked: bool = True) -> Tensor:
        """The values of a field that reads `u` or `Du`.

        An overflow is passed on, as an estimate of `u` may be huge where the solution blows up.
        """
        arguments = _Arguments(t, x, None, solution)
        return self._checked(arguments) if checked else self._evaluate(arguments, x.dtype, None)

    def _checked(self, arguments: _Arguments) -> Tensor:
        x = arguments.x
        values, in_range = self._watching(arguments, x.dtype)
        if in_range:
            return values
        dtype = widest_dtype(x.device)
        if dtype != x.dtype:
            values, in_range = self._watching(arguments, dtype)
        result = values.to(x.dtype)
        self._require_finite(result, arguments, dtype)
        if not in_range and self._watched and not arguments.solution:
            self._require_indifferent(values, arguments)
        return result

    def _watching(self, arguments: _Arguments, dtype: torch.dtype) -> tuple[Tensor, bool]:
        """The values in `dtype`, and whether they and all that is watched are within its range."""
        alarms = []

        def watch(node: Field, _: Sequence[Tensor], values: Tensor) -> Tensor:
            alarm = overflow.alarm(node, values, self._watched)
            if alarm is not None:
                alarms.append(alarm)
            return values

        values = self._evaluate(arguments, dtype, watch if self._watched else None)
        return values, is_quiet(sum(alarms, values.sum()))

    def _require_finite(self, values: Tensor, arguments: _Arguments, dtype: torch.dtype) -> None:
        rows = values if self.field.varies else values[None]
        row = _first(rows.isnan() if arguments.solution else ~rows.isfinite())
        if row is None:
            return
        causes, has_overflowed = [], False

        def find_cause(node: Field, args: Sequence[Tensor], values: Tensor) -> Tensor:
            nonlocal has_overflowed
            if node.op in _OF_A_NEGATIVE and values.isnan().any() and (args[0] < 0).any():
                causes.append(_OF_A_NEGATIVE[node.op])
            has_overflowed |= bool(values.isinf().any())
            return values

        there = arguments.row(row)
        self._evaluate(there, dtype, find_cause)
        cause = causes[0] if causes else None
        if not there.solution:
            raise _not_finite(self.name, rows[row], there.t[0], there.x[0], cause)
        is_huge = not all((value.abs() < HUGE).all() for value in there.solution.values())
        if not is_huge and (cause or not has_overflowed):
            raise _nan_from_solution(self.name, there, cause)

    def _require_indifferent(self, values: Tensor, arguments: _Arguments) -> None:
        """Raise if the values change once what over- or underflowed is put at the dtype's limit."""
        if "normals" in self.field.ops:  # two evaluations would differ anyway
            return
        with torch.no_grad():
            other = self._evaluate(arguments, values.dtype, overflow.at_the_edge)
        differs = ~torch.isclose(values.detach(), other, rtol=1e-6, atol=NEGLIGIBLE)
        row = _first(differs if self.field.varies else differs[None])
        if row is not None:
            raise ProblemError(
                f"{self.name} overflows or underflows on the way, even in {values.dtype}, at "
                f"{describe_place(arguments.t[row], arguments.x[row])}. Rescale it, or write "
                "products by logarithms, as exp(mean(log(x))) for prod(x)^(1/d)."
            )

    def rows(self, t: Tensor, x: Tensor, normals: Normals | None = None) -> Tensor:
        """The values with one row per point."""
        values = self(t, x, normals)
        return values if self.field.varies else values.expand(x.shape[0], *self.field.shape)

    def position(self, t: Tensor, x: Tensor, z: Tensor | None = None) -> Tensor:
        """The values as `(n, d)`, where a number stands for the same in every coordinate.

        `z` holds the normals of a jump. Without them, and in every other method, `z` is 0.5.
        """
        y = self._checked(_Arguments(t, x, z=z))
        return (y[:, None] if self.field.varies and not self.field.shape else y).expand_as(x)

    def traced(self, t: Tensor, x: Tensor) -> dict[Field, Tensor]:
        """The values of every part of the formula, finite or not, each after its arguments."""
        found: dict[Field, Tensor] = {}
        self._evaluate(_Arguments(t, x), x.dtype, lambda node, _, v: found.setdefault(node, v))
        return found

    def constant(self, like: Tensor) -> Tensor:
        """The value of a function that does not vary, with the device and dtype of `like`."""
        if self.field.op == "constant":
            return self._cast(0, self.field, like.dtype, like.device)
        return self.unchecked(like, like)

    def unchecked(self, t: Tensor, x: Tensor) -> Tensor:
        """The values, finite or not."""
        return self._evaluate(_Arguments(t, x), x.dtype, None)

    def _evaluate(self, arguments: _Arguments, dtype: torch.dtype, hook: _Hook | None) -> Tensor:
        """Run the steps in `dtype`. Callables still get the dtype of `x`."""
        halting.check()
        t, x, normals, solution, z = arguments
        is_widened = dtype != x.dtype
        inputs: dict[str, Any] = {"t": t, "x": x, "normals": normals}
        if is_widened:
            inputs.update(t=t.to(dtype), x=x.to(dtype))
        values: list[Any] = []
        for slot, (node, slots, finished) in enumerate(self._steps):
            args = [values[arg] for arg in slots]
            if node.op == "constant":
                value = self._cast(slot, node, dtype, x.device)
            elif node.op == "tensor":
                value = node.data.to(x.device, dtype)
            elif node.op in inputs:
                value = inputs[node.op]
            elif node.op == "z":
                value = (torch.full_like(x, 0.5) if z is None else z).to(dtype)
            elif node.op in SOLUTION:
                value = solution[node.op, node.data].to(dtype)
            elif node.op == "call" and is_widened:
                narrow = [arg.to(x.dtype) if isinstance(arg, Tensor) else arg for arg in args]
                value = node.compute(*narrow).to(dtype)
            else:
                value = node.compute(*args)
            values.append(hook(node, args, value) if hook and node.op != "normals" else value)
            for arg in finished:
                values[arg] = None
        result: Tensor = values[-1]
        return result

    def _cast(self, slot: int, node: Field, dtype: torch.dtype, device: torch.device) -> Tensor:
        key = (slot, dtype, device)
        if key not in self._constants:
            with torch.inference_mode(False):  # the cache outlives this call, and may meet autograd
                value = torch.as_tensor(node.data, dtype=dtype, device=device).clone()
            if node is self.field and not value.isfinite().all():
                raise ProblemError(
                    f"{self.name} is too large for {dtype}. Rescale it, or use dtype float64."
                )
            self._constants[key] = value
        return self._constants[key]


def _first(mask: Tensor) -> int | None:
    """The first row in which a mask holds anywhere."""
    rows = mask.reshape(len(mask), math.prod(mask.shape[1:])).any(1).nonzero()
    return int(rows[0]) if len(rows) else None


def describe_place(t: Tensor, x: Tensor) -> str:
    """One point, for a message."""
    return f"t = {shown(t)}, x = {shown(x)}"


def shown(value: Tensor) -> str:
    """A number or a vector, for a message."""
    if not value.dim():
        return f"{value.item():.6g}"
    entries = ", ".join(f"{entry:.6g}" for entry in value[:COORDINATES_SHOWN].tolist())
    return f"[{entries}, ...]" if len(value) > COORDINATES_SHOWN else f"[{entries}]"


def _nan_from_solution(name: str, there: _Arguments, cause: str | None) -> ProblemError:
    values = [
        f"{'D' if kind == 'Du' else ''}{unknown} = {shown(value[0])}"
        for (kind, unknown), value in there.solution.items()
    ]
    return ProblemError(
        f"{name} gave NaN at {describe_place(there.t[0], there.x[0])}, {', '.join(values)}. It is "
        "given noisy estimates, so it must be defined beyond the values that the solution takes; "
        f"extending it there changes nothing. {cause or 'Write sqrt(max(u, 0)) for sqrt(u).'}"
    )


def _not_finite(name: str, value: Tensor, t: Tensor, x: Tensor, cause: str | None) -> ProblemError:
    is_nan = bool(value.isnan().any())
    if cause is None and is_nan:
        cause = "Look for 0 / 0, or a root or logarithm of a negative number."
    elif cause is None and value.dtype != torch.float64:
        cause = "If this is an overflow, use dtype float64."
    return ProblemError(
        f"{name} gave {'NaN' if is_nan else 'an infinity'} at {describe_place(t, x)}. It must be "
        f"finite wherever the diffusion can go. {cause or 'Look for an overflow or a pole.'}"
    )


def require_finite(name: str, values: Tensor, t: Tensor, x: Tensor) -> None:
    """Raise if a row of `values` is NaN or infinite, naming the function and the first point."""
    if is_quiet(values.sum()):
        return
    row = _first(~values.isfinite())
    if row is not None:  # else only the sum overflowed
        raise _not_finite(name, values[row], t[row], x[row], None)


def require_rowwise(name: str, values: Tensor, alone: Tensor) -> None:
    """Raise unless the first rows of `values` are what the function gave for those rows `alone`."""
    scale = float(values.nan_to_num(0.0, 0.0, 0.0).abs().max())
    atol = ROWWISE_TOLERANCE * scale
    together = values[: len(alone)]
    if not torch.allclose(alone, together, rtol=ROWWISE_TOLERANCE, atol=atol, equal_nan=True):
        raise ProblemError(
            f"{name} is random, or mixes the rows of its batch. If it is a network with dropout or "
            "batch normalisation, call its eval() first."
        )
