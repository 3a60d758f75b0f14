"""`rare-sim run`."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rare_sim.atomic import write_atomically
from rare_sim.cli.options import (
    format_option,
    load,
    out_option,
    parse_overrides,
    run_options,
    warn,
    with_properties,
)
from rare_sim.cli.showing import progress_bar, show
from rare_sim.errors import SpecError
from rare_sim.report.text import counted, one_line

if TYPE_CHECKING:
    from rare_sim.experiment import Experiment
    from rare_sim.results.rows import Result
    from rare_sim.runner.executors import Executor
    from rare_sim.runner.journal import Journal


@click.command()
@click.argument("specs", metavar="SPEC...", nargs=-1, required=True)
@run_options
@format_option("table", "csv", "json", "markdown", "latex")
@out_option("NAME.csv, NAME.md and NAME.json")
@click.option("--plot", is_flag=True, help="Also draw NAME.png and NAME.svg.")
@click.option("--resume", is_flag=True, help="Go on from the journal of an earlier run.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, such as tcp://head:8786.")
@click.option("--quiet", is_flag=True, help="Show no progress or notices. Warnings remain.")
def run(
    specs: Sequence[str],
    threads: int | None,
    output_format: str,
    out: Path,
    plot: bool,
    resume: bool,
    scheduler: str | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Run specs, show their tables and write the results.

    A SPEC is a YAML file, a bundled example, or the NAME.json of a run to repeat. It may also be a
    JANI model, or a PRISM model followed by its file of properties.
    """
    from rare_sim.spec.loading import load_experiment

    common = parse_overrides(**given)
    sources = with_properties(specs)
    specs = [spec for spec, _ in sources]
    overrides = [own | common for _, own in sources]
    experiments = [load(spec, own, quiet=quiet) for spec, own in zip(specs, overrides, strict=True)]
    _check_destination(specs, experiments, out)

    from rare_sim.report.files import write_files
    from rare_sim.runner.journal import Journal

    def notify(text: str) -> None:
        if not quiet:
            click.echo(one_line(text), err=True)

    with contextlib.ExitStack() as stack:
        cluster = _connect(scheduler, stack) if scheduler else None
        journals = [stack.enter_context(Journal(out, one.name)) for one in experiments]
        for index, journal in enumerate(journals):
            saved = journal.read() if resume else None
            if saved and experiments[index].is_seed_drawn:
                seeded = overrides[index] | {"seed": saved["seed"]}
                experiments[index] = load_experiment(specs[index], seeded)
            journal.check(experiments[index].resolved)
        _stop_on_signals(stack)
        results: list[Result] = []
        for experiment, journal in zip(experiments, journals, strict=True):
            _announce(experiment, journal, resume, notify)
            result, stop = _compute(experiment, journal, threads, cluster, quiet)
            results.append(result)
            _warn_of_other_versions(result)
            is_last = bool(stop) or len(results) == len(experiments)
            try:
                stem = write_files(result, out)
                notify(f"Wrote {stem}.csv, .md and .json")
                if plot and not stop:
                    _draw(experiment, result, stem)
                    notify(f"Drew {stem}.png and .svg")
            except OSError as error:
                stop = stop or error
                is_last = True
            show(results, output_format, is_last)  # even if the disk has refused the numbers
            if stop:
                notify("The work so far is kept; the same command with --resume goes on from it.")
                raise stop
    if not all(result.is_complete for result in results):
        raise ArithmeticError("some rows failed, and their notes say why; the others are written")


