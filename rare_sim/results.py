"""What a run returns: rows, and the record that goes with them."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 1  # of NAME.json
Status = Literal["ok", "no_hits", "unreliable", "budget", "skipped", "interrupted"]
# A method is exact, a limit formula, plain simulation, made for rare events, or one pass of a log.
Kind = Literal["solver", "limit", "plain", "accelerated", "replay"]

_COLUMNS = (
    "measure",
    "level",
    "method",
    "estimate",
    "log10_estimate",
    "relative_error",
    "ci_low",
    "ci_high",
    "replications",
    "hits",
    "events",
    "seconds",
    "status",
    "note",
)
_PUBLISHED_COLUMNS = ("published", "published_relative_error")
# With a station's name after them, the columns that say where the time of late requests went.
WAIT_SHARE = "wait_share."
SERVICE_SHARE = "service_share."
UNSTABLE = "the queue would be unstable"  # ends the note of a change that overloads it
# From how many seconds on each is used, its own seconds, and its name.
_UNITS_OF_TIME = (
    (1e-9, 1e-9, "ns"),
    (1e-6, 1e-6, "us"),
    (1e-3, 1e-3, "ms"),
    (1, 1, "s"),
    (120, 60, "min"),
    (2 * 3600, 3600, "h"),
    (100 * 3600, 86_400, "day"),
    (730 * 86_400, 31_557_600, "year"),
)


def _power_of_ten(log10: float | None, is_negative: bool) -> float | None:
    if log10 is None:
        return None
    size = math.inf if log10 > sys.float_info.max_10_exp else 10.0**log10
    return -size if is_negative else size


def _makers(makers: Sequence[Mapping[str, str]]) -> str:
    return "; then ".join(", ".join(map(" ".join, versions.items())) for versions in makers)


class Unit(NamedTuple):
    """A unit to show a number in: its `size` in the model's own, and the `suffix`, like " min"."""

    size: float
    suffix: str

    @staticmethod
    def for_time(time: float, seconds: float) -> Unit:
        """The unit that people would use for a time. The model's own has so many `seconds`."""
        unit = Unit(1 / seconds, " s")
        for least, size, name in _UNITS_OF_TIME:
            if least <= time * seconds < math.inf:
                unit = Unit(size / seconds, f" {name}")
        return unit

    def text(self, value: float, digits: int = 12) -> str:
        return f"{value / self.size:.{digits}g}{self.suffix}"


class Part(NamedTuple):
    """What a row is about, where a measure has several: a class, an interval of a day, or both.

    In a day, `interval` is None for the whole, and the `clock` tells when the interval begins.
    """

    class_name: str | None = None
    is_of_day: bool = False
    interval: int | None = None
    clock: str = ""

    @property
    def columns(self) -> dict[str, str | int | None]:
        """Its cells in the CSV file."""
        of_class: dict[str, str | int | None] = {"class": self.class_name}
        of_day = {"interval": self.interval} if self.is_of_day else {}
        return (of_class if self.class_name else {}) | of_day

    @property
    def labels(self) -> dict[str, str]:
        """Its cells in a table."""
        labels = {column: str(value or "all") for column, value in self.columns.items()}
        if self.clock:
            labels["interval"] += f" ({self.clock})"
        return labels

    @property
    def label(self) -> str:
        return ", ".join(self.labels.values())


@dataclass(frozen=True)
class Row:
    """One case, sweep point, measure, level and method. What does not apply is None.

    Values are kept as logarithms. `estimate`, `ci_low` and `ci_high` are 0.0 or infinite beyond the
    range of a float, so use the `log10_` fields there. `extras` holds the model's own columns.
    `made_by` lists the versions that computed a resumed row, unless those are all the run's own.
    Where a reward `is_negative`, the logarithms are those of the sizes.
    `input_error` is the standard error of the estimate's natural logarithm that comes from measured
    inputs being only a sample. It is approximate, and is no part of the interval.
    In a spec with units, `level_text` is the level as it was written, and an estimate that is a
    time has the seconds in its unit as `time_unit`.
    """

    case: str
    point: Mapping[str, Any]
    measure: str
    level: float | None
    method: str
    status: Status = "ok"
    note: str = ""
    log10_estimate: float | None = None
    relative_error: float | None = None
    log10_ci_low: float | None = None
    log10_ci_high: float | None = None
    replications: int | None = None
    hits: int | None = None
    events: int | None = None
    seconds: float = 0.0
    published: float | None = None
    published_relative_error: float | None = None
    extras: Mapping[str, float | None] = field(default_factory=dict)
    kind: Kind = "accelerated"
    made_by: tuple[Mapping[str, str], ...] = ()
    is_negative: bool = False
    is_truth: bool = False  # then the estimate is 1 for true, or 0 for false
    input_error: float | None = None
    part: Part | None = None
    position: int | None = None  # among the rows of its measure and method, if it has a part
    level_text: str = ""
    time_unit: float | None = None

    @property
    def level_label(self) -> str:
        return self.level_text or str(self.level)

    @property
    def class_name(self) -> str:
        return (self.part.class_name if self.part else None) or ""

    @property
    def key(self) -> float:
        """What tells it from the other rows of its measure and method."""
        return self.position or self.level or 0

    @property
    def estimate(self) -> float | None:
        return _power_of_ten(self.log10_estimate, self.is_negative)

    @property
    def ci_low(self) -> float | None:
        return _power_of_ten(self.log10_ci_low, self.is_negative)

    @property
    def ci_high(self) -> float | None:
        return _power_of_ten(self.log10_ci_high, self.is_negative)


