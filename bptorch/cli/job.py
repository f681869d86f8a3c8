"""One job of the command line: what it was asked, and the files that it leaves."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from bptorch.cli import arguments, building, outputs
from bptorch.cli.schema import Study


@dataclass(frozen=True)
class Job:
    """A single run, or one of a sweep.

    Attributes:
        config: every key of `schema.Config`, resolved. Its `study` is `None` if there is none.
        overrides: those that were typed, by their keys.
        data: the problem, with those overrides.
        folder: where its files go.
    """

    config: Mapping[str, Any]
    overrides: Mapping[str, str]
    data: Mapping[str, Any]
    folder: Path

    @classmethod
    def of(cls, settings: DictConfig, overrides: Mapping[str, str], folder: Path) -> "Job":
        """The job that Hydra has composed."""
        config: Any = OmegaConf.to_container(settings, resolve=True)
        config["problem"] = arguments.as_typed(config["problem"])
        if config["study"] == dataclasses.asdict(Study()):
            config["study"] = None
        # With hydra.job.chdir=true the job runs in its own folder. A checkpoint then stays there.
        launched_from = Path(HydraConfig.get().runtime.cwd)
        for key in ("file", "points", "surrogate"):
            if isinstance(config[key], str) and launched_from != Path.cwd():
                path = launched_from / Path(config[key]).expanduser()
                config[key] = str(path) if path.exists() else config[key]
        outputs.figure_formats(config)  # a misspelt one is refused before the run
        return cls(config, overrides, building.data_of_job(config, overrides), folder)

    def save(self, found: Mapping[str, Any]) -> None:
        """Write the result, with all that was asked."""
        asked = {"config": {**self.config, "problem": self.data}, "overrides": self.overrides}
        outputs.write_json(self.folder / outputs.RESULT, {**found, **asked})
        print(f"saved in {self.folder}", flush=True)

    def write_table(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Write the job's table."""
        outputs.write_csv(self.folder / outputs.TABLE, rows)

    def write_figure(self, figure: Any) -> None:
        """Write the job's figure."""
        outputs.write_figure(figure, self.folder, self.config)
