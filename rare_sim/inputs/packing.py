"""A file's bytes, unpacked if it is compressed. One that unpacks to too much is refused."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from rare_sim.inputs.recording import TableError

if TYPE_CHECKING:
    from zipfile import ZipFile

ZIP = b"PK\x03\x04"
ALWAYS_UNPACKED = 64_000_000  # bytes
MOST_RATIO = 200  # logs shrink 10 to 50 times
MOST_UNPACKED = 20_000_000_000
_MOST_IN_MEMORY = 2**26
_CHUNK = 2**22
_PARTS_OF_WORKBOOKS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}

_Opener = Callable[[IO[bytes]], Any]


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The contents, in a file that can be read many times."""
    with path.open("rb") as file:
        opener = _opener(file, path.name)
        file.seek(0)
        if not opener:
            yield file
            return
        with tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY) as copy:
            for chunk in _chunks(file, opener, path.name):
                copy.write(chunk)
                check_size(path.name, copy.tell(), file.tell())
            copy.seek(0)
            yield copy


def check_size(title: str, size: int, packed_size: int) -> None:
    if size > MOST_UNPACKED:
        limit = f"{MOST_UNPACKED // 10**9} GB"
        raise TableError(f"{title} unpacks to over the limit of {limit}; give a shorter stretch")
    if size > max(ALWAYS_UNPACKED, MOST_RATIO * packed_size):
        raise TableError(
            f"{title} unpacks to over {ALWAYS_UNPACKED // 10**6} MB and over {MOST_RATIO} times "
            "its size, which is the limit; if you trust it, save it without compression"
        )


@contextlib.contextmanager
def damage_reported(title: str) -> Iterator[None]:
    """Around a library's reading. Each has its own errors; a Rust panic is no Exception."""
    try:
        yield
    except (TableError, MemoryError, ImportError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        reason = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise TableError(f"{title} is damaged ({reason}); save it again") from None


def _chunks(file: IO[bytes], opener: _Opener, title: str) -> Iterator[bytes]:
    with damage_reported(title):
        stream = opener(file)
        while chunk := stream.read(_CHUNK):
            yield chunk


def _opener(file: IO[bytes], title: str) -> _Opener | None:
    """By the first bytes, whatever the file is named."""
    start = file.read(10)
    if start.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.open
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        import bz2

        return bz2.open
    if start.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open
    if start.startswith((b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18")):
        import pyarrow

        codec = "zstd" if start[0] == 0x28 else "lz4"
        return lambda packed: pyarrow.CompressedInputStream(packed, codec)
    if start.startswith(ZIP):
        import zipfile

        with damage_reported(title):
            archive = zipfile.ZipFile(file)
        if _PARTS_OF_WORKBOOKS.isdisjoint(archive.namelist()):
            member = _only_member(archive, title)
            return lambda _: archive.open(member)
    return None


def _only_member(archive: "ZipFile", title: str) -> str:
    members = [one for one in archive.infolist() if not one.filename.endswith("/")]
    members = [one for one in members if not _is_from_the_system(one.filename)]
    if len(members) != 1:
        names = ", ".join(one.filename for one in members[:10]) or "nothing"
        raise TableError(f"{title} holds {names}; unpack it, and give one file")
    if members[0].flag_bits & 1:
        raise TableError(f"{title} needs a password; unpack it, and give the file in it")
    return members[0].filename


def _is_from_the_system(name: str) -> bool:
    return name.startswith("__MACOSX/") or name.endswith((".DS_Store", "Thumbs.db"))
