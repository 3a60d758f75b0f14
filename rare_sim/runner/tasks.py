"""What a worker is asked to do. Tasks depend on their arguments alone, so any worker will do."""

import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from rare_sim.models.contract import Answer, Cancelled, Sampler
from rare_sim.runner.jobs import Job, Part, Parts, interrupted
from rare_sim.runner.preparing import Preparation, forget_job, prepared
from rare_sim.runner.sampling import Sampling
from rare_sim.runner.verdict import answered, capped, judged
from rare_sim.sampling.tally import Tally

IsCancelled = Callable[[], bool]
Sizes = Iterator[tuple[int, int]]
# From a job, the index of its part, batch sizes and a deadline to the batches' tallies in order.
# It may yield None while it waits.
Source = Callable[[Job, int, Sizes, float], Generator[list[Tally] | None, None, None]]

_SECONDS_BETWEEN_SAVES = 0.5


def draw(
    job: Job, index: int, sizes: Sequence[tuple[int, int]], is_cancelled: IsCancelled
) -> tuple[list[list[Tally]], float]:
    """The tallies of some batches, and the seconds that one took."""
    preparation = prepared(job)
    sampler = preparation.part(index)
    assert not isinstance(sampler, list)
    entropy, started = job.entropy(preparation.method, sampler.levels), time.perf_counter()
    batches = [
        sampler.sample(np.random.SeedSequence(entropy, spawn_key=(number,)), size, is_cancelled)
        for number, size in sizes
    ]
    return batches, (time.perf_counter() - started) / len(sizes)


def attempt(
    jobs: Sequence[tuple[Job, Parts]], seconds: float, is_cancelled: IsCancelled
) -> list[list[Part]]:
    """Work on the jobs in turn, here, for about so long. Returns the new parts of those begun."""

    def in_this_thread(
        job: Job, index: int, sizes: Sizes, deadline: float
    ) -> Generator[list[Tally], None, None]:
        for size in sizes:
            try:
                yield draw(
                    job, index, [size], lambda: is_cancelled() or time.monotonic() > deadline
                )[0][0]
            except Cancelled:
                return

    found: list[list[Part]] = []
    end = time.monotonic() + seconds
    for job, parts in jobs:
        pause = end if seconds else -math.inf
        steps = advance(job, parts, in_this_thread, is_cancelled, pause)
        latest = {part.index: part for part in steps}
        found.append(list(latest.values()))
        if time.monotonic() > end or is_cancelled():
            break
    return found


def advance(
    job: Job, parts: Parts, source: Source, is_cancelled: IsCancelled, pause: float = math.inf
) -> Iterator[Part]:
    """Carry a job on, and yield its parts as they grow. After `pause`, sampling is left undone."""
    parts, lacking, index = dict(parts), len(job.lacking(parts)), 0
    try:
        preparation = prepared(job)
        if job.method == "auto" and preparation.method in job.variant.methods:
            yield Part(job.number, 0, [job.blank(x, preparation.method) for x in job.levels])
            lacking = 0
        while lacking:
            if index not in parts or not parts[index].is_final:
                steps = _advance_part(
                    job, index, preparation, parts.get(index), source, is_cancelled, pause
                )
                for part in steps:
                    parts[index] = part
                    yield part
                lacking -= len(part.rows) * part.is_final
                if not part.is_final or (
                    lacking and (is_cancelled() or -math.inf < pause < time.monotonic())
                ):
                    return
            index += 1
    except ConnectionError:  # a fault of the cluster, and not of this job
        raise
    except Exception as error:
        yield job.failure(parts, error)
    forget_job(job)


def _advance_part(
    job: Job,
    index: int,
    preparation: Preparation,
    saved: Part | None,
    source: Source,
    is_cancelled: IsCancelled,
    pause: float,
) -> Iterator[Part]:
    task, method = preparation.part(index), preparation.method
    if isinstance(task, list):
        yield _solved(job, index, method, task, preparation.seconds)
        return
    if not saved or (saved.batch_size, len(saved.tallies)) != (task.batch_size, len(task.levels)):
        saved = Part(job.number, index, [], batch_size=task.batch_size)
    sampling, started = Sampling(task, job.variant.budget, saved.tallies), time.monotonic()
    allowed = job.variant.budget.max_seconds or math.inf
    deadline, told = started + allowed - saved.seconds, started
    if pause > -math.inf:  # the next worker may have to prepare again
        pause = max(pause, started + 2 * preparation.seconds)

    def so_far() -> Part:
        now = time.monotonic()
        seconds = saved.seconds + now - started
        part = replace(saved, tallies=tuple(sampling.whole), seconds=seconds)
        part = replace(part, is_final=sampling.next_batch is None or now >= deadline)
        part = replace(part, share_done=min(max(sampling.share_done, seconds / allowed), 1.0))
        return _with_rows(part, job, method, task, sampling)

    def must_stop() -> bool:
        return time.monotonic() >= min(deadline, pause) or is_cancelled()

    while (number := sampling.next_batch) is not None and not must_stop():
        with closing(source(job, index, sampling.sizes(number), deadline)) as batches:
            for batch in batches:
                if batch:
                    sampling.add(number, batch)
                    number += 1
                if sampling.next_batch != number or must_stop():
                    break
                if time.monotonic() > told + _SECONDS_BETWEEN_SAVES:
                    told = time.monotonic()
                    yield so_far()
    yield so_far()


def _solved(job: Job, index: int, method: str, answers: list[Answer], seconds: float) -> Part:
    rows = [answered(job.blank(a.level, method), a, seconds / len(answers)) for a in answers]
    return Part(job.number, index, rows)


def _with_rows(part: Part, job: Job, method: str, sampler: Sampler, sampling: Sampling) -> Part:
    rows, most_events = [], max(tally.events for tally in sampling.tallies)
    for index, (level, tally) in enumerate(zip(sampler.levels, sampling.tallies, strict=True)):
        row = job.blank(level, method)
        # The levels shared their paths; each is charged what it would have taken alone.
        seconds = part.seconds * (tally.events / most_events if most_events else 1)
        row = replace(row, seconds=seconds, extras={**row.extras, **sampler.extras(level, tally)})
        row = judged(row, sampler, tally, job.variant.budget, job.variant.confidence)
        row = capped(row) if job.measure in job.variant.family.shares else row
        rows.append(row if part.is_final or sampling.is_finished(index) else interrupted(row))
    return replace(part, rows=rows)
