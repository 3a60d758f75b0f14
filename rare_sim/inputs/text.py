"""A text file that may be gzipped, and its first lines."""

import csv
import gzip
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from rare_sim.decoding import decode
from rare_sim.inputs.recording import TableError

MOST_ROWS = 60_000_000
_HEAD_BYTES = 2**20
_HEAD_LINES = 2000
_MOST_LINES_IN_A_ROW = 50
_OTHER_FORMATS = (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"SQLite f")
_OPEN_QUOTE = re.compile(r'(^|[\t;|, ])"([^"]|"")*$')


class Line(NamedTuple):
    """A row's text. It begins on the file's line `number`, counted from 1."""

    number: int
    text: str


class Head(NamedTuple):
    lines: list[Line]
    encoding: str


def opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_zipped else path.open("rb")  # type: ignore[return-value]


def head_of(path: Path) -> Head:
    with opened(path) as file:
        raw = file.read(_HEAD_BYTES)
        bytes_on_disk = getattr(file, "fileobj", file).tell()
    if raw.startswith(_OTHER_FORMATS):
        raise TableError(f"{path.name} is not a text file; save it as CSV, which may be gzipped")
    decoded = decode(raw)
    texts = re.split(r"\r\n|\r|\n", decoded.text)
    likely_rows = len(texts) * path.stat().st_size / max(bytes_on_disk, 1)
    if likely_rows > 1.25 * MOST_ROWS:
        raise _too_many_rows(path.name, f"about {likely_rows:.2g}")
    if max(map(len, texts)) > csv.field_size_limit():
        raise TableError(f"{path.name} has a very long line; give one row on each line")
    is_cut_short = len(raw) == _HEAD_BYTES
    if is_cut_short:
        texts.pop()
    lines = list(_unwrapped(texts[: _HEAD_LINES + _MOST_LINES_IN_A_ROW]))
    if is_cut_short or len(texts) > _HEAD_LINES:
        lines = _without_broken_row(lines)
    return Head(lines, decoded.encoding)


def check_row_count(title: str, count: int) -> None:
    if count > MOST_ROWS:
        raise _too_many_rows(title, f"over {MOST_ROWS:,}")


def _too_many_rows(title: str, count: str) -> TableError:
    limit = f"the limit is {MOST_ROWS:,}"
    return TableError(f"{title} has {count} rows, and {limit}; give a shorter stretch of it")


def _unwrapped(texts: list[str]) -> Iterator[Line]:
    """A line break between quotes, as a wrapped cell gives, is read as a space."""
    start = 0
    while start < len(texts):
        end = start + 1
        if _is_unfinished(texts[start]):
            ends = range(start + 2, min(start + _MOST_LINES_IN_A_ROW, len(texts)) + 1)
            end = next((n for n in ends if not _is_unfinished(" ".join(texts[start:n]))), end)
        yield Line(start + 1, " ".join(texts[start:end]))
        start = end


def _is_unfinished(text: str) -> bool:
    return text.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(text))


def _without_broken_row(lines: list[Line]) -> list[Line]:
    """The head may end within a wrapped cell."""
    for index in range(max(len(lines) - _MOST_LINES_IN_A_ROW, 1), len(lines)):
        if _is_unfinished(lines[index].text):
            return lines[:index]
    return lines
