"""The fields of a line in the common or the combined log format, and any that follow them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from rare_sim.inputs.cells import Cells

# No part gives back what it has matched, so a line takes time in proportion to its length.
_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
_TIME = r"(?:\d\d?/\w{3}/\d{4}|\d{4}-\d\d-\d\d)[^\[\]]{6,40}+"
LINE = re.compile(
    rf"(?!#)(?>(?P<before>(?:[^\[]*+\[)+?)(?P<time>{_TIME})\])"
    rf'[^"]*+"(?P<request>{_QUOTED})" ++(?P<status>\d{{3}}|-) ++(?P<bytes>\d++|-)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?+(?P<rest>[ \t].*+)?+$'
)
MOST_FURTHER = 40
_FIELD = re.compile(rf'(?:([A-Za-z_][\w.-]{{0,60}}+)=)?+(?:"({_QUOTED})"|(\S++))')
_LAST_NUMBER = re.compile(r'(?:[A-Za-z_][\w.-]*+[=:])?+("?+)(\d++(?:\.\d++)?+(?:[mµun]?s)?+)\1')


class Field(NamedTuple):
    """A column: the `group` of `LINE` that holds it, and how to take it from that."""

    group: str
    extract: Callable[[str], str] = str

    def of(self, line: re.Match[str]) -> str:
        return self.extract(line[self.group] or "")

    def cells(self, distinct: Sequence[str], codes: NDArray[np.integer[Any]]) -> Cells:
        """Each row's group is the one of the `distinct` texts that its code gives."""
        extracted = np.array(list(map(self.extract, distinct)), object)
        return pandas.Series(extracted[codes], dtype=object)


def further_fields(rest: str) -> dict[str, str]:
    """Those after the usual ones, by their names as in rt=0.2, or else by their places."""
    fields = _FIELD.findall(rest)[:MOST_FURTHER]
    return {name or f"extra{n}": quoted or bare for n, (name, quoted, bare) in enumerate(fields, 1)}


def further_field(name: str) -> Field:
    return Field("rest", lambda rest: further_fields(rest).get(name, ""))


def _client(before: str) -> str:
    """It stands before the identity and the user."""
    fields = before[:-1].split()
    return fields[-3] if len(fields) >= 3 else "".join(fields[:1])


def _method(request: str) -> str:
    method, space, _ = request.partition(" ")
    return method if space else ""


def _target(request: str) -> str:
    return request.partition(" ")[2].partition(" ")[0]


def _duration(rest: str) -> str:
    last_field = "".join(rest.rsplit(maxsplit=1)[-1:])
    found = _LAST_NUMBER.fullmatch(last_field)
    return found[2] if found else ""


USUAL = {
    "time": Field("time"),
    "method": Field("request", _method),
    "path": Field("request", lambda request: _target(request).partition("?")[0]),
    "status": Field("status"),
    "bytes": Field("bytes"),
    "duration": Field("rest", _duration),
    "query": Field("request", lambda request: _target(request).partition("?")[2]),
    "client": Field("before", _client),
    "referer": Field("referer"),
    "agent": Field("agent"),
}
