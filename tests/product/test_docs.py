import json
import re

import pytest
from click.testing import CliRunner
from helpers import slow
from pages import PAGES, ROOT, follow

import rare_sim
from rare_sim.cli import main
from rare_sim.spec.examples import bundled
from rare_sim.spec.reader import parse


def blocks(language):
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("text", blocks("yaml"), ids=len)
def test_specs_run(text):
    assert {row.status for row in rare_sim.run(parse(text, "").data | {"seed": 1}).rows} == {"ok"}


def test_the_python_example_runs(capsys):
    (code,) = (code for code in blocks("python") if "rare_sim.load" in code)
    exec(code, {})
    assert "off to on" in capsys.readouterr().out


@pytest.mark.verify
def test_the_own_simulator_prints_what_the_guide_shows(capsys):
    (code,) = (code for code in blocks("python") if "rare_sim.split" in code)
    exec(code, {})
    assert capsys.readouterr().out in blocks("text")


def test_the_readme_names_real_examples():
    named = re.findall(r"\? \| `(\w+)` \|", PAGES[0].read_text(encoding="utf-8"))
    assert len(named) > 10
    assert set(named) <= set(bundled())


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_shell_completion(shell):
    variable, value = re.search(rf"(\w+)=({shell}_source)", "".join(blocks("sh"))).groups()
    printed = CliRunner().invoke(main, env={variable: value}, prog_name="rare-sim").stdout
    assert f"{variable}={shell}_complete" in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("results/papers/*.json")), ids=lambda p: p.stem)
def test_the_papers_tables_come_from_todays_specs(path):
    recorded = json.loads(path.read_text(encoding="utf-8"))
    assert recorded["complete"], "run make papers"
    assert rare_sim.load(path).resolved == rare_sim.load(path.stem).resolved, "run make papers"


@pytest.mark.parametrize(
    "page",
    [
        slow(page) if page.stem in ("log", "tiers", "triage", "durability") else page
        for page in PAGES
        if "$ rare-sim" in page.read_text("utf-8")
    ],
    ids=lambda p: p.stem,
)
def test_a_page_prints_what_it_shows(cli, page):
    for command, shown, outcome in follow(page, cli):
        assert outcome.exit_code == 0, command
        printed = {" ".join(line.split()) for line in outcome.output.splitlines()}
        assert {" ".join(line.split()) for line in shown.splitlines()} - {"...", ""} <= printed
