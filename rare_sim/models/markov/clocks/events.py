"""One step of the event simulator: time passes, a transition fires, and the clocks follow."""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.clocks import timers
from rare_sim.models.markov.clocks.circuit import Worklist, add, assign, is_empty, spread, take
from rare_sim.models.markov.clocks.records import (
    AT_A_TIMED_RATE,
    BAD_CLOCK,
    BAD_CONDITION,
    BAD_FIRING,
    DEAD_END,
    ENDLESS_INSTANTS,
    FINISHED,
    NEW,
    OFF,
    RESTARTING,
    RUNNING,
    UNDER_WAY,
    Simulation,
)
from rare_sim.models.markov.expressions import LARGEST
from rare_sim.models.markov.transitions import SUM_TOLERANCE
from rare_sim.numerics.arrays import copy_words
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.clocks.agenda import TIE, first_due
from rare_sim.sampling.streams import Lanes, next_uniform

NO_CLOCK = -1
BY_CHANCE = -1
_MOST_INSTANTS = 2**20  # events at one moment


class Event(NamedTuple):
    """Without a clock, only time passes. An outcome is numbered among those of all transitions."""

    moment: float
    clock: int
    outcome: int


@inlined
def next_event(run: Simulation) -> Event:
    clock = first_due(run.agenda)
    return Event(run.agenda.dues[np.uint64(clock)], clock, BY_CHANCE)


@inlined
def step(run: Simulation, lanes: Lanes, event: Event) -> None:
    """Take the event, or start the model if the path is new. The path records what it earns."""
    path = run.path[0]
    path.flowed = 0.0
    path.jumped = 0.0
    has_fired = False
    if path.status != UNDER_WAY:
        _start(run)
    elif _reaches(run, event.moment):
        is_event = event.clock != NO_CLOCK
        path.passed = max(path.passed, event.clock) if is_event else len(run.clocks)
        has_fired = is_event and _fire(run, lanes, event)
    path.fresh = 0
    while not is_empty(run.touched):
        timers.refresh(run, lanes, take(run.touched))
    if has_fired:
        _judge(run)
    if math.isnan(path.flowed + path.jumped + path.length) and path.status <= FINISHED:
        timers.fail(run, BAD_CONDITION, NO_CLOCK)


@inlined
def _start(run: Simulation) -> None:
    path = run.path[0]
    if path.status == NEW:
        path.epoch = 0.0
        path.now = 0.0
        path.length = 0.0
    path.status = UNDER_WAY
    path.began = path.epoch + path.now
    path.instants = 0
    path.passed = 0
    path.aging = 0
    copy_words(run.state.values, run.tables.start.values)
    copy_words(run.state.sums, run.tables.start.sums)
    for clock in range(len(run.clocks)):
        run.clocks[clock].status = OFF
        add(run.touched, np.uint32(clock))


@inlined
def _reaches(run: Simulation, moment: float) -> bool:
    """Let time pass until the moment. False if the path ends before it."""
    path = run.path[0]
    goal = run.goal
    if moment <= path.now * TIE:
        path.instants += 1
        return True
    end = goal.horizon - path.epoch
    is_over = moment > end * TIE or moment == math.inf
    if moment == math.inf and (end == math.inf or goal.restarts):
        path.status = FINISHED if goal.may_stall else DEAD_END
        return False
    moment = end if is_over else moment
    span = moment - max(path.now, goal.opens - path.epoch)
    if span > 0:
        path.flowed = span * run.state.values[np.uint64(goal.flow)]
        path.length += span * run.state.values[np.uint64(goal.lengthening)]
    path.now = moment
    path.instants = 0
    path.passed = 0
    if is_over:
        path.flowed += run.state.values[np.uint64(goal.final)]
        path.status = FINISHED
    elif moment > run.tables.longest_epoch:
        _begin_epoch(run)
    return not is_over


@inlined
def _begin_epoch(run: Simulation) -> None:
    """Count from now on, so that a short delay after a long calm keeps its digits."""
    path = run.path[0]
    for number in range(len(run.clocks)):
        clock = run.clocks[number]
        if clock.status >= RUNNING:
            due = run.agenda.dues[number]
            run.agenda.dues[number] = due - path.now if due > path.now * TIE else 0.0
            clock.origin -= path.now
            clock.left -= path.now
    path.epoch += path.now
    path.now = 0.0


