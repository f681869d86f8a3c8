"""A region of points and times, as `Labels` and `learn` take it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError, brief
from bptorch.expressions.arrays import as_array
from bptorch.paths.noise import Noise
from bptorch.problems.points import Points, checked_time_left, query
from bptorch.problems.problem import Problem, model_of

Sampler = Callable[[Tensor, torch.Generator], Tensor]
REDRAWS = 2000


class Region:
    """The domain's part of a box, or a user's sampler, at uniform times in `t` or in `[0, T]`."""

    def __init__(self, problem: Problem, region: Any, t: Any, like: Tensor) -> None:
        self._problem = problem
        self._like = like
        self._where = region if callable(region) else _bounds("region", region, problem.dim)
        if t is None:
            t = (0, 0 if model_of(problem).steady else problem.horizon)
        self._times = _bounds("t", t if isinstance(t, list | tuple) else (t, t), 1)
        checked_time_left(problem.horizon, self._times[:, 0])  # refuses times outside [0, T]

    def draw(self, count: int, noise: Noise) -> tuple[Tensor, Points]:
        """So many times, and points at those times."""

        def within(bounds: np.ndarray) -> Tensor:
            low, high = torch.from_numpy(bounds).to(self._like)
            return torch.minimum(low + (high - low) * noise.uniform(count, len(low)), high)

        t = within(self._times)[:, 0]
        if isinstance(self._where, np.ndarray):
            x = self._in_domain(functools.partial(within, self._where))
        else:
            x = self._where(t, torch.Generator(t.device).manual_seed(noise.seed() % 2**63))
            shape = (count, self._problem.dim)
            if getattr(x, "shape", None) != shape:
                raise ProblemError(f"region must return a tensor of shape {shape}.")
        return t, query(self._problem, x, t, self._like).points

    def _in_domain(self, draw: Callable[[], Tensor]) -> Tensor:
        """Draws in the box, of which those outside the domain are drawn again."""
        geometry, x = model_of(self._problem).geometry, draw()
        if geometry is None:
            return x
        count, kept = len(x), x[:0]
        for _ in range(REDRAWS):
            kept = torch.cat([kept, x[~geometry.is_outside(x)]])
            if len(kept) >= count:
                return kept[:count]
            x = draw()
        raise ProblemError(
            f"Under 1/{REDRAWS} of the region is in the domain. Give a smaller region, or a "
            "callable that draws its points."
        )


def _bounds(name: str, pair: Any, length: int) -> np.ndarray:
    try:
        low, high = (np.broadcast_to(as_array(bound), (length,)) for bound in pair)
        if (low <= high).all() and np.isfinite(high - low).all():
            return np.stack([low, high])
    except (TypeError, ValueError):
        pass
    raise ProblemError(
        f"{name} must be (low, high), each a number or of length {length}, not {brief(pair)}."
    )
