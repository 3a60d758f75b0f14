"""A Parquet file, of which only the wanted columns are read. A field of a struct is dotted."""

import functools
import io
from collections.abc import Collection, Iterator
from typing import IO, Any

import pandas
import pyarrow
import pyarrow.compute
import pyarrow.parquet
from pyarrow import types

from rare_sim.inputs import packing, text
from rare_sim.inputs.cells import Cells, text_of
from rare_sim.inputs.recording import NoRows, TableError
from rare_sim.inputs.table import Rows, Table

_SAMPLED = 200

_Path = tuple[str, ...]


class Parquet(Table):
    def __init__(self, file: IO[bytes], title: str) -> None:
        self.title = title
        self._size = file.seek(0, io.SEEK_END)
        with packing.damage_reported(title):
            metadata = pyarrow.parquet.read_metadata(file)
            stored = [metadata.schema.column(n) for n in range(metadata.num_columns)]
            # As dictionaries, texts that repeat take no more room than in the file.
            texts = [column.path for column in stored if column.physical_type == "BYTE_ARRAY"]
            self._file = pyarrow.parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts)
            self._paths = list(_paths(self._file.schema_arrow, ()))
        self.header = [".".join(path) for path in self._paths]
        self.width = len(self.header)
        self._samples: dict[int, list[str]] = {}
        text.check_row_count(title, metadata.num_rows)
        if metadata.num_rows <= 0 or not self.width:
            raise NoRows(title)

    def sample(self, place: int) -> list[str]:
        if place not in self._samples:
            with packing.damage_reported(self.title):
                names = self._checked_names([place])
                first = next(self._file.iter_batches(_SAMPLED, columns=names, use_threads=False))
                cells = self._cells(pyarrow.Table.from_batches([first]), place)
                self._samples[place] = list(filter(None, map(text_of, cells)))
        return self._samples[place]

    def rows(self, places: Collection[int]) -> Rows:
        with packing.damage_reported(self.title):
            table = self._file.read(self._checked_names(places), use_threads=False)
            cells = {place: self._cells(table, place) for place in places}
        if not table.num_rows:
            raise TableError(f"{self.title} is damaged (its rows are missing); save it again")
        return Rows(cells, range(1, table.num_rows + 1))

    def _checked_names(self, places: Collection[int]) -> list[str]:
        """Of columns that unpack to no more than the limit."""
        names = [self.header[place] for place in places]
        metadata = self._file.metadata
        size = 0
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in names):
                    size += max(chunk.total_uncompressed_size, 8 * chunk.num_values)
        packing.check_size(self.title, size, self._size)
        return names

    def _cells(self, table: Any, place: int) -> Cells:
        first, *inner = self._paths[place]
        column = functools.reduce(_field, inner, table.column(first))
        packing.check_size(self.title, _size_of_texts(column), self._size)
        return _cells(column)


def _paths(fields: Any, parent: _Path) -> Iterator[_Path]:
    for field in fields:
        if types.is_struct(field.type):
            yield from _paths(field.type, (*parent, field.name))
        else:
            yield (*parent, field.name)


def _field(structs: Any, name: str) -> Any:
    """Empty wherever the struct itself is."""
    return structs.flatten()[structs.type.get_field_index(name)]


def _size_of_texts(column: Any) -> int:
    """In bytes, with each repeat of a text that the file stores once."""
    if not types.is_dictionary(column.type) or types.is_primitive(column.type.value_type):
        return 0
    size = 0
    for chunk in column.chunks:
        lengths = pyarrow.compute.binary_length(chunk.dictionary).take(chunk.indices)
        size += pyarrow.compute.sum(lengths).as_py() or 0
    return size


def _cells(column: Any) -> Cells:
    kind = column.type
    if types.is_decimal(kind):  # through text, which gives the nearest double
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    cells = column.to_pandas(use_threads=False)
    if cells.dtype.kind in "iufmM":
        return cells
    if types.is_dictionary(kind):
        texts = pandas.Series([*map(_text, cells.cat.categories.tolist()), ""], dtype=object)
        return texts.take(cells.cat.codes).reset_index(drop=True)
    return pandas.Series(list(map(_text, cells.tolist())), dtype=object)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else text_of(value)
