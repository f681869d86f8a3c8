"""`load_result`: a `result.json` of any release as an `Estimate`."""

import contextlib
import json
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bptorch.errors import ProblemError, brief
from bptorch.files.text import decode, read_bytes
from bptorch.learning.solution import Solution
from bptorch.problems.data import build, checked
from bptorch.problems.points import query
from bptorch.problems.problem import Problem, model_of
from bptorch.statistics.derivative import ARRAYS, Derivative
from bptorch.statistics.estimate import FORMAT, Estimate, checksum_of_result
from bptorch.strategies import names

RESULT = "result.json"
MAX_BYTES = 2**31


def load_result(path: str | os.PathLike[str]) -> Estimate:
    """The estimate in a `result.json`, or in the folder that holds one.

    It has its `problem` if that was made of formulas, and its `surrogate` if that lies beside the
    file. Tensors are float64, on the CPU. After a study it is the first case, with its runs pooled.
    """
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"Give the path of a {RESULT}, not {brief(path)}.")
    file = Path(os.path.expanduser(path))
    file = file / RESULT if file.is_dir() else file
    document = _document(file)
    try:
        if "sha256" in document and document["sha256"] != checksum_of_result(document):
            raise ValueError("its checksum does not match")
        return _estimate(document, file.parent)
    except (
        TypeError,
        LookupError,
        AttributeError,
        ValueError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise ProblemError(f"{file} is damaged ({error}). Run the job again.") from None


def _document(file: Path) -> dict[str, Any]:
    try:
        document = json.loads(decode(read_bytes(file, MAX_BYTES), file))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ProblemError(f"{file} is not JSON ({error}). Give a {RESULT}.") from None
    if not isinstance(document, dict) or "format" not in document or "stderr" not in document:
        raise ProblemError(f"{file} is no result of bptorch. Give a {RESULT}.")
    if document["format"] != FORMAT:
        raise ProblemError(
            f"This release reads results of format {FORMAT}, not {brief(document['format'])}. "
            "Upgrade it."
        )
    if document.get("value") is None and "title" in document:
        raise ProblemError(f"{file} holds no estimate. Read it with json.load.")
    return document


def _estimate(document: Mapping[str, Any], folder: Path) -> Estimate:
    def tensor(key: str) -> Tensor | None:
        entry = document.get(key)
        return None if entry is None else _tensor(entry)

    value, problem = _tensor(document["value"]), _problem(document)
    x, t = tensor("x"), tensor("t")
    if x is None and problem is not None:
        x, t = _points_of_config(problem, document["config"])
    _require_shapes(document, value, x, t, problem)
    bias, tail_index, strategy = tensor("bias"), tensor("tail_index"), document.get("strategy")
    with contextlib.suppress(ProblemError):  # a user's own is known only by its name
        strategy = names.resolve(strategy)
    return Estimate(
        value=value,
        stderr=_tensor(document["stderr"]).reshape(value.shape),
        bias=torch.zeros_like(value) if bias is None else bias,
        gradient=tensor("gradient"),
        gradient_stderr=tensor("gradient_stderr"),
        defect=tensor("defect"),
        tail_index=torch.full_like(value, math.nan) if tail_index is None else tail_index,
        reliable=_tensor(document["reliable"]).reshape(value.shape) == 1,
        trees=int(document.get("trees", 0)),
        particles=int(document.get("particles", 0)),
        seconds=float(document["seconds"]),
        seed=int(document["seed"]),
        strategy=strategy,
        warnings=tuple(document.get("warnings", ())),
        story=tuple(document.get("story", ())),
        surrogate=_surrogate(document.get("surrogate"), folder, problem),
        problem=problem,
        x=x,
        t=t,
        derivatives={
            k: _derivative(own, value) for k, own in (document.get("derivatives") or {}).items()
        },
        bounds=_bounds(document.get("bounds"), value),
        vary=_vary(document.get("vary"), value),
        groups=float(document.get("groups") or math.inf),
    )


def _require_shapes(
    document: Mapping[str, Any],
    value: Tensor,
    x: Tensor | None,
    t: Tensor | None,
    problem: Problem | None,
) -> None:
    """Raise unless the arrays belong to one set of points."""
    for key in ("bias", "defect", "tail_index", "gradient", "gradient_stderr"):
        if document.get(key) is not None:
            shape = _tensor(document[key]).shape
            if (shape[:-1] if key.startswith("gradient") else shape) != value.shape:
                raise ValueError(f"{key} does not fit the values")
    if x is None or t is None:
        return
    fits = x.dim() and x.shape[:-1] == t.shape and t.shape in (value.shape, value.shape[:-1])
    if not (fits and x.numel()) or (problem is not None and x.shape[-1] != problem.dim):
        raise ValueError("x and t do not fit the values")


def _derivative(entry: Mapping[str, Any], of: Tensor) -> Derivative:
    value, stderr, bias, reliable = (_tensor(entry[key]) for key in ARRAYS)
    if value.shape[: of.dim()] != of.shape or {stderr.shape, bias.shape, reliable.shape} != {
        value.shape
    }:
        raise ValueError("a derivative does not fit the values")
    return Derivative(value, stderr, bias, reliable == 1, float(entry["groups"] or math.inf))


def _bounds(entry: Any, value: Tensor) -> tuple[Tensor, Tensor] | None:
    if entry is None:
        return None
    lower, upper = _tensor(entry).reshape(2, *value.shape)
    return lower, upper


def _vary(entry: Any, value: Tensor) -> dict[str, Tensor] | None:
    vary = {name: _tensor(values) for name, values in dict(entry or {}).items()}
    if any(not values.dim() or values.shape[:1] != value.shape[:1] for values in vary.values()):
        raise ValueError("vary does not fit the values")
    return vary or None


def _tensor(entry: Any) -> Tensor:
    """With NaN for null."""
    return torch.from_numpy(np.array(entry, dtype=np.float64))


def _problem(document: Mapping[str, Any]) -> Problem | None:
    """Release 76524ee has it only in the config. A study's cases each have one of their own."""
    if "problem" in document or "cases" in document:
        data = document.get("problem")
    else:
        data = document.get("config", {}).get("problem")
    if not data or "_target_" in json.dumps(data):  # a stored file runs no code
        return None
    return build(checked(data))


def _points_of_config(problem: Problem, config: Mapping[str, Any]) -> tuple[Any, Any]:
    """Unless they came from a file or a formula."""
    x, t = config["x"], config["t"]
    if config["points"] or isinstance(x, str) or isinstance(t, str):
        return None, None
    points, _, shape = query(problem, x, t, _tensor([]))
    return points.x.view(*shape, -1), (model_of(problem).horizon - points.time_left).view(shape)


def _surrogate(name: str | None, folder: Path, problem: Problem | None) -> Solution | None:
    if not name or problem is None or not (folder / Path(name).name).is_file():
        return None
    try:
        return Solution.load(folder / Path(name).name, problem)
    except ProblemError as error:
        warnings.warn(f"The result is loaded without its surrogate. {error}", stacklevel=4)
        return None
