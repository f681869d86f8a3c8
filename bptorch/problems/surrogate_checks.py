"""Whether autograd's derivatives of a surrogate are its true ones."""

import functools

import torch
from torch import Tensor

from bptorch.errors import ProblemError
from bptorch.expressions.calculus import gradient, tracking
from bptorch.expressions.continuity import jumps_between
from bptorch.expressions.function import require_rowwise
from bptorch.expressions.smoothness import smoothness_in
from bptorch.problems.surrogate import KnownGenerator, Surrogate

LINES = 16  # along which a surrogate that cannot be traced is searched for kinks


def check_surrogate(surrogate: Surrogate, t: Tensor, x: Tensor) -> None:
    """Refuse a `v` whose derivatives by autograd are not its derivatives."""
    values = surrogate.value(t, x).detach()
    if isinstance(surrogate.call.function, KnownGenerator):
        return
    with torch.inference_mode(False):
        t, x = t.clone(), x.clone()
    in_x = smoothness_in(functools.partial(surrogate.unchecked, t), x)
    in_t = smoothness_in(lambda s: surrogate.unchecked(s, x), t)
    flaw = in_x.jump or in_x.kink or in_t.jump
    if flaw is None and _escapes_autograd(surrogate, t, x, values):
        flaw = "code that autograd cannot follow"
    is_in_doubt = in_x.unknown or in_x.scripted or in_t.unknown or in_t.scripted
    if flaw is None and is_in_doubt and _shows_a_kink(surrogate, t, x):
        flaw = f"{in_x.unknown or in_t.unknown or 'TorchScript'}, with a kink or a jump"
    if flaw:
        raise ProblemError(
            "The surrogate must be differentiable by autograd, once in t and twice in x, and "
            f"it uses {flaw}. A kink or a jump would bias the result. Use smooth torch "
            "operations: tanh or SiLU, not ReLU."
        )
    require_rowwise("The surrogate", values, surrogate.value(t[:2], x[:2]).detach())
    try:
        surrogate.generator(t[:4], x[:4], lambda rows, columns: x.new_ones(rows, columns))
    except RuntimeError as error:
        raise ProblemError(f"Autograd cannot differentiate the surrogate twice: {error}") from error


def _shows_a_kink(surrogate: Surrogate, t: Tensor, x: Tensor) -> bool:
    """Whether `v` jumps between some of the places, or its slope in `x` does."""

    def v(place: Tensor, _: Tensor) -> Tensor:
        return surrogate.unchecked(place[:, 0], place[:, 1:])

    def slope(place: Tensor, step: Tensor) -> Tensor:
        return (gradient(v(place, step), place, create_graph=True) * step).sum(-1)

    first = torch.cat([t[:, None], x], 1)[:: max(1, len(t) // LINES)]
    last = first.roll(1, 0)
    at_same_time = torch.cat([first[:, :1], last[:, 1:]], 1)
    try:
        return jumps_between(v, first, last) or jumps_between(slope, first, at_same_time)
    except RuntimeError:  # it has no second derivative, which is reported next
        return False


def _escapes_autograd(surrogate: Surrogate, t: Tensor, x: Tensor, values: Tensor) -> bool:
    """Whether `v` changes with an argument in which autograd finds no derivative."""
    with tracking(t, x) as (s, y):
        v = surrogate.unchecked(s, y)
        derivatives = gradient(v, s, False), gradient(v, y, False)
    reordered = (t.flip(0), x), (t, x.flip(0))
    return any(
        not derivative.any() and not torch.allclose(values, surrogate.value(*place), 1e-5, 0)
        for derivative, place in zip(derivatives, reordered, strict=True)
    )
