"""The answers of `size`, for the terminal, as JSON and as CSV."""

import decimal
import math
from collections.abc import Sequence
from typing import Any

from rare_sim.report.numbers import estimate_text, interval_digits
from rare_sim.report.records import csv_cell, csv_table, to_json
from rare_sim.report.schedules import print_schedule, schedule_record
from rare_sim.report.terminal import Console, print_grid
from rare_sim.report.text import counted, one_line, variant_label
from rare_sim.results.rows import Row
from rare_sim.results.sizes import ScheduleResult, SizeResult, TargetResult
from rare_sim.results.units import Unit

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
_TARGET_FIELDS = ("bound", "value", "status", "note", "headroom", "has_more_headroom")
_IN_TIME = {
    "waiting_time": "wait less than",
    "sojourn_time": "take less than",
    "unanswered": "are answered within",
    "unfinished": "are done within",
}
_LEAST_PERCENTAGE = 1e-9  # a smaller share is not shown by the nines of the rest


def sizes_as_json(sizes: Sequence[SizeResult | ScheduleResult]) -> str:
    return to_json(list(map(_record, sizes)))


def sizes_as_csv(sizes: Sequence[SizeResult | ScheduleResult]) -> str:
    """A schedule has a line for each interval."""
    lines = []
    for record in map(_record, sizes):
        del record["targets"]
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
        | {
            "binding": size.binding.text,
            "headroom": size.headroom,
            "percentile": size.percentile,
            "value_text": None if size.value is None else _safe(size.value, size.bound, size.unit),
            "targets": list(map(_target_record, size.targets)),
        }
    )


def _target_record(result: TargetResult) -> dict[str, Any]:
    return (
        {"target": result.target.text}
        | {field: getattr(result, field) for field in _TARGET_FIELDS}
        | {field: result.row and getattr(result.row, field) for field in _ROW_FIELDS}
    )


def print_sizes(sizes: Sequence[SizeResult | ScheduleResult], console: Console) -> None:
    for index, size in enumerate(sizes):
        if index:
            console.print()
        if isinstance(size, ScheduleResult):
            print_schedule(size, console)
        else:
            _print_size(size, console)


def _print_size(size: SizeResult, console: Console) -> None:
    is_several = len(size.targets) > 1
    console.print(one_line(_title(size)), style="bold")
    if size.value is not None:
        console.print(one_line(_answer(size, size.value)))
        if is_several and size.percentile is None:
            console.print(one_line(f"The target that binds is {size.binding.text}."))
        for line in filter(None, [*_percentiles(size), _headroom(size)]):
            console.print(one_line(line))
    if size.status != "ok":
        console.print(one_line(f"{size.status}: {size.note}"))
    elif size.note:
        console.print(one_line(size.note))
    if is_several and size.percentile is None:
        console.print()
        _print_targets(size, console)
        console.print()
    console.print(one_line(_evidence(size)), style="dim")


def _title(size: SizeResult) -> str:
    label = variant_label(size.case, size.point)
    name = f"{size.name} ({label})" if label else size.name
    if len(size.targets) > 1:
        return f"{name}: {len(size.targets)} targets"
    return f"{name}: {size.binding.subject.words}, target {size.binding.bound_text}"


def _evidence(size: SizeResult) -> str:
    row = size.row
    evidence = counted(size.evaluations, "evaluation")
    if size.value is not None and row.log10_estimate is not None:
        where = "there"
        if row.part and row.part.is_of_day:
            where = f"in the worst interval, {row.part.labels['interval']}"
        measure = size.binding.subject._replace(level=None).words
        evidence = f"{measure} {_estimate(row)} {where}, by {row.method}; {evidence}"
    return f"{evidence}, seed {size.seed}" if _is_simulated(size) else evidence


def _estimate(row: Row | None) -> str:
    if row is None or row.log10_estimate is None:
        return "-"
    return estimate_text(row, interval_digits(row))


