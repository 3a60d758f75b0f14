"""What a worker does: plan, prepare and sample. Any worker can do any task."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rare_sim.cancellation import Cancelled, OutOfTime, cancellable, working_time
from rare_sim.runner.jobs import Attempts, Group, GroupKey, Job
from rare_sim.runner.merging import Merger, batch_sizes
from rare_sim.runner.preparing import advice, next_method, prepare
from rare_sim.sampling.sampler import Estimator
from rare_sim.sampling.streams import CommonStream
from rare_sim.sampling.tally import Tally


class Task(NamedTuple):
    """Prepare the first group among `levels`, and draw `batches` from number `first` on.

    Without that number, it draws while the group wants more and the worker's time lasts.
    `seconds` is what is left of the group's own time.
    """

    job: Job
    levels: tuple[float, ...]
    method: str
    first: int = 0
    batches: int | None = None
    seconds: float = math.inf
    attempts: Attempts = Attempts()
    batch_size: int = 0  # of a group that is under way, which an earlier release may have begun

    @property
    def key(self) -> GroupKey:
        return GroupKey(self.job.number, self.levels[0])


class Question(NamedTuple):
    """Which other method could serve the last of `levels`: to take over, or as advice?"""

    job: Job
    levels: tuple[float, ...]
    method: str
    tried: Sequence[str]
    has_run: bool  # whether `method` had a fair try, so that no worse simulator is advised
    takes_over: bool
    seconds: float

    @property
    def key(self) -> GroupKey:
        return GroupKey(self.job.number, self.levels[0])


class Reply(NamedTuple):
    """The method that a `Question` found, if any, and the time that the search took."""

    method: str
    seconds: float


class Sample(NamedTuple):
    """The batches that a task drew, each with a tally for every level."""

    method: str
    estimator: Estimator
    batches: list[list[Tally]]
    seconds: float
    error: Exception | None  # what ended the next batch: a fault, or `Cancelled` if time ran out
    preparation: float  # in seconds


Work = Task | Question
Outcome = Group | Sample | Reply
NO_REPLY = Reply(method="", seconds=0.0)


def opening_task(job: Job, levels: Sequence[float]) -> Task:
    """The task that begins the first group among these levels."""
    return Task(job, tuple(levels), job.method, seconds=job.seconds)


def resuming_task(job: Job, group: Group) -> Task:
    """The task that prepares an unfinished group again. It draws only if the group never has."""
    return Task(
        job=job,
        levels=group.levels,
        method=group.rows[0].method,
        batches=0 if group.batch_size else None,
        seconds=job.seconds,
        attempts=group.attempts,
        batch_size=group.batch_size,
    )


def perform(
    tasks: Sequence[Work], seconds: float, is_cancelled: Callable[[], bool]
) -> list[Outcome]:
    """Work on the tasks in turn for about so long. Returns the outcomes of those begun."""
    outcomes = list[Outcome]()
    end = time.monotonic() + seconds
    for task in tasks:
        try:
            if isinstance(task, Question):
                outcomes.append(_reply(task, is_cancelled))
            else:
                outcomes.append(_sample(task, seconds, is_cancelled))
        except Cancelled:
            break
        except Exception as error:
            failure = task.job.failure(task.levels[:1], task.method, error)
            outcomes.append(NO_REPLY if isinstance(task, Question) else failure)
        if time.monotonic() > end:
            break
    return outcomes


def _reply(question: Question, is_cancelled: Callable[[], bool]) -> Reply:
    began = working_time()
    method = ""
    job = question.job
    level = question.levels[-1]
    with contextlib.suppress(OutOfTime), cancellable(question.seconds, is_cancelled):
        if question.takes_over:
            method = next_method(job, level, question.tried)
        else:
            method = advice(job, level, question.tried, question.has_run)
    return Reply(method, working_time() - began)


def _sample(task: Task, seconds: float, is_cancelled: Callable[[], bool]) -> Group | Sample:
    """Prepare and draw. Only a group's opening task is charged for its preparation."""
    began = working_time()
    is_opening = task.batches is None
    with cancellable(task.seconds if is_opening else math.inf, is_cancelled):
        prepared = prepare(task.job, task.levels, task.method)
    if isinstance(prepared, Group):
        return prepared
    estimator = prepared.sampler.estimator
    budget = task.job.variant.budget
    estimator = replace(estimator, batch_size=task.batch_size or estimator.batch_size)
    started = working_time()
    merger = Merger(estimator, budget)
    batches = []
    error = None
    # Another worker would have to prepare again, so a costly preparation earns a longer turn.
    end = started + max(seconds, started - began) if seconds else started
    entropy = task.job.entropy(prepared.method, estimator.levels, task.attempts)
    kind_of_stream = CommonStream if task.job.variant.common_streams else np.random.SeedSequence
    deadline = task.seconds + (began if is_opening else started)
    for number, size in itertools.islice(batch_sizes(estimator, budget, task.first), task.batches):
        if is_opening and (merger.next_batch is None or working_time() >= end):
            break
        stream = kind_of_stream(entropy, spawn_key=(number,))
        try:
            with cancellable(deadline - working_time(), is_cancelled):
                batches.append(prepared.sampler.sample(stream, size))
        except Exception as raised:
            error = raised.with_traceback(None)
            break
        if is_opening:
            merger.add(number, batches[-1])
    return Sample(
        method=prepared.method,
        estimator=estimator,
        batches=batches,
        seconds=working_time() - started,
        error=error,
        preparation=started - began if is_opening else 0.0,
    )
