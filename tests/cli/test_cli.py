import csv
import math
import subprocess
import sys

import filelock
import pytest
from helpers import assert_close

import bptorch as bp
from bptorch.cli.configs import shipped_options


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are made but not rendered, which is slow and is tested elsewhere."""
    monkeypatch.setattr("bptorch.studies.canvas.save", lambda figure, path, _: path.touch())


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_main_experiment(cli):
    run = cli("+experiment=d20_cos", "runs=8", "seed=1")
    result = run.result()
    assert_close(result["value"], result["stderr"], -1.0248443, 0.004)
    assert "exact -1.024844" in run.out and result["trees"] == 8 * 127_500 and result["format"] == 1
    assert [row["trees"] for row in table(run.folder / "results.csv")] == [
        "1500",
        "6000",
        "24000",
        "96000",
    ]
    assert (run.folder / "figure.png").stat().st_size > 10_000


def test_every_experiment_runs_and_gets_an_index_page(cli, monkeypatch, undrawn):
    # The reference solver is slow, and is tested on its own.
    monkeypatch.setattr("bptorch.studies.convergence.reference", lambda *_: None)
    # Hydra would compose every job twice, the first time only to see that it can.
    monkeypatch.setattr("hydra.plugins.sweeper.Sweeper.validate_batch_is_legal", lambda *_: None)
    run = cli(
        "-m",
        "+experiment=glob(*,exclude=[suite,boundaries])",
        "runs=2",
        "trees=64",
        "study.sizes=[16,64]",
        "seed=1",
    )
    page = (run.folder / "index.html").read_text()
    assert (
        run.status == 0
        and len(table(run.folder / "results.csv")) == len(shipped_options()["experiment"]) - 2
    )
    assert all(
        f"<h2>{kind} {n}:" in page
        for kind, count in (("Figure", 16), ("Table", 3))
        for n in range(1, count + 1)
    )


def test_a_run_is_the_library_call(cli):
    run = cli(
        "Problem=Allen_Cahn", "problem.dim=3",
        "problem.nonlinearity=u − max(t, 0.1) * u^3 + Du[0]", "problem.a=1",
        "x=[0.1, 0, 1]", "t=T/3", "trees=1e3",
        "strategy=plain", "strategy.lifetime.scale=4", "seed=2",
    )  # fmt: skip
    problem = bp.load("allen_cahn", dim=3, nonlinearity="u - max(t, 0.1) * u^3 + Du[0]", a=1)
    expected = bp.estimate(
        problem, [0.1, 0, 1], 0.3 / 3, trees=1000, strategy=bp.Plain(bp.Gamma(scale=4)), seed=2
    )
    result = run.result()
    assert (
        result["value"] == expected.value
        and result["config"]["problem"]["dim"] == 3
        and "torch" in result["versions"]
    )


def test_a_file_with_points_and_gradients(cli, tmp_path):
    (tmp_path / "my pde.yml").write_text(
        "dim: 5\nhorizon: 1\ndiffusion: brownian\n"
        "nonlinearity: {u: v, v: 0}\nterminal: {u: 0, v: sin(sum(x))}\n",
        "utf-16",
    )
    (tmp_path / "points.csv").write_text("t;x\n0;0,5\n0,5;1\n")
    run = cli(
        "file=my pde.yml",
        "problem.dim=1",
        "points=points.csv",
        "gradient=true",
        "trees=1e4",
        "seed=1",
    )
    row = {
        key: float(cell)
        for key, cell in table(run.folder / "results.csv")[1].items()
        if "reliable" not in key
    }
    assert_close(row["u_value"], row["u_stderr"], 0.5 * math.sin(1) * math.exp(-0.25), 0.005)
    assert_close(
        row["v_gradient0"], row["v_gradient_stderr0"], math.cos(1) * math.exp(-0.25), 0.005
    )
    assert (run.folder / "figure.png").exists()


def test_json_stays_strict(cli):
    result = cli("trees=1").result()
    assert result["stderr"] is None and result["reliable"] is False and result["warnings"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_users_experiment(cli, tmp_path, encoding):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    text = "# @package _global_\r\n# café\r\ndefaults:\r\n- override /problem: hjb\r\n"
    text += "Trees: 1e3\r\nseed: 1\r\nproblem: {Dim: 9}\r\n"
    (tmp_path / "conf/experiment/mine.yml").write_bytes(text.encode(encoding))
    result = cli("--config-dir", "conf", "+experiment=mine").result()
    assert result["value"] == bp.estimate(bp.load("hjb", dim=9), trees=1000, seed=1).value


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tres=5", "Did you mean 'trees'"),
        ("problem=coss", "Did you mean 'cos'"),
        ("+experiment=d20cos", "Did you mean 'd20_cos'"),
        ("problem.params.alfa=1", "Did you mean 'alpha'"),
        ("problem.horizont=1", "Did you mean 'horizon'"),
        ("strategy=plain strategy.lifetim=1", "Did you mean 'lifetime'"),
        ("problem.nonlinearity=sin(u) strategy=plain", "Use strategy='auto'"),
        ("problem.terminal=${oc.env:HOME}", "cannot use"),
        ("t=2", "t = 2 is outside"),
        ("trees=many", "'many'"),
        ("file=missing.yaml", "Cannot read missing.yaml"),
        ("executor=dusk", "Did you mean 'dask'"),
        ("strategy._target_=nowhere.Strategy", "Cannot build nowhere.Strategy"),
        ("+experiment=d5_cos rtol=0.1", "takes no rtol"),
        ("hydra.run.dir=conf/experiment/hjb.yaml/out", "Cannot write to"),
        ("checkpoint=conf/experiment/hjb.yaml/run.json", "Cannot use the checkpoint"),
        ("--config-dir conf +experiment=hjb", "name of another config"),
        ("--config-dir conf +experiment=typo", "Did you mean 'trees'"),
    ],
)
def test_errors_are_short(cli, tmp_path, arguments, message):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    for name in ("hjb", "typo"):
        (tmp_path / f"conf/experiment/{name}.yaml").write_text("tres: 5\n")
    run = cli(*arguments.split())
    assert (
        run.status == 1
        and message in run.err
        and "Traceback" not in run.err
        and run.err.count("\n") <= 3
    )
    assert run.folder is None


def test_two_runs_never_share_a_folder(cli, tmp_path):
    assert cli("trees=100").folder != cli("trees=100").folder
    assert cli("trees=100", "hydra.run.dir=mine").status == 0
    assert "holds the result of another run" in cli("trees=100", "hydra.run.dir=mine").err
    with filelock.FileLock(tmp_path / "busy/.lock"):
        assert "Another run is writing" in cli("trees=100", "hydra.run.dir=busy").err


def test_a_sweep_over_formulas_keeps_text_as_text(cli):
    run = cli("-m", "problem.terminal=-max(x[0], 1),$\\frac<b>$,cos(x[0])", "trees=500")
    rows = table(run.folder / "results.csv")
    assert [row["problem.terminal"] for row in rows] == [
        "'-max(x[0], 1)",
        "$\\frac<b>$",
        "cos(x[0])",
    ]
    assert [bool(row["error"]) for row in rows] == [False, True, False] and not rows[0]["exact"]
    assert (
        "<b>" not in (run.folder / "index.html").read_text()
        and (run.folder / "figure.png").exists()
    )


def test_a_parallel_sweep_ends_with_its_table_though_jobs_fail_and_its_pipe_closes(tmp_path):
    """The pipe closes once the workers have been launched, so they meet that too."""
    arguments = (
        "-m hydra/launcher=joblib hydra.launcher.n_jobs=2 "
        "problem.dim=2,0,3 strategy=plain,auto trees=1e3"
    )
    command = [sys.executable, "-m", "bptorch.run", *arguments.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        assert any("#5" in line for line in process.stdout)
        process.stdout.close()
        errors = process.stderr.read().splitlines()
    (folder,) = tmp_path.glob("outputs/*")
    rows = table(folder / "results.csv")
    assert process.returncode == 1 and (folder / "figure.png").exists()
    assert len(errors) == 2 and all(line.startswith("error in job") for line in errors), errors
    assert [(row["problem.dim"], row["strategy"], bool(row["value"])) for row in rows] == [
        (dim, strategy, dim != "0") for dim in "203" for strategy in ("plain", "auto")
    ]


def test_help(cli):
    run = cli("--help")
    assert run.status == 0 and all(
        word in run.out for word in ("rtol=", "d20_cos", "allen_cahn", "resampling")
    )


@pytest.mark.parametrize("chosen", [(), ("problem=cos",)])
@pytest.mark.parametrize(("param", "kept"), [("c", True), ("k", False)])
def test_exact_is_dropped_when_a_formula_among_the_params_is_replaced(param, kept, chosen, cli):
    run = cli(*chosen, "problem.dim=2", f"problem.params.{param}=0", "trees=1000", "seed=1")
    assert (
        (run.result()["exact"] is not None)
        == (bp.load("cos", **{param: 0}).exact is not None)
        == kept
    )


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("x=1,2", "'x=[1,2]'"),
        ("dim=5", "problem.dim=5"),
        ("--trees 100", "trees=VALUE"),
        ("mine.csv", "points=mine.csv"),
        ("trees=10k", "trees=10e3"),
    ],
)
def test_a_habit_from_other_programs_gets_its_hint(cli, arguments, hint):
    run = cli(*arguments.split())
    assert run.status == 1 and hint in run.err


@pytest.mark.parametrize("more", [[], ["hydra.sweep.subdir=jobs/${hydra.job.num}"]])
def test_a_sweep_over_trees(cli, more, undrawn):
    run = cli("-m", "trees=1000,2000", "seed=1", *more)
    rows = table(run.folder / "results.csv")
    assert [(row["trees asked"], row["trees"]) for row in rows] == [("1000",) * 2, ("2000",) * 2]


def test_relative_files_are_found_after_hydra_changes_folder(cli, tmp_path, undrawn):
    (tmp_path / "mine.yaml").write_text(
        "dim: 1\nhorizon: 1\ndiffusion: brownian\nnonlinearity: 0\nterminal: cos(x)\n"
    )
    (tmp_path / "points.csv").write_text("x1\n0\n1\n")
    run = cli("file=mine.yaml", "points=points.csv", "hydra.job.chdir=true", "seed=1")
    result = run.result()
    exact = [math.exp(-0.5), math.cos(1) * math.exp(-0.5)]
    assert_close(result["value"], result["stderr"], exact, 1e-3)
    assert "its x0 is your x1" in run.out


def test_a_title_follows_the_problem(cli, undrawn):
    run = cli("+experiment=d20_cos", "problem.dim=3", "runs=2", "study.sizes=[64]", "seed=1")
    assert "d = 3" in run.result()["title"] and "20" not in run.result()["title"]


def test_ctrl_c_in_a_study_keeps_the_finished_sizes(cli, monkeypatch, undrawn):
    def interrupting(*arguments, trees, **options):
        if trees > 6000:
            raise KeyboardInterrupt
        return bp.estimate(*arguments, trees=trees, **options)

    monkeypatch.setattr("bptorch.studies.convergence.estimate", interrupting)
    run = cli("+experiment=d20_cos", "runs=4", "seed=1")
    assert run.status == 130 and run.result()["interrupted"]
    assert [row["trees"] for row in table(run.folder / "results.csv")] == ["1500", "6000"]


def test_a_study_keeps_its_bias_and_needs_no_reference(cli, undrawn):
    problem = "problem=sine_gordon", "problem.diffusion._target_=plugins.Clocked"
    run = cli(*problem, "study.sizes=[500]", "runs=2", "seed=1")
    assert run.result()["exact"] is None and bp.load_result(run.folder).bias > 0
