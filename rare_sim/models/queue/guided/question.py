"""Each measure as the mean of a chance that depends on a customer's wait alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.system import SOJOURNS, System
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, log_of

_SHORTEST_WAIT = 0.01  # in gaps between departures; a cause needs a window of some length
_JUST_OVER = 1 + 1e-9  # since a wait must exceed the level
_FRACTIONS = np.array([1, 7 / 8, 3 / 4, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64, 0])


class Question(NamedTuple):
    """`waits` are those to aim at, from the longest down."""

    log_chances: Callable[[Floats], Floats]
    waits: Floats


def question_of(system: System, measure: str, level: float) -> Question:
    if measure == "tail":
        # Those who wait have arrived during one customer's wait (Haji and Newell, "A relation
        # between stationary queue and waiting time distributions").
        waiting = level - system.servers
        rate = system.arrivals.rate
        return Question(
            lambda waits: log_of(scipy.special.gammainc(waiting, rate * waits)),
            waiting / rate * _FRACTIONS[:-1],
        )
    longest = max(level, _SHORTEST_WAIT * system.service.mean / system.servers)
    if measure in SOJOURNS:
        return Question(
            lambda waits: system.service.log_survival((level - waits).clip(0)),
            longest * _FRACTIONS,
        )
    return Question(
        lambda waits: np.where(waits > level, 0.0, -np.inf), np.array([longest * _JUST_OVER])
    )
