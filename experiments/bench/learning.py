"""What matters in a training loop: many points, and the memory of a backward pass."""

import functools

import torch
from report import table

import bptorch as bp
from bench.measuring import estimate, ratio, with_peak_memory


def _many_points(name: str, strategy: str) -> list[object]:
    problem = bp.load(name)
    noise = torch.randn(10_000, problem.dim, generator=torch.Generator().manual_seed(1))
    x = torch.as_tensor(problem.x0, dtype=torch.float32) + 0.05 * noise
    calls = [
        functools.partial(estimate, problem, where, trees=trees, strategy=strategy)
        for where, trees in [(None, 1e6), (x, 100)]
    ]
    runs = [[call() for call in calls] for _ in range(3)]
    one, many = ([run.seconds for run in each] for each in zip(*runs, strict=True))
    particles = [f"{run.particles / 1e6:.1f}" for run in runs[0]]
    return [name, strategy, ratio(one, many), " and ".join(reversed(particles))]


def _backward(trees: float) -> float:
    c = torch.tensor(0.15, requires_grad=True)
    value = estimate(bp.load("cos", c=c), trees=trees, strategy="splitting", seed=1).value
    (derivative,) = torch.autograd.grad(value, c)
    return derivative.item()


def run() -> None:
    """Print the two tables."""
    rows = (
        _many_points(name, strategy)
        for name in ("cos", "allen_cahn")
        for strategy in ("plain", "auto")
    )
    table(
        [
            "Problem",
            "Strategy",
            "Throughput of 10,000 x 100 trees, over 1 x 1e6",
            "Particles a tree",
        ],
        rows,
    )
    peaks = (
        [f"{trees:.0e}", f"{with_peak_memory(_backward, trees)[1]:.0f}"] for trees in (5e5, 3e6)
    )
    table(["Trees", "Peak MB with a backward pass"], peaks)
