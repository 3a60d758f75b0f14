"""A spec's units come back in its tables and plots, and the files keep their seconds."""

import csv
import io

import pytest
from helpers import approx, spec

import rare_sim
from rare_sim.report.documents import as_latex, as_markdown
from rare_sim.report.plots import draw
from rare_sim.report.records import as_csv

# One server at load 0.95: the mean wait is 19 services of 4 hours.
WARD = {"arrivals": {"rate": "5.7/day"}, "service": {"distribution": "exponential", "mean": "4 h"}}


def run(levels, **keys):
    return rare_sim.run(spec("queue", WARD, levels, **keys))


@pytest.mark.parametrize(
    ("levels", "texts"),
    [
        (["240 minutes", 0, "1  day"], ["240 minutes", "0", "1 day"]),
        ({"from": "30 min", "to": "2 h", "step": "30 min"}, ["30 min", "1 h", "1.5 h", "2 h"]),
        ({"from": "250ms", "to": "2s", "factor": 2}, ["250ms", "500ms", "1s", "2s"]),
    ],
)
def test_a_level_keeps_its_text(levels, texts):
    assert [row.level_text for row in run(levels).rows] == texts


def test_tables_show_units_and_the_csv_keeps_seconds():
    result = run("4 h", measures=["waiting_time", "mean_waiting_time"])
    for document in (as_markdown(result), as_latex(result)):
        assert "4 h " in document
        assert "76.0000 h" in document
    tail, mean = csv.DictReader(io.StringIO(as_csv([result])))
    assert tail["level"] == "14400"
    assert tail["level_text"] == "4 h"
    assert float(mean["estimate"]) == approx(76 * 3600)


def test_a_spec_without_units_has_no_such_column():
    assert "level_text" not in rare_sim.run("router_buffer").records()[0]


def test_a_mean_time_is_converted_from_the_time_unit():
    transitions = [{"when": "x == 0", "rate": 0.001, "update": {"x": 1}}]
    chain = {"time_unit": "h", "variables": {"x": 0}, "transitions": transitions, "target": "x > 0"}
    result = rare_sim.run(spec("markov", chain, None, measures="mean_time"))
    assert "41.6667 day" in as_markdown(result)


def test_a_plot_shows_units():
    result = run(["4 h", "1 day", "2 days"], measures=["waiting_time", "mean_waiting_time"])
    tail, mean = draw(result).axes
    assert [tick.get_text() for tick in tail.get_xticklabels()] == ["4 h", "1 day", "2 days"]
    assert mean.get_ylabel() == "mean_waiting_time (h)"
    assert 10 ** mean.lines[0].get_ydata()[0] == approx(76)
