"""Work goes to the servers: job by job, or pooled into a Brownian flow.

`free` holds the ascending times at which the servers come free, and then ∞ twice.
"""

import math

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.delays import next_exponential
from rare_sim.sampling.streams import Lanes, next_uniform

_SURE = 20  # a bridge that is this far from 0 reaches it with the chance exp(−40)


@inlined
def serve(free: Floats, ages: Floats, sizes: Floats) -> None:
    """Give each job, from the last to the first, to the server that comes free first."""
    one = np.uint64(1)
    # Each job waits for the first two times, so they stay out of memory.
    first = free[0]
    second = free[1]
    job = np.uint64(len(ages))
    while job:
        job -= one
        end = max(first, -ages[job]) + sizes[job]
        first = min(end, second)
        second = min(max(end, second), free[2])
        for server in range(np.uint64(2), np.uint64(len(free) - 2)):  # this insertion vectorises
            free[server] = min(max(free[server], end), free[server + one])
    free[0] = first
    free[1] = second


@inlined
def pour(free: Floats, now: float, end: float, load: float, variance: float, lanes: Lanes) -> float:
    """Share the work that arrives until `end` evenly among the servers that have no longer job.

    Returns by how much that work exceeded its mean.
    """
    total_noise = 0.0
    while now < end:
        level = max(free[0], now)
        sharing = 1
        while free[sharing] <= level:
            sharing += 1
        until = min(end, free[sharing])
        spread = math.sqrt(variance * (until - now))
        noise = spread * _next_normal(lanes)
        change = (load - sharing) * (until - now) + noise
        backlog = _reflected(sharing * (level - now), change, spread, lanes)
        level = until + backlog / sharing
        while free[sharing] < level:
            level = (level * sharing + free[sharing]) / (sharing + 1)
            sharing += 1
        for server in range(sharing):
            free[server] = level
        total_noise += noise
        now = until
    return total_noise


@inlined
def _next_normal(lanes: Lanes) -> float:
    return math.sqrt(2 * next_exponential(lanes)) * math.cos(math.pi * next_uniform(lanes, 0))


@inlined
def _reflected(start: float, change: float, spread: float, lanes: Lanes) -> float:
    """Where a Brownian motion ends that cannot go below 0, by the least point of its bridge."""
    if start + change > 0 and start * (start + change) > _SURE * spread**2:
        return start + change
    lowest = (change - math.sqrt(change**2 + 2 * spread**2 * next_exponential(lanes))) / 2
    return change + max(start, -lowest)
