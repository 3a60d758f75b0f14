"""Which format a file has, by its contents. A format's library is imported only when needed."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from rare_sim.inputs import packing
from rare_sim.inputs.formats import access_log, json_records
from rare_sim.inputs.formats.delimited import Delimited
from rare_sim.inputs.recording import Column, TableError
from rare_sim.inputs.table import Table
from rare_sim.inputs.text import Text

_PARQUET = b"PAR1"
_WORKBOOKS = (packing.ZIP, b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    b"SQLite format": "an SQLite database",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF document",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x1f\x8b": "compressed twice",
}
_TAR = slice(257, 262)


@contextlib.contextmanager
def opened_table(
    path: Path, columns: Sequence[Column] = (), sheet: str | None = None
) -> Iterator[Table]:
    """The wanted `columns` help to find the header, and a workbook's sheet."""
    with packing.unpacked(path) as file:
        yield _table(file, path.name, columns, sheet)


def _table(file: IO[bytes], title: str, columns: Sequence[Column], sheet: str | None) -> Table:
    start = file.read(_TAR.stop + 1)
    file.seek(0)
    if start.startswith(_WORKBOOKS):
        from rare_sim.inputs.formats.workbook import sheet_of

        return sheet_of(file, title, columns, sheet)
    if sheet is not None:
        raise TableError(f"{title} is not a workbook, so it has no sheets; remove sheet")
    if start.startswith(_PARQUET):
        from rare_sim.inputs.formats.parquet import Parquet

        return Parquet(file, title)
    _refuse_other_formats(start, title)
    text = Text(file, title)
    if json_records.is_json(text):
        return json_records.JsonRecords(text, columns)
    if access_log.is_access_log(text, columns):
        return access_log.AccessLog(text)
    return Delimited(text, columns)


def _refuse_other_formats(start: bytes, title: str) -> None:
    kind = next((kind for mark, kind in _OTHER_FORMATS.items() if start.startswith(mark)), "")
    if start[_TAR] == b"ustar" and b"\0" in start:
        kind = "a tar archive"
    if kind:
        remedy = "give one file of CSV, JSON, Parquet or Excel, or an access log"
        raise TableError(f"{title} is {kind}; {remedy}")
