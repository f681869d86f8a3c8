"""Training on labels: the loop that the general and the dated network share.

A step walks a set of paths, and makes one pass of SOAP over their labels. With our own
network the two run side by side, so the labels are one step old.
"""

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.errors import ProblemError
from bptorch.execution.progress import Progress
from bptorch.execution.threads import Threads
from bptorch.learning import constants
from bptorch.learning.adjoint import Labelled
from bptorch.learning.general_network import GeneralNetwork
from bptorch.learning.soap import Soap
from bptorch.learning.solution import Solution, frozen
from bptorch.learning.training import Limits, Starts
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.problem import Problem
from bptorch.problems.surrogate import Smooth, surrogates_of


class Fitting(ABC):
    """Fits a solution to labels that it makes itself. No estimate uses any of its random numbers.

    Our own networks are trained as copies, the `pupils`, while the solution guides the next walk.
    """

    is_over = False

    def __init__(
        self,
        problem: Problem,
        paths: PilotPaths,
        starts: Starts,
        networks: Sequence[nn.Module],
        origin: Tensor,
        first_steps: int,
    ) -> None:
        self.model, self.paths, self.starts = paths.model, paths, starts
        self._first_steps = first_steps
        self.is_ours = isinstance(networks[0], Smooth)
        self.solution = Solution(problem, networks, origin)
        self.surrogates = surrogates_of(self.model, self.solution)
        self.pupils = self.solution.networks
        if self.is_ours:
            self.pupils = frozen(self.solution).networks.requires_grad_()
        self._weights = [each for each in self.pupils.parameters() if each.requires_grad]
        gates = {id(each.gates) for each in self.pupils if isinstance(each, GeneralNetwork)}
        speeds = [constants.SPEED_OF_GATES if id(each) in gates else 1.0 for each in self._weights]
        self._soap = Soap(self._weights, speeds)
        # The weights that guided the walk whose labels are waiting to be fitted.
        self._guide = [each.detach().clone() for each in self._weights]
        self._labels: list[Labelled] | None = None
        self.steps, self._window = 0, constants.FIRST_WINDOW

    @abstractmethod
    def _work_of_step(self) -> float:
        """The work of one step of training, in numbers."""

    @abstractmethod
    def _rate(self, done: float) -> float:
        """SOAP's rate, once this share of a stage is done."""

    @abstractmethod
    def _labelled(self, kernel: Kernel, unknown: int, window: float) -> Labelled:
        """Fresh labels, for which only this share of the time need be covered, back from `T`."""

    @abstractmethod
    def _loss(self, unknown: int, labels: Labelled) -> Tensor:
        """The loss of this unknown's pupil on some labels."""

    def next_last_step(self) -> int:
        """The last step of the next stage."""
        return constants.STAGE_FACTOR * self.steps or self._first_steps

    @property
    def patience(self) -> float:
        """Twice the work of the next stage."""
        return 2 * (self.next_last_step() - self.steps) * self._work_of_step()

    def advance(self, limits: Limits, threads: Threads, bar: Progress) -> bool:
        """Take a step. Return whether training should go on.

        The window of time opens from `T` back to the start, and the rate falls to 0 by the end.
        """
        stopwatch, last_step = limits.stopwatch, limits.last_step or constants.USUAL_STEPS
        by_steps = (self.steps + 1 / 2 - limits.first_step) / (last_step - limits.first_step)
        by_time = stopwatch.seconds / stopwatch.limit
        rate = self._rate(min(max(by_steps, by_time), 1))
        if self._labels is None:
            self._labels = threads.call(self._walk, self.steps, self._window)
        window = (self.steps + 2) / min(constants.OPENING, last_step / 3)
        window = min(max(self._window, window, 2 * by_time), 1.0)

        fit = functools.partial(self._fit, self._labels, rate)
        walk = functools.partial(self._walk, self.steps + 1, window)
        jobs: list[Callable[[], Any]] = [fit, walk]
        if self.is_ours:
            miss, labels = (result for _, result in threads.map(lambda job: job(), jobs))
            self._guide = [each.detach().clone() for each in self.solution.parameters()]
            self._give_solution(self._weights)
        else:
            miss, labels = map(threads.call, jobs)
        self._labels, self._window, self.steps = labels, window, self.steps + 1

        used = max(self.steps / last_step, stopwatch.seconds / stopwatch.limit)
        bar.show(stopwatch.seconds, used, f"learning, step {self.steps}  miss {miss:.2g}")
        return used < 1

    def _walk(self, number: int, window: float) -> list[Labelled]:
        """Each unknown's labels in a random order; none if a path has left the functions' range."""
        like, found = self.paths.query.x, []
        kernel = Kernel(
            self.model, Noise(self.paths.seed, (Purpose.LEARNING, 3, number), like), like
        )
        with contextlib.suppress(ProblemError):
            for unknown in self.model.unknowns:
                labels = self._labelled(kernel, unknown, window)
                is_finite = (labels.u + labels.x.sum(1) + labels.Du.sum(1)).isfinite()
                is_kept = is_finite & (labels.weight > 0)
                order = kernel.noise.uniform(len(is_kept)).argsort()
                found.append(Labelled(*(each[order[is_kept[order]]] for each in labels)))
            return found
        return []

    def _fit(self, found: Sequence[Labelled], rate: float) -> float:
        """One pass over the labels. Return their mean miss, over the sizes of the unknowns."""
        misses = []
        for first in range(0, min((len(each.t) for each in found), default=0), constants.MINIBATCH):
            rows = slice(first, first + constants.MINIBATCH)
            with torch.enable_grad():
                losses = [
                    self._loss(k, Labelled(*(part[rows] for part in each)))
                    for k, each in enumerate(found)
                ]
                loss = torch.stack(losses).sum()
                slopes = torch.autograd.grad(loss, self._weights, materialize_grads=True)
            if torch.stack([slope.sum() for slope in slopes]).sum().isfinite():
                self._soap.step(slopes, rate * min((self._soap.steps + 1) / constants.WARM_UP, 1))
                misses.append(float(loss.detach()))
        return sum(misses) / len(misses) if misses else math.nan

    def _tensors(self) -> list[Tensor]:
        return [*(each.data for each in self._weights), *self._guide, *self._soap.tensors()]

    def state(self) -> dict[str, Any]:
        """All that our own networks' training needs to go on from between two steps."""
        numbers = torch.cat([each.flatten() for each in self._tensors()]).cpu().numpy()
        counts = {"steps": self.steps, "updates": self._soap.steps}
        return counts | {"window": self._window, "numbers": numbers}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state` of a training with the same seed."""
        self.steps, self._window = state["steps"], state["window"]
        self._soap.steps = state["updates"]
        tensors = self._tensors()
        numbers = torch.from_numpy(state["numbers"]).split([each.numel() for each in tensors])
        for tensor, stored in zip(tensors, numbers, strict=True):
            tensor.copy_(stored.view_as(tensor))
        self._give_solution(self._guide)
        self._labels = self._walk(self.steps, self._window)
        self._give_solution(self._weights)

    def _give_solution(self, weights: Sequence[Tensor]) -> None:
        """Give the solution these weights."""
        for old, new in zip(self.solution.parameters(), weights, strict=True):
            old.data.copy_(new.detach())
