"""Columns of a log as numbers. No row is dropped but a blank one or a comment."""

import contextlib
import csv
import hashlib
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from rare_sim.models.queue.logs import cells
from rare_sim.models.queue.logs.layout import MOST_ROWS, Layout, layout_of, too_many_rows
from rare_sim.models.queue.logs.recording import Recording, Wanted
from rare_sim.models.section import Invalid
from rare_sim.numerics.arrays import Floats


def read_log(path: Path, *wanted: Wanted) -> list[Recording]:
    """pandas reads a tidy file. One with any fault is read again row by row, to find its place."""
    try:
        layout = layout_of(path, [one.column for one in wanted])
        found = _read_tidy(layout, wanted) or _read_by_rows(layout, wanted)
    except (EOFError, zlib.error, csv.Error) as error:
        raise Invalid(f"{path.name} is damaged ({error}); save it again") from None
    return [Recording(values, hashlib.sha256(values.data).hexdigest()) for values in found]


def _read_tidy(layout: Layout, wanted: Sequence[Wanted]) -> list[Floats]:
    pairs = zip(layout.places, layout.sample, strict=True)
    texts = {n: object for n, sample in pairs if not cells.is_plain(sample, layout.separator)}
    with (
        contextlib.suppress(ValueError, AttributeError, cells.Ambiguous),
        warnings.catch_warnings(action="ignore"),
        layout.text() as file,
    ):
        table = pandas.read_csv(
            file,
            sep=r"\s+" if layout.separator == " " else layout.separator,
            header=None,
            usecols=sorted(set(layout.places)),
            dtype=texts,
            skipinitialspace=True,
            nrows=MOST_ROWS + 1,
        )
        if len(table) <= MOST_ROWS:
            found = [_seconds(table[n], one) for n, one in zip(layout.places, wanted, strict=True)]
            return [] if any(map(_first_fault, found, wanted)) else found
    return []


def _read_by_rows(layout: Layout, wanted: Sequence[Wanted]) -> list[Floats]:
    lines, columns, found = [], [list[str]() for _ in wanted], []
    for line, row in layout.rows():
        lines.append(line)
        for column, cell in zip(columns, row, strict=True):
            column.append(cell)
        if len(lines) > MOST_ROWS:
            raise too_many_rows(layout.path, f"over {MOST_ROWS:,}")
    for column, one in zip(columns, wanted, strict=True):
        try:
            found.append(_seconds(pandas.Series(column, dtype=object), one))
            fault = _first_fault(found[-1], one)
        except cells.Ambiguous as doubt:
            fault = doubt.index, str(doubt)
        if fault:
            index, reason = fault
            cell = repr(column[index][:60]) if column[index] else "an empty cell"
            place = f"{layout.path.name}, row {lines[index]}"
            raise Invalid(f"{place}{f', column {one.column}' * bool(one.column)}: {cell} {reason}")
    return found


def _seconds(column: Any, wanted: Wanted) -> Floats:
    return np.ascontiguousarray(cells.seconds(column, wanted.are_moments, wanted.day_first))


def _first_fault(values: Floats, wanted: Wanted) -> tuple[int, str] | None:
    if not (is_read := np.isfinite(values)).all():
        kind = "a date or a number of seconds" if wanted.are_moments else "a number"
        return int(is_read.argmin()), f"is not {kind}; correct it, or remove the row"
    if not wanted.are_moments and values.min() < 0:
        return int((values < 0).argmax()), "is negative; correct it, or remove the row"
    return None
