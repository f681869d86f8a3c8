"""Executors and checkpoints."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import psutil
import pytest
from helpers import heat, no_warnings

import bptorch as bp
from bptorch.cli.executors import local_cluster
from bptorch.execution import checkpoint, remote

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # which on Windows ends a process at once
COS = bp.load("cos", dim=5)
LONG = {"trees": 4e6, "strategy": "plain", "seed": 1, "dtype": "float64"}


def same(a, b):
    return (a.value, a.stderr, a.tail_index, a.trees, a.particles) == (
        b.value,
        b.stderr,
        b.tail_index,
        b.trees,
        b.particles,
    )


@pytest.fixture(scope="module")
def uninterrupted():
    return bp.estimate(COS, **LONG)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
        yield client


def test_the_local_cluster_listens_on_loopback_alone(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [
        found
        for process in processes
        for found in process.net_connections()
        if found.status == "LISTEN"
    ]
    assert {found.laddr.ip for found in sockets} == {"127.0.0.1"}


def test_dask_gives_the_result_of_threads_and_gets_the_job_about_once(
    client, uninterrupted, monkeypatch
):
    executor, payloads, futures, in_flight = client.get_executor(pure=False), [], [], []
    submit = executor.submit

    def counting(function, key, task, payload):
        payloads.append(payload is not None)
        futures.append(submit(function, key, task, payload))
        in_flight.append(sum(not future.done() for future in futures))
        return futures[-1]

    monkeypatch.setattr(executor, "submit", counting)
    assert same(bp.estimate(COS, executor=executor, **LONG), uninterrupted)
    assert sum(payloads) <= 8 < len(payloads) / 2 and max(in_flight) <= 6
    closure = heat(lambda x: x[:, 0].cos(), "-0.2 * u^2")
    assert same(
        *(bp.estimate(closure, rtol=2e-4, seed=2, executor=where) for where in (client, None))
    )


def test_an_error_on_a_worker_comes_back_as_it_is(client):
    with pytest.raises(bp.ProblemError, match="terminal gave NaN"):
        bp.estimate(heat("sqrt(x + 4)"), trees=1e6, strategy="plain", seed=1, executor=client)


def test_the_command_line_reaches_a_scheduler(client, cli):
    there, here = (
        cli("trees=1e4", "seed=1", *more).result()
        for more in ([f"executor={client.scheduler.address}"], [])
    )
    assert there["value"] == here["value"]


def test_a_worker_killed_mid_run_changes_nothing(client, uninterrupted, monkeypatch):
    executor, victim, calls = (
        client.get_executor(pure=False),
        min(client.run(os.getpid).values()),
        [],
    )
    submit = executor.submit

    def killing(*arguments):
        calls.append(1)
        if len(calls) == 12:
            os.kill(victim, KILL)
        return submit(*arguments)

    monkeypatch.setattr(executor, "submit", killing)
    assert same(bp.estimate(COS, executor=executor, **LONG), uninterrupted) and len(calls) > 12


def test_no_worker_left_is_an_error(client, monkeypatch):
    monkeypatch.setattr(remote, "PATIENCE", 1.0)
    closer = threading.Timer(0.5, client.cluster.scale, [0])
    closer.start()
    with pytest.raises(bp.BptorchError, match="no workers|lost its workers"):
        bp.estimate(COS, trees=1e10, strategy="plain", executor=client)
    closer.join()


def test_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert same(
            *(bp.estimate(COS, trees=1e5, seed=1, executor=where) for where in (pool, None))
        )


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no such signals")
@pytest.mark.parametrize("how", [KILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_command_resumes_to_the_same_result(how, uninterrupted, cli, tmp_path):
    arguments = [
        "problem.dim=5",
        "checkpoint=run.json",
        *(f"{key}={value}" for key, value in LONG.items()),
    ]
    # The child saves its first round and then waits, so that the signal always finds it mid-run.
    code = """if True:
        import signal, sys, time, bptorch.execution.checkpoint as c
        from bptorch.cli.main import main
        signal.signal(signal.SIGINT, signal.default_int_handler)
        c.INTERVAL, save, waits = 0, c.Checkpoint.save, [60]
        c.Checkpoint.save = lambda *a: (save(*a), waits and time.sleep(waits.pop()))
        sys.exit(main())"""
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        while not (tmp_path / "run.json").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(how)
        printed = process.communicate()[0]
    if how != KILL:
        partial = json.loads(next(tmp_path.glob("outputs/*/result.json")).read_text())
        assert (
            process.returncode == 130
            and "u = " in printed
            and partial["interrupted"]
            and partial["trees"] < LONG["trees"]
        )
    result = cli(*arguments).result()
    assert (result["value"], result["stderr"], result["trees"]) == (
        uninterrupted.value,
        uninterrupted.stderr,
        LONG["trees"],
    )


def test_a_tuned_run_to_a_tolerance_resumes_exactly(tmp_path, monkeypatch):
    options, save = {"atol": 4e-4, "seed": 2, "gradient": True}, checkpoint.Checkpoint.save

    def interrupt(self, content, seconds):
        save(self, content, seconds)
        if content["attempts"][-1]["state"].rounds == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "is_due", lambda self: True)
        patch.setattr(checkpoint.Checkpoint, "save", interrupt)
        bp.estimate(COS, checkpoint=tmp_path / "run.json", **options)
    resumed, whole = (
        bp.estimate(COS, checkpoint=tmp_path / "run.json", **options),
        bp.estimate(COS, **options),
    )
    assert same(resumed, whole) and resumed.gradient.equal(whole.gradient)


def test_a_resumed_run_goes_on_with_the_stored_plan(tmp_path):
    options = {"checkpoint": tmp_path / "run.json", "seed": 3}
    first = bp.estimate(COS, trees=2000, **options)
    more, fresh = bp.estimate(COS, trees=2e5, **options), bp.estimate(COS, trees=2e5, seed=3)
    assert more.strategy == first.strategy != fresh.strategy
    assert "resumed" in more.explain()


def test_asking_for_more_extends_a_run(tmp_path):
    path = tmp_path / "new" / "run.json"
    first = bp.estimate(COS, trees=10_001, checkpoint=path, seed=3)
    assert same(bp.estimate(COS, trees=10_001, checkpoint=path), first)
    more = bp.estimate(COS, trees=50_000, checkpoint=path)
    tighter = bp.estimate(COS, atol=more.stderr / 2, checkpoint=path)
    assert (more.trees, more.seed) == (50_000, 3) and tighter.stderr <= more.stderr / 2
    assert abs(tighter.value + 0.9785190) < 4.5 * tighter.stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": heat(lambda x: x[:, 0].cos() + 1e-3)}, "another problem"),
        ({"problem": heat(lambda x: x[:, 0].cos(), sigma=1.01)}, "another problem"),
        ({"x": 0.1}, "another set of points"),
        ({"seed": 2}, r"another seed \(1\)"),
        ({"strategy": "plain"}, "another strategy"),
        ({"surrogate": lambda t, x: t}, "another surrogate"),
        ({"damage": lambda data: data[:-50]}, "damaged"),
        ({"damage": lambda data: data.replace(b'"rounds": 1', b'"rounds": 2')}, "damaged"),
        ({"damage": lambda data: b"\x80\x04junk"}, "not a checkpoint"),
        ({"damage": lambda data: data.replace(b'"format": 3', b'"format": 4')}, "later release"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(changes, message, tmp_path):
    path = tmp_path / "run.json"
    call = {"problem": heat(lambda x: x[:, 0].cos()), "trees": 1000, "seed": 1, "checkpoint": path}
    bp.estimate(**call)
    data = changes.pop("damage", bytes)(path.read_bytes())
    path.write_bytes(data)
    with pytest.raises(bp.ProblemError, match=message):
        bp.estimate(**{**call, "trees": 2000, **changes})
    assert path.read_bytes() == data and os.listdir(tmp_path) == ["run.json"]


@pytest.mark.parametrize("other", [-(bp.u**3), -bp.Du.norm2()])
def test_a_checkpoint_knows_the_powers_in_f(other, tmp_path):
    options = {"trees": 1000, "seed": 1, "checkpoint": tmp_path / "run.json"}
    bp.estimate(heat(f=-(bp.u**2), horizon=0.1), **options)
    with pytest.raises(bp.ProblemError, match="another nonlinearity"):
        bp.estimate(heat(f=other, horizon=0.1), **options)


HALVED, DOUBLED = bp.Event([0.2, 0.6], lambda u: u / 2 + 1), bp.Event([0.4, 0.6], lambda u: 2 * u)
FALLING = {"diffusion": bp.Jumps(bp.Brownian(), 2, "x - 1"), "domain": bp.Box(low=-1)}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"events": [HALVED, DOUBLED]}, {"events": [DOUBLED, HALVED]}),
        [{"events": [bp.Event(0.5, f"where(x < {level}, u, 0)")]} for level in (1.5, 1.501)],
        [{"diffusion": bp.Jumps(bp.Brownian(), 2, jump)} for jump in ("x / 2", "2 * x")],
        (FALLING | {"boundary": 0}, FALLING | {"boundary": "-1 - x"}),
    ],
)
def test_a_checkpoint_knows_the_events_and_where_jumps_land(first, second, tmp_path):
    options = {"trees": 200, "seed": 1, "checkpoint": tmp_path / "run.json"}
    with no_warnings():
        bp.estimate(heat().replace(**first), **options)
    with pytest.raises(bp.ProblemError, match="belongs to a run with another"):
        bp.estimate(heat().replace(**second), **options)


def test_a_small_run_is_extended_in_full_batches(tmp_path):
    path = tmp_path / "run.json"
    with no_warnings():
        bp.estimate(COS, trees=10, checkpoint=path, seed=1)
    assert bp.estimate(COS, trees=1e5, checkpoint=path).trees == 1e5
    assert json.loads(path.read_text())["run"]["content"]["attempts"][0]["plan"]["batch"] > 1000


class Endless(bp.Strategy):
    """Every batch but the first goes on until it is halted."""

    def sample(self, batch):
        forest = batch.forest()
        while batch.trees > 4096:
            batch.g(batch.points.x)
        return forest.samples(forest.finish(forest.advance()))


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_running_tasks_are_halted_when_the_call_ends(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        assert bp.estimate(heat(), atol=0.1, strategy=Endless(), executor=pool, seed=1).reliable
        assert pool.submit(abs, -1).result(timeout=60) == 1
