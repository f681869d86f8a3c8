"""`Flux` and `Faces`: conditions on a boundary as the user gives them, checked and compiled."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from bptorch.errors import ProblemError, brief
from bptorch.expressions.namespace import Namespace
from bptorch.problems.boundary import Boundary, Condition
from bptorch.problems.geometry import BoxGeometry, Geometry

REFLECTING, PERIODIC = "reflecting", "periodic"
_SPELLINGS = {
    "dirichlet|absorbing|absorb|killing|fixed": "give the values of u there, as in boundary=0",
    "neumann|noflux|zeroflux|insulated|insulating|adiabatic|reflect|reflective|reflected|flux": (
        "write 'reflecting' for Du . n = 0, or Flux(value) for Du . n = value"
    ),
    "robin|convective|elastic": "write Flux(value, rate) for Du . n + rate * u = value",
    "mixed|faces": "write Faces(low, high), with a condition for each side of a Box",
    "periodical|cyclic|wrap|torus": "write 'periodic'",
}


@dataclass(frozen=True, eq=False)
class Flux:
    """The condition `Du . n + rate * u = value`, with the normal `n` pointing out of the domain.

    That is Neumann's condition if the rate is 0, and else Robin's. "reflecting" is `Flux()`.

    Args:
        value, rate: numbers, formulas or callables of `(t, x)`.
    """

    value: Any = 0.0
    rate: Any = 0.0


@dataclass(frozen=True, eq=False)
class Faces:
    """A condition for each face of a `Box`: values of `u`, a `Flux`, "reflecting" or "periodic".

    Args:
        low, high: one condition for all the faces on that side, or a list with one for each
            coordinate. A coordinate that is periodic is so on both sides.
    """

    low: Any
    high: Any


def boundary_of(name: str, given: Any, geometry: Geometry, names: Namespace) -> Boundary:
    """The conditions that `given` stands for; by default zero values."""
    if _word(given, names) == PERIODIC:
        if isinstance(geometry, BoxGeometry) and not np.isfinite(geometry.bounds).all():
            given = [PERIODIC if k in geometry.bounded else 0 for k in range(names.dim)]
        given = Faces(given, given)
    if not isinstance(given, Faces):
        return Boundary(geometry, (_condition(name, given, names),))
    if not isinstance(geometry, BoxGeometry):
        raise ProblemError(
            f"In {name}: only a Box has faces, or can be periodic. Give one condition for all of "
            "this boundary. A Flux whose rate varies can be insulated in one part, and nearly held "
            "in another."
        )
    sides = [_side(f"{name}'s {side}", getattr(given, side), names) for side in ("low", "high")]
    periodic = _periodic(name, sides, geometry, names)

    groups: dict[Any, tuple[str, Any, list[int]]] = {}  # the faces that have the same entry
    for face, (side, k) in enumerate((side, k) for side in (0, 1) for k in geometry.bounded):
        if np.isfinite(geometry.bounds[side, k]) and k not in periodic:
            label, entry = sides[side][k]
            key = entry if isinstance(entry, str | int | float) else id(entry)
            groups.setdefault(key, (label, entry, []))[2].append(face)
    conditions = [
        _condition(label, entry, names)._replace(faces=tuple(faces))
        for label, entry, faces in groups.values()
    ]
    return Boundary(geometry, tuple(conditions), periodic)


def _side(name: str, given: Any, names: Namespace) -> list[tuple[str, Any]]:
    """For each coordinate, the name by which errors know its entry, and that entry."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(given, list | tuple):
        return [(name, given)] * names.dim
    if len(given) != names.dim:
        raise ProblemError(
            f"In {name}: give one condition, or a list of {names.dim} with one for each "
            f"coordinate, not {brief(given)}."
        )
    return [(f"{name}[{k}]", entry) for k, entry in enumerate(given)]


def _periodic(
    name: str, sides: list[list[tuple[str, Any]]], box: BoxGeometry, names: Namespace
) -> tuple[int, ...]:
    """The coordinates that are periodic."""
    says_so = np.array([[_word(entry, names) == PERIODIC for _, entry in side] for side in sides])
    for k in np.flatnonzero(says_so.any(0) & ~(says_so & np.isfinite(box.bounds)).all(0))[:1]:
        raise ProblemError(
            f"In {name}: x[{k}] can be periodic only if the box has both its sides, and both say "
            "'periodic'."
        )
    return tuple(np.flatnonzero(says_so[0]).tolist())


def _condition(name: str, given: Any, names: Namespace) -> Condition:
    word = _word(given, names)
    if word:
        refuse_other_spellings(name, given)
    is_list = isinstance(given, list | tuple) and len(given) > 1
    if is_list or isinstance(given, Faces) or given is Flux:
        raise ProblemError(
            f"In {name}: give values, Flux(value, rate) or 'reflecting', not {brief(given)}. The "
            "sides of a Box can have their own, as in Faces(low=1, high='reflecting')."
        )
    given = Flux() if word == REFLECTING else given
    if not isinstance(given, Flux):
        return Condition(names.function(name, 0.0 if given is None else given))
    value = names.function(f"the value of the flux in {name}", given.value)
    rate = names.function(f"the rate of the flux in {name}", given.rate)
    return Condition(value, is_flux=True, rate=None if rate.field.number == 0 else rate)


def refuse_other_spellings(name: str, given: Any, allowed: Collection[str] = ()) -> None:
    """Raise at a word by which others know a condition, and say how it is written here."""
    word = _letters(str(given))
    for spellings, remedy in _SPELLINGS.items():
        if word not in allowed and re.fullmatch(spellings, word):
            raise ProblemError(
                f"In {name}: there is no condition {brief(given)}. For it, {remedy}. In a file, a "
                "Flux is {kind: flux, value: ..., rate: ...}."
            )


def _letters(text: str) -> str:
    """The letters of a phrase in lower case; "" if the text holds more than words."""
    if not re.fullmatch(r" *[A-Za-z][-_ A-Za-z]*", text):
        return ""
    return re.sub(r"[-_ ]", "", text.lower())


def _word(given: Any, names: Namespace) -> str | None:
    """The letters of a string in lower case, unless it names a param."""
    if not isinstance(given, str):
        return None
    word = _letters(given)
    return word if word == REFLECTING or not names.has_name(given.strip()) else None
