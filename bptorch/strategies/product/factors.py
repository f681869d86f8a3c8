"""The factors of the paper's estimator (arXiv:1603.01727, section 3.1).

    psi = prod_(k reaches T)  (g(X_T) - g(X at birth) 1[k is marked]) W_k / F(T - birth)
        * prod_(k branches)   c_l(t, X) W_k / (p_l rho(lifetime))

`W_k` is `b . W` for a marked particle and 1 for an unmarked one; `Term.product` forms it. Each
function here returns one factor for each particle of a segment, without its `W_k`.

In a domain each factor is multiplied by the particle's survival, and `g` gains the boundary's term.
"""

import torch
from torch import Tensor

from bptorch.paths.kernel import Kernel
from bptorch.paths.segment import Segment
from bptorch.strategies.product.lifetimes import Lifetime


def terminal_factor(kernel: Kernel, segment: Segment, lifetime: Lifetime, marked: int) -> Tensor:
    """`(g(X_T) - g(X at birth) 1[marked]) / F(s)`, where the last `marked` rows are marked."""
    g = segment.with_boundary(kernel.stopped_value(segment))
    if marked:
        at_birth = kernel.control(segment.unknown, segment.start.x[-marked:])
        g = torch.cat([g[:-marked], g[-marked:] - at_birth])
    return g / lifetime.survival(segment.start.time_left)


def branching_factor(c: Tensor, p: float, segment: Segment, lifetime: Lifetime) -> Tensor:
    """`c_l(t, X) / (p_l rho(s))`."""
    return c / (p * lifetime.density(segment.duration))


def root_control(kernel: Kernel, segment: Segment, lifetime: Lifetime) -> Tensor:
    """`g(x) / F(s)` for roots that reach `T`: the control variate in `Du = E[(psi - it) W]`."""
    g = kernel.control(segment.unknown, segment.start.x)
    return g / lifetime.survival(segment.start.time_left)
