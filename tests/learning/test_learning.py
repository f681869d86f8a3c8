"""`learn`, `Solution`, and the default's own learning."""

import dataclasses
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import helpers
import pandas
import pytest
import torch
import yaml
from helpers import TIMES, X, assert_close, heat, solution
from plugins import Clocked

import bptorch as bp
from bptorch.execution.progress import Progress
from bptorch.files.problem_files import CONF
from bptorch.learning import constants
from bptorch.paths.noise import Noise
from bptorch.problems.problem import exact_solution, model_of
from bptorch.problems.surrogate import surrogates_of

WAVE = bp.load("wave_5", dim=1, horizon=3, x0=4.5)  # at its front, where u = -1/2
BEGIN = "bptorch.learning.ways.Ways.begin"
STORED = Path(__file__).parents[1] / "stored/solution_format_1.pt"


@pytest.fixture(scope="module")
def on_a_grid():
    return bp.learn(WAVE, (3, 6), steps=25, seed=1)


@pytest.fixture(scope="module", params=["grid", "small network"])
def learned(request, on_a_grid):
    if request.param == "grid":
        return on_a_grid
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bptorch.learning.ways.MOST_DIM", 0)
        return bp.learn(WAVE, (3, 6), steps=25, seed=1)


@pytest.fixture
def unmeasured(monkeypatch):
    monkeypatch.setattr("bptorch.learning.learn.measured_error", lambda *_: None)


@pytest.fixture
def no_grid(monkeypatch, unmeasured):
    """So that a problem in few dimensions gets the small network, with few weights."""
    monkeypatch.setattr(constants, "LAYERS", (8, 8, 8))
    monkeypatch.setattr("bptorch.learning.ways.MOST_DIM", 0)
    monkeypatch.setattr(constants, "OPINION_DIM", 0)


@pytest.fixture
def impatient(monkeypatch, no_grid):
    """Trees give way at once, and training is short."""
    monkeypatch.setattr(constants, "PATIENCE_WITH_TREES", 0)
    monkeypatch.setattr(constants, "RAMP", 6)
    monkeypatch.setattr(constants, "VARIANCE_PER_LOSS", 1)


def test_a_solution_is_near_u_over_its_region_and_all_times(learned):
    t, x = torch.linspace(0, 3, 7)[:, None], torch.linspace(3, 6, 9)[:, None]
    phase = x[:, 0] / 2 - 0.75 * (3 - t)
    assert (learned(t, x) - (phase.tanh() - 1) / 2).abs().max() < 5e-3
    assert (learned.gradient(t, x)[..., 0] - phase.cosh() ** -2 / 4).abs().max() < 1e-2
    assert 0 < learned.error < 5e-3
    assert learned(0, 4.5).shape == () and isinstance(learned, torch.nn.Module)


@pytest.mark.parametrize(
    "problem",
    [
        *(helpers.manufactured(name) for name in ("brownian", "geometric", "euler")),
        heat("max(max(x) - 0.3, 0) + (x[0] > 0) + abs(x[1]) - min(x[0], 1)", "sin(u)", dim=2),
        heat(lambda x: x[:, 0].relu(), "sin(u)", dim=2),
        helpers.system(),
    ],
)
def test_the_generator_is_that_of_autograd(problem, no_grid):
    """With large random weights, so that no term of it is small."""
    problem = bp.Problem(**{**problem.__reduce__()[1][0], "x0": 1.2})
    v = bp.learn(problem, steps=1, seed=1, dtype="float64")
    noise = Noise(1, (), X)
    for network in v.networks:
        network.theta.add_(0.3 * noise.normal(len(network.theta)))
    for surrogate in surrogates_of(model_of(problem), v):
        by_autograd = surrogate.jet(TIMES, X, noise.normal)
        with torch.no_grad():
            carried = surrogate.jet(TIMES, X, noise.normal)
        assert all(map(torch.allclose, carried, by_autograd))


def test_a_kinked_payoff_is_learned_and_corrected(no_grid):
    call = bp.Problem(1, 1, bp.GeometricBrownian(0.05, 0.2), "-0.05 * u", "max(x - 100, 0)", x0=100)
    v = bp.learn(call, steps=15, seed=1)
    result = helpers.trusted(call, surrogate=v, strategy="guided", trees=4000, seed=1)
    assert abs(v(0, 100) - 10.450584) < 0.05
    assert_close(result.value, result.stderr, 10.450584, 0.01)


