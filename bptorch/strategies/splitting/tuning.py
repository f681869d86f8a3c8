"""What a run of `Splitting` is tuned to, and the plain data in which users keep it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bptorch.errors import ProblemError, positive_number, real_number
from bptorch.paths.frames import Frame
from bptorch.problems.equation import Equation
from bptorch.problems.model import Model
from bptorch.strategies.clock import Clock


class Rates(NamedTuple):
    """How often one term is sampled. Any positive values leave the estimate unbiased.

    Attributes:
        root: samples per tree, at the root.
        unmarked: below the root, samples per unit of time and of importance.
        marked: the same for a marked particle, per square root of time.
        strength: the term's size over its unknown's, per unit of time.
        typical_size: the usual `TermValue.size`.
    """

    root: float
    unmarked: float
    marked: float
    strength: float
    typical_size: float


class Tuning(NamedTuple):
    """How one unknown's particles are sampled. Like terms count as one.

    Attributes:
        linear_rate, pathwise, clocks: as in `Formula`.
        typical_weight: the size of a coordinate of `W` that leaves a marked particle's importance
            unchanged.
        rates: for each term.
        series_diverges: whether trees are kept small, since the result will be flagged anyway.
        g_jumps: whether `g` may jump, or its gradient if the run estimates that.
        frame: in which its Sobol points become normals, if one was found.
    """

    linear_rate: float
    pathwise: bool
    typical_weight: float
    rates: tuple[Rates, ...]
    series_diverges: bool
    clocks: tuple[Clock | None, ...]
    g_jumps: bool = False
    frame: Frame | None = None


# Release 76524ee used these names, and had no `clocks`, `g_jumps` or `frame`.
_OLD_NAMES = {"shift": "linear_rate", "score": "typical_weight", "frugal": "series_diverges"}


def to_data(tunings: Sequence[Tuning], model: Model) -> list[dict[str, Any]]:
    """The tunings as lists, dicts and numbers.

    Rates are stored for each of the user's terms, in their order. Like terms share theirs out in
    powers of two, so that they add up again exactly.
    """
    data = []
    for tuning, equation in zip(tunings, model.merged.equations, strict=True):
        rows: dict[int, list[float]] = {}
        clocks: dict[int, Any] = {}
        for members, rates, clock in zip(
            equation.members, tuning.rates, tuning.clocks, strict=True
        ):
            for member, share in zip(members, _binary_shares(len(members)), strict=True):
                rows[member] = [share * rate for rate in rates]
                clocks[member] = None
            clocks[members[0]] = clock and [list(knots) for knots in clock]
        entry = tuning._asdict()
        entry["rates"] = [rows[index] for index in sorted(rows)]
        entry["clocks"] = [clocks[index] for index in sorted(clocks)]
        entry["frame"] = tuning.frame and tuning.frame.to_data()
        data.append(entry)
    return data


def _binary_shares(count: int) -> list[float]:
    """So many powers of two that sum to 1, as equal as they can be."""
    depth = (count - 1).bit_length()
    larger = 2**depth - count
    return [2.0 ** (1 - depth)] * larger + [2.0**-depth] * (count - larger)


def from_data(data: Any, model: Model) -> list[Tuning]:
    """What `to_data` gave, in this release or an earlier one, if it fits the model."""
    try:
        pairs = zip(data, model.merged.equations, strict=True)
        return [_from_entry(entry, equation) for entry, equation in pairs]
    except ProblemError:
        raise
    except (TypeError, KeyError, AttributeError, ValueError, IndexError):
        raise ProblemError(
            "This tuning of Splitting is not for an equation with these terms. Use Splitting()."
        ) from None


def _from_entry(stored: Mapping[str, Any], equation: Equation) -> Tuning:
    entry = {_OLD_NAMES.get(key, key): value for key, value in stored.items()}
    rows = [[positive_number("a rate", rate) for rate in row] for row in entry["rates"]]
    if len(rows) != sum(map(len, equation.members)):
        raise ValueError
    rates = [
        Rates(*map(math.fsum, zip(*(rows[member] for member in members), strict=True)))
        for members in equation.members
    ]
    stored_clocks = entry.get("clocks", [None] * len(rows))
    knots = [stored_clocks[members[0]] for members in equation.members]
    return Tuning(
        real_number("linear_rate", entry["linear_rate"]),
        bool(entry["pathwise"]),
        positive_number("typical_weight", entry["typical_weight"]),
        tuple(rates),
        bool(entry["series_diverges"]),
        tuple(each and Clock(*map(tuple, each)) for each in knots),
        bool(entry.get("g_jumps")),
        Frame.from_data(entry.get("frame")),
    )
