"""Columns of a table as numbers. No row of values is left out unless the request says so."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rare_sim.inputs import neighbours, rounding
from rare_sim.inputs.cells import Cells, are_empty, durations, have_units
from rare_sim.inputs.formats.detection import opened_table
from rare_sim.inputs.moments import Parsed, are_compact, as_written, moments
from rare_sim.inputs.recording import Ambiguous, LeftOut, Recording, Request, TableError
from rare_sim.inputs.selection import Selection, selections
from rare_sim.inputs.table import Rows, Table
from rare_sim.numerics.arrays import Floats


class _Fault(NamedTuple):
    row: int  # counted from 0, among the rows that are kept
    reason: str


def read_columns(path: Path, *requests: Request) -> list[Recording]:
    """A recording for each request. Each sheet is read once."""
    found: dict[Request, Recording] = {}
    for sheet in dict.fromkeys(request.sheet for request in requests):
        of_sheet = [request for request in requests if request.sheet == sheet]
        columns = [column for request in of_sheet for column in request.needed_columns]
        with opened_table(path, columns, sheet) as table:
            found |= zip(of_sheet, recordings_of(table, of_sheet), strict=True)
    return [found[request] for request in requests]


def recordings_of(table: Table, requests: Sequence[Request]) -> list[Recording]:
    used = {table.place(column) for request in requests for column in request.needed_columns}
    for request in requests:
        if request.are_moments and len(request.columns) == 1:
            with _doubts_about(table, request):
                neighbours.refuse_clock_beside_dates(table, *_places(table, request))
    as_text = {place for request in requests for place in _places_of_text(table, request)}
    attempts = (_recordings(table, rows, requests) for rows in table.readings(used, as_text))
    found = next(filter(None, attempts))
    for request, recording in zip(requests, found, strict=True):
        if recording.period and not request.has_scale:
            are_seconds = recording.period.is_in_seconds
            with _doubts_about(table, request):
                neighbours.refuse_table_of_counts(table, recording.values, used, are_seconds)
    pairs = zip(requests, found, strict=True)
    return [_spread(recording) if request.spread else recording for request, recording in pairs]


def _spread(recording: Recording) -> Recording:
    values = rounding.spread(recording.values)
    step = rounding.step_of(recording.values)
    return dataclasses.replace(recording, values=values, digest=_digest(values), spread_over=step)


def _digest(values: Floats) -> str:
    return hashlib.sha256(values.data).hexdigest()


def _places(table: Table, request: Request) -> list[int]:
    return [table.place(column) for column in request.columns]


def _places_of_text(table: Table, request: Request) -> list[int]:
    """The columns whose cells are needed as they are written, although they may be numbers."""
    places = _places(table, request)
    filters = [table.place(condition.column) for condition in request.where]
    if len(places) > 1 or are_compact(table.sample(places[0])):
        return places + filters
    return filters


def _recordings(table: Table, rows: Rows, requests: Sequence[Request]) -> list[Recording] | None:
    """None if these `rows` were read quickly, and a fault or a row of totals calls for care."""
    is_quick = rows.numbers is None
    found = []
    for request, selection in zip(requests, selections(table, rows, requests), strict=True):
        columns = [_kept(rows.cells[place], selection) for place in _places(table, request)]
        outcome = _parsed(table, columns, request)
        if isinstance(outcome, _Fault):
            if is_quick:
                return None
            raise _cell_error(table, request, columns, outcome, _number(rows, selection, outcome))
        if is_quick and not request.are_moments and _may_end_in_total(outcome.values):
            return None
        found.append(_recording(table, request, outcome, rows, selection))
    return found


def _recording(
    table: Table, request: Request, parsed: Parsed, rows: Rows, selection: Selection
) -> Recording:
    place = _places(table, request)[0]
    values = np.ascontiguousarray(parsed.values)
    left_out = LeftOut(
        units=bool(table.units),
        totals=rows.totals,
        filtered=selection.filtered_out,
        empty=selection.empty,
        unmatched=selection.unmatched,
    )
    return Recording(
        values,
        _digest(values),
        parsed.period,
        left_out,
        sheet=table.sheet,
        unit=table.unit(place),
        are_seconds=parsed.has_own_unit,
        lead=_lead(table, request, values, rows, selection) if request.are_moments else None,
    )


def _lead(
    table: Table, request: Request, values: Floats, rows: Rows, selection: Selection
) -> float | None:
    """Moments count from their own first one, so this lines up different rows of one file."""
    if selection.kept is not None and not selection.kept[0]:
        kept = selection.kept | (np.arange(len(selection.kept)) == 0)
        columns = [rows.cells[x][kept].reset_index(drop=True) for x in _places(table, request)]
        with contextlib.suppress(TableError):
            if isinstance(parsed := _parsed(table, columns, request), Parsed):
                return float(parsed.values[1:].min() - parsed.values[0])
        return None
    return float(values.min() - values[0])


def _kept(cells: Cells, selection: Selection) -> Cells:
    return cells if selection.kept is None else cells[selection.kept].reset_index(drop=True)


def _number(rows: Rows, selection: Selection, fault: _Fault) -> int:
    """Of the fault's row, in the file."""
    assert rows.numbers is not None
    index = fault.row if selection.kept is None else selection.kept.nonzero()[0][fault.row]
    return int(rows.numbers[index])


def _may_end_in_total(values: Floats) -> bool:
    return bool(values[-1] >= 0.99 * values[:-1].sum())


def _parsed(table: Table, columns: list[Cells], request: Request) -> Parsed | _Fault:
    try:
        if request.are_moments:
            parsed = moments(columns, request, table.name(_places(table, request)[0]))
        else:
            parsed = Parsed(durations(columns[0]), has_own_unit=have_units(columns[0]))
    except Ambiguous as doubt:
        if doubt.index is None:
            raise _error(table, request, str(doubt)) from None
        return _Fault(doubt.index, str(doubt))
    return _first_fault(parsed.values, request) or parsed


def _first_fault(values: Floats, request: Request) -> _Fault | None:
    is_read = np.isfinite(values)
    if not is_read.all():
        kind = "a number"
        if request.are_moments:
            is_pair = len(request.columns) == 2
            kind = "a date and a clock time" if is_pair else "a date or a number of seconds"
        return _Fault(int(is_read.argmin()), f"is not {kind}; correct it, or remove the row")
    if not request.are_moments and values.min() < 0:
        return _Fault(int((values < 0).argmax()), "is negative; correct it, or remove the row")
    return None


def _cell_error(
    table: Table, request: Request, columns: list[Cells], fault: _Fault, number: int
) -> TableError:
    written = as_written(columns, fault.row)
    message = f"{repr(written[:60]) if written else 'an empty cell'} {fault.reason}"
    if any(are_empty(cells.iloc[[fault.row]])[0] for cells in columns):
        message += ", or add skip_empty: true to drop all such rows"
    return _error(table, request, message, number)


@contextlib.contextmanager
def _doubts_about(table: Table, request: Request) -> Iterator[None]:
    try:
        yield
    except Ambiguous as doubt:
        raise _error(table, request, str(doubt)) from None


def _error(table: Table, request: Request, message: str, number: int | None = None) -> TableError:
    place = [table.title]
    if number:
        place.append(f"{table.row_word} {number}")
    if request.columns != (None,):
        label = "column" if len(request.columns) == 1 else "columns"
        place.append(f"{label} {' and '.join(map(str, request.columns))}")
    return TableError(f"{', '.join(place)}: {message}", request.columns[0])
