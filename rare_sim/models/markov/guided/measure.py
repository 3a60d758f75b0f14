"""The change of measure: a factor for each transition's rate, which depends on the state.

It is the product of two parts. One goes by the *zone*, which is how far the target is. The other
is a mean of several *tilts*, each with a share that is log-linear in the variables. That is the
form of Dupuis, Sezer and Wang, "Dynamic importance sampling for queueing networks", where one tilt
applies while each queue is the long one.
"""

from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats


class Measure(NamedTuple):
    """Every transition that can happen also gets its part of `floor` × the total rate."""

    thresholds: (
        Floats  # of the score, ascending; the zone after the last is for a path's first jump
    )
    zone_factors: Floats  # by zone and transition
    tilt_factors: Floats  # by tilt and transition
    slopes: Floats  # by tilt: of its log share in each variable, and a constant
    floor_parts: Floats  # by transition, in proportion
    floor: float = 0.0
    miss_factor: float = 1.0  # of a transition that would end the path without a hit
    extra_rate: float = 0.0  # of leaving any state, if the horizon is short

    @staticmethod
    def original(transitions: int, variables: int) -> "Measure":
        no_tilts = np.ones((0, transitions)), np.zeros((0, variables + 1))
        return Measure(np.empty(0), np.ones((2, transitions)), *no_tilts, np.ones(transitions))

    @property
    def smooth_parameters(self) -> int:
        """The logs of the tilts' factors, the slopes, and the extra rate."""
        return self.tilt_factors.size + self.slopes.size + 1
