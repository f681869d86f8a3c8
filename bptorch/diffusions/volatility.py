"""Products with `sigma`, at O(d) a particle unless it is a full matrix.

The number of axes tells the form. A `sigma` of up to two axes is a diagonal, and broadcasts to
`(n, d)`. One of three axes is full: `(n, d, m)`, or `(1, d, m)` if all particles share it. The
vectors `z` are the rows of an `(n, m)` tensor.
"""

import torch
from torch import Tensor

from bptorch.expressions import field as fields
from bptorch.expressions.field import Shape
from bptorch.expressions.function import Function
from bptorch.settings import is_limited

# A singular value under this many epsilons of the largest cannot be told from rounding.
SINGULAR_EPSILONS = 10
SHORT_ROW = 16  # entries, up to which a matrix is faster if it is stored by columns
FEW_COLUMNS = 4  # up to which a sum over them is faster than a product of many small matrices


def vector_shapes(dim: int) -> list[Shape]:
    """The shapes that a drift may have."""
    return [(), (dim,)]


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
    if sigma.shape[2] > FEW_COLUMNS:
        return (sigma @ z[..., None])[..., 0]
    total = sigma[:, :, 0] * z[:, :1]
    for k in range(1, sigma.shape[2]):
        total = torch.addcmul(total, sigma[:, :, k], z[:, k, None])
    return total


def is_short(row: int) -> bool:
    """Whether rows of this length are worked on faster if each column is in one piece."""
    return 1 < row <= SHORT_ROW


def by_columns(rows: Tensor) -> Tensor:
    """The same `(n, d)`, in the faster layout."""
    return rows.mT.contiguous().mT if is_short(rows.shape[1]) else rows


def transposed(sigma: Tensor) -> Tensor:
    """`sigma^T`."""
    return sigma.mT if sigma.dim() == 3 else sigma


def variances(sigma: Tensor) -> Tensor:
    """The diagonal of `sigma sigma^T`, which broadcasts to `(n, d)`."""
    return sigma.square().sum(-1) if sigma.dim() == 3 else sigma.square()


def _decomposable(matrix: Tensor) -> Tensor:
    """MPS finds neither eigenvalues nor singular values, so there the CPU does."""
    return matrix.cpu() if is_limited(matrix.device) else matrix


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of symmetric matrices, on any device."""
    values, vectors = torch.linalg.eigh(_decomposable(matrix))
    return values.to(matrix.device), vectors.to(matrix.device)


def root_of(covariance: Tensor) -> Tensor:
    """A `sigma` with `sigma sigma^T = covariance`, for matrices that may be singular."""
    factor: Tensor
    factor, has_failed = torch.linalg.cholesky_ex(covariance)
    if not has_failed.any():
        return factor
    values, vectors = eigh(covariance)
    resolution = SINGULAR_EPSILONS * torch.finfo(values.dtype).eps * values[..., -1:]
    roots = torch.where(values > resolution, values, 0.0).sqrt()
    factor = vectors * roots[..., None, :] @ vectors.mT
    return factor


def generalised_inverse(sigma: Tensor) -> Tensor:
    """A `G` with `sigma G sigma = sigma`. It inverts `sigma` along the directions that it spans."""
    if sigma.dim() < 3:
        return (sigma != 0) / torch.where(sigma == 0, 1.0, sigma)
    # With rows of length 1, so that the units of the coordinates do not matter.
    scale = generalised_inverse(torch.linalg.vector_norm(sigma.detach(), dim=-1))
    rows = sigma * scale[:, :, None]
    resolution = SINGULAR_EPSILONS * torch.finfo(sigma.dtype).eps
    if sigma.shape[2] == 1:
        inverse = rows.mT / rows.square().sum(1, keepdim=True).clamp_min(resolution)
    else:
        inverse = torch.linalg.pinv(_decomposable(rows), rtol=resolution).to(rows.device)
    return inverse * scale[:, None]


def solve_transposed(sigma: Tensor, z: Tensor, may_be_singular: bool = False) -> Tensor:
    """`sigma^-T z` for each row of `z`; by a generalised inverse if `sigma` may need one."""
    if may_be_singular or (sigma.dim() == 3 and sigma.shape[1] != sigma.shape[2]):
        return times(transposed(generalised_inverse(sigma)), z)
    if sigma.dim() < 3:
        return z / sigma
    if len(sigma) == 1:
        return torch.linalg.solve_ex(sigma[0].mT, z.mT)[0].mT
    result: Tensor = torch.linalg.solve_ex(sigma.mT, z[..., None])[0][..., 0]
    return result


def is_singular(sigma: Tensor) -> bool:
    """Whether any of the matrices spans fewer than `d` directions that its dtype can resolve."""
    if sigma.dim() < 3:
        return bool((sigma == 0).any())
    if sigma.shape[1] > sigma.shape[2]:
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
        sigma = self.sigma.constant(like)
        return sigma[None] if self.rank == 2 else sigma

    def is_singular(self, like: Tensor) -> bool:
        """Whether `sigma` is singular to the precision of `like`."""
        if like.dtype in self._invertible:
            return False
        if is_singular(self.tensor(like)):
            return True
        if self.sigma.field.op == "constant":
            self._invertible.add(like.dtype)
        return False

    def step(self, mean: Tensor, z: Tensor, spread: Tensor) -> Tensor:
        """`mean + spread * sigma z`, where `spread` is `(n, 1)` or `(n, d)`."""
        sigma = self.tensor(z)
        if self.rank == 0:
            return torch.addcmul(mean, z, spread * sigma)
        return torch.addcmul(mean, times(sigma, z), spread)

    def gradient_weight(self, z: Tensor, scale: Tensor, is_singular: bool) -> tuple[Tensor, Tensor]:
        """`scale * sigma^-T z`, as a `Move`'s weight and scale."""
        if is_singular:
            return solve_transposed(self.tensor(z), z, may_be_singular=True), scale
        if self.rank == 0:
            return z, scale / self.tensor(z)
        if self._inverse is not None:
            return z @ self._inverse.constant(z), scale
        return solve_transposed(self.tensor(z), z), scale
