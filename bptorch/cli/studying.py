"""The job of an experiment with a `study`: a figure, a table, or the drawing of a tree."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from bptorch.cli import building, executors, outputs, terminal
from bptorch.cli.job import Job
from bptorch.errors import ProblemError, unknown_name, whole_number
from bptorch.execution.preparation import checked_seed
from bptorch.files.problem_files import CONF
from bptorch.problems import data as problem_data
from bptorch.problems.problem import model_of
from bptorch.statistics.table import plus_minus
from bptorch.strategies.product.law import Law
from bptorch.strategies.product.lifetimes import Gamma, expected_particles
from bptorch.strategies.product.plain import Plain
from bptorch.studies import figures
from bptorch.studies.canvas import typeset
from bptorch.studies.convergence import SEED_STRIDE, Case, Curve, StudyInterrupted, study
from bptorch.studies.tree import sample_tree

PAPER_RUNS = 1000
DEFAULT_SIZES = (1_500, 6_000, 24_000, 96_000)
KINDS = ("convergence", "table", "tree", "suite")
SCALES = ("quick", "paper")
CASE_KEYS = ("label", "problem", "strategy", "sizes", "paper_sizes", "paper")
_NOT_FOR_STUDIES = (
    "points",
    "atol",
    "rtol",
    "max_seconds",
    "gradient",
    "checkpoint",
    "vary",
    "derivatives",
    "common",
)


def run_study(job: Job) -> None:
    """Run every case, then print and save. The saved `value` pools the runs of the first case."""
    title, seed = _title(job), checked_seed(job.config["seed"])
    _check(job.config)
    print(title, flush=True)
    if job.config["study"]["kind"] == "tree":
        lives = sample_tree(building.problem(job.data), seed)
        job.write_figure(figures.tree(lives, _heading(job)))
        empty = dict.fromkeys(("value", "stderr", "reliable", "seconds"))
        job.save(empty | {"trees": 1, "particles": len(lives), "seed": seed, "title": title})
        return
    by_name: dict[str, Curve] = {}
    try:
        _run_cases(job.config, job.data, seed, by_name)
    except KeyboardInterrupt:
        if by_name:
            _report(job, by_name, seed, interrupted=True)
        raise
    _report(job, by_name, seed, interrupted=False)


def _heading(job: Job) -> str:
    """The figure's title. That of a shipped experiment is typeset, and a user's stays text."""
    line = re.compile(rf"(?m)^ *title: '?{re.escape(job.config['study']['title'])}'?$")
    files = (CONF / "experiment").glob("*.yaml")
    is_shipped = any(line.search(file.read_text(encoding="utf-8")) for file in files)
    return typeset(_title(job)) if is_shipped else _title(job)


def _title(job: Job) -> str:
    """The title, with the changes to the problem that were typed."""
    title, changes = job.config["study"]["title"], []
    for key, value in job.overrides.items():
        if key.startswith("problem."):
            name = key.removeprefix("problem.").removeprefix("params.")
            name = {"dim": "d", "horizon": "T"}.get(name, name)
            stated = re.search(
                rf"(?<![\w.]){re.escape(name)} = ([^,;:]+?)(?=[,;:]|$| [a-z]{{2}})", title
            )
            if stated:
                title = title[: stated.start(1)] + value + title[stated.end(1) :]
            else:
                changes.append(f"{name} = {value}")
    return f"{title} (with {', '.join(changes)})".lstrip() if changes else title


def _report(job: Job, by_name: Mapping[str, Curve], seed: int, interrupted: bool) -> None:
    plan, curves = job.config["study"], list(by_name.values())
    summaries = [_summary(curve, by_name.get(plan["unit"])) for curve in curves]
    found = {"title": _title(job), "cases": summaries, "seed": seed, "interrupted": interrupted}
    job.save(_headline(curves) | found)
    if plan["kind"] == "table":
        job.write_table(summaries)
        print(terminal.text_table(summaries))
    else:
        job.write_table(_rows_by_size(curves))
        job.write_figure(figures.convergence(curves, _heading(job)))


def _check(config: Mapping[str, Any]) -> None:
    if config["study"]["kind"] not in KINDS:
        raise unknown_name("kind of study", config["study"]["kind"], KINDS)
    if config["scale"] not in SCALES:
        raise unknown_name("scale", config["scale"], SCALES)
    for key in _NOT_FOR_STUDIES:
        if config[key]:
            raise ProblemError(
                f"A study makes runs of fixed sizes, so it takes no {key}=. "
                "Add study=null for one run."
            )


def _run_cases(
    config: Mapping[str, Any], data: Mapping[str, Any], seed: int, curves: dict[str, Curve]
) -> None:
    """Add each case's curve to `curves`, as far as it gets. All are checked first."""
    plan = config["study"]
    default_runs = PAPER_RUNS if config["scale"] == "paper" else plan["runs"]
    runs = whole_number("runs", default_runs if config["runs"] is None else config["runs"], 2)
    entries = plan["cases"] or {"estimate": {}}
    cases = {name: _case(config, data, name, entry) for name, entry in entries.items()}
    if plan["unit"] not in (None, *cases):
        raise unknown_name("case as the unit of time", plan["unit"], cases)
    options = {key: config[key] for key in ("device", "dtype", "workers", "progress")}
    surrogate = building.instantiated(config["surrogate"])  # once; a file is read for each case
    with executors.executor(config) as executor:
        for number, (name, case) in enumerate(cases.items()):
            x, t = (building.numbers(key, config[key], case.problem) for key in "xt")
            options["surrogate"] = building.surrogate(surrogate, case.problem)
            case_seed = seed * SEED_STRIDE + number
            try:
                curves[name] = study(case, runs, case_seed, x, t, executor=executor, **options)
            except StudyInterrupted as interrupt:
                curves[name] = interrupt.curve
                raise
            finally:
                if name in curves:
                    print(_line(curves[name]), flush=True)