def _percentiles(size: SizeResult) -> list[str]:
    """Like "99.9% wait less than 340 ms", for each target on the level of a time."""
    if size.percentile is None:
        return []
    lines = []
    for result in size.targets:
        if result.value is None:
            continue
        target = result.target
        rest = (100 - 100 * decimal.Decimal(repr(target.bound))).normalize()
        share = f"{rest:f}%" if target.bound >= _LEAST_PERCENTAGE else f"All but {target.bound:g}"
        if target.subject.class_name:
            share += f" of {target.subject.class_name}"
        unit = Unit.for_time(result.value, 1.0) if size.unit else None
        time = _safe(result.value, "least", unit, digits=3)
        outcome = f"{_IN_TIME[target.subject.measure]} {time}" if result.value else "do not wait"
        is_of_day = size.row.part and size.row.part.is_of_day
        lines.append(f"{share} {outcome}{', in every interval' if is_of_day else ''}.")
    return lines


def _headroom(size: SizeResult) -> str:
    searched = [one for one in size.targets if not one.has_more_headroom]
    known = {one.headroom: one.target for one in searched if one.headroom is not None}
    least = min(known, default=math.inf)
    if least == math.inf:
        return ""
    failing = known[least].text if len(size.targets) > 1 else "the target"
    if size.headroom is None:
        return (
            f"{failing} fails with {_growth(least)} more traffic; not every target's room is known."
        )
    return f"That leaves room for {_growth(least)} more traffic before {failing} fails."


def _growth(headroom: float | None) -> str:
    if headroom is None:
        return "-"
    if headroom == math.inf:
        return "any"
    return f"{float(_rounded(100 * headroom, 2, is_up=False)):,g}%"


def _print_targets(size: SizeResult, console: Console) -> None:
    columns = {
        "target": [one_line(one.target.text) for one in size.targets],
        "alone it needs": [_need(one, size.unit) for one in size.targets],
    }
    if size.value is not None:
        columns["at the answer"] = [_estimate(one.row) for one in size.targets]
    if any(one.headroom is not None for one in size.targets):
        columns["more traffic"] = [
            "over " * one.has_more_headroom + _growth(one.headroom) for one in size.targets
        ]
    print_grid(console, list(columns), zip(*columns.values(), strict=True), labels=1)


def _need(result: TargetResult, unit: Unit | None) -> str:
    if result.value is None:
        return result.status
    return one_line(f"at {result.bound} {_safe(result.value, result.bound, unit)}")


def _is_simulated(size: SizeResult) -> bool:
    return bool(size.row.replications) and size.row.kind != "replay"


def _answer(size: SizeResult, value: float) -> str:
    """The answer in words, with its value rounded to the side that meets the target."""
    low = size.low or 0
    high = size.high or 0
    digits = 7
    if high > low and value > 0:
        digits = min(max(2 + math.ceil(math.log10(value / min(high - low, 1e300) + 1e-9)), 2), 7)
    # The few digits that noise leaves to a value would become many in another unit.
    shown = _safe(value, size.bound, size.unit, digits if size.unit else 7)
    first = _safe(low, "most", size.unit, digits)
    last = _safe(high, "least", size.unit, digits)
    answer = f"{size.varied}: at {size.bound} {shown}"
    if size.low is None:
        return f"{size.varied}: {shown} meets the target, but may not be the {size.bound}"
    if not (_is_simulated(size) or size.row.input_error or high > low):
        return answer
    suffix = size.unit.suffix if size.unit else ""
    span = f"only {first}" if first == last else f"{first.removesuffix(suffix)} to {last}"
    return f"{answer} (the evidence allows {span})"


def _safe(value: float, bound: str, unit: Unit | None, digits: int = 7) -> str:
    """A value in its unit, rounded up if it is the "least" that will do, and otherwise down."""
    if unit is None:
        return _rounded(value, digits, is_up=bound == "least")
    in_unit = float(f"{value / unit.size:.14g}")  # without the division's own rounding
    return _rounded(in_unit, digits, is_up=bound == "least") + unit.suffix


def _rounded(number: float, digits: int, is_up: bool) -> str:
    if isinstance(number, int):
        return str(number)
    context = decimal.Context(digits, decimal.ROUND_CEILING if is_up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(repr(float(number)))):.{digits}g}"
