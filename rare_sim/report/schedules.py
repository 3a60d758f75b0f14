"""A day's schedule, beside what the steady-state formula would have staffed and achieved."""

import itertools
from typing import Any

from rare_sim.report.numbers import scientific
from rare_sim.report.terminal import Console, print_grid
from rare_sim.report.text import one_line, variant_label
from rare_sim.results import Row, ScheduleResult

_FIELDS = ("measure", "level", "target", "varied", "value", "total", "status", "note", "seed")
_DIGITS = 3


def schedule_record(schedule: ScheduleResult) -> dict[str, Any]:
    return (
        {"name": schedule.name, "case": schedule.case, **schedule.point}
        | {field: getattr(schedule, field) for field in _FIELDS}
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
        records.append(record)
    return records


def print_schedule(schedule: ScheduleResult, console: Console) -> None:
    label = variant_label(schedule.case, schedule.point)
    name = f"{schedule.name} ({label})" if label else schedule.name
    place = "" if schedule.level is None else f" at level {schedule.level}"
    title = f"{name}: {schedule.measure}{place}, target {schedule.target:g} in every interval"
    console.print(one_line(title), style="bold")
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
        is_missed = (row.estimate or 0) > schedule.target
        return scientific(row.log10_estimate, _DIGITS) + ("!" if is_missed else " ")

    lines = []
    records = interval_records(schedule)
    for record, row, steady in itertools.zip_longest(records, schedule.rows, schedule.steady_rows):
        assert row.part
        own = [f"{record['arrivals']:,.6g}", f"{record['servers']:,}", value(row)]
        lines.append([row.part.label, *own, f"{record['steady_servers']:,}", value(steady)])
    header = ["interval", "arrivals", "servers", "achieves ", "steady state", "achieves "]
    print_grid(console, header, lines, labels=1)


def _comparison(schedule: ScheduleResult) -> str:
    misses = sum((row.estimate or 0) > schedule.target for row in schedule.steady_rows[:-1])
    outcome = f"miss the target in {misses} of them" if misses else "meet the target too"
    return (
        f"The {len(schedule.arrivals)} intervals need {schedule.total:,} servers in all. "
        f"The steady-state formula would staff {sum(schedule.steady_value):,}, and {outcome}."
    )
