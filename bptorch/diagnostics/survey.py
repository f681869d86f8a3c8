"""`Survey`: the pilot paths of a run, with the pulses and the sizes that are read off them."""

import functools
from dataclasses import dataclass

import numpy as np

from bptorch.diagnostics.pilot_paths import PilotPaths
from bptorch.diagnostics.pulses import find_pulses
from bptorch.diagnostics.shares import Scale, scales
from bptorch.diagnostics.sizes import Sizes, TimeProfile, measure_sizes, time_profiles
from bptorch.problems.model import Model


@dataclass(frozen=True)
class Survey:
    """What every later check and every tuning starts from.

    Attributes:
        pulses: `(pulses, 2)` intervals of the time left.
        by_time: the sample's extension that dwells on the pulses, if there are any.
    """

    paths: PilotPaths
    pulses: np.ndarray
    by_time: PilotPaths | None
    profiles: list[list[TimeProfile | None]]
    sizes: list[Sizes]

    @classmethod
    def of(cls, original: Model, paths: PilotPaths) -> "Survey":
        """Pulses are sought in the `original` model, which is cheaper than that of a defect."""
        pulses = find_pulses(original, paths)
        by_time = paths.around(pulses) if len(pulses) else None
        profiles = time_profiles(paths, by_time)
        return cls(paths, pulses, by_time, profiles, measure_sizes(paths, profiles))

    @functools.cached_property
    def scales(self) -> list[Scale]:
        """For each unknown, how large it is and how much it varies."""
        return scales(self.paths.model, self.sizes, max(self.paths.span, 1e-300))
