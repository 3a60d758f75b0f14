"""Who runs the tasks: the interface, and threads and processes on this machine."""

import contextlib
import functools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from threadpoolctl import ThreadpoolController

from rare_sim.numerics.sharing import share_work

_FEWEST_JOBS_FOR_PROCESSES = 400


class Executor(Protocol):
    """A pool of workers. A future that raises has lost its worker; its task may be sent again."""

    task_seconds: float  # how long a task must be for the cost of sending it to be small
    shares_samplers: bool  # whether what one worker has prepared serves them all

    @property
    def count(self) -> int: ...

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """The task gets one more argument, which tells it when it has been cancelled."""

    def cancel(self, futures: Iterable[Future[Any]]) -> None: ...

    def close(self) -> None:
        """Returns at once, whatever is running."""


def local_executor(threads: int | None, jobs: int) -> Executor:
    if threads is not None and threads < 1:
        raise ValueError(f"threads is {threads}; give at least 1")
    count = threads or available_cores()
    if count > 1 and jobs >= _FEWEST_JOBS_FOR_PROCESSES:
        return Processes(count)
    return Threads(count)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit_blas() -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread, for good or within a `with`, so no digit depends on the cores."""
    limit: contextlib.AbstractContextManager[Any] = _libraries().limit(limits=1, user_api="blas")
    return limit


@functools.cache
def _libraries() -> ThreadpoolController:
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401  (the limit reaches only libraries that are loaded)
    return ThreadpoolController()


class Threads:
    task_seconds = 0.05
    shares_samplers = True

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, initializer=self._share_work)
        self._flags: WeakKeyDictionary[Future[Any], threading.Event] = WeakKeyDictionary()

    def _share_work(self) -> None:
        share_work(self._pool.submit, self.count - 1)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        flag = threading.Event()
        future = self._pool.submit(task, *arguments, flag.is_set)
        self._flags[future] = flag
        return future

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        for future in futures:
            self._flags[future].set()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


class Processes:
    """For a long sweep of cheap rows, whose time goes to Python code that threads cannot share."""

    task_seconds = 0.2
    shares_samplers = False

    def __init__(self, count: int) -> None:
        self.count = count
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        environment = {"OPENBLAS_NUM_THREADS": "1"}
        self._pool = ProcessPoolExecutor(
            self.count, initializer=_serve, initargs=(os.getpid(),), env=environment
        )

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            future: Future[Any] = self._pool.submit(task, *arguments, _is_never_cancelled)
        except BrokenExecutor:  # a worker was killed, perhaps for its memory
            self._start()
            future = self._pool.submit(task, *arguments, _is_never_cancelled)
        return future

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        """Do nothing: the tasks are short, and end by themselves or with `close`."""

    def close(self) -> None:
        self._pool.shutdown(wait=True, kill_workers=True)


def _is_never_cancelled() -> bool:
    return False


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    limit_blas()
