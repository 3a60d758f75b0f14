"""Laws as the tables that `sampling/clocks/delays.py` reads."""

import functools
from collections.abc import Sequence

import numpy as np

from rare_sim.laws.continuous import Continuous
from rare_sim.laws.distributions import Gamma, PhaseType
from rare_sim.laws.law import Law
from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.clocks.delays import (
    ATOMS,
    EXPONENTIAL,
    FIXED,
    HIGHEST_OCTAVE,
    LAW,
    LOWEST_OCTAVE,
    SMOOTH,
    Delays,
)
from rare_sim.solvers.exponential import Semigroup

_MANTISSA_BITS = 52
# An octave of the hazard has 2 to this power of pieces. Many laws get fewer, to save memory.
_FINE_BITS = 5
_COARSE_BITS = 3
_MOST_FINE_LAWS = 64
_LONGEST = 1e300
_NEWTON_STEPS = 3


def tabulated(laws: Sequence[Law | None]) -> Delays:
    """The tables number the laws in this order. None stands for a delay of exactly 1."""
    bits = _FINE_BITS if len(laws) <= _MOST_FINE_LAWS else _COARSE_BITS
    records = np.zeros(len(laws), LAW)
    rows: dict[int, list[Floats]] = {SMOOTH: [np.zeros((0, 4))], ATOMS: [np.zeros((0, 2))]}
    for number, law in enumerate(laws):
        if law is None or law == Gamma(1, 1):
            records[number] = (EXPONENTIAL if law else FIXED), 0, 0
            continue
        form = ATOMS if law.atoms else SMOOTH
        own = _atoms(law) if law.atoms else _cubics(law, bits)
        records[number] = form, sum(map(len, rows[form])), len(own)
        rows[form].append(own)
    piece_bits = _MANTISSA_BITS - bits
    cubics = np.vstack(rows[SMOOTH])
    return Delays(records, cubics, np.vstack(rows[ATOMS]), piece_bits, 2.0**-piece_bits)


def _atoms(law: Law) -> Floats:
    assert law.atoms
    values, _ = law.atoms
    return np.column_stack([values, -law.log_survival(values)])


@functools.cache
def _hazards(bits: int) -> Floats:
    """The edges of the pieces."""
    octaves = np.exp2(np.arange(LOWEST_OCTAVE, HIGHEST_OCTAVE))
    within = 1 + np.arange(2**bits) / 2**bits
    return np.append(np.outer(octaves, within), 2.0**HIGHEST_OCTAVE)


def _cubics(law: Law, bits: int) -> Floats:
    """Hermite's cubics through the inverse hazard, whose slope is one over the hazard rate.

    As in Fritsch and Carlson, "Monotone piecewise cubic interpolation", a slope of at most three
    times the rise keeps each piece from falling.
    """
    hazards = _hazards(bits)
    with np.errstate(all="ignore"):
        times = np.maximum.accumulate(at_hazards(law, hazards).clip(0, _LONGEST))
        slopes = np.nan_to_num(np.exp(-hazards - law.log_density(times)))
        rises = np.diff(times)
        first = np.minimum(slopes[:-1] * np.diff(hazards), 3 * rises)
        last = np.minimum(slopes[1:] * np.diff(hazards), 3 * rises)
    quadratic = 3 * rises - 2 * first - last
    return np.column_stack([times[:-1], first, quadratic, first + last - 2 * rises])


def at_hazards(law: Law, hazards: Floats) -> Floats:
    """The times at which a law with a density has these ascending cumulative hazards."""
    if isinstance(law, Continuous):
        return law.at_hazard(hazards.copy())
    if isinstance(law, PhaseType):
        return _phase_type_at_hazards(law, hazards)
    assert isinstance(law, Gamma)
    is_early = hazards < 1
    early = scipy.special.gammaincinv(law.shape, -np.expm1(-hazards[is_early]))
    late = scipy.special.gammainccinv(law.shape, np.exp(-hazards[~is_early]))
    times: Floats = np.append(early, late) / law.rate
    return times


def _phase_type_at_hazards(law: PhaseType, hazards: Floats) -> Floats:
    """By interpolation and then Newton's method, both in the logarithms of time and hazard."""
    with_end = np.zeros((law.phases + 1, law.phases + 1))
    with_end[:-1] = np.column_stack([law.generator, law.exits])
    semigroup = Semigroup(with_end)

    def hazard_at(times: Floats) -> Floats:
        """Early on, only the chance of having ended keeps its digits."""
        masses, log_scales = semigroup.at(np.append(law.initial, 0.0), times)
        ended = masses[:, -1] * np.exp(log_scales)
        return np.where(ended < 0.5, -np.log1p(-ended.clip(max=0.5)), -law.log_survival(times))

    shortest = hazards[0] / (4 * law.exits.max())
    longest = 4 * (hazards[-1] / law.abscissa + law.phases * law.mean)
    grid = np.geomspace(shortest, longest, 2000)
    known = log_of(hazard_at(grid)).clip(-1e3)
    times: Floats = np.exp(np.interp(np.log(hazards), known, np.log(grid)))
    for _ in range(_NEWTON_STEPS):
        found = hazard_at(times)
        elasticity = times * np.exp(law.log_density(times) + found) / found
        times *= np.exp(np.nan_to_num(np.log(hazards / found) / elasticity).clip(-0.1, 0.1))
    return times
