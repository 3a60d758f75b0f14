"""Excursions under a `ChangeOfMeasure`, side by side.

An excursion is tilted until it reaches the target. Unless that hit is all that counts, it then
goes on at the original rates until it regenerates. Without a horizon only the jumps are drawn, and
a state is charged its mean holding time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.step.excursions import ENDED, FAULTY, LATE, RUNNING, UNJUDGED
from rare_sim.numerics.arrays import Flags, Floats, Integers
from rare_sim.numerics.jit import call_address, inlined
from rare_sim.sampling.lanes import Batch, lane_kernel, move_words
from rare_sim.sampling.streams import logarithm, next_uniform

MEASURES = ("overflow", "within", "stationary", "mean_time", "accumulated")
OVERFLOW, WITHIN, STATIONARY, MEAN_TIME, ACCUMULATED = range(len(MEASURES))
PLAIN = -1  # as the alternative of paths that are not tilted
ROUND_EFFORT = 16  # what a step of all lanes costs besides the lanes themselves
COUNTERS = np.dtype([(name, np.int64) for name in ("started", "events", "branches", "faults")])
_SURVIVAL = 0.25  # in Russian roulette


class Plan(NamedTuple):
    """A state is *away* unless it is the regeneration state."""

    address: int  # of the compiled step, whose target is 1 + the first alternative that holds
    settings: Floats
    measure: int
    start: Floats  # of the chain, where `mean_time` goes on after a hit
    start_is_away: bool
    origin: Floats  # of these paths
    origin_is_away: bool
    origin_target: float
    origin_score: float
    thresholds: Floats
    zone_factors: Floats
    alternative: int  # that counts, or PLAIN
    goal: float  # a score that counts as a hit, while the change of measure is being learned
    fall: float  # after a hit, each such fall of the score is a round of Russian roulette
    spacing: float  # of the branches of plain paths, if there is a horizon
    steps: int  # between two looks at the lanes


class Memory(NamedTuple):
    fields: Floats  # the lanes as a matrix
    rows: Floats  # see `Form`
    counters: Any
    deadlines: Floats  # by path, as are the next five
    log_rewards: Floats
    is_negative: Flags
    lengths: Floats
    events: Floats
    records: Any  # for learning: the counts and their means by zone, and then the gradient
    branch_paths: Integers  # by branch, as is the next
    branch_times: Floats
    more: Any = ()  # of a kernel that builds on this one


@inlined
def begin(plan: Plan, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    memory = batch.memory
    path = memory.counters[0].started
    memory.counters[0].started += 1
    is_tilted = plan.alternative != PLAIN
    lanes.root[lane] = path
    lanes.status[lane] = RUNNING
    lanes.is_tilted[lane] = is_tilted
    lanes.events[lane] = 0.0
    lanes.time[lane] = 0.0
    lanes.reward[lane] = 0.0
    lanes.log_weight[lane] = 0.0
    lanes.ratio[lane] = 1.0
    lanes.deadline[lane] = memory.deadlines[path]
    lanes.due[lane] = plan.spacing * next_uniform(lanes, lane) if plan.spacing else math.inf
    lanes.target[lane] = plan.origin_target
    lanes.score[lane] = plan.origin_score
    lanes.stop[lane] = 0.0
    lanes.is_away[lane] = plan.origin_is_away
    for variable in range(len(plan.origin)):
        memory.rows[variable, lane] = plan.origin[variable]
    # No score is within the bounds of the first jump's zone, so a tilted path leaves it at once.
    lanes.low[lane] = math.inf if is_tilted else -math.inf
    lanes.high[lane] = math.inf
    _enter_zone(plan, batch, lane, len(plan.thresholds) + 1)
    if plan.origin_target and is_tilted:
        _end_tilt(plan, batch, lane)


@inlined
def _enter_zone(plan: Plan, batch: Batch, lane: int, zone: int) -> None:
    batch.lanes[0].zone[lane] = zone
    for rule in range(plan.zone_factors.shape[1]):
        batch.memory.rows[len(plan.origin) + rule, lane] = plan.zone_factors[zone, rule]


@inlined
def _record(batch: Batch, lane: int, row: int, column: int, count: int) -> None:
    """Move so many of the lane's sums to its path's record, if records are kept."""
    memory = batch.memory
    if not len(memory.records):
        return
    path = int(batch.lanes[0].root[lane])
    for index in range(count):
        memory.records[path, column + index] += memory.rows[row + index, lane]
        memory.rows[row + index, lane] = 0.0


@inlined
def _leave_zone(plan: Plan, batch: Batch, lane: int) -> None:
    rules = plan.zone_factors.shape[1]
    zone = int(batch.lanes[0].zone[lane])
    _record(batch, lane, len(plan.origin) + rules, 2 * rules * zone, 2 * rules)


@inlined
def goes_on(plan: Plan, batch: Batch, lane: int) -> bool:
    """False if the lane's path has ended, and then its results are stored."""
    lanes = batch.lanes[0]
    memory = batch.memory
    if lanes.status[lane] == FAULTY:
        memory.counters[0].faults += 1
    if lanes.status[lane] != ENDED:
        return True
    path = int(lanes.root[lane])
    memory.counters[0].events += int(lanes.events[lane])
    memory.log_rewards[path] = lanes.log_weight[lane] + math.log(abs(lanes.reward[lane]))
    memory.is_negative[path] = lanes.reward[lane] < 0
    memory.lengths[path] = lanes.time[lane]
    memory.events[path] = lanes.events[lane]
    _leave_zone(plan, batch, lane)
    gradient_row = len(plan.origin) + 3 * plan.zone_factors.shape[1]
    _record(batch, lane, gradient_row, 2 * plan.zone_factors.size, len(memory.rows) - gradient_row)
    return False


