import datetime
import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import approx, rows, spec
from queues import law, queue, replayed

import rare_sim
from rare_sim.inputs import text

RANDOM = np.random.default_rng(18)
TIMES = np.sort(RANDOM.integers(0, 200_000, 150)) / 1000
WORK = RANDOM.integers(1, 5000, 150) / 1000
START = datetime.datetime(2024, 3, 12, 23, 58, 30)  # so that the log runs into the 13th


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def logged(arrivals=(), service=(), servers=2, **keys):
    columns = {"column": "time", **dict(arrivals)}, {"column": "work", **dict(service)}
    return queue(*({"file": "log.csv"} | one for one in columns), servers, **keys)


def lines(form="%Y-%m-%dT%H:%M:%S.%f", separator=",", start=START, header="time,work"):
    def moment(time):
        return (
            form(time)
            if callable(form)
            else (start + datetime.timedelta(seconds=time)).strftime(form)
        )

    pairs = zip(map(moment, TIMES.tolist()), map(str, WORK.tolist()), strict=True)
    return [header.replace(",", separator), *map(separator.join, pairs)]


def save(content, encoding="utf-8", ending="\n"):
    Path("log.csv").write_bytes((ending.join(content) + ending).encode(encoding))


def assert_is_read(parameters):
    (row,) = rows("queue", parameters, None, "replay", measures="mean_waiting_time")
    assert row.estimate == approx(np.mean(replayed(TIMES, WORK, 2)), 1e-5)
    assert row.replications == 150


def refusal(parameters):
    with pytest.raises(rare_sim.SpecError) as caught:
        rows("queue", parameters, 1, "replay")
    return str(caught.value)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S.%f+05:30", "%Y-%m-%d %H:%M:%S,%f"),
        *("%d.%m.%Y %H:%M:%S,%f", "%m/%d/%Y %I:%M:%S.%f %p", "%d/%m/%y %H:%M:%S.%f"),
        *("[%d/%b/%Y:%H:%M:%S.%f -0700]", "%b %d %H:%M:%S.%f", "%a, %d %b %Y %H:%M:%S.%f GMT"),
        "%Y/%m/%d %H:%M:%S.%f",
        lambda time: f"{1.7e9 + time:.3f}",
        lambda time: f"{time:.3f}".replace(".", ","),
        lambda time: f"9:{time // 60:02.0f}:{time % 60:06.3f}",
    ],
)
def test_dates(form):
    save(lines(form, "\t"))
    assert_is_read(logged())


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", ", ", "  "])
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r"), ("utf-16", "\r\n"), ("cp1252", "\n")]
)
def test_layouts(separator, encoding, ending):
    header, *body = lines(separator=separator, header="Time,WORK")
    save(
        ["Zugriffe im März", "", header, *body[:70], "", separator * 2, *body[70:], ""],
        encoding,
        ending,
    )
    assert_is_read(logged())


def test_gzip_nanoseconds_and_numbered_columns():
    content = lines(lambda time: str(1_700_000_000 * 10**9 + round(time * 1e9)))[1:]
    Path("log.csv").write_bytes(gzip.compress("\n".join(content).encode()))
    assert_is_read(logged({"column": 1, "scale": "1 ns"}, {"column": 2}))


def test_one_value_a_line_with_decimal_commas():
    for name, values in {"a.txt": TIMES, "b.txt": WORK}.items():
        Path(name).write_text("\n".join(map(str, values)).replace(".", ","))
    assert_is_read(queue({"file": "a.txt"}, {"file": "b.txt"}, 2))


@pytest.mark.parametrize("units", ["[UTC],[s]", "-,seconds", ",(s)"])
def test_a_row_of_units_is_no_row_of_values(units):
    header, *body = lines()
    save([header, units, *body])
    assert_is_read(logged())


def test_a_row_of_totals_is_left_out_and_named():
    save([*lines(), f"Total,{WORK.sum():.3f}"])
    assert_is_read(logged())
    only_work = queue({"rate": 0.1}, {"file": "log.csv", "column": "work"})
    (notice,) = rare_sim.load(spec("queue", only_work, 1, "standard")).notices()
    assert f"150 rows, without the row of totals; mean service {WORK.mean():.3g} s" in notice


def test_rows_out_of_order_are_sorted_with_their_work():
    header, *body = lines()
    save([header, *body[90:], *body[:90]])
    with pytest.warns(rare_sim.SpecWarning, match="1 row is earlier.*sorted"):
        assert_is_read(logged())


