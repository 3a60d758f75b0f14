"""Paths side by side, with RESTART splitting where there are thresholds.

After Villén-Altamirano, "RESTART: a method for accelerating rare event simulations". Thresholds
cut the importance function, or score, into regions. Each one that a path crosses upward doubles
it, and a retrial dies when it falls below the region of its `birth`. So whatever happens in region
k weighs 2^−k. A `root` and its retrials make one replication.

Nearly every event splits or ends a path, and the processor cannot predict which. So one pass with
no branches lists the lanes of each kind, and a loop over each list does the work.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.markov.step import ENDED, FAULTY, FIELDS, HIT, RUNNING
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import call_address, inlined
from rare_sim.sampling.lanes import Batch, batch_kernel
from rare_sim.sampling.streams import LANES, STRIDE, fields, logarithm, next_uniform

PATH_FIELDS = (*FIELDS, "root", "region", "birth")
LAYOUT = fields(np.float64, *FIELDS) + fields(np.uint64, *PATH_FIELDS[len(FIELDS) :])
LAYOUT += fields(np.uint64, "left_region", "risen", "free", "split")  # for one pass alone
LAYOUT += [("cell", np.int32, 2 * STRIDE)]
_COUNTED = ("started", "waiting", "splits", "retrials", "events", "rounds", "recorded", "faults")
COUNTERS = np.dtype([(name, np.int64) for name in _COUNTED])
ROOT, TIME, FROM, TO, LEFT, STATE = range(6)  # the columns of a waiting split


_CELLS = 2048
_Index = np.uint64


class Regions(NamedTuple):
    """A score falls in a cell of an even grid, which gives the highest region that it can have."""

    thresholds: Floats  # ascending, after −∞
    weights: Floats
    first: float
    density: float  # of the cells
    highest: Any

    @staticmethod
    def of(thresholds: Floats) -> "Regions":
        first, last = thresholds[[0, -1]].tolist() if len(thresholds) else (0.0, 0.0)
        width = (last - first or 1.0) / (_CELLS - 4)
        first, density = (first - 1.5 * width, 1 / width) if 1e-99 < width < 1e99 else (0.0, 0.0)
        cells = ((thresholds - first) * density if density else np.zeros(len(thresholds))).astype(
            int
        )
        highest = cells.searchsorted(np.arange(_CELLS), "right").astype(np.uint16)
        weights = np.exp2(-np.arange(len(thresholds) + 1.0))
        return Regions(np.append(-math.inf, thresholds), weights, first, density, highest)


class Plan(NamedTuple):
    address: int  # of the compiled step
    settings: Floats
    origin: Floats
    regions: Regions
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
def _renew(plan: Plan, batch: Batch, end: int) -> bool:
    lanes, progress, counters = batch.lanes[0], batch.progress[0], batch.memory.counters[0]
    if counters.waiting + LANES >= len(batch.memory.splits):
        return False
    roots, running = progress.wanted - counters.waiting, progress.running
    if len(plan.regions.weights) > 1:
        ended = _split(plan, batch, running)
    else:
        ended = 0
        for lane in range(running):
            lanes.free[_Index(ended)] = lane
            ended += lanes.status[lane] != RUNNING
    _collect(plan, batch, ended)
    if counters.faults:
        return False
    free = ended + progress.width - running
    for place in range(progress.width - running):
        lanes.free[_Index(ended + place)] = running + place
    retrials = _begin_retrials(plan, batch, free)
    begun = min(retrials + roots, free)
    _begin_roots(plan, batch, retrials, begun)
    for place in range(ended - 1, begun - 1, -1):  # so that the last long paths pay for no gaps
        running -= 1
        _move(batch, lanes.free[place], running)
    progress.running = running + max(begun - ended, 0)
    progress.wanted = roots - (begun - retrials) + counters.waiting
    return True


@inlined
def _split(plan: Plan, batch: Batch, width: int) -> int:
    """Stack the retrials of the paths that have risen. List those that have ended or died."""
    lanes, regions, ended, risen = batch.lanes[0], plan.regions, _Index(0), _Index(0)
    for lane in range(width):
        cell = (lanes.score[lane] - regions.first) * regions.density
        cell = cell if cell > 0.0 else 0.0
        lanes.cell[lane] = np.int32(cell if cell < _CELLS - 1.0 else _CELLS - 1.0)
    for lane in range(width):
        new = _Index(regions.highest[np.uint32(lanes.cell[lane])])
        while lanes.score[lane] < regions.thresholds[new]:
            new -= _Index(1)
        old, is_running = lanes.region[lane], _Index(lanes.status[lane] == RUNNING)
        new = old + (new - old) * is_running
        lanes.region[lane], lanes.weight[lane] = new, regions.weights[new]
        lanes.risen[risen], lanes.left_region[risen], lanes.free[ended] = lane, old, lane
        risen += _Index(new > old)
        ended += _Index(1) - (is_running & _Index(new >= lanes.birth[lane]))
    counters = batch.memory.counters[0]
    splits = batch.memory.splits[counters.waiting :]
    counters.waiting += np.int64(risen)
    counters.splits += np.int64(risen)
    for place in range(np.int64(risen)):
        lane, old = lanes.risen[place], lanes.left_region[place]
        splits[place, ROOT], splits[place, TIME] = np.int64(lanes.root[lane]), lanes.time[lane]
        splits[place, FROM], splits[place, TO] = np.int64(old), np.int64(lanes.region[lane])
        splits[place, LEFT] = regions.weights[old] / lanes.weight[lane] - 1
    for variable in range(len(plan.origin)):
        for place in range(np.int64(risen)):
            splits[place, _Index(STATE + variable)] = batch.memory.rows[
                variable, lanes.risen[place]
            ]
    return int(np.int64(ended))


@inlined
def _collect(plan: Plan, batch: Batch, ended: int) -> None:
    lanes, memory, events, faults = batch.lanes[0], batch.memory, 0.0, 0
    for place in range(ended):
        lane = lanes.free[place]
        root, is_hit = lanes.root[lane], lanes.status[lane] == HIT
        events += lanes.events[lane]
        faults += lanes.status[lane] == FAULTY
        if plan.is_tilted:
            memory.rewards[root] = lanes.log_ratio[lane] if is_hit else -math.inf
        else:
            memory.rewards[root] += lanes.weight[lane] if is_hit else lanes.reward[lane]
        memory.lengths[root] += lanes.time[lane] * (lanes.birth[lane] == 0)
    memory.counters[0].events += int(events)
    memory.counters[0].faults += faults
    for place in range(ended if len(memory.records) else 0):
        lane, counts = lanes.free[place], memory.rows[len(plan.origin) :]
        record = memory.records[lanes.root[lane]]
        record[0] = math.inf if lanes.status[lane] == HIT else lanes.best[lane]
        for row in range(len(counts)):
            record[1 + row] = counts[row, lane]


@inlined
def _begin_retrials(plan: Plan, batch: Batch, free: int) -> int:
    lanes, splits, counters = batch.lanes[0], batch.memory.splits, batch.memory.counters[0]
    waiting, count = counters.waiting, 0
    while waiting and count < free:
        lane, top = lanes.free[_Index(count)], _Index(waiting - 1)
        region, left = _Index(np.int64(splits[top, TO])), splits[top, LEFT]
        lanes.status[lane], lanes.events[lane], lanes.reward[lane] = RUNNING, 0.0, 0.0
        lanes.root[lane], lanes.time[lane] = np.int64(splits[top, ROOT]), splits[top, TIME]
        lanes.region[lane], lanes.weight[lane] = region, plan.regions.weights[region]
        # Across several thresholds, the first makes one retrial, the second two, and so on.
        exponent = (np.float64(left).view(np.int64) >> 52) - 1023
        lanes.birth[lane] = np.int64(splits[top, FROM]) + 1 + exponent
        lanes.split[_Index(count)], splits[top, LEFT] = top, left - 1
        waiting -= left == 1
        count += 1
    for variable in range(len(plan.origin)):
        for place in range(count):
            value = splits[lanes.split[place], _Index(STATE + variable)]
            batch.memory.rows[variable, lanes.free[place]] = value
    counters.waiting = waiting
    counters.retrials += count
    return count


@inlined
def _begin_roots(plan: Plan, batch: Batch, first: int, last: int) -> None:
    lanes, counters = batch.lanes[0], batch.memory.counters[0]
    free = lanes.free[first:last]
    for place in range(len(free)):
        lane = free[place]
        lanes.status[lane], lanes.events[lane], lanes.reward[lane] = RUNNING, 0.0, 0.0
        lanes.ratio[lane], lanes.log_ratio[lane], lanes.best[lane] = 1.0, 0.0, -math.inf
        lanes.root[lane], lanes.weight[lane], lanes.time[lane] = counters.started + place, 1.0, 0.0
        lanes.region[lane] = lanes.birth[lane] = 0
        root = lanes.root[lane]
        batch.memory.rewards[root] = batch.memory.lengths[root] = 0.0
    counters.started += len(free)
    for row in range(len(batch.memory.rows)):
        value = plan.origin[row] if row < len(plan.origin) else 0.0
        for place in range(len(free)):
            batch.memory.rows[row, free[place]] = value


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


run = batch_kernel(_renew, _advance)
