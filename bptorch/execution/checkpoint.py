"""A run's progress on disk: JSON with a checksum, replaced atomically."""

import base64
import dataclasses
import hashlib
import json
import os
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bptorch.errors import BptorchError, ProblemError, brief
from bptorch.execution.fingerprint import Fingerprint, difference
from bptorch.execution.schedule import Round
from bptorch.files.atomic import write_atomically
from bptorch.statistics.moments import Moments
from bptorch.statistics.summary import Channel, Summary
from bptorch.statistics.tails import Extremes

FORMAT = 2  # format 1 always has a state, and no round under way or stage
KIND = "bptorch checkpoint"
INTERVAL = 1.0  # seconds between saves, at least
SHARE = 0.01  # of the time, at most


@dataclass(frozen=True)
class State:
    """Everything that a run has found, after `rounds` rounds.

    `doubted_since` is the number of trees from which only doubts stood between the run and its
    tolerance. The rest are those of the job and its schedule.
    """

    summary: Summary
    rounds: int
    seconds: float
    doubted_since: int | None
    refinements: int = 0
    known_trees: int = 0
    halvings: int = 0


class OpenRound(NamedTuple):
    """A round that is under way, and its summary at the first points."""

    round: Round
    summary: Summary


class Stage(NamedTuple):
    """Which try of a call the state belongs to.

    Attributes:
        number: of the network's stages of training; 0 for trees alone.
        is_last: whether no more learning follows.
        by_trees: the work that trees alone would need, if that is known.
        network: the saved `Solution`, in base64.
    """

    number: int = 0
    is_last: bool = False
    by_trees: float | None = None
    network: str | None = None


_RECORDS: dict[str, type] = {
    "summary": Summary,
    "value": Channel,
    "slope": Channel,
    "gradient": Moments,
    "moments": Moments,
    "extremes": Extremes,
    "single_trees": Extremes,
    "levels": Moments,
    "steps": Moments,
}


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {
            "shape": list(value.shape),
            "float64": base64.b64encode(value.astype("<f8").tobytes()).decode(),
        }
    if dataclasses.is_dataclass(value):
        return {name: _encoded(entry) for name, entry in vars(value).items()}
    return value


def _decoded(record: type | None, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if record is None:
        return (
            np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"]).copy()
        )
    return record(**{name: _decoded(_RECORDS.get(name), entry) for name, entry in value.items()})


def _extent(state: State | None, open_round: OpenRound | None) -> tuple[int, ...]:
    """How far a run has come: its refinements, its rounds, and the points of the next."""
    done = (state.refinements + state.halvings, state.rounds) if state else (0, 0)
    return *done, open_round.summary.points if open_round else 0


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """The file at `path`. It is read at once, and written only after `adopt` has accepted it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"checkpoint must be the path of a file, not {brief(path)}.")
        self.path = Path(os.path.expanduser(path))
        self.state: State | None = None
        self.open_round: OpenRound | None = None
        self.seconds = 0.0
        self.stage = Stage()
        self.seed: int | None = None
        self._header: dict[str, Any] = {}
        self._due = time.monotonic() + INTERVAL
        self._saved = _extent(None, None)
        try:
            if self.path.exists():
                self._read(self.path.read_bytes())
            self.path.parent.mkdir(parents=True, exist_ok=True)
            trial = self.path.with_name(f".{uuid.uuid4().hex[:8]}.tmp")
            trial.touch()
            trial.unlink()
        except OSError as error:
            raise ProblemError(
                f"Cannot use the checkpoint {self.path}: {error.strerror}. Choose another path."
            ) from None

    def _refusal(self, why: str) -> ProblemError:
        return ProblemError(
            f"The checkpoint {self.path} {why}. It is left as it is: choose another path, or "
            "delete it."
        )

    def _read(self, data: bytes) -> None:
        try:
            document = json.loads(data)
            version = document["format"] if document["kind"] == KIND else None
            if version in (1, FORMAT) and document["sha256"] == _digest(document["run"]):
                self._take(document["run"])
                return
        except (ValueError, KeyError, TypeError, RecursionError):
            version = None
        if isinstance(version, int) and version > FORMAT:
            raise self._refusal(f"has format {version}, from a later release of bptorch")
        raise self._refusal("is damaged, or is not a checkpoint")

    def _take(self, run: dict[str, Any]) -> None:
        self._header = {key: run[key] for key in ("seed", "identity", "probes")}
        self.seed = run["seed"]
        self.stage = Stage(**run.get("stage", {}))
        self.state = _decoded(State, run["state"])
        self.seconds = run["seconds"] if "seconds" in run else run["state"]["seconds"]
        if stored := run.get("open_round"):
            summary = _decoded(Summary, stored["summary"])
            self.open_round = OpenRound(Round(*stored["round"]), summary)
        self._saved = _extent(self.state, self.open_round)

    def adopt(self, call: Fingerprint) -> None:
        """Raise unless the file is new or belongs to this run."""
        header = {"seed": call.seed, "identity": call.identity, "probes": call.probes}
        header = json.loads(json.dumps(header))
        if self._header and (other := self._difference(header, call.epsilon)):
            raise self._refusal(f"belongs to a run with another {other}")
        self._header = header

    def _difference(self, header: dict[str, Any], epsilon: float) -> str | None:
        """The first thing in which the stored run differs."""
        other = difference(self._header, header, epsilon)
        seed = self._header["seed"]
        return other or (None if seed == header["seed"] else f"seed ({seed})")

    def is_due(self) -> bool:
        """Whether it is time for another save."""
        return time.monotonic() >= self._due

    def save(self, state: State | None, open_round: OpenRound | None, seconds: float) -> None:
        """Write the run's progress, if it has made any."""
        if _extent(state, open_round) not in (self._saved, _extent(None, None)):
            self._write(state, open_round, seconds)

    def begin(self, stage: Stage, seconds: float) -> None:
        """Start afresh at another stage, after so many seconds of this call."""
        self.stage, self.state, self.open_round = stage, None, None
        self._write(None, None, self.seconds + seconds)

    def _write(self, state: State | None, open_round: OpenRound | None, seconds: float) -> None:
        start, extent = time.monotonic(), _extent(state, open_round)
        run = {**self._header, "state": _encoded(state), "seconds": seconds, "open_round": None}
        run["stage"] = self.stage._asdict()
        if open_round:
            run["open_round"] = {"round": open_round.round, "summary": _encoded(open_round.summary)}
        try:
            write_atomically(
                self.path,
                json.dumps({"kind": KIND, "format": FORMAT, "sha256": _digest(run), "run": run}),
            )
        except OSError as error:
            raise BptorchError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Its last save is "
                "intact."
            ) from error
        self._saved = extent
        self._due = start + max(INTERVAL, (time.monotonic() - start) / SHARE)
