"""What a worker does: plan, prepare and sample. Any worker can do any task."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rare_sim.cancellation import Cancelled, cancellable, working_time
from rare_sim.runner.jobs import Group, Job
from rare_sim.runner.merging import Merger, batch_sizes
from rare_sim.runner.preparing import advice, prepare
from rare_sim.sampling.sampler import Estimator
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


class Question(NamedTuple):
    """Which other method could serve a row that is not ok?"""

    job: Job
    levels: tuple[float, ...]
    method: str
    has_run: bool


class Sample(NamedTuple):
    """`error` is what ended the batch after these: a fault, or `Cancelled` if time ran out."""

    method: str
    estimator: Estimator
    batches: list[list[Tally]]
    seconds: float
    error: Exception | None


Outcome = Group | Sample | str


def perform(
    tasks: Sequence[Task | Question], seconds: float, is_cancelled: Callable[[], bool]
) -> list[Outcome]:
    """Work on the tasks in turn for about so long. Returns the outcomes of those begun."""
    outcomes, end = list[Outcome](), time.monotonic() + seconds
    for task in tasks:
        try:
            with cancellable(math.inf, is_cancelled):
                if isinstance(task, Question):
                    outcomes.append(advice(task.job, task.levels[-1], task.method, task.has_run))
                else:
                    outcomes.append(_sample(task, seconds, is_cancelled))
        except Cancelled:
            break
        except Exception as error:
            failure = task.job.failure(task.levels[:1], task.method, error)
            outcomes.append("" if isinstance(task, Question) else failure)
        if time.monotonic() > end:
            break
    return outcomes


def _sample(task: Task, seconds: float, is_cancelled: Callable[[], bool]) -> Group | Sample:
    began, prepared = working_time(), prepare(task.job, task.levels, task.method)
    if isinstance(prepared, Group):
        return prepared
    (estimator, sample), budget = prepared.sampler, task.job.variant.budget
    started, merger, batches, error = working_time(), Merger(estimator, budget), [], None
    # Another worker would have to prepare again, so a costly preparation earns a longer turn.
    end = started + (seconds and max(seconds, started - began))
    entropy = task.job.entropy(prepared.method, estimator.levels)
    for number, size in itertools.islice(batch_sizes(estimator, budget, task.first), task.batches):
        if task.batches is None and (merger.next_batch is None or working_time() >= end):
            break
        try:
            with cancellable(task.seconds - (working_time() - started), is_cancelled):
                batches.append(sample(np.random.SeedSequence(entropy, spawn_key=(number,)), size))
        except Exception as raised:
            error = raised.with_traceback(None)
            break
        if task.batches is None:
            merger.add(number, batches[-1])
    return Sample(prepared.method, estimator, batches, working_time() - started, error)
