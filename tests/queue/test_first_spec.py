"""`fit` on a bare log finds its columns, and prints a spec that runs."""

import datetime
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import approx, rows, spec
from logfiles import FORMATS, Logged, as_access_log, as_lines, random_requests, records
from queues import law, queue, replayed

import rare_sim
from rare_sim.spec.first_spec import first_spec

REQUESTS = random_requests(3)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def guessed(content):
    Path("log").write_bytes(content)
    return first_spec("log").spec["parameters"]


def table(header, *forms):
    """Each form is a function of a request and its number."""
    lines = [",".join(str(form(one, n)) for form in forms) for n, one in enumerate(REQUESTS)]
    return "\n".join([header, *lines]).encode()


def clock(form, later=0):
    return lambda one, _: (one.time + datetime.timedelta(seconds=later)).strftime(form)


def duration(factor):
    return lambda one, _: round(one.duration * factor)


@pytest.mark.parametrize("form", FORMATS)
def test_the_columns_are_found_in_every_format(form):
    parameters = guessed(FORMATS[form](random_requests(3, empty_share=0.1)))
    assert parameters["arrivals"]["column"] == "time"
    assert parameters["service"]["column"] == "duration"
    assert parameters["service"]["scale"] == "1 s"
    assert parameters["service"]["skip_empty"]


@pytest.mark.parametrize(
    ("content", "time", "service", "scale"),
    [
        (
            table(
                "id,ended,began,waitMs,tookMs",
                lambda _, n: n,
                clock("%F %T", 9),
                clock("%F %T"),
                duration(500),
                duration(1000),
            ),
            *("began", "tookMs", "1 ms"),
        ),
        (
            table("Day,Clock,Handle (min)", clock("%F"), clock("%T"), duration(10)),
            *(["Day", "Clock"], "Handle (min)", "1 min"),
        ),
        (
            table(
                "timeStamp,elapsed,bytes,Latency",
                lambda one, _: round(1000 * one.time.timestamp()),
                duration(1000),
                duration(77),
                duration(500),
            ),
            *("timeStamp", "elapsed", "1 ms"),
        ),
        (
            table("ts,event.duration", clock("%FT%TZ"), duration(10**8)),
            "ts",
            "event.duration",
            "1 ns",
        ),
        (table("", lambda one, _: one.time.timestamp(), lambda one, _: one.duration), 1, 2, "1 s"),
    ],
    ids=["start and end", "day and clock", "JMeter", "nanoseconds", "no header"],
)
def test_the_likely_columns_and_unit(content, time, service, scale):
    parameters = guessed(content)
    assert parameters["arrivals"]["column"] == time
    assert parameters["service"]["column"] == service
    assert parameters["service"]["scale"] == scale


def test_a_doubtful_order_of_day_and_month_is_chosen_and_told():
    guessed(b"time\n04/03/2025 23:59:01\n04/03/2025 23:59:40\n05/03/2025 00:00:07\n")
    first = first_spec("log")
    assert first.spec["parameters"]["arrivals"]["day_first"]
    assert "Their dates are taken to give the day first." in first.choices
    assert "the service is made up" in first.choices[2]


def test_a_file_without_times_lists_its_columns(cli):
    Path("staff.csv").write_text("name,age\nA,44\nB,31\nC,50\nD,28\n")
    outcome = cli("fit", "staff.csv")
    assert outcome.exit_code == 2
    assert "no column looks like times of arrival, among name, age" in outcome.stderr


def test_another_command_points_to_fit(cli):
    Path("access.log").write_bytes(as_access_log(REQUESTS))
    assert "for a log, rare-sim fit access.log prints one" in cli("run", "access.log").stderr


def test_a_spec_is_not_taken_for_a_log_nor_a_log_for_a_spec():
    given = spec("queue", queue({"rate": 1}, law("exponential", 0.5)), 1, "exact")
    Path("spec.json").write_text(json.dumps(given))
    Path("spec").write_text(yaml.safe_dump(given))
    Path("log.json").write_bytes(as_lines(one | given for one in records(REQUESTS)))
    assert first_spec("spec.json") is None
    assert first_spec("spec") is None
    assert first_spec("log.json").spec["parameters"]["service"]["column"] == "duration"


def test_the_printed_spec_runs_from_another_folder(cli):
    Path("access.log").write_bytes(as_access_log(REQUESTS))
    outcome = cli("fit", "access.log", "--set", "parameters.servers=2")
    assert "The arrivals are column time. The service times are column duration" in outcome.stderr
    Path("specs").mkdir()
    Path("specs/first.yaml").write_text(outcome.stdout)
    overrides = {"methods": "replay", "levels": "0.25 s"}
    (row,) = rare_sim.run(rare_sim.load("specs/first.yaml", overrides)).rows
    times = [one.time.timestamp() - REQUESTS[0].time.timestamp() for one in REQUESTS]
    waits = replayed(times, [one.duration for one in REQUESTS], 2)
    assert row.hits == sum(wait > 0.25 for wait in waits)


def test_spreading_undoes_the_rounding_of_an_access_log():
    """Poisson arrivals at 50 a second, for one server with a fixed service of 10 ms."""
    start = REQUESTS[0].time
    elapsed = np.random.default_rng(5).exponential(0.02, 20_000).cumsum()
    requests = [Logged(start + datetime.timedelta(seconds=one), "/", 200, 0.01) for one in elapsed]
    parameters = guessed(as_access_log(requests)) | {"servers": 1}
    (row,) = rows("queue", parameters, None, "replay", measures="mean_waiting_time")
    assert row.estimate == approx(0.005, 0.1)  # by Pollaczek and Khinchine
    del parameters["arrivals"]["spread"]
    with pytest.warns(rare_sim.SpecWarning, match="rounds its times to 1 s.*spread: true"):
        (row,) = rows("queue", parameters, None, "replay", measures="mean_waiting_time")
    assert row.estimate > 0.2