def test_a_system_is_learned(no_grid):
    v = bp.learn(helpers.system(), (1, 1.5), steps=10, seed=1, dtype="float64")
    exact = torch.stack([solution(TIMES, X), solution(TIMES, X, 1)], 1)
    assert (v(TIMES, X) - exact).abs().max() < 5e-3 and v.gradient(TIMES, X).shape == (2, 2, 2)


class Mine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor([0.5, 0.0]))

    def forward(self, t, x):
        return self.a[0] * torch.exp(self.a[1] * (1 - t)) * x[:, 0].cos()


def test_a_users_module_is_trained_in_place_and_saved(tmp_path):
    problem, module = heat(f="0.2 * u"), Mine()
    v = bp.learn(problem, network=module, steps=25, seed=1)
    assert module.a.tolist() == pytest.approx([1, -0.3], abs=0.02) and module.a.grad is None
    v.save(tmp_path / "v.pt")
    with pytest.raises(bp.ProblemError, match="network="):
        bp.Solution.load(tmp_path / "v.pt", problem)
    assert bp.Solution.load(tmp_path / "v.pt", problem, network=Mine())(0, 0.3) == v(0, 0.3)


def test_a_seed_fixes_it_and_global_state_is_left_alone(capsys, no_grid):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    first = bp.learn(WAVE, steps=2, seed=3, progress=True)
    with torch.inference_mode():
        second = bp.learn(WAVE, steps=2, seed=3)
    assert first(0, 4.0) == second(0, 4.0) and "learning" in capsys.readouterr().err
    assert state.equal(torch.get_rng_state()) and threads == torch.get_num_threads()


def test_saving_and_loading(learned, tmp_path):
    path = tmp_path / "v.pt"
    learned.save(path)
    for again in (bp.Solution.load(path, WAVE), pickle.loads(pickle.dumps(learned))):
        assert again(1, 4.0) == learned(1, 4.0)
    others = [{"dim": 2}, {"horizon": 2}, {"nonlinearity": "u"}, {"diffusion": bp.Brownian(2)}]
    for changes in others:
        with pytest.raises(bp.ProblemError, match="another problem"):
            bp.Solution.load(path, bp.load("wave_5", **{"dim": 1, "horizon": 3, **changes}))
    data = json.loads(path.read_text())
    (tmp_path / "later.pt").write_text(json.dumps({**data, "format": 99}))
    torch.save({"kind": data["kind"], "format": 1, "code": Mine()}, tmp_path / "code.pt")
    (tmp_path / "cut.pt").write_bytes(path.read_bytes()[:-99])
    (tmp_path / "text.pt").write_text("v = 1")
    messages = {"later": "later release", "code": "damaged", "cut": "damaged", "text": "damaged"}
    for name, message in {**messages, "missing": "Cannot read"}.items():
        with pytest.raises(bp.ProblemError, match=message):
            bp.Solution.load(tmp_path / f"{name}.pt", WAVE)


def test_misuse_of_a_solution_is_named(on_a_grid, tmp_path):
    on_a_grid.save(tmp_path / "v.pt")
    for call, message in [
        (lambda: on_a_grid(3.5, 4.0), "outside"),
        (lambda: on_a_grid.save(tmp_path), "name of a file"),
        (lambda: bp.Solution.load(WAVE, tmp_path / "v.pt"), "name of a file"),
        (lambda: bp.Solution.load(tmp_path / "v.pt", WAVE, network=torch.nn.Tanh()), "Leave out"),
        (lambda: bp.learn(WAVE, network=on_a_grid), "trained further"),
        (lambda: bp.estimate(WAVE, surrogate="v.pt"), "Solution.load"),
        (lambda: bp.estimate(heat(dim=2), surrogate=on_a_grid), "d = 1 and T = 3"),
    ]:
        with pytest.raises(bp.ProblemError, match=message):
            call()
    assert on_a_grid.gradient(0.0, torch.zeros(0, 1)).shape == (0, 1)


