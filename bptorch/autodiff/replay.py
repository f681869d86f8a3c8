"""Autograd for estimates. No graph is kept: the backward pass grows each batch again from its seed.

So the memory of a derivative does not grow with the number of trees. The same idea is known in
rendering as path replay backpropagation (Vicini, Speierer and Jakob).

A *contrast* gives half of a batch's groups the sign -1. Its derivative has the mean 0, and the same
variance as the batch's own. A few of them on the first batch show roughly how much of the result is
noise, at little cost.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch.autodiff.parameters import find_parameters
from bptorch.autodiff.refusals import require_unbiased
from bptorch.errors import ProblemError, ReliabilityWarning
from bptorch.execution.job import Job
from bptorch.execution.preparation import Preparation, is_small_call
from bptorch.execution.schedule import Piece
from bptorch.execution.threads import Threads
from bptorch.expressions.calculus import gradients
from bptorch.settings import TorchMode, full_precision, widest_dtype
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.goal import Goal

CONTRASTS = 3
MOSTLY = 0.5  # of a derivative's size: the standard error from which it is mostly noise

# From the cotangents of `u` `(points, unknowns)` and of `Du` to those of the inputs.
Pullback = Callable[[Tensor | None, Tensor | None], Sequence[Tensor]]


class _Link(torch.autograd.Function):
    """Zeros like `results`, whose derivative with respect to `inputs` is given by a pullback."""

    @staticmethod
    def forward(
        ctx: Any, pullback: Pullback, results: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.pullback = pullback
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return tuple(torch.zeros_like(result) for result in results)

    @staticmethod
    def backward(
        ctx: Any, of_u: Tensor | None, of_Du: Tensor | None = None
    ) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise ProblemError(
                "An estimate has no second derivatives. Drop create_graph=True; for Du, use "
                "gradient=True."
            )
        _ = ctx.saved_tensors  # raises if a parameter has changed since the forward pass
        return None, None, *ctx.pullback(of_u, of_Du)


def _linked(results: list[Tensor], inputs: Sequence[Tensor], pullback: Pullback) -> list[Tensor]:
    zeros = _Link.apply(pullback, [result.detach() for result in results], *inputs)
    return [result + zero for result, zero in zip(results, zeros, strict=True)]


class Inputs(NamedTuple):
    """What one call's result is differentiable in: the points if they require grad, and more."""

    x: Tensor | None
    parameters: Sequence[Tensor]

    @classmethod
    def of(cls, prepared: Preparation, x: Tensor) -> "Inputs":
        """Find them, in the caller's grad mode."""
        if not torch.is_grad_enabled():
            return cls(None, [])
        return cls(x if x.requires_grad else None, find_parameters(prepared))


