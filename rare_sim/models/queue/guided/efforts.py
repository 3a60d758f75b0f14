"""About how many nanoseconds the kernels take for a path. Only the ratios matter."""

from typing import Any

from rare_sim.models.queue.guided.slabs import POOLED_SLOWING, Slabs
from rare_sim.numerics.arrays import Floats

_DRAWN_PATH = 1500
_DRAWN_JOB = 22
_SERVED_SLAB = 30
_SERVED_JOB = 17
_SERVER = 0.2  # for each job


def of_drawing(foreground_jobs: Any) -> Any:
    return _DRAWN_PATH + _DRAWN_JOB * foreground_jobs


def of_serving(slabs: Slabs, jobs: Floats, servers: int) -> Any:
    """The last axis of `jobs` runs over the slabs."""
    slowings = 1 + (POOLED_SLOWING - 1) * (slabs.first_bins > 0)
    return _SERVED_SLAB * len(slowings) + (_SERVED_JOB + _SERVER * servers) * (jobs @ slowings)
