"""The software that computes the numbers."""

import functools
import platform
from importlib.metadata import version

from rare_sim.version import __version__


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    return {"rare-sim": __version__, "python": platform.python_version(), **libraries}
