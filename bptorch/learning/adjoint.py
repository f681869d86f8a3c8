"""Labels for `u` and `Du` at every point of a guided path, by one sweep back along it.

With the slopes `a = f_u` and `b = f_Du` at the surrogate `v`, a path has the further drift `b`, and
`Gamma = exp(int a ds)`. Then a step of Newton's method gives, with the path's Jacobian `J`,

    u  = E[ Gamma_T g(X_T)      + int Gamma (f - a v - b . Dv) ds ],
    Du = E[ Gamma_T J^T Dg(X_T) + int Gamma J^T f_x ds ].

The second is Pontryagin's adjoint equation. Each step is also taken with the opposite noise, and
the half difference of `v` between the two, whose mean is 0, cancels most of the labels' noise. The
integrals and the drift follow the trapezoid rule. Only training reads these labels, so their error
of order `h^2` never enters an estimate.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.volatility import variances
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, gradients, tracking
from bptorch.expressions.function import Function
from bptorch.learning import constants
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import Segment
from bptorch.paths.spare import Families
from bptorch.problems.points import Points
from bptorch.problems.surrogate import Surrogate
from bptorch.problems.terms import Place


class Labelled(NamedTuple):
    """Places with their labels, and the time that each stands for."""

    t: Tensor
    x: Tensor
    u: Tensor
    Du: Tensor
    weight: Tensor


class _Jet(NamedTuple):
    """A value `(n,)` and its gradient `(n, d)`."""

    u: Tensor
    Du: Tensor

    def along(self, x: Tensor) -> Tensor:
        """The value, as a function of `x` that has this gradient."""
        return self.u + (self.Du * (x - x.detach())).sum(1)

    def plus(self, other: "_Jet", h: Tensor) -> "_Jet":
        return _Jet(self.u + h * other.u, self.Du + h[:, None] * other.Du)

    def times(self, factor: Tensor) -> "_Jet":
        return _Jet(self.u * factor, self.Du * factor[:, None])


class _Node(NamedTuple):
    """Paths between two steps. `source` is `f - a v - b . Dv`, with `f_x` for its gradient."""

    where: Points
    v: _Jet
    a: Tensor
    b: Tensor
    source: _Jet


class _Step(NamedTuple):
    """Both halves of a step, with `v` at their ends, and what autograd needs to go back."""

    h: Tensor
    start: Tensor
    segment: Segment
    v: _Jet


class Walker(NamedTuple):
    """Makes the labels of one unknown.

    Attributes:
        terminal: a function whose gradient stands for that of `g`, if there is one.
    """

    kernel: Kernel
    surrogates: Sequence[Surrogate]
    unknown: int
    terminal: Function | None

    def labels(self, start: Points) -> Labelled:
        """The labels along a path from each start. Its steps shrink towards `T`."""
        lifetime = self.kernel.model.equations[self.unknown].steps.lifetime
        nodes: list[_Node] = []
        steps: list[_Step] = []
        where, v = start, self._jet(self.unknown, self.kernel.place(start))
        for left in range(constants.WALK_STEPS, 0, -1):
            h = where.time_left * (1 - (1 - 1 / left) ** constants.WALK_GRADING)
            h = h.clamp_max(lifetime / constants.STEPS_IN_A_LIFE)
            nodes.append(self._node(where, v, h))
            lag = steps[-1].h[:, None] / 2 * (nodes[-1].b - nodes[-2].b) if steps else 0.0
            step, where = self._step(nodes[-1], h, lag)
            steps.append(step)
            v = _Jet(*(each[: len(start)] for each in step.v))
        nodes.append(self._node(where, v, h))

        labels = [self._at_end(nodes[-1])]
        for node, step, later in zip(nodes[-2::-1], steps[::-1], nodes[::-1], strict=False):
            labels.insert(0, self._one_step_back(node, step, later, labels[0]))
        places = [self.kernel.place(node.where) for node in nodes]
        t, x = map(torch.cat, zip(*places, strict=True))
        u, Du = map(torch.cat, zip(*labels, strict=True))
        return Labelled(t, x, u, Du, torch.cat([*(each.h for each in steps), h]))

    def _jet(self, unknown: int, place: Place) -> _Jet:
        """`v` and `Dv`, unchecked: a row that is not finite spoils only its own labels."""
        attached = torch.is_grad_enabled()
        with tracking(place.x) as (x,):
            v = self.surrogates[unknown].unchecked(place.t, x)
            Dv = gradient(v, x, create_graph=attached)
        return _Jet(v if attached else v.detach(), Dv)

    def _node(self, where: Points, v: _Jet, h: Tensor) -> _Node:
        """The slopes are cut so that no step outruns its noise by far, whatever `v` is."""
        model, (t, x) = self.kernel.model, self.kernel.place(where)
        equation = model.merged.equations[self.unknown]

        def f_at(y: Tensor, u: Tensor, Du: Tensor) -> Tensor:
            place = Place(t, y)
            jets = [
                _Jet(u, Du) if k == self.unknown else self._jet(k, place) for k in model.unknowns
            ]
            return equation.f(place, [j.u for j in jets], [j.Du for j in jets], checked=False)

        f = None
        slopes: Sequence[Tensor] = [torch.zeros_like(each) for each in (x, *v)]
        with contextlib.suppress(RuntimeError, ProblemError), tracking(x, *v) as variables:
            f = f_at(*variables)
            slopes = gradients(f, variables, create_graph=False)
        f = f_at(x, *v) if f is None else f.detach()
        f_x, f_u, f_Du = (each.nan_to_num(0.0, 0.0, 0.0) for each in slopes)

        a = torch.maximum(f_u, -1 / h).clamp_max(constants.FASTEST_GROWTH / model.horizon)
        noise = variances(equation.diffusion.coefficients(t, x)[1]) / h[:, None]
        fastest = constants.LONGEST_PUSH * noise.sqrt()
        b = f_Du.clamp(-fastest, fastest).nan_to_num(0.0)
        source = _Jet(f - a * v.u - (b * v.Du).sum(1), f_x + (f_u - a)[:, None] * v.Du)
        return _Node(where, v, a, b, source)

    def _step(self, node: _Node, h: Tensor, lag: Tensor | float) -> tuple[_Step, Points]:
        """Half the drift comes before the move and half after, so any diffusion can take it.

        `lag` is what the last step's drift lacked of the trapezoid rule.
        """
        kernel, count = self.kernel, len(h)
        half_push = node.b * h[:, None] / 2
        columns = kernel.model.noise_dimension(self.unknown)

        def twice(rows: Tensor) -> Tensor:
            return torch.cat([rows, rows])

        def opposite(_: Tensor) -> Tensor:
            z = kernel.noise.normal(count, columns)
            return torch.cat([z, -z])

        with tracking(self._inside(node.where.x + half_push + lag)) as (x,):
            start = Points(twice(node.where.time_left), twice(x))
            segment = kernel.advance(
                self.unknown,
                start,
                twice(h),
                normal=opposite,
                families=Families(count, twice),
                rate=0.0,
            )
        ends = Points(segment.end().time_left, self._inside(segment.position + twice(half_push)))
        return _Step(h, x, segment, self._jet(self.unknown, kernel.place(ends))), ends[:count]

    def _inside(self, x: Tensor) -> Tensor:
        boundary = self.kernel.model.equations[self.unknown].boundary
        return x if boundary is None else boundary.geometry.clamp(boundary.folded(x)[0])

    def _at_end(self, node: _Node) -> _Jet:
        """`g` at `T`. A path that ends earlier, or in a steady state, has nothing but `v`."""
        model, (t, x) = self.kernel.model, self.kernel.place(node.where)
        g, Dg = model.equations[self.unknown].terminal.unchecked(t, x), node.v.Du
        if self.terminal is not None:
            with tracking(x) as (y,):
                Dg = gradient(self.terminal.unchecked(t, y).expand(len(y)), y, create_graph=False)
        is_at_T = (node.where.time_left == 0) & (model.steady is None)
        return _Jet(g.where(is_at_T, node.v.u), Dg.where(is_at_T[:, None], node.v.Du))

    def _one_step_back(self, node: _Node, step: _Step, later: _Node, label: _Jet) -> _Jet:
        """The mean of `v` over the pair, plus what the path itself adds to `v` from there on."""
        h, segment, count = step.h, step.segment, len(step.h)
        own = label.plus(later.source, h / 2).times((later.a * h / 2).exp())
        own = own.plus(later.v, -torch.ones_like(h))
        ends = _Jet(
            *(
                torch.cat([v[:count] + 2 * more, v[count:]])
                for v, more in zip(step.v, own, strict=True)
            )
        )
        with torch.enable_grad():
            alive = segment.if_alive(ends.along(segment.position))
            mean = segment.with_boundary(alive).view(2, -1).mean(0)
            slope = gradient(mean, step.start, create_graph=False)
        slope = slope.where(slope.isfinite(), node.v.Du)
        return _Jet(mean.detach(), slope).times((node.a * h / 2).exp()).plus(node.source, h / 2)
