"""What several commands share."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from rare_sim.errors import SpecError
from rare_sim.report.text import one_line

if TYPE_CHECKING:
    from rare_sim.experiment import Experiment

Command = TypeVar("Command", bound=Callable[..., Any])

set_option = click.option(
    "--set",
    "settings",
    metavar="PATH=VALUE",
    multiple=True,
    help="Override a key of the spec, such as parameters.server.rate=80. May be repeated.",
)
_const_option = click.option(
    "--const",
    "constants",
    metavar="NAME=VALUE,...",
    multiple=True,
    help="Give constants their values, such as N=16,T=2000. N=2:2:10 sweeps from 2 to 10 by 2.",
)


def set_options(command: Command) -> Command:
    return set_option(_const_option(command))


_RUN_OPTIONS = [
    set_options,
    click.option(
        "--method",
        "methods",
        metavar="NAME",
        multiple=True,
        help="The methods to use, such as exact or is,exact; check lists those on offer.",
    ),
    click.option(
        "--levels",
        metavar="LIST",
        help="Buffer sizes or waits, such as 5,10,20 or '{from: 5, to: 80, factor: 2}'.",
    ),
    click.option(
        "--replications", metavar="N", help="How many paths to simulate for each row, such as 1e6."
    ),
    click.option("--seed", metavar="N", help="The same seed gives the same numbers."),
    click.option(
        "--threads",
        type=click.IntRange(1, 4096),
        metavar="N",
        help="How many workers to use.  [default: all cores]",
    ),
]


def run_options(command: Command) -> Command:
    """The options of the commands that compute a measure."""
    for option in reversed(_RUN_OPTIONS):
        command = option(command)
    return command


def format_option(*formats: str) -> Callable[[Command], Command]:
    """The first format is the default."""
    choice = click.Choice(formats, case_sensitive=False)
    text = f"What to print.  [default: {formats[0]}]"
    return click.option("--format", "output_format", type=choice, default=formats[0], help=text)


def out_option(contents: str) -> Callable[[Command], Command]:
    folder = click.Path(file_okay=False, path_type=Path)
    text = f"The folder for {contents}.  [default: results]"
    return click.option("--out", type=folder, default="results", help=text)


def load(
    spec: str | Mapping[str, Any],
    overrides: Mapping[str, Any],
    *,
    quiet: bool = False,
    **needs: bool,
) -> "Experiment":
    """Read a spec, and print its notices and warnings."""
    from rare_sim.spec.loading import load_experiment

    experiment = load_experiment(spec, overrides, **needs)
    if not quiet:
        for notice in experiment.notices():
            click.echo(one_line(notice), err=True)
    for warning in experiment.warnings:
        warn(warning)
    return experiment


def warn(text: str) -> None:
    click.echo(one_line(f"Warning: {text}"), err=True)


def parse_value(text: str, option: str) -> Any:
    """An option's value, read as it would be in a spec."""
    from rare_sim.spec.reader import parse

    return parse(text, option).data


def with_properties(arguments: Sequence[str]) -> list[tuple[str, dict[str, Any]]]:
    """Each spec with its overrides: a file of properties belongs to the PRISM model before it."""
    from rare_sim.spec.sources import PROPERTY_SUFFIXES

    specs: list[tuple[str, dict[str, Any]]] = []
    for argument in arguments:
        if not argument.lower().endswith(PROPERTY_SUFFIXES):
            specs.append((argument, {}))
        elif specs and not specs[-1][1]:
            specs[-1][1]["parameters.properties"] = argument
        else:
            raise SpecError(f"{argument}: these properties have no model; name it before them")
    return specs


def parse_settings(
    settings: Sequence[str], constants: Sequence[str] = (), properties: str | None = None
) -> dict[str, Any]:
    overrides: dict[str, Any] = {"parameters.properties": properties} if properties else {}
    for entry in filter(str.strip, ",".join(constants).split(",")):
        name, _, text = entry.partition("=")
        values = [parse_value(part, f"--const {entry}") for part in text.split(":") if part.strip()]
        if not name.strip().isidentifier() or not 0 < len(values) <= 3:
            raise SpecError(f"--const {entry}: write NAME=VALUE, like N=16,T=2000")
        path = f"parameters.constants.{name.strip()}"
        if len(values) == 1:
            overrides[path] = values[0]
        else:
            step = values[1] if len(values) == 3 else 1
            span = {"from": values[0], "to": values[-1], "step": step}
            overrides.setdefault("sweep", {})[path] = span
    for setting in settings:
        path, sign, text = setting.partition("=")
        if not sign or not path.strip():
            raise SpecError(f"--set {setting}: write PATH=VALUE, like parameters.server.rate=80")
        overrides[path.strip()] = parse_value(text, f"--set {setting}")
    return overrides


def parse_overrides(
    settings: Sequence[str],
    constants: Sequence[str],
    methods: Sequence[str],
    properties: str | None = None,
    **texts: str | None,
) -> dict[str, Any]:
    """The overrides of a spec, by dotted path, that the `run_options` ask for."""
    levels = texts["levels"]
    if levels is not None and not levels.lstrip().startswith(("[", "{")):
        texts["levels"] = f"[{levels}]"
    given = {key: text for key, text in texts.items() if text is not None}
    overrides = {key: parse_value(text, f"--{key}") for key, text in given.items()}
    if methods:
        overrides["methods"] = ",".join(methods).replace(",", " ").split()
    return parse_settings(settings, constants, properties) | overrides
