"""Long studies: a cluster against threads, large sweeps, and the cost of the journal."""

import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import Figure, paired, paper_parameters

import rare_sim
from rare_sim.runner.cluster import Cluster
from rare_sim.runner.journal import Journal
from rare_sim.runner.study import Study

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from processes import scheduler, until, worker


def _spec(**keys: Any) -> dict[str, Any]:
    return {"model": "mmpp", "parameters": paper_parameters(), "seed": 1, **keys}


def _sweep(points: int, method: str) -> dict[str, Any]:
    rates = [100 + 20 * n / points for n in range(points)]
    keys = {"parameters": paper_parameters(1), "sweep": {"parameters.server.rate": rates}}
    return _spec(levels=20, methods=method, replications=1000, **keys)


def _seconds(spec: dict[str, Any], workers: Cluster | None = None) -> float:
    started = time.perf_counter()
    Study(rare_sim.load(spec)).run(2, workers)
    return time.perf_counter() - started


def _cpu_times(processes: Iterable[psutil.Process]) -> np.ndarray:
    times = [process.cpu_times() for process in processes]
    return np.array([spent.user + spent.system for spent in times])


def cluster() -> Iterator[Figure]:
    long = _spec(levels=640, methods="is", replications=15_000_000)  # dozens of tasks
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        address, process = stack.enter_context(scheduler(folder))
        for _ in range(2):
            stack.enter_context(worker(address, folder))
        workers = stack.enter_context(closing(Cluster(address, print)))
        until(lambda: workers.count == 2)
        _seconds(long | {"replications": 500_000}, workers)
        ratio, local, remote = paired(lambda: _seconds(long), lambda: _seconds(long, workers), 5)
        detail = f"{local:.1f} s against {remote:.1f} s"
        yield Figure("speed of two workers / two threads", ratio, detail, at_least=0.85)

        hosts = (psutil.Process(process.pid), psutil.Process())
        tasks = 2000
        before = _cpu_times(hosts)
        for future in [workers.submit(callable) for _ in range(tasks)]:
            future.result()
        on_scheduler, on_client = (_cpu_times(hosts) - before) / tasks
        detail = f"{1e3 * on_scheduler:.2f} ms on the scheduler"
        detail += f", {1e3 * on_client:.2f} ms on the client"
        ratio = workers.task_seconds / max(on_scheduler, on_client)
        yield Figure("a task's length / its cost", ratio, detail)


def sweeps() -> Iterator[Figure]:
    for method in ("exact", "is"):
        _seconds(_sweep(10, method))
        few = _seconds(_sweep(1000, method))
        psutil.cpu_percent()
        many = _seconds(_sweep(10_000, method))
        busy = psutil.cpu_percent() / 100 * psutil.cpu_count()
        detail = f"{many:.1f} s against {few:.1f} s"
        yield Figure(f"{method}: time for 10,000 rows / 1,000", many / few, detail, at_most=11)
        yield Figure(f"{method}: cores busy, of 2", busy, "on an idle machine", at_least=1.7)


class _TimedJournal(Journal):
    seconds = 0.0

    def write(self, *arguments: Any) -> None:
        started = time.perf_counter()
        super().write(*arguments)
        self.seconds += time.perf_counter() - started


def journal() -> Iterator[Figure]:
    """Timed directly, since two runs differ by more than the journal costs."""
    long = _spec(levels=[40, 80, 160, 320, 640], methods="is", replications=2_000_000)
    for name, spec in {
        "a long run": long,
        "cheap exact rows": _sweep(4000, "exact"),
        "cheap is rows": _sweep(2000, "is"),
    }.items():
        with tempfile.TemporaryDirectory() as folder, _TimedJournal(Path(folder), "study") as timed:
            started = time.perf_counter()
            Study(rare_sim.load(spec), timed).run(2)
            share = timed.seconds / (time.perf_counter() - started)
        yield Figure(
            f"{name}: time in the journal, in %", 100 * share, f"{timed.seconds:.3f} s", at_most=3
        )
