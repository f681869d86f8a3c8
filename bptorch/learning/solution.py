"""`Solution`: a learned `u`, and the file that keeps it."""

import base64
import copy
import io
import json
import math
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bptorch.errors import ProblemError, brief
from bptorch.execution.fingerprint import difference, of_problem
from bptorch.expressions.arrays import as_array
from bptorch.expressions.calculus import gradient, tracking
from bptorch.files.atomic import write_atomically
from bptorch.files.sealed import checksum, sealed, with_plain_tensors, with_tensors
from bptorch.grid.axes import Axis
from bptorch.learning.base import base_of
from bptorch.learning.dated_network import DatedNetwork, Features
from bptorch.learning.general_network import GeneralNetwork
from bptorch.learning.on_dates import OnDates
from bptorch.learning.outline import Scales
from bptorch.learning.small_network import Design, SmallNetwork
from bptorch.learning.spline import Layout, Spline
from bptorch.problems.model import Model
from bptorch.problems.points import checked_time_left, shape_of_points, without_names
from bptorch.problems.problem import Problem, model_of
from bptorch.problems.surrogate import Learned, Smooth

FORMAT = 2  # format 1 is an archive of `torch.save`
KIND = "bptorch solution"
OwnNetwork = SmallNetwork | GeneralNetwork | DatedNetwork


class Solution(nn.Module, Learned):
    """A smooth approximation `v(t, x)` of `u`, as `learn` returns it.

    It is good over the paths from the region on which it was learned, and has no error bar: pass it
    to `estimate` as `surrogate=` to have it checked and corrected.

    Attributes:
        error: the root mean square of `u - v` over the region, as `learn` measured it; else NaN.
    """

    error = math.nan

    def __init__(self, problem: Problem, networks: Sequence[nn.Module], origin: Tensor) -> None:
        super().__init__()
        model = model_of(problem)
        self.networks = nn.ModuleList(networks)
        self.dim, self.horizon = model.dim, problem.horizon
        self._system_axis = (len(model.equations),) if model.is_system else ()
        self._origin = origin.detach().cpu().clone()
        self._problem = of_problem(problem, origin)
        self._dates = [OnDates.of(problem, unknown) for unknown in model.unknowns]
        # The base reads `g` itself, whose parameters may move before the solution is saved.
        is_live = any(each.terminal.may_hold_parameters for each in model.equations)
        self._live = problem if is_live and isinstance(networks[0], OwnNetwork) else None

    def forward(self, t: Any, x: Any) -> Tensor:
        """`v` at `x` of shape `(..., d)`, and times that broadcast against its points.

        A system adds a last axis for its unknowns.
        """
        t, x, shape = self._flat(t, x)
        return self._columns(t, x).reshape(shape + self._system_axis)

    def gradient(self, t: Any, x: Any) -> Tensor:
        """`Dv`, with a last axis of length `d`."""
        t, x, shape = self._flat(t, x)
        attached = torch.is_grad_enabled() and any(
            each.requires_grad for each in (t, x, *self.parameters())
        )
        with torch.set_grad_enabled(attached), tracking(t, x) as (s, y):
            Dv = torch.stack([gradient(v, y, attached) for v in self._columns(s, y).unbind(1)], 1)
        return Dv.reshape(*shape, *self._system_axis, self.dim)

    def _columns(self, t: Tensor, x: Tensor) -> Tensor:
        """`v` as `(n, unknowns)`, with whatever happens on a date."""
        values = torch.stack([network(t, x) for network in self.networks], 1)
        values = values.reshape(len(x), *self._system_axis or (1,))
        if not (any(self._dates) and isinstance(self.networks[0], Smooth)):
            return values
        each = zip(self._dates, self.networks, values.unbind(1), strict=True)
        return torch.stack([own.value(net, t, x, v) if own else v for own, net, v in each], 1)

    def exercise(self, t: Any, x: Any) -> Tensor:
        """Whether the learned rule stops there, in the shape of `v`. Off its dates it does not."""
        if not any(own and own.dates.has_rights for own in self._dates):
            raise ProblemError("This is a solution of a problem with no Exercise before T.")
        t, x, shape = self._flat(t, x)
        with torch.no_grad():
            never = torch.zeros_like(t, dtype=torch.bool)
            each = zip(self._dates, self.networks, strict=True)
            stops = [own.stops(network, t, x) if own else never for own, network in each]
        return torch.stack(stops, 1).reshape(shape + self._system_axis)

    def _flat(self, t: Any, x: Any) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        x, t = without_names(x, t, self.dim)
        weights = next(self.parameters(), self._origin)
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = torch.from_numpy(as_array(x)).to(weights)
        elif not isinstance(self.networks[0], Smooth):
            x = x.to(weights.dtype)
        if not isinstance(t, Tensor):  # a tensor's values are not read, so that it may be traced
            checked_time_left(self.horizon, t)
            t = torch.from_numpy(as_array(t))
        t = t.to(x) if self.horizon < math.inf else 0 * t.to(x)
        shape = shape_of_points(t, x, self.dim)
        x = x.expand(*shape, self.dim).reshape(-1, self.dim)
        return t.expand(shape).reshape(-1), x, shape

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file of plain data with a checksum, which holds no code."""
        try:
            write_atomically(_file(path), to_text(self))
        except OSError as error:
            raise ProblemError(
                f"Cannot write {path}: {error.strerror}. Choose another path."
            ) from None

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], problem: Problem, *, network: nn.Module | None = None
    ) -> "Solution":
        """Read what `save` wrote for this problem, on the CPU.

        If it was trained as your own module, give a `network` of the same shape for the weights.
        """
        path = _file(path)
        if not isinstance(network, nn.Module | None):
            raise ProblemError(f"network must be an instance of your module, not {brief(network)}.")
        try:
            content = path.read_bytes()
        except OSError as error:
            raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
        return _loaded(content, problem, f"The file {path}", network)


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or os.path.isdir(os.path.expanduser(path) or "."):
        raise ProblemError(f"path must be the name of a file, not {brief(path)}.")
    return Path(os.path.expanduser(path))


def frozen(solution: Solution) -> Solution:
    """A copy of our own networks as they are now, which further training leaves alone."""
    result = copy.copy(solution)
    bases = (getattr(each, "base", None) for each in solution.networks)
    copies = copy.deepcopy(solution.networks, {id(base): base for base in bases})
    vars(result)["_modules"] = {"networks": copies}
    return result


def to_text(solution: Solution) -> str:
    """What `save` writes."""
    networks: list[dict[str, Any]] = []
    for network in solution.networks:
        entry = {"weights": dict(network.state_dict())}
        if isinstance(network, OwnNetwork | Spline):
            entry["design"] = network.design._asdict()
        networks.append({key: _on_cpu(part) for key, part in entry.items()})
    live, origin = solution._live, solution._origin
    problem = of_problem(live, origin.to(next(solution.parameters()).device)) if live else None
    data: dict[str, Any] = {
        "origin": origin,
        "problem": problem or solution._problem,
        "networks": networks,
    }
    data["error"] = solution.error if math.isfinite(solution.error) else None
    return sealed(KIND, FORMAT, "solution", with_plain_tensors(data))


def from_text(text: str, problem: Problem) -> Solution:
    """The solution that `to_text` wrote into a checkpoint.

    A checkpoint of format 2 holds a file of format 1 instead, in base64.
    """
    content = text.encode() if text.startswith("{") else base64.b64decode(text)
    return _loaded(content, problem, "The checkpoint's network", None)


def _read(content: bytes, name: str) -> Any:
    """The data in a file of either format; `None` if it is damaged."""
    try:
        if content.startswith(b"PK"):
            return _from_archive(content)
        document = json.loads(content)
        kind, version, data = (document[key] for key in ("kind", "format", "solution"))
        if kind == KIND and version == FORMAT and document["sha256"] == checksum(data):
            return with_tensors(data)
    except Exception:  # a damaged archive may raise any kind
        return None
    if kind == KIND and isinstance(version, int) and version > FORMAT:
        raise ProblemError(f"{name} has format {version}, from a later release. Upgrade bptorch.")
    return None


def _from_archive(content: bytes) -> Any:
    """torch reads none of an archive's checksums, so it gets a copy that has passed them."""
    checked = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(checked, "w") as new:
        for member in old.namelist():
            new.writestr(member, old.read(member))
    checked.seek(0)
    data = torch.load(checked, map_location="cpu", weights_only=True)
    return data if (data["kind"], data["format"]) == (KIND, 1) else None


