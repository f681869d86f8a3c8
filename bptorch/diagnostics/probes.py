"""A problem's functions at the end of one move, as functions `F(Z)` of that move's normals.

Only their values and derivatives are read, so a callable is served as well as a formula.
"""

import contextlib
from dataclasses import dataclass

import torch
from torch import Tensor

from bptorch.diffusions.volatility import broadcastable
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.function import Function
from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import Segment
from bptorch.paths.spare import starting_with
from bptorch.problems.points import Points
from bptorch.problems.terms import Place

GRADIENTS = 256  # of each probe. A few show an exact direction, and these a rough one
STEP = 0.02  # in `Z`, of a central difference
DIFFERENCES = 2**21  # numbers that those may work through
REGRESSION = 2**12  # samples


@dataclass(frozen=True)
class Probes:
    """`g(X_T)`, each function of `f` that reads `x`, and each factor `b . W` of a term."""

    kernel: Kernel
    unknown: int
    points: Points

    @property
    def m(self) -> int:
        """The number of normals in `Z`."""
        return self.kernel.model.noise_dimension(self.unknown)

    def __call__(self, start: Points, share: Tensor, Z: Tensor, paired: bool = False) -> Tensor:
        """The probes' values, as `(n, probes)`.

        `f` is read after this `share` of the time left. If `paired`, `g` is the mean over an
        antithetic pair.
        """
        kernel, equation = self.kernel, self.kernel.model.merged.equations[self.unknown]
        g = kernel.stopped_value(self._advance(start, None, Z))
        if paired:
            g = (g + kernel.stopped_value(self._advance(start, None, -Z))) / 2
        probes = [g]
        functions = [each for each in equation.functions_of_f() if each.reads_x]
        has_weight = Z.shape == start.x.shape
        slopes = [b for term in equation.terms for b in term.slope_directions() if has_weight]
        if not (functions or slopes):
            return g[:, None]

        midway = self._advance(start, share * start.time_left, Z)
        place = kernel.place(midway.end())
        probes += [_mixed(function.unchecked(*place)) for function in functions]
        with contextlib.suppress(ProblemError):  # a user's diffusion may not tell its `sigma`
            probes += [self._b_dot_W(b, place, Z) for b in slopes]
        return torch.stack(probes, 1).nan_to_num(0.0, 0.0, 0.0)

    def _b_dot_W(self, b: Function, place: Place, Z: Tensor) -> Tensor:
        """`b . W`, up to a factor that depends on the time alone."""
        direction = broadcastable(b, *place).expand_as(Z)
        diffusion = self.kernel.model.equations[self.unknown].diffusion
        theta = diffusion.in_noise_units(*place, direction)
        return (theta.detach() * Z).sum(1)

    def _advance(self, start: Points, duration: Tensor | None, Z: Tensor) -> Segment:
        normal = starting_with(Z, lambda: self.kernel.noise.normal(*Z.shape))
        return self.kernel.advance(self.unknown, start, duration, normal=normal)

    def at_random(self, count: int) -> tuple[Points, Tensor, Tensor]:
        """Random arguments for the probes, from all the points and in antithetic pairs."""
        noise, half = self.kernel.noise, count // 2
        rows = torch.arange(half, device=self.points.x.device) % len(self.points)
        share, Z = noise.uniform(half), noise.normal(half, self.m)
        return self.points[rows.repeat(2)], share.repeat(2), torch.cat([Z, -Z])

    def slopes(self) -> list[Tensor]:
        """For each probe, rows like its gradient in `Z`, by the first means that gives any."""
        values = self(*self.at_random(GRADIENTS))
        found = [values.new_zeros(1, self.m)] * values.shape[1]
        varies = (values != values[:1]).any(0).tolist()
        all_means = [self._by_autograd, self._by_differences, self._by_regression]
        if 8 * self.m**2 > DIFFERENCES:
            all_means.remove(self._by_differences)
        for means in all_means:
            missing = [k for k, rows in enumerate(found) if varies[k] and not rows.any()]
            with contextlib.suppress(RuntimeError, ValueError, ProblemError):
                rows = means() if missing else []
                for k in missing:
                    found[k] = rows[k].nan_to_num(0.0, 0.0, 0.0)
        return found

    def _by_autograd(self) -> list[Tensor]:
        start, share, Z = self.at_random(GRADIENTS)
        with tracking(Z, share, start.time_left, start.x) as (Z, *others):
            share, time_left, x = (each.detach() for each in others)
            return [gradient(F, Z, False) for F in self(Points(time_left, x), share, Z).unbind(1)]

    def _by_differences(self) -> list[Tensor]:
        """Central differences, for code that autograd cannot follow; 0 for a mostly flat probe."""
        m, count = self.m, min(DIFFERENCES // (2 * self.m**2), GRADIENTS)
        start, share, Z = self.at_random(count)
        steps = STEP * torch.eye(m, dtype=Z.dtype, device=Z.device)
        around = (Z[:, None] + torch.cat([steps, -steps])).flatten(0, 1)
        F = self(start.repeat(2 * m), share[:, None].expand(-1, 2 * m).flatten(), around)
        above, below = F.view(len(Z), 2, m, -1).unbind(1)
        slopes = (above - below).unbind(2)
        return [rows * (rows.any(1).sum() > len(rows) / 4) for rows in slopes]

    def _by_regression(self) -> list[Tensor]:
        """`E[F Z]`, which is the mean gradient even where `F` jumps."""
        start, share, Z = self.at_random(REGRESSION)
        return list((self(start, share, Z).mT @ Z).split(1))


def _mixed(values: Tensor) -> Tensor:
    """The entries of a vector or matrix as one number, by weights that no symmetry cancels."""
    table = values.reshape(len(values), -1)
    return table @ torch.arange(1, table.shape[1] + 1, device=table.device).to(table.dtype).sqrt()