class Profile(NamedTuple):
    """For one case and sweep point of a day, its `arrivals` and `servers` in each interval."""

    case: str
    point: Mapping[str, Any]
    values: Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Result:
    """The rows of a run, with enough to repeat it: `spec` can be passed to `run`."""

    name: str
    description: str
    seed: int
    rows: tuple[Row, ...]
    spec: Mapping[str, Any]
    versions: Mapping[str, str]
    published_source: str = ""
    is_complete: bool = True  # false if it was interrupted, or a row failed
    meanings: Mapping[str, str] = field(default_factory=dict)  # of the measures, in words
    profiles: Sequence[Profile] = ()

    def records(self) -> list[dict[str, Any]]:
        """The rows by the columns of the CSV file."""
        has_published = any(row.published is not None for row in self.rows)
        columns = _COLUMNS + _PUBLISHED_COLUMNS if has_published else _COLUMNS
        is_mixed = any(row.made_by for row in self.rows)
        has_units = any(row.level_text for row in self.rows)
        extras = dict.fromkeys(name for row in self.rows for name in row.extras)
        parts = dict.fromkeys(name for row in self.rows if row.part for name in row.part.columns)
        records = []
        for row in self.rows:
            record: dict[str, Any] = {"case": row.case, **row.point}
            record |= {name: getattr(row, name) for name in columns}
            record |= extras | dict(row.extras) | parts
            if row.part:
                record |= row.part.columns
            if has_units:
                record["level_text"] = row.level_text or None
            if is_mixed:
                record["made_by"] = _makers(row.made_by or [self.versions])
            records.append(record)
        return records

    def to_dataframe(self) -> pandas.DataFrame:
        """The rows as a table with the columns of the CSV file."""
        import pandas

        floats = ["estimate", "log10_estimate", "relative_error", "ci_low", "ci_high"]
        counts = ["replications", "hits", "events"]
        counts += {"interval" for row in self.rows if row.part and row.part.is_of_day}
        floats += {name for row in self.rows for name in row.extras}
        types = dict.fromkeys(floats, "float64") | dict.fromkeys(counts, "Int64")
        return pandas.DataFrame(self.records()).astype(types)


@dataclass(frozen=True)
class TiltResult:
    """The change of measure for one case and sweep point.

    `decay_rate` is θ in p ≈ exp(−θK): 0 at loads of 1 and above, and infinite where overflow
    cannot happen. `figures` and `tables` hold what the model adds, such as the tilted `rates`.
    """

    name: str
    case: str
    point: Mapping[str, Any]
    model: str
    decay_rate: float
    load: float
    route: str
    note: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)

    @property
    def decay_factor(self) -> float:
        """z = exp(−θ)."""
        return math.exp(-self.decay_rate)

    def to_dataframe(self, table: str = "rates") -> pandas.DataFrame:
        """One of `tables`; empty if there is no tilt."""
        import pandas

        return pandas.DataFrame(self.tables.get(table, []))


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
        return Estimate(*(_power_of_ten(log10, False) or 0.0 for log10 in self.log10_ratio))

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


@dataclass(frozen=True)
class FitResult:
    """A process with some `states`, fitted to a log's arrivals. `spec` has it in the log's place.

    `percentiles` are of the wait, in the replay, under the fit and under Poisson arrivals. `tails`
    has the same three as times and their chances. `rates` has the edges of some bins of time, and
    the log's rate in each. `doubt` says why the fit should not be trusted, if so.
    """

    name: str
    spec: Mapping[str, Any]
    states: int
    doubt: str
    percentiles: list[dict[str, float]]
    rates: tuple[list[float], list[float]]
    tails: Mapping[str, tuple[list[float], list[float]]]
    advice: str = ""  # another form of the spec that may suit the log better
