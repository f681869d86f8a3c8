"""One step of training for the small network, by Levenberg and Marquardt's method."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bptorch.execution.threads import Threads
from bptorch.learning import constants
from bptorch.learning.places import Places, by_size
from bptorch.learning.residual import Rows, rows_at
from bptorch.learning.small_network import SmallNetwork
from bptorch.paths.noise import Noise
from bptorch.problems.model import Model


class LevenbergMarquardt:
    """Steps `(J^T J + damping) step = -J^T rows`, for the Jacobian `J` of the rows in the weights.

    Linearising the rows linearises `f`, so this is Newton's method on the equation, within the
    networks' span. Each step is judged on other places. One that clearly raises the loss there is
    tried again with more damping, so none can diverge. Once steps only follow the noise of their
    places they are shortened, which averages it out.
    """

    def __init__(self, model: Model, networks: Sequence[SmallNetwork]) -> None:
        self.model, self.networks = model, networks
        self.damping = constants.FIRST_DAMPING
        self.length = 1.0
        self.curvature: Tensor | None = None
        weights = sum(len(network.theta) for network in networks)
        self.piece = int(constants.PLACES_PER_WEIGHT * weights / constants.PIECES / len(networks))

    def use(self, found: Sequence[Places], noise: Noise) -> None:
        """Take the places of a new walk: some to judge steps on, and the rest to train on."""
        thetas = [network.theta.data for network in self.networks]
        every = rows_at(self.model, self.networks, found, slice(0, None), noise)
        sizes = [
            rows(self.model, self.networks, thetas).abs() for rows in every if rows.are_residuals
        ]
        counts = constants.JUDGED_ON, constants.STEPS_PER_WALK * constants.PIECES * self.piece
        self.found = [by_size(*pair, counts, noise) for pair in zip(found, sizes, strict=True)]
        self.used = constants.JUDGED_ON
        self.judges = rows_at(self.model, self.networks, self.found, slice(0, self.used), noise)
        self.loss = self._loss(thetas)

    def step(self, noise: Noise, threads: Threads) -> float:
        """Take one step on places that no step has used yet. Return the loss after it."""
        size = self.piece
        pieces = [
            (slice(first, first + size), Noise(noise.seed(), (), self.found[0].x))
            for first in range(self.used, self.used + constants.PIECES * size, size)
        ]
        self.used += constants.PIECES * size
        sums = [result for _, result in threads.map(self._normal_equations, pieces)]
        JTJ, JTr = (sum(parts[1:], parts[0]) for parts in zip(*sums, strict=True))
        if self.curvature is not None:
            JTJ = JTJ.lerp_(self.curvature, constants.MEMORY)
        self.curvature = JTJ
        threads.call(self._descend, JTJ, JTr)
        return self.loss

    def state(self) -> dict[str, Any]:
        """The weights, and all that it has learned of the loss, as numbers and arrays."""
        theta = torch.cat([network.theta.data for network in self.networks])
        curvature = None if self.curvature is None else self.curvature.cpu().numpy()
        settings = {"damping": self.damping, "length": self.length}
        return {"theta": theta.cpu().numpy(), "curvature": curvature, **settings}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state`."""
        thetas = [network.theta.data for network in self.networks]
        stored = torch.from_numpy(state["theta"]).split([len(theta) for theta in thetas])
        for theta, values in zip(thetas, stored, strict=True):
            theta.copy_(values)
        if state["curvature"] is not None:
            self.curvature = torch.from_numpy(state["curvature"]).to(thetas[0])
        self.damping, self.length = state["damping"], state["length"]

    def _descend(self, JTJ: Tensor, JTr: Tensor) -> None:
        thetas = [network.theta.data for network in self.networks]
        for _ in range(constants.TRIES):
            damped = JTJ.clone()
            damped.diagonal().add_(self.damping * JTJ.diagonal().mean())
            factor, has_failed = torch.linalg.cholesky_ex(damped)
            if not has_failed:
                change = torch.cholesky_solve(JTr[:, None], factor)[:, 0]
                parts = (self.length * change).split([len(theta) for theta in thetas])
                tried = [theta - part for theta, part in zip(thetas, parts, strict=True)]
                loss = self._loss(tried)
                if loss < constants.SETBACK * self.loss:
                    for theta, new in zip(thetas, tried, strict=True):
                        theta.copy_(new)
                    self._adapt(has_gained=loss < self.loss)
                    self.loss = loss
                    return
            self.damping = min(self.damping * 4, constants.MOST_DAMPING)

    def _adapt(self, has_gained: bool) -> None:
        of_damping, of_length = constants.AFTER_A_GAIN if has_gained else constants.AFTER_A_SETBACK
        self.damping = max(self.damping * of_damping, constants.LEAST_DAMPING)
        self.length = min(max(self.length * of_length, constants.SHORTEST_STEP), 1.0)

    def _loss(self, thetas: Sequence[Tensor]) -> float:
        rows = [each(self.model, self.networks, thetas) for each in self.judges]
        every = torch.cat(rows).cpu().double()
        is_finite = every.isfinite()  # `f` may be undefined where an early network strays
        share = float(is_finite.double().mean())
        return float(every[is_finite].square().sum()) / share**8 if share else math.inf

    def _normal_equations(self, piece: tuple[slice, Noise]) -> tuple[Tensor, Tensor]:
        """`J^T J` and `J^T rows`. With a copy of the weights for each row, one pass gives `J`."""
        Js, values = [], []
        for rows in rows_at(self.model, self.networks, self.found, *piece):
            J, value = self._jacobian(rows)
            Js.append(J)
            values.append(value)
        J, value = torch.cat(Js), torch.cat(values)
        is_finite = (J.sum(1) + value).isfinite()
        if not is_finite.all():
            J, value = J[is_finite], value[is_finite]
        return _gram(J), value @ J

    def _jacobian(self, rows: Rows) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            count = len(rows.factor)
            copies = [each.theta.data.expand(count, -1).requires_grad_() for each in self.networks]
            value = rows(self.model, self.networks, copies)
            parts = torch.autograd.grad(value.sum(), copies, materialize_grads=True)
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0], value.detach()


def _gram(J: Tensor) -> Tensor:
    """The lower triangle of `J^T J`, by blocks, which is all that Cholesky's method reads."""
    result, edges = J.new_zeros(J.shape[1], J.shape[1]), [J.shape[1] * n // 4 for n in range(5)]
    for low, high in zip(edges, edges[1:], strict=False):
        result[low:high, :high] = J[:, low:high].mT @ J[:, :high]
    return result
