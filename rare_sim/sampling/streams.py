"""Random numbers for lane kernels, in forms that LLVM vectorises.

The generator is xoshiro256++ (Blackman and Vigna, "Scrambled linear pseudorandom number
generators"), with one state for each lane. Lanes are a numpy record of equally long arrays: the
compiler then knows every offset, and needs no run-time checks for overlap.
"""

import math
from typing import Any

import numpy as np

from rare_sim.numerics.arrays import private_zeros
from rare_sim.numerics.jit import inlined

LANES = 256
STRIDE = LANES + 8  # the length of a field: at a power of two, fields would evict each other
Lanes = Any  # a numpy record, whose attributes exist only at run time
Layout = list[tuple[str, type, Any]]
GENERATOR = ("s0", "s1", "s2", "s3")

# The bit patterns of some doubles.
_ONE = np.float64(1.0).view(np.uint64)
_SQRT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)
_EXPONENT_BIAS = 1023.0
_LOG_2 = math.log(2)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def fields(kind: type, *names: str) -> Layout:
    """A layout in which each lane has one value of this type under each name."""
    return [(name, kind, STRIDE) for name in names]


class CommonStream(np.random.SeedSequence):
    """A stream that several models draw from. Each of its paths gets numbers of its own.

    A path of one model then keeps in step with its twin in another, however the earlier ones ended.
    """


def pilot_stream(*key: int) -> np.random.SeedSequence:
    """A fixed stream for pilots. It differs from every estimate's, which is keyed by a hash."""
    return np.random.SeedSequence(0, spawn_key=key)


def new_lanes(layout: Layout, stream: np.random.SeedSequence) -> Lanes:
    """An array of one zeroed record, whose last fields hold a generator for each lane."""
    lanes = private_zeros(1, np.dtype(layout + fields(np.uint64, *GENERATOR)))
    seeds = np.random.PCG64(stream).random_raw((len(GENERATOR), STRIDE))
    for name, words in zip(GENERATOR, seeds, strict=True):
        lanes[name] = words
    return lanes


def new_generator(stream: np.random.SeedSequence) -> np.random.Generator:
    """A numpy generator for draws outside kernels, independent of the same stream's lanes."""
    return np.random.Generator(np.random.PCG64(stream).jumped())


@inlined
def _rotate(word: np.uint64, places: int) -> np.uint64:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inlined
def next_bits(lanes: Lanes, lane: int) -> np.uint64:
    """The lane's next 64 random bits."""
    s0 = lanes.s0[lane]
    s1 = lanes.s1[lane]
    s2 = lanes.s2[lane]
    s3 = lanes.s3[lane]
    bits: np.uint64 = _rotate(s0 + s3, 23) + s0
    s2 ^= s0
    s3 ^= s1
    lanes.s0[lane] = s0 ^ s3
    lanes.s1[lane] = s1 ^ s2
    lanes.s2[lane] = s2 ^ (s1 << np.uint64(17))
    lanes.s3[lane] = _rotate(s3, 45)
    return bits


@inlined
def _mixed(word: np.uint64) -> np.uint64:
    """The output function of SplitMix64, with which xoshiro's authors seed it."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def seed_lane(lanes: Lanes, lane: int, key: np.uint64, path: int) -> None:
    """Give the lane the numbers of one path of a `CommonStream`."""
    word = key + np.uint64(4 * path) * _GOLDEN
    lanes.s0[lane] = _mixed(word)
    lanes.s1[lane] = _mixed(word + _GOLDEN)
    lanes.s2[lane] = _mixed(word + np.uint64(2) * _GOLDEN)
    lanes.s3[lane] = _mixed(word + np.uint64(3) * _GOLDEN)


@inlined
def _as_float(bits: np.uint64) -> float:
    return np.uint64(bits).view(np.float64)


@inlined
def small_float(count: np.uint64) -> float:
    """Convert a count below 2^52 by setting bits, since AVX2 cannot convert 64-bit integers."""
    return _as_float(count | _TWO_TO_52) - 2.0**52


@inlined
def uniform(bits: np.uint64) -> float:
    """A uniform variate strictly inside (0, 1)."""
    return _as_float((bits >> np.uint64(12)) | _ONE) - (1.0 - 2.0**-53)


@inlined
def next_uniform(lanes: Lanes, lane: int = 0) -> float:
    return uniform(next_bits(lanes, lane))


@inlined
def logarithm(x: float) -> float:
    """log x for a positive normal x, to a relative 2e-12.

    With x = 2^e m and m in [√½, √2), log m = 2 artanh s for s = (m − 1) / (m + 1).
    """
    shifted = np.float64(x).view(np.uint64) + (_ONE - _SQRT_HALF)
    e = small_float(shifted >> np.uint64(52)) - _EXPONENT_BIAS
    m = _as_float((shifted & _MANTISSA) + _SQRT_HALF)
    s = (m - 1.0) / (m + 1.0)
    t = s * s
    series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
    return e * _LOG_2 + s * series