@dataclass(frozen=True)
class Backward:
    """The backward pass of one call.

    Attributes:
        again: the same call, to be made with `gradient=True` if the derivative in `x` needs it.
    """

    prepared: Preparation
    inputs: Inputs
    job: Job
    goal: Goal
    again: Callable[..., Estimate]
    workers: int | None

    def attach(self, u: Tensor, Du: Tensor | None, trees: int) -> tuple[Tensor, Tensor | None]:
        """`u` and `Du` from the job's first `trees` trees, now differentiable."""
        results = [u] if Du is None else [u, Du]
        if self.inputs.x is not None:
            gradient = functools.cache(lambda: self._gradient(trees) if Du is None else Du)
            results = _linked(results, [self.inputs.x], functools.partial(_through_x, gradient))
        if self.inputs.parameters:
            pullback = functools.partial(self._through_parameters, trees)
            results = _linked(results, self.inputs.parameters, pullback)
        return results[0], None if Du is None else results[1]

    @property
    def _backward_workers(self) -> int | None:
        """Off the CPU, a backward pass holds autograd's one thread, which others would wait for."""
        return self.workers if self.prepared.points.x.device.type == "cpu" else 1

    def _require_unchanged(self) -> None:
        with TorchMode.current(self.prepared.points.x.device).without_grad():
            self.prepared.snapshot.require_unchanged()

    def _gradient(self, trees: int) -> Tensor:
        self._require_unchanged()
        gradient = self.again(trees=trees, gradient=True, workers=self._backward_workers).gradient
        assert gradient is not None
        return gradient

    def _through_parameters(
        self, trees: int, of_u: Tensor | None, of_Du: Tensor | None
    ) -> list[Tensor]:
        """Differentiate each batch in turn, with its random numbers fixed, and add up in order."""
        job, plan, device = self.job, self.job.plan, self.job.points.x.device
        if not plan.strategy.differentiable:
            raise ProblemError(
                f"{type(plan.strategy).__name__} gives no unbiased derivative with respect to "
                "parameters. Use strategy='auto', 'splitting', 'plain' or 'importance'."
            )
        self._require_unchanged()
        with full_precision(device):
            require_unbiased(self.prepared, self.inputs.parameters, trees, of_Du is not None)

        wide = widest_dtype(device)
        sums = [torch.zeros_like(tensor, dtype=wide) for tensor in self.inputs.parameters]
        variance, trees_with_contrasts = 0.0, 0
        batch = min(plan.batch, plan.batch_with_graph, plan.strategy.trees_with_graph(job.points.x))
        schedule = dataclasses.replace(job.schedule, capacity=int(batch))
        rounds = schedule.rounds(plan.group_size, trees, self.goal.is_open_ended)
        of_batch = functools.partial(self._of_batch, trees, of_u, of_Du)
        with Threads(
            self._backward_workers, device, is_small_call(self.goal, job.points)
        ) as threads:
            for piece, (parts, of_piece) in threads.map(of_batch, schedule.batches(rounds)):
                if of_piece is not None:
                    variance += of_piece
                    trees_with_contrasts += piece.trees * (piece.stop - piece.start)
                for total, part in zip(sums, parts, strict=True):
                    total += part
        if not all(total.isfinite().all() for total in sums):
            raise ProblemError(
                "A derivative is NaN or infinite. Look for sqrt, log or a division at 0 in the "
                "problem's functions, also in the unused branch of a where."
            )
        _warn_if_noisy(sums, variance * trees * len(job.points) / max(trees_with_contrasts, 1))
        return [total.to(p.dtype) for total, p in zip(sums, self.inputs.parameters, strict=True)]

    def _of_batch(
        self, trees: int, of_u: Tensor | None, of_Du: Tensor | None, piece: Piece
    ) -> tuple[Sequence[Tensor], float | None]:
        """The derivatives of the batch's share of `of_u . u + of_Du . Du`.

        The first batch of each point also gives their variance, summed over all their entries.
        """
        rows, parameters = slice(piece.start, piece.stop), self.inputs.parameters
        points = self.job.points[rows]
        with torch.enable_grad():
            u, Du = self.job.means(piece)
            groups = torch.zeros_like(u[..., 0])
            if of_u is not None:
                u = u + self.prepared.surrogate_value(points)[:, None]
                groups = groups + (of_u[rows, None] * u).sum(2)
            if of_Du is not None and Du is not None:
                Du = Du + self.prepared.surrogate_gradient(points)[:, None]
                groups = groups + (of_Du[rows, None] * Du).sum((2, 3))
            groups = groups * (piece.group / trees)
            is_first = piece.key[0] == piece.key[2] == 0
            variance = _variance(groups, parameters) if is_first else None
        return gradients(groups, parameters, False), variance


def _variance(groups: Tensor, parameters: Sequence[Tensor]) -> float | None:
    """That of the derivative of the sum of `(points, groups)`; `None` if there is one group."""
    count, squares = groups.shape[1], []
    k = torch.arange(count, device=groups.device)
    for period in (2**bit for bit in range(CONTRASTS) if 2 ** (bit + 1) <= count):
        is_balanced = k < count - count % (2 * period)  # the last few groups may have no opposite
        signs = ((1 - 2 * (k // period % 2)) * is_balanced).to(groups)
        squares.append(_squared_norm(gradients(groups * signs, parameters, False)))
    return sum(squares) / len(squares) if squares else None


def _squared_norm(tensors: Sequence[Tensor]) -> float:
    return sum(float(each.square().sum()) for each in tensors)


def _warn_if_noisy(derivatives: Sequence[Tensor], variance: float) -> None:
    """The noise is compared with all the derivatives together, since one alone may well be 0."""
    if variance > MOSTLY**2 * _squared_norm(derivatives):
        warnings.warn(
            "The derivative of this backward pass is mostly noise. Use more trees, or name the "
            "param in derivatives=, which gives an error bar.",
            ReliabilityWarning,
            stacklevel=2,
        )


def _through_x(
    gradient: Callable[[], Tensor], of_u: Tensor | None, of_Du: Tensor | None
) -> list[Tensor]:
    """The derivative in `x` is the estimate of `Du`, which is right even where `g` jumps."""
    if of_u is None or of_Du is not None:
        raise ProblemError("The gradient has no derivative with respect to x. Pass x.detach().")
    return [(of_u[..., None] * gradient().reshape(*of_u.shape, -1)).sum(1)]
