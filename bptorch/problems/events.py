"""`Event` and `Exercise`: dates as the user gives them, checked and compiled."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from bptorch.diffusions.process import Process
from bptorch.errors import ProblemError, brief, unknown_name
from bptorch.expressions import field as fields
from bptorch.expressions.affine import affine_parts
from bptorch.expressions.arrays import as_array
from bptorch.expressions.field import ANY, ONE, ZERO, Field
from bptorch.expressions.function import Function
from bptorch.expressions.namespace import Namespace
from bptorch.expressions.operations import COMPARISONS, REDUCTIONS
from bptorch.expressions.polynomial import Polynomial, monomials
from bptorch.expressions.symbolic import as_formula
from bptorch.problems.boundary import Boundary
from bptorch.problems.dates import LAST_MOMENT, Act, Dates, landing

MOST_DATES = 20_000  # of all the events together
SAME_DATE = 1e-6  # of the horizon: dates that differ by less were meant to be one


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happens on given dates, such as a coupon, a dividend or a knock-out.

    Just before each time, `u(t, x) = value(t, x, u)`, with `u` taken just after, at `move(t, x)`.
    That adds no steps and no bias. For a system, give `value` and `move` as dicts keyed by the
    unknowns that they affect.

    Args:
        times: a number, a list of them in any order, or a formula in the params.
        value: a formula or a callable of `(t, x, u)`, which must be affine in `u`.
        move: where `x` goes: a formula or a callable of `(t, x)`. By default it stays.
    """

    times: Any
    value: Any = "u"
    move: Any = None


@dataclass(frozen=True, eq=False)
class Exercise:
    """The right to stop and take a payoff: `u = max(u, payoff)`.

    A run learns a rule for stopping, and then gives a lower and an upper bound on fresh paths.

    Args:
        payoff: a formula or a callable of `(t, x)`. For a system, a dict keyed by the unknowns
            that have the right.
        times: as for `Event`; by default all times.
        minimise: whether `u = min(u, payoff)`, as for an issuer who may call a note.
    """

    payoff: Any
    times: Any = None
    _: KW_ONLY
    minimise: bool = False


class _Scheduled(NamedTuple):
    """An act and its times, or `None` for all times."""

    act: Act
    times: np.ndarray | None


def checked_events(events: Any) -> tuple[Event | Exercise, ...] | None:
    """The argument of `Problem` as a tuple; `None` if there are none."""
    events = [events] if isinstance(events, Event | Exercise) else events
    if events is None:
        return None
    if not isinstance(events, list | tuple) or not all(
        isinstance(each, Event | Exercise) for each in events
    ):
        raise ProblemError(f"events must be a list of Event and Exercise, not {brief(events)}.")
    return tuple(events) or None


