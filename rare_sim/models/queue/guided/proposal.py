"""Causes as changes of measure, in the tables that the kernel reads.

A cell is a bin of sizes in a slab of ages. A cause makes each cell likelier by a factor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.laws.distributions import EXPONENTIAL
from rare_sim.laws.tabulation import tabulated
from rare_sim.models.queue.guided.kernel import Past, Proposals
from rare_sim.models.queue.guided.slabs import Slabs
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.window import MOST_EXPONENT, Cause
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.alias import dense_alias_table

_SPARE_JOBS = 0.25
_EARLY_JOBS = 0.1
_AGE_NODES = np.array([0.25, 0.75])


class Tilting(NamedTuple):
    """One cause: the law of the bins in each slab, and the factor of the arrivals' hazard rate."""

    log_ratios: Floats  # of the cause's probability of each bin to the usual one
    log_factors: Floats
    pooled_tilts: Floats
    ceiling: float
    customers: float  # in a path, on average


def past_of(station: Station, slabs: Slabs) -> Past:
    gap = station.hastening.gap
    bins = slabs.bins
    is_poisson = (slabs.first_bins > 0) | gap.is_exponential
    return Past(
        gap=tabulated([EXPONENTIAL if gap.is_exponential else gap]),
        ages=slabs.ages,
        poisson_gaps=np.where(is_poisson, gap.mean * np.exp(bins.hazards[slabs.first_bins]), 0.0),
        pooled_loads=slabs.pooled_loads,
        pooled_variances=slabs.pooled_variances,
        cubics=bins.cubics,
    )


def _bin_probabilities(slabs: Slabs) -> Floats:
    """For each slab, the law of the bin of a job that is not pooled."""
    is_kept = np.arange(len(slabs.bins.hazards)) >= slabs.first_bins[:, None]
    probabilities = slabs.bins.probabilities * is_kept
    normalised: Floats = probabilities / probabilities.sum(axis=1, keepdims=True)
    return normalised


def tilting(station: Station, slabs: Slabs, cause: Cause) -> Tilting:
    probabilities = _bin_probabilities(slabs)
    kept_shares = np.exp(-slabs.bins.hazards[slabs.first_bins])
    lengths = np.diff(slabs.ages) * kept_shares
    usual = station.arrival_rate * lengths[:, None] * probabilities
    factors = _factors(station, slabs, cause, usual)
    log_moments = np.log((factors * probabilities).sum(axis=1))
    is_pooled = slabs.first_bins > 0
    hastening = station.hastening
    log_factors = np.where(is_pooled, log_moments, hastening.log_factor(log_moments))
    poisson_rates = station.arrival_rate * np.exp(log_moments)
    rates = np.where(is_pooled, poisson_rates, hastening.rate(log_moments))
    in_rise = ((cause.rise - slabs.ages[:-1]) / np.diff(slabs.ages)).clip(0, 1)
    # Pooled work is drawn after the ceiling has been checked, so it cannot stop at one.
    pooled_tilts = cause.theta * in_rise * (cause.ceiling == np.inf)
    log_ratios = np.log(factors) - log_moments[:, None]
    return Tilting(log_ratios, log_factors, pooled_tilts, cause.ceiling, float(rates @ lengths))


def _factors(station: Station, slabs: Slabs, cause: Cause, usual: Floats) -> Floats:
    """For each cell, whose `usual` number of jobs is given."""
    if not cause.window:
        return np.ones_like(usual)
    sizes, times_left = _in_window(station, slabs, cause)
    contributions = station.tail.contribution(sizes, times_left)
    exponents = np.minimum(cause.theta * np.minimum(contributions, cause.cap), MOST_EXPONENT)
    factors: Floats = np.exp(exponents.mean(axis=(0, 1)))
    if not cause.long_jobs:
        return factors
    served = np.minimum(sizes, times_left)
    hazards = station.tail.hazard(served)

    def added(count: float, log_shape: Floats) -> Floats:
        shape = np.exp(log_shape - log_shape.max()).mean(axis=(0, 1))
        scaled: Floats = count * shape / max((shape * usual).sum(), 1e-200)
        return scaled

    # A soft lower edge lets neighbouring causes overlap.
    steepness = 2.0 + cause.long_jobs
    for count, size in ((cause.full, cause.full_size), (cause.part_size > 0, cause.part_size)):
        if count:
            log_shape = np.minimum(hazards - station.tail.hazard(size), 0)
            log_shape += log_of(np.minimum(served / size, 1))
            factors += added(count, steepness * log_shape)
    # Jobs of middling size, evenly over their hazard, serve the ways that lie between causes.
    factors += added(_SPARE_JOBS, np.where(served > 0, hazards, -np.inf))
    return factors + added(_EARLY_JOBS, _early_shape(station, slabs, cause, usual))


def _early_shape(station: Station, slabs: Slabs, cause: Cause, usual: Floats) -> Floats:
    """Long jobs from well before the rise. Far ages are favoured, since few causes reach them."""
    starts = slabs.ages[:-1]
    least_sizes = station.decisive_sizes(np.maximum(starts, cause.rise), cause.wait)
    is_long = slabs.bins.nodes[:, 1] > np.minimum(least_sizes, slabs.bins.starts[-1])[:, None]
    counts = (usual * is_long).sum(axis=1, keepdims=True).clip(1e-300)
    return np.where(is_long, -np.log(counts) / 2, -np.inf)[None, None]


def _in_window(station: Station, slabs: Slabs, cause: Cause) -> tuple[Floats, Floats]:
    """What is left of a job, and of the window, when both have begun. The first two axes are points
    in a cell.

    The wait is taken to grow evenly over the rise, but for the part that the job itself brings.
    """
    ages = slabs.ages[:-1] + np.outer(_AGE_NODES, np.diff(slabs.ages))
    ages = ages[:, None, :, None]
    sizes = slabs.bins.nodes.T[None, :, None, :]
    in_window = np.minimum(ages, cause.rise + cause.overrun)
    progress = 1 - ages / np.maximum(ages, cause.rise)
    own_wait = progress * np.maximum(cause.wait - sizes / station.servers, 0)
    return np.maximum(sizes - (ages - in_window), 0), in_window + cause.wait - own_wait


def proposals_of(slabs: Slabs, tiltings: Sequence[Tilting]) -> Proposals:
    log_ratios = np.array([own.log_ratios for own in tiltings])
    log_factors = np.array([own.log_factors for own in tiltings])
    original = _bin_probabilities(slabs)
    laws = np.vstack([*(np.exp(log_ratios) * original), original])
    job_terms = log_ratios + log_factors[:, :, None]
    return Proposals(
        bins=dense_alias_table(laws),
        slowings=np.vstack([np.exp(-log_factors), np.ones(len(original))]),
        job_terms=np.ascontiguousarray(job_terms.transpose(1, 2, 0), np.float32),
        hazard_terms=np.ascontiguousarray(np.expm1(log_factors).T),
        pooled_tilts=np.column_stack([own.pooled_tilts for own in tiltings]),
        ceilings=np.array([own.ceiling for own in tiltings]),
    )
