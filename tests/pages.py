"""The files and the commands that a page of the manual shows."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def follow(page, cli):
    """Saves its files and runs its commands. Yields each with what it shows and what it printed."""
    text = page.read_text(encoding="utf-8")
    for name, content in re.findall(r'```\w+ title="(.*)"\n((?s:.*?))```', text):
        Path(name).write_text(content, encoding="utf-8")
    steps = re.findall(r"^\$ rare-sim (.*)\n((?:(?!\$|```).*\n)*)", text, re.MULTILINE)
    assert len(steps) == text.count("$ rare-sim")
    for line, shown in steps:
        command, _, file = line.partition(" > ")
        outcome = cli(*shlex.split(command))
        if file:
            Path(file).write_text(outcome.stdout, encoding="utf-8")
        yield line, shown, outcome
