"""How a table is laid out, judged by its beginning: title, header and separator."""

import csv
import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from rare_sim.inputs.recording import Column, NoRows, TableError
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
_W3C_HEADER = "#Fields:"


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

    def refuse_wide_rows(self, title: str) -> None:
        for row in self.first_rows:
            if any(row.cells[self.width :]):
                raise TableError(
                    f"{title}, row {row.line}: has {len(row.cells)} cells where {self.width} are "
                    "expected; put quotes around a cell that holds the separator"
                )


def layout_of(
    title: str, head: list[Line], columns: Sequence[Column], separators: str = _SEPARATORS
) -> Layout:
    """The wanted `columns` help to find the header."""
    names = {plain(column) for column in columns if isinstance(column, str)}
    of_units = _line_of_units(head, names)
    lines = _with_w3c_header([line for line in head if line is not of_units])
    texts = [line.text for line in lines]
    start = _below_header(texts, names, separators) or _first_values(texts, columns, separators)
    rows = _rows(lines[start.position :], start.separator)
    if not rows:
        raise NoRows(title)
    titles = [text for text in texts[: start.position] if text.strip(_SEPARATORS)]
    header = cells_of(titles[-1], start.separator) if titles else []
    units = cells_of(of_units.text, start.separator) if of_units else []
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


def _with_w3c_header(lines: list[Line]) -> list[Line]:
    """IIS and CloudFront name their columns in a comment, with spaces between them."""
    comments = list(itertools.takewhile(lambda line: line.text.startswith("#"), lines))
    rows = lines[len(comments) :]
    headers = [line for line in comments if line.text.startswith(_W3C_HEADER)]
    if not headers or not rows:
        return lines
    separator = "\t" if "\t" in rows[0].text else " "
    return [Line(headers[-1].number, separator.join(headers[-1].text.split()[1:])), *rows]


def _rows(lines: list[Line], separator: str) -> list[Row]:
    rows = (Row(line.number, cells_of(line.text, separator)) for line in lines)
    return [row for row in rows if holds_data(row.cells)]


def holds_data(cells: list[str]) -> bool:
    return bool("".join(cells).strip()) and not cells[0].startswith("#")


def cells_of(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.strip()
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def is_value(cell: str) -> bool:
    """Whether it is a number, a date or a clock."""
    return bool(_VALUE.fullmatch(cell.strip()))


def _has_value(text: str, separator: str) -> bool:
    return any(map(is_value, cells_of(text, separator)))


def _below_header(texts: list[str], names: set[str], separators: str) -> _Start | None:
    """The header is the first line that has all the `names`, and values below it."""
    if not names:
        return None
    for index, text in enumerate(texts[:_MOST_TITLE_LINES], 1):
        has_marks = any(mark in text for mark in _MARKS)
        for separator in separators.replace(" ", "") if has_marks else separators:
            if not names <= set(map(plain, cells_of(text, separator))):
                continue
            below = next((text for text in texts[index:] if text.strip(_SEPARATORS)), "0")
            if any(map(str.isdigit, below)) and (separator != " " or _has_value(below, " ")):
                return _Start(separator, index)
    return None


def _first_values(texts: list[str], columns: Sequence[Column], separators: str) -> _Start:
    """The first line that has a value, and as many cells as the last lines have."""
    last = [text for text in texts if text.strip(_SEPARATORS)][-20:]
    last = last[len(last) // 2 :]
    separator = next((mark for mark in separators if _parts_most(mark, last)), "\t")
    if set(columns) == {None} and all(_VALUE.fullmatch(text.strip(' "')) for text in last):
        has_header = any("," in text and not any(map(str.isdigit, text)) for text in texts[:5])
        if not has_header:
            separator = "\t"  # a comma or a space is part of the value
    width = statistics.mode(len(cells_of(text, separator)) for text in last[::-1] or [""])
    for index, text in enumerate(texts[:_MOST_TITLE_LINES]):
        if len(cells_of(text, separator)) >= width and _has_value(text, separator):
            return _Start(separator, _past_dated_title(texts, index, last, separator))
    return _Start(separator, len(texts))


def _past_dated_title(texts: list[str], first: int, last: list[str], separator: str) -> int:
    """A title may hold a value too, but not where the rows do, and a header comes below it."""

    def shape(text: str) -> tuple[bool, ...]:
        return tuple(is_value(cell) for cell in cells_of(text, separator))

    usual = statistics.mode(map(shape, last))
    start = first
    for index, text in enumerate(texts[first:_MOST_TITLE_LINES], first):
        if shape(text) == usual:
            return start
        if not any(shape(text)) and sum(map(bool, cells_of(text, separator))) >= max(sum(usual), 2):
            start = index + 1
    return first


def _parts_most(separator: str, texts: list[str]) -> bool:
    """But for a note or two below a table."""
    return sum(len(cells_of(text, separator)) <= 1 for text in texts) <= len(texts) // 5
