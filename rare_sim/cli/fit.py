"""`rare-sim fit`."""

from collections.abc import Sequence
from pathlib import Path

import click

from rare_sim.atomic import write_atomically
from rare_sim.cli.options import format_option, load, out_option, parse_settings, set_option, warn
from rare_sim.report.text import one_line


@click.command()
@click.argument("spec")
@set_option
@format_option("yaml", "json")
@click.option("--plot", is_flag=True, help="Also draw NAME_fit.png and NAME_fit.svg.")
@out_option("the pictures")
def fit(spec: str, settings: Sequence[str], output_format: str, plot: bool, out: Path) -> None:
    """Fit a process to a log's arrivals.

    Prints the spec with that process in place of the log, and compares its waits with the replay's.
    Given a log in place of SPEC, it finds the likely columns and prints a first spec for them.
    """
    from rare_sim.report.fits import draw_fit, fit_comments
    from rare_sim.report.records import to_json
    from rare_sim.runner.fits import find_fit, fit_first_spec
    from rare_sim.spec.first_spec import first_spec
    from rare_sim.spec.reader import as_yaml

    overrides = parse_settings(settings)
    if first := first_spec(spec):
        click.echo(one_line(" ".join(first.choices)), err=True)
        found = fit_first_spec(load(first.spec, overrides, will_run=False), first.choices)
    else:
        found = find_fit(load(spec, overrides, will_run=False))
    if output_format == "json":
        keys = "name", "states", "doubt", "advice", "percentiles", "spec"
        click.echo(to_json([{key: getattr(found, key) for key in keys}]), nl=False)
    else:
        click.echo(as_yaml(dict(found.spec)) + "\n" + fit_comments(found), nl=False)
    if found.doubt:
        warn(f"{found.name}: unreliable: {found.doubt}")
    if plot:
        from rare_sim.report.plots import rendered

        out.mkdir(parents=True, exist_ok=True)
        stem = out / f"{found.name}_fit"
        pictures = rendered(lambda: draw_fit(found))
        write_atomically({Path(f"{stem}{suffix}"): data for suffix, data in pictures.items()})
        click.echo(one_line(f"Drew {stem}.png and .svg"), err=True)
