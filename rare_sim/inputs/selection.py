"""The rows that `where` and `skip_empty` keep."""

import re
from collections.abc import Sequence
from decimal import Decimal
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
_NUMBER = re.compile(r"[-+]?[0-9]++(\.[0-9]*+)?([eE][-+]?[0-9]{1,3})?")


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
        matches = {value: _matching(value, texts) for value in condition.values}
        if not any(matches.values()):
            raise _no_such_value(table, condition, codes, texts)
        masks.append(np.isin(codes, [code for found in matches.values() for code in found]))
        missing = [value for value, found in matches.items() if not found]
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


def _matching(value: str, texts: list[str]) -> list[int]:
    """Those with the same spelling, or failing that the same number: 1.1 is not version 1.10."""
    wanted = _spelling(value)
    if not wanted:
        return [code for code, text in enumerate(texts) if text in ("", "-", "null")]
    if found := [code for code, text in enumerate(texts) if _spelling(text) == wanted]:
        return found
    number = _number(value)
    return [code for code, text in enumerate(texts) if _number(text) == number]


def _spelling(text: str) -> str:
    """The same in any letter case, and for 200 and 200.0."""
    text = text.strip().casefold()
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def _number(text: str) -> Decimal:
    """NaN, which equals nothing, for any other text."""
    return Decimal(text if _NUMBER.fullmatch(text) else "NaN")


def _no_such_value(
    table: Table, condition: Condition, codes: NDArray[np.intp], texts: list[str]
) -> TableError:
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LISTED]
    listed = [texts[index][:60] or "null" for index in commonest]
    remedy = suggestion(condition.values[0], listed)
    if len(texts) > _MOST_LISTED:
        remedy += f", and {len(texts) - _MOST_LISTED:,} rarer ones"
    return TableError(f"{table.title} has no row with {condition}; {remedy}", condition.column)
