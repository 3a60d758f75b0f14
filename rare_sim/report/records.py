"""Every column of every row, as CSV and as JSON."""

import csv
import io
import json
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from rare_sim.report.numbers import in_full, signed
from rare_sim.report.text import for_spreadsheet, value_text
from rare_sim.results.rows import FORMAT_VERSION, Result, Row

_STRICT = json.JSONEncoder(allow_nan=False)


def _logarithms(row: Row) -> Iterator[tuple[str, float]]:
    for column in ("estimate", "ci_low", "ci_high"):
        if (log10 := getattr(row, f"log10_{column}")) is not None:
            yield column, log10


def _rounded(result: Result) -> Iterator[tuple[Row, dict[str, Any]]]:
    for row, record in zip(result.rows, result.records(), strict=True):
        yield row, record | {"seconds": float(f"{row.seconds:.4g}")}


def as_csv(results: Sequence[Result]) -> str:
    """Several results share one table, with their names in a first column."""
    lines = []
    for result in results:
        for row, record in _rounded(result):
            record = {"name": result.name} | record if len(results) > 1 else record
            line = {column: csv_cell(value) for column, value in record.items()}
            lines.append(
                line | {column: signed(in_full(log10), row) for column, log10 in _logarithms(row)}
            )
    return csv_table(lines)


def csv_table(lines: Sequence[dict[str, Any]]) -> str:
    output = io.StringIO()
    columns = list(dict.fromkeys(column for line in lines for column in line))
    writer = csv.DictWriter(output, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return output.getvalue()


def csv_cell(value: Any) -> Any:
    is_number = value is None or type(value) in (int, float)
    return value if is_number else for_spreadsheet(value_text(value))


def as_json(results: Sequence[Result]) -> str:
    """An object for one result, and a list of them for several."""
    documents = list(map(_document, results))
    return ("[" + ", ".join(documents) + "]" if len(documents) > 1 else documents[0]) + "\n"


def _document(result: Result) -> str:
    """One result as JSON, with a line for each row, which is much quicker than indenting it."""
    rows = []
    for row, record in _rounded(result):
        for column, log10 in _logarithms(row):
            # As text where a reader's double would lose it.
            text = signed(in_full(log10), row)
            is_extreme = -sys.float_info.min_10_exp < abs(log10) and log10 > -math.inf
            record[column] = text if is_extreme else float(text)
        rows.append("    " + _STRICT.encode(_finite(record)))
    head = {
        "format_version": FORMAT_VERSION,
        "name": result.name,
        "complete": result.is_complete,
        "seed": result.seed,
        "versions": result.versions,
        "spec": result.spec,
    }
    return to_json(head).removesuffix("\n}\n") + ',\n  "rows": [\n' + ",\n".join(rows) + "\n  ]\n}"


def to_json(data: Any) -> str:
    """Strict JSON, in which an infinity is null."""
    return json.dumps(_finite(data), indent=2, allow_nan=False) + "\n"


def _finite(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return list(map(_finite, data))
    return None if isinstance(data, float) and math.isinf(data) else data
