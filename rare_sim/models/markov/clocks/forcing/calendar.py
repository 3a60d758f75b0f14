"""The periods of a path with a horizon. What a rise is worth depends on the time that is left."""

import math

import numpy as np

from rare_sim.models.markov.clocks.system import System
from rare_sim.models.markov.expressions import TIME
from rare_sim.models.markov.queries import WITH_HORIZON
from rare_sim.models.markov.undefined import finite_value
from rare_sim.numerics.arrays import Floats

_PERIODS = 8
_FINAL_STRETCH = 3 / _PERIODS  # of the horizon
_MOST_FINAL_PERIODS = 20
_FINAL_PERIODS_IN_OCTAVE = 2
_FINEST = 2.0**-18  # of the horizon
_PERIODS_IN_A_DELAY = 16


def period_ends(system: System) -> Floats:
    """The last period has no end. For a measure at the horizon, they shrink towards it."""
    if system.measure not in WITH_HORIZON:
        return np.array([math.inf])
    left = np.arange(_PERIODS - 1, 0, -1) / _PERIODS
    if system.measure in ("at_horizon", "reward_at") and system.horizon:
        last = max(_shortest_delay(system) / _PERIODS_IN_A_DELAY / system.horizon, _FINEST)
        if last < left[-1]:
            count = 1 + math.ceil(_FINAL_PERIODS_IN_OCTAVE * math.log2(_FINAL_STRETCH / last))
            final = np.geomspace(_FINAL_STRETCH, last, min(count, _MOST_FINAL_PERIODS))
            left = np.append(left[left > _FINAL_STRETCH], final)
    return np.append((1 - left) * system.horizon, math.inf)


def _shortest_delay(system: System) -> float:
    """The least mean delay at the horizon, or 0 if one depends on the state."""
    names = {**system.constants, TIME: system.horizon}
    fastest = 1e-300
    for tree in {transition.mean_rate for transition in system.transitions}:
        rate = finite_value(tree, names)
        fastest = max(fastest, math.inf if rate is None else rate)
    return 1 / fastest
