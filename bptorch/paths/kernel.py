"""The path kernel: the one place where particles move and the problem's functions meet them.

Every estimator and every probe is made of the same three acts:

    advance         X_s from (t, x), stopped at T, with the gradient weight W of that segment, its
                    chance to survive the boundary and the dates, and what those add on the way;
    stopped_value   g(X_T), and `pathwise_gradient` for its derivative in x;
    term_at         a term's coefficient c_l and directions b_i at the end of a segment.

The kernel counts the work and the memory of each. It knows nothing of trees, lifetimes or
sampling weights: those are what tell one estimator from another.
"""

import copy
import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from bptorch import halting
from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.stepped import Cut, Stepped
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths.dated import DatedMove
from bptorch.paths.indexing import sum_by, take
from bptorch.paths.jumping import JumpingMove
from bptorch.paths.meetings import Draws
from bptorch.paths.noise import Noise
from bptorch.paths.segment import BoundaryTerm, GradientWeight, Segment, TermValue
from bptorch.paths.sharing import SharedMoves
from bptorch.paths.spare import Families
from bptorch.paths.step_noise import Resolution, StepNoise
from bptorch.paths.stretches import COLUMNS
from bptorch.paths.tally import MOVE_OVERHEAD, OPERATION_OVERHEAD, Tally, particle_size
from bptorch.paths.tape import Tape
from bptorch.paths.walk import Walk
from bptorch.paths.walls import Walls
from bptorch.problems.dates import Dates
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Place, Term
from bptorch.settings import refuse_tangent

# A duration below this is rounding. The floor keeps the `s^(-1/2)` of `W` finite until a density
# cancels it.
SHORTEST = {torch.float32: 1e-24, torch.float64: 1e-200}
NO_TIME = 1e-6  # of the time left, for a move that is to cost next to nothing
#: In Gaussian steps: the further work of a step beside a boundary, and that of a contact with it.
WALL_COST, CONTACT_COST = 2.0, 8.0
STEPS_FOR_A_MOVE = 4  # of a burst, whose overhead together is that of a move


