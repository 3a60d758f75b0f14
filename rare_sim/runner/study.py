"""Run every job of an experiment, on whatever workers there are.

While jobs outnumber the workers, each worker takes whole jobs, a slice of time at once. The last
few simulations then run in turn, with their batches spread over all workers.
"""

import contextlib
import itertools
import math
import secrets
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from rare_sim.experiment import Experiment
from rare_sim.models.contract import Cancelled
from rare_sim.results import Result
from rare_sim.runner import tasks
from rare_sim.runner.jobs import Job, Part, list_jobs, table_rows
from rare_sim.runner.preparing import forget_run
from rare_sim.runner.provenance import versions
from rare_sim.runner.workers import Processes, Threads, Workers, available_cores
from rare_sim.sampling.tally import Tally

if TYPE_CHECKING:
    from rare_sim.runner.journal import Journal

Progress = Callable[[float], None]  # is told the share of the work that is done
_SLICE_SECONDS = 1.5
_GRACE_SECONDS = 0.25  # for the latest batches to reach the journal after Ctrl-C
_FEWEST_JOBS_FOR_PROCESSES = 400
_MOST_IN_TASK = 256
_MOST_CRASHES = 3


def run_experiment(
    experiment: Experiment, threads: int | None = None, scheduler: str | None = None
) -> Result:
    study = Study(experiment)
    if scheduler is None:
        study.run(threads)
    else:
        from rare_sim.runner.cluster import Cluster

        with contextlib.closing(Cluster(scheduler)) as cluster:
            study.run(threads, cluster)
    return study.result()


