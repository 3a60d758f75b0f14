"""The evaluations of one search: each only as precise as it must be, and all within one budget."""

import math
from dataclasses import replace
from typing import NamedTuple

from rare_sim.experiment import Variant
from rare_sim.results.rows import Row
from rare_sim.results.sizes import Target
from rare_sim.runner.evaluation import Evaluator, OutOfBudget
from rare_sim.runner.verdict import LOG_10

_SHARE_OF_TIME_LEFT = 1 / 3
_LAST_SHARE = 0.03  # of the budget; no evaluation starts with less
_LATE_SHARE = 0.25  # with less left, a flag tells only that the run was too short
ROUGH_ERROR = 0.05
_GLANCE_SECONDS = 3.0
_FAR_DECADES = 2
# How many standard errors from the target a row must be. A count needs only the side that it is
# on, whereas a real value is interpolated.
_ERRORS_FOR_COUNT = 5
_ERRORS_FOR_REAL = 10


class Probe(NamedTuple):
    """An evaluation. A glance is one cut short: it guides the search, but supports no answer."""

    row: Row
    is_glance: bool = False


class Prober:
    """Evaluates variants for one target."""

    def __init__(self, evaluator: Evaluator, target: Target) -> None:
        self._evaluator = evaluator
        self._target = target

    def probe(self, variant: Variant, activity: str, is_whole: bool, may_glance: bool) -> Probe:
        """Evaluate roughly, and then more precisely while the target is too near to tell."""
        if self._evaluator.seconds_left < _LAST_SHARE * max(self._evaluator.allowed_seconds, 0):
            raise OutOfBudget
        goal = variant.budget.relative_error
        error = max(goal, ROUGH_ERROR) if goal else None
        errors_apart = _ERRORS_FOR_COUNT if is_whole else _ERRORS_FOR_REAL
        if may_glance and 2 * _GLANCE_SECONDS < self._turn_seconds(variant) < math.inf:
            row = self._run(variant, activity, error, _GLANCE_SECONDS)
            if row.status != "ok" and not self._is_clear(row, errors_apart):
                if row.status == "no_hits" or self._distance(row) > _FAR_DECADES * LOG_10:
                    return Probe(row, is_glance=True)
                row = self._run_turn(variant, activity, error)
        else:
            row = self._run_turn(variant, activity, error)

        while goal and row.status == "ok" and not self._is_clear(row, errors_apart):
            reached = row.relative_error or 0
            if reached <= goal:
                break
            error = max(goal, min(self._distance(row) / errors_apart, reached / 2))
            finer = self._run(variant, activity, error, self._turn_seconds(variant))
            if (finer.relative_error or math.inf) >= reached:
                note = f"stopped short of the relative error {goal:g}; raise max_seconds"
                finer = replace(row, status="budget", note=note)
            row = finer
        if row.status == "budget" and self._is_clear(row, errors_apart):
            row = replace(row, status="ok", note="")
        is_late = self._evaluator.seconds_left < _LATE_SHARE * self._evaluator.allowed_seconds
        if is_late and row.status in ("unreliable", "no_hits"):
            raise OutOfBudget
        return Probe(row)

    def _distance(self, row: Row) -> float:
        """The gap between the logarithms of the estimate and the target; 0 without an estimate."""
        if row.log10_estimate is None:
            return 0.0
        return abs(row.log10_estimate * LOG_10 - math.log(self._target.bound))

    def _is_clear(self, row: Row, errors_apart: float) -> bool:
        """Whether more precision would tell the search nothing."""
        if row.status not in ("ok", "budget") or row.relative_error is None:
            return False
        return self._distance(row) > errors_apart * row.relative_error

    def _turn_seconds(self, variant: Variant) -> float:
        """The seconds for one evaluation, which leave enough for those that must follow."""
        return min(
            variant.budget.max_seconds or math.inf,
            _SHARE_OF_TIME_LEFT * self._evaluator.seconds_left,
        )

    def _run_turn(self, variant: Variant, activity: str, error: float | None) -> Row:
        """A method that is not even ready within its turn gets all the time that is left."""
        row = self._run(variant, activity, error, self._turn_seconds(variant))
        if row.status != "budget" or row.log10_estimate is not None:
            return row
        if 0 < self._evaluator.seconds_left < math.inf:
            row = self._run(variant, activity, error, self._evaluator.seconds_left)
        if row.status == "budget" and row.log10_estimate is None:
            raise OutOfBudget
        return row

    def _run(self, variant: Variant, activity: str, error: float | None, seconds: float) -> Row:
        """Where a measure has several parts, all must meet the target, so the worst counts."""
        variant = replace(variant, budget=replace(variant.budget, relative_error=error))
        return max(self._evaluator.best_rows(variant, activity, seconds), key=self._badness)

    def _badness(self, row: Row) -> tuple[bool, float]:
        if row.log10_estimate is None:
            return row.status == "skipped", -math.inf
        return False, -row.log10_estimate if self._target.is_least else row.log10_estimate
