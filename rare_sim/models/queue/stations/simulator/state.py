"""The state of a network: its jobs, queues and clocks, in one array that can be copied.

A **job** is a request, or one of its parallel branches. The same records also stand for the stream
of each class's arrivals, and for the join at which branches meet.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.queue.stations.simulator.rules import NONE, Rules
from rare_sim.numerics.arrays import Floats, Integers, copy_words, private_zeros, record_type
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import (
    Agenda,
    agenda_in,
    agenda_words,
    clear,
    first_due,
    schedule,
)

STREAM, MOVING, WAITING, SERVING = range(4)  # a job's `status`
# Each source has four forms, so that a regime can tilt by a job's relation to the tagged request:
# before that has come, ahead of it in a queue, behind it or elsewhere, and its own.
FORMS = 4
BEFORE, AHEAD, BEHIND, OWN = range(FORMS)

_HEAD = record_type(
    "moving "  # the top of a stack of jobs that have to go on at once
    "unfilled "  # a queue in which a service may be able to start
    "joined "  # a job that has just joined that queue
    "newcomer "  # a request that has just arrived
    "free_job used_jobs free_slots "
    "stale_slot "  # which is free, but still in the agenda
    "present open_streams interval block is_counting "
    "regime form tagged stage "
    "has_news "  # whether the tagged request has reached a further stage, or its `fate`
    "has_new_forms "  # whether it has joined a queue, or got a server
    "is_surely_late fate trail_length",
    "now interval_end block_end next_look deadline log_ratio",
)
_JOB = record_type(
    "status next previous class_number node queue slot form is_own interval logged fate "
    "join "  # of a branch; for a join, the job that waits there
    "first_node "  # of a branch
    "request "  # the job that began its request
    "pending running "  # of a join: the branches that are still needed, and those not yet ended
    "source law",  # of its running delay, if it has one
    "arrived joined wait "
    "age "  # the service that it has had, while that is paused
    "scale origin due "
    "known_hazard final_hazard",  # the delay's cumulative hazard as far as counted, and at its end
)
_QUEUE = record_type(
    "station busy waiting turn "
    "is_reached "  # whether the tagged request has come to its station; kept in the first copy
    "holds_tagged "  # whether that request is there, and can still be held up
    "first_done",  # under processor sharing, the job that holds the queue's clock
    "servers tagged_since "
    "served served_until",  # under processor sharing, what each job has had by when
)
_LINE = record_type("first last")
_COUNT = record_type("present phase", "since")
_JOB_WORDS = _JOB.itemsize // 8


class Capacity(NamedTuple):
    jobs: int
    slots: int  # of the agenda; a power of two


class State(NamedTuple):
    """The rest are views of the `words`, of which the jobs come last."""

    words: Floats
    head: Any
    agenda: Agenda
    owners: Integers  # of the agenda's slots
    free_slots: Integers
    queues: Any
    lines: Any  # for each queue, one for each class, and then one of the jobs in service
    counts: Any  # by class
    masses: Floats  # by regime: its share of the mixture's likelihood ratio
    log_gains: Floats  # by regime: what its log ratio has gained since then
    exposures: Floats  # in a pilot, by table and band: the delays that ended, and those expected
    jobs: Any


def empty_state(rules: Rules, capacity: Capacity, regimes: int, exposures: int) -> State:
    """Nobody is present, and each stream is about to draw its first gap."""
    parts = _layout(rules, capacity, regimes, exposures).values()
    size = sum(count * np.dtype(kind).itemsize for count, kind in parts)
    state = state_in(private_zeros(size // 8, np.dtype(float)), rules, capacity, regimes, exposures)
    classes = len(rules.classes)
    copies = rules.stations["copies"]
    clear(state.agenda)
    pooled = capacity.slots - classes  # the streams come last, so that departures win a tie
    state.free_slots[:pooled] = np.arange(pooled)[::-1]
    state.lines["first"] = state.lines["last"] = state.queues["first_done"] = NONE
    state.queues["station"] = np.repeat(np.arange(len(copies)), copies)
    servers = np.repeat(rules.stations["servers"], copies)
    state.queues["servers"] = rules.staff[0] if len(rules.staff) else servers
    _open_streams(state, rules, pooled)
    head = state.head
    for name in ("unfilled", "joined", "newcomer", "free_job", "stale_slot", "tagged"):
        head[name] = NONE
    head["used_jobs"] = head["open_streams"] = classes
    head["free_slots"] = pooled
    head["interval_end"] = rules.interval_length
    head["regime"] = regimes
    head["is_counting"] = True
    head["log_ratio"] = -math.inf
    head["deadline"] = math.inf
    return state


def state_in(
    words: Floats, rules: Rules, capacity: Capacity, regimes: int, exposures: int
) -> State:
    layout = _layout(rules, capacity, regimes, exposures)
    ends = np.cumsum([count * np.dtype(kind).itemsize // 8 for count, kind in layout.values()])
    parts = zip(layout.items(), np.split(words, ends[:-1]), strict=True)
    views: dict[str, Any] = {name: part.view(kind) for (name, (_, kind)), part in parts}
    views["agenda"] = agenda_in(views["agenda"])
    return State(words, **views)


def _layout(
    rules: Rules, capacity: Capacity, regimes: int, exposures: int
) -> dict[str, tuple[int, Any]]:
    """The length and the type of each part of a state."""
    classes = len(rules.classes)
    copies = rules.stations["copies"]
    queues = int(copies.sum())
    return {
        "head": (1, _HEAD),
        "agenda": (agenda_words(capacity.slots), np.float64),
        "owners": (capacity.slots, np.int64),
        "free_slots": (capacity.slots, np.int64),
        "queues": (queues, _QUEUE),
        "lines": (queues * (classes + 1), _LINE),
        "counts": (classes, _COUNT),
        "masses": (regimes, np.float64),
        "log_gains": (regimes, np.float64),
        "exposures": (exposures, np.float64),
        "jobs": (capacity.jobs, _JOB),
    }


def _open_streams(state: State, rules: Rules, first_slot: int) -> None:
    numbers = np.arange(len(rules.classes))
    streams = state.jobs[: len(numbers)]
    streams["class_number"] = numbers
    streams["next"] = np.append(numbers[1:], NONE)
    streams["slot"] = first_slot + numbers
    streams["source"] = streams["queue"] = NONE
    streams["logged"] = rules.classes["first_logged"]
    state.owners[first_slot:] = numbers


@inlined
def save(state: State, backup: Floats) -> int:
    """Returns the number of words, which leaves out the jobs that were never used."""
    count: int = len(state.words) - (len(state.jobs) - state.head[0].used_jobs) * _JOB_WORDS
    copy_words(backup[:count], state.words[:count])
    return count


@inlined
def new_job(state: State) -> int:
    head = state.head[0]
    number: int = head.free_job
    if number == NONE:
        number = head.used_jobs
        head.used_jobs += 1
    else:
        head.free_job = job_at(state, number).next
    job = job_at(state, number)
    job.status = MOVING
    job.slot = NONE
    job.source = NONE
    return number


@inlined
def job_at(state: State, number: int) -> Any:
    """The unsigned index spares the compiler's test for a negative one."""
    return state.jobs[np.uint64(number)]


