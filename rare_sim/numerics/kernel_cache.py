"""Compiled kernels on disk. Whatever goes wrong with a file costs only a recompile.

numba's own cache needs numba to load, misses edits to a helper in another file, and trusts a
damaged file. Here a kernel is one checksummed file, replaced atomically.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rare_sim.atomic import write_atomically
from rare_sim.numerics import machine
from rare_sim.version import PACKAGE, source_digest

_CHECKSUM_BYTES = 32


def cached_code(function: Callable[..., Any], kinds: tuple[Any, ...]) -> machine.Code:
    key = hashlib.sha256(f"{kinds}{machine.identity()}{object.__basicsize__}".encode())
    name = f"{function.__module__}.{function.__qualname__}-{key.hexdigest()[:16]}.kernel"
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return machine.Code(payload[1:], payload[:1].decode().strip())
    from rare_sim.numerics.compiling import compiled

    code = compiled(function, kinds)
    payload = f"{code.result:1}".encode() + code.content
    if writable := cache_folder():
        with contextlib.suppress(OSError):
            write_atomically({writable / name: hashlib.sha256(payload).digest() + payload})
    return code


def _folders() -> list[Path]:
    """Each is read, even if it cannot be written, as in a container's image."""
    places = [PACKAGE / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # no home directory
        places.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rare-sim")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        nearest = next(folder for folder in Path(chosen, "_").absolute().parents if folder.exists())
        places = [Path(chosen), *places * (not os.access(nearest, os.W_OK))]
    return [place / f"kernels-{source_digest()}" for place in places]


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code, or None to compile in every process."""
    for folder in _folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if folder.is_relative_to(PACKAGE):
            for outdated in set(folder.parent.glob("kernels-*")) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
        return folder
    return None
