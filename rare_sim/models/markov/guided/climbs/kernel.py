"""The kernel of `guided`, with marks on its plain paths and a value function for its factors."""

import math
from typing import Any, NamedTuple

from rare_sim.models.markov.guided import kernel as excursion
from rare_sim.models.markov.guided.climbs.table import (
    Neighbours,
    Table,
    bounded_exp,
    choose,
    evaluate,
    find_changes,
    find_neighbours,
)
from rare_sim.models.markov.guided.kernel import OVERFLOW, ROUND_EFFORT, Plan
from rare_sim.models.markov.step.excursions import ENDED, RUNNING
from rare_sim.numerics.arrays import Floats, Integers, record_type
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch, lane_kernel
from rare_sim.sampling.streams import next_uniform

MARKING, CLIMBING, RETURNING = range(3)  # the stages
FIELDS = (
    "value",  # of the state
    "mark_odds",
    "hits",
    "importance",  # of the marks that a plain path could have had so far
)
STRETCH_STEPS = 16
# A climb's `root` is the start that it descends from, and its `log_weight` that at its own start.
# A plain cycle has the `importance` of all its marks, and the `value` at the one that it keeps.
PATH = record_type("root", "log_weight importance value")
STRETCH = record_type("path steps", "log_weight log_discount")
_MARK_ODDS = 0.01  # at each event, in a state of low value
_MOST_COPIES = 16.0


class WeightWindow(NamedTuple):
    """For a climb's *promise*, which is the log of its weight times its value."""

    low: float  # below this it plays Russian roulette
    aim: float  # for the survivors and the copies
    high: float  # above this it is split


NO_WINDOW = WeightWindow(-math.inf, 0.0, math.inf)


class Stage(NamedTuple):
    plan: Plan
    stage: int
    window: WeightWindow
    most_log_value: float  # that of a certain hit


class Memory(NamedTuple):
    """What this kernel keeps as the other's `more`."""

    table: Table
    neighbours: Neighbours
    paths: Any
    states: Floats  # by path: where it starts, and then where its mark is or its climb has ended
    stretches: Any  # of paths, which are recorded as long as there is room
    stretch_states: Any  # by stretch, variable and step
    stretch_count: Integers


@inlined
def _begin(stage: Stage, batch: Batch, lane: int) -> None:
    excursion.begin(stage.plan, batch, lane)
    lanes = batch.lanes[0]
    more = batch.memory.more
    path = int(lanes.root[lane])
    lanes.hits[lane] = 0.0
    lanes.importance[lane] = 0.0
    lanes.log_weight[lane] = more.paths[path].log_weight
    for variable in range(more.states.shape[1]):
        batch.memory.rows[variable, lane] = more.states[path, variable]


@inlined
def _goes_on(stage: Stage, batch: Batch, lane: int) -> bool:
    if excursion.goes_on(stage.plan, batch, lane):
        return True
    lanes = batch.lanes[0]
    path = int(lanes.root[lane])
    batch.memory.more.paths[path].importance = lanes.importance[lane]
    if stage.stage == CLIMBING:
        _keep_state(batch.memory.more.states[path], batch.memory.rows, lane)
    return False


@inlined
def _keep_state(state: Floats, rows: Floats, lane: int) -> None:
    for variable in range(len(state)):
        state[variable] = rows[variable, lane]


@inlined
def _advance(stage: Stage, batch: Batch, width: int) -> int:
    plan = stage.plan
    more = batch.memory.more
    if batch.memory.counters[0].faults:
        return 0
    first_stretch = more.stretch_count[0]
    is_recorded = first_stretch + width <= len(more.stretches)
    more.stretch_count[0] += width * is_recorded
    for step in range(plan.steps):
        if stage.stage != RETURNING:
            _evaluate(batch, width)
        if stage.stage == MARKING:
            _mark(plan, batch, width)
        if stage.stage == CLIMBING:
            for lane in range(0 if step else width):
                _keep_in_window(stage, batch, lane)
            _tilt(batch, width)
        for lane in range(width * is_recorded):
            _record(batch, lane, first_stretch + lane)
        excursion.step(plan, batch, width)
    excursion.store_ratios(batch, width)
    return plan.steps * (width + ROUND_EFFORT)


