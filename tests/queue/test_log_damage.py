"""A damaged file is read, or ends in a message. It never ends in another error."""

import contextlib
import json

import numpy as np
import pytest
from helpers import slow
from logfiles import FORMATS, PACKINGS, as_lines, random_requests, records, workbook_of

import rare_sim
from rare_sim.inputs.formats import access_tidy
from rare_sim.inputs.formats.detection import opened_table
from rare_sim.inputs.reading import read_columns
from rare_sim.inputs.recording import Condition, Request, TableError
from rare_sim.spec.first_spec import first_spec

REQUESTS = random_requests(1, 12, empty_share=0.1)
PIECES = [
    *(bytes([one]) for one in b'"\\[]{},:;#\n\r\t -.0e\x00\xff'),
    *(b"null", b"Total", b"1e999", b"9" * 30, b"\xef\xbb\xbf", "²٣".encode(), b"\\ud800"),
]
ODD_VALUES = [
    *(None, True, -1, 0, 1e300, 10**25, 20240101000000, "", " ", "Total", "9999-99-99", "1:2:3"),
    *("0001-01-01T00:00:00", "99999999999h", "12:00", "1e400", "NaN", "1,5", "²", "3 ms"),
]
SIZES = [8, slow(1000)]

pytestmark = pytest.mark.filterwarnings("error")  # which covers tracebacks that a library prints


def damaged(content, random):
    content = bytearray(content)
    for _ in range(random.integers(1, 4)):
        start = int(random.integers(len(content) + 1))
        end = start + int(random.choice([0, 1, 1, 5, 60, 10**6]))
        copied = content[int(random.integers(len(content) + 1)) :][:40]
        choices = [b"", PIECES[random.integers(len(PIECES))], random.bytes(1), copied]
        content[start:end] = choices[random.integers(len(choices))]
    return bytes(content)


def read_in_every_way(path):
    """Any error but a refusal escapes, and fails the test."""
    for keys in ({}, {"skip_empty": True, "where": (Condition("status", ("200", "304")),)}):
        requests = Request(("time",), are_moments=True, **keys), Request(("duration",), **keys)
        with contextlib.suppress(TableError):
            arrivals, durations = read_columns(path, *requests)
            assert len(arrivals.values) == len(durations.values)
            assert np.isfinite(arrivals.values).all()
            assert (durations.values >= 0).all()
    with contextlib.suppress(rare_sim.SpecError):
        first_spec(path)


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("form", FORMATS)
def test_damaged_bytes(form, count, tmp_path):
    random = np.random.default_rng([list(FORMATS).index(form), count])
    content = FORMATS[form](REQUESTS)
    for number in range(count):
        pack = list(PACKINGS.values())[random.integers(len(PACKINGS))]
        (tmp_path / "log").write_bytes(damaged(content if number % 8 else pack(content), random))
        read_in_every_way(tmp_path / "log")


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("form", ["lines", "list", "workbook"])
def test_odd_values(form, count, tmp_path):
    random = np.random.default_rng([len(form), count])
    values = ODD_VALUES if form == "workbook" else [*ODD_VALUES, [], {}, [[1]], {"a": {"b": 1}}]
    for _ in range(count):
        entries = records(REQUESTS)[: random.integers(1, 13)]
        for _ in range(random.integers(1, 4)):
            key = random.choice(list(entries[0]))
            value = values[random.integers(len(values))]
            for entry in entries[random.integers(len(entries)) :][: random.choice([1, 12])]:
                entry[key] = value
        if form == "workbook":
            content = workbook_of(Log=[entries[0], *(entry.values() for entry in entries)])
        else:
            content = as_lines(entries) if form == "lines" else json.dumps(entries).encode()
        (tmp_path / "log").write_bytes(content)
        read_in_every_way(tmp_path / "log")


@pytest.mark.parametrize("count", [150, slow(5000)])
def test_the_quick_reading_of_an_access_log_agrees_with_the_careful_one(
    count, tmp_path, monkeypatch
):
    monkeypatch.setattr(access_tidy, "_BLOCK", 400)
    random = np.random.default_rng(count)
    lines = FORMATS["access log"](random_requests(2, 8)).splitlines(keepends=True)
    compared = 0
    for _ in range(count):
        changed = lines.copy()
        for index in random.integers(1, len(lines), 2):
            changed[index] = b"\n" * random.integers(2) + damaged(lines[index], random)
        (tmp_path / "log").write_bytes(b"".join(changed))
        with contextlib.suppress(TableError), opened_table(tmp_path / "log") as table:
            readings = list(table.readings(range(6), ()))
            for place in range(6):
                assert readings[0].cells[place].tolist() == readings[-1].cells[place].tolist()
            compared += len(readings) - 1
    assert compared > count / 20
