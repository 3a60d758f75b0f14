"""The foreground jobs of a customer's past, drawn backwards, and every proposal's density for them.

The customer arrives at time 0, so a job of some age arrived at minus that age.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import called, inlined, kernel
from rare_sim.sampling.alias import AliasTable, draw
from rare_sim.sampling.clocks.delays import Delays, delay_at, hazard_at
from rare_sim.sampling.streams import LANES, Lanes, fields, logarithm, next_bits, next_uniform

Singles = NDArray[np.float32]  # twice as quick to add up, and precise enough for a logarithm

OUT_OF_ROOM = -1
LAYOUT = [
    *fields(np.float64, "exponentials"),
    *fields(np.uint64, "bits"),
    ("exponentials_left", np.uint64, ()),
    ("bits_left", np.uint64, ()),
    ("jobs", np.uint64, ()),  # drawn so far, in all paths
    ("hazard_left", np.float64, ()),  # before the next Poisson arrival
    ("latest_age", np.float64, ()),  # of the last arrival of a renewal process
    ("gap_hazard", np.float64, ()),  # which the gap before that arrival has spent so far
]
# Slabs are taken together until they have so many jobs, whose look-ups then overlap in time.
_STRETCH_JOBS = 32


class Proposals(NamedTuple):
    """Changes of measure. The log of one's density over the original's has a term for each job,
    less a compensator for the time that has passed.

    Arrivals are Poisson in all slabs but the first `renewal_slabs`.
    """

    ages: Floats  # the slabs' edges
    renewal_slabs: int
    gap: Delays
    intensities: Floats  # by proposal and slab: the mean number of jobs, or the gaps' hazard factor
    bins: AliasTable  # a row for each proposal and slab
    job_terms: Singles  # by slab, bin and proposal
    hazard_terms: Floats  # by slab and proposal: the compensator of a unit of the gaps' hazard
    compensators: Floats  # by edge and proposal: that of the Poisson slabs up to the edge


class Pasts(NamedTuple):
    """Some paths' foregrounds. Each begins at its entry of `firsts`, the youngest first."""

    firsts: Integers
    ages: Floats
    slabs: NDArray[np.uint16]
    bins: NDArray[np.uint16]
    log_ratios: Floats  # by path and proposal


@kernel
def draw_pasts(
    proposals: Proposals, chosen: Integers, all_lanes: Lanes, terms: Singles, pasts: Pasts
) -> int:
    """One path under each `chosen` proposal. Returns the number of jobs, or `OUT_OF_ROOM`."""
    lanes = all_lanes[0]
    lanes.hazard_left = -math.log(next_uniform(lanes))
    for path in range(len(chosen)):
        _draw_past(proposals, chosen[path], lanes, terms, pasts, pasts.log_ratios[path])
        if lanes.jobs == len(pasts.ages):
            return OUT_OF_ROOM
        pasts.firsts[path + 1] = lanes.jobs
    return int(lanes.jobs)


@inlined
def _draw_past(
    proposals: Proposals,
    proposal: int,
    lanes: Lanes,
    terms: Singles,
    pasts: Pasts,
    log_ratios: Floats,
) -> None:
    """Stretch by stretch. `terms` collects those of a stretch, before `log_ratios` gets them."""
    slabs = len(proposals.ages) - 1
    lanes.latest_age = 0.0
    lanes.gap_hazard = 0.0
    intensities = proposals.intensities[proposal]
    end = 0
    while end < slabs:
        start = end
        first = lanes.jobs
        while end < slabs and lanes.jobs - first < _STRETCH_JOBS:
            if end < proposals.renewal_slabs:
                _draw_renewal(proposals, end, intensities[end], lanes, pasts, terms)
            else:
                _draw_poisson(proposals, end, intensities[end], lanes, pasts)
            end += 1
        _draw_bins(proposals.bins, np.uint64(proposal * slabs), first, lanes, pasts)
        _add_terms(proposals, first, lanes.jobs, pasts, terms)
        earlier = proposals.compensators[start]
        later = proposals.compensators[end]
        for other in range(len(terms)):
            log_ratios[other] += terms[other] - (later[other] - earlier[other])
            terms[other] = 0


@inlined
def _draw_poisson(
    proposals: Proposals, slab: int, mean_jobs: float, lanes: Lanes, pasts: Pasts
) -> None:
    one = np.uint64(1)
    hazard = lanes.hazard_left
    if hazard < mean_jobs:
        job = lanes.jobs
        left = lanes.exponentials_left
        start = proposals.ages[slab]
        mean_gap = (proposals.ages[slab + 1] - start) / mean_jobs
        while hazard < mean_jobs and job < np.uint64(len(pasts.ages)):
            pasts.ages[job] = start + hazard * mean_gap
            pasts.slabs[job] = slab
            job += one
            left = (left or _refill_exponentials(lanes)) - one
            hazard += lanes.exponentials[left]
        lanes.jobs = job
        lanes.exponentials_left = left
    lanes.hazard_left = hazard - mean_jobs


@inlined
def _draw_renewal(
    proposals: Proposals, slab: int, factor: float, lanes: Lanes, pasts: Pasts, terms: Singles
) -> None:
    """A gap that crosses into the slab goes on from its hazard so far."""
    one = np.uint64(1)
    end = proposals.ages[slab + 1]
    hazard = lanes.gap_hazard
    spent = -hazard
    while lanes.jobs < np.uint64(len(pasts.ages)):
        lanes.exponentials_left = (lanes.exponentials_left or _refill_exponentials(lanes)) - one
        hazard += lanes.exponentials[lanes.exponentials_left] / factor
        age = lanes.latest_age + delay_at(proposals.gap, 0, hazard)
        if age >= end:
            break
        pasts.ages[lanes.jobs] = age
        pasts.slabs[lanes.jobs] = slab
        lanes.jobs += one
        lanes.latest_age = age
        spent += hazard
        hazard = 0.0
    lanes.gap_hazard = hazard_at(proposals.gap, 0, end - lanes.latest_age)
    spent += lanes.gap_hazard
    for other in range(len(terms)):
        terms[other] -= spent * proposals.hazard_terms[slab, other]


@inlined
def _draw_bins(
    laws: AliasTable, first_row: np.uint64, first: np.uint64, lanes: Lanes, pasts: Pasts
) -> None:
    left = lanes.bits_left
    for job in range(first, lanes.jobs):
        left = (left or _refill_bits(lanes)) - np.uint64(1)
        pasts.bins[job] = draw(laws, first_row + np.uint64(pasts.slabs[job]), lanes.bits[left])
    lanes.bits_left = left


@inlined
def _add_terms(
    proposals: Proposals, first: np.uint64, end: np.uint64, pasts: Pasts, terms: Singles
) -> None:
    for job in range(first, end):
        job_terms = proposals.job_terms[pasts.slabs[job], pasts.bins[job]]
        for other in range(len(terms)):
            terms[other] += job_terms[other]


@called
def _refill_exponentials(lanes: Lanes) -> np.uint64:
    for lane in range(LANES):
        lanes.exponentials[lane] = next_uniform(lanes, lane)
    for lane in range(LANES):
        lanes.exponentials[lane] = -logarithm(lanes.exponentials[lane])
    return np.uint64(LANES)


@called
def _refill_bits(lanes: Lanes) -> np.uint64:
    for lane in range(LANES):
        lanes.bits[lane] = next_bits(lanes, lane)
    return np.uint64(LANES)