@inlined
def free_job(state: State, number: int) -> None:
    head = state.head[0]
    job_at(state, number).next = head.free_job
    head.free_job = number


@inlined
def send_on(state: State, number: int) -> None:
    """Put the job on the stack of those that go on at once."""
    head = state.head[0]
    job_at(state, number).next = head.moving
    head.moving = number


@inlined
def line_of(state: State, queue: int, rank: int) -> Any:
    return state.lines[np.uint64(queue * (len(state.counts) + 1) + rank)]


@inlined
def in_service(state: State, queue: int) -> Any:
    """This line is kept only under preemption and processor sharing."""
    return line_of(state, queue, len(state.counts))


@inlined
def link(state: State, line: Any, number: int, previous: int, following: int) -> None:
    """Put the job into the line between two neighbours, either of which may be missing."""
    job = job_at(state, number)
    job.previous = previous
    job.next = following
    if previous == NONE:
        line.first = number
    else:
        job_at(state, previous).next = number
    if following == NONE:
        line.last = number
    else:
        job_at(state, following).previous = number


@inlined
def unlink(state: State, line: Any, number: int) -> None:
    job = job_at(state, number)
    if job.previous == NONE:
        line.first = job.next
    else:
        job_at(state, job.previous).next = job.next
    if job.next == NONE:
        line.last = job.previous
    else:
        job_at(state, job.next).previous = job.previous


@inlined
def set_clock(state: State, number: int, due: float) -> None:
    head = state.head[0]
    job = job_at(state, number)
    if job.slot == NONE:
        head.free_slots -= 1
        job.slot = state.free_slots[np.uint64(head.free_slots)]
        state.owners[np.uint64(job.slot)] = number
        if job.slot == head.stale_slot:
            head.stale_slot = NONE
    schedule(state.agenda, job.slot, due)


@inlined
def stop_clock(state: State, number: int) -> None:
    """The slot is cleared only later, since the next clock to start usually takes it over."""
    head = state.head[0]
    job = job_at(state, number)
    if job.slot != NONE:
        _clear_stale_slot(state)
        state.free_slots[np.uint64(head.free_slots)] = job.slot
        head.free_slots += 1
        head.stale_slot = job.slot
        job.slot = NONE


@inlined
def next_due(state: State) -> float:
    _clear_stale_slot(state)
    return float(state.agenda.dues[np.uint64(first_due(state.agenda))])


@inlined
def _clear_stale_slot(state: State) -> None:
    head = state.head[0]
    if head.stale_slot != NONE:
        schedule(state.agenda, head.stale_slot, np.inf)
        head.stale_slot = NONE
