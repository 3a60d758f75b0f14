"""Rare events in queues: `load` a spec, then `run` it, `size` it or find its `sensitivity`.

`split` takes a simulator of your own instead of a spec.
The names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rare_sim.errors import SpecError, SpecWarning
from rare_sim.version import __version__

if TYPE_CHECKING:
    from rare_sim.api import fit, load, run, sensitivity, size, split, tilt
    from rare_sim.experiment import Experiment
    from rare_sim.results.effects import SensitivityResult
    from rare_sim.results.fits import FitResult
    from rare_sim.results.rows import Result, Row
    from rare_sim.results.sizes import ScheduleResult, SizeResult
    from rare_sim.results.tilts import TiltResult

__all__ = [
    "Experiment",
    "FitResult",
    "Result",
    "Row",
    "ScheduleResult",
    "SensitivityResult",
    "SizeResult",
    "SpecError",
    "SpecWarning",
    "TiltResult",
    "__version__",
    "fit",
    "load",
    "run",
    "sensitivity",
    "size",
    "split",
    "tilt",
]

_HOMES = {
    "fit": "api",
    "FitResult": "results.fits",
    "load": "api",
    "run": "api",
    "sensitivity": "api",
    "size": "api",
    "split": "api",
    "tilt": "api",
    "Experiment": "experiment",
    "Result": "results.rows",
    "Row": "results.rows",
    "ScheduleResult": "results.sizes",
    "SensitivityResult": "results.effects",
    "SizeResult": "results.sizes",
    "TiltResult": "results.tilts",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rare_sim' has no attribute {name!r}")
    return getattr(import_module(f"rare_sim.{_HOMES[name]}"), name)
