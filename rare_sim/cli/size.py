"""`rare-sim size`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rare_sim.atomic import write_atomically
from rare_sim.cli.options import format_option, load, out_option, parse_overrides, run_options
from rare_sim.cli.progress import showing_progress
from rare_sim.report.text import one_line

if TYPE_CHECKING:
    from rare_sim.results.sizes import ScheduleResult


@click.command()
@click.argument("spec")
@click.argument("properties", required=False)
@click.option(
    "--target",
    "targets",
    multiple=True,
    required=True,
    metavar="P",
    help="The most that the measure may be, such as 1e-9 or 0.1%; for a lifetime, the least. "
    "May be repeated, as '[CLASS:]MEASURE[@LEVEL]<=P'.",
)
@click.option(
    "--vary",
    metavar="PATH",
    help="Size this instead of the level, such as parameters.server.rate, or traffic.",
)
@click.option(
    "--whole/--real",
    default=None,
    help="Try whole numbers only, or any.  [default: whole for a count]",
)
@run_options
@format_option("table", "json", "csv")
@out_option("a day's NAME_schedule.csv")
@click.option("--plot", is_flag=True, help="Also draw a day's schedule, as .png and .svg.")
@click.option("--quiet", is_flag=True, help="Show no progress or notices. Warnings remain.")
def size(
    spec: str,
    targets: tuple[str, ...],
    vary: str | None,
    whole: bool | None,
    threads: int | None,
    output_format: str,
    out: Path,
    plot: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Find the buffer size or wait that meets every target.

    With --vary, find the least or the most that a parameter may be, such as the number of servers.
    For a day that varies, that is a schedule.
    """
    from rare_sim import api
    from rare_sim.report.sizes import print_sizes, sizes_as_csv, sizes_as_json
    from rare_sim.report.terminal import Console
    from rare_sim.results.sizes import ScheduleResult
    from rare_sim.spec.targets import names_measure

    is_varied = vary is not None
    overrides = parse_overrides(**given)
    needs_levels = is_varied and not all(map(names_measure, targets))
    experiment = load(spec, overrides, quiet=quiet, needs_levels=needs_levels, will_vary=is_varied)
    with showing_progress(experiment.name, quiet) as progress:
        sizes = api.size(
            experiment, targets, vary=vary, whole=whole, threads=threads, progress=progress
        )
    schedules = [one for one in sizes if isinstance(one, ScheduleResult) and one.value]
    written = _write(schedules, out / f"{experiment.name}_schedule", plot) if schedules else ""
    if output_format == "table":
        print_sizes(sizes, Console())
    else:
        click.echo((sizes_as_json if output_format == "json" else sizes_as_csv)(sizes), nl=False)
    if written and not quiet:
        click.echo(one_line(f"Wrote {written}"), err=True)


def _write(schedules: "list[ScheduleResult]", stem: Path, plot: bool) -> str:
    """Returns the names of the files."""
    from rare_sim.report.sizes import sizes_as_csv

    contents = {".csv": sizes_as_csv(schedules).encode()}
    if plot:
        from rare_sim.report.day_plots import draw_schedules
        from rare_sim.report.plots import rendered

        contents |= rendered(lambda: draw_schedules(schedules))
    stem.parent.mkdir(parents=True, exist_ok=True)
    write_atomically({Path(f"{stem}{suffix}"): content for suffix, content in contents.items()})
    return f"{stem}{', '.join(contents)}"
