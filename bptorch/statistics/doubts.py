"""The words for each doubt: the check that fired, its figure, and advice that is still of use."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bptorch.diagnostics.findings import InUse

MORE_TREES, MORE_TIME, FLOAT64 = "more trees", "a larger max_seconds", "dtype float64"
DEFAULT, IMPORTANCE = "strategy='auto'", "strategy='importance' if the payoff is rare"
SURROGATE, SHORTER = "a surrogate", "a shorter horizon"
SHORTER_STEP, NO_STEP = "a shorter step", "no step, so that the run chooses its own"
TOLERANCE = "a tolerance, or a larger max_seconds"
SECOND_OPINION = "second opinion"
INHERITED = "its value"  # the doubt of a derivative whose value is doubted, which needs no words
LEARNED = "a surrogate (the default learns one if you give rtol, atol or max_seconds)"


@dataclass(frozen=True)
class Doubt:
    """One check, and where it fired, as `(points, unknowns)` or what broadcasts to that.

    Attributes:
        finding: what it saw, with `{}` for the figure.
        figure: at each place. The first that the doubt applies to is shown.
    """

    check: str
    where: np.ndarray | bool
    finding: str
    remedies: tuple[str, ...]
    figure: np.ndarray | float = 0.0
    is_curable: bool = True

    @property
    def is_of_the_equation(self) -> bool:
        """Whether a strong nonlinearity may have caused it, so that a surrogate may cure it."""
        return self.is_curable and self.check in (
            "no mean",
            "overflow",
            "heavy tail",
            "large samples",
            "skewness",
            "bias",
            SECOND_OPINION,
        )


def in_words(
    doubts: Iterable[Doubt], in_use: InUse, is_out_of_time: bool, subject: str = ""
) -> list[str]:
    """A warning for each doubt, which must each have their full shape. No advice is given twice."""
    given = {
        DEFAULT if "auto" in in_use.strategies else "",
        IMPORTANCE if "importance" in in_use.strategies else "",
        FLOAT64 if in_use.float64 else "",
    }
    warnings = []
    for doubt in (each for each in doubts if each.check != INHERITED):
        where = np.asarray(doubt.where)
        at = f" at {int(where.any(1).sum())} of {len(where)} points" if len(where) > 1 else ""
        figure = np.broadcast_to(doubt.figure, where.shape)[where][0]
        remedies = [remedy for remedy in doubt.remedies if remedy not in given]
        given.update(remedies)
        if in_use.surrogate and SURROGATE in remedies:
            remedies[remedies.index(SURROGATE)] = "a closer surrogate"
        elif not in_use.may_learn and SURROGATE in remedies:
            remedies[remedies.index(SURROGATE)] = LEARNED
        if is_out_of_time and MORE_TREES in remedies:
            remedies[remedies.index(MORE_TREES)] = MORE_TIME
        advice = f" Try {_one_of(remedies)}." if remedies else ""
        warnings.append(
            f"Unreliable{subject}{at} ({doubt.check}): {doubt.finding.format(figure)}.{advice}"
        )
    return warnings


def _one_of(options: list[str]) -> str:
    *others, last = options
    if not others:
        return last
    has_own_or = " or " in others[-1]
    return f"{', '.join(others)}{',' * has_own_or} or {last}"
