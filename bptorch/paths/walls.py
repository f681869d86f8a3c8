"""Steps beside a boundary: their gaps from it, and the weight that it leaves them.

Between its ends a step is taken to be a Brownian bridge with one `sigma`, and each face to be a
plane. Pairs of faces are taken to be independent. Where all that is so, nothing here has an error;
elsewhere it vanishes with the step.

A step that a face mirrors is the free bridge, folded. It has that bridge's local time `L` at the
face, which discounts it by `exp(-rate L)`. A face that is held is the limit of a large rate.

At a curved face the first order of that error cancels, given two things. Each end's gap is its own
distance from the face in the metric of the noise. And a bridge meets the face where it is itself
nearest to it, which is not where the chord is.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.process import Process
from bptorch.diffusions.volatility import times, transposed
from bptorch.expressions.calculus import gradient, tracking
from bptorch.paths import bridges
from bptorch.problems.boundary import Boundary
from bptorch.problems.geometry import BoxGeometry, Geometry
from bptorch.problems.solids import squares


class Chords(NamedTuple):
    """`n` steps of lengths `h`, from `x` to `y`, which may be outside. `t` gave their `sigma`."""

    t: Tensor
    h: Tensor
    x: Tensor
    y: Tensor


class Gaps(NamedTuple):
    """The distances of `n` steps from `k` pairs of faces.

    Attributes:
        spread: `(n, k)`, each step's standard deviation across each pair.
        start, end: `(n, 2, k)`, its distances from the faces in those units.
        rates: of the faces, if any has one.
    """

    spread: Tensor
    start: Tensor
    end: Tensor
    rates: Tensor | None

    def nearness(self) -> Tensor:
        """The sum over the faces of each step's chance to meet that face, were it the only one."""
        return bridges.chance_to_meet(self.start, self.end).sum((1, 2))


