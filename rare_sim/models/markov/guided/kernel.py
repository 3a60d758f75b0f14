"""Excursions under a `Measure`, side by side.

An excursion is tilted until it reaches the target. For `stationary` and `mean_time` it then goes on
at the original rates until it regenerates. Without a horizon only the jumps are drawn, and a state
is charged its mean holding time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.chain import LARGEST, SCORE, STOP, TARGET
from rare_sim.models.markov.guided.measure import Measure
from rare_sim.models.markov.vectors import call_compiled
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch, lane_kernel, move_words
from rare_sim.sampling.streams import fields, logarithm, next_uniform

MEASURES = OVERFLOW, WITHIN, STATIONARY, MEAN_TIME = range(4)
ENDED, RUNNING, FAULTY = range(3)
_RATES = 3  # the first row of an evaluation's rates
LAYOUT = [
    *fields(np.float64, "status", "is_tilted", "events", "root", "time", "deadline", "reward"),
    *fields(np.float64, "log_weight", "ratio"),  # the latter holds the weight's latest factors
    *fields(np.float64, "zone", "low", "high"),  # and its bounds
    *fields(np.float64, "due"),  # the time in the regeneration state until the next branch
    *fields(np.float64, "is_away", "point", "surprise", "total", "tilted_total", "enabled", "extra"),
    *fields(np.float64, "stay", "move", "factor", "sum", "largest"),
]
COUNTERS = np.dtype([(name, np.int64) for name in ("started", "events", "branches", "faults")])


class Plan(NamedTuple):
    address: int  # of the compiled evaluation, whose target is 1 + the first alternative that holds
    constants: Floats
    measure: int
    start: Floats
    regeneration: Floats  # NaN if there is none
    origin: Floats
    updating: Integers  # by update, its transition
    changed: Integers  # and its variable
    change: Measure
    alternative: int  # that counts; −1 for plain paths
    goal: float  # a score that counts as a hit, while the measure is being learned
    unit: float  # a usual step of the score
    fall: float  # of the score after a hit, with each of which three paths in four are dropped
    spacing: float  # of the branches of plain paths, if there is a horizon
    horizon: float
    leaves_at_once: bool  # whether the first jump takes no time
    steps: int  # between collections


class Memory(NamedTuple):
    """The matrices up to `gradient` have a column for each lane."""

    states: Floats
    zone_factors: Floats
    counts: Floats  # by transition, in this zone
    expected: Floats  # likewise, under the factors
    gradient: Floats  # of the path's log density, by the measure's smooth parameters
    evaluation: Floats
    shares: Floats  # by tilt
    means: Floats  # by transition, of the tilts' factors
    tilted: Floats  # by transition, its rate
    counters: Any
    deadlines: Floats  # by root
    log_rewards: Floats
    lengths: Floats
    records: Any  # by root, for learning: `counts` and `expected` by zone, and then `gradient`
    branches: Floats  # the root and the time of each


@inlined
def _begin(plan: Plan, batch: Batch, lane: int) -> None:
    lanes, memory = batch.lanes[0], batch.memory
    root = lanes.root[lane] = memory.counters[0].started
    memory.counters[0].started += 1
    lanes.status[lane], lanes.is_tilted[lane] = RUNNING, plan.alternative >= 0
    lanes.events[lane] = lanes.time[lane] = lanes.reward[lane] = lanes.log_weight[lane] = 0.0
    lanes.ratio[lane], lanes.deadline[lane] = 1.0, memory.deadlines[root]
    lanes.due[lane] = plan.spacing * next_uniform(lanes, lane)
    for variable in range(len(plan.origin)):
        memory.states[variable, lane] = plan.origin[variable]
    lanes.low[lane], lanes.high[lane] = math.inf if plan.alternative >= 0 else -math.inf, math.inf
    _enter_zone(plan, batch, lane, len(plan.change.thresholds) + 1)


@inlined
def _enter_zone(plan: Plan, batch: Batch, lane: int, zone: int) -> None:
    batch.lanes[0].zone[lane] = zone
    for rule in range(len(batch.memory.tilted)):
        batch.memory.zone_factors[rule, lane] = plan.change.zone_factors[zone, rule]


@inlined
def _record_zone(batch: Batch, lane: int) -> None:
    lanes, memory, rules = batch.lanes[0], batch.memory, len(batch.memory.counts)
    root, first = int(lanes.root[lane]), 2 * rules * int(lanes.zone[lane])
    for rule in range(rules):
        memory.records[root, first + rule] += memory.counts[rule, lane]
        memory.records[root, first + rules + rule] += memory.expected[rule, lane]
        memory.counts[rule, lane] = memory.expected[rule, lane] = 0.0


@inlined
def _goes_on(plan: Plan, batch: Batch, lane: int) -> bool:
    lanes, memory = batch.lanes[0], batch.memory
    if lanes.status[lane] != ENDED:
        memory.counters[0].faults += lanes.status[lane] == FAULTY
        return True
    root = int(lanes.root[lane])
    memory.counters[0].events += int(lanes.events[lane])
    memory.log_rewards[root] = lanes.log_weight[lane] + math.log(lanes.reward[lane])
    memory.lengths[root] = lanes.time[lane]
    _record_zone(batch, lane)
    for row in range(len(memory.gradient)):
        memory.records[root, row - len(memory.gradient)] = memory.gradient[row, lane]
        memory.gradient[row, lane] = 0.0
    return False


@inlined
def _move(batch: Batch, lane: int, source: int) -> None:
    move_words(batch, lane, source)
    for matrix in batch.memory[:5]:
        for row in range(len(matrix)):
            matrix[row, lane] = matrix[row, source]


@inlined
def _advance(plan: Plan, batch: Batch, width: int) -> int:
    lanes, memory = batch.lanes[0], batch.memory
    if memory.counters[0].faults:
        return 0
    for _ in range(plan.steps):
        call_compiled(plan.address, memory.evaluation, memory.states, plan.constants, width)
        if _arrive(plan, batch, width):
            call_compiled(plan.address, memory.evaluation, memory.states, plan.constants, width)
        if len(memory.shares):
            _mix_tilts(plan.change, batch, width)
        _tilt_rates(plan, batch, width)
        _choose(plan, batch, width)
        _wait(plan, batch, width) if plan.measure == WITHIN else _charge(plan, batch, width)
        if len(memory.counts):
            _learn(plan.change, batch, width)
        _jump(plan, batch, width)
    for lane in range(width):
        is_tilted, ratio = lanes.is_tilted[lane] > 0, lanes.ratio[lane]
        lanes.log_weight[lane] += logarithm(ratio) if is_tilted else 0.0
        lanes.ratio[lane] = 1.0 if is_tilted else ratio
    return plan.steps * (width + 16)


@inlined
def _arrive(plan: Plan, batch: Batch, width: int) -> bool:
    """Judge each lane's new state. Returns whether any has gone back to the start."""
    lanes, found, has_restarted = batch.lanes[0], batch.memory.evaluation, False
    for lane in range(width):
        lanes.is_away[lane] = 0.0
    for variable in range(len(plan.origin)):
        home, values = plan.regeneration[variable], batch.memory.states[variable]
        for lane in range(width):
            lanes.is_away[lane] = lanes.is_away[lane] if values[lane] == home else 1.0
    for lane in range(width):
        score = found[SCORE, lane]
        is_in_zone = (score >= lanes.low[lane]) & (score < lanes.high[lane])
        is_plain = (found[TARGET, lane] == 0) & (lanes.is_away[lane] > 0) & is_in_zone
        is_plain &= (plan.measure != OVERFLOW) | (found[STOP, lane] == 0)
        if (lanes.status[lane] == RUNNING) & (not is_plain):
            has_restarted |= _judge(plan, batch, lane)
    return has_restarted


