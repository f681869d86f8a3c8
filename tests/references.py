"""Prices and solutions by closed forms, quadrature and finite differences, without the library."""

import math

import numpy as np
from scipy import integrate, sparse, special


def with_derivative(function, x, step=1e-4):
    return function(x), (function(x + step) - function(x - step)) / (2 * step)


def black_scholes(spot, strike=100, sigma=0.2, rate=0.05):
    """A call that has a year to run."""
    d = math.log(spot / strike) / sigma + rate / sigma + sigma / 2
    return spot * special.ndtr(d) - strike * math.exp(-rate) * special.ndtr(d - sigma)


def down_and_out(spot, strike=100, sigma=0.2, rate=0.05, barrier=90):
    """That call less its mirror image."""
    image = black_scholes(barrier**2 / spot, strike, sigma, rate)
    weight = (barrier / spot) ** (2 * rate / sigma**2 - 1)
    return black_scholes(spot, strike, sigma, rate) - weight * image


def knocked_out(spot, low, high, strike=100, sigma=0.2, rate=0.05):
    """That call between two barriers, by the sine series of the killed density of `log x`."""
    width, start, drift = math.log(high / low), math.log(spot / low), rate - sigma**2 / 2
    k = np.arange(1, 40) * math.pi / width

    def integrand(y):
        modes = np.sin(k * start) * np.sin(k * y) * np.exp(-((sigma * k) ** 2) / 2)
        girsanov = math.exp((drift * (y - start) - drift**2 / 2) / sigma**2)
        return (low * math.exp(y) - strike) * girsanov * 2 / width * modes.sum()

    return math.exp(-rate) * integrate.quad(integrand, math.log(strike / low), width)[0]


def finite_differences(g, f, drift, sigma, walls, at, horizon=1.0, reflects=False, cells=600):
    """`u(0, at)` for `f(x, u)`, between two walls that reflect or have the value 0."""
    h = (walls[1] - walls[0]) / cells
    x = walls[0] + h * (np.arange(cells) + 0.5)
    mirror = 1 if reflects else -1

    def rate(_, u):
        padded = np.concatenate([mirror * u[:1], u, mirror * u[-1:]])
        first, second = (padded[2:] - padded[:-2]) / (2 * h), np.diff(padded, 2) / h**2
        return drift(x) * first + sigma(x) ** 2 / 2 * second + f(x, u)

    band = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (cells, cells))
    found = integrate.solve_ivp(
        rate, (0, horizon), g(x), "BDF", jac_sparsity=band, rtol=1e-8, atol=1e-9
    )
    return float(np.interp(at, x, found.y[:, -1]))


def heston(kappa, xi, rho, variance=0.04):
    """A call at the money of 100 with a year to run and no rate, by Lewis's integral."""

    def integrand(k):
        z = k - 0.5j
        b = kappa - 1j * rho * xi * z
        root = np.sqrt(b**2 + xi**2 * (z**2 + 1j * z))
        g, decay = (b - root) / (b + root), np.exp(-root)
        level = kappa * (b - root - 2 * np.log((1 - g * decay) / (1 - g)))
        start = (b - root) * (1 - decay) / (1 - g * decay)
        return np.exp(variance * (level + start) / xi**2).real / (k**2 + 0.25)

    return 100 - 100 / math.pi * integrate.quad(integrand, 0, 2000, limit=500)[0]
