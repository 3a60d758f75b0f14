"""The past, cut into slabs by age, and the jobs in each that are too small to matter one by one.

Those are pooled into a Brownian flow of work with the same mean and variance. That lets a path
reach back as far as a heavy tail needs, which may be 1e20 customers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided.bins import Bins
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.tail import MOST_HAZARD
from rare_sim.models.queue.guided.window import Cause
from rare_sim.numerics.arrays import Floats, Integers

POOLED_SLOWING = 4.0  # of each job that is left in a slab with pooling
# The relative errors that pooling may be allowed, and by how much each must shorten a long path.
_POOLING_ERRORS = np.array([2e-4, 5e-4, 1e-3, 2.5e-3, 5e-3])
_NEEDED_SAVINGS = np.array([1, 1.3, 1.8, 2.5, 3.5])
_FEW_JOBS = 2500
_AGE_GROWTH = 1.3
_MOST_SPACED_SLABS = 60
_FOCUSED_SLABS = 50
_FORGOTTEN_SHARE = 1e-5  # of a cause's long jobs, which arrive before the first slab
_UNSEEN_HAZARD = 15.0  # jobs that are rarer than the event by this much are cut short
_WARM_UP = 12  # mean service times
_RISE_MARGIN = 1.15
_LARGEST_POOLED = 1 / 10  # of the least job that could decide the wait


class Slabs(NamedTuple):
    """`ages` are the edges, from 0 up. In each slab the bins below `first_bins` are pooled."""

    bins: Bins
    ages: Floats
    first_bins: Integers
    renewal_slabs: int  # in the older ones, what pooling leaves is taken to arrive as Poisson
    jobs: Floats  # by slab and bin: the mean number of those that are not pooled
    pooled_loads: Floats
    pooled_variances: Floats  # of the pooled work in a unit of time
    pooling_error: float


def slabs_for(station: Station, causes: Sequence[Cause], level: float) -> Slabs:
    rate = station.arrival_rate
    oldest = _oldest_age(station, causes)
    least_cost = min(cause.cost for cause in causes)
    unseen = least_cost + math.log1p(rate * oldest) + _UNSEEN_HAZARD
    outlasting = float(station.tail.hazard(oldest + level)) + 1
    bins = Bins.up_to(station.tail.law, min(unseen, outlasting, MOST_HAZARD))
    ages = _edges(station, causes, level, oldest)
    errors = _pooling_errors(station, causes, bins, ages[:-1], level)
    choices = (errors[:, 1:] <= _POOLING_ERRORS[:, None, None]).sum(axis=2)
    slowings = POOLED_SLOWING * np.exp(-bins.hazards[choices])
    choices[slowings >= 1] = 0
    lengths = rate * slowings.clip(max=1) @ np.diff(ages)  # of a path, in jobs without pooling
    choice = np.argmin(lengths.clip(_FEW_JOBS) * _NEEDED_SAVINGS)
    first_bins = choices[choice]
    loads = rate * bins.means_below[first_bins]
    variances = rate * (bins.squares_below[first_bins] + _burstiness(station)).clip(0)
    variances[first_bins == 0] = 0
    is_kept = np.arange(len(bins.hazards)) >= first_bins[:, None]
    return Slabs(
        bins=bins,
        ages=ages,
        first_bins=first_bins,
        renewal_slabs=0 if station.hastening.gap.is_exponential else int(np.sum(first_bins == 0)),
        jobs=rate * np.outer(np.diff(ages), bins.probabilities) * is_kept,
        pooled_loads=loads,
        pooled_variances=variances,
        pooling_error=float(_POOLING_ERRORS[choice]),
    )


def shares(causes: Sequence[Cause], temperature: float = 1.0) -> Floats:
    """About the part of the probability that each cause has."""
    costs = np.array([cause.cost for cause in causes])
    odds: Floats = np.exp((costs.min() - costs) / temperature)
    odds /= odds.sum()
    return odds


def _oldest_age(station: Station, causes: Sequence[Cause]) -> float:
    tail = station.tail
    oldest = 10 * _WARM_UP * tail.law.mean
    for cause, share in zip(causes, shares(causes), strict=True):
        forgotten = min(_FORGOTTEN_SHARE / station.servers / share, 0.1)
        longest = tail.size_with_excess(forgotten * float(tail.excess(cause.window)))
        oldest = max(oldest, 2 * cause.rise + longest)
    return oldest


def _edges(station: Station, causes: Sequence[Cause], level: float, oldest: float) -> Floats:
    """Some slabs are spaced evenly in the log of the age. More lie where the causes' rises begin,
    and where the jobs arrive that outlast them.
    """
    tail = station.tail
    scale = level / 4 + min(tail.law.mean / 4, 1 / station.arrival_rate)
    ages = np.geomspace(scale, oldest + scale, 1000) - scale
    span = math.log1p(oldest / scale)
    spaced = np.linspace(0, min(span / math.log(_AGE_GROWTH), _MOST_SPACED_SLABS), len(ages))
    rises = np.array([[cause.rise] for cause in causes])
    windows = np.array([[cause.window] for cause in causes])
    younger = (ages / (rises + scale)).clip(0, 1) ** 3
    still_older = tail.excess(windows + (ages - rises).clip(0)) / tail.excess(windows)
    focused = shares(causes, temperature=2) @ (younger + 1 - still_older ** (1 / 3)) / 2
    places = spaced + _FOCUSED_SLABS * focused
    edges: Floats = np.interp(np.linspace(0, places[-1], math.ceil(places[-1]) + 1), places, ages)
    edges[0] = 0.0
    return edges


def _burstiness(station: Station) -> float:
    """What each customer adds to the variance of the work, beyond one of a Poisson stream."""
    gap = station.hastening.gap
    return (gap.variance / gap.mean**2 - 1) * station.tail.law.mean**2


def _pooling_errors(
    station: Station, causes: Sequence[Cause], bins: Bins, ages: Floats, level: float
) -> Floats:
    """For each slab and first bin, about the relative error of pooling from that slab back.

    Pooled jobs have no remaining times, which shifts a wait by about their mean remaining time, and
    their sum has no skewness. Both matter only to the causes whose rise reaches the slab.
    """
    mean = station.tail.law.mean
    squares = bins.squares_below + abs(_burstiness(station))
    rises = np.array([cause.rise for cause in causes])
    thetas = np.array([cause.theta for cause in causes])
    hazard_rates = np.array([_wait_hazard_rate(station, cause, level) for cause in causes])
    shifts = np.outer(hazard_rates, squares / (2 * mean))
    skews = np.outer(thetas**3 * rises * station.arrival_rate, bins.cubes_below / 6)
    reaches = _RISE_MARGIN * rises + _WARM_UP * mean > ages[:, None]
    errors = (reaches * shares(causes)) @ (shifts + skews).clip(max=1)
    largest = _LARGEST_POOLED * station.decisive_sizes(ages, level)
    return np.where(bins.starts <= largest[:, None], errors, 1.0)


def _wait_hazard_rate(station: Station, cause: Cause, level: float) -> float:
    """About how fast the probability falls as the level rises, by this cause."""
    size = max(cause.window, level)
    elasticity = float(station.tail.hazard(1.1 * size) - station.tail.hazard(size)) / math.log(1.1)
    free = max(station.servers - cause.long_jobs, 0)
    return max(cause.theta * free, max(cause.long_jobs, not cause.window) * elasticity / level)