def test_an_ambiguous_day_is_asked_for():
    save(lines("%d/%m/%Y %H:%M:%S.%f", start=START.replace(day=4)))
    assert "log.csv, row " in refusal(logged())
    assert "day_first" in refusal(logged())
    assert_is_read(logged({"day_first": True}))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2024-03-12T23:59:00,n/a", "row 43, column work: 'n/a' is not a number"),
        ("2024-03-12T23:59:00,", "row 43, column work: an empty cell"),
        ("2024-03-12T23:59:00,-2", "row 43, column work: '-2' is negative"),
        ("2024-13-45T23:59:00,1", "row 43, column time: '2024-13-45T23:59:00' is not a date"),
        ("time,work", "row 43, column time"),
        (f"2024-03-12 23:{'9' * 30}:00,1", "row 43, column time"),
        ("2024-03-12T23:59:00,1,5", "row 43: has 3 cells"),
    ],
)
def test_a_bad_row_is_named(row, words):
    content = lines()
    save([*content[:41], "", row, *content[41:]])
    assert f"log.csv, {words}" in refusal(logged())


def test_files_that_cannot_serve(monkeypatch):
    assert "no file log.csv" in refusal(logged())
    save(lines())
    assert "no column 'wrok'; did you mean 'work'" in refusal(logged(service={"column": "wrok"}))
    assert "2 columns; set column to one of time, work" in refusal(
        queue({"file": "log.csv"}, law("exponential", 1))
    )
    monkeypatch.setattr(text, "MOST_ROWS", 100)
    assert "the limit is 100" in refusal(logged())
    save(["time,work"])
    assert "no rows" in refusal(logged())
    save(["time;work", "1;980", "2;1.234"])
    assert "row 3, column work: '1.234' may have a decimal mark" in refusal(logged())


def test_every_measure_of_a_replay_has_its_count():
    save(lines())
    waits = replayed(TIMES, WORK, 2, places=3)
    stays = [(t, w, s) for t, w, s in zip(TIMES, waits, WORK, strict=True) if w is not None]
    measures = ["waiting_time", "sojourn_time", "blocking", "tail"]
    *counted, tail = rows("queue", logged(waiting_places=3), 3, "replay", measures=measures)
    assert [(row.hits, row.replications, row.ci_low) for row in counted] == [
        (sum(wait > 3 for _, wait, _ in stays), len(stays), None),
        (sum(wait + service > 3 for _, wait, service in stays), len(stays), None),
        (waits.count(None), 150, None),
    ]
    moments = np.linspace(TIMES[0], TIMES[-1], 40_000)
    present = sum((t <= moments) & (moments < t + wait + service) for t, wait, service in stays)
    assert tail.estimate == approx((present >= 3).mean(), 2e-3)
    (never,) = rows("queue", logged(), 1000, "replay")
    assert never.status == "no_hits"
    assert "no chance below about 0.007" in never.note


def test_replay_serves_an_overloaded_log_and_sizes_it():
    save(lines())
    given = spec("queue", logged(servers=1), 0.5, "replay")
    assert rare_sim.run(given).rows[0].hits == sum(w > 0.5 for w in replayed(TIMES, WORK, 1))
    (found,) = rare_sim.size(given, 0.05, vary="parameters.servers")
    assert found.value == next(
        n for n in range(1, 20) if np.mean(np.array(replayed(TIMES, WORK, n)) > 0.5) <= 0.05
    )


def test_a_run_records_the_file_and_resume_refuses_another(cli):
    save(lines())
    Path("in").mkdir()
    log = Path("log.csv").rename("in/log.csv")
    Path("in/a.yaml").write_text(yaml.safe_dump(spec("queue", logged(), 1, "replay")))
    assert cli("run", "in/a.yaml").exit_code == cli("run", "in/a.yaml", "--resume").exit_code == 0
    assert (
        len(json.loads(Path("results/a.json").read_text())["spec"]["files"]["log.csv"]["sha256"])
        == 64
    )
    assert cli("run", "results/a.json", "--out", "again").exit_code == 0
    log.write_text(log.read_text() + "2024-03-13T01:00:00,1\n")
    refused = cli("run", "in/a.yaml", "--resume")
    assert refused.exit_code == 2
    assert "log.csv has changed" in refused.stderr
