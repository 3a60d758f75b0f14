"""`rare-sim size`."""

from typing import Any

import click

from rare_sim.cli.options import format_option, load, parse_overrides, run_options


@click.command()
@click.argument("spec")
@click.argument("properties", required=False)
@click.option(
    "--target",
    type=float,
    required=True,
    metavar="P",
    help="The most that the measure may be, such as 1e-9; for a lifetime, the least.",
)
@click.option(
    "--vary", metavar="PATH", help="Size this instead of the level, such as parameters.server.rate."
)
@click.option(
    "--whole/--real",
    default=None,
    help="Try whole numbers only, or any.  [default: whole for a count]",
)
@run_options
@format_option("table", "json")
def size(
    spec: str,
    target: float,
    vary: str | None,
    whole: bool | None,
    threads: int | None,
    output_format: str,
    **given: Any,
) -> None:
    """Find the buffer size or wait that meets a target.

    With --vary, find the least or the most that a parameter may be, such as the number of servers.
    """
    from rare_sim import api
    from rare_sim.report.sizes import print_sizes, sizes_as_json
    from rare_sim.report.terminal import Console

    is_varied = vary is not None
    experiment = load(spec, parse_overrides(**given), needs_levels=is_varied, will_vary=is_varied)
    sizes = api.size(experiment, target, vary=vary, whole=whole, threads=threads)
    if output_format == "json":
        click.echo(sizes_as_json(sizes), nl=False)
    else:
        print_sizes(sizes, Console())
