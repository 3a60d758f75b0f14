"""The few special functions of a short run. Importing scipy's would add half to its time."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import scipy

from rare_sim.numerics.arrays import Floats, log_sum
from rare_sim.numerics.roots import root_between

_MOST_TERMS = 4000


def _each(function: Any, values: Any) -> Floats:
    return np.reshape(list(map(function, np.ravel(values).tolist())), np.shape(values))


def log_factorials(counts: Any) -> Floats:
    return _each(math.lgamma, np.add(counts, 1))


def normal_below(scores: Floats) -> Floats:
    return _each(math.erfc, -scores / math.sqrt(2)) / 2


def student_quantile(freedom: int, chance: float) -> float:
    """With many degrees of freedom, by Fisher's expansion around the normal quantile."""
    z = NormalDist().inv_cdf(chance)
    if freedom < 100 * (1 + (s := z * z)):
        return float(scipy.special.stdtrit(freedom, chance))
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    return z * (1 + sum(term / freedom**power for power, term in enumerate(terms, 1)))


def binomial_bound(hits: int, trials: int, chance: float) -> float:
    """The probability of success at which at most `hits` have this `chance`."""
    if hits > _MOST_TERMS or not 1e-5 < chance < 1 - 1e-5:
        return float(scipy.special.betaincinv(hits + 1, trials - hits, 1 - chance))
    counts = np.arange(hits + 1.0)
    log_ways = np.append(0, np.log((trials - counts[:-1]) / counts[1:]).cumsum())

    def shortfall(log_odds: float) -> float:
        log_terms = log_ways + counts * log_odds - trials * np.logaddexp(0, log_odds)
        return math.log(chance) - log_sum(log_terms)

    middle = math.log((hits + 0.5) / (trials - hits))
    return 1 / (1 + math.exp(-root_between(shortfall, middle - 15, middle + 15)))
