"""The running delay of a job: a gap, a service or a customer's patience.

Only its age belongs to the state. Its end may be drawn afresh at any time, given that age.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.queue.stations.simulator.counting import Counter
from rare_sim.models.queue.stations.simulator.rules import NONE, SHARING, Rules
from rare_sim.models.queue.stations.simulator.state import (
    SERVING,
    State,
    in_service,
    job_at,
    set_clock,
    stop_clock,
)
from rare_sim.models.queue.stations.simulator.tilts import (
    Tilts,
    charge_delay,
    final_hazard,
    is_charged,
    table_of,
)
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.delays import delay_at, hazard_at, next_exponential


class Simulator(NamedTuple):
    rules: Rules
    tilts: Tilts
    state: State
    counter: Counter
    lanes: Any  # of the generator


@inlined
def draw_end(simulator: Simulator, job: Any, now: float) -> None:
    """Set its `due` time, given that it has lasted from its `origin`."""
    delays = simulator.rules.delays
    job.known_hazard = 0.0
    if now > job.origin:
        job.known_hazard = hazard_at(delays, job.law, (now - job.origin) / job.scale)
    table = table_of(simulator.tilts, simulator.state, job.source)
    exponential = next_exponential(simulator.lanes[0])
    job.final_hazard = final_hazard(simulator.tilts, table, job.known_hazard, exponential)
    job.due = max(job.origin + job.scale * delay_at(delays, job.law, job.final_hazard), now)


@inlined
def charge_end(simulator: Simulator, job: Any) -> None:
    tilts = simulator.tilts
    if is_charged(tilts, job.source):
        charge_delay(tilts, simulator.state, job.source, job.known_hazard, job.final_hazard, True)
    job.source = NONE


@inlined
def charge_so_far(simulator: Simulator, job: Any, now: float) -> None:
    if is_charged(simulator.tilts, job.source):
        hazard = hazard_at(simulator.rules.delays, job.law, (now - job.origin) / job.scale)
        hazard = min(max(hazard, job.known_hazard), job.final_hazard)
        charge_delay(simulator.tilts, simulator.state, job.source, job.known_hazard, hazard, False)
        job.known_hazard = hazard


@inlined
def interrupt(simulator: Simulator, job: Any) -> None:
    """Drop the job's delay, if it has one. It must not be sharing a processor."""
    if job.source != NONE:
        charge_so_far(simulator, job, simulator.state.head[0].now)
        job.source = NONE


@inlined
def is_shared(simulator: Simulator, queue: int) -> bool:
    station = simulator.state.queues[np.uint64(queue)].station
    return bool(simulator.rules.stations[np.uint64(station)].discipline == SHARING)


@inlined
def served_by_now(state: State, number: int) -> float:
    """The time of a queue under processor sharing, which passes at the speed of each job."""
    queue = state.queues[number]
    now = state.head[0].now
    queue.served += (now - queue.served_until) * min(queue.servers / max(queue.busy, 1), 1.0)
    queue.served_until = now
    return float(queue.served)


@inlined
def set_shared_clock(state: State, number: int) -> None:
    """Give the queue's one clock to the job that will be done first."""
    queue = state.queues[number]
    best = in_service(state, number).first
    other = best
    while other != NONE:
        if job_at(state, other).due < job_at(state, best).due:
            best = other
        other = job_at(state, other).next
    if queue.first_done != NONE:
        stop_clock(state, queue.first_done)
    queue.first_done = best if queue.servers else NONE
    if queue.first_done != NONE:
        left = max(job_at(state, best).due - served_by_now(state, number), 0.0)
        set_clock(state, best, state.head[0].now + left * max(queue.busy / queue.servers, 1.0))


@inlined
def _is_sharing(simulator: Simulator, job: Any) -> bool:
    return bool(job.status == SERVING and is_shared(simulator, job.queue))


@inlined
def _own_time(simulator: Simulator, job: Any) -> float:
    """The time now, on the clock that the job's delay runs by."""
    state = simulator.state
    return served_by_now(state, job.queue) if _is_sharing(simulator, job) else state.head[0].now


@inlined
def charge_all(simulator: Simulator) -> None:
    """Bring the ratios up to now."""
    state = simulator.state
    for number in range(state.head[0].used_jobs):
        job = job_at(state, number)
        if job.source != NONE:
            charge_so_far(simulator, job, _own_time(simulator, job))


@inlined
def redraw_all(simulator: Simulator) -> None:
    """After `charge_all`, draw every end afresh under the path's regime."""
    state = simulator.state
    for number in range(state.head[0].used_jobs):
        job = job_at(state, number)
        if job.source != NONE:
            draw_end(simulator, job, _own_time(simulator, job))
            if not _is_sharing(simulator, job):
                set_clock(state, number, job.due)
    for number in range(len(state.queues)):
        if state.queues[number].first_done != NONE:
            set_shared_clock(state, number)
