"""The tuning of `Guided` for antithetic pairs, which `pairs` samples."""

import functools

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.errors import ProblemError
from bptorch.expressions.continuity import STEPS, jumps_between
from bptorch.problems.terms import Place
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.formula import Formula
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.trees import formulas
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.tuner import Tuner

LINES = 32  # along which a sample is searched for jumps


def last_level(pilot: Tuner) -> int:
    """At first. With a surrogate the first remainder is so small that it may be the last rung.

    That does not hold for one that couples two unknowns, or where no bias is measured.
    """
    if not pilot.model.surrogates:
        return constants.FIRST_LEVELS if pilot.has_error_bar else constants.LABEL_LEVELS
    if not pilot.has_error_bar:
        return constants.FIRST_LEVELS
    return int(any(f.is_coupled for f in nonlinearities(pilot.model)))


def with_pairs(tuning: Tuning, pilot: Tuner) -> Tuning:
    """With pairs in place of the generator. Their children are too noisy for exact trees."""
    cells, fs = max(tuning.grid.cells, constants.PAIRED_CELLS), nonlinearities(pilot.model)
    tuning = adapted_to_pairs(tuning, pilot).with_cells(cells)
    if not any(f.reads for f in fs):
        return tuning._replace(is_exact=True).with_levels(0)
    tuning = tuning._replace(paths=constants.PAIRED_PATHS, width=constants.PAIRED_WIDTH)
    return tuning._replace(is_exact=False).with_levels(last_level(pilot))


def adapted_to_pairs(tuning: Tuning, pilot: Tuner) -> Tuning:
    """With gradients along the path wherever a sample is continuous."""
    tuning = tuning._replace(pairs=tuning.pairs or constants.PAIRS)
    unknowns = []
    for formula in formulas(pilot.paths.another_kernel(), tuning):
        search = functools.partial(_is_continuous, formula, pilot.paths)
        is_continuous = pilot.paths.once(("walk", formula.unknown), search)
        unknowns.append(formula.own._replace(pathwise=is_continuous))
    return tuning._replace(unknowns=tuple(unknowns))


def _is_continuous(formula: Formula, paths: PilotPaths) -> bool:
    """Whether a sample is continuous in its start, as far as lines between the pilot paths show.

    Then so are `g`, and `F` and its slopes at the surrogate.
    """
    model, f, tally = formula.kernel.model, formula.f, formula.kernel.tally
    is_needed = paths.gradient or formula.unknown in model.marked
    diffusion, v = f.equation.diffusion, model.surrogates[formula.unknown]
    may_jump = f.equation.collects or diffusion.is_users or diffusion.freezes_drift or v.kink
    if may_jump or f.equation.jumps or not is_needed:
        return False
    t, x = (each[:LINES] for each in paths.few_places(formula.unknown))
    t, mixture = t.repeat_interleave(STEPS + 1), formula.kernel.noise.normal(model.dim + 1, 1)

    def g(y: Tensor, _: Tensor) -> Tensor:
        return f.equation.terminal.unchecked(*model.at_horizon(y))

    def F(y: Tensor, _: Tensor) -> Tensor:
        place = Place(t.clone(), y)
        return f.at(place, tally)([formula.centre.at(place, f.reads)], checked=False)

    def slopes(y: Tensor, _: Tensor) -> Tensor:
        place = Place(t.clone(), y)
        found = f.slopes(place, formula.centre.at(place, f.reads), tally)
        a, b = found.get(f.u, 0 * y[:, 0]), found.get(f.Du, 0 * y)
        return (torch.cat([a[:, None] * model.horizon, b], 1) @ mixture.clone())[:, 0]

    try:
        functions = [g, F, slopes] if f.has_rate or f.is_steered else [g, F]
        return not any(jumps_between(each, x, x.roll(1, 0)) for each in functions)
    except (RuntimeError, ProblemError):  # autograd cannot follow the code
        return False
