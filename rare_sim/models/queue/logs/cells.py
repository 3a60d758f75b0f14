"""A column's cells as seconds. A cell that cannot be read becomes NaN."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas
from dateutil import parser

from rare_sim.numerics.arrays import Floats

_NUMBER = re.compile(r"[-+]?[\d.,'’\s]*\d[.,]?([eE][-+]?\d+)?")
_DURATION = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+ ?(Z|[-+][\d:]+)?)?")
_CLOCK = re.compile(
    r"(.*?)[\sT:,_]*(?<!\d)(\d\d?):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?\s*(?:([aApP])\.?[mM]\.?)?(.*)"
)
_HOURS_AHEAD = {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_HOURS_AHEAD |= {"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_HOURS_AHEAD |= {"PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_EPOCH = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)  # a leap year, for dates without one


class Ambiguous(Exception):
    """The cell at `index` can be read in two ways."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


def is_plain(sample: Sequence[str], separator: str) -> bool:
    """Whether pandas can be left to read these cells as numbers."""
    if separator == ";" and _grouping(sample, "."):
        return False
    return bool(pandas.to_numeric(pandas.Series(sample, dtype=object), "coerce").notna().all())


def seconds(cells: Any, are_moments: bool, day_first: bool | None) -> Floats:
    """Moments are counted from about the first, so that they keep their digits."""
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy()
        is_exact = values.dtype.kind in "iu" and are_moments
        return np.array(values.astype(np.int64) - int(values[0]) if is_exact else values, float)
    sample = cells.iloc[:: len(cells) // 1000 + 1].dropna().astype(str).str.strip().tolist()

    def mostly(pattern: re.Pattern[str]) -> bool:
        return 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) >= len(sample)

    if mostly(_DURATION):
        spans = pandas.to_timedelta(cells.str.replace(",", "."), errors="coerce")
        return np.where(cells.str.contains(":"), spans.dt.total_seconds(), np.nan)
    is_date = re.compile(r"\d\d?\.\d\d?\.\d+")
    if not are_moments or (mostly(_NUMBER) and not mostly(is_date)):
        return seconds(_numbers(cells), are_moments, day_first)
    if mostly(_ISO) and len({bool(re.search(r":.*[-+Z]", cell)) for cell in sample}) == 1:
        moments = pandas.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        if not moments.isna().any():
            return np.asarray((moments - moments.iloc[0]).dt.total_seconds())
    return _local_dates(cells, day_first)


def _grouping(cells: Sequence[str], mark: str) -> bool:
    """Whether the mark is there, and could part the thousands wherever it is."""
    pattern = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d+)?")
    marked = [cell for cell in cells if mark in cell]
    return bool(marked) and all(map(pattern.fullmatch, marked))


def _numbers(cells: Any) -> Any:
    cells = cells.astype(str).str.replace(r"['’\s]", "", regex=True)
    for mark, other in (",.", ".,"):
        texts = cells[cells.str.contains(mark, regex=False)]
        if not _grouping(texts.tolist(), mark):
            continue
        if cells.str.contains(other, regex=False).any() or (texts.str.count(f"[{mark}]") > 1).any():
            cells = cells.str.replace(mark, "", regex=False)
        elif len(texts) < len(cells) and cells.drop(texts.index).str.len().max() <= 3:
            reason = f"may have a decimal mark, or a {mark!r} between thousands"
            raise Ambiguous(texts.index[0], f"{reason}; save the numbers without such grouping")
        break
    return pandas.to_numeric(cells.str.replace(",", ".", regex=False), "coerce")


def _local_dates(cells: Any, day_first: bool | None) -> Floats:
    """Each clock is read here. What surrounds it takes few values, and goes to dateutil."""
    clocks, codes, days = np.zeros(len(cells)), np.zeros(len(cells), int), dict[str, int]()
    for index, cell in enumerate(cells.fillna("").astype(str).tolist()):
        day = cell.strip("[] ") + "\n"
        if found := _CLOCK.fullmatch(day[:-1]):
            before, hour, minute, second, half, after = found.groups()
            hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
            clock = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
            clocks[index], day = clock if hours <= 24 else np.nan, f"{before}\n{after}"
        codes[index] = days.setdefault(day, len(days))
    orders = [day_first] if day_first is not None else [True, False]
    readings = [np.array([_midnight(day, order) for day in days]) for order in orders]
    best, *others = sorted(readings, key=lambda starts: np.isnan(starts).sum())
    for other in others:
        shifts = abs((other - other[0]) - (best - best[0]))
        if not np.isnan(other).any() and shifts.max() > 0:
            reason = "may give the day or the month first; add day_first: true, or false"
            raise Ambiguous(int((codes == (shifts > 0).argmax()).argmax()), reason)
    zones = [_has_zone(day) for day in days]
    if len(set(zones)) > 1 and not np.isnan(best).any():
        reason = "is among times with and without a zone; give a zone for all or for none"
        raise Ambiguous(int((codes == zones.index(not zones[0])).argmax()), reason)
    found_seconds: Floats = (best - np.nan_to_num(best[0]))[codes] + clocks
    return found_seconds


def _has_zone(day: str) -> bool:
    return bool(re.search(r"[A-Za-z]|[-+]\d", day.partition("\n")[2]))


def _midnight(day: str, day_first: bool) -> float:
    before, _, after = day.partition("\n")
    if not before or (_NUMBER.fullmatch(before) and before.count(".") != 2 and len(before) != 8):
        return np.nan
    numbers = re.match(r"(\d\d?)[-/. ]+(\d\d?)\b", before)
    if numbers and int(numbers[1 + day_first]) > 12:  # dateutil would swap the two
        return np.nan
    after = re.sub(r"(UTC|GMT)(?=[-+])", "", after)  # which dateutil reads with the other sign
    options = {"dayfirst": day_first and bool(numbers), "default": _EPOCH}
    try:
        with warnings.catch_warnings(action="ignore"):
            zones = {name: 3600 * hours for name, hours in _HOURS_AHEAD.items()}
            moment = parser.parse(f"{before} 00:00:00 {after}", tzinfos=zones, **options)
        return float(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp())
    except (ValueError, OverflowError):
        return np.nan
