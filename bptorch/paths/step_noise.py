"""The normals of a move that takes several steps, and the same move at two lengths of step.

A strategy draws one row of normals for a move, and may pair, shift or stratify them. They set the
sum of the steps' normals. A Brownian bridge fills in the rest, first between the move's blocks and
then by halving each block again and again, as in Levy's construction. The coarsest of its normals,
which give the path its broad shape, are the move's spare Sobol columns. Each finer depth has a
stream of its own. So two runs whose steps differ by a halving follow the same Brownian paths.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.base import Normal
from bptorch.diffusions.stepped import Cut
from bptorch.diffusions.volatility import by_columns
from bptorch.paths.noise import Noise
from bptorch.paths.spare import NO_COLUMNS, Families, Kinship, Spare, independent_normals

SHAPE_COLUMNS = 64  # of Sobol points, for one move; further ones would cancel little error
_SPARE, _ASIDE, _DEPTH = range(3)  # streams

#: What the strategy's own normals drive.
Driven = Literal["the move", "the first step", "each step"]


class Resolution(NamedTuple):
    """How finely a kernel steps.

    Attributes:
        halvings: of each step.
        twin: "fine" or "coarse", in a pair of runs that differ by one halving.
    """

    halvings: int = 0
    twin: str | None = None


class StepNoise:
    """A `Normal` for the steps of one move, which must be asked for them in order.

    Args:
        given: the strategy's normals, `columns` for each particle.
        seed: of all the other random numbers. Twins have the same.
        driven: what `given` drives. The first step suits a gradient weight of that step, whose
            antithetic pair then shares the rest.

    Attributes:
        inner: a stream that twins draw alike from, whatever their steps.
        aside: a stream for numbers that depend on the steps, and so differ between twins.
    """

    def __init__(
        self,
        given: Normal,
        seed: int,
        families: Families,
        columns: int,
        duration: Tensor,
        cut: Cut,
        twin: str | None,
        driven: Driven = "the move",
    ) -> None:
        self._given, self._cut, self._drives_all = given, cut, driven == "each step"
        self._stream = functools.cache(lambda *key: Noise(seed, key, duration))
        self._kin, self._first_column = Kinship(families, duration), 0
        self.inner = self._stream(_SPARE)

        # The strategy's own normals come first, and so get the best of any Sobol columns.
        self._total = by_columns(given(duration)) if driven == "the move" else None
        first = (
            _first_steps(given, duration / cut.steps, twin) if driven == "the first step" else []
        )
        steps_of_fine = cut.most << (cut.halvings + (twin == "coarse"))
        wanted = min((steps_of_fine - (driven == "the move")) * columns, SHAPE_COLUMNS)
        table = families.reserve(wanted, self.inner) if steps_of_fine > 1 else NO_COLUMNS
        self._spare = Spare(table, self.inner, families.count)
        later = itertools.islice(self._all_steps(columns), len(first), None)
        self._steps = itertools.chain(first, later)

    @property
    def aside(self) -> Noise:
        return self._stream(_ASIDE)

    def uniform(self, rows: int) -> Tensor:
        """Independent uniforms, which only this length of step sees."""
        return self.aside.uniform(rows)

    def set_aside(self, columns: int) -> Tensor:
        """The normals of the whole move for the first Brownian motions. Steps get the others."""
        self._first_column = columns
        assert self._total is not None
        return self._total[:, :columns]

    def __call__(self, h: Tensor) -> Tensor:
        return self._given(h) if self._drives_all else next(self._steps)

    def _all_steps(self, columns: int) -> Iterator[Tensor]:
        total = self._total
        total = self._kin.spread(self._spare.normal(columns)) if total is None else total
        cut, total = self._cut, total[:, self._first_column :]
        # Blocks that all the paths have in pairs are halves of longer ones.
        doublings = (cut.most & -cut.most).bit_length() - 1 if cut.fewest == cut.most else 0
        blocks, depth = cut.most >> doublings, cut.halvings + doublings
        fresh = self._nodes(blocks, depth, total.shape[1])

        def halved(z: Tensor, level: int, place: int) -> Iterator[Tensor]:
            """Two halves have the normals `(Z +- fresh) / sqrt(2)`. `z` has all those factors."""
            if level == depth:
                yield z
                return
            change = self._kin.spread(fresh(level + 1, (blocks << level) - 1 + place))
            size = 2 ** ((level - depth) / 2)
            yield from halved(torch.add(z, change, alpha=size), level + 1, 2 * place)
            yield from halved(torch.sub(z, change, alpha=size), level + 1, 2 * place + 1)

        left = self._kin.of_families(cut.blocks.detach())[:, None] / 2**doublings
        rest = total * 2 ** (-depth / 2)
        for block in range(blocks - 1):
            share = self._kin.spread((left - block).clamp_min(1).reciprocal())
            z, rest = bridged(rest, share, self._kin.spread(fresh(0, block) * 2 ** (-depth / 2)))
            yield from halved(z, 0, block)
        yield from halved(rest, 0, blocks - 1)

    def _nodes(self, blocks: int, depth: int, columns: int) -> Callable[[int, int], Tensor]:
        """The normals of the bridge's nodes, by their depth and their number, coarsest first."""
        count = min((blocks << depth) - 1, self._spare.columns.width // columns)
        table = self._spare.columns.normals(count * columns) if count else None

        def fresh(level: int, node: int) -> Tensor:
            if table is not None and node < count:
                return table[node * columns : (node + 1) * columns].mT
            return independent_normals(self._stream(_DEPTH, level), self._kin.count, columns)

        return fresh


def _first_steps(given: Normal, h: Tensor, twin: str | None) -> list[Tensor]:
    """The normals of the steps that the strategy drives: one, or two halves in a fine twin."""
    if twin == "coarse":
        return [(given(h / 2) + given(h / 2)) * math.sqrt(0.5)]
    return [given(h) for _ in range(2 if twin else 1)]


def bridged(R: Tensor, share: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    """From the normal `R` of some time, those of its first `share` and of the rest.

    With `share = cos^2`, they are `cos R + sin fresh` and `sin R - cos fresh`. That is a rotation,
    so they are independent whatever the rounding.
    """
    cos, sin = share.sqrt(), (1 - share).sqrt()
    return torch.addcmul(R * cos, fresh, sin), torch.addcmul(R * sin, fresh, cos, value=-1)
