"""A web server's access log. It is split quickly if it can be, and else read line by line."""

import itertools
import operator
import re
from array import array
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas

from rare_sim.inputs import text
from rare_sim.inputs.formats import access_fields
from rare_sim.inputs.formats.access_fields import LINE, USUAL
from rare_sim.inputs.recording import Column, TableError
from rare_sim.inputs.table import Rows, Table

_NGINX_SECONDS = re.compile(r"\d+\.\d{3}")
_BATCH = 2000


def is_access_log(file: text.Text, columns: Sequence[Column]) -> bool:
    """Columns that are all numbers count the fields between spaces, as in any table."""
    lines = [line for line in file.first_lines[:100] if _holds_data(line)]
    if 2 * sum(bool(LINE.match(line)) for line in lines) < max(len(lines), 1):
        return False
    if columns and all(isinstance(column, int) for column in columns):
        return False
    names = [column for column in columns if isinstance(column, str)]
    has_header = not LINE.match(lines[0]) and names and all(name in lines[0] for name in names)
    return not has_header


class AccessLog(Table):
    row_word = "line"

    def __init__(self, file: text.Text) -> None:
        self._file = file
        self.title = file.title
        matches = map(LINE.match, file.first_lines[: text.HEAD_LINES])
        self._first_lines = list(filter(None, matches))
        fields = dict(USUAL)
        if not any(map(USUAL["duration"].of, self._first_lines)):
            del fields["duration"]
        if not any(map(USUAL["agent"].of, self._first_lines)):
            del fields["referer"], fields["agent"]
        rests = {line["rest"] or "": None for line in self._first_lines}
        further = {name: None for rest in rests for name in access_fields.further_fields(rest)}
        if list(further) != ["extra1"] or "duration" not in fields:
            for name in itertools.islice(further, access_fields.MOST_FURTHER):
                fields.setdefault(name, access_fields.further_field(name))
        self._fields = list(fields.values())
        self.header = list(fields)
        self.width = len(fields)

    def sample(self, place: int) -> list[str]:
        return list(filter(None, map(self._fields[place].of, self._first_lines)))

    def unit(self, place: int) -> str:
        """nginx gives seconds to three places, and Apache's %D whole microseconds."""
        sample = [cell for cell in self.sample(place) if cell != "-"]
        if self.header[place] == "duration" and all(map(str.isdecimal, sample)):
            return "µs"
        return "s" if all(map(_NGINX_SECONDS.fullmatch, sample)) else ""

    def readings(self, places: Collection[int], as_text: Collection[int]) -> Iterator[Rows]:
        from rare_sim.inputs.formats.access_tidy import tidy_columns

        fields = [self._fields[place] for place in places]
        if columns := tidy_columns(self._file, self._first_lines[0], fields):
            yield Rows(dict(zip(places, columns, strict=True)), numbers=None)
        yield self.rows(places)

    def rows(self, places: Collection[int]) -> Rows:
        numbers = array("q")
        groups: dict[str, list[str | None]] = {self._fields[place].group: [] for place in places}
        for batch_numbers, matches in self._batches():
            numbers.extend(batch_numbers)
            text.check_row_count(self.title, len(numbers))
            for group, texts in groups.items():
                texts += map(operator.itemgetter(group), matches)
        cells = {}
        for place in places:
            field = self._fields[place]
            codes, distinct = pandas.factorize(np.array(groups[field.group], object))
            cells[place] = field.cells([*distinct, ""], codes)  # a missing group has the code -1
        return Rows(cells, numbers)

    def _batches(self) -> Iterator[tuple[Sequence[int], list[re.Match[str]]]]:
        """The lines that hold requests, with their numbers."""
        with self._file.opened() as file:
            first = 1
            while lines := list(itertools.islice(file, _BATCH)):
                numbers: Sequence[int] = range(first, first + len(lines))
                matches = list(filter(None, map(LINE.match, lines)))
                if len(matches) < len(lines):
                    pairs = zip(numbers, lines, strict=True)
                    numbers = [number for number, line in pairs if self._is_request(line, number)]
                yield numbers, matches
                first += len(lines)

    def _is_request(self, line: str, number: int) -> bool:
        if _holds_data(line) and not LINE.match(line):
            raise TableError(
                f"{self.title}, line {number}: {line.strip()[:60]!r} is not a request "
                "as the other lines are; correct it, or remove the line"
            )
        return _holds_data(line)


def _holds_data(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")
