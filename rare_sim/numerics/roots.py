"""The positive root of a rising function, at any scale."""

import math
from collections.abc import Callable

from scipy.optimize import brentq


def bracket(is_below: Callable[[float], bool], guess: float) -> tuple[float, float]:
    """Points either side of where `is_below` turns false, at most a factor of 4 apart."""
    factor = 4.0 if is_below(guess) else 0.25
    while 1e-300 < guess < 1e300:
        following = guess * factor
        if is_below(following) != (factor > 1):
            return min(guess, following), max(guess, following)
        guess = following
    raise ArithmeticError("an equation for the tilt has no root in the range of a double")


def rising_root(function: Callable[[float], float], guess: float) -> float:
    """The x > 0 at which `function` turns from negative to positive, to full precision."""
    low, high = bracket(lambda x: function(x) < 0, guess)
    return float(brentq(function, low, high, xtol=math.ulp(low), rtol=1e-15, maxiter=500))
