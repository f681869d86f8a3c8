"""The network of a problem with rights to exercise: the value of going on, between all its dates.

It reads `x`, the time, the leg between two dates that the time lies in, and the *parts* of the
payoffs: what decides each kink or jump of their formulas. If the order of the coordinates makes no
difference to the problem, it reads them sorted.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from bptorch.expressions.function import Function
from bptorch.learning.base import kinks
from bptorch.learning.outline import unguided_paths
from bptorch.paths.kernel import Kernel
from bptorch.paths.tally import particle_size
from bptorch.problems.dates import ROUNDING
from bptorch.problems.equation import Equation
from bptorch.problems.points import Points
from bptorch.problems.surrogate import Smooth

WIDTH = 48  # of each of its two layers
ENDS = 16  # sorted coordinates that it reads at each end
MOST_PARTS, MOST_LEGS = 6, 64  # beyond which neighbouring legs share their weights
TIMES = 3  # features of the time


class Features(NamedTuple):
    """All that is fixed before training.

    Attributes:
        leading_end: 0 if the coordinates are not sorted; else 1 if the largest matter most, and -1
            if the least do.
        centre, spread: which standardise the coordinates, or their logarithms, and the parts.
        level, size: about the mean of `u` along the paths, and its deviation.
    """

    is_logarithmic: bool
    leading_end: int
    centre: Tensor
    spread: Tensor
    level: float
    size: float


def _parts_of(equation: Equation) -> list[Function]:
    """The parts of the payoffs of its rights, then of `g` and of its events.

    A callable is its own part.
    """
    acts = equation.dates.acts if equation.dates else []
    functions = [act.alpha for act in acts if act.right]
    functions += [equation.terminal, *(each for act in acts for each in (act.alpha, act.beta))]
    found: dict[object, Function] = {}
    for function in (each for each in functions if each and each.reads_x):
        gaps = [each for each in kinks(function.field) or () if each.field.shape in ((), (1,))]
        found |= {each.field: each for each in gaps or [function] if each.field not in found}
    return list(found.values())[:MOST_PARTS]


def _unscaled(
    parts: Sequence[Function], is_logarithmic: bool, is_sorted: bool, t: Tensor, x: Tensor
) -> Tensor:
    """The features of `x`, before they are standardised."""
    of_parts = [each.unchecked(t, x).reshape(len(x), 1).nan_to_num(0.0, 0.0, 0.0) for each in parts]
    if is_sorted:
        is_plain = x.is_cpu and not x.requires_grad  # NumPy's sort is several times faster
        x = torch.from_numpy(np.sort(x.numpy(), 1)) if is_plain else x.sort(1).values
        x = torch.cat([x[:, :ENDS], x[:, -ENDS:]], 1) if x.shape[1] > 2 * ENDS else x
    return torch.cat([x.clamp_min(1e-30).log() if is_logarithmic else x, *of_parts], 1)


class DatedNetwork(nn.Module, Smooth):
    """`v(t, x)` for one unknown. On a date it is the value on the way to that date.

    Its weights are 0 until they are drawn or loaded.
    """

    def __init__(self, design: Features, equation: Equation, horizon: float) -> None:
        super().__init__()
        self.design, self.horizon = design, horizon
        self.base = _parts_of(equation)
        times = equation.dates.times if equation.dates else np.zeros(0)
        self._edges = np.concatenate([[0.0], times, [horizon]])
        features, legs = len(design.centre) + TIMES, min(len(times) + 1, MOST_LEGS)
        shapes = (WIDTH, features), (1 + legs, WIDTH), (WIDTH, WIDTH + 1), (1, WIDTH + features + 1)
        self.first, self.of_leg, self.second, self.last = (
            nn.Parameter(design.centre.new_zeros(shape), requires_grad=False) for shape in shapes
        )
        numbers = WIDTH * (features + WIDTH) / 250 + features / 2 + WIDTH / 6
        self.cost = numbers / particle_size(equation.dim) + sum(each.cost for each in self.base)

    @property
    def leading_end(self) -> int:
        """1 or -1 if the largest or the least coordinates matter most, and else 0."""
        return self.design.leading_end

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`v` at times `(n,)` and places `(n, d)`."""
        return self._on_side(t, x, -1)

    def after(self, t: Tensor, x: Tensor) -> Tensor:
        return self._on_side(t, x, 1)

    def _on_side(self, t: Tensor, x: Tensor, side: int) -> Tensor:
        design, edges = self.design, torch.from_numpy(self._edges).to(x.dtype).to(x.device)
        z = _unscaled(self.base, design.is_logarithmic, bool(design.leading_end), t, x)
        z = (z - design.centre.to(x)) / design.spread.to(x)

        t = t if t.stride(0) else t[:1]  # one for all the rows
        beside = t.detach() + side * ROUNDING * self.horizon
        leg = (torch.searchsorted(edges, beside) - 1).clamp_(0, len(edges) - 2)
        left = 1 - t / self.horizon
        of_leg = (edges[leg + 1] - t) / (edges[leg + 1] - edges[leg]).clamp_min(1e-30)
        roots = (torch.stack([left, of_leg], 1).clamp_min(0) + 1e-3).sqrt()
        clock = 2 * torch.cat([left[:, None], roots], 1) - 1

        first, second, last, shifts = (
            each.to(x) for each in (self.first, self.second, self.last, self.of_leg)
        )
        shift = shifts[0] + shifts[1 + leg * (len(shifts) - 1) // (len(edges) - 1)]
        hidden = silu(torch.addmm(shift + linear(clock, first[:, :TIMES]), z, first[:, TIMES:].mT))
        hidden = silu(linear(hidden, second[:, 1:], second[:, 0]))
        one, of_clock, of_z, of_hidden = last[0].split([1, TIMES, z.shape[1], WIDTH])
        total = (one + clock @ of_clock) + z @ of_z + hidden @ of_hidden
        return design.level + design.size * total


def untrained(kernel: Kernel, unknown: int, start: Points) -> DatedNetwork:
    """A dated network for the paths from `start`. It is constant, with random hidden layers."""
    model, normals = kernel.model, kernel.noise.normal
    design = _features(kernel, unknown, start)
    network = DatedNetwork(design, model.equations[unknown], model.horizon)
    features = network.first.shape[1]
    network.first.data = normals(WIDTH, features) / math.sqrt(features)
    network.of_leg.data[:1] = normals(1, WIDTH) / 2
    network.second.data = normals(WIDTH, WIDTH + 1) / math.sqrt(WIDTH)
    return network


def _features(kernel: Kernel, unknown: int, start: Points) -> Features:
    equation, model = kernel.model.equations[unknown], kernel.model
    (t, x), whole, is_logarithmic = unguided_paths(kernel, unknown, start)

    values = [whole.with_boundary(kernel.stopped_value(whole))]
    values += [
        act.payoff(t, x) for act in (equation.dates.acts if equation.dates else ()) if act.right
    ]
    end = _leading_end(x, values[-1]) if _is_symmetric(kernel, unknown, t, x) else 0
    table = _unscaled(_parts_of(equation), is_logarithmic, bool(end), t, x)
    centre, spread = table.mean(0), table.std(0)
    spread = spread.where(spread > 1e-6 * centre.abs(), 1.0)
    if model.dim > 1 and end:  # inner ranks vary little, and matter no more for that
        ranks = len(spread) - len(_parts_of(equation))
        spread[:ranks] = spread[:ranks].max()
    u = torch.cat(values)
    size = float(u.std()) or abs(float(u.mean())) or 1.0
    return Features(is_logarithmic, end, centre, spread, float(u.mean()), size)


def _is_symmetric(kernel: Kernel, unknown: int, t: Tensor, x: Tensor) -> bool:
    """Whether the order of the coordinates makes no difference, as far as these places show.

    A mistake would only widen the bounds.
    """
    model = kernel.model
    equation, order = model.equations[unknown], kernel.noise.uniform(model.dim).argsort()
    if model.dim == 1 or model.geometry or model.marked or equation.jumps:
        return False

    def readings(y: Tensor, turn: Tensor) -> list[Tensor]:
        mu, sigma = equation.diffusion.coefficients(t[:16], y[:16])
        a = sigma @ sigma.mT if sigma.dim() == 3 else torch.diag_embed(sigma.expand_as(y[:16]) ** 2)
        found = [mu.expand_as(y[:16])[:, turn], a[:, turn][:, :, turn]]
        for function in (*equation.functions(), *equation.functions_of_dates()):
            values = function.unchecked(t, y)
            found.append(values[..., turn] if function.field.shape == (model.dim,) else values)
        return found

    same = torch.arange(model.dim, device=x.device)
    # A swap and a cycle together generate every order.
    swap = torch.cat([same[:2].flip(0), same[2:]])
    return all(
        torch.allclose(a, b, rtol=1e-4, atol=1e-5 * float(a.abs().max()))
        for turn in (swap, same.roll(1), order)
        for a, b in zip(readings(x, turn), readings(x[:, turn], same), strict=True)
    )


def _leading_end(x: Tensor, payoff: Tensor) -> int:
    """Whether the payoff follows the largest coordinate more closely, or the least."""
    of_least, of_largest = (
        float(torch.corrcoef(torch.stack([payoff, each]))[0, 1]) for each in x.aminmax(dim=1)
    )
    return -1 if abs(of_least) > abs(of_largest) else 1
