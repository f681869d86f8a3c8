"""Seeded random problems with manufactured solutions, for calibration.

Each has a ridge variable `z = w . y`, where `y` is `x / length`, or `log(x / length)` under
geometric motion. So `z` is Gaussian, with `dz = (pull (centre - z) + speed) dt + spread dB`, and

    u = scale (offset + wave(t, z) + payoff(t, z) + ramp(t))

has closed forms for all its derivatives. `payoff` is the mean of a kinked or jumping function of
`z_T`, and `ramp` is the integral of a pulse. `f` is a sum of random terms, less their values at
that solution, less what the linear part of the equation leaves over.
"""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import bptorch as bp

# Each term of `f` in the scaled solution `U`, its slope `S` in `z`, and `Q` for the square of the
# whole gradient; and its weight in a problem's strength.
TERMS = {
    "U": 0.5,
    "sin(z) * U": 1.0,
    "U^2": 2.0,
    "U^3": 3.0,
    "S": 1.5,
    "U * S": 2.0,
    "S^2": 3.0,
    "Q": 3.0,
}
# The same for terms that are no polynomials: smooth ones, and kinks that the solution crosses.
OTHER_TERMS = {
    "sin(3 * U)": 2.0,
    "U / (1 + U^2)": 0.7,
    "exp(-U^2)": 0.7,
    "max(U, 0)": 0.7,
    "abs(U - sin(z) / 2)": 1.0,
    "min(1, 4 * U^2)": 2.0,
    "abs(S)": 1.5,
    "max(S - U, 0)": 1.5,
    "tanh(U * S)": 1.5,
    "sqrt(1 + Q)": 1.5,
}
HIDDEN = ("needle", "far step")
WEAK, STRONG = (0.03, 0.5), (0.5, 3.0)  # the sum of the weighted coefficients, times T


