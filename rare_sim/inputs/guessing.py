"""The columns of a log that most likely hold its times of arrival and its durations."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas

from rare_sim.inputs import units
from rare_sim.inputs.cells import EMPTY, Cells, durations, have_units, mostly
from rare_sim.inputs.clocks import CLOCK
from rare_sim.inputs.counters import COUNT_NAME
from rare_sim.inputs.dates import split_clock
from rare_sim.inputs.formats.detection import opened_table
from rare_sim.inputs.moments import moments
from rare_sim.inputs.neighbours import holds_dates
from rare_sim.inputs.reading import recordings_of
from rare_sim.inputs.recording import (
    Ambiguous,
    Column,
    Recording,
    Request,
    SeveralSheets,
    TableError,
)
from rare_sim.inputs.table import Table

_SAMPLED = 200
_MOST_COLUMNS = 500
# What a word in a column's name says for it, or against it.
_TIME_WORDS = {
    r"arriv\w*|ankunft\w*": 4,
    r"start\w*|begin\w*|received|creat\w*|submit\w*|enqueued?|opened": 3,
    r"t|ts|time|times|timestamp|stamp|datetime|date|epoch|zeit\w*|when|at|msec": 2,
    r"end\w*|finish\w*|complet\w*|closed?|answered|depart\w*": -1,
    r"updated?|ingest\w*|observed|receive": -1,  # when a shipper took the line
    r"id|number|no|phone|ip|port|bytes|size": -4,
}
_DURATION_WORDS = {
    r"service|handle|handling|aht|processing|work|runtime|rt": 4,
    r"duration|dur|dauer|\w+dauer|elapsed|latency|took|taken|talk|responsetime": 3,
    r"time|length|len": 1,
    r"wait\w*|queue\w*|hold|ring|patience|idle|connect|header|timeout|gap|interarrival": -5,
    r"upstream|db|sql|view|cpu|latency": -0.5,
    r"id|number|no|status|code|port|bytes|size|content|count|tokens?|pid|version|level": -8,
}
_LONGEST_LIKELY = {"s": 10_000, "ms": 100, "µs": 10}  # a median, in seconds, for each unit
_MOST_LIKELY_LOAD = 200  # busy servers; with more, an unnamed unit is taken to be smaller


class Durations(NamedTuple):
    """`unit` is a key of `units.SECONDS`, and `reason` says how it was found."""

    column: Column
    unit: str
    reason: str


class Guess(NamedTuple):
    """`recordings` are of the arrivals and any durations, and are empty if they cannot be read."""

    arrivals: Request
    durations: Durations | None
    other_times: list[str]
    other_durations: list[str]
    recordings: list[Recording]


def guess_columns(path: Path, sheet: str | None = None) -> Guess:
    """Of a workbook's sheets, the one with the most rows of times is taken."""
    try:
        with opened_table(path, sheet=sheet) as table:
            return _guess(table)
    except SeveralSheets as several:
        guesses = []
        for name in several.names:
            with contextlib.suppress(TableError):
                guesses.append(guess_columns(path, name))
        if not guesses:
            raise TableError(f"{path.name} has no sheet with times of arrival") from None
        return max(guesses, key=lambda one: sum(len(x.values) for x in one.recordings))


def _guess(table: Table) -> Guess:
    places = range(min(table.width, _MOST_COLUMNS))
    samples = {place: _sample(table, place) for place in places}
    samples = {place: cells for place, cells in samples.items() if len(cells)}
    times = _ranked({place: _time_score(table, place, cells) for place, cells in samples.items()})
    if not times:
        names = ", ".join(map(table.name, places[:40]))
        raise TableError(
            f"{table.title}: no column looks like times of arrival, among {names}; write a spec "
            "with arrivals: {file, column}, or see rare-sim examples"
        )
    chosen = _with_partner(table, times[0], samples)
    others = {place: cells for place, cells in samples.items() if place not in chosen}
    spans = _ranked({x: _duration_score(table, x, cells) for x, cells in others.items()})
    arrivals = Request(
        tuple(_column(table, place) for place in chosen),
        are_moments=True,
        sheet=table.sheet or None,
        skip_empty=True,
    )
    services = [Request((_column(table, place),), skip_empty=True) for place in spans[:1]]
    arrivals, recordings = _read(table, arrivals, services)
    return Guess(
        arrivals,
        _durations(table, spans[0], recordings) if spans else None,
        [table.name(place) for place in times if place not in chosen + spans],
        [table.name(place) for place in spans[1:]],
        recordings,
    )


def _sample(table: Table, place: int) -> Cells:
    texts = [text for text in table.sample(place) if text not in EMPTY]
    return pandas.Series(texts[:-1][:_SAMPLED] or texts, dtype=object)  # the last may be a total


def _column(table: Table, place: int) -> Column:
    name = table.name(place)
    return name if table.header.count(name) == 1 else place + 1


def _ranked(scores: dict[int, float]) -> list[int]:
    """The places with a positive score, the best first."""
    return sorted((place for place in scores if scores[place] > 0), key=lambda x: -scores[x])


