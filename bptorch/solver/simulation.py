"""`simulate`: paths of a problem's process, with or without the feedback of a solution."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics import stepping
from bptorch.diffusions.jumps import require_few
from bptorch.errors import ProblemError, brief, whole_number, within_memory
from bptorch.execution.preparation import checked_seed
from bptorch.execution.threads import Threads
from bptorch.expressions.arrays import as_array
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.callables import with_users_callables
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.points import Points, checked_time_left, placement, query
from bptorch.problems.problem import Problem, model_of
from bptorch.problems.surrogate import Surrogate, surrogates_of
from bptorch.problems.terms import Place
from bptorch.settings import refuse_transforms

FEWEST_STEPS = 256  # to the last time, wherever the paths are not exact
BELOW_STABLE = 4  # times shorter than the longest stable step
CHUNK = 2**20  # coordinates that are moved at once


@within_memory()
def simulate(
    problem: Problem,
    times: Any,
    *,
    paths: int = 1000,
    x: Any = None,
    guide: Any = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str | None = None,
) -> Tensor:
    """Independent paths of the problem's process from the time 0, as `(paths, len(times), d)`.

    They are exact if the diffusion is, and there is neither a guide nor a boundary with values.
    Otherwise they take a given `step`, or at least 256 steps, whose bias is not measured. A path
    that leaves its domain stays on the boundary from then on. Autograd does not follow them.
    They make the moves of any events, each just after its date, and no event or right ends them.

    Args:
        times: at which the paths are wanted, in `[0, T]` and in any order.
        paths: how many.
        x: the start: a number, `(d,)` or `(paths, d)`; by default `problem.x0`.
        guide: a `Solution`, or any `v(t, x)`. The paths then have the further drift `f_Du(v, Dv)`,
            which in a control problem is the optimal feedback.
        seed, device, dtype: as in `estimate`.
    """
    refuse_transforms()
    model, count = model_of(problem), whole_number("paths", paths)
    _require_one_process(problem, guide)
    start, _, shape = query(problem, x, 0.0, placement(x, device, dtype))
    if shape not in ((), (1,), (count,)):
        raise ProblemError(
            f"x holds points of shape {shape}. Give one, or one for each of the {count:,} paths."
        )
    is_empty = isinstance(times, list | tuple) and not times
    if model.steady and not is_empty:
        latest = float(np.nan_to_num(as_array(times), posinf=0.0).max(initial=0.0))
        model = model.with_horizon(2 * latest or 1.0, model.steady)
        start = Points(model.at_start(start.x) / 2, start.x)
    time_left = checked_time_left(model.horizon, 0.0 if is_empty else times)
    if is_empty or time_left.dim() > 1 or not time_left.numel():
        raise ProblemError(f"times must be a list of at least one time, not {brief(times)}.")
    dates, order = np.unique(model.horizon - time_left.numpy(), return_inverse=True)
    start = start.repeat(count // len(start))
    with Threads(1, start.x.device, is_small=True) as threads:
        found = threads.call(_simulated, model, guide, start, dates, checked_seed(seed))
    return found[:, torch.from_numpy(order.reshape(-1)).to(found.device)]


def _require_one_process(problem: Problem, guide: Any) -> None:
    equations = model_of(problem).equations
    is_dict = hasattr(problem.diffusion, "values")
    has_one = not is_dict or len({id(each) for each in problem.diffusion.values()}) == 1
    if not has_one or len(set(map(_walls_and_moves, equations))) > 1:
        raise ProblemError(
            "The unknowns of this system have paths of their own. Simulate a problem with one."
        )
    if guide is not None and len(equations) > 1:
        raise ProblemError("A system has a feedback for each unknown. Guide a single equation.")


def _walls_and_moves(equation: Equation) -> Hashable:
    acts = equation.dates.acts if equation.dates else []
    moves = ((act.number, with_users_callables(act.move.field)) for act in acts if act.move)
    return str(equation.boundary and equation.boundary.as_data()), *moves


def _simulated(model: Model, guide: Any, start: Points, dates: np.ndarray, seed: int) -> Tensor:
    surrogates, model = surrogates_of(model, guide), stepping.settled(model, start, seed)
    if events := model.equations[0].dates:
        model = model.with_equation(0, model.equations[0].with_dates(events.only_moves()))
    # These paths have no weights. So jumps are proposed at their own rate, or at one above it.
    excess: list[Tensor] = []
    laws = [
        law._replace(least=0.0, excess=excess)
        if law.rate.field.varies
        else law._replace(proposed=float(law.rate.constant(start.x)))
        for law in model.equations[0].jumps
    ]
    while True:
        equation = model.equations[0].with_jumps([law for law in laws if law.proposed])
        noise = Noise(seed, (Purpose.SIMULATION,), start.x)
        mover = _Mover(Kernel(model.with_equation(0, equation), noise, start.x), surrogates)
        rows = max(CHUNK // model.dim, 1)
        chunks = [mover.paths(start.x[k : k + rows], dates) for k in range(0, len(start), rows)]
        largest = float(torch.stack(excess).max()) if excess else 0.0
        if largest <= 1:
            return torch.cat(chunks)
        excess.clear()
        laws = [
            law._replace(proposed=2 * largest * law.proposed) if law.rate.field.varies else law
            for law in laws
        ]
        for law in laws:
            require_few(law.proposed, float(dates[-1]))


@dataclass(frozen=True)
class _Mover:
    kernel: Kernel
    guide: Sequence[Surrogate]

    def paths(self, x: Tensor, dates: np.ndarray) -> Tensor:
        """From the time 0."""
        equation, longest = self.kernel.model.equations[0], self._longest(float(dates[-1]))
        has_left = torch.zeros_like(x[:, :1], dtype=torch.bool)
        found, now = [], 0.0
        for date in dates.tolist():
            steps = math.ceil((date - now) / longest - 1e-9) or int(date > now)
            for k in range(steps):
                h = (date - now) / steps
                y, survival = self._step(now + k * h, h, x)
                if equation.boundary and equation.absorbs:
                    leaves = (self.kernel.noise.uniform(len(x)) >= survival)[:, None]
                    _, at_wall = equation.boundary.nearest(y, lambda each: each.absorbs)
                    y = at_wall.where(leaves, y)
                    y, has_left = x.where(has_left, y), has_left | leaves
                x = y
            found.append(x)
            now = date
        return torch.stack(found, 1)

    def _longest(self, span: float) -> float:
        equation = self.kernel.model.equations[0]
        diffusion, is_bridge = equation.diffusion, equation.steps.are_exact and not equation.absorbs
        if is_bridge and not (self.guide or diffusion.freezes_drift):
            return math.inf
        usual = min(span / FEWEST_STEPS or math.inf, equation.steps.longest / BELOW_STABLE)
        return diffusion.given_step or usual

    def _step(self, t: float, h: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """The paths after it, and their chance to have stayed inside."""
        model, ones = self.kernel.model, x.new_ones(len(x))
        equation, here = model.equations[0], Points((model.horizon - t) * ones, x)
        b = self._feedback(Place(t * ones, x)) if self.guide else None
        if b is not None and not equation.diffusion.can_be_pushed:
            x = x + b * h
            x = x.clamp_min(0) if equation.diffusion.is_nonnegative else x
            here, b = Points(here.time_left, model.geometry.clamp(x) if model.geometry else x), None
        step = self.kernel.advance(0, here, h * ones, push=b)
        return step.position, step.if_alive(ones)

    def _feedback(self, place: Place) -> Tensor:
        v, Dv = self.guide[0].value_and_gradient(*place)
        with tracking(Dv) as (slope,):
            f = self.kernel.model.equations[0].f(place, [v], [slope])
            return gradient(f, slope, create_graph=False)
