"""One event, and the moves that follow from it at once."""

import math
from typing import Any

import numpy as np

from rare_sim.models.queue.stations.simulator.counting import count_present, enter
from rare_sim.models.queue.stations.simulator.delays import (
    Simulator,
    charge_end,
    draw_end,
    interrupt,
    served_by_now,
)
from rare_sim.models.queue.stations.simulator.requests import end_request, new_request
from rare_sim.models.queue.stations.simulator.rules import NONE
from rare_sim.models.queue.stations.simulator.service import choice_source, end_stay, join_station
from rare_sim.models.queue.stations.simulator.state import (
    STREAM,
    State,
    free_job,
    job_at,
    new_job,
    send_on,
    set_clock,
)
from rare_sim.models.queue.stations.simulator.tilts import choose, outcome_at
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import first_due
from rare_sim.sampling.streams import next_uniform


@inlined
def fire(simulator: Simulator) -> None:
    """End the delay that is due first."""
    state = simulator.state
    head = state.head[0]
    slot = np.uint64(first_due(state.agenda))
    head.now = max(head.now, state.agenda.dues[slot])
    number = state.owners[slot]
    job = job_at(state, number)
    if job.source != NONE:  # a logged arrival has none
        charge_end(simulator, job)
    if job.status != STREAM:
        end_stay(simulator, number)
        return
    send_on(state, number)
    if not simulator.rules.classes[np.uint64(number)].phases or _jumps_with_arrival(
        simulator, number
    ):
        head.newcomer = new_request(simulator, number)
        job_at(state, head.newcomer).logged = job.logged
        job.logged += 1
        send_on(state, head.newcomer)


@inlined
def _jumps_with_arrival(simulator: Simulator, class_number: int) -> bool:
    """Move a Markovian class to its next phase."""
    rules = simulator.rules
    of_class = rules.classes[class_number]
    count = simulator.state.counts[class_number]
    uniform = next_uniform(simulator.lanes[0])
    plain = outcome_at(rules.jumps[of_class.first_phase + count.phase], uniform)
    source = simulator.state.head[0].form * rules.sources + of_class.jump_source + count.phase
    outcome = choose(simulator.tilts, simulator.state, source, uniform, plain)
    count.phase = outcome % of_class.phases
    return bool(outcome >= of_class.phases)


@inlined
def move(simulator: Simulator) -> None:
    """Take the next of the jobs that go on at once one step further."""
    state = simulator.state
    head = state.head[0]
    number = head.moving
    job = job_at(state, number)
    head.moving = job.next
    if job.status == STREAM:
        _start_gap(simulator, number)
        return
    if job.node == NONE:
        if job.join == NONE:
            end_request(simulator, number)
        else:
            _end_branch(simulator, number)
        return
    node = simulator.rules.nodes[np.uint64(job.node)]
    if job.is_own and node.stage > head.stage:
        head.has_news = True
    elif node.is_idle and not job.is_own:
        job.node = NONE
        send_on(state, number)
    elif node.probability < 1 and _is_left_out(simulator, job, node):
        enter(simulator.counter, state, job, 0.0, 0.0)
        job.node = node.after
        send_on(state, number)
    elif node.station == NONE:
        _fork(simulator, number, node)
    else:
        join_station(simulator, number, node)


@inlined
def _start_gap(simulator: Simulator, number: int) -> None:
    """A stream has the number of its class."""
    rules = simulator.rules
    state = simulator.state
    head = state.head[0]
    stream = job_at(state, number)
    of_class = rules.classes[np.uint64(number)]
    phase = state.counts[np.uint64(number)].phase
    stream.due = math.inf
    if len(rules.log.moments):
        if stream.logged < of_class.beyond_logged:
            stream.due = rules.log.moments[stream.logged]
        else:
            head.open_streams -= 1
    else:
        stream.scale = rules.gap_scales[np.uint64(number), np.uint64(phase + head.interval)]
        if head.open_streams and stream.scale < math.inf:
            stream.source = head.form * rules.sources + of_class.gap_source + phase
            stream.law = of_class.gap_law
            stream.origin = head.now
            draw_end(simulator, stream, head.now)
    set_clock(state, number, stream.due)


@inlined
def _is_left_out(simulator: Simulator, job: Any, node: Any) -> bool:
    uniform = next_uniform(simulator.lanes[0])
    source = choice_source(simulator, job, node.inclusion_source)
    plain = 1 if uniform > node.probability else 0
    return bool(choose(simulator.tilts, simulator.state, source, uniform, plain))


@inlined
def _fork(simulator: Simulator, number: int, node: Any) -> None:
    state = simulator.state
    job = job_at(state, number)
    join = new_job(state)
    job_at(state, join).join = number
    job_at(state, join).pending = node.needed
    job_at(state, join).running = node.branches
    for place in range(node.branches - 1, -1, -1):  # so that the first goes on first
        branch = new_job(state)
        _inherit(state, branch, job)
        job_at(state, branch).join = join
        job_at(state, branch).node = simulator.rules.branches[node.first_branch + place]
        job_at(state, branch).first_node = job_at(state, branch).node
        send_on(state, branch)


@inlined
def _inherit(state: State, number: int, parent: Any) -> None:
    job = job_at(state, number)
    job.class_number = parent.class_number
    job.request = parent.request
    job.is_own = parent.is_own
    job.logged = parent.logged


@inlined
def _end_branch(simulator: Simulator, number: int) -> None:
    """Branches that are no longer needed still run to their ends."""
    state = simulator.state
    branch = job_at(state, number)
    join = job_at(state, branch.join)
    join.pending -= 1
    join.running -= 1
    if not join.pending:
        job = job_at(state, join.join)
        enter(simulator.counter, state, job, float(branch.first_node), 0.0)
        job.node = simulator.rules.nodes[job.node].after
        send_on(state, join.join)
    if not join.running:
        free_job(state, branch.join)
    free_job(state, number)


@inlined
def begin_interval(simulator: Simulator) -> None:
    """Of a day. After the last of one that does not repeat, its staff stays and nobody arrives."""
    rules = simulator.rules
    state = simulator.state
    head = state.head[0]
    head.now = max(head.now, head.interval_end)
    for number in range(len(state.counts)):
        count_present(simulator.counter, state, number)
        if not len(rules.log.moments):
            interrupt(simulator, job_at(state, number))
            send_on(state, number)
    if not rules.repeats and head.interval + 1 == len(rules.staff):
        head.interval_end = math.inf
        head.open_streams = 0
        return
    head.interval = (head.interval + 1) % len(rules.staff)
    head.interval_end = (
        np.round(head.interval_end / rules.interval_length) + 1
    ) * rules.interval_length
    served_by_now(state, 0)
    state.queues[0].servers = rules.staff[head.interval]
    head.unfilled = 0
