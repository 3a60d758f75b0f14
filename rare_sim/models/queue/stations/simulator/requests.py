"""The beginning and the end of a request."""

import numpy as np

from rare_sim.models.queue.stations.simulator.counting import SERVED, count_present, count_request
from rare_sim.models.queue.stations.simulator.delays import Simulator
from rare_sim.models.queue.stations.simulator.rules import NONE
from rare_sim.models.queue.stations.simulator.state import (
    MOVING,
    State,
    free_job,
    job_at,
    new_job,
    send_on,
)
from rare_sim.numerics.jit import inlined


@inlined
def new_request(simulator: Simulator, class_number: int) -> int:
    state = simulator.state
    head = state.head[0]
    number = new_job(state)
    job = job_at(state, number)
    job.class_number = class_number
    job.node = simulator.rules.classes[np.uint64(class_number)].first_node
    job.join = NONE
    job.request = number
    job.is_own = False
    job.fate = SERVED
    job.arrived = head.now
    job.interval = head.interval
    count_present(simulator.counter, state, class_number)
    state.counts[np.uint64(class_number)].present += 1
    head.present += 1
    return number


@inlined
def send_away(state: State, number: int, fate: int) -> None:
    """Cut the job's route short."""
    job = job_at(state, number)
    job.status = MOVING
    job.fate = fate
    job.node = NONE
    send_on(state, number)


@inlined
def end_request(simulator: Simulator, number: int) -> None:
    """The tagged request keeps its record, so that it can be judged."""
    state = simulator.state
    head = state.head[0]
    job = job_at(state, number)
    if head.is_counting:
        count_request(simulator.rules, simulator.counter, state, number, job.fate)
    count_present(simulator.counter, state, job.class_number)
    state.counts[np.uint64(job.class_number)].present -= 1
    head.present -= 1
    if job.is_own:
        head.has_news = True
        head.fate = job.fate
    else:
        free_job(state, number)
