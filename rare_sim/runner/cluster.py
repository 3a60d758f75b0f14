"""Tasks on a Dask cluster."""

import contextlib
import logging
import pickle
import re
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

from rare_sim.errors import SpecError
from rare_sim.models.contract import Cancelled
from rare_sim.runner.provenance import versions
from rare_sim.runner.workers import limit_blas

_SECONDS_TO_CONNECT = 4
_SECONDS_BETWEEN_COUNTS = 2


class Cluster:
    task_seconds = 0.4

    def __init__(self, address: str) -> None:
        if not re.fullmatch(r"((tcp|tls)://)?[^\s/]+:[0-9]{1,5}", address):
            raise SpecError(f"--scheduler {address}: this is no address; write tcp://HOST:PORT")
        try:
            import distributed
        except ImportError:
            remedy = "install the extra cluster, or run pip install 'dask[distributed]'"
            raise SpecError(f"--scheduler needs Dask; {remedy}") from None
        self._address, self._entry, self._counted = address, _entry(), -float("inf")
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # errors are told once
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
                self._client = distributed.Client(
                    address, timeout=_SECONDS_TO_CONNECT, set_as_default=False
                )
        except OSError:
            raise SpecError(
                f"--scheduler {address}: no scheduler answers; start one with `dask scheduler`, "
                "or check the address"
            ) from None
        except (ValueError, TypeError, OverflowError) as error:
            raise SpecError(f"--scheduler {address}: {error}; check the address") from None
        self._executor = self._client.get_executor(pure=False)
        for worker, outcome in self._client.run(
            self._entry, _software(), b"", on_error="return"
        ).items():
            if isinstance(outcome, BaseException):
                self.close()
                raise SpecError(f"--scheduler {address}: worker {worker}: {outcome}")

    @property
    def count(self) -> int:
        """Workers may come and go."""
        if time.monotonic() > self._counted + _SECONDS_BETWEEN_COUNTS:
            self._check_connection()
            self._count, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return int(self._count)

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._check_connection()
        message = pickle.dumps((_run, task, arguments))
        future: Future[Any] = self._executor.submit(self._entry, _software(), message)
        return future

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # the scheduler may be gone
            self._client.close(timeout=0.3)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(f"the scheduler at {self._address} is gone")


def _software() -> dict[str, str]:
    """Of Python's version, the last part changes no number."""
    return versions() | {"python": versions()["python"].rpartition(".")[0]}


def _entry() -> Callable[[dict[str, str], bytes], Any]:
    """An inner function travels by value, so it runs on a worker whatever that has installed."""

    def rare_sim(wanted: dict[str, str], message: bytes) -> Any:
        try:
            from rare_sim.runner.cluster import _software

            found = _software()
        except ImportError:
            found = {}
        for name, version in wanted.items():
            if found.get(name) != version:
                has = f"{name} {found[name]}" if name in found else f"no {name} for clusters"
                raise ConnectionRefusedError(
                    f"a worker has {has}, but this run has {version}; "
                    "install the same versions there"
                )
        if not message:
            return None
        run, task, arguments = pickle.loads(message)
        return run(task, arguments)

    return rare_sim


def _run(task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Dask cannot stop a running task, so the task looks whether anyone still wants it."""
    from distributed import get_worker

    limit_blas()
    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    try:
        return task(*arguments, lambda: state.state == "cancelled")
    except Cancelled:
        return None
