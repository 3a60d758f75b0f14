"""A law's exponential tilts, as factors on its hazard rate.

A heavy tail has no such tilt, so a time counts only up to a `cap`: its density is multiplied by
exp(s min(x, cap)). That makes a few times very long, and changes the others little.
"""

import functools
import math

import numpy as np

from rare_sim.laws.law import Law
from rare_sim.laws.tabulation import at_hazards
from rare_sim.models.queue.stations.simulator.tilts import BINS, EDGES
from rare_sim.numerics.arrays import Floats, log_sum

LEAST_FACTOR = 1e-3
_WIDTHS = np.diff(EDGES)
_HAZARD_WHEN_FROZEN = 0.3


def log_moment(law: Law, s: float, cap: float = math.inf) -> float:
    """log E exp(s min(X, cap))."""
    if not law.variance:
        return s * min(law.mean, cap)
    return log_sum(_log_masses(law, s, cap))


def tilted(law: Law, s: float, cap: float = math.inf) -> Floats:
    """By bin of the hazard."""
    log_tails = np.logaddexp.accumulate(_log_masses(law, s, cap)[::-1])[::-1]
    factors: Floats = (-np.diff(log_tails) / _WIDTHS).clip(LEAST_FACTOR, 1 / LEAST_FACTOR)
    return factors


def flat(factor: float) -> Floats:
    return np.full(BINS, np.clip(factor, LEAST_FACTOR, 1 / LEAST_FACTOR))


def frozen(law: Law, time: float) -> Floats:
    """Under these factors, most delays last so long."""
    return flat(min(_HAZARD_WHEN_FROZEN / max(hazard_at(law, time), 1e-9), 1.0))


def hazard_at(law: Law, time: float) -> float:
    """The cumulative hazard, which is infinite beyond a bounded law."""
    return -float(law.log_survival(np.array([time]))[0]) if time < law.support[1] else math.inf


def _log_masses(law: Law, s: float, cap: float) -> Floats:
    """Of each bin under the tilt, and then of the rest. Within a bin, the exponent is linear."""
    exponents = s * np.minimum(_times(law), cap) - EDGES
    slopes = np.maximum(abs(np.diff(exponents)), 1e-9)
    means = np.log(-np.expm1(-slopes) / slopes)
    inner = np.maximum(exponents[:-1], exponents[1:]) + means + np.log(_WIDTHS)
    return np.append(inner, exponents[-1])


@functools.lru_cache(maxsize=256)
def _times(law: Law) -> Floats:
    """At the edges of the bins, scaled so that the bins keep the law's mean."""
    if law.atoms:
        values, _ = law.atoms
        passed = (-law.log_survival(values)).searchsorted(EDGES)
        times = values[passed.clip(max=len(values) - 1)]
    else:
        with np.errstate(all="ignore"):
            times = np.append(law.support[0], at_hazards(law, EDGES[1:]).clip(0, 1e100 * law.mean))
    tails = np.exp(-EDGES)
    mean = times[0] + np.diff(times) @ (-np.diff(tails) / _WIDTHS)
    scaled: Floats = times * (law.mean / mean if law.atoms else 1)
    return scaled