@inlined
def _judge(plan: Plan, batch: Batch, lane: int) -> bool:
    lanes, found = batch.lanes[0], batch.memory.evaluation
    target, score, has_moved = found[TARGET, lane], found[SCORE, lane], lanes.events[lane] > 0
    stop = found[STOP, lane] if plan.measure == OVERFLOW and has_moved else 0.0
    is_back = has_moved and not lanes.is_away[lane]
    if math.isnan(target + stop):
        lanes.status[lane] = FAULTY
        return False
    if is_back and plan.spacing == 0 and (plan.measure != MEAN_TIME or not target):
        lanes.status[lane] = ENDED
        return False
    if lanes.is_tilted[lane] and (target or score >= plan.goal):
        is_hit = target == plan.alternative + 1 or (not target and not stop)
        lanes.log_weight[lane] += math.log(lanes.ratio[lane])
        lanes.ratio[lane], lanes.is_tilted[lane] = 1.0, 0.0
        lanes.low[lane], lanes.high[lane] = -plan.fall, math.inf
        if not is_hit or plan.measure < STATIONARY or plan.goal < math.inf:
            lanes.reward[lane], lanes.status[lane] = is_hit, ENDED
            return False
    if target and plan.measure == MEAN_TIME:
        lanes.reward[lane] += lanes.ratio[lane]
        is_home = True
        for variable in range(len(plan.start)):
            batch.memory.states[variable, lane] = plan.start[variable]
            is_home &= plan.start[variable] == plan.regeneration[variable]
        lanes.status[lane] = ENDED if is_home else RUNNING
        return not is_home
    if stop or (target and plan.measure == WITHIN):
        lanes.status[lane] = ENDED
    elif lanes.is_tilted[lane] and has_moved:
        thresholds, zone = plan.change.thresholds, 0
        for threshold in thresholds:
            zone += score >= threshold
        lanes.low[lane] = thresholds[zone - 1] if zone else -math.inf
        lanes.high[lane] = min(thresholds[zone] if zone < len(thresholds) else math.inf, plan.goal)
        _record_zone(batch, lane)
        _enter_zone(plan, batch, lane, zone)
    elif not lanes.is_tilted[lane] and score < lanes.low[lane]:  # Russian roulette
        lanes.low[lane], lanes.ratio[lane] = lanes.low[lane] - plan.fall, lanes.ratio[lane] * 4
        lanes.status[lane] = RUNNING if next_uniform(lanes, lane) < 0.25 else ENDED
    return False


