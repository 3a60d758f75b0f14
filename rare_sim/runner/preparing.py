"""Models and samplers, which each process prepares for itself and keeps while they are needed."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from rare_sim.models.contract import Answer, OutOfReach, Sampler
from rare_sim.runner.jobs import Job

Kept = TypeVar("Kept")
_MOST_KEPT = 8 + 4 * (os.cpu_count() or 1)
_kept: dict[tuple[str, str, int], Any] = {}
_kept_lock = threading.Lock()
# Python can hand a thread a library that another is still importing, so first uses take turns.
_first_use = threading.RLock()
_used: set[tuple[str, str, str]] = set()


class Preparation:
    """A job's parts, prepared one at a time: together they might not fit the memory."""

    def __init__(self, job: Job) -> None:
        self._job, self._lock, self._index = job, threading.Lock(), -1
        with _first_use:
            self._model = _recall((job.run, "model", job.place), job.variant.build)
            self.method = job.method
            if job.method == "auto":
                self.method = self._model.choose_method(job.measure, job.levels[-1])
        self._parts = self._all_parts()
        self.seconds = 0.0  # that the latest part took

    def part(self, index: int) -> list[Answer] | Sampler:
        kind = self._job.variant.family.name, self._job.measure, self.method
        with self._lock, contextlib.nullcontext() if kind in _used else _first_use:
            if index < self._index:
                self._parts, self._index = self._all_parts(), -1
            while self._index < index:
                started = time.perf_counter()
                self._latest, self._index = next(self._parts), self._index + 1
                self.seconds = time.perf_counter() - started
            _used.add(kind)
            return self._latest

    def _all_parts(self) -> Iterator[list[Answer] | Sampler]:
        left = dict.fromkeys(self._job.levels)
        try:
            for part in filter(
                None, self._model.prepare(self._job.measure, self.method, list(left))
            ):
                for level in [a.level for a in part] if isinstance(part, list) else part.levels:
                    del left[level]
                yield part
        except OutOfReach as reason:
            yield [Answer(level, None, str(reason)) for level in left]


def prepared(job: Job) -> Preparation:
    return _recall((job.run, "job", job.number), lambda: Preparation(job))


def forget_job(job: Job) -> None:
    with _kept_lock:
        _kept.pop((job.run, "job", job.number), None)
        if (job.measure, job.method) == (job.variant.measures[-1], job.variant.methods[-1]):
            _kept.pop((job.run, "model", job.place), None)


def forget_run(run: str) -> None:
    with _kept_lock:
        for key in [key for key in _kept if key[0] == run]:
            del _kept[key]


def _recall(key: tuple[str, str, int], make: Callable[[], Kept]) -> Kept:
    with _kept_lock:
        known = _kept.get(key)
    found: Kept = known or make()
    with _kept_lock:
        _kept[key] = found = _kept.pop(key, found)
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return found
