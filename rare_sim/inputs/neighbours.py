"""What a table's other columns say about a column of moments."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from rare_sim.inputs.cells import mostly, text_of
from rare_sim.inputs.clocks import CLOCK
from rare_sim.inputs.counters import COUNT_NAME
from rare_sim.inputs.dates import split_clock
from rare_sim.inputs.recording import Ambiguous
from rare_sim.inputs.table import Table
from rare_sim.numerics.arrays import Floats

_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    r"(\w+,? )?("
    r"\d{4}([-/.]\d\d?){2}|(\d\d?[-/]){2}(\d\d){1,2}|(\d\d?\. ?){2}\d{4}|(\d\d\.){2}\d\d"
    r"|(19|20)\d\d[01]\d[0-3]\d"
    rf"|\d+[-/. ]*{_MONTH}([-/., ]*\d+)?|{_MONTH}\.? +\d\d?(,? \d+)?"
    r")",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r"(.*[\W_])?(date|(week)?day|datum|fecha|jour)([\W_].*)?", re.IGNORECASE)
_SIX_DIGIT_DATE = re.compile(r"\d\d(0[1-9]|1[0-2])[0-3]\d")
_WHOLE = re.compile(r"\d+(\.0)?")


def refuse_clock_beside_dates(table: Table, place: int) -> None:
    """A clock alone would fold all the days into one."""
    if not mostly(CLOCK, table.sample(place)):
        return
    for other in range(table.width):
        if other == place or not holds_dates(table, other) or _is_one_day(table, other):
            continue
        name = table.name(other)
        choice = f"[{name}, {table.name(place)}]"
        if any(split_clock(text).clock for text in table.sample(other)):
            choice = name
        raise Ambiguous(
            f"a clock time alone would fold the days of column {name} into one; "
            f"set column: {choice}"
        )


def refuse_table_of_counts(
    table: Table, seconds: Floats, used: Collection[int], are_seconds: bool
) -> None:
    """A row for each interval, with its count, would be read as one arrival for each interval."""
    gaps = abs(np.diff(seconds[:1000]))
    if len(gaps) < 3:
        return
    interval = float(np.median(gaps))
    if not interval or np.isclose(gaps, interval).mean() < 0.8:
        return
    for other in range(table.width):
        sample = table.sample(other)
        if other in used or not sample or not all(map(_WHOLE.fullmatch, sample)):
            continue
        steps = np.diff(np.array(sample, float))
        rises_and_falls = (steps > 0).any() and (steps < 0).any()
        is_long = are_seconds and interval >= 60
        if COUNT_NAME.fullmatch(table.name(other)) or (rises_and_falls and is_long):
            raise Ambiguous(
                f"the times are evenly spaced, and column {table.name(other)} looks like counts "
                "for each interval; give a log with a row for each arrival, or a day's counts, "
                "as in {counts: {file, column}}, or the mean rate in place of the file, or add "
                "scale: 1 if each row is one arrival"
            )


def holds_dates(table: Table, place: int) -> bool:
    dates = [split_clock(text).before for text in table.sample(place)]
    if _DATE_NAME.fullmatch(table.name(place)):
        return any(dates)
    if len(set(dates)) <= len(dates) / 2 and all(map(_SIX_DIGIT_DATE.fullmatch, dates)):
        return bool(dates)
    return mostly(_DATE, dates)


def _is_one_day(table: Table, place: int) -> bool:
    first = split_clock(table.sample(place)[0]).before

    def have_that_day(texts: Iterable[str]) -> bool:
        return all(split_clock(text).before in (first, "") for text in texts)

    if not have_that_day(table.sample(place)):
        return False
    return have_that_day(map(text_of, table.rows([place]).cells[place].unique()))
