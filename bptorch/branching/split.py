"""Split trees: every particle pays `g` itself, and samples each term of `f` a random number of times.

With a constant `a` taken out of the linear term, Feynman-Kac's formula reads

    u(t, x) = exp(a (T - t)) E[g(X_T)] + sum_l int_0^(T-t) exp(a s) E[f_l(t + s, X_s, u, Du)] ds.

A particle estimates the first part by one antithetic pair of paths. It samples integral `l` on average
`q_l` times, each with weight `1 / q_l`, and independent children estimate the factors of `f_l` there. A
marked particle estimates the whole vector `Du` in the same way. Its weight `W` is large for a short step, so
it also takes the opposite step, to a "ghost" subtree with the same random numbers; the two nearly cancel.

Trees grow a generation at a time, and
are then folded back, as sums of products, from the last generation to the root.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.branching.indexing import join, repeat_rows, sum_by, take
from bptorch.branching.moving import SHORTEST, move, weight_of
from bptorch.branching.noise import Noise, SobolNoise
from bptorch.branching.survey import magnitude
from bptorch.branching.tally import Tally
from bptorch.diffusions.base import Move
from bptorch.expressions.calculus import gradient, tracking
from bptorch.problems.model import DriftCorrection, Model
from bptorch.problems.query import Points

# The expected size of any generation below one child of a root is held to this. Beyond it the rates give
# way, so a hopeless problem shows as large weights, which are flagged, and not as a run without end.
ALLOWANCE = 1024.0


class Rates(NamedTuple):
    """How often one term is sampled. Any positive values leave the estimate unbiased."""

    root: float  # samples per tree
    unmarked: float  # per unit of time and of importance, below the root
    marked: float  # per square root of time and unit of importance
    strength: float  # the term's size over its unknown's, per unit of time
    typical: float  # the usual `magnitude` of its coefficient


class Plan(NamedTuple):
    """How one unknown's particles are sampled."""

    shift: float  # `a`, if the coefficient of the linear term varies
    pathwise: bool  # whether marked particles differentiate `g` rather than weight it
    score: float  # the size of `W` that leaves a marked particle's importance unchanged
    ghosts: int  # the most copies that mirroring may make of a subtree
    rates: tuple[Rates, ...]


class Kind(NamedTuple):
    """What a crowd's particles estimate. Its rows are `copies` blocks that share all their randomness."""

    unknown: int
    value: bool
    slope: bool
    copies: int = 1


@dataclass(eq=False)
class Crowd:
    """Particles of one kind, with their estimates so far. `importance` is the weight that each carries."""

    kind: Kind
    left: Tensor
    x: Tensor
    importance: Tensor
    allowance: Tensor
    paid: Tensor | None = None  # the terminal part of `u` or of `Du`


@dataclass(eq=False)
class Branching:
    """Samples of one term's integral."""

    kind: Kind
    index: int
    weight: Tensor
    move: Move
    directions: list[Tensor | None]
    children: list[Crowd]
    work: float  # of these samples, without their descendants
    rows: Tensor | None = None  # of the parents in their crowd


@dataclass(eq=False)
class Layer:
    """The crowds of one generation and kind, which branch as one."""

    members: list[Crowd]
    crowd: Crowd  # all of them together
    work: float  # of their payments
    branchings: list[Branching] = field(default_factory=list)


def _tiled(tensor: Tensor, times: int) -> Tensor:
    if times == 1:
        return tensor
    return (
        tensor[:1].expand(times * tensor.shape[0], *tensor.shape[1:])
        if tensor.stride(0) == 0
        else torch.cat([tensor] * times)
    )


def _merged(kind: Kind, members: list[Crowd]) -> Crowd:
    """The crowds as one, copy by copy."""
    if len(members) == 1:
        return members[0]

    def by_copy(tensors: list[Tensor]) -> Tensor:
        if kind.copies == 1:
            return torch.cat(tensors)
        return torch.cat([tensor.unflatten(0, (kind.copies, -1)) for tensor in tensors], 1).flatten(0, 1)

    left, importance, allowance = (
        torch.cat([getattr(m, name) for m in members]) for name in ("left", "importance", "allowance")
    )
    paid = [member.paid for member in members if member.paid is not None]
    return Crowd(kind, left, by_copy([m.x for m in members]), importance, allowance, by_copy(paid) if paid else None)


def _halves(tensor: Tensor) -> Tensor:
    """The sum of a tensor's first and second half of rows."""
    first, second = tensor.chunk(2)
    return first + second


