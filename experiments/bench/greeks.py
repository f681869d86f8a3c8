"""The derivative in the spot, at barriers and under degenerate noise."""

import math

import numpy as np
from report import table
from scipy import integrate

import bptorch as bp
from bench.measuring import estimate

SECONDS = 30


def asian(rate: float = 0.02, sigma: float = 0.5, T: float = 0.25) -> tuple[float, float]:
    """The price over the spot, and the delta, of a call at the money on the arithmetic average.

    With the stock as the unit of account, the price solves `u_t + sigma^2 (q - z)^2 u'' / 2 = 0` in
    the value `z` of a portfolio that holds `q(t)` shares and ends at the average less the strike.
    """
    z, h = np.linspace(-1.5, 1.5, 3001, retstep=True)

    def q(time_left: float) -> float:
        return -math.expm1(-rate * time_left) / (rate * T)

    def change(time_left: float, u: np.ndarray) -> np.ndarray:
        return np.asarray((sigma * (q(time_left) - z) / h) ** 2 / 2 * np.pad(np.diff(u, 2), 1))

    found = integrate.solve_ivp(
        change, (0, T), z.clip(0), "LSODA", [T], rtol=1e-9, atol=1e-12, lband=1, uband=1
    )
    u, discount = found.y[:, -1], math.exp(-rate * T)
    price, slope = (float(np.interp(q(T) - discount, z, each)) for each in (u, np.gradient(u, h)))
    return price, price + discount * slope


def run() -> None:
    """Print the table. The first three references are derivatives of closed forms."""
    references = {
        "down_and_out": 0.830169,
        "double_barrier": 0.0484183,
        "cir_bond": -1.494242,
        "asian": asian()[1],
    }
    rows = []
    for name, reference in references.items():
        result = estimate(bp.load(name), max_seconds=SECONDS, gradient=True, seed=1)
        assert result.gradient is not None and result.gradient_stderr is not None
        delta, stderr = float(result.gradient[0]), float(result.gradient_stderr[0])
        flag = "" if result.reliable else ", flagged"
        errors_off = f"{(delta - reference) / stderr:+.1f}"
        relative = f"{stderr / abs(reference):.1e}{flag}"
        rows.append([f"`{name}`", f"{delta:.6f}", f"{reference:.6f}", relative, errors_off])
    table(["Problem", "`Du[0]`", "Reference", "Relative error", "Errors off"], rows)