class RandomProblem(NamedTuple):
    """A problem, what it is made of, and whether it is weak enough for a finite variance."""

    problem: bp.Problem
    label: str
    is_benign: bool
    length: float
    is_geometric: bool
    reach: float = math.inf  # of the points from the start, in `y`
    is_nonnegative: bool = False
    least: float = -math.inf  # of each coordinate of the points, in `y`

    def points(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Random `x` around the start, and times in the first half of the horizon."""
        y = 0.5 * rng.standard_normal((count, self.problem.dim))
        y *= np.minimum(self.reach / np.linalg.norm(y, axis=1, keepdims=True), 1)
        y = np.maximum(y, self.least)
        span = self.problem.horizon if self.problem.horizon < math.inf else 0.0
        return self.position(y), span * rng.uniform(0, 0.5, count)

    def position(self, y: np.ndarray) -> np.ndarray:
        """`x`, for a `y` that moves by about 1 over the horizon."""
        y = np.abs(y) if self.is_nonnegative else y
        return self.length * (np.exp(y / 4) if self.is_geometric else y)

    def in_a_domain(self, rng: np.random.Generator, size: float = 1.0) -> "RandomProblem":
        """With its solution as the values on a box or a ball, which many of the paths meet.

        If its `size` is small, they all meet it long before the horizon.
        """
        dim = self.problem.dim
        domain: bp.Box | bp.Ball
        if dim > 1 and not self.is_geometric and rng.uniform() < 0.4:
            reach = size * math.sqrt(dim) * rng.uniform(0.8, 1.2)
            domain = bp.Ball(self.length * reach)
        else:
            sides = size * rng.uniform(0.7, 2, (2, dim))
            sides[:, 1:][rng.uniform(size=(2, dim - 1)) > 2 / dim] = math.inf
            domain, reach = bp.Box(*self.position(sides * [[-1], [1]])), sides.min()
        problem = dataclasses.replace(self.problem, domain=domain, boundary=self.problem.exact)
        label = f"{'small ' * (size < 1)}{type(domain).__name__.lower()}, {self.label}"
        return self._replace(problem=problem, label=label, reach=0.99 * reach)

    def by_euler(self) -> "RandomProblem":
        """With the same coefficients under Euler's scheme, which chooses its own steps."""
        old = self.problem.diffusion
        params = dict(self.problem.params or {})
        if isinstance(old, bp.GeometricBrownian):
            params |= {"growth": old.drift, "volatility": old.volatility}
            new = bp.Euler("growth * x", "volatility * x")
        elif isinstance(old, bp.OrnsteinUhlenbeck):
            new = bp.Euler(f"{-old.rate!r} * x", old.sigma)
        else:
            new = bp.Euler(old.drift, old.sigma)
        problem = dataclasses.replace(self.problem, diffusion=new, params=params)
        return self._replace(problem=problem)

    def with_jumps(self, rng: np.random.Generator, is_upwards: bool = False) -> "RandomProblem":
        """A smooth one with normal jumps of `y`, whose rate is constant, tiny or varies.

        Jumps that are `is_upwards` have a fixed size, and raise every coordinate.
        """
        old, params = self.problem, dict(self.problem.params or {})
        unit = 1 / 4 if self.is_geometric else 1.0
        mean, deviation = unit * rng.normal(0, 0.4, old.dim), unit * rng.uniform(0, 0.7, old.dim)
        if is_upwards:
            mean, deviation = np.abs(mean), 0 * deviation
        often = _log_uniform(rng, 0.2, 4) / old.horizon
        rate = str(rng.choice([f"{often!r}", f"{often / 100!r}", f"{often!r} * (1 + sin(z + t))"]))
        rate = "rates * " + (rate if params["b"] else rate.replace(" + t", ""))
        w = np.array(params["w"])
        shift, spread = float(w @ mean), float(np.linalg.norm(w * deviation))
        after = f"exp(-(k * {spread!r})^2 / 2) * sin(phase + k * {shift!r})"
        f = f"{old.nonlinearity} - scale * ({rate}) * A * ({after} - sin(phase))"
        jump = NormalJump(tuple(mean), tuple(deviation), self.length, self.is_geometric)
        diffusion = bp.Jumps(old.diffusion, rate, jump)
        problem = dataclasses.replace(old, diffusion=diffusion, nonlinearity=f)
        return self._replace(problem=problem, label=f"jumps at {rate}, {self.label}")

    def by_roots(self, rng: np.random.Generator) -> "RandomProblem":
        """A smooth one under `SquareRoot`, or in two dimensions `Heston`. It may well reach 0."""
        old, T = self.problem, self.problem.horizon
        w = np.array((old.params or {})["w"]) / (4 if self.is_geometric else 1)
        params = {**(old.params or {}), "L": 1.0, "dx": 1.0, "z": "dot(w, x)", "w": w.tolist()}
        rate, mean = rng.uniform(0.2, 3) / T, rng.uniform(0.2, 1)
        sigma, rho = rng.uniform(0.3, 1.5) / math.sqrt(T), rng.uniform(-0.9, 0.5)
        diffusion: bp.Diffusion = bp.SquareRoot(rate, mean, sigma)
        params["speed"] = f"{rate!r} * dot(w, {mean!r} - x)"
        params["variance"] = f"{sigma**2!r} * dot(w^2, x)"
        name = "square root"
        if old.dim == 2 and T < 1:
            name, diffusion = "heston", bp.Heston(0.1, rate, mean, sigma, rho)
            params["speed"] = f"w[0] * 0.1 * x[0] + w[1] * {rate!r} * ({mean!r} - x[1])"
            a, b = "w[0] * x[0]", f"w[1] * {sigma!r}"
            params["variance"] = f"x[1] * (({a})^2 + 2 * {rho!r} * {a} * {b} + ({b})^2)"
        problem = dataclasses.replace(old, diffusion=diffusion, params=params, x0=0.5)
        label = f"{name}, {self.label.partition(', ')[2]}"
        return RandomProblem(problem, label, self.is_benign, 1.0, False, is_nonnegative=True)

    def with_events(self, rng: np.random.Generator) -> "RandomProblem":
        """A smooth one with dates, on which `y` moves and `u` is scaled by a factor that jumps.

        What that would change in `u` is paid back on the date.
        """
        old, params = self.problem, dict(self.problem.params or {})
        step = np.abs(rng.normal(0, 0.3, old.dim)) / (4 if self.is_geometric else 1)
        params["hop"] = (np.exp(step) if self.is_geometric else self.length * step).tolist()
        rise = f"A * (sin(phase + k * {float(np.array(params['w']) @ step)!r}) - sin(phase))"
        beta = f"where(sin(3 * z) > 0, {rng.uniform(0.5, 1.2)!r}, {rng.uniform(-0.3, 0.8)!r})"
        times = old.horizon * rng.choice([0.25, 0.5, *rng.uniform(size=6), 1], rng.integers(1, 6))
        value = f"scale * solution + rates * {beta} * (u - scale * (solution + {rise}))"
        event = bp.Event(times, value, "x * hop" if self.is_geometric else "x + hop")
        problem = dataclasses.replace(old, params=params, events=[*(old.events or ()), event])
        return self._replace(problem=problem, label=f"events, {self.label}")

    def with_exercise(self, rng: np.random.Generator) -> "RandomProblem":
        """A smooth one with a right on one date, which is used where `sin(phase)` is positive.

        After the date, `u` is less by `c max(sin(phase), 0)^3`.
        """
        old, params = self.problem, dict(self.problem.params or {})
        date, sign = old.horizon * rng.uniform(0.55, 0.9), int(rng.choice([-1, 1]))
        params |= {"lost": f"{0.2 * sign} * (t > {date!r})", "up": "max(sin(phase), 0)"}
        params["smooth"] += " - lost * up^3"
        params["slope"] += " - lost * 3 * k * up^2 * cos(phase)"
        bend = "k^2 * (6 * up * cos(phase)^2 - 3 * up^3)"
        f = f"lost * (speed * 3 * k * up^2 * cos(phase) + variance / 2 * {bend})"
        payoff = f"scale * (solution - {0.3 * sign} * max(-sin(phase), 0))"
        events = [bp.Exercise(payoff, [date], minimise=sign < 0), *(old.events or ())]
        f = f"{old.nonlinearity} + scale * {f}"
        problem = dataclasses.replace(old, nonlinearity=f, params=params, events=events)
        return self._replace(problem=problem, label=f"exercise, {self.label}")

    def with_idle_right(self, times: list[float] | None) -> "RandomProblem":
        """With a right that adds nothing: its payoff touches `u` where `sin(phase)` is positive."""
        right = bp.Exercise("scale * (solution - 0.3 * max(-sin(phase), 0))", times)
        problem = dataclasses.replace(self.problem, events=[right, *(self.problem.events or ())])
        return self._replace(problem=problem, label=f"idle right, {self.label}")

    def as_system(self) -> "RandomProblem":
        """With a second unknown `v = 2 u`. The equation of each reads the value of the other."""
        old = self.problem

        def twice(entry: Any) -> Any:
            if isinstance(entry, bp.Faces):
                return bp.Faces(twice(entry.low), twice(entry.high))
            if isinstance(entry, list | tuple):
                return [*map(twice, entry)]
            if isinstance(entry, bp.Flux):
                return bp.Flux(twice(entry.value), entry.rate)
            return entry if entry == "periodic" else f"2 * ({entry})"

        def both(entry: Any) -> dict[str, Any] | None:
            return None if entry is None else {"u": entry, "v": twice(entry)}

        def for_both(event: bp.Event | bp.Exercise) -> bp.Event | bp.Exercise:
            if isinstance(event, bp.Exercise):
                return dataclasses.replace(event, payoff=both(event.payoff))
            of_v = re.sub(r"\bu\b", "(v / 2)", event.value)
            return dataclasses.replace(event, value={"u": event.value, "v": f"2 * ({of_v})"})

        f = str(old.nonlinearity)
        of_u, of_v = re.sub(r"\bu\b", "(v / 2)", f), re.sub(r"\bDu\b", "(Dv / 2)", f)
        problem = dataclasses.replace(
            old,
            nonlinearity={"u": of_u, "v": f"2 * ({of_v})"},
            terminal=both(old.terminal),
            exact=both(old.exact),
            boundary=both(old.boundary),
            events=[*map(for_both, old.events or ())],
        )
        return self._replace(problem=problem, label=f"system, {self.label}")


@dataclass(frozen=True)
class NormalJump:
    """Of `y`, with a mean and a deviation for each coordinate."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    length: float
    is_geometric: bool

    def __call__(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        step = x.new_tensor(self.mean) + x.new_tensor(self.deviation) * z
        return x * step.exp() if self.is_geometric else x + self.length * step


@dataclass(frozen=True)
class Payoff:
    """`E[h(z_T) | z_t]` or its slope in `z`, for each kind of `h`."""

    kind: str
    is_slope: bool
    strike: float
    ridge: "Ridge"
    width: float = 0.0  # of a needle, which has an area of 1
    height: float = 1.0

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        mean, deviation, decay = self.ridge.law_at_horizon(t, x)
        deviation = (deviation**2 + self.width**2).sqrt() if self.width else deviation
        d = (mean - self.strike) / deviation
        density = torch.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        if self.kind == "call":
            value, slope = deviation * (d * torch.special.ndtr(d) + density), torch.special.ndtr(d)
        elif self.kind in ("step", "far step"):
            value, slope = torch.special.erfc(-d / math.sqrt(2)) / 2, density / deviation
        elif self.kind == "needle":
            value, slope = density / deviation, -d * density / deviation**2
        else:
            value = slope = torch.exp(self.strike * mean + (self.strike * deviation) ** 2 / 2)
            slope = self.strike * slope
        return self.height * (slope * decay if self.is_slope else value)


@dataclass(frozen=True)
class Ridge:
    """The law of `z`."""

    w: tuple[float, ...]
    length: float
    is_geometric: bool
    horizon: float
    pull: float
    speed: float
    spread: float

    def law_at_horizon(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and deviation of `z_T`, and the mean's slope in `z`."""
        y = (x / self.length).log() if self.is_geometric else x / self.length
        z = y @ x.new_tensor(self.w)
        r = (self.horizon - t).clamp_min(1e-12)
        if not self.pull:
            return z + self.speed * r, self.spread * r.sqrt(), torch.ones_like(r)
        decay = torch.exp(-self.pull * r)
        variance = -torch.expm1(-2 * self.pull * r) / (2 * self.pull)
        return z * decay, self.spread * variance.sqrt(), decay


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _motion(rng: np.random.Generator, dim: int, horizon: float) -> tuple[str, Any, Ridge]:
    """A diffusion under which `z` spreads by about 1 over the horizon."""
    kind = str(rng.choice(["brownian", "matrix", "ou", "geometric", "frozen"]))
    length = _log_uniform(rng, 1e-2, 1e2)
    sigma = rng.uniform(0.6, 1.4, dim) / math.sqrt(horizon)
    w = rng.standard_normal(dim)
    w *= rng.uniform(0.5, 1.2) / np.linalg.norm(w)
    pull, drift = 0.0, rng.normal(0, 0.3, dim) / horizon
    diffusion: bp.Diffusion
    if kind == "geometric":
        sigma, drift, w = sigma / 4, drift / 4, 4 * w
        diffusion = bp.GeometricBrownian(drift + sigma**2 / 2, sigma)
    elif kind == "ou":
        pull = rng.uniform(0.3, 2) / horizon
        diffusion = bp.OrnsteinUhlenbeck(pull, 0, length * sigma)
    elif kind == "frozen":
        pull = rng.uniform(0.05, 0.3) / horizon / math.sqrt(dim)
        diffusion = bp.FrozenDrift(f"{-pull!r} * x", length * sigma)
    matrix = np.diag(sigma)
    if kind == "matrix":
        matrix = matrix @ (np.eye(dim) + 0.3 * rng.standard_normal((dim, dim)) / math.sqrt(dim))
    if kind in ("brownian", "matrix"):
        diffusion = bp.Brownian(length * (matrix if kind == "matrix" else sigma), length * drift)
    speed, spread = 0.0 if pull else float(w @ drift), float(np.linalg.norm(w @ matrix))
    return (
        kind,
        diffusion,
        Ridge(tuple(w), length, kind == "geometric", horizon, pull, speed, spread),
    )


def random_problem(
    seed: int,
    is_polynomial: bool = True,
    hidden: str = "",
    is_smooth: bool = False,
    is_still: bool = False,
) -> RandomProblem:
    """The problem of this seed. Three in four are benign.

    With one of the `HIDDEN` payoffs it is linear, and few paths meet what carries much of `u`.
    One that `is_smooth` has no payoff and few dimensions, and can be given any other process.
    In one that `is_still`, nothing depends on the time.
    """
    rng = np.random.default_rng(seed)
    dim, horizon = int(rng.choice([1, 1, 2, 3, 5, 10, 30])), _log_uniform(rng, 0.05, 5)
    dim = {10: 2, 30: 2}.get(dim, dim) if is_smooth else dim
    is_benign = rng.uniform() < 0.75
    kind, diffusion, ridge = _motion(rng, dim, horizon)
    payoff = str(rng.choice(["none", "none", "call", "step", "exponential"]))
    payoff = "none" if is_smooth else payoff
    pulse = str(rng.choice(["none", "none", "none", "source", "rate"]))
    pulse = "none" if is_still else pulse
    if payoff == "exponential":
        strike = rng.uniform(0.2, 0.5) if is_benign else rng.uniform(0.5, 2.5)
    else:
        strike = rng.uniform(-1, 1) if is_benign else rng.uniform(0, 3)
    width = horizon * _log_uniform(rng, 1e-3, 3e-2)
    thickness, height = 0.0, 1.0
    if hidden == "needle":
        payoff, is_benign, thickness = hidden, False, _log_uniform(rng, 1e-6, 1e-2)
    elif hidden == "far step":
        start = torch.full((1, dim), ridge.length * ridge.is_geometric, dtype=torch.float64)
        mean, deviation, _ = map(float, ridge.law_at_horizon(torch.zeros(1), start))
        distance = rng.uniform(2.5, 7)
        payoff, is_benign, strike = hidden, False, mean + distance * deviation
        height = 2 / math.erfc(distance / math.sqrt(2))
    shape = strike, ridge, thickness, height

    params: dict[str, Any] = {
        "scale": _log_uniform(rng, 1e-3, 1e4),
        "rates": 1.0,  # on those of jumps and fluxes, and on events' factors. `u` does not read it
        "L": ridge.length,
        "w": list(ridge.w),
        "K": strike,
        "z": "dot(w, log(x / L))" if ridge.is_geometric else "dot(w, x) / L",
        # What multiplies `Du` to give the gradient in `y`.
        "dx": "x" if ridge.is_geometric else "L",
        "k": rng.uniform(0.5, 2),
        "b": rng.uniform(-0.5, 0.5) / horizon,
        "A": f"{rng.uniform(0.2, 0.7)!r} * exp(b * (T - t))",
        "phase": f"k * z + {rng.uniform(0, 2 * math.pi)!r}",
        "begins": rng.uniform(0, horizon - width),
        "width": width,
        "pulse": "(begins < t < begins + width) / width",
        "height": rng.uniform(-0.6, 0.6) if pulse != "none" else 0.0,
        "payoff": 0.0 if payoff == "none" else Payoff(payoff, False, *shape),
        "payoff_slope": 0.0 if payoff == "none" else Payoff(payoff, True, *shape),
        "smooth": f"{rng.uniform(-0.5, 0.5)!r} + A * sin(phase)",
        "solution": "smooth + payoff / 2",
        "slope": "A * k * cos(phase) + payoff_slope / 2",
    }
    if is_still:
        params |= {"b": 0.0, "A": params["A"].partition(" ")[0]}
    # Less `dv/dt + Lv` of the smooth part; the payoff's is 0.
    params |= {"speed": f"{ridge.speed!r} - {ridge.pull!r} * z", "variance": ridge.spread**2}
    f = "b * A * sin(phase) - speed * A * k * cos(phase) + variance / 2 * k^2 * A * sin(phase)"
    if pulse == "source":
        params["solution"] += " + height * min(max((begins + width - t) / width, 0), 1)"
        f += " + height * pulse"
    elif pulse == "rate":
        f += " + height * pulse * (u / scale - solution)"

    names = _terms(rng, payoff)
    if not (is_polynomial or hidden):
        names = [*names[1:], *_other_terms(rng, payoff)]
    strength = _log_uniform(rng, *(WEAK if is_benign else STRONG))
    for name, share in zip(names, rng.dirichlet(np.ones(len(names))), strict=True):
        c = rng.choice([-1, 1]) * strength * share / (TERMS | OTHER_TERMS)[name] / horizon
        f += f" + {float(c)!r} * ({_spelt_out(name, False)} - {_spelt_out(name, True)})"

    final = {"call": "max(z - K, 0)", "step": "(z > K)", "exponential": "exp(K * z)"}
    final["far step"] = f"{height!r} * (z > K)"
    final["needle"] = f"exp(-((z - K) / {thickness!r})^2 / 2) / {thickness!r} / sqrt(2 * pi)"
    problem = bp.Problem(
        dim,
        horizon,
        diffusion,
        f"scale * ({f})",
        f"scale * (smooth + {final.get(payoff, '0')} / 2)",
        params=params,
        x0=ridge.length if ridge.is_geometric else 0.0,
        exact="scale * solution",
    )
    label = f"{kind}, d = {dim}, payoff {payoff}, pulse {pulse}, {' + '.join(names)}"
    return RandomProblem(problem, label, is_benign, ridge.length, ridge.is_geometric)


def _terms(rng: np.random.Generator, payoff: str) -> list[str]:
    """One to three terms. The slope of a step, and a power of an exponential, have no variance."""
    names = list(TERMS)
    if payoff == "step":
        names = [name for name in names if "S" not in name and "Q" not in name]
    elif payoff == "exponential":
        names = ["U", "sin(z) * U", "S"]
    elif payoff in HIDDEN:
        return [str(rng.choice(["U", "sin(z) * U"]))]
    return [str(name) for name in rng.choice(names, rng.integers(1, 4), replace=False)]


def _other_terms(rng: np.random.Generator, payoff: str) -> list[str]:
    names = [name for name in OTHER_TERMS if payoff != "step" or not {"S", "Q"} & set(name)]
    return [str(name) for name in rng.choice(names, rng.integers(1, 3), replace=False)]


def _spelt_out(term: str, at_solution: bool) -> str:
    if at_solution:
        meanings = {"U": "solution", "S": "slope", "Q": "slope^2"}
    else:
        meanings = {
            "U": "(u / scale)",
            "S": "(dot(w * dx, Du) / norm2(w) / scale)",
            "Q": "(norm2(dx * Du) / norm2(w) / scale^2)",
        }
    return "".join(meanings.get(character, character) for character in term)