class SplitTrees:
    """Grows and folds the split trees of one batch."""

    def __init__(self, model: Model, plans: Sequence[Plan], noise: Noise, tally: Tally) -> None:
        self.model, self.plans, self.noise, self.tally = model, plans, noise, tally
        self.layers: list[Layer] = []
        self._held = 0.0

    def sampled_terms(self, unknown: int) -> list[int]:
        """Every term but a linear one with a constant coefficient, which is an exact factor."""
        equation = self.model.equations[unknown]
        return [i for i, term in enumerate(equation.terms) if i != equation.linear or term.coefficient.field.varies]

    def _shift(self, unknown: int, like: Tensor) -> Tensor | None:
        """`a`; a tensor, so that it is differentiated if it is the user's."""
        equation = self.model.equations[unknown]
        if equation.linear is None:
            return None
        coefficient = equation.terms[equation.linear].coefficient
        return like.new_full((), self.plans[unknown].shift) if coefficient.field.varies else coefficient.constant(like)

    def _move(self, kind: Kind, start: Points, dt: Tensor, source: Noise | SobolNoise, mirrored: bool) -> Move:
        """Move every copy by the same normals, and if `mirrored` once more by their negatives."""
        diffusion, blocks = self.model.equations[kind.unknown].diffusion, kind.copies * (1 + mirrored)
        cost = diffusion._cost(self.model.horizon)
        self.tally.require_room(self._held + len(dt) * kind.copies, cost)
        self.tally.work += len(dt) * (1 + blocks) / 2 * cost

        def normal(_: Tensor) -> Tensor:
            z = _tiled(source.normal(len(dt), self.model.dim), kind.copies)
            return torch.cat([z, -z]) if mirrored else z

        t, x = _tiled(self.model.horizon - start.left, blocks), _tiled(start.x, 1 + mirrored)
        return move(diffusion, t, x, _tiled(dt.clamp_min(SHORTEST[dt.dtype]), blocks), normal, kind.slope)

    def pay(self, kind: Kind, start: Points, source: Noise | SobolNoise) -> tuple[Tensor | None, Tensor | None]:
        """The terminal part of `u` and of `Du`, as far as `kind` asks for them."""
        step = self._move(kind, start, start.left, source, mirrored=True)
        self.tally.particles += len(start)
        self.tally.work += len(step.position) * self.model.equations[kind.unknown].terminal.cost * (1 + kind.slope)
        shift = self._shift(kind.unknown, start.x)
        half = start.x.new_full((1,), 0.5) if shift is None else _tiled((shift * start.left).exp() / 2, kind.copies)
        slopes = None
        if kind.slope and self.plans[kind.unknown].pathwise and step.pullback:
            attached = torch.is_grad_enabled()
            with tracking(step.position) as (end,):
                values = self.model.terminal(kind.unknown, end)
                slopes = gradient(values, end, attached)
            slopes = step.pullback(slopes)
        else:
            values = self.model.terminal(kind.unknown, step.position)
            if kind.slope:
                vectors, scale = weight_of(step)
                slopes = vectors * ((values - _tiled(self.model.terminal(kind.unknown, start.x), 2)) * scale)[:, None]
        return _halves(values) * half if kind.value else None, None if slopes is None else _halves(slopes) * half[
            :, None
        ]

    def _draw_time(self, kind: Kind, left: Tensor, source: Noise | SobolNoise) -> tuple[Tensor, Tensor]:
        """A time `s` in `(0, left)`, and `exp(a s)` over its density.

        The density is proportional to `s^(-1/2)` under a gradient weight, which cancels the weight's
        singularity, and otherwise to `exp(a s)`.
        """
        u, a = source.uniform(len(left)), self._tilt(kind.unknown)
        if kind.slope:
            s, weight, a = left * u * u, 2 * left * u, 0.0
        elif a:
            growth = torch.expm1(a * left)
            s, weight = torch.minimum(torch.log1p(u * growth) / a, left), growth / a
        else:
            s, weight = left * u, left
        shift = self._shift(kind.unknown, left)
        return s, weight if shift is None else weight * ((shift - a) * s).exp()

    def _tilt(self, unknown: int) -> float:
        a = min(self.plans[unknown].shift, 20 / self.model.horizon)
        return a if abs(a) * self.model.horizon > 1e-3 else 0.0

    def branch(self, parents: Crowd, index: int, share: Tensor | None, source: Noise | SobolNoise) -> Branching:
        """One sample of term `index` for each parent, weighted by `share`, which is `None` at the root."""
        kind, equation, work = parents.kind, self.model.equations[parents.kind.unknown], self.tally.work
        term, plan, count = equation.terms[index], self.plans[kind.unknown], len(parents.left)
        mirrored = not term.children or (kind.slope and not kind.value and 2 * kind.copies <= plan.ghosts)
        copies = kind.copies * (1 + mirrored)
        s, weight = self._draw_time(kind, parents.left, source)
        step = self._move(kind, Points(parents.left, parents.x), s, source, mirrored)
        self._held += count * kind.copies
        self.tally.work += count * copies * term.coefficient.cost
        left, x = parents.left - s, step.position
        t = _tiled(self.model.horizon - left, copies)
        coefficient = term.coefficient.rows(t, x, self.noise.normal)
        if index == equation.linear:
            coefficient = coefficient - plan.shift
        birth = None
        if isinstance(term, DriftCorrection):
            birth = _tiled(self.model.horizon - parents.left, copies), _tiled(parents.x, 1 + mirrored)
        directions, children = term.directions(t, x, birth), []
        weight = weight if share is None else weight * share
        if term.children:
            # The typical size is mixed in so that a vanishing coefficient keeps its derivative.
            rates = plan.rates[index]
            importance = (magnitude(coefficient, directions)[:count] / rates.typical + 1) / 2
            if share is not None:
                importance = importance * parents.importance * weight.detach() * rates.strength
                if kind.slope:
                    vectors, scale = (part.detach()[:count] for part in weight_of(step))
                    size = torch.linalg.vector_norm(vectors, dim=-1) * scale.abs() / math.sqrt(self.model.dim)
                    importance = importance * size / plan.score
            allowance = (parents.allowance / 2).clamp_min(1) if mirrored else parents.allowance
            kinds = (Kind(child.unknown, not child.marked, child.marked, copies) for child in term.children)
            children = [Crowd(each, left, x, importance, allowance) for each in kinds]
        weight = coefficient * _tiled(weight / (1 + mirrored), copies)
        return Branching(kind, index, weight, step, directions, children, self.tally.work - work)

    def grow(self, crowds: list[Crowd]) -> None:
        """Let `crowds` branch, then their children, until none is left."""
        while crowds:
            self.tally.next_generation()
            kinds: dict[Kind, list[Crowd]] = defaultdict(list)
            for crowd in crowds:
                kinds[crowd.kind].append(crowd)
            layers = [self._layer(kind, members) for kind, members in kinds.items()]
            self.layers += layers
            crowds = [child for layer in layers for branching in layer.branchings for child in branching.children]

    def _layer(self, kind: Kind, members: list[Crowd]) -> Layer:
        """Let the crowds pay, unless they have, and draw their branchings."""
        crowd, work = _merged(kind, members), self.tally.work
        if crowd.paid is None:
            crowd.paid = self.pay(kind, Points(crowd.left, crowd.x), self.noise)[kind.slope]
        layer, indices = Layer(members, crowd, self.tally.work - work), self.sampled_terms(kind.unknown)
        if not indices:
            return layer
        terms, rates = self.model.equations[kind.unknown].terms, self.plans[kind.unknown].rates
        speeds = {index: rates[index].marked if kind.slope else rates[index].unmarked for index in indices}
        left, a = crowd.left, self._tilt(kind.unknown)
        mass = left.sqrt() if kind.slope else torch.expm1(a * left) / a if a else left
        births = sum(speed * max(len(terms[index].children), 0.5) for index, speed in speeds.items())
        appetite = torch.minimum(mass * crowd.importance.clamp(1e-3, 1e6), crowd.allowance / births)
        carried = torch.stack([left, crowd.importance, crowd.allowance / (appetite * births).clamp_min(1), appetite])
        count = left.shape[0]
        for index, speed in speeds.items():
            rows = repeat_rows(torch.add(self.noise.uniform(count), appetite, alpha=speed).floor_())
            if rows.shape[0]:
                copied = join([rows, *(rows + copy * count for copy in range(1, kind.copies))])
                remaining, importance, allowance, mean = carried.index_select(1, rows)
                parents = Crowd(kind, remaining, take(crowd.x, copied), importance, allowance)
                layer.branchings.append(self.branch(parents, index, (mean * speed).reciprocal(), self.noise))
                layer.branchings[-1].rows = copied
        return layer

    def fold(self, reweigh: Callable[[Branching], Tensor] = lambda branching: branching.weight) -> dict[Crowd, Tensor]:
        """The full estimate of every crowd, from the last generation back."""
        estimates: dict[Crowd, Tensor] = {}
        for layer in reversed(self.layers):
            kind, total = layer.crowd.kind, layer.crowd.paid
            assert total is not None
            if layer.branchings:
                parts = [self.contribution(b, estimates, reweigh(b))[kind.slope] for b in layer.branchings]
                rows = join([b.rows for b in layer.branchings if b.rows is not None])
                total = total + sum_by(rows, join([part for part in parts if part is not None]), total.shape[0])
            if len(layer.members) == 1:
                estimates[layer.members[0]] = total
                continue
            shares = total.unflatten(0, (kind.copies, -1)).split([len(m.left) for m in layer.members], 1)
            estimates.update((member, share.flatten(0, 1)) for member, share in zip(layer.members, shares, strict=True))
        return estimates

    def contribution(
        self, branching: Branching, estimates: dict[Crowd, Tensor], weight: Tensor
    ) -> tuple[Tensor | None, Tensor | None]:
        """What each sample adds to its parent's `u` and `Du`."""
        kind = branching.kind
        term = self.model.equations[kind.unknown].terms[branching.index]
        product = term.product(branching.directions, [estimates[c] for c in branching.children])
        values, slopes = weight if product is None else weight * product, None
        if kind.slope:
            vectors, scale = weight_of(branching.move)
            slopes = vectors * (values * scale)[:, None]
        if not term.children or branching.children[0].kind.copies > kind.copies:
            return _halves(values), None if slopes is None else _halves(slopes)
        return values, slopes
