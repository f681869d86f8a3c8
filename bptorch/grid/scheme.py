"""The equation on a grid, as ordinary differential equations in the time left.

With the central differences `d_i` and the second differences `dd_i` along the axes,

    du / d(T - t) = sum_i (A_i dd_i + B_i d_i) u + sum_(i < j) C_ij d_i d_j u + f(t, x, u, Du).

Central differences may oscillate where the velocity `V_i = B_i + df / d(d_i u)` is over `2 A_i`.
There the scheme gains the viscosity `|V_i| / 2 - A_i` of an upwind one, as far as `u` is rough.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradients, tracking
from bptorch.grid.axes import Axis, along, mesh
from bptorch.grid.edges import Edges
from bptorch.grid.jumps import JumpTerm
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.terms import Place

#: The work of a step, in numbers: its overhead for each unknown, and its part for a node and axis.
STEP_OVERHEAD, NODE_WORK = 6e4, 12.0


class Generator(NamedTuple):
    """One unknown's `A_i`, `B_i` and `C_ij`, each of which broadcasts over the grid."""

    A: Sequence[np.ndarray]
    B: Sequence[np.ndarray]
    C: dict[tuple[int, int], np.ndarray]


class Linearisation(NamedTuple):
    """What is frozen for a step.

    Attributes:
        reaction: `df_k / du_l`, as `(unknowns, unknowns, *grid)`.
        velocity, viscosity: for each unknown and axis. The second lies between the nodes.
    """

    generators: Sequence[Generator]
    reaction: np.ndarray
    velocity: Sequence[Sequence[np.ndarray]]
    viscosity: Sequence[Sequence[np.ndarray]]


