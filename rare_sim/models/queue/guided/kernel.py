"""A path: draw the past backwards from a customer's arrival, and then serve it forwards.

The customer arrives at time 0, so a job of some age arrived at minus that age.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rare_sim.models.queue.guided.serving import pour, serve
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.alias import AliasTable, draw
from rare_sim.sampling.clocks.delays import Delays, cubic, delay_at, hazard_at
from rare_sim.sampling.streams import LANES, Lanes, fields, logarithm, next_bits, next_uniform

Singles = NDArray[np.float32]  # twice as quick to add up, and precise enough for a logarithm

OUT_OF_ROOM = -1
LAYOUT = [
    *fields(np.float64, "exponentials", "places"),
    *fields(np.uint64, "bits"),
    ("exponentials_left", np.uint64, ()),
    ("sizes_left", np.uint64, ()),
    ("latest_age", np.float64, ()),  # of the last job drawn
    ("gap_hazard", np.float64, ()),  # which the gap before that job has spent so far
]


class Past(NamedTuple):
    """The original law, by slabs and bins. `poisson_gaps` is 0 for a slab with other arrivals."""

    gap: Delays
    ages: Floats
    poisson_gaps: Floats
    pooled_loads: Floats
    pooled_variances: Floats
    cubics: Floats


class Proposals(NamedTuple):
    """Changes of measure. The log of one's density over the original's has a term for each job, and
    terms in the hazard that the gaps spend in each slab and in its pooled work.

    A proposal gives way to the original law once that log has reached its ceiling. So `bins` and
    `slowings` have the original law as one more proposal.
    """

    bins: AliasTable  # a row for each proposal and slab
    slowings: Floats  # by proposal and slab: one over the factor of the gaps' hazard rate
    job_terms: Singles  # by slab, bin and proposal
    hazard_terms: Floats  # by slab and proposal
    pooled_tilts: Floats  # likewise
    ceilings: Floats


class Path(NamedTuple):
    """Room for one path. A slab's jobs begin at its entry of `firsts`, the youngest first."""

    ages: Floats
    sizes: Floats
    bins: Integers
    firsts: Integers
    counts: Integers  # by bin, in one slab
    terms: Singles  # by proposal, in one slab
    free: Floats  # when each server comes free, and then ∞ twice


@kernel
def run_paths(
    past: Past,
    proposals: Proposals,
    path: Path,
    all_lanes: Lanes,
    chosen: Integers,
    waits: Floats,
    log_ratios: Floats,
) -> int:
    """One path under each `chosen` proposal, with its wait and each proposal's log density.

    Returns the number of jobs, or `OUT_OF_ROOM`.
    """
    lanes = all_lanes[0]
    jobs = 0
    for index in range(len(chosen)):
        if not _draw_past(past, proposals, chosen[index], path, lanes, log_ratios[index]):
            return OUT_OF_ROOM
        waits[index] = _wait(past, proposals, chosen[index], path, lanes, log_ratios[index])
        jobs += path.firsts[-1]
    return jobs


@inlined
def _draw_past(
    past: Past, proposals: Proposals, proposal: int, path: Path, lanes: Lanes, log_ratios: Floats
) -> bool:
    slabs = len(past.poisson_gaps)
    lanes.latest_age = 0.0
    lanes.gap_hazard = 0.0
    for slab in range(slabs):
        is_tilted = log_ratios[proposal] < proposals.ceilings[proposal]
        law = proposal if is_tilted else len(log_ratios)
        spent_hazard = _draw_arrivals(past, slab, proposals.slowings[law, slab], path, lanes)
        first = path.firsts[slab]
        end = path.firsts[slab + 1]
        if end == len(path.ages):
            return False
        bins = path.bins[first:end]
        _draw_sizes(past, proposals.bins, law * slabs + slab, bins, path.sizes[first:end], lanes)
        _add_job_terms(proposals.job_terms[slab], bins, path)
        hazard_terms = proposals.hazard_terms[slab]
        for other in range(len(log_ratios)):
            term = path.terms[other] - spent_hazard * hazard_terms[other]
            path.terms[other] = 0
            log_ratios[other] += term if log_ratios[other] < proposals.ceilings[other] else 0.0
    return True


