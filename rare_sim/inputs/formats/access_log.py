"""A web server's log in the common or the combined format, with any further fields."""

import itertools
import re
from array import array
from collections.abc import Callable, Collection, Iterator, Sequence

import pandas

from rare_sim.inputs import text
from rare_sim.inputs.recording import Column, TableError
from rare_sim.inputs.table import Rows, Table

# No part gives back what it has matched, so a line takes time in proportion to its length.
_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
_LINE = re.compile(
    r"(?>(?P<before>(?:[^\[]*+\[)+?)(?P<time>(?:\d\d?/\w{3}/\d{4}|\d{4}-\d\d-\d\d)[^\]]{6,40}+)\])"
    rf'[^"]*+"(?P<request>{_QUOTED})" ++(?P<status>\d{{3}}|-) ++(?P<bytes>\d++|-)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?+(?P<rest>\s.*+)?+$'
)
_FIELD = re.compile(rf'(?:([A-Za-z_][\w.-]{{0,60}}+)=)?+(?:"({_QUOTED})"|(\S++))')
_LAST_NUMBER = re.compile(r'(?:[A-Za-z_][\w.-]*+[=:])?+"?(\d++(?:\.\d++)?+(?:[mµun]?s)?+)"?')
_BATCH = 2000
_MOST_FIELDS = 40

_Match = re.Match[str]
_Getter = Callable[[_Match], str | None]


def is_access_log(file: text.Text, columns: Sequence[Column]) -> bool:
    """Columns that are all numbers count the fields between spaces, as in any table."""
    lines = [line for line in file.first_lines[:100] if _holds_data(line)]
    if 2 * sum(bool(_LINE.match(line)) for line in lines) < max(len(lines), 1):
        return False
    if columns and all(isinstance(column, int) for column in columns):
        return False
    names = [column for column in columns if isinstance(column, str)]
    has_header = not _LINE.match(lines[0]) and names and all(name in lines[0] for name in names)
    return not has_header


class AccessLog(Table):
    row_word = "line"

    def __init__(self, file: text.Text) -> None:
        self._file = file
        self.title = file.title
        matches = map(_LINE.match, file.first_lines[: text.HEAD_LINES])
        self._first_lines = list(filter(None, matches))
        columns = dict(_COLUMNS)
        if not any(map(_duration, self._first_lines)):
            del columns["duration"]
        if not any(line["agent"] for line in self._first_lines):
            del columns["referer"], columns["agent"]
        further = dict.fromkeys(name for line in self._first_lines for name in _further(line))
        if list(further) != ["extra1"] or "duration" not in columns:
            for name in itertools.islice(further, _MOST_FIELDS):
                columns.setdefault(name, _further_field(name))
        self._getters = list(columns.values())
        self.header = list(columns)
        self.width = len(columns)

    def sample(self, place: int) -> list[str]:
        return list(filter(None, map(self._getters[place], self._first_lines)))

    def unit(self, place: int) -> str:
        """nginx gives seconds with a fraction, and Apache's %D whole microseconds."""
        if self.header[place] != "duration":
            return ""
        return "µs" if all(map(str.isdecimal, self.sample(place))) else "s"

    def rows(self, places: Collection[int]) -> Rows:
        numbers = array("q")
        columns: dict[int, list[str | None]] = {place: [] for place in places}
        for matches in self._batches():
            numbers.extend(matches)
            text.check_row_count(self.title, len(numbers))
            for place, cells in columns.items():
                cells += map(self._getters[place], matches.values())
        series = {place: pandas.Series(cells, dtype=object) for place, cells in columns.items()}
        return Rows(series, numbers)

    def _batches(self) -> Iterator[dict[int, _Match]]:
        """The lines that hold requests, by their numbers."""
        with self._file.opened() as file:
            numbered = enumerate(file, 1)
            while lines := list(itertools.islice(numbered, _BATCH)):
                matches = {}
                for number, line in lines:
                    if (found := _LINE.match(line.rstrip())) and line[0] != "#":
                        matches[number] = found
                    elif _holds_data(line):
                        raise TableError(
                            f"{self.title}, line {number}: {line.strip()[:60]!r} is not a request "
                            "as the other lines are; correct it, or remove the line"
                        )
                yield matches


def _holds_data(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")


def _group(name: str) -> _Getter:
    return lambda line: line[name]


def _client(line: _Match) -> str:
    """It stands before the identity and the user."""
    fields = line["before"][:-1].split()
    return fields[-3] if len(fields) >= 3 else "".join(fields[:1])


def _method(line: _Match) -> str:
    method, space, _ = line["request"].partition(" ")
    return method if space else ""


def _target(line: _Match) -> str:
    return line["request"].partition(" ")[2].partition(" ")[0]


def _duration(line: _Match) -> str | None:
    last_field = (line["rest"] or "").rsplit(maxsplit=1)[-1:]
    found = _LAST_NUMBER.fullmatch(last_field[0]) if last_field else None
    if not found or (found[0][0] != '"' and found[0].count('"') == 1):  # the end of a quoted text
        return None
    return found[1]


def _further(line: _Match) -> dict[str, str]:
    """The fields after the usual ones, by their names as in rt=0.2, or else by their places."""
    fields = _FIELD.findall(line["rest"] or "")[:_MOST_FIELDS]
    return {name or f"extra{n}": quoted or bare for n, (name, quoted, bare) in enumerate(fields, 1)}


def _further_field(name: str) -> _Getter:
    return lambda line: _further(line).get(name)


_COLUMNS: dict[str, _Getter] = {
    "time": _group("time"),
    "method": _method,
    "path": lambda line: _target(line).partition("?")[0],
    "status": _group("status"),
    "bytes": _group("bytes"),
    "duration": _duration,
    "query": lambda line: _target(line).partition("?")[2],
    "client": _client,
    "referer": _group("referer"),
    "agent": _group("agent"),
}
