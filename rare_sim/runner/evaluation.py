"""Runs of varied specs that together answer one question, within one budget of time."""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

from rare_sim.cancellation import OutOfTime, cancellable, checkpoint
from rare_sim.experiment import Experiment, Variant
from rare_sim.results.rows import Row
from rare_sim.results.sizes import Subject
from rare_sim.runner.executors import limit_blas, local_executor
from rare_sim.runner.study import run_experiment

Outcome = TypeVar("Outcome")
_DEFAULT_SECONDS = 120.0
_SECONDS_BETWEEN_REPORTS = 0.5
_PREFERRED = ("solver", "accelerated", "plain", "limit", "replay")


class Parameter(Protocol):
    """A number among a spec's parameters, or several that move together."""

    @property
    def path(self) -> str: ...

    def exists(self, variant: Variant) -> bool: ...

    def value(self, variant: Variant) -> float:
        """Its value in the spec."""

    def is_count(self, variant: Variant) -> bool: ...

    def is_rounded(self, variant: Variant) -> bool: ...

    def is_several(self, variant: Variant) -> bool: ...

    def is_traffic(self, variant: Variant) -> bool: ...

    def with_value(self, variant: Variant, value: float | list[int]) -> Variant | None:
        """None if the spec would be wrong with that value."""


class Progress(NamedTuple):
    """How far the work on one answer has got. `activity` says what it evaluates, and knows."""

    seconds: float
    allowed_seconds: float
    activity: str


class OutOfBudget(Exception):
    """The time is used up."""


class Evaluator:
    """Keeps the clock, reports progress and runs variants."""

    def __init__(
        self,
        experiment: Experiment,
        seconds: float,
        threads: int | None,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self.name = experiment.name
        self._threads = threads
        self.allowed_seconds = seconds
        self._experiment = experiment
        self._progress = progress
        self._began = time.monotonic()
        self._whole_seconds = self.allowed_seconds
        self._deadline = self._began + self.allowed_seconds

    @property
    def seconds_used(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def within(self, seconds: float) -> "Evaluator":
        """For a part of the work, which may take so much of the time that is left."""
        part = copy.copy(self)
        part.allowed_seconds = min(seconds, self.seconds_left)
        part._deadline = time.monotonic() + part.allowed_seconds
        return part

    def report(self, activity: str) -> None:
        if self._progress:
            self._progress(Progress(self.seconds_used, self._whole_seconds, activity))

    def rows(self, variants: Sequence[Variant], activity: str, seconds: float) -> Sequence[Row]:
        """Each row may take so many `seconds`."""
        limit = max(seconds, 1e-3) if seconds < math.inf else None
        limited = tuple(replace(x, budget=replace(x.budget, max_seconds=limit)) for x in variants)
        self.report(activity)
        experiment = replace(self._experiment, variants=limited)
        return run_experiment(
            experiment, self._threads, progress=lambda *_: self.report(activity)
        ).rows

    def map(
        self, function: Callable[..., Outcome], arguments: Sequence[tuple[Any, ...]], activity: str
    ) -> list[Outcome]:
        """Call the function on all threads. Returns the outcomes in order, up to the deadline."""

        def task(own: tuple[Any, ...], is_cancelled: Callable[[], bool]) -> Outcome:
            with cancellable(self.seconds_left, is_cancelled):
                checkpoint()
                return function(*own)

        outcomes = []
        with limit_blas(), contextlib.closing(local_executor(self._threads, jobs=1)) as executor:
            futures = [executor.submit(task, own) for own in arguments]
            try:
                for future in futures:
                    self.report(activity)
                    while wait([future], _SECONDS_BETWEEN_REPORTS).not_done:
                        self.report(activity)
                    outcomes.append(future.result())
            except OutOfTime:
                pass
            finally:
                executor.cancel(futures)
        return outcomes

    def best_rows(self, variant: Variant, activity: str, seconds: float) -> Sequence[Row]:
        """The solver's rows, or those of the first method that is not skipped.

        They lack their family's additions, which can cost more than the rows themselves.
        """
        variant = replace(variant, family=replace(variant.family, annotate=None))
        for method in preferred_methods(variant):
            rows = self.rows([replace(variant, methods=(method,))], activity, seconds)
            if all(row.status != "skipped" for row in rows):
                break
        return rows


def about(variant: Variant, subject: Subject) -> Variant:
    """The variant with the subject's rows alone."""
    levels = () if subject.level is None else (subject.level,)
    units = variant.units
    if subject.level and subject.level_text:
        units = replace(units, level_texts={subject.level: subject.level_text})
    measures = (subject.measure,)
    return replace(
        variant, measures=measures, levels=levels, units=units, only_class=subject.class_name
    )


def annotated(variant: Variant, row: Row) -> Row:
    """The row with its family's additions."""
    annotate = variant.family.annotate
    return annotate(variant.build(), row) if annotate and row.status != "skipped" else row


def is_overloaded(variant: Variant) -> bool:
    """Whether the variant's one measure lacks a value because the queue grows without end."""
    (measure,) = variant.measures
    if variant.only_class:  # which may starve while others are served
        certain = variant.build().certainty(measure, variant.keys_of(measure)[-1])
        return bool(certain and certain.log_value is None)
    if overload := variant.family.overload:
        return bool(overload(variant.build(), measure))
    return measure == "tail" and variant.build().load >= 1


def preferred_methods(variant: Variant) -> list[str]:
    ranks = {method.name: _PREFERRED.index(method.kind) for method in variant.family.table}
    return sorted(variant.methods, key=lambda name: ranks.get(name, 1))


def allowed_seconds(variant: Variant, default: float = _DEFAULT_SECONDS) -> float:
    """As in a run, the default stops neither fixed replications nor a solver that is named."""
    if variant.budget.max_seconds is None:
        return math.inf
    if variant.sets_time:
        return variant.budget.max_seconds
    is_solved = variant.kind_of(preferred_methods(variant)[0]) == "solver"
    return math.inf if is_solved else default
