"""One *leg* of a path, from a date to the next, and the mean of a control over it.

With the slopes `a` and `b` of `f` frozen at its start, a leg of length `h` has the weight
`Gamma = exp(a h)` times its survival. For any control `H` at its end,

    u(start) = m + E[Gamma (u - H)(end)],        m = E[Gamma H(end) + what is gained on the way].

An estimate of `m` without bias makes `Gamma H - m` the step of a martingale, however poor the
surrogate `v` is from which `H` comes. There are two ways to one. If `v` has a generator, `H` is
`v`, and by Dynkin's formula

    m = v(start) + E int exp(a s) (dv/dt + Lv + f(v, Dv)) ds.

Otherwise `H` is the best that the date's acts can make of `v`, and `m` is a mean over *inner*
moves.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diffusions.volatility import variances
from bptorch.paths.indexing import join, some, take
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import Segment
from bptorch.paths.sobol import SobolNoise
from bptorch.paths.spare import Families
from bptorch.paths.tally import batch_scale, particle_size
from bptorch.problems.dates import Dates
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.problems.terms import Place
from bptorch.strategies.guided.centre import Surrogates
from bptorch.strategies.guided.nonlinearity import Nonlinearity
from bptorch.strategies.guided.paths import in_pairs, repeat

CHUNK = 2**19  # numbers of the inner moves that are made at once, so that they stay in the cache
FASTEST_GROWTH, LONGEST_PUSH = 2.0, 3.0  # limits on `a h`, and on a leg's drift over its noise
MOVES_PER_SOURCE = 8  # inner moves for each sample of the integral


def is_plain(equation: Equation) -> bool:
    """Whether `f = a u + c(t, x)` with a constant `a`, so that a leg leaves nothing out."""
    others = (term for k, term in enumerate(equation.terms) if k != equation.linear)
    is_constant = (
        equation.linear is None or not equation.terms[equation.linear].coefficient.field.varies
    )
    return is_constant and not equation.nonpolynomial and not any(t.children for t in others)


class Starts(NamedTuple):
    """Where legs begin.

    Attributes:
        date: the number of the date on which each ends, which is one past the last for `T`.
    """

    time_left: Tensor
    x: Tensor
    h: Tensor
    date: Tensor
    a: Tensor
    push: Tensor | None

    def repeated(self, times: int) -> "Starts":
        """Each so many times in a row."""
        return Starts(*(None if part is None else repeat(part, times) for part in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Legs:
    """Those of one unknown. The kernel's model is that of the defect."""

    kernel: Kernel
    unknown: int
    dates: Dates

    @classmethod
    def of(cls, kernel: Kernel, unknown: int) -> "Legs":
        """An unknown of a system that has no dates has one leg."""
        equation, horizon = kernel.model.equations[unknown], kernel.model.horizon
        none = Dates.none(horizon, equation.diffusion)
        return cls(kernel, unknown, kernel.on(kernel.model.original).dates(unknown) or none)

    @property
    def model(self) -> Model:
        """That of the defect."""
        return self.kernel.model

    @functools.cached_property
    def equation(self) -> Equation:
        """That of `u`."""
        return self.model.original.merged.equations[self.unknown]

    @functools.cached_property
    def by_generator(self) -> bool:
        """Whether `m` comes from Dynkin's formula."""
        return not self.model.surrogates[self.unknown].needs_pairs

    @functools.cached_property
    def _between_dates(self) -> Kernel:
        """Under Dynkin's formula the boundary's values are those of the defect."""
        model: Model = self.model if self.by_generator else self.model.original
        return self.kernel.on(model).between_dates(self.unknown)

    @functools.cached_property
    def _f(self) -> Nonlinearity:
        return Nonlinearity(self.equation, self.unknown, len(self.model.equations), True)

    def starts(self, time_left: Tensor, x: Tensor, h: Tensor, date: Tensor) -> Starts:
        """With the slopes of `f` there, which are cut where a leg is too long for them."""
        equation, f = self.equation, self._f
        if is_plain(equation):
            linear = None if equation.linear is None else equation.terms[equation.linear]
            a = linear.coefficient.constant(x) if linear else x.new_zeros(())
            return Starts(time_left, x, h, date, a.expand(len(x)), None)
        place = Place(self.model.horizon - time_left + h / 2, x)
        centre = Surrogates(self.kernel).at(place, f.reads)
        slopes = f.slopes(place, centre, self.kernel.tally)
        a = f.a_0 + torch.minimum(slopes.get(f.u, 0 * h), FASTEST_GROWTH / h.clamp_min(1e-30))
        push = slopes.get(f.Du)
        if push is not None:
            noise = variances(equation.diffusion.coefficients(*place)[1]) / h[:, None]
            fastest = LONGEST_PUSH * noise.sqrt()
            push = push.clamp(-fastest, fastest).nan_to_num(0.0)
        if (b_0 := f.b_0(x)) is not None:
            push = b_0.expand_as(x) if push is None else push + b_0
        return Starts(time_left, x, h, date, a, push)

    def advance(
        self, starts: Starts, duration: Tensor, **options: object
    ) -> tuple[Segment, Tensor]:
        """The paths after so long, and their `Gamma`."""
        rate = starts.a if self.equation.boundary else None
        step = self._between_dates.advance(
            self.unknown, Points(starts.time_left, starts.x), duration, push=starts.push, rate=rate,
            **options,  # type: ignore[arg-type]
        )  # fmt: skip
        return step, step.if_alive((starts.a * duration).exp())

    # The control

    def control(self, date: Tensor, x: Tensor) -> Tensor:
        """`H` on each row's date."""
        dates, v, total = self.dates, self.model.surrogates[self.unknown], x.new_empty(len(x))
        self.kernel.tally.work += len(x) * dates.cost
        if self.by_generator:
            times = x.new_tensor([*dates.times, dates.horizon])
            return v.value(take(times, date), x)
        for rows, acts, t in dates.by_programme(date, x):
            y = x if rows is None else take(x, rows)
            own = (
                self.model.original.g(self.unknown, y)
                if acts is None
                else dates.value(acts, t, y, v.after)
            )
            total = own if rows is None else total.index_copy_(0, rows, own)
        return total

    def after(self, starts: Starts) -> Tensor:
        """`v` where the legs begin."""
        self.kernel.tally.work += len(starts.x) * self.dates.cost
        t = self.model.horizon - starts.time_left
        return self.model.surrogates[self.unknown].after(t, starts.x)

    def mean(self, starts: Starts, inner: int) -> Tensor:
        """`m`, from so many samples for each leg, but for any boundary's term of the defect."""
        if self.by_generator:
            return self.after(starts) + self._in_chunks(self._integral, starts, inner)
        total = self._in_chunks(self._over_inner_moves, starts, inner + inner % 2)
        if is_plain(self.equation) and not self._f.has_source:
            return total
        return total + self._in_chunks(self._integral, starts, max(inner // MOVES_PER_SOURCE, 1))

    def _in_chunks(
        self, mean: Callable[[Starts, int], Tensor], starts: Starts, count: int
    ) -> Tensor:
        room = CHUNK * batch_scale(starts.x.device) // particle_size(self.model.dim)
        rows = torch.arange(len(starts.x), device=starts.x.device).split(max(room // count, 1))
        return join([mean(some(starts, each), count) for each in rows])

    def _over_inner_moves(self, starts: Starts, count: int) -> Tensor:
        """Each leg has antithetic pairs of Sobol points of its own."""
        legs, columns = len(starts.x), self.model.noise_dimension(self.unknown)
        points = SobolNoise(self.kernel.noise, legs, count // 2)
        many, order = starts.repeated(count), self._order_of_columns(starts)

        def normal(_: Tensor) -> Tensor:
            z = points.normal(legs * count // 2, columns)
            if order is not None:
                z = z.view(legs, -1, columns).gather(2, order.expand(-1, count // 2, -1))
            return in_pairs(z.view(-1, columns), 2)

        families = Families(legs * count // 2, lambda rows: repeat(rows, 2), points.reserve)
        step, Gamma = self.advance(many, many.h, normal=normal, families=families)
        is_one_date = bool(starts.date[0] == starts.date[-1])  # they are in order
        H = self.control(starts.date[:1] if is_one_date else many.date, step.position)
        return step.with_boundary(Gamma * H).view(legs, count).mean(1)

    def _order_of_columns(self, starts: Starts) -> Tensor | None:
        """If `v` reads its coordinates sorted, the one that matters most gets the best column."""
        sign = getattr(self.model.surrogates[self.unknown].call.function, "leading_end", 0)
        if not sign or self.model.noise_dimension(self.unknown) != self.model.dim:
            return None
        return starts.x.argsort(1, descending=sign > 0).argsort(1)[:, None]

    def _integral(self, starts: Starts, count: int) -> Tensor:
        """Its times crowd towards the end of the leg, where `v` is steepest."""
        legs, kernel, f = len(starts.x), self.kernel, self._f
        points, many = SobolNoise(kernel.noise, legs, count), starts.repeated(count)
        root, columns = points.uniform(legs * count), self.model.noise_dimension(self.unknown)
        step, Gamma = self.advance(
            many, many.h * (1 - root * root), normal=lambda _: points.normal(legs * count, columns)
        )
        place, centre = kernel.place(step.end()), Surrogates(kernel)
        reads = sorted({*self.equation.reads, f.u})
        if self.by_generator:
            v, S = centre.with_generator(self.unknown, place, reads, kernel.noise.normal)
        else:
            push = (
                many.push if many.push is None or step.mirror is None else many.push * step.mirror
            )
            drift = self.equation.diffusion.added_drift(kernel.place(step.start), place, push)
            v = centre.at(place, reads if drift is None else [*reads, f.Du])
            S = -many.a * v[f.u] - (0.0 if drift is None else (drift * v[f.Du]).sum(1))
        unknowns = self.model.unknowns
        u, Du = (
            [v.get(f.u._replace(unknown=k, marked=m)) for k in unknowns] for m in (False, True)
        )
        S = S + self.equation.f(place, u, Du)  # type: ignore[arg-type]
        return (2 * root * many.h * Gamma * S).view(legs, count).mean(1)
