"""`Problem`: the user's description of an equation, checked and compiled when it is built."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from bptorch.diffusions.base import Diffusion
from bptorch.diffusions.jumps import Jumps, with_jumps_apart
from bptorch.diffusions.volatility import vector_shapes
from bptorch.errors import ProblemError, brief, positive_number, unknown_name, whole_number
from bptorch.expressions.formula import MAX_DIM
from bptorch.expressions.function import Function
from bptorch.expressions.namespace import Namespace
from bptorch.expressions.symbolic import as_formula
from bptorch.problems.conditions import boundary_of
from bptorch.problems.domain import geometry_of, is_infinity
from bptorch.problems.equation import Equation, Steps
from bptorch.problems.events import Exercise, checked_events, with_dates
from bptorch.problems.geometry import Geometry
from bptorch.problems.model import Model, Steady
from bptorch.problems.steady import require_formulas_without_time
from bptorch.settings import refuse_transforms

PROBING_STEPS = 64  # Euler steps, on the paths by which a stored file recognises its problem


@dataclass(frozen=True, eq=False)
class Problem:
    """A semilinear parabolic equation on `[0, T) x R^d`, or in a domain::

        du/dt + mu . Du + 1/2 (sigma sigma^T) : D^2 u + f(t, x, u, Du) = 0,      u(T, .) = g.

    Each function is a formula, a torch callable or a constant. For a system, give dicts keyed by
    the names of its unknowns.

    Args:
        dim: the dimension `d`.
        horizon: the terminal time `T`; or `math.inf` for the steady state, which is the limit as
            `T` grows.
        diffusion: the process that gives `mu` and `sigma`.
        nonlinearity: `f`, of `u` and the plain gradient `Du`: a formula, a callable
            `f(t, x, u, Du)`, or built from `bp.u` and `bp.Du` with coefficients `c(t, x)`.
        terminal: `g(x)`.
        params: names that formulas may use: numbers, lists, tensors or other formulas.
        x0: the point that `estimate` uses by default.
        exact: the solution `u(t, x)` if it is known. It is only ever shown beside results.
        domain: a `Box`, a `Ball`, a `LevelSet` or a set made of those; by default all of space.
        boundary: the values `u(t, x)` on its boundary, 0 by default; a `Flux`, or "reflecting"
            for none; or on a box, "periodic" or `Faces`.
        events: a list of `Event` and `Exercise`. Those on one date happen in its order.
    """

    dim: int
    horizon: float
    diffusion: Any
    nonlinearity: Any
    terminal: Any
    _: KW_ONLY
    params: Mapping[str, Any] | None = None
    x0: Any = 0.0
    exact: Any = None
    domain: Any = None
    boundary: Any = None
    events: Any = None

    if TYPE_CHECKING:
        _model: Model = dataclasses.field(init=False)
        _x0: Function = dataclasses.field(init=False)
        _terminal: list[Function] = dataclasses.field(init=False)
        _exact: list[Function] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        refuse_transforms()
        self._freeze_arguments()
        x0, geometry, names = self._setting()
        each = (self._equation(names, geometry, unknown) for unknown in self._unknowns)
        equations, terminal = zip(*each, strict=True)
        steady = Steady() if names.is_steady else None
        model = Model(self.dim, names.horizon, equations, self._is_system, steady=steady)
        for equation in equations if steady else ():
            require_formulas_without_time(equation)
        exact = []
        if self.exact is not None:
            exact = [names.function(*self._entry("exact", unknown)) for unknown in self._unknowns]
        vars(self).update(_model=model, _x0=x0, _terminal=list(terminal), _exact=exact)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments or params replaced, as in `problem.replace(dim=50, c=0.1)`.

        The keywords are those of `load`. A change to the equation drops `exact`.
        """
        from bptorch.problems.data import build, changed

        return build(changed(arguments_of(self), changes))

    def terminal_at(self, x: Any = None) -> Tensor:
        """`g(x)`, for points as `estimate` takes them, and in the shape of its `value`."""
        return self._at(self._terminal, x, 0.0 if self._model.steady else self.horizon)

    def exact_at(self, x: Any = None, t: Any = 0.0) -> Tensor:
        """`exact` at points and times as `estimate` takes them, and in the shape of its `value`."""
        if not self._exact:
            raise ProblemError("This problem has no exact solution. Give it one, as exact=.")
        return self._at(self._exact, x, t)

    def _at(self, functions: list[Function], x: Any, t: Any) -> Tensor:
        from bptorch.problems.points import placement, query

        points, x, shape = query(self, x, t, placement(x, None, None))
        values = [
            function.rows(self._model.horizon - points.time_left, x) for function in functions
        ]
        return torch.stack(values, -1).reshape((*shape, len(values)) if self._is_system else shape)

    def _setting(self) -> tuple[Function, Geometry | None, Namespace]:
        """`x0`, the domain, and the names, whose callables are tried out within that domain."""
        if self.domain is None and self.boundary is not None:
            raise ProblemError("boundary needs a domain. Add one, such as Box(low, high).")
        params = self.params or {}
        has_jumps = any(isinstance(self._entry("diffusion", k)[1], Jumps) for k in self._unknowns)
        names = Namespace(
            self.dim, self.horizon, params, self._unknowns, self._is_system, has_jumps
        )
        x0 = names.function("x0", self.x0, vector_shapes(self.dim))
        if x0.field.varies:
            raise ProblemError("x0 must be a fixed point, and depends on t or x.")
        names.try_callables_at(x0.constant(names.x0).detach().expand(self.dim))
        geometry = geometry_of(self.domain, names)
        if geometry is not None:
            names.try_callables_at(*geometry.inner_line(names.x0))
        names.check_params()
        return x0, geometry, names

    def _freeze_arguments(self) -> None:
        """Check the plain arguments, and put read-only copies in the place of dicts."""
        dim = whole_number("dim", self.dim)
        if dim > MAX_DIM:
            raise ProblemError(f"dim may be {MAX_DIM} at most, not {brief(self.dim)}.")
        if not isinstance(self.params, Mapping | None):
            raise ProblemError(
                f"params must be a dict of names and values, not {brief(self.params)}."
            )
        state = vars(self)
        state.update(dim=dim, horizon=_horizon(self.horizon, dim), params=self.params or {})
        state.update(events=checked_events(self.events))
        for key, value in state.items():
            if isinstance(value, Mapping):
                state[key] = MappingProxyType(dict(value))
        if not self._unknowns:
            raise ProblemError("nonlinearity is an empty dict. Give one entry for each unknown.")

    @property
    def _is_system(self) -> bool:
        return isinstance(self.nonlinearity, Mapping)

    @property
    def _unknowns(self) -> list[str]:
        return list(self.nonlinearity) if self._is_system else ["u"]

    def _entry(self, key: str, unknown: str) -> tuple[str, Any]:
        """One unknown's share of an argument, with the name by which errors refer to it."""
        value = getattr(self, key)
        if not isinstance(value, Mapping):
            if self._is_system and key not in ("diffusion", "boundary"):
                raise ProblemError(
                    f"For a system, {key} must be a dict with the keys of nonlinearity."
                )
            return key, value
        for name in value:
            if name not in self._unknowns:
                raise unknown_name(f"key of {key}", name, self._unknowns)
        if unknown not in value:
            raise ProblemError(f"{key} has no entry for the unknown {unknown!r}. Add one.")
        return f"{key} of {unknown}", value[unknown]

    def _equation(
        self, names: Namespace, geometry: Geometry | None, unknown: str
    ) -> tuple[Equation, Function]:
        """One unknown's equation, and its `g` as it was given, without what happens at `T`."""
        label, diffusion = self._entry("diffusion", unknown)
        if not isinstance(diffusion, Diffusion):
            raise ProblemError(
                f"{label} must be a Diffusion such as Brownian(sigma=1), not {brief(diffusion)}."
            )
        f = names.polynomial(*self._entry("nonlinearity", unknown))
        terminal = names.function(*self._entry("terminal", unknown), timed=False)
        process, jumps = with_jumps_apart(diffusion, names)
        boundary, steps = None, Steps()
        if not process.is_exact:
            steps = Steps(process.given_step or names.horizon / PROBING_STEPS, are_exact=False)
        if geometry is not None:
            boundary = boundary_of(*self._entry("boundary", unknown), geometry, names)
        g, dates = terminal, None
        if self.events:
            g, dates = with_dates(self.events, names, unknown, terminal, process, boundary, f)
        equation = Equation(
            unknown, names.unknowns, self.dim, process, f, g, boundary, steps, jumps, dates
        )
        return equation, terminal

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (arguments_of(self),)


