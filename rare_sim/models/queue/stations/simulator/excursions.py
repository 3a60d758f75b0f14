"""Tilted excursions off a plain run, and the tagged requests that branch off those.

An excursion starts at a look of the plain run, and drives the network towards long waits. At each
look it may branch, to follow a tagged request to its deadline. If that one is late, it counts
with one over the mixture's ratio. Since the ratio sums over every look at which an excursion could
have started, the counts for each start add up to the long-run chance, on average.

How often requests are tagged, and when an excursion is cut short, changes only the variance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.queue.stations.simulator.counting import (
    PRESENT,
    UNDER_WAY,
    add_shares,
    value_of,
)
from rare_sim.models.queue.stations.simulator.delays import Simulator, charge_all, redraw_all
from rare_sim.models.queue.stations.simulator.mixture import (
    EARLY_LOOK,
    FIRST_ENTRY,
    LATE_LOOK,
    STAYS,
    TAGGING,
    TIME_BINS,
    Mixture,
    add_start,
    draw_regime,
    kind_of,
    spread,
    update_ratio,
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
from rare_sim.numerics.arrays import Floats, Integers, copy_words, record_type
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE
from rare_sim.sampling.streams import next_uniform

# The path in hand: the plain run, an excursion, a tagged branch, or a late request on its way out.
PLAIN, EXCURSION, TAGGED, OVERDUE = range(4)
# Why it has stopped between two events.
LOOK, ARRIVAL, NEWS, NEW_FORMS, DEADLINE, BRANCH = range(6)
# What a pilot notes in each bin of the log ratio.
TRIES, COST, SQUARES, WORTH = range(4)
_FOLLOWED = 0.15  # of the late requests, to their ends; shares of the time need few digits

PROGRESS = record_type(
    "path events tags_left ratio_bin start_group start_interval excursion_start tag_start "
    "plain_words excursion_words first_words excursions excursion_events tag_events",
    "credit survival ceiling tag_weight hit_value total squares own_total",
)


class Plan(NamedTuple):
    """What is tagged, and how effort is spent. Weights are in units of exp(`log_unit`)."""

    class_number: int
    is_inserted: bool  # whether a request is added at a look, as Poisson arrivals allow
    unreachable_stage: int  # from which on later arrivals cannot hold the request up
    horizon: float
    time_allowed: float
    early_spacing: float  # the mean time between looks
    late_spacing: float
    start_chance: float
    start_weights: Floats  # by interval
    tag_weights: Floats  # by interval
    tags: Floats  # the mean number at a look, by bin of the log ratio
    bin_width: float
    ceiling: float  # above this log ratio, excursions are thinned out
    log_unit: float


class PilotCounts(NamedTuple):
    """What a pilot notes, with each late request counted by its weight. Other runs note nothing."""

    trail: Integers  # rows of an occasion, the path's group and its next one
    starts: Floats
    start_intervals: Floats
    leaves: Floats  # by occasion and group: how often it came, and how often the group was left
    moves: Floats
    exposures: Floats
    ratios: Floats


class Branching(NamedTuple):
    plan: Plan
    mixture: Mixture
    counts: PilotCounts
    progress: Any
    backups: Floats  # of the plain run, the excursion, and the first state of all
    outcomes: Floats  # by block


@inlined
def pause(simulator: Simulator, branching: Branching, reason: int) -> None:
    """Bring the ratio up to date, and change the regime or the path as the reason asks."""
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    if progress.path == OVERDUE:
        head.has_new_forms = False
        if reason == NEWS:
            _follow_overdue(simulator, branching)
        return
    if reason != BRANCH:
        charge_all(simulator)
        update_ratio(state)
    if reason == DEADLINE or (reason == NEWS and head.fate != UNDER_WAY):
        must_redraw = _judge(simulator, branching, reason == DEADLINE)
    elif reason == NEW_FORMS:
        must_redraw = True
        _update_forms(simulator)
    elif reason == ARRIVAL:
        must_redraw = False
        _offer_tags(simulator, branching)
    else:
        must_redraw = _change_regime(simulator, branching, reason)
    if must_redraw:
        redraw_all(simulator)


@inlined
def _change_regime(simulator: Simulator, branching: Branching, reason: int) -> bool:
    """Returns whether the delays must be drawn afresh."""
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    plan = branching.plan
    regime = head.regime
    occasion = EARLY_LOOK
    if reason == BRANCH:
        occasion = TAGGING
        _tag(simulator, branching)
    elif reason == NEWS:
        occasion = FIRST_ENTRY + _release(simulator)
    elif progress.path == TAGGED:
        elapsed = head.now - job_at(state, head.tagged).arrived
        occasion = LATE_LOOK + int(min(elapsed / plan.horizon * TIME_BINS, TIME_BINS - 1))
    if progress.path == TAGGED and head.stage >= plan.unreachable_stage:
        head.open_streams = 0
    if reason != NEWS:
        spacing = plan.early_spacing if occasion == EARLY_LOOK else plan.late_spacing
        head.next_look = head.now + spacing * (0.5 + next_uniform(simulator.lanes[0]))
    spread(branching.mixture, state, occasion)
    if occasion == EARLY_LOOK and not _goes_on(simulator, branching):
        return False
    if regime < len(state.masses):
        _draw_change(simulator, branching, occasion)
    if occasion == EARLY_LOOK and plan.is_inserted:
        _offer_tags(simulator, branching)
    return bool(head.regime != regime or reason == BRANCH)


@inlined
def _goes_on(simulator: Simulator, branching: Branching) -> bool:
    """At an early look, an excursion may start or end. Returns whether one is running."""
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    plan = branching.plan
    mixture = branching.mixture
    lanes = simulator.lanes[0]
    start_weight = plan.start_weights[head.interval]
    add_start(mixture, state, start_weight)
    update_ratio(state)
    if progress.path == PLAIN:
        if not head.open_streams or not head.block:
            return False
        progress.credit += plan.start_chance * start_weight  # evenly, which adds no variance
        if progress.credit < 1:
            return False
        progress.credit -= 1
        _begin_excursion(simulator, branching)
        return True
    chance = 1 - mixture.ends[mixture.groups[head.regime]] if head.open_streams else 0.0
    while head.log_ratio > progress.ceiling:
        progress.ceiling += 1
        progress.survival /= 2
        chance /= 2
    if next_uniform(lanes) < chance:
        return True
    progress.squares += progress.own_total**2
    progress.own_total = 0.0
    progress.excursion_events += progress.events - progress.excursion_start
    progress.path = PLAIN
    copy_words(state.words, branching.backups[PLAIN, : progress.plain_words])
    return False


@inlined
def _begin_excursion(simulator: Simulator, branching: Branching) -> None:
    head = simulator.state.head[0]
    progress = branching.progress[0]
    mixture = branching.mixture
    progress.plain_words = save(simulator.state, branching.backups[PLAIN])
    head.is_counting = False
    head.block_end = math.inf
    head.regime = draw_regime(mixture, mixture.starts, simulator.lanes[0])
    progress.path = EXCURSION
    progress.survival = 1.0
    progress.ceiling = branching.plan.ceiling
    progress.start_group = mixture.groups[head.regime]
    progress.start_interval = head.interval
    progress.excursions += 1
    progress.excursion_start = progress.events


@inlined
def _draw_change(simulator: Simulator, branching: Branching, occasion: int) -> None:
    head = simulator.state.head[0]
    mixture = branching.mixture
    lanes = simulator.lanes[0]
    group = mixture.groups[head.regime]
    entered = STAYS
    if next_uniform(lanes) < mixture.leaves[occasion, group]:
        head.regime = draw_regime(mixture, mixture.moves[kind_of(occasion), group], lanes)
        entered = mixture.groups[head.regime]
    trail = branching.counts.trail
    if head.trail_length < len(trail):
        trail[head.trail_length, 0] = occasion
        trail[head.trail_length, 1] = group
        trail[head.trail_length, 2] = entered
        head.trail_length += 1


@inlined
def _offer_tags(simulator: Simulator, branching: Branching) -> None:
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
def _tag(simulator: Simulator, branching: Branching) -> None:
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
def _update_forms(simulator: Simulator) -> None:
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
def _release(simulator: Simulator) -> int:
    """Let the tagged request enter its next stage, and return that."""
    head = simulator.state.head[0]
    head.stage += 1
    head.has_news = False
    send_on(simulator.state, head.tagged)
    return int(head.stage)


@inlined
def _judge(simulator: Simulator, branching: Branching, is_at_deadline: bool) -> bool:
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
def _follow_overdue(simulator: Simulator, branching: Branching) -> None:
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
