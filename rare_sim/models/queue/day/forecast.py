"""A day's arrivals and staff as a spec gives them: typed in, as a column, or from a log."""

import functools
import math
import re
from typing import Annotated, Any

import numpy as np

from rare_sim.inputs.recording import Recording
from rare_sim.models.validation.fields import Count, Text
from rare_sim.models.validation.files import Files
from rare_sim.models.validation.rows import Filter, read_column, request_of
from rare_sim.models.validation.section import Before, Invalid, Section
from rare_sim.numerics.arrays import Floats
from rare_sim.results.rows import Part

DAY = 86_400.0
MOST_INTERVALS = 20_000
_CLEARLY_MISSING = 10  # arrivals that were due in a stretch which has none
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)")


class Column(Section):
    """A `column` of a `file`, with a row for each interval."""

    file: Text
    column: Count | Text | None = None
    sheet: Text | None = None
    where: Filter | None = None
    skip_empty: bool | None = None
    _values: list[float] = []  # noqa: RUF012

    @property
    def values(self) -> list[float]:
        return self._values

    def read_files(self, files: Files | None) -> None:
        self._values = read_column(self.file, request_of(self), files).values.tolist()


def _checked_clock(value: Any) -> Any:
    found = _CLOCK.fullmatch(value) if isinstance(value, str) else None
    if not found or int(found[1]) > 23:
        raise Invalid('is not a time of day; write one in quotes, like "08:00"')
    return value


ClockTime = Annotated[str, Before(_checked_clock)]


def seconds_of(clock: str | None) -> float:
    hours, minutes = map(int, (clock or "0:0").split(":"))
    return 3600.0 * hours + 60.0 * minutes


@functools.lru_cache(maxsize=16)
def parts_of(count: int, interval: float, opens: str | None, has_clock: bool) -> list[Part]:
    """One for each interval, and then one for the whole day."""
    starts = seconds_of(opens) + interval * np.arange(count)
    parts = []
    for number, start in enumerate(starts.tolist(), 1):
        moment = _clock_text(start, starts[-1] >= DAY, interval % 60 != 0) if has_clock else ""
        parts.append(Part(is_of_day=True, interval=number, clock=moment))
    return [*parts, Part(is_of_day=True)]


def _clock_text(seconds: float, has_days: bool, has_seconds: bool) -> str:
    days, rest = divmod(round(seconds), round(DAY))
    text = f"{rest // 3600:02}:{rest // 60 % 60:02}"
    text += f":{rest % 60:02}" if has_seconds else ""
    return f"day {days + 1}, {text}" if has_days else text


def moments_of(log: Recording, scale: float | None, opens: str | None) -> Floats:
    """The log's arrivals in the order of its rows, in seconds since its first day opened."""
    from rare_sim.inputs.dates import split_clock

    assert log.period
    elapsed = (log.values - log.values.min()) * (scale or 1)
    if log.period.is_in_seconds:
        first = split_clock(log.period.start).clock
    else:
        first = float(log.period.start) * (scale or 1)
    moments: Floats = elapsed + (first - seconds_of(opens)) % DAY
    return moments


def mean_counts(moments: Floats, interval: float, period: float, log: Floats) -> list[float]:
    """For each interval of the period, over the times that the whole `log` passes through it.

    A pass that the log has only in part is left out, if there are others.
    """
    count = round(period / interval)
    if not math.isclose(count * interval, period) or not 0 < count <= MOST_INTERVALS:
        fault = f"the period of {period:g} s is not 1 to {MOST_INTERVALS:,} whole intervals"
        raise Invalid(f"{fault}; give an interval that divides it", "interval")
    numbers = (moments // interval).astype(np.int64)
    first = int(log.min() // interval)
    rounds, rest = divmod(int(log.max() // interval) - first + 1, count)
    passes = rounds + ((np.arange(count) - first) % count < rest)
    totals = np.bincount(numbers % count, minlength=count)
    for edge in _cut_intervals(log / interval):
        if passes[edge % count] > 1:
            passes[edge % count] -= 1
            totals[edge % count] -= (numbers == edge).sum()
    means: list[float] = (totals / passes.clip(1)).tolist()
    return means


def _cut_intervals(places: Floats) -> set[int]:
    """The first and the last interval of a log, if it clearly begins or ends inside them."""
    first = places.min()
    last = places.max()
    cut = set()
    for end, missing in ((first, first % 1), (last, 1 - last % 1)):
        seen = (places // 1 == end // 1).sum()
        if seen * missing > _CLEARLY_MISSING * (1 - missing) and seen > _CLEARLY_MISSING:
            cut.add(int(end))
    return cut
