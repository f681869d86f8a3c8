"""Other tunings of `Guided`: those that are worth a trial, and smaller ones for a short time."""

import functools
import math
from collections.abc import Callable

from bptorch.problems.surrogate import ALL_DIRECTIONS_DIM, KnownGenerator
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.first_tuning import leaning, most_children
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.guided.tuning_of_pairs import with_pairs
from bptorch.strategies.tuner import Trial, Tuner

Change = Callable[[Tuning], Tuning]  # it returns the same tuning where it does not apply


def worth_a_trial(pilot: Tuner, trial: Trial) -> list[Change]:
    """In the order in which they are tried, each again and again while it gains."""
    # At the best rates, a part adds its `sqrt(V C)` to the root of the loss.
    roots = [[math.sqrt(part.variance * part.work) for part in each.parts] for each in trial.sums]
    of_paths, of_remainders = sum(sum(r[:2]) for r in roots), sum(sum(r[2:]) for r in roots)

    def fewer_remainders(tuning: Tuning) -> Tuning:
        remainders = constants.FEWEST_OFFSPRING / most_children(pilot)
        return tuning._replace(remainders=remainders) if tuning.is_exact else tuning

    def paired(tuning: Tuning) -> Tuning:
        surrogates = pilot.model.surrogates
        is_known = all(isinstance(v.call.function, KnownGenerator) for v in surrogates)
        is_cheap = is_known or pilot.model.dim <= ALL_DIRECTIONS_DIM
        return tuning if tuning.pairs or is_cheap else with_pairs(tuning, pilot)

    def fewer_cells(tuning: Tuning) -> Tuning:
        """Longer cells leave rungs that hardly fall, so that one alone would not bound the bias."""
        return _fewer_cells(tuning) if tuning.is_exact or tuning.levels else tuning

    changes: list[Change] = [paired, functools.partial(leaning, pilot=pilot), fewer_cells]
    if of_remainders > constants.NEGLIGIBLE_REMAINDER * of_paths:
        changes += [fewer_remainders, _more_paths, _wider]
    return (
        [*changes, _more_cells]
        if of_remainders > constants.RULING_REMAINDER * of_paths
        else changes
    )


def _fewer_cells(tuning: Tuning) -> Tuning:
    cells = tuning.grid.cells
    return tuning.with_cells(1 if cells <= 6 else cells // 2)


def _more_cells(tuning: Tuning) -> Tuning:
    return tuning.with_cells(min(max(2 * tuning.grid.cells, 4), constants.MOST_CELLS))


def _more_paths(tuning: Tuning) -> Tuning:
    return tuning._replace(paths=min(4 * tuning.paths, constants.MOST_PATHS))


def _wider(tuning: Tuning) -> Tuning:
    return tuning._replace(width=constants.WIDE) if tuning.levels else tuning


def smaller(tuning: Tuning) -> Tuning:
    """With one level less; or with smaller children; or with longer cells."""
    if tuning.levels > 1:
        return tuning.with_levels(tuning.levels - 1)
    if tuning.paths > constants.FIRST_PATHS or tuning.width > 1:
        return tuning._replace(paths=constants.FIRST_PATHS, width=1)
    if tuning.grid.cells > 1 and not tuning.is_exact:
        tuning = tuning._replace(has_long_cells=True)
    return _fewer_cells(tuning)