def _case(config: Mapping[str, Any], data: Mapping[str, Any], name: str, entry: Any) -> Case:
    if not isinstance(entry, Mapping):
        raise ProblemError(
            f"The case {name!r} must be a mapping with some of the keys {', '.join(CASE_KEYS)}."
        )
    for key in entry:
        if key not in CASE_KEYS:
            raise unknown_name("key of a case", key, CASE_KEYS)
    sizes = [whole_number("a size", size) for size in _listed_sizes(config, entry)]
    if config["trees"] is not None:  # it sets the largest size, and the others keep their ratios
        trees = whole_number("trees", config["trees"])
        sizes = [max(1, round(size * trees / max(sizes))) for size in sizes]
    own_data = building.changed(data, entry.get("problem") or {})
    problem = building.problem(problem_data.checked(own_data))
    strategy = building.strategy(entry.get("strategy") or config["strategy"])
    return Case(str(entry.get("label", name)), problem, strategy, sizes, entry.get("paper"))


def _listed_sizes(config: Mapping[str, Any], entry: Mapping[str, Any]) -> Sequence[float]:
    """The case's sizes, or else the study's. At the paper's scale, `paper_sizes` come first."""
    keys = ["paper_sizes", "sizes"] if config["scale"] == "paper" else ["sizes"]
    for key in keys:
        for source in (entry, config["study"]):
            if source.get(key):
                return source[key]
    return DEFAULT_SIZES


def _line(curve: Curve) -> str:
    line = f"{curve.case.label}: u = {plus_minus(*curve.pooled)} from {curve.trees:,} trees"
    if curve.bias:
        line += f", bias up to {curve.bias:.2g}"
    if curve.reference is not None:
        word = "reference" if curve.case.problem.exact is None else "exact"
        line += f"; {word} {curve.reference:.7g}"
    if not curve.reliable:
        line += "  (unreliable)"
    return line


def _expected_particles(case: Case) -> float | None:
    """The paper's `m(T)`, for a `Plain` case."""
    model = model_of(case.problem)
    strategy = case.strategy
    if not (isinstance(strategy, Plain) and isinstance(strategy.lifetime, Gamma)):
        return None
    law = Law.of(model, strategy.lifetime, strategy.probabilities)
    offspring = law.mean_offspring(model, 0)
    return expected_particles(strategy.lifetime, model.horizon, offspring)


def _summary(curve: Curve, unit: Curve | None) -> dict[str, Any]:
    """A case's row of the table. Its time is also given relative to that of `unit`."""
    value, stderr = curve.pooled
    last = curve.by_size[-1]
    figures_of_merit = {
        "slope": curve.slope,
        "tail_index": last.tail_index,
        "tree_variance": last.deviation**2 * last.trees,
        "particles_per_tree": sum(runs.particles for runs in curve.by_size) / curve.trees,
        "m(T)": _expected_particles(curve.case),
        "seconds": curve.seconds,
        "relative_time": curve.seconds / unit.seconds if unit else None,
    }
    return {
        "case": curve.case.label,
        "value": value,
        "stderr": outputs.rounded(stderr),
        "bias": outputs.rounded(curve.bias) or None,
        "reference": curve.reference,
        "reliable": curve.reliable,
        **{key: outputs.rounded(entry) for key, entry in figures_of_merit.items()},
        "paper": curve.case.paper,
    }


def _headline(curves: list[Curve]) -> dict[str, Any]:
    """The first case's estimate under the keys of a plain job, with the time of all cases."""
    first = curves[0]
    value, stderr = first.pooled
    return {
        "value": value,
        "stderr": stderr,
        "bias": first.bias,
        "reliable": first.reliable,
        "exact": first.reference,
        "trees": first.trees,
        "seconds": sum(curve.seconds for curve in curves),
        "warnings": first.warnings,
    }


def _rows_by_size(curves: list[Curve]) -> list[dict[str, Any]]:
    return [
        {"case": curve.case.label, **dataclasses.asdict(runs), "reference": curve.reference}
        for curve in curves
        for runs in curve.by_size
    ]