def test_a_solution_is_saved_for_the_parameters_that_its_g_has_now(tmp_path, no_grid):
    a = torch.tensor(1.0, requires_grad=True)
    problem = heat("cos(a * x)", params={"a": a})
    v = bp.learn(problem, steps=1, seed=1)
    a.data += 0.2
    v.save(tmp_path / "v.pt")
    assert bp.Solution.load(tmp_path / "v.pt", problem)(0, 0.4) == v(0, 0.4)


def test_ctrl_c_hands_back_the_network(monkeypatch, no_grid):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("bptorch.execution.progress.Progress.show", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        bp.learn(WAVE, seed=1)
    assert caught.value.solution(3, 0.0).item() == pytest.approx(-0.5)


def test_a_stored_solution_opens():
    assert abs(bp.Solution.load(STORED, WAVE)(0, 4.5) + 0.5) < 5e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": bp.Problem(1, 1, Clocked(), "u", "x")}, r"coefficients\(\)"),
        ({"region": (1, 0)}, "region must be"),
        ({"steps": 0}, "steps"),
        ({"network": lambda t, x: t}, "nn.Module"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bp.ProblemError, match=message):
        bp.learn(**{"problem": WAVE, "seed": 1, **options})


def interrupting_at(step):
    """In place of `Progress.show`: Ctrl-C after this step of training."""

    def show(bar, seconds, share, status):
        if status.startswith(f"learning, step {step} "):
            raise KeyboardInterrupt

    return show


def test_the_default_learns_and_resumes_its_training_exactly(tmp_path, impatient, monkeypatch):
    options = {"rtol": 2e-3, "seed": 1, "checkpoint": tmp_path / "run.json"}
    whole = bp.estimate(WAVE, **{**options, "checkpoint": None})
    assert_close(whole.value, whole.stderr, -0.5, 1.001e-3)
    assert abs(whole.defect - whole.value + whole.surrogate(0, 4.5)) < 1e-6
    assert "A network was trained" in whole.explain()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Progress, "show", interrupting_at(11))
        bp.estimate(WAVE, workers=1, **options)
    assert abs(caught.value.solution(0, 4.5) + 0.5) < 0.2
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "show", interrupting_at(9))  # which it has saved
        resumed = bp.estimate(WAVE, **options)
    assert (resumed.value, resumed.stderr) == (whole.value, whole.stderr)
    monkeypatch.setattr(BEGIN, None)  # it must not train again
    assert bp.estimate(WAVE, **options).value == whole.value


def test_trees_alone_do_not_resume_a_training(tmp_path, impatient, monkeypatch):
    monkeypatch.setattr(Progress, "show", interrupting_at(3))
    options = {"seed": 1, "checkpoint": tmp_path / "run.json"}
    with pytest.raises(KeyboardInterrupt):
        bp.estimate(WAVE, rtol=2e-3, **options)
    monkeypatch.setattr(BEGIN, None)
    with helpers.no_warnings():
        assert bp.estimate(WAVE, trees=100, **options).surrogate is None


def test_ctrl_c_in_training_saves_the_network_on_the_command_line(cli, impatient, monkeypatch):
    monkeypatch.setattr(Progress, "show", interrupting_at(11))
    run = cli("problem=wave_5", "problem.dim=1", "problem.horizon=3", "problem.x0=4.5", "rtol=3e-3")
    assert run.status == 130 and run.result()["interrupted"]
    assert abs(bp.Solution.load(run.folder / "surrogate.pt", WAVE)(0, 4.5) + 0.5) < 0.2


def test_a_solution_reads_a_frame_by_its_columns(unmeasured):
    v = bp.learn(heat("x[0] - x[1]^2", dim=2), steps=1, seed=1)
    assert v(0, pandas.DataFrame({"id": [7], "x2": [0.5], "x1": [0.2]})) == v(0, [[0.2, 0.5]])


def test_a_result_is_pickled_without_a_network_that_needs_a_lambda(unmeasured):
    problem = heat(lambda x: x[:, 0].cos())
    v = bp.learn(problem, steps=1, seed=1)
    result = dataclasses.replace(bp.estimate(problem, trees=1000, seed=1), surrogate=v)
    assert pickle.loads(pickle.dumps(result)).value == result.value


