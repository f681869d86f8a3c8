"""`plot`: an estimate over its points. matplotlib is slow to import, so it waits for the call."""

from typing import TYPE_CHECKING

from bptorch.errors import ProblemError, brief
from bptorch.statistics.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(result: Estimate, *, ax: "Axes | None" = None) -> "Figure":
    """Draw an estimate, and return the matplotlib figure.

    Points on a line give a profile with its 95% band, and a few such lines one profile each. Points
    in a plane give a map. Any others are drawn in their order. Flagged points are crossed, and the
    problem's `exact` is drawn if it has one. Each derivative gets a panel of its own, with its
    first three entries, unless `ax` is given.

    Args:
        result: what `estimate` or `load_result` returned.
        ax: axes to draw on, such as pyplot's. By default there is a new figure, which a notebook
            shows and `savefig` writes.
    """
    if not isinstance(result, Estimate):
        raise ProblemError(f"plot takes what estimate returned, not {brief(result)}.")
    from bptorch.studies.profiles import draw

    return draw(result, ax)
