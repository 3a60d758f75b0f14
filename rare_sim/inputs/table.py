"""What a file of any format offers: named columns, a sample of each, and their cells."""

import abc
import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from rare_sim.errors import suggestion
from rare_sim.inputs.cells import Cells
from rare_sim.inputs.recording import Column, TableError
from rare_sim.numerics.arrays import Integers

_MOST_LISTED = 60


class Rows(NamedTuple):
    """The cells of some columns, by their places.

    `numbers` are those by which a user finds the rows. A quick reading does not know them.
    """

    cells: Mapping[int, Cells]
    numbers: Integers | Sequence[int] | None
    totals: int = 0  # the rows of totals and notes at the end, which are left out


class Table(abc.ABC):
    """A column's place is counted from 0. `header` may be empty."""

    title: str  # of the file, in messages
    header: list[str]
    width: int
    row_word = "row"
    sheet = ""
    units: Sequence[str] = ()  # the row under the header, if it has one

    @abc.abstractmethod
    def sample(self, place: int) -> list[str]:
        """The first cells of a column that are not empty."""

    @abc.abstractmethod
    def rows(self, places: Collection[int]) -> Rows:
        """Every row of values, with its number."""

    def readings(self, places: Collection[int], as_text: Collection[int]) -> Iterator[Rows]:
        """The rows, first in any quick way that suits a tidy file, and at last with numbers."""
        yield self.rows(places)

    def unit(self, place: int) -> str:
        """What the file says of a column's unit, like ms."""
        return self.units[place].strip("[]() -–") if place < len(self.units) else ""

    def name(self, place: int) -> str:
        """As a spec would give the column."""
        name = self.header[place] if place < len(self.header) else ""
        return name or str(place + 1)

    def place(self, column: Column) -> int:
        if isinstance(column, str):
            return self._named_place(column)
        if (column is None and self.width > 1) or (column or 1) > self.width:
            count = "1 column" if self.width == 1 else f"{self.width} columns"
            names = self._names()
            choice = f"one of {', '.join(names)}" if names else "a number"
            raise TableError(f"{self.title} has {count}; set column to {choice}", column)
        return (column or 1) - 1

    def has(self, columns: Sequence[Column]) -> bool:
        """Whether the header has all those that are names."""
        names = set(map(plain, self.header))
        return all(plain(column) in names for column in columns if isinstance(column, str))

    def _names(self, wanted: str = "") -> list[str]:
        """Of very many, those that are most like the `wanted` one come first."""
        names = [name for name in self.header if name]
        if len(names) <= _MOST_LISTED:
            return names
        nearest = difflib.get_close_matches(wanted, names)
        listed = list(dict.fromkeys(nearest + names))[:_MOST_LISTED]
        return [*listed, f"and {len(names) - _MOST_LISTED:,} more"]

    def _named_place(self, column: str) -> int:
        exact = [n for n, name in enumerate(self.header) if name == column]
        alike = [n for n, name in enumerate(self.header) if plain(name) == plain(column)]
        places = exact or alike
        if len(places) > 1:
            remedy = "give a number, like column: 2"
            raise TableError(f"{self.title} has two columns {column!r}; {remedy}", column)
        if not places:
            remedy = "it has no header, so give a number"
            if names := self._names(column):
                remedy = suggestion(column, names)
            raise TableError(f"{self.title} has no column {column!r}; {remedy}", column)
        return places[0]


def plain(name: str) -> str:
    """A name without what people vary in it."""
    return re.sub(r"[\s_\-#@\ufeff\u200b]+", "", name).casefold()
