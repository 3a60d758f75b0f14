"""Where a costly, monotone and perhaps noisy function of x ≥ 0 crosses zero."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

PRECISION = 1e-10
_ROUNDING = 1e-13
_WIDEST = 1e15  # the factor by which a search may move from its start
_MOST_REFUSALS = 8
_NEAR = 3  # standard errors, within which two values cannot be told apart
_APART = 12  # standard errors, at which two values give a reliable slope
_FLAT = 1e-3
# A step outward multiplies or divides x by a factor, which is squared after each step.
_FIRST_FACTOR = 1.5
_FACTOR_WITH_SLOPE = 16
_LARGEST_FACTOR = 64


class Excess(NamedTuple):
    """A value of at most 0 meets the target. `low` and `high` are the ends of its interval."""

    value: float
    error: float
    low: float
    high: float
    is_saturated: bool = False  # at the largest value that it can have, so flatness says nothing


class Boundary(NamedTuple):
    """The last x that meets the target, and the range that the noise allows for it."""

    value: float
    low: float
    high: float


class Search:
    """A search for the point at which `evaluate` crosses zero. It returns None for an x it refuses.

    `improving` is +1 if the function falls with x, −1 if it rises, and 0 until that is known.
    `precision` is that of a function without noise. The search `is_confirming` once it has found a
    noisy root, and then needs noise that is independent of what it has seen.
    """

    def __init__(
        self,
        evaluate: Callable[[float], Excess | None],
        is_whole: bool,
        improving: int = 0,
        precision: float = PRECISION,
    ) -> None:
        self._evaluate = evaluate
        self._is_whole = is_whole
        self._precision = precision
        self.improving = improving
        self.is_confirming = False
        self.seen: dict[float, Excess] = {}
        self._refused: list[float] = []
        self.has_levelled_off = False
        self.last = math.nan  # where a search without a boundary ended

    def find(self, start: float, slope: float = 0.0) -> Boundary | None:
        """The boundary, or None if all x fall on one side. `slope` is a guess at the function's."""
        self.last = start = self._rounded(start)
        for _ in range(_MOST_REFUSALS):
            if self._at(start) is not None:
                return self._narrow() if self._widen(start, slope) else self._end_of_range()
            start = self._rounded(start / 4)
        return None

    def _rounded(self, x: float) -> float:
        return round(x) if self._is_whole else x

    def _at(self, x: float) -> Excess | None:
        """The function's value, which is evaluated only once. None if x is refused."""
        if x not in self.seen and x not in self._refused:
            excess = self._evaluate(x) if x >= 0 else None
            if excess is None:
                self._refused.append(x)
            else:
                self.seen[x] = excess
        return self.seen.get(x)

    def _meets(self, x: float) -> bool:
        return self.seen[x].value <= 0

    def _widen(self, start: float, slope: float) -> bool:
        """Step outward until both sides are known. False if they never are.

        A way is +1 for a larger x, and −1 for a smaller one.
        """
        factors = {1: _FIRST_FACTOR, -1: _FIRST_FACTOR}
        ended: set[int] = set()
        while len({self._meets(x) for x in self.seen}) < 2:
            self._learn_direction()
            known_way = -self.improving if self._meets(start) else self.improving
            ways = [known_way] if known_way else [1, -1]
            open_ways = [way for way in ways if way not in ended]
            if not open_ways:
                return False
            way = min(open_ways, key=factors.__getitem__)
            outer = sorted(self.seen, reverse=way > 0)[:3]
            self.last = outer[0]
            self.has_levelled_off = known_way != 0 and self._is_flat(outer)
            factor = max(factors[way], _FACTOR_WITH_SLOPE) if slope else factors[way]
            x = self._step(outer, way, factor, slope)
            if self.has_levelled_off or x is None or _is_too_far(x, start):
                ended.add(way)
            else:
                self._at(x)
                factors[way] = min(factors[way] ** 2, _LARGEST_FACTOR)
        return True

    def _learn_direction(self) -> None:
        """Set `improving` once the outermost two points differ by more than their noise."""
        leftmost = self.seen[min(self.seen)]
        rightmost = self.seen[max(self.seen)]
        if not self.improving and _differ(leftmost, rightmost):
            self.improving = 1 if rightmost.value < leftmost.value else -1

    def _is_flat(self, outer: list[float]) -> bool:
        """Whether long steps have come to change next to nothing."""
        if len(outer) < 3 or max(outer) < _LARGEST_FACTOR * min(outer):
            return False
        last, second, third = (self.seen[x] for x in outer)
        change = abs(last.value - second.value)
        earlier = abs(second.value - third.value)
        is_noise = change < _NEAR * (last.error + second.error) + PRECISION
        return (is_noise and not last.is_saturated) or change < min(_FLAT, earlier)

    def _step(self, outer: list[float], way: int, factor: float, slope: float) -> float | None:
        """The next x outward, or None if there is no new one.

        It is just past where the last slope points, by at most `factor`, and short of any refusal.
        """
        edge = outer[0]
        x = edge * factor**way
        if len(outer) > 1:
            slope = self.slope(edge, outer[1])
        distance_to_root = -self.seen[edge].value / slope * way if slope else math.inf
        if 0 < distance_to_root < abs(x - edge):
            least_move = 1e-3 * edge * (len(self.seen) - 1) ** 2  # so that it cannot creep
            x = edge + way * max(1.05 * distance_to_root, least_move)
        if self._is_whole:
            x = edge + way * max(1, math.ceil(abs(x - edge)))
        in_the_way = [other for other in self._refused if 0 < (other - edge) * way <= abs(x - edge)]
        if in_the_way:
            nearest = min(in_the_way, key=lambda other: other * way)
            x = self._rounded((edge + nearest) / 2)
        is_stuck = x in self.seen or x in self._refused or len(self._refused) > _MOST_REFUSALS
        return None if is_stuck else x

    def slope(self, one: float, other: float) -> float:
        """The slope between two points that were seen, or 0 if their noise hides it."""
        first = self.seen[one]
        second = self.seen[other]
        slope = (first.value - second.value) / (one - other)
        return slope if math.isfinite(slope) and _differ(first, second) else 0.0

    def _end_of_range(self) -> Boundary | None:
        """The first whole number that is allowed may already meet the target."""
        x = self.last
        is_first = self._is_whole and self.improving > 0 and x - 1 in self._refused
        return Boundary(x, x, x) if is_first and self._meets(x) else None

    def _narrow(self) -> Boundary | None:
        """Close in by secants, and by halving where they leave the bracket or gain too little."""
        widths = [math.inf] * 3
        while True:
            pairs = itertools.pairwise(sorted(self.seen))
            left, right = next((a, b) for a, b in pairs if self._meets(a) != self._meets(b))
            good, bad = (left, right) if self._meets(left) else (right, left)
            self.improving = 1 if good > bad else -1

            best, *others = sorted(self.seen, key=lambda x: abs(self.seen[x].value))
            slope = self._first_slope(best, others)
            excess = self.seen[best]
            is_sharp = self._is_whole and abs(slope) > _APART * excess.error
            if slope and abs(excess.value) < _NEAR * excess.error and not is_sharp:
                return self._confirmed(self._fitted(best, slope), abs(excess.error / slope))
            if self._is_closed(good, bad):
                return self._between(good, bad)

            x = best - (excess.value + self._precision / 2) / slope if slope else math.nan
            if not left < x < right or right - left > widths[-3] / 2:
                x = math.sqrt(left * right) if right > 4 * left > 0 else (left + right) / 2
            if self._is_whole:
                x = min(max(round(x), left + 1), right - 1)
            widths.append(right - left)
            if self._at(x) is None:
                return None

    def _first_slope(self, x: float, others: list[float]) -> float:
        """The slope from x to the first of the others that tells one, or else 0."""
        for other in others:
            if slope := self.slope(x, other):
                return slope
        return 0.0

    def _is_closed(self, good: float, bad: float) -> bool:
        """Whether the bracket needs no more narrowing."""
        if self._is_whole:
            return abs(good - bad) <= 1
        is_on_target = self.seen[good].value >= -self._precision
        return is_on_target or abs(good - bad) <= self._precision * max(good, bad)

    def _between(self, good: float, bad: float) -> Boundary:
        """The boundary in a closed bracket. An end whose interval holds zero widens its range."""
        optimistic = bad if self.seen[bad].low <= 0 else good
        cautious = good if self.seen[good].high <= 0 else 2 * good - bad
        return Boundary(good, min(optimistic, cautious), max(optimistic, cautious))

    def _fitted(self, near: float, slope: float) -> Boundary:
        """The root of a line through a fresh point, since `near` was picked for its luck too."""
        value = self.seen[near].value
        error = self.seen[near].error
        safer = self._rounded(near - 2 * _APART * error / slope)
        for x, excess in self.seen.items():
            if _APART * error < abs(excess.value - value) < 4 * _APART * error:
                safer = x  # it gives the slope as well as a new point would
        if safer != near and self._at(safer) is not None:
            slope = self.slope(near, safer) or slope
        x = self._rounded(near - self.seen[near].value / slope)
        self.is_confirming = True
        fresh = self._at(x)
        if fresh is None or not math.isfinite(fresh.value):
            x = near
            fresh = self.seen[near]

        def crossing(excess: float) -> float:
            root = max(x - excess / slope, 0.0)
            if not self._is_whole or root == math.inf:
                return root
            return math.ceil(root) if self.improving > 0 else math.floor(root)

        low, high = sorted([crossing(fresh.low), crossing(fresh.high)])
        return Boundary(crossing(fresh.value), low, high)

    def _confirmed(self, fit: Boundary, noise: float) -> Boundary | None:
        """The nearest x to the fit whose own run meets the target, and whose neighbour's does not.

        `noise` is a standard error in x. A real x keeps only the digits that it leaves certain.
        """
        unit = 1 if self._is_whole else 10.0 ** math.floor(math.log10(noise))

        def point(number: int) -> float:
            x = self.improving * number * unit
            return x if self._is_whole else float(f"{x:.15g}")

        def meets(number: int) -> bool:
            return self._at(point(number)) is not None and self._meets(point(number))

        good = bad = math.ceil(self.improving * fit.value / unit)
        for doublings in range(_MOST_REFUSALS):
            stride = math.ceil(noise / unit / 2) * 2**doublings
            if not meets(good):
                bad = good
                good += stride
            elif self._is_whole and meets(bad):
                good = bad
                bad = bad - stride
        if not meets(good):
            return None
        while self._is_whole and good - bad > 1:
            middle = (good + bad) // 2
            if meets(middle):
                good = middle
            else:
                bad = middle
        value = point(good)
        return Boundary(value, min(fit.low, value), max(fit.high, value))


def _is_too_far(x: float, start: float) -> bool:
    return x != 0 and not 1 / _WIDEST < x / (start or 1) < _WIDEST


def _differ(one: Excess, other: Excess) -> bool:
    return abs(one.value - other.value) > _NEAR * (one.error + other.error) + _ROUNDING
