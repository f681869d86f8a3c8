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

import torch
from torch import Tensor

from bptorch import halting
from bptorch.diffusions.base import Move, Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.stepped import Cut, Stepped
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths.contacts import ContactSampler
from bptorch.paths.dated import DatedMove
from bptorch.paths.jumping import JumpingMove
from bptorch.paths.noise import Noise
from bptorch.paths.segment import GradientWeight, MoveRequest, Segment, TermValue
from bptorch.paths.sharing import SharedMoves, Tape, is_worth_sharing
from bptorch.paths.spare import Families
from bptorch.paths.step_noise import Driven, Resolution, StepNoise
from bptorch.paths.tally import MOVE_OVERHEAD, OPERATION_OVERHEAD, Tally, particle_size
from bptorch.paths.walk import Stepper, Walk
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
WALL_COST = 2.0  # the further work of a step beside a boundary, in Gaussian steps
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
        self.resolution = resolution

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

    def unshared(self, noise: Noise) -> "Kernel":
        """A kernel with the same steps and a tally of its own, which makes every move itself."""
        return Kernel(self.model, noise, self.tally.like, self.resolution)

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
        """The dates that this unknown's paths meet, if there are any."""
        dates = self.model.equations[unknown].dates
        dates = dates and dates.halved(self.resolution.halvings)
        return dates if dates and dates.count else None

    def between_dates(self, unknown: int) -> "Kernel":
        """The same kernel, for the moves from one date to the next."""
        equation = self.model.equations[unknown]
        undated, resolution = equation.with_dates(None), self.resolution
        if equation.stops_at_any_time:  # its dates are halved, and those cut the steps already
            longest = equation.steps.longest / 2**resolution.halvings
            undated = undated.with_moves(
                equation.diffusion, equation.steps._replace(longest=longest)
            )
            resolution = Resolution()
        result = self.on(self.model.with_equation(unknown, undated))
        result.resolution = resolution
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
            families: which particles share their random numbers, if any do.
            push: `(n, d)`, a drift to add, if the diffusion `can_be_pushed`.
            rate: the `a` of the `BoundaryTerm`, a number or `(n,)`; `None` if that is not needed.
            drives_each_step: whether `normal` is asked for every step, and not once for the move.
        """
        duration = start.time_left if duration is None else torch.minimum(duration, start.time_left)
        duration = duration.clamp_min(SHORTEST[duration.dtype])
        equation, columns = self.model.equations[unknown], self.model.noise_dimension(unknown)
        normal = normal or (lambda _: self.noise.normal(len(start), columns))
        families = families or Families(len(start))
        request = MoveRequest(unknown, start, duration, with_weight, normal, families, push, rate)

        if self._shared is not None and is_worth_sharing(self.model, request):
            return self._shared.segment(self, request)
        if dates := self.dates(unknown):
            return DatedMove(request, self.between_dates(unknown), dates).run()
        if equation.jumps:
            *others, last = equation.jumps
            between = self.on(self.model.with_equation(unknown, equation.with_jumps(others)))
            return JumpingMove(request, between, last).run()
        if equation.diffusion.is_exact and equation.boundary is None:
            self.tally.work += len(start) * _work_of_step(request, equation.diffusion)
            self.tally.overhead += MOVE_OVERHEAD
            return self._in_one_call(request, equation.diffusion, normal)
        if equation.is_walk(with_weight):
            return self._walked(request, drives_each_step)
        return self._stepped(request, drives_each_step)

    def _stepped(self, request: MoveRequest, drives_each_step: bool) -> Segment:
        """A move in free space, whose steps the diffusion takes by itself."""
        equation, dim = self.model.equations[request.unknown], self.model.dim
        assert isinstance(equation.diffusion, Stepped)
        driven: Driven = "each step" if drives_each_step else "the move"
        cut, noise = self._cut(request, equation.steps.longest, driven)
        diffusion = equation.diffusion.in_steps(cut, equation.steps.order, noise)

        steps = cut.most << cut.halvings if cut.fewest == cut.most else float(cut.steps.mean())
        of_steps = steps * diffusion.numbers_in_step(dim) / particle_size(dim)
        self.tally.work += len(request.start) * (_work_of_step(request, diffusion) + of_steps)
        self.tally.overhead += 2 * MOVE_OVERHEAD
        return self._in_one_call(request, diffusion, noise)

    def _walked(self, request: MoveRequest, drives_each_step: bool) -> Segment:
        """A move in single steps, each of which may meet the boundary."""
        equation, start = self.model.equations[request.unknown], self.place(request.start)
        diffusion, boundary, rate = equation.diffusion, equation.boundary, request.rate
        has_term = rate is not None and boundary is not None and boundary.contributes
        longest = equation.steps.longest
        if has_term or equation.absorbs:
            longest = min(longest, equation.steps.at_walls)
        driven: Driven = "the first step" if request.with_weight else "the move"
        cut, noise = self._cut(request, longest, "each step" if drives_each_step else driven)

        walls, sampler = Walls(boundary, diffusion) if boundary else None, None
        if walls and has_term:
            columns = self.model.noise_dimension(request.unknown)
            sampler = ContactSampler(walls, start, noise.inner, request.families, columns)
        walk = Walk(diffusion, self._mover(diffusion), walls, start, sampler, noise.aside)
        walk.run(cut, noise, request.with_weight, request.push)

        of_step = _work_of_step(request, diffusion) + WALL_COST * equation.absorbs + has_term
        moves = walk.turns / STEPS_FOR_A_MOVE + walk.bursts * (1 + equation.absorbs + has_term)
        self.tally.work += walk.steps * of_step
        self.tally.overhead += moves * MOVE_OVERHEAD

        segment = _segment(request, Move(walk.position, walk.W), walk.survival, walk.mirror)
        if sampler is None or rate is None:
            return segment
        segment = dataclasses.replace(segment, contacts=walk.contacts())
        term = sampler.boundary_term(segment, rate, self.tally)
        return dataclasses.replace(segment, boundary=term)

    def _cut(self, request: MoveRequest, longest: float, driven: Driven) -> tuple[Cut, StepNoise]:
        """The steps of a move, none longer than `longest` before any halving, and their normals."""
        halvings, twin = self.resolution
        cut = Cut.of(request.duration, longest, halvings)
        seed, columns = self.noise.seed(), self.model.noise_dimension(request.unknown)
        return cut, StepNoise(
            request.normal, seed, request.families, columns, request.duration, cut, twin, driven
        )

    def _in_one_call(self, request: MoveRequest, diffusion: Process, normal: Normal) -> Segment:
        """A move that the diffusion makes from its start to its end."""
        mover, start = self._mover(diffusion), self.place(request.start)
        move = mover(start, request.duration, normal, request.with_weight, request.push)
        return _segment(request, move)

    def _mover(self, diffusion: Process) -> Stepper:
        """The diffusion's move, with its overhead counted and its result checked."""
        per_step, name = OPERATION_OVERHEAD * diffusion.operations_in_step(), diffusion.class_name()

        def mover(
            place: Place, duration: Tensor, normal: Normal, with_weight: bool, push: Tensor | None
        ) -> Move:
            def counted(h: Tensor) -> Tensor:
                halting.check()
                self.tally.overhead += per_step
                return normal(h)

            if push is None:
                move = diffusion.move(*place, duration, counted, with_weight)
            else:
                move = diffusion.pushed(*place, duration, counted, with_weight, push)
            _require_move(move, place.x, with_weight, name)
            return move

        return mover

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
    """The share of a move's overhead that doubles with its steps, as that of a burst does not."""
    if model.geometry is None:
        return 1.0
    of_steps = 2 * model.steps_in_a_move() / STEPS_FOR_A_MOVE
    return of_steps / (of_steps + 1 + 2 * model.absorbs)


def _work_of_step(request: MoveRequest, diffusion: Process) -> float:
    """Of one particle. Half of it is drawing the normals, which a family does only once."""
    return (request.families.count / max(len(request.start), 1) + 1) / 2 * diffusion.step_cost()


def _segment(
    request: MoveRequest, move: Move, survival: Tensor | None = None, mirror: Tensor | None = None
) -> Segment:
    unknown, start, duration, with_weight, *_ = request
    weight, pullback = None, None
    if with_weight:
        assert move.weight is not None
        scale = torch.ones_like(duration) if move.scale is None else move.scale
        weight, pullback = GradientWeight(move.weight, scale), move.pullback
    return Segment(unknown, start, duration, move.position, weight, pullback, survival, mirror)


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
