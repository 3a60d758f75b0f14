"""Names for the array types, and a few small helpers."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rare_sim.numerics.jit import inlined

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_LOG_NEGLIGIBLE = 40  # a term that is smaller by this logarithm is lost in rounding
_CACHE_LINE = 128  # processors fetch 64-byte lines in pairs


def log_of(values: Floats) -> Floats:
    """The logarithm, with -inf for 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sum(log_values: Floats) -> float:
    """log Σ exp; `scipy.special.logsumexp` costs 50 times as much on the short arrays met here."""
    return float(np.logaddexp.reduce(log_values)) if len(log_values) else -math.inf


@inlined
def log_add(one: float, other: float) -> float:
    """log(exp(one) + exp(other)), for kernels."""
    high = max(one, other)
    low = min(one, other)
    return high + math.log1p(math.exp(low - high)) if low > high - _LOG_NEGLIGIBLE else high


@inlined
def copy_words(target: Floats, source: Floats) -> None:
    """For kernels, in which an assignment to a slice would allocate."""
    for index in range(len(source)):
        target[np.uint64(index)] = source[np.uint64(index)]


def private_zeros(count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that start a cache line and share none, so that threads do not slow each other."""
    size = count * dtype.itemsize
    memory = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype)


def log_difference(log_gains: Any, log_losses: Any) -> tuple[Any, Any]:
    """log |gains − losses| from their logarithms, and whether the difference is negative."""
    larger = np.maximum(log_gains, log_losses)
    smaller = np.minimum(log_gains, log_losses)
    with np.errstate(invalid="ignore", divide="ignore"):
        log_share = np.log(-np.expm1(np.where(smaller > -math.inf, smaller - larger, -math.inf)))
    return larger + log_share, np.greater(log_losses, log_gains)


def record_type(integers: str, floats: str = "") -> np.dtype[Any]:
    """A record of 64-bit fields, whose names are separated by spaces."""
    whole = [(name, np.int64) for name in integers.split()]
    return np.dtype([*whole, *((name, np.float64) for name in floats.split())])
