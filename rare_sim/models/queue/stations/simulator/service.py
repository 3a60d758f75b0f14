"""A job's stay at a station: the choice of a copy, the wait, and the service."""

from typing import Any

import numpy as np

from rare_sim.models.queue.stations.simulator.counting import ABANDONED, SERVED, TURNED_AWAY, enter
from rare_sim.models.queue.stations.simulator.delays import (
    Simulator,
    draw_end,
    interrupt,
    served_by_now,
    set_shared_clock,
)
from rare_sim.models.queue.stations.simulator.own_service import draw_own_service
from rare_sim.models.queue.stations.simulator.requests import new_request, send_away
from rare_sim.models.queue.stations.simulator.rules import (
    FCFS,
    FIXED_LAW,
    NONE,
    PREEMPTIVE,
    RANDOM,
    ROUND_ROBIN,
    SHARING,
)
from rare_sim.models.queue.stations.simulator.state import (
    BEFORE,
    BEHIND,
    MOVING,
    OWN,
    SERVING,
    WAITING,
    State,
    in_service,
    job_at,
    line_of,
    link,
    send_on,
    set_clock,
    stop_clock,
    unlink,
)
from rare_sim.models.queue.stations.simulator.tilts import choose
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.streams import next_uniform

_NOT_STARTED = -1.0  # in place of a wait


@inlined
def choice_source(simulator: Simulator, job: Any, source: int) -> int:
    form = OWN if job.is_own else simulator.state.head[0].form
    return int(form * simulator.rules.sources + source)


@inlined
def join_station(simulator: Simulator, number: int, node: Any) -> None:
    state = simulator.state
    head = state.head[0]
    job = job_at(state, number)
    station = simulator.rules.stations[np.uint64(node.station)]
    job.queue = station.first_queue
    if station.copies > 1:
        job.queue += _copy_for(simulator, job, node, station)
    queue = state.queues[np.uint64(job.queue)]
    waiting = queue.busy - queue.servers if station.discipline == SHARING else queue.waiting
    is_full = queue.busy >= queue.servers and waiting >= station.places
    if is_full or queue.busy + queue.waiting >= station.room or node.is_starved:
        send_away(state, number, TURNED_AWAY)
        return
    _line_up(state, number, station)
    head.unfilled = job.queue
    head.joined = number


@inlined
def _line_up(state: State, number: int, station: Any) -> None:
    job = job_at(state, number)
    queue = state.queues[np.uint64(job.queue)]
    job.status = WAITING
    job.joined = state.head[0].now
    job.wait = _NOT_STARTED
    job.age = 0.0
    first_copy = state.queues[np.uint64(station.first_queue)]
    job.form = BEHIND if first_copy.is_reached else BEFORE
    if job.is_own:
        job.form = OWN
        first_copy.is_reached = True
        queue.holds_tagged = True
        queue.tagged_since = job.joined
        state.head[0].has_new_forms |= station.servers < np.inf
    queue.waiting += 1
    line = _line_for(state, job, station)
    link(state, line, number, line.last, NONE)


@inlined
def _line_for(state: State, job: Any, station: Any) -> Any:
    return line_of(state, job.queue, 0 if station.discipline == FCFS else job.class_number)


@inlined
def _copy_for(simulator: Simulator, job: Any, node: Any, station: Any) -> int:
    queues = simulator.state.queues[station.first_queue :]
    if station.balance == ROUND_ROBIN:
        turn: int = queues[0].turn
        queues[0].turn = turn + 1 if turn + 1 < station.copies else 0
        return turn
    uniform = next_uniform(simulator.lanes[0])
    if station.balance == RANDOM:
        source = choice_source(simulator, job, node.copy_source)
        plain = int(uniform * station.copies)
        return choose(simulator.tilts, simulator.state, source, uniform, plain)
    return _least_busy(queues[: station.copies], uniform)


@inlined
def _least_busy(queues: Any, uniform: float) -> int:
    """Ties are broken at random."""
    fewest = queues[0].busy + queues[0].waiting
    ties = 0
    for copy in range(len(queues)):
        present = queues[copy].busy + queues[copy].waiting
        ties = 1 if present < fewest else ties + (present == fewest)
        fewest = min(fewest, present)
    passed = int(uniform * ties)
    copy = -1
    while passed >= 0:
        copy += 1
        passed -= queues[copy].busy + queues[copy].waiting == fewest
    return copy


@inlined
def fill_queue(simulator: Simulator) -> None:
    """Start one service in the `unfilled` queue, or else leave that as it is."""
    state = simulator.state
    head = state.head[0]
    queue = state.queues[np.uint64(head.unfilled)]
    station = simulator.rules.stations[np.uint64(queue.station)]
    has_server = queue.busy < queue.servers or station.discipline == SHARING
    if has_server and not queue.waiting and station.backlog != NONE:
        _take_from_backlog(simulator, station)
    if queue.waiting and (has_server or station.discipline == PREEMPTIVE):
        rank = 0
        while line_of(state, head.unfilled, rank).first == NONE:
            rank += 1
        if has_server or _preempts(simulator, rank):
            _start_service(simulator, line_of(state, head.unfilled, rank), station)
            if queue.waiting or station.backlog != NONE:
                return
    if station.discipline == SHARING:
        set_shared_clock(state, head.unfilled)
    if head.joined != NONE and job_at(state, head.joined).status == WAITING:
        _start_patience(simulator, head.joined)
    head.unfilled = NONE
    head.joined = NONE


