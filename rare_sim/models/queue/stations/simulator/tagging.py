"""A branch off an excursion, in which one request is followed and then counted."""

import math

import numpy as np

from rare_sim.models.queue.stations.simulator.branching import (
    COST,
    EXCURSION,
    OVERDUE,
    SQUARES,
    TAGGED,
    TRIES,
    WORTH,
    Branching,
)
from rare_sim.models.queue.stations.simulator.counting import (
    PRESENT,
    add_shares,
    value_of,
)
from rare_sim.models.queue.stations.simulator.delays import Simulator
from rare_sim.models.queue.stations.simulator.mixture import (
    STAYS,
    kind_of,
)
from rare_sim.models.queue.stations.simulator.requests import new_request
from rare_sim.models.queue.stations.simulator.rules import NONE
from rare_sim.models.queue.stations.simulator.state import (
    AHEAD,
    BEHIND,
    WAITING,
    job_at,
    save,
    send_on,
)
from rare_sim.numerics.arrays import copy_words
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE
from rare_sim.sampling.streams import next_uniform

_FOLLOWED = 0.15  # of the late requests, to their ends; shares of the time need few digits


@inlined
def offer_tags(simulator: Simulator, branching: Branching) -> None:
    head = simulator.state.head[0]
    progress = branching.progress[0]
    plan = branching.plan
    weight = plan.tag_weights[head.interval] / progress.survival
    if not weight or not head.open_streams:
        return
    progress.ratio_bin = int(min(max(head.log_ratio / plan.bin_width, 0), len(plan.tags) - 1))
    mean = min(plan.tags[progress.ratio_bin] * weight, 64.0)
    progress.tags_left = int(mean + next_uniform(simulator.lanes[0]))
    progress.tag_weight = weight / mean


@inlined
def tag_request(simulator: Simulator, branching: Branching) -> None:
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    plan = branching.plan
    progress.tags_left -= 1
    progress.excursion_words = save(state, branching.backups[EXCURSION])
    progress.path = TAGGED
    progress.tag_start = progress.events
    head.form = BEHIND
    head.deadline = (head.now + plan.time_allowed) * TIE
    for number in range(len(state.counts)):
        if job_at(state, number).source != NONE:
            job_at(state, number).source += BEHIND * simulator.rules.sources
    if simulator.counter.question.kind == PRESENT:
        head.deadline = head.now
        return
    head.tagged = head.moving
    if plan.is_inserted:
        head.tagged = new_request(simulator, plan.class_number)
        send_on(state, head.tagged)
    job_at(state, head.tagged).is_own = True


@inlined
def update_forms(simulator: Simulator) -> None:
    """Of the other jobs at the stations that the tagged request has reached."""
    state = simulator.state
    rules = simulator.rules
    state.head[0].has_new_forms = False
    for number in range(state.head[0].used_jobs):
        job = job_at(state, number)
        if job.status < WAITING or job.is_own:
            continue
        queue = state.queues[job.queue]
        form = job.form
        if (
            not queue.holds_tagged
            and state.queues[rules.stations[queue.station].first_queue].is_reached
        ):
            form = BEHIND
        elif queue.holds_tagged and job.joined <= queue.tagged_since:
            form = AHEAD
        if job.source != NONE:
            job.source += (form - job.form) * rules.sources
        job.form = form


@inlined
def release(simulator: Simulator) -> int:
    """Let the tagged request enter its next stage, and return that."""
    head = simulator.state.head[0]
    head.stage += 1
    head.has_news = False
    send_on(simulator.state, head.tagged)
    return int(head.stage)


@inlined
def judge(simulator: Simulator, branching: Branching, is_at_deadline: bool) -> bool:
    """Count the tagged request. Returns whether it goes on, to show where its time went."""
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    plan = branching.plan
    question = simulator.counter.question
    value = 1.0
    if question.kind == PRESENT:
        value *= state.counts[plan.class_number].present >= question.levels[0]
    elif not is_at_deadline:
        job = job_at(state, head.tagged)
        value = value_of(question, question.levels[0], head.now, job, head.fate)
    if value:
        value *= math.exp(-head.log_ratio - plan.log_unit)
    progress.hit_value = value * progress.tag_weight
    progress.own_total += progress.hit_value
    progress.total += progress.hit_value
    branching.outcomes[head.block] += progress.hit_value
    if len(branching.counts.trail):
        _note(simulator, branching, value)
    has_shares = value and is_at_deadline and len(simulator.counter.ledgers)
    if not has_shares or next_uniform(simulator.lanes[0]) > _FOLLOWED:
        _end_branch(simulator, branching)
        return False
    progress.path = OVERDUE
    head.is_surely_late = False
    head.regime = len(state.masses)
    head.stage = len(simulator.rules.nodes)
    head.next_look = math.inf
    head.deadline = math.inf
    return True


@inlined
def follow_overdue(simulator: Simulator, branching: Branching) -> None:
    """It has ended."""
    head = simulator.state.head[0]
    counter = simulator.counter
    class_number = branching.plan.class_number
    stay = head.now - job_at(simulator.state, head.tagged).arrived
    weight = branching.progress[0].hit_value / stay
    shares = counter.shares[class_number, 0]
    add_shares(simulator.rules, counter.ledgers[0], class_number, weight, shares)
    _end_branch(simulator, branching)


@inlined
def _end_branch(simulator: Simulator, branching: Branching) -> None:
    progress = branching.progress[0]
    progress.path = EXCURSION
    progress.tag_events += progress.events - progress.tag_start
    copy_words(simulator.state.words, branching.backups[EXCURSION, : progress.excursion_words])


@inlined
def _note(simulator: Simulator, branching: Branching, value: float) -> None:
    counts = branching.counts
    progress = branching.progress[0]
    weight = progress.hit_value
    of_ratio = counts.ratios[progress.ratio_bin]
    of_ratio[TRIES] += 1
    of_ratio[COST] += progress.events - progress.tag_start
    of_ratio[SQUARES] += value**2
    of_ratio[WORTH] += weight
    if not weight:
        return
    counts.starts[progress.start_group] += weight
    counts.start_intervals[progress.start_interval] += weight
    for place in range(simulator.state.head[0].trail_length):
        occasion = counts.trail[place, 0]
        group = counts.trail[place, 1]
        entered = counts.trail[place, 2]
        counts.leaves[occasion, group, 0] += weight
        if entered != STAYS:
            counts.leaves[occasion, group, 1] += weight
            counts.moves[kind_of(occasion), group, entered] += weight
    for place in range(len(counts.exposures)):
        counts.exposures[np.uint64(place)] += weight * simulator.state.exposures[np.uint64(place)]