@inlined
def _evaluate(batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    table = batch.memory.more.table[0]
    evaluate(table, batch.memory.rows)
    for lane in range(width):
        lanes.value[lane] = bounded_exp(table.logs[lane])
        lanes.mark_odds[lane] = _MARK_ODDS / (1 + lanes.value[lane])


@inlined
def _mark(plan: Plan, batch: Batch, width: int) -> None:
    """Each path keeps one state before its first hit, in proportion to a mark's importance."""
    lanes = batch.lanes[0]
    more = batch.memory.more
    for lane in range(width):
        lanes.point[lane] = next_uniform(lanes, lane)
        lanes.hits[lane] += lanes.target[lane]
    for lane in range(width):
        if lanes.status[lane] != RUNNING:
            continue
        if lanes.hits[lane]:
            lanes.status[lane] = ENDED if plan.measure == OVERFLOW else RUNNING
            continue
        marks = lanes.mark_odds[lane] + (lanes.events[lane] == 0)
        importance = marks * lanes.value[lane] * lanes.ratio[lane]
        lanes.importance[lane] += importance
        if lanes.point[lane] * lanes.importance[lane] < importance:
            path = int(lanes.root[lane])
            more.paths[path].value = lanes.value[lane]
            _keep_state(more.states[path], batch.memory.rows, lane)


@inlined
def _keep_in_window(stage: Stage, batch: Batch, lane: int) -> None:
    """A climb's copies join the paths that have yet to start, as far as there is room."""
    lanes = batch.lanes[0]
    more = batch.memory.more
    window = stage.window
    log_value = more.table[0].logs[lane]
    if log_value > stage.most_log_value:
        log_value = stage.most_log_value
    promise = lanes.log_weight[lane] + log_value
    if not lanes.is_tilted[lane] or window.low <= promise <= window.high:
        return
    copies = math.exp(promise - window.aim)
    if not copies >= 1:
        if next_uniform(lanes, lane) < copies:
            lanes.log_weight[lane] += window.aim - promise
        else:
            lanes.status[lane] = ENDED
        return
    first = batch.memory.counters[0].started + batch.progress[0].wanted
    added = min(int(min(copies, _MOST_COPIES)) - 1, len(more.paths) - first)
    lanes.log_weight[lane] -= math.log(1 + added)
    batch.progress[0].wanted += added
    for copy in range(first, first + added):
        more.paths[copy].root = more.paths[int(lanes.root[lane])].root
        more.paths[copy].log_weight = lanes.log_weight[lane]
        _keep_state(more.states[copy], batch.memory.rows, lane)


@inlined
def _tilt(batch: Batch, width: int) -> None:
    """Give each transition the factor h(next) / h(here), and weigh by the chance of no mark."""
    lanes = batch.lanes[0]
    rows = batch.memory.rows
    table = batch.memory.more.table[0]
    neighbours = batch.memory.more.neighbours
    find_neighbours(neighbours, rows, width)
    for transition in range(len(neighbours.firsts) - 1):
        choose(table, neighbours, transition)
        find_changes(table)
        factors = rows[table.variables + transition]
        for lane in range(width):
            factors[lane] = bounded_exp(float(table.changes[lane]))
    for lane in range(width):
        is_climbing = (lanes.status[lane] == RUNNING) & (lanes.is_tilted[lane] > 0)
        lanes.ratio[lane] /= 1 + lanes.mark_odds[lane] if is_climbing else 1.0


@inlined
def _record(batch: Batch, lane: int, number: int) -> None:
    lanes = batch.lanes[0]
    more = batch.memory.more
    if lanes.status[lane] != RUNNING:
        return
    stretch = more.stretches[number]
    stretch.path = lanes.root[lane]
    stretch.log_weight = lanes.log_weight[lane]  # which changes only between stretches
    odds = lanes.mark_odds[lane]
    stretch.log_discount += odds * (1 - odds / 2)
    for variable in range(more.states.shape[1]):
        more.stretch_states[number, variable, stretch.steps] = batch.memory.rows[variable, lane]
    stretch.steps += 1


run = lane_kernel(_begin, _goes_on, _advance, excursion.move)
