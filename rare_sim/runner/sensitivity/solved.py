"""The elasticity of a row without noise, by Richardson extrapolation of ever shorter steps."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rare_sim.experiment import Variant
from rare_sim.results.effects import Estimate
from rare_sim.results.rows import Row
from rare_sim.runner.evaluation import OutOfBudget
from rare_sim.runner.sensitivity.neighbours import (
    BOTH_SIDES,
    OUT_OF_TIME,
    STUCK,
    Neighbours,
    Slope,
    derivative_weights,
    edge_note,
)
from rare_sim.runner.verdict import LOG_10

SOLVED = "differences"
_FIRST_STEP = 1 / 64
_MOST_HALVINGS = 9
_PATIENCE = 4  # halvings that gain little
_PRECISION = 3e-5  # relative
_ROUNDING = 1e-9  # an elasticity that a solver's last digits could make
_REPLAY_STEP = 0.05

Solve = Callable[[Sequence[Variant]], Sequence[Row]]


class _Guess(NamedTuple):
    value: float
    error: float

    @property
    def is_precise(self) -> bool:
        return self.error <= _PRECISION * abs(self.value) + _ROUNDING

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.value, self.value - self.error, self.value + self.error)


class _Curve:
    """The logarithm of the measure over its own value, at the steps that have been solved."""

    def __init__(self, neighbours: Neighbours, row: Row, solve: Solve) -> None:
        self._neighbours = neighbours
        self._row = row
        self._solve = solve
        self.values = {0.0: 0.0}
        self.refusal = ""

    def extend(self, steps: Sequence[float]) -> None:
        """A step that has no answer gets NaN."""
        self.values |= dict.fromkeys(steps, math.nan)
        valid = {step: found for step in steps if (found := self._neighbours.at(step))}
        rows = self._solve(list(valid.values())) if valid else []
        for step, row in zip(valid, rows, strict=True):
            if row.log10_estimate is None or row.relative_error:
                self.refusal = row.note
            elif math.isfinite(row.log10_estimate) and row.is_negative == self._row.is_negative:
                self.values[step] = (row.log10_estimate - (self._row.log10_estimate or 0)) * LOG_10

    def slope(self, steps: Sequence[float]) -> float:
        weights = derivative_weights([0.0, *steps])[1:]
        return math.fsum(w * self.values[step] for w, step in zip(weights, steps, strict=True))

    def best(self, sides: Sequence[int], lengths: Sequence[float]) -> _Guess:
        """Of the guesses from neighbouring lengths, the one that differs least from that before."""
        span = 2 if len(sides) == 2 else 3
        slopes = [
            self.slope([side * x for side in sides for x in lengths[max(end - span, 0) : end]])
            for end in range(1, len(lengths) + 1)
        ]
        guesses = [_Guess(math.nan, math.inf)]
        for end in range(1, len(slopes)):
            error = abs(slopes[end] - slopes[end - 1])
            if len(sides) == 2:  # at a corner the central slopes agree, but these two do not
                up, down = (self.slope([s * x for x in lengths[end - 1 : end + 1]]) for s in sides)
                error = max(error, abs(up - down) / 2)
            if not math.isnan(error + slopes[end]):
                guesses.append(_Guess(slopes[end], error))
        return min(guesses, key=lambda guess: guess.error)


def solved_slope(neighbours: Neighbours, row: Row, solve: Solve) -> Slope:
    """`row` is the spec's own. `solve` may raise `OutOfBudget`."""
    sides = neighbours.sides()
    if not sides:
        return Slope(None, status="skipped", note=STUCK)
    curve = _Curve(neighbours, row, solve)
    step = neighbours.longest_step(sides, _FIRST_STEP, reach=4)
    lengths: list[float] = []
    errors = []
    try:
        for halvings in range(_MOST_HALVINGS):
            length = step / 2**halvings
            curve.extend([side * length for side in sides])
            lengths.append(length)
            if (guess := curve.best(sides, lengths)).is_precise:
                return Slope(guess.estimate, SOLVED, note=edge_note(sides))
            errors.append(guess.error)
            if len(errors) > _PATIENCE and errors[-1] > errors[-1 - _PATIENCE] / 4:
                break
    except OutOfBudget:
        guess = curve.best(sides, lengths)
        estimate = guess.estimate if guess.error < math.inf else None
        return Slope(estimate, SOLVED, "budget", OUT_OF_TIME)
    return _unsettled(curve, sides, lengths)


def _unsettled(curve: _Curve, sides: tuple[int, ...], lengths: Sequence[float]) -> Slope:
    """The measure has a corner or a jump here, or else the solver is too coarse."""
    up, down = (curve.best([side], lengths) if side in sides else None for side in BOTH_SIDES)
    if up and down and up.is_precise and down.is_precise:
        if abs(up.value - down.value) <= 2 * (up.error + down.error) + _PRECISION * abs(up.value):
            return Slope(up.estimate, SOLVED)
        corner = "the measure has a corner here, so this is for an increase"
        return Slope(up.estimate, SOLVED, note=f"{corner}; for a decrease, {down.value:+.4g}")
    guess = curve.best(sides, lengths)
    for own, word in ((up, "an increase"), (down, "a decrease")):
        if own and own.is_precise:
            note = f"the measure is not smooth on the other side, so this is for {word}"
            return Slope(own.estimate, SOLVED, note=note)
    if guess.error == math.inf:
        note = curve.refusal or "the measure is 0 or infinite at values nearby"
        return Slope(None, status="skipped", note=note)
    note = "the solver's own error leaves fewer than four digits"
    if guess.error <= 1e-4 * abs(guess.value):
        note = ""
    return Slope(guess.estimate, SOLVED, note="; ".join(filter(None, [edge_note(sides), note])))


def replayed_slope(neighbours: Neighbours, row: Row, solve: Solve) -> Slope:
    """One pass of a log changes in steps, so only a secant means anything."""
    curve = _Curve(neighbours, row, solve)
    steps = [side * _REPLAY_STEP for side in BOTH_SIDES]
    curve.extend(steps)
    secants = [curve.slope([step]) for step in steps if not math.isnan(curve.values[step])]
    if not secants:
        return Slope(None, status="skipped", note=curve.refusal or STUCK)
    estimate = Estimate(sum(secants) / len(secants), min(secants), max(secants))
    note = "from single passes of the log; the range is that of 5% less and 5% more"
    return Slope(estimate, SOLVED, note=note)
