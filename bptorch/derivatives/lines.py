"""*Lines*: the bumped problems and points whose difference is one derivative."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.derivatives import scales
from bptorch.derivatives.request import GRADIENT, HESSIAN, TIME, Request
from bptorch.derivatives.stencils import NODES, Stencil, offsets
from bptorch.diagnostics import stepping
from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.pulses import abrupt_times
from bptorch.errors import ProblemError
from bptorch.expressions.function import describe_place
from bptorch.problems.dates import Dates
from bptorch.problems.defect import defect_model
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.problem import default_point, model_of

MOST_HALVINGS = 12  # of a bump, in search of one that fits
MOST_LINES = 1000  # of one derivative


class Node(NamedTuple):
    """One bumped problem, at all the call's points."""

    model: Model
    points: Points


class Line(NamedTuple):
    """A node for each column of the stencil, or `None` for one without weight.

    Attributes:
        scale: `(points,)`, on which the solution is thought to vary along it.
        leader: the unbumped node, if the others are too unlike it for the run's tuning. It then
            chooses the rates at which all of them branch.
    """

    nodes: list[Node | None]
    stencil: Stencil
    scale: Tensor
    leader: Node | None = None


@dataclass(frozen=True)
class Lines:
    """Makes the lines of one run. Each bump is this `share` of its scale."""

    request: Request
    paths: PilotPaths
    share: float

    @property
    def _points(self) -> Points:
        return self.paths.query

    def of(self, name: str, order: int = 1) -> list[Line]:
        """A line for each entry of a derivative; at `order` 2, also for each pair of axes."""
        count = self.paths.model.dim if name == HESSIAN else self.request.entries(name)
        if (count * (count + 1) // 2 if order == 2 else count) > MOST_LINES:
            raise ProblemError(
                f"The derivative in {name} would need over {MOST_LINES:,} differences here, since "
                "it cannot be taken along the path. Ask for fewer entries."
            )
        if name == TIME:
            return [self._in_time()]
        if name in (GRADIENT, HESSIAN):
            return [*self._in_space(order)]
        return [
            self._in_param(name, unit.reshape(self.request.shape(name))) for unit in np.eye(count)
        ]

    def _in_space(self, order: int) -> Iterator[Line]:
        """In a pair of coordinates, each is bumped as far as it is alone, and to the same side."""
        points, scale, steps = self._points, scales.in_space(self.paths), []

        def along(direction: Tensor, h: Tensor, scale: Tensor) -> tuple[Line, Tensor]:
            def moved(by: Tensor) -> Points:
                return Points(points.time_left, points.x + by[:, None] * direction)

            h, side = self._fitted(h, lambda by: _is_inside(self.paths.model, moved(by).x))
            line = _line(lambda by: Node(self.paths.model, moved(by)), h, side, order, scale)
            return line, (h * side.where(side != 0, 1.0))[:, None] * direction

        for unit, own in zip(
            torch.eye(len(scale.T), device=scale.device).to(scale), scale.T, strict=True
        ):
            line, step = along(unit, self.share * own, own)
            steps.append(step)
            yield line
        for first, second in itertools.combinations(steps * (order == 2), 2):
            ones = torch.ones_like(points.time_left)
            yield along(first + second, ones, ones)[0]

    def _in_time(self) -> Line:
        model, r, x = self.paths.model, self._points.time_left, self._points.x

        # An equation that does not change in time has a solution before the time 0 too.
        is_autonomous = not any(each.changes_in_time for each in model.equations)
        earliest = math.inf if is_autonomous and not model.surrogates else model.horizon
        earliest = float(r.max()) if _is_tied_to_times(model) else earliest

        abrupt = r.new_tensor(abrupt_times(self.paths.model.original, self.paths))
        abrupt_after = functools.partial(torch.bucketize, boundaries=abrupt, right=True)

        def is_allowed(by: Tensor) -> Tensor:
            """Between the same two dates or abrupt times. One that it is on is still to come."""
            fits = (r - by <= earliest) & ((r - by > 0) | (by == 0))
            fits &= abrupt_after(r - by) == abrupt_after(r.contiguous())
            for dates in (each.dates for each in model.equations if each.dates):
                fits &= dates.before(r - by) == dates.before(r)
            return fits

        def node(by: Tensor) -> Node:
            stretch = float((r - by).max() / r.max()) if r.any() and (r - by).any() else 1.0
            return Node(self._like_own(self.paths.model.original, stretch), Points(r - by, x))

        scale = scales.in_time(model, self._points)
        return _line(node, *self._fitted(self.share * scale, is_allowed), 1, scale)

    def _in_param(self, name: str, unit: np.ndarray) -> Line:
        request, points = self.request, self._points
        known: dict[float, Node | None] = {}

        def node(by: Tensor) -> Node | None:
            """`None` if the param cannot have that value."""
            if (size := float(by[0])) not in known:
                try:
                    known[size] = self._bumped(request.bumped(name, size * unit))
                except ProblemError:
                    known[size] = None
            return known[size]

        def is_allowed(by: Tensor) -> Tensor:
            found = node(by)
            fits = found is not None and bool(_is_inside(found.model, found.points.x).all())
            fits = fits and found is not None and self._keeps_order_of_dates(found.model)
            return torch.full_like(by, fits, dtype=torch.bool)

        probe, bump = request.probed(name, unit)
        own = request.size(name, unit)
        probed = model_of(probe.problem)
        self._require_same_steps(name, probed)
        self._require_fixed_dates(name, probed)
        size = scales.of_param(
            self.paths, self.paths.model.original, self._moving_alike(probed), bump, own
        )
        scale = torch.full_like(points.time_left, size)
        line = _line(node, *self._fitted(self.share * scale, is_allowed), 1, scale)
        is_far = self.share * size > own
        return line._replace(leader=Node(self.paths.model, points) if is_far else None)

    def _fitted(self, h: Tensor, is_allowed: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """For each point, a bump and a side for which all the nodes are allowed.

        Bumps are powers of two, so that the nodes' rounding hardly changes them.
        """
        h, side = h.log2().round().exp2(), torch.full_like(h, torch.nan)
        for _ in range(MOST_HALVINGS):
            for choice in (0.0, 1.0, -1.0):
                each = offsets(h, torch.full_like(h, choice)).unbind(1)
                fits = torch.stack([*map(is_allowed, each)]).all(0)
                side = side.masked_fill(side.isnan() & fits, choice)
                if not side.isnan().any():
                    return h, side
            h = h.where(~side.isnan(), h / 2)
        t, x = self.paths.kernel.place(self._points[side.isnan().nonzero()[0]])
        raise ProblemError(
            f"A derivative has no room for its differences at {describe_place(t[0], x[0])}. Ask "
            "for a point that is clear of the boundary and of the dates."
        )

    # Bumped models

    def _bumped(self, request: Request) -> Node:
        x = self._points.x
        if request.follows_x0:
            new, old = (default_point(each.each[0], x).detach() for each in (request, self.request))
            x = x + (new - old)
        return Node(self.bumped_model(request), Points(self._points.time_left, x))

    def bumped_model(self, request: Request) -> Model:
        """The model of a bumped request, as the run would sample it."""
        return self._like_own(model_of(request.problem), 1.0)

    def _like_own(self, model: Model, stretch: float) -> Model:
        """The model with the run's surrogates, and its steps stretched by this factor."""
        model, own = self._moving_alike(model, stretch), self.paths.model
        if not own.surrogates:
            return model
        surrogates = [
            v.under(each) for v, each in zip(own.surrogates, model.equations, strict=True)
        ]
        return defect_model(model, surrogates)

    def _moving_alike(self, model: Model, stretch: float = 1.0) -> Model:
        own = self.paths.model.original
        model = model.with_horizon(own.horizon, own.steady) if own.steady else model
        pairs = zip(model.equations, own.equations, strict=True)
        return dataclasses.replace(model, equations=tuple(_like(*pair, stretch) for pair in pairs))

    def _keeps_order_of_dates(self, bumped: Model) -> bool:
        """Whether no date has passed another date, or the time of a point. `u` may jump there."""
        r = self._points.time_left
        return all(
            new.order() == old.order() and bool((new.before(r) == old.before(r)).all())
            for old, new in _moved_dates(self.paths.model, bumped)
        )

    def _require_fixed_dates(self, name: str, bumped: Model) -> None:
        if _is_tied_to_times(self.paths.model) and _moved_dates(self.paths.model, bumped):
            raise ProblemError(
                f"{name} moves a date, and a rule for stopping or a learned surrogate holds only "
                f"for its own dates. Take the difference of two runs with other values of {name}."
            )

    def _require_same_steps(self, name: str, bumped: Model) -> None:
        is_exact = bumped.geometry is not None and self.paths.model.original.is_exact
        if is_exact and not stepping.settled(bumped, self._points, self.paths.seed).is_exact:
            raise ProblemError(
                f"The paths are exact at this value of {name}, and need steps at any other. Ask "
                "for the derivative at a value that is a little off, such as 1e-6 for 0."
            )


def _is_tied_to_times(model: Model) -> bool:
    """Whether it has a rule or a surrogate that is only for the call's own times and dates."""
    return model.has_rights or any(each.is_learned for each in model.surrogates)


def _moved_dates(model: Model, bumped: Model) -> list[tuple[Dates, Dates]]:
    """The dates before and after a bump, of each unknown for which they differ."""
    pairs = ((a.dates, b.dates) for a, b in zip(model.equations, bumped.equations, strict=True))
    return [(a, b) for a, b in pairs if a and b and not np.array_equal(a.times, b.times)]


def _like(equation: Equation, own: Equation, stretch: float) -> Equation:
    """A bumped equation, with all that the run has settled about the moves of its `own`."""
    flags = {name: getattr(own.diffusion, name) for name in ("is_degenerate", "keeps_first_order")}
    steps = own.steps._replace(longest=own.steps.longest * stretch)
    result = equation.with_moves(equation.diffusion.copy_with(**flags), steps)
    laws = zip(equation.jumps, own.jumps, strict=True)
    result = result.with_jumps([a._replace(proposed=b.proposed, least=b.least) for a, b in laws])
    if equation.boundary and own.boundary:
        boundary = dataclasses.replace(equation.boundary, pulses=own.boundary.pulses)
        result = result.with_boundary(boundary)
    if equation.dates and own.dates:
        span = min(own.dates.span * stretch, own.dates.horizon)
        unbumped = {act.number: act for act in own.dates.acts}
        smooth = (a for a in equation.dates.acts if not any(f.may_jump for f in a.functions()))
        deciding = {act: unbumped.get(act.number, act) for act in smooth}
        dates = dataclasses.replace(equation.dates, span=span, deciding=deciding)
        result = result.with_dates(dates)
    return result


def _is_inside(model: Model, x: Tensor) -> Tensor:
    fits = torch.ones_like(x[:, 0], dtype=torch.bool)
    for equation in model.equations:
        if equation.boundary:
            fits &= (equation.boundary.geometry.clamp(x) == x).all(1)
        if equation.diffusion.is_nonnegative:
            fits &= (x >= 0).all(1)
    return fits


def _line(
    node: Callable[[Tensor], Node | None], h: Tensor, side: Tensor, order: int, scale: Tensor
) -> Line:
    stencil = Stencil.of(h, side, order)
    is_used = (stencil.weights != 0).any(0).tolist()
    nodes = [node(stencil.offsets[:, k]) if is_used[k] else None for k in range(NODES)]
    return Line(nodes, stencil, scale)
