"""Paths side by side, with RESTART splitting where there are thresholds.

After Villén-Altamirano, "RESTART: a method for accelerating rare event simulations". Thresholds
cut the importance function, or score, into regions. Each one that a path crosses upward doubles
it, and a retrial dies when it falls below the region of its `birth`. So whatever happens in region
k weighs 2^−k. A `root` and its retrials make one replication.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.step import ENDED, FAULTY, HIT, RUNNING
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import call_address, inlined
from rare_sim.sampling.lanes import Batch, lane_kernel
from rare_sim.sampling.streams import LANES, logarithm, next_uniform

COUNTERS = np.dtype(
    [(name, np.int64) for name in ("started", "waiting", "events", "rounds", "recorded", "faults")]
)
ROOT, TIME, FROM, TO, LEFT, STATE = range(6)  # the columns of a waiting split


class Plan(NamedTuple):
    address: int  # of the compiled step
    settings: Floats
    origin: Floats
    thresholds: Floats  # ascending, between two infinite ones
    weights: Floats  # by region
    neighbours: Integers  # by region: the nearest one below that is not empty, itself, and above
    steps: int  # between collections
    is_timed: bool
    is_tilted: bool


class Memory(NamedTuple):
    """Besides the roots that have not `started`, a batch wants each split that is `waiting`."""

    fields: Floats  # the lanes as a matrix, without their generators
    rows: Floats  # the variables, and what a path counts
    counters: Any
    rewards: Floats  # by root; under a tilt, as logarithms
    lengths: Floats
    records: Floats  # by root, if paths are adapting: the best score and the counts
    splits: Floats  # a stack
    scores: Floats  # a pilot's record of every `stride`th round: a score, and its path's weight
    stride: int


@inlined
def _goes_on(plan: Plan, batch: Batch, lane: int) -> bool:
    status = batch.lanes[0].status[lane]
    if status == FAULTY:
        batch.memory.counters[0].faults += 1
    elif status != RUNNING or not _survives(plan, batch, lane):
        _collect(plan, batch, lane)
        return False
    return True


@inlined
def _survives(plan: Plan, batch: Batch, lane: int) -> bool:
    lanes, counters = batch.lanes[0], batch.memory.counters[0]
    if len(plan.weights) == 1:
        return True
    # Which way a path goes is a toss-up, so a branch on that would cost more than its event.
    old, score = int(lanes.region[lane]), lanes.score[lane]
    rises, falls = score >= plan.thresholds[old + 1], score < plan.thresholds[old]
    new = plan.neighbours[old, 1 + rises - falls]
    if not (plan.thresholds[new] <= score) & (score < plan.thresholds[new + 1]):
        while score < plan.thresholds[new]:
            new -= 1
        while new + 1 < len(plan.weights) and score >= plan.thresholds[new + 1]:
            new += 1
    lanes.region[lane], lanes.weight[lane] = new, plan.weights[new]
    split = batch.memory.splits[counters.waiting]  # which counts only if the path has risen
    counters.waiting += new > old
    batch.progress[0].wanted += new > old
    split[ROOT], split[TIME] = lanes.root[lane], lanes.time[lane]
    split[FROM], split[TO] = old, new
    split[LEFT] = plan.weights[old] / plan.weights[new] - 1
    for variable in range(len(plan.origin)):
        split[STATE + variable] = batch.memory.rows[variable, lane]
    alive: bool = new >= lanes.birth[lane]
    return alive


@inlined
def _begin(plan: Plan, batch: Batch, lane: int) -> None:
    """A waiting retrial, or else a root."""
    lanes, counters = batch.lanes[0], batch.memory.counters[0]
    lanes.status[lane], lanes.events[lane], lanes.reward[lane] = RUNNING, 0.0, 0.0
    lanes.ratio[lane], lanes.log_ratio[lane], lanes.best[lane] = 1.0, 0.0, -math.inf
    if counters.waiting:
        split = batch.memory.splits[counters.waiting - 1]
        lanes.root[lane], lanes.time[lane], lanes.region[lane] = split[ROOT], split[TIME], split[TO]
        # Across several thresholds, the first makes one retrial, the second two, and so on.
        exponent = np.float64(split[LEFT]).view(np.int64) >> 52
        lanes.birth[lane] = split[FROM] + 1 + (exponent - 1023)
        lanes.weight[lane] = plan.weights[int(split[TO])]
        for variable in range(len(plan.origin)):
            batch.memory.rows[variable, lane] = split[STATE + variable]
        split[LEFT] -= 1
        counters.waiting -= split[LEFT] == 0
        batch.progress[0].wanted += split[LEFT] > 0
        lanes.score[lane] = plan.thresholds[int(split[TO])]
        return
    lanes.root[lane], lanes.weight[lane], lanes.score[lane] = counters.started, 1.0, -math.inf
    lanes.time[lane] = lanes.region[lane] = lanes.birth[lane] = 0.0
    counters.started += 1
    for row in range(len(batch.memory.rows)):
        batch.memory.rows[row, lane] = plan.origin[row] if row < len(plan.origin) else 0.0


@inlined
def _collect(plan: Plan, batch: Batch, lane: int) -> None:
    lanes, root = batch.lanes[0], int(batch.lanes[0].root[lane])
    batch.memory.counters[0].events += int(lanes.events[lane])
    is_hit = lanes.status[lane] == HIT
    if plan.is_tilted:
        batch.memory.rewards[root] = lanes.log_ratio[lane] if is_hit else -math.inf
    else:
        batch.memory.rewards[root] += lanes.weight[lane] if is_hit else lanes.reward[lane]
    if not lanes.birth[lane]:
        batch.memory.lengths[root] = lanes.time[lane]
    if len(batch.memory.records):
        batch.memory.records[root, 0] = math.inf if is_hit else lanes.best[lane]
        counts = batch.memory.rows[len(plan.origin) :]
        for row in range(len(counts)):
            batch.memory.records[root, 1 + row] = counts[row, lane]


@inlined
def _move(batch: Batch, lane: int, source: int) -> None:
    """The generators stay, since a retrial may start in the lane that is left."""
    for field in range(len(batch.memory.fields)):
        batch.memory.fields[field, lane] = batch.memory.fields[field, source]
    for row in range(len(batch.memory.rows)):
        batch.memory.rows[row, lane] = batch.memory.rows[row, source]
    batch.lanes[0].status[source] = ENDED


@inlined
def _advance(plan: Plan, batch: Batch, width: int) -> int:
    lanes, counters = batch.lanes[0], batch.memory.counters[0]
    if counters.faults or counters.waiting + LANES >= len(batch.memory.splits):
        return 0
    for _ in range(plan.steps):
        for lane in range(width):
            lanes.point[lane] = next_uniform(lanes, lane)
        if plan.is_timed:
            for lane in range(width):
                lanes.clock[lane] = next_uniform(lanes, lane)
            for lane in range(width):
                lanes.clock[lane] = -logarithm(lanes.clock[lane])
        call_address(plan.address, batch.memory.fields, batch.memory.rows, plan.settings, width)
    if plan.is_tilted:
        for lane in range(width):
            lanes.log_ratio[lane] += logarithm(lanes.ratio[lane])
            lanes.ratio[lane] = 1.0
    counters.rounds += 1
    has_room = counters.recorded + width <= len(batch.memory.scores)
    if has_room and not counters.rounds % batch.memory.stride:
        for lane in range(width):
            batch.memory.scores[counters.recorded, 0] = lanes.score[lane]
            batch.memory.scores[counters.recorded, 1] = lanes.weight[lane]
            counters.recorded += lanes.status[lane] == RUNNING
    return plan.steps * (width + 16)


run = lane_kernel(_begin, _goes_on, _advance, _move)
