"""Reading each format of log, against the usual reader of pandas.

Both sides give the times of arrival as numbers or moments, and the durations. Memory is the peak of
a process of its own, above that of one that reads a thousand rows.
"""

import functools
import multiprocessing
import statistics
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pandas
from harness import Figure, cpu_seconds

from rare_sim.inputs.reading import read_columns
from rare_sim.inputs.recording import Request

_ROWS = 10**6
_CLOCK_OF_SERVERS = "%d/%b/%Y:%H:%M:%S %z"


class _Format(NamedTuple):
    name: str
    write: Callable[[pandas.DataFrame, Path], Any]
    usual_reader: Callable[[Path], Any]
    rounds: int = 3


def _requests(rows: int) -> pandas.DataFrame:
    random = np.random.default_rng(rows)
    elapsed = random.exponential(100, rows).cumsum().astype("timedelta64[ms]")
    columns = {
        "time": np.datetime64("2026-01-05", "ms") + elapsed,
        "method": random.choice(["GET", "POST"], rows),
        "path": random.choice([f"/items/{number}" for number in range(50)], rows),
        "status": random.choice([200, 304, 500], rows),
        "duration": random.integers(1, 900, rows) / 1000,
    }
    return pandas.DataFrame(columns)


def _write_csv(requests: pandas.DataFrame, path: Path) -> None:
    requests.to_csv(path, index=False)


def _write_json(requests: pandas.DataFrame, path: Path, lines: bool = False) -> None:
    requests.to_json(path, orient="records", lines=lines, date_format="iso")


def _write_access_log(requests: pandas.DataFrame, path: Path) -> None:
    with path.open("w") as file:
        for time, method, target, status, duration in requests.itertuples(index=False):
            file.write(
                f'192.0.2.1 - - [{time:%d/%b/%Y:%H:%M:%S} +0100] "{method} {target} HTTP/1.1" '
                f'{status} 512 "-" "Mozilla/5.0 (X11; Linux x86_64)" {duration:.3f}\n'
            )


def _write_uneven_access_log(requests: pandas.DataFrame, path: Path) -> None:
    """One line in a hundred has one more field, as after a retry."""
    _write_access_log(requests, path)
    lines = path.read_text().splitlines(keepends=True)
    lines[50::100] = [line.replace("\n", " 0.001\n") for line in lines[50::100]]
    path.write_text("".join(lines))


def _write_workbook(requests: pandas.DataFrame, path: Path) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(list(requests))
    for row in requests.itertuples(index=False):
        sheet.append(row)
    book.save(path)


def _read_csv(path: Path) -> Any:
    return pandas.to_datetime(pandas.read_csv(path)["time"], format="ISO8601")


def _read_access_log(path: Path) -> Any:
    fields = pandas.read_csv(path, sep=" ", header=None, on_bad_lines="skip")
    return pandas.to_datetime(fields[3] + " " + fields[4], format=f"[{_CLOCK_OF_SERVERS}]")


_FORMATS = {
    "csv": _Format("CSV", _write_csv, _read_csv),
    "csv.gz": _Format("CSV, gzipped", _write_csv, _read_csv),
    "jsonl": _Format(
        "JSON Lines",
        functools.partial(_write_json, lines=True),
        functools.partial(pandas.read_json, lines=True, convert_dates=["time"]),
    ),
    "json": _Format(
        "JSON list", _write_json, functools.partial(pandas.read_json, convert_dates=["time"])
    ),
    "parquet": _Format("Parquet", pandas.DataFrame.to_parquet, pandas.read_parquet, rounds=15),
    "log": _Format("access log", _write_access_log, _read_access_log),
    "uneven": _Format("access log, uneven", _write_uneven_access_log, _read_access_log),
    "xlsx": _Format(
        "workbook",
        _write_workbook,
        functools.partial(pandas.read_excel, engine="calamine"),
        rounds=1,
    ),
}


def _read(path: Path) -> None:
    read_columns(path, Request(("time",), are_moments=True), Request(("duration",)))


def _timer(reader: Callable[[Path], Any], path: Path, repeats: int = 1) -> Callable[[], float]:
    return lambda: statistics.mean(cpu_seconds(lambda: reader(path))[0] for _ in range(repeats))


def _own_peak(path: Path) -> float:
    """In megabytes. Unlike getrusage, this does not inherit the parent's peak."""
    _read(path)
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


def _peak_megabytes(path: Path) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_own_peak, path).result()


def _figures(kind: _Format, tiny: Path, small: Path, large: Path) -> Iterator[Figure]:
    _read(tiny)  # which imports the libraries
    kind.usual_reader(tiny)
    # Ten small reads are about as long as a large one, so they suffer alike from a busy host.
    timers = _timer(kind.usual_reader, large), _timer(_read, large), _timer(_read, small, 10)
    theirs, ours, tenth = np.array([[timer() for timer in timers] for _ in range(kind.rounds)]).T
    ratio = np.median(ours / theirs)
    detail = f"{np.median(ours):.3g} s against {np.median(theirs):.3g} s"
    yield Figure(f"{kind.name}: a million rows / pandas", ratio, detail, at_most=2)
    ratio = np.median(ours / tenth)
    yield Figure(f"{kind.name}: time for ten times the rows", ratio, "linear is 10", at_most=12)
    least, few, many = map(_peak_megabytes, (tiny, small, large))
    ratio = (many - least) / (few - least)
    detail = f"{many - least:.0f} MB above {least:.0f} MB"
    yield Figure(f"{kind.name}: memory for ten times the rows", ratio, detail, at_most=12)


def log_formats() -> Iterator[Figure]:
    samples = [_requests(rows) for rows in (1000, _ROWS // 10, _ROWS)]
    for suffix, kind in _FORMATS.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{len(requests)}.{suffix}") for requests in samples]
            for requests, path in zip(samples, paths, strict=True):
                kind.write(requests, path)
            yield from _figures(kind, *paths)
