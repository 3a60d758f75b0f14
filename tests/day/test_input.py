"""A day from a spreadsheet or a log, its commands, and the messages for a wrong one."""

import csv
import datetime
import io
import json
from pathlib import Path

import numpy as np
import pytest
from days import day, exponential
from helpers import approx, rows, spec

import rare_sim


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (day([1, 2, 3], [2, 2]), "servers: has 2 entries, but there are arrivals for 3 intervals"),
        (day([1, -2], 2), "counts.2: -2 is too small"),
        (day([1, None], 2), "counts.2: an empty value is not a number"),
        (day([0, 0], 2), "nobody arrives all day"),
        (day([1, 2], [2, 1.5]), "servers.2: 1.5 is not a whole number"),
        (day([9, 9], [4, 1]), "the day's load is 1.2"),
        (day([1, 1], [4, 0], start="empty"), "the last interval has no staff"),
        (day([1, 2], 2, interval=None), "counts: this is for a day of intervals; add its length"),
        (day([1, 2], 2, interval="30 min"), "has no unit"),
        (day([1, 2], 2, opens="8 am"), "opens: is not a time of day"),
        (day([1], 2) | {"arrivals": {"distribution": "deterministic", "mean": 1}}, "are Poisson"),
    ],
)
def test_a_wrong_day_names_its_place(parameters, message):
    with pytest.raises(rare_sim.SpecError, match=message):
        rare_sim.load(spec("queue", parameters, 1))


def test_a_forecast_from_a_file_with_a_title_and_a_total(tmp_path):
    file = tmp_path / "forecast.csv"
    file.write_text(
        "Monday\n\nFrom;Calls;Agents\n08:00;4,5;3\n08:30;9;5\n09:00;2;2\nTotal;15,5;10\n"
    )
    columns = [{"file": str(file), "column": name} for name in ("calls", "agents")]
    read = rows("queue", day(*columns), 0.5)
    typed = rows("queue", day([4.5, 9, 2], [3, 5, 2]), 0.5)
    assert [row.estimate for row in read] == [row.estimate for row in typed]


def test_a_missing_count_is_named_by_its_row(tmp_path):
    file = tmp_path / "forecast.csv"
    file.write_text("from,calls\n08:00,4\n08:30,\n09:00,2\n")
    with pytest.raises(rare_sim.SpecError, match="row 3, column calls"):
        rare_sim.load(spec("queue", day({"file": str(file), "column": "calls"}, 5), 1))


def logged(path, seconds, durations, **keys):
    """The seconds count from a midnight."""
    midnight = datetime.datetime(2025, 3, 3)
    stamps = [(midnight + datetime.timedelta(seconds=float(one))).isoformat() for one in seconds]
    lines = [f"{stamp},{duration}" for stamp, duration in zip(stamps, durations, strict=True)]
    path.write_text("\n".join(["time,seconds", *lines]))
    service = {"file": str(path), "column": "seconds"}
    return {"arrivals": {"file": str(path), "column": "time"}, "service": service, **keys}


def test_a_log_gives_the_mean_counts_by_time_of_day(tmp_path):
    hours = [7, 8, 13, 31, 49, 55.5]
    parameters = logged(tmp_path / "log.csv", np.multiply(hours, 3600), [9] * 6, interval="6 h")
    (variant,) = rare_sim.load(spec("queue", parameters, "1 s", "auto")).variants
    assert variant.parameters.profile["arrivals"] == [1 / 2, 4 / 3, 1 / 2, 0]


def test_replay_follows_the_schedule(tmp_path):
    """The second waits for noon. The third then waits until fewer than the new staff are busy."""
    seconds = np.multiply([1, 11, 24.5], 3600)
    durations = np.multiply([25, 15, 1], 3600)
    parameters = logged(tmp_path / "log.csv", seconds, durations, interval="12 h", servers=[1, 2])
    morning, _, whole = rows("queue", parameters, 1, "replay", measures="mean_waiting_time")
    assert morning.estimate == approx((0 + 1 + 2.5) / 3 * 3600)
    assert whole.replications == 3


@pytest.mark.parametrize("swing", [0, 0.8])
def test_fit_offers_a_day_if_the_rate_follows_the_clock(tmp_path, swing):
    generator = np.random.default_rng(1)
    seconds = np.sort(generator.uniform(0, 4 * 86_400, 3000))
    seconds = seconds[2 * generator.random(3000) < 1 + swing * np.sin(seconds * 2 * np.pi / 86_400)]
    parameters = logged(tmp_path / "log.csv", seconds, [60] * len(seconds))
    advice = rare_sim.fit(spec("queue", parameters, 1, "auto")).advice
    assert ("add interval: 30 min" in advice) == bool(swing)


def test_a_run_has_a_column_for_the_interval_and_draws_the_day(cli):
    lines = list(
        csv.DictReader(io.StringIO(cli("run", "call_day", "--format", "csv", "--plot").stdout))
    )
    assert [line["interval"] for line in lines] == [*map(str, range(1, 19)), ""]
    assert {line["level"] for line in lines} == {"20"}
    assert ">10:00<" in Path("results/call_day.svg").read_text(encoding="utf-8")


@pytest.mark.verify
def test_a_simulated_day_is_resumed_with_a_larger_budget(cli):
    given = spec("queue", day([5, 0, 9], [3, 1, 4]), [0.2, 0.6], "standard")
    Path("day.yaml").write_text(json.dumps(given))

    def estimates(*options):
        printed = cli("run", "day.yaml", "--format", "csv", *options).stdout
        return [line["estimate"] for line in csv.DictReader(io.StringIO(printed))]

    first = estimates("--replications", "30000")
    assert estimates("--replications", "30000", "--resume") == first
    assert estimates("--replications", "70000", "--resume") == estimates("--replications", "70000")


def test_one_rate_with_a_schedule():
    parameters = {
        "interval": 3,
        "arrivals": {"rate": 2},
        "service": exponential(1),
        "servers": [2, 5],
    }
    assert (
        rows("queue", parameters, 1)[0].estimate
        == rows("queue", day([6, 6], [2, 5]), 1)[0].estimate
    )


def test_an_interval_that_the_log_has_only_in_part_does_not_lower_the_mean(tmp_path):
    """One arrival a minute, from 23:00 on the first day until 08:00 on the third."""
    file = tmp_path / "log.csv"
    file.write_text("\n".join(map(str, ["seconds", *range(23 * 3600, 56 * 3600, 60)])))
    parameters = {
        "arrivals": {"file": str(file), "column": "seconds"},
        "service": {"distribution": "exponential", "mean": 1},
        "interval": 6 * 3600,
    }
    given = {"model": "queue", "parameters": parameters, "levels": 1}
    assert rare_sim.load(given).variants[0].parameters.profile["arrivals"] == [360] * 4