def _stop_on_signals(stack: contextlib.ExitStack) -> None:
    """A request to end, or the closing of the terminal, stops the run as Ctrl-C does."""

    def hang_up(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # both the terminal and the shell send it
        raise KeyboardInterrupt

    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    stack.callback(signal.signal, signal.SIGTERM, handler)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # no nohup
        signal.signal(signal.SIGHUP, hang_up)
        stack.callback(signal.signal, signal.SIGHUP, signal.SIG_DFL)


def _connect(address: str, stack: contextlib.ExitStack) -> Executor:
    from rare_sim.runner.cluster import Cluster

    cluster = stack.enter_context(contextlib.closing(Cluster(address, warn)))
    if not cluster.count:
        text = f"Waiting for a worker; start one with: dask worker {address}"
        click.echo(one_line(text), err=True)
    return cluster


def _announce(
    experiment: Experiment, journal: Journal, resume: bool, notify: Callable[[str], None]
) -> None:
    from rare_sim.runner.provenance import differences

    if experiment.is_seed_drawn:
        notify(f"{experiment.name}: drew seed {experiment.seed}")
    if resume and not journal.path.exists():
        notify(f"{experiment.name}: there is no {journal.path}, so this run starts afresh")
    if not resume and (old := journal.set_aside()):
        notify(f"{experiment.name}: starting afresh; an unfinished run's journal is now {old}")
    if changed := differences(experiment.recorded_versions or {}):
        warn(f"recorded with {changed}, so the numbers may differ")


def _warn_of_other_versions(result: Result) -> None:
    from rare_sim.runner.provenance import differences

    makers = Counter(differences(maker) for row in result.rows for maker in row.made_by)
    for maker, count in makers.items():
        if maker:
            rows = counted(count, "resumed row")
            warn(f"{result.name}: {rows} came from {maker}; the column made_by says which")


def _compute(
    experiment: Experiment,
    journal: Journal,
    threads: int | None,
    cluster: Executor | None,
    quiet: bool,
) -> tuple[Result, BaseException | None]:
    """The rows, and what stopped the run early."""
    from rare_sim.runner.study import Study

    study = Study(experiment, journal, functools.cache(warn))
    try:
        with progress_bar(experiment.name, sys.stderr.isatty() and not quiet) as progress:
            study.run(threads, cluster, progress)
    except (KeyboardInterrupt, OSError) as stop:
        click.echo("Stopping, and writing what is known.", err=True)
        return study.result(), stop
    return study.result(), None


def _draw(experiment: Experiment, result: Result, stem: Path) -> None:
    """Write the pictures. This comes after the tables, so that a failure costs nothing else."""
    try:
        pictures = _pictures(experiment, result)
    except Exception as error:
        raise OSError(f"the tables are written, but drawing failed: {error}") from error
    write_atomically({Path(f"{stem}{suffix}"): content for suffix, content in pictures.items()})


def _pictures(experiment: Experiment, result: Result) -> dict[str, bytes]:
    """The pictures by suffix, with the asymptote whether or not the spec asks for its rows."""
    from rare_sim.report.plots import as_pictures
    from rare_sim.runner.study import run_experiment

    lacking = tuple(
        replace(variant, methods=(method.name,))
        for variant in experiment.variants
        for method in variant.family.table
        if method.kind == "limit" and method.name not in variant.methods
    )
    rows = run_experiment(replace(experiment, variants=lacking)).rows
    return as_pictures(result, [row for row in rows if row.log10_estimate is not None])


def _check_destination(specs: Sequence[str], experiments: Sequence[Experiment], out: Path) -> None:
    """Refuse results that could not be written, before a long run computes them."""
    from rare_sim.report.files import SUFFIXES
    from rare_sim.spec.sources import spec_path

    names = [experiment.name.casefold() for experiment in experiments]
    pairs = zip(specs, experiments, strict=True)
    paths = (spec_path(spec) for spec, one in pairs if one.recorded_versions is None)
    inputs = {path.resolve() for path in paths if path}
    for spec, experiment in zip(specs, experiments, strict=True):
        if names.count(experiment.name.casefold()) > 1:
            raise SpecError(f"{spec}: name: two specs are named {experiment.name}; rename one")
        if inputs & {(out / f"{experiment.name}{suffix}").resolve() for suffix in SUFFIXES}:
            raise SpecError(f"{spec}: the results would replace this spec; choose another --out")
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise SpecError(f"--out {out}: cannot write in {nearest}; choose another folder")
