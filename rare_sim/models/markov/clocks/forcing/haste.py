"""How the worth of a rise depends on the time that its climb has taken.

A **climb** begins when a branch leaves a root. If repairs have a narrow law, a quick climb has time
left before they end, and a slow one has none. So each rank gets a factor on its branches that is
exponential in that time. It is fitted to the pilots' earnings, and stays near 1 while they are few.
"""

import math
from typing import Any

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined

BINS = 64
# By rank and bin: the branches that were due before any factor, and what their rises earned.
CLIMB = np.dtype([(name, np.float64) for name in ("branches", "earned", "squares")])
_BINS_IN_OCTAVE = 4
_TIMES = np.exp2((np.arange(BINS) - BINS // 2) / _BINS_IN_OCTAVE)  # in the model's shortest delay
_SLOPES = np.linspace(-4, 1, 101)[:, None]  # of the log factor, for a standard deviation of time
_HIGHEST_SCORE = 3.0  # slower climbs are too few to tell whether the trend goes on
_PRIOR = 4.0  # the precision of a normal law of the slope, around 0
_DEFENSIVE_SHARE = 0.15
_LARGEST_FACTOR = 300.0


@inlined
def bin_of(time: float) -> int:
    place = _BINS_IN_OCTAVE * math.log2(max(time, 1e-300)) + BINS // 2 + 0.5
    return int(min(max(place, 0.0), BINS - 1.0))


def fitted_factors(climbs: Any) -> Floats:
    """By rank and bin. They leave the number of branches at a rank about as it is."""
    factors = np.ones(climbs.shape)
    for rank, bins in enumerate(climbs):
        if np.count_nonzero(bins["branches"]) > 1 and bins["squares"].any():
            factors[rank] = _DEFENSIVE_SHARE + (1 - _DEFENSIVE_SHARE) * _likeliest(bins)
    return factors


def _likeliest(bins: Any) -> Floats:
    """The exponential tilt of the branches' times that best explains those of the earnings."""
    branches = bins["branches"] / bins["branches"].sum()
    earned = bins["earned"] / bins["earned"].sum()
    effective_hits = bins["earned"].sum() ** 2 / bins["squares"].sum()
    deviations = _TIMES - branches @ _TIMES
    scores = np.minimum(deviations / math.sqrt(branches @ deviations**2), _HIGHEST_SCORE)
    log_tilts = (_SLOPES * scores).clip(-30, 30)
    log_tilts -= np.log(np.exp(log_tilts) @ branches)[:, None]
    log_posteriors = effective_hits * log_tilts @ earned - _PRIOR * _SLOPES[:, 0] ** 2 / 2
    tilt: Floats = np.exp(log_tilts[log_posteriors.argmax()])
    return tilt.clip(max=_LARGEST_FACTOR)
