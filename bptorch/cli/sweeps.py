"""The table, plot and index page that end a multirun.

They are made from the jobs' files, in the process that launched them, so any launcher will do.
"""

import html
import json
import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote

import numpy as np
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from bptorch.cli import outputs, terminal

INDEX = "index.html"
_STYLE = (
    "body{font-family:sans-serif;max-width:70em;margin:2em auto}img{max-width:100%}"
    "table{border-collapse:collapse}"
    "td,th{padding:.2em .6em;border-bottom:1px solid #ccc;text-align:left}"
)


class SweepFolder(Callback):
    """Records the sweep's folder in `path`. Hydra gives it only to callbacks."""

    path: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        path = Path(config.hydra.sweep.dir).absolute()
        if (path / INDEX).exists() and not _has_checkpoint(config):
            sys.exit(f"error: {path} holds another sweep. Choose another hydra.sweep.dir.")
        SweepFolder.path = path


def _has_checkpoint(config: DictConfig) -> bool:
    """An interpolated path counts unread, since it may resolve only inside a job."""
    return OmegaConf.is_interpolation(config, "checkpoint") or bool(config.checkpoint)


def _first(value: Any) -> Any:
    """A job with several points or unknowns is shown by its first."""
    return _first(value[0]) if isinstance(value, list) else value


def _column(key: str) -> str:
    """The name of a swept key's column. `trees` is also a result, which may differ."""
    return "trees asked" if key == "trees" else key


def _row(name: str, job: Mapping[str, Any], swept: Sequence[str]) -> dict[str, Any]:
    row = {"job": name, **{_column(key): job.get("overrides", {}).get(key) for key in swept}}
    row |= {key: _first(job.get(key)) for key in ("value", "stderr", "bias", "exact")}
    row["reliable"] = None if job.get("reliable") is None else bool(np.all(job["reliable"]))
    row["trees"] = job.get("trees")
    row["seconds"] = outputs.rounded(job.get("seconds"))
    row["error"] = job.get("error") or None
    if row["error"] is None and job.get("interrupted"):
        row["error"] = "interrupted"
    return row


def summarise(folder: Path) -> int:
    """Write the sweep's table, plot and page; return the number of jobs that failed."""
    from bptorch.studies import figures  # matplotlib is slow to import, and most jobs draw nothing

    names = [place.relative_to(folder).as_posix() for place in _job_folders(folder)]
    names.sort(key=lambda name: (len(name), name))  # 9 before 10
    jobs = {name: _read_job(folder / name) for name in names}
    if not jobs:
        return 0
    swept = _swept_keys(jobs)
    rows = [_row(name, job, swept) for name, job in jobs.items()]
    swept = [_column(key) for key in swept]
    # The plot's axis is the key that takes the most values.
    axis = max(swept, key=lambda key: len({row[key] for row in rows}), default="job")
    series = _series(rows, axis, swept)
    failed = sum("error" in job for job in jobs.values())
    title = f"{len(jobs)} jobs"
    if failed:
        title += f", of which {failed} failed"
    outputs.write_csv(folder / outputs.TABLE, rows)
    if series:
        configs = (job["config"] for job in jobs.values() if "config" in job)
        outputs.write_figure(figures.sweep(axis, series, title), folder, next(configs, {}))
    with outputs.writing(folder / INDEX):
        (folder / INDEX).write_text(_page(folder, title, rows, jobs), encoding="utf-8")
    print(f"\n{terminal.text_table(rows)}\nsaved in {folder}")
    return failed


def _job_folders(folder: Path) -> Iterator[Path]:
    """The jobs' folders, however deep `hydra.sweep.subdir` puts them."""
    for place in folder.iterdir():
        if place.is_dir() and not place.name.startswith("."):
            is_job = (place / outputs.RESULT).exists() or (place / outputs.FAILURE).exists()
            yield from [place] if is_job else list(_job_folders(place)) or [place]


def _read_job(place: Path) -> Mapping[str, Any]:
    """A job's result or failure. A job that was resumed may have both, and the newer counts."""
    found = [place / name for name in (outputs.RESULT, outputs.FAILURE) if (place / name).exists()]
    if not found:
        return {"error": "The job left no result."}
    newest = max(found, key=lambda path: path.stat().st_mtime_ns)
    try:
        job: Mapping[str, Any] = json.loads(newest.read_text(encoding="utf-8"))
    except ValueError:
        return {"error": f"Its {newest.name} is damaged. Run the job again."}
    return job


def _swept_keys(jobs: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The overrides whose values differ among the jobs."""
    settings = [job["overrides"] for job in jobs.values() if "overrides" in job]
    keys = dict.fromkeys(key for each in settings for key in each)
    return [key for key in keys if len({each.get(key) for each in settings}) > 1]


def _series(
    rows: Sequence[Mapping[str, Any]], axis: str, swept: Sequence[str]
) -> dict[str, list[tuple[str, float, float, float, float]]]:
    """For each choice of the other swept keys, its (setting, value, stderr, bias, exact)."""
    series: dict[str, list[tuple[str, float, float, float, float]]] = defaultdict(list)
    for row in rows:
        if row[axis] is None:
            continue
        label = ", ".join(f"{key}={row[key]}" for key in swept if key != axis)
        numbers = (row[key] for key in ("value", "stderr", "exact"))
        value, stderr, exact = (math.nan if number is None else number for number in numbers)
        series[label].append((row[axis], value, stderr, row["bias"] or 0.0, exact))
    return series


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    header, *body = terminal.cells(rows)
    lines = ["".join(f"<th>{html.escape(key)}</th>" for key in header)]
    lines += ["".join(f"<td>{html.escape(cell)}</td>" for cell in line) for line in body]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _page(
    folder: Path,
    title: str,
    rows: Sequence[Mapping[str, Any]],
    jobs: Mapping[str, Mapping[str, Any]],
) -> str:
    def image(name: str) -> str:
        if not (folder / name / outputs.FIGURE).exists():
            return ""
        return f'<p><img alt="figure" src="{quote(name)}/{outputs.FIGURE}"></p>'

    head = f'<!doctype html><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    parts = [f"{head}<h1>{title}</h1>", _table(rows), image(".")]
    for name, job in jobs.items():
        if image(name) or job.get("cases"):
            parts += [
                f"<h2>{html.escape(job.get('title') or f'Job {name}')}</h2>",
                image(name),
                _table(job.get("cases", [])),
            ]
    return "\n".join(parts) + "\n"
