"""The table that a paper would print: a line for each level, and methods side by side."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rare_sim.report.numbers import estimate_text, paper_digits, percent, scientific
from rare_sim.report.text import value_text
from rare_sim.results.rows import SERVICE_SHARE, WAIT_SHARE, Result, Row


class Cell(NamedTuple):
    """`mark` is the number of a note. Only a label holds users' text."""

    text: str = ""
    mark: int | None = None
    is_label: bool = False


Column = tuple[str, list[Cell]]  # its heading and its cells


@dataclass(frozen=True)
class WideTable:
    """`blocks` holds the columns that say what a line is about, and then those of each method."""

    title: str
    header: list[str]
    lines: list[list[Cell]]
    notes: list[str]
    legend: str
    blocks: list[range]
    rows: Sequence[Row]


def wide_tables(result: Result, digits: Callable[[Row], int] = paper_digits) -> list[WideTable]:
    """One for each measure that has levels, one for all the others, and any on shares of time."""
    parts: dict[str, list[Row]] = {}
    for row in result.rows:
        parts.setdefault("summary" if row.level is None else row.measure, []).append(row)
    tables = []
    for subject, rows in parts.items():
        tables.append(_table(result, subject, rows, digits))
        if with_shares := _first_with_shares(rows):
            tables.append(_shares_table(result, with_shares))
    return tables


def _stations(row: Row) -> list[str]:
    """Those for which the row has shares of the time."""
    filled = [name for name, value in row.extras.items() if value is not None]
    return [name.removeprefix(WAIT_SHARE) for name in filled if name.startswith(WAIT_SHARE)]


def _first_with_shares(rows: Sequence[Row]) -> list[Row]:
    """One for each line of the main table, from a method that is ok if there is one."""
    grouped = itertools.groupby(filter(_stations, rows), _line_of)
    return [min(group, key=lambda row: row.status != "ok") for _, group in grouped]


def _shares_table(result: Result, rows: Sequence[Row]) -> WideTable:
    pairs = [(row, station) for row in rows for station in _stations(row)]
    columns = _subject_columns([row for row, _ in pairs])
    columns.append(("station", [Cell(station, is_label=True) for _, station in pairs]))
    keys = len(columns)
    for heading, prefix in (("waiting", WAIT_SHARE), ("in service", SERVICE_SHARE)):
        columns.append((heading, [Cell(f"{row.extras[prefix + x]:.0%}") for row, x in pairs]))
    return WideTable(
        title=f"{result.name}: where the time of the late requests went",
        header=[name for name, _ in columns],
        lines=[list(line) for line in zip(*(cells for _, cells in columns), strict=True)],
        notes=[],
        legend="Mean shares of the whole way. Of parallel steps, the one waited for counts.",
        blocks=[range(keys), range(keys, len(columns))],
        rows=(),
    )


def _line_of(row: Row) -> tuple[object, ...]:
    return row.case, row.point, row.measure, row.key


def _table(
    result: Result, subject: str, rows: Sequence[Row], digits: Callable[[Row], int]
) -> WideTable:
    grouped = itertools.groupby(rows, _line_of)
    lines = [{row.method: row for row in group} for _, group in grouped]
    firsts = [next(iter(line.values())) for line in lines]
    columns = _subject_columns(firsts)
    distinct_notes = dict.fromkeys(filter(None, map(_note, rows)))
    notes = {note: number for number, note in enumerate(distinct_notes, 1)}
    blocks = [range(len(columns))]
    for method in dict.fromkeys(row.method for row in rows):
        start = len(columns)
        columns += _method_columns(method, [line.get(method) for line in lines], notes, digits)
        blocks.append(range(start, len(columns)))
    header = [name for name, _ in columns]
    return WideTable(
        title=", ".join(filter(None, [f"{result.name}: {subject}", result.meanings.get(subject)])),
        header=header,
        lines=[list(line) for line in zip(*(cells for _, cells in columns), strict=True)],
        notes=list(notes),
        legend=_legend(result, rows, header),
        blocks=blocks,
        rows=rows,
    )


