"""The conditions at the edges of a grid, imposed by ghost nodes beyond them.

A ghost mirrors a node inside, which is `delta` away and has the value `u`. The wall between them
has the condition `is_flux Du . n + rate u = value`, and so

    is_flux (ghost - u) / delta + rate (ghost + u) / 2 = value.

Where the grid just ends, far from any path, there is no flux.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, sparse
from torch import Tensor

from bptorch.grid.axes import Axis, along, mesh, size
from bptorch.problems.boundary import Boundary
from bptorch.problems.geometry import BoxGeometry, Geometry

BLUNT = 6.0  # cells, in the radius of a corner that points inwards


class Ghosts(NamedTuple):
    """`ghost = factor * image + shift`."""

    factor: np.ndarray
    shift: np.ndarray

    def of(self, images: np.ndarray) -> np.ndarray:
        """The ghosts' values, given those of their images."""
        return np.asarray(self.factor * images + self.shift)


class Edges:
    """The edges of the grid, for one unknown.

    Attributes:
        outside: the flat indices of the nodes that lie beyond a curved wall.
        periodic: the axes whose two ends are joined.
    """

    def __init__(self, axes: Sequence[Axis], boundary: Boundary | None, like: Tensor) -> None:
        self._axes, self._like, self._boundary = axes, like, boundary
        self.periodic = boundary.periodic if boundary else ()
        conditions = boundary.conditions if boundary else ()
        self._reads_t = any(f.reads_t for c in conditions for f in (c.value, c.rate) if f)
        self._known: dict[Hashable, tuple[float, Ghosts]] = {}
        self.outside = np.zeros(0, dtype=int)
        if boundary and not boundary.geometry.is_flat:
            self._find_outside(boundary.geometry)

    def _is_wall(self, axis: int, side: int) -> bool:
        return self._boundary is not None and self._axes[axis].walls[side]

    def sign(self, axis: int, side: int) -> float:
        """About the factor by which a ghost follows its mirror image, as `padded` last had it."""
        if axis in self.periodic or not self._is_wall(axis, side):
            return 1.0
        return float(self._known[axis, side, 1][1].factor.mean())

    def size_of_data(self) -> float:
        """What the walls add to a ghost, as `padded` last had it."""
        return max((float(np.abs(g.shift).mean()) for _, g in self._known.values()), default=0.0)

    def following(self) -> np.ndarray:
        """On the grid: the factor of each ghost beyond a curved wall, if that is positive."""
        factors = np.zeros([axis.cells for axis in self._axes])
        factors.flat[self.outside] = self._known["curved"][1].factor.clip(0, 1)
        return factors

    def shift(self, axis: int, side: int) -> sparse.csr_array:
        """The matrix from a line's nodes to their neighbours on a side, without the wall's data."""
        cells = self._axes[axis].cells
        nodes, factors, end = np.arange(cells), np.ones(cells), -side
        neighbours = (nodes + 2 * side - 1) % cells
        if axis not in self.periodic:
            neighbours[end], factors[end] = nodes[end], self.sign(axis, side)
        return sparse.csr_array((factors, (nodes, neighbours)), shape=(cells, cells))

    def extension(self) -> sparse.csr_array:
        """The matrix that fills in the ghosts beyond a curved wall, without the wall's data."""
        nodes = size(self._axes)
        identity = sparse.csr_array(sparse.eye_array(nodes))
        if not len(self.outside):
            return identity
        ghosts = sparse.diags_array(self._known["curved"][1].factor) @ self._to_images
        return identity + identity[:, self.outside] @ (ghosts - identity[self.outside])

    def padded(self, t: float, u: np.ndarray, layers: int) -> np.ndarray:
        """`u` with its ghosts: those beyond a curved wall, and so many layers around the grid."""
        if len(self.outside):
            u = u.copy()
            ghosts = self._once("curved", t, functools.partial(self._at_curved_wall, t))
            u.flat[self.outside] = ghosts.of(self._to_images @ u.ravel())
        for axis in range(u.ndim):
            u = u.swapaxes(0, axis)
            ends = [u[:layers][::-1], u[-layers:][::-1]]
            if axis in self.periodic:
                ends = [u[-layers:], u[:layers]]
            else:
                for side in (side for side in (0, 1) if self._is_wall(axis, side)):
                    ends[side] = self._at_face(t, axis, side, layers).of(ends[side])
            u = np.concatenate([ends[0], u, ends[1]]).swapaxes(0, axis)
        return u

    def smoothed(self, u: np.ndarray, layers: int) -> np.ndarray:
        """A padded `u` whose further ghosts go on from the first as a parabola would.

        The first ghosts make the equation hold at the nodes beside a wall. The others are only
        mirror images, and would give a spline a residual there that no finer grid removes.
        """
        is_inside = np.ones([axis.cells for axis in self._axes], dtype=bool)
        is_inside.flat[self.outside] = False
        for axis in range(u.ndim):
            has_wall = [self._is_wall(axis, side) and axis not in self.periodic for side in (0, 1)]
            widths = [(layers, layers) if k == axis else (0, 0) for k in range(u.ndim)]
            is_inside = np.pad(is_inside, widths, mode="edge").swapaxes(0, axis)
            is_inside[:layers] &= not has_wall[0]
            is_inside[-layers:] &= not has_wall[1]
            is_inside = is_inside.swapaxes(0, axis)
        is_known, u = ndimage.binary_dilation(is_inside), u.copy()
        for _ in range(layers):
            total, count = np.zeros_like(u), np.zeros_like(u)
            for axis, way in itertools.product(range(u.ndim), (1, -1)):
                v, known, sums, counts = (
                    e.swapaxes(0, axis)[::way] for e in (u, is_known, total, count)
                )
                has_three = known[2:-1] & known[1:-2] & known[:-3]
                sums[3:] += has_three * (3 * v[2:-1] - 3 * v[1:-2] + v[:-3])
                counts[3:] += has_three
            is_new = ~is_known & (count > 0)
            u[is_new], is_known = total[is_new] / count[is_new], is_known | is_new
        return u

    def _once(self, key: Hashable, t: float, make: Callable[[], Ghosts]) -> Ghosts:
        if key not in self._known or (self._reads_t and self._known[key][0] != t):
            self._known[key] = t, make()
        return self._known[key][1]

    def _at_face(self, t: float, axis: int, side: int, layers: int) -> Ghosts:
        """The ghosts beyond a flat face, for a `u` with this axis first and earlier ones padded."""

        def make() -> Ghosts:
            assert self._boundary is not None
            own, box = self._axes[axis], self._boundary.geometry
            assert isinstance(box, BoxGeometry)
            lines = [each.nodes(layers * (k < axis)) for k, each in enumerate(self._axes)]
            lines[axis] = own.x(np.array([side * own.cells - 0.5]))
            x = mesh(lines).swapaxes(0, axis)
            on_face, _ = self._boundary.folded(torch.from_numpy(x.reshape(-1, len(lines))))
            on_face = box.clamp(on_face)
            face = side * box.pairs + box.bounded.tolist().index(axis)
            wall = (each.reshape(x.shape[:-1]) for each in self._wall(face, t, on_face))
            depths = np.arange(layers)[:: 1 if side else -1] + 0.5
            delta = np.diff(own.x(side * own.cells - 0.5 + np.stack([-depths, depths])), axis=0)[0]
            delta = along(delta, 0, len(lines))
            return _ghosts(wall, delta / 2, delta / 2)

        return self._once((axis, side, layers), t, make)

    def _at_curved_wall(self, t: float) -> Ghosts:
        return _ghosts(self._wall(0, t, self._on_wall), self._distance, self._depth)

    def _wall(self, face: int, t: float, x: Tensor) -> list[np.ndarray]:
        assert self._boundary is not None
        x = x.to(self._like)
        faces = torch.full((len(x),), face, device=x.device)
        wall = self._boundary.at(faces, x.new_full((len(x),), t), x)
        return [each.cpu().double().numpy() for each in wall]

    def _find_outside(self, domain: Geometry) -> None:
        """A ghost continues the line from an image inside through the nearest point of the wall.

        The image lies so deep that the nodes around it are inside too, but for corners and thin
        parts. There the nearest node inside stands in for any that is not.

        At a corner that points inwards, `u` has no second derivative, and a spline's would come in
        huge spikes. The grid rounds it off, which leaves a small error on the boundary instead.
        """
        axes = self._axes
        geometry = domain.blunted(BLUNT * max(np.diff(axis.nodes()).min() for axis in axes))
        x = torch.from_numpy(mesh([axis.nodes() for axis in axes]).reshape(-1, len(axes)))
        is_outside = geometry.is_on_boundary(x).numpy()
        self.outside = np.flatnonzero(is_outside)
        ghosts = x[self.outside]
        face = geometry.nearest_face(ghosts)
        self._on_wall = geometry.onto(face, ghosts)
        distance = torch.linalg.vector_norm(ghosts - self._on_wall, dim=1)
        slopes = (axis.index_slopes(self._on_wall[:, k])[0] for k, axis in enumerate(axes))
        diagonal_of_cell = torch.stack([slope**-2 for slope in slopes]).sum(0).sqrt()
        depth = torch.maximum(distance, diagonal_of_cell)
        images = self._on_wall + depth[:, None] * geometry.normal(face, ghosts)
        self._on_wall = domain.clamp(self._on_wall)
        self._distance, self._depth = distance.numpy(), depth.numpy()

        shape = [axis.cells for axis in axes]
        _, nearest = ndimage.distance_transform_edt(is_outside.reshape(shape), return_indices=True)
        matrix = interpolation(axes, images)
        columns = np.ravel_multi_index(tuple(nearest), shape, mode="clip").ravel()[matrix.indices]
        entries = matrix.data, columns, matrix.indptr
        self._to_images = sparse.csr_array(entries, shape=matrix.shape)


