"""Random calls on generated problems, end to end: each must be right or flagged, and on time.

python experiments/generated_runs.py [--calls 300] [--first-seed 1000000] [--clock | --tolerance]

A call draws its dimension, diffusion, jumps, dates, terms, unknowns, domain, conditions, horizon,
points, times, derivatives, varied params, strategy and goal. Some are made to take the paths that
only long runs take: trials and frames, learning, and resuming from a checkpoint. Some bring a
surrogate with a kink. With `--clock` each call gets a short `max_seconds` and a tolerance that it
may not reach. With `--tolerance` it asks for 1% of its scale, as most users would, and leaves the
rest to the defaults. The tests make a few of the same calls.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import multiprocessing
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from random_domains import SHAPES, WITH_LEAPS, as_steady, with_walls
from random_problems import HIDDEN, RandomProblem, random_problem
from report import table

import bptorch as bp
from bptorch.learning import automatic, ways
from bptorch.learning import constants as of_learning
from bptorch.problems.problem import exact_functions, exact_solution
from bptorch.solver import decide, outlook
from bptorch.strategies import tuner
from bptorch.strategies.splitting import strategy as splitting

FAR = 5  # standard errors
FACTORS = (1.0, -0.5)  # on the scale of a problem, in a call that varies it
RATES = (1.0, 0.6)  # that it varies too
DERIVATIVES = ("x", "xx", "t", "scale", "k")  # `k` is the wave number
COURSES = ("usual", "trials", "learning", "resuming")


class Call(NamedTuple):
    """A problem, the arguments of `estimate`, and the course that the run is made to take."""

    case: RandomProblem
    x: np.ndarray
    t: np.ndarray
    options: dict[str, Any]
    course: str

    @property
    def label(self) -> str:
        """All that was drawn."""
        return f"{self.case.label}; {len(self.x)} points, {self.options}, {self.course}"


class Check(NamedTuple):
    """Of each entry of a value or a derivative. `errors` are in standard errors beyond the bias."""

    reliable: np.ndarray
    covers: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, found: Any, exact: torch.Tensor) -> "Check":
        """The exact derivatives are themselves rounded."""
        exact = exact.reshape(found.value.shape)
        gap = ((found.value - exact).abs() - 1e-9 * exact.abs()).clamp_min(0)
        errors = ((gap - found.bias) / found.stderr).nan_to_num(0.0)
        covers = gap <= found.interval()[1] - found.value
        return cls(*(each.flatten().numpy() for each in (found.reliable, covers, errors)))


class Outcome(NamedTuple):
    """What a call gave.

    Attributes:
        checks: of the "value", and of each derivative.
        overrun: its seconds, over the most that `max_seconds` allows.
    """

    call: Call
    result: bp.Estimate | None
    checks: dict[str, Check]
    overrun: float = 0.0


class Kinked(NamedTuple):
    """A user's surrogate that has no generator: the solution, a little off and with a kink."""

    problem: bp.Problem
    size: float
    kink: float

    def __call__(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        exact = exact_functions(self.problem)
        u = torch.stack([each.unchecked(t, x).expand(len(x)) for each in exact], 1)
        return (0.9 * u + 0.02 * self.size * (x[:, :1] - self.kink).abs().tanh()).squeeze(1)

    def __repr__(self) -> str:
        return "kinked"


def random_call(seed: int, goal: str = "drawn", seconds: float = 10.0) -> Call:
    """The call of this seed. One to a tolerance has so many `seconds`."""
    rng = np.random.default_rng([seed, 1])
    is_polynomial = rng.uniform() < 0.65
    hiding = np.random.default_rng([seed, 2])
    hidden = str(hiding.choice(["", *HIDDEN], p=[0.85, 0.075, 0.075]))
    later = np.random.default_rng([seed, 3])
    process = "" if hidden else later.choice(["", "jumps", "roots"], p=[0.72, 0.18, 0.1])
    calendar = np.random.default_rng([seed, 4])
    dates = "" if hidden else calendar.choice(["", "events", "exercise"], p=[0.78, 0.13, 0.09])
    dates = "events" if dates and process == "jumps" else dates  # whose `Lu` has no closed form
    walling = np.random.default_rng([seed, 6])
    is_steady = walling.uniform() < 0.15 and not (hidden or dates)
    is_steady &= process != "roots" or goal != "drawn"  # with no time limit, that takes minutes
    has_walls = (
        walling.uniform() < (0.5 if is_steady else 0.12) and not hidden and process != "roots"
    )
    is_smooth = bool(process or dates or has_walls or is_steady)
    case = random_problem(seed, is_polynomial, hidden, is_smooth, is_steady)
    motion = rng.choice(["free", "euler", "domain"], p=[0.7, 0.15, 0.15])
    if process == "roots":
        case, motion = case.by_roots(later), "free"
    case = case.by_euler() if motion == "euler" else case
    case = case.with_jumps(later) if process == "jumps" else case
    if dates:
        case = case.with_events(calendar) if dates == "events" else case.with_exercise(calendar)
    if has_walls:
        leaps = bool(process or dates == "events")
        shape = str(walling.choice(WITH_LEAPS if leaps else SHAPES))
        case, motion = with_walls(case, shape, walling, leaps), "domain"
    elif motion == "domain":
        case = case.in_a_domain(rng, float(hiding.choice([1, 1, 0.02])))
    case = case.as_system() if rng.uniform() < 0.2 else case
    case = as_steady(case, walling) if is_steady else case
    x, t = case.points(int(rng.choice([1, 1, 3])), rng)

    course = str(rng.choice(COURSES, p=[0.3, 0.35, 0.1, 0.25]))
    names = ["auto", "auto", "guided"] + ["auto", "splitting"] * is_polynomial
    is_plain = is_polynomial and motion != "domain" and not (dates or is_steady)
    names += ["plain", "importance", "resampling"] * is_plain
    names = ["auto"] if dates == "exercise" else names
    options: dict[str, Any] = {
        "strategy": "auto" if course == "learning" else str(rng.choice(names)),
        "gradient": bool(rng.uniform() < 0.3),
        "trees": int(rng.choice([600, 2000, 5000])),
        "seed": seed,
    }
    has_many_steps = has_walls or (motion != "free" and bool(process or is_steady))
    if process == "roots" or has_many_steps:
        options["trees"] = 600
    if (process == "jumps" or has_many_steps) and course == "trials" and not is_polynomial:
        course = "usual"  # a long run's levels, in a short run's batches, would take minutes
    size = float((case.problem.params or {})["scale"])
    if course == "learning" or rng.uniform() < 0.4:
        options["atol"] = size * (1e-3 if course == "learning" else 1e-2)
    has_jump = any(f"payoff {each}" in case.label for each in ("step", *HIDDEN))  # at `T`
    if options["strategy"] == "guided" and hiding.uniform() < 0.4 and not has_jump:
        options |= {"surrogate": Kinked(case.problem, size, x[0, 0]), "trees": 600}
    if course == "learning" and hiding.uniform() < 0.5:
        course = "general network"
    if dates == "exercise":  # a tolerance would call for a full training
        options, course = {"gradient": options["gradient"], "trees": 600, "seed": seed}, "usual"
    if goal == "tolerance":
        options = {"gradient": False, "atol": 1e-2 * size, "max_seconds": seconds, "seed": seed}
        course = "usual"
    if later.uniform() < 0.1 and "surrogate" not in options and not hidden and dates != "exercise":
        options["vary"] = {"scale": [size * factor for factor in FACTORS], "rates": RATES}
    asking = np.random.default_rng([seed, 5])
    is_quick = course in ("usual", "resuming") or not (process or dates or "system" in case.label)
    is_quick &= goal != "drawn" or not has_many_steps
    if asking.uniform() < 0.2 and is_quick:  # each derivative costs several times the value
        names = [each for each in DERIVATIVES if each != "xx" or case.problem.dim <= 3]
        names = [each for each in names if each != "t" or not is_steady]
        options["derivatives"] = [str(each) for each in asking.choice(names, 2, replace=False)]
        options["common"] = bool(asking.uniform() < 0.3)
    if goal == "clock":
        del options["trees"]
        options["max_seconds"] = float(rng.choice([0.3, 1, 3, 6]))
        options["atol"] = [None, 1e-2 * size, 1e-3 * size, 1e-5 * size][rng.integers(4)]
        course = "usual"
    return Call(case, x, t, options, course)


@contextlib.contextmanager
def budget_of(course: str) -> Iterator[None]:
    """Hand a small run the budget under which it takes a long run's course."""
    changes: list[tuple[Any, str, Any]] = [
        (each, "SHORT", decide.SHORT / 30) for each in (decide, outlook)
    ]
    learns = course in ("learning", "general network")
    changes += [(of_learning, "MOST_STEPS", 8), (of_learning, "STAGES", int(learns))]
    if course == "trials":
        changes += [(tuner, "SMALL_CALL", 0), (splitting, "SMALL_CALL", 0), (tuner, "SHARE", 30.0)]
        changes += [(tuner, "TRIALS", 1000), (tuner, "FIRST_TRIAL", 256)]
    if course == "general network":
        changes += [(automatic, "NAMES", [ways.GENERAL])]
    if learns:
        changes += [(of_learning, "PATIENCE_WITH_TREES", 0)]
        changes += [(of_learning, "PATIENCE_WITH_STEPS", 0), (of_learning, "FIRST_STAGE", 3)]
        changes += [(of_learning, "WALK_PATHS", (64, 64)), (of_learning, "FIRST_GRID_WORK", 2e7)]
        changes += [(of_learning, "PATIENCE_WITH_ANOTHER", np.inf)]
        changes += [(outlook, "TELLING_TREES", 0), (decide, "TELLING", 0)]
    with contextlib.ExitStack() as stack:
        for owner, name, value in changes:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


def _estimate(call: Call) -> bp.Estimate:
    run = functools.partial(bp.estimate, call.case.problem, call.x, call.t, workers=1)
    if "max_seconds" in call.options:
        return run(**call.options)
    with budget_of(call.course), tempfile.TemporaryDirectory() as folder:
        if call.course != "resuming":
            return run(**call.options)
        path = Path(folder, "run.json")
        run(**call.options | {"trees": call.options["trees"] // 3}, checkpoint=path)
        return run(**call.options, checkpoint=path)


def _exact(call: Call, problem: bp.Problem, name: str) -> torch.Tensor:
    """The "value" or a derivative, with the points and the unknowns first."""
    t, x = (torch.tensor(each, requires_grad=True) for each in (call.t, call.x))
    if name in (params := problem.params or {}):
        h = 1e-5 * abs(params[name])
        up, down = (
            _exact(call, _with(problem, name, params[name] + by), "value") for by in (h, -h)
        )
        return (up - down) / (2 * h)
    u = exact_solution(problem, t, x)
    assert u is not None
    for variable in {"value": [], "t": [t], "x": [x], "xx": [x, x]}[name]:
        entries = u.reshape(len(x), -1).unbind(1)
        slopes = (
            torch.autograd.grad(each.sum() + 0 * variable.sum(), variable, create_graph=True)[0]
            for each in entries
        )
        u = torch.stack([*slopes], 1)
    return u.detach()


def _with(problem: bp.Problem, name: str, value: float) -> bp.Problem:
    return dataclasses.replace(problem, params={**(problem.params or {}), name: value})


def outcome(call: Call) -> Outcome:
    """Make the call. An explosion counts as flagged, and any other error is passed on."""
    problems, began = [call.case.problem], time.perf_counter()
    if "vary" in call.options:
        problems = [_with(problems[0], "scale", each) for each in call.options["vary"]["scale"]]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bp.ReliabilityWarning)
            result = _estimate(call)
    except bp.BudgetError:
        zeros = np.zeros(len(problems) * _exact(call, problems[0], "value").numel())
        return Outcome(call, None, {"value": Check(zeros > 0, zeros > 0, zeros)})
    overrun = (time.perf_counter() - began) / (1.2 * call.options.get("max_seconds", np.inf) + 1)
    checks = {
        name: Check.of(found, torch.stack([_exact(call, each, name) for each in problems]))
        for name, found in {"value": result, **result.derivatives}.items()
    }
    return Outcome(call, result, checks, overrun)


class Row(NamedTuple):
    """What the table needs of a `Check`."""

    seed: int
    kinds: tuple[str, ...]
    is_benign: bool
    reliable: np.ndarray
    covers: np.ndarray
    errors: np.ndarray
    overrun: float


def _rows(goal: str, seconds: float, seed: int) -> list[Row]:
    torch.set_num_threads(1)
    call = random_call(seed, goal, seconds)
    try:
        found = outcome(call)
    except Exception as error:
        print(f"\n{seed}: {call.label}\n{error!r}", file=sys.stderr)
        nothing = np.zeros(1, dtype=bool)
        return [Row(seed, ("all", "an error"), False, nothing, nothing, np.zeros(1), 0.0)]
    story = found.result.story if found.result else ()
    kinds = ["all", call.course]
    kinds += ["several attempts"] * (sum(line.startswith("Attempt") for line in story) > 1)
    kinds += ["to a tolerance"] * ("atol" in call.options)
    kinds += ["in a domain"] * (call.case.problem.domain is not None)
    kinds += ["hidden feature"] * any(each in call.case.label for each in HIDDEN)
    features = "jumps", "square root", "heston", "vary", "events", "exercise", "steady", "walls"
    kinds += [each for each in features if each in call.label]
    kinds += ["no sample"] * bool(found.result and not found.result.trees)
    is_flagged = not found.checks["value"].reliable.all()
    is_false_alarm = goal == "tolerance" and call.case.is_benign and is_flagged
    far = [name for name, own in found.checks.items() if (own.errors[own.reliable] > FAR).any()]
    if far or found.overrun > 1 or is_false_alarm:
        print(f"\n{seed} {far}: {call.label}", found.result, *story, sep="\n", file=sys.stderr)
    of_name = {name: (f"derivative in {name}",) for name in found.checks} | {"value": tuple(kinds)}
    return [
        Row(seed, of_name[name], call.case.is_benign, *own, found.overrun)
        for name, own in found.checks.items()
    ]


def _line(kind: str, rows: Sequence[Row]) -> list[object]:
    reliable, covers, errors = (np.concatenate([row[k] for row in rows]) for k in (3, 4, 5))
    benign = np.concatenate([np.full(len(row.reliable), row.is_benign) for row in rows])
    return [
        kind,
        len(rows),
        f"{reliable.sum()} of {len(reliable)}",
        f"{covers[reliable].mean():.1%}" if reliable.any() else "-",
        (errors[reliable] > FAR).sum(),
        f"{1 - reliable[benign].mean():.1%}" if benign.any() else "-",
        f"{max(row.overrun for row in rows):.2f}",
    ]


def main() -> None:
    """Make the calls on all cores, and print a row for each kind."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=300)
    parser.add_argument("--only", default="", help="a pattern that the call's label must have")
    parser.add_argument("--seconds", type=float, default=10.0, help="of a call to a tolerance")
    parser.add_argument("--workers", type=int, help="by default one for each core")
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    for goal in ("clock", "tolerance"):
        parser.add_argument(f"--{goal}", action="store_const", dest="goal", const=goal)
    options = parser.parse_args()
    every = itertools.count(options.first_seed)
    chosen = (s for s in every if re.search(options.only, options.only and random_call(s).label))
    seeds = list(itertools.islice(chosen, options.calls))
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        of_calls = pool.map(
            functools.partial(_rows, options.goal or "drawn", options.seconds), seeds
        )
        rows = [row for own in of_calls for row in own]
    kinds = dict.fromkeys(kind for row in rows for kind in row.kinds)
    header = ["Runs", "Calls", "Reliable", "Covered", f"Off by {FAR} errors", "Benign flagged"]
    lines = (_line(kind, [row for row in rows if kind in row.kinds]) for kind in kinds)
    table([*header, "Most of the allowed time"], lines)


if __name__ == "__main__":
    main()
