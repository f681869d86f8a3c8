"""Whether a marked particle may differentiate `g` along its path, in place of weighting it.

`J^T Dg(X_T)` has far less variance than `g(X_T) W` over a short time. But its mean misses any jump
of `g`, and a ramp that is too steep for the samples to land on is as good as a jump.
"""

from torch import Tensor

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.expressions.continuity import jumps_between
from bptorch.expressions.smoothness import Smoothness, smoothness_in
from bptorch.problems.model import Model

#: The second moment along the path, over that by the weight. Below the first number (over `d`) the
#: paths have missed where `g` changes; above the second the weight is the better estimator.
PLAUSIBLE_RATIO = (1e-3, 4.0)
LINES = 8  # along which `g` is searched for a ramp


def smoothness_of_g(model: Model, unknown: int, x: Tensor) -> Smoothness:
    """How smooth `g` is, as seen at `x`."""
    g = model.equations[unknown].terminal
    return smoothness_in(lambda y: g.unchecked(*model.at_horizon(y)), x)


def g_has_kink(model: Model, unknown: int, x: Tensor) -> bool:
    """Whether `Dg` may jump, by a trace of `g`'s operations at the first of the points."""
    return bool(smoothness_of_g(model, unknown, x[:1].expand(4, -1)).kink)


def g_jumps(paths: PilotPaths, unknown: int) -> bool:
    """Whether `g` may jump, or its gradient if the run estimates that."""
    return paths.once(("g jumps", unknown), lambda: _g_jumps(paths, unknown))


def _g_jumps(paths: PilotPaths, unknown: int) -> bool:
    if any(each.may_jump for each in paths.model.equations[unknown].functions_of_dates()):
        return True
    if not (paths.gradient or paths.model.equations[unknown].terminal.may_jump):
        return False
    found = smoothness_of_g(paths.model, unknown, paths.few_places(unknown).x)
    return not found.lipschitz or (paths.gradient and bool(found.kink))


def pathwise_is_safe(paths: PilotPaths, unknown: int) -> bool:
    """Whether `Dg` along the path is known to be right, and is seen to beat the weight."""
    return paths.once(("pathwise", unknown), lambda: _pathwise_is_safe(paths, unknown))


def _pathwise_is_safe(paths: PilotPaths, unknown: int) -> bool:
    model, segment = paths.model, paths.whole[unknown]
    if segment.pullback is None or not smoothness_of_g(model, unknown, segment.position).lipschitz:
        return False
    g, along_path = paths.kernel.pathwise_gradient(segment)
    g = g.detach()
    by_weight = segment.W.times(g - paths.kernel.control(unknown, segment.start.x))
    path_moment, weight_moment = float(along_path.square().mean()), float(by_weight.square().mean())
    low, high = PLAUSIBLE_RATIO
    if not low / model.dim * weight_moment <= path_moment <= high * weight_moment:
        return False
    return not _hides_a_ramp(model, unknown, segment.position[g.argsort()])


def hidden_ramp(paths: PilotPaths, unknown: int) -> str | None:
    """In words, if `g` has a ramp that paths would seldom land on."""
    ends = paths.whole[unknown].position
    if _hides_a_ramp(paths.model, unknown, ends[paths.model.g(unknown, ends).argsort()]):
        return f"{paths.model.equations[unknown].terminal.name} is as steep as a jump"
    return None


def _hides_a_ramp(model: Model, unknown: int, ends: Tensor) -> bool:
    """Whether `g` rises between close points by more than its slopes explain.

    `ends` are in the order of `g`. The lines join low ones to high ones, so they cross any ramp.
    """
    half, stride = len(ends) // 2, max(1, len(ends) // (2 * LINES))
    g = model.equations[unknown].terminal
    low, high = ends[:half:stride], ends.flip(0)[:half:stride]
    return jumps_between(lambda x, _: g.unchecked(*model.at_horizon(x)), low, high)
