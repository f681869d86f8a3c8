"""The Jacobian `J` of `Scheme.rate` in `U`, in two forms.

A step in time needs only about `(I - s J)^-1`, which is a product of banded systems. Newton's
method for a steady state needs all of `J`, as a sparse matrix.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from bptorch.grid.scheme import Linearisation, Scheme, part


def approximate_inverse(
    scheme: Scheme, frozen: Linearisation, s: float
) -> Callable[[np.ndarray], np.ndarray]:
    """About `(I - s J)^-1`, as a product of banded systems.

    One factor has the reaction, and each axis has another.
    """
    count, axes = len(scheme.edges), range(len(scheme.shape))
    blocks = np.moveaxis(frozen.reaction, (0, 1), (-2, -1))
    of_reaction = _bands_of_blocks(np.eye(count) - s * blocks)
    of_axes = [[_along_axis(scheme, frozen, k, i, s) for i in axes] for k in range(count)]

    def solve(R: np.ndarray) -> np.ndarray:
        R = _solved(of_reaction, R, 0)
        for k, i in itertools.product(range(count), axes):
            R[k] = of_axes[k][i](R[k])
        return R

    return solve


def _along_axis(
    scheme: Scheme, frozen: Linearisation, unknown: int, axis: int, s: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The factor of one axis. Sherman and Morrison's formula closes a periodic line."""
    solve = functools.partial(_solved, _bands(scheme, frozen, unknown, axis, s), axis=axis)
    if axis not in scheme.edges[unknown].periodic:
        return solve

    def across_seam(u: np.ndarray) -> np.ndarray:
        return np.asarray(part(u, axis, 0, 1) - part(u, axis, -1, None))

    (below, above), w = _couplings(frozen, unknown, axis), np.zeros(scheme.shape)
    part(w, axis, 0, 1)[...] = s * part(below, axis, 0, 1)
    part(w, axis, -1, None)[...] = -s * part(above, axis, -1, None)
    z = solve(w)
    return lambda R: (y := solve(R)) - z * across_seam(y) / (1 + across_seam(z))


def _couplings(frozen: Linearisation, unknown: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights in the Jacobian of each node's neighbour below it, and above it."""
    A, V = frozen.generators[unknown].A[axis], frozen.velocity[unknown][axis]
    viscosity = frozen.viscosity[unknown][axis]
    below = A - V / 2 + part(viscosity, axis, 0, -1)
    above = A + V / 2 + part(viscosity, axis, 1, None)
    return below, above


def _bands(scheme: Scheme, frozen: Linearisation, unknown: int, axis: int, s: float) -> np.ndarray:
    """`I - s J` for one axis, with all its lines end to end."""
    edges = scheme.edges[unknown]
    below, above = (s * each for each in _couplings(frozen, unknown, axis))
    below.flat[edges.outside] = above.flat[edges.outside] = 0
    below, above = np.moveaxis(below, axis, -1), np.moveaxis(above, axis, -1)
    bands = np.zeros((3, *below.shape))
    bands[0, ..., 1:], bands[2, ..., :-1] = -above[..., :-1], -below[..., 1:]
    bands[1] = 1 + below + above
    bands[1, ..., 0] -= edges.sign(axis, 0) * below[..., 0]
    bands[1, ..., -1] -= edges.sign(axis, 1) * above[..., -1]
    if len(edges.outside):
        follows = np.moveaxis(edges.following(), axis, -1)
        bands[1, ..., 1:] -= follows[..., :-1] * below[..., 1:]
        bands[1, ..., :-1] -= follows[..., 1:] * above[..., :-1]
    return bands.reshape(3, -1)


def _bands_of_blocks(blocks: np.ndarray) -> np.ndarray:
    """The block diagonal matrix of `(..., k, k)`, as LAPACK stores bands."""
    count = blocks.shape[-1]
    bands = np.zeros((2 * count - 1, *blocks.shape[:-1]))
    for row, column in itertools.product(range(count), repeat=2):
        bands[count - 1 + row - column, ..., column] = blocks[..., row, column]
    return bands.reshape(len(bands), -1)


def _solved(bands: np.ndarray, R: np.ndarray, axis: int) -> np.ndarray:
    """The banded system, solved along one axis of `R`."""
    width, lines = len(bands) // 2, np.moveaxis(R, axis, -1)
    if width:
        flat = solve_banded((width, width), bands, lines.ravel(), check_finite=False)
    else:
        flat = lines.ravel() / bands[0]
    return np.moveaxis(flat.reshape(lines.shape), -1, axis)


def sparse_jacobian(scheme: Scheme, frozen: Linearisation) -> sparse.csr_array:
    """`J` for all the unknowns and nodes. The nodes beyond a curved wall stay as they are."""
    blocks = []
    for k, edges in enumerate(scheme.edges):
        row = [diagonal(each, scheme.shape) for each in frozen.reaction[k]]
        row[k] = (row[k] + _transport(scheme, frozen, k)) @ edges.extension()
        is_outside = np.zeros(scheme.shape)
        is_outside.flat[edges.outside] = 1
        row = [diagonal(1 - is_outside, scheme.shape) @ each for each in row]
        row[k] = row[k] - diagonal(is_outside, scheme.shape)
        blocks.append(row)
    return sparse.csr_array(sparse.block_array(blocks))


def _transport(scheme: Scheme, frozen: Linearisation, unknown: int) -> sparse.csr_array:
    """The part of `J` that couples one unknown's nodes: diffusion, drift and jumps."""
    edges, shape, identity = scheme.edges[unknown], scheme.shape, sparse.eye_array(len(scheme.x))
    terms, central = [term.matrix() for k, term in scheme.jumps if k == unknown], []
    for axis in range(len(shape)):
        below, above = (_along(edges.shift(axis, side), axis, shape) for side in (0, 1))
        of_below, of_above = _couplings(frozen, unknown, axis)
        terms.append(diagonal(of_below, shape) @ (below - identity))
        terms.append(diagonal(of_above, shape) @ (above - identity))
        central.append((above - below) / 2)
    for (i, j), mixed in frozen.generators[unknown].C.items():
        terms.append(diagonal(mixed, shape) @ central[i] @ central[j])
    return sum(terms[1:], terms[0])


def diagonal(values: np.ndarray, shape: Sequence[int]) -> sparse.csr_array:
    """The diagonal matrix of values that broadcast to this shape."""
    entries = np.broadcast_to(values, shape).ravel().astype(float)
    return sparse.csr_array(sparse.diags_array(entries))


def _along(matrix: sparse.csr_array, axis: int, shape: Sequence[int]) -> sparse.csr_array:
    """A matrix for one line of nodes, as one for the whole grid."""
    factors = [matrix if k == axis else sparse.eye_array(n) for k, n in enumerate(shape)]
    return sparse.csr_array(functools.reduce(sparse.kron, factors))
