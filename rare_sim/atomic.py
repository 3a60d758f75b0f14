"""Write files without ever leaving half of one."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path


def write_atomically(contents: Mapping[Path, bytes]) -> None:
    """All are written in full before any replaces an earlier file."""
    token = secrets.token_hex(4)  # process numbers repeat between machines that share a folder
    drafts = {path: path.with_name(f".{path.name}.{token}.tmp") for path in contents}
    try:
        for path, draft in drafts.items():
            with draft.open("wb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
