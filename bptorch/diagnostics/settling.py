"""The horizon that stands for infinity: the time in which the solution forgets how it began.

A change of `g` reaches `u` through `E[Gamma_T]`, the paths' survival times `exp(int f_u ds)`. That
*memory* is followed leg by leg on a cloud of paths, which is resampled so that it never dies out.
In a system it is a matrix `M`. With the cloud's means, its rate of loss `kappa` at the boundary,
and what flows in from there,

    M' = (f_u - kappa) M,        c' = f(x, c, 0) - kappa c + inflow.

`f_u` is taken at the level `c`, or at a learned surrogate if there is one. The cloud tends to the
principal eigenfunction, so `c` is Kaplan's mean: for a convex `f`, if it blows up then `u` does.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from bptorch.diagnostics import stepping
from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradients, tracking
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.model import Model, Steady
from bptorch.problems.points import Points
from bptorch.problems.steady import require_callables_without_time
from bptorch.problems.surrogate import Surrogate
from bptorch.problems.terms import Place

#: The memory that is left at the horizon: of `g`, and of a learned surrogate's small error.
OF_G, OF_SURROGATE = 1e-6, 1e-3
PATHS, SEED = 512, 0  # the horizon is the same for every seed of a call
FIRST_LEG, GROWTH = 2.0**-14, 4.0
#: In a leg at most: the exponent by which a weight changes, and the change of `f_u` times the time.
EXPONENT, DRIFT_OF_SLOPE = 1.5, 0.5
LONGEST_PUSH = 3.0  # of a leg's drift `f_Du`, over its noise
MOST_LEGS, MOST_STEPS, ENDLESS = 400, 2**13, 1e15
NEARLY_THERE = 0.1  # the memory at which `c` is a good start for a network
LEVELS = 17  # between `c` and a surrogate's mean, at which the stability is tried
NUDGE = 1e-3  # of `c` at first, which may be a level that is steady but not stable


class _Slopes(NamedTuple):
    """One unknown's `f` on its cloud, with its slopes in each `u` and in its own `Du`.

    `f_u` and the `u` at which they were taken are `(n, unknowns)`.
    """

    f: Tensor
    f_u: Tensor
    f_Du: Tensor
    u: Tensor


class _Leg(NamedTuple):
    """One unknown's cloud over a time `h`, and its means.

    Attributes:
        jacobian: its row of `f_u - kappa`.
        loss, rate: `kappa`, and `c'`.
        gain: the size of what a path collects in unit time.
        excess: above 1, the leg was too long.
    """

    h: float
    x: Tensor
    weights: Tensor
    slopes: _Slopes
    jacobian: np.ndarray
    loss: float
    rate: float
    gain: float
    excess: float
    steps: int


def with_long_horizon(model: Model, points: Points, surrogates: Sequence[Surrogate]) -> Model:
    """The model of a steady state, with the horizon that suits these points."""
    with torch.no_grad(), np.errstate(all="ignore"):
        is_learned = bool(surrogates) and all(v.is_learned for v in surrogates)
        if is_learned and all(v.is_marched for v in surrogates):
            return _forgetting(model, _Clouds(model, points, surrogates), OF_SURROGATE)
        clouds = _Clouds(model, points, ())
        from_g = _forgetting(model, clouds, OF_G)
        if surrogates:
            clouds.require_same_state(surrogates)
        if is_learned:
            return _forgetting(model, _Clouds(model, points, surrogates), OF_SURROGATE)
        return from_g


def _forgetting(model: Model, clouds: "_Clouds", aim: float) -> Model:
    """Follow the clouds until their memory is down to the aim."""
    M, time, life, peak, H = np.eye(len(model.equations)), 0.0, 0.0, 0.0, FIRST_LEG
    levels = clouds.c
    for _ in range(MOST_LEGS):
        is_bounded = np.abs([*M.flat, H]).max() < ENDLESS and clouds.has_room
        if clouds.steps > MOST_STEPS or not is_bounded:
            break
        change, excess = clouds.advance(H, M)
        if change is not None:
            levels = clouds.c if _norm(M) > NEARLY_THERE else levels
            time, life, M = time + H, life + H * min(_norm(M + change @ M) / 2, 1), change @ M
            remembered = np.abs(M) @ clouds.sizes(time / -math.log(aim))
            peak = np.maximum(peak, remembered)
            memory = float(max(_norm(M), *np.nan_to_num(remembered / peak / math.e)))
            if memory <= aim:
                steady = Steady(float(max(life, time / -math.log(memory))), tuple(levels.tolist()))
                if aim == OF_G:
                    steady = steady._replace(tails=tuple((2 * remembered).tolist()))
                else:
                    steady = steady._replace(memory=memory)
                return model.with_horizon(2 ** (math.ceil(8 * math.log2(time)) / 8), steady)
        H = min(H * _factor(excess), max(clouds.longest))
    raise _refusal(_norm(M), clouds.steps)


def _factor(excess: float) -> float:
    """The factor on the length of the next leg, after one that had this excess."""
    return min(max(0.7 / (excess + 1e-9), 1 / GROWTH), GROWTH)


def _norm(M: np.ndarray) -> float:
    return float(np.abs(M).sum(1).max())


def _refusal(memory: float, steps: int) -> ProblemError:
    if not memory < 2:
        cause = "the solution grows without end, since f adds more than the boundary takes away"
    elif memory < 0.99 and steps > MOST_STEPS:
        cause = f"the paths live for over {MOST_STEPS:,} steps"
    else:
        cause = (
            "the paths have no way out, or a source grows faster than they decay. They must end at "
            "a boundary that has values or a rate, or by a discount in f, such as -0.1 * u"
        )
    return ProblemError(f"No steady state was found: {cause}. Give a finite horizon.")


class _Clouds:
    """A cloud of paths for each unknown.

    Attributes:
        longest: for each, the next leg. One that is soon absorbed takes shorter legs than the rest.
    """

    def __init__(self, model: Model, points: Points, surrogates: Sequence[Surrogate]) -> None:
        equations = tuple(each.with_dates(None) for each in model.merged.equations)
        self._model, self._surrogates = dataclasses.replace(model, equations=equations), surrogates
        self._noise = Noise(SEED, (Purpose.SETTLING,), points.x)
        self._x = [_starts(model, unknown, points) for unknown in model.unknowns]
        self._gains, self._losses = np.zeros(len(equations)), [0.0 for _ in equations]
        self.longest, self.steps = [FIRST_LEG for _ in equations], 0
        g = np.array([float(model.g(k, x).mean()) for k, x in enumerate(self._x)])
        self.c = g + NUDGE * np.where(g, g, 1.0)
        if not any(e.absorbs or e.reads for e in equations):
            raise _refusal(1.0, 0)

    @property
    def has_room(self) -> bool:
        """Whether the dtype can hold the squares of the levels."""
        return bool(np.abs(self.c).max() < math.sqrt(torch.finfo(self._x[0].dtype).max))

    def advance(self, H: float, M: np.ndarray) -> tuple[np.ndarray | None, float]:
        """The factor on `M` over this time, or `None` if it is too long; and by how much it is."""
        legs = [self._leg(k, min(H, self.longest[k])) for k in self._model.unknowns]
        self.longest = [each.h * _factor(each.excess) for each in legs]
        if not all(each.excess <= 1 for each in legs):
            return None, 0.0
        self.steps += sum(each.steps for each in legs)

        # Euler's exponential method, which is exact for a linear equation.
        J, count = np.stack([each.jacobian for each in legs]), len(legs)
        augmented = np.zeros((count + 1, count + 1))
        rates = np.array([each.rate for each in legs])
        unit = max(H * np.abs(rates).max(), 1.0)
        augmented[:count] = np.column_stack([J, rates / unit])
        exponential = expm(np.nan_to_num(H * augmented, nan=ENDLESS).clip(-ENDLESS, ENDLESS))
        change = exponential[:count, :count]
        c = self.c if self._surrogates else self.c + unit * exponential[:count, count]
        excesses = [abs(np.log(_norm(change @ M) / _norm(M))) / EXPONENT]
        for k, leg in enumerate(legs):
            before = _cut(leg.slopes.f_u, k, leg.h)
            after = _cut(self._slopes(k, leg.x, c).f_u, k, leg.h)
            drift = float(leg.weights @ (after - before).abs().sum(1))
            excesses.append(drift * H / (1 + H * max(-J[k, k], 0)) / DRIFT_OF_SLOPE)
        excess = float(np.nan_to_num(excesses, nan=math.inf).max())
        if excess > 1:
            return None, excess
        self._losses = [each.loss for each in legs]
        self.c, self._gains = c, np.array([each.gain for each in legs])
        self._x = [each.x[_resampled(each.weights, self._noise)] for each in legs]
        return change, excess

    def require_same_state(self, surrogates: Sequence[Surrogate]) -> None:
        """Refuse surrogates that an unstable level parts from where `g` has led."""
        pairs = zip(surrogates, self._x, strict=True)
        means = np.array([float(v.value(0 * x[:, 0], x).mean()) for v, x in pairs])
        for c in np.linspace(self.c, means, LEVELS):
            rows = [self._slopes(k, x, c).f_u.mean(0).cpu().numpy() for k, x in enumerate(self._x)]
            J = np.nan_to_num(np.stack(rows)) - np.diag(self._losses)
            if np.linalg.eigvals(J).real.max() > 0:
                raise ProblemError(
                    "The surrogate is near another steady state than the one that g leads to, or "
                    "near one that is not stable. Give a closer surrogate, or another g."
                )

    def sizes(self, life: float) -> np.ndarray:
        """About `|u| + |g|` on each cloud, where paths have this life before them."""
        if self._surrogates:
            pairs = zip(self._surrogates, self._x, strict=True)
            return np.array([float(v.value(0 * x[:, 0], x).abs().mean()) for v, x in pairs])
        g = [float(self._model.g(k, x).abs().mean()) for k, x in enumerate(self._x)]
        return np.asarray(g + np.abs(self.c) + life * self._gains)

    def _leg(self, unknown: int, h: float) -> _Leg:
        x, equation = self._x[unknown], self._model.equations[unknown]
        start, slopes = Points(torch.full_like(x[:, 0], h), x), self._slopes(unknown, x, self.c)
        require_callables_without_time(self._model, unknown, x)
        push, theta = None, 0.0
        if slopes.f_Du.any() and equation.diffusion.can_be_pushed:
            push = slopes.f_Du
            diffusion = equation.diffusion.copy_with(is_degenerate=True)  # which it may be
            theta = float(diffusion.in_noise_units(0 * x[:, 0], x, push).square().mean())
        model = stepping.settled(self._model.with_horizon(h, None), start, SEED, only=unknown)
        steps = model.equations[unknown].steps
        path = Kernel(model, self._noise, x).advance(unknown, start, push=push, rate=0.0)
        taken = math.ceil(h / min(steps.longest, steps.at_walls))

        survival, a = path.if_alive(torch.ones_like(slopes.f)), _cut(slopes.f_u, unknown, h)
        a = a[:, unknown]
        weights = survival.abs() * (h * (a - a.max())).exp()
        kappa = -np.log(float(survival.mean())) / h
        jacobian = slopes.f_u.mean(0).cpu().double().numpy()
        jacobian[unknown] = float(a.max()) + np.log(float(weights.mean())) / h

        mean_time_inside = float(-np.expm1(-kappa * h) / kappa) if kappa else h
        inflow = path.with_boundary(torch.zeros_like(a)) / mean_time_inside
        rate = float((slopes.f + inflow).mean()) - kappa * self.c[unknown]
        source = slopes.f - (slopes.f_u * slopes.u).sum(1)
        gain = float(source.abs().mean() + inflow.abs().mean())
        excess = max(abs(kappa) * h / EXPONENT, theta * h / LONGEST_PUSH**2)
        weights = weights / weights.sum()
        return _Leg(h, path.position, weights, slopes, jacobian, kappa, rate, gain, excess, taken)

    def _slopes(self, unknown: int, x: Tensor, c: np.ndarray) -> _Slopes:
        """`f` and its slopes at the levels `c`. Slopes that autograd cannot find are 0."""
        t, equation = torch.zeros_like(x[:, 0]), self._model.equations[unknown]
        jets = [(t + float(level), torch.zeros_like(x)) for level in c]
        needed = {unknown, *(child.unknown for child in equation.reads)}
        for k in needed if self._surrogates else ():
            jets[k] = self._surrogates[k].value_and_gradient(t, x)
        u, Du = torch.stack([each for each, _ in jets], 1), [each for _, each in jets]

        def f_at(values: Tensor, own: Tensor) -> Tensor:
            slopes = [*Du[:unknown], own, *Du[unknown + 1 :]]
            return equation.f(
                Place(t.clone(), x.clone()), values.unbind(1), slopes, False, self._noise.normal
            )

        found: Sequence[Tensor] = torch.zeros_like(u), torch.zeros_like(x)
        with contextlib.suppress(RuntimeError, ProblemError), tracking(u, Du[unknown]) as variables:
            found = gradients(f_at(*variables), variables, create_graph=False)
        f_u, f_Du = (each.nan_to_num(0.0, 0.0, 0.0) for each in found)
        return _Slopes(f_at(u, Du[unknown]), f_u, f_Du, u)


def _cut(f_u: Tensor, unknown: int, h: float) -> Tensor:
    """`f_u`, with the unknown's own decay cut to the range that a leg of length `h` can show."""
    own = f_u[:, unknown].clamp_min(f_u[:, unknown].max() - EXPONENT / h)
    return torch.cat([f_u[:, :unknown], own[:, None], f_u[:, unknown + 1 :]], 1)


def _starts(model: Model, unknown: int, points: Points) -> Tensor:
    """Some of the points, but for any from which paths end at once."""
    x, boundary = points.spread(PATHS).x, model.equations[unknown].boundary
    if boundary and boundary.stops:
        inside = x[~boundary.is_held_at(x)]
        x = inside if len(inside) else boundary.geometry.inner_line(x[0].cpu().double())[1:].to(x)
    return x.repeat(math.ceil(PATHS / len(x)), 1)[:PATHS]


def _resampled(weights: Tensor, noise: Noise) -> Tensor:
    """The rows that systematic resampling picks."""
    count = len(weights)
    targets = (torch.arange(count, device=weights.device) + noise.uniform(1)) / count
    sums = weights.cumsum(0)
    return torch.searchsorted(sums, targets * sums[-1]).clamp_max(count - 1)
