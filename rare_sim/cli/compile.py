"""`rare-sim compile`."""

from collections.abc import Sequence
from pathlib import Path

import click

from rare_sim.errors import SpecError
from rare_sim.version import PACKAGE

_EXERCISES = Path(__file__).with_name("exercises.yaml")
_BRIEF = {"seed": 1, "replications": 2, "relative_error": None, "max_seconds": 10}


@click.command("compile")
@click.argument("names", metavar="[MODEL]...", nargs=-1)
def compile_kernels(names: Sequence[str]) -> None:
    """Compile ahead of time, so that no run has to wait for it.

    This suits a container's image or a cluster's nodes. The code is for this kind of processor. It
    goes to NUMBA_CACHE_DIR if that is set. Name some models to compile only what they need.
    """
    import compileall

    from rare_sim.api import sensitivity
    from rare_sim.models import registry
    from rare_sim.models.validation.section import suggestion
    from rare_sim.numerics.jit import uses_plain_numba
    from rare_sim.numerics.kernel_cache import cache_folder
    from rare_sim.runner.study import run_experiment
    from rare_sim.spec.loading import load_experiment
    from rare_sim.spec.reader import parse

    for name in names:
        if name not in registry.FOLDERS:
            raise SpecError(f"there is no model {name!r}; {suggestion(name, registry.FOLDERS)}")
    folder = cache_folder()
    if not folder:
        raise OSError("there is no folder for compiled code; set NUMBA_CACHE_DIR to a writable one")
    compileall.compile_dir(PACKAGE, quiet=2)
    exercises = parse(_EXERCISES.read_text(encoding="utf-8"), _EXERCISES.name).data
    for family in dict.fromkeys(registry.FOLDERS[name] for name in names or registry.FOLDERS):
        served = ", ".join(name for name in registry.FOLDERS if registry.FOLDERS[name] == family)
        click.echo(f"Compiling for {served}", err=True)
        for exercise in exercises[family]:
            overrides = _BRIEF | exercise["set"]
            experiment = load_experiment(exercise["spec"], overrides)
            if "vary" in exercise:
                sensitivity(experiment, exercise["vary"], change=None, threads=1)
            for row in run_experiment(experiment, threads=1).rows:
                if row.note.startswith("failed"):
                    raise ArithmeticError(f"compiling for {served} {row.note}")
    if uses_plain_numba():
        click.echo("The kernels are in numba's own cache")
    else:
        click.echo(f"{len(list(folder.glob('*.kernel')))} kernels are in {folder}")
