"""The registry: every model that a spec can name, and the folder that is imported for it."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rare_sim.models.contract import Family

FOLDERS = {
    "fluid": "modulated",
    "mmpp": "modulated",
    "tandem": "jackson",
    "network": "jackson",
    "performability": "performability",
    "gaussian": "gaussian",
    "finite_source": "finite_source",
    "queue": "queue",
    "markov": "markov",
    "prism": "markov",
    "jani": "markov",
}


def family(name: str) -> "Family":
    found: Family = getattr(import_module(f"{__name__}.{FOLDERS[name]}.methods"), name.upper())
    return found
