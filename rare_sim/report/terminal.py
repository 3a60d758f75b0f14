"""Tables for the terminal."""

import itertools
import os
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import click
from rich.cells import cell_len

from rare_sim.report.numbers import interval_digits
from rare_sim.report.saving import saving_text
from rare_sim.report.text import one_line
from rare_sim.report.wide import Cell, WideTable, wide_tables
from rare_sim.results.rows import Result

_GAP = 2
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Console:
    """Standard output, with text as it is. Rich's would add a twentieth to a short run."""

    def __init__(self) -> None:
        self.width = shutil.get_terminal_size().columns
        self.is_unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")

    def print(self, text: str = "", style: str = "", is_wrapped: bool = True) -> None:
        """Print a line. The `style` is "bold", "dim" or empty."""
        if is_wrapped:
            wrapper = textwrap.TextWrapper(self.width, break_on_hyphens=False)
            text = "\n".join(map(wrapper.fill, text.split("\n")))
        if style and os.environ.get("TERM") != "dumb":
            text = click.style(text, bold=style == "bold" or None, dim=style == "dim" or None)
        click.echo(text)


def print_grid(
    console: Console, header: Sequence[str], lines: Iterable[Sequence[str]], labels: int = 0
) -> None:
    """Numbers, after `labels` columns of words. A wide table overruns rather than lose digits."""
    grid = [header, *lines]
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]

    def laid_out(line: Sequence[str]) -> str:
        cells = []
        for column, (cell, width) in enumerate(zip(line, widths, strict=True)):
            padding = " " * (width - cell_len(cell))
            cells.append(cell + padding if column < labels else padding + cell)
        return (" " * _GAP).join(cells)

    # Rich's own tables take a second for every thousand lines.
    console.print(laid_out(header), style="bold", is_wrapped=False)
    rule = "─" if console.is_unicode else "-"
    body = [rule * (sum(widths) + _GAP * (len(widths) - 1)), *map(laid_out, grid[1:])]
    console.print("\n".join(body), is_wrapped=False)


def print_result(result: Result, console: Console) -> None:
    for index, table in enumerate(wide_tables(result, interval_digits)):
        if index:
            console.print()
        console.print(one_line(table.title), style="bold")
        if result.description and table.rows:
            console.print(one_line(result.description))
        console.print()
        _print_fitted(table, console)
        for number, note in enumerate(table.notes, 1):
            console.print(one_line(f"{raised(number)} {note}"))
        if saving := saving_text(table.rows):
            console.print(saving)
        if table.legend:
            console.print(one_line(table.legend), style="dim")


class _Layout(NamedTuple):
    """How a table fits the console, by the numbers of its columns."""

    headings: list[int]  # printed above the lines that share their values
    keys: list[int]  # repeated at the left of every part
    parts: list[list[int]]  # printed one below another


def _layout(blocks: Sequence[range], sizes: Sequence[int], width: int) -> _Layout:
    """Labels that are too wide become headings, and methods go on in a further part."""

    def fits(columns: Iterable[int]) -> bool:
        return sum(sizes[column] for column in columns) - _GAP <= width

    keys, *methods = map(list, blocks)
    headings = []
    while len(keys) > 1 and not all(fits(keys + method) for method in methods):
        headings.append(keys.pop(0))
    parts: list[list[int]] = []
    for method in methods:
        pieces = [method] if fits(keys + method) else [[column] for column in method]
        for piece in pieces:
            if parts and fits(parts[-1] + piece):
                parts[-1] += piece
            else:
                parts.append(keys + piece)
    return _Layout(headings, keys, parts)


def _print_fitted(table: WideTable, console: Console) -> None:
    columns = list(map(_column, zip(*table.lines, strict=True)))
    sizes = [
        max(map(cell_len, [name, *cells])) + _GAP
        for name, cells in zip(table.header, columns, strict=True)
    ]
    layout = _layout(table.blocks, sizes, console.width)
    labels = sum(table.lines[0][key].is_label for key in layout.keys)

    def heading_of(line: Sequence[str]) -> str:
        return ", ".join(f"{table.header[column]} {line[column]}" for column in layout.headings)

    for heading, group in itertools.groupby(zip(*columns, strict=True), heading_of):
        if heading:
            console.print(heading)
        lines = list(group)
        for part in layout.parts:
            header = [table.header[column] for column in part]
            cut = ([line[column] for column in part] for line in lines)
            print_grid(console, header, cut, labels)
            console.print()


def raised(mark: int | None) -> str:
    return str(mark or "").translate(_SUPERSCRIPTS)


def _column(cells: Sequence[Cell]) -> list[str]:
    """Marks hang to the right of the numbers, which stay aligned."""
    width = max(len(raised(cell.mark)) for cell in cells)
    return [one_line(cell.text) + raised(cell.mark).ljust(width) for cell in cells]