@inlined
def _mix_tilts(change: Measure, batch: Batch, width: int) -> None:
    lanes, memory = batch.lanes[0], batch.memory
    for lane in range(width):
        lanes.largest[lane], lanes.sum[lane] = -math.inf, 0.0
    for tilt in range(len(memory.shares)):
        shares, constant = memory.shares[tilt], change.slopes[tilt, len(memory.states)]
        for lane in range(width):
            lanes.factor[lane] = constant
        for variable in range(len(memory.states)):
            slope, values = change.slopes[tilt, variable], memory.states[variable]
            for lane in range(width):
                lanes.factor[lane] += slope * values[lane]
        for lane in range(width):
            shares[lane] = lanes.factor[lane]
            lanes.largest[lane] = max(lanes.largest[lane], lanes.factor[lane])
    for tilt in range(len(memory.shares)):
        shares = memory.shares[tilt]
        for lane in range(width):
            share = max(1 + (shares[lane] - lanes.largest[lane]) / 256, 0.8)
            for _ in range(8):  # near enough to an exponential
                share *= share
            shares[lane] = share
            lanes.sum[lane] += share
    for rule in range(len(memory.means)):
        means = memory.means[rule]
        for lane in range(width):
            means[lane] = 0.0
        for tilt in range(len(memory.shares)):
            factor, shares = change.tilt_factors[tilt, rule], memory.shares[tilt]
            for lane in range(width):
                means[lane] += factor * shares[lane]