def _name_score(name: str, scores: dict[str, int] | dict[str, float]) -> float:
    words = units.words_of(name)
    return sum(
        score for pattern, score in scores.items() if any(re.fullmatch(pattern, x) for x in words)
    )


def _time_score(table: Table, place: int, cells: Cells) -> float:
    """Dates count for most. Other numbers must rise, and have a fraction or a fitting name."""
    name = table.name(place)
    score = _name_score(name, _TIME_WORDS)
    request = Request((None,), are_moments=True)
    for attempt in _attempts(request):
        try:
            values, period, _ = moments([cells], attempt, name)
        except Ambiguous:
            continue
        values = values[np.isfinite(values)]
        if len(values) < 0.9 * len(cells) or values.min() == values.max():
            return 0
        steps = np.diff(values)
        is_ordered = bool(max((steps >= 0).mean(), (steps <= 0).mean()) > 0.75)
        if period and not period.is_in_seconds:
            return score + float((values % 1).any() or table.width == 1) if is_ordered else 0
        if mostly(CLOCK, cells.tolist()) and not is_ordered and score <= 0:
            return 0  # durations like 0:03:25
        has_clocks = bool(((values - values[0]) % 86_400).any())
        is_number = bool(period and period.form)
        return score + 2 * is_ordered + (1 if is_number and score <= 0 else 3 + 3 * has_clocks)
    return max(score, 0) / 10


def _attempts(request: Request) -> Iterator[Request]:
    yield request
    yield request._replace(has_scale=True, day_first=True)
    yield request._replace(has_scale=True, day_first=False)


def _with_partner(table: Table, place: int, samples: dict[int, Cells]) -> list[int]:
    """A clock needs the nearest column of dates, and a date the nearest clock."""
    days = [
        other
        for other, cells in samples.items()
        if holds_dates(table, other) and not any(split_clock(text).clock for text in cells)
    ]
    clocks = [other for other, cells in samples.items() if mostly(CLOCK, cells.tolist())]
    if place in clocks and days:
        return [min(days, key=lambda other: abs(other - place + 0.5)), place]
    if place in days and clocks:
        return [place, min(clocks, key=lambda other: abs(other - place - 0.5))]
    return [place]


def _duration_score(table: Table, place: int, cells: Cells) -> float:
    try:
        values = durations(cells)
    except Ambiguous:
        return 0
    values = values[np.isfinite(values) & (values >= 0)]
    if len(values) < 0.9 * len(cells) or not values.any():
        return 0
    steps = np.diff(values)
    if len(steps) > 10 and np.ptp(values) > 0 and (steps >= 0).mean() > 0.9:
        return 0  # times of day, or the rows' numbers
    if values.min() > max(6e8, 0.99 * values.max()):
        return 0  # times since 1970
    name = table.name(place)
    are_whole = not (values % 1).any()
    if COUNT_NAME.fullmatch(name) and not _name_score(name, _DURATION_WORDS) and are_whole:
        return 0
    has_unit = have_units(cells) or units.unit_in(table.unit(place)) or units.unit_in(name)
    is_alone = table.width == 2
    has_fractions = not units.words_of(name) and not are_whole
    score = _name_score(name, _DURATION_WORDS) + 2 * bool(has_unit) + is_alone + has_fractions
    return score if steps.any() else score / 10  # a constant is more likely a setting


def _read(
    table: Table, arrivals: Request, services: list[Request]
) -> tuple[Request, list[Recording]]:
    """Where the day or the month may be first, the order that gives the shorter log is taken."""
    with contextlib.suppress(TableError):
        return arrivals, recordings_of(table, [arrivals, *services])
    readings = []
    for day_first in (True, False):
        request = arrivals._replace(day_first=day_first)
        with contextlib.suppress(TableError):
            readings.append((request, recordings_of(table, [request, *services])))
    return min(readings, key=lambda one: np.ptp(one[1][0].values), default=(arrivals, []))


def _durations(table: Table, place: int, recordings: list[Recording]) -> Durations:
    column = _column(table, place)
    if have_units(_sample(table, place)):
        return Durations(column, "s", "")
    if unit := units.unit_in(table.unit(place)):
        return Durations(column, unit, "as the file suggests")
    if unit := units.unit_in(table.name(place)):
        return Durations(column, unit, "by its name")
    return Durations(column, _likely_unit(table.name(place), recordings), "which is a guess")


def _likely_unit(name: str, recordings: list[Recording]) -> str:
    """Seconds, unless that would keep hundreds of servers busy or the tool is known."""
    if name in ("elapsed", "time-taken") and recordings and not (recordings[1].values % 1).any():
        return "ms"  # JMeter and IIS
    if not recordings:
        return "s"
    arrivals, spans = (one.values for one in recordings)
    typical = float(np.median(spans))
    load = spans.sum() / max(np.ptp(arrivals), 1e-9)
    for unit, longest in _LONGEST_LIKELY.items():
        seconds = units.SECONDS[unit]
        is_likely = load * seconds < _MOST_LIKELY_LOAD and typical * seconds < longest
        if is_likely or typical * seconds < 5:
            return unit
    return "ns"
