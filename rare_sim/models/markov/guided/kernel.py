"""Excursions under a `Measure`, side by side.

An excursion is tilted until it reaches the target. Unless that hit is all that counts, it then
goes on at the original rates until it regenerates. Without a horizon only the jumps are drawn, and
a state is charged its mean holding time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.guided.step import ENDED, FAULTY, LATE, RUNNING, UNJUDGED
from rare_sim.numerics.arrays import Flags, Floats
from rare_sim.numerics.jit import call_address, inlined
from rare_sim.sampling.lanes import Batch, lane_kernel, move_words
from rare_sim.sampling.streams import logarithm, next_uniform

OVERFLOW, WITHIN, STATIONARY, MEAN_TIME, ACCUMULATED = range(5)
COUNTERS = np.dtype([(name, np.int64) for name in ("started", "events", "branches", "faults")])


class Plan(NamedTuple):
    address: int  # of the compiled step, whose target is 1 + the first alternative that holds
    settings: Floats
    measure: int
    start: Floats
    origin: Floats
    first: Floats  # the origin's target, score, and whether it is away from regeneration
    starts_away: bool
    thresholds: Floats
    zone_factors: Floats
    alternative: int  # that counts; −1 for plain paths
    goal: float  # a score that counts as a hit, while the measure is being learned
    fall: float  # of the score after a hit, with each of which three paths in four are dropped
    spacing: float  # of the branches of plain paths, if there is a horizon
    steps: int  # between collections


class Memory(NamedTuple):
    fields: Floats  # the lanes as a matrix
    rows: Floats  # see `Form`
    counters: Any
    deadlines: Floats  # by root
    log_rewards: Floats
    is_negative: Flags
    lengths: Floats
    records: Any  # by root, for learning: the counts and their means by zone, and the gradient
    branches: Floats  # the root and the time of each


@inlined
def _begin(plan: Plan, batch: Batch, lane: int) -> None:
    lanes, memory = batch.lanes[0], batch.memory
    root = lanes.root[lane] = memory.counters[0].started
    memory.counters[0].started += 1
    lanes.status[lane], lanes.is_tilted[lane] = RUNNING, plan.alternative >= 0
    lanes.events[lane] = lanes.time[lane] = lanes.reward[lane] = lanes.log_weight[lane] = 0.0
    lanes.ratio[lane], lanes.deadline[lane] = 1.0, memory.deadlines[root]
    lanes.due[lane] = plan.spacing * next_uniform(lanes, lane) if plan.spacing else math.inf
    lanes.target[lane], lanes.score[lane], lanes.stop[lane] = plan.first[0], plan.first[1], 0.0
    lanes.is_away[lane] = plan.first[2]
    for variable in range(len(plan.origin)):
        memory.rows[variable, lane] = plan.origin[variable]
    lanes.low[lane], lanes.high[lane] = math.inf if plan.alternative >= 0 else -math.inf, math.inf
    _enter_zone(plan, batch, lane, len(plan.thresholds) + 1)
    if lanes.target[lane] and lanes.is_tilted[lane]:
        _end_tilt(plan, batch, lane)


@inlined
def _enter_zone(plan: Plan, batch: Batch, lane: int, zone: int) -> None:
    batch.lanes[0].zone[lane] = zone
    for rule in range(plan.zone_factors.shape[1]):
        batch.memory.rows[len(plan.origin) + rule, lane] = plan.zone_factors[zone, rule]


@inlined
def _record(batch: Batch, lane: int, row: int, column: int, count: int) -> None:
    """Move so many of the lane's sums to its path's record."""
    memory, root = batch.memory, int(batch.lanes[0].root[lane])
    for index in range(count if len(memory.records) else 0):
        memory.records[root, column + index] += memory.rows[row + index, lane]
        memory.rows[row + index, lane] = 0.0


@inlined
def _leave_zone(plan: Plan, batch: Batch, lane: int) -> None:
    rules, zone = plan.zone_factors.shape[1], int(batch.lanes[0].zone[lane])
    _record(batch, lane, len(plan.origin) + rules, 2 * rules * zone, 2 * rules)


@inlined
def _goes_on(plan: Plan, batch: Batch, lane: int) -> bool:
    lanes, memory = batch.lanes[0], batch.memory
    if lanes.status[lane] != ENDED:
        memory.counters[0].faults += lanes.status[lane] == FAULTY
        return True
    root, first = int(lanes.root[lane]), len(plan.origin) + 3 * plan.zone_factors.shape[1]
    memory.counters[0].events += int(lanes.events[lane])
    memory.log_rewards[root] = lanes.log_weight[lane] + math.log(abs(lanes.reward[lane]))
    memory.lengths[root], memory.is_negative[root] = lanes.time[lane], lanes.reward[lane] < 0
    _leave_zone(plan, batch, lane)
    _record(batch, lane, first, 2 * plan.zone_factors.size, len(memory.rows) - first)
    return False


@inlined
def _move(batch: Batch, lane: int, source: int) -> None:
    move_words(batch, lane, source)
    for row in range(len(batch.memory.rows)):
        batch.memory.rows[row, lane] = batch.memory.rows[row, source]
    batch.lanes[0].status[source] = ENDED


@inlined
def _advance(plan: Plan, batch: Batch, width: int) -> int:
    lanes, memory = batch.lanes[0], batch.memory
    if memory.counters[0].faults:
        return 0
    for _ in range(plan.steps):
        for lane in range(width):
            lanes.point[lane] = next_uniform(lanes, lane)
        for lane in range(width * (plan.measure == WITHIN or plan.measure == ACCUMULATED)):
            lanes.clock[lane] = -logarithm(next_uniform(lanes, lane))
        call_address(plan.address, memory.fields, memory.rows, plan.settings, width)
        for lane in range(width):
            if UNJUDGED <= lanes.status[lane] <= LATE:
                _judge(plan, batch, lane)
    for lane in range(width):
        is_tilted, ratio = lanes.is_tilted[lane] > 0, lanes.ratio[lane]
        lanes.log_weight[lane] += logarithm(ratio) if is_tilted else 0.0
        lanes.ratio[lane] = 1.0 if is_tilted else ratio
    return plan.steps * (width + 16)


@inlined
def _judge(plan: Plan, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    while lanes.due[lane] < 0:
        _branch(plan, batch, lane)
    target, score, stop = lanes.target[lane], lanes.score[lane], lanes.stop[lane]
    is_over = lanes.status[lane] == LATE or not (lanes.is_away[lane] or plan.spacing)
    lanes.status[lane] = FAULTY if math.isnan(target + stop) else ENDED if is_over else RUNNING
    if lanes.status[lane] == RUNNING and lanes.is_tilted[lane]:
        if target or (score >= plan.goal and not stop):
            _end_tilt(plan, batch, lane)
        elif not lanes.low[lane] <= score < lanes.high[lane]:
            _change_zone(plan, batch, lane)
    if lanes.status[lane] != RUNNING:
        return
    if target and plan.measure == MEAN_TIME:
        lanes.reward[lane] += lanes.ratio[lane]
        for variable in range(len(plan.start)):
            batch.memory.rows[variable, lane] = plan.start[variable]
        lanes.status[lane] = RUNNING if plan.starts_away else ENDED
    elif stop or (target and plan.measure == WITHIN):
        lanes.status[lane] = ENDED
    elif not lanes.is_tilted[lane] and score < lanes.low[lane]:  # Russian roulette
        lanes.low[lane], lanes.ratio[lane] = lanes.low[lane] - plan.fall, lanes.ratio[lane] * 4
        lanes.status[lane] = RUNNING if next_uniform(lanes, lane) < 0.25 else ENDED


@inlined
def _end_tilt(plan: Plan, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    lanes.log_weight[lane] += math.log(lanes.ratio[lane])
    lanes.ratio[lane], lanes.is_tilted[lane] = 1.0, 0.0
    lanes.low[lane], lanes.high[lane] = -plan.fall, math.inf
    is_hit = not lanes.target[lane] or lanes.target[lane] == plan.alternative + 1
    if not is_hit or plan.measure < STATIONARY or plan.goal < math.inf:
        lanes.reward[lane], lanes.status[lane] = is_hit, ENDED


@inlined
def _change_zone(plan: Plan, batch: Batch, lane: int) -> None:
    lanes, thresholds, zone = batch.lanes[0], plan.thresholds, 0
    for threshold in thresholds:
        zone += lanes.score[lane] >= threshold
    lanes.low[lane] = thresholds[zone - 1] if zone else -math.inf
    lanes.high[lane] = min(thresholds[zone] if zone < len(thresholds) else math.inf, plan.goal)
    _leave_zone(plan, batch, lane)
    _enter_zone(plan, batch, lane, zone)


@inlined
def _branch(plan: Plan, batch: Batch, lane: int) -> None:
    """Note a moment for an excursion, in the stay at the regeneration state that has just ended."""
    lanes, counters = batch.lanes[0], batch.memory.counters[0]
    batch.memory.branches[counters.branches, 0] = lanes.root[lane]
    batch.memory.branches[counters.branches, 1] = lanes.time[lane] + lanes.due[lane]
    counters.branches += 1
    lanes.due[lane] += plan.spacing


run = lane_kernel(_begin, _goes_on, _advance, _move)
