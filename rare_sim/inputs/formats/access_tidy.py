"""An access log as a table with spaces between its fields, which pyarrow splits quickly."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
import pyarrow
import pyarrow.compute
import pyarrow.csv

from rare_sim.inputs import text
from rare_sim.inputs.cells import Cells
from rare_sim.inputs.formats.access_fields import LINE, USUAL, Field

_BLOCK = 2**23  # letters
_USUAL_START = re.compile(r'[^"\\\[]+ \[\S+ \S+\] "')
# A line with an escaped quote is split wrongly, and then has other fields or fails these.
_FORMS = {
    "first": r"^[^#]",
    "time": r"^\[\d\d/\w{3}/\d{4}[\d:.]{9,19} [-+]\d{4}\]$",
    "request": r'^([^"\\]|\\x)*$',
    "status": r"^(\d{3}|-)$",
    "bytes": r"^(\d+|-)$",
    "rest": r'^[^\s"]+$',
}


class _Doubt(Exception):
    """The log must be read line by line."""


class _Shape(NamedTuple):
    """How many fields a usual line has, and the places of the groups of `LINE` among them."""

    width: int
    places: dict[str, int]


def tidy_columns(file: text.Text, first: re.Match[str], fields: Sequence[Field]) -> list[Cells]:
    """Nothing if a line is in doubt, or if a field can be found only by the pattern."""
    blocks = []
    count = 0
    try:
        shape = _shape_of(first, fields)
        with file.opened() as lines:
            while block := lines.read(_BLOCK) + lines.readline():
                blocks.append(_columns(block, shape, fields))
                count += len(blocks[-1][0])
                text.check_row_count(file.title, count)
    except (_Doubt, pyarrow.ArrowException):
        return []
    columns = zip(*blocks, strict=True)
    return [pandas.Series(np.concatenate(parts), dtype=object) for parts in columns]


def _shape_of(first: re.Match[str], fields: Sequence[Field]) -> _Shape:
    """With the groups that hold these fields, and those that show a line to be sound."""
    if not _USUAL_START.match(first.string):
        raise _Doubt
    width = pyarrow.csv.read_csv(
        pyarrow.py_buffer(f"{first.string}\n".encode(errors="replace")),
        pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=" ", double_quote=False),
    ).num_columns
    start = first["before"].count(" ")
    places = {"first": 0, "time": start, "zone": start + 1, "status": start + 3, "bytes": start + 4}
    for field in fields:
        if field.group == "request":
            places["request"] = start + 2
        elif field is USUAL["duration"] and field.of(first):
            places["rest"] = width - 1
        elif field.group not in ("time", "status", "bytes"):
            raise _Doubt
    return _Shape(width, places)


def _columns(block: str, shape: _Shape, fields: Sequence[Field]) -> list[Any]:
    """A line with another number of fields is read by the pattern, and put back in its place."""
    odd_lines: list[re.Match[str]] = []
    odd_places: list[int] = []

    def set_aside(row: Any) -> str:
        found = None if "\n" in row.text else LINE.match(row.text)
        if not found:
            return "error"
        odd_places.append(row.number - 1 - len(odd_lines))
        odd_lines.append(found)
        return "skip"

    groups = _groups(block, shape, set_aside)
    columns = []
    for field in fields:
        coded = groups[field.group].combine_chunks().dictionary_encode()
        usual = field.cells(coded.dictionary.to_pylist(), coded.indices.to_numpy())
        odd = np.array(list(map(field.of, odd_lines)), object)
        columns.append(np.insert(usual.to_numpy(), odd_places, odd))
    return columns


def _groups(block: str, shape: _Shape, on_odd_line: Any) -> dict[str, Any]:
    if block.count('"', block.rfind("\n") + 1) % 2:  # the server was still writing its last line
        raise _Doubt
    names = list(map(str, range(shape.width)))
    wanted = sorted(set(map(str, shape.places.values())))
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(block.encode(errors="replace")),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=" ", double_quote=False, invalid_row_handler=on_odd_line
        ),
        pyarrow.csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pyarrow.string())
        ),
    )
    groups = {name: table.column(str(place)) for name, place in shape.places.items()}
    groups["time"] = pyarrow.compute.binary_join_element_wise(groups["time"], groups["zone"], " ")
    for name in groups.keys() & _FORMS:
        matches = pyarrow.compute.match_substring_regex(groups[name].unique(), _FORMS[name])
        if not pyarrow.compute.all(matches, min_count=0).as_py():
            raise _Doubt
    groups["time"] = pyarrow.compute.utf8_trim(groups["time"], "[]")
    return groups
