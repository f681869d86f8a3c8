"""The entry point: prepare the arguments, let Hydra run each job, and keep errors short."""

import argparse
import os
import sys
import traceback
from pathlib import Path

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import bptorch
from bptorch import halting
from bptorch.cli import arguments, configs, outputs, sweeps, terminal
from bptorch.cli.job import Job
from bptorch.cli.schema import Config
from bptorch.cli.solving import solve
from bptorch.errors import BptorchError
from bptorch.files.problem_files import CONF

INTERRUPTED = 130  # the shell's exit status for Ctrl-C: 128 + SIGINT
_FLAGS_WITH_VALUES = ("--config-name", "-cn", "--config-path", "-cp", "--package", "-p")


def _prepared(argv: list[str]) -> list[str]:
    """The arguments as Hydra needs them, with the user's own configs registered."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--version", action="version", version=f"bptorch {bptorch.__version__}")
    known, rest = parser.parse_known_args(argv)
    options = configs.shipped_options()
    if known.config_dir:
        configs.register(Path(known.config_dir).expanduser(), options, " ".join(rest))
    OmegaConf.register_new_resolver("choices", lambda: configs.listed(options), replace=True)
    multirun = known.multirun or "hydra.mode=MULTIRUN" in rest
    flags = ["--multirun"] if known.multirun else []
    for before, argument in zip(["", *rest], rest, strict=False):
        is_hydras_value = before in _FLAGS_WITH_VALUES
        flags.append(
            argument if is_hydras_value else arguments.rewrite(argument, options, multirun)
        )
    return flags


def _run_job(settings: DictConfig) -> None:
    """Run the job in its folder. In a sweep, a failure is recorded there and the others go on."""
    current = HydraConfig.get()
    folder = Path(current.runtime.output_dir)
    overrides: dict[str, str] = {}
    for override in current.overrides.task:
        key, _, value = override.partition("=")
        overrides |= arguments.as_typed({key.lstrip("+"): value.strip("'")})
    resuming = settings.checkpoint is not None
    # A launcher may run this in another process, whose output `main` has not guarded.
    with terminal.surviving_a_closed_pipe(), outputs.claimed(folder, resuming):
        try:
            _dispatch(Job.of(settings, overrides, folder))
        except Exception as error:
            if current.mode != RunMode.MULTIRUN:
                if isinstance(error, BptorchError):  # past Hydra, which would add lines of its own
                    sys.exit(f"error: {error}")
                raise
            if isinstance(error, BptorchError):
                message = str(error)
            else:
                message = f"{type(error).__name__}: {error}"
                traceback.print_exc()
            print(f"error in job {current.job.num}: {message}", file=sys.stderr)
            outputs.write_json(folder / outputs.FAILURE, {"error": message, "overrides": overrides})


def _dispatch(job: Job) -> None:
    """Studies are imported late, since matplotlib is slow to import and most jobs draw nothing."""
    if job.config["study"] is None:
        solve(job)
    elif job.config["study"]["kind"] == "suite":
        from bptorch.cli.suite import run_suite

        run_suite(job)
    else:
        from bptorch.cli.studying import run_study

        run_study(job)


def _run() -> int:
    ConfigStore.instance().store("schema", Config)
    sys.argv[1:] = _prepared(sys.argv[1:])
    # So that errors reach `main`, in place of Hydra's traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(_run_job)()
    except OSError as error:
        if error.filename:
            raise outputs.unwritable(error) from None
        raise error from None
    finally:
        folder = sweeps.SweepFolder.path
        failed = sweeps.summarise(folder) if folder and folder.is_dir() else 0
    return 1 if failed else 0


def _message(error: Exception) -> str:
    """The error's text, without Hydra's search path and OmegaConf's notes on types."""
    texts = [str(error)]
    if isinstance(error.__cause__, OmegaConfBaseException):
        texts.append(str(error.__cause__))
    lines = []
    for text in texts:
        lines += text.split("\n\nConfig search")[0].splitlines()
    return "\n".join(line for line in lines if line.strip() and "_type=" not in line)


def main() -> int:
    """Run the command line; return its exit status."""
    try:
        with terminal.surviving_a_closed_pipe(), halting.sigterm_as_ctrl_c():
            return _run()
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    except (BptorchError, HydraException, OmegaConfBaseException) as error:
        print("error:", _message(error), file=sys.stderr)
        return 1
