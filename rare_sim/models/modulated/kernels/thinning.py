"""Many two-state chains, by thinning: an event costs the same however many there are.

Each chain owns slots of a list in proportion to the larger of its two rates. A step picks a slot
uniformly, and flips that chain with the probability that its present rate is of its share.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.kernels.buffer import BUFFER_FIELDS, buffer_pass, set_flows
from rare_sim.models.modulated.kernels.overflow import Environment, Kernel, Pass, overflow_kernel
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, inlined_sum
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import LANES, STRIDE, fields, next_uniform

_SLOTS_PER_SWITCH = 16
_MOST_SWITCHES_PER_COMPONENT = 16  # on average; larger groups are better counted
_LEAST_ACCEPTANCE = 0.2  # below this, `rejection` is faster

_LAYOUT = BUFFER_FIELDS + fields(np.float64, "chance", "more_inflow", "more_outflow")
_LAYOUT += [("slot", np.uint32, 2 * STRIDE)]
_FLIP = np.dtype([("chance", "f8"), ("inflow", "f8"), ("outflow", "f8")])


class Switches(NamedTuple):
    """Switch 0 never flips: it takes the steps in which the environment does not move."""

    owners: Any  # the switch of each slot
    slot_rate: float
    flips: Any  # by 2 × switch + state: the chance of a flip, and what it changes
    start_chances: Floats
    rises: Floats  # what state 1 adds to state 0, in rows for inflow, outflow and log w
    bases: Floats  # those three with every switch in state 0


def thinning_environment(queue: Queue) -> Environment | None:
    """None unless starts are plain, chains have two states at most, and few steps are rejected."""
    components = queue.components
    if queue.weighs_start or any(
        c.chain.size > 2 or not c.chain.rates.is_irreducible for c in components
    ):
        return None
    kinds = [kind for c in components if c.chain.size == 2 for kind in c.singles()]
    copies = [count for _, count in kinds]
    if not 0 < sum(copies) <= _MOST_SWITCHES_PER_COMPONENT * len(components):
        return None
    leaving = np.repeat([chain.rates.leaving for chain, _ in kinds], copies, axis=0)
    slot_rate = leaving.max(axis=1).mean() / _SLOTS_PER_SWITCH
    slots = np.ceil(leaving.max(axis=1) / slot_rate).astype(int)
    flip_rate = (2 / (1 / leaving).sum(axis=1)).sum()
    if flip_rate < _LEAST_ACCEPTANCE * slot_rate * slots.sum():
        return None

    values = np.repeat([chain.values for chain, _ in kinds], copies, axis=0)
    summed = [0, 1, 3]  # inflow, outflow and log w among a chain's values
    bases = queue.counts @ [c.chain.values[summed, 0] for c in components]
    rises = np.pad(np.diff(values[:, summed])[:, :, 0].T, ((0, 0), (1, 0)))
    # On a common grid every partial sum is exact, so running totals neither drift nor go negative.
    grid = np.spacing(abs(bases) + abs(rises).sum(axis=1)) * 2
    bases, rises = np.round(bases / grid) * grid, np.round(rises / grid[:, None]) * grid[:, None]
    flips = np.zeros((len(slots) + 1, 2), _FLIP)
    flips["chance"][1:] = leaving / (slots * slot_rate)[:, None]
    flips["inflow"], flips["outflow"] = rises[:2, :, None] * [1, -1]
    switches = Switches(
        owners=np.repeat([*range(1, len(flips)), 0], [*slots, 1]).astype(np.uint32),
        slot_rate=float(slot_rate),
        flips=flips.ravel(),
        start_chances=np.append(0, np.exp(values[:, 2, 1])),
        rises=np.ascontiguousarray(rises),
        bases=bases,
    )
    # A start is vectorised, so a switch costs about a quarter of a step.
    return Environment(
        _kernel(buffer_pass(queue)), switches, _LAYOUT, len(flips) // 4, np.empty(len(flips), "u1")
    )


@functools.cache
def _kernel(buffer: Pass) -> Kernel:
    return overflow_kernel(_start, buffer, _flip_switches, _log_weight)


@inlined
def _start(switches: Switches, batch: Batch, lane: int) -> float:
    """Borrows the generators of all lanes, to draw many switches at once."""
    lanes, count = batch.lanes[0], len(switches.start_chances)
    for first in range(0, count, LANES):
        chances = switches.start_chances[first : first + LANES]
        states = batch.memory.states[np.int64(lanes.home[lane]) + first :]
        for index in range(len(chances)):
            lanes.clock[index] = next_uniform(lanes, index)
        for index in range(len(chances)):
            states[index] = lanes.clock[index] < chances[index]
    lanes.total[lane] = switches.slot_rate * (len(switches.owners) - 1)
    return set_flows(lanes, lane, _sum(switches, batch, lane, 0), _sum(switches, batch, lane, 1))


@inlined_sum
def _sum(switches: Switches, batch: Batch, lane: int, row: int) -> float:
    states = batch.memory.states[np.int64(batch.lanes[0].home[lane]) :]
    total: float = switches.bases[row]
    for switch in range(len(switches.start_chances)):
        total += switches.rises[row, switch] * np.int32(states[switch])
    return total


@inlined
def _log_weight(switches: Switches, batch: Batch, lane: int) -> float:
    return -_sum(switches, batch, lane, 2)


@inlined
def _flip_switches(switches: Switches, batch: Batch, width: int) -> None:
    lanes, idle, scale = batch.lanes[0], len(switches.owners) - 1.0, 1 / switches.slot_rate
    for lane in range(width):
        position = min(lanes.point[lane] * scale, idle)
        slot = np.int32(position)
        lanes.slot[lane], lanes.point[lane] = slot, position - slot
    for lane in range(width):
        switch = np.uint64(switches.owners[lanes.slot[lane]])
        place = lanes.home[lane] + switch
        state = np.uint64(batch.memory.states[place])
        flip = switches.flips[switch + switch + state]
        flips = np.uint8(lanes.point[lane] < flip.chance)
        lanes.chance[lane], lanes.more_inflow[lane] = flip.chance, flip.inflow
        lanes.more_outflow[lane] = flip.outflow
        batch.memory.states[place] = state ^ flips
    for lane in range(width):
        flips = lanes.point[lane] < lanes.chance[lane]
        inflow, outflow = lanes.more_inflow[lane], lanes.more_outflow[lane]
        lanes.inflow[lane] += inflow if flips else 0.0
        lanes.outflow[lane] += outflow if flips else 0.0
        lanes.events[lane] += flips
