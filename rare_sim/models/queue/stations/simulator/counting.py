"""What each request adds to a measure, and where the time of the late ones went."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.queue.day.day import OF_THE_ADMITTED
from rare_sim.models.queue.stations.simulator.rules import NONE, Rules
from rare_sim.models.queue.stations.simulator.state import State, job_at
from rare_sim.models.queue.system import OF_ALL_ARRIVALS, SOJOURNS, TIMES
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE

LATE, PRESENT, REFUSED, GONE, MEAN_TIME = range(5)  # the kinds of measures
UNDER_WAY, SERVED, TURNED_AWAY, ABANDONED = range(4)  # the fates of a request
WAIT, SERVICE = range(2)  # the columns of a ledger


class Question(NamedTuple):
    kind: int
    levels: Floats
    counts_service: bool
    counts_unserved: bool  # as late
    counts_refused: bool  # in the denominator

    @staticmethod
    def of(measure: str, levels: Sequence[float]) -> "Question":
        kinds = {"tail": PRESENT, "abandonment": GONE, "loss": REFUSED, "blocking": REFUSED}
        return Question(
            kind=LATE if measure in TIMES else kinds.get(measure, MEAN_TIME),
            levels=np.array(levels, float),
            counts_service=measure in (*SOJOURNS, "mean_sojourn_time"),
            counts_unserved=measure in OF_ALL_ARRIVALS,
            counts_refused=measure not in OF_THE_ADMITTED,
        )


class Counter(NamedTuple):
    """A ledger has a request's wait and service at each node, and for a fork the branch that it
    waited for. There is one for each job, or only one for a tagged request, or none.
    """

    question: Question
    totals: Floats  # by block, class and interval: a numerator for each level, and a denominator
    ledgers: Floats
    shares: Floats  # by class, level and station: the sums of the late requests' shares


@inlined
def value_of(question: Question, level: float, now: float, job: Any, fate: int) -> float:
    """What a request that ends now adds to the numerator."""
    if question.kind == REFUSED:
        return 1.0 if fate == TURNED_AWAY else 0.0
    if question.kind == GONE:
        return 1.0 if fate == ABANDONED else 0.0
    if fate != SERVED and (question.counts_unserved or fate == TURNED_AWAY):
        return 1.0 if question.counts_unserved else 0.0
    time = job.wait if fate == SERVED and not question.counts_service else now - job.arrived
    if question.kind == MEAN_TIME:
        return float(time)
    return 1.0 if time > level + (TIE - 1) * now else 0.0


@inlined
def count_request(rules: Rules, counter: Counter, state: State, number: int, fate: int) -> None:
    head = state.head[0]
    job = job_at(state, number)
    question = counter.question
    if question.kind == PRESENT:
        return
    totals = counter.totals[head.block, job.class_number, job.interval]
    totals[len(question.levels)] += question.counts_refused or fate != TURNED_AWAY
    for place in range(len(question.levels)):
        value = value_of(question, question.levels[place], head.now, job, fate)
        totals[place] += value
        if value and head.block and len(counter.ledgers) > 1:
            shares = counter.shares[job.class_number, place]
            weight = 1 / (head.now - job.arrived)
            add_shares(rules, counter.ledgers[number], job.class_number, weight, shares)


@inlined
def count_present(counter: Counter, state: State, class_number: int) -> None:
    """Up to now, before the number of the class's requests changes."""
    head = state.head[0]
    count = state.counts[class_number]
    levels = counter.question.levels
    if counter.question.kind == PRESENT and head.is_counting and head.open_streams:
        totals = counter.totals[head.block, class_number, head.interval]
        elapsed = head.now - count.since
        for place in range(len(levels)):
            totals[place] += elapsed * (count.present >= levels[place])
        totals[len(levels)] += elapsed
        count.since = head.now


@inlined
def enter(counter: Counter, state: State, job: Any, first: float, second: float) -> None:
    """Write the job's node into the ledger of its request, if that has one and waits for it."""
    if not (len(counter.ledgers) > 1 or (len(counter.ledgers) and job.is_own)):
        return
    join = job.join
    while join != NONE:
        if job_at(state, join).pending <= 0:
            return
        join = job_at(state, job_at(state, join).join).join
    row = np.uint64(0 if job.is_own else job.request)
    counter.ledgers[row, np.uint64(job.node), WAIT] = first
    counter.ledgers[row, np.uint64(job.node), SERVICE] = second


@inlined
def add_shares(
    rules: Rules, ledger: Floats, class_number: int, weight: float, shares: Floats
) -> None:
    """Follow the request's way through the branches that it waited for. Node 0 heads no branch."""
    number = rules.classes[class_number].first_node
    while number != NONE:
        node = rules.nodes[number]
        if node.station != NONE:
            shares[node.station, WAIT] += weight * ledger[number, WAIT]
            shares[node.station, SERVICE] += weight * ledger[number, SERVICE]
        elif ledger[number, WAIT]:
            number = int(ledger[number, WAIT])
            continue
        while rules.nodes[number].after == NONE and rules.nodes[number].fork != NONE:
            number = rules.nodes[number].fork
        number = rules.nodes[number].after
