"""Fields: functions of `(t, x)`, stored as a graph of operations.

Equal subgraphs have equal keys, so like terms merge and a shared subexpression is computed once. At
`n` points, a field that `varies` evaluates to a tensor of shape `(n, *shape)`, and any other to one
of shape `shape`. The part of `f` that is no polynomial is a field too, which reads `u` and `Du`.
"""

import hashlib
import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.arrays import as_array
from bptorch.expressions.operations import REDUCTIONS, compute
from bptorch.settings import refuse_tangent

Shape = tuple[int, ...]
SOLUTION = ("u", "Du")  # the leaves that stand for an unknown and its gradient
VARYING = ("t", "x", "z", "normals", "pending", *SOLUTION)  # the leaves with a row for each point
ANY = -1  # a length that is not known yet

_ON_FLOATS = {"+": operator.add, "*": operator.mul}


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """One node of the graph. Build fields with `+ - * /` and the functions of this module.

    Attributes:
        op: the operation, or for a leaf "constant", "tensor" or one of `VARYING`.
        args: the fields that it acts on.
        data: what else it needs, such as a constant's value, an exponent or a callable.
        shape: of the value at one point: `()`, `(d,)` or a matrix's.
        key: a hash of the subgraph, by which fields are compared.
        ops: every operation and leaf in the subgraph, so that `"x" in ops` says that it reads `x`.
    """

    op: str
    args: tuple["Field", ...]
    data: Any
    shape: Shape
    key: bytes
    ops: frozenset[str]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        if self.number is not None:
            return f"{self.number:g}"
        return "c(t, x)" if self.varies else "c"

    def __add__(self, other: "Field") -> "Field":
        return apply("+", self, other)

    def __sub__(self, other: "Field") -> "Field":
        return self + -other

    def __neg__(self) -> "Field":
        return -1.0 * self

    def __mul__(self, other: "Field") -> "Field":
        return apply("*", self, other)

    def __rmul__(self, number: float) -> "Field":
        return constant(number) * self

    def __truediv__(self, other: "Field") -> "Field":
        return apply("/", self, other)

    @property
    def varies(self) -> bool:
        """Whether it may differ from point to point."""
        return not self.ops.isdisjoint(VARYING)

    @property
    def reads_solution(self) -> bool:
        """Whether it depends on an unknown or its gradient."""
        return not self.ops.isdisjoint(SOLUTION)

    @property
    def number(self) -> float | None:
        """The value, if the field is one fixed number."""
        return self.data if self.op == "constant" and not self.shape else None

    def compute(self, *args: Any) -> Any:
        """This node's value from those of its arguments."""
        if self.op == "sqrt" and self.args[0].op == "maximum" and not args[0].requires_grad:
            return args[0].rsqrt().reciprocal()  # a CPU's sqrt is ten times slower at exact zeros
        return compute(self.op, self.data, *args)

    def nodes(self) -> list["Field"]:
        """Every distinct node of the graph, each after its arguments."""
        ordered: dict[Field, None] = {}
        stack = [self]
        while stack:
            waiting = [arg for arg in stack[-1].args if arg not in ordered]
            if waiting:
                stack.extend(waiting)
            else:
                ordered[stack.pop()] = None
        return list(ordered)

    def solution_leaves(self) -> list["Field"]:
        """The unknowns and gradients that it reads. The `data` of each is the unknown's name."""
        return [node for node in self.nodes() if node.op in SOLUTION]


def node(op: str, *args: Field, data: Any = None, shape: Shape = ()) -> Field:
    """A node, without checks. Tensors and callables in `data` are told apart by identity."""
    if op == "constant" and shape:
        label = data.numpy().tobytes()
    elif isinstance(data, int | float | str | None):
        label = repr(data).encode()
    else:
        label = repr(id(data)).encode()
    content = b"|".join([f"{op}{shape}".encode(), label, *(arg.key for arg in args)])
    key = hashlib.blake2b(content, digest_size=16).digest()
    ops = frozenset([op]).union(*(arg.ops for arg in args))
    return Field(op, args, data, shape, key, ops)


