"""Many two-state chains, by thinning: an event costs the same however many there are.

Each chain owns slots of a list in proportion to the larger of its two rates. A step picks a slot
uniformly, and flips that chain with the probability of its present rate over that of its slots.
"""

import functools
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
from rare_sim.numerics.jit import inlined, inlined_sum
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import LANES, STRIDE, fields, next_uniform

_LEAST_ACCEPTANCE = 0.2  # below this, another kernel is faster

_LAYOUT = BUFFER_FIELDS + fields(np.float64, "probability", "more_inflow", "more_outflow")
_LAYOUT += [("slot", np.uint32, 2 * STRIDE)]


class ThinningTables(NamedTuple):
    """A last switch never flips: it takes the steps in which the environment does not move."""

    switches: Switches
    owners: Any  # the switch of each slot
    slot_rate: float
    flips: Any  # as `Switches.flips` gives them


def thinning_stepper(queue: Queue) -> Stepper | None:
    """None unless the chains are switches, and few steps are rejected."""
    switches = as_switches(queue)
    if not switches:
        return None
    slots = Slots.covering(switches.leaving[:, 1])
    if switches.flip_rate < _LEAST_ACCEPTANCE * slots.total_rate:
        return None
    tables = ThinningTables(
        switches,
        owners=slots.owners(np.uint32),
        slot_rate=slots.rate,
        flips=switches.flips(switches.leaving / slots.switch_rates[:, None]),
    )
    states = np.zeros(len(switches.leaving) + 1, np.uint8)
    # A start is vectorised, so a switch costs about a quarter of a step.
    effort = len(states) // 4
    kernel = _kernel(buffer_pass(queue))
    races = best_races(switches.mean_flow, slots.total_rate)
    return Stepper(kernel, tables, _LAYOUT, start_effort=effort, lane_memory=states, races=races)


@functools.cache
def _kernel(buffer: Pass) -> Kernel:
    return overflow_kernel(_start, stepwise(buffer, _flip_switches), _log_weight)


@inlined
def _start(tables: ThinningTables, batch: Batch, lane: int) -> float:
    """Draw a lane's switches, many at once, by borrowing the generators of all lanes."""
    switches = tables.switches
    lanes = batch.lanes[0]
    count = len(switches.start_probabilities)
    for first in range(0, count, LANES):
        probabilities = switches.start_probabilities[first : first + LANES]
        states = batch.memory.states[np.int64(lanes.home[lane]) + first :]
        for index in range(len(probabilities)):
            lanes.clock[index] = next_uniform(lanes, index)
        for index in range(len(probabilities)):
            states[index] = lanes.clock[index] < probabilities[index]
    lanes.total[lane] = tables.slot_rate * (len(tables.owners) - 1)
    inflow = _sum(switches, batch, lane, INFLOW)
    outflow = _sum(switches, batch, lane, OUTFLOW)
    return set_flows(lanes, lane, inflow, outflow)


@inlined_sum
def _sum(switches: Switches, batch: Batch, lane: int, value: int) -> float:
    """The total of one value over a lane's switches."""
    states = batch.memory.states[np.int64(batch.lanes[0].home[lane]) :]
    total: float = switches.bases[value]
    for switch in range(len(switches.start_probabilities)):
        total += switches.increments[value, switch] * np.int32(states[switch])
    return total


@inlined
def _log_weight(tables: ThinningTables, batch: Batch, lane: int) -> float:
    return -_sum(tables.switches, batch, lane, LOG_HARMONIC)


@inlined
def _flip_switches(tables: ThinningTables, batch: Batch, width: int) -> None:
    """In three passes, so that the two without look-ups vectorise."""
    lanes = batch.lanes[0]
    spare_slot = len(tables.owners) - 1.0
    scale = 1 / tables.slot_rate
    for lane in range(width):
        position = min(lanes.point[lane] * scale, spare_slot)
        slot = np.int32(position)
        lanes.slot[lane] = slot
        lanes.point[lane] = position - slot
    for lane in range(width):
        switch = np.uint64(tables.owners[lanes.slot[lane]])
        place = lanes.home[lane] + switch
        state = np.uint64(batch.memory.states[place])
        flip = tables.flips[switch + switch + state]
        flips = np.uint8(lanes.point[lane] < flip.probability)
        lanes.probability[lane] = flip.probability
        lanes.more_inflow[lane] = flip.inflow
        lanes.more_outflow[lane] = flip.outflow
        batch.memory.states[place] = state ^ flips
    for lane in range(width):
        flips = lanes.point[lane] < lanes.probability[lane]
        inflow = lanes.more_inflow[lane]
        outflow = lanes.more_outflow[lane]
        lanes.inflow[lane] += inflow if flips else 0.0
        lanes.outflow[lane] += outflow if flips else 0.0
        lanes.events[lane] += flips