# What the library reads off a problem. These are functions, so that they add nothing to the public
# class.


def model_of(problem: Problem) -> Model:
    """The problem's equations, compiled."""
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem must be a Problem, not {brief(problem)}. For a name or a file, use bp.load."
        )
    return problem._model


def arguments_of(problem: Problem) -> dict[str, Any]:
    """The arguments that the problem was made of, with plain dicts for its read-only ones."""
    arguments = {}
    for field in dataclasses.fields(problem):
        value = getattr(problem, field.name)
        arguments[field.name] = dict(value) if isinstance(value, Mapping) else value
    arguments["params"] = {as_formula(name): each for name, each in arguments["params"].items()}
    return arguments


def given_terminal(problem: Problem, unknown: int) -> Function:
    """`g`, without what happens at `T`."""
    return problem._terminal[unknown % len(problem._terminal)]


def fixed_param(problem: Problem, name: str) -> np.ndarray:
    """The value of a param that is a number, a vector or a matrix."""
    names = problem._setting()[2]
    function = names.param(name)
    if function is None or function.field.varies:
        raise ProblemError(
            f"There is no derivative in {name}, which is a function. Give it a factor that is a "
            "param, and ask for the derivative in that."
        )
    return function.constant(names.x0).detach().numpy()


def x0_of(problem: Problem) -> Function:
    """`x0`, compiled."""
    return problem._x0


