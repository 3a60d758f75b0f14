"""What several commands share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from rare_sim.errors import SpecError

Command = TypeVar("Command", bound=Callable[..., Any])

set_option = click.option(
    "--set",
    "settings",
    metavar="PATH=VALUE",
    multiple=True,
    help="Override a key of the spec, such as parameters.server.rate=80. May be repeated.",
)


def format_option(*formats: str) -> Callable[[Command], Command]:
    """The first format is the default."""
    choice = click.Choice(formats, case_sensitive=False)
    text = f"What to print.  [default: {formats[0]}]"
    return click.option("--format", "output_format", type=choice, default=formats[0], help=text)


def parse_value(text: str, option: str) -> Any:
    """An option's value, read as it would be in a spec."""
    from rare_sim.spec.reader import parse

    return parse(text, option).data


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    overrides = {}
    for setting in settings:
        path, sign, text = setting.partition("=")
        if not sign or not path.strip():
            raise SpecError(f"--set {setting}: write PATH=VALUE, like parameters.server.rate=80")
        overrides[path.strip()] = parse_value(text, f"--set {setting}")
    return overrides
