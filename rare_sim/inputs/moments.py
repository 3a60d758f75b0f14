"""A column of moments as seconds, in whichever form it has them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.inputs import clocks, counters
from rare_sim.inputs.cells import (
    NUMBER,
    Cells,
    is_numeric,
    mostly,
    numbers,
    sample_of,
    text_of,
    texts_of,
)
from rare_sim.inputs.dates import COMPACT, DAY, dated_seconds
from rare_sim.inputs.recording import Ambiguous, Period, Request
from rare_sim.numerics.arrays import Floats

_DOTTED_DATE = re.compile(r"(\d\d?\. ?\d\d?\.|\d{4}\. ?\d\d?\.).+")


class Parsed(NamedTuple):
    """A cell that cannot be read is NaN. Then there is no `period`, nor is there for durations."""

    values: Floats
    period: Period | None = None
    has_own_unit: bool = False  # of durations, as 250ms has


def moments(columns: Sequence[Cells], request: Request, name: str) -> Parsed:
    """They are counted from about the first, so that they keep their digits."""
    cells = columns[0]
    if cells.dtype.kind == "m" or (is_numeric(cells) and are_compact(sample_of(cells.iloc[:100]))):
        cells = texts_of(cells)
    if len(columns) == 2:
        seconds = dated_seconds(clocks.joined(*map(texts_of, columns)), request)
    elif cells.dtype.kind == "M":
        instants = (cells.dt.tz_convert(None) if cells.dt.tz else cells).to_numpy()
        seconds = (instants - instants[0]) / np.timedelta64(1, "s")
        _refuse_whole_days(seconds, request)
    elif is_numeric(cells) or _are_numbers(sample_of(cells)):
        return _counted(numbers(cells).to_numpy(), request, name)
    elif mostly(clocks.CLOCK, sample_of(cells)):
        seconds = clocks.clock_seconds(cells, request)
    else:
        seconds = dated_seconds(cells, request)
        _refuse_whole_days(seconds, request)
    if not np.isfinite(seconds).all():
        return Parsed(seconds)
    start = as_written(columns, int(seconds.argmin()))
    end = as_written(columns, int(seconds.argmax()))
    return Parsed(seconds, Period(start, end))


def as_written(columns: Sequence[Cells], index: int) -> str:
    return " ".join(text_of(cells.iloc[index]) for cells in columns).strip()


def _are_numbers(sample: list[str]) -> bool:
    return mostly(NUMBER, sample) and not (mostly(_DOTTED_DATE, sample) or are_compact(sample))


def are_compact(sample: Sequence[str]) -> bool:
    """Like 20250614235000. A counter of that size has such digits only now and then."""
    matches = sum(bool(COMPACT.fullmatch(text)) for text in sample)
    return matches >= 0.9 * max(len(sample), 1)


def _counted(counts: Floats, request: Request, name: str) -> Parsed:
    values = counts.astype(float)
    if not np.isfinite(values).all():
        return Parsed(values)
    unit = None
    if not request.has_scale:
        counters.refuse_dates_in_digits(values)
        unit = counters.unit_since_1970(values)
        if unit is None:
            counters.refuse_other_than_seconds(values, name)
    elapsed = values
    if counts.dtype.kind in "iu":
        elapsed = (counts.astype(np.int64) - int(counts[0])).astype(float)
    if unit is None:
        period = Period(f"{counts.min():.15g}", f"{counts.max():.15g}", is_in_seconds=False)
        return Parsed(elapsed, period)
    if unit.per_second > 1:
        elapsed = (elapsed - elapsed[0]) / unit.per_second
    _refuse_whole_days(elapsed, request)
    form = f"{unit.name} since 1970"
    return Parsed(elapsed, Period(unit.date_of(values.min()), unit.date_of(values.max()), form))


def _refuse_whole_days(seconds: Floats, request: Request) -> None:
    if request.has_scale:
        return
    for stretch in (seconds[:100], seconds):  # the first rows nearly always settle it
        if ((stretch - seconds[0]) % DAY).any():
            return
    raise Ambiguous(
        "the dates have no times of day, so all of a day's rows would come at once; give the "
        "clock too, as column: [day, clock], or add scale: 1 if that is meant"
    )
