"""Every format gives the same requests, and names the place of a fault."""

import datetime
import decimal
import gzip
import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from helpers import approx, rows, spec
from logfiles import (
    COLUMNS,
    FORMATS,
    PACKINGS,
    PATHS,
    access_line,
    as_csv,
    as_lines,
    parquet_of,
    random_requests,
    records,
    without_zones,
    workbook_of,
    zipped,
)
from pages import ROOT, follow
from queues import law, queue, replayed

import rare_sim
from rare_sim.inputs import packing

REQUESTS = random_requests(0, 30)
ELAPSED = [(one.time - REQUESTS[0].time).total_seconds() for one in REQUESTS]
DURATIONS = [one.duration for one in REQUESTS]
CELLS = [COLUMNS, *without_zones(REQUESTS)]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def logged(content, time="time", duration="duration", **keys):
    """The file's name says nothing of its format."""
    Path("log").write_bytes(content.encode() if isinstance(content, str) else content)
    columns = ({"file": "log", "column": column, **keys} for column in (time, duration))
    return queue(*columns, 2)


def loaded(parameters):
    return rare_sim.load(spec("queue", parameters, 1, "replay"))


def assert_is_read(parameters):
    found = loaded(parameters).variants[0].parameters
    moments = found.arrivals.recording.values
    assert (moments - moments[0]).tolist() == ELAPSED
    assert found.service.recording.values.tolist() == approx(DURATIONS, 1e-12)


def refusal(parameters):
    with pytest.raises(rare_sim.SpecError) as caught:
        loaded(parameters)
    return str(caught.value)


@pytest.mark.parametrize("seed", range(len(PACKINGS)))
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.filterwarnings("ignore::rare_sim.SpecWarning")
def test_every_format_gives_the_waits_of_its_requests(form, seed):
    random = np.random.default_rng([33, seed])
    requests = random_requests(seed, empty_share=0.1 * (seed % 3))
    where = {"path": random.choice(PATHS, 2, replace=False).tolist(), "status": [200, 500]}
    where = dict(list(where.items())[: random.integers(3)])
    kept = [one for one in requests if all(getattr(one, key) in where[key] for key in where)]
    kept = [one for one in kept if one.duration is not None]
    times = [(one.time - kept[0].time).total_seconds() for one in kept]
    waits = replayed(times, [one.duration for one in kept], 1)

    content = list(PACKINGS.values())[seed](FORMATS[form](requests))
    parameters = logged(content, where=where, skip_empty=True) | {"servers": 1}
    (row,) = rows("queue", parameters, None, "replay", measures="mean_waiting_time")
    assert row.replications == len(kept)
    assert row.estimate == approx(np.mean(waits), 1e-9)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_keeps_the_local_time_of_day(form):
    arrivals = logged(FORMATS[form](REQUESTS))["arrivals"]
    day = loaded(queue(arrivals, law("exponential", 1), interval=3600)).variants[0].parameters
    counts = np.bincount([one.time.hour for one in REQUESTS], minlength=24)
    assert day.profile["arrivals"] == counts.tolist()


@pytest.mark.parametrize("form", FORMATS)
def test_a_wrong_column_or_value_lists_those_that_exist(form):
    content = FORMATS[form](REQUESTS)
    assert "did you mean 'duration'? The choices are: time, " in refusal(
        logged(content, duration="duraton")
    )
    message = refusal(logged(content, where={"status": 404}))
    assert sorted(message.partition("choices are: ")[2].split(", ")) == ["200", "304", "500"]


@pytest.mark.parametrize(
    ("form", "place"),
    [
        *(("csv", "row 9"), ("json lines", "line 8"), ("json list", "entry 8")),
        *(("access log", "line 8"), ("parquet", "row 8"), ("workbook", "sheet Log, row 13")),
    ],
)
def test_an_empty_cell_is_named_by_its_place(form, place):
    requests = [*REQUESTS[:7], REQUESTS[7]._replace(duration=None), *REQUESTS[8:]]
    message = refusal(logged(FORMATS[form](requests)))
    assert f"log, {place}, column duration: " in message
    assert "skip_empty" in message


@pytest.mark.parametrize("form", ["json lines", "access log"])
@pytest.mark.parametrize("number", [1, 12, 31])
def test_a_line_that_cannot_be_read_is_named(form, number):
    lines = FORMATS[form](REQUESTS).splitlines()
    lines.insert(number - 1, b"server restarted")
    assert f"log, line {number}: " in refusal(logged(b"\n".join(lines)))


@pytest.mark.parametrize("form", ["csv", "json lines", "access log"])
def test_a_row_that_is_commented_out_is_not_read(form):
    lines = FORMATS[form](REQUESTS).splitlines()
    lines[5:5] = [b"#" + lines[5], b""]
    parameters = logged(b"\n".join(lines))
    assert_is_read(parameters)
    (notice,) = loaded(parameters | {"arrivals": {"rate": 0.1}}).notices()
    assert notice.startswith("log: 30 rows;")


FRAME = pandas.DataFrame(records(REQUESTS))