def has_exercise(problem: Problem) -> bool:
    """Whether the problem has an `Exercise`, even one that holds only at `T`."""
    return any(isinstance(each, Exercise) for each in problem.events or ())


def with_model(problem: Problem, model: Model, **changes: Any) -> Problem:
    """A stand-in for the problem within one call, which has other equations and no `exact`."""
    result = object.__new__(Problem)
    vars(result).update(vars(problem), _model=model, _exact=[], **changes)
    return result


def with_first_order_steps(problem: Problem) -> Problem:
    """The problem with the steps under which the samples of an older checkpoint were drawn."""
    model = problem._model
    equations = tuple(
        each.with_moves(each.diffusion.copy_with(keeps_first_order=True), each.steps)
        for each in model.equations
    )
    return with_model(problem, dataclasses.replace(model, equations=equations))


def default_point(problem: Problem, like: Tensor) -> Tensor:
    """`x0`, on the device and in the dtype of `like`."""
    return problem._x0.constant(like)


def exact_functions(problem: Problem) -> Sequence[Function]:
    """`exact` for each unknown; none if the problem has none."""
    return problem._exact


def exact_solution(problem: Problem, t: Tensor, x: Tensor) -> Tensor | None:
    """`exact` as `(n, unknowns)`, or `None` if the problem has none."""
    if not problem._exact:
        return None
    return torch.stack([function.rows(t, x) for function in problem._exact], -1)


def _rebuild(arguments: dict[str, Any]) -> Problem:
    return Problem(**arguments)


def _horizon(value: Any, dim: int) -> float:
    if is_infinity(value):
        return math.inf
    if isinstance(value, str):
        number = Namespace(dim, 0.0, {}, []).function("horizon", value).field.number
        value = value if number is None else number
    return positive_number("horizon", value)
