"""A run's progress on disk: JSON with a checksum, replaced atomically."""

import base64
import dataclasses
import json
import os
import time
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bptorch.errors import BptorchError, ProblemError, brief
from bptorch.execution.fingerprint import Fingerprint, difference
from bptorch.execution.schedule import Round
from bptorch.files.atomic import write_atomically
from bptorch.files.sealed import checksum, sealed
from bptorch.statistics.moments import Moments
from bptorch.statistics.summary import Channel, Summary
from bptorch.statistics.tails import Extremes

FORMAT = 3
KIND = "bptorch checkpoint"
INTERVAL = 1.0  # seconds between saves, at least
SHARE = 0.01  # of the time, at most


class State(NamedTuple):
    """Everything that an attempt has found.

    Attributes:
        summary: of its `rounds` finished rounds.
        open_round, parts: the round that is under way, and its summaries at the first points.
        doubted_since: the trees from which only doubts have stood between it and its tolerance.
        next_look: the trees from which those doubts are looked at again.
    """

    summary: Summary | None = None
    rounds: int = 0
    open_round: Round | None = None
    parts: tuple[Summary, ...] = ()
    doubted_since: int | None = None
    next_look: int = 0


_RECORDS: dict[str, type] = {
    "value": Channel,
    "slope": Channel,
    "gradient": Moments,
    "moments": Moments,
    "extremes": Extremes,
    "single_trees": Extremes,
    "levels": Moments,
    "steps": Moments,
    "bounds": Moments,
    "bumps": Moments,
    "derived": dict,
}


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {
            "shape": list(value.shape),
            "float64": base64.b64encode(value.astype("<f8").tobytes()).decode(),
        }
    if isinstance(value, State):
        parts = Summary.side_by_side(value.parts) if value.parts else None
        return _encoded(value._asdict() | {"parts": parts})
    if isinstance(value, list):
        return [_encoded(entry) for entry in value]
    if isinstance(value, dict) or dataclasses.is_dataclass(value):
        entries = value if isinstance(value, dict) else _fields(value)
        return {name: _encoded(entry) for name, entry in entries.items()}
    return value


def _decoded(record: type | None, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if record is None:
        return (
            np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"]).copy()
        )
    if record is dict:
        return {name: _decoded(Summary, entry) for name, entry in value.items()}
    return record(**{name: _decoded(_RECORDS.get(name), entry) for name, entry in value.items()})


def _state(stored: dict[str, Any]) -> State:
    summary, parts = (_decoded(Summary, stored[name]) for name in ("summary", "parts"))
    open_round = stored["open_round"] and Round(*stored["open_round"])
    changes = {"summary": summary, "open_round": open_round, "parts": (parts,) if parts else ()}
    return State(**stored | changes)


def _migrated(run: dict[str, Any]) -> dict[str, Any]:
    """A run of format 1 or 2, which has one attempt, and of its plan only the changes."""
    old, stage, open_round = run["state"] or {}, run.get("stage", {}), run.get("open_round") or {}
    changes = ["levels"] * old.get("refinements", 0) + ["steps"] * old.get("halvings", 0)
    networks = [stage["network"]] if stage.get("network") else []
    is_training = bool(stage.get("number")) and not networks
    seconds = run["seconds"] if "seconds" in run else old["seconds"]
    state = {
        "summary": old.get("summary"),
        "rounds": old.get("rounds", 0),
        "open_round": open_round.get("round"),
        "parts": open_round.get("summary"),
        "doubted_since": old.get("doubted_since"),
    }
    plan = {"stage": len(networks), "stream": len(changes), "changes": changes}
    plan["run"] = old.get("known_trees", 0)
    attempt = {"plan": plan, "goal": None, "state": state, "seconds": seconds}
    content = {
        "attempts": [] if is_training else [attempt],
        "now": None if is_training else 0,
        "streams": len(changes) + 1,
        "learning": {"networks": networks, "is_training": is_training},
        "failure": None,
        "story": [],
    }
    return run | {"content": content, "seconds": seconds, "first_order": True}


class Checkpoint:
    """The file at `path`. It is read at once, and written only after `adopt` has accepted it.

    Attributes:
        content, seconds: what an earlier call saved, and the time that all such calls took.
        has_first_order_steps: whether its run began under a release that had no others.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"checkpoint must be the path of a file, not {brief(path)}.")
        self.path = Path(os.path.expanduser(path))
        self.content: dict[str, Any] | None = None
        self.seconds, self.has_first_order_steps = 0.0, False
        self.seed: int | None = None
        self._header: dict[str, Any] = {}
        self._due = time.monotonic() + INTERVAL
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
            if version in (1, 2, FORMAT) and document["sha256"] == checksum(document["run"]):
                self._take(document["run"] if version == FORMAT else _migrated(document["run"]))
                return
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            version = None
        if isinstance(version, int) and version > FORMAT:
            raise self._refusal(f"has format {version}, from a later release of bptorch")
        raise self._refusal("is damaged, or is not a checkpoint")

    def _take(self, run: dict[str, Any]) -> None:
        self._header = {key: run[key] for key in ("seed", "identity", "probes")}
        self.seed, self.has_first_order_steps = run["seed"], bool(run.get("first_order"))
        self.content, self.seconds = run["content"], run["seconds"]
        for attempt in run["content"]["attempts"]:
            attempt["state"] = _state(attempt["state"])
        trainer = run["content"]["learning"].get("trainer") or {}
        trainer.update({name: _decoded(None, entry) for name, entry in trainer.items()})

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

    def save(self, content: dict[str, Any], seconds: float) -> None:
        """Write a call's progress after so many seconds of it."""
        start = time.monotonic()
        run = {**self._header, "content": _encoded(content), "seconds": self.seconds + seconds}
        run["first_order"] = self.has_first_order_steps
        try:
            write_atomically(self.path, sealed(KIND, FORMAT, "run", run))
        except OSError as error:
            raise BptorchError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Its last save is "
                "intact."
            ) from error
        self._due = start + max(INTERVAL, (time.monotonic() - start) / SHARE)


def _fields(value: Any) -> dict[str, Any]:
    """Those of a dataclass, without what it has cached."""
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