def constant(value: Any) -> Field:
    """A number, list, array or tensor. It is copied, unless it is a tensor that requires grad."""
    refuse_tangent(value)
    if isinstance(value, Tensor) and value.requires_grad and not value.is_complex():
        return node("tensor", data=value, shape=tuple(value.shape))
    if not isinstance(value, float):
        array = as_array(value)
        if array.ndim:
            _require_finite(bool(np.isfinite(array).all()))
            return node("constant", data=torch.from_numpy(array), shape=array.shape)
        value = array.item()
    _require_finite(math.isfinite(value))
    return node("constant", data=float(value))


def _require_finite(finite: bool) -> None:
    if not finite:
        raise ProblemError(
            "A constant is NaN or infinite. Look for an overflow or a division by zero."
        )


TIME = node("t")
NORMALS = node("normals")  # a source of independent standard normals, for a call that is random
ZERO = constant(0.0)
ONE = constant(1.0)


def position(dim: int) -> Field:
    """The field `x`."""
    return node("x", shape=(dim,))


def noise(dim: int) -> Field:
    """The field `z`, the normals of a jump."""
    return node("z", shape=(dim,))


def unknown_value(name: str) -> Field:
    """The field `u`, for the unknown of this name."""
    return node("u", data=name)


def unknown_gradient(name: str, dim: int) -> Field:
    """The field `Du`."""
    return node("Du", data=name, shape=(dim,))


def _folded(field: Field) -> Field:
    """The field as a constant, if all its arguments are constants."""
    if any(arg.op != "constant" for arg in field.args):
        return field
    if field.op in _ON_FLOATS and not field.shape:
        return constant(_ON_FLOATS[field.op](*(arg.data for arg in field.args)))
    values = [torch.as_tensor(arg.data, dtype=torch.float64, device="cpu") for arg in field.args]
    return constant(field.compute(*values))


def common_shape(each: Iterable[Shape]) -> Shape:
    """The shape of an elementwise operation on values of these shapes."""
    shapes = set(each) - {()}
    if len(shapes) > 1:
        shapes.discard((ANY,))
    if len(shapes) > 1:
        shapes.discard((1,))
    if len(shapes) > 1:
        raise ProblemError(f"Shapes {' and '.join(map(str, sorted(shapes)))} do not match.")
    return shapes.pop() if shapes else ()


def _aligned(field: Field, shape: Shape) -> Field:
    """The field with trailing axes added, so that `(n,)` broadcasts against `(n, *shape)`."""
    axes = len(shape) - len(field.shape)
    if not (field.varies and axes):
        return field
    return node("lift", field, data=axes, shape=field.shape + (1,) * axes)


def apply(op: str, *args: Field) -> Field:
    """An elementwise operation, with scalars spread over vectors and constants folded."""
    neutral = {"+": 0.0, "*": 1.0}.get(op)
    if neutral is not None:
        for this, other in (args, args[::-1]):
            if this.number == neutral:
                return other
    if op == "^" and args[1].number is not None:
        return _folded(node("power", args[0], data=args[1].number, shape=args[0].shape))
    shape = common_shape(arg.shape for arg in args)
    return _folded(node(op, *(_aligned(arg, shape) for arg in args), shape=shape))


def reduce(op: str, field: Field) -> Field:
    """One of `REDUCTIONS` over the last axis; a scalar counts as a vector of one entry."""
    if not field.shape:
        field = stack([field])
    if field.shape[-1] == 1 and op not in ("norm", "norm2"):
        return index(field, 0)
    return _folded(node(op, field, shape=field.shape[:-1]))


def index(field: Field, entry: int) -> Field:
    """`field[entry]`; for a matrix, that row."""
    if not field.shape:
        raise ProblemError("Only a vector can be indexed, and this is a scalar.")
    if field.shape != (ANY,) and not -field.shape[0] <= entry < field.shape[0]:
        raise ProblemError(
            f"Index {entry} is out of range: entries run from 0 to {field.shape[0] - 1}."
        )
    if len(field.shape) == 2 and field.op == "constant":
        return constant(field.data[entry])
    if len(field.shape) == 2:
        unit = constant(np.eye(1, field.shape[0], entry % field.shape[0])[0])
        return matvec(node("call", field, data=torch.adjoint, shape=field.shape[::-1]), unit)
    return _folded(node("index", field, data=entry))


