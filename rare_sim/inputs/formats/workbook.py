"""A sheet of a workbook. Its title, header, units and totals are found as those of CSV are."""

import io
import re
import zipfile
from collections.abc import Collection, Sequence
from typing import IO, Any

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from rare_sim.errors import suggestion
from rare_sim.inputs import packing, text
from rare_sim.inputs.cells import cells_from, text_of
from rare_sim.inputs.formats import totals
from rare_sim.inputs.formats.layout import Row, layout_of
from rare_sim.inputs.recording import Column, NoRows, SeveralSheets, TableError
from rare_sim.inputs.table import Rows, Table, plain

MOST_CELLS = 50_000_000  # in the rectangle around a sheet's cells, for which calamine makes room
_CHUNK = 2**22
_SPECIAL = re.compile(r'[\t\r\n"]')
# A cell with contents, which is beyond column Z or in a row of seven digits.
_FAR_CELL = re.compile(rb' r="([A-Z]{2,9}|[A-Z](?=\d{7}))(\d{1,12})"[^>/]*>')
_LAST_ROW = re.compile(rb'.* r="[A-Z]+(\d{1,12})"[^>/]*>', re.DOTALL)


class Sheet(Table):
    def __init__(self, grid: list[list[Any]], title: str, name: str, columns: Sequence[Column]):
        self._grid = grid
        self.title = f"{title}, sheet {name}"
        self.sheet = name
        head = [
            text.Line(number, "\t".join(_texts(cells)))
            for number, cells in enumerate(grid[: text.HEAD_LINES], 1)
        ]
        self._layout = layout_of(self.title, head, columns, separators="\t")
        self.header = self._layout.header
        self.width = self._layout.width
        self.units = self._layout.units

    def sample(self, place: int) -> list[str]:
        return self._layout.sample(place)

    def rows(self, places: Collection[int]) -> Rows:
        first = self._layout.first_rows[0].line
        numbered = enumerate(self._grid[first - 1 :], first)
        numbers = [number for number, cells in numbered if _holds_data(cells)]
        if not numbers:
            raise NoRows(self.title)
        last_rows = [Row(n, _texts(self._grid[n - 1])) for n in numbers[-totals.MOST_ROWS :]]
        columns = {place: [self._grid[n - 1][place] for n in numbers] for place in places}
        count = totals.count_of(last_rows, self._layout, map(cells_from, columns.values()))
        end = len(numbers) - count
        return Rows(
            {place: cells_from(one[:end]) for place, one in columns.items()}, numbers, count
        )


def sheet_of(file: IO[bytes], title: str, columns: Sequence[Column], wanted: str | None) -> Sheet:
    """Unless one is `wanted`, it is the only sheet that has the `columns`, or that has a table."""
    with packing.damage_reported(title):
        _check_sizes(file, title)
        file.seek(0)
        try:
            book = CalamineWorkbook.from_filelike(file)
        except PasswordError:
            raise TableError(f"{title} needs a password; save a copy without one") from None
    sheets = [one for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]

    def read(name: str) -> Sheet:
        with packing.damage_reported(title):
            grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return Sheet(grid, title, name, columns)

    if wanted is not None:
        return read(_named(wanted, [one.name for one in sheets], title))
    names = [one.name for one in sheets if one.visible == SheetVisibleEnum.Visible]
    if len(names) == 1:
        return read(names[0])
    tables = []
    for name in names:
        try:
            tables.append(read(name))
        except NoRows:
            continue
    return _only_fitting(tables, title, columns)


def _named(wanted: str, names: list[str], title: str) -> str:
    if wanted in names:
        return wanted
    for name in names:
        if plain(name) == plain(wanted):
            return name
    if wanted in [str(number) for number in range(1, len(names) + 1)]:
        return names[int(wanted) - 1]
    raise TableError(f"{title} has no sheet {wanted!r}; {suggestion(wanted, names)}")


def _only_fitting(tables: list[Sheet], title: str, columns: Sequence[Column]) -> Sheet:
    fitting = [table for table in tables if table.has(columns)]
    if len(fitting) == 1 or len(tables) == 1:
        return (fitting or tables)[0]
    if fitting:
        raise SeveralSheets(title, [table.sheet for table in fitting])
    wanted = " and ".join(repr(column) for column in dict.fromkeys(columns) if column)
    if not tables or not wanted:
        raise NoRows(title)
    offers = [f"{table.sheet} has {', '.join(filter(None, table.header))}" for table in tables]
    raise TableError(f"{title} has no sheet with {wanted}; {'; '.join(offers)}")


def _check_sizes(file: IO[bytes], title: str) -> None:
    """Unpack the parts once and look at them, before calamine makes room for all that they say."""
    if file.read(len(packing.ZIP)) != packing.ZIP:
        return
    packed_size = file.seek(0, io.SEEK_END)
    archive = zipfile.ZipFile(file)
    packing.check_size(title, sum(part.file_size for part in archive.infolist()), packed_size)
    for part in archive.infolist():
        height = 1
        width = 26
        with archive.open(part) as contents:  # which fails if the part is longer than it says
            while chunk := contents.read(_CHUNK) + contents.readline(200):
                for letters, row in _FAR_CELL.findall(chunk):
                    width = max(width, _column_number(letters))
                    height = max(height, int(row))
                if last := _LAST_ROW.match(chunk):
                    height = max(height, int(last[1]))
        if height * width > MOST_CELLS:
            raise TableError(
                f"{title} has a sheet that spans {height:,} rows and {width:,} columns, and the "
                f"limit is {MOST_CELLS:,} cells; delete the stray cells, or save it as CSV"
            )


def _column_number(letters: bytes) -> int:
    """1 for A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _texts(cells: list[Any]) -> list[str]:
    return [_SPECIAL.sub(" ", text_of(cell)) for cell in cells]


def _holds_data(cells: list[Any]) -> bool:
    """Neither blank nor a comment. An error value, like #N/A, comes as an empty cell."""
    first = cells[0]
    if type(first) is not str:
        return True
    return not first.startswith("#") and any(type(one) is not str or one.strip() for one in cells)
