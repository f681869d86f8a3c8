"""The rates at which a run proposes its jumps. Any positive ones leave the estimate as it is."""

import torch

from bptorch.diffusions.jumps import JumpLaw, require_few
from bptorch.expressions.switches import parts_in_time, resolving_grid
from bptorch.paths.kernel import Kernel
from bptorch.paths.noise import Noise, Purpose
from bptorch.problems.model import Model
from bptorch.problems.points import Points

#: The jumps that a path takes at least, on average, wherever their rate is not 0. Rare ones are so
#: met often, with a small weight, at the cost of this share of a sample's square.
FEWEST_JUMPS = 1 / 16
HEADROOM = 1.25  # of the proposed rate over the largest that is seen
PATHS = 256


def with_proposals(model: Model, unknown: int, points: Points, seed: int) -> Model:
    """The model with this unknown's jumps proposed at the rates that suit paths from the points."""
    span = float(points.time_left.max()) or model.horizon
    least, equation = FEWEST_JUMPS / span, model.equations[unknown]
    laws = [law._replace(least=least, proposed=2 * least) for law in equation.jumps]
    start = points.repeat(max(PATHS // len(points), 1))
    t, x = model.horizon - start.time_left, start.x
    # Jumps may take a path to where they come faster, so it is followed under what has been seen.
    for turn in range(3):
        for place, law in enumerate(laws):
            rate = float(law.rate_at(t, x).max())
            if law.rate.field.varies:
                in_time = 0.0 if turn else _largest_in_time(law, points, model.horizon, span)
                rate = max(HEADROOM * max(rate, in_time), law.proposed)
            require_few(rate, span)
            laws[place] = law._replace(proposed=max(_as_given(law, rate), least))
        model = model.with_equation(unknown, equation.with_jumps(laws))
        if turn == 2 or not any(law.rate.reads_x for law in laws):
            break
        kernel = Kernel(model, Noise(seed, (Purpose.STEPS, turn), x), x)
        duration = start.time_left * kernel.noise.uniform(len(start)).sqrt()
        t, x = kernel.place(kernel.advance(unknown, start, duration).end())
    return model


def _as_given(law: JumpLaw, rate: float) -> float:
    """A fixed number without the rounding of the run's dtype, so that it needs no weights."""
    return rate if law.rate.field.number is None else law.rate.field.number


def _largest_in_time(law: JumpLaw, points: Points, horizon: float, span: float) -> float:
    """The largest rate at the first point, on a grid of times that resolves any pulse."""
    if not law.rate.reads_t:
        return 0.0
    time_left = resolving_grid(tuple(parts_in_time(law.rate.field)), horizon, span)
    t = torch.from_numpy(horizon - (time_left[1:] + time_left[:-1]) / 2).to(points.x.dtype)
    return float(law.rate_at(t.to(points.x.device), points.x[:1].expand(len(t), -1)).max())
