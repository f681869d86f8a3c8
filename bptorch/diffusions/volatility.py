"""Products with `sigma`, at O(d) a particle unless it is a full matrix.

The number of axes tells the form. A `sigma` of up to two axes is a diagonal, and broadcasts to
`(n, d)`. One of three axes is full: `(n, d, m)`, or `(1, d, m)` if all particles share it. The
vectors `z` are the rows of an `(n, m)` tensor.
"""

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions import field as fields
from bptorch.expressions.field import Shape
from bptorch.expressions.function import Function

# A singular value under this many epsilons of the largest cannot be told from rounding.
SINGULAR_EPSILONS = 10
SINGULAR = (
    "sigma is singular, and a gradient term or gradient=True needs its inverse. "
    "Give every coordinate some noise of its own, or drop the gradient."
)


def vector_shapes(dim: int) -> list[Shape]:
    """The shapes that a drift may have."""
    return [(), (dim,)]


def sigma_shapes(dim: int) -> list[Shape]:
    """The shapes that `sigma` may have."""
    return [(), (dim,), (dim, dim)]


def noise_columns(sigma: Tensor, x: Tensor) -> int:
    """`m`, the number of Brownian motions that `sigma` acts on."""
    return sigma.shape[2] if sigma.dim() == 3 else x.shape[1]


def broadcastable(function: Function, t: Tensor, x: Tensor) -> Tensor:
    """A drift's or `sigma`'s values: three axes for a matrix, else broadcastable to `(n, d)`."""
    values = function(t, x)
    rank = len(function.field.shape)
    if function.field.varies:
        return values if rank else values[:, None]
    return values[None] if rank == 2 else values


def times(sigma: Tensor, z: Tensor) -> Tensor:
    """`sigma z` for each row of `z`."""
    if sigma.dim() < 3:
        return sigma * z
    if len(sigma) == 1:
        return z @ sigma[0].mT
    return (sigma @ z[..., None])[..., 0]


def transposed(sigma: Tensor) -> Tensor:
    """`sigma^T`."""
    return sigma.mT if sigma.dim() == 3 else sigma


def solve_transposed(sigma: Tensor, z: Tensor) -> Tensor:
    """`sigma^-T z` for each row of `z`; not finite where `sigma` is singular."""
    if sigma.dim() < 3:
        return z / sigma
    if len(sigma) == 1:
        return torch.linalg.solve_ex(sigma[0].mT, z.mT)[0].mT
    result: Tensor = torch.linalg.solve_ex(sigma.mT, z[..., None])[0][..., 0]
    return result


def is_singular(sigma: Tensor) -> bool:
    """Whether any of the matrices has no inverse that its dtype can resolve."""
    if sigma.dim() < 3:
        return bool((sigma == 0).any())
    if sigma.shape[1] != sigma.shape[2]:
        return True
    rows = sigma.detach().cpu().double()
    # Rows of length 1, so that the units of the coordinates do not matter.
    unit_rows = rows / rows.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    values = torch.linalg.svdvals(unit_rows)
    resolution = SINGULAR_EPSILONS * torch.finfo(sigma.dtype).eps
    return bool((values[:, -1] <= resolution * values[:, 0]).any())


class ConstantVolatility:
    """A `sigma` that does not depend on `(t, x)`: a number, a diagonal or a matrix (`rank` 0 to 2).

    For standard normals `z`, it gives the Gaussian step `mean + spread * sigma z` and the gradient
    weight `scale * sigma^-T z`. For Brownian motion over a time `dt`, `spread` is `sqrt(dt)` and
    `scale` is `1 / sqrt(dt)`.
    """

    def __init__(self, sigma: Function) -> None:
        self.sigma = sigma
        self.rank = len(sigma.field.shape)
        self._inverse: Function | None = None
        self._invertible: set[torch.dtype] = set()
        fixed_matrix = sigma.field.op == "constant" and self.rank == 2
        if fixed_matrix and not is_singular(sigma.field.data[None]):
            inverse = torch.linalg.inv(sigma.field.data)
            self._inverse = Function(sigma.name, fields.constant(inverse))

    def tensor(self, like: Tensor) -> Tensor:
        """`sigma` as `times` takes it, with the device and dtype of `like`."""
        return broadcastable(self.sigma, like[:, 0], like)

    def require_invertible(self, like: Tensor) -> None:
        """Raise if there is no gradient weight."""
        if like.dtype not in self._invertible and is_singular(self.tensor(like)):
            raise ProblemError(SINGULAR)
        if self.sigma.field.op == "constant":
            self._invertible.add(like.dtype)

    def step(self, mean: Tensor, z: Tensor, spread: Tensor) -> Tensor:
        """`mean + spread * sigma z`, where `spread` is `(n, 1)` or `(n, d)`."""
        sigma = self.tensor(z)
        if self.rank == 0:
            return torch.addcmul(mean, z, spread * sigma)
        return torch.addcmul(mean, times(sigma, z), spread)

    def gradient_weight(self, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """`scale * sigma^-T z`, as a `Move`'s weight and scale."""
        if self.rank == 0:
            return z, scale / self.tensor(z)
        if self._inverse is not None:
            return z @ self._inverse.constant(z), scale
        return solve_transposed(self.tensor(z), z), scale
