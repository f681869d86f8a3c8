"""The general network of one unknown, which reads all of `x`.

With the share `tau` of the time that is left, the base `b(t, x)`, and `x` standardised as `z`,

    v(t, x) = level + exp(-3 tau + sum_k omega_k B_k) (b - level) + size sum_jk omega_k G_kj F_j.

The features `F` are a wide layer of ridges, a small layer above it, squares of linear forms, and
`z`, `z^2` and 1 themselves. Each `omega_k(tau)` rises from 0 at its own rate, so `v(T) = b(T)`.
The base's factor stays positive, or a steep `g` that holds paths in could drive them out.
"""

import contextlib
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from bptorch.diffusions.volatility import eigh
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.function import Function, Normals
from bptorch.learning.outline import Outline, Scales, standardised
from bptorch.paths.tally import particle_size
from bptorch.problems.surrogate import Smooth

RATES = (0.0, 1.0, 3.0, 9.0, 27.0)  # in `tau`. The fast ones resolve a layer at `T`
FADING = 3.0  # that at which the base fades at first
RIDGES_PER_DIM, RIDGES, UPPER, SQUARES = 8, (128, 384), 64, 128
FIRST_SLOPE = 2.0  # of a ridge along a standard normal `z`
BLUR = 1e-4  # of a Hessian's size: random, so that equal eigenvalues favour no direction


class GeneralNetwork(nn.Module, Smooth):
    """`v(t, x)` for one unknown. Its weights are 0 until they are drawn or loaded."""

    def __init__(self, design: Scales, base: Function | None) -> None:
        super().__init__()
        self.design, self.base = design, base
        dim, times = len(design.centre), len(RATES)
        ridges, squares = min(max(RIDGES_PER_DIM * dim, RIDGES[0]), RIDGES[1]), min(dim, SQUARES)
        features = ridges + UPPER + squares + 2 * dim + 2
        shapes = (ridges, dim + times + 1), (UPPER, ridges), (squares, dim), (times, features)
        self.ridges, self.upper, self.forms, self.gates = (
            nn.Parameter(design.centre.new_zeros(shape), requires_grad=False) for shape in shapes
        )
        products = sum(each.numel() for each in self.parameters())
        self.cost = (features / 3 + products / 250) / particle_size(dim) + (
            base.cost if base else 0
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`v` at times `(n,)` and places `(n, d)`."""
        return self.given_base(t, x, self.base_at(t, x))

    def base_at(self, t: Tensor, x: Tensor) -> Tensor:
        """`b`, or the level if there is none."""
        if self.base is None:
            return torch.full_like(t, self.design.level)
        return self.base.unchecked(t, x).expand(len(x))

    def given_base(self, t: Tensor, x: Tensor, b: Tensor) -> Tensor:
        """`forward`, for a base that has been evaluated."""
        design = self.design
        tau = (1 - t / design.horizon)[:, None]
        clock = torch.exp(tau * -x.new_tensor(RATES))
        omega = clock if self.base is None else torch.cat([tau, 1 - clock[:, 1:]], 1)
        z = standardised(x, design.centre, design.spread, design.is_logarithmic)
        b = ((b - design.level) / design.size)[:, None]

        tamed_base = torch.asinh(b / math.sqrt(z.shape[1]) / 4)
        ridges = silu(linear(torch.cat([z, clock, tamed_base], 1), self.ridges.to(x)))
        upper = silu(linear(ridges, self.upper.to(x)))
        squares = torch.cat([linear(z, self.forms.to(x)), z], 1).square() / 4
        others = torch.cat([squares, z, clock[:, :1]], 1)
        *G, B = self.gates.to(x).split([each.shape[1] for each in (ridges, upper, others, b)], 1)
        total = linear(ridges, G[0]) + linear(upper, G[1]) + linear(others, G[2])
        of_base = torch.exp(omega @ B - FADING * tau) * b
        return design.level + design.size * (of_base[:, 0] + (total * omega).sum(1))


def untrained(found: Outline, normals: Normals) -> GeneralNetwork:
    """A general network that is its base, fading to the level, with random features."""
    network = GeneralNetwork(found.scales, found.base)
    dim, (ridges, inputs) = len(found.scales.centre), network.ridges.shape
    slopes = FIRST_SLOPE / math.sqrt(dim) * normals(ridges, inputs)
    slopes[:, dim] = normals(ridges, 1)[:, 0]  # the clock of the rate 0 is a constant
    along = _principal_directions(found, ridges, normals)
    slopes[:, :dim] = FIRST_SLOPE * normals(ridges, 1).sign() * along
    network.ridges.data = slopes
    network.upper.data = normals(UPPER, ridges) / math.sqrt(3 * ridges)
    network.forms.data = along[: len(network.forms)].clone()
    return network


def _principal_directions(found: Outline, count: int, normals: Normals) -> Tensor:
    """`(count, d)`: the eigenvectors of `g`'s Hessian at one path's end after another.

    A ridge learns its profile far sooner than its direction. The Hessian of a sum of ridges is a
    sum of their directions' squares, so its eigenvectors are a good guess. Where they say nothing,
    they are still as good as random directions.
    """
    dim, frames = found.end.shape[1], []
    for end in found.end[: math.ceil(count / dim)]:
        H = _hessian(found, end)
        H = (H / H.norm()).nan_to_num(0.0, 0.0, 0.0) + BLUR / dim * normals(dim, dim)
        curvatures, directions = eigh(H + H.mT)
        frames.append(directions.mT[curvatures.abs().argsort(descending=True)])
    return torch.cat(frames)[:count]


def _hessian(found: Outline, end: Tensor) -> Tensor:
    """The Hessian of `g` at one point, in the network's units; 0 if autograd has none."""
    scales, dim = found.scales, len(end)
    H, T = end.new_zeros(dim, dim), end.new_full((dim,), scales.horizon)
    if found.terminal is not None:
        with contextlib.suppress(RuntimeError, ProblemError), tracking(end.repeat(dim, 1)) as (x,):
            Dg = gradient(found.terminal.unchecked(T, x).expand(dim), x, create_graph=True)
            H = gradient(Dg.diagonal(), x, create_graph=False)
    units = scales.spread * (end if scales.is_logarithmic else 1)
    return H * units * units[:, None]
