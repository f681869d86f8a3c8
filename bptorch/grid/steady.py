"""The steady state on a grid: marching from `g` picks it, and Newton's method makes it exact."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from bptorch import halting
from bptorch.grid.dates import GridDates
from bptorch.grid.scheme import Linearisation, Scheme
from bptorch.grid.stepping import Slice, march, relative

#: Relative changes: in the last quarter of a march, and in a step of Newton's.
SETTLED, CONVERGED = 1e-3, 1e-7
NEWTON_STEPS = 16
ROUNDING = 1e-6  # of a payoff
MOMENT = 2.0**-12  # of the span
LINEAR_TOLERANCE = 1e-5  # of the iterative solver, which takes over where a factor would be dense
STEPS_OF_SOLVE = 8  # the work of a linear solve, in steps of a march


def marched(scheme: Scheme, span: float, tolerance: float, most_steps: int) -> Slice | None:
    """From `g`, over the span again and again until it has settled; `None` if it does not."""
    U, work, late = None, 0.0, 3 / 4 * span
    while most_steps > 0:
        earlier = None
        for last in itertools.islice(march(scheme, span, tolerance, [late], U), most_steps):
            earlier, most_steps = last.U if last.time_left == late else earlier, most_steps - 1
        if earlier is None or last.time_left < span:
            break
        U, work = last.U, work + last.work
        # A right is used between the steps, which leaves a change that only `polished` removes.
        change = relative(U - earlier, U, 0 * U, scheme.sizes_at_walls())
        if scheme.model.has_rights or change < SETTLED:
            return Slice(span, U, work)
    return None


def polished(scheme: Scheme, first: Slice) -> Slice | None:
    """The steady state that is near; `None` if Newton's method finds none.

    With a right it is Howard's method, and the result is the value of going on for a moment.
    """
    span, U, work, _ = first
    dates, change = GridDates(scheme, span, SETTLED), math.inf
    is_sparse = len(scheme.shape) < 3 and not scheme.jumps
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            halting.check()
            F, frozen = scheme.linearised(span, U)
            if not np.isfinite(F).all():
                return None
            J = _jacobian(scheme, frozen)
            going_on = U + F / np.abs(J.diagonal()).clip(1 / span).reshape(U.shape)
            best = dates.at_any_time(span, going_on)
            stops = np.abs(best - going_on) > ROUNDING * np.abs(best)
            A = _diagonal(stops, U.shape) - _diagonal(~stops, U.shape) @ J
            step = _solved(A, np.where(stops, best - U, F), is_sparse)
            U, work = U + step, work + STEPS_OF_SOLVE * scheme.work_of_step
            change, before = _usual_change(step, U), change
            # The next change is about this one, times the ratio of the last two.
            has_stalled = before / 2 < change < SETTLED / 10 and not scheme.model.has_rights
            if has_stalled or not change * min(change / before or 1.0, 1.0) > CONVERGED:
                break
        if scheme.model.has_rights:
            A = sparse.eye_array(U.size) / (MOMENT * span) - J
            U = U + _solved(A, scheme.rate(span, U, frozen), is_sparse)
    return Slice(span, U, work) if change < SETTLED else None


def _usual_change(step: np.ndarray, U: np.ndarray) -> float:
    """The median, over the size of `u`. Where a grid just ends, its viscosity is slow to settle."""
    if not np.isfinite(step).all():
        return math.nan
    changes = [
        np.median(np.abs(du[du != 0])) / (np.median(np.abs(u[du != 0])) + 1e-300)
        for du, u in zip(step, U, strict=True)
        if du.any()
    ]
    return float(max(changes, default=0.0))


def _solved(A: sparse.csr_array, R: np.ndarray, is_sparse: bool) -> np.ndarray:
    """`A^-1 R`, in the shape of `R`."""
    scale = sparse.diags_array(1 / abs(A).max(axis=1).toarray().ravel())
    A, b = scale @ A, scale @ R.ravel()
    size = np.abs(b).max() or 1.0
    try:
        if is_sparse:
            factors = linalg.splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
            x = factors.solve(b / size)
        else:
            x, _ = linalg.bicgstab(
                A, b / size, rtol=LINEAR_TOLERANCE, callback=lambda _: halting.check()
            )
    except RuntimeError:  # it is singular
        x = b * np.nan
    return np.asarray(size * x).reshape(R.shape)


def _jacobian(scheme: Scheme, frozen: Linearisation) -> sparse.csr_array:
    """Of `Scheme.rate` in `U`. The nodes beyond a curved wall stay as they are."""
    blocks = []
    for k, edges in enumerate(scheme.edges):
        row = [_diagonal(each, scheme.shape) for each in frozen.reaction[k]]
        row[k] = (row[k] + _transport(scheme, frozen, k)) @ edges.extension()
        is_outside = np.zeros(scheme.shape)
        is_outside.flat[edges.outside] = 1
        row = [_diagonal(1 - is_outside, scheme.shape) @ each for each in row]
        row[k] = row[k] - _diagonal(is_outside, scheme.shape)
        blocks.append(row)
    return sparse.csr_array(sparse.block_array(blocks))


def _transport(scheme: Scheme, frozen: Linearisation, unknown: int) -> sparse.csr_array:
    """The part of that which couples one unknown's nodes: diffusion, drift and jumps."""
    edges, shape, identity = scheme.edges[unknown], scheme.shape, sparse.eye_array(len(scheme.x))
    terms, central = [term.matrix() for k, term in scheme.jumps if k == unknown], []
    for axis in range(len(shape)):
        below, above = (_along(edges.shift(axis, side), axis, shape) for side in (0, 1))
        of_below, of_above = scheme.couplings(frozen, unknown, axis)
        terms.append(_diagonal(of_below, shape) @ (below - identity))
        terms.append(_diagonal(of_above, shape) @ (above - identity))
        central.append((above - below) / 2)
    for (i, j), mixed in frozen.generators[unknown].C.items():
        terms.append(_diagonal(mixed, shape) @ central[i] @ central[j])
    return sum(terms[1:], terms[0])


def _diagonal(values: np.ndarray, shape: Sequence[int]) -> sparse.csr_array:
    entries = np.broadcast_to(values, shape).ravel().astype(float)
    return sparse.csr_array(sparse.diags_array(entries))


def _along(matrix: sparse.csr_array, axis: int, shape: Sequence[int]) -> sparse.csr_array:
    """A matrix for one line of nodes, as one for the whole grid."""
    factors = [matrix if k == axis else sparse.eye_array(n) for k, n in enumerate(shape)]
    return sparse.csr_array(functools.reduce(sparse.kron, factors))
