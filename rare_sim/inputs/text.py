"""A text file: its encoding, and its first and last lines."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from rare_sim.decoding import decode
from rare_sim.inputs.recording import TableError

MOST_ROWS = 60_000_000
HEAD_LINES = 2000
_HEAD_BYTES = 2**20
_TAIL_BYTES = 2**14
_MOST_LINES_IN_A_ROW = 50
_OPEN_QUOTE = re.compile(r'(^|[\t;|, ])"([^"]|"")*+$')


class Line(NamedTuple):
    """A row's text. It begins on the file's line `number`, counted from 1."""

    number: int
    text: str


class Text:
    """`start` is the text of the first megabyte, by which the encoding is judged."""

    def __init__(self, file: IO[bytes], title: str) -> None:
        self.title = title
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        decoded = decode(file.read(_HEAD_BYTES))
        self.start = decoded.text
        self._file = file
        self._encoding = decoded.encoding
        self.first_lines = _lines(self.start)
        likely_rows = len(self.first_lines) * self.size / _HEAD_BYTES
        if likely_rows > 1.25 * MOST_ROWS:
            raise _too_many_rows(title, f"about {likely_rows:.2g}")

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[str]]:
        self._file.seek(0)
        reader = io.TextIOWrapper(self._file, self._encoding, "replace")
        try:
            yield reader
        finally:
            if not reader.closed:
                reader.detach()  # which leaves the file open

    def head(self) -> list[Line]:
        """The first rows of a table."""
        texts = self.first_lines
        if max(map(len, texts)) > csv.field_size_limit():
            raise TableError(f"{self.title} has a very long line; give one row on each line")
        is_cut_short = self.size > _HEAD_BYTES
        if is_cut_short:
            texts = texts[:-1]
        lines = list(_unwrapped(texts[: HEAD_LINES + _MOST_LINES_IN_A_ROW]))
        return _without_broken_row(lines) if is_cut_short or len(texts) > HEAD_LINES else lines

    def last_lines(self) -> list[str]:
        if self.size <= _HEAD_BYTES:
            return self.first_lines[-HEAD_LINES:]
        self._file.seek(0)
        mark = self._file.read(4)  # which may give the byte order
        self._file.seek((self.size - _TAIL_BYTES) // 4 * 4)
        return _lines((mark + self._file.read()).decode(self._encoding, "replace"))[1:]


def _lines(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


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
