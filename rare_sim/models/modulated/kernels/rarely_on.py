"""Many two-state chains that are seldom in their state 1, called on here, by thinning.

A lane lists the switches that are on, and offers each the fastest rate of turning off. Beside that,
every switch owns slots for its rate of turning on, which do nothing while it is on.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.kernels.buffer import (
    BUFFER_FIELDS,
    best_races,
    buffer_pass,
    set_flows,
)
from rare_sim.models.modulated.kernels.overflow import (
    Kernel,
    Pass,
    Stepper,
    overflow_kernel,
    stepwise,
)
from rare_sim.models.modulated.kernels.switches import (
    INFLOW,
    LOG_HARMONIC,
    OUTFLOW,
    Slots,
    Switches,
    as_switches,
)
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import STRIDE, fields, logarithm, next_bits, next_uniform

_LEAST_ACCEPTANCE = 0.25  # below this, composition-rejection is faster
_MOST_SWITCHES = 2**15 - 1  # so that a lane's memory can be indexed by 16 bits
_LAYOUT = [
    *BUFFER_FIELDS,
    *fields(np.float64, "probability", "more_inflow", "more_outflow"),  # of the flip on offer
    *fields(np.float64, "count"),  # of the switches that are on
    # The slot that was picked; the places in memory of the picked entry and of the list's end;
    # and the picked switch with its state.
    *((name, np.uint32, 2 * STRIDE) for name in ("slot", "place", "end", "switch", "state")),
]


class RarelyOnTables(NamedTuple):
    """A lane's memory has the state of each switch, and then the list, each with a spare place."""

    switches: Switches
    owners: Any  # the switch of each slot; the last is the spare one, which never flips
    slot_rate: float
    top_rate: float  # the fastest rate of turning off
    flips: Any  # as `Switches.flips` gives them
    mark_law: AliasTable  # of the switch that a mark falls on, at the start of a path
    mean_marks: float


def rarely_on_stepper(queue: Queue) -> Stepper | None:
    """None unless the chains are switches, and few steps are rejected."""
    switches = as_switches(queue)
    if not switches or len(switches.leaving) > _MOST_SWITCHES:
        return None
    turning_on, turning_off = switches.leaving.T
    slots = Slots.covering(turning_on)
    top_rate = float(turning_off.max())
    mean_on = (turning_on / (turning_on + turning_off)).sum()
    step_rate = slots.total_rate + top_rate * mean_on
    if switches.flip_rate < _LEAST_ACCEPTANCE * step_rate:
        return None
    acceptances = np.column_stack([turning_on / slots.switch_rates, turning_off / top_rate])
    count = len(switches.leaving)
    marks = -np.log1p(-switches.start_probabilities.clip(1e-300, np.nextafter(1, 0)))
    tables = RarelyOnTables(
        switches,
        owners=slots.owners(np.uint16),
        slot_rate=slots.rate,
        top_rate=top_rate,
        flips=switches.flips(acceptances),
        mark_law=alias_table([(0, np.arange(count), marks)]),
        mean_marks=float(marks.sum()),
    )
    return Stepper(
        _kernel(buffer_pass(queue)),
        tables,
        _LAYOUT,
        start_effort=math.ceil(2 * tables.mean_marks + count / 100),
        lane_memory=np.zeros(2 * (count + 1), np.uint16),
        races=best_races(switches.mean_flow, step_rate),
    )


@functools.cache
def _kernel(buffer: Pass) -> Kernel:
    return overflow_kernel(_start, stepwise(buffer, _flip_listed), _log_weight)


@inlined
def _start(tables: RarelyOnTables, batch: Batch, lane: int) -> float:
    """Draw a lane's switches. Those are on that get a mark from a Poisson process."""
    lanes = batch.lanes[0]
    switches = tables.switches
    size = len(switches.start_probabilities)
    memory = batch.memory.states[np.int64(lanes.home[lane]) :]
    for place in range(size):
        memory[place] = 0
    inflow = switches.bases[INFLOW]
    outflow = switches.bases[OUTFLOW]
    count = 0
    left = tables.mean_marks + logarithm(next_uniform(lanes, lane))
    while left > 0:
        left += logarithm(next_uniform(lanes, lane))
        switch = draw(tables.mark_law, np.uint64(0), next_bits(lanes, lane))
        if not memory[switch]:
            memory[switch] = 1
            memory[size + 1 + count] = switch
            inflow += switches.increments[INFLOW, switch]
            outflow += switches.increments[OUTFLOW, switch]
            count += 1
    lanes.count[lane] = count
    lanes.total[lane] = tables.slot_rate * (len(tables.owners) - 1) + tables.top_rate * count
    return set_flows(lanes, lane, inflow, outflow)