@inlined
def _draw_arrivals(past: Past, slab: int, slowing: float, path: Path, lanes: Lanes) -> float:
    """Returns the hazard that the gaps spent in the slab. One that crosses into it goes on from its
    hazard so far.
    """
    one = np.uint64(1)
    jobs = np.uint64(path.firsts[slab])
    left = lanes.exponentials_left
    mean_gap = past.poisson_gaps[slab]
    latest = past.ages[slab] if mean_gap else lanes.latest_age
    hazard = 0.0 if mean_gap else lanes.gap_hazard
    end = past.ages[slab + 1]
    spent = -hazard
    while jobs < np.uint64(len(path.ages)):
        if not left:
            left = _refill_exponentials(lanes)
        left -= one
        hazard += lanes.exponentials[left] * slowing
        age = latest + (mean_gap * hazard if mean_gap else delay_at(past.gap, 0, hazard))
        if age >= end:
            break
        path.ages[jobs] = age
        jobs += one
        latest = age
        spent += hazard
        hazard = 0.0
    hazard = (end - latest) / mean_gap if mean_gap else hazard_at(past.gap, 0, end - latest)
    path.firsts[slab + 1] = jobs
    lanes.exponentials_left = left
    lanes.latest_age = latest
    lanes.gap_hazard = hazard
    return float(spent + hazard)


@inlined
def _refill_exponentials(lanes: Lanes) -> np.uint64:
    for lane in range(LANES):
        lanes.exponentials[lane] = next_uniform(lanes, lane)
    for lane in range(LANES):
        lanes.exponentials[lane] = -logarithm(lanes.exponentials[lane])
    return np.uint64(LANES)


@inlined
def _draw_sizes(
    past: Past, laws: AliasTable, row: int, bins: Integers, sizes: Floats, lanes: Lanes
) -> None:
    left = lanes.sizes_left
    for job in range(len(sizes)):
        if not left:
            left = _refill_sizes(lanes)
        left -= np.uint64(1)
        size_bin = draw(laws, np.uint64(row), lanes.bits[left])
        bins[job] = size_bin
        sizes[job] = cubic(past.cubics, size_bin, lanes.places[left])
    lanes.sizes_left = left


@inlined
def _refill_sizes(lanes: Lanes) -> np.uint64:
    for lane in range(LANES):
        lanes.bits[lane] = next_bits(lanes, lane)
    for lane in range(LANES):
        lanes.places[lane] = next_uniform(lanes, lane)
    return np.uint64(LANES)


@inlined
def _add_job_terms(job_terms: Singles, bins: Integers, path: Path) -> None:
    """The jobs are counted first, so that each bin is added once. `bins` is overwritten."""
    distinct = np.uint64(0)
    for size_bin in bins:
        count = path.counts[np.uint64(size_bin)]
        path.counts[np.uint64(size_bin)] = count + 1
        bins[distinct] = size_bin
        distinct += np.uint64(count == 0)
    for size_bin in bins[:distinct]:
        times = np.float32(path.counts[size_bin])
        path.counts[size_bin] = 0
        terms = job_terms[size_bin]
        for proposal in range(len(terms)):
            path.terms[proposal] += times * terms[proposal]


@inlined
def _wait(
    past: Past, proposals: Proposals, proposal: int, path: Path, lanes: Lanes, log_ratios: Floats
) -> float:
    """The recursion of Kiefer and Wolfowitz, from an empty queue at the oldest age."""
    free = path.free
    for server in range(len(free) - 2):
        free[server] = -math.inf
    for slab in range(len(past.poisson_gaps) - 1, -1, -1):
        ages = path.ages[path.firsts[slab] : path.firsts[slab + 1]]
        sizes = path.sizes[path.firsts[slab] : path.firsts[slab + 1]]
        if not past.pooled_loads[slab]:
            serve(free, ages, sizes)
            continue
        tilts = proposals.pooled_tilts[slab]
        variance = past.pooled_variances[slab]
        load = past.pooled_loads[slab] + tilts[proposal] * variance
        now = -past.ages[slab + 1]
        noise = 0.0
        for job in range(len(ages) - 1, -1, -1):
            noise += pour(free, now, -ages[job], load, variance, lanes)
            now = -ages[job]
            serve(free, ages[job : job + 1], sizes[job : job + 1])
        noise += pour(free, now, -past.ages[slab], load, variance, lanes)
        slab_variance = variance * (past.ages[slab + 1] - past.ages[slab])
        excess = noise + tilts[proposal] * slab_variance
        for other in range(len(log_ratios)):
            log_ratios[other] += tilts[other] * (excess - tilts[other] * slab_variance / 2)
    wait: float = max(free[0], 0.0)
    return wait
