"""A derivative as a difference of estimates that share all their random numbers.

It needs nothing of the problem or of the strategy, and is right where a payoff jumps. The nodes also
share the rates at which they branch, so that they grow the same trees.
"""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.derivatives.lines import Line, Lines, Node
from bptorch.derivatives.request import HESSIAN
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise
from bptorch.paths.tape import Tape
from bptorch.problems.defect import DefectModel
from bptorch.statistics.samples import Columns, Samples
from bptorch.strategies.batch import Batch

Sampler = Callable[[Batch], Samples]


class _Sums(NamedTuple):
    """Over the nodes of a line, with a last axis for the channels.

    Attributes:
        estimate: `(points, groups, rows, channels)`, with the rows of `Samples.rows`.
        change: the same from the formula of lower order, for the first row alone.
        gap: the half gaps between any bounds, with the sizes of the weights.
    """

    estimate: Tensor
    change: Tensor
    gap: Tensor


@dataclass(frozen=True)
class Differences:
    """The estimator of one derivative.

    Attributes:
        of_gradient: whether it is the Hessian, as differences of the gradient.
        order: 2 if it is the Hessian, as second differences of the value.
        is_of_param: whether its nodes would each need a rule for stopping of their own.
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

    def sample(self, sampler: Sampler, batch: Batch, rows: slice) -> list[Columns]:
        """For a batch at these of the call's points."""
        seed, tape, like = batch.noise.seed(), Tape(), batch.points.x
        batch = batch.at_rate(self.rate)
        unbumped: list[Samples] = []

        def at(node: Node, is_unbumped: bool) -> Samples:
            if is_unbumped and unbumped:
                return unbumped[0]
            kernel = Kernel(node.model, Noise(seed, (), like), like, tape=tape.rewound())
            own = dataclasses.replace(
                batch,
                kernel=kernel,
                points=node.points[rows],
                gradient=self.of_gradient,
                is_bumped=True,
            )
            samples = with_surrogate(sampler(own), own)
            batch.kernel.tally.add(kernel.tally)
            unbumped.extend([samples] * is_unbumped)
            return samples

        sums, first = [], None
        for nodes, stencil, _ in self.lines:
            terms = []
            for node, offset, weight, change in zip(
                nodes, *(p[rows].T for p in stencil), strict=True
            ):
                if node is not None:
                    samples = first = at(node, not offset.any())
                    terms.append(self._weighted(samples, weight, change))
            sums.append(_Sums(*(torch.stack(each).sum(0) for each in zip(*terms, strict=True))))
        assert first is not None
        estimates, changes, gaps = zip(*sums, strict=True)
        estimate, change = (self._entries(each, rows, -1) for each in (estimates, changes))
        gap = self._entries(gaps, rows, 1)
        return [Columns.of(first, estimate, change[:, :, 0], gap[:, :, 0], batch.group)]

    def _weighted(self, samples: Samples, weight: Tensor, change: Tensor) -> _Sums:
        values = samples.rows()[..., 2:] if self.of_gradient else samples.rows()[..., :1]
        weight, change = weight[:, None, None, None], change[:, None, None, None]
        gap = torch.zeros_like(values[:, :, :1])
        if samples.half_gap is not None and self.is_of_param:
            gap = samples.half_gap[:, :, None, None]
        return _Sums(weight * values, change * values[:, :, :1], weight.abs() * gap)

    def _entries(self, of_lines: tuple[Tensor, ...], rows: slice, sign: int) -> Tensor:
        """From each line's channels to the derivative's entries. Bounds add up with the `sign` 1."""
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
        """`(points, entries)`: the factors on an error of the nodes that is rough, and that is smooth.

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
    if not isinstance(model, DefectModel):
        return samples
    v, place = model.surrogates[batch.unknown], batch.kernel.place(batch.points)
    samples = samples._replace(value=samples.value.mean(2, True) + v.value(*place)[:, None, None])
    if samples.gradient is None:
        return samples
    return samples._replace(gradient=samples.gradient + v.gradient(*place)[:, None])
