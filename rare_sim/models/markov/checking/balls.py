"""Ball arithmetic: arrays of numbers of any size and sign, each with a bound on its error.

Within the range of a double the centres are rounded as doubles are, so integers stay exact.
A truth is 1 or 0, and what is undefined is NaN. Callers silence numpy's warnings.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.expressions import OPPOSITES
from rare_sim.numerics.arrays import Flags, Floats, Integers

_LOG_2 = math.log(2)
_OF_ZERO = -(2**40)  # an exponent below all others
_FAR = 1000  # the largest exponent that is sure to fit a double
_ORDERS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


class Balls(NamedTuple):
    """Each number is within `radius` × 2^`exponent` of `centre` × 2^`exponent`."""

    centre: Floats
    radius: Floats
    exponent: Integers

    def at(self, indices: Any) -> "Balls":
        return Balls(self.centre[indices], self.radius[indices], self.exponent[indices])

    @property
    def log_sizes(self) -> Floats:
        is_double = abs(self.exponent) < _FAR
        logs = np.log(abs(self.centre)) + self.exponent * _LOG_2
        return np.where(is_double, np.log(abs(self.doubles)), logs)

    @property
    def doubles(self) -> Floats:
        """A number that is too small for a double is raised to one that is not."""
        return _shifted(self.centre, self.exponent.clip(-_FAR))

    @property
    def errors(self) -> Floats:
        return _shifted(self.radius, self.exponent)

    @property
    def relative_errors(self) -> Floats:
        return np.where(self.radius > 0, self.radius / abs(self.centre), 0.0)


def exact(values: Any, errors: Any = 0.0) -> Balls:
    values = np.atleast_1d(np.asarray(values, float))
    return _normal(values, np.broadcast_to(errors, values.shape), np.zeros(values.shape, np.int64))


def from_logs(log_sizes: Floats, relative_errors: Any, signs: Any = 1.0) -> Balls:
    is_far = np.isfinite(log_sizes) & (abs(log_sizes) > _FAR * _LOG_2)
    exponents = np.where(is_far, log_sizes / _LOG_2, 0).clip(_OF_ZERO, -_OF_ZERO).astype(np.int64)
    sizes = np.exp(log_sizes - exponents * _LOG_2)
    return _normal(sizes * signs, sizes * relative_errors, exponents)


def joined_up(parts: Sequence[Balls]) -> Balls:
    return Balls(*map(np.concatenate, zip(*parts, strict=True)))


def _shifted(values: Floats, exponents: Integers) -> Floats:
    found: Floats = np.ldexp(values, exponents.clip(-3 * _FAR, 3 * _FAR).astype(np.int32))
    return found


def _normal(centre: Floats, radius: Floats, exponent: Integers) -> Balls:
    """The same numbers, with the larger of centre and radius between 1/2 and 1."""
    is_finite = np.isfinite(centre)
    radius = np.where(is_finite & ~np.isnan(radius), radius, 0.0)
    size = np.maximum(abs(centre), radius)
    shift = np.frexp(size)[1]
    exponent = np.where(size == 0, _OF_ZERO, np.where(is_finite, exponent + shift, 0))
    return Balls(np.ldexp(centre, -shift), np.ldexp(radius, -shift), exponent)


def choose(test: Flags, one: Balls, other: Balls) -> Balls:
    return Balls._make(np.where(test, *pair) for pair in zip(one, other, strict=True))


def _unless(is_undefined: Flags, value: Balls) -> Balls:
    return choose(is_undefined, exact(math.nan), value)


def _aligned(value: Balls, exponent: Any) -> tuple[Floats, Floats]:
    shift = value.exponent - exponent
    return _shifted(value.centre, shift), _shifted(value.radius, shift)


def add(one: Balls, other: Balls) -> Balls:
    top = np.maximum(one.exponent, other.exponent)
    centre, radius = map(np.add, _aligned(one, top), _aligned(other, top))
    return _normal(centre, radius, top)


def subtract(one: Balls, other: Balls) -> Balls:
    return add(one, other._replace(centre=-other.centre))


def total(values: Balls) -> Balls:
    top = values.exponent.max(keepdims=True, initial=_OF_ZERO)
    centre, radius = _aligned(values, top)
    return _normal(centre.sum(keepdims=True), radius.sum(keepdims=True), top)


def _multiply(one: Balls, other: Balls) -> Balls:
    radius = one.radius * (abs(other.centre) + other.radius) + other.radius * abs(one.centre)
    return _normal(one.centre * other.centre, radius, one.exponent + other.exponent)


def quotient(one: Balls, other: Balls) -> Balls:
    centre = one.centre / other.centre
    radius = (one.radius + abs(centre) * other.radius) / abs(other.centre)
    return _normal(centre, radius, one.exponent - other.exponent)


def gap(one: Balls, other: Balls) -> Balls:
    """The difference, which is 0 between like infinities."""
    return choose(
        np.isinf(one.centre) & (one.centre == other.centre), exact(0), subtract(one, other)
    )


def ties(one: Balls, other: Balls) -> Flags:
    """Where the errors are too large to tell which is the larger."""
    difference = gap(one, other)
    return (difference.radius > 0) & (abs(difference.centre) <= difference.radius)


def compare(sign: str, one: Balls, other: Balls) -> Balls:
    """Numbers that tie are taken as equal."""
    difference = np.where(ties(one, other), 0.0, gap(one, other).centre)
    return _unless(np.isnan(difference), exact(_ORDERS[sign](difference, 0)))


def extreme(values: Balls, is_largest: bool) -> int:
    """Where the largest or the least stands. None may be undefined."""
    signs = np.sign(values.centre) * (1 if is_largest else -1)
    best = np.flatnonzero(signs == signs.max())
    log_sizes = values.at(best).log_sizes
    return int(best[log_sizes.argmax() if signs.max() > 0 else log_sizes.argmin()])


def _better(sign: str) -> Callable[[Balls, Balls], Balls]:
    def better(one: Balls, other: Balls) -> Balls:
        difference = gap(one, other).centre
        return _unless(np.isnan(difference), choose(_ORDERS[sign](difference, 0), one, other))

    return better


def _power(base: Balls, power: Balls) -> Balls:
    exponents = power.doubles
    direct = np.power(base.doubles, exponents)
    errors = abs(exponents) * base.relative_errors + np.nan_to_num(
        abs(base.log_sizes) * power.errors
    )
    signs = np.power(np.sign(base.centre), exponents)
    far = from_logs(exponents * base.log_sizes, errors, signs)
    is_far = np.isfinite(base.log_sizes) & (
        np.maximum(abs(far.exponent), abs(base.exponent)) > _FAR
    )
    found = choose(is_far, far, exact(direct, abs(direct) * errors))
    return _unless(np.isnan(base.centre + power.centre), found)


def _rounded(function: Any) -> Callable[[Balls], Balls]:
    def rounded(value: Balls) -> Balls:
        nearest = np.round(value.doubles)
        found = np.where(ties(value, exact(nearest)), nearest, function(value.doubles))
        return _unless(np.isinf(found), exact(found))

    return rounded


def _log(value: Balls) -> Balls:
    return _unless(value.centre <= 0, exact(value.log_sizes, value.relative_errors))


def _if(test: Balls, one: Balls, other: Balls) -> Balls:
    return _unless(np.isnan(test.centre), choose(test.centre != 0, one, other))


def _bounded(value: Balls, low: Balls, high: Balls) -> Balls:
    is_within = compare(">=", value, low).centre * compare("<=", value, high).centre > 0
    return _unless(~is_within, value)


_OF_MANY: dict[str, Callable[[Balls, Balls], Balls]] = {
    "+": add,
    "*": _multiply,
    "min": _better("<"),
    "max": _better(">"),
    "and": lambda one, other: _if(one, other, one),
    "or": lambda one, other: _if(one, one, other),
}
_OTHERS: dict[str, Callable[..., Balls]] = {
    "-": subtract,
    "quotient": quotient,
    "/": lambda one, other: _unless(other.centre == 0, quotient(one, other)),
    "%": lambda one, other: exact(np.mod(one.doubles, other.doubles)),
    "**": _power,
    "not": lambda value: _if(value, exact(0), exact(1)),
    "abs": lambda value: value._replace(centre=abs(value.centre)),
    "floor": _rounded(np.floor),
    "ceil": _rounded(np.ceil),
    "exp": lambda value: from_logs(value.doubles, value.errors),
    "log": _log,
    "if": _if,
    "bounded": _bounded,
}


def applied(operator: str, operands: Sequence[Balls]) -> Balls:
    """An operator of a tree. An operand that is not needed may be undefined."""
    if operator in OPPOSITES:
        return compare(operator, *operands)
    if operator in _OF_MANY:
        return functools.reduce(_OF_MANY[operator], operands)
    return _OTHERS[operator](*operands)
