import csv
import math
from pathlib import Path

import pytest
from helpers import approx, assert_right

import rare_sim
from rare_sim.models.modulated import simulate

PAPERS = ["fluid_breakdown", "mmpp_breakdown"]


@pytest.mark.parametrize("name", PAPERS)
def test_tables_agree_with_the_published_values(name, monkeypatch):
    """The paper has no control variate, so its relative errors are those without ours."""
    monkeypatch.setattr(simulate, "log_control_coefficients", lambda *_: [])
    found = {(row.level, row.method): row for row in rare_sim.run(name).rows}
    assert len(found) == 24
    for level in (5, 10, 20, 40, 80, 160, 320, 640):
        row = found[level, "is"]
        exact = found[level, "exact"]
        assert_right(row, exact.log10_estimate)
        assert abs(row.published / exact.estimate - 1) < 2.3 * row.published_relative_error
        assert row.relative_error == approx(row.published_relative_error, rel=0.2)


@pytest.mark.parametrize("name", PAPERS)
def test_the_control_variate_lowers_the_published_errors(name):
    keys = {"levels": [5, 40], "methods": ["is", "exact"], "replications": 1_000_000}
    found = {(row.level, row.method): row for row in rare_sim.run(rare_sim.load(name, keys)).rows}
    for level in keys["levels"]:
        assert_right(found[level, "is"], found[level, "exact"].log10_estimate)
    rare = found[40, "is"]
    assert 10 * rare.relative_error < 0.9 * rare.published_relative_error  # of 10,000 paths


@pytest.mark.parametrize("name", PAPERS)
def test_committed_tables_are_current(name):
    path = Path(__file__).parents[2] / "results" / "papers" / f"{name}.csv"
    committed = csv.DictReader(path.read_text().splitlines())
    for line, row in zip(committed, rare_sim.run(name).rows, strict=True):
        assert line["status"] == row.status, "run make papers"
        assert line["note"] == row.note, "run make papers"
        assert math.isclose(float(line["estimate"] or 0), row.estimate or 0), "run make papers"
