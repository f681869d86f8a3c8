"""A process that times small repeated calls, with whichever bptorch comes first on its path.

Each line of input is a problem's name and one of `forward`, `backward` and `plain`, which is a
large run of that strategy. Each line of output is the seconds of one call.
"""

import functools
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import torch

import bptorch as bp

TREES, CALLS = 1000, 10


@functools.cache
def _call(name: str, with_backward: bool) -> Callable[[int], None]:
    """With `backward()`, the problem's coefficient changes between calls, as it does in a fit."""
    c = torch.tensor(1.0 if name == "allen_cahn" else 0.15, requires_grad=with_backward)
    if name == "allen_cahn":
        problem = bp.load(name, nonlinearity=bp.u - c * bp.u**3)
    else:
        problem = bp.load(name, c=c)
    tuned = bp.estimate(problem, trees=TREES, seed=0).strategy

    def call(seed: int) -> None:
        result = bp.estimate(problem, trees=TREES, strategy=tuned, seed=seed)
        if with_backward:
            torch.autograd.grad(result.value, c)
            c.data.mul_(1.0001)

    return call


def main() -> None:
    """Answer until the input ends."""
    warnings.simplefilter("ignore", bp.ReliabilityWarning)
    for number, line in enumerate(sys.stdin):
        name, what = line.split()
        if what == "plain":
            print(bp.estimate(bp.load(name), trees=2e6, strategy="plain").seconds, flush=True)
            continue
        call, seconds = _call(name, what == "backward"), []
        for seed in range(number * CALLS, (number + 1) * CALLS):
            began = time.perf_counter()
            call(seed)
            seconds.append(time.perf_counter() - began)
        print(statistics.median(seconds), flush=True)


if __name__ == "__main__":
    main()
