"""A column's cells as numbers or durations. A cell that cannot be read becomes NaN."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas
from numpy.typing import NDArray

from rare_sim.inputs.recording import Ambiguous
from rare_sim.numerics.arrays import Floats

Cells: TypeAlias = Any  # a pandas Series of texts, numbers, moments or spans, indexed from 0
NUMBER = re.compile(r"[-+]?[\d.,'’\s]*\d[.,]?([eE][-+]?\d+)?")
HOURS_MINUTES_SECONDS = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
# As Go and Google's services write them, like 1m3.5s, or as people do, like 250 ms.
_WITH_UNITS = re.compile(r"(\d+(\.\d+)? ?([mµμun]s|h|min|m|sec|s) ?)++")
_ISO_SPAN = re.compile(r"PT(\d+H)?(\d+M)?(\d+(\.\d+)?S)?")
EMPTY = ["", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "\\N"]


def cells_from(values: list[Any]) -> Cells:
    """Of a format whose cells have types. A column that mixes them becomes text."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {str}:
        return pandas.Series(values, dtype=object)
    if str in kinds:
        values = [None if type(one) is str and one.strip() in EMPTY else one for one in values]
        kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float} or kinds == {datetime.timedelta}:
        cells = pandas.Series(values)
        if cells.dtype.kind != "O":
            return cells
    elif kinds <= {datetime.datetime, datetime.date}:  # a workbook gives midnight as a date
        return pandas.to_datetime(pandas.Series(values, dtype=object), errors="coerce")
    return pandas.Series(list(map(text_of, values)), dtype=object)


def text_of(value: Any) -> str:
    """A cell of any type, as CSV would hold it."""
    if value is None or value is pandas.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta) and value >= datetime.timedelta():
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return str(value).strip()


def texts_of(cells: Cells) -> Cells:
    if cells.dtype.kind != "O":
        cells = cells.astype(object).map(text_of)
    return cells.astype(object)


def sample_of(cells: Cells) -> list[str]:
    """About a thousand, from all over the column."""
    spread = cells.iloc[:: len(cells) // 1000 + 1].dropna()
    return [text for text in map(text_of, spread) if text]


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
    """Numbers, or seconds for cells like 0:03:25 and 250ms."""
    if cells.dtype.kind == "M":
        return np.full(len(cells), np.nan)
    if not have_units(cells):
        return np.asarray(numbers(cells), float)
    if cells.dtype.kind == "m":
        return np.asarray(cells.dt.total_seconds(), float)
    texts = texts_of(cells).fillna("").str.strip()
    if mostly(HOURS_MINUTES_SECONDS, sample_of(cells)):
        texts = texts.str.replace(",", ".").where(texts.str.contains(":"))
    else:
        has_unit = texts.str.fullmatch(_WITH_UNITS) | texts.str.fullmatch(_ISO_SPAN)
        texts = texts.str.removeprefix("PT").str.lower().str.replace("[µμ]", "u", regex=True)
        texts = texts.where(has_unit)
    return np.asarray(pandas.to_timedelta(texts, errors="coerce").dt.total_seconds(), float)


def have_units(cells: Cells) -> bool:
    """Whether these durations give their own unit, as plain numbers do not."""
    if cells.dtype.kind != "O":
        return bool(cells.dtype.kind == "m")
    sample = sample_of(cells)
    return any(mostly(form, sample) for form in (HOURS_MINUTES_SECONDS, _WITH_UNITS, _ISO_SPAN))


def numbers(cells: Cells) -> Cells:
    """With either decimal mark, and any grouping of thousands. Whole numbers stay exact."""
    if is_numeric(cells):
        return cells
    if (found := _plain_numbers(cells)) is not None:
        return found
    cells = cells.fillna("").astype(str).str.replace(r"['’\s]", "", regex=True)
    for mark, other_mark in (",.", ".,"):
        marked = cells[cells.str.contains(mark, regex=False)]
        if not _may_group_thousands(mark, marked.tolist()):
            continue
        has_other_mark = cells.str.contains(other_mark, regex=False).any()
        if has_other_mark or (marked.str.count(f"[{mark}]") > 1).any():
            cells = cells.str.replace(mark, "", regex=False)
        elif _are_below_a_thousand(cells.drop(marked.index)):
            reason = f"may have a decimal mark, or a {mark!r} between thousands"
            raise Ambiguous(f"{reason}; save the numbers without such grouping", marked.index[0])
        break
    return pandas.to_numeric(cells.str.replace(",", ".", regex=False), "coerce")


def _plain_numbers(cells: Cells) -> Cells | None:
    """The quick way, for texts like 0.25 whose point cannot be one between thousands."""
    sample = sample_of(cells)
    if not sample or _may_group_thousands(".", sample) or not any("." in text for text in sample):
        return None
    try:
        return pandas.Series(cells.to_numpy().astype(float), cells.index)
    except ValueError:
        return None


def _are_below_a_thousand(cells: Cells) -> bool:
    whole = cells[cells.str.contains(r"\d")]
    return len(whole) > 0 and whole.str.len().max() <= 3


def _may_group_thousands(mark: str, texts: Sequence[str]) -> bool:
    """Whether the mark is there, and could part the thousands wherever it is."""
    pattern = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d+)?")
    marked = [text for text in texts if mark in text]
    return bool(marked) and all(map(pattern.fullmatch, marked))