class Kernel:
    """Moves the particles of one batch, with the random numbers of `noise`."""

    def __init__(
        self,
        model: Model,
        noise: Noise,
        like: Tensor,
        resolution: Resolution = Resolution(),  # noqa: B008
        shared: SharedMoves | None = None,
        tape: Tape | None = None,
    ) -> None:
        self._shared, self._tape = shared, tape
        self.model = model
        self.noise = noise
        self.tally = Tally(like)
        self._resolution = resolution

    def with_steps(self, halvings: int) -> "Kernel":
        """A kernel on a fresh stream, whose steps are halved so often."""
        return self._another(self.noise.seed(), Resolution(halvings), self._tape)

    def twins(self, halvings: int) -> tuple["Kernel", "Kernel"]:
        """Kernels with `halvings` and `halvings - 1`, on the same Brownian paths.

        Run the fine one first: the coarse one replays its choices.
        """
        seed = self.noise.seed()
        tape = self._tape or Tape()
        coarse = self._another(seed, Resolution(halvings - 1, "coarse"), dataclasses.replace(tape))
        return self._another(seed, Resolution(halvings, "fine"), tape), coarse

    def on(self, model: Model) -> "Kernel":
        """The same kernel, with its stream and its tally, for another model."""
        result = copy.copy(self)
        result.model = model
        return result

    def _another(self, seed: int, resolution: Resolution, tape: Tape | None) -> "Kernel":
        like = self.tally.like
        return Kernel(self.model, Noise(seed, (), like), like, resolution, self._shared, tape)

    def chosen(self, rates: Tensor) -> Tensor:
        """Rates of sampling that depend on the paths. With a tape, they are those on it.

        Any rates leave an estimate unbiased, and with the same ones, twins grow the same trees.
        """
        return self._tape.chosen(rates) if self._tape else rates

    def place(self, points: Points) -> Place:
        """The points as `(t, x)`."""
        return Place(torch.rsub(points.time_left, self.model.horizon), points.x)

    def dates(self, unknown: int) -> Dates | None:
        """Those that this unknown's paths meet, if there are any."""
        dates = self.model.equations[unknown].dates
        dates = dates and dates.halved(self._resolution.halvings)
        return dates if dates and dates.count else None

    def between_dates(self, unknown: int) -> "Kernel":
        """The same kernel, for the moves from one date to the next."""
        equation = self.model.equations[unknown]
        result = self.on(self.model.with_equation(unknown, equation.with_dates(None)))
        if equation.stops_at_any_time:  # its dates are halved, and those cut the steps already
            steps, halvings = equation.steps, self._resolution.halvings
            steps = steps._replace(longest=steps.longest / 2**halvings)
            shorter = equation.with_dates(None).with_moves(equation.diffusion, steps)
            result.model, result._resolution = (
                self.model.with_equation(unknown, shorter),
                Resolution(),
            )
        return result

    def room(self, unknown: int) -> int:
        """How many of this unknown's particles the batch may hold at once."""
        return self.tally.room(self.model.equations[unknown].diffusion.step_cost())

    def require_room(self, unknown: int, particles: int) -> None:
        """Raise `BudgetError` if they are too many. Call it before gathering their positions."""
        self.tally.require_room(particles, self.model.equations[unknown].diffusion.step_cost())

    def advance(
        self,
        unknown: int,
        start: Points,
        duration: Tensor | None = None,
        *,
        with_weight: bool = False,
        normal: Normal | None = None,
        families: Families | None = None,
        push: Tensor | None = None,
        rate: Tensor | float | None = None,
        drives_each_step: bool = False,
    ) -> Segment:
        """Move each particle for its `duration`, and stop it at `T`.

        Args:
            duration: `(n,)`; by default all the time left.
            with_weight: whether the segment needs its gradient weight.
            normal: what drives the particles; by default independent normals.
            families: if particles share those.
            push: `(n, d)`, a drift to add, if the diffusion `can_be_pushed`.
            rate: the `a` of the `BoundaryTerm`, a number or `(n,)`; `None` if that is not needed.
            drives_each_step: whether `normal` is asked for every step, and not once for the move.
        """
        duration = start.time_left if duration is None else torch.minimum(duration, start.time_left)
        duration = duration.clamp_min(SHORTEST[duration.dtype])
        equation, families = self.model.equations[unknown], families or Families(len(start))
        diffusion, columns = equation.diffusion, self.model.noise_dimension(unknown)
        drive = normal or (lambda _: self.noise.normal(len(start), columns))
        if self._shared is not None and self._is_worth_sharing(unknown, with_weight):
            arguments = with_weight, drive, families, push, rate
            return self._shared_move(unknown, start, duration, *arguments)
        if dates := self.dates(unknown):
            parts = self._stretches(unknown, self.between_dates(unknown))
            move_across_dates = DatedMove(**parts, start=start, push=push, rate=rate, dates=dates)
            return move_across_dates.run(duration, drive, families, with_weight)
        if equation.jumps:
            between = self.model.with_equation(unknown, equation.with_jumps(equation.jumps[:-1]))
            parts = self._stretches(unknown, self.on(between))
            move_with_jumps = JumpingMove(**parts, start=start, push=push, rate=rate)
            return move_with_jumps.run(duration, drive, families, with_weight)

        # Half of a step's work is drawing its normals.
        step_work = (families.count / max(len(start), 1) + 1) / 2 * diffusion.step_cost()
        if diffusion.is_exact and equation.boundary is None:
            self.tally.work += len(start) * step_work
            self.tally.overhead += MOVE_OVERHEAD
            move = self._move(diffusion, self.place(start), duration, drive, with_weight, push)
            return _segment(unknown, start, duration, move, with_weight)

        is_walk = equation.is_walk(with_weight)
        walls = Walls(equation.boundary, diffusion) if equation.boundary else None
        has_term = rate is not None and walls is not None and walls.boundary.contributes
        longest = equation.steps.longest
        if has_term or equation.absorbs:
            longest = min(longest, equation.steps.at_walls)
        halvings, twin = self._resolution
        cut = Cut.of(duration, longest, halvings)
        leading = math.inf if drives_each_step else 1 if is_walk and with_weight else None
        noise = StepNoise(drive, self.noise.seed(), families, columns, duration, cut, twin, leading)
        if not is_walk:
            assert isinstance(diffusion, Stepped)
            stepped = diffusion.in_steps(cut, equation.steps.order, noise)
            steps = cut.most << halvings if cut.fewest == cut.most else float(cut.steps.mean())
            numbers = steps * stepped.numbers_in_step(self.model.dim)
            self.tally.work += len(start) * (step_work + numbers / particle_size(self.model.dim))
            self.tally.overhead += 2 * MOVE_OVERHEAD
            move = self._move(stepped, self.place(start), duration, noise, with_weight, push)
            return _segment(unknown, start, duration, move, with_weight)

        draws = _draws(noise.inner, families, columns) if has_term else None
        stepper = functools.partial(self._move, diffusion)
        walk = Walk(diffusion, stepper, walls, self.place(start), draws, noise.aside)
        walk.run(cut, noise, with_weight, push)
        self.tally.work += walk.steps * (step_work + WALL_COST * equation.absorbs + has_term)
        moves = walk.turns / STEPS_FOR_A_MOVE + walk.bursts * (1 + equation.absorbs + has_term)
        self.tally.overhead += moves * MOVE_OVERHEAD
        weight = None if walk.W is None else GradientWeight(walk.W, torch.ones_like(duration))
        segment = Segment(
            unknown, start, duration, walk.position, weight, None, walk.survival, walk.mirror
        )
        if rate is None or not has_term:
            return segment
        segment = dataclasses.replace(segment, contacts=walk.contacts())
        return dataclasses.replace(segment, boundary=self._boundary_term(segment, rate))

    def _is_worth_sharing(self, unknown: int, with_weight: bool) -> bool:
        """Whether others move alike, and the move is long and takes one row of normals."""
        equation = self.model.equations[unknown]
        if self.model.followers[equation.leader] < 2 or equation.diffusion.is_users:
            return False
        if equation.dates and equation.dates.rule:  # which is each variant's own
            return False
        if equation.jumps or equation.dates or equation.is_walk(with_weight):
            return not with_weight
        return not equation.diffusion.is_exact

    def _shared_move(
        self,
        unknown: int,
        start: Points,
        duration: Tensor,
        with_weight: bool,
        normal: Normal,
        families: Families,
        push: Tensor | None,
        rate: Tensor | float | None,
    ) -> Segment:
        """All that is random is drawn first, so that a kept move leaves the same streams."""
        equation, z, seed = self.model.equations[unknown], normal(duration), self.noise.seed()
        columns = families.reserve(COLUMNS, Noise(seed, (0,), start.x))

        def make() -> tuple[Segment, Tally]:
            own = Kernel(self.model, Noise(seed, (1,), start.x), start.x, self._resolution)
            return own.advance(
                unknown, start, duration, with_weight=with_weight, normal=lambda _: z, push=push,
                families=families._replace(reserve=lambda count, _: columns.split(count)[0]),
                rate=rate,
            ), own.tally  # fmt: skip

        proposals = tuple(law.proposed for law in equation.jumps)
        key = seed, equation.leader, equation.steps, proposals, self._resolution, with_weight
        inputs = z, start.time_left, start.x, duration, push, rate if equation.collects else None
        assert self._shared is not None
        segment, tally = self._shared.made((key, families.count), inputs, make)
        sharers = self.model.followers[equation.leader]
        self.tally.work += len(start) + tally.work / sharers
        self.tally.overhead += MOVE_OVERHEAD + tally.overhead / sharers
        return dataclasses.replace(segment, unknown=unknown)

    def _stretches(self, unknown: int, inner: "Kernel") -> dict[str, Any]:
        """The first arguments of `InStretches`, whose stretches this copy of the kernel makes."""
        model, seed = self.model, self.noise.seed()
        inner.noise, own = (Noise(seed, (key,), self.tally.like) for key in range(2))
        return {
            "between": functools.partial(inner.advance, unknown),
            "equation": model.equations[unknown],
            "horizon": model.horizon,
            "columns": model.noise_dimension(unknown),
            "noise": own,
            "tally": self.tally,
        }

    def _move(
        self,
        diffusion: Process,
        place: Place,
        duration: Tensor,
        normal: Normal,
        with_weight: bool,
        push: Tensor | None,
    ) -> Move:
        per_step = OPERATION_OVERHEAD * diffusion.operations_in_step()

        def drive(h: Tensor) -> Tensor:
            halting.check()
            self.tally.overhead += per_step
            return normal(h)

        if push is None:
            move = diffusion.move(*place, duration, drive, with_weight)
        else:
            move = diffusion.pushed(*place, duration, drive, with_weight, push)
        _require_move(move, place.x, with_weight, diffusion.class_name())
        return move

    def _boundary_term(self, segment: Segment, rate: Tensor | float) -> BoundaryTerm:
        """`sum_contacts weight (exp(a tau) value - c rate) + c (1 - survival)`, and its gradient.

        What paths lose at their contacts and what survives add up to 1, so any `c` that is fixed at
        the start leaves the mean alone. It is the value on the nearest face that is held.
        """
        boundary, count = self.model.equations[segment.unknown].boundary, len(segment)
        assert boundary is not None
        cost = max((each.value.cost for each in boundary.conditions), default=0.0)
        c = value = torch.zeros_like(segment.duration)
        if boundary.stops and segment.survival is not None:
            c = boundary.held_value(*self.place(segment.start)).detach().nan_to_num(0.0, 0.0, 0.0)
            value = c * (1 - segment.survival)
            self.tally.work += count * cost
        cost += boundary.Dv.cost if boundary.Dv and boundary.reflects else 0.0
        slope = None if segment.weight is None else segment.W.times(-segment.if_alive(c))
        for rows, duration, place, face, weight, W in segment.contacts:
            wall = boundary.at(face, *place)
            a = take(rate, rows) if isinstance(rate, Tensor) and rate.dim() else rate
            added = weight * ((a * duration).exp() * wall.value - take(c, rows) * wall.rate)
            value = value + sum_by(rows, added, count)
            if slope is not None and W is not None:
                slope = slope + sum_by(rows, added[:, None] * W, count)
            self.tally.work += len(rows) * (CONTACT_COST + cost)
        return BoundaryTerm(value, slope)

    def stopped_value(self, segment: Segment) -> Tensor:
        """`g(X_T)`, for a segment that ran to `T`; 0 as far as it met an absorbing boundary."""
        return segment.if_alive(self.g(segment.unknown, segment.position))

    def g(self, unknown: int, x: Tensor) -> Tensor:
        """The terminal value at any positions."""
        self.tally.work += len(x) * self.model.equations[unknown].terminal.cost
        return self.model.g(unknown, x)

    def pathwise_gradient(self, segment: Segment) -> tuple[Tensor, Tensor]:
        """`g(X_T)` and `J^T Dg(X_T)`, whose mean is `D E[g(X_T)]` if `g` does not jump."""
        assert segment.pullback is not None
        self.tally.work += 2 * len(segment) * self.model.equations[segment.unknown].terminal.cost
        attached = torch.is_grad_enabled()
        with tracking(segment.position) as (end,):
            g = self.model.g(segment.unknown, end)
            Dg = gradient(g, end, attached)
        return g, segment.pullback(Dg)

    def control(self, unknown: int, x: Tensor) -> Tensor:
        """`g(x)` at the start of a segment. `E[W] = 0`, so `g(x) W` is a free control variate.

        Where paths are absorbed that mean is not 0, and the `BoundaryTerm` has a control instead.
        """
        if not self.model.equations[unknown].has_control:
            return x.new_zeros(len(x))
        return self.g(unknown, x)

    def term_at(self, term: Term, segment: Segment) -> TermValue:
        """`c_l`, times the survival, and the `b_i` at the end of the segment."""
        self.tally.work += len(segment) * term.cost
        end = segment.end()
        place = self.place(end)
        birthplace = self.place(segment.start) if term.reads_birthplace else None
        coefficient = segment.if_alive(term.coefficient.rows(*place, self.noise.normal))
        return TermValue(end, coefficient, term.directions(place, birthplace))


