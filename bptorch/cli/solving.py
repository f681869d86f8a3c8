"""The plain job: one call of `estimate`, printed and saved."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bptorch.cli import building, executors, outputs
from bptorch.cli.job import Job
from bptorch.errors import ProblemError, ReliabilityWarning
from bptorch.files.point_files import read_points
from bptorch.learning.solution import Solution
from bptorch.problems.points import Query, placement, query
from bptorch.problems.problem import Problem, exact_solution, model_of
from bptorch.solver.estimator import estimate
from bptorch.solver.results import Interrupted
from bptorch.statistics.estimate import Estimate
from bptorch.statistics.table import Table
from bptorch.studies.plot import plot

_PASSED_ON = (
    "trees",
    "atol",
    "rtol",
    "max_seconds",
    "gradient",
    "derivatives",
    "common",
    "vary",
    "seed",
    "device",
    "dtype",
    "workers",
    "checkpoint",
    "progress",
)


def solve(job: Job) -> None:
    """Run the job. After Ctrl-C, report the estimate so far before passing the interrupt on."""
    config = job.config
    if config["runs"] is not None or config["scale"] != "quick":
        raise ProblemError(
            "runs= and scale= belong to a study, such as +experiment=d20_cos. Use trees= here."
        )
    problem = building.problem(job.data)
    strategy = building.strategy(config["strategy"])
    x, t = _where(config, problem)
    asked = query(problem, x, t, placement(None, "cpu", torch.float64))
    options = {key: config[key] for key in _PASSED_ON}
    options["surrogate"] = building.surrogate(config["surrogate"], problem)

    with executors.executor(config) as executor, warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", ReliabilityWarning)  # printed with the result
        try:
            result = estimate(problem, x, t, strategy=strategy, executor=executor, **options)
        except Interrupted as interrupt:
            network = interrupt.estimate.surrogate or interrupt.solution
            _report(job, problem, asked, interrupt.estimate, network, interrupted=True)
            raise
        _report(job, problem, asked, result, result.surrogate, interrupted=False)


def _report(
    job: Job,
    problem: Problem,
    asked: Query,
    result: Estimate,
    network: Solution | None,
    interrupted: bool,
) -> None:
    """Print and save a result, at the points as they were `asked` and not as its dtype has them."""
    points, _, shape = asked
    times = (model_of(problem).horizon - points.time_left).view(shape).round(decimals=15)
    assert result.x is not None and result.t is not None
    given = points.x.view(*shape, -1).expand(result.x.shape)
    result = dataclasses.replace(result, x=given, t=times.expand(result.t.shape))
    print(result)
    try:
        exact_solution(problem, times.flatten(), points.x)
    except ProblemError as error:  # the estimate is worth keeping all the same
        print(f"warning: {error}")
    found = result.to_dict() | {"interrupted": interrupted}
    if network is not None:
        found["surrogate"] = outputs.SURROGATE
        network.save(job.folder / outputs.SURROGATE)
        print(f"to use the surrogate again: surrogate={job.folder / outputs.SURROGATE}")
    job.save(found)
    if len(points) > 1 or result.vary:
        columns = Table.of(result).columns()
        rows = zip(*columns.values(), strict=True)
        job.write_table([dict(zip(columns, row, strict=True)) for row in rows])
        job.write_figure(plot(result))
    elif found["exact"] is not None:
        print("exact:", ", ".join(f"{value:.7g}" for value in np.ravel(found["exact"])))


def _where(config: Mapping[str, Any], problem: Problem) -> tuple[Any, Any]:
    """The `x` and `t` of the job, from the config or its file of points."""
    x, t = (building.numbers(name, config[name], problem) for name in "xt")
    if config["points"] is None:
        return x, t
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        times, points, axes = read_points(Path(config["points"]).expanduser(), problem.dim)
    for warning in caught:
        print(f"warning: {warning.message}")
    if axes and axes[0].lower() != "x0" and len(points) > 1:
        print(f"note: {outputs.TABLE} counts coordinates from 0, so its x0 is your {axes[0]}.")
    if x is not None or (times is not None and np.any(t)):
        twice = "x" if x is not None else "t"
        raise ProblemError(f"{twice} is given both in points= and on its own. Keep one.")
    return points, t if times is None else times
