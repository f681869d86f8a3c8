"""The errors for names that a formula does not know.

In a formula a near miss is usually another function: `sinc` is not a misspelt `sin`. So nothing is
suggested for being merely similar.
"""

import re
from collections.abc import Iterable, Sequence

from bptorch.errors import ProblemError, brief, nearest
from bptorch.expressions.vocabulary import WORDS, usual_name

LONG_NAME = 4  # letters, from which a similar name is a misspelling and not another symbol


def _error(kind: str, name: str, hint: str | None, known: Iterable[str]) -> ProblemError:
    hint = f" {hint}" if hint else ""
    return ProblemError(f"Unknown {kind} {brief(name)}.{hint} Choose from: {', '.join(known)}.")


def _same_letters(name: str, known: Iterable[str]) -> str | None:
    """The hint for a name whose letters are swapped, or in another case."""
    for other in known:
        if sorted(other.lower()) == sorted(name.lower()):
            return f"Did you mean {other!r}?"
    return None


def unknown_function(name: str, values: Sequence[str], unknowns: Sequence[str]) -> ProblemError:
    """The error for `name(...)`, where `values` are the names that the problem has."""
    if name in values:
        hint = f"{name} is not a function. Write products with *, as in {name} * (1 - {name})"
        hint += f", and {name} alone for {name}(t, x)." if name in unknowns else "."
    elif base := re.fullmatch(r"log_?([0-9]+)", name.lower()):
        hint = f"Write log(x) / log({base[1]})."
    elif name in ("N", "phi"):
        hint = "The normal distribution function is normcdf."
    else:
        hint = _same_letters(name, WORDS) or ""
    return _error("function", name, hint, WORDS)


def undefined_name(name: str, values: Sequence[str], unknowns: Sequence[str]) -> ProblemError:
    """The error for a name that is neither built in, an unknown nor a param."""
    return _error("name", name, _hint(name, values, unknowns), values)


def _hint(name: str, values: Sequence[str], unknowns: Sequence[str]) -> str | None:
    for u in unknowns:
        if re.fullmatch(rf"{u}_?x[0-9]*|d{u}_?dx[0-9]*|grad_?{u}", name):
            return f"The gradient is D{u}, and its entries are D{u}[0], D{u}[1] and so on."
        if re.fullmatch(rf"{u}_?(t|xx)", name):
            return (
                f"f holds neither {u}_t nor {u}_xx: the second is given by the diffusion's sigma."
            )
    if re.fullmatch(r"x_?[0-9]+", name):
        return "The coordinates are x[0], x[1] and so on."
    if usual_name(name):
        return f"{name} is a function: write {name}(x)."
    for function in WORDS:
        argument = name.removeprefix(function)
        if argument != name and (argument in values or argument.isdigit()):
            return f"Write {function}({argument})."
    if hint := _same_letters(name, values):
        return hint
    long_names = [other for other in values if len(other) >= LONG_NAME]
    similar = nearest(name, long_names) if len(name) >= LONG_NAME else None
    return f"Did you mean {similar!r}?" if similar else None
