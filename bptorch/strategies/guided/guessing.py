"""Fitting the guess about which a run without a surrogate is linearised.

It is one Newton step that marches back from `T`. Each cell is linearised about the guess for the
one after it, and each path's linear part `Y` from there on is regressed on `g` where the path is.
The mean of `Du` is taken to be that of `Gamma Dg(X_T)`, as it is if `f` does not read `x`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bptorch.problems.model import Model
from bptorch.problems.points import Points
from bptorch.strategies.guided.centre import Guess, g_and_gradient
from bptorch.strategies.guided.formula import Formula
from bptorch.strategies.guided.trees import formulas
from bptorch.strategies.guided.tuning import Tuning
from bptorch.strategies.guided.walks import RecordedWalk, one_cell_back
from bptorch.strategies.smoothness_of_g import smoothness_of_g
from bptorch.strategies.tuner import Tuner

FAR = 1e15  # beyond any value that a guess should take, and with a square that float32 holds
RIDGE = 1e-3  # of the variance of `g(X_T)`: it holds `beta` where `g` hardly varies yet


class Knot(NamedTuple):
    """A row of `Guess.knots`."""

    alpha: float
    beta: float
    low: float
    high: float
    kappa: float = 0.0


class _Fit:
    """One unknown's knots so far."""

    def __init__(self, model: Model, unknown: int, walk: RecordedWalk) -> None:
        self.model, self.unknown, self.walk = model, unknown, walk
        end = walk.end.x[:, 0]
        self.Y = model.g(unknown, end)
        self.knots = [Knot(0.0, 1.0, float(self.Y.min()), float(self.Y.max()))]
        self.ridge = RIDGE * _array(self.Y).var() + 1e-300
        self.m: Tensor | None = None
        self.slopes = self.Y * 0  # `Gamma Dg(X_T) . m` on each path
        if unknown in model.marked and smoothness_of_g(model, unknown, end).lipschitz:
            Dg = g_and_gradient(model, unknown, end)[1]
            self.m = Dg.mean(0)
            self.slopes = Dg @ self.m

    def guess(self, span: float, knots: list[Knot]) -> Guess:
        return Guess(span, [tuple(k) for k in knots], None if self.m is None else self.m.tolist())

    def add_knot(self, formula: Formula, cell: int) -> None:
        walked, last = self.walk.cells[cell], self.knots[-1]
        paths = dataclasses.replace(formula.linearised(walked), b=walked.b)
        self.Y = one_cell_back(formula, paths, self.walk.steps[cell], self.Y)
        y = _array(self.Y)
        if not np.abs(y).max() < FAR:  # it has blown up, which the majorant will report
            self.knots.append(last)
            return
        g, Dg = g_and_gradient(self.model, self.unknown, paths.x[:, 0])
        z = _array(g)
        beta = last.beta
        if z.var() > 1e-10 * z.mean() ** 2:
            covariance = np.mean((y - y.mean()) * (z - z.mean()))
            beta = float((covariance + self.ridge * last.beta) / (z.var() + self.ridge))
        kappa = 0.0
        if self.m is not None and (length := float(self.m @ self.m)):
            self.slopes = self.walk.steps[cell].if_alive(
                self.slopes * formula.growth(paths, paths.h)
            )
            kappa = float((self.slopes - beta * Dg @ self.m).mean()) / length
        alpha = float(y.mean() - beta * z.mean())
        self.knots.append(
            Knot(alpha, beta, y.min().item(), y.max().item(), kappa if abs(kappa) < FAR else 0.0)
        )


def with_fitted_guess(pilot: Tuner, tuning: Tuning) -> Tuning:
    """The tuning with a new guess, fitted along the paths that its own guess guides."""
    kernel, span, x = pilot.kernel(), tuning.grid.span, pilot.paths.start.x
    start = Points(x.new_full((len(x),), span), x)
    fits = [
        _Fit(pilot.model, each.unknown, RecordedWalk.of(each, start))
        for each in formulas(kernel, tuning)
    ]

    def with_guesses(guesses: list[Guess]) -> Tuning:
        pairs = zip(tuning.unknowns, guesses, strict=True)
        return tuning._replace(unknowns=tuple(own._replace(guess=guess) for own, guess in pairs))

    for cell in reversed(range(tuning.grid.cells)):
        latest = with_guesses([fit.guess(span, fit.knots[-1:] * 2) for fit in fits])
        for fit, formula in zip(fits, formulas(kernel, latest), strict=True):
            fit.add_knot(formula, cell)
    return with_guesses([fit.guess(span, fit.knots) for fit in fits])


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