@pytest.mark.parametrize(
    "content",
    [
        *(FRAME.to_json(orient=one) for one in ("records", "columns", "split", "table")),
        json.dumps(FRAME.to_dict("list")),
        json.dumps([COLUMNS, *FRAME.to_numpy().tolist()]),
        json.dumps({"took": 3, "hits": {"hits": records(REQUESTS)}}),
        "\n".join(json.dumps(one, indent=2) for one in records(REQUESTS)),
        "// from the gateway\n[" + ",\n".join(map(json.dumps, records(REQUESTS))) + "]",
        as_lines(records(REQUESTS)).decode().encode("utf-16"),
    ],
    ids=range(10),
)
def test_shapes_of_json(content):
    assert_is_read(logged(content))


def test_a_key_may_be_nested_or_dotted_or_come_late():
    entries = [{"event": "started"}] * 2100
    for number, one in enumerate(records(REQUESTS)):
        span = {"http.span": {"s": one["duration"]}} if number % 2 else {}
        nested = span or {"http": {"span": {"s": str(one["duration"])}}}
        entries.append({"@timestamp": one["time"], "event": "request"} | nested)
    where = {"event": "request"}
    assert_is_read(logged(as_lines(entries), "timestamp", "http.span.s", where=where))


@pytest.mark.parametrize(
    "written",
    [
        lambda seconds: f"{seconds * 1000:.0f}ms" if seconds < 5 else f"0m{seconds}s",
        lambda seconds: f"{seconds * 1e6:.0f} µs",
        lambda seconds: f"PT{seconds}S",
    ],
)
def test_durations_may_give_their_unit(written):
    entries = [one | {"took_ms": written(one["duration"])} for one in records(REQUESTS)]
    with warnings.catch_warnings(action="error"):
        assert_is_read(logged(as_lines(entries), duration="took_ms"))
    parameters = logged(as_lines(entries), duration="took_ms")
    parameters["service"]["scale"] = 0.001
    with pytest.warns(rare_sim.SpecWarning, match="give their own unit"):
        loaded(parameters)


def test_the_types_of_parquet():
    columns = {
        "day": [one.time.date() for one in REQUESTS],
        "clock": [one.time.time() for one in REQUESTS],
        "exact": [decimal.Decimal(str(one)) for one in DURATIONS],
        "http": [{"took": datetime.timedelta(seconds=one), "ok": True} for one in DURATIONS],
    }
    assert_is_read(logged(parquet_of(columns), ["day", "clock"], "exact"))
    assert_is_read(
        logged(parquet_of(columns), ["day", "clock"], "http.took", where={"http.ok": True})
    )


def test_further_fields_of_an_access_log():
    lines = [
        "example.org:443 " + access_line(one._replace(duration=None), f' rt={one.duration} "a b"')
        for one in REQUESTS
    ]
    where = {"client": "192.0.2.1", "extra2": "a b", "query": "q=1", "method": "GET"}
    assert_is_read(logged("".join(lines), duration="rt", where=where))
    assert "has no column 'duration'" in refusal(logged("".join(lines)))


def test_the_bytes_that_end_a_common_log_are_no_duration():
    lines = [access_line(one).partition(' "-"')[0] + "\n" for one in REQUESTS]
    assert "choices are: time, method, path, status, bytes, query" in refusal(
        logged("".join(lines))
    )


def test_whole_durations_in_an_access_log_may_be_microseconds():
    lines = [access_line(one).rpartition(" ")[0] + " 1500\n" for one in REQUESTS]
    with pytest.warns(rare_sim.SpecWarning, match="seems to be in µs; add scale: 1e-06"):
        loaded(logged("".join(lines)))


def test_an_access_log_still_has_numbered_fields():
    lines = [access_line(one).partition(' "-"')[0] + f" {one.duration}\n" for one in REQUESTS]
    assert_is_read(logged("".join(lines), 4, 9))


def test_a_log_of_iis():
    lines = [f"{one.time:%Y-%m-%d %H:%M:%S} {one.path} {one.duration}" for one in REQUESTS]
    head = ["#Software: IIS", "#Date: 2024-01-01 00:00:00", "#Fields: date time cs-uri taken"]
    assert_is_read(logged("\n".join([*head, *lines]), ["date", "time"], "taken"))


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ([["Total (30 requests)", None, None, 1]], "the row of totals"),
        ([[None, None, None, sum(DURATIONS)]], "the row of totals"),
        ([[], ["Sum", None, None, 9], ["Average", None, None, 2], ["Page 1"]], "3 rows of totals"),
    ],
)
@pytest.mark.parametrize(
    "write", [lambda table: workbook_of(Log=table), lambda table: as_csv(table[1:])]
)
def test_totals_are_left_out_and_reported(write, ending, words):
    parameters = logged(write(CELLS + ending))
    assert_is_read(parameters)
    (notice,) = loaded(parameters | {"arrivals": {"rate": 0.1}}).notices()
    assert notice.startswith("log: 30 rows")
    assert f"without {words}" in notice


