"""A cause as a change of measure: it makes the jobs of each cell likelier by a factor.

A cell is a bin of sizes in a slab of ages. Tables are by slab and bin.
"""

from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided.slabs import Slabs
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.window import MOST_EXPONENT, Cause
from rare_sim.numerics.arrays import Floats, log_of

_SPARE_JOBS = 0.4
_EARLY_JOBS = 0.1
# Points on a cell's diagonal, along which what is left of an old job changes fastest.
_POINTS = np.array([0.12, 0.5, 0.88])


class Tilting(NamedTuple):
    factors: Floats
    background_tilts: Floats  # by slab


def tilting(station: Station, slabs: Slabs, cause: Cause) -> Tilting:
    in_rise = ((cause.rise - slabs.ages[:-1]) / np.diff(slabs.ages)).clip(0, 1)
    return Tilting(_factors(station, slabs, cause), background_tilts=cause.theta * in_rise)


def _factors(station: Station, slabs: Slabs, cause: Cause) -> Floats:
    """An exponential tilt of the jobs' contributions, and then the long jobs."""
    if not cause.window:
        return np.ones_like(slabs.jobs)
    sizes, times_left = _in_window(station, slabs, cause)
    contributions = np.minimum(station.tail.contribution(sizes, times_left), cause.cap)
    factors: Floats = np.exp(np.minimum(cause.theta * contributions, MOST_EXPONENT)).mean(axis=0)
    if not cause.long_jobs:
        return factors
    served = np.minimum(sizes, times_left)
    hazards = station.tail.hazard(served)
    # A soft lower edge lets neighbouring causes overlap.
    steepness = 2.0 + cause.long_jobs
    for count, size in ((cause.full, cause.full_size), (cause.part_size > 0, cause.part_size)):
        if count:
            log_shape = np.minimum(hazards - station.tail.hazard(size), 0)
            log_shape += log_of(np.minimum(served / size, 1))
            factors += _adding(slabs, count, steepness * log_shape)
    # Jobs of middling size, evenly over their hazard, serve the ways that lie between causes.
    factors += _adding(slabs, _SPARE_JOBS, np.where(served > 0, hazards, -np.inf))
    return factors + _adding(slabs, _EARLY_JOBS, _early_shape(station, slabs, cause))


def _adding(slabs: Slabs, count: float, log_shape: Floats) -> Floats:
    """What the factors must gain, in this shape, for `count` more jobs on average."""
    shape = np.exp(log_shape - log_shape.max()).mean(axis=0)
    scaled: Floats = shape * (count / max((shape * slabs.jobs).sum(), 1e-200))
    return scaled


def _early_shape(station: Station, slabs: Slabs, cause: Cause) -> Floats:
    """Long jobs from well before the rise. Far ages are favoured, since few causes reach them."""
    starts = slabs.ages[:-1]
    least_sizes = station.decisive_sizes(np.maximum(starts, cause.rise), cause.wait)
    is_long = slabs.bins.nodes[:, 1] > np.minimum(least_sizes, slabs.bins.starts[-1])[:, None]
    counts = (slabs.jobs * is_long).sum(axis=1, keepdims=True).clip(1e-300)
    return np.where(is_long, -np.log(counts) / 2, -np.inf)[None]


def _in_window(station: Station, slabs: Slabs, cause: Cause) -> tuple[Floats, Floats]:
    """What is left of a job, and of the window, when both have begun, by point, slab and bin.

    The wait is taken to grow evenly over the rise, but for the part that the job itself brings.
    """
    ages = (slabs.ages[1:] - np.outer(_POINTS, np.diff(slabs.ages)))[:, :, None]
    sizes = slabs.bins.across(_POINTS)[:, None, :]
    age_in_window = np.minimum(ages, cause.rise)
    served_before = ages - age_in_window
    risen = 1 - ages / np.maximum(ages, cause.rise)
    own_wait = risen * np.maximum(cause.wait - sizes / station.servers, 0)
    return np.maximum(sizes - served_before, 0), age_in_window + cause.wait - own_wait
