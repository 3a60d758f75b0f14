"""Compiled kernels on disk. Whatever goes wrong with a file costs only a recompile.

numba's own cache misses edits to a helper in another file, trusts a damaged file, and keeps an
index that two processes can corrupt. Here a kernel is one checksummed file, replaced atomically.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, event, serialize

from rare_sim.atomic import write_atomically
from rare_sim.cancellation import discount
from rare_sim.version import PACKAGE, source_digest

_CHECKSUM_BYTES = 32


def cached_dispatcher(
    function: Callable[..., Any], options: Mapping[str, Any]
) -> Callable[..., Any]:
    dispatcher = numba.njit(nogil=True, **options)(function)
    if folder := cache_folder():
        dispatcher._cache = _Cache(folder, f"{function.__module__}.{function.__qualname__}")
    compiled: Callable[..., Any] = dispatcher
    return compiled


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code, or None to compile in every process."""
    name = f"kernels-{source_digest()}"
    beside_source = PACKAGE / "__pycache__"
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


class _Cache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        payload = serialize.dumps(result._reduce())
        content = hashlib.sha256(payload).digest() + payload
        with contextlib.suppress(OSError):
            write_atomically({self._path(signature, result.target_context): content})

    def _path(self, signature: Any, context: Any) -> Path:
        key = signature, context.codegen().magic_tuple(), numba.__version__, np.__version__
        digest = hashlib.sha256(f"{key}{sys.version}".encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{digest}.nbc"


class _CompileTimer(event.Listener, threading.local):  # type: ignore[misc]
    """Keeps compiling, and waiting for another thread's, out of a row's time.

    The garbage collector rests meanwhile: it would take a tenth of the time, and find little.
    """

    depth = 0

    def on_start(self, _: Any) -> None:
        if not self.depth:
            self._started, self._collects = time.monotonic(), gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        if self.depth == 1:
            discount(time.monotonic() - self._started)
            if self._collects:
                gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compiler_lock", _CompileTimer())