class Study:
    """Its `result` holds whatever is known, also after `run` has raised."""

    def __init__(self, experiment: Experiment, journal: "Journal | None" = None) -> None:
        self._experiment, self._journal, self._token = experiment, journal, secrets.token_hex(8)
        self._jobs = list_jobs(experiment, self._token)
        self._parts: list[dict[int, Part]] = [{} for _ in self._jobs]
        self._levels_done, self._is_closed = 0.0, False
        self._lock, self._stop = threading.Lock(), threading.Event()
        if journal:
            self._note(journal.begin(experiment.resolved, self._jobs))

    def result(self) -> Result:
        experiment, rows = self._experiment, tuple(table_rows(self._jobs, self._parts))
        has_failed = any(part.has_failed for parts in self._parts for part in parts.values())
        return Result(
            name=experiment.name,
            description=experiment.description,
            seed=experiment.seed,
            rows=rows,
            spec=experiment.resolved,
            versions=versions(),
            published_source=experiment.published_source,
            is_complete=not has_failed and all(row.status != "interrupted" for row in rows),
        )

    def run(
        self,
        threads: int | None,
        cluster: Workers | None = None,
        progress: Progress = lambda _: None,
    ) -> None:
        """Another thread leads the work, so that this one is always free to take Ctrl-C."""
        if threads is not None and threads < 1:
            raise ValueError(f"threads is {threads}; give at least 1")
        unfinished = [job for job in self._jobs if job.lacking(self._parts[job.number])]
        count, outcome = threads or available_cores(), Future[None]()
        with contextlib.ExitStack() as stack:
            stack.callback(forget_run, self._token)
            # With one BLAS thread, not even the last digit of `exact` depends on the cores.
            stack.enter_context(threadpool_limits(1, "blas"))
            for_jobs = for_batches = cluster or stack.enter_context(
                contextlib.closing(Threads(count, self._stop))
            )
            if not cluster and count > 1 and len(unfinished) >= _FEWEST_JOBS_FOR_PROCESSES:
                for_jobs = stack.enter_context(contextlib.closing(Processes(count)))

            def lead() -> None:
                try:
                    for job in self._share_out(unfinished, for_jobs):
                        self._spread(job, for_batches)
                    outcome.set_result(None)
                except BaseException as error:
                    outcome.set_exception(error)

            threading.Thread(target=lead, daemon=True).start()
            levels = sum(len(job.levels) for job in self._jobs)
            try:
                while not wait([outcome], 0.1).done:
                    progress(self._levels_done / levels)
                outcome.result()
                if self._journal:
                    self._journal.finish()
            finally:
                self._stop.set()
                wait([outcome], _GRACE_SECONDS)
                with self._lock:  # whatever comes later is dropped
                    self._is_closed = True

    def _note(self, parts: Iterable[Part]) -> None:
        for part in parts:
            for known, sign in ((self._parts[part.job].get(part.index), -1), (part, 1)):
                self._levels_done += sign * len(known.rows) * known.share_done if known else 0
            self._parts[part.job][part.index] = part

    def _record(self, parts: list[Part]) -> None:
        with self._lock:
            if not self._is_closed:
                self._note(parts)
                if self._journal:
                    self._journal.write(parts, self._jobs)

    def _share_out(self, jobs: list[Job], workers: Workers) -> list[Job]:
        """Returns the simulations that are left when jobs have become scarce."""
        waiting, left, crashes = deque(jobs), list[Job](), Counter[int]()
        running: dict[Future[Any], tuple[list[Job], bool, float]] = {}
        unfinished, job_seconds = len(jobs), math.inf
        while running or (waiting and not self._stop.is_set()):
            count = max(workers.count, 1)
            while waiting and len(running) < 2 * count and not self._stop.is_set():
                is_sliced = unfinished > count
                size = min(
                    workers.task_seconds / job_seconds, len(waiting) / (4 * count), _MOST_IN_TASK
                )
                size = 1 if crashes[waiting[0].number] else max(int(size), 1)
                chunk = [waiting.popleft() for _ in range(size)]
                work = [(job, dict(self._parts[job.number])) for job in chunk]
                future = workers.submit(tasks.attempt, work, _SLICE_SECONDS * is_sliced)
                running[future] = chunk, is_sliced, time.monotonic()
            for future in wait(running, 0.2, FIRST_COMPLETED).done:
                chunk, is_sliced, started = running.pop(future)
                found = self._outcome(future, chunk, crashes)
                self._record([part for parts in found for part in parts])
                job_seconds = (time.monotonic() - started) / 2 / max(len(found), 1)
                again = [job for job in chunk if job.lacking(self._parts[job.number])]
                unfinished -= len(chunk) - len(again)
                if is_sliced or not found:
                    waiting.extendleft(reversed(again))
                else:
                    left += again
            if self._is_closed:
                break
        return sorted(left, key=lambda job: job.number)

    def _outcome(
        self, future: Future[Any], chunk: list[Job], crashes: Counter[int]
    ) -> list[list[Part]]:
        """A job fails only if it keeps taking its worker down."""
        try:
            return list(_result(future))
        except ConnectionError:
            raise
        except Exception as error:
            crashes.update(job.number for job in chunk)
            job = chunk[0]
            return (
                [[job.failure(self._parts[job.number], error)]]
                if crashes[job.number] >= _MOST_CRASHES
                else []
            )

    def _spread(self, job: Job, workers: Workers) -> None:
        def source(
            job: Job, index: int, sizes: tasks.Sizes, deadline: float
        ) -> Generator[list[Tally] | None, None, None]:
            pending: deque[Future[Any]] = deque()
            group = 1
            try:
                while True:
                    while len(pending) < 2 * max(workers.count, 1) and (
                        some := list(itertools.islice(sizes, group))
                    ):
                        pending.append(workers.submit(tasks.draw, job, index, some))
                    if wait([pending[0]], min(deadline - time.monotonic(), 0.1)).done:
                        batches, seconds = _result(pending.popleft())
                        wanted = int(workers.task_seconds / max(seconds, 1e-6))
                        group = max(min(wanted, 2 * group, _MOST_IN_TASK), 1)
                        yield from batches
                    else:
                        yield None
            except Cancelled:
                return
            finally:
                workers.cancel(pending)

        if not self._stop.is_set():
            for part in tasks.advance(job, self._parts[job.number], source, self._stop.is_set):
                self._record([part])


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except CancelledError:
        raise ConnectionError("the scheduler has dropped this run's tasks") from None
