"""Object files on disk. Whatever goes wrong with a file costs only a recompile.

Each file is replaced atomically. It holds a checksum, one character for the type of the result,
and the code.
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
from rare_sim.numerics.fingerprint import fingerprint, record_fields
from rare_sim.version import PACKAGE, __version__

_CHECKSUM_BYTES = 32
_COMPILER_FILES = (
    "compiling.py",
    "intrinsics.py",
    "lowering.py",
    "machine.py",
    "numba_options.py",
    "object_backend.py",
    "references.py",
)


def cached_kernel(
    function: Callable[..., Any], kinds: tuple[Any, ...], make: Callable[[], machine.Code]
) -> machine.Code:
    """The code of `function` for arguments of these kinds, from the cache or else from `make`."""
    name = f"{function.__module__}.{function.__qualname__}-{_machine_key(str(kinds))}.kernel"
    return _cached(name, fingerprint(function) + record_fields(kinds), make)


def cached_assembly(text: str, most_files: int = 4096) -> machine.Code:
    """The code of a user's model, from LLVM's language. Models share a bounded number of files."""
    key = _machine_key(text)
    name = f"{int(key, 16) % most_files}.model"
    return _cached(name, key, lambda: machine.assembled(text))


def _machine_key(text: str) -> str:
    """A hash of the text, the processor, and the size of the header of this Python's objects."""
    key = hashlib.sha256(f"{text}{machine.identity()}{object.__basicsize__}".encode())
    return key.hexdigest()[:32]


def _cached(name: str, key: str, make: Callable[[], machine.Code]) -> machine.Code:
    for folder in _readable_folders():
        code = _read(folder / name, key)
        if code is not None:
            return code
    code = make()
    writable = cache_folder()
    if writable is not None:
        _write(writable / name, key, code)
    return code


def _read(path: Path, key: str) -> machine.Code | None:
    """None if the file is missing or damaged, or was written under another key."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    payload = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(key, payload):
        return None
    return machine.Code(content=payload[1:], result=payload[:1].decode().strip())


def _write(path: Path, key: str, code: machine.Code) -> None:
    payload = code.result.ljust(1).encode() + code.content
    with contextlib.suppress(OSError):
        write_atomically({path: _checksum(key, payload) + payload})


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


@functools.cache
def compiler_digest() -> str:
    """A hash of the release, and of the files that turn any kernel into machine code."""
    digest = hashlib.sha256(__version__.encode())
    for name in _COMPILER_FILES:
        digest.update(Path(__file__).with_name(name).read_bytes())
    return digest.hexdigest()[:16]


def cache_folder() -> Path | None:
    """The first writable place for compiled code, or None to compile in every process."""
    return _first_writable(_places())


def _readable_folders() -> tuple[Path, ...]:
    """The writable folder and the read-only ones before it, such as a container image's."""
    places = _places()
    writable = cache_folder()
    return places if writable is None else places[: places.index(writable) + 1]


def _places() -> tuple[Path, ...]:
    """The folders that may hold the cache, in order of preference."""
    places = []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.append(Path(chosen))
    places.append(PACKAGE / "__pycache__")
    with contextlib.suppress(RuntimeError):  # no home directory
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        places.append(Path(user_cache) / "rare-sim")
    return tuple(place / f"kernels-{compiler_digest()}" for place in places)


@functools.cache
def _first_writable(places: tuple[Path, ...]) -> Path | None:
    for folder in places:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if folder.is_relative_to(PACKAGE):  # elsewhere, other installations may use the others
            for outdated in set(folder.parent.glob("kernels-*")) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
        return folder
    return None
