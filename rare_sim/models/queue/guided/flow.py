"""Pooled work goes to the servers as a Brownian flow.

`free` holds the ascending times at which the servers come free, and then ∞.
"""

import math

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import called, inlined
from rare_sim.sampling.streams import LANES, Lanes, Layout, fields
from rare_sim.sampling.variates import VARIATE_FIELDS, draw_exponentials, draw_normals

FLOW_FIELDS: Layout = [
    *VARIATE_FIELDS,
    *fields(np.float64, "normals", "bridge_exponentials"),
    ("normals_left", np.uint64, ()),
]
_SURE = 20  # a bridge that is this far from 0 reaches it with the chance exp(−40)


@inlined
def pour(free: Floats, now: float, end: float, load: float, variance: float, lanes: Lanes) -> float:
    """Share the work that arrives until `end` evenly among the servers that have no longer job.

    Returns by how much that work exceeded its mean.
    """
    total_noise = 0.0
    while now < end:
        if not lanes.normals_left:
            _refill(lanes)
        lanes.normals_left -= np.uint64(1)
        level = max(free[0], now)
        sharing = 1
        while free[sharing] <= level:
            sharing += 1
        until = min(end, free[sharing])
        spread = math.sqrt(variance * (until - now))
        noise = spread * lanes.normals[lanes.normals_left]
        change = (load - sharing) * (until - now) + noise
        exponential = lanes.bridge_exponentials[lanes.normals_left]
        backlog = _reflected(sharing * (level - now), change, spread, exponential)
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
def _reflected(start: float, change: float, spread: float, exponential: float) -> float:
    """Where a Brownian motion ends that cannot go below 0, by the least point of its bridge."""
    if start + change > 0 and start * (start + change) > _SURE * spread**2:
        return start + change
    lowest = (change - math.sqrt(change**2 + 2 * spread**2 * exponential)) / 2
    return change + max(start, -lowest)


@called
def _refill(lanes: Lanes) -> None:
    half = LANES // 2
    draw_normals(lanes, half)
    for lane in range(half):
        lanes.normals[lane] = lanes.one[lane]
        lanes.normals[half + lane] = lanes.other[lane]
    draw_exponentials(lanes, half)
    for lane in range(half):
        lanes.bridge_exponentials[lane] = lanes.one[lane]
        lanes.bridge_exponentials[half + lane] = lanes.other[lane]
    lanes.normals_left = LANES
