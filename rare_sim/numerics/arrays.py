"""Names for the array types, and sums on a log scale."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def log_of(values: Floats) -> Floats:
    """The logarithm, with -inf for 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(log_values: Floats) -> float:
    """log Σ exp; `scipy.special.logsumexp` costs 50 times as much on the short arrays met here."""
    return float(np.logaddexp.reduce(log_values)) if len(log_values) else -math.inf
