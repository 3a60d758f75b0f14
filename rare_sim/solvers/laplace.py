"""A function's value from its Laplace transform, accurate relative to that value.

Abate and Whitt, "Numerical inversion of Laplace transforms of probability distributions", sum the
Bromwich integral as an alternating series. Its error is absolute, so here the line of integration
passes by the saddle point, where the terms are of the size of the value itself.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rare_sim.numerics import scipy
from rare_sim.numerics.arrays import Floats

Complexes = NDArray[np.complex128]
Transform = Callable[[Complexes], Complexes]

_DAMPINGS = (19.0, 22.0)  # values at three times the time leak in by exp(−damping)
_AGREEMENT = 1e-7
_FEWEST_TERMS = 40
_MOST_TERMS = 2**13
_AVERAGED = 15
_EULER_WEIGHTS = np.array([math.comb(_AVERAGED, k) for k in range(_AVERAGED + 1)]) / 2**_AVERAGED


def saddle_point(transform: Transform, decay: float, time: float) -> float:
    """The s at which exp(st) F(s) is least, for a positive function that falls as exp(−decay t)."""

    def log_size(log_distance: float) -> float:
        s = _off_zero(math.exp(log_distance) / time - decay, time)
        with np.errstate(all="ignore"):
            value = transform(np.array([s], complex))[0].real
        return s * time + math.log(value) if 0 < value < math.inf else 1e300

    bounds = math.log(0.3), math.log(decay * time + 2)
    found = scipy.optimize.minimize_scalar(log_size, bounds=bounds, options={"xatol": 0.02})
    return math.exp(found.x) / time - decay


def log_inverse(transform: Transform, saddle: float, time: float) -> tuple[float, int]:
    """With the number of terms that it took. Raises `ArithmeticError` if the sums do not settle."""
    terms = _FEWEST_TERMS
    while terms <= _MOST_TERMS:
        one, other = (
            float(scaled_inverse(transform, saddle, time, damping, count))
            for damping, count in zip(_DAMPINGS, (terms, 2 * terms), strict=True)
        )
        if other > 0 and abs(one - other) <= _AGREEMENT * other:
            return math.log(other) + saddle * time, terms
        terms *= 4
    raise ArithmeticError("the inversion of the transform does not settle")


def scaled_inverse(
    transform: Transform, saddle: float, time: float, damping: float, terms: int
) -> Floats:
    """The value over exp(saddle × time). The transform may give a row for each of several."""
    abscissa = _off_zero(saddle + damping / (2 * time), time)
    numbers = np.arange(terms + _AVERAGED + 1)
    signs = np.where(numbers % 2, -1.0, 1.0)
    signs[0] = 0.5
    sums = (transform(abscissa + 1j * math.pi / time * numbers).real * signs).cumsum(axis=-1)
    found: Floats = sums[..., terms:] @ _EULER_WEIGHTS * math.exp((abscissa - saddle) * time) / time
    return found


def _off_zero(s: float, time: float) -> float:
    """The transform of a tail is 0/0 there."""
    return s if abs(s * time) > 0.5 else 0.5 / time
