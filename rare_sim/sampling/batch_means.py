"""The method of batch means, for long runs. Its batches are called segments here."""

from collections.abc import Callable

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

GROUP = 10
_SEGMENTS = 400
_MOST_CORRELATION = 0.4


def batch_means(
    log_rewards: Floats, lengths: Floats, events: int, count: int | None = None
) -> Tally:
    """Reward for each unit of length, with a replication for each segment.

    A row is an independent run, and a column a segment. The first is a warm-up, and is discarded.
    So are any beyond `count`.
    """
    return log_tally(log_rewards[:, 1:].ravel()[:count], events, lengths[:, 1:].ravel()[:count])


def segment_length(observe: Callable[[int, int], Floats], least: int, longest: int) -> int | None:
    """In steps, for a ratio; None if `longest` is too short.

    `observe(count, steps)` carries the run on, and gives a numerator and a denominator for each of
    `count` stretches. After Law and Carson, "A sequential procedure for determining the length of a
    steady-state simulation": the run is lengthened until 400 stretches have a lag-1 correlation
    below 0.4 that falls when they are paired. Ten of those then make a segment.
    """
    steps = max(least // GROUP, 1)
    totals = observe(_SEGMENTS, steps)
    while True:
        top, bottom = totals.T
        residuals = top * bottom.sum() - bottom * top.sum()
        correlation = lag_one(residuals)
        is_falling = lag_one(residuals[::2] + residuals[1::2]) < correlation
        if correlation <= 0 or (correlation < _MOST_CORRELATION and is_falling):
            return max(GROUP * steps, least)
        steps *= 2
        if GROUP * steps > longest:
            return None
        totals = np.vstack([totals[::2] + totals[1::2], observe(_SEGMENTS // 2, steps)])


def lag_one(values: Floats) -> float:
    """The correlation of neighbours, with its bias removed by a jackknife over the two halves."""

    def plain(part: Floats) -> float:
        part = part - part.mean()
        part = part / (abs(part).max() or 1)
        return float(part[1:] @ part[:-1] / (part @ part or 1))

    return 2 * plain(values) - sum(map(plain, np.array_split(values, 2))) / 2
