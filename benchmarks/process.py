"""The command as a whole: its memory, and its time from start to exit."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Figure, paired

_COMMAND = str(Path(sys.executable).with_name("rare-sim"))


def _run(folder: str, *arguments: str) -> tuple[float, float]:
    """Seconds and peak megabytes, with compiled code kept in `folder`."""
    started = time.perf_counter()
    quiet = subprocess.DEVNULL
    environment = os.environ | {"NUMBA_CACHE_DIR": folder}
    child = subprocess.Popen(
        [_COMMAND, *arguments], cwd=folder, env=environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, f"rare-sim {' '.join(arguments)} failed"
    return time.perf_counter() - started, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def memory() -> Iterator[Figure]:
    """Run this first: on Linux, a child's peak starts from its parent's size."""
    run = ("run", "fluid_breakdown", "--method", "is", "--levels", "5", "--replications")
    with tempfile.TemporaryDirectory() as folder:
        _run(folder, *run, "1")
        many, few = (_run(folder, *run, count)[1] for count in ("1e8", "1e4"))
    detail = f"{many:.0f} MB against {few:.0f} MB"
    yield Figure("memory for 1e8 replications / 1e4", many / few, detail, at_most=1.05)


def _numpy_seconds() -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import numpy"], check=True)
    return time.perf_counter() - started


def start_up() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        run = ("run", "fluid_breakdown")
        cold = _run(folder, *run)[0]
        ratio, warm, helping = paired(
            lambda: _run(folder, *run)[0], lambda: _run(folder, "--help")[0]
        )
        times, small, bare = paired(
            lambda: _run(folder, "run", "shared_link")[0], _numpy_seconds, 15
        )
    detail = f"{small:.2f} s against {bare:.2f} s"
    yield Figure("a small exact run / importing numpy", times, detail, at_most=3)
    yield Figure(
        "Table 1: first run / later ones", cold / warm, f"{cold:.1f} s against {warm:.1f} s"
    )
    yield Figure("Table 1 / --help", ratio, f"{warm:.1f} s against {helping:.2f} s")


def examples() -> Iterator[Figure]:
    """Each bundled spec from start to exit, with nothing compiled and then with its cache."""
    for spec in sorted(Path(__file__).parents[1].glob("configs/*.yaml")):
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = (_run(folder, "run", str(spec), "--seed", "1")[0] for _ in range(2))
        yield Figure(
            f"{spec.stem}: first run / second", cold / warm, f"{cold:.1f} s against {warm:.1f} s"
        )
