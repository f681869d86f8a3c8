"""Whether the linearised equation's series of trees converges, and so whether `u` blows up.

Let `delta` be the size of `u - c` for the centre `c`. The linear part gives it a first size, which
is measured along pilot paths. The remainder then adds `k delta^2` in unit time, where `k` is the
curvature of `f` about `c`, taken by differences over `+-delta` and `+-2 delta`. Marching back from
`T`, each cell turns `delta` into `delta / (1 - k delta h)`, as Riccati's equation does.

Gradients are left at the centre's, and sizes are means over the paths. So a blow-up here is a
strong sign, and the lack of one proves nothing.
"""

import numpy as np
import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.problems.terms import Child
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.formula import Formula
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.paths import Paths
from bptorch.strategies.guided.trees import formulas
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.guided.walks import RecordedWalk, one_cell_back

BLOW_UP = 0.5  # of `k delta h`, at which the next cell would pass 1


def nonlinear_growth(paths: PilotPaths, tuning: Tuning) -> np.ndarray:
    """For each point, the sum of `k delta h` over the cells; infinite if `delta` blows up."""
    # Trials change rates, cells and frames, on which it does not depend.
    unknowns = [own._replace(source_rate=0.0, rates=(), frame=None) for own in tuning.unknowns]
    noise_share = _noise_share(tuning)
    name = repr(("growth", tuning.grid._replace(cells=0), unknowns, noise_share, tuning.pairs))
    return paths.once(name, lambda: _growth(paths, tuning), reads_f=not paths.model.surrogates)


def _noise_share(tuning: Tuning) -> float:
    """An exact tree multiplies its children's noise too. Levels average it away."""
    return float(tuning.paths**-0.5) if tuning.is_exact else 0.0


def _growth(paths: PilotPaths, tuning: Tuning) -> np.ndarray:
    growth = np.zeros(len(paths.points))
    fs = nonlinearities(paths.model)
    if all(f.is_linear for f in fs):
        return growth
    each = formulas(paths.another_kernel(), tuning.with_cells(constants.SURVEY_CELLS))
    walks = [RecordedWalk.of(formula, paths.start) for formula in each]
    Y = [paths.model.g(k, walk.end.x[:, 0]) for k, walk in enumerate(walks)]
    noise_share = _noise_share(tuning)
    excess = [Y[0].new_zeros(len(growth)) for _ in each]

    def by_point(values: Tensor) -> Tensor:
        return values.view(-1, paths.per_point)

    for number in reversed(range(constants.SURVEY_CELLS)):
        cells, delta = [walk.cells[number] for walk in walks], []
        for k, (formula, cell) in enumerate(zip(each, cells, strict=True)):
            step = walks[k].steps[number]
            Y[k] = one_cell_back(formula, cell, step, Y[k])
            gap = by_point(Y[k] - _centre_of_w(formula, cell))
            spread = (gap - gap.mean(1, keepdim=True)).abs().mean(1)
            excess[k] = excess[k] * by_point(step.if_alive(formula.growth(cell, cell.h))).mean(1)
            delta.append(constants.MARGIN * gap.mean(1).abs() + noise_share * spread + excess[k])
        for k, (formula, cell) in enumerate(zip(each, cells, strict=True)):
            steps = [size.repeat_interleave(paths.per_point) for size in delta]
            added = by_point(_curved_part(formula, cell, steps) * cell.h).mean(1)
            largest = torch.stack(delta).amax(0)
            share = torch.where(added == 0, 0.0, added / largest).nan_to_num(1.0)
            share = torch.where(largest.isfinite(), share, 1.0)
            excess[k] = excess[k] + added / (1 - share.clamp_max(BLOW_UP))
            growth += np.where(share.cpu().numpy() < BLOW_UP, share.cpu().numpy(), np.inf)
    return growth


def _centre_of_w(formula: Formula, paths: Paths) -> Tensor | float:
    if formula.centre.is_subtracted:
        return 0.0
    return formula.centre.at(formula.kernel.place(paths.points()), [formula.f.u])[formula.f.u]


def _curved_part(formula: Formula, paths: Paths, delta: list[Tensor]) -> Tensor:
    """The terms of second and third order in `F(c + delta)`; 0 where `F` is not defined."""
    place = formula.kernel.place(paths.points())
    c = formula.centre.at(place, formula.f.reads)
    F = formula.f.at(place, formula.kernel.tally, with_source=False)

    def moved(steps: int) -> Tensor:
        values = {Child(k, False): steps * size for k, size in enumerate(delta)}
        return F([{child: u + values.get(child, 0.0) for child, u in c.items()}], checked=False)

    far_below, below, centre, above, far_above = map(moved, range(-2, 3))
    # A kink's second difference only doubles with the step, and a kink cannot make `u` blow up.
    near, far = (above - 2 * centre + below).abs(), (far_above - 2 * centre + far_below).abs()
    second = torch.minimum(near / 2, (far - 2 * near).clamp_min(0) / 4)
    third = (far_above - 2 * above + 2 * below - far_below).abs() / 12
    rounding = 8 * torch.finfo(centre.dtype).eps * (above.abs() + below.abs())
    curved = (second + third - rounding).clamp_min(0).nan_to_num(0.0, torch.inf)
    has_overflowed = (far_above.isinf() | far_below.isinf()) & (far_above != far_below)
    return torch.where(has_overflowed, torch.inf, curved)
