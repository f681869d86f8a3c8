"""Fit `c` in `f = c (u - u^3)` to noisy observations of `u`, by gradient descent.

python experiments/fit_coefficient.py [--steps 40]
"""

import argparse
import math

import torch
from report import save
from torch import Tensor

import bptorch as bp
from bptorch.studies.canvas import Typeset, panels, style

DIM, HORIZON, NOISE = 10, 0.3, 0.005


def observations(count: int) -> tuple[Tensor, Tensor]:
    """Points, and the travelling wave that solves the equation for `c = 1`, with noise."""
    x = 0.8 * torch.randn(count, DIM)
    wave = -0.5 - torch.tanh(0.75 * HORIZON - x.sum(-1) / (2 * math.sqrt(DIM))) / 2
    return x, wave + NOISE * torch.randn(count)


def main() -> None:
    """Fit, print and draw."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--trees", type=int, default=2000)
    options = parser.parse_args()
    steps, trees = options.steps, options.trees
    torch.manual_seed(1)
    x, data = observations(64)

    c = torch.tensor(0.2, requires_grad=True)
    problem = bp.load(
        "allen_cahn_wave", dim=DIM, horizon=HORIZON, nonlinearity="c * (u - u^3)", params={"c": c}
    )
    optimiser = torch.optim.Adam([c], lr=0.1, betas=(0.5, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    path, fits = [c.item()], []
    for _ in range(steps):
        # Two independent estimates: the square of one would add its variance to the loss.
        with torch.no_grad():
            fits.append(bp.estimate(problem, x, trees=trees).value)
        loss = (2 * (fits[-1] - data) * bp.estimate(problem, x, trees=trees).value).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        path.append(c.item())
    print(
        f"c = {path[-1]:.3f} after {steps} steps from {path[0]:.1f}; the data were made with c = 1"
    )

    figure, (left, right) = panels(
        Typeset(f"Fitting $c$ in $f = c\\,(u - u^3)$ to {len(x)} observations, $d = {DIM}$"), 2
    )
    left.plot(path, color=style(0)["color"], label="$c$ during the fit")
    left.axhline(1, color="black", linestyle="--", linewidth=1, label="$c$ behind the data")
    left.set(xlabel="step", ylabel="$c$")
    for number, (label, fit) in enumerate([("first step", fits[0]), ("last step", fits[-1])]):
        right.plot(x.mean(-1), fit - data, linestyle="", label=label, **style(1 - number))
    right.set(xlabel="mean of the $x_i$", ylabel="estimate less observation")
    left.legend(fontsize=8)
    right.legend(fontsize=8)
    save(figure, "fit_coefficient")


if __name__ == "__main__":
    main()
