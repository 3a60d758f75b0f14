"""Reading, replaying and fitting a log, against pandas alone."""

import functools
import statistics
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from harness import Figure, cpu_seconds, paired

import rare_sim


def _write_log(path: Path, rows: int) -> dict[str, Any]:
    """Write a log of bursty arrivals, and return the spec that replays it."""
    random = np.random.default_rng(rows)
    gaps = random.exponential(1, rows) * np.repeat(random.choice([2e4, 2e5], rows // 50), 50)
    moments = np.datetime64("2026-01-05", "us") + gaps.cumsum().astype("timedelta64[us]")
    with path.open("w") as file:
        file.write("time,work\n")
        for part in np.array_split(moments, 20):
            pairs = zip(
                part.astype(str).tolist(), random.integers(1, 900, len(part)).tolist(), strict=True
            )
            file.writelines(f"{moment},{work}\n" for moment, work in pairs)
    arrivals, service = ({"file": str(path), "column": name} for name in ("time", "work"))
    parameters = {"arrivals": arrivals, "service": service | {"scale": 1e-3}, "servers": 8}
    return {"model": "queue", "parameters": parameters, "levels": 1, "methods": "replay"}


def _seconds(spec: dict[str, Any]) -> float:
    return cpu_seconds(lambda: rare_sim.run(spec, threads=1))[0]


def _pandas_seconds(path: Path) -> float:
    def read() -> object:
        return pandas.to_datetime(pandas.read_csv(path)["time"], format="ISO8601")

    return cpu_seconds(read)[0]


def _peak_megabytes(spec: dict[str, Any]) -> float:
    tracemalloc.start()
    _seconds(spec)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def logs() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in "abc"]
        tiny, small, large = map(_write_log, paths, (20_000, 10**6, 10**7))
        rare_sim.fit(_write_log(Path(folder, "d"), 1000))  # which compiles the kernels
        _seconds(tiny)
        ratio, ours, theirs = paired(
            functools.partial(_seconds, large), functools.partial(_pandas_seconds, paths[2]), 2
        )
        detail = f"{ours:.1f} s against {theirs:.1f} s"
        yield Figure("10 million rows: read and replay / pandas", ratio, detail, at_most=1.5)
        growth, _, _ = paired(
            functools.partial(_seconds, large),
            lambda: statistics.mean(map(_seconds, [small] * 10)),
            3,
        )
        yield Figure("time: 10 million rows / 1", growth, "linear is 10", at_most=13)
        many = _peak_megabytes(large)
        few = _peak_megabytes(small)
        yield Figure("memory: 10 million rows / 1", many / few, f"{many:.0f} MB", at_most=13)
        seconds, _ = cpu_seconds(lambda: rare_sim.fit(tiny))
        yield Figure(
            "fitting 20,000 arrivals / pandas on 10 million", seconds / theirs, f"{seconds:.1f} s"
        )