@inlined
def _tilt_rates(plan: Plan, batch: Batch, width: int) -> None:
    lanes, memory, has_tilts = batch.lanes[0], batch.memory, len(batch.memory.shares) > 0
    for lane in range(width):
        lanes.total[lane] = lanes.tilted_total[lane] = lanes.enabled[lane] = 0.0
        lanes.sum[lane] = 1 / lanes.sum[lane] if has_tilts else 1.0
    for rule in range(len(memory.tilted)):
        rates, tilted = memory.evaluation[_RATES + rule], memory.tilted[rule]
        factors, means = memory.zone_factors[rule], memory.means[rule]
        part = plan.change.floor_parts[rule]
        for lane in range(width):
            factor = factors[lane] * means[lane] * lanes.sum[lane]
            tilted[lane] = rates[lane] * (factor if lanes.is_tilted[lane] else 1.0)
        for lane in range(width):
            lanes.total[lane] += rates[lane] if rates[lane] >= 0 else math.nan
            lanes.tilted_total[lane] += tilted[lane]
            lanes.enabled[lane] += part if rates[lane] > 0 else 0.0
    for lane in range(width):
        extra = plan.change.floor * lanes.tilted_total[lane]
        lanes.tilted_total[lane] += extra
        lanes.extra[lane] = extra / lanes.enabled[lane]


@inlined
def _choose(plan: Plan, batch: Batch, width: int) -> None:
    """The transition's number in `move`, and its likelihood ratio in `factor`."""
    lanes, memory = batch.lanes[0], batch.memory
    for lane in range(width):
        is_sound = (lanes.total[lane] > 0) & (lanes.tilted_total[lane] < math.inf)
        lanes.status[lane] *= 1.0 if is_sound | (lanes.status[lane] != RUNNING) else FAULTY
        lanes.point[lane] = next_uniform(lanes, lane) * lanes.tilted_total[lane]
    for rule in range(len(memory.tilted)):
        rates, tilted = memory.evaluation[_RATES + rule], memory.tilted[rule]
        part = plan.change.floor_parts[rule]
        for lane in range(width):
            rate, own, point = rates[lane], tilted[lane] + part * lanes.extra[lane], lanes.point[lane]
            is_chosen = (rate > 0) & (point >= 0)  # until a later one is
            lanes.move[lane] = rule if is_chosen else lanes.move[lane]
            lanes.factor[lane] = own if is_chosen else lanes.factor[lane]
            lanes.largest[lane] = rate if is_chosen else lanes.largest[lane]
            lanes.point[lane] = point - (own if rate > 0 else 0.0)
    for lane in range(width):
        scale = lanes.tilted_total[lane] / lanes.total[lane]
        lanes.factor[lane] = lanes.largest[lane] / lanes.factor[lane] * scale
        lanes.move[lane] = lanes.move[lane] if lanes.status[lane] == RUNNING else -1.0


@inlined
def _charge(plan: Plan, batch: Batch, width: int) -> None:
    """Without a horizon, the mean holding time."""
    lanes, targets = batch.lanes[0], batch.memory.evaluation[TARGET]
    for lane in range(width):
        stay = lanes.ratio[lane] / lanes.total[lane] if lanes.move[lane] >= 0 else 0.0
        lanes.time[lane] += stay
        lanes.reward[lane] += stay if (plan.measure == STATIONARY) & (targets[lane] != 0) else 0.0


@inlined
def _wait(plan: Plan, batch: Batch, width: int) -> None:
    """Draw the holding time. An excursion hurries, if its steps to the goal would not fit."""
    lanes, scores, goal = batch.lanes[0], batch.memory.evaluation[SCORE], min(plan.goal, 0.0)
    for lane in range(width):
        lanes.stay[lane] = -logarithm(next_uniform(lanes, lane))
    for lane in range(width):
        total, left = lanes.total[lane], lanes.deadline[lane] - lanes.time[lane]
        usual, hurried = total + plan.change.extra_rate, ((goal - scores[lane]) / plan.unit + 0.5) / left
        pace = hurried if (hurried > usual) & (lanes.is_tilted[lane] > 0) else usual
        has_clock = (lanes.move[lane] >= 0) & ((lanes.events[lane] > 0) | (not plan.leaves_at_once))
        stay = lanes.stay[lane] = lanes.stay[lane] / pace if has_clock else 0.0
        lanes.factor[lane] *= total / pace if has_clock else 1.0
        lanes.log_weight[lane] += (pace - total) * stay if has_clock else 0.0
        lanes.surprise[lane] = 1 / pace - stay if has_clock & (pace == usual) else 0.0
        lanes.move[lane] = lanes.move[lane] if stay < left else -1.0
    for lane in range(width if plan.spacing else 0):
        if lanes.status[lane] == RUNNING and not lanes.is_away[lane]:
            _branch(plan, batch, lane)
    for lane in range(width):
        lanes.time[lane] += lanes.stay[lane]


