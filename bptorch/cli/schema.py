"""The typed config. `docs/reference.md` describes each key."""

from dataclasses import dataclass, field, fields
from typing import Any


@dataclass
class Study:
    """Repeated runs for a figure or a table, the drawing of a tree, or a suite of problems."""

    kind: str = "convergence"
    title: str = ""
    sizes: list[float] = field(default_factory=list)
    paper_sizes: list[float] | None = None
    runs: int = 100
    unit: str | None = None
    cases: dict[str, Any] = field(default_factory=dict)
    only: list[str] | None = None


@dataclass
class Config:
    """One job."""

    problem: dict[str, Any] = field(default_factory=dict)
    file: str | None = None
    points: str | None = None
    x: Any = None
    t: Any = 0.0
    trees: float | None = None  # an int field would refuse 1e6
    atol: Any = None  # a number, or a dict
    rtol: Any = None
    max_seconds: float | None = None
    strategy: Any = None
    gradient: bool = False
    derivatives: Any = None
    common: bool = False
    surrogate: Any = None
    vary: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    device: str | None = None
    dtype: str | None = None
    workers: int | None = None
    executor: Any = None
    checkpoint: str | None = None
    progress: bool | None = None
    figure: Any = None
    study: Study | None = field(default_factory=Study)
    runs: float | None = None
    scale: str = "quick"


KEYS = tuple(entry.name for entry in fields(Config))
