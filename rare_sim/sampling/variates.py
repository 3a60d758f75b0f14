"""Normal and exponential variates in single precision, of which a vector holds twice as many.

Each is right to about 1e-7, with rounding of either sign. A uniform has 31 bits, so a tail with
the chance 2e-10 is cut off; under a tilt, that is no larger a share of a rare event.
"""

import math
from typing import Any

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import LANES, STRIDE, Lanes, Layout, next_bits

# Half of each field is padding, so that every field of the lanes has the same size.
VARIATE_FIELDS: Layout = [(name, np.float32, 2 * STRIDE) for name in ("one", "other")]

Single = np.float32
_SQRT_HALF = Single(math.sqrt(0.5)).view(np.int32)
_LOG = tuple(Single(2 / power) for power in (1, 3, 5, 7, 9))
_SINE = tuple(Single((-1) ** k / math.factorial(2 * k + 1)) for k in range(5))
_COSINE = tuple(Single((-1) ** k / math.factorial(2 * k)) for k in range(1, 6))


@inlined
def draw_normals(lanes: Lanes, width: int) -> None:
    """Fill the lanes' `one` and `other` with standard normals, by Box and Muller's method."""
    _draw_uniforms(lanes, width)
    for lane in range(width):
        lanes.one[lane] = np.sqrt(Single(2) * minus_log(lanes.one[lane]))
    for lane in range(width):
        radius = lanes.one[lane]
        (cosine, sine) = on_circle(lanes.other[lane])
        lanes.one[lane] = radius * cosine
        lanes.other[lane] = radius * sine


@inlined
def draw_exponentials(lanes: Lanes, width: int) -> None:
    """Fill the lanes' `one` and `other` with exponentials of mean 1."""
    _draw_uniforms(lanes, width)
    for lane in range(width):
        lanes.one[lane] = minus_log(lanes.one[lane])
        lanes.other[lane] = minus_log(lanes.other[lane])


@inlined
def fill_exponentials(lanes: Lanes, rows: Any, width: int) -> None:
    """Fill an even number of single `rows`, indexed [row, lane], with exponentials of mean 1.

    The rows hold random bits at first, so that a full vector of them is converted at a time.
    """
    words = rows.view(np.uint32)
    for lane in range(width):
        for pair in range(len(rows) // 2):
            bits = next_bits(lanes, lane)
            words[2 * pair, lane] = bits >> np.uint64(32)
            words[2 * pair + 1, lane] = bits
    for row in range(len(rows)):
        for lane in range(width):
            rows[row, lane] = minus_log(_uniform(np.int32(words[row, lane] >> np.uint32(1))))


@inlined
def _draw_uniforms(lanes: Lanes, width: int) -> None:
    for lane in range(width):
        bits = next_bits(lanes, lane)
        lanes.one[lane] = _uniform(np.int32(bits >> np.uint64(33)))
        lanes.other[lane] = _uniform(np.int32(bits & np.uint64(2**31 - 1)))


@inlined
def _uniform(bits: np.int32) -> Single:
    return Single(bits) * Single(2.0**-31) + Single(2.0**-32)


@inlined
def _polynomial(c: tuple[Single, ...], t: Single) -> Single:
    return c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])))


@inlined
def minus_log(x: Single) -> Single:
    """−log x in single precision, by the method of `streams.logarithm`."""
    shifted = np.int32(Single(x).view(np.int32) - _SQRT_HALF)
    m = np.int32((shifted & np.int32(2**23 - 1)) + _SQRT_HALF).view(np.float32)
    s = (Single(1) - m) / (m + Single(1))
    return s * _polynomial(_LOG, s * s) - Single(np.int32(shifted >> 23)) * Single(math.log(2))


@inlined
def on_circle(turn: Single) -> tuple[Single, Single]:
    """cos and sin of 2π (turn − ½): series at a quarter of the angle, which is doubled twice."""
    angle = (turn - Single(0.5)) * Single(math.pi / 2)
    square = angle * angle
    cosine = Single(1) + square * _polynomial(_COSINE, square)
    sine = angle * _polynomial(_SINE, square)
    cosine, sine = _doubled_angle(cosine, sine)
    return _doubled_angle(cosine, sine)


@inlined
def _doubled_angle(cosine: Single, sine: Single) -> tuple[Single, Single]:
    return cosine * cosine - sine * sine, Single(2) * cosine * sine


@kernel
def fill_normals(all_lanes: Lanes, values: Floats) -> None:
    """Fill `values`, whose length is a multiple of 2 × LANES."""
    lanes = all_lanes[0]
    for start in range(0, len(values), 2 * LANES):
        draw_normals(lanes, LANES)
        block = values[start:]
        for lane in range(LANES):
            block[lane] = lanes.one[lane]
            block[LANES + lane] = lanes.other[lane]
