"""Every function that the user gives, with where paths read it and what it is worth to `u`."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.shares import size_of_children
from bptorch.diagnostics.survey import Survey
from bptorch.expressions.field import Field
from bptorch.expressions.function import Function
from bptorch.paths.segment import Segment
from bptorch.problems.boundary import Boundary
from bptorch.problems.model import Model
from bptorch.problems.terms import Place

LEAST_RATE = 1 / 4  # samples of a term for each tree, as strategies give one that varies


class Role(NamedTuple):
    """One function of one unknown's equation.

    Attributes:
        given, sampled: the user's function, and what is left of it beside any surrogate.
        worth: about the change in `u`, if the function changed by 1 everywhere.
        rate: how often a tree reads it.
        at_wall: gives the point of the boundary at which it is read, if it belongs to that.
        shared: the parts of its formula that belong to another role.
    """

    unknown: int
    given: Function
    sampled: Function
    worth: float
    rate: float = 1.0
    is_terminal: bool = False
    is_of_diffusion: bool = False
    at_wall: Callable[[Tensor], Tensor] | None = None
    shared: frozenset[Field] = frozenset()

    @property
    def name(self) -> str:
        """The name by which messages know the function."""
        return self.given.name

    def where(self, place: Place) -> Place:
        """Where a path that has come to this place reads the function."""
        return place if self.at_wall is None else Place(place.t, self.at_wall(place.x))

    def place(self, paths: PilotPaths) -> Place:
        """Where the pilot paths read it, but for those that a boundary has stopped."""
        segment = (paths.whole if self.is_terminal else paths.midway)[self.unknown]
        at_horizon = paths.model.at_horizon(segment.position)
        t, x = at_horizon if self.is_terminal else self.where(paths.places(self.unknown))
        if segment.survival is None:
            return Place(t, x)
        return Place(t[segment.survival != 0], x[segment.survival != 0])


def roles(original: Model, survey: Survey) -> Iterator[Role]:
    """The roles of the functions that vary. `original` is the model before any surrogate."""
    paths = survey.paths
    span = max(paths.span, 1e-300)
    for unknown, given in enumerate(original.equations):
        own, whole = paths.model.equations[unknown], paths.whole[unknown]
        scale, found = survey.scales[unknown], []
        if not original.steady:  # a steady state has forgotten `g`
            found.append(Role(unknown, given.terminal, own.terminal, 1.0, is_terminal=True))
        rate = max(1 / (len(given.terms) + bool(given.nonpolynomial) or 1), LEAST_RATE)
        for term in given.terms:
            # A run with little to show yet may still have a solution of any size.
            worth = span * (size_of_children(term, survey.scales) or 1.0)
            found += [Role(unknown, each, each, worth, rate) for each in term.functions()]
        if given.nonpolynomial:
            section, of_g = given.nonpolynomial.section, frozenset(given.terminal.field.nodes())
            found.append(Role(unknown, section, section, span, rate, shared=of_g))
        if given.boundary and own.boundary:
            found += _at_walls(unknown, given.boundary, own.boundary, whole)
        if not own.diffusion.is_exact:
            moved = torch.linalg.vector_norm(whole.position - paths.start.x, dim=1)
            slope = scale.variation / (float(moved.mean()) or 1.0)
            for name, each in given.diffusion.functions.items():
                worth = slope * (span if name == "drift" else math.sqrt(span))
                found.append(Role(unknown, each, each, worth, is_of_diffusion=True))
        found += [Role(unknown, law.rate, law.rate, span * scale.size) for law in given.jumps]
        for act in given.dates.acts if given.dates else ():
            count = sum(act in given.dates.on(k) for k in range(given.dates.count)) or 1  # type: ignore[union-attr]
            worths = (act.alpha, 1.0), (act.beta, scale.size)
            found += [Role(unknown, f, f, count * worth, count) for f, worth in worths if f]
        varying = (role for role in found if role.given.field.varies)
        yield from (role for role in varying if len(role.place(paths).t) > 1)


def _at_walls(unknown: int, given: Boundary, sampled: Boundary, paths: Segment) -> Iterator[Role]:
    """The roles of the boundary's values.

    A flux acts through the local time, which is about as long as a path's move.
    """
    lost = 0.0 if paths.survival is None else 1 - float(paths.survival.mean())
    leaves = max(lost, 1 / len(paths))
    moved = float(torch.linalg.vector_norm(paths.position - paths.start.x, dim=1).mean())
    for condition, less_v in zip(given.conditions, sampled.conditions, strict=True):
        worth, rate = (moved, 1.0) if condition.is_flux else (leaves, leaves)
        at_wall = functools.partial(given.nearest_under, condition)
        yield Role(unknown, condition.value, less_v.value, worth, rate, at_wall=at_wall)
