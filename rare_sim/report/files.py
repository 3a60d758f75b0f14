"""A result's files."""

import json
from pathlib import Path

from rare_sim.atomic import write_atomically
from rare_sim.report.documents import as_markdown
from rare_sim.report.records import as_csv, as_json
from rare_sim.results.rows import Result

SUFFIXES = (".csv", ".md", ".json")


def write_files(result: Result, folder: Path) -> Path:
    """Write the files and return their stem. An incomplete result never replaces a whole one."""
    folder.mkdir(parents=True, exist_ok=True)
    stem = folder / result.name
    aside = folder / f"{result.name}.partial"
    if not result.is_complete and _is_worth_keeping(stem):
        stem = aside
    texts = as_csv([result]), as_markdown(result), as_json([result])
    contents = dict(zip(SUFFIXES, map(str.encode, texts), strict=True))
    write_atomically({Path(f"{stem}{suffix}"): content for suffix, content in contents.items()})
    if result.is_complete and not _is_worth_keeping(aside):
        for suffix in SUFFIXES:
            Path(f"{aside}{suffix}").unlink(missing_ok=True)
    return stem


def _is_worth_keeping(stem: Path) -> bool:
    """Whether files with this stem exist, other than those of an incomplete result."""
    try:
        return json.loads(Path(f"{stem}.json").read_bytes())["complete"] is not False
    except (OSError, ValueError, KeyError, TypeError):
        return any(Path(f"{stem}{suffix}").exists() for suffix in SUFFIXES)
