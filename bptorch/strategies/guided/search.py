"""The tuning of `Guided`: a first one from the pilot paths, then changes that trials bear out."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bptorch.problems.defect import DefectModel
from bptorch.problems.surrogate import KnownGenerator
from bptorch.strategies.base import Pilot
from bptorch.strategies.guided import constants
from bptorch.strategies.guided.first_tuning import first_tuning, lean_floors, most_children
from bptorch.strategies.guided.nonlinearity import nonlinearities
from bptorch.strategies.guided.trials import Draw, Trial, linear_parts, trial
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.sizing import PATHS_PER_ROOT, batch_capacity, power_of_two

Change = Callable[[Tuning], Tuning]


class Found(NamedTuple):
    """A tuning, its last trial if it had any, and whether it diverges at all the pilot's points."""

    tuning: Tuning
    trial: Trial | None
    diverges: bool


def search(pilot: Pilot, rival_loss: float = math.inf) -> Found:
    """The best tuning that the run has time for. One that is far behind a rival is given up."""
    tuning, diverges = first_tuning(pilot)
    is_small = pilot.expected_trees() < constants.SMALL_CALL or not pilot.has_error_bar
    if diverges or is_small or pilot.is_late():
        return Found(tuning, None, diverges)

    if tuning.grid.cells >= constants.HARD_CELLS and not isinstance(pilot.model, DefectModel):
        pilot.give_way(math.inf)
    trials = Trials(pilot, _in_frames(pilot, tuning, run=0.0), rival_loss)
    if rival_loss == math.inf:  # trials seldom gain more than this
        pilot.give_way(pilot.in_numbers(trials.run) / constants.LARGEST_GAIN)

    is_hard = tuning.grid.cells >= constants.HARD_CELLS  # where a trial often misses the tail
    is_amplified = is_hard or trials.best.amplification > constants.AMPLIFICATION
    if is_amplified and _multiplies_gradients_of_a_network(pilot):
        return Found(_shallow(trials.best), None, False)

    trials.steady()
    for change in _changes(pilot):
        trials.improve(change)
    trials.finish()
    return Found(trials.best.tuning, trials.best, False)


class Trials:
    """The trials of one search, within a share of the run's work. `best` is the best so far."""

    def __init__(self, pilot: Pilot, first: Tuning, rival_loss: float) -> None:
        self._pilot, self._rival_loss = pilot, rival_loss
        self._size = _trial_trees(pilot, first)
        self._spent, self._changes_tried = 0.0, 0
        self._linear: list[list[Draw]] | None = None
        self._linear_size = 0
        self.best = self._trial(first)

    def _trial(self, tuning: Tuning) -> Trial:
        linear = self._linear if self._size < self._linear_size else None
        tried = trial(self._pilot, tuning, self._size, linear)
        self._spent += _cost(self._pilot, tried)
        return tried

    @property
    def run(self) -> float:
        """The work of the whole run, as the best trial foresees it."""
        return self.best.trees * self.best.tree.work

    def _can_afford(self, factor: float) -> bool:
        """Whether there is room for a trial with so many times the trees."""
        pilot, best = self._pilot, self.best
        cost = _cost(pilot, best) + (factor - 1) * best.work
        is_within = self._spent + cost <= constants.TRIAL_SHARE * self.run
        may_win = best.loss < constants.FAR_BEHIND * self._rival_loss
        return is_within and may_win and not pilot.is_late()

    def steady(self) -> None:
        """In a long run of cheap trees, find a frame, and make trials less a matter of luck."""
        pilot, before = self._pilot, (self.best.tuning, self._size, self._linear)
        tuning = _in_frames(pilot, self.best.tuning, self.run)
        if tuning.grid.cells == 1:
            self._measure_linear_parts(tuning)
        numbers = pilot.in_numbers(self.best.work)
        factor = power_of_two(min(constants.STEADY_TRIAL / numbers, constants.STEADIER))
        while factor > 1 and not self._can_afford(factor * constants.MOST_TRIALS):
            factor //= 2
        self._size *= factor
        if (tuning, self._size, self._linear) != before:
            self.best = self._trial(tuning)

    def _measure_linear_parts(self, tuning: Tuning) -> None:
        """Once for all trials, in large groups. In small ones they would hide all the rest."""
        pilot = self._pilot
        work = constants.LINEAR_WORK * pilot.model.move_cost() * len(pilot.model.unknowns)
        most = batch_capacity(pilot.points.x, 1.0, PATHS_PER_ROOT)
        trees = power_of_two(min(constants.LINEAR_SHARE * self.run / work, most))
        if trees > 2 * self._size and not (pilot.is_late() or isinstance(pilot.model, DefectModel)):
            self._linear, self._linear_size = linear_parts(pilot, tuning, trees), trees
            self._spent += trees * work

    def improve(self, change: Change) -> None:
        """Make a change again and again, while it gains."""
        while self._changes_tried < constants.MOST_TRIALS - 1 and self._can_afford(2):
            changed = change(self.best.tuning)
            if changed == self.best.tuning or not self._may_have(changed.grid.cells):
                return
            other = self._trial(changed)
            self._changes_tried += 1
            if not other.loss < constants.GAIN * self.best.loss:
                return
            self.best = other

    def _may_have(self, cells: int) -> bool:
        best, now = self.best, self.best.tuning.grid.cells
        if now == 1 < cells:  # that gives up most of what Sobol points gain
            return constants.SOBOL_GAIN * best.loss > best.without_sobol
        # Longer cells give a remainder that matters a heavier tail, which a trial flatters.
        return not (1 < cells < now and best.amplification > constants.SLIGHT)

    def finish(self) -> None:
        """A last trial with larger groups, which are more like the run's own."""
        for factor in (64, 16, 4, 2):
            numbers = factor * self._pilot.in_numbers(self.best.work)
            if self._can_afford(2 * factor) and numbers <= constants.LARGEST_TRIAL:
                self._size *= factor
                self.best = self._trial(self.best.tuning)
                return


def _in_frames(pilot: Pilot, tuning: Tuning, run: float) -> Tuning:
    """With each unknown's frame, if a run of this much work can afford to look for them."""
    if not pilot.can_afford_frames(run):
        return tuning
    pairs = zip(tuning.unknowns, pilot.frames, strict=True)
    return tuning._replace(unknowns=tuple(own._replace(frame=frame) for own, frame in pairs))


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
    numbers = pilot.in_numbers(tuning.work)
    fewest, most = constants.TRIAL_TREES
    return min(max(power_of_two(constants.FIRST_TRIAL / numbers), fewest), most)


def _cost(pilot: Pilot, tried: Trial) -> float:
    overhead = constants.OVERHEAD_PER_CELL * tried.tuning.grid.cells
    return tried.work + overhead / pilot.in_numbers(1)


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

    def fewer_remainders(tuning: Tuning) -> Tuning:
        remainders = constants.FEWEST_OFFSPRING / most_children(pilot)
        return tuning._replace(remainders=remainders) if tuning.is_exact else tuning

    def wider(tuning: Tuning) -> Tuning:
        return tuning if tuning.is_exact else tuning._replace(width=constants.WIDE)

    return [leaning, fewer_remainders, fewer_cells, wider, more_cells, _more_paths]