@dataclass(frozen=True)
class Walls:
    """The boundary as one unknown's steps meet it."""

    boundary: Boundary
    diffusion: Process

    @functools.cached_property
    def chart(self) -> Geometry:
        """The domain in the coordinates in which steps are bridges: `x`, or else `log x`."""
        geometry = self.boundary.walls
        may_be_logarithmic = self.diffusion.is_logarithmic and self.boundary.only_stops
        if may_be_logarithmic and isinstance(geometry, BoxGeometry):
            return geometry.in_logarithms or geometry
        return geometry

    @property
    def _is_logarithmic(self) -> bool:
        return self.chart is not self.boundary.walls

    @property
    def _has_opposite(self) -> bool:
        return isinstance(self.chart, BoxGeometry) and self.chart.has_opposite_faces

    def sigma(self, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """The `sigma` of a step of length `h`, in the chart."""
        if self._is_logarithmic:
            x = torch.ones_like(x)
        return self.diffusion.sigma_of_step(t, x, h)

    def gaps(self, steps: Chords, sigma: Tensor | None = None) -> Gaps:
        """The gaps of the steps. `sigma` is theirs, if the caller has it already."""
        sigma = self.sigma(steps.t, steps.x, steps.h) if sigma is None else sigma
        start = self.chart.gaps(steps.x)
        end = self.chart.gaps_after(steps.x, start, steps.y)
        # With a little noise, a step that has none still meets a face where its chord does.
        across = (start - end).detach().nan_to_num_(0.0, 0.0, 0.0).abs_().amax(1)
        if not self.chart.is_flat:  # a level set's gap is far too large where its gradient is small
            across = torch.minimum(across, squares((steps.y - steps.x).detach()).sqrt()[:, None])
        least = (across * (2 / bridges.FAR)).clamp_min_(bridges.TINY)

        def spread_at(x: Tensor) -> Tensor:
            per_time = torch.atleast_2d(self.chart.variances(sigma, x))
            variance = (per_time.mT.contiguous() * steps.h).mT  # in the layout of the gaps
            return variance.clamp_min(least.square()).sqrt()

        if self.chart.is_flat or not sigma.dim():
            spread = at_end = spread_at(steps.x)
        else:
            spread, at_end = (
                spread_at(self._halfway_to_wall(x.detach(), sigma.detach()))
                for x in (steps.x, steps.y)
            )
        rates = self.boundary.rates_beside(steps.t + steps.h / 2, steps.x.detach())
        return Gaps(spread, bridges.scaled(start, spread), bridges.scaled(end, at_end), rates)

    def _halfway_to_wall(self, x: Tensor, sigma: Tensor) -> Tensor:
        """The point halfway along the likeliest way from `x` to a curved face."""
        face, gap = self.chart.nearest_face(x), self.chart.gaps(x)[:, 0]
        return x - gap / 2 * likeliest_way(sigma, self.chart.normal(face, x))

    def _gaps(self, x: Tensor, spread: Tensor) -> Tensor:
        return bridges.scaled(self.chart.gaps(x), spread)

    def _of_each_face(self, gaps: Gaps) -> Tensor:
        """`(n, 2, k)`: the share of its weight that each face leaves to a step, if some mirror."""
        spread, start, end, rates = gaps
        of_flux = (
            1.0 if rates is None else bridges.mean_discount(start, end, rates * spread[:, None])
        )
        return torch.where(
            self.boundary.is_flux(start), of_flux, bridges.chance_to_clear(start, end)
        )

    def _of_each_pair(self, gaps: Gaps) -> Tensor:
        if not self.boundary.reflects:
            return bridges.chance_to_stay(gaps.start, gaps.end, self._has_opposite)
        return torch.mul(*self._of_each_face(gaps).unbind(1))

    def survival(self, steps: Chords, gaps: Gaps, with_score: bool) -> tuple[Tensor, Tensor | None]:
        """The share of its weight that each step keeps, and its log's derivative in the start."""
        if not with_score:
            return self._of_each_pair(gaps._replace(start=_inside(gaps.start))).prod(1), None
        attached = torch.is_grad_enabled()
        with tracking(steps.x) as (x,):
            spread, end, rates = gaps.spread.clone(), gaps.end.clone(), cloned(gaps.rates)
            p = self._of_each_pair(Gaps(spread, _inside(self._gaps(x, spread)), end, rates))
            score = gradient(torch.where(p > 0, p, 1.0).log().sum(1), x, attached)
        return (p if attached else p.detach()).prod(1), score

    def onto(self, face: Tensor, z: Tensor) -> Tensor:
        """The points of the faces that free bridges meet at `z`."""
        if self.chart.is_flat:
            z, _ = self.boundary.folded(z)
        return self.boundary.walls.onto(face, z)

    def position(self, x: Tensor, displacement: Tensor) -> Tensor:
        """`x`, displaced in the chart."""
        return x * displacement.exp() if self._is_logarithmic else x + displacement

    def displacement(self, steps: Chords) -> Tensor:
        """The displacement over each whole step, in the chart."""
        if not self._is_logarithmic:
            return steps.y - steps.x
        growth = torch.where(steps.x == 0, 1.0, steps.y) / torch.where(steps.x == 0, 1.0, steps.x)
        return growth.clamp_min(torch.finfo(growth.dtype).tiny).log()

    def from_chart(self, derivative: Tensor, x: Tensor) -> Tensor:
        """A derivative in the chart's coordinates, as one in `x`."""
        return derivative / torch.where(x == 0, 1.0, x) if self._is_logarithmic else derivative

    def share_unhindered(
        self, x: Tensor, z: Tensor, face: Tensor, spread: Tensor, s: Tensor, rates: Tensor | None
    ) -> Tensor:
        """Of the bridges from `x` that meet a face at `z` at time `s`, the weight that is left."""
        pairs, boundary = spread.shape[1], self.boundary
        if not boundary.absorbs or (pairs == 1 and not (self._has_opposite or boundary.reflects)):
            return torch.ones_like(s)
        so_far = spread * s.sqrt()[:, None]
        start, end = _inside(self._gaps(x, so_far)), self._gaps(z, so_far)
        if boundary.reflects:
            is_own = (torch.arange(2 * pairs, device=x.device) == face[:, None]).view(-1, 2, pairs)
            shares = self._of_each_face(Gaps(so_far, start, end.masked_fill(is_own, 0.0), rates))
            return shares.masked_fill(is_own & ~boundary.is_flux(x), 1.0).flatten(1).prod(1)
        stays = bridges.chance_to_stay(start, end, self._has_opposite)
        others = stays.scatter(1, face[:, None] % pairs, 1.0).prod(1)
        gaps = _inside(self._gaps(x, spread)).flatten(1)
        a, A = entry_of(gaps, face), entry_of(gaps, (face + pairs) % (2 * pairs))
        return others * bridges.share_unhindered(a, A, s)


def likeliest_way(sigma: Tensor, normal: Tensor) -> Tensor:
    """The displacement by 1 along the normal that takes the least noise."""
    if not sigma.dim():
        return normal
    along = times(sigma, times(transposed(sigma), normal))
    variance = (along * normal).sum(1, keepdim=True)
    return torch.where(variance > 0, along / variance.clamp_min(bridges.TINY**2), normal)


def _inside(gaps: Tensor) -> Tensor:
    """A start on a face is moved in by rounding, so that a derivative there is one-sided."""
    return gaps + (torch.finfo(gaps.dtype).eps - gaps.detach()) * (gaps <= 0)


def cloned(values: Tensor | None) -> Tensor | None:
    """A copy that autograd may keep, even if the values were made in inference mode."""
    return None if values is None else values.clone()


def entry_of(table: Tensor, column: Tensor) -> Tensor:
    """Each row's entry in its own `column`. All axes but the first count as one."""
    return table.flatten(1).gather(1, column[:, None])[:, 0]
