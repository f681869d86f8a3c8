"""A user's callable `f(t, x, u, Du)`, as a field.

Four arguments are `(t, x, u, Du)`, and three are `(t, x, u)`. Names that say otherwise are
followed, so `lambda u, Du: ...` works too. A system's callable takes all four, with `u` of shape
`(n, unknowns)` and `Du` of shape `(n, unknowns, d)`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions import callables
from bptorch.expressions import field as fields
from bptorch.expressions.field import Field
from bptorch.expressions.smoothness import trace

ROLES = ("t", "x", "u", "Du")
_GRADIENTS = {"du", "ux", "u_x", "dudx", "du_dx", "grad_u", "gradu", "nabla_u"}


@dataclass(frozen=True, eq=False)
class _Arranged:
    """The callable as a function of each unknown, then each gradient if it reads any, `t`, `x`."""

    function: Callable[..., Any]
    roles: tuple[str, ...]
    unknowns: int
    is_system: bool

    @property
    def called_as(self) -> str:
        """For `UserCall`'s message."""
        rows = f"(n, {self.unknowns})" if self.is_system else "(n,)"
        return f"({', '.join(self.roles)}), with u of shape {rows} and x"

    def __call__(self, *args: Tensor) -> Any:
        *leaves, t, x = args
        u, Du = leaves[: self.unknowns], leaves[self.unknowns :]
        if not Du:  # it was not seen to read them; if it ever does, the result shows it
            Du = [x.new_full((1, 1), math.nan).expand_as(x)] * self.unknowns
        given = {"t": lambda: t, "x": lambda: x}
        given |= {"u": lambda: self._together(u), "Du": lambda: self._together(Du)}
        return self.function(*(given[role]() for role in self.roles))

    def _together(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(tensors), 1) if self.is_system else tensors[0]


def as_field(
    name: str,
    function: Callable[..., Any],
    unknowns: Sequence[str],
    is_system: bool,
    line: Tensor,
    horizon: float,
) -> Field | None:
    """The callable as a field that reads the solution; `None` if it is one of `(t, x)` alone."""
    roles = _roles(name, callables.argument_names(function), unknowns, is_system)
    if roles is None:
        return None
    arranged = _Arranged(function, roles, len(unknowns), is_system)
    tried: list[Tensor] = []

    def trial_solution(x: Tensor) -> list[Tensor]:
        tried.append(x)
        return [x[:, 0] * 0 + 0.5] * len(unknowns) + [x * 0 + 0.1] * len(unknowns)

    call = callables.tried_out(name, arranged, [()], line, horizon, trial_solution, like=function)
    leaves = [fields.unknown_value(unknown) for unknown in unknowns]
    if "Du" in roles and _reads_gradient(arranged, tried[-1], horizon):
        leaves += [fields.unknown_gradient(unknown, line.shape[1]) for unknown in unknowns]
    return fields.node("call", *leaves, fields.TIME, fields.position(line.shape[1]), data=call)


def _roles(
    name: str, arguments: Sequence[str], unknowns: Sequence[str], is_system: bool
) -> tuple[str, ...] | None:
    """What each argument stands for."""
    named = [_role(argument, unknowns) for argument in arguments]
    if len(arguments) <= 2 and not {"u", "Du"}.intersection(named):
        return None
    by_place = ROLES[: len(arguments)]
    # `y` is a position in `f(t, y)`, and the solution in `f(t, x, y, z)`.
    pairs = zip(named, by_place, strict=False)
    is_in_place = all(role in (None, place) or (role, place) == ("x", "u") for role, place in pairs)
    roles: Sequence[str | None] = by_place if len(arguments) > 2 and is_in_place else named
    is_clear = None not in roles and len(set(roles)) == len(arguments)
    if not is_clear or (is_system and len(roles) < len(ROLES)):
        whole = ", where u has a column for each unknown" if is_system else ""
        raise ProblemError(
            f"{name} takes ({', '.join(arguments)}). Give it the arguments (t, x, u, Du){whole}."
        )
    return tuple(str(role) for role in roles)


def _role(argument: str, unknowns: Sequence[str]) -> str | None:
    word = argument.lower()
    names = {unknown.lower() for unknown in unknowns}
    meanings = {
        "t": callables.TIMES,
        "x": callables.POSITIONS,
        "u": {"u", *names},
        "Du": _GRADIENTS | {prefix + name for name in names for prefix in ("d", "grad_")},
    }
    return next((role for role, words in meanings.items() if word in words), None)


def _reads_gradient(arranged: _Arranged, x: Tensor, horizon: float) -> bool:
    """Whether any operation takes `Du`. Values cannot tell, since `f` may be flat where tried."""
    with torch.inference_mode(False):
        x = x.detach().clone()
        t, u = x.new_full((len(x),), horizon / 2), x.new_full((len(x),), 0.5)
        Du = torch.full_like(x, 0.1)
        if arranged.is_system:
            u, Du = (torch.stack([each] * arranged.unknowns, 1) for each in (u, Du))
        given = {"t": t, "x": x, "u": u, "Du": Du.requires_grad_()}
        try:
            tracer, _ = trace(lambda: arranged.function(*map(given.get, arranged.roles)), [Du])
        except (RuntimeError, ValueError):  # NumPy, for one, refuses a tensor that requires grad
            return True
    return tracer.reads_inputs
