"""Train a network on unbiased labels, then measure its error with `surrogate=`.

python experiments/train_and_check.py [--steps 3000]
"""

import argparse
from collections.abc import Callable

import torch
from report import save
from torch import Tensor, nn

import bptorch as bp
from bptorch.studies.canvas import panels, style, typeset

DIM, HORIZON = 10, 1.0


class Network(nn.Module):
    """`v(t, x) = g(x) + (T - t) N(t, x)`, which is exact at `T`.

    `N` has two hidden layers and starts at zero. It is smooth, as a surrogate must be.
    """

    def __init__(
        self, dim: int, horizon: float, terminal: Callable[[Tensor], Tensor], width: int = 48
    ) -> None:
        super().__init__()
        self.horizon = horizon
        self.terminal = terminal
        last = nn.Linear(width, 1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.layers = nn.Sequential(
            nn.Linear(dim + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`v` at times `(n,)` and places `(n, d)`."""
        g = self.terminal(x)
        time_left = self.horizon - t
        features = torch.cat([time_left[:, None], 4 * g[:, None], x / 4], 1)  # of like sizes
        return g + time_left * self.layers(features)[:, 0]


def trainer(
    network: Network, steps: int, rate: float = 1e-2
) -> Callable[[Tensor, Tensor, Tensor], float]:
    """A function that takes one of `steps` least-squares steps on a batch, and returns its loss."""
    optimiser = torch.optim.Adam(network.parameters(), rate)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rate, total_steps=steps, pct_start=0.1
    )

    def step(t: Tensor, x: Tensor, label: Tensor) -> float:
        loss = (network(t, x) - label).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        return loss.item()

    return step


def terminal(x: Tensor) -> Tensor:
    """`g`."""
    return 1 / (2 + 0.4 * x.square().sum(-1))


def region(t: Tensor, generator: torch.Generator) -> Tensor:
    """Where paths go that start near the origin."""
    spread = (2 * t + torch.rand(len(t), generator=generator)).sqrt()
    return spread[:, None] * torch.randn(len(t), DIM, generator=generator)


def main() -> None:
    """Train, check along a ray, print and draw."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--trees", type=int, default=20_000, help="at each point of the check")
    options = parser.parse_args()
    torch.manual_seed(1)
    problem = bp.Problem(DIM, HORIZON, bp.Brownian(2**0.5), "u - u^3", terminal)
    network = Network(DIM, HORIZON, terminal)

    step = trainer(network, options.steps)
    for t, x, label in bp.Labels(problem, region, batches=options.steps):
        step(t, x, label)

    radius = torch.linspace(0, 8, 17)
    with torch.no_grad():
        result = bp.estimate(
            problem,
            radius[:, None].expand(-1, DIM) / DIM**0.5,
            trees=options.trees,
            surrogate=network,
        )
    assert result.defect is not None
    print(result)

    figure, (left, right) = panels(
        typeset(f"A network for Allen-Cahn, d = {DIM}, T = {HORIZON:g}, checked at t = 0"), 2
    )
    left.plot(radius, result.value - result.defect, color=style(1)["color"], label="network $v$")
    left.plot(radius, result.value, linestyle="", label="estimate of $u$", **style(0))
    left.set(xlabel="$|x|$", ylabel="value")
    left.legend(fontsize=8)
    right.errorbar(
        radius,
        result.defect,
        result.interval()[1] - result.value,
        linestyle="",
        capsize=2,
        **style(0),
    )
    right.axhline(0, color="black", linewidth=1)
    right.set(xlabel="$|x|$", ylabel="$u - v$, with its 95% interval")
    save(figure, "train_and_check")


if __name__ == "__main__":
    main()
