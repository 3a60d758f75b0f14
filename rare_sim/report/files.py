"""Write a result's files, never leaving half of one."""

import os
from collections.abc import Mapping
from pathlib import Path

from rare_sim.report.documents import as_markdown
from rare_sim.report.records import as_csv, as_json
from rare_sim.results import Result

SUFFIXES = (".csv", ".md", ".json")


def write_files(result: Result, folder: Path, pictures: Mapping[str, bytes]) -> None:
    """All are written in full before any replaces an earlier file."""
    folder.mkdir(parents=True, exist_ok=True)
    texts = as_csv([result]), as_markdown(result), as_json([result])
    contents = dict(zip(SUFFIXES, map(str.encode, texts), strict=True)) | dict(pictures)
    drafts = [folder / f".{result.name}{suffix}.{os.getpid()}.tmp" for suffix in contents]
    try:
        for draft, content in zip(drafts, contents.values(), strict=True):
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for draft, suffix in zip(drafts, contents, strict=True):
            draft.replace(folder / f"{result.name}{suffix}")
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
