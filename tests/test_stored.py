"""Files as a release wrote them. They are never regenerated: a new format adds a sample beside the old."""

import json
import math
import shutil
from pathlib import Path

import pytest
from helpers import assert_close

import bptorch as bp
from bptorch.cli import sweeps

STORED = Path(__file__).parent / "stored"
PROBLEM = STORED / "problem_format_1.yaml"
RESULT = json.loads((STORED / "result_format_1.json").read_text())  # of the run that wrote the checkpoint
EXACT = math.cos(0.65) * math.exp(-5 / 16)


def test_a_problem_file():
    result = bp.estimate(bp.load(PROBLEM), trees=1e5, seed=1)
    assert_close(result.value, result.stderr, EXACT, 5e-4)


def test_a_checkpoint_opens_whole_and_extends(tmp_path):
    path = shutil.copy(STORED / "checkpoint_format_1.json", tmp_path)
    options = {"gradient": True, "dtype": "float64", "checkpoint": path}
    opened = bp.estimate(bp.load(PROBLEM), trees=2000, **options)
    assert (opened.trees, opened.particles, opened.seed) == (RESULT["trees"], RESULT["particles"], RESULT["seed"])
    for name in ("value", "stderr", "gradient", "gradient_stderr", "tail_index"):
        assert getattr(opened, name).tolist() == pytest.approx(RESULT[name], rel=1e-12)
    more = bp.estimate(bp.load(PROBLEM), trees=20_000, **options)
    assert_close(more.value, more.stderr, EXACT, RESULT["stderr"] / 2)


def test_a_result_goes_into_a_sweeps_table(tmp_path):
    (tmp_path / "0").mkdir()
    shutil.copy(STORED / "result_format_1.json", tmp_path / "0/result.json")
    assert sweeps.summarise(tmp_path) == 0 and repr(RESULT["value"]) in (tmp_path / "results.csv").read_text()


def test_a_results_problem_and_strategy_run_again(tmp_path):
    (tmp_path / "again.yaml").write_text(json.dumps(RESULT["config"]["problem"]))
    result = bp.estimate(bp.load(tmp_path / "again.yaml"), trees=1e5, strategy=RESULT["strategy"], seed=1)
    assert_close(result.value, result.stderr, EXACT, 5e-4)


def test_new_results_keep_every_key(cli):
    result = cli(f"file={PROBLEM}", "trees=100").result()
    assert result.keys() >= RESULT.keys() and result["config"].keys() >= RESULT["config"].keys()
