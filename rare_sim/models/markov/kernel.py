"""Paths side by side, with RESTART splitting where there are thresholds.

After Villén-Altamirano, "RESTART: a method for accelerating rare event simulations". Thresholds
cut the score into regions. Each one that a path crosses upward doubles it, and a retrial dies when
it falls below the region of its `birth`. So whatever happens in region k weighs 2^−k. A `root` and
its retrials make one replication.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.step import ENDED, FAULTY, HIT, RUNNING
from rare_sim.models.markov.vectors import call_compiled
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.streams import LANES, Lanes, logarithm, next_bits, uniform

PROGRESS = np.dtype(
    [
        (name, np.int64)
        for name in (
            "wanted",
            "started",
            "running",
            "waiting",
            "events",
            "effort",
            "rounds",
            "recorded",
        )
    ]
)
ROOT, TIME, FROM, TO, LEFT, STATE = range(6)  # the columns of a waiting split


class Plan(NamedTuple):
    address: int  # of the compiled step
    settings: Floats
    origin: Floats
    thresholds: Floats  # ascending, between two infinite ones
    weights: Floats  # by region
    steps: int  # between collections
    is_timed: bool
    is_tilted: bool


class Batch(NamedTuple):
    lanes: Lanes
    fields: Floats  # the lanes as a matrix
    rows: Floats  # the variables, and what a path counts
    progress: Any
    rewards: Floats  # by root; under a tilt, as logarithms
    lengths: Floats
    lessons: Floats  # by root, if paths learn: the best score and the counts
    splits: Floats  # a stack
    scores: Floats  # a pilot's record of every `stride`th round: a score, and its path's weight
    stride: int


@kernel
def run(plan: Plan, batch: Batch, effort: int) -> int:
    """Returns after about `effort` steps, or if the stack is full; with a faulty lane, or −1."""
    lanes, progress = batch.lanes[0], batch.progress[0]
    end = progress.effort + effort
    while progress.effort < end and progress.waiting + LANES < len(batch.splits):
        lane = 0
        while lane < (
            LANES if progress.waiting or progress.started < progress.wanted else progress.running
        ):
            if lane >= progress.running:
                progress.running += 1
            elif lanes.status[lane] == FAULTY:
                return lane
            elif lanes.status[lane] == RUNNING and _survives(plan, batch, lane):
                lane += 1
                continue
            else:
                _collect(plan, batch, lane)
            if progress.waiting or progress.started < progress.wanted:
                _begin(plan, batch, lane)
                lane += 1
            else:  # close the gap, so that the last long paths do not pay for idle lanes
                progress.running -= 1
                _move(batch, lane, progress.running)
        if not progress.running:
            break
        _advance(plan, batch, progress.running)
    return -1


@inlined
def _survives(plan: Plan, batch: Batch, lane: int) -> bool:
    lanes, progress = batch.lanes[0], batch.progress[0]
    if len(plan.weights) == 1:
        return True
    old = new = int(lanes.region[lane])
    while lanes.score[lane] < plan.thresholds[new]:
        new -= 1
    while new + 1 < len(plan.weights) and lanes.score[lane] >= plan.thresholds[new + 1]:
        new += 1
    lanes.region[lane], lanes.weight[lane] = new, plan.weights[new]
    if new > old:
        split = batch.splits[progress.waiting]
        progress.waiting += 1
        split[ROOT], split[TIME], split[FROM], split[TO] = (
            lanes.root[lane],
            lanes.time[lane],
            old,
            new,
        )
        split[LEFT] = plan.weights[old] / plan.weights[new] - 1
        for variable in range(len(plan.origin)):
            split[STATE + variable] = batch.rows[variable, lane]
    alive: bool = new >= lanes.birth[lane]
    return alive


@inlined
def _begin(plan: Plan, batch: Batch, lane: int) -> None:
    """A waiting retrial, or else a root."""
    lanes, progress = batch.lanes[0], batch.progress[0]
    lanes.status[lane], lanes.events[lane], lanes.reward[lane] = RUNNING, 0.0, 0.0
    lanes.ratio[lane], lanes.log_ratio[lane], lanes.best[lane] = 1.0, 0.0, -math.inf
    if progress.waiting:
        split = batch.splits[progress.waiting - 1]
        lanes.root[lane], lanes.time[lane], lanes.region[lane] = split[ROOT], split[TIME], split[TO]
        # Across several thresholds, the first makes one retrial, the second two, and so on.
        birth, left = split[FROM] + 1, split[LEFT]
        while left >= 2:
            birth, left = birth + 1, left / 2
        lanes.birth[lane], lanes.weight[lane] = birth, plan.weights[int(split[TO])]
        for variable in range(len(plan.origin)):
            batch.rows[variable, lane] = split[STATE + variable]
        split[LEFT] -= 1
        progress.waiting -= split[LEFT] == 0
        return
    lanes.root[lane], lanes.weight[lane] = progress.started, 1.0
    lanes.time[lane] = lanes.region[lane] = lanes.birth[lane] = 0.0
    progress.started += 1
    for row in range(len(batch.rows)):
        batch.rows[row, lane] = plan.origin[row] if row < len(plan.origin) else 0.0


@inlined
def _collect(plan: Plan, batch: Batch, lane: int) -> None:
    lanes, root = batch.lanes[0], int(batch.lanes[0].root[lane])
    batch.progress[0].events += int(lanes.events[lane])
    is_hit = lanes.status[lane] == HIT
    if plan.is_tilted:
        batch.rewards[root] = lanes.log_ratio[lane] if is_hit else -math.inf
    else:
        batch.rewards[root] += lanes.weight[lane] if is_hit else lanes.reward[lane]
    if not lanes.birth[lane]:
        batch.lengths[root] = lanes.time[lane]
    if len(batch.lessons):
        batch.lessons[root, 0] = math.inf if is_hit else lanes.best[lane]
        for column in range(1, batch.lessons.shape[1]):
            batch.lessons[root, column] = batch.rows[len(plan.origin) + column - 1, lane]


@inlined
def _move(batch: Batch, lane: int, source: int) -> None:
    for field in range(len(batch.fields)):
        batch.fields[field, lane] = batch.fields[field, source]
    for row in range(len(batch.rows)):
        batch.rows[row, lane] = batch.rows[row, source]
    batch.lanes[0].status[source] = ENDED


@inlined
def _advance(plan: Plan, batch: Batch, width: int) -> None:
    lanes, progress = batch.lanes[0], batch.progress[0]
    for _ in range(plan.steps):
        for lane in range(width):
            lanes.point[lane] = uniform(next_bits(lanes, lane))
        if plan.is_timed:
            for lane in range(width):
                lanes.clock[lane] = uniform(next_bits(lanes, lane))
            for lane in range(width):
                lanes.clock[lane] = -logarithm(lanes.clock[lane])
        call_compiled(plan.address, batch.fields, batch.rows, plan.settings, width)
    if plan.is_tilted:
        for lane in range(width):
            lanes.log_ratio[lane] += logarithm(lanes.ratio[lane])
            lanes.ratio[lane] = 1.0
    progress.effort += plan.steps * (width + 16)
    progress.rounds += 1
    if progress.recorded + width <= len(batch.scores) and not progress.rounds % batch.stride:
        for lane in range(width):
            batch.scores[progress.recorded, 0] = lanes.score[lane]
            batch.scores[progress.recorded, 1] = lanes.weight[lane]
            progress.recorded += lanes.status[lane] == RUNNING
