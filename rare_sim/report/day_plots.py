"""A day as a picture: its arrivals, its staff and each measure, one above the other."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rare_sim.report.numbers import in_one_unit
from rare_sim.report.text import one_line, variant_label
from rare_sim.results.rows import Result, Row
from rare_sim.results.sizes import ScheduleResult

_MOST_TICKS = 9
_MOST_NAMED = 10
_WIDE_RANGE = 30  # from which on a measure is drawn on a log axis


class _Panel(NamedTuple):
    label: str
    curves: Mapping[str, Sequence[float]]  # by name, with a value for each interval
    target: float | None = None


def draw_day(result: Result) -> Figure:
    panels = [
        _Panel(
            quantity, {variant_label(x.case, x.point): x.values[quantity] for x in result.profiles}
        )
        for quantity in ("arrivals", "servers")
    ]
    rows = [row for row in result.rows if row.part and row.part.interval]
    is_named = len({row.method for row in rows}) > 1 and result.spec.get("methods") != ["auto"]
    for measure in dict.fromkeys(row.measure for row in rows):
        curves: dict[str, list[float]] = {}
        own_rows, unit = in_one_unit([row for row in rows if row.measure == measure])
        for row in own_rows:
            names = [variant_label(row.case, row.point), row.method if is_named else ""]
            names.append(row.class_name)
            names.append("" if row.level is None else f"level {row.level_label}")
            curves.setdefault(", ".join(filter(None, names)), []).append(_value(row))
        panels.append(_Panel(f"{measure} ({unit})" if unit else measure, curves))
    title = ": ".join(filter(None, [result.name, result.description]))
    return _drawn(title, panels, rows)


def draw_schedules(schedules: Sequence[ScheduleResult]) -> Figure:
    arrivals = {}
    staff: dict[str, Sequence[float]] = {}
    values = {}
    first = schedules[0]
    are_several = len(first.targets) > 1
    for schedule in schedules:
        label = variant_label(schedule.case, schedule.point)
        if len(schedules) > 1 and schedule.level:
            label += f" level {schedule.targets[0].subject.level_label}"
        arrivals[label] = schedule.arrivals
        for name, servers, rows in (
            (f"schedule {label}", schedule.value or [], schedule.rows),
            (f"steady-state formula {label}", schedule.steady_value, schedule.steady_rows),
        ):
            staff[name] = servers
            values[name] = [
                _value(row) / (schedule.target_of(row).bound if are_several else 1)
                for row in rows[:-1]
            ]
    panels = [_Panel("arrivals", arrivals), _Panel("servers", staff)]
    if are_several:
        panels.append(_Panel("measure / nearest target", values, 1.0))
    else:
        panels.append(_Panel(first.measure, values, first.target))
    return _drawn(first.name, panels, first.rows)


def _value(row: Row) -> float:
    return row.estimate or math.nan


def _drawn(title: str, panels: Sequence[_Panel], rows: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(9.5, 0.8 + 2.1 * len(panels)), layout="constrained")
    figure.suptitle(one_line(title)[:110])
    all_axes = figure.subplots(len(panels), sharex=True)
    for axes, panel in zip(all_axes, panels, strict=True):
        _draw_panel(axes, panel)
    clocks = {row.part.interval: row.part.clock for row in rows if row.part and row.part.interval}
    ticks = list(clocks)[:: math.ceil(len(clocks) / _MOST_TICKS)]
    all_axes[-1].set_xticks([tick - 1 for tick in ticks], [clocks[n] or str(n) for n in ticks])
    all_axes[-1].set_xlabel("time" if any(clocks.values()) else "interval")
    return figure


def _draw_panel(axes: Axes, panel: _Panel) -> None:
    for number, (name, values) in enumerate(panel.curves.items()):
        label = f" {one_line(name)[:40]}" if name and number < _MOST_NAMED else None
        axes.stairs(values, baseline=None, linewidth=1.6, label=label)
    if panel.target:
        axes.axhline(panel.target, color="0.3", linestyle=":", label=" target")
    known = np.array([x for x in itertools.chain(*panel.curves.values()) if x > 0] or [1.0])
    if panel.label not in ("arrivals", "servers") and known.max() > _WIDE_RANGE * known.min():
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter="{x:.0e}", minor_formatter="")
    else:
        axes.set_ylim(bottom=0)
    axes.set_ylabel(one_line(panel.label))
    axes.set_axisbelow(True)
    axes.grid(color="0.9")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
