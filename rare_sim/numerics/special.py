"""The few special functions of a short run. Importing scipy's would add half to its time."""

import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np

from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.numerics.roots import root_between

_WIDEST_SPREAD = 2000
_FAR_SCORE = 20.0


def _each(function: Any, values: Any) -> Floats:
    return np.reshape(list(map(function, np.ravel(values).tolist())), np.shape(values))


def log_factorials(counts: Any) -> Floats:
    return _each(math.lgamma, np.add(counts, 1))


def normal_below(scores: Floats) -> Floats:
    return _each(math.erfc, -scores / math.sqrt(2)) / 2


def log_normal_below(scores: Any) -> Floats:
    far, near = np.minimum(scores, -_FAR_SCORE), np.maximum(scores, -_FAR_SCORE)
    log_far = np.log1p(-_mills_deficit(-far)) - far**2 / 2 - np.log(-far * math.sqrt(2 * math.pi))
    tail = normal_below(-abs(near))
    return np.where(
        scores < -_FAR_SCORE, log_far, np.where(near > 0, np.log1p(-tail), log_of(tail))
    )


def log_normal_excess(gaps: Floats) -> Floats:
    """log E (Z − gap)⁺ for a normal Z."""
    far, near = np.maximum(gaps, _FAR_SCORE), np.minimum(gaps, _FAR_SCORE)
    log_far = log_of(_mills_deficit(far) / math.sqrt(2 * math.pi)) - far**2 / 2
    excess = np.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) - near * normal_below(-near)
    return np.where(gaps > _FAR_SCORE, log_far, log_of(excess))


def _mills_deficit(scores: Floats) -> Floats:
    """1 − x P(Z > x) / density(x) for a far x, by its asymptotic series."""
    deficits: Floats = np.zeros(np.shape(scores))
    for odd in range(23, 0, -2):
        deficits = odd / scores**2 * (1 - deficits)
    return deficits


def student_quantile(freedom: int, chance: float) -> float:
    """With many degrees of freedom, by Fisher's expansion around the normal quantile."""
    if not freedom:
        return math.inf
    z = NormalDist().inv_cdf(chance)
    if freedom < 100 * (1 + (s := z * z)):
        return _small_sample_quantile(freedom, chance)
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    return z * (1 + sum(term / freedom**power for power, term in enumerate(terms, 1)))


@functools.lru_cache(maxsize=1024)
def _small_sample_quantile(freedom: int, chance: float) -> float:
    """From the finite series for P(|t| < √freedom × tan(angle)), unless that would lose digits."""
    if not 0.501 < chance < 0.9999:
        return float(scipy.special.stdtrit(freedom, chance))
    is_odd = freedom % 2
    powers = np.arange(is_odd, freedom - 1, 2)
    factors = np.where(powers > 1, 1 - 1 / np.maximum(powers, 1), 1).cumprod()

    def excess(angle: float) -> float:
        series = math.sin(angle) * float(factors @ math.cos(angle) ** powers)
        return (2 / math.pi * (angle + series) if is_odd else series) - (2 * chance - 1)

    return math.sqrt(freedom) * math.tan(root_between(excess, 0, math.pi / 2, 1e-15))


def binomial_bound(hits: int, trials: int, chance: float) -> float:
    """The probability of success at which at most `hits` have this `chance`."""
    spread = math.sqrt(hits * (trials - hits) / trials)
    if spread > _WIDEST_SPREAD or not 1e-5 < chance < 1 - 1e-5:
        return float(scipy.special.betaincinv(hits + 1, trials - hits, 1 - chance))
    # Near the root, counts further from the hits than this have no chance to speak of.
    reach = math.ceil(14 * spread + 100)
    below, above = min(reach, hits), min(reach, trials - hits)
    counts = np.arange(hits - below, hits + above)
    log_ratios = np.log((trials - counts) / (counts + 1))

    def shortfall(log_odds: float) -> float:
        log_terms = np.append(0, (log_ratios + log_odds).cumsum())
        terms = np.exp(np.maximum(log_terms - log_terms.max(), -700))
        log_ratio = math.log(terms[: below + 1].sum()) - math.log(terms[below + 1 :].sum())
        return math.log(chance / (1 - chance)) - log_ratio

    middle = math.log((hits + 0.5) / (trials - hits))
    width = min(15, 10 / (spread or 0.1) + 20 / (1 + spread**2))
    return 1 / (1 + math.exp(-root_between(shortfall, middle - width, middle + width, 1e-14)))
