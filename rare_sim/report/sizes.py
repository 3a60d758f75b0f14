"""The answers of `size`, for the terminal, as JSON and as CSV."""

import decimal
import math
from collections.abc import Sequence
from typing import Any

from rare_sim.report.numbers import interval_digits, scientific, signed
from rare_sim.report.records import csv_cell, csv_table, to_json
from rare_sim.report.schedules import print_schedule, schedule_record
from rare_sim.report.terminal import Console
from rare_sim.report.text import counted, one_line, variant_label
from rare_sim.results import ScheduleResult, SizeResult

_FIELDS = (
    "measure",
    "target",
    "varied",
    "bound",
    "value",
    "low",
    "high",
    "status",
    "note",
    "evaluations",
    "seed",
)
_OF_THE_WHOLE = ("value", "total", "steady_total")
_ROW_FIELDS = ("level", "method", "estimate", "log10_estimate", "relative_error")


def sizes_as_json(sizes: Sequence[SizeResult | ScheduleResult]) -> str:
    return to_json(list(map(_record, sizes)))


def sizes_as_csv(sizes: Sequence[SizeResult | ScheduleResult]) -> str:
    """A schedule has a line for each interval."""
    lines = []
    for record in map(_record, sizes):
        if intervals := record.pop("intervals", None):
            common = {key: x for key, x in record.items() if key not in _OF_THE_WHOLE}
            lines += [common | interval for interval in intervals]
        else:
            lines.append(record)
    return csv_table([{key: csv_cell(value) for key, value in line.items()} for line in lines])


def _record(size: SizeResult | ScheduleResult) -> dict[str, Any]:
    if isinstance(size, ScheduleResult):
        return schedule_record(size)
    return (
        {"name": size.name, "case": size.case, **size.point}
        | {field: getattr(size, field) for field in _FIELDS}
        | {field: getattr(size.row, field) for field in _ROW_FIELDS}
    )


def print_sizes(sizes: Sequence[SizeResult | ScheduleResult], console: Console) -> None:
    for index, size in enumerate(sizes):
        if index:
            console.print()
        if isinstance(size, ScheduleResult):
            print_schedule(size, console)
            continue
        row = size.row
        label = variant_label(size.case, size.point)
        place = f" at level {row.level}" if row.level and size.varied != "level" else ""
        name = f"{size.name} ({label})" if label else size.name
        title = f"{name}: {size.measure}{place}, target {size.target:g}"
        console.print(one_line(title), style="bold")
        if size.value is not None:
            console.print(_answer(size, size.value))
        if size.status != "ok":
            console.print(one_line(f"{size.status}: {size.note}"))
        elif size.note:
            console.print(one_line(size.note))
        evidence = counted(size.evaluations, "evaluation")
        if size.value is not None and row.log10_estimate is not None:
            estimate = signed(scientific(row.log10_estimate, interval_digits(row)), row)
            where = "there"
            if row.part:
                where = f"in the worst {' and '.join(row.part.columns)}, {row.part.label}"
            evidence = f"{size.measure} {estimate} {where}, by {row.method}; {evidence}"
        if _is_simulated(size):
            evidence += f", seed {size.seed}"
        console.print(evidence, style="dim")


def _is_simulated(size: SizeResult) -> bool:
    return bool(size.row.replications) and size.row.kind != "replay"


def _answer(size: SizeResult, value: float) -> str:
    """The answer in words, with its value rounded to the side that meets the target."""
    low = size.low or 0
    high = size.high or 0
    digits = 7
    if high > low and value > 0:
        digits = min(max(2 + math.ceil(math.log10(value / min(high - low, 1e300) + 1e-9)), 2), 7)
    is_least = size.bound == "least"
    shown = _rounded(value, 7, is_up=is_least)
    first = _rounded(low, digits, is_up=False)
    last = _rounded(high, digits, is_up=True)
    answer = f"{size.varied}: at {size.bound} {shown}"
    if size.low is None:
        return f"{size.varied}: {shown} meets the target, but may not be the {size.bound}"
    if not (_is_simulated(size) or size.row.input_error or high > low):
        return answer
    span = f"only {first}" if first == last else f"{first} to {last}"
    return f"{answer} (the evidence allows {span})"


def _rounded(number: float, digits: int, is_up: bool) -> str:
    if isinstance(number, int):
        return str(number)
    context = decimal.Context(digits, decimal.ROUND_CEILING if is_up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(repr(float(number)))):.{digits}g}"
