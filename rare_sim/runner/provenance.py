"""The software that computes the numbers."""

import functools
import platform
import re
from collections.abc import Mapping
from importlib.metadata import distribution

from rare_sim.version import __version__, source_digest


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: _version(name) for name in ("numpy", "scipy", "numba")}
    own = {"rare-sim": __version__, "source": source_digest()}
    return own | {"python": platform.python_version()} | libraries


def _version(library: str) -> str:
    """Parsing the whole of its metadata, with its licence, would take 10 ms."""
    installed = distribution(library)
    line = re.search(r"^Version: (\S+)", installed.read_text("METADATA") or "", re.MULTILINE)
    return line[1] if line else installed.version


def differences(others: Mapping[str, str]) -> str:
    """Those of some other versions that are not this run's, in words."""
    return ", ".join(
        f"{name} {other}" for name, other in others.items() if other != versions().get(name)
    )
