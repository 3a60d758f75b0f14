"""`rare-sim run`."""

from __future__ import annotations

import contextlib
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rare_sim.cli.options import format_option, parse_overrides, run_options
from rare_sim.errors import SpecError
from rare_sim.report.text import one_line

if TYPE_CHECKING:
    from rare_sim.experiment import Experiment
    from rare_sim.results import Result


@click.command()
@click.argument("specs", metavar="SPEC...", nargs=-1, required=True)
@run_options
@format_option("table", "csv", "json", "markdown", "latex")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    help="The folder for NAME.csv, NAME.md and NAME.json.  [default: results]",
)
@click.option("--plot", is_flag=True, help="Also draw NAME.png and NAME.svg.")
@click.option("--quiet", is_flag=True, help="Show no progress or notices. Warnings remain.")
def run(
    specs: Sequence[str],
    settings: Sequence[str],
    methods: Sequence[str],
    levels: str | None,
    replications: str | None,
    seed: str | None,
    threads: int | None,
    output_format: str,
    out: Path,
    plot: bool,
    quiet: bool,
) -> None:
    """Run specs, show their tables and write the results.

    A SPEC is a YAML file, or the name of a bundled example.
    """
    from rare_sim.spec.loading import load_experiment

    overrides = parse_overrides(settings, methods, levels, replications, seed)
    experiments = [load_experiment(spec, overrides) for spec in specs]
    _check_destination(specs, experiments, out)

    from rare_sim.report.files import write_files
    from rare_sim.runner.rows import run_experiment

    results = []
    for experiment in experiments:
        if experiment.is_seed_drawn and not quiet:
            click.echo(f"{one_line(experiment.name)}: drew seed {experiment.seed}", err=True)
        with _progress_bar(experiment.name, sys.stderr.isatty() and not quiet) as progress:
            results.append(run_experiment(experiment, threads, progress))
        try:
            write_files(results[-1], out, _pictures(experiment, results[-1]) if plot else {})
        finally:  # the numbers are shown even if the disk refuses them
            _show(results, output_format, is_last=len(results) == len(experiments))
        if not quiet:
            kinds = ".csv, .md, .json, .png and .svg" if plot else ".csv, .md and .json"
            click.echo(one_line(f"Wrote {out / experiment.name}{kinds}"), err=True)


def _pictures(experiment: Experiment, result: Result) -> dict[str, bytes]:
    """With the asymptote, whether or not the spec asks for its rows."""
    from rare_sim.report.plots import as_pictures
    from rare_sim.runner.rows import run_experiment

    lacking = tuple(
        replace(variant, methods=("asymptotic",))
        for variant in experiment.variants
        if "asymptotic" in variant.family.methods and "asymptotic" not in variant.methods
    )
    rows = run_experiment(replace(experiment, variants=lacking)).rows
    return as_pictures(result, [row for row in rows if row.log10_estimate is not None])


def _check_destination(specs: Sequence[str], experiments: Sequence[Experiment], out: Path) -> None:
    """Fail now rather than after a long run."""
    from rare_sim.report.files import SUFFIXES

    names = [experiment.name.casefold() for experiment in experiments]
    inputs = {Path(spec).resolve() for spec in specs}
    for spec, experiment in zip(specs, experiments, strict=True):
        if names.count(experiment.name.casefold()) > 1:
            raise SpecError(f"{spec}: name: two specs are named {experiment.name}; rename one")
        if inputs & {(out / f"{experiment.name}{suffix}").resolve() for suffix in SUFFIXES}:
            raise SpecError(f"{spec}: the results would replace this spec; choose another --out")
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise SpecError(f"--out {out}: cannot write in {nearest}; choose another folder")


@contextlib.contextmanager
def _progress_bar(name: str, is_shown: bool) -> Iterator[Callable[[float], None]]:
    if not is_shown:
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(one_line(name), total=1)
        yield lambda share: bar.update(task, completed=share)


def _show(results: Sequence[Result], output_format: str, is_last: bool) -> None:
    """Print the latest result. CSV and JSON wait for the last, to stay one document."""
    from rare_sim.report import documents, records

    result = results[-1]
    if output_format in ("csv", "json"):
        if is_last:
            click.echo(getattr(records, f"as_{output_format}")(results), nl=False)
    else:
        click.echo("\n" * (len(results) > 1), nl=False)
        if output_format == "table":
            from rare_sim.report.terminal import new_console, print_result

            print_result(result, new_console())
        else:
            click.echo(getattr(documents, f"as_{output_format}")(result), nl=False)
    if output_format != "table" or not sys.stdout.isatty():  # otherwise the notes are in sight
        _warn(result)


def _warn(result: Result) -> None:
    doubtful = Counter((r.method, r.status, r.note) for r in result.rows if r.status != "ok")
    for (method, status, note), count in doubtful.items():
        rows = f"{count} {method} row{'s' * (count > 1)}"
        click.echo(one_line(f"Warning: {result.name}: {status} in {rows}: {note}"), err=True)
