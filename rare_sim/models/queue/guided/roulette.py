"""Russian roulette on a path's weight, which is known before the path is served.

Most paths have either far more work than the wait needs, and a weight too small to count, or far
too little to reach it. Few of those are served, and the ones that are count for the others too.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats

_LEAST_SURVIVAL = 0.05  # of a heavy path, since a cause that was overlooked would be among those
_SMALL_VALUE = 0.1  # of the mean
_LOW_OFFSETS = np.arange(-3, 8, 0.5)  # from the log of the mean
_MARGINS = np.arange(1, 8, 0.5)  # above the largest log weight that mattered in the pilot
_MARGIN_EFFORT = 1.2  # a wider margin may raise the effort by this factor


class Roulette(NamedTuple):
    """Paths whose log weight lies between `low` and `high` are all served."""

    low: float
    high: float

    def log_survivals(self, log_weights: Floats) -> Floats:
        light = log_weights - self.low
        heavy = np.maximum(self.high - log_weights, math.log(_LEAST_SURVIVAL))
        return np.minimum(np.minimum(light, heavy), 0)

    def served_share(self, log_weights: Floats) -> float:
        return float(np.exp(self.log_survivals(log_weights)).mean())


NO_ROULETTE = Roulette(-math.inf, math.inf)


class Pilot(NamedTuple):
    """`log_weights` are those of all its paths, and the rest is for each hit."""

    log_weights: Floats
    hit_log_weights: Floats
    log_values: Floats  # as they would have been without roulette
    log_survivals: Floats

    @property
    def log_mean(self) -> float:
        log_total = np.logaddexp.reduce(self.log_values - self.log_survivals)
        return float(log_total) - math.log(len(self.log_weights))

    @property
    def relative_variance(self) -> float:
        """Of one path."""
        if not len(self.log_values):
            return math.inf
        values = np.exp(self.log_values - self.log_survivals - self.log_mean)
        return float(values @ values) / len(self.log_weights) - 1


def fitted_roulette(pilot: Pilot, drawing_effort: float) -> Roulette:
    """About the one with the least effort × variance. The effort of serving a path is 1."""
    log_mean = pilot.log_mean
    squares = np.exp(2 * (pilot.log_values - log_mean) - pilot.log_survivals)
    matters = pilot.log_values >= min(log_mean + math.log(_SMALL_VALUE), pilot.log_values.max())
    heaviest = float(pilot.hit_log_weights[matters].max())

    def effort(roulette: Roulette) -> float:
        return drawing_effort + roulette.served_share(pilot.log_weights)

    def cost(roulette: Roulette) -> float:
        survivals = np.exp(roulette.log_survivals(pilot.hit_log_weights))
        return effort(roulette) * float(squares @ (1 / survivals))

    high = heaviest + _MARGINS[0]
    best = min((Roulette(log_mean + offset, high) for offset in _LOW_OFFSETS), key=cost)
    # A long run meets heavier hits than the pilot did, and roulette would make them heavier still.
    wider = [Roulette(best.low, heaviest + margin) for margin in _MARGINS]
    return max(one for one in wider if effort(one) <= _MARGIN_EFFORT * effort(best))
