"""Finds the kinks and jumps of a function by watching the torch operations that it runs.

Autograd is silently wrong across a jump, and so is its second derivative across a kink. Formulas
and callables both end as torch calls, so one tracer serves both. TorchScript makes no Python calls,
and is watched a level lower, where its operations are dispatched.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from bptorch.settings import EAGER_NETWORKS

# A divisor that takes both signs down a column passes through zero, if its rows are points. With
# no more rows than this, they may be coordinates instead.
FEW_ROWS = 16
NEAR_ZERO = 0.05  # of the median size: a divisor that comes this close is taken to reach zero

_SMOOTH = """add radd sub rsub subtract mul rmul multiply neg negative pos square exp expm1 exp2
    log log1p log2 log10 sin cos tan sinh cosh tanh asinh arcsinh atan arctan sigmoid expit
    asin arcsin acos arccos acosh arccosh atanh arctanh
       logsigmoid log_sigmoid erf erfc special_erf special_erfc special_expit special_ndtr softplus
    silu gelu mish softmax log_softmax logsumexp logaddexp sum mean prod var cumsum cumprod dot mv
    mm bmm matmul rmatmul einsum linear bilinear addmm addcmul outer inner linalg_vecdot lerp
    layer_norm getitem setitem get select index_select narrow unbind split chunk cat concat
    concatenate stack hstack column_stack view reshape flatten unflatten squeeze unsqueeze expand
    expand_as view_as reshape_as repeat tile roll flip t transpose permute adjoint diag diag_embed
    diagonal contiguous clone to type_as float double broadcast_tensors broadcast_to where dropout
    diff requires_grad alias copy to_copy slice unsafe_view native_layer_norm split_with_sizes"""
_BENDS = "elu celu softsign"  # one continuous derivative
_KINKS = """abs absolute relu relu6 leaky_relu prelu selu hardtanh hardsigmoid hardswish softshrink
    clamp clamp_min clamp_max clip maximum minimum fmax fmin max min amax amin sort topk median"""
_JUMPS = """lt le gt ge eq ne less less_equal greater greater_equal sign sgn signbit heaviside
    floor ceil round trunc frac floor_divide floordiv remainder mod fmod argmax argmin argsort
    bucketize searchsorted threshold hardshrink copysign atan2 arctan2 bool int long"""
_CUTS = ("detach", "item", "numpy", "tolist", "array")  # they take a value out of autograd's sight
_NORMS = "norm linalg_norm linalg_vector_norm hypot"
_ROOTS = "sqrt pow rpow std"
_RESHAPES = ("sum", "mean", "getitem", "select", "squeeze", "view", "reshape", "flatten")
_KINDS = {
    name: kind
    for kind, names in {
        "smooth": _SMOOTH,
        "bend": _BENDS,
        "kink": _KINKS,
        "jump": _JUMPS,
        "norm": _NORMS,
        "root": _ROOTS,
    }.items()
    for name in names.split()
}
# The place of the divisor among an operation's arguments.
_DIVISORS = {
    "div": 1,
    "divide": 1,
    "truediv": 1,
    "true_divide": 1,
    "rtruediv": 0,
    "rdiv": 0,
    "reciprocal": 0,
    "rsqrt": 0,
}


@dataclass
class Smoothness:
    """For each kind of flaw, the first operation that has it."""

    bend: str | None = None  # the second derivative jumps
    kink: str | None = None  # the first derivative jumps
    jump: str | None = None  # the function jumps, or autograd loses track of it
    unknown: str | None = None  # nothing is known
    scripted: bool = False  # part of it is TorchScript, in which a cut from autograd cannot be seen

    @property
    def lipschitz(self) -> bool:
        """Known to have no jump, so that a derivative may be taken inside an expectation."""
        return not (self.jump or self.unknown)


def tensors_in(value: Any) -> Iterator[Tensor]:
    """The tensors in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(entry)


