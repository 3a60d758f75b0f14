"""What `rare-sim run` prints."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import click

from rare_sim.cli.options import warn
from rare_sim.report.text import counted, one_line

if TYPE_CHECKING:
    from rich.progress import Progress

    from rare_sim.results.rows import Result

_SECONDS_BEFORE_BAR = 0.3


@contextlib.contextmanager
def progress_bar(name: str, is_shown: bool) -> Iterator[Callable[[float, str], None]]:
    """Yields a function that updates the bar. A quick run ends before it is even imported."""
    bars: list[Progress] = []
    timer = threading.Timer(_SECONDS_BEFORE_BAR, lambda: bars.append(_started_bar(name)))

    def update(fraction: float, activity: str) -> None:
        for bar in bars:
            bar.update(bar.task_ids[0], completed=fraction, activity=activity)

    if is_shown:
        timer.start()
    try:
        yield update
    finally:
        timer.cancel()
        if is_shown:
            timer.join()
        for bar in bars:
            bar.stop()


def _started_bar(name: str) -> Progress:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    detail = TextColumn("{task.fields[activity]}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), detail
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    bar.add_task(one_line(name), total=1, activity="")
    bar.start()
    return bar


def show(results: Sequence[Result], output_format: str, is_last: bool) -> None:
    """Print the latest result. CSV and JSON wait for the last, to stay one document."""
    from rare_sim.report import documents, records

    result = results[-1]
    one_document = {"csv": records.as_csv, "json": records.as_json}
    if output_format in one_document:
        if is_last:
            click.echo(one_document[output_format](results), nl=False)
        _warn(result)
        return
    if len(results) > 1:
        click.echo()
    if output_format == "table":
        from rare_sim.report.terminal import Console, print_result

        print_result(result, Console())
    elif output_format == "markdown":
        click.echo(documents.as_markdown(result), nl=False)
    else:
        click.echo(documents.as_latex(result), nl=False)
    if not _is_one_destination():
        _warn(result)


def _is_one_destination() -> bool:
    """Whether a warning would land beside the footnote that already says the same."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def _warn(result: Result) -> None:
    doubtful = Counter((r.method, r.status, r.note) for r in result.rows if r.status != "ok")
    for (method, status, note), count in doubtful.items():
        rows = counted(count, f"{method} row")
        warn(f"{result.name}: {status} in {rows}: {note}")
