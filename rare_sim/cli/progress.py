"""The progress of a command that runs many variants within one budget."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import click

from rare_sim.cli.showing import progress_bar
from rare_sim.report.text import one_line

if TYPE_CHECKING:
    from rare_sim.runner.evaluation import Progress

_SECONDS_BETWEEN_LINES = 5.0


@contextlib.contextmanager
def showing_progress(name: str, quiet: bool) -> Iterator[Callable[["Progress"], None]]:
    """On standard error: a bar of the budget on a terminal, and elsewhere a line now and then."""
    is_terminal = sys.stderr.isatty()
    last_line = time.monotonic()
    with progress_bar(name, is_terminal and not quiet) as update_bar:

        def show(progress: "Progress") -> None:
            nonlocal last_line
            update_bar(progress.seconds / progress.allowed_seconds, progress.activity)
            if quiet or is_terminal or time.monotonic() < last_line + _SECONDS_BETWEEN_LINES:
                return
            last_line = time.monotonic()
            line = f"{name}: after {progress.seconds:.0f} s, {progress.activity}"
            click.echo(one_line(line), err=True)

        yield show