@inlined
def _fire(run: Simulation, lanes: Lanes, event: Event) -> bool:
    """False if the event is thinned away, or is at fault."""
    path = run.path[0]
    number = np.uint32(event.clock)
    transition = run.tables.transitions[number]
    outcome = event.outcome
    is_real = True
    if outcome == BY_CHANCE:
        outcome = _draw_outcome(run, lanes, number)
        if run.clocks[number].status != RUNNING:  # only its window has ended
            is_real = False
    if len(run.tilting.factors) and transition.is_tiltable and is_real:
        run.tilting.counts[transition.group] += 1
    if transition.timing == AT_A_TIMED_RATE and event.outcome == BY_CHANCE:
        chance = timers.acceptance(run, number, path.now)
        if math.isnan(chance):
            timers.fail(run, BAD_CLOCK, number)
            return False
        is_real = is_real and next_uniform(lanes, 0) < chance
    timers.stop(run, number)
    add(run.touched, number)
    if path.instants > _MOST_INSTANTS:
        timers.fail(run, ENDLESS_INSTANTS, number)
        return False
    if not is_real:
        return False
    if outcome == BY_CHANCE or not work_out_updates(run, outcome):
        timers.fail(run, BAD_FIRING, number)
        return False

    if path.epoch + path.now >= run.goal.opens:
        impulse = run.state.values[transition.reward]
        path.jumped = impulse if run.goal.earns_impulses else 0.0
        path.length += impulse if run.goal.lengthens_by_impulses else 0.0
    exchange(run, outcome, run.touched)
    return True


@inlined
def _draw_outcome(run: Simulation, lanes: Lanes, number: Any) -> int:
    """BY_CHANCE if the probabilities are at fault."""
    first = np.int64(run.tables.transitions[number].first_outcome)
    end = np.int64(run.tables.transitions[number + np.uint32(1)].first_outcome)
    if end == first + 1 and probability_of(run, int(first)) == 1:
        return int(first)
    point = next_uniform(lanes, 0)
    chosen = BY_CHANCE
    total = 0.0
    for outcome in range(first, end):
        probability = probability_of(run, outcome)
        if total <= point and probability > 0:
            chosen = outcome
        total += probability if probability >= 0 else math.nan
    return chosen if abs(total - 1) <= SUM_TOLERANCE else BY_CHANCE


@inlined
def probability_of(run: Simulation, outcome: int) -> float:
    return float(run.state.values[run.tables.outcomes[np.uint64(outcome)].probability])


@inlined
def work_out_updates(run: Simulation, outcome: int) -> bool:
    """Fill `new_values`. False if one is no value for a variable."""
    first = run.tables.outcomes[np.uint64(outcome)].first_update
    is_valid = True
    for index in range(run.tables.outcomes[np.uint64(outcome + 1)].first_update - first):
        update = run.tables.updates[np.uint64(first + index)]
        value = run.state.values[update.source] + update.offset
        run.new_values[np.uint64(index)] = value
        is_valid &= abs(value) <= LARGEST and value == np.floor(value)
    return is_valid


@inlined
def exchange(run: Simulation, outcome: int, touched: Worklist) -> None:
    """Swap an outcome's variables with the `new_values`. A second call undoes the first."""
    first = run.tables.outcomes[np.uint64(outcome)].first_update
    for index in range(run.tables.outcomes[np.uint64(outcome + 1)].first_update - first):
        variable = run.tables.updates[np.uint64(first + index)].variable
        assign(run.state, run.changed, variable, run.new_values[np.uint64(index)])
        run.new_values[np.uint64(index)] = run.state.values[variable]
    spread(run.tables.circuit, run.state, run.changed, touched)


@inlined
def _judge(run: Simulation) -> None:
    """End the path if it has hit its target, met its stop, or come back to its start."""
    path = run.path[0]
    goal = run.goal
    target = run.state.values[np.uint64(goal.target)]
    stop = run.state.values[np.uint64(goal.stop)]
    is_back = run.state.values[np.uint64(goal.away)] == 0 and path.aging == path.fresh
    if not (target or stop or is_back):
        return
    if math.isnan(target + stop):
        timers.fail(run, BAD_CONDITION, NO_CLOCK)
    elif path.status == UNDER_WAY or path.status == BAD_CLOCK:  # no clock matters after the end
        path.status = RESTARTING if goal.restarts else FINISHED
        if target and path.epoch + path.now >= goal.opens:
            path.jumped += goal.hit_value
