"""How far a grid must reach to cover the paths from some points, and the axes that do so."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.survey import Survey
from bptorch.diffusions.volatility import variances
from bptorch.grid.axes import Axis

#: The first grid reaches so many times as far as the furthest pilot path: 7 standard deviations.
REACH, DEVIATIONS = 2.2, 7.0
EVEN = 1e4  # widths: a reach that makes the cells of a periodic coordinate equal
CORE = 0.2  # of the reach, within which its cells are about equally long
FIRST_CELLS = {1: 96, 2: 24, 3: 16}  # along each axis


class Extent(NamedTuple):
    """Where the paths go, in `x` or in its logarithm. Each array is `(2, d)`: below, and above.

    Attributes:
        box: around the points.
        reach: of the paths beyond it.
        limits: of the domain. `are_walls` if its faces lie there.
        periodic: the coordinates that are so for any unknown, whose cells are all equally long.
    """

    box: np.ndarray
    reach: np.ndarray
    limits: np.ndarray
    are_walls: bool
    is_logarithmic: bool
    periodic: set[int]

    @classmethod
    def of(cls, survey: Survey) -> "Extent":
        paths, model = survey.paths, survey.paths.model
        is_logarithmic = all(each.diffusion.is_logarithmic for each in model.equations)
        periodic = {k for each in model.equations if each.boundary for k in each.boundary.periodic}
        is_logarithmic = is_logarithmic and bool((paths.query.x > 0).all()) and not periodic

        def ends(x: Tensor) -> np.ndarray:
            x = torch.stack(x.aminmax(dim=0)).cpu().double()
            return (x.clamp_min(0).log() if is_logarithmic else x).numpy()

        box = ends(paths.query.x)
        moves = [each.position for each in (*paths.midway, *paths.whole)]
        furthest = np.nan_to_num(ends(torch.cat(moves)), neginf=-80.0)
        reach = REACH * np.maximum((furthest - box) * [[-1], [1]], 0)
        limits = np.array([[-np.inf], [np.inf]]).repeat(model.dim, 1)
        if model.geometry:  # paths that a wall stops show too little
            t, x = paths.kernel.place(paths.points)
            for equation in model.equations:
                variance = variances(equation.diffusion.coefficients(t, x)[1]).expand_as(x)
                variance = variance * paths.points.time_left[:, None]
                spread = (variance / x**2 if is_logarithmic else variance).amax(0).sqrt()
                reach = np.maximum(reach, DEVIATIONS * spread.cpu().numpy())
            limits = ends(torch.from_numpy(model.geometry.bounds))

        # A side that no path moves towards gets a little room all the same.
        room = np.maximum(reach.max(0), box[1] - box[0])
        room = np.where(room > 0, room, room.max() or max(np.abs(box).max(), 1.0))
        reach = np.maximum(reach, room / 8)
        are_walls = bool(model.geometry and model.geometry.is_flat)
        if model.geometry and not are_walls:
            limits += np.minimum(limits[1] - limits[0], reach.sum(0)) / 16 * np.array([[-1], [1]])
        return cls(box, reach, limits, are_walls, is_logarithmic, periodic)

    def axes(self, width: float) -> list[Axis]:
        """The axes of a first grid that has `width` times the usual reach.

        Axes that differ only in their width share their nodes, unless they meet a wall.
        """
        axes = []
        for k, limits in enumerate(self.limits.T):
            box, reach = self.box[:, k], self.reach[:, k]
            if k in self.periodic:
                box, reach = limits, np.full(2, EVEN * np.ptp(limits))
            centre, scale = box.mean(), (box[1] - box[0]) / 2 + CORE * reach.mean()
            usual, wanted = (box + each * reach * [-1, 1] for each in (1, width))
            usual, wanted, walls = (
                np.arcsinh((each - centre) / scale)
                for each in (usual.clip(*limits), wanted, limits)
            )
            step = (usual[1] - usual[0]) / FIRST_CELLS[len(self.box.T)]
            low, high = (usual + step * np.round((wanted - usual) / step)).clip(*walls)
            cells = max(round((high - low) / step), 8)
            at_walls = tuple((self.are_walls & (walls == [low, high])).tolist())
            centre, scale, low, step = map(float, (centre, scale, low, (high - low) / cells))
            axes.append(Axis(centre, scale, low, step, cells, self.is_logarithmic, at_walls))
        return axes
