"""How much of `u` each term may be worth, and how often a strategy meets it.

A term that a run has sampled only a few times adds an error that the samples do not show. That
matters unless the term is small beside the error bar.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bptorch.diagnostics.sizes import Sizes
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.problems.terms import Term

LARGEST_EXPONENT = 40  # of the growth by a linear term


class Scale(NamedTuple):
    """How large an unknown is at `T` with its source, and how much it varies over the paths.

    `growth` is the rate at which its linear term makes both grow, or 0.
    """

    level: float
    variation: float
    growth: float

    @property
    def size(self) -> float:
        """The larger of the level and the variation."""
        return max(self.level, self.variation)


def scales(model: Model, sizes: Sequence[Sizes], span: float) -> list[Scale]:
    """The scale of each unknown, from `g` and from what the source adds in half the `span`."""
    result = []
    for equation, seen in zip(model.merged.equations, sizes, strict=True):
        pairs = zip(equation.terms, seen.terms, strict=True)
        source = sum(float(each.gain.mean()) for term, each in pairs if not term.children)
        level = float(np.sqrt(np.square(seen.terminal).mean())) + source * span / 2
        variation = float(seen.terminal.std(1).mean()) + source * span / 2
        a = 0.0 if equation.linear is None else seen.terms[equation.linear].coefficient.mean()
        result.append(Scale(level, variation, min(max(float(a), 0.0), LARGEST_EXPONENT / span)))
    return result


def size_of_children(term: Term, of_all: Sequence[Scale]) -> float:
    """The product of the level for each unmarked child, and the variation for each marked one."""
    return math.prod(
        of_all[child.unknown].variation if child.marked else of_all[child.unknown].level
        for child in term.children
    )


def worth(
    equation: Equation, index: int, sizes: Sizes, of_all: Sequence[Scale], time_left: np.ndarray
) -> np.ndarray:
    """Roughly, what a term of a merged equation adds to `|u|` at each of these times left."""
    term, seen = equation.terms[index], sizes.terms[index]
    if seen.profile is None:
        gain = np.asarray(seen.gain.mean())
    else:
        gain = seen.profile.mean(seen.profile.gain, time_left)
    children = [of_all[child.unknown] for child in term.children]
    size = size_of_children(term, of_all)
    growth = np.minimum(sum(scale.growth for scale in children) * time_left, LARGEST_EXPONENT)
    return np.asarray(gain * time_left * size * np.exp(growth))


@dataclass(frozen=True)
class Share:
    """One part of an unknown's estimate. Arrays have an entry for each of the query's points.

    Attributes:
        chance: the samples that one tree gives it, in expectation.
        worth: roughly, the error of a run that never sampled it.
    """

    unknown: int
    label: str
    chance: np.ndarray
    worth: np.ndarray
