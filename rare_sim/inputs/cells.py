"""A column's cells as numbers or durations. A cell that cannot be read becomes NaN."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas
from numpy.typing import NDArray

from rare_sim.inputs.recording import Ambiguous
from rare_sim.numerics.arrays import Floats

Cells: TypeAlias = Any  # a pandas Series of texts or of numbers, indexed from 0
NUMBER = re.compile(r"[-+]?[\d.,'’\s]*\d[.,]?([eE][-+]?\d+)?")
HOURS_MINUTES_SECONDS = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
EMPTY = ["", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "\\N"]


def sample_of(cells: Cells) -> list[str]:
    """About a thousand, from all over the column."""
    spread = cells.iloc[:: len(cells) // 1000 + 1].dropna()
    return [text for text in spread.astype(str).str.strip() if text]


def mostly(pattern: re.Pattern[str], sample: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text)) for text in sample) >= max(len(sample), 1)


def is_numeric(cells: Cells) -> bool:
    return cells.dtype.kind in "iuf"


def are_empty(cells: Cells) -> NDArray[np.bool_]:
    """Whether each is blank, or has a usual sign for a missing value."""
    found = cells.isna()
    if cells.dtype.kind == "O":
        found |= cells.astype(str).str.strip().isin(EMPTY)
    return np.asarray(found, bool)


def is_plain(sample: Sequence[str], separator: str) -> bool:
    """Whether pandas can be left to read these cells as numbers."""
    if separator == ";" and _may_group_thousands(".", sample):
        return False
    filled = pandas.Series([text for text in sample if text not in EMPTY], dtype=object)
    return bool(pandas.to_numeric(filled, "coerce").notna().all())


def durations(cells: Cells) -> Floats:
    """Numbers, or seconds for cells like 0:03:25."""
    if not is_numeric(cells) and mostly(HOURS_MINUTES_SECONDS, sample_of(cells)):
        spans = pandas.to_timedelta(cells.str.replace(",", "."), errors="coerce")
        return np.where(cells.str.contains(":"), spans.dt.total_seconds(), np.nan)
    return np.array(numbers(cells), float)


def numbers(cells: Cells) -> Cells:
    """With either decimal mark, and any grouping of thousands. Whole numbers stay exact."""
    if is_numeric(cells):
        return cells
    cells = cells.fillna("").astype(str).str.replace(r"['’\s]", "", regex=True)
    for mark, other_mark in (",.", ".,"):
        marked = cells[cells.str.contains(mark, regex=False)]
        if not _may_group_thousands(mark, marked.tolist()):
            continue
        has_other_mark = cells.str.contains(other_mark, regex=False).any()
        if has_other_mark or (marked.str.count(f"[{mark}]") > 1).any():
            cells = cells.str.replace(mark, "", regex=False)
        elif len(marked) < len(cells) and cells.drop(marked.index).str.len().max() <= 3:
            reason = f"may have a decimal mark, or a {mark!r} between thousands"
            raise Ambiguous(f"{reason}; save the numbers without such grouping", marked.index[0])
        break
    return pandas.to_numeric(cells.str.replace(",", ".", regex=False), "coerce")


def _may_group_thousands(mark: str, texts: Sequence[str]) -> bool:
    """Whether the mark is there, and could part the thousands wherever it is."""
    pattern = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d+)?")
    marked = [text for text in texts if mark in text]
    return bool(marked) and all(map(pattern.fullmatch, marked))