@inlined
def move(batch: Batch, lane: int, source: int) -> None:
    move_words(batch, lane, source)
    for row in range(len(batch.memory.rows)):
        batch.memory.rows[row, lane] = batch.memory.rows[row, source]
    batch.lanes[0].status[source] = ENDED


@inlined
def _advance(plan: Plan, batch: Batch, width: int) -> int:
    if batch.memory.counters[0].faults:
        return 0
    for _ in range(plan.steps):
        step(plan, batch, width)
    store_ratios(batch, width)
    return plan.steps * (width + ROUND_EFFORT)


@inlined
def step(plan: Plan, batch: Batch, width: int) -> None:
    """One event in every lane that is running."""
    lanes = batch.lanes[0]
    memory = batch.memory
    for lane in range(width):
        lanes.point[lane] = next_uniform(lanes, lane)
    if plan.measure == WITHIN or plan.measure == ACCUMULATED:
        for lane in range(width):
            lanes.clock[lane] = -logarithm(next_uniform(lanes, lane))
    call_address(plan.address, memory.fields, memory.rows, plan.settings, width)
    for lane in range(width):
        if UNJUDGED <= lanes.status[lane] <= LATE:
            _judge(plan, batch, lane)


@inlined
def store_ratios(batch: Batch, width: int) -> None:
    """Move the tilted lanes' ratios to their log weights, before the products can overflow."""
    lanes = batch.lanes[0]
    for lane in range(width):  # selects let this loop vectorise
        is_tilted = lanes.is_tilted[lane] > 0
        ratio = lanes.ratio[lane]
        lanes.log_weight[lane] += logarithm(ratio) if is_tilted else 0.0
        lanes.ratio[lane] = 1.0 if is_tilted else ratio


@inlined
def _judge(plan: Plan, batch: Batch, lane: int) -> None:
    """Act on a state that the step has flagged: a branch, an end, a hit, or another zone."""
    lanes = batch.lanes[0]
    while lanes.due[lane] < 0:
        _branch(plan, batch, lane)
    target = lanes.target[lane]
    stop = lanes.stop[lane]
    score = lanes.score[lane]
    has_regenerated = not lanes.is_away[lane] and not plan.spacing
    if math.isnan(target + stop):
        lanes.status[lane] = FAULTY
        return
    if lanes.status[lane] == LATE or has_regenerated:
        lanes.status[lane] = ENDED
        return
    lanes.status[lane] = RUNNING
    if lanes.is_tilted[lane]:
        if target or (score >= plan.goal and not stop):
            _end_tilt(plan, batch, lane)
        elif not lanes.low[lane] <= score < lanes.high[lane]:
            _change_zone(plan, batch, lane)
    if lanes.status[lane] != RUNNING:
        return
    if target and plan.measure == MEAN_TIME:
        _restart(plan, batch, lane)
    elif stop or (target and plan.measure == WITHIN):
        lanes.status[lane] = ENDED
    elif not lanes.is_tilted[lane] and score < lanes.low[lane]:
        lanes.low[lane] -= plan.fall
        lanes.ratio[lane] /= _SURVIVAL
        lanes.status[lane] = RUNNING if next_uniform(lanes, lane) < _SURVIVAL else ENDED


@inlined
def _restart(plan: Plan, batch: Batch, lane: int) -> None:
    """Count a hit, after which the chain starts afresh."""
    lanes = batch.lanes[0]
    lanes.reward[lane] += lanes.ratio[lane]
    for variable in range(len(plan.start)):
        batch.memory.rows[variable, lane] = plan.start[variable]
    lanes.status[lane] = RUNNING if plan.start_is_away else ENDED


@inlined
def _end_tilt(plan: Plan, batch: Batch, lane: int) -> None:
    """At the target or the goal. Another alternative than the path's own counts as a miss."""
    lanes = batch.lanes[0]
    lanes.log_weight[lane] += math.log(lanes.ratio[lane])
    lanes.ratio[lane] = 1.0
    lanes.is_tilted[lane] = 0.0
    lanes.low[lane] = -plan.fall
    lanes.high[lane] = math.inf
    is_hit = not lanes.target[lane] or lanes.target[lane] == plan.alternative + 1
    only_hit_counts = plan.measure == OVERFLOW or plan.measure == WITHIN or plan.goal < math.inf
    if only_hit_counts or not is_hit:
        lanes.reward[lane] = 1.0 if is_hit else 0.0
        lanes.status[lane] = ENDED


@inlined
def _change_zone(plan: Plan, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    thresholds = plan.thresholds
    zone = 0
    for threshold in thresholds:  # so few that a count without branches beats a search
        zone += lanes.score[lane] >= threshold
    lanes.low[lane] = thresholds[zone - 1] if zone else -math.inf
    lanes.high[lane] = min(thresholds[zone] if zone < len(thresholds) else math.inf, plan.goal)
    _leave_zone(plan, batch, lane)
    _enter_zone(plan, batch, lane, zone)


@inlined
def _branch(plan: Plan, batch: Batch, lane: int) -> None:
    """Note a moment for an excursion, in the stay at the regeneration state that has just ended."""
    lanes = batch.lanes[0]
    counters = batch.memory.counters[0]
    batch.memory.branch_paths[counters.branches] = lanes.root[lane]
    batch.memory.branch_times[counters.branches] = lanes.time[lane] + lanes.due[lane]
    counters.branches += 1
    lanes.due[lane] += plan.spacing


run = lane_kernel(begin, goes_on, _advance, move)
