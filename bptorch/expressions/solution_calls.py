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
class _OfSolution(callables.Adapter):
    """Calls an `f`. Its leaves are each unknown, each gradient if it reads any, `t` and `x`."""

    roles: tuple[str, ...]
    unknowns: int
    is_system: bool

    @property
    def called_as(self) -> str:
        rows = f"(n, {self.unknowns})" if self.is_system else "(n,)"
        return f"({', '.join(self.roles)}), with u of shape {rows} and x"

    def __call__(self, *leaves: Tensor) -> Any:
        return self.function(*self.arguments(*leaves).values())

    def arguments(self, *leaves: Tensor) -> dict[str, Tensor]:
        """The callable's own arguments, in its order and keyed by their roles."""
        *of_solution, t, x = leaves
        u, Du = of_solution[: self.unknowns], of_solution[self.unknowns :]
        if not Du:  # it was not seen to read them; if it ever does, the result shows it
            Du = [x.new_full((1, 1), math.nan).expand_as(x)] * self.unknowns
        given = {"t": t, "x": x, "u": self._together(u), "Du": self._together(Du)}
        return {role: given[role] for role in self.roles}

    def _together(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(tensors), 1) if self.is_system else tensors[0]


def as_field(
    name: str,
    function: Callable[..., Any],
    unknowns: Sequence[str],
    is_system: bool,
    line: callables.TrialLine,
) -> Field | None:
    """The callable as a field that reads the solution; `None` if it is one of `(t, x)` alone."""
    roles = _roles(name, callables.argument_names(function), unknowns, is_system)
    if roles is None:
        return None
    adapter, dim = _OfSolution(function, roles, len(unknowns), is_system), len(line.start)
    u = [fields.unknown_value(unknown) for unknown in unknowns]
    Du = [fields.unknown_gradient(unknown, dim) for unknown in unknowns]
    place = fields.TIME, fields.position(dim)
    call, trial = callables.tried_out(name, adapter, [*u, *Du, *place], [()], line)
    if "Du" not in roles or not _reads_gradient(function, adapter.arguments(*trial)):
        Du = []
    return fields.node("call", *u, *Du, *place, data=call)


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


def _reads_gradient(function: Callable[..., Any], arguments: dict[str, Tensor]) -> bool:
    """Whether any operation takes `Du`. Values cannot tell, since `f` may be flat where tried."""
    with torch.inference_mode(False):
        given = {role: each.detach().clone() for role, each in arguments.items()}
        try:
            tracer, _ = trace(lambda: function(*given.values()), [given["Du"].requires_grad_()])
        except (RuntimeError, ValueError):  # NumPy, for one, refuses a tensor that requires grad
            return True
    return tracer.reads_inputs
