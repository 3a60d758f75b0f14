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


def power_of_ten(log10: float | None, is_negative: bool) -> float | None:
    if log10 is None:
        return None
    size = math.inf if log10 > sys.float_info.max_10_exp else 10.0**log10
    return -size if is_negative else size


def _makers(makers: Sequence[Mapping[str, str]]) -> str:
    return "; then ".join(", ".join(map(" ".join, versions.items())) for versions in makers)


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
        return power_of_ten(self.log10_estimate, self.is_negative)

    @property
    def ci_low(self) -> float | None:
        return power_of_ten(self.log10_ci_low, self.is_negative)

    @property
    def ci_high(self) -> float | None:
        return power_of_ten(self.log10_ci_high, self.is_negative)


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
