"""Runs on a simulated device, in a process of their own, since it changes torch."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import assert_close

import bptorch as bp
from bptorch.paths import tally

ROOT = Path(__file__).parents[1]
SCRIPT = """
import json, torch, bptorch as bp
from bench.device import largest_batch, simulated
torch.set_num_threads(1)
found = {}

def run(label, problem, **options):
    result, batch = largest_batch(problem, seed=1, **options)
    assert result.value.device.type == "gpu"
    errors = [each.cpu().item() for each in (result.value, result.stderr, result.bias)]
    found[label] = [*errors, batch.syncs / batch.generations, batch.uploaded]

for strategy in ("splitting", "guided", "plain", "importance", "resampling"):
    run(strategy, bp.load("cos", dim=4), trees=2**13, strategy=strategy)
run("gamma", bp.load("cos", dim=4), trees=2**14, strategy=bp.Plain(bp.Gamma(0.4, 2.5)))
run("radius", bp.load("allen_cahn_10"), trees=2**18, strategy="splitting")
run("levels", bp.load("sine_gordon"), trees=2**13)
# Only paths that the pilot does not meet overflow, or leave the logarithm's domain.
g = "log(exp(22 * x[0]) + exp(-22 * x[0])) - 22 * abs(x[0]) + cos(x[0])"
run("overflow", bp.Problem(1, 1, bp.Brownian(), 0, g), trees=2**17, strategy="plain")
try:
    simulated(bp.Problem(1, 1, bp.Brownian(), 0, "log(x[0] + 4)"), trees=2**19, seed=1)
except bp.ProblemError as error:
    found["error"] = str(error)

import simulated_device
simulated_device.limit_as_mps()
for name in ("square_root", "bates"):
    run(name, bp.load(name), trees=2**11)
for step in (1 / 8, 1 / 16):
    stepped = bp.Problem(2, 1, bp.Heston(0, 1, 0.04, 0.3, 0, step=step), 0, "x[0]", x0=[1, 0.04])
    run(f"step {step}", stepped, trees=2**8)
simulated(bp.load("merton"), trees=500, vary={"K": [90, 100]}, seed=1)
simulated(bp.load("autocall"), trees=500, derivatives=["xx", "t", "sigma"], common=True, seed=1)
simulated(bp.load("bermudan_put", n=2), trees=200, seed=1)
simulated(bp.load("l_shape", boundary=bp.Flux(0, 9), horizon=0.01), trees=64, seed=1)
simulated(bp.load("exit_time", dim=1), trees=64, seed=1)
rank_one = [[1.0, 1.0], [1.0, 1.0]]
limited = {
    "varying": (bp.Brownian("(1 + t) * A"), {"gradient": True}),
    "correlated": (bp.GeometricBrownian(0, "0.2 + t", 1.0), {}),
    "resampling": (bp.Brownian(), {"strategy": "resampling"}),
}
for diffusion, options in limited.values():
    problem = bp.Problem(2, 0.5, diffusion, "-u^2", "cos(sum(x))", params={"A": rank_one}, x0=1)
    with simulated_device.Simulation():
        t = torch.zeros((), device="cpu").to(simulated_device.DEVICE)
    simulated(problem, None, t, trees=500, seed=1, **options)

# The simulation pays for each operation, so the networks are small and their walks short.
sizes = bp.learning.constants
sizes.LAYERS, sizes.CELLS, sizes.WALK_STEPS, sizes.WALK_PATHS = (4, 4, 4), 4, 4, (32, 32)
sizes.GRID_RTOL, bp.learning.learn.ERROR_POINTS = 1e-2, 1
waves = [bp.load("wave_2", dim=dim, horizon=0.05) for dim in (1, 4)]
general = bp.Problem(4, 0.05, bp.Brownian(), "-norm2(Du)", "cos(x[0] * x[1]) + x[2] * x[3]")
with simulated_device.Simulation():
    for problem in (*waves, general):
        v = bp.learn(problem, steps=1, seed=1, device=simulated_device.DEVICE)
        assert v.error >= 0  # it is NaN if it was not measured, and one point may give 0
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found():
    environment = os.environ | {"PYTHONPATH": str(ROOT / "experiments")}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_on_a_device(found):
    """One test, so that the process runs once whatever worker takes it."""
    cos = math.cos(2) * math.exp(0.2)
    expected = dict.fromkeys(["plain", "importance", "resampling", "gamma"], (cos, 0.05))
    expected |= {"splitting": (cos, 4e-3), "guided": (cos, 4e-3)}
    expected |= {"radius": (0.2956956, 1e-4), "levels": (0.306193, 1e-3)}
    for label, (exact, within) in expected.items():
        value, stderr, bias, syncs_a_generation, uploaded = found[label]
        assert_close(value, stderr, exact, within, bias)
        assert syncs_a_generation <= 4 and uploaded <= 100_000, label

    assert_close(*found["square_root"][:2], bp.load("square_root").exact_at(), 4e-3)
    assert_close(*found["bates"][:2], 10.121549, 0.3)
    assert found["step 0.125"][3] == found["step 0.0625"][3]  # a step waits for nothing

    # Checks that were put off still mend an overflow, and name a NaN.
    softened = 2 * math.pi**2 / 12 / 44 / math.sqrt(2 * math.pi)  # E log(1 + exp(-44 |Z|))
    assert_close(*found["overflow"][:2], math.exp(-0.5) + softened, 4e-3)
    assert "logarithm of a negative number" in found["error"]


@pytest.mark.parametrize(("gigabytes", "scale"), [(1, 1), (8, 4), (24, 8), (80, 32)])
def test_batches_follow_the_memory_of_the_device(gigabytes, scale, monkeypatch):
    properties = type("Properties", (), {"total_memory": gigabytes * 2**30})
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    assert tally.batch_scale.__wrapped__(torch.device("cuda", 0)) == scale