def share_of_steps(model: Model) -> float:
    """Of a move's overhead, the part that doubles with its steps. That of a burst does not."""
    if model.geometry is None:
        return 1.0
    of_steps = 2 * model.steps_in_a_move() / STEPS_FOR_A_MOVE
    return of_steps / (of_steps + 1 + 2 * model.absorbs)


def _segment(
    unknown: int, start: Points, duration: Tensor, move: Move, with_weight: bool
) -> Segment:
    if not with_weight:
        return Segment(unknown, start, duration, move.position)
    assert move.weight is not None
    scale = torch.ones_like(duration) if move.scale is None else move.scale
    weight = GradientWeight(move.weight, scale)
    return Segment(unknown, start, duration, move.position, weight, move.pullback)


def _draws(noise: Noise, families: Families, columns: int) -> tuple[Draws, Tensor]:
    """What the contacts of a move need. Those of one path, or one family, share it."""
    for_face, for_time, for_roulette = families.spread(noise.uniform(families.count, 3)).unbind(1)
    normals = families.spread(noise.normal(families.count, 1 + columns))
    return Draws(for_face, for_time, normals[:, 0], normals[:, 1:]), for_roulette


def _require_move(move: object, x: Tensor, with_weight: bool, name: str) -> None:
    if not isinstance(move, Move) or move.position.shape != x.shape:
        raise ProblemError(f"{name}.move must return a Move whose position has the shape of x.")
    if move.position.is_complex():
        raise ProblemError(f"{name}.move gave complex positions. They must be real.")
    refuse_tangent(move.position)
    if with_weight and (move.weight is None or move.weight.shape != x.shape):
        raise ProblemError(
            "A gradient term or gradient=True needs a gradient weight of shape (n, d), and "
            f"{name}.move gives none. Return Move(position, weight)."
        )