@inlined
def _take_from_backlog(simulator: Simulator, station: Any) -> None:
    number = new_request(simulator, simulator.rules.nodes[station.backlog].class_number)
    job = job_at(simulator.state, number)
    job.node = station.backlog
    job.queue = simulator.state.head[0].unfilled
    _line_up(simulator.state, number, station)


@inlined
def _preempts(simulator: Simulator, class_number: int) -> bool:
    """Pause the last-come job of the lowest class in service, if that is below this class."""
    state = simulator.state
    head = state.head[0]
    serving = in_service(state, head.unfilled)
    victim = NONE
    number = serving.first
    while number != NONE:
        job = job_at(state, number)
        is_lower = job.class_number > class_number
        if is_lower or (victim != NONE and _came_later(job, job_at(state, victim))):
            victim = number
            class_number = job.class_number
        number = job.next
    if victim == NONE:
        return False
    job = job_at(state, victim)
    job.age = head.now - job.origin
    job.status = WAITING
    interrupt(simulator, job)
    stop_clock(state, victim)
    unlink(state, serving, victim)
    line = line_of(state, head.unfilled, job.class_number)
    link(state, line, victim, NONE, line.first)
    state.queues[head.unfilled].busy -= 1
    state.queues[head.unfilled].waiting += 1
    return True


@inlined
def _came_later(job: Any, other: Any) -> bool:
    return bool(job.class_number == other.class_number and job.joined >= other.joined)


@inlined
def _start_service(simulator: Simulator, line: Any, station: Any) -> None:
    rules = simulator.rules
    state = simulator.state
    head = state.head[0]
    number = line.first
    job = job_at(state, number)
    queue = state.queues[np.uint64(job.queue)]
    unlink(state, line, number)
    interrupt(simulator, job)  # its patience
    now = served_by_now(state, job.queue) if station.discipline == SHARING else head.now
    queue.waiting -= 1
    queue.busy += 1
    job.status = SERVING
    if job.wait == _NOT_STARTED:
        job.wait = head.now - job.joined
    if job.is_own and station.discipline < PREEMPTIVE:
        queue.holds_tagged = False
        head.has_new_forms |= 1 < station.servers < np.inf
    if job.is_own and not simulator.counter.question.counts_service:
        head.has_news = True
        head.fate = SERVED

    node = rules.nodes[np.uint64(job.node)]
    job.source = job.form * rules.sources + node.source + job.queue - station.first_queue
    job.law = node.law
    job.scale = node.scale
    if len(rules.log.moments):
        job.law = FIXED_LAW
        column = job.node - rules.classes[job.class_number].first_node
        job.scale = rules.log.services[job.logged, column]
    job.origin = now - job.age
    is_in_time = job.is_own and head.deadline < np.inf and simulator.counter.question.counts_service
    if is_in_time and station.discipline < PREEMPTIVE:
        draw_own_service(simulator, job, node.is_awaited)
    else:
        draw_end(simulator, job, now)
    if station.discipline >= PREEMPTIVE:
        serving = in_service(state, job.queue)
        link(state, serving, number, serving.last, NONE)
    if station.discipline != SHARING:
        set_clock(state, number, job.due)


@inlined
def _start_patience(simulator: Simulator, number: int) -> None:
    rules = simulator.rules
    job = job_at(simulator.state, number)
    of_class = rules.classes[np.uint64(job.class_number)]
    if of_class.patience_law == NONE:
        return
    job.source = job.form * rules.sources + of_class.patience_source
    job.law = of_class.patience_law
    job.scale = of_class.patience_scale
    if len(rules.log.moments):
        job.law = FIXED_LAW
        job.scale = rules.log.patience[job.logged]
    job.origin = job.joined
    draw_end(simulator, job, job.joined)
    set_clock(simulator.state, number, job.due)


@inlined
def end_stay(simulator: Simulator, number: int) -> None:
    """The job's service has ended, or its patience."""
    state = simulator.state
    head = state.head[0]
    job = job_at(state, number)
    queue = state.queues[np.uint64(job.queue)]
    station = simulator.rules.stations[np.uint64(queue.station)]
    stop_clock(state, number)
    if job.status == WAITING:
        unlink(state, _line_for(state, job, station), number)
        queue.waiting -= 1
        send_away(state, number, ABANDONED)
        return
    if station.discipline == SHARING:
        served_by_now(state, job.queue)
        queue.first_done = NONE
    if station.discipline >= PREEMPTIVE:
        unlink(state, in_service(state, job.queue), number)
    queue.busy -= 1
    head.unfilled = job.queue
    service = job.due - job.origin
    enter(simulator.counter, state, job, max(head.now - job.joined - service, 0.0), service)
    job.status = MOVING
    job.node = simulator.rules.nodes[np.uint64(job.node)].after
    send_on(state, number)
