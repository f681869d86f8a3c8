"""A numerical search for jumps, for where a trace of the operations is not enough.

Along a line, the rise of a smooth function over a short step is the trapezoid rule on its slopes,
to within the change of those slopes. A jump, or a ramp that is much shorter than the step, is not.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bptorch.expressions.calculus import gradient, tracking

STEPS = 32  # along each line
SLACK = 0.1  # of the mean rise in a step, that the trapezoid rule may miss
ROUNDING = 16  # epsilons of the function's size


def jumps_between(
    function: Callable[[Tensor, Tensor], Tensor], first: Tensor, last: Tensor
) -> bool:
    """Whether a function jumps on any of the lines from a row of `first` to that of `last`.

    It is called with points on the lines, and for each the step along its line.
    """
    step = ((last - first) / STEPS)[:, None]
    along = torch.arange(STEPS + 1, device=first.device, dtype=first.dtype)[:, None] / STEPS
    points = torch.lerp(first[:, None], last[:, None], along).flatten(0, 1)
    with tracking(points, step.expand(-1, STEPS + 1, -1).flatten(0, 1)) as (x, steps):
        heights = function(x, steps.detach()).expand(len(x))
        slopes = gradient(heights, x, False)
    rises = (slopes.view(len(step), STEPS + 1, -1) * step).sum(-1)
    heights = heights.detach().view_as(rises)

    by_trapezoids = (rises[:, 1:] + rises[:, :-1]) / 2
    unexplained = (heights.diff() - by_trapezoids).abs() - rises.diff().abs()
    rounding = ROUNDING * torch.finfo(x.dtype).eps * heights.abs().max()
    return bool((unexplained > SLACK * rises.abs().mean() + rounding).any())