def test_a_study_takes_a_saved_network(cli, on_a_grid, tmp_path, monkeypatch):
    monkeypatch.setattr("bptorch.cli.outputs.write_figure", lambda *_: None)
    on_a_grid.save(tmp_path / "v.pt")
    problem = "problem=wave_5", "problem.dim=1", "problem.horizon=3", "problem.x0=4.5"
    run = cli(
        *problem, "study.sizes=[300]", "runs=2", "surrogate=v.pt", "strategy=guided", "seed=1"
    )
    assert_close(run.result()["value"], run.result()["stderr"], -0.5, 3e-3)


@pytest.mark.parametrize("setting", ["x=0", "t=0.1", "problem.dim=3"])
def test_a_suite_refuses_what_it_would_ignore(cli, setting):
    assert "A suite takes no" in cli("+experiment=suite", setting).err


def test_an_executor_receives_the_network(learned):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    options = {"surrogate": learned, "strategy": "guided", "trees": 600, "seed": 1}
    options["atol"] = 0.02
    with Pickling(1) as executor:
        remote = bp.estimate(WAVE, executor=executor, **options)
    assert remote.value == bp.estimate(WAVE, **options).value
    assert_close(remote.value, remote.stderr, -0.5, 2e-3)


def test_learning_that_fails_is_reported(impatient, monkeypatch):
    def fail(*_):
        raise bp.ProblemError("No luck.")

    monkeypatch.setattr(BEGIN, fail)
    with pytest.warns(bp.ReliabilityWarning, match="Learning a surrogate failed.*No luck"):
        bp.estimate(heat("1", "u^2", horizon=1.1), rtol=1e-3, trees=500, seed=1)


def test_the_command_line_saves_the_network_and_uses_it_again(cli, impatient):
    problem = ["problem=wave_5", "problem.dim=1", "problem.horizon=3", "problem.x0=4.5", "seed=2"]
    first = cli(*problem, "rtol=3e-3")
    again = cli(*problem, f"surrogate={first.folder / first.result()['surrogate']}", "rtol=3e-3")
    result = again.result()
    assert result["surrogate"] is None and result["defect"] is not None
    assert_close(result["value"], result["stderr"], -0.5, 1.6e-3)


@pytest.mark.parametrize("stop", [{"rtol": 1e-3}, {"max_seconds": 1}])
def test_a_problem_that_trees_solve_is_not_learned(stop):
    with helpers.no_warnings():  # a busy machine may leave no time for a further level
        assert bp.estimate(bp.load("sine_gordon"), seed=1, **stop).surrogate is None


def test_a_call_without_a_tolerance_never_trains_and_says_how_to_ask():
    with pytest.warns(bp.ReliabilityWarning, match="learns one if you give rtol"):
        assert bp.estimate(heat("1", "u^2", horizon=1.1), trees=1000, seed=1).surrogate is None


def test_a_blow_up_stays_flagged(impatient, monkeypatch):
    monkeypatch.setattr(constants, "STAGES", 1)
    monkeypatch.setattr(constants, "MOST_STEPS", 10)
    monkeypatch.setattr(constants, "FIRST_STAGE", 3)
    monkeypatch.setattr(constants, "WALK_PATHS", (64, 64))
    with pytest.warns(bp.ReliabilityWarning, match="no mean"):
        result = bp.estimate(heat("1", "u^2", horizon=1.1), rtol=1e-3, trees=500, seed=1)
    assert not result.reliable


def test_the_suite_writes_a_table_and_a_figure(cli):
    run = cli("+experiment=suite", "study.only=[heat_system,default_risk_1]", "seed=1")
    cases = run.result()["cases"]
    assert all(case["reliable"] and abs(case["errors off"]) < 4.5 for case in cases)
    assert len(cases) == 2 and (run.folder / "figure.png").exists()
    assert run.result()["bias"] == cases[0]["bias"]
    assert "published" in (run.folder / "results.csv").read_text()


def test_every_problem_of_the_suite_is_shipped_with_a_solution_that_fits():
    study = yaml.safe_load((CONF / "experiment/suite.yaml").read_text())["study"]
    assert len(study["cases"]) == 28
    for name, case in study["cases"].items():
        problem = bp.load(name)
        x = torch.full((1, problem.dim), float(problem.x0), dtype=torch.float64)
        exact = exact_solution(problem, x[:, 0] * 0, x)
        assert exact is None or exact.item() == pytest.approx(case["reference"], abs=1e-7)
