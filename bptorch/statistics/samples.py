"""`Samples`: what a strategy returns for one batch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_LINEAR = ("value", "gradient", "slope", "half_gap")


class Samples(NamedTuple):
    """A batch's estimates, in independent groups of trees.

    Attributes:
        value: `(points, groups, samples)`. A group's estimate is the mean of its samples. Only
            groups give the error bar; single samples let the tail be seen sooner.
        gradient: `(points, groups, d)`, if it was asked for.
        slope: `(points, groups, samples)`, the gradient's samples `along_one_direction`. Only there
            is its tail watched, so that the memory stays O(d).
        single_trees: `(points, groups, trees)`, each tree with all its copies, where trees
            interact. The mean of an island can hide the heavy tail of its trees.
        levels: `(points, groups, channels, 2)`, where the strategy sums a ladder that is cut: what
            the last rung but one, and the last, added to each channel of `watched`.
        steps: the same for the ladder of the lengths of step.
        half_gap: `(points, groups)`, where the value is the midpoint of two bounds.
    """

    value: Tensor
    gradient: Tensor | None = None
    slope: Tensor | None = None
    single_trees: Tensor | None = None
    levels: Tensor | None = None
    steps: Tensor | None = None
    half_gap: Tensor | None = None

    @classmethod
    def of(cls, value: Tensor, gradients: Tensor | None) -> "Samples":
        """From each sample's value, and its gradient on a further axis."""
        if gradients is None:
            return cls(value)
        return cls(value, gradients.mean(2), along_one_direction(gradients))

    def watched(self) -> Tensor:
        """`(points, groups, channels)`: each group's value, and any slope and gradient."""
        channels = [each.mean(2, True) for each in (self.value, self.slope) if each is not None]
        return torch.cat([*channels, *([] if self.gradient is None else [self.gradient])], -1)

    def each_row(self) -> list[Tensor]:
        """`watched`, and then the last two rungs of each ladder."""
        ladders = (each for each in (self.levels, self.steps) if each is not None)
        return [self.watched(), *(rung for each in ladders for rung in each.unbind(-1))]

    def rows(self) -> Tensor:
        """Those as `(points, groups, rows, channels)`."""
        return torch.stack(self.each_row(), 2)

    def minus(self, other: "Samples") -> "Samples":
        """The difference of two estimates from the same random numbers, sample by sample."""
        return self.mapped(torch.sub, other)

    def times(self, factor: float) -> "Samples":
        """A multiple of the estimate."""
        return self.mapped(lambda each: factor * each)

    def mapped(self, linear: Callable[..., Tensor], *others: "Samples") -> "Samples":
        """A linear function of this estimate and any others. It has no ladders."""
        parts = {name: [getattr(each, name) for each in (self, *others)] for name in _LINEAR}
        return Samples(**{k: linear(*own) for k, own in parts.items() if own[0] is not None})

    def plus(self, parts: Sequence["Samples"], evenly: bool = False) -> "Samples":
        """The sum with other parts, which have no more samples in a group than this one.

        Their samples are dealt out among its own, with the weight that keeps the mean. Parts that
        are rare and small are added `evenly`, since as spikes they would pass for a heavy tail.
        """

        def total(own: Tensor, others: list[Tensor]) -> Tensor:
            result = own.clone()
            for other in others:
                if evenly:
                    result += other.mean(2, keepdim=True)
                else:
                    result[:, :, : other.shape[2]] += other * (own.shape[2] / other.shape[2])
            return result

        if not parts:
            return self
        value = total(self.value, [part.value for part in parts])
        gaps = [each.half_gap for each in (self, *parts) if each.half_gap is not None]
        result = self._replace(value=value, half_gap=torch.stack(gaps).sum(0) if gaps else None)
        if self.gradient is None or self.slope is None:
            return result
        gradient = sum((p.gradient for p in parts if p.gradient is not None), self.gradient)
        slope = total(self.slope, [part.slope for part in parts if part.slope is not None])
        return result._replace(gradient=gradient, slope=slope)

    def plus_ladder(self, rungs: Sequence["Samples"]) -> "Samples":
        """The sum with the rungs of a ladder, of which the last two measure the bias.

        A single rung is taken for half of one before it, and so is its own bound.
        """
        *before, last = (rung.watched() for rung in rungs[-2:])
        last_two = torch.stack([*(before or [2 * last]), last], -1)
        return self.plus(rungs[:1]).plus(rungs[1:], evenly=True)._replace(levels=last_two)


class Columns(NamedTuple):
    """One derivative's samples, from groups of so many trees. The last axis is for its entries.

    Attributes:
        value: `(points, groups, entries)`.
        levels, steps: `(points, groups, entries, 2)`, as in `Samples`.
        bumps: like `value`, the change from a difference of lower order.
    """

    value: Tensor
    levels: Tensor | None
    steps: Tensor | None
    bumps: Tensor
    group: int

    @classmethod
    def of(cls, like: Samples, rows: Tensor, change: Tensor, group: int) -> "Columns":
        """From the derivative of the `rows` of such samples."""
        ladders = iter(rows[:, :, 1:].mT.split(2, -1))
        levels, steps = (
            None if each is None else next(ladders) for each in (like.levels, like.steps)
        )
        return cls(rows[:, :, 0], levels, steps, change, group)


def along_one_direction(gradients: Tensor) -> Tensor:
    """The last axis against a fixed vector that no symmetry of a problem makes special."""
    entries = torch.arange(
        1, gradients.shape[-1] + 1, dtype=gradients.dtype, device=gradients.device
    )
    return gradients.detach() @ entries.sqrt()
