"""CSV and its kin. pandas reads a tidy file, and any other is read row by row."""

import collections
import contextlib
import csv
import io
import warnings
from array import array
from collections.abc import Collection, Iterator, Sequence
from typing import IO

import pandas

from rare_sim.inputs import text
from rare_sim.inputs.cells import EMPTY, is_numeric, is_plain, mostly
from rare_sim.inputs.dates import ISO
from rare_sim.inputs.formats import totals
from rare_sim.inputs.formats.layout import Row, cells_of, holds_data, layout_of
from rare_sim.inputs.recording import Column, NoRows, TableError
from rare_sim.inputs.table import Rows, Table


class Delimited(Table):
    def __init__(self, file: text.Text, columns: Sequence[Column]) -> None:
        """The wanted `columns` help to find the header."""
        self._file = file
        self.title = file.title
        self._layout = layout_of(self.title, file.head(), columns)
        self.header = self._layout.header
        self.width = self._layout.width
        self.units = self._layout.units
        for column in columns:
            self.place(column)
        self._layout.refuse_wide_rows(self.title)

    def sample(self, place: int) -> list[str]:
        return self._layout.sample(place)

    def readings(self, places: Collection[int], as_text: Collection[int]) -> Iterator[Rows]:
        if not self._may_have_totals() and (tidy := self._tidy_rows(places, as_text)):
            yield tidy
        yield self.rows(places)

    def rows(self, places: Collection[int]) -> Rows:
        numbers = array("q")
        texts: dict[int, list[str]] = {place: [] for place in places}
        last_rows = collections.deque[Row](maxlen=totals.MOST_ROWS)
        for row in self._each_row():
            last_rows.append(row)
            numbers.append(row.line)
            for place, column in texts.items():
                column.append(row.cells[place].strip())
            text.check_row_count(self.title, len(numbers))
        if not numbers:
            raise NoRows(self.title)
        cells = {place: pandas.Series(column, dtype=object) for place, column in texts.items()}
        count = totals.count_of(list(last_rows), self._layout, cells.values())
        end = len(numbers) - count
        return Rows({place: column.iloc[:end] for place, column in cells.items()}, numbers, count)

    def _may_have_totals(self) -> bool:
        lines = [line for line in self._file.last_lines() if line.strip(" \t,;|")]
        separator = self._layout.separator
        last_rows = [cells_of(line, separator) for line in lines[-totals.MOST_ROWS :]]
        return any(map(totals.has_label, last_rows))

    def _tidy_rows(self, places: Collection[int], as_text: Collection[int]) -> Rows | None:
        """None if the file has a comment, a blank row, or a word among numbers."""
        separator = self._layout.separator
        numeric = [
            place
            for place in places
            if place not in as_text and is_plain(self.sample(place), separator)
        ]
        textual = [place for place in places if place not in numeric]
        # pandas is several times quicker where it may choose the type of a text itself.
        dated = [place for place in textual if mostly(ISO, self.sample(place))]
        with warnings.catch_warnings(action="ignore"), self._from_first_row() as file:
            try:
                frame = pandas.read_csv(
                    _WithoutComments(file),
                    sep=r"\s+" if separator == " " else separator,
                    header=None,
                    usecols=sorted(places),
                    dtype={place: object for place in textual if place not in dated},
                    keep_default_na=False,
                    na_values=dict.fromkeys(numeric, EMPTY) | {place: [""] for place in textual},
                    skipinitialspace=True,
                    nrows=text.MOST_ROWS + 1,
                )
            except ValueError:
                return None
        text.check_row_count(self.title, len(frame))
        if set(frame) != set(places) or not all(is_numeric(frame[place]) for place in numeric):
            return None
        if frame[(numeric + textual)[0]].hasnans and frame.isna().all(axis=1).any():
            return None
        return Rows({place: frame[place] for place in places}, numbers=None)

    @contextlib.contextmanager
    def _from_first_row(self) -> Iterator[IO[str]]:
        with self._file.opened() as file:
            for _ in range(self._layout.first_rows[0].line - 1):
                file.readline()
            yield file

    def _each_row(self) -> Iterator[Row]:
        """Those that are neither blank nor a comment."""
        separator = self._layout.separator
        skipped = self._layout.first_rows[0].line - 1
        line = skipped
        with self._from_first_row() as file:
            lines = map(str.strip, file) if separator == " " else file
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            try:
                for cells in reader:
                    line = skipped + reader.line_num
                    if holds_data(cells):
                        yield Row(line, cells + [""] * (self.width - len(cells)))
            except csv.Error:
                fault = "has a very long cell; close its quotes, or remove the row"
                raise TableError(f"{self.title}, row {line + 1}: {fault}") from None


class _WithoutComments(io.TextIOBase):
    """A text that raises ValueError at a comment, which pandas would take for a row."""

    def __init__(self, file: IO[str]) -> None:
        self._file = file

    def read(self, size: int | None = -1) -> str:
        lines = self._file.read(size or -1) + self._file.readline()
        if "#" in lines and (lines.startswith("#") or "\n#" in lines):
            raise ValueError("a comment")
        return lines
