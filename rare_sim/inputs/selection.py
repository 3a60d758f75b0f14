"""The rows that `where` and `skip_empty` keep."""

import contextlib
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np
import pandas
from numpy.typing import NDArray

from rare_sim.errors import suggestion
from rare_sim.inputs.cells import Cells, are_empty, text_of
from rare_sim.inputs.recording import Condition, Request, TableError
from rare_sim.inputs.table import Rows, Table

Mask = NDArray[np.bool_]
_MOST_LISTED = 20


class Selection(NamedTuple):
    """`kept` is None if all rows are. `unmatched` are values of `where` that no row has."""

    kept: Mask | None = None
    filtered_out: int = 0
    empty: int = 0
    unmatched: tuple[str, ...] = ()


def selections(table: Table, rows: Rows, requests: Sequence[Request]) -> list[Selection]:
    """One for each request."""
    filters = {where: _filtered(table, rows, where) for where in {one.where for one in requests}}
    found = []
    for request in requests:
        selection = filters[request.where]
        for other in _skipping_for(request, requests):
            for column in other.columns:
                selection = _without(selection, are_empty(rows.cells[table.place(column)]))
                if selection.kept is not None and not selection.kept.any():
                    fault = f"skip_empty leaves no row, as column {column or 1} is empty"
                    raise TableError(f"{table.title}: {fault}; check the column", column)
        found.append(selection)
    return found


def _skipping_for(request: Request, requests: Sequence[Request]) -> list[Request]:
    """Those whose empty cells drop this request's rows. A row is one customer, and goes whole."""
    alike = [other for other in requests if other.where == request.where]
    if any(other.skip_empty is False for other in alike):
        alike = [request]
    return [one for one in alike if one.skip_empty and (one is request or not one.is_optional)]


def _without(selection: Selection, is_empty: Mask) -> Selection:
    if selection.kept is not None:
        is_empty = is_empty & selection.kept
    if not is_empty.any():
        return selection
    kept = ~is_empty if selection.kept is None else selection.kept & ~is_empty
    return selection._replace(kept=kept, empty=selection.empty + int(is_empty.sum()))


def _filtered(table: Table, rows: Rows, where: Sequence[Condition]) -> Selection:
    if not where:
        return Selection()
    masks = []
    unmatched = []
    for condition in where:
        cells = rows.cells[table.place(condition.column)]
        codes, texts = _distinct(cells)
        keys = [_key(text) for text in texts]
        wanted = {_key(value) for value in condition.values}
        masks.append(np.array([key in wanted for key in keys])[codes])
        if not masks[-1].any():
            raise _no_such_value(table, condition, codes, texts)
        absent = wanted.difference(keys)
        missing = [value for value in condition.values if _key(value) in absent]
        unmatched += [f"{value!r} in column {condition.column}" for value in missing]
    kept = np.logical_and.reduce(masks)
    if not kept.any():
        fault = f"no row has {' and '.join(map(str, where))} together"
        raise TableError(f"{table.title}: {fault}; loosen where", where[0].column)
    return Selection(kept, filtered_out=int((~kept).sum()), unmatched=tuple(unmatched))


def _distinct(cells: Cells) -> tuple[NDArray[np.intp], list[str]]:
    """The distinct cells as texts, and for each row the index of its own."""
    codes, values = pandas.factorize(cells, use_na_sentinel=False)
    return codes, list(map(text_of, values))


def _key(text: str) -> str | Decimal:
    """Equal for 200 and 200.0, and in any letter case."""
    with contextlib.suppress(InvalidOperation):
        if text[-1:].isdigit() and (number := Decimal(text)).is_finite():
            return number
    return text.strip().casefold()


def _no_such_value(
    table: Table, condition: Condition, codes: NDArray[np.intp], texts: list[str]
) -> TableError:
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LISTED]
    listed = [texts[index][:60] or "null" for index in commonest]
    remedy = suggestion(condition.values[0], listed)
    if len(texts) > _MOST_LISTED:
        remedy += f", and {len(texts) - _MOST_LISTED:,} rarer ones"
    return TableError(f"{table.title} has no row with {condition}; {remedy}", condition.column)
