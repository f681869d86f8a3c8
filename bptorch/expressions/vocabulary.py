"""The functions of the formula language, on fields, and the other names that people give them.

A function with a kink is written by `max` and `min`, and one with a jump by a comparison or
`floor`. So the checks for kinks and jumps need know only those.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from bptorch.errors import ProblemError
from bptorch.expressions.field import ONE, ZERO, Field, apply, constant, interp
from bptorch.expressions.field import matvec as matrix_times_vector
from bptorch.expressions.field import reduce as over_coordinates
from bptorch.expressions.operations import FUNCTIONS, REDUCTIONS

READ_AT = "read_at"  # `read_at(u, t, x)` is what SymPy's `u(t, x)` becomes
MANY = 10**6  # arguments, which is any number


class Word(NamedTuple):
    """A function, with the least and the most arguments that it takes."""

    meaning: Callable[..., Field]
    least: int = 1
    most: int = 1


def _dot(a: Field, b: Field) -> Field:
    if len(a.shape) == 2:
        return matrix_times_vector(a, b)
    if len(b.shape) == 2:
        raise ProblemError("In dot(A, x) the matrix comes first.")
    return over_coordinates("sum", a * b)


def _extreme(name: str, *args: Field) -> Field:
    """The `max` or `min` of one vector's entries, or of several arguments entry by entry."""
    if len(args) == 1:
        return over_coordinates(name, args[0])
    return functools.reduce(functools.partial(apply, f"{name}imum"), args)


def _heaviside(x: Field, at_zero: Field = constant(0.5)) -> Field:  # noqa: B008
    above, from_zero = apply(">", x, ZERO), apply(">=", x, ZERO)
    return above + at_zero * (from_zero - above)


def _mod(a: Field, b: Field) -> Field:
    """The remainder of `a / b`, which has the sign of `b`."""
    return a - b * apply("floor", a / b)


def _reciprocal(name: str) -> Word:
    return Word(lambda x: ONE / apply(name, x))


WORDS = {
    **{name: Word(functools.partial(apply, name)) for name in FUNCTIONS},
    **{name: Word(functools.partial(over_coordinates, name)) for name in REDUCTIONS},
    "sech": _reciprocal("cosh"),
    "csch": _reciprocal("sinh"),
    "coth": _reciprocal("tanh"),
    "log10": Word(lambda x: 1 / math.log(10) * apply("log", x)),
    "log2": Word(lambda x: 1 / math.log(2) * apply("log", x)),
    "normcdf": Word(lambda x: 0.5 * apply("erfc", -math.sqrt(0.5) * x)),
    "heaviside": Word(_heaviside, 1, 2),
    "relu": Word(lambda x: apply("maximum", x, ZERO)),
    "clip": Word(lambda x, low, high: apply("minimum", apply("maximum", x, low), high), 3, 3),
    "ceil": Word(lambda x: -apply("floor", -x)),
    "mod": Word(_mod, 2, 2),
    "max": Word(functools.partial(_extreme, "max"), 1, MANY),
    "min": Word(functools.partial(_extreme, "min"), 1, MANY),
    "dot": Word(_dot, 2, 2),
    "where": Word(functools.partial(apply, "where"), 3, 3),
    "interp": Word(interp, 3, 5),
    "arange": Word(lambda length: length),  # the evaluator makes it, and counts its work
}
_INVERTED = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
SYNONYMS = {
    **{f"a{name}": f"arc{name}" for name in _INVERTED},
    **{f"ar{name}": f"arc{name}" for name in _INVERTED if name.endswith("h")},
    **dict.fromkeys(("ndtr", "norm_cdf", "normal_cdf", "Phi", "Φ"), "normcdf"),
    "ln": "log",
    "clamp": "clip",
    "maximum": "max",
    "minimum": "min",
    "expit": "sigmoid",
    "ceiling": "ceil",
    "heavisidetheta": "heaviside",
}
#: These names have these values, unless the problem has a param or an unknown of the same name.
CONSTANTS = {"e": math.e, "E": math.e, "Pi": math.pi}


def usual_name(written: str) -> str | None:
    """The name in `WORDS` of a function written in any letter case, or `None`.

    `phi` is left out: it means the normal density as often as the distribution function.
    """
    name = SYNONYMS.get(written) or SYNONYMS.get(written.lower(), written.lower())
    return name if name in WORDS else None


def require_arguments(name: str, count: int) -> None:
    """Raise unless the function takes `count` arguments."""
    _, least, most = WORDS[name]
    if not least <= count <= most:
        wanted = least if least == most else f"{least} or {most}"
        hint = " For another base, write log(x) / log(b)." if name == "log" else ""
        raise ProblemError(f"{name}() takes {wanted} argument(s), not {count}.{hint}")