class Tracer(TorchFunctionMode):
    """Classifies each operation on a tensor that depends on `inputs`, and records flaws in `found`.

    Without `inputs`, it follows every tensor that requires grad.
    """

    def __init__(self, inputs: list[Tensor] | None = None) -> None:
        super().__init__()
        self.found = Smoothness()
        self.captured: dict[int, Tensor] = {}  # what was read, requires grad, and was not made here
        self.reads_inputs = False
        self._everything = inputs is None
        self._tracked = {id(tensor): tensor for tensor in inputs or ()}
        self._made: dict[int, Tensor] = {}
        self._bent: set[int] = set()  # tensors downstream of a kink or a root, which may touch zero
        self._squares: set[int] = set()  # squares of one number, whose root is an absolute value
        self._scripted: set[int] = set()  # followed tensors that autograd has not marked yet
        self._is_busy = False

    def _follows(self, tensor: Tensor) -> bool:
        if id(tensor) in self._scripted:
            return True
        return tensor.requires_grad and (self._everything or id(tensor) in self._tracked)

    def _flag(self, kind: str, name: str) -> None:
        setattr(self.found, kind, getattr(self.found, kind) or name)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.run(func, args, kwargs or {}, is_scripted=False)

    def run(self, func: Any, args: Any, kwargs: Any, is_scripted: bool) -> Any:
        """Call an operation and classify it, unless it is part of one that is being classified."""
        if self._is_busy:
            return func(*args, **kwargs)
        self._is_busy = True
        try:
            return self._observed(func, args, kwargs, is_scripted)
        finally:
            self._is_busy = False

    def _observed(self, func: Any, args: Any, kwargs: Any, is_scripted: bool) -> Any:
        inputs = list(tensors_in((args, kwargs)))
        for tensor in inputs:
            self.notice(tensor)
        name = getattr(func, "__name__", "?").partition(".")[0].strip("_")  # as in relu.default
        if name == "to" or name.endswith("_as"):  # `a.to(x)` reads no value of x
            inputs = inputs[:1]
        followed = [tensor for tensor in inputs if self._follows(tensor)]
        result = func(*args, **kwargs)
        outputs = list(tensors_in(args[0] if name == "setitem" else result))
        self._made.update((id(tensor), tensor) for tensor in outputs)
        if not followed or _is_exempt(name):
            return result
        self.found.scripted |= is_scripted
        self.reads_inputs |= bool(outputs) or name in _CUTS
        if kwargs.get("rounding_mode"):  # a division that rounds
            name = "floor"
        bent = self._classify(name, args, followed, outputs, is_scripted)
        for tensor in outputs:
            self._tracked[id(tensor)] = tensor
            if is_scripted and tensor.is_floating_point():
                self._scripted.add(id(tensor))
            if bent:
                self._bent.add(id(tensor))
            if self._is_square(name, args, tensor):
                self._squares.add(id(tensor))
        return result

    def _is_square(self, name: str, args: Any, output: Tensor) -> bool:
        """Whether each entry of `output` is the square of one number, and not a sum of several."""
        if name in _RESHAPES:
            if id(args[0]) not in self._squares:
                return False
            return name == "getitem" or args[0].numel() == output.numel()
        if name == "pow":
            return len(args) == 2 and isinstance(args[1], int | float) and args[1] == 2
        if name == "mul":
            return args[0] is args[-1]
        return name == "square"

    def notice(self, tensor: Tensor) -> None:
        """Record a leaf, or a tensor that was computed out of sight: earlier, or by fused code."""
        seen = id(tensor) in self._made or id(tensor) in self._tracked
        if tensor.requires_grad and not seen:
            self.captured[id(tensor)] = tensor
            if tensor.grad_fn is not None:
                self._tracked[id(tensor)] = tensor
                self._flag("unknown", "code that cannot be traced")

    def _classify(
        self, name: str, args: Any, followed: list[Tensor], outputs: list[Tensor], is_scripted: bool
    ) -> bool:
        """Record the operation's flaw, if any; return whether its outputs count as bent."""
        bent = any(id(tensor) in self._bent for tensor in followed)
        kind = self._kind(name, args, followed[0], outputs, bent)
        if is_scripted:
            if name == "detach":  # autograd itself detaches what it saves
                return bent
            if not any(t.is_floating_point() for t in outputs):
                kind = "jump"
        elif name in _CUTS or (outputs and not any(t.requires_grad for t in outputs)):
            # Cutting a parameter out of the graph is the user's choice. Cutting an input out
            # loses a derivative.
            chosen = self._everything and (name in (*_CUTS, "get") or not torch.is_grad_enabled())
            kind = "smooth" if chosen else "jump"
        if kind not in ("smooth", "root") and (outputs or kind == "jump"):
            self._flag(kind, name)
        return bent or kind != "smooth"

    def _kind(
        self, name: str, args: Any, operand: Tensor, outputs: list[Tensor], bent: bool
    ) -> str:
        """How smooth the operation is on these arguments."""
        divisor = _divisor(name, args)
        if divisor is not None:
            return self._division(divisor)
        if name == "pow" and isinstance(args[-1], int | float) and args[-1] >= 1:
            return "smooth"
        kind = _KINDS.get(name) or _KINDS.get(name.removeprefix("i")) or "unknown"
        if kind == "norm":  # the tip of a cone is a kink only on a line
            return "kink" if operand.numel() == outputs[0].numel() else "bend"
        if kind == "root" and id(operand) in self._squares:
            return "kink"
        if kind == "root" and bent:
            return "unknown"
        return kind

    def _division(self, divisor: Any) -> str:
        """`x / abs(x)` and `arctan(1 / x)` jump where the divisor reaches zero."""
        if not (isinstance(divisor, Tensor) and self._follows(divisor) and divisor.dim()):
            return "smooth"
        values = divisor.detach()
        both_signs = (values > 0).any(0) & (values < 0).any(0)
        if both_signs.any() and len(values) > FEW_ROWS:
            return "jump"
        if id(divisor) not in self._bent:
            return "smooth"
        touches_zero = values.abs().min() < NEAR_ZERO * values.abs().median()
        return "jump" if touches_zero else "unknown"


