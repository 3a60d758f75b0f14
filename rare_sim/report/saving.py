"""How much work a rare-event method saved: events × squared relative error, against standard's."""

import math
from collections.abc import Sequence

from rare_sim.report.numbers import scientific
from rare_sim.results.rows import Row


def saving_text(rows: Sequence[Row]) -> str:
    """A sentence on the saving for the rarest value that was simulated well, or nothing."""
    trusted = [row for row in rows if row.status == "ok" and row.events and row.relative_error]
    accelerated = [row for row in trusted if row.kind != "plain"]
    if not accelerated:
        return ""
    row = max(accelerated, key=lambda row: (abs(row.log10_estimate or 0), -_log10_cost(row)))
    place = f"At level {row.level_label}, " if row.level else f"For {row.measure}, "
    for twin in trusted:
        if twin.kind == "plain" and _subject(twin) == _subject(row):
            factor = _factor(_log10_cost(twin) - _log10_cost(row))
            saving = f"{twin.method} took {factor} times the work of {row.method}"
            return f"{place}{saving}, at equal precision."
    # A trial takes an event or more, and has the relative variance 1 / p − 1.
    log10_saving = -(row.log10_estimate or 0) - _log10_cost(row)
    if row.measure.startswith(("mean_", "reward_")) or log10_saving < 1:
        return ""
    factor = _factor(log10_saving)
    return f"{place}standard would take some {factor} times the work of {row.method}, or more."


def _subject(row: Row) -> object:
    return row.case, row.point, row.measure, row.key


def _log10_cost(row: Row) -> float:
    return math.log10((row.events or 1) * (row.relative_error or 1) ** 2)


def _factor(log10: float) -> str:
    if log10 < 5:
        return f"{float(scientific(log10, 2)):,g}"
    return scientific(log10, 1).replace("+0", "").replace("+", "")
