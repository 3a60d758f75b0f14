"""Several targets in one `size`, percentiles, and the room that an answer leaves."""

import csv
import io
import json
import math
from pathlib import Path

import pytest
from days import day
from helpers import SMALL, approx, rows, spec
from queues import law, queue

import rare_sim
from rare_sim.spec.varied import VariedParameter

SERVERS = "parameters.servers"
SERVICE = {"arrivals": {"rate": "90/s"}, "service": law("exponential", "100 ms"), "servers": 12}


def erlang_tail(servers, seconds, rate=90):
    offered = rate / 10
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = offered * blocking / (count + offered * blocking)
    waiting = blocking / (1 - offered / servers * (1 - blocking))
    return waiting * math.exp(-(10 * servers - rate) * seconds)


@pytest.fixture
def size(cli):
    Path("service.json").write_text(json.dumps(spec("queue", SERVICE, None, "auto")))

    def call(targets, *options):
        return cli("size", "service.json", *(f"--target={text}" for text in targets), *options)

    return call


def test_the_answer_names_the_target_that_binds_and_its_headroom(size):
    targets = "waiting_time@0<=5%", "waiting_time@60 ms<=1e-5", "mean_waiting_time<=1 ms"
    (found,) = json.loads(size(targets, "--vary", SERVERS, "--format", "json").stdout)
    servers = next(count for count in range(10, 99) if erlang_tail(count, 0.06) <= 1e-5)
    assert found["value"] == servers
    assert found["binding"] == targets[1]
    assert erlang_tail(servers, 0.06, 90 * (1 + found["headroom"])) == approx(1e-5, 1e-3)
    waits = found["targets"][0]
    assert erlang_tail(waits["value"], 0) <= 0.05 < erlang_tail(waits["value"] - 1, 0)
    assert waits["estimate"] == approx(erlang_tail(servers, 0))
    (line,) = csv.DictReader(io.StringIO(size(targets, "--vary", SERVERS, "--format=csv").stdout))
    assert int(line["value"]) == servers


def test_the_level_of_a_wait_is_a_percentile(size):
    printed = size(["0.1%", "50%"]).stdout
    milliseconds = math.ceil(1000 * math.log(erlang_tail(12, 0) / 1e-3) / 30)
    assert f"99.9% wait less than {milliseconds} ms." in printed
    assert "50% do not wait." in printed


def test_a_parameter_is_shown_in_its_own_unit(size):
    options = "--vary", "parameters.service.mean", "--format", "json"
    (found,) = json.loads(size(["waiting_time@1s<=1e-9"], *options).stdout)
    number, unit = found["value_text"].split()
    assert unit == "ms"
    assert float(number) == approx(1000 * found["value"])


def test_a_target_that_no_value_meets_is_named():
    targets = ["waiting_time@1s<=1e-9", "sojourn_time@1s<=1e-9"]
    (found,) = rare_sim.size(spec("queue", SERVICE, None), targets, vary=SERVERS)
    assert found.value is None
    assert found.status == "unreachable"
    assert found.note.startswith("sojourn_time@1s<=1e-9: sojourn_time levels off near 4.5e-05")


@pytest.mark.parametrize(("blocking", "is_met"), [("10%", True), ("1e-6", False)])
def test_targets_that_pull_both_ways(blocking, is_met):
    given = spec("queue", queue(0.9, law("exponential", 1), 1) | {"waiting_places": 3}, None)
    targets = [f"blocking<={blocking}", "mean_waiting_time<=5"]
    (found,) = rare_sim.size(given, targets, vary="parameters.waiting_places")
    assert found.value == (6 if is_met else None)  # 0.1 × 0.9^7 / (1 − 0.9^8) is 8.4%
    assert "mean_waiting_time<=5 allows at most" in found.note


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("wait@1s<=1%", "the choices are: waiting_time, sojourn_time"),
        ("gold:waiting_time@1s<=1%", "no class 'gold'"),
        ("waiting_time<=1%", "needs a level"),
        ("waiting_time@20<=1%", "20 has no unit"),
        ("tail@2.5<=1%", "give a whole one"),
        ("blocking@3<=1%", "blocking has no level"),
        ("waiting_time@1s>=80%", "give the rest: <=20%"),
        ("waiting_time@1s=1%", "[CLASS:]MEASURE[@LEVEL]<=P"),
        ("mean_waiting_time<=1%", "is a time"),
        ("waiting_time@1s<=nan", "out of range"),
    ],
)
def test_a_wrong_target_is_explained(size, target, message):
    outcome = size([target], "--vary", SERVERS)
    assert outcome.exit_code == 2
    assert message.lower() in outcome.stderr.lower()


