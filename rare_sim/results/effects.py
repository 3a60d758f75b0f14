"""What `sensitivity` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from rare_sim.results.rows import Row, power_of_ten
from rare_sim.results.sizes import Subject
from rare_sim.results.units import Unit

UNSTABLE = "the queue would be unstable"  # ends the note of a change that overloads it


class Estimate(NamedTuple):
    """A value and the ends of its interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class SensitivityResult:
    """The effect of the parameter at `path` on the `subject`, whose own value is in `row`.

    `slope` is the elasticity, d ln measure / d ln parameter. `log10_ratio` compares the measure
    after a change with that before: one more for a count, and otherwise the fraction `change` more.
    The `rank` counts from 1, and is None for an effect that is not known. Besides a row's statuses,
    there is "noise". The `value` of several numbers that move together is 1, or the largest count.
    """

    name: str
    case: str
    point: Mapping[str, Any]
    subject: Subject
    path: str
    value: float
    is_count: bool
    is_several: bool
    is_traffic: bool
    change: float | None
    seed: int
    row: Row
    unit: Unit | None = None
    slope: Estimate | None = None
    log10_ratio: Estimate | None = None
    technique: str = ""
    rank: int | None = None
    status: str = "ok"
    note: str = ""

    @property
    def ratio(self) -> Estimate | None:
        """As `log10_ratio`, but 0.0 or infinite beyond the range of a float."""
        if self.log10_ratio is None:
            return None
        return Estimate(*(power_of_ten(log10, False) or 0.0 for log10 in self.log10_ratio))

    @property
    def strength(self) -> Estimate | None:
        """What it is ranked by: the elasticity, which for a count is over the step to one more."""
        if not self.is_count or self.log10_ratio is None:
            return self.slope
        step = math.log10(1 + 1 / max(self.value, 1))
        return Estimate(*(log10 / step for log10 in self.log10_ratio))

    @property
    def change_words(self) -> str:
        if not self.change:
            return "one more"
        return f"{100 * abs(self.change):g}% {'more' if self.change > 0 else 'less'}"

    @property
    def elasticity(self) -> float | None:
        return self.slope.value if self.slope and not self.is_count else None

    @property
    def factor(self) -> float | None:
        """For a count, the measure with one more, over the measure."""
        return self.ratio.value if self.ratio and self.is_count else None

    @property
    def low(self) -> float | None:
        """The lower end of the interval of the elasticity, or of a count's factor."""
        estimate = self.ratio if self.is_count else self.slope
        return estimate.low if estimate else None

    @property
    def high(self) -> float | None:
        estimate = self.ratio if self.is_count else self.slope
        return estimate.high if estimate else None