def sliced(field: Field, entries: range) -> Field:
    """Some entries of a vector, in ascending order."""
    data = f"{entries.start}:{entries.stop}:{entries.step}"
    return _folded(node("slice", field, data=data, shape=(len(entries),)))


def stack(entries: list[Field]) -> Field:
    """A vector of scalars, or a matrix of rows."""
    shapes = {entry.shape for entry in entries}
    if len(shapes) != 1 or len(entries[0].shape) > 1:
        raise ProblemError("A list must hold scalars, or rows of one length.")
    shape = (len(entries), *entries[0].shape)
    return _folded(node("stack", *entries, data=-len(shape), shape=shape))


def matvec(matrix: Field, vector: Field) -> Field:
    """A matrix times a vector."""
    if vector.shape not in (matrix.shape[1:], (ANY,)):
        raise ProblemError(
            f"Shapes {matrix.shape} and {vector.shape} do not match in a matrix product."
        )
    return _folded(node("matvec", matrix, vector, shape=matrix.shape[:1]))


def interp(*args: Field) -> Field:
    """A table that is interpolated. `args` are one or two points, their knots, and the table."""
    if len(args) not in (3, 5):
        raise ProblemError("Write interp(x, xs, ys), or interp(t, x, ts, xs, table).")
    points, knots, table = args[: len(args) // 2], args[len(args) // 2 : -1], args[-1]
    if any(each.varies for each in (*knots, table)):
        raise ProblemError("In interp(), the knots and the table must not depend on t or x.")
    if not all(len(each.shape) == 1 and each.shape[0] > 1 for each in knots):
        raise ProblemError("In interp(), the knots must be lists of at least two numbers.")
    if table.shape != (wanted := tuple(each.shape[0] for each in knots)):
        raise ProblemError(
            f"In interp(), the table has the shape {table.shape}, and its knots need {wanted}. "
            "It has a row for each knot of the first argument."
        )
    if any(each.op == "constant" and not (each.data.diff() > 0).all() for each in knots):
        raise ProblemError("In interp(), the knots must rise. Sort them, and the table with them.")
    shape = common_shape(each.shape for each in points)
    aligned = (_aligned(each, shape) for each in points)
    return _folded(node("interp", *aligned, *knots, table, shape=shape))


def substitute(
    field: Field,
    replace: Callable[[Field], Field],
    rebuild: Callable[[Field, tuple[Field, ...]], Field | None] = lambda old, args: None,
) -> Field:
    """Rebuild the graph with `replace` applied to its leaves, checking shapes again on the way.

    `rebuild` may give another node for an old one and its new arguments.
    """
    built: dict[Field, Field] = {}
    for old in field.nodes():
        args = tuple(built[arg] for arg in old.args)
        if not args:
            built[old] = replace(old)
        elif (new := rebuild(old, args)) is not None:
            built[old] = new
        elif old.op == "lift":  # `apply` adds the axes again, for the new shapes
            built[old] = args[0]
        elif args == old.args:
            built[old] = old
        elif old.op in REDUCTIONS:
            built[old] = reduce(old.op, *args)
        elif old.op == "index":
            built[old] = index(args[0], old.data)
        elif old.op == "power":
            built[old] = apply("^", args[0], constant(old.data))
        elif old.op == "stack":
            built[old] = stack(list(args))
        elif old.op == "interp":
            built[old] = interp(*args)
        elif old.op == "matvec":
            built[old] = matvec(*args)
        elif old.op in ("call", "slice"):
            built[old] = node(old.op, *args, data=old.data, shape=old.shape)
        else:
            built[old] = apply(old.op, *args)
    return built[field]


def with_leaves(field: Field, **stand_ins: Field) -> Field:
    """The field with some kinds of leaf replaced, as in `with_leaves(g, x=y)`."""
    return substitute(field, lambda leaf: stand_ins.get(leaf.op, leaf))


def pending(source: Any, shape: Shape) -> Field:
    """A formula or callable that a `Namespace` turns into a field once the problem is known."""
    return node("pending", data=source, shape=shape)


def is_entrywise(field: Field) -> bool:
    """Whether each entry of the field reads only the same entry of `x`."""
    mixing = {*REDUCTIONS, "index", "slice", "stack", "matvec", "call"}
    is_mixed = any(each.op in mixing and "x" in each.ops for each in field.nodes())
    return len(field.shape) < 2 and not is_mixed
