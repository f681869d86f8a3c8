"""What the processes that take steps have in common: how a move is cut, and the loop over it."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.diffusions.process import Process
from bptorch.diffusions.volatility import by_columns
from bptorch.errors import ProblemError, positive_number
from bptorch.expressions.namespace import Namespace

MAX_STEPS = 100_000
STEP_SLACK = 1e-4  # of a step; without it, rounding would add a step to a whole number of them

S = TypeVar("S", bound="Stepped")


def steps_in(duration: Tensor, longest: float) -> Tensor:
    """The fewest equal steps, none longer than `longest`, that make up each duration."""
    return (duration / longest - STEP_SLACK).ceil().clamp_min(1)


class Cut(NamedTuple):
    """Each path's move as so many equal *blocks*, each of which is halved `halvings` times.

    Attributes:
        duration, blocks: `(n,)`, or `(1,)` if all the paths have the same.
        fewest, most: of the blocks.
    """

    duration: Tensor
    blocks: Tensor
    fewest: int
    most: int
    halvings: int

    @classmethod
    def of(cls, duration: Tensor, longest: float, halvings: int) -> "Cut":
        """The cut into the fewest blocks that are no longer than `longest`."""
        extremes = torch.stack(duration.detach().aminmax())
        shortest, latest, fewest, most = torch.cat([extremes, steps_in(extremes, longest)]).tolist()
        duration = duration[:1] if shortest == latest else duration
        return cls(duration, steps_in(duration, longest), int(fewest), int(most), halvings)

    @property
    def steps(self) -> Tensor:
        """How many steps each path takes."""
        return self.blocks * 2**self.halvings


class MoveNoise(Protocol):
    """The random numbers of one move, beside the normals of its steps."""

    def uniform(self, rows: int, /) -> Tensor:
        """Independent uniforms, which only this length of step sees."""

    def set_aside(self, columns: int) -> Tensor:
        """The normals of the whole move for the first Brownian motions. Steps get the others."""


class Stretch(NamedTuple):
    """Steps that the same paths take, which are the `rows`, or all if that is `None`.

    Attributes:
        h: the length of their steps, `(n, 1)` or `(1, 1)`.
        steps: the number of each step, and its normals.
    """

    rows: Tensor | None
    h: Tensor
    steps: Iterator[tuple[int, Tensor]]

    def of_rows(self, values: Tensor) -> Tensor:
        """The rows of the stretch's paths, from values for all the paths."""
        return values if self.rows is None else values.index_select(0, self.rows)


class Stepped(Process):
    """A process whose moves are made of steps. On its own, a move is a single step."""

    is_exact = False
    cut: Cut | None = None
    order = 1

    if TYPE_CHECKING:
        step: float | None
        noise: MoveNoise

    def __post_init__(self) -> None:
        if self.step is not None:
            object.__setattr__(self, "step", positive_number("step", self.step))

    def require_few_steps(self, names: Namespace) -> None:
        """Refuse a given step that is far too short for the horizon."""
        if self.step and names.horizon / self.step > MAX_STEPS:
            raise ProblemError(
                f"step = {self.step:g} needs over {MAX_STEPS} steps to the horizon. Raise it."
            )

    @property
    def given_step(self) -> float | None:
        return self.step

    def numbers_in_step(self, dim: int) -> float:
        """The work of one step of one path, in numbers."""
        return 2.0 * self.order * dim * self.step_cost() + 3

    def in_steps(self: S, cut: Cut, order: int, noise: MoveNoise) -> S:
        """A copy whose move is cut so, and made by its scheme of this weak order."""
        return self.copy_with(cut=cut, order=order, noise=noise)

    def march(
        self, state: list[Tensor], normal: Normal, cross: Callable[..., list[Tensor]]
    ) -> list[Tensor]:
        """The state after all the steps. `cross(stretch, *state)` takes those of one stretch."""
        cut = self.cut
        assert cut is not None
        h, per_block = cut.duration / cut.steps, 2**cut.halvings
        lengths = h.expand(len(state[0]))

        def steps(first: int, last: int, rows: Tensor | None) -> Iterator[tuple[int, Tensor]]:
            for k in range(first * per_block, last * per_block):
                z = normal(lengths)
                yield k, by_columns(z if rows is None else z.index_select(0, rows))

        state = cross(Stretch(None, h[:, None], steps(0, cut.fewest, None)), *state)
        for block in range(cut.fewest, cut.most):
            rows = (cut.blocks > block).nonzero()[:, 0]
            stretch = Stretch(rows, h[rows, None], steps(block, block + 1, rows))
            moved = cross(stretch, *map(stretch.of_rows, state))
            state = [old.index_copy(0, rows, new) for old, new in zip(state, moved, strict=True)]
        return state
