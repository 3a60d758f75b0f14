"""Files that rare-sim 0.1.0 wrote, in `tests/releases`, open whole."""

import json
import math
import operator
import shutil
from pathlib import Path

import pytest
from helpers import approx
from processes import journal_records, journalled_replications, numbers

RELEASE = Path(__file__).parents[1] / "releases" / "0.1.0"
RECORDED = json.loads((RELEASE / "finished/link.json").read_text())["rows"]
MEASURED = ("estimate", "relative_error", "replications", "status")


@pytest.fixture(autouse=True)
def copied(cli):
    shutil.copytree(RELEASE, Path(), dirs_exist_ok=True)


def rows_of(path):
    return json.loads(Path(path).read_text())["rows"]


@pytest.mark.parametrize("source", ["link.yaml", "finished/link.json"])
def test_a_spec_and_a_result_run_again_with_the_same_columns_and_values(cli, source):
    """`auto` has a row of its own only where it does not choose `is`, so there may be more."""
    assert cli("run", source, "--replications", "20000").exit_code == 0
    identity = operator.itemgetter("case", "measure", "level", "method")
    found = {identity(row): row for row in rows_of("results/link.json")}
    for old in RECORDED:
        new = found[identity(old)]
        assert [column for column in new if column in old] == list(old)
        error = math.hypot(old["relative_error"] or 1e-10, new["relative_error"] or 0)
        assert new["estimate"] == approx(old["estimate"], rel=4 * error)


def test_a_finished_journal_keeps_every_row_and_credits_it(cli):
    assert cli("run", "link.yaml", "--resume", "--out", "finished").exit_code == 0
    for old, new in zip(RECORDED, rows_of("finished/link.json"), strict=True):
        assert new == old | {"made_by": "rare-sim 0.1.0"}


def test_an_unfinished_row_goes_on_if_its_sampler_is_the_same(cli):
    records = journal_records("interrupted/link.journal")
    drawn = journalled_replications("interrupted/link.journal")
    options = "--set", "measures=overflow", "--set", "cases.fixed_service.max_seconds=0.01"
    options += "--method", "exact,is", "--replications", str(drawn + 1000)
    outcome = cli("run", "link.yaml", *options, "--resume", "--out", "interrupted")
    assert (outcome.exit_code, "start again" in outcome.stderr) == (0, False)
    near = rows_of("interrupted/link.json")[1]
    assert (near["status"], near["replications"]) == ("ok", drawn + 1000)
    assert near["made_by"].startswith("rare-sim 0.1.0; then rare-sim")
    latest = [record for record in records if record.get("job") == 1][-1]["rows"][0]
    assert near["log10_estimate"] == approx(latest["log10_estimate"], abs=2e-5)


def test_an_unfinished_row_starts_again_if_its_sampler_has_changed(cli):
    """In 0.1.0, this chain's `q > 0 and 2` was 1."""
    options = "run", "chain.yaml", "--replications", "1e8", "--set", "relative_error=0.02"
    outcome = cli(*options, "--resume", "--out", "interrupted")
    assert (outcome.exit_code, "start again" in outcome.stderr) == (0, True)
    cli(*options)
    (kept, again), (_, fresh) = numbers("interrupted/chain.csv"), numbers("results/chain.csv")
    assert (kept["estimate"], kept["made_by"]) == ("1.25e-01", "rare-sim 0.1.0")
    assert [again[column] for column in MEASURED] == [fresh[column] for column in MEASURED]
    assert float(again["estimate"]) == approx(1 / 255, rel=0.08)
