"""The command as a whole: its memory, and its time from start to exit."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from harness import Figure, paired

_COMMAND = str(Path(sys.executable).with_name("rare-sim"))
_RSS_UNITS_IN_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10
_WEARING_DISKS = ("--levels", "2", "--set", "cases={}")  # its other case has no clocks
_FIRST_RUNS = {
    "fluid, is": ("fluid_breakdown", "is", "--levels", "5"),
    "tandem, guided": ("slowdown_mild", "guided", "--levels", "10"),
    "performability, guided": ("slow_repairs", "guided", "--levels", "100"),
    "gaussian, is": ("brownian_loss", "is", "--levels", "2"),
    "finite_source, is": ("fast_service", "is"),
    "queue, is": ("ruin", "is", "--levels", "20"),
    "a day, is": ("call_day", "is"),
    "classes, is": ("triage", "is"),
    "stations, is": ("three_tiers", "is", "--levels", "500 ms"),
    "markov, guided": ("total_population", "guided"),
    "clocks, standard": ("erasure_code", "standard", *_WEARING_DISKS),
    "clocks, guided": ("erasure_code", "guided", *_WEARING_DISKS),
    "clocks beside a plain chain, auto": ("erasure_code", "auto", "--levels", "2"),
}


class _Usage(NamedTuple):
    seconds: float
    peak_megabytes: float
    cpu_seconds: float


def _run(folder: str, *arguments: str) -> _Usage:
    """Run the command, with its compiled code kept in `folder`."""
    started = time.perf_counter()
    quiet = subprocess.DEVNULL
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}
    child = subprocess.Popen(
        [_COMMAND, *arguments], cwd=folder, env=environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, f"rare-sim {' '.join(arguments)} failed"
    peak = usage.ru_maxrss / _RSS_UNITS_IN_MEGABYTE
    return _Usage(time.perf_counter() - started, peak, usage.ru_utime + usage.ru_stime)


def memory() -> Iterator[Figure]:
    """This process must stay small: on Linux, a child's peak starts from its parent's size."""
    run = ("run", "fluid_breakdown", "--method", "is", "--levels", "5", "--replications")
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, *run, "1")
        many = _run(folder, *run, "1e8").peak_megabytes
        few = _run(folder, *run, "1e4").peak_megabytes
    detail = f"{many:.0f} MB against {few:.0f} MB"
    yield Figure("memory for 1e8 replications / 1e4", many / few, detail, at_most=1.05)


def _numpy_seconds() -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import numpy"], check=True)
    return time.perf_counter() - started


def start_up() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        run = ("run", "fluid_breakdown")
        cold = _run(folder, *run).seconds
        ratio, warm, helping = paired(
            lambda: _run(folder, *run).seconds, lambda: _run(folder, "--help").seconds
        )
        times, small, bare = paired(
            lambda: _run(folder, "run", "shared_link").seconds, _numpy_seconds, 15
        )
    detail = f"{small:.2f} s against {bare:.2f} s"
    yield Figure("a small exact run / importing numpy", times, detail, at_most=3.5)
    yield Figure(
        "Table 1: first run / later ones", cold / warm, f"{cold:.1f} s against {warm:.1f} s"
    )
    yield Figure("Table 1 / --help", ratio, f"{warm:.1f} s against {helping:.2f} s")


def _compiling_seconds(spec: str, method: str, *more: str) -> float:
    """The CPU time by which a short first run exceeds the second."""
    run = ("run", spec, "--method", method, "--replications", "8", "--seed", "1", *more)
    with tempfile.TemporaryDirectory() as folder:
        cold = _run(folder, *run, "--threads", "1").cpu_seconds
        return cold - _run(folder, *run, "--threads", "1").cpu_seconds


def compiling() -> Iterator[Figure]:
    """Each family's first run. That of `markov` is timed before every third, as speeds drift."""
    for number, (name, run) in enumerate(_FIRST_RUNS.items()):
        if number % 3 == 0:
            base = _compiling_seconds("storage_cluster", "splitting", "--levels", "2")
        seconds = _compiling_seconds(*run)
        detail = f"{seconds:.1f} s against {base:.1f} s"
        yield Figure(f"compiling: {name} / markov splitting", seconds / base, detail, at_most=2)


def examples() -> Iterator[Figure]:
    """CPU time of each bundled spec on one thread. A run that had to compile is done again."""
    with tempfile.TemporaryDirectory() as folder:
        for spec in sorted(Path(__file__).parents[1].glob("configs/*.yaml")):
            run = ("run", str(spec), "--seed", "1", "--threads", "1")
            cached = set(Path(folder).rglob("*"))
            seconds = _run(folder, *run).cpu_seconds
            detail = "with the kernels of the specs above"
            if set(Path(folder).rglob("*")) != cached:
                detail = f"{seconds:.1f} s while it compiled the kernels that it adds"
                seconds = _run(folder, *run).cpu_seconds
            yield Figure(f"{spec.stem}: seconds", seconds, detail)
