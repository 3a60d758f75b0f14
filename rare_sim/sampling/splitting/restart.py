"""The loop that splits paths.

After Villén-Altamirano, "RESTART: a method for accelerating rare event simulations". A path is
doubled at each threshold that it crosses upward. The new copy is a retrial, and dies when it falls
below the region of its birth. So whatever happens in region k has the weight 2^−k. A path that
began at the start is a root, and makes one replication together with all its retrials.

Nearly every step splits or ends a path, and the processor cannot predict which. So one pass without
branches lists the lanes of each kind, and a loop over each list does the work. Indices are unsigned
where that spares the compiler's test for negative ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, copy_words
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.lanes import Batch, Loop, batch_kernel, batch_loop
from rare_sim.sampling.splitting.process import (
    ENDED,
    FAULTY,
    PATH_FIELDS,
    RUNNING,
    weighted_outcome,
)
from rare_sim.sampling.splitting.regions import Regions, cell_of, region_of
from rare_sim.sampling.streams import STRIDE, Layout, fields

Start = Callable[[Any, Batch, Any], None]
Advance = Callable[[Any, Batch, int, int], int]

_ANCESTRY_FIELDS = ("root", "region", "birth")
_LIST_FIELDS = ("free", "risen", "risen_from", "parent")  # these last for one pass
_COUNTED = ("started", "waiting", "splits", "retrials", "events", "rounds", "recorded", "faults")
COUNTERS = np.dtype([(name, np.int64) for name in _COUNTED])
# The columns of a split that waits on the stack. It has RETRIALS still to start.
ROOT, TIME, FROM_REGION, TO_REGION, RETRIALS, STATE = range(6)

_Index = np.uint64


class Plan(NamedTuple):
    tables: Any  # the process's
    regions: Regions
    steps: int  # between two looks at the importance


class Memory(NamedTuple):
    fields: Floats  # the lanes as a matrix, as far as their fields belong to a path
    states: Floats  # a column for each lane
    counters: Any
    outcomes: Floats  # by root
    lengths: Floats  # by root
    splits: Floats  # a stack
    visits: Floats  # in a pilot, rows of an importance and the weight of the path that had it
    visit_stride: int  # the rounds between two that are recorded
    workspace: Any  # the process's


def path_fields(own_fields: tuple[str, ...]) -> Layout:
    """The rows of `Memory.fields`."""
    return fields(np.float64, *PATH_FIELDS, *own_fields) + fields(np.uint64, *_ANCESTRY_FIELDS)


def layout(own_fields: tuple[str, ...]) -> Layout:
    lists = [*fields(np.uint64, *_LIST_FIELDS), ("cell", np.int32, 2 * STRIDE)]
    return path_fields(own_fields) + lists


def compiled_loop(
    start: Start, advance: Advance, outcome: Callable[[Any, Batch, int], float] = weighted_outcome
) -> Loop:
    """For a process whose functions are `inlined`."""

    @inlined
    def advance_and_record(plan: Plan, batch: Batch, width: int) -> int:
        effort = advance(plan.tables, batch, width, plan.steps)
        if effort:
            _record_visits(batch, width)
        return effort

    name = advance.__module__.replace(".", "_")
    return batch_kernel(_renewal(start, outcome), advance_and_record, name)


def unsplit_loop(
    start: Start, advance: Advance, outcome: Callable[[Any, Batch, int], float] = weighted_outcome
) -> Loop:
    """For a process of one lane that never has thresholds. It compiles sooner."""

    @inlined
    def renew(plan: Plan, batch: Batch, end: int) -> bool:
        lanes = batch.lanes[0]
        progress = batch.progress[0]
        if progress.running and lanes.status[0] != RUNNING:
            batch.memory.outcomes[lanes.root[0]] += outcome(plan.tables, batch, 0)
            _count_ended(batch, 1)
            progress.running = 0
        if batch.memory.counters[0].faults:
            return False
        if progress.wanted and not progress.running:
            _begin_roots(batch, lanes.free[:1])
            start(plan.tables, batch, lanes.free[:1])
            progress.wanted -= 1
            progress.running = 1
        return True

    @inlined
    def advance_lane(plan: Plan, batch: Batch, width: int) -> int:
        return advance(plan.tables, batch, width, plan.steps)

    return batch_kernel(renew, advance_lane, advance.__module__.replace(".", "_") + "_unsplit")


def interpreted_loop(advance: Advance) -> Loop:
    """For a process in plain Python. A new root has the state 0, and `advance` must start it."""

    def advance_and_record(plan: Plan, batch: Batch, width: int) -> int:
        effort = advance(plan.tables, batch, width, plan.steps)
        if len(batch.memory.visits):
            _record_visits_kernel(batch, width)
        return effort

    return batch_loop(_renewal_kernel, advance_and_record)


def _renewal(
    start: Start, outcome: Callable[[Any, Batch, int], float]
) -> Callable[[Plan, Batch, int], bool]:
    @inlined
    def renew(plan: Plan, batch: Batch, end: int) -> bool:
        """Splits the paths that have risen, and gives the lanes of ended ones to new paths."""
        lanes = batch.lanes[0]
        progress = batch.progress[0]
        counters = batch.memory.counters[0]
        if is_stack_full(batch.memory):
            return False
        roots_left = progress.wanted - counters.waiting
        running = progress.running
        if len(plan.regions.weights) > 1:
            ended = _split(plan.regions, batch, running)
        else:
            ended = _list_ended(batch, running)
        for place in range(ended):
            lane = lanes.free[place]
            batch.memory.outcomes[lanes.root[lane]] += outcome(plan.tables, batch, lane)
        _count_ended(batch, ended)
        if counters.faults:
            return False

        idle = progress.width - running
        for place in range(idle):
            lanes.free[_Index(ended + place)] = running + place
        retrials = _begin_retrials(plan.regions, batch, ended + idle)
        begun = min(retrials + roots_left, ended + idle)
        _begin_roots(batch, lanes.free[retrials:begun])
        start(plan.tables, batch, lanes.free[retrials:begun])

        for place in range(ended - 1, begun - 1, -1):  # so that the last paths pay for no gaps
            running -= 1
            _move(batch, lanes.free[place], running)
        progress.running = running + max(begun - ended, 0)
        progress.wanted = roots_left - (begun - retrials) + counters.waiting
        return True

    return renew


@inlined
def is_stack_full(memory: Memory) -> bool:
    """Whether a split in every lane would overflow it."""
    return bool(memory.counters[0]["waiting"] + memory.states.shape[1] >= len(memory.splits))


def waiting_states(memory: Memory) -> Floats:
    """A row for each split that has retrials still to start."""
    return memory.splits[: memory.counters["waiting"][0], STATE:]


@inlined
def _list_ended(batch: Batch, width: int) -> int:
    lanes = batch.lanes[0]
    ended = 0
    for lane in range(width):
        lanes.free[_Index(ended)] = lane
        ended += lanes.status[lane] != RUNNING
    return ended


@inlined
def _split(regions: Regions, batch: Batch, width: int) -> int:
    """Stacks the paths that have risen. Lists and counts those that have ended or died."""
    lanes = batch.lanes[0]
    for lane in range(width):
        lanes.cell[lane] = cell_of(regions, lanes.importance[lane])
    ended = _Index(0)
    risen = _Index(0)
    for lane in range(width):
        old = lanes.region[lane]
        new = region_of(regions, lanes.importance[lane], lanes.cell[lane])
        is_running = _Index(lanes.status[lane] == RUNNING)
        new = old + (new - old) * is_running  # a path that has ended keeps its weight
        lanes.region[lane] = new
        lanes.weight[lane] = regions.weights[new]
        lanes.risen[risen] = lane
        lanes.risen_from[risen] = old
        risen += _Index(new > old)
        lanes.free[ended] = lane
        ended += _Index(1) - (is_running & _Index(new >= lanes.birth[lane]))
    _stack_risen(regions, batch, int(np.int64(risen)))
    return int(np.int64(ended))


@inlined
def _stack_risen(regions: Regions, batch: Batch, risen: int) -> None:
    lanes = batch.lanes[0]
    counters = batch.memory.counters[0]
    splits = batch.memory.splits[counters.waiting :]
    counters.waiting += risen
    counters.splits += risen
    for place in range(risen):
        lane = lanes.risen[place]
        old = lanes.risen_from[place]
        splits[place, ROOT] = np.int64(lanes.root[lane])
        splits[place, TIME] = lanes.time[lane]
        splits[place, FROM_REGION] = np.int64(old)
        splits[place, TO_REGION] = np.int64(lanes.region[lane])
        splits[place, RETRIALS] = regions.weights[old] / lanes.weight[lane] - 1
    states = batch.memory.states
    if states.shape[1] == 1 and risen:
        copy_words(splits[0, STATE:], states[:, 0])
        return
    for row in range(len(states) if risen else 0):
        for place in range(risen):
            splits[place, _Index(STATE + row)] = states[row, lanes.risen[place]]


@inlined
def _count_ended(batch: Batch, ended: int) -> None:
    lanes = batch.lanes[0]
    events = 0.0
    faults = 0
    for place in range(ended):
        lane = lanes.free[place]
        events += lanes.events[lane]
        faults += lanes.status[lane] == FAULTY
        is_root = lanes.birth[lane] == 0
        batch.memory.lengths[lanes.root[lane]] += lanes.time[lane] * is_root
    batch.memory.counters[0].events += int(events)
    batch.memory.counters[0].faults += faults


@inlined
def _begin_path(lanes: Any, lane: int, importance: float) -> None:
    lanes.status[lane] = RUNNING
    lanes.events[lane] = 0.0
    lanes.reward[lane] = 0.0
    lanes.importance[lane] = importance  # it may be looked at again before it has moved


@inlined
def _begin_retrials(regions: Regions, batch: Batch, free: int) -> int:
    """From the top of the stack, in as many of the free lanes as it can fill."""
    lanes = batch.lanes[0]
    splits = batch.memory.splits
    counters = batch.memory.counters[0]
    waiting = counters.waiting
    count = 0
    while waiting and count < free:
        lane = lanes.free[_Index(count)]
        top = _Index(waiting - 1)
        region = _Index(np.int64(splits[top, TO_REGION]))
        retrials = splits[top, RETRIALS]
        _begin_path(lanes, lane, regions.floors[region])
        lanes.root[lane] = np.int64(splits[top, ROOT])
        lanes.time[lane] = splits[top, TIME]
        lanes.region[lane] = region
        lanes.weight[lane] = regions.weights[region]
        # Across several thresholds, the first makes one retrial, the second two, and so on.
        lanes.birth[lane] = np.int64(splits[top, FROM_REGION]) + 1 + _floor_log2(retrials)
        lanes.parent[_Index(count)] = top
        splits[top, RETRIALS] = retrials - 1
        waiting -= retrials == 1
        count += 1
    states = batch.memory.states
    counters.waiting = waiting
    counters.retrials += count
    if states.shape[1] == 1 and count:
        copy_words(states[:, 0], splits[lanes.parent[0], STATE:])
        return count
    for row in range(len(states) if count else 0):
        for place in range(count):
            states[row, lanes.free[place]] = splits[lanes.parent[place], _Index(STATE + row)]
    return count


@inlined
def _floor_log2(value: float) -> Any:
    """The exponent in the bits of a double."""
    return (np.float64(value).view(np.int64) >> 52) - 1023


@inlined
def _begin_roots(batch: Batch, free: Any) -> None:
    lanes = batch.lanes[0]
    counters = batch.memory.counters[0]
    for place in range(len(free)):
        lane = free[place]
        root = _Index(counters.started + place)
        _begin_path(lanes, lane, -math.inf)
        lanes.root[lane] = root
        lanes.time[lane] = 0.0
        lanes.weight[lane] = 1.0
        lanes.region[lane] = 0
        lanes.birth[lane] = 0
        batch.memory.outcomes[root] = 0.0
        batch.memory.lengths[root] = 0.0
    counters.started += len(free)


@inlined
def _move(batch: Batch, lane: int, source: int) -> None:
    """The generators stay, since a retrial may start in the lane that is left."""
    memory = batch.memory
    for row in range(len(memory.fields)):
        memory.fields[row, lane] = memory.fields[row, source]
    for row in range(len(memory.states) if lane != source else 0):
        memory.states[row, lane] = memory.states[row, source]
    batch.lanes[0].status[source] = ENDED


@inlined
def _record_visits(batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    visits = batch.memory.visits
    counters = batch.memory.counters[0]
    counters.rounds += 1
    if counters.recorded + width > len(visits) or counters.rounds % batch.memory.visit_stride:
        return
    for lane in range(width):
        visits[counters.recorded, 0] = lanes.importance[lane]
        visits[counters.recorded, 1] = lanes.weight[lane]
        counters.recorded += lanes.status[lane] == RUNNING


@inlined
def start_at_zero(tables: Any, batch: Batch, lanes: Any) -> None:
    """A `start` for a process whose first state is all zeros."""
    states = batch.memory.states
    for row in range(len(states)):
        for lane in lanes:
            states[row, lane] = 0.0


_renewal_kernel = kernel(_renewal(start_at_zero, weighted_outcome))
_record_visits_kernel = kernel(_record_visits)
