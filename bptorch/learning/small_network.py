"""The small network of one unknown, with the exact generator of its output.

With the share `tau` of the time that is left, the base `b(t, x)`, and standardised features `F`,

    v(t, x) = b + scale omega(tau) (N_0 + sum_j N_j F_j),     N = perceptron(times, F).

`omega(0) = 0`, so `v(T) = b(T)`, unless there is no base. The features are `b` itself, and a few
linear and quadratic forms of the standardised `x`, or of its logarithm under geometric motion.

There are few features, so `dv/dt + Lv` is carried forwards through the layers: each unit has its
value, its generator, and its derivatives in the features. By Ito's formula, with the features'
covariance `G = DF sigma sigma^T DF^T`,

    (d/dt + L) phi(y) = phi'(y) (d/dt + L) y + 1/2 phi''(y) (dy/dF) . G (dy/dF).

That costs O(d) for each feature, and has no noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bptorch.diffusions.base import Diffusion
from bptorch.diffusions.volatility import variances
from bptorch.expressions.callables import UserCall
from bptorch.expressions.function import Function, Normals
from bptorch.learning import constants
from bptorch.learning.outline import Outline, standardised
from bptorch.problems.model import FOREVER
from bptorch.problems.surrogate import KnownGenerator, Surrogate

TIMES = 2  # inputs: `tau`, and its logarithm, which resolves a layer at `T`
TERMINAL_LAYER = 0.02  # of the time: the thinnest such layer
BASE_TRACE_DIM = 24  # up to which the trace of the base's Hessian takes every direction
Jet = tuple[Tensor, Tensor, Tensor]  # a value, its gradient, and `d/dt + L` of it


class Design(NamedTuple):
    """All that is fixed before training.

    Attributes:
        centre, spread: `(d,)`, which standardise `x` or its logarithm.
        linear, quadratic: `(d, forms)`, the forms as they are at first.
        trains_forms: whether training changes the linear ones, and the quadratic ones.
        offsets, factors: which standardise the features.
        widths: of the base's kinks; `None` if there is no base.
    """

    horizon: float
    is_logarithmic: bool
    centre: Tensor
    spread: Tensor
    linear: Tensor
    quadratic: Tensor
    trains_forms: tuple[bool, bool]
    offsets: Tensor
    factors: Tensor
    scale: float
    hidden: tuple[int, ...]
    widths: tuple[float, ...] | None

    def z(self, x: Tensor) -> Tensor:
        """The standardised `x`."""
        return standardised(x, self.centre, self.spread, self.is_logarithmic)


class Weights(NamedTuple):
    """The trained numbers. Each has a first axis `n` if every point has a copy of its own."""

    layers: list[tuple[Tensor, Tensor]]
    linear: Tensor
    quadratic: Tensor
    raw_kappa: Tensor


class SmallNetwork(nn.Module, KnownGenerator):
    """`v(t, x)` for one unknown. All that is trained is in the one vector `theta`."""

    def __init__(self, design: Design, base: Function | None) -> None:
        super().__init__()
        self.design = design
        self.base = base
        features = len(design.offsets)
        sizes = [TIMES + features, *design.hidden, 1 + features]
        self.shapes: list[tuple[int, ...]] = []
        for inputs, outputs in zip(sizes, sizes[1:], strict=False):
            self.shapes += [(inputs, outputs), (outputs,)]
        for form, is_trained in zip(
            (design.linear, design.quadratic), design.trains_forms, strict=True
        ):
            self.shapes.append(tuple(form.shape) if is_trained else (0,))
        self.shapes.append((1,))
        size = sum(map(math.prod, self.shapes))
        self.theta = nn.Parameter(design.centre.new_zeros(size), requires_grad=False)
        dim = len(design.centre)
        self.cost = 0.7 + sum(design.hidden) * 2 / (dim + 12)

    def weights(self, theta: Tensor) -> Weights:
        """`theta` of shape `(P,)` or `(n, P)`, by its parts."""
        parts = theta.split([math.prod(shape) for shape in self.shapes], -1)
        *layers, linear, quadratic, raw_kappa = (
            part.reshape(*theta.shape[:-1], *shape)
            for part, shape in zip(parts, self.shapes, strict=True)
        )
        design, forms = self.design, []
        pairs = zip((design.linear, design.quadratic), (linear, quadratic), strict=True)
        for (first, change), is_trained in zip(pairs, design.trains_forms, strict=True):
            forms.append(
                first.to(theta) + change / math.sqrt(len(first)) if is_trained else first.to(theta)
            )
        return Weights(
            list(zip(layers[::2], layers[1::2], strict=True)), forms[0], forms[1], raw_kappa[..., 0]
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`v` at times `(n,)` and places `(n, d)`."""
        design, weights = self.design, self.weights(self.theta.to(x))
        tau, z = 1 - t / design.horizon, design.z(x)
        b = None if self.base is None else self.base.unchecked(t, x).expand(len(x))
        F = self._features(b, z, weights)
        y = torch.cat([_times(tau), F], 1)
        for W, bias in weights.layers[:-1]:
            y = torch.addmm(bias, y, W).tanh()
        N = torch.addmm(weights.layers[-1][1], y, weights.layers[-1][0])
        correction = self._omega(tau, weights)[0] * (N[:, 0] + (N[:, 1:] * F).sum(1))
        return correction if b is None else b + correction

    def jet(self, t: Tensor, x: Tensor, diffusion: Diffusion, normals: Normals) -> Jet:
        base = self.base_jet(t, x, diffusion, normals)
        return self.jet_at(self.theta.to(x), t, x, diffusion.coefficients(t, x), base)

    def base_jet(self, t: Tensor, x: Tensor, diffusion: Diffusion, normals: Normals) -> Jet | None:
        """The jet of the base, which training does not change."""
        if self.base is None:
            return None
        base = self.base
        call = UserCall("terminal", lambda s, y: base.unchecked(s, y).expand(len(y)), ())
        surrogate = Surrogate(call, None, self.design.horizon, diffusion)
        return surrogate.jet(t, x, normals, all_directions_dim=BASE_TRACE_DIM)

    def jet_at(
        self,
        theta: Tensor,
        t: Tensor,
        x: Tensor,
        coefficients: tuple[Tensor, Tensor],
        base: Jet | None,
    ) -> Jet:
        """The jet for any `theta`, of shape `(P,)` or `(n, P)`."""
        weights, tau = self.weights(theta), 1 - t / self.design.horizon
        F, DF, generator_of_F = self._feature_jets(x, coefficients, base, weights)
        sigma = coefficients[1]
        noise = (
            DF @ sigma if sigma.dim() == 3 else DF * (sigma[:, None] if sigma.dim() == 2 else sigma)
        )
        G = noise @ noise.mT

        of_times = _time_slopes(tau) / -self.design.horizon
        first = torch.stack(
            [torch.cat([_times(tau), F], 1), torch.cat([of_times, generator_of_F], 1)], 1
        )
        W, bias = weights.layers[0]
        y, generator = (first @ W).unbind(1)
        y, slopes = y + bias, W[..., TIMES:, :]
        for W, bias in weights.layers[1:]:
            phi = y.tanh()
            phi_prime = 1 - phi * phi  # and phi'' = -2 phi phi'
            variance = (slopes * (G @ slopes)).sum(-2)
            generator = phi_prime * (generator - phi * variance)
            streams = (
                torch.cat([phi[:, None], generator[:, None], slopes * phi_prime[:, None]], 1) @ W
            )
            y, generator, slopes = streams[:, 0] + bias, streams[:, 1], streams[:, 2:]

        # The product rule, for M = N_0 + N . F.
        one_and_F = torch.cat([torch.ones_like(F[:, :1]), F], 1)
        M = (y * one_and_F).sum(1)
        dM_dF = (slopes * one_and_F[:, None]).sum(2) + y[:, 1:]
        covariation = (G * slopes[:, :, 1:]).sum((1, 2))
        of_M = (generator * one_and_F).sum(1) + (y[:, 1:] * generator_of_F).sum(1) + covariation

        omega, omega_prime = self._omega(tau, weights)
        v, Dv = omega * M, ((omega[:, None] * dM_dF)[:, None] @ DF)[:, 0]
        of_v = omega * of_M - omega_prime / self.design.horizon * M
        return (v, Dv, of_v) if base is None else (v + base[0], Dv + base[1], of_v + base[2])

    def _features(self, b: Tensor | None, z: Tensor, weights: Weights) -> Tensor:
        raw = [_form(z, weights.linear), _form(z * z, weights.quadratic)]
        raw += [] if b is None else [b[:, None]]
        return (torch.cat(raw, 1) - self.design.offsets.to(z)) * self.design.factors.to(z)

    def _feature_jets(
        self, x: Tensor, coefficients: tuple[Tensor, Tensor], base: Jet | None, weights: Weights
    ) -> Jet:
        """`F` as `(n, k)`, `DF` as `(n, k, d)`, and `(d/dt + L) F`."""
        design, (mu, sigma) = self.design, coefficients
        z, Dz = design.z(x), 1 / design.spread.to(x)
        variance = variances(sigma)
        if design.is_logarithmic:
            Dz = Dz / x
            mu = mu - variance / (2 * x)
        Lz = (mu * Dz).expand_as(x)
        Dz = Dz.expand_as(x)

        DF = [Dz[:, None] * weights.linear.mT, (2 * z * Dz)[:, None] * weights.quadratic.mT]
        LF = [_form(Lz, weights.linear), _form(2 * z * Lz + variance * Dz * Dz, weights.quadratic)]
        if base is not None:
            DF.append(base[1][:, None])
            LF.append(base[2][:, None])
        F, factors = self._features(base and base[0], z, weights), design.factors.to(x)
        return F, torch.cat(DF, 1) * factors[:, None], torch.cat(LF, 1) * factors

    def _omega(self, tau: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        """`scale (1 + kappa) tau / (tau + kappa)` and its slope; a small `kappa` suits a layer."""
        scale = self.design.scale
        if self.base is None:
            return torch.full_like(tau, scale), torch.zeros_like(tau)
        kappa = (3 * weights.raw_kappa).exp() + TERMINAL_LAYER / 8
        size = scale * (1 + kappa) / (tau + kappa)
        return size * tau, size * kappa / (tau + kappa)


def untrained(found: Outline, normals: Normals) -> SmallNetwork:
    """A small network that equals its base, with random hidden layers.

    For a steady state, the base is shifted to the level that `g` leads to.
    """
    (t, x), end, b, scales = found.place, found.end, found.base, found.scales
    linear, quadratic, nothing = found.forms.linear, found.forms.quadratic, x.new_zeros(0)
    design = Design(
        scales.horizon, scales.is_logarithmic, scales.centre, scales.spread, linear, quadratic,
        found.forms.are_trained, nothing, nothing, found.scale, constants.LAYERS, scales.widths,
    )  # fmt: skip

    z = design.z(torch.cat([x, end]))
    raw = [z @ linear, z.square() @ quadratic]
    if b is not None:
        both = torch.cat([t, torch.full_like(t, scales.horizon)]), torch.cat([x, end])
        raw.append(b.unchecked(*both).expand(len(z))[:, None])
    features = torch.cat(raw, 1)
    sizes = features.std(0)
    factors = torch.where(sizes > 1e-6 * features.mean(0).abs(), 1 / sizes, 0.0)
    # Many forms together should weigh no more than the few features that are known to matter.
    factors[: linear.shape[1]] *= min(1, math.sqrt(2 / max(linear.shape[1], 1)))
    network = SmallNetwork(design._replace(offsets=features.mean(0), factors=factors), b)
    for W, bias in network.weights(network.theta.data).layers[:-1]:
        W.copy_(normals(len(W), W.shape[1]) / math.sqrt(len(W)))
        bias.copy_(normals(1, len(bias))[0] / 4)
    if scales.horizon == FOREVER:
        gap = scales.level - (0.0 if b is None else b.unchecked(t, x).median())
        network.weights(network.theta.data).layers[-1][1][0] = gap / found.scale
    return network


def _form(z: Tensor, matrix: Tensor) -> Tensor:
    return z @ matrix if matrix.dim() == 2 else (z[:, None] @ matrix)[:, 0]


def _times(tau: Tensor) -> Tensor:
    return torch.stack([3 * tau - 1.5, (tau + TERMINAL_LAYER).log() / 2 + 0.6], 1)


def _time_slopes(tau: Tensor) -> Tensor:
    return torch.stack([torch.full_like(tau, 3.0), 0.5 / (tau + TERMINAL_LAYER)], 1)