def with_dates(
    events: Sequence[Event | Exercise],
    names: Namespace,
    unknown: str,
    terminal: Function,
    diffusion: Process,
    boundary: Boundary | None,
    f: Polynomial,
) -> tuple[Function, Dates | None]:
    """One unknown's terminal value with all that happens at `T`, and its earlier dates."""
    horizon, scheduled = names.horizon, []
    for number, event in enumerate(events):
        label = f"events[{number}]"
        is_always = isinstance(event, Exercise) and event.times is None
        if names.is_steady and not is_always:
            raise ProblemError(
                f"With horizon=inf there are no dates, and {label} has some. Give a finite "
                "horizon: only an Exercise at all times has a steady state."
            )
        own = None if is_always else _times(f"the times of {label}", event.times, names)
        if act := _act(label, event, names, unknown):
            scheduled.append(_Scheduled(act._replace(number=number), own))
    always = tuple(act for act, times in scheduled if times is None)
    times, acts = _calendar(scheduled, horizon)

    g = terminal.field
    for act in reversed(acts[-1]):
        g = _before(act, g, names.dim, boundary)
    terminal = terminal if g == terminal.field else Function(terminal.name, g)

    # A right that holds at all times may be used just before a date, and just after it.
    calendar = {t: (*each, *always) for t, each in zip(times[:-1], acts, strict=False)}
    for earlier, t, each in zip([0.0, *times], times, acts, strict=False):
        has_event = always and not all(act.right for act in each)
        if has_event and t - earlier > 2 * LAST_MOMENT * horizon:
            calendar[t - LAST_MOMENT * horizon] = always
    if not (calendar or always):
        return terminal, None
    programmes = {each: k for k, each in enumerate(dict.fromkeys(calendar.values()))}
    programme = np.array([programmes[calendar[t]] for t in sorted(calendar)], dtype=int)
    schedule = np.array(sorted(calendar)), tuple(programmes), programme, always
    at_walls = [each.value for each in boundary.conditions] if boundary else []
    on_dates = [each for act, _ in scheduled for each in (act.alpha, act.beta) if each]
    # In a system, a term in the other unknowns alone is a source for this one.
    has_source = not all(term.has_factor_of(unknown) for term in monomials(f))
    data = terminal, *at_walls, *on_dates
    is_nonnegative = not has_source and all(_is_nonnegative(each.field) for each in data)
    return terminal, Dates(
        horizon, *schedule, diffusion, boundary, horizon, acts[-1], is_nonnegative
    )


def _is_nonnegative(field: Field) -> bool:
    """Whether the form of a field shows that it is never negative."""
    known: dict[Field, bool] = {}
    for node in field.nodes():
        args = [known[arg] for arg in node.args]
        if node.op in (*COMPARISONS, "abs", "exp"):
            known[node] = True
        elif node.op in ("+", "*", "minimum", "index", "lift", *REDUCTIONS):
            known[node] = all(args)
        elif node.op == "where":
            known[node] = all(args[1:])
        elif node.op == "maximum":
            known[node] = any(args)
        else:
            known[node] = node.number is not None and node.number >= 0
    return known[field]


def _calendar(
    scheduled: Sequence[_Scheduled], horizon: float
) -> tuple[list[float], list[tuple[Act, ...]]]:
    """The dates in order, of which `T` is the last, and the acts on each."""
    given = np.unique(np.concatenate([[horizon], *(t for _, t in scheduled if t is not None)]))
    dates = given[np.diff(given, append=np.inf) > SAME_DATE * horizon]
    if len(dates) > MOST_DATES + 1:
        raise ProblemError(
            f"The events have {len(dates) - 1:,} dates, and the limit is {MOST_DATES:,}. For what "
            "holds at all times, use a domain, a term of the nonlinearity, or an Exercise with no "
            "times."
        )
    happens = np.ones((len(dates), len(scheduled)), dtype=bool)
    for column, (_, times) in enumerate(scheduled):
        if times is not None:
            happens[:, column] = np.isin(np.arange(len(dates)), np.searchsorted(dates, times))
    acts = [tuple(scheduled[k].act for k in np.flatnonzero(row).tolist()) for row in happens]
    return dates.tolist(), acts


def _times(name: str, given: Any, names: Namespace) -> np.ndarray:
    given = as_formula(given)
    if getattr(given, "requires_grad", False):
        raise ProblemError(f"There is no derivative with respect to {name}. Detach them.")
    if isinstance(given, set | frozenset | range):
        given = list(given)
    is_list = isinstance(given, list | tuple)
    if given is None or (is_list and not given):
        raise ProblemError(f"In {name}: there are none. Give at least one, or remove the event.")
    if is_list and any(isinstance(as_formula(each), str) for each in given):
        return np.concatenate([_times(name, each, names) for each in given])
    if isinstance(given, str):
        function = names.function(name, given, [(), (ANY,)])
        if function.field.varies:
            raise ProblemError(f"In {name}: dates must be fixed, and these depend on t or x.")
        return _times(name, function.constant(names.x0), names)
    try:
        times = as_array(given)
    except ProblemError as error:
        raise ProblemError(f"In {name}: {error} Give times as numbers in [0, T].") from None
    if times.squeeze().ndim > 1 or not times.size:
        raise ProblemError(f"In {name}: give a list of at least one time, not {brief(given)}.")
    times, horizon = times.flatten(), names.horizon
    slack = SAME_DATE * horizon
    for outside in times[~((times >= -slack) & (times <= horizon + slack))][:1]:
        raise ProblemError(
            f"In {name}: {outside:g} is outside [0, T] for the horizon T = {horizon:g}. Remove "
            "that date, or change the horizon."
        )
    return np.where(times < slack, 0.0, times.clip(max=horizon))


