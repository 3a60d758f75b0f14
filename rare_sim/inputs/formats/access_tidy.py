"""An access log whose lines all have the same fields, read as a table with spaces between them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas
import pyarrow
import pyarrow.compute
import pyarrow.csv

from rare_sim.inputs import text
from rare_sim.inputs.cells import Cells
from rare_sim.inputs.formats.access_fields import USUAL, Field

_DIALECT = pyarrow.csv.ParseOptions(delimiter=" ", double_quote=False)
_USUAL_START = re.compile(r'[^"\\\[]+ \[\S+ \S+\] "')
# A line with an escaped quote is split wrongly, and then has too many fields or fails these.
_FORMS = {
    "first": r"^[^#]",
    "time": r"^\[\d\d/\w{3}/\d{4}[\d:.]{9,19} [-+]\d{4}\]$",
    "request": r'^([^"\\]|\\x)*$',
    "rest": r'^[^\s"]+$',
    "status": r"^(\d{3}|-)$",
    "bytes": r"^(\d+|-)$",
}


def tidy_columns(file: text.Text, first: re.Match[str], fields: Sequence[Field]) -> list[Cells]:
    """Nothing if a line is unlike the `first`, or if a field can be found only by its pattern."""
    if file.encoding != "utf-8" or not _USUAL_START.match(first.string):
        return []
    if file.last_lines()[-1].count('"') % 2:  # the server was still writing it
        return []
    clock = first["before"].count(" ")
    places = {"first": 0, "clock": clock, "zone": clock + 1}
    places |= {"request": clock + 2, "status": clock + 3, "bytes": clock + 4}
    try:
        first_row = _table(pyarrow.py_buffer(f"{first.string}\n".encode()), [])
        if USUAL["duration"] in fields:
            places["rest"] = first_row.num_columns - 1
        if not all(_is_plain(field, places, first) for field in fields):
            return []
        if not any(field.group == "request" for field in fields):
            del places["request"]
        table = _table(file.raw(), sorted(set(places.values())))
    except pyarrow.ArrowException:
        return []
    text.check_row_count(file.title, table.num_rows)
    groups = {name: table.column(f"f{place}") for name, place in places.items()}
    bracketed = pyarrow.compute.binary_join_element_wise(groups["clock"], groups["zone"], " ")
    groups["time"] = bracketed
    if not all(_all_match(groups[name], _FORMS[name]) for name in groups.keys() & _FORMS):
        return []
    groups["time"] = pyarrow.compute.utf8_trim(bracketed, "[]")
    return [_cells(groups[field.group], field) for field in fields]


def _is_plain(field: Field, places: dict[str, int], first: re.Match[str]) -> bool:
    if field.group == "rest":
        return field is USUAL["duration"] and bool(field.of(first))
    return field.group == "time" or field.group in places


def _table(source: Any, places: list[int]) -> Any:
    names = [f"f{place}" for place in places]
    return pyarrow.csv.read_csv(
        source,
        pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
        _DIALECT,
        pyarrow.csv.ConvertOptions(
            include_columns=names, column_types=dict.fromkeys(names, pyarrow.string())
        ),
    )


def _all_match(column: Any, pattern: str) -> bool:
    matches = pyarrow.compute.match_substring_regex(column.unique(), pattern)
    return bool(pyarrow.compute.all(matches).as_py())


def _cells(column: Any, field: Field) -> Cells:
    """Each distinct text is looked at once."""
    coded = column.dictionary_encode().combine_chunks()
    texts = np.array(list(map(field.extract, coded.dictionary.to_pylist())), object)
    return pandas.Series(texts[coded.indices.to_numpy()], dtype=object)
