"""How a log is laid out, judged by its beginning: encoding, title, header and separator."""

import csv
import gzip
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from rare_sim.decoding import decode
from rare_sim.models.section import Invalid, suggestion

Column = str | int | None  # a name, a number from 1, or the only one
MOST_ROWS = 60_000_000
_HEAD = 2**20
_MOST_TITLE_LINES = 200
_SEPARATORS = "\t;|, "
_OTHER_FORMATS = (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"SQLite f")
_NUMBER = re.compile(r"[-+]?[\d.,' ]*\d[.,]?(e[-+]?\d+)?", re.IGNORECASE)
_VALUE = re.compile(
    rf"{_NUMBER.pattern}|\d+([-/.]\d+){{2}}"
    r"|\[?([^\W\d]{3,9}\.?,? +){0,2}\d[\w\-/., ]{0,20}:?\d:\d\d[\w:.,+\- ]{0,24}\]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """`places` are those of the wanted columns, from 0. `sample` holds their first cells."""

    path: Path
    encoding: str
    separator: str
    skipped: int  # lines before the first row
    width: int
    places: list[int]
    sample: list[list[str]]

    def text(self) -> IO[str]:
        """From the first row on."""
        file = io.TextIOWrapper(_opened(self.path), self.encoding, "replace")
        for _ in range(self.skipped):
            file.readline()
        return file

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line and the wanted cells of each row that is neither blank nor a comment."""
        with self.text() as file:
            lines = map(str.strip, file) if self.separator == " " else file
            reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
            for cells in reader:
                if "".join(cells).strip() and not cells[0].startswith("#"):
                    cells += [""] * (self.width - len(cells))
                    yield self.skipped + reader.line_num, [cells[n].strip() for n in self.places]


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_zipped else path.open("rb")  # type: ignore[return-value]


def layout_of(path: Path, columns: Sequence[Column]) -> Layout:
    lines, encoding = _head(path)
    names = [_plain(column) for column in columns if isinstance(column, str)]
    separator, skipped = _named_header(lines, names) or _first_row(lines, columns)
    rows = {n: _cells(line, separator) for n, line in enumerate(lines[skipped:], skipped + 1)}
    rows = {n: cells for n, cells in rows.items() if any(cells) and not cells[0].startswith("#")}
    titles = [line for line in lines[:skipped] if line.strip(_SEPARATORS)]
    header = _cells(titles[-1], separator) if titles else []
    if not rows:
        raise Invalid(f"{path.name} has no rows of values; check that it is the right file")
    width = len(header) if names else max(map(len, list(rows.values())[:1]))
    places = [_place(path, column, header, width) for column in columns]
    for line, cells in rows.items():
        if any(cells[width:]) and max(places) >= 0:
            raise Invalid(
                f"{path.name}, row {line}: has {len(cells)} cells where {width} are expected; "
                "put quotes around a cell that holds the separator"
            )
    sample = [[cells[n] for cells in rows.values() if n < len(cells) and cells[n]] for n in places]
    return Layout(path, encoding, separator, skipped, width, places, sample)


def _head(path: Path) -> tuple[list[str], str]:
    """The first whole lines, and the encoding."""
    with _opened(path) as file:
        raw = file.read(_HEAD)
        consumed = getattr(file, "fileobj", file).tell()
    if raw.startswith(_OTHER_FORMATS):
        raise Invalid(f"{path.name} is not a text file; save it as CSV, which may be gzipped")
    decoded = decode(raw)
    lines = re.split(r"\r\n|\r|\n", decoded.text)
    if (rows := len(lines) * path.stat().st_size / max(consumed, 1)) > 1.25 * MOST_ROWS:
        raise too_many_rows(path, f"about {rows:.2g}")
    if max(map(len, lines)) > csv.field_size_limit():
        raise Invalid(f"{path.name} has a very long line; give one row on each line")
    return lines[: min(len(lines) - (len(raw) == _HEAD), 2000)], decoded.encoding


def too_many_rows(path: Path, count: str) -> Invalid:
    limit = f"the limit is {MOST_ROWS:,}"
    return Invalid(f"{path.name} has {count} rows, and {limit}; give a shorter stretch of it")


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-#\ufeff\u200b]+", "", name).casefold()


def _named_header(lines: list[str], names: list[str]) -> tuple[str, int] | None:
    """The separator, and the lines up to the first row."""
    for count, line in enumerate(lines[:_MOST_TITLE_LINES] if names else (), 1):
        for separator in _SEPARATORS:
            cells = [*map(_plain, _cells(line, separator))]
            is_title = separator == " " and any(mark in line for mark in _SEPARATORS[:-1])
            if set(names) <= set(cells) and not is_title:
                below = next((x for x in lines[count:] if x.strip(_SEPARATORS)), "0")
                if any(map(str.isdigit, below)) and (separator != " " or _has_value(below, " ")):
                    return separator, count
    return None


def _has_value(line: str, separator: str) -> bool:
    return any(map(_VALUE.fullmatch, _cells(line, separator)))


def _first_row(lines: list[str], columns: Sequence[Column]) -> tuple[str, int]:
    """Like `_named_header`, for columns without names."""
    last = [line for line in lines if line.strip(_SEPARATORS)][-20:]
    last = last[len(last) // 2 :]
    found = [mark for mark in _SEPARATORS if all(len(_cells(x, mark)) > 1 for x in last)]
    separator = (found or "\t")[0]
    if set(columns) == {None} and all(_VALUE.fullmatch(line.strip(' "')) for line in last):
        has_header = any("," in line and not any(map(str.isdigit, line)) for line in lines[:5])
        separator = separator if has_header else "\t"  # a comma or a space is part of the value
    width = len(_cells(last[-1], separator)) if last else 1
    for count, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if len(_cells(line, separator)) >= width and _has_value(line, separator):
            return separator, count
    return separator, len(lines)


def _place(path: Path, column: Column, header: list[str], width: int) -> int:
    choices = [name for name in header if name]
    if isinstance(column, str):
        places = [n for n, name in enumerate(header) if _plain(name) == _plain(column)]
        exact = [n for n in places if header[n] == column]
        if len(places := exact or places) > 1:
            raise Invalid(f"{path.name} has two columns {column!r}; give a number, like column: 2")
        if places:
            return places[0]
        remedy = suggestion(column, choices) if choices else "it has no header, so give a number"
        raise Invalid(f"{path.name} has no column {column!r}; {remedy}")
    if (column is None and width > 1) or (column or 1) > width:
        remedy = f"set column to {'one of ' + ', '.join(choices) if choices else 'a number'}"
        raise Invalid(f"{path.name} has {width} column{'s' * (width > 1)}; {remedy}")
    return (column or 1) - 1
