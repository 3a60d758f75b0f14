"""Cells with a date and a clock, as seconds from about the first of them."""

import re
from typing import NamedTuple

import numpy as np
import pandas
import pyarrow

from rare_sim.inputs import zones
from rare_sim.inputs.cells import Cells, mostly, sample_of
from rare_sim.inputs.days import day_numbers
from rare_sim.inputs.recording import Ambiguous, Request
from rare_sim.numerics.arrays import Floats

DAY = 86_400
COMPACT = re.compile(
    r"(?P<year>19[7-9]\d|20\d\d)-?(?P<month>0[1-9]|1[0-2])-?(?P<day>[0-3]\d)[T_ -]?"
    r"(?P<hour>[01]\d|2[0-4])(?P<minute>[0-5]\d)"
    r"(?:(?P<second>[0-5]\d|60)(?:[.,](?=\d)|(?=\d{3}))?(?P<fraction>(?<=[.,])\d+|(?:\d{3})*))?"
    r"(?P<zone> ?[A-Z]{1,5}| ?[-+][\d:]+)?"
)
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+ ?(Z|[-+][\d:]+)?)?")
_ISO_ZONE = re.compile(r":.*[-+Z]")
_OF_SERVERS = re.compile(r"[0-9]{2}/[A-Za-z]{3}/[0-9]{4}:[0-2][0-9](:[0-5][0-9]){2} [-+][0-9]{4}")
_WITH_CLOCK = re.compile(
    r"(?P<before>.*?)(?:(?<![A-Z])T)?[\s:,_@-]*(?<!\d)(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+|:\d{3}\b)?))?"
    r"\s*(?:(?P<half>[aApP])\.? ?[mM]\b\.?)?(?P<after>.*)"
)
# As in 14.6.2025 23.50.04, or a file's name.
_CLOCK_WITHOUT_COLONS = re.compile(r"(\d+[-/.]\w+[-/.]\d+)[T_ -](\d\d?)[-.](\d\d)[-.](\d\d.*)")


class Stamp(NamedTuple):
    """`clock` is in seconds since midnight."""

    before: str
    clock: float
    after: str


def dated_seconds(cells: Cells, request: Request) -> Floats:
    sample = sample_of(cells)
    if mostly(ISO, sample) and (seconds := _strict_iso_seconds(cells, sample[0])) is not None:
        return seconds
    if mostly(_OF_SERVERS, sample) and (seconds := _server_seconds(cells, request)) is not None:
        return seconds
    cells = cells.astype(object)
    if mostly(COMPACT, sample):
        cells = cells.str.strip().str.replace(f"^{COMPACT.pattern}$", _as_iso, regex=True)
        sample = sample_of(cells)
    elif mostly(_CLOCK_WITHOUT_COLONS, sample):
        cells = cells.str.replace(_CLOCK_WITHOUT_COLONS, r"\1 \2:\3:\4", regex=True)
        sample = sample_of(cells)
    have_zones = {bool(_ISO_ZONE.search(text)) for text in sample}
    if mostly(ISO, sample) and len(have_zones) == 1:
        moments = pandas.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        if not moments.isna().any():
            return np.asarray((moments - moments.iloc[0]).dt.total_seconds())
    return _local_seconds(cells, request)


def _strict_iso_seconds(cells: Cells, example: str) -> Floats | None:
    """The quick way, if all have a zone or none has, and none is finer than a microsecond."""
    kind = pyarrow.timestamp("us", "UTC" if _ISO_ZONE.search(example) else None)
    try:
        moments = pyarrow.array(cells).cast(kind)
    except (pyarrow.ArrowException, UnicodeError):
        return None
    if moments.null_count:
        return None
    microseconds = np.asarray(moments.cast(pyarrow.int64()))
    seconds: Floats = (microseconds - microseconds[0]) / 1e6
    return seconds


def _server_seconds(cells: Cells, request: Request) -> Floats | None:
    """The quick way, if all are like 14/Jun/2025:23:50:04 +0100."""
    of_row, distinct = pandas.factorize(cells.fillna(""))
    texts = distinct.astype("string[pyarrow]")
    if not texts.str.fullmatch(_OF_SERVERS.pattern).all():
        return None
    hours, minutes, seconds = (
        texts.str[start : start + 2].astype("int64[pyarrow]").to_numpy(int)
        for start in (12, 15, 18)
    )
    if hours.max() > 23:
        return None
    of_text, days = pandas.factorize(texts.str[:11] + texts.str[20:])
    midnights = _midnights([(day[:11], day[11:]) for day in days], request)
    clocks = 3600 * hours + 60 * minutes + seconds
    elapsed: Floats = ((midnights - np.nan_to_num(midnights[0]))[of_text] + clocks)[of_row]
    return elapsed


def split_clock(text: str) -> Stamp:
    """A date without a clock is at midnight."""
    text = text.strip("[] ")
    found = _WITH_CLOCK.fullmatch(text)
    if not found:
        return Stamp(text, 0.0, "")
    before, hour, minute, second, half, after = found.groups()
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    seconds = float(second.replace(",", ".").replace(":", ".")) if second else 0.0
    clock = 3600 * hours + 60 * int(minute) + seconds
    return Stamp(before, clock if hours <= 24 else np.nan, after)


def _as_iso(compact: re.Match[str]) -> str:
    parts = compact.groupdict("")
    parts["second"] = f"{parts['second'] or '00'}.{parts['fraction'] or '0'}"
    return "{year}-{month}-{day}T{hour}:{minute}:{second}{zone}".format_map(parts)


def _local_seconds(cells: Cells, request: Request) -> Floats:
    """Every clock is read. What surrounds the clocks takes few values, and each is read once."""
    of_row, texts = pandas.factorize(cells.fillna(""))
    clocks = np.zeros(len(texts))
    codes = np.zeros(len(texts), int)
    surroundings: dict[tuple[str, str], int] = {}
    for index, text in enumerate(texts.tolist()):
        stamp = split_clock(text)
        clocks[index] = stamp.clock
        codes[index] = surroundings.setdefault((stamp.before, stamp.after), len(surroundings))
    try:
        midnights = _midnights(list(surroundings), request)
    except Ambiguous as doubt:
        raise Ambiguous(str(doubt), int((codes[of_row] == doubt.index).argmax())) from None
    seconds: Floats = ((midnights - np.nan_to_num(midnights[0]))[codes] + clocks)[of_row]
    return seconds


def _midnights(surroundings: list[tuple[str, str]], request: Request) -> Floats:
    dates = []
    found_zones = []
    for before, after in surroundings:
        zone, rest = zones.split_zone(after)
        found_zones.append(zone)
        dates.append(f"{before} {rest}".strip(", ").removesuffix(" at"))
    midnights: Floats = DAY * day_numbers(dates, request)
    if not np.isnan(midnights).any():
        midnights -= zones.offsets(found_zones)
    return midnights