@inlined
def _branch(plan: Plan, batch: Batch, lane: int) -> None:
    """Note the times, evenly spaced over the stays in the regeneration state, for excursions."""
    lanes, counters = batch.lanes[0], batch.memory.counters[0]
    entry = lanes.time[lane]
    stay = min(lanes.stay[lane], plan.horizon - entry)
    while lanes.due[lane] < stay:
        batch.memory.branches[counters.branches, 0] = lanes.root[lane]
        batch.memory.branches[counters.branches, 1] = entry + lanes.due[lane]
        counters.branches += 1
        lanes.due[lane] += plan.spacing
    lanes.due[lane] -= stay


@inlined
def _learn(change: Measure, batch: Batch, width: int) -> None:
    lanes, memory = batch.lanes[0], batch.memory
    tilts, rules, variables = len(memory.shares), len(memory.counts), len(memory.states)
    for lane in range(width):
        lanes.extra[lane] = 1 / lanes.tilted_total[lane]
        memory.gradient[len(memory.gradient) - 1, lane] += lanes.surprise[lane]
    for rule in range(rules):
        counts, expected, tilted = memory.counts[rule], memory.expected[rule], memory.tilted[rule]
        for lane in range(width):
            mean = tilted[lane] * lanes.extra[lane] if lanes.move[lane] >= 0 else 0.0
            count = 1.0 if lanes.move[lane] == rule else 0.0
            counts[lane] += count
            expected[lane] += mean
            tilted[lane] = count - mean
    for tilt in range(tilts):
        shares = memory.shares[tilt]
        for lane in range(width):
            lanes.largest[lane] = 0.0
        for rule in range(rules):
            factor, gradient = change.tilt_factors[tilt, rule], memory.gradient[tilt * rules + rule]
            surprises, means = memory.tilted[rule], memory.means[rule]
            for lane in range(width):
                own = surprises[lane] * shares[lane] * factor / means[lane]
                gradient[lane] += own
                lanes.largest[lane] += own - surprises[lane] * shares[lane] * lanes.sum[lane]
        first = tilts * rules + tilt * (variables + 1)
        for variable in range(variables):
            gradient, values = memory.gradient[first + variable], memory.states[variable]
            for lane in range(width):
                gradient[lane] += lanes.largest[lane] * values[lane]
        for lane in range(width):
            memory.gradient[first + variables, lane] += lanes.largest[lane]


@inlined
def _jump(plan: Plan, batch: Batch, width: int) -> None:
    lanes, memory = batch.lanes[0], batch.memory
    updates = memory.evaluation[_RATES + len(memory.tilted) :]
    for lane in range(width):
        lanes.sum[lane] = 0.0
    for update in range(len(plan.updating)):
        rule, values = float(plan.updating[update]), updates[update]
        for lane in range(width):
            is_whole = (abs(values[lane]) <= LARGEST) & (values[lane] == np.floor(values[lane]))
            lanes.sum[lane] += 0.0 if is_whole | (lanes.move[lane] != rule) else 1.0
    for lane in range(width):
        is_late = (lanes.status[lane] == RUNNING) & (lanes.move[lane] < 0)
        lanes.status[lane] = FAULTY if lanes.sum[lane] else ENDED if is_late else lanes.status[lane]
        lanes.move[lane] = -1.0 if lanes.sum[lane] else lanes.move[lane]
        lanes.ratio[lane] *= lanes.factor[lane] if lanes.move[lane] >= 0 else 1.0
        lanes.events[lane] += 1.0 if lanes.move[lane] >= 0 else 0.0
    for update in range(len(plan.updating)):
        rule, values = float(plan.updating[update]), updates[update]
        states = memory.states[plan.changed[update]]
        for lane in range(width):
            states[lane] = values[lane] if lanes.move[lane] == rule else states[lane]


run = lane_kernel(_begin, _goes_on, _advance, _move)
