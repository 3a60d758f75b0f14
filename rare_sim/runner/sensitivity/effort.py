"""How far to simulate for a derivative. The clock has no say in that, until it runs out."""

import math
from dataclasses import replace
from typing import NamedTuple

from rare_sim.experiment import Variant
from rare_sim.results.rows import Row

_ROUGH_ERROR = 0.03  # of each estimate in a first stage
_LEAST_FLOOR = 3.0
_SHARE_OF_LARGEST = 0.25
_CHEAP_EVENTS = 5e7  # in all; they take a second or a few
_USUAL_ERROR = 0.01  # for which so many are cheap; a rougher target gets fewer
_EVENTS_OF_A_START = 16  # that starting a replication is worth
_PATIENCE = 4  # times the usual work, or that of the `_FEWEST`, for a sample in doubt
_FEWEST = 256
_LEAST_GROWTH = 0.3
_MOST_GROWTH = 8.0


class Effort(NamedTuple):
    """In replications. Without a `relative_error`, the `first` stage is the only one."""

    first: int
    most: int
    limit: int  # for a sample that is still in doubt
    relative_error: float | None

    @staticmethod
    def like(variant: Variant, row: Row, estimates: float, sharers: int) -> "Effort":
        """At most the work of so many `estimates` like the row, unless more is cheap.

        What is cheap is divided among the `sharers`.
        """
        budget = variant.budget
        done = row.replications or 1
        if not budget.relative_error:
            count = budget.replications or done
            return Effort(count, count, count, None)
        variance = done * min(row.relative_error or 0, 1) ** 2
        first = variance / max(_ROUGH_ERROR, budget.relative_error) ** 2
        cheap = _CHEAP_EVENTS / sharers * done / max(row.events or 0, _EVENTS_OF_A_START * done)
        cheap *= (_USUAL_ERROR / budget.relative_error) ** 2
        most = max(first, estimates * variance / budget.relative_error**2, cheap)
        limit = min(math.ceil(_PATIENCE * max(most, done, _FEWEST)), budget.replications or 10**15)
        return Effort(
            min(math.ceil(first), limit), min(math.ceil(most), limit), limit, budget.relative_error
        )

    def aim(self, elasticity: float, largest: float) -> float:
        """The standard error to reach. A small effect needs only to be seen to be small."""
        size = max(abs(elasticity), _SHARE_OF_LARGEST * largest, _LEAST_FLOOR)
        return size * (self.relative_error or math.inf)

    def more(self, done: int, error_over_aim: float, is_in_doubt: bool) -> int:
        """The size of the next stage; 0 if there is none."""
        if is_in_doubt:
            return max(min(done, self.limit - done), 0)
        if error_over_aim <= 1:
            return 0
        growth = min(max(1.1 * error_over_aim**2 - 1, _LEAST_GROWTH), _MOST_GROWTH)
        return max(min(math.ceil(done * growth), self.most - done), 0)


def rougher(variant: Variant, row: Row, sharers: int) -> Variant:
    """The variant with a rough target, or with its own as far as that is cheap."""
    goal = variant.budget.relative_error
    if not goal or not row.relative_error or not row.events:
        return variant
    cheap = row.relative_error * math.sqrt(row.events * sharers / _CHEAP_EVENTS)
    error = max(goal, min(cheap, _ROUGH_ERROR))
    return replace(variant, budget=replace(variant.budget, relative_error=error))