@pytest.mark.parametrize("word", ["Max", "total", "count"])
def test_a_last_request_is_no_total_for_a_word_in_it(word):
    assert_is_read(logged(as_csv([*REQUESTS[:-1], REQUESTS[-1]._replace(path=word)])))


def test_a_note_in_the_last_row_makes_it_no_total():
    lines = as_csv(REQUESTS).decode().splitlines()
    noted = [f"{lines[0]},note", *(f"{line}," for line in lines[1:-1]), f"{lines[-1]},max retries"]
    assert_is_read(logged("\n".join(noted)))


def test_a_row_of_units_is_reported_and_heeded():
    content = workbook_of(Log=[COLUMNS, [None, None, None, "(min)"], *CELLS[1:]])
    with pytest.warns(rare_sim.SpecWarning, match="seems to be in min; add scale: 60"):
        (notice,) = loaded(logged(content)).notices()
    assert notice.startswith("log: 30 rows of sheet Log, without the row of units; ")


def test_sheets():
    content = workbook_of(March=CELLS[:9], April=CELLS, Staff=[["name", "hours"], ["A", 8]])
    assert_is_read(logged(content, sheet="april"))
    assert_is_read(logged(content, sheet=2))
    assert "set sheet to one of March, April" in refusal(logged(content))
    assert "choices are: March, April, Staff" in refusal(logged(content, sheet="May"))
    assert "; Staff has name, hours" in refusal(logged(content, duration="work"))
    assert "is not a workbook" in refusal(logged(as_csv(REQUESTS), sheet="May"))


def test_a_days_list_in_a_workbook_is_reported():
    Path("day.xlsx").write_bytes(workbook_of(A=[["hour", "calls"], [8, 20], [9, 45], ["Sum", 65]]))
    arrivals = {"counts": {"file": "day.xlsx", "column": "calls"}}
    day = rare_sim.load(
        spec("queue", queue(arrivals, law("exponential", 1), interval=99), 1, "auto")
    )
    assert day.variants[0].parameters.profile["arrivals"] == [20, 45]
    assert "day.xlsx: 2 rows of sheet A, without the row of totals" in day.notices()


@pytest.mark.parametrize("name", list(PACKINGS)[1:])
def test_a_small_file_that_unpacks_to_a_huge_one(name, monkeypatch):
    monkeypatch.setattr(packing, "ALWAYS_UNPACKED", 10**6)
    monkeypatch.setattr(packing, "MOST_RATIO", 100)
    content = PACKINGS[name](b"1,1\n" * 300_000)
    assert "unpacks to over 1 MB and over 100 times its size" in refusal(logged(content))


def test_a_workbook_or_parquet_file_that_unpacks_to_a_huge_one(monkeypatch):
    monkeypatch.setattr(packing, "ALWAYS_UNPACKED", 10**6)
    assert "unpacks to over" in refusal(logged(zipped(**{"xl/workbook.xml": b" " * 2 * 10**6})))
    frame = pandas.DataFrame({"time": np.zeros(10**6), "duration": 1.0})
    assert "unpacks to over" in refusal(logged(frame.to_parquet()))
    repeated = parquet_of({"time": range(25), "duration": ["x" * 10**5] * 25})
    monkeypatch.setattr(packing, "MOST_RATIO", 10)
    assert "unpacks to over" in refusal(logged(repeated))


def test_a_stray_cell_far_away_is_refused():
    book = openpyxl.Workbook()
    book.active["A1"] = 1
    book.active["XFD1048576"] = 1
    book.save("far.xlsx")
    assert "1,048,576 rows and 16,384 columns" in refusal(logged(Path("far.xlsx").read_bytes()))


@pytest.mark.parametrize("start", [b"", as_lines(records(REQUESTS))])
@pytest.mark.parametrize("level", [b"[", b'{"a":'])
def test_json_that_is_nested_without_end(start, level):
    assert "is nested over 200 levels deep" in refusal(logged(start + level * 100_000))


def test_files_that_hold_no_table():
    assert "holds a.csv, b.csv; unpack it" in refusal(logged(zipped(**{"a.csv": "", "b.csv": ""})))
    assert "is an SQLite database" in refusal(logged(b"SQLite format 3\0"))
    assert "is damaged" in refusal(logged(gzip.compress(as_csv(REQUESTS))[:-20]))


def test_the_manual_has_a_spec_that_runs_for_each_format(cli):
    list(follow(ROOT / "docs/formats.md", cli))
    spans = [{"elapsed": datetime.timedelta(seconds=one)} for one in DURATIONS]
    starts = [one.time for one in without_zones(REQUESTS)]
    Path("spans.parquet").write_bytes(parquet_of({"start": starts, "http": spans}))
    calls = [["Call start", "Talk time"], *zip(starts, DURATIONS, strict=True)]
    Path("report.xlsx").write_bytes(workbook_of(Calls=calls))
    counts = {one.stem: rare_sim.run(one).rows[0].replications for one in Path().glob("*.yaml")}
    assert counts == {"calls": 3, "gateway": 3, "jobs": 2, "access": 2, "spans": 30, "report": 30}
