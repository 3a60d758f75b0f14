"""Compilation: lazy, without the GIL, and cached once for each install."""

import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_setting_cache = threading.Lock()
_PACKAGE = Path(__file__).parents[1]
# Kernels allocate nothing, so numba's reference counting, which blocks vectorisation, is off.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call from Python."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    if folder := _cache_folder():
        # The setting is global, and the caller's own numba code must keep its cache.
        with _setting_cache:
            previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                compiled.enable_caching()
            finally:
                numba.config.CACHE_DIR = previous
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Let kernels call `function`, which is compiled into them."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def inlined_sum(function: Function) -> Function:
    """Like `inlined`, but additions may be reordered, which lets a sum vectorise."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return cast(Function, register_jitable(forceinline=True, **options)(function))


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable place for compiled code, or None to compile in every process."""
    name = f"kernels-{_source_digest()}"
    beside_source = _PACKAGE / "__pycache__"
    places = [beside_source]
    if numba.config.CACHE_DIR:
        places.insert(0, Path(numba.config.CACHE_DIR))
    with contextlib.suppress(RuntimeError):  # no home directory
        places.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rare-sim")
    for place in places:
        try:
            (place / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place / name).close()
        except OSError:
            continue
        if place == beside_source:
            for outdated in set(place.glob("kernels-*")) - {place / name}:
                shutil.rmtree(outdated, ignore_errors=True)
        return place / name
    return None


def _source_digest() -> str:
    """A hash of all source: numba itself misses edits to a helper or constant in another file."""
    source = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(source).hexdigest()[:16]
