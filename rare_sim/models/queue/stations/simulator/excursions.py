"""Tilted excursions off a plain run, and the tagged requests that branch off those.

An excursion starts at a look of the plain run, and drives the network towards long waits. At each
look it may branch, to follow a tagged request to its deadline. If that one is late, it counts
with one over the mixture's ratio. Since the ratio sums over every look at which an excursion could
have started, the counts for each start add up to the long-run chance, on average.

How often requests are tagged, and when an excursion is cut short, changes only the variance.
"""

import math

from rare_sim.models.queue.stations.simulator.branching import (
    ARRIVAL,
    BRANCH,
    DEADLINE,
    EXCURSION,
    NEW_FORMS,
    NEWS,
    OVERDUE,
    PLAIN,
    TAGGED,
    Branching,
)
from rare_sim.models.queue.stations.simulator.counting import (
    UNDER_WAY,
)
from rare_sim.models.queue.stations.simulator.delays import Simulator, charge_all, redraw_all
from rare_sim.models.queue.stations.simulator.mixture import (
    EARLY_LOOK,
    FIRST_ENTRY,
    LATE_LOOK,
    STAYS,
    TAGGING,
    TIME_BINS,
    add_start,
    draw_regime,
    kind_of,
    spread,
    update_ratio,
)
from rare_sim.models.queue.stations.simulator.state import (
    job_at,
    save,
)
from rare_sim.models.queue.stations.simulator.tagging import (
    follow_overdue,
    judge,
    offer_tags,
    release,
    tag_request,
    update_forms,
)
from rare_sim.numerics.arrays import copy_words
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.streams import next_uniform


@inlined
def pause(simulator: Simulator, branching: Branching, reason: int) -> None:
    """Bring the ratio up to date, and change the regime or the path as the reason asks."""
    state = simulator.state
    head = state.head[0]
    progress = branching.progress[0]
    if progress.path == OVERDUE:
        head.has_new_forms = False
        if reason == NEWS:
            follow_overdue(simulator, branching)
        return
    if reason != BRANCH:
        charge_all(simulator)
        update_ratio(state)
    if reason == DEADLINE or (reason == NEWS and head.fate != UNDER_WAY):
        must_redraw = judge(simulator, branching, reason == DEADLINE)
    elif reason == NEW_FORMS:
        must_redraw = True
        update_forms(simulator)
    elif reason == ARRIVAL:
        must_redraw = False
        offer_tags(simulator, branching)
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
        tag_request(simulator, branching)
    elif reason == NEWS:
        occasion = FIRST_ENTRY + release(simulator)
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
        offer_tags(simulator, branching)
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
