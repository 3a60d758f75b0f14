"""The same requests, written in every format of log."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import zipfile
from typing import NamedTuple

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet

ZONE = datetime.timezone(datetime.timedelta(hours=-7))
PATHS = ["/search", "/cart", "/café"]
COLUMNS = ["time", "path", "status", "duration"]


class Logged(NamedTuple):
    time: datetime.datetime
    path: str
    status: int
    duration: float | None


def random_requests(seed, count=60, empty_share=0.0):
    """In whole seconds, as an access log has them, from any day of a year."""
    random = np.random.default_rng(seed)
    start = datetime.datetime(2024, 1, 1, 23, 58, tzinfo=ZONE)
    start += datetime.timedelta(days=int(random.integers(366)))
    return [
        Logged(
            start + datetime.timedelta(seconds=int(elapsed)),
            str(random.choice(PATHS)),
            int(random.choice([200, 304, 500])),
            None if random.random() < empty_share else int(random.integers(1, 9000)) / 1000,
        )
        for elapsed in random.integers(1, 8, count).cumsum()
    ]


def as_csv(requests, delimiter=","):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([COLUMNS, *requests])
    return file.getvalue().encode()


def records(requests):
    return [one._asdict() | {"time": one.time.isoformat()} for one in requests]


def as_lines(entries):
    return "".join(json.dumps(entry) + "\n" for entry in entries).encode()


def access_line(one, ending=""):
    duration = "-" if one.duration is None else f"{one.duration:.3f}"
    return (
        f'192.0.2.1 - - [{one.time:%d/%b/%Y:%H:%M:%S %z}] "GET {one.path}?q=1 HTTP/1.1" '
        f'{one.status} 512 "-" "Agent \\"1\\" (a; b) 2"{ending} {duration}\n'
    )


def as_access_log(requests):
    return "".join(map(access_line, requests)).encode()


def as_uneven_access_log(requests):
    """Its lines have different numbers of fields."""
    lines = (access_line(one, " up" * (number % 3)) for number, one in enumerate(requests))
    return "".join(lines).encode()


def parquet_of(columns):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=25)
    return file.getvalue()


def as_parquet(requests):
    return parquet_of(dict(zip(COLUMNS, zip(*requests, strict=True), strict=True)))


def workbook_of(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def without_zones(requests):
    return [one._replace(time=one.time.replace(tzinfo=None)) for one in requests]


def as_workbook(requests):
    title = [["Requests"], ["Exported", datetime.datetime(2025, 1, 2, 3, 4)], []]
    total = ["Total", None, None, sum(one.duration or 0 for one in requests)]
    rows = [*title, COLUMNS, ["[UTC]", None, None, "[s]"], *without_zones(requests), total]
    return workbook_of(Notes=[["Made by the gateway"]], Log=rows)


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


FORMATS = {
    "csv": as_csv,
    "tsv": lambda requests: as_csv(requests, "\t"),
    "json lines": lambda requests: as_lines(records(requests)),
    "json list": lambda requests: json.dumps(records(requests), indent=1).encode(),
    "access log": as_access_log,
    "uneven access log": as_uneven_access_log,
    "parquet": as_parquet,
    "workbook": as_workbook,
}
PACKINGS = {
    "plain": bytes,
    "gzip": lambda content: gzip.compress(content, 1),
    "bzip2": lambda content: bz2.compress(content, 1),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "lz4": lambda content: pyarrow.compress(content, "lz4", asbytes=True),
    "zip": lambda content: zipped(log=content),
}
