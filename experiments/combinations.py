"""Every pair of features, on generated problems: each must work, or be refused with its reason.

python experiments/combinations.py [--only PATTERN] [--problems 1] [--seconds 20] [--first-seed 0]

A call asks for 1% of its problem's scale, on one core. `docs/combinations.md` has the outcome.
"""

import argparse
import functools
import itertools
import multiprocessing
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from distributed import Client, LocalCluster
from generated_runs import FACTORS, FAR, RATES, Call, Kinked, outcome
from random_domains import WITH_LEAPS, above_a_flux, as_steady, with_walls
from random_problems import RandomProblem, random_problem
from report import table

import bptorch as bp

FEATURES = (
    "any f", "Euler", "roots", "jumps", "events", "exercise", "any time", "values", "flux",
    "periodic", "steady", "system", "derivatives", "vary", "surrogate", "learn", "checkpoint",
    "Dask",
)  # fmt: skip
#: Each of these is one choice, so its members make no pair.
CHOICES = ({"Euler", "roots"}, {"surrogate", "learn"})
WALLS = {"values", "flux", "periodic"}
MOST_DIM = 5


class Finding(NamedTuple):
    """What one call showed: "works", "flagged", "refused", "wrong" or "error"."""

    features: tuple[str, ...]
    verdict: str
    seconds: float
    covered: int = 0
    reliable: int = 0
    words: str = ""


def _base(features: Collection[str], seed: int) -> RandomProblem:
    """The first benign problem from this seed on that can take the features."""
    for each in itertools.count(1000 * seed):
        case = random_problem(each, "any f" not in features, "", True, "steady" in features)
        is_easy = case.is_benign and case.problem.dim <= MOST_DIM and "frozen" not in case.label
        if is_easy and not (case.is_geometric and WALLS & set(features)):
            return case
    raise AssertionError


def problem_with(features: Collection[str], seed: int) -> RandomProblem:
    """A problem with a manufactured solution, and those of the features that a problem can have."""
    case, rng, has = _base(features, seed), np.random.default_rng(seed), features.__contains__
    case = case.by_roots(rng) if has("roots") else case
    case = case.by_euler() if has("Euler") else case
    case = case.with_jumps(rng, is_upwards=has("roots") or has("flux")) if has("jumps") else case
    case = case.with_events(rng) if has("events") else case
    needs_smooth_u = any(map(has, ("jumps", "events", "steady", "any time", "surrogate")))
    if has("exercise") and not needs_smooth_u:
        case = case.with_exercise(rng)
    elif has("exercise"):
        case = case.with_idle_right([case.problem.horizon * 0.7])
    case = case.with_idle_right(None) if has("any time") else case

    if has("periodic"):
        case = with_walls(case, "periodic", rng, leaps=not has("flux"))
    elif has("flux"):
        case = above_a_flux(case, rng, has_lid=has("values"))
    elif has("values"):
        case = with_walls(case, str(rng.choice(WITH_LEAPS)), rng, leaps=True)
    case = case.as_system() if has("system") else case
    return as_steady(case, rng) if has("steady") else case


def call_with(features: Collection[str], seed: int, **goal: Any) -> Call:
    """A call of `estimate` on that problem. It has no checkpoint or executor yet."""
    case = problem_with(features, seed)
    x, t = case.points(2, np.random.default_rng(seed))
    size = float((case.problem.params or {})["scale"])
    options: dict[str, Any] = {"atol": 1e-2 * size, "seed": seed, **goal}
    if "derivatives" in features:
        is_robin = "rates" in repr(case.problem.boundary)
        has_rates = is_robin or "jumps" in features or "events" in features
        options["derivatives"] = ["x", "k", *["rates"] * has_rates]
    if "vary" in features:
        options["vary"] = {"scale": [size * abs(factor) for factor in FACTORS], "rates": RATES}
    if "surrogate" in features:
        options["surrogate"] = Kinked(case.problem, size, x[0, 0])
    if "learn" in features:
        region = x.min(0), x.max(0)
        options["surrogate"] = bp.learn(case.problem, region, max_seconds=3, seed=seed)
    return Call(case, x, t, options, "usual")


def _made(features: tuple[str, ...], seed: int, seconds: float, client: Any) -> Finding:
    call = call_with(features, seed, max_seconds=seconds, executor=client)
    with tempfile.TemporaryDirectory() as folder:
        if "checkpoint" in features:
            call.options["checkpoint"] = Path(folder, "run.json")
            outcome(call._replace(options=call.options | {"atol": 4 * call.options["atol"]}))
        found = outcome(call)
    reliable, covers, errors = map(np.concatenate, zip(*found.checks.values(), strict=True))
    verdict = "works" if found.checks["value"].reliable.all() else "flagged"
    verdict = "wrong" if (errors[reliable] > FAR).any() else verdict
    story = found.result.explain() if found.result else ""
    words = f"{call.case.label}\n{found.result}\n{story}"
    return Finding(features, verdict, 0.0, covers[reliable].sum(), reliable.sum(), words)


def finding(case: tuple[tuple[str, ...], int], seconds: float, client: Any = None) -> Finding:
    """Make the call for these features and this seed, and print it unless it works."""
    torch.set_num_threads(1)
    (features, seed), began = case, time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bp.ReliabilityWarning)
            found = _made(features, seed, seconds, client)
    except bp.ProblemError as error:
        found = Finding(features, "refused", 0.0, words=str(error))
    except Exception:
        found = Finding(features, "error", 0.0, words=traceback.format_exc())
    found = found._replace(seconds=time.perf_counter() - began)
    heading = f"{' + '.join(features)}, seed {seed}: {found.verdict}, {found.seconds:.1f} s"
    print(heading, *[found.words, ""] * (found.verdict != "works"), sep="\n", file=sys.stderr)
    return found


def main() -> None:
    """Make the calls, and print how many had each verdict."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern, as in 'jumps . flux'")
    parser.add_argument("--problems", type=int, default=1, help="for each pair")
    parser.add_argument("--seconds", type=float, default=20.0, help="of a call")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="by default one for each core")
    options = parser.parse_args()
    pairs = [each for each in itertools.combinations(FEATURES, 2) if set(each) not in CHOICES]
    numbered = enumerate(pairs * options.problems, options.first_seed)
    cases = [(pair, seed) for seed, pair in numbered if re.search(options.only, " + ".join(pair))]
    on_dask = [each for each in cases if "Dask" in each[0]]
    make = functools.partial(finding, seconds=options.seconds)

    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        findings = list(pool.map(make, [each for each in cases if each not in on_dask]))
    if on_dask:
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", processes=True,
            dashboard_address=None, worker_dashboard_address=None,
        )  # fmt: skip
        with cluster, Client(cluster) as client:
            findings += [make(each, client=client) for each in on_dask]

    def line(verdict: str) -> list[object]:
        own = [each for each in findings if each.verdict == verdict]
        names = "" if verdict == "works" else ", ".join(" + ".join(each.features) for each in own)
        covered = f"{sum(e.covered for e in own)} of {sum(e.reliable for e in own)}"
        return [verdict, len(own), covered, names]

    verdicts = "works", "flagged", "refused", "wrong", "error"
    table(["Verdict", "Calls", "Reliable intervals that hold", "Pairs"], map(line, verdicts))


if __name__ == "__main__":
    main()
