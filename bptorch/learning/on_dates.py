"""A learned solution on its dates, where the acts themselves say what is made of it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bptorch.expressions.function import Function
from bptorch.problems.dates import ROUNDING, Act, Dates
from bptorch.problems.problem import Problem, given_terminal, model_of


class _Rule(NamedTuple):
    """One of our own networks, as `Dates` reads it."""

    network: Any
    cost: float = 0.0

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        values: Tensor = self.network(t, x)
        return values

    def after(self, t: Tensor, x: Tensor) -> Tensor:
        values: Tensor | None = self.network.after(t, x)
        return self.value(t, x) if values is None else values


class OnDates(NamedTuple):
    """The dates of one unknown, and its `g` before anything happens at `T`."""

    dates: Dates
    g: Function

    @classmethod
    def of(cls, problem: Problem, unknown: int) -> "OnDates | None":
        """The dates of this unknown; `None` if it has none."""
        dates = model_of(problem).equations[unknown].dates
        return cls(dates, given_terminal(problem, unknown)) if dates else None

    def _by_acts(self, t: Tensor, x: Tensor) -> Iterator[tuple[Tensor, tuple[Act, ...]]]:
        """The rows before `T` in sets, each with the acts that happen at its time."""
        dates, time_left = self.dates, self.dates.horizon - t
        date = dates.before(time_left)
        is_on_date = date < dates.up_to(time_left)
        (between,) = (~is_on_date & (time_left > ROUNDING * dates.horizon)).nonzero(as_tuple=True)
        if len(between) and dates.always:
            yield between, dates.always
        (on,) = is_on_date.nonzero(as_tuple=True)
        for rows, acts, _ in dates.by_programme(date[on], x[on]) if len(on) else ():
            yield on if rows is None else on[rows], acts or ()

    def value(self, network: Any, t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        """The network's values `v`, with whatever happens at their times."""
        for rows, acts in self._by_acts(t, x):
            v = v.index_copy(
                0, rows, self.dates.value(acts, t[rows], x[rows], _Rule(network).after)
            )
        return v

    def stops(self, network: Any, t: Tensor, x: Tensor) -> Tensor:
        """Whether any right is used. At `T` that is one whose payoff is not 0, and no worse."""
        dates = dataclasses.replace(self.dates, rule=_Rule(network))
        found = torch.zeros_like(t, dtype=torch.bool)
        for rows, acts in self._by_acts(t, x):
            y, is_open = x[rows], torch.ones_like(rows, dtype=torch.bool)
            for place, act in enumerate(acts):
                y, _, beta = dates.first_of(acts[place:], t[rows], y)
                if beta is not None:
                    found[rows] |= is_open & (beta == 0) & bool(act.right)
                    is_open &= beta != 0
        (last,) = (t >= dates.horizon * (1 - ROUNDING)).nonzero(as_tuple=True)
        for act in (each for each in dates.at_horizon if each.right and len(last)):
            payoff = act.payoff(t[last], x[last])
            u = dates.value(dates.at_horizon, t[last], x[last], self.g.rows)
            found[last] |= (payoff == u) & (payoff != 0)
        return found
