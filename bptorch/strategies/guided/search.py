"""The tuning of `Guided`: a first one from the pilot paths, then changes that trials bear out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bptorch.paths.budget import particle_size
from bptorch.problems.defect import DefectModel
from bptorch.problems.surrogate import KnownGenerator
from bptorch.strategies.base import Pilot
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.majorant import nonlinear_growth
from bptorch.strategies.guided.survey import first_tuning, lean_floors
from bptorch.strategies.guided.trees import nonlinearities
from bptorch.strategies.guided.trials import Trial, trial
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.sizing import power_of_two

Change = Callable[[Tuning], Tuning]


class Found(NamedTuple):
    """A tuning, its last trial if it had any, and whether it diverges at all the pilot's points."""

    tuning: Tuning
    trial: Trial | None
    diverges: bool


def search(pilot: Pilot, rival_loss: float = math.inf) -> Found:
    """The best tuning that the run has time for. One that is far behind a rival is given up."""
    tuning, diverges = _converging(pilot, first_tuning(pilot))
    is_small = pilot.expected_trees() < constants.SMALL_CALL or not pilot.has_error_bar
    if diverges or is_small or pilot.is_late():
        return Found(tuning, None, diverges)

    if tuning.grid.cells >= constants.HARD_CELLS and not isinstance(pilot.model, DefectModel):
        pilot.give_way(math.inf)
    size = _trial_trees(pilot, tuning)
    best = trial(pilot, tuning, size)
    spent, trials = _cost(pilot, best), 1
    if rival_loss == math.inf:  # trials seldom gain more than this
        pilot.give_way(work_of_run(pilot, best) / constants.LARGEST_GAIN)

    def can_afford(factor: float) -> bool:
        run = best.trees * best.tree.work
        is_within = (
            spent + _cost(pilot, best) + (factor - 1) * best.work <= constants.TRIAL_SHARE * run
        )
        return is_within and not pilot.is_late() and best.loss < 30 * rival_loss

    is_hard = tuning.grid.cells >= constants.HARD_CELLS  # where a trial often misses the tail
    is_amplified = is_hard or best.amplification > constants.AMPLIFICATION
    if is_amplified and _multiplies_gradients_of_a_network(pilot):
        return Found(_shallow(best), None, False)

    # A long run of cheap trees can afford trials that are less a matter of luck.
    factor = power_of_two(min(constants.STEADY_TRIAL / _numbers(pilot, best), constants.STEADIER))
    if factor > 1 and can_afford(factor * constants.MOST_TRIALS):
        size *= factor
        best = trial(pilot, tuning, size)
        spent += _cost(pilot, best)

    for change in _changes(pilot):
        while trials < constants.MOST_TRIALS and can_afford(2):
            changed = change(best.tuning)
            # Longer cells give a remainder that matters a heavier tail, which a trial flatters.
            is_coarser = 1 < changed.grid.cells < best.tuning.grid.cells
            if changed == best.tuning or (is_coarser and best.amplification > constants.SLIGHT):
                break
            other = trial(pilot, changed, size)
            spent, trials = spent + _cost(pilot, other), trials + 1
            if not other.loss < constants.GAIN * best.loss:
                break
            best = other
    for factor in (64, 16, 4, 2):  # larger groups are more like the run's own
        if can_afford(factor) and factor * _numbers(pilot, best) <= constants.LARGEST_TRIAL:
            best = trial(pilot, best.tuning, factor * size)
            break
    return Found(best.tuning, best, False)


def _multiplies_gradients_of_a_network(pilot: Pilot) -> bool:
    if not isinstance(pilot.model, DefectModel) or not pilot.model.is_polynomial:
        return False
    terms = (term for f in nonlinearities(pilot.model) for term in f.terms)
    is_learned = all(isinstance(v.call.function, KnownGenerator) for v in pilot.model.surrogates)
    return is_learned and any(sum(child.marked for child in term.children) > 1 for term in terms)


def _shallow(tried: Trial) -> Tuning:
    """One wide level in place of exact trees.

    In an exact tree a rare remainder has a large weight, and in a gradient a large `W` too. The
    product of two such children has a tail that is too heavy for an error bar. A good network
    leaves so little to deep generations that they are better cut, and the last one measured.
    """
    rates: list[tuple[float, ...]] = [constants.SHALLOW_RATES] * len(tried.tuning.unknowns)
    return tried.tuning.with_rates(rates)._replace(is_exact=False, width=constants.SHALLOW_WIDTH)


