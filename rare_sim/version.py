"""Which rare-sim this is."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.2.0"

PACKAGE = Path(__file__).parent


@functools.cache
def source_digest() -> str:
    """A hash of all source, which tells apart two copies that have the same version number."""
    paths = sorted(PACKAGE.rglob("*.py"), key=lambda path: path.parts)
    source = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(source).hexdigest()[:16]
