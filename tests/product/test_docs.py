import json
import re
import shlex
from pathlib import Path

import pytest

import rare_sim
from rare_sim.spec.reader import parse

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("text", [block for block in blocks("yaml") if "model:" in block], ids=len)
def test_specs_run(text):
    assert {row.status for row in rare_sim.run(parse(text, "").data | {"seed": 1}).rows} == {"ok"}


def test_the_python_example_runs(capsys):
    (code,) = blocks("python")
    exec(code, {})
    assert "off to on" in capsys.readouterr().out


def test_the_readme_shows_the_real_table(cli):
    printed = cli("run", "fluid_breakdown").stdout.splitlines()
    assert set(blocks("text")[0].splitlines()) <= set(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("results/papers/*.json")), ids=lambda p: p.stem)
def test_the_papers_tables_come_from_todays_specs(path):
    recorded = json.loads(path.read_text(encoding="utf-8"))
    assert recorded["complete"], "run make papers"
    assert rare_sim.load(path).resolved == rare_sim.load(path.stem).resolved, "run make papers"


def test_the_tutorial_runs_and_prints_what_it_shows(cli):
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    steps = re.findall(
        r"^\$ rare-sim (.*)\n((?:(?!\$|```).*\n)*)", text.replace("\\\n", ""), re.MULTILINE
    )
    assert len(steps) == text.count("$ rare-sim") > 5
    for command, shown in steps:
        command, _, file = command.partition(" > ")
        outcome = cli(*shlex.split(command))
        assert outcome.exit_code == 0
        if file:
            Path(file).write_text(outcome.stdout, encoding="utf-8")
        printed = {" ".join(line.split()) for line in outcome.output.splitlines()}
        assert {" ".join(line.split()) for line in shown.splitlines()} - {"...", ""} <= printed
