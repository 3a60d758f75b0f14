"""Tables for the terminal."""

from collections.abc import Iterable, Sequence

from rich.box import Box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rare_sim.report.text import one_line
from rare_sim.report.wide import Cell, wide_tables
from rare_sim.results import Result

_RULE_UNDER_HEADER = Box("    \n    \n ── \n    \n    \n    \n    \n    \n")
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_console() -> Console:
    """A console that takes text as it is."""
    return Console(markup=False, emoji=False, highlight=False)


def print_grid(
    console: Console, header: Sequence[str], lines: Iterable[Sequence[str]], labels: int = 0
) -> None:
    """Numbers, after `labels` columns of words. A wide table overruns rather than lose digits."""
    table = Table(box=_RULE_UNDER_HEADER, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < labels else "right", no_wrap=True)
    for line in lines:
        table.add_row(*map(Text, line))
    unbounded = console.options.update(width=100_000)
    table.width = console.measure(table, options=unbounded).maximum
    console.print(table, crop=False)


def print_result(result: Result, console: Console) -> None:
    for table in wide_tables(result):
        console.print(one_line(table.title), style="bold")
        if result.description:
            console.print(one_line(result.description))
        console.print()
        columns = map(_column, zip(*table.lines, strict=True))
        labels = sum(cell.is_label for cell in table.lines[0])
        print_grid(console, table.header, zip(*columns, strict=True), labels)
        console.print()
        for number, note in enumerate(table.notes, 1):
            console.print(f"{_raised(number)} {note}")
        if table.legend:
            console.print(one_line(table.legend), style="dim")


def _raised(mark: int | None) -> str:
    return str(mark or "").translate(_SUPERSCRIPTS)


def _column(cells: Sequence[Cell]) -> list[str]:
    """Marks hang to the right of the numbers, which stay aligned."""
    width = max(len(_raised(cell.mark)) for cell in cells)
    return [one_line(cell.text) + _raised(cell.mark).ljust(width) for cell in cells]
