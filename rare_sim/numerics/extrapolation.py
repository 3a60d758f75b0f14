"""Richardson's extrapolation, for values that are smooth in 1 / k."""

import math
from collections.abc import Mapping

import numpy as np

from rare_sim.numerics.arrays import Floats

COUNTS = (*(n * 2**power for power in range(12) for n in (2, 3)),)
_POINTS = 8


def extrapolated(known: Mapping[int, Floats], wanted: float = math.inf) -> Floats:
    """The values at k = `wanted`, by the polynomial through those at the last few known k."""
    counts = list(known)[-_POINTS:]
    weights = [
        math.prod((1 / wanted - 1 / j) / (1 / k - 1 / j) for j in counts if j != k) for k in counts
    ]
    found: Floats = np.array(weights) @ np.array([known[k] for k in counts])
    return found
