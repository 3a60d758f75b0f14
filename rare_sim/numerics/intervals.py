"""Confidence intervals for a tally, and the checks that say whether to trust them."""

import math

import numpy as np
from scipy.special import betaincinv, stdtrit

from rare_sim.numerics.arrays import Floats, log_sum
from rare_sim.numerics.tally import Tally

FEWEST_HITS = 10
_AMPLE_EFFECTIVE_HITS = 1000


def clopper_pearson(hits: int, trials: int, confidence: float) -> tuple[float, float]:
    """The exact two-sided interval for a binomial proportion."""
    tail = (1 - confidence) / 2
    low = betaincinv(hits, trials - hits + 1, tail) if hits else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return float(low), float(high)


def log_interval(tally: Tally, confidence: float) -> tuple[float, float]:
    """The logs of the interval's ends: exact for equal weights, otherwise Student's."""
    if tally.has_equal_weights:
        unit, ends = tally.log_scale, clopper_pearson(tally.hits, tally.replications, confidence)
    else:
        margin = stdtrit(tally.replications - 1, (1 + confidence) / 2) * tally.relative_error
        unit, ends = tally.log_mean, (1 - margin, 1 + margin)
    low, high = (unit + math.log(end) if end > 0 else -math.inf for end in ends)
    return low, high


def is_too_skewed(tally: Tally) -> bool:
    """Whether the weights are too uneven for a normal interval at this sample size.

    The effective sample size alone is a poor judge of a small sample: it looks best just when the
    large weights were missed. The spread of the log weights has no such flaw, and lognormal
    weights of log variance v need about 30 exp(3v) hits.
    """
    if tally.has_equal_weights or tally.effective_hits >= _AMPLE_EFFECTIVE_HITS:
        return False
    return math.log(tally.hits / 30) < 3 * tally.log_variance


def unseen_share(log_weights: Floats, log_masses: Floats, replications: int) -> float:
    """The share of the mean that lies in weights too large and rare for a sample to meet.

    An outcome of weight w that adds m to the mean is drawn with probability m / w. The heaviest
    outcomes count as unseen while they are expected less than three times in all.
    """
    order = np.argsort(-log_weights)
    log_chances = np.logaddexp.accumulate((log_masses - log_weights)[order])
    unseen = order[log_chances < math.log(3 / replications)]
    return math.exp(log_sum(log_masses[unseen]) - log_sum(log_masses))
