"""The rows that sum a table up, below its last row of values."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from rare_sim.inputs.cells import Cells, durations
from rare_sim.inputs.formats.layout import Layout, Row, is_value
from rare_sim.inputs.recording import Ambiguous

MOST_ROWS = 10
_LABEL = re.compile(
    r"(((grand|sub|overall) ?)?(totals?|totale|totaal|sum|summe|gesamt\w*|somme|suma)"
    r"|итого|合計|合计|average|avg|mean|median|mittelwert|moyenne|min(imum)?|max(imum)?|count|anzahl)"
    r"([ :.(].*)?",
    re.IGNORECASE,
)
_MAY_BE_A_NAME = re.compile(r"\s*(max|min|count)", re.IGNORECASE)  # of an agent or an operation
_FEWEST_SUMMED = 3


def has_label(cells: Sequence[str]) -> bool:
    return any(_LABEL.fullmatch(cell.strip()) for cell in cells)


def count_of(last_rows: Sequence[Row], layout: Layout, columns: Iterable[Cells]) -> int:
    """How many of a table's last `MOST_ROWS` are totals and notes. `columns` have every row."""
    return _labelled(last_rows[1:], layout) or int(_ends_in_sum(columns, last_rows[-1], layout))


def _labelled(last_rows: Sequence[Row], layout: Layout) -> int:
    """How many rows there are from the first with a label like Total, if only notes follow."""
    count = 0
    for number, row in enumerate(reversed(last_rows), 1):
        if _is_summary(row, layout, last_rows[0].line):
            count = number
        elif any(map(is_value, row.cells)):
            break
    return count


def _is_summary(row: Row, layout: Layout, end_of_values: int) -> bool:
    """Whether it has a label that the rows of values do not have, and is no such row itself."""
    above = [other for other in layout.first_rows if other.line < end_of_values]
    above = above or layout.first_rows[:1]
    for place, cell in enumerate(row.cells):
        if not has_label([cell]):
            continue
        column = [one.cells[place] for one in above if place < len(one.cells) and one.cells[place]]
        if has_label(column):
            continue
        stands_for_a_value = bool(column) and all(map(is_value, column))
        begins_the_row = place == 0 and not _MAY_BE_A_NAME.match(cell)
        if stands_for_a_value or begins_the_row or _has_gap(row, above):
            return True
    return False


def _has_gap(row: Row, others: Sequence[Row]) -> bool:
    """Whether a cell is empty that all the others fill."""
    filled = [{place for place, cell in enumerate(one.cells) if cell.strip()} for one in others]
    own = {place for place, cell in enumerate(row.cells) if cell.strip()}
    return bool(filled) and not set.intersection(*filled) <= own


def _ends_in_sum(columns: Iterable[Cells], last: Row, layout: Layout) -> bool:
    """Without a clear label, a row of totals is known by the sum of a column."""
    above = [row for row in layout.first_rows if row.line < last.line]
    if len(above) < _FEWEST_SUMMED or not (_has_gap(last, above) or has_label(last.cells)):
        return False
    for column in columns:
        try:
            values = durations(column)
        except Ambiguous:
            continue
        if values[-1] > 0 and np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3, atol=0):
            return True
    return False
