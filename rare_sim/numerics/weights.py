"""The kernels' side of a tally: running sums that compiled code adds weights to."""

import math
from typing import Any

import numpy as np

from rare_sim.numerics.arrays import private_zeros
from rare_sim.numerics.jit import inlined
from rare_sim.numerics.tally import Tally

Sums = Any  # a record, or an array of records, of this layout
_LAYOUT = np.dtype(
    [(name, "i8") for name in ("hits", "events")]
    + [(name, "f8") for name in ("log_scale", "total", "squares", "log_total", "log_squares")]
)


def empty_sums(count: int) -> Sums:
    sums = private_zeros(count, _LAYOUT)
    sums["log_scale"] = -math.inf
    return sums


@inlined
def add_weight(sums: Sums, log_weight: float) -> None:
    if log_weight > sums.log_scale:
        shrink = math.exp(sums.log_scale - log_weight)
        sums.total *= shrink
        sums.squares *= shrink * shrink
        sums.log_scale = log_weight
    weight = math.exp(log_weight - sums.log_scale)
    sums.hits += 1
    sums.total += weight
    sums.squares += weight * weight
    sums.log_total += log_weight
    sums.log_squares += log_weight * log_weight


def as_tallies(sums: Sums, replications: int) -> list[Tally]:
    return [Tally(replications, *fields) for fields in sums.tolist()]
