"""The steady state on a grid: marching from `g` picks it, and Newton's method makes it exact."""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from bptorch import halting
from bptorch.grid.dates import GridDates
from bptorch.grid.jacobian import diagonal, sparse_jacobian
from bptorch.grid.scheme import Scheme
from bptorch.grid.stepping import Slice, march, relative

#: Relative changes: in the last quarter of a march, and in a step of Newton's.
SETTLED, CONVERGED = 1e-3, 1e-7
NEWTON_STEPS = 16
ROUNDING = 1e-6  # of a payoff
MOMENT = 2.0**-12  # of the span
LINEAR_TOLERANCE = 1e-5  # of the iterative solver, which takes over where a factor would be dense
STEPS_OF_SOLVE = 8  # the work of a linear solve, in steps of a march


def marched(scheme: Scheme, span: float, tolerance: float, most_steps: int) -> Slice | None:
    """March from `g` over the span again and again, until it settles; `None` if it does not."""
    U, work, late = None, 0.0, 3 / 4 * span
    while most_steps > 0:
        earlier = None
        for last in itertools.islice(march(scheme, span, tolerance, [late], U), most_steps):
            most_steps -= 1
            if last.time_left == late:
                earlier = last.U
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
            J = sparse_jacobian(scheme, frozen)
            going_on = U + F / np.abs(J.diagonal()).clip(1 / span).reshape(U.shape)
            best = dates.at_any_time(span, going_on)
            stops = np.abs(best - going_on) > ROUNDING * np.abs(best)
            A = diagonal(stops, U.shape) - diagonal(~stops, U.shape) @ J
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
    """The median change in a step, over the median size of `u`.

    A mean would not do: where a grid just ends, its viscosity is slow to settle.
    """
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
