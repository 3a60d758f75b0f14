"""How a table is laid out, judged by its beginning: title, header and separator."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from rare_sim.inputs.recording import Column, TableError
from rare_sim.inputs.table import plain
from rare_sim.inputs.text import Line

_MOST_TITLE_LINES = 200
_MARKS = "\t;|,"
_SEPARATORS = _MARKS + " "
_VALUE = re.compile(
    r"[-+]?[\d.,' ]*\d[.,]?(e[-+]?\d+)?"  # a number
    r"|\d+([-/.]\d+){2}"  # a date
    r"|\d[\d-]{7,9}[T_-][\d.,+-]{4,}Z?"  # a date and a clock without colons
    r"|\[?(([^\W\d]{3,9}\.?,? +){0,2}\d[\w\-/., ]{0,20}:?)?\d:\d\d[\w:.,+\- ]{0,24}\]?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"\[[^\d]*\]|\([^\d]*\)|[-–]?|utc|[mµun]?s|(milli|micro|nano)?sec(ond)?s?|min(ute)?s?|h(ours?)?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|totale|sum|summe|gesamt|somme):?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class _Start(NamedTuple):
    """The rows of values begin at this `position` among the head's lines."""

    separator: str
    position: int


class Layout(NamedTuple):
    """`header` and `units` may be empty."""

    separator: str
    header: list[str]
    units: list[str]
    width: int
    first_rows: list[Row]

    def sample(self, place: int) -> list[str]:
        """The first cells of a column that are not empty."""
        cells = (row.cells[place] for row in self.first_rows if place < len(row.cells))
        return [cell for cell in cells if cell]

    def is_totals(self, row: Row) -> bool:
        """Whether it has a label like Total, which the rows of values do not have."""
        others = [other for other in self.first_rows if other.line < row.line]
        return _has_total(row) and not any(map(_has_total, others))

    def refuse_wide_rows(self, title: str) -> None:
        for row in self.first_rows:
            if any(row.cells[self.width :]):
                raise TableError(
                    f"{title}, row {row.line}: has {len(row.cells)} cells where {self.width} are "
                    "expected; put quotes around a cell that holds the separator"
                )


def layout_of(title: str, head: list[Line], columns: Sequence[Column]) -> Layout:
    """The wanted `columns` help to find the header."""
    names = {plain(column) for column in columns if isinstance(column, str)}
    of_units = _line_of_units(head, names)
    lines = [line for line in head if line is not of_units]
    texts = [line.text for line in lines]
    start = _below_header(texts, names) or _first_values(texts, columns)
    rows = _rows(lines[start.position :], start.separator)
    if not rows:
        raise TableError(f"{title} has no rows of values; check that it is the right file")
    titles = [text for text in texts[: start.position] if text.strip(_SEPARATORS)]
    header = _cells(titles[-1], start.separator) if titles else []
    units = _cells(of_units.text, start.separator) if of_units else []
    width = len(header) if names else len(rows[0].cells)
    return Layout(start.separator, header, units, width, rows)


def _line_of_units(lines: list[Line], names: set[str]) -> Line | None:
    """A row like [UTC],[s] may come between the header and the first line of values."""
    for index, line in enumerate(lines[1:_MOST_TITLE_LINES], 1):
        cells = [cell.strip(' "') for cell in re.split(f"[{_MARKS}]", line.text)]
        if _VALUE.fullmatch(cells[0]):
            break
        above = re.split(f"[{_MARKS}]", lines[index - 1].text)
        is_header = bool(names & set(map(plain, cells)))  # a column may be named seconds
        are_units = any(cells) and all(map(_UNIT.fullmatch, cells))
        if are_units and len(above) == len(cells) and not is_header:
            return line
    return None


def _rows(lines: list[Line], separator: str) -> list[Row]:
    rows = (Row(line.number, _cells(line.text, separator)) for line in lines)
    return [row for row in rows if holds_data(row.cells)]


def _has_total(row: Row) -> bool:
    return any(_TOTAL.fullmatch(cell.strip()) for cell in row.cells)


def holds_data(cells: list[str]) -> bool:
    return bool("".join(cells).strip()) and not cells[0].startswith("#")


def _cells(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.strip()
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _has_value(text: str, separator: str) -> bool:
    return any(map(_VALUE.fullmatch, _cells(text, separator)))


def _below_header(texts: list[str], names: set[str]) -> _Start | None:
    """The header is the first line that has all the `names`, and values below it."""
    if not names:
        return None
    for index, text in enumerate(texts[:_MOST_TITLE_LINES], 1):
        has_marks = any(mark in text for mark in _MARKS)
        for separator in _MARKS if has_marks else _SEPARATORS:
            if not names <= set(map(plain, _cells(text, separator))):
                continue
            below = next((text for text in texts[index:] if text.strip(_SEPARATORS)), "0")
            if any(map(str.isdigit, below)) and (separator != " " or _has_value(below, " ")):
                return _Start(separator, index)
    return None


def _first_values(texts: list[str], columns: Sequence[Column]) -> _Start:
    """The first line that has a value, and as many cells as the last lines have."""
    last = [text for text in texts if text.strip(_SEPARATORS)][-20:]
    last = last[len(last) // 2 :]
    separator = next((mark for mark in _SEPARATORS if _parts_all(mark, last)), "\t")
    if set(columns) == {None} and all(_VALUE.fullmatch(text.strip(' "')) for text in last):
        has_header = any("," in text and not any(map(str.isdigit, text)) for text in texts[:5])
        if not has_header:
            separator = "\t"  # a comma or a space is part of the value
    width = len(_cells(last[-1], separator)) if last else 1
    for index, text in enumerate(texts[:_MOST_TITLE_LINES]):
        if len(_cells(text, separator)) >= width and _has_value(text, separator):
            return _Start(separator, index)
    return _Start(separator, len(texts))


def _parts_all(separator: str, texts: list[str]) -> bool:
    return all(len(_cells(text, separator)) > 1 for text in texts)
