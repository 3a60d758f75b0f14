"""`rare-sim sensitivity`."""

from pathlib import Path
from typing import Any

import click

from rare_sim.atomic import write_atomically
from rare_sim.cli.options import format_option, load, out_option, parse_overrides, run_options
from rare_sim.cli.progress import showing_progress
from rare_sim.report.text import one_line


@click.command()
@click.argument("spec")
@click.argument("properties", required=False)
@click.option(
    "--vary",
    metavar="PATH",
    multiple=True,
    help="Only the numbers at or below this path, or traffic. May be repeated.  [default: all]",
)
@click.option(
    "--measure",
    metavar="[CLASS:]MEASURE[@LEVEL]",
    help="What the effects are on.  [default: the first measure, at each level]",
)
@click.option(
    "--change",
    default="10%",
    metavar="P%",
    help="Also compute each parameter so much larger, or smaller if negative.  [default: 10%]",
)
@run_options
@format_option("table", "json", "csv")
@out_option("the plot")
@click.option("--plot", is_flag=True, help="Also draw the bars, as NAME_sensitivity.png and .svg.")
@click.option("--quiet", is_flag=True, help="Show no progress or notices. Warnings remain.")
def sensitivity(
    spec: str,
    vary: tuple[str, ...],
    measure: str | None,
    change: str,
    threads: int | None,
    output_format: str,
    out: Path,
    plot: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Rank the parameters by their effect on a measure.

    A real parameter gets its elasticity, and a count the factor that one more brings.
    """
    from rare_sim import api
    from rare_sim.report.effects import effects_as_csv, effects_as_json, print_effects
    from rare_sim.report.terminal import Console

    experiment = load(spec, parse_overrides(**given), quiet=quiet, needs_levels=not measure)
    with showing_progress(experiment.name, quiet) as progress:
        effects = api.sensitivity(
            experiment, vary, measure=measure, change=change, threads=threads, progress=progress
        )
    if output_format == "table":
        print_effects(effects, Console())
    else:
        click.echo(
            (effects_as_json if output_format == "json" else effects_as_csv)(effects), nl=False
        )
    if plot:
        from rare_sim.report.effect_plots import draw_effects
        from rare_sim.report.plots import rendered

        pictures = rendered(lambda: draw_effects(effects))
        stem = out / f"{experiment.name}_sensitivity"
        out.mkdir(parents=True, exist_ok=True)
        write_atomically({Path(f"{stem}{suffix}"): data for suffix, data in pictures.items()})
        if not quiet:
            click.echo(one_line(f"Drew {stem}{' and '.join(pictures)}"), err=True)
