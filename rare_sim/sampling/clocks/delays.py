"""Any law of a delay in compiled code, through its cumulative hazard H(x) = −log P(delay > x).

The inverse of H turns an exponential variate into a delay. The same table then serves to draw the
rest of a delay given its age, to scale its hazard rate, and to force it to end early.
`laws/tabulation.py` builds the tables.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import called, inlined
from rare_sim.sampling.streams import Lanes, logarithm, next_uniform

FIXED, EXPONENTIAL, SMOOTH, ATOMS = range(4)  # the forms of a law
# A law has `count` rows of `cubics` or `atoms`, from the `first` on.
LAW = np.dtype([("form", np.int64), ("first", np.int64), ("count", np.int64)])
# A smooth law is tabulated between these powers of two of the hazard.
LOWEST_OCTAVE = -200
HIGHEST_OCTAVE = 9
_LOWEST = 2.0**LOWEST_OCTAVE
_HIGHEST = math.nextafter(2.0**HIGHEST_OCTAVE, 0)
_LOWEST_BITS = int(np.float64(_LOWEST).view(np.int64))
_NEWTON_STEPS = 2


class Delays(NamedTuple):
    """A smooth law is a cubic in each piece of the hazard. The pieces are numbered by the leading
    bits of a double, so that no logarithm is needed to find one.
    """

    laws: Any
    cubics: Floats  # rows of four coefficients, for a place in the piece from 0 to 1
    atoms: Floats  # rows of a value, and the hazard just beyond it
    piece_bits: int  # the trailing bits of a hazard, which give its place in its piece
    piece_scale: float  # which turns those into a fraction


@inlined
def next_exponential(lanes: Lanes) -> float:
    return -logarithm(next_uniform(lanes, 0))


@inlined
def delay_at(delays: Delays, number: int, hazard: float) -> float:
    """The least delay whose cumulative hazard is this high, under the law of that `number`."""
    law = delays.laws[number]
    if law["form"] == EXPONENTIAL:
        return hazard
    if law["form"] == FIXED:
        return 1.0
    if law["form"] == ATOMS:
        shorter = _count_below(delays.atoms, law, 1, hazard)
        value: float = delays.atoms[law["first"] + min(shorter, law["count"] - 1), 0]
        return value
    bits = np.float64(min(max(hazard, _LOWEST), _HIGHEST)).view(np.int64) - _LOWEST_BITS
    piece = bits >> delays.piece_bits
    place = (bits - (piece << delays.piece_bits)) * delays.piece_scale
    return cubic(delays.cubics, np.uint64(law["first"] + piece), place)


@called
def hazard_at(delays: Delays, number: int, age: float) -> float:
    """The cumulative hazard at this age. A fixed delay has none before its end."""
    law = delays.laws[number]
    if law["form"] == EXPONENTIAL:
        return age
    if law["form"] == FIXED or age < 0:
        return 0.0
    if law["form"] == ATOMS:
        passed = _count_below(delays.atoms, law, 0, age)
        return delays.atoms[law["first"] + passed - 1, 1] if passed else 0.0
    piece = _count_below(delays.cubics, law, 0, age) - 1
    if piece < 0:
        return 0.0
    low = np.int64(_LOWEST_BITS + (piece << delays.piece_bits)).view(np.float64)
    high = np.int64(_LOWEST_BITS + (piece + 1 << delays.piece_bits)).view(np.float64)
    place = _place_of(delays.cubics, np.uint64(law["first"] + piece), age)
    return float(low + (high - low) * place)


@inlined
def cubic(cubics: Floats, row: Any, place: float) -> float:
    inner = cubics[row, 2] + place * cubics[row, 3]
    value: float = cubics[row, 0] + place * (cubics[row, 1] + place * inner)
    return value


@inlined
def _place_of(cubics: Floats, row: Any, value: float) -> float:
    """Where in its piece the cubic has this value."""
    rise = cubics[row, 1] + cubics[row, 2] + cubics[row, 3]
    if not value - cubics[row, 0] < rise:
        return 1.0
    place: float = (value - cubics[row, 0]) / rise
    for _ in range(_NEWTON_STEPS):
        slope = cubics[row, 1] + place * (2 * cubics[row, 2] + 3 * place * cubics[row, 3])
        if slope > 0:
            place = min(max(place - (cubic(cubics, row, place) - value) / slope, 0.0), 1.0)
    return place


@inlined
def _count_below(table: Floats, law: Any, column: int, value: float) -> int:
    """How many of the law's rows are at most the value in an ascending column."""
    found = 0
    left = law["count"]
    while left > 1:
        half = left >> 1
        found += half * (table[np.uint64(law["first"] + found + half - 1), column] <= value)
        left -= half
    return int(found + (table[np.uint64(law["first"] + found), column] <= value))
