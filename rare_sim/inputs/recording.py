"""What is asked of a table, and what it gives. This much needs no pandas."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rare_sim.numerics.arrays import Floats

Column = str | int | None  # a name, a number from 1, or the only one


class Condition(NamedTuple):
    """A row meets it if its cell in the `column` is one of the `values`."""

    column: str | int
    values: tuple[str, ...]

    def __str__(self) -> str:
        name = self.column if isinstance(self.column, str) else f"column {self.column}"
        return f"{name} = {' or '.join(value or 'null' for value in self.values)}"


class Request(NamedTuple):
    """A column of durations, or of moments. Moments may have a date's column and a clock's.

    With `has_scale` the caller knows the unit, so none is inferred and none is doubted.
    `year` is that of the first row, for dates that have none. With `skip_empty`, an empty cell
    drops its row from the other requests too, unless this one `is_optional`. To `spread` rounded
    moments is to place them at random within their clock's step.
    """

    columns: tuple[Column, ...]
    are_moments: bool = False
    has_scale: bool = False
    day_first: bool | None = None
    year: int | None = None
    spread: bool = False
    sheet: str | None = None
    where: tuple[Condition, ...] = ()
    skip_empty: bool | None = None
    is_optional: bool = False

    @property
    def needed_columns(self) -> tuple[Column, ...]:
        return (*self.columns, *(condition.column for condition in self.where))


class Period(NamedTuple):
    """The earliest and the latest moment, as a person would read them.

    `form` says what the cells held, where these two do not show it.
    """

    start: str
    end: str
    form: str = ""
    is_in_seconds: bool = True  # plain numbers may be in any unit


class LeftOut(NamedTuple):
    """The rows that a recording lacks, and the values of `where` that no row has."""

    units: bool = False
    totals: int = 0
    filtered: int = 0
    empty: int = 0
    unmatched: tuple[str, ...] = ()


@dataclass(frozen=True)
class Recording:
    """A column in the order of its rows. Equal columns have equal digests.

    `unit` is what the file says of plain numbers. Durations that `are_seconds` had their own unit.
    The earliest moment comes by the `lead` after the file's first row, where that can be read.
    """

    values: Floats = field(compare=False, repr=False)
    digest: str
    period: Period | None = field(default=None, compare=False, repr=False)
    left_out: LeftOut = field(default=LeftOut(), compare=False, repr=False)
    sheet: str = field(default="", compare=False, repr=False)
    unit: str = field(default="", compare=False, repr=False)
    spread_over: float = field(default=0.0, compare=False, repr=False)
    are_seconds: bool = field(default=False, compare=False, repr=False)
    lead: float | None = field(default=None, compare=False, repr=False)


class TableError(ValueError):
    """A fault of a file with its remedy, and the `column` that has it, if one does."""

    def __init__(self, message: str, column: Column = None) -> None:
        super().__init__(message)
        self.column = column


class NoRows(TableError):
    def __init__(self, title: str) -> None:
        super().__init__(f"{title} has no rows of values; check that it is the right file")


class SeveralSheets(TableError):
    """Each of these `names` could be the sheet that is meant."""

    def __init__(self, title: str, names: list[str]) -> None:
        super().__init__(f"{title} has several such sheets; set sheet to one of {', '.join(names)}")
        self.names = names


class Ambiguous(Exception):
    """The cell at `index` can be read in two ways. Without an index, the whole column can."""

    def __init__(self, reason: str, index: int | None = None) -> None:
        super().__init__(reason)
        self.index = index