def _on_cpu(part: dict[str, Any]) -> dict[str, Any]:
    return {k: v.detach().cpu().clone() if isinstance(v, Tensor) else v for k, v in part.items()}


def _loaded(content: bytes, problem: Problem, name: str, module: nn.Module | None) -> Solution:
    """The solution in a file's content, if it is for this problem. Errors begin with `name`."""
    data, model = _read(content, name), model_of(problem)
    try:
        origin = data["origin"]
        epsilon = torch.finfo(origin.dtype).eps
        fits = origin.shape == (1, model.dim)
        other = difference(data["problem"], of_problem(problem, origin), epsilon) if fits else "dim"
        if other:
            raise ProblemError(
                f"{name} is a solution of another problem: its {other} differs. Learn this one."
            )
        entries = data["networks"]
        if "design" not in entries[0]:
            networks = [_filled(module, entries[0]["weights"], name)]
        elif module is not None:
            raise ProblemError(f"{name} holds bptorch's own network. Leave out network=.")
        else:
            networks = [_own(model, *pair) for pair in zip(model.unknowns, entries, strict=True)]
        solution = Solution(problem, networks, origin)
        solution.error = math.nan if data.get("error") is None else float(data["error"])
        return solution
    except ProblemError:
        raise
    except (TypeError, LookupError, AttributeError, ValueError, RuntimeError):
        raise ProblemError(f"{name} is damaged, or is not a saved Solution.") from None


def _own(model: Model, unknown: int, entry: dict[str, Any]) -> nn.Module:
    """One of our own four kinds, which the names of its weights tell apart."""
    design, weights = entry["design"], entry["weights"]
    parts: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in design.items()}
    if "table" in weights:
        axes = tuple(Axis(*each)._replace(walls=tuple(each[-1])) for each in parts["axes"])
        return Spline(Layout(**parts)._replace(axes=axes), weights["times"], weights["table"])
    network: nn.Module
    if "of_leg" in weights:
        network = DatedNetwork(Features(**parts), model.equations[unknown], model.horizon)
    elif "theta" in weights:
        network = SmallNetwork(Design(**parts), base_of(model, unknown, parts["widths"]))
    else:
        network = GeneralNetwork(Scales(**parts), base_of(model, unknown, parts["widths"]))
    network.load_state_dict(weights, assign=True)
    return network


def _filled(module: nn.Module | None, weights: dict[str, Tensor], name: str) -> nn.Module:
    if module is None:
        raise ProblemError(
            f"{name} holds the weights of your own module. Give a new one as network=."
        )
    try:
        module.load_state_dict(weights)
    except RuntimeError as error:
        raise ProblemError(f"{name} does not fit this network: {error}") from None
    return module
