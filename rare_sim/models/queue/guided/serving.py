"""A customer's past is served forwards, and its background is drawn on the way.

`free` holds the ascending times at which the servers come free, and then ∞.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.guided.drawing import Pasts
from rare_sim.models.queue.guided.flow import FLOW_FIELDS, pour
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import called, inlined, kernel
from rare_sim.sampling.alias import AliasTable, draw
from rare_sim.sampling.clocks.delays import cubic
from rare_sim.sampling.streams import LANES, Lanes, fields, logarithm, next_bits, next_uniform

LAYOUT = [
    *fields(np.float64, "exponentials", "places"),
    *fields(np.uint64, "bits"),
    *FLOW_FIELDS,
    ("left", np.uint64, ()),  # of the variates for jobs
    ("first", np.uint64, ()),  # the place of the path's youngest foreground job
    ("unserved", np.uint64, ()),  # the place after that of its oldest which is still to come
    ("jobs", np.uint64, ()),  # served so far, in all paths
]


class Background(NamedTuple):
    """The short jobs and the pooled work of each slab."""

    ages: Floats  # the slabs' edges
    rates: Floats  # by proposal and slab
    bins: AliasTable  # a row for each proposal and slab
    middles: Floats  # by bin: the size for which a job is tilted
    cubics: Floats  # from a bin and a uniform variate to a size
    pooled_loads: Floats
    pooled_drifts: Floats  # by proposal and slab: what its tilt adds to that load
    pooled_variances: Floats


class Served(NamedTuple):
    """Some paths, and for each its wait and the background's work by slab.

    That work counts each job by its bin's middle, and the pooled work by its excess over the load.
    """

    paths: Integers
    waits: Floats
    works: Floats


@kernel
def serve_pasts(
    background: Background,
    pasts: Pasts,
    chosen: Integers,
    all_lanes: Lanes,
    free: Floats,
    served: Served,
) -> int:
    """Kiefer and Wolfowitz's recursion, from an empty queue. Returns the number of jobs."""
    lanes = all_lanes[0]
    for index in range(len(served.paths)):
        path = served.paths[index]
        for server in range(len(free) - 1):
            free[server] = -math.inf
        lanes.first = pasts.firsts[path]
        lanes.unserved = pasts.firsts[path + 1]
        works = served.works[index]
        for slab in range(len(works) - 1, -1, -1):
            works[slab] = _serve_slab(background, chosen[path], np.uint64(slab), pasts, lanes, free)
        served.waits[index] = max(free[0], 0.0)
    return int(lanes.jobs)


@inlined
def _serve_slab(
    background: Background, proposal: int, slab: np.uint64, pasts: Pasts, lanes: Lanes, free: Floats
) -> float:
    """Returns the background's work."""
    one = np.uint64(1)
    now = -background.ages[slab + one]
    end = -background.ages[slab]
    row = np.uint64(proposal * len(background.pooled_loads)) + slab
    mean_gap = 1 / background.rates[proposal, slab]
    drift = background.pooled_drifts[proposal, slab]
    load = background.pooled_loads[slab] + drift
    work = drift * (end - now)
    left = (lanes.left or _refill(lanes)) - one
    next_background = now + mean_gap * lanes.exponentials[left]
    next_foreground = _next_arrival(pasts, lanes)
    while True:
        arrival = min(next_background, next_foreground)
        if load:
            variance = background.pooled_variances[slab]
            work += pour(free, now, min(arrival, end), load, variance, lanes)
            now = arrival
        if arrival > end:
            break
        left = (left or _refill(lanes)) - one
        if next_background < next_foreground:
            size_bin = draw(background.bins, row, lanes.bits[left])
            work += background.middles[size_bin]
            next_background += mean_gap * lanes.exponentials[left]
        else:
            lanes.unserved -= one
            size_bin = np.uint64(pasts.bins[lanes.unserved])
            next_foreground = _next_arrival(pasts, lanes)
        _admit(free, arrival, cubic(background.cubics, size_bin, lanes.places[left]))
        lanes.jobs += one
    lanes.left = left
    return float(work)


@inlined
def _next_arrival(pasts: Pasts, lanes: Lanes) -> float:
    """Of the path's foreground."""
    if lanes.unserved == lanes.first:
        return math.inf
    return -float(pasts.ages[lanes.unserved - np.uint64(1)])


@inlined
def _admit(free: Floats, arrival: float, size: float) -> None:
    """Give a job to the server that comes free first, by an insertion without branches."""
    one = np.uint64(1)
    end = max(free[0], arrival) + size
    for server in range(np.uint64(len(free) - 1)):
        free[server] = min(max(free[server], end), free[server + one])


@called
def _refill(lanes: Lanes) -> np.uint64:
    for lane in range(LANES):
        lanes.bits[lane] = next_bits(lanes, lane)
        lanes.places[lane] = next_uniform(lanes, lane)
        lanes.exponentials[lane] = next_uniform(lanes, lane)
    for lane in range(LANES):
        lanes.exponentials[lane] = -logarithm(lanes.exponentials[lane])
    return np.uint64(LANES)
