"""The `rare-sim` command. Heavy imports happen inside the commands."""

import atexit
import gc
import os
import sys
import threading
from typing import Any

import click

from rare_sim.cli.compile import compile_kernels
from rare_sim.cli.fit import fit
from rare_sim.cli.inspect import check, examples, schema, tilt
from rare_sim.cli.run import run
from rare_sim.cli.sensitivity import sensitivity
from rare_sim.cli.size import size
from rare_sim.cli.streams import guard_streams
from rare_sim.cli.words import rejoined
from rare_sim.errors import ModelFault, SpecError
from rare_sim.report.text import one_line
from rare_sim.version import __version__

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class _Commands(click.Group):
    """Turns every expected failure into one message and an exit status."""

    def main(self, *arguments: Any, **keywords: Any) -> Any:
        outlet = guard_streams()
        try:
            return super().main(*arguments, **keywords)
        except SystemExit as end:
            sys.stdout.flush()
            if outlet and outlet.fault:
                click.echo(f"Error: standard output is incomplete: {outlet.fault}", err=True)
                raise SystemExit(end.code or 1) from None
            raise

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        return name, command, rejoined(rest)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (SpecError, ModelFault) as error:
            status = 2
            message = f"Error: {error}"
        except (ArithmeticError, MemoryError, OSError) as error:
            status = 1
            message = f"Error: {str(error) or 'out of memory'}"
        except KeyboardInterrupt:
            status = 130
            message = "Interrupted."
        click.echo(one_line(message), err=True)
        if status == 130 and threading.active_count() > 1:
            # Python would wait for a solver or a compiler that cannot be stopped.
            sys.stdout.flush()
            os._exit(status)
        raise click.exceptions.Exit(status)


@click.group(
    cls=_Commands,
    commands=[run, size, sensitivity, fit, tilt, check, examples, schema, compile_kernels],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="rare-sim")
def main() -> None:
    """How likely is an overflow or a long wait, even at 1e-50?

    Describe the queue in YAML, or start from an example: rare-sim run fluid_breakdown
    """
    # The solvers use one BLAS thread; idle ones would spin while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pydantic would search every installed package for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # Imports make many objects and no garbage. Collecting among them, on the way and again at
    # exit, would take a third of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
