"""What estimates on the same random numbers have in common: their moves, and their choices.

The variants of a problem draw the same random numbers. So where their params do not move the paths,
each asks for the moves that the first one did. `SharedMoves` keeps those that take steps or jumps.
A `Tape` keeps the rates of sampling that one estimate chose, so that others grow the same trees.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from bptorch.paths.noise import Noise
from bptorch.paths.segment import MoveRequest, Segment
from bptorch.paths.stretches import COLUMNS
from bptorch.paths.tally import MOVE_OVERHEAD, Tally
from bptorch.problems.model import Model

if TYPE_CHECKING:
    from bptorch.paths.kernel import Kernel

Input = Tensor | float | None


def is_worth_sharing(model: Model, request: MoveRequest) -> bool:
    """Whether other unknowns move alike, and the move is long and takes one row of normals."""
    equation = model.equations[request.unknown]
    if model.followers[equation.leader] < 2 or equation.diffusion.is_users:
        return False
    if equation.dates and equation.dates.rule:  # which is each variant's own
        return False
    if equation.jumps or equation.dates or equation.is_walk(request.with_weight):
        return not request.with_weight
    return not equation.diffusion.is_exact


class _Made(NamedTuple):
    inputs: Sequence[Input]
    segment: Segment
    tally: Tally


class SharedMoves:
    """The moves that the kernels of one batch have made."""

    def __init__(self) -> None:
        self._made: dict[Hashable, _Made] = {}

    def segment(self, kernel: "Kernel", request: MoveRequest) -> Segment:
        """The move, which is made only if none has been made from the same inputs."""
        unknown, start, duration, with_weight, normal, families, push, rate = request
        equation = kernel.model.equations[unknown]

        # All that is random is drawn first, so that a kept move leaves the same streams.
        z, seed = normal(duration), kernel.noise.seed()
        columns = families.reserve(COLUMNS, Noise(seed, (0,), start.x))

        proposals = tuple(law.proposed for law in equation.jumps)
        law_of_paths = equation.leader, equation.steps, proposals, kernel.resolution
        key = seed, law_of_paths, with_weight, families.count
        inputs = z, start.time_left, start.x, duration, push, rate if equation.collects else None
        made = self._made.get(key)
        if made is None or not all(map(_are_equal, made.inputs, inputs)):
            families = families._replace(reserve=lambda count, _: columns.split(count)[0])
            drawn = request._replace(normal=lambda _: z, families=families)
            maker = kernel.unshared(Noise(seed, (1,), start.x))
            made = self._made[key] = _Made(inputs, maker.advance(**drawn._asdict()), maker.tally)

        sharers = kernel.model.followers[equation.leader]
        kernel.tally.work += len(start) + made.tally.work / sharers
        kernel.tally.overhead += MOVE_OVERHEAD + made.tally.overhead / sharers
        return dataclasses.replace(made.segment, unknown=unknown)


def _are_equal(first: Input, second: Input) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and first == second
    if first.requires_grad or second.requires_grad:  # each needs a graph of its own
        return False
    if first.dim() and first.shape == second.shape and not (first.stride(0) or second.stride(0)):
        first, second = first[:1], second[:1]
    if first.shape != second.shape:
        return False
    return not first.numel() or bool((first - second).abs_().amax() == 0)  # `equal` is far slower


@dataclass
class Tape:
    """Rates of sampling, in the order in which they were chosen. Any rates are without bias."""

    rates: list[Tensor] = field(default_factory=list)
    place: int = 0

    def rewound(self) -> "Tape":
        """The same tape, to be read from its start."""
        return Tape(self.rates)

    def chosen(self, own: Tensor) -> Tensor:
        """The next rates on the tape. At its end, the caller's `own` are added and returned."""
        if self.place == len(self.rates):
            self.rates.append(own)
        kept, self.place = self.rates[self.place], self.place + 1
        return kept if kept.shape == own.shape else own