def _own(name: str, entry: Any, names: Namespace, unknown: str) -> Any:
    """One unknown's share of an argument; `None` if a dict leaves it out."""
    if not isinstance(entry, Mapping):
        return entry
    for key in set(entry) - set(names.unknowns):
        raise unknown_name(f"key of {name}", key, names.unknowns)
    return entry.get(unknown)


def _act(label: str, event: Event | Exercise, names: Namespace, unknown: str) -> Act | None:
    """What an event does to this unknown; `None` if it does nothing."""
    if isinstance(event, Exercise):
        name = f"the payoff of {label}"
        if event.minimise not in (True, False):
            raise ProblemError(f"minimise must be True or False, not {brief(event.minimise)}.")
        if event.payoff is None or (names.is_system and not isinstance(event.payoff, Mapping)):
            keys = " For a system, give a dict keyed by the unknowns that have the right."
            raise ProblemError(
                f"{name.capitalize()} is {brief(event.payoff)}.{keys * names.is_system}"
            )
        payoff = _own(name, event.payoff, names, unknown)
        right = -1 if event.minimise else 1
        return None if payoff is None else Act(names.function(name, payoff), right=right)

    name, of_move = f"the value of {label}", f"the move of {label}"
    value, move = _own(name, event.value, names, unknown), _own(of_move, event.move, names, unknown)
    parts = ZERO, ONE
    if not (value is None or (isinstance(event.value, str) and event.value == "u")):
        parts = affine_parts(name, names.field_of_unknown(name, value, unknown))
    alpha, beta = (
        None if part == neutral else Function(name, fields.index(part, 0) if part.shape else part)
        for part, neutral in zip(parts, (ZERO, ONE), strict=True)
    )
    if beta is not None:  # a callable that is not affine shows it here, if it can
        x = names.x0[None].float()
        beta.unchecked(x.new_full((1,), names.horizon), x)
    act = Act(
        alpha, beta, None if move is None else names.function(of_move, move, [(names.dim,), ()])
    )
    return act if act.functions() else None


def _before(act: Act, after: Field, dim: int, boundary: Boundary | None) -> Field:
    """The value before an act, given that after it."""
    alpha = act.alpha.field if act.alpha else ZERO
    if act.right:
        better = "maximum" if act.right > 0 else "minimum"
        return after if alpha == after else fields.apply(better, after, alpha)
    if act.move:
        after = _after_move(act.move, after, dim, boundary)
    return alpha + (act.beta.field if act.beta else ONE) * after


def _after_move(move: Function, after: Field, dim: int, boundary: Boundary | None) -> Field:
    """`after` at the place where the move lands, as a field of the place where it starts."""
    x = fields.position(dim)
    if boundary is not None:
        call = functools.partial(_after_landing, move, Function("terminal", after), boundary)
        return fields.node("call", fields.TIME, x, data=call)
    y = move.field
    if y.shape != x.shape or not y.varies:
        y = y + ZERO * x
    return fields.with_leaves(after, x=y)


def _after_landing(move: Function, after: Function, boundary: Boundary, t: Any, x: Any) -> Any:
    passage = landing(boundary, t, x, move.position(t, x))
    return passage.of(after.rows(t, passage.x))
