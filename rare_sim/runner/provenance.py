"""The software that computes the numbers."""

import functools
import platform
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from rare_sim.version import __version__, source_digest


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: _version(name) for name in ("numpy", "scipy", "numba")}
    own = {"rare-sim": __version__, "source": source_digest()}
    return own | {"python": platform.python_version()} | libraries


def _version(library: str) -> str:
    """From the name of the folder beside it, since importing it or `metadata` takes long."""
    found = find_spec(library)
    site = Path(found.origin).parents[1] if found and found.origin else None
    if site and len(records := list(site.glob(f"{library}-*.dist-info"))) == 1:
        return records[0].stem.removeprefix(f"{library}-")
    from importlib import metadata

    return metadata.version(library)


def differences(others: Mapping[str, str]) -> str:
    """Those of some other versions that are not this run's, in words."""
    return ", ".join(
        f"{name} {other}" for name, other in others.items() if other != versions().get(name)
    )
