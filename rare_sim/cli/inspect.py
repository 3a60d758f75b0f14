"""The commands that look at a spec without running it."""

import json
import math
from typing import TYPE_CHECKING, Any

import click

from rare_sim.cli.options import format_option, load, parse_settings, set_options
from rare_sim.errors import SpecError
from rare_sim.report.text import one_line, variant_label

if TYPE_CHECKING:
    from rare_sim.experiment import Variant

_MOST_VARIANTS_SHOWN = 20


@click.command()
@click.argument("spec", required=False)
@set_options
@click.option(
    "--route",
    metavar="NAME",
    help="How to find the tilt: bandwidth or power for fluid and mmpp; formula or cost for tandem.",
)
@format_option("table", "json")
def tilt(spec: str | None, route: str | None, output_format: str, **given: Any) -> None:
    """Show the decay rate, and how overflow comes about.

    The tilted rates are those that the queue seems to have on its way to overflow.

    Without SPEC, show the decay rates of the bundled papers.
    """
    from rare_sim.report.terminal import Console
    from rare_sim.report.tilts import print_decay_rates, print_tilts, tilts_as_json
    from rare_sim.runner.tilts import find_tilts
    from rare_sim.spec.examples import bundled
    from rare_sim.spec.loading import load_experiment

    overrides = parse_settings(**given)
    if spec:
        experiments = [load(spec, overrides, will_run=False)]
    else:
        papers = [path for path in bundled().values() if load_experiment(path, {}).published_source]
        experiments = [load_experiment(path, overrides) for path in papers]
    tilts = [found for experiment in experiments for found in find_tilts(experiment, route)]
    if output_format == "json":
        click.echo(tilts_as_json(tilts), nl=False)
    elif spec:
        print_tilts(tilts, Console())
    else:
        print_decay_rates(tilts, Console())


@click.command()
@click.argument("spec")
@click.argument("properties", required=False)
@set_options
@format_option("yaml", "json")
def check(spec: str, output_format: str, **given: Any) -> None:
    """Validate a spec; show it resolved, with its load and methods."""
    from rare_sim.report.records import to_json
    from rare_sim.spec.reader import as_yaml

    experiment = load(spec, parse_settings(**given))
    summaries = (_summary(variant) for variant in experiment.variants)
    if output_format == "json":
        click.echo(
            to_json([{**summary, "spec": experiment.resolved} for summary in summaries]), nl=False
        )
        return
    click.echo(as_yaml(dict(experiment.resolved)))
    # As comments, so that the output is itself a spec.
    for variant, summary in zip(
        experiment.variants[:_MOST_VARIANTS_SHOWN], summaries, strict=False
    ):
        if label := variant_label(variant.case, variant.point):
            click.echo(f"# {label}")
        indent = "#   " if label else "# "
        if summary["load"] is not None:
            click.echo(f"{indent}load: {summary['load']:.6g}")
        for line in summary.get("details", []):
            click.echo(f"{indent}{one_line(line)}")
        click.echo(
            f"{indent}methods: {', '.join(summary['methods'])}; auto picks {summary['auto']}"
        )
    more = len(experiment.variants) - _MOST_VARIANTS_SHOWN
    if more > 0:
        click.echo(f"# and {more:,} more valid points")


def _summary(variant: "Variant") -> dict[str, Any]:
    from rare_sim.models.interface.choice import first_choice

    model = variant.build()
    family = variant.family
    measure = variant.measures[0]
    details = family.describe(model)
    return {
        "case": variant.case,
        **variant.point,
        "load": None if math.isnan(model.load) else model.load,
        **({"details": details} if details else {}),
        "methods": [m.name for m in family.table if not (m.objection and m.objection(model))],
        "auto": first_choice(family, model, measure, max(variant.keys_of(measure))).name,
    }


@click.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the bundled specs, or print one."""
    from rare_sim.models.validation.section import suggestion
    from rare_sim.spec.examples import bundled
    from rare_sim.spec.reader import parse

    texts = {key: path.read_text(encoding="utf-8") for key, path in bundled().items()}
    if name is None:
        for key, text in texts.items():
            click.echo(f"{key:{max(map(len, texts))}}  {parse(text, key).data['description']}")
    elif (key := name.removesuffix(".yaml")) in texts:
        click.echo(texts[key], nl=False)
    else:
        raise SpecError(f"there is no example {name!r}; {suggestion(name, texts)}")


@click.command()
def schema() -> None:
    """Print the JSON Schema of a spec, for editors."""
    from rare_sim.spec.schema import json_schema

    click.echo(json.dumps(json_schema(), indent=2))
