"""`size` for a day."""

import csv
import json
from pathlib import Path

import pytest
from days import day
from helpers import rows, slow, spec

import rare_sim

COUNTS = [4, 30, 42, 0, 9, 20]


def scheduled(parameters, measure, level, target, **keys):
    given = spec("queue", parameters, level, "auto", measures=measure, **keys)
    (schedule,) = rare_sim.size(given, target, vary="parameters.servers")
    return schedule


def worst(parameters, servers, measure, level):
    found = rows("queue", parameters | {"servers": servers}, level, measures=measure)
    return max(row.estimate for row in found[:-1])


@pytest.mark.parametrize(
    ("measure", "level", "target", "keys"),
    [
        ("waiting_time", 0.2, 0.2, {}),
        slow("waiting_time", 4.0, 1e-6, {}),
        ("unanswered", 0.3, 0.1, {"patience": 0.8, "start": "empty"}),
        ("abandonment", 1, 0.03, {"patience": 2.0}),
        ("mean_waiting_time", 1, 0.5, {}),
        ("blocking", 1, 0.01, {"waiting_places": 2}),
    ],
)
def test_a_schedule_meets_the_target_and_has_no_server_to_spare(measure, level, target, keys):
    parameters = day(COUNTS, 1, **keys)
    servers = scheduled(parameters, measure, level, target).value
    assert worst(parameters, servers, measure, level) <= target
    for number in (number for number, count in enumerate(servers) if count):
        fewer = [count - (other == number) for other, count in enumerate(servers)]
        try:
            assert worst(parameters, fewer, measure, level) > target
        except rare_sim.SpecError as error:
            assert "load" in str(error)


def test_the_steady_state_staff_is_that_of_a_constant_queue():
    schedule = scheduled(day(COUNTS, 1), "waiting_time", 0.2, 0.2)
    steady = {"arrivals": {"rate": 14}, "service": {"distribution": "exponential", "mean": 1}}
    (size,) = rare_sim.size(spec("queue", steady, 0.2), 0.2, vary="parameters.servers")
    assert schedule.steady_value[2] == size.value


@pytest.mark.verify
def test_a_simulated_schedule_corrects_its_exponential_start():
    """Fixed services give shorter waits, so the exponential schedule has servers to spare."""
    fixed = day([30, 30], 1, service={"distribution": "deterministic", "mean": 1})
    schedule = scheduled(fixed, "waiting_time", 0.5, 0.05, relative_error=0.05)
    assert schedule.status == "ok"
    assert max(row.estimate for row in schedule.rows) <= 0.05
    assert schedule.total < scheduled(day([30, 30], 1), "waiting_time", 0.5, 0.05).total


def test_a_target_that_no_staff_can_meet():
    schedule = scheduled(day(COUNTS, 1), "sojourn_time", 1, 0.1)
    assert schedule.status == "unreachable"
    assert schedule.value is None


def test_the_command_prints_and_writes_the_schedule(cli):
    arguments = "size", "call_day", "--target", "0.2", "--vary", "parameters.servers"
    (found,) = json.loads(cli(*arguments, "--format", "json", "--plot").stdout)
    with Path("results/call_day_schedule.csv").open(encoding="utf-8") as file:
        *intervals, whole = csv.DictReader(file)
    assert [int(line["servers"]) for line in intervals] == found["value"]
    assert int(whole["servers"]) == found["total"]
    assert intervals[1]["from"] == "08:30"
    assert Path("results/call_day_schedule.png").exists()


def test_any_other_value_must_suit_the_worst_interval():
    parameters = day([9, 3], [4, 4])
    (size,) = rare_sim.size(spec("queue", parameters, 1), 0.01)
    assert size.row.part.interval == 1
    assert worst(parameters, [4, 4], "waiting_time", size.value) <= 0.01 * (1 + 1e-6)