def _ghosts(wall: Iterable[np.ndarray], distance: np.ndarray, depth: np.ndarray) -> Ghosts:
    """The ghosts at this distance beyond a wall, on the line through images at this depth."""
    is_flux, rate, value = wall
    weight = is_flux + rate * depth  # of the wall's own value, in its condition
    of_image, of_data, ratio = is_flux / weight, value * depth / weight, distance / depth
    return Ghosts((1 + ratio) * of_image - ratio, (1 + ratio) * of_data)


def interpolation(axes: Sequence[Axis], x: Tensor) -> sparse.csr_array:
    """The matrix that takes values at the nodes to their multilinear interpolant at `x`."""
    shape = np.array([axis.cells for axis in axes])
    index = torch.stack([axis.index_of(x[:, k]) for k, axis in enumerate(axes)], 1).numpy()
    index = index.clip(0, shape - 1)
    first = np.minimum(index.astype(int), shape - 2)
    corners = first + np.array(list(itertools.product((0, 1), repeat=len(axes))))[:, None]
    weights = (1 - np.abs(corners - index)).prod(-1).ravel()
    columns = np.ravel_multi_index(tuple(corners.reshape(-1, len(axes)).T), tuple(shape))
    rows = np.tile(np.arange(len(x)), len(corners))
    return sparse.csr_array((weights, (rows, columns)), shape=(len(x), shape.prod()))
