"""JSON Lines, and a JSON document with a list of records. A nested key is dotted."""

import itertools
import re
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pydantic_core import from_json

from rare_sim.inputs import text
from rare_sim.inputs.cells import cells_from, text_of
from rare_sim.inputs.formats.json_shapes import records_of
from rare_sim.inputs.recording import Column, NoRows, TableError
from rare_sim.inputs.table import Rows, Table

MOST_LEVELS = 200  # the parser's own limit
MOST_DOCUMENT = 10**9  # bytes; a document is held in memory whole, and lines are not
_MOST_KEYS = 10_000
_BATCH = 500
_START = re.compile(r'\s*(\{\s*["}]|\[\s*([\[\]{"]|-?\d[\d.eE+-]*\s*,))')
_BETWEEN_OBJECTS = re.compile(r"^\}(?=\s*^\{)", re.MULTILINE)
# No line of JSON begins like a comment, or like the fence around a piece of Markdown.
_COMMENT = re.compile(r"^[ \t]*+(#|//|```).*", re.MULTILINE)
_PLACE = re.compile(r"(.*) at line (\d+) column (\d+)")

_Path = tuple[str, ...]


class _Batch(NamedTuple):
    records: list[Any]
    numbers: Sequence[int]


def is_json(file: text.Text) -> bool:
    return bool(_START.match(_without_comments(file.start))) or _has_a_record_on_each_line(file)


def _has_a_record_on_each_line(file: text.Text) -> bool:
    lines = [line.strip() for line in file.first_lines[:100] if _holds_data(line)]
    if len(lines) < 2 or lines[0] in ("[", "{"):
        return False
    if lines[0].endswith(("[", ",")) and _START.match(lines[0]):
        return False
    are_records = [line.endswith(("}", "]")) and bool(_START.match(line)) for line in lines]
    return (are_records[0] and bool(_START.match(lines[1]))) or 2 * sum(are_records) > len(lines)


class JsonRecords(Table):
    """The columns are the keys of the first records, or of all if those lack a wanted one."""

    def __init__(self, file: text.Text, columns: Sequence[Column]) -> None:
        self._file = file
        self.title = file.title
        self._document: list[Any] | None = None
        self.row_word = "line"
        if not _has_a_record_on_each_line(file):
            self._document = self._whole_document()
            self.row_word = "entry"
        first_batches = list(itertools.islice(self._batches(), text.HEAD_LINES // _BATCH))
        self._first_records = [record for batch in first_batches for record in batch.records]
        self._find_columns(first_batches)
        if not self.has(columns):
            self._find_columns(self._batches())
        if not self.header:
            raise NoRows(self.title)

    def sample(self, place: int) -> list[str]:
        return list(filter(None, map(text_of, self._values(self._first_records, place))))

    def rows(self, places: Collection[int]) -> Rows:
        numbers = array("q")
        columns: dict[int, list[Any]] = {place: [] for place in places}
        for batch in self._batches():
            numbers.extend(batch.numbers)
            text.check_row_count(self.title, len(numbers))
            for place, values in columns.items():
                values += self._values(batch.records, place)
        return Rows({place: cells_from(values) for place, values in columns.items()}, numbers)

    def _find_columns(self, batches: Iterable[_Batch]) -> None:
        """Some log shippers write a dotted key in one record, and nest it in another."""
        paths: dict[_Path, None] = {}
        for batch in batches:
            paths |= dict.fromkeys(_paths(batch.records))
            if len(paths) > _MOST_KEYS:
                break
        by_name: dict[str, list[_Path]] = {}
        for path in paths:
            by_name.setdefault(".".join(path), []).append(path)
        self._paths = list(by_name.values())
        self.header = list(by_name)
        self.width = len(self.header)

    def _values(self, records: list[Any], place: int) -> list[Any]:
        first, *others = self._paths[place]
        values = _at(records, first)
        for path in others:
            pairs = zip(values, _at(records, path), strict=True)
            values = [other if one is None else one for one, other in pairs]
        return values

    def _batches(self) -> Iterator[_Batch]:
        if self._document is not None:
            for start in range(0, len(self._document), _BATCH):
                records = self._document[start : start + _BATCH]
                yield _Batch(records, range(start + 1, start + 1 + len(records)))
            return
        with self._file.opened() as file:
            first = 1
            while lines := list(itertools.islice(file, _BATCH)):
                yield self._batch_of(lines, first)
                first += len(lines)

    def _batch_of(self, lines: list[str], first: int) -> _Batch:
        try:
            return _Batch(list(map(from_json, lines)), range(first, first + len(lines)))
        except ValueError:
            filled = {n: line for n, line in enumerate(lines, first) if _holds_data(line)}
            return _Batch([self._record(line, n) for n, line in filled.items()], list(filled))

    def _record(self, line: str, number: int) -> Any:
        try:
            return from_json(line.strip().lstrip("\ufeff").removesuffix(","))
        except ValueError as error:
            raise self._unreadable(error, number) from None

    def _whole_document(self) -> list[Any]:
        if self._file.size > MOST_DOCUMENT:
            fault = f"is one JSON document of over {MOST_DOCUMENT // 10**9} GB, which is the limit"
            raise TableError(f"{self.title} {fault}; save it as JSON Lines")
        with self._file.opened() as file:
            content = _without_comments(file.read()).rstrip()
        if content.lstrip().startswith("{") and _BETWEEN_OBJECTS.search(
            content
        ):  # as jq prints them
            content = f"[{_BETWEEN_OBJECTS.sub('},', content)}]"
        try:
            return records_of(from_json(content, cache_strings="keys"), self.title)
        except TableError:
            raise
        except ValueError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: ValueError, number: int | None = None) -> TableError:
        found = _PLACE.fullmatch(str(error))
        reason, line, column = found.groups() if found else (str(error), "1", "1")
        fault = f"is not JSON ({reason} at character {column}); correct it, or remove the line"
        if "recursion" in reason:
            fault = f"is nested over {MOST_LEVELS} levels deep, which is the limit; flatten it"
        return TableError(f"{self.title}, line {number or line}: {fault}")


def _holds_data(line: str) -> bool:
    return bool(line.strip()) and not _COMMENT.match(line)


def _without_comments(content: str) -> str:
    """Each becomes a blank line. The search is slow, and most files are spared it."""
    return _COMMENT.sub("", content) if _COMMENT.search(content[:1000]) else content


def _paths(values: list[Any], parent: _Path = ()) -> Iterator[_Path]:
    """To each place where one of the records has something other than a mapping."""
    below: dict[str, list[Any]] = {}
    is_leaf = False
    for value in values:
        if type(value) is list and not parent:
            value = _numbered(value)
        if type(value) is dict:
            for key, item in value.items():
                below.setdefault(key, []).append(item)
        elif value is not None:
            is_leaf = True
    if parent and (is_leaf or not below):
        yield parent
    elif is_leaf and not below:  # a list of bare values
        yield ()
    for key, items in below.items():
        yield from _paths(items, (*parent, key))


def _numbered(record: list[Any]) -> dict[str, Any]:
    return {str(number): value for number, value in enumerate(record, 1)}


def _at(records: list[Any], path: _Path) -> list[Any]:
    """Each record's value there, or None."""
    values = records
    if path and path[0].isdecimal():
        values = [_numbered(one) if type(one) is list else one for one in records]
    for key in path:
        values = [one.get(key) if type(one) is dict else None for one in values]
    return values
