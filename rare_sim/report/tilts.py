"""Changes of measure, for the terminal and as JSON."""

from collections.abc import Sequence
from typing import Any

from rare_sim.report.records import to_json
from rare_sim.report.terminal import Console, print_grid
from rare_sim.report.text import one_line, variant_label
from rare_sim.results.tilts import TiltResult

_MOST_LINES = 40


def _figures(tilt: TiltResult) -> dict[str, float]:
    main = {"decay_rate": tilt.decay_rate, "decay_factor": tilt.decay_factor, "load": tilt.load}
    return main | dict(tilt.figures)


def _title(tilt: TiltResult) -> str:
    return ": ".join(filter(None, [one_line(tilt.name), variant_label(tilt.case, tilt.point)]))


def tilts_as_json(tilts: Sequence[TiltResult]) -> str:
    documents = [
        {"name": tilt.name, "case": tilt.case, **tilt.point, "model": tilt.model}
        | _figures(tilt)
        | {"route": tilt.route, "note": tilt.note, **tilt.tables}
        for tilt in tilts
    ]
    return to_json(documents)


def print_decay_rates(tilts: Sequence[TiltResult], console: Console) -> None:
    lines = [
        [_title(t), *(f"{x:.10g}" for x in (t.decay_rate, t.decay_factor, t.load))] for t in tilts
    ]
    print_grid(console, ["example", "decay rate", "decay factor", "load"], lines, labels=1)


def print_tilts(tilts: Sequence[TiltResult], console: Console) -> None:
    for index, tilt in enumerate(tilts):
        if index:
            console.print()
        console.print(_title(tilt), style="bold")
        figures = {name: f"{value:.10g}" for name, value in _figures(tilt).items()}
        width = max(map(len, figures))
        for name, text in (figures | {"route": tilt.route}).items():
            console.print(f"{name.replace('_', ' '):{width}}  {text}")
        if tilt.note:
            console.print(tilt.note)
        for records in filter(None, tilt.tables.values()):
            _print_records(records, console)


def _print_records(records: list[dict[str, Any]], console: Console) -> None:
    console.print()
    header = [key.replace("_", " ") for key in records[0]]
    lines = [
        [f"{value:.7g}" if isinstance(value, float) else str(value) for value in record.values()]
        for record in records[:_MOST_LINES]
    ]
    print_grid(console, header, lines, sum(isinstance(v, str) for v in records[0].values()))
    if len(records) > _MOST_LINES:
        more = len(records) - _MOST_LINES
        console.print(f"and {more:,} more; --format json lists them all", style="dim")
