"""A derivative as a difference of estimates that share all their random numbers.

It needs nothing of the problem or of the strategy, and is right where a payoff jumps. The nodes
also share the rates at which they branch, so that they grow the same trees.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from bptorch.derivatives.lines import Line, Lines, Node
from bptorch.derivatives.request import HESSIAN
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise
from bptorch.paths.sharing import SharedMoves, Tape
from bptorch.statistics.samples import Columns, Samples
from bptorch.strategies.batch import Batch

Sampler = Callable[[Batch], Samples]


class _Sums(NamedTuple):
    """The weighted sums over the nodes of a line, with a last axis for the channels.

    Attributes:
        estimate: `(points, groups, rows, channels)`, with the rows of `Samples.rows`.
        change: the same from the formula of lower order, for the first row alone.
    """

    estimate: Tensor
    change: Tensor


def _total(terms: Sequence[_Sums]) -> _Sums:
    return _Sums(*(torch.stack(each).sum(0) for each in zip(*terms, strict=True)))


@dataclass(frozen=True)
class Differences:
    """The estimator of one derivative.

    Attributes:
        of_gradient: whether it is the Hessian, as differences of the gradient.
        order: 2 if it is the Hessian, as second differences of the value.
        is_of_param: whether its nodes are other problems, and not only other points.
        rate: its trees for each of the value's.
    """

    lines: list[Line]
    of_gradient: bool
    order: int
    is_of_param: bool
    rate: float

    @classmethod
    def of(cls, name: str, lines: Lines, rate: float) -> "Differences":
        """The Hessian comes from the gradient if that has a weight, which is far less noisy."""
        of_gradient = name == HESSIAN and lines.paths.gradient
        order = 2 if name == HESSIAN and not of_gradient else 1
        return cls(lines.of(name, order), of_gradient, order, name in lines.request.params, rate)

    def sample(
        self, sampler: Sampler, batches: Sequence[Batch], rows: slice
    ) -> list[list[Columns]]:
        """The columns of each unknown's batch at these `rows` of the points, as one piece."""
        bump: Literal["param", "point"] = "param" if self.is_of_param else "point"
        batches = [
            dataclasses.replace(each.at_rate(self.rate), gradient=self.of_gradient, bump=bump)
            for each in batches
        ]
        seeds, tapes = [each.noise.seed() for each in batches], [Tape() for _ in batches]

        def at(node: Node) -> list[Samples]:
            found, points, shared = [], node.points[rows], SharedMoves()
            for batch, seed, tape in zip(batches, seeds, tapes, strict=True):
                noise = Noise(seed, (), points.x)
                kernel = Kernel(node.model, noise, points.x, shared=shared, tape=tape.rewound())
                own = dataclasses.replace(batch, kernel=kernel, points=points)
                found.append(with_surrogate(sampler(own), own))
                batch.kernel.tally.add(kernel.tally)
            return found

        leader = next((line.leader for line in self.lines if line.leader), None)
        of_lines, unbumped = [], at(leader) if leader else None
        for nodes, stencil, *_ in self.lines:
            terms = []
            for node, offset, weight, change in zip(
                nodes, *(p[rows].T for p in stencil), strict=True
            ):
                if node is None:
                    continue
                if offset.any():
                    samples = at(node)
                else:
                    samples = unbumped = unbumped or at(node)
                terms.append([self._weighted(each, weight, change) for each in samples])
            of_lines.append([_total(each) for each in zip(*terms, strict=True)])

        columns = []
        for sums in zip(*of_lines, strict=True):
            estimate, change = (self._entries(each, rows, -1) for each in zip(*sums, strict=True))
            columns.append(Columns.of(samples[0], estimate, change[:, :, 0], batches[0].group))
        return [columns]

    def _weighted(self, samples: Samples, weight: Tensor, change: Tensor) -> _Sums:
        values = samples.rows()[..., 2:] if self.of_gradient else samples.rows()[..., :1]
        weight, change = weight[:, None, None, None], change[:, None, None, None]
        return _Sums(weight * values, change * values[:, :, :1])

    def _entries(self, of_lines: tuple[Tensor, ...], rows: slice, sign: int) -> Tensor:
        """From each line's channels to the derivative's entries. With `sign` 1, errors add up."""
        if self.of_gradient:
            H = torch.stack(of_lines, -1)
            return ((H + H.mT) / 2).flatten(-2)
        if self.order == 1:
            return torch.cat(of_lines, -1)
        # Along h_i e_i + h_j e_j, it is h_i^2 H_ii + 2 h_i h_j H_ij + h_j^2 H_jj.
        dim = round(((8 * len(of_lines) + 1) ** 0.5 - 1) / 2)
        h = [line.stencil.offsets[rows].diff()[:, :1, None, None] for line in self.lines[:dim]]
        H = torch.diag_embed(torch.cat(of_lines[:dim], -1))
        for (i, j), both in zip(itertools.combinations(range(dim), 2), of_lines[dim:], strict=True):
            alone = h[i] ** 2 * of_lines[i] + h[j] ** 2 * of_lines[j]
            product = 2 * h[i] * h[j]
            mixed = (both + sign * alone) / (product.abs() if sign > 0 else product)
            H[..., i, j] = H[..., j, i] = mixed[..., 0]
        return H.flatten(-2)

    def gains(self) -> tuple[Tensor, Tensor]:
        """`(points, entries)`: the factors on a rough error of the nodes, and on a smooth one.

        The first suits their rounding, and the second whatever they all miss.
        """
        rough = [line.stencil.weights.norm(dim=1)[:, None, None, None] for line in self.lines]
        smooth = torch.stack([1 / line.scale for line in self.lines], 1)
        if self.order == 1 and not self.of_gradient:
            return torch.cat(rough, -1)[:, 0, 0], smooth
        if self.of_gradient:
            rough = [each * smooth[:, None, None] for each in rough]
        rough_entries = self._entries(tuple(rough), slice(None), 1)[:, 0, 0]
        smooth = smooth[:, : round(rough_entries.shape[1] ** 0.5)]
        return rough_entries, (smooth[:, :, None] * smooth[:, None]).flatten(1)


def with_surrogate(samples: Samples, batch: Batch) -> Samples:
    """From the samples of a defect to those of `u`."""
    model = batch.kernel.model
    if not model.surrogates:
        return samples
    v, place = model.surrogates[batch.unknown], batch.kernel.place(batch.points)
    samples = samples._replace(value=samples.value.mean(2, True) + v.value(*place)[:, None, None])
    if samples.gradient is None:
        return samples
    return samples._replace(gradient=samples.gradient + v.gradient(*place)[:, None])
