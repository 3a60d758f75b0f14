"""A day's schedule, beside what the steady-state formula would have staffed and achieved."""

import itertools
from typing import Any

from rare_sim.report.numbers import estimate_text
from rare_sim.report.terminal import Console, print_grid
from rare_sim.report.text import one_line, variant_label
from rare_sim.results.rows import Row
from rare_sim.results.sizes import ScheduleResult

_FIELDS = ("measure", "level", "target", "varied", "value", "total", "status", "note", "seed")
_DIGITS = 3


def schedule_record(schedule: ScheduleResult) -> dict[str, Any]:
    return (
        {"name": schedule.name, "case": schedule.case, **schedule.point}
        | {field: getattr(schedule, field) for field in _FIELDS}
        | {"targets": [{"target": target.text} for target in schedule.targets]}
        | {"steady_total": sum(schedule.steady_value), "intervals": interval_records(schedule)}
    )


def interval_records(schedule: ScheduleResult) -> list[dict[str, Any]]:
    """One for each interval, and then one for the whole day."""
    if schedule.value is None:
        return []
    columns = [
        [*values, sum(values)]
        for values in (schedule.arrivals, schedule.value, schedule.steady_value)
    ]
    records = []
    for row, steady, arrivals, servers, steady_servers in itertools.zip_longest(
        schedule.rows, schedule.steady_rows, *columns
    ):
        record = {"interval": row.part.interval, "from": row.part.clock, "arrivals": arrivals}
        record |= {
            "servers": servers,
            "estimate": row.estimate,
            "relative_error": row.relative_error,
        }
        record |= {"steady_servers": steady_servers, "steady_estimate": steady and steady.estimate}
        if len(schedule.targets) > 1:
            target = schedule.target_of(row)
            record |= {"measure": row.measure, "level": row.level, "target": target.bound}
            record["binding"] = target.text
            record["steady_binding"] = steady and schedule.target_of(steady).text
        records.append(record)
    return records


def print_schedule(schedule: ScheduleResult, console: Console) -> None:
    label = variant_label(schedule.case, schedule.point)
    name = f"{schedule.name} ({label})" if label else schedule.name
    first, *others = schedule.targets
    asked = f"{first.subject.words}, target {first.bound_text}"
    if others:
        asked = " and ".join(target.text for target in schedule.targets)
    console.print(one_line(f"{name}: {asked} in every interval"), style="bold")
    if schedule.value is not None:
        console.print()
        _print_table(schedule, console)
        console.print()
        console.print(_comparison(schedule))
    if schedule.note:
        prefix = "" if schedule.status == "ok" else f"{schedule.status}: "
        console.print(one_line(prefix + schedule.note))
    if schedule.value is not None:
        methods = " and ".join(dict.fromkeys(row.method for row in schedule.rows))
        is_simulated = any(row.relative_error for row in schedule.rows)
        seed = f", seed {schedule.seed}" if is_simulated else ""
        console.print(f"By {methods}{seed}. ! marks a miss of the target.", style="dim")


def _print_table(schedule: ScheduleResult, console: Console) -> None:
    def value(row: Row | None) -> str:
        if row is None or row.log10_estimate is None:
            return "- "
        return estimate_text(row, _DIGITS) + ("!" if _misses(schedule, row) else " ")

    lines = []
    records = interval_records(schedule)
    for record, row, steady in itertools.zip_longest(records, schedule.rows, schedule.steady_rows):
        assert row.part
        own = [f"{record['arrivals']:,.6g}", f"{record['servers']:,}", value(row)]
        lines.append(
            [row.part.labels["interval"], *own, f"{record['steady_servers']:,}", value(steady)]
        )
    header = ["interval", "arrivals", "servers", "achieves ", "steady state", "achieves "]
    if len(schedule.targets) > 1:
        header.insert(1, "nearest target")
        for line, record in zip(lines, records, strict=True):
            line.insert(1, one_line(record["binding"]))
    print_grid(console, header, lines, labels=header.index("arrivals"))


def _misses(schedule: ScheduleResult, row: Row) -> bool:
    return (row.estimate or 0) > schedule.target_of(row).bound


def _comparison(schedule: ScheduleResult) -> str:
    misses = sum(_misses(schedule, row) for row in schedule.steady_rows[:-1])
    outcome = f"miss the target in {misses} of them" if misses else "meet the target too"
    return (
        f"The {len(schedule.arrivals)} intervals need {schedule.total:,} servers in all. "
        f"The steady-state formula would staff {sum(schedule.steady_value):,}, and {outcome}."
    )
