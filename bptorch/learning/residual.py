"""The rows whose squares training minimises.

Within the horizon a row is the residual `T sqrt(weight) (dv/dt + Lv + f(v, Dv))`, which has the
units of `u`. A network that does not equal its base at `T` also has rows `v(T) - g`. On a boundary
the rows are what `v` leaves of its condition, times the mass of the contacts with it.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.learning.places import Places
from bptorch.learning.small_network import Jet, SmallNetwork
from bptorch.paths.noise import Noise
from bptorch.problems.model import Model
from bptorch.problems.terms import Place

ENDS, EDGES = 8, 3  # places within the horizon, for each at `T` and each on a boundary


def _f_of(model: Model, unknown: int, place: Place, jets: Sequence[Jet]) -> Tensor:
    """`f(v, Dv)`, finite or not. If autograd cannot follow `f`, it is held fixed."""
    equation = model.merged.equations[unknown]
    u, Du = [jet[0] for jet in jets], [jet[1] for jet in jets]
    try:
        return equation.f(place, u, Du, checked=False)
    except ProblemError:
        u, Du = [v.detach() for v in u], [Dv.detach() for Dv in Du]
        return equation.f(place, u, Du, checked=False)


class Rows(NamedTuple):
    """Some places of one unknown, with all that the networks need there and do not change.

    Attributes:
        factor: on each row.
        g, rate, normal: if `Du . normal + rate u = g` is given there.
    """

    unknown: int
    place: Place
    factor: Tensor
    coefficients: tuple[Tensor, Tensor]
    bases: list[Jet | None]
    g: Tensor | None = None
    rate: Tensor | float = 1.0
    normal: Tensor | None = None

    @property
    def are_residuals(self) -> bool:
        """Whether it is the equation that holds at the places."""
        return self.g is None

    def __call__(
        self, model: Model, networks: Sequence[SmallNetwork], thetas: Sequence[Tensor]
    ) -> Tensor:
        """The rows, for weights of shape `(P,)` or `(n, P)` in each network."""
        jets = [
            network.jet_at(theta, *self.place, self.coefficients, base)
            for network, theta, base in zip(networks, thetas, self.bases, strict=True)
        ]
        v, Dv, generator = jets[self.unknown]
        if self.g is not None:
            flux = 0.0 if self.normal is None else (Dv * self.normal).sum(1)
            return self.factor * (flux + self.rate * v - self.g)
        return self.factor * (generator + _f_of(model, self.unknown, self.place, jets))


def rows_at(
    model: Model,
    networks: Sequence[SmallNetwork],
    found: Sequence[Places],
    part: slice,
    noise: Noise,
) -> list[Rows]:
    """The rows of every unknown at a part of its places. Their squares sum to a mean."""
    result = []
    for unknown, places in enumerate(found):
        rows = functools.partial(_rows, model, networks, noise, unknown)
        t, x, weight = places.t[part], places.x[part], places.weight[part]
        result.append(rows(t, x, model.horizon * weight.sqrt()))
        if networks[unknown].base is None and not model.steady:
            ends = places.ends.roll(part.start // ENDS, 0)[: len(x) // ENDS]
            t, x = model.at_horizon(ends)
            result.append(rows(t, x, torch.ones_like(t), model.g(unknown, x)))
        if places.edge is not None and (boundary := model.equations[unknown].boundary):
            t, x, face, mass = places.edge.part(part.start // EDGES, len(weight) // EDGES)
            is_flux, rate, value = boundary.at(face, t, x)
            factor = torch.where(is_flux > 0, mass / (1 + mass * rate.abs()), min(mass, 1.0) ** 0.5)
            outwards = -is_flux[:, None] * boundary.walls.normal(face, x)
            result.append(rows(t, x, factor, value)._replace(rate=rate, normal=outwards))
    return result


def _rows(
    model: Model,
    networks: Sequence[SmallNetwork],
    noise: Noise,
    unknown: int,
    t: Tensor,
    x: Tensor,
    factor: Tensor,
    g: Tensor | None = None,
) -> Rows:
    """Rows of one unknown, in the units of the first unknown, so that all weigh alike."""
    diffusion = model.equations[unknown].diffusion
    size = networks[unknown].design.scale * networks[0].design.scale ** -1
    bases = [each.base_jet(t, x, diffusion, noise.normal) for each in networks]
    factor = factor / (size * len(x) ** 0.5)
    return Rows(unknown, Place(t, x), factor, diffusion.coefficients(t, x), bases, g)
