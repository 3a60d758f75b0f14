"""What `size` returns, and the targets that it was given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rare_sim.results.rows import Row
from rare_sim.results.units import Unit


class Subject(NamedTuple):
    """A measure at one level and for one class, where it has those."""

    measure: str
    level: float | None = None
    level_text: str = ""
    class_name: str = ""

    @property
    def level_label(self) -> str:
        return self.level_text or str(self.level)

    @property
    def text(self) -> str:
        text = self.measure if self.level is None else f"{self.measure}@{self.level_label}"
        return f"{self.class_name}:{text}" if self.class_name else text

    @property
    def words(self) -> str:
        words = f"{self.measure} of {self.class_name}" if self.class_name else self.measure
        return words if self.level is None else f"{words} at level {self.level_label}"


class Target(NamedTuple):
    """The most that a measure may be, unless the `bound` `is_least`."""

    subject: Subject
    bound: float
    is_least: bool
    bound_text: str

    @property
    def text(self) -> str:
        return f"{self.subject.text}{'>=' if self.is_least else '<='}{self.bound_text}"


class TargetResult(NamedTuple):
    """What one target would need alone, as in a `SizeResult`, and how it fares at the answer.

    `headroom` is the fraction by which the traffic may grow before it fails. If it
    `has_more_headroom`, another target fails first, and no search was spent on this one.
    """

    target: Target
    bound: str
    value: float | None
    status: str
    note: str
    row: Row | None = None
    headroom: float | None = None
    has_more_headroom: bool = False


@dataclass(frozen=True)
class SizeResult:
    """The boundary of what meets a target, for one case and sweep point.

    `value` is the `bound` ("least" or "most") of `varied` that meets it, or None with the reason in
    `note`. The evidence allows any value from `low` to `high`. `row` is the measure at the value,
    or where the search ended. Besides a row's statuses, there are "unreachable" and "always_met".

    `measure` and `target` are those of the `binding` one among the `targets`. The level of a time
    is its `percentile`. `unit` is the one to show the value in.
    """

    name: str
    case: str
    point: Mapping[str, Any]
    measure: str
    target: float
    varied: str
    bound: str
    value: float | None
    low: float | None
    high: float | None
    status: str
    note: str
    evaluations: int
    seed: int
    row: Row
    binding: Target
    targets: Sequence[TargetResult] = ()
    percentile: float | None = None
    unit: Unit | None = None

    @property
    def headroom(self) -> float | None:
        """For a count, the fraction by which the traffic may grow before a target fails."""
        known = [one.headroom for one in self.targets if one.headroom is not None]
        return min(known) if known and len(known) == len(self.targets) else None


@dataclass(frozen=True)
class ScheduleResult:
    """A `value` of `varied` for each interval of a day, which meets the target in all of them.

    `rows` hold the measure under it, for each interval and then for the day. `steady_value` is what
    the steady-state formula would staff, and `steady_rows` what that would achieve. `arrivals` are
    the expected counts. Without a `value`, the `note` says why.

    With several `targets`, each row is that of the one which comes nearest to failing there.
    """

    name: str
    case: str
    point: Mapping[str, Any]
    measure: str
    level: float | None
    target: float
    varied: str
    value: list[int] | None
    status: str
    note: str
    seed: int
    arrivals: Sequence[float] = ()
    rows: Sequence[Row] = ()
    steady_value: Sequence[int] = ()
    steady_rows: Sequence[Row] = ()
    targets: Sequence[Target] = ()

    def target_of(self, row: Row) -> Target:
        subject = Subject(row.measure, row.level, class_name=row.class_name)
        own = [one for one in self.targets if one.subject._replace(level_text="") == subject]
        return min(own, key=lambda one: one.bound)

    @property
    def total(self) -> int | None:
        return None if self.value is None else sum(self.value)
