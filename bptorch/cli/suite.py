"""A study that solves shipped problems once each, and sets them beside their references."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from bptorch.cli import building, executors
from bptorch.cli.job import Job
from bptorch.cli.schema import Config
from bptorch.errors import ProblemError, ReliabilityWarning, unknown_name
from bptorch.execution.preparation import checked_seed
from bptorch.files.problem_files import load
from bptorch.solver.estimator import estimate
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.table import plus_minus
from bptorch.studies import figures

CASE_KEYS = ("reference", "uncertainty", "paper", "rtol")
_HEADLINE = ("value", "stderr", "bias", "reliable", "seconds")  # saved from the first case
_PASSED_ON = ("trees", "atol", "rtol", "max_seconds", "device", "dtype", "workers", "progress")
_NOT_FOR_SUITES = (
    "problem", "file", "points", "x", "t", "gradient", "surrogate", "checkpoint", "runs", "scale",
    "vary",
    "derivatives",
    "common",
)  # fmt: skip


def run_suite(job: Job) -> None:
    """Solve each case, then write a table and a figure; after Ctrl-C, of those that are done."""
    config = job.config
    title, seed = config["study"]["title"], checked_seed(config["seed"])
    cases = _chosen(config)
    options = {key: config[key] for key in _PASSED_ON}
    options["strategy"] = building.strategy(config["strategy"])
    rows: list[dict[str, Any]] = []
    print(title, flush=True)
    try:
        with executors.executor(config) as executor, warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore", ReliabilityWarning)  # they are in the table
            for name, case in cases.items():
                problem = load(name)
                own = options | {"rtol": case.get("rtol", options["rtol"])}
                result = estimate(problem, seed=seed, executor=executor, **own)
                rows.append({"problem": name, "d": problem.dim, **_row(case, result)})
                print(_line(rows[-1]), flush=True)
    finally:
        if rows:
            job.write_table(rows)
            job.write_figure(figures.suite(rows, title))
            found = {key: rows[0][key] for key in _HEADLINE}
            found |= {"title": title, "cases": rows, "seed": seed}
            job.save(found | {"interrupted": len(rows) < len(cases)})


def _chosen(config: Mapping[str, Any]) -> dict[str, Any]:
    """The cases to run, checked."""
    cases, only = config["study"]["cases"], config["study"]["only"]
    defaults = Config()
    for key in _NOT_FOR_SUITES:
        if config[key] != getattr(defaults, key):
            raise ProblemError(
                f"A suite takes no {key}. Run one of its problems with problem=NAME."
            )
    for name in only or ():
        if name not in cases:
            raise unknown_name("problem of the suite", name, cases)
    for name, case in cases.items():
        if not isinstance(case, Mapping) or "reference" not in case:
            raise ProblemError(f"The case {name} of a suite needs a reference. Add one.")
        for key in set(case) - set(CASE_KEYS):
            raise unknown_name("key of a case", key, CASE_KEYS)
    return {name: cases[name] for name in only or cases}


def _row(case: Mapping[str, Any], result: Estimate) -> dict[str, Any]:
    """A system is shown by its first unknown, and is reliable if all are."""
    value, stderr, bias = (
        float(each.flatten()[0]) for each in (result.value, result.stderr, result.bias)
    )
    reference = float(np.ravel(case["reference"])[0])
    spread = math.hypot(stderr, case.get("uncertainty", 0.0))
    return {
        "value": value,
        "stderr": stderr,
        "bias": bias,
        "reference": reference,
        "errors off": (value - reference) / spread if spread else math.nan,
        "published": float(np.ravel(case["paper"])[0]) if "paper" in case else None,
        "reliable": bool(result.reliable.all()),
        "learned": result.surrogate is not None,
        "seconds": result.seconds,
        "warnings": " ".join(result.warnings),
    }


def _line(row: Mapping[str, Any]) -> str:
    how = "learned" if row["learned"] else "trees alone"
    line = (
        f"{row['problem']}: {plus_minus(row['value'], row['stderr'])}, "
        f"{row['errors off']:+.1f} errors off, {how}, {row['seconds']:.1f} s"
    )
    return f"{line}\n  warning: {row['warnings']}" if row["warnings"] else line
