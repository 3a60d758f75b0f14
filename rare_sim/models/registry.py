"""Every model that a spec can name, and the folder that is imported for it."""

import copyreg
import functools
from dataclasses import replace
from importlib import import_module

from rare_sim.models.interface.contract import Family

FOLDERS = {
    "fluid": "modulated",
    "mmpp": "modulated",
    "tandem": "jackson",
    "network": "jackson",
    "performability": "performability",
    "gaussian": "gaussian",
    "finite_source": "finite_source",
    "queue": "queue",
    "stations": "queue",
    "markov": "markov",
    "prism": "markov",
    "jani": "markov",
}


@functools.cache
def family(name: str) -> Family:
    """The record that the folder's `methods.py` holds under this name in capitals."""
    found: Family = getattr(import_module(f"rare_sim.models.{FOLDERS[name]}.methods"), name.upper())
    if found.borrows:
        borrowed = functools.partial(family, found.borrows)
        return replace(found, build=functools.partial(found.build, borrowed=borrowed))
    return found


# A family holds functions that cannot be pickled, so another process looks it up by its name.
copyreg.pickle(Family, lambda one: (family, (one.name,)))