def test_a_bare_service_level_is_not_taken_for_its_opposite(size):
    assert "give the rest: <=0.1%" in size(["99.9%"]).stderr


@pytest.mark.verify
def test_a_schedule_meets_every_target():
    parameters = day([4, 30, 42, 9], 1)
    targets = ["waiting_time@0.2<=20%", "waiting_time@1<=0.5%"]
    (schedule,) = rare_sim.size(spec("queue", parameters, None), targets, vary=SERVERS)

    def meets(servers):
        found = rows("queue", parameters | {"servers": servers}, [0.2, 1])
        bounds = {0.2: 0.2, 1: 0.005}
        return all(row.estimate <= bounds[row.level] for row in found)

    assert meets(schedule.value)
    for number in range(4):
        assert not meets([count - (n == number) for n, count in enumerate(schedule.value)])


def test_a_search_draws_the_same_numbers_at_every_value(monkeypatch):
    streams = set()
    entropy = rare_sim.runner.jobs.Job.entropy

    def recorded(*arguments):
        streams.add(tuple(entropy(*arguments)))
        return entropy(*arguments)

    monkeypatch.setattr(rare_sim.runner.jobs.Job, "entropy", recorded)
    (found,) = rare_sim.size(spec("mmpp", SMALL, None, "is"), 1e-9)
    assert found.evaluations > 1
    assert len(streams) == 1


MARKOVIAN = {"d0": [[-3, 1], [0.5, -1]], "d1": [[2, 0], [0.25, 0.25]]}
MIXED = {"distribution": "hyperexponential", "probabilities": [0.9, 0.1], "rates": [3, 0.5]}
LOG = {"file": "synthetic_requests.csv", "column": "time"}


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        *(
            ("queue", {"arrivals": arrivals, "service": law("exponential", 0.1)})
            for arrivals in (MARKOVIAN, MIXED, LOG, law("deterministic", 2))
        ),
        ("queue", day([4, 3], 9)),
        ("fluid", SMALL),
        ("tandem", {"arrival_rate": 1, "service_rates": [3, 2]}),
        ("gaussian", {"mean_rate": 0.5, "service_rate": 1}),
    ],
)
def test_traffic_scales_the_load(model, parameters):
    (variant,) = rare_sim.load(spec(model, parameters, 5, "auto")).variants
    busier = VariedParameter("traffic").with_value(variant, 1.25)
    assert busier.build().load == approx(1.25 * variant.build().load)


def test_of_two_targets_that_need_the_same_count_the_tighter_binds():
    targets = [
        f"waiting_time@0<={1.2 * erlang_tail(15, 0)}",
        f"waiting_time@1ms<={erlang_tail(15, 0)}",
    ]
    (found,) = rare_sim.size(spec("queue", SERVICE, None), targets, vary=SERVERS)
    assert [one.value for one in found.targets] == [15, 15]
    assert found.binding.text == targets[1]


def test_each_class_has_its_own_target_even_from_a_start_where_one_starves():
    classes = {
        name: {"arrivals": {"rate": rate}, "service": law("exponential", 0.1)}
        for name, rate in (("gold", 30), ("plain", 60))
    }
    given = spec("queue", {"classes": classes, "servers": 5, "discipline": "priority"}, None)
    targets = ["gold:waiting_time@0.1<=1e-6", "waiting_time@0<=30%"]
    (found,) = rare_sim.size(given, targets, vary=SERVERS)

    def gold(servers):
        """It waits as often as anyone, but only for those of its own class."""
        return erlang_tail(servers, 0) * math.exp(-(10 * servers - 30) * 0.1)

    assert gold(found.value) <= 1e-6 < gold(found.value - 1)
    assert found.binding.text == targets[0]
    assert [one.value for one in found.targets[1:]] == [12, 12]
    (effect,) = rare_sim.sensitivity(
        given | {"parameters": given["parameters"] | {"servers": 12}},
        SERVERS,
        measure="gold:waiting_time@0.1",
    )
    assert effect.factor == approx(gold(13) / gold(12))


def test_a_simulated_target_with_room_to_spare_gets_one_run_for_its_headroom():
    given = spec("mmpp", {"sources": [{"rate": 0.01}], "server": {"rate": 1}}, None, "is")
    targets = ["tail@20<=1e-5", "tail@10<=0.1"]
    (found,) = rare_sim.size(given, targets, vary="parameters.sources.1.count")
    assert found.value == 56
    assert 0.56 * (1 + found.headroom) == approx(1e-5 ** (1 / 20), 0.005)
    assert [one.has_more_headroom for one in found.targets] == [False, True]
