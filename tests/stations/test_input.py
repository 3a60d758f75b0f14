"""Classes and stations as users write them, and what the commands make of them."""

import csv
import io
import json
from pathlib import Path

import pytest
import yaml
from helpers import approx, rows, spec
from routes import classes, exponential, fixed, one_class, visit

import rare_sim

STEP = visit("app", exponential(1))
APP = {"app": {}}


@pytest.mark.parametrize(
    ("model", "parameters", "words"),
    [
        ("stations", one_class(APP, 0.5, visit("apq", fixed(1))), "route.1.station.*mean 'app'"),
        ("stations", one_class(APP, 0.5), "web.route: the route is empty; give it a step"),
        ("stations", one_class(APP, 2.5, STEP), "station app is 2.5.*3 servers, or 3 copies"),
        ("stations", one_class(APP, 0.1, {"parallel": []}), "parallel: has an empty list"),
        ("stations", one_class(APP, 0.1, {"parallel": [STEP], "wait_for": 2}), "only 1 branches"),
        ("stations", one_class(APP, 0.1, STEP | {"count": 2}), "count: this repeats a parallel"),
        ("stations", one_class(APP, 0.1, STEP | {"parallel": [STEP]}), "does not go with"),
        ("stations", one_class({"app": {"servers": "many"}}, 1, STEP), "number, or unlimited"),
        ("stations", one_class({"a.b": {}}, 1, STEP), "no dot"),
        ("queue", classes([1], [fixed(1)], service=fixed(1)), "service: does not go with classes"),
        ("queue", classes([1.5, 1], [fixed(1)] * 2, discipline="priority"), "at least 3 servers"),
        ("queue", {"service": fixed(1)}, "arrivals: this key is missing"),
        ("queue", classes(["3/s"], [fixed(0.1)]), "a.service.mean: 0.1 has no unit"),
    ],
)
def test_a_fault_is_named_with_its_remedy(model, parameters, words):
    with pytest.raises(rare_sim.SpecError, match=words):
        rare_sim.run(spec(model, parameters, 5, "auto"))


def test_names_keep_their_capitals_and_stay_text(cli):
    parameters = {
        "stations": {"=App|1": None},
        "classes": {
            "@Web_1": {"arrivals": {"rate": 0.5}, "route": [visit("=App|1", exponential(1))]}
        },
    }
    Path("net.yaml").write_text(yaml.safe_dump(spec("stations", parameters, 9)))
    (row,) = csv.DictReader(io.StringIO(cli("run", "net.yaml", "--format", "csv").stdout))
    assert row["class"] == "'@Web_1"
    assert 0.5 < float(row["wait_share.=App|1"]) < 1
    assert r"=App\|1" in Path("results/net.md").read_text()
    assert r"Web\_1" in cli("run", "net.yaml", "--format", "latex").stdout
    (row,) = json.loads(Path("results/net.json").read_text())["rows"]
    assert row["wait_share.=App|1"] + row["service_share.=App|1"] == approx(1)


def test_check_prints_the_loads_and_the_routes(cli):
    printed = cli("check", "three_tiers", "--set", "levels=100 ms").stdout
    assert "# station shards: load 0.675 on 4 copies of 2 servers" in printed
    assert "# class web: app -> cache -> all of [4 x shards] (0.2 of the requests)" in printed


@pytest.mark.parametrize(("key", "least"), [("servers", 3), ("copies", 5)])
def test_size_varies_a_station(key, least):
    """With n copies the tail is exp(−(1 − 2/n) 10); with 3 servers it is 4e-4."""
    given = spec("stations", one_class(APP, 2, STEP), 10)
    (found,) = rare_sim.size(given, 0.003, vary=f"parameters.stations.app.{key}")
    assert found.value == least


def test_classes_of_one_log_keep_their_days(tmp_path):
    """The second class first comes on the second day, just after one of the first."""
    file = tmp_path / "log.csv"
    lines = ["01 09:00:00,a", "02 08:00:00,a", "02 08:00:01,b", "02 12:00:00,b"]
    file.write_text("time,kind\n" + "".join(f"2026-03-{line}\n" for line in lines))
    given = {
        name: {
            "arrivals": {"file": str(file), "column": "time", "where": {"kind": name}},
            "service": fixed(5),
        }
        for name in "ab"
    }
    _, second = rows("queue", {"classes": given}, None, "replay", measures="mean_waiting_time")
    assert second.estimate == approx(4 / 2)


def test_a_day_with_classes_is_staffed_for_the_worst_of_them():
    given = {
        name: {"arrivals": {"counts": counts}, "service": exponential(1)}
        for name, counts in {"a": [4, 12], "b": [8, 20]}.items()
    }
    parameters = {"classes": given, "interval": 8, "start": "empty", "discipline": "priority"}
    day = spec("queue", parameters, 0.5, "standard", relative_error=0.05)
    (schedule,) = rare_sim.size(day, 0.15, vary="parameters.servers")
    assert [row.part.label for row in schedule.rows] == ["b, 1", "b, 2", "b, all"]
    assert max(row.estimate for row in schedule.rows) <= 0.15


def test_nobody_waits_under_processor_sharing():
    parameters = {"arrivals": {"rate": 0.5}, "service": fixed(1), "discipline": "processor_sharing"}
    (row,) = rows("queue", parameters, 1, "auto")
    assert row.estimate == 0
    assert "sojourn_time" in row.note