@inlined
def _log_weight(tables: RarelyOnTables, batch: Batch, lane: int) -> float:
    lanes = batch.lanes[0]
    switches = tables.switches
    listed = batch.memory.states[
        np.int64(lanes.home[lane]) + len(switches.start_probabilities) + 1 :
    ]
    total: float = switches.bases[LOG_HARMONIC]
    for place in range(int(lanes.count[lane])):
        total += switches.increments[LOG_HARMONIC, listed[place]]
    return -total


@inlined
def _flip_listed(tables: RarelyOnTables, batch: Batch, width: int) -> None:
    """Pick a slot or a listed switch by `point`, and accept its flip by the rest of `point`."""
    lanes = batch.lanes[0]
    memory = batch.memory.states
    spare_slot = len(tables.owners) - 1.0
    all_slots_rate = tables.slot_rate * spare_slot
    list_start = len(tables.switches.start_probabilities) + 1.0
    per_slot = 1 / tables.slot_rate
    per_place = 1 / tables.top_rate
    for lane in range(width):
        point = lanes.point[lane]
        count = lanes.count[lane]
        slot = min(point * per_slot, spare_slot)
        place = (point - all_slots_rate) * per_place
        is_listed = (place >= 0) & (place < count)
        position = place if is_listed else slot
        lanes.point[lane] = position - np.floor(position)
        lanes.slot[lane] = np.int32(spare_slot if is_listed else slot)
        lanes.place[lane] = np.int32(list_start + (np.floor(place) if is_listed else count))
        lanes.end[lane] = np.int32(list_start + count)
    _look_up(tables, batch, width)
    for lane in range(width):
        state = lanes.state[lane]
        place = lanes.place[lane]
        end = lanes.end[lane]
        # A slot cannot turn a switch off.
        flips = (lanes.point[lane] < lanes.probability[lane]) & ((state == 1) == (place < end))
        times = 1.0 if flips else 0.0
        lanes.inflow[lane] += lanes.more_inflow[lane] * times
        lanes.outflow[lane] += lanes.more_outflow[lane] * times
        lanes.count[lane] += -times if state else times
        lanes.total[lane] = all_slots_rate + tables.top_rate * lanes.count[lane]
        lanes.events[lane] += flips
        lanes.state[lane] = state ^ np.uint32(flips)
        lanes.end[lane] = end - np.uint32(1) if flips & (state == 1) else place
    for lane in range(width):  # the last on the list fills the gap of one that turns off
        home = lanes.home[lane]
        memory[home + lanes.switch[lane]] = lanes.state[lane]
        memory[home + lanes.place[lane]] = memory[home + lanes.end[lane]]


@inlined
def _look_up(tables: RarelyOnTables, batch: Batch, width: int) -> None:
    """Fetch the picked switches and their flips, in short passes whose cache misses overlap."""
    lanes = batch.lanes[0]
    memory = batch.memory.states
    for lane in range(width):  # the place after the list takes the slot's owner
        memory[lanes.home[lane] + lanes.end[lane]] = tables.owners[lanes.slot[lane]]
    for lane in range(width):
        lanes.switch[lane] = memory[lanes.home[lane] + lanes.place[lane]]
    for lane in range(width):
        switch = np.uint64(lanes.switch[lane])
        state = memory[lanes.home[lane] + switch]
        lanes.state[lane] = state
        flip = tables.flips[switch + switch + np.uint64(state)]
        lanes.probability[lane] = flip.probability
        lanes.more_inflow[lane] = flip.inflow
        lanes.more_outflow[lane] = flip.outflow