def _subject_columns(rows: Sequence[Row]) -> list[Column]:
    """The case, sweep point and level or measure of each line, given one row from each."""
    columns: list[Column] = []
    if any(row.case for row in rows):
        columns.append(("case", [Cell(row.case, is_label=True) for row in rows]))
    for path in rows[0].point:
        cells = [Cell(value_text(row.point[path]), is_label=True) for row in rows]
        columns.append((path.removeprefix("parameters."), cells))
    if rows[0].level is None:
        columns.append(("measure", [Cell(row.measure, is_label=True) for row in rows]))
    else:
        columns.append(("level", [Cell(row.level_label) for row in rows]))
    labels = [row.part.labels if row.part else {} for row in rows]
    for column in dict.fromkeys(itertools.chain(*labels)):
        cells = [Cell(own.get(column, ""), is_label=column == "class") for own in labels]
        columns.append((column, cells))
    return columns


def _method_columns(
    method: str, rows: Sequence[Row | None], notes: Mapping[str, int], digits: Callable[[Row], int]
) -> list[Column]:
    """A method's estimates, and any errors and published values. A line may lack its row."""
    estimates = [
        Cell(_estimate(row, digits(row)), notes.get(_note(row))) if row else Cell() for row in rows
    ]
    optional = {
        "RE": list(map(_relative_error, rows)),
        "published": _published([row.published if row else None for row in rows]),
    }
    # A model's own columns are left to the CSV file, unless there is something to compare.
    for name in dict.fromkeys(name for row in rows if row for name in row.extras):
        if name.startswith("published_"):
            own = name.removeprefix("published_")
            optional[own] = [_extra(row, own) for row in rows]
            optional[f"publ. {own}"] = [_extra(row, name) for row in rows]
    filled = [(name, list(map(Cell, texts))) for name, texts in optional.items() if any(texts)]
    return [(method, estimates), *filled]


def _relative_error(row: Row | None) -> str:
    if row is None or row.relative_error is None:
        return ""
    return percent(row.relative_error)


def _note(row: Row) -> str:
    return row.note if row.status in ("ok", "no_hits") else f"{row.status}: {row.note}"


def _estimate(row: Row, digits: int) -> str:
    if row.log10_estimate is not None:
        return estimate_text(row, digits)
    return "-" if row.log10_ci_high is None else f"<{scientific(row.log10_ci_high, 2)}"


def _extra(row: Row | None, name: str) -> str:
    value = row.extras.get(name) if row else None
    return "" if value is None else f"{value:.2f}"


def _published(values: Sequence[float | None]) -> list[str]:
    """Published values, padded to the digits of the longest unless that adds three zeros."""
    given = [len(repr(value).partition("e")[0].replace(".", "").strip("0")) for value in values]
    longest = max([2, *(digits for digits, value in zip(given, values, strict=True) if value)])
    shown = [longest if longest - digits < 3 else max(digits, 2) for digits in given]
    return [
        "" if value is None else scientific(math.log10(value) if value else -math.inf, digits)
        for digits, value in zip(shown, values, strict=True)
    ]


def _legend(result: Result, rows: Sequence[Row], header: Sequence[str]) -> str:
    listed = dict.fromkeys(row.measure for row in rows if row.level is None)
    parts = [f"{name}: {result.meanings[name]}." for name in listed if result.meanings.get(name)]
    counts = sorted({row.replications for row in rows if row.replications and row.kind != "replay"})
    if counts:
        span = f"{counts[0]:,} to {counts[-1]:,}" if len(counts) > 1 else f"{counts[0]:,}"
        parts.append(f"{span} replications, seed {result.seed}.")
    if "RE" in header:
        parts.append("RE: standard error / estimate.")
    if "published" in header and result.published_source:
        parts.append(f"Published: {result.published_source.rstrip('.')}.")
    return " ".join(parts)