class _ScriptTracer(TorchDispatchMode):
    """Hands a `Tracer` the operations that did not come through Python."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first trace would import the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._tracer.run(func, args, kwargs or {}, is_scripted=True)


def _is_exempt(name: str) -> bool:
    """Whether the operation only borrows its input's shape, or tests it for NaN and infinity."""
    return name.endswith("_like") or name.startswith(("new_", "isfinite", "isnan", "isinf"))


def _divisor(name: str, args: Any) -> Any:
    """The argument that the operation divides by, or `None`."""
    if name == "pow" and isinstance(args[-1], int | float) and args[-1] < 0:
        return args[0]
    if name in _DIVISORS and _DIVISORS[name] < len(args):
        return args[_DIVISORS[name]]
    return None


def trace(
    run: Callable[[], Any], inputs: list[Tensor] | None = None
) -> tuple[Tracer, list[Tensor]]:
    """Run under a `Tracer`; return it, and the tensors that `run` returned."""
    tracer = Tracer(inputs)
    with torch.enable_grad(), EAGER_NETWORKS, tracer, _ScriptTracer(tracer):
        outputs = list(tensors_in(run()))
    for tensor in outputs:
        tracer.notice(tensor)
    return tracer, outputs


def smoothness_in(function: Callable[[Tensor], Any], points: Tensor) -> Smoothness:
    """How smooth `function` is in its argument, as seen at `points`."""
    with torch.inference_mode(False):
        points = points.detach().clone().requires_grad_()
        try:
            return trace(lambda: function(points), [points])[0].found
        except (RuntimeError, ValueError):  # NumPy, for one, refuses a tensor that requires grad
            return Smoothness(jump="code that autograd cannot follow")
