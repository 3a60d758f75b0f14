import csv
import io
import json
import re
from pathlib import Path

import pytest
from helpers import slow

from rare_sim.spec.examples import bundled

COLUMNS = (
    "measure,level,method,estimate,log10_estimate,relative_error,ci_low,ci_high,"
    "replications,hits,events,seconds,status,note"
)


def table(outcome):
    assert outcome.exit_code == 0, outcome.stderr
    return list(csv.DictReader(io.StringIO(outcome.stdout)))


def test_the_main_job_prints_and_writes_the_papers_table(cli):
    outcome = cli("run", str(bundled()["fluid_breakdown"]))
    lines = outcome.stdout.splitlines()
    assert lines[3].split() == [
        "level",
        "is",
        "RE",
        "published",
        "standard",
        "RE",
        "published",
        "exact",
    ]
    assert lines[12].split()[-1] == "2.42825e-57"
    assert max(map(len, lines)) <= 80
    assert "Warning: fluid_breakdown: no_hits" in outcome.stderr
    assert "2.397e-57" in Path("results/fluid_breakdown.md").read_text()
    assert Path("results/fluid_breakdown.csv").read_text().startswith(f"case,{COLUMNS},published,")
    record = json.loads(Path("results/fluid_breakdown.json").read_text())
    assert record["seed"] == 1
    assert record["spec"]["confidence"] == 0.95
    assert len(record["rows"]) == 24
    assert {"rare-sim", "numba"} <= set(record["versions"])


@pytest.mark.parametrize(("form", "suffix"), [("csv", "csv"), ("json", "json"), ("markdown", "md")])
def test_standard_output_is_the_file_and_nothing_else(cli, form, suffix):
    outcome = cli("run", "shared_link", "--format", form, "--out", "a/b", "--quiet")
    assert outcome.stdout == Path(f"a/b/shared_link.{suffix}").read_text()
    assert outcome.stderr == ""


def test_options_override_the_spec(cli):
    options = "--method is,exact --levels 3,4 --replications 1e3 --seed 5 --threads 1 --format csv"
    rows = table(
        cli("run", "mmpp_breakdown", "--set", "parameters.server.rate=80", *options.split())
    )
    assert [(row["level"], row["method"], row["replications"]) for row in rows] == [
        ("3", "is", "1000"),
        ("3", "exact", ""),
        ("4", "is", "1000"),
        ("4", "exact", ""),
    ]
    recorded = json.loads(Path("results/mmpp_breakdown.json").read_text())["spec"]
    assert recorded["seed"] == 5
    assert recorded["parameters"]["server"]["rate"] == 80


def test_swept_paths_are_columns_and_a_drawn_seed_is_announced(cli):
    outcome = cli("run", "shared_link", "--format", "csv")
    assert outcome.stdout.startswith(f"case,parameters.environment.service_rates.3,{COLUMNS}\n")
    assert (
        f"drew seed {json.loads(Path('results/shared_link.json').read_text())['seed']}"
        in outcome.stderr
    )


def test_several_specs_make_one_document(cli):
    arguments = "run", "fluid_breakdown", "shared_link", "--method", "exact", "--format"
    assert {row["name"] for row in table(cli(*arguments, "csv"))} == {
        "fluid_breakdown",
        "shared_link",
    }
    assert len(json.loads(cli(*arguments, "json").stdout)) == 2
    assert cli(*arguments, "latex").stdout.count(r"\begin{tabular}") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run shared_link absent.yaml", "absent.yaml: there is no such file"),
        ("run shared_link shared_link", "two specs are named"),
        ("run shared_link --set levels", "write PATH=VALUE"),
        ("run shared_link --set parameters.strat.level=1", "did you mean 'start'"),
        ("run shared_link --method splitting", "auto, exact, is"),
        ("run shared_link --replications 0", "as overridden: replications: 0 is too small"),
        ("run shared_link --threads 0", "--threads"),
        ("run .", "cannot be read"),
        ("tilt shared_link --route powr", "did you mean 'power'"),
        ("examples fluid_breakdwn", "did you mean 'fluid_breakdown'"),
    ],
)
def test_a_wrong_call_exits_with_2_and_writes_nothing(cli, arguments, message):
    outcome = cli(*arguments.split())
    assert outcome.exit_code == 2
    assert outcome.stdout == ""
    assert list(Path().iterdir()) == []
    assert message in outcome.stderr


def test_results_never_replace_their_spec(cli):
    text = json.dumps(json.loads(cli("check", "shared_link", "--format", "json").stdout)[0]["spec"])
    Path("shared_link.json").write_text(text)
    assert cli("run", "shared_link.json", "--out", ".").exit_code == 2
    assert Path("shared_link.json").read_text() == text


def test_a_failed_write_exits_with_1_but_shows_the_numbers(cli):
    Path("results/shared_link.csv").mkdir(parents=True)
    outcome = cli("run", "shared_link")
    assert outcome.exit_code == 1
    assert "exact" in outcome.stdout


def test_tilt(cli):
    shown = cli("tilt", "mmpp_breakdown").stdout
    for words in ("decay rate", "0.8369932224", "load", "effective bandwidth", "up to down"):
        assert words in shown
    cases = json.loads(cli("tilt", "service_times", "--format", "json", "--route", "power").stdout)
    assert [case["route"] for case in cases] == ["power"] * 4
    factors = [case["decay_factor"] for case in cases]
    assert factors == sorted(factors), "more variable service decays more slowly"
    assert "0.2024300535" in cli("tilt").stdout


def test_every_example_is_listed(cli):
    assert set(bundled()) <= set(cli("examples").stdout.split())


@pytest.mark.parametrize(
    "name", [slow(x) if x in ("three_tiers", "triage") else x for x in bundled()]
)
def test_an_example_checks_and_its_resolved_form_is_a_spec(cli, name):
    Path(f"{name}.yaml").write_text(cli("examples", name).stdout, encoding="utf-8")
    resolved = cli("check", f"{name}.yaml").stdout
    assert re.search(r"load: \d|model: (markov|prism|jani)", resolved)
    assert "; auto picks" in resolved
    Path("again.yaml").write_text(resolved, encoding="utf-8")
    assert cli("check", "again.yaml").stdout == resolved


def test_schema(cli):
    assert "FluidParameters" in json.loads(cli("schema").stdout)["$defs"]
