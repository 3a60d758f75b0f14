"""CSV and its kin. pandas reads a tidy file, and any other is read row by row."""

import csv
import io
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import IO

import pandas

from rare_sim.inputs import text
from rare_sim.inputs.cells import EMPTY, is_numeric, is_plain
from rare_sim.inputs.formats.layout import Row, holds_data, layout_of
from rare_sim.inputs.recording import Column
from rare_sim.inputs.table import Rows, Table


class Delimited(Table):
    def __init__(self, path: Path, columns: Sequence[Column]) -> None:
        """The wanted `columns` help to find the header."""
        head = text.head_of(path)
        self._path = path
        self._encoding = head.encoding
        self.title = path.name
        self._layout = layout_of(self.title, head.lines, columns)
        self.header = self._layout.header
        self.width = self._layout.width
        self.units = self._layout.units
        for column in columns:
            self.place(column)
        self._layout.refuse_wide_rows(self.title)

    def sample(self, place: int) -> list[str]:
        return self._layout.sample(place)

    def readings(self, places: Collection[int], as_text: Collection[int]) -> Iterator[Rows]:
        if tidy := self._tidy_rows(places, as_text):
            yield tidy
        yield self.rows(places)

    def rows(self, places: Collection[int]) -> Rows:
        numbers = []
        texts: dict[int, list[str]] = {place: [] for place in places}
        last = self._layout.first_rows[0]
        for row in self._each_row():
            last = row
            numbers.append(row.line)
            for place, column in texts.items():
                column.append(row.cells[place].strip())
            text.check_row_count(self.title, len(numbers))
        has_totals = len(numbers) > 1 and self._layout.is_totals(last)
        if has_totals:
            for column in texts.values():
                column.pop()
        cells = {place: pandas.Series(column, dtype=object) for place, column in texts.items()}
        return Rows(cells, numbers, has_totals)

    def _tidy_rows(self, places: Collection[int], as_text: Collection[int]) -> Rows | None:
        separator = self._layout.separator
        numeric = [
            place
            for place in places
            if place not in as_text and is_plain(self.sample(place), separator)
        ]
        with warnings.catch_warnings(action="ignore"), self._text() as file:
            try:
                frame = pandas.read_csv(
                    file,
                    sep=r"\s+" if separator == " " else separator,
                    header=None,
                    usecols=sorted(places),
                    dtype={place: object for place in places if place not in numeric},
                    keep_default_na=False,
                    na_values=dict.fromkeys(numeric, EMPTY),
                    skipinitialspace=True,
                    nrows=text.MOST_ROWS + 1,
                )
            except ValueError:
                return None
        text.check_row_count(self.title, len(frame))
        if not all(is_numeric(frame[place]) for place in numeric):
            return None
        return Rows({place: frame[place] for place in places}, numbers=None)

    def _text(self) -> IO[str]:
        """From the first row on."""
        file = io.TextIOWrapper(text.opened(self._path), self._encoding, "replace")
        for _ in range(self._layout.first_rows[0].line - 1):
            file.readline()
        return file

    def _each_row(self) -> Iterator[Row]:
        """Those that are neither blank nor a comment."""
        separator = self._layout.separator
        skipped = self._layout.first_rows[0].line - 1
        with self._text() as file:
            lines = map(str.strip, file) if separator == " " else file
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            for cells in reader:
                if holds_data(cells):
                    missing = self.width - len(cells)
                    yield Row(skipped + reader.line_num, cells + [""] * missing)
