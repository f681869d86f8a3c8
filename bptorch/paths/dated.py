"""A move across dates, as the process's moves from one date to the next.

It meets the dates from its start on, and not one on which it ends. So moves that follow each other
meet every date once. The strategy's normals set where the Brownian motions end. A bridge fills in
the dates by bisection, so that the first spare Sobol columns give the path its broad shape.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from bptorch.expressions.calculus import gradient, pull_back, tracking
from bptorch.paths.indexing import take, where_true
from bptorch.paths.segment import BoundaryTerm, GradientWeight, MoveRequest, Segment
from bptorch.paths.spare import independent_normals
from bptorch.paths.step_noise import SHAPE_COLUMNS, bridged
from bptorch.paths.stretches import InStretches
from bptorch.paths.tally import MOVE_OVERHEAD
from bptorch.problems.dates import Dates, Passage

if TYPE_CHECKING:
    from bptorch.paths.kernel import Kernel

TINY = 1e-15  # stands for a `beta` of 0 that has a slope


class DatedMove(InStretches):
    """A move that meets those of the `dates` that lie on its way."""

    def __init__(self, request: MoveRequest, between: "Kernel", dates: Dates) -> None:
        super().__init__(request, between)
        self.dates = dates
        self._time_left, self._duration = _shared(self.start.time_left), _shared(request.duration)

    def run(self) -> Segment:
        """The paths at the end of the move."""
        r, s, x = self._time_left, self._duration, self.start.x
        first, after_start = self.dates.before(r), self.dates.up_to(r)
        last = self.dates.before(r - s)
        is_on_date = (first < after_start) & (first < last)

        def from_there(y: Tensor) -> Segment:
            return self._across(y, after_start, last)

        if not is_on_date.any():
            return from_there(x)
        if not self.request.with_weight:
            passage = self._at_start(first, is_on_date, x)
            return self._preceded_by(passage, from_there(passage.x))
        is_attached = torch.is_grad_enabled()
        with tracking(x) as (y,):
            passage = self._at_start(first, is_on_date, y)
        plain = Passage(*(p if p is None or is_attached else p.detach() for p in passage))  # type: ignore[arg-type]
        return self._with_slopes(passage, y, plain, from_there(plain.x))

    def _across(self, x: Tensor, first: Tensor, last: Tensor) -> Segment:
        """From `x`, through the dates `first:last`, of which none is at the start."""
        counts = (last - first).clamp_min_(0)
        fewest, most = torch.stack(counts.aminmax()).tolist()
        if not most and x is self.start.x:
            return self.between.advance(**self.request._asdict())
        r, s, on_dates = self._time_left, self._duration, self.dates.time_left(x)

        @functools.lru_cache(2 * most.bit_length() + 2)
        def elapsed(stretches: int) -> Tensor:
            """The time that has passed after so many of each path's stretches."""
            if not stretches:
                return torch.zeros_like(s)
            date = (first + stretches - 1).clamp_max_(len(on_dates) - 1)
            return torch.where(stretches <= counts, r - take(on_dates, date), s)

        normal, with_weight = self.request.normal, self.request.with_weight
        total = None if with_weight else normal(self.request.duration)
        now = self.begin(x)
        normals = self._bridge(total, elapsed, most + 1)
        for k in range(most + 1):
            drive = normal
            if k or not with_weight:
                drive = self.driven_by(self.of_rows(next(normals), now), now)
            h = self.of_rows((elapsed(k + 1) - elapsed(k)).expand(len(x)), now)
            now = self.stretch(now, h, drive)
            if k == most:
                break
            if k >= fewest:
                goes_on = now.x.new_zeros(self.families_going, dtype=torch.bool)
                now = self.only(now, goes_on.scatter_(0, now.family, self.of_rows(counts, now) > k))
            date = first + k if len(first) == 1 else self.of_rows(first, now) + k
            now = self.through(now, self._passage(date, now.x))
        return self.segment(now, is_weighted=True)

    def _bridge(
        self, total: Tensor | None, elapsed: Callable[[int], Tensor], stretches: int
    ) -> Iterator[Tensor]:
        """The normals of each stretch, given their `total`; or with none, of all but the first."""
        kin, columns, first = self.kin, self.columns, int(total is None)
        nodes = min(2 ** (stretches - 1).bit_length(), SHAPE_COLUMNS // columns + 1)
        table = self.spare.take((nodes - 1 + first) * columns)
        shape = table.normals(table.width) if table.width else None

        def fresh(node: int) -> Tensor:
            """Node 0 is the total, node 1 splits that, and node `k` has `2k` and `2k + 1` below."""
            place = (node - 1 + first) * columns
            if shape is not None and place + columns <= len(shape):
                return kin.spread(shape[place : place + columns].mT)
            return kin.spread(independent_normals(self.noise, kin.count, columns))

        def split(z: Tensor, low: int, high: int, node: int) -> Iterator[Tensor]:
            if high - low == 1:
                yield z
                return
            middle, before = (low + high) // 2, elapsed(low)
            share = ((elapsed(middle) - before) / (elapsed(high) - before)).nan_to_num(1.0)
            early, late = bridged(z, share.detach().clamp(0, 1)[:, None], fresh(node))
            yield from split(early, low, middle, 2 * node)
            yield from split(late, middle, high, 2 * node + 1)

        def stretch_by_stretch() -> Iterator[Tensor]:
            yield from split(fresh(0) if total is None else total, first, stretches, 1)

        return stretch_by_stretch()

    def _passage(self, date: Tensor, x: Tensor) -> Passage:
        self.tally.work += len(x) * self.dates.cost
        self.tally.overhead += MOVE_OVERHEAD
        return self.dates.passage(date, x)

    # A date on which the move starts

    def _at_start(self, date: Tensor, is_on_date: Tensor, x: Tensor) -> Passage:
        if is_on_date.all():
            return self._passage(date, x)
        rows = where_true(is_on_date)
        date = date if len(date) == 1 else take(date, rows)
        return Passage(x).in_rows(rows, self._passage(date, take(x, rows)))

    def _preceded_by(self, passage: Passage, later: Segment) -> Segment:
        """The segment that passes a date at its start, and then goes on as `later`."""
        survival = later.survival if passage.beta is None else later.if_alive(passage.beta)
        zeros = torch.zeros_like(later.duration)
        boundary = None
        if self.request.rate is not None:
            boundary = BoundaryTerm(passage.of(later.with_boundary(zeros)), None)
        return dataclasses.replace(later, survival=survival, boundary=boundary, pullback=None)

    def _with_slopes(self, passage: Passage, x: Tensor, plain: Passage, later: Segment) -> Segment:
        """`_preceded_by`, with the gradient weight and the boundary's gradient by the chain rule.

        The `passage` is a function of `x`, and `plain` holds its values.
        With the Jacobian `J` of the move, `Du = D alpha + u_after D beta + beta J^T Du_after`. So
        the weight is `D beta / beta + J^T W`.
        """
        is_attached, ones = torch.is_grad_enabled(), torch.ones_like(later.duration)
        D_alpha, D_beta = (
            torch.zeros_like(plain.x) if each is None else gradient(each, x, is_attached)
            for each in (passage.alpha, passage.beta)
        )

        def J_transposed(v: Tensor) -> Tensor:
            return v if passage.x is x else pull_back([passage.x], [v], x, is_attached)

        beta = ones if plain.beta is None else plain.beta
        beta = beta.where((beta != 0) | ~D_beta.any(1), TINY)
        W = D_beta / beta.where(beta != 0, 1.0)[:, None] + J_transposed(later.W.times(ones))
        segment = self._preceded_by(plain._replace(beta=beta), later)
        segment = dataclasses.replace(segment, weight=GradientWeight(W, ones))
        if segment.boundary is None:
            return segment
        slope = D_alpha + later.with_boundary(0 * ones)[:, None] * D_beta
        slope = slope + beta[:, None] * J_transposed(later.gradient_of(0 * ones))
        return dataclasses.replace(segment, boundary=segment.boundary._replace(gradient=slope))


def _shared(values: Tensor) -> Tensor:
    """The values, as `(1,)` if they are all the same."""
    is_one = not values.stride(0) or bool(torch.equal(*values.detach().aminmax()))
    return values[:1] if is_one and not values.requires_grad else values
