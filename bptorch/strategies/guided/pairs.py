"""`Guided` with a surrogate whose `dv/dt + Lv` is too dear to take, or does not exist.

Over a cell of length `h`, Dynkin's formula turns the integral of the source `S` into

    E[ exp(a h) v(t + h, X_h) ] - v(t, x) + E int exp(a s) (F(v, Dv) - a v - b . Dv) ds,

with the boundary's term of `u` itself if there is a domain. The first mean is taken over antithetic
pairs of steps, whose noise cancels to first order. This holds for any `v` that is continuous, and
needs only `v` and `Dv`.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.diffusions.volatility import generalised_inverse, times, transposed
from bptorch.expressions.calculus import gradient as gradient_of
from bptorch.expressions.calculus import gradients, tracking
from bptorch.paths.indexing import join
from bptorch.paths.noise import Noise
from bptorch.paths.sobol import RandomSource
from bptorch.paths.tally import MAX_BYTES, batch_scale, particle_size
from bptorch.problems.surrogate import Surrogate
from bptorch.strategies.guided.formula import Formula, as_estimate
from bptorch.strategies.guided.motion import Motion, Stop
from bptorch.strategies.guided.paths import Paths, repeat

GRAPH_BYTES = 100  # that autograd keeps of a cell, for each number of the surrogate's work
BACKWARD_WORK = 2.0  # of a backward pass, over that of the forward one


@dataclass(frozen=True)
class PairedFormula(Formula):
    """The formula of one unknown, with so many `pairs` in each cell."""

    pairs: int = 1

    meets_boundary = False  # the pairs do

    @functools.cached_property
    def _surrogate(self) -> Surrogate:
        return self.kernel.model.surrogates[self.unknown]

    @functools.cached_property
    def _of_u(self) -> Motion:
        """The same motion, with the boundary's values of `u` and not those of `u - v`."""
        kernel = self.kernel.on(self.kernel.model.original)
        return Motion(kernel, self.unknown, self.f, self.centre, self.grid, self.own)

    def source_at(self, stop: Stop, ghosts: int) -> Tensor:
        return self.beyond_slopes(stop)

    def in_first_cell(self, paths: Paths, gradient: bool, noise: RandomSource) -> Tensor:
        return super().in_first_cell(paths, gradient, noise) + self._rise(paths, gradient)

    def _rise(self, paths: Paths, gradient: bool) -> Tensor:
        """`E[exp(a h) v(t + h, X_h)] - v(t, x)`, and its gradient by the weight `W`."""
        kernel, v, normals = self.kernel, self._surrogate, _Remembered(self.kernel.noise)
        many = paths.repeated(self.pairs).paired()
        step = self._of_u.move_by(many, many.h, normals, gradient, True, with_boundary=True)
        kernel.tally.work += (len(step) + len(paths) * paths.ghosts) * v.call.cost

        def per_step(values: Tensor) -> Tensor:
            """A row for each member of the paths, as a row for each of its steps."""
            return repeat(paths.by_family(values), 2 * self.pairs).flatten(0, 1)

        start = kernel.place(paths.points())
        before = per_step(v.value(*start))
        after = step.if_alive(v.value(*kernel.place(step.end())))
        growth_less_one = (self.rate(many) * many.per_member(many.h)).expm1()
        rise = step.with_boundary(after - before + growth_less_one * after)
        slope = None
        if gradient:
            Dv = per_step(v.gradient(*start))
            control = before if self.f.equation.has_control else 0.0
            slope = step.gradient_of(after + growth_less_one * after - control) - Dv
            _, sigma = self.f.equation.diffusion.coefficients(*start)
            inverse = generalised_inverse(sigma)
            if sigma.dim() > 1 and len(sigma) > 1:  # it varies between the paths
                sigma, inverse = per_step(sigma), per_step(inverse)
            slope = slope - _noise_of_weight(many.per_member(normals.first), Dv, sigma, inverse)
        return as_estimate(many, rise, slope, True).unflatten(0, (len(paths), -1)).mean(1)

    # The gradient along the path

    def linear_part(self, paths: Paths, gradient: bool, noise: RandomSource) -> Tensor:
        """With `Dw` as the derivative of the whole sample, if that is known to be continuous.

        Its variance is then about `d` times less than by the weight.
        """
        if not (gradient and self.own.pathwise) or torch.is_grad_enabled():
            return super().linear_part(paths, gradient, noise)
        numbers = self._surrogate.call.cost * particle_size(self.kernel.model.dim)
        of_path = GRAPH_BYTES * numbers * float(paths.cells.mean()) * paths.ghosts
        room = MAX_BYTES * batch_scale(paths.x.device) * 4 / paths.x.element_size()
        rows = math.ceil(len(paths) / math.ceil(len(paths) * of_path / room))
        attached = dataclasses.replace(self, is_attached=True)
        chunks = (paths[first : first + rows] for first in range(0, len(paths), rows))
        return join([attached._along_path(chunk) for chunk in chunks])

    def _along_path(self, paths: Paths) -> Tensor:
        """As under the weight, the first cell's slopes are fixed, and later ones follow `x`."""
        tally, before = self.kernel.tally, self.kernel.tally.work
        with tracking(paths.x) as (x,):
            w = super().linear_part(paths.cloned().with_x(x), False, self.kernel.noise)
            Dw = gradient_of(w, x, create_graph=False)
        tally.work += BACKWARD_WORK * (tally.work - before)
        return torch.cat([w.detach(), Dw.nan_to_num(0.0, math.inf, -math.inf)], -1)

    def cell_integral(self, paths: Paths) -> Tensor:
        """Along the path it is differentiated at once, so that autograd need keep only a line."""
        if not self.is_attached:
            return super().cell_integral(paths)
        given = {name: part for name in "xab" if (part := getattr(paths, name)) is not None}
        with torch.no_grad(), tracking(*given.values()) as copies:
            own = dict(zip(given, copies, strict=True))
            cell = dataclasses.replace(paths, x=own["x"], a=own.get("a"), b=own.get("b"))
            value = super().cell_integral(cell)
            slopes = gradients(value, copies, create_graph=False)
        value = value.detach()
        for part, slope in zip(given.values(), slopes, strict=True):
            value = value + (slope * (part - part.detach())).reshape(*value.shape, -1).sum(-1)
        return value


def _noise_of_weight(z: Tensor, Dv: Tensor, sigma: Tensor, inverse: Tensor) -> Tensor:
    """`sigma^-T (z z^T - I) sigma^T Dv`, with the mean 0 and most of the noise of `v W`."""
    slope = times(transposed(sigma), Dv)
    return times(transposed(inverse), z * (z * slope).sum(1, True) - slope)


class _Remembered:
    """Random numbers, of which the `first` normals are kept."""

    first: Tensor

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def uniform(self, rows: int) -> Tensor:
        return self._noise.uniform(rows)

    def normal(self, rows: int, columns: int) -> Tensor:
        z = self._noise.normal(rows, columns)
        vars(self).setdefault("first", z)
        return z