def _trial_trees(pilot: Pilot, tuning: Tuning) -> int:
    numbers = tuning.work * particle_size(pilot.model.dim)
    fewest, most = constants.TRIAL_TREES
    return min(max(power_of_two(constants.FIRST_TRIAL / numbers), fewest), most)


def work_of_run(pilot: Pilot, tried: Trial) -> float:
    """In numbers."""
    return tried.trees * tried.tree.work * particle_size(pilot.model.dim)


def _numbers(pilot: Pilot, tried: Trial) -> float:
    return tried.work * particle_size(pilot.model.dim)


def _cost(pilot: Pilot, tried: Trial) -> float:
    overhead = constants.OVERHEAD_PER_CELL * tried.tuning.grid.cells
    return tried.work + overhead / particle_size(pilot.model.dim)


def _children(pilot: Pilot) -> int:
    """Of one remainder, at most."""
    return max(1, *(f.degree * len(f.children) for f in nonlinearities(pilot.model)))


def _converging(pilot: Pilot, first: Tuning) -> tuple[Tuning, bool]:
    """Exact trees if `f` is a polynomial and their series converges, and else levels."""
    births = constants.FIRST_OFFSPRING / _children(pilot)
    unknowns = tuple(own._replace(rates=(constants.FIRST_RATE,)) for own in first.unknowns)
    per_cell = 8.0 * pilot.model.move_cost()
    if isinstance(pilot.model, DefectModel):
        per_cell += 40 * max(each.call.cost for each in pilot.model.surrogates)
        births = constants.FEWEST_OFFSPRING / _children(pilot)
        first = first.with_cells(min(first.grid.cells, constants.CELLS_WITH_SURROGATE))
    work = first.grid.cells * per_cell
    exact = first._replace(unknowns=unknowns, paths=constants.FIRST_PATHS, births=births, work=work)
    last = constants.FIRST_LEVELS if pilot.has_error_bar else constants.LABEL_LEVELS
    cut = exact._replace(is_exact=False).with_levels(last)
    candidates = [exact, exact._replace(paths=32), cut] if pilot.model.is_polynomial else [cut]
    fewest, best = math.inf, cut
    for tuning in candidates:
        blow_ups = np.isinf(nonlinear_growth(pilot.paths, tuning)).mean()
        if blow_ups < fewest:
            fewest, best = blow_ups, tuning
        if not blow_ups:
            break
    return (cut.with_levels(1), True) if fewest == 1 else (best, False)


def _more_paths(tuning: Tuning) -> Tuning:
    return tuning._replace(paths=min(4 * tuning.paths, constants.MOST_PATHS))


def _changes(pilot: Pilot) -> list[Change]:
    """What is tried, each again and again while it gains."""
    if not any(f.reads for f in nonlinearities(pilot.model)):
        return []

    def fewer_cells(tuning: Tuning) -> Tuning:
        cells = tuning.grid.cells
        return tuning.with_cells(1 if cells <= 6 else cells // 2)

    def more_cells(tuning: Tuning) -> Tuning:
        cells = tuning.grid.cells
        return tuning.with_cells(min(max(2 * cells, 4), constants.MOST_CELLS))

    def leaning(tuning: Tuning) -> Tuning:
        if tuning.grid.cells < constants.LEAN_CELLS:
            return tuning
        pairs = zip(tuning.unknowns, lean_floors(pilot.model, pilot.paths), strict=True)
        return tuning._replace(unknowns=tuple(own._replace(lean=floor) for own, floor in pairs))

    def fewer_births(tuning: Tuning) -> Tuning:
        births = constants.FEWEST_OFFSPRING / _children(pilot)
        return tuning._replace(births=births) if tuning.is_exact else tuning

    def wider(tuning: Tuning) -> Tuning:
        return tuning if tuning.is_exact else tuning._replace(width=constants.WIDE)

    return [leaning, fewer_births, fewer_cells, wider, more_cells, _more_paths]