@dataclass(frozen=True)
class Scheme:
    """The unknowns are held as one array `(unknowns, *grid)`.

    Attributes:
        x: `(nodes, d)`, in the dtype and on the device in which the functions are called.
        gradient_of_index: `(axes, nodes, d)`, so that `Du` is the sum of these times `d_i u`.
        generators: gives those of all the unknowns at a time `t`.
        jumps: each kind, with its unknown. They are not part of the Jacobian.
        axes: if the grid has one for each coordinate.
    """

    model: Model
    shape: tuple[int, ...]
    x: Tensor
    gradient_of_index: Tensor
    generators: Callable[[float], Sequence[Generator]]
    edges: Sequence[Edges]
    jumps: Sequence[tuple[int, JumpTerm]] = ()
    axes: Sequence[Axis] = ()

    @functools.cached_property
    def reads_t(self) -> bool:
        """Whether the equations change in time."""
        return any(each.changes_in_time for each in self.model.equations)

    @functools.cached_property
    def work_of_step(self) -> float:
        """The work of one step in time, in numbers."""
        of_f = sum(f.cost for each in self.model.equations for f in each.functions_of_f())
        unknowns = len(self.model.equations)
        per_node = NODE_WORK * (unknowns * len(self.shape) + of_f)
        of_jumps = sum(term.work for _, term in self.jumps)
        return STEP_OVERHEAD * unknowns + len(self.x) * per_node + of_jumps

    def terminal_values(self) -> np.ndarray:
        """`g` at the nodes."""
        return self._on_grid([self.model.g(k, self.x) for k in self.model.unknowns])

    def padded(self, time_left: float, U: np.ndarray, layers: int = 1) -> list[np.ndarray]:
        """Each unknown with its ghosts."""
        t = self.model.horizon - time_left
        return [edges.padded(t, u, layers) for edges, u in zip(self.edges, U, strict=True)]

    def sizes_at_walls(self) -> list[float]:
        """For each unknown, about the size of its data at the walls."""
        return [each.size_of_data() for each in self.edges]

    def rate(self, time_left: float, U: np.ndarray, frozen: Linearisation) -> np.ndarray:
        """`dU / d(T - t)`."""
        padded = self.padded(time_left, U)
        f = self._f(time_left, *self._arguments(U, padded))
        return self._rate(time_left, padded, f, frozen)

    def linearised(self, time_left: float, U: np.ndarray) -> tuple[np.ndarray, Linearisation]:
        """`rate`, and the slopes there. Those that autograd cannot find are left out."""
        padded, count = self.padded(time_left, U), len(U)
        generators = self.generators(self.model.horizon - time_left)
        u, Du = self._arguments(U, padded)
        slopes = [[torch.zeros_like(each) for each in (*u, Du[k])] for k in range(count)]
        f = None
        with contextlib.suppress(RuntimeError, ProblemError), tracking(*u, *Du) as variables:
            f = self._f(time_left, variables[:count], variables[count:])
            for k in range(count):
                slopes[k] = [*gradients(f[k], [*variables[:count], variables[count + k]], False)]
        f = f or self._f(time_left, u, Du)

        reaction, velocity, viscosity = [], [], []
        for (A, B, _), (*of_u, of_Du), own in zip(generators, slopes, padded, strict=True):
            reaction.append(np.nan_to_num(self._on_grid(of_u), posinf=0, neginf=0))
            of_differences = (self.gradient_of_index * of_Du).sum(-1).nan_to_num(0.0, 0.0, 0.0)
            velocity.append([B[i] + V for i, V in enumerate(self._on_grid([*of_differences]))])
            viscosity.append([_viscosity(own, A[i], V, i) for i, V in enumerate(velocity[-1])])
        frozen = Linearisation(generators, np.stack(reaction), velocity, viscosity)
        return self._rate(time_left, padded, f, frozen), frozen

    def _rate(
        self,
        time_left: float,
        padded: Sequence[np.ndarray],
        f: Sequence[Tensor],
        frozen: Linearisation,
    ) -> np.ndarray:
        total, t = self._on_grid(f), self.model.horizon - time_left
        for k, term in self.jumps:
            total[k] += term.rate_of_change(t, _inner(padded[k], but=[]))
        for k, ((A, B, C), u) in enumerate(zip(self.generators(t), padded, strict=True)):
            for i, viscosity in enumerate(frozen.viscosity[k]):
                rises = np.diff(_inner(u, but=[i]), axis=i)
                before, after = part(rises, i, 0, -1), part(rises, i, 1, None)
                total[k] += A[i] * (after - before) + B[i] / 2 * (after + before)
                total[k] += np.diff(viscosity * rises, axis=i)
            for (i, j), mixed in C.items():
                total[k] += mixed * _central(_central(_inner(u, but=[i, j]), i), j)
            total[k].flat[self.edges[k].outside] = 0
        return total

    def _arguments(
        self, U: np.ndarray, padded: Sequence[np.ndarray]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """`u` and `Du` for `f`."""
        Du = [self.x.new_zeros(()).expand_as(self.x)] * len(U)
        for k in self.model.marked:
            differences = [_central(_inner(padded[k], but=[i]), i) for i in range(len(self.shape))]
            rows = torch.from_numpy(np.stack(differences)).flatten(1).to(self.x)
            Du[k] = (rows[..., None] * self.gradient_of_index).sum(0)
        return [*torch.from_numpy(U).flatten(1).to(self.x)], Du

    def _f(self, time_left: float, u: Sequence[Tensor], Du: Sequence[Tensor]) -> list[Tensor]:
        place = Place(self.x.new_full((len(self.x),), self.model.horizon - time_left), self.x)
        return [each.f(place, u, Du, checked=False) for each in self.model.merged.equations]

    def _on_grid(self, columns: Sequence[Tensor]) -> np.ndarray:
        return torch.stack([*columns]).detach().cpu().double().numpy().reshape(-1, *self.shape)


def scheme_on(axes: Sequence[Axis], model: Model, like: Tensor) -> Scheme:
    """The scheme with an axis for each coordinate. It calls functions on tensors like `like`."""
    shape, dim = tuple(axis.cells for axis in axes), model.dim
    x = torch.from_numpy(mesh([axis.nodes() for axis in axes]).reshape(-1, dim))
    x = (model.geometry.clamp(x) if model.geometry else x).to(like)
    if any(each.diffusion.is_nonnegative for each in model.equations):
        x = x.clamp_min(0)

    # By the same differences as `u`, so that a linear function has no error.
    lines = [axis.nodes(layers=1) for axis in axes]
    dx = [along(_central(line, 0), i, dim) for i, line in enumerate(lines)]
    ddx = [along(np.diff(line, 2), i, dim) for i, line in enumerate(lines)]

    def generator(equation: Equation, t: float) -> Generator:
        mu, sigma = equation.diffusion.coefficients(x.new_full((len(x),), t), x)
        sigma = sigma if sigma.dim() == 3 else torch.diag_embed(sigma.expand_as(x))
        mu, sigma = mu.expand_as(x).cpu().double(), sigma.cpu().double()
        drift = mu.numpy().reshape(*shape, dim)
        a = (sigma @ sigma.mT).expand(len(x), dim, dim).numpy().reshape(*shape, dim, dim)
        A = [a[..., i, i] / (2 * dx[i] ** 2) for i in range(dim)]
        B = [(drift[..., i] - A[i] * ddx[i]) / dx[i] for i in range(dim)]
        pairs = (pair for pair in itertools.combinations(range(dim), 2) if a[(..., *pair)].any())
        return Generator(A, B, {(i, j): a[..., i, j] / (dx[i] * dx[j]) for i, j in pairs})

    at = functools.lru_cache(2)(lambda t: [generator(each, t) for each in model.equations])
    varies = any(map(_moves_with_t, model.equations))
    slopes = np.stack([np.broadcast_to(1 / each, shape).ravel() for each in dx])
    gradient_of_index = torch.from_numpy(slopes[:, :, None] * np.eye(dim)[:, None]).to(like)
    edges = [Edges(axes, each.boundary, like) for each in model.equations]
    jumps = [
        (unknown, JumpTerm(law, equation.boundary, axes, x))
        for unknown, equation in enumerate(model.equations)
        for law in equation.jumps
    ]
    return Scheme(model, shape, x, gradient_of_index, lambda t: at(t * varies), edges, jumps, axes)


def _moves_with_t(equation: Equation) -> bool:
    diffusion = equation.diffusion
    return diffusion.is_users or any(each.reads_t for each in diffusion.functions.values())


def part(u: np.ndarray, axis: int, start: int, stop: int | None) -> np.ndarray:
    """`u[start:stop]` along one axis."""
    return u[(slice(None),) * axis + (slice(start, stop),)]


def _inner(u: np.ndarray, but: Sequence[int]) -> np.ndarray:
    """A padded `u` without its ghosts, but for those along some axes."""
    return u[tuple(slice(None) if axis in but else slice(1, -1) for axis in range(u.ndim))]


def _central(u: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray((part(u, axis, 2, None) - part(u, axis, 0, -2)) / 2)


def _viscosity(padded: np.ndarray, A: np.ndarray, V: np.ndarray, axis: int) -> np.ndarray:
    """The added viscosity between each two nodes, which is the larger of those at the two."""
    rises = np.diff(_inner(padded, but=[axis]), axis=axis)
    before, after = part(rises, axis, 0, -1), part(rises, axis, 1, None)
    roughness = np.abs(after - before) / (np.abs(after) + np.abs(before) + 1e-300)
    values = roughness * np.maximum(np.abs(V) / 2 - A, 0)
    ends = part(values, axis, 0, 1), part(values, axis, -1, None)
    values = np.concatenate([ends[0], values, ends[1]], axis)
    return np.asarray(np.maximum(part(values, axis, 0, -1), part(values, axis, 1, None)))
