"""A scalar kernel that simulates an untilted network by uniformization.

Each step draws a move as if every server were busy, and has no effect if its server is idle. The
time of a step does not grow with the nodes, which suits a network whose servers are often busy.

A step picks one of some thousands of equally likely *slots*, of which each move owns as many as its
probability fills. The few that are left over stand for the remainders, and need a second draw.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.jackson.network import ENDLESS, DrawStarts, Network
from rare_sim.numerics.arrays import Floats, Integers, private_zeros
from rare_sim.numerics.jit import inlined, inlined_sum
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch, Efforts, Program, lane_kernel
from rare_sim.sampling.streams import LANES, Lanes, fields, next_bits
from rare_sim.sampling.weights import add_weight

_LEAST_USEFUL = 0.15  # the fraction of the steps that must move a customer
_SLOTS = 2**13
_SLOT_MASK = np.uint64((_SLOTS - 1) * 0x0001_0001_0001_0001)  # a word holds four picks
_PICKS = 4 * LANES
_STEPS = 128  # between looks at the potential
_EFFORTS = Efforts(pilot=2**20)  # a short one will do, since only one path is left running
_OUTSIDE = 2**62  # its length while the network is empty
_MOST_START_LENGTHS = 2**18  # queue lengths that a batch stores for the starts of its paths
_MOVE = np.dtype([("source", np.uint16), ("destination", np.uint16)])
# `number` is the path's row of `starts`. `used` counts the picks in the lanes that are spent.
_PATH = np.dtype([(name, np.int64) for name in ("number", "events", "used")])


class Tables(NamedTuple):
    """A path ends at the level, at the `safe_potential`, or after `most_steps` events."""

    slots: Any  # records of `_MOVE`, for the slots that are owned
    moves: Any  # each of them once
    remainder_law: AliasTable  # of the places in `moves`
    target: int  # a node, or the outside for the total
    full: int  # the target's length at the level
    # A path stops when a length falls to the floor or rises to its ceiling; −1 if there is none.
    floor: int
    ceilings: Integers
    slopes: Floats  # what a customer at each node adds to the potential
    safe_potential: float
    most_steps: int = ENDLESS


class Memory(NamedTuple):
    queues: Integers  # the outside comes last, and never runs empty
    path: Any  # one record of `_PATH`
    starts: Integers  # a row for each path, which is left holding its end


def suits_uniformization(network: Network) -> bool:
    """Whether enough of the steps would find their server busy."""
    return network.is_stable and network.event_rate >= _LEAST_USEFUL * float(network.rates.sum())


def uniformized_program(
    network: Network, level: int, draw_starts: DrawStarts, safe_potential: float
) -> Program:
    """Paths that reach the level, or are hits: they empty, or get down to the safe potential."""
    sources, destinations = network.rates.nonzero()
    moves = np.zeros(len(sources), _MOVE)
    moves["source"] = sources
    moves["destination"] = destinations
    rates = network.rates[sources, destinations]
    remainders, slot_counts = np.modf(_SLOTS * rates / rates.sum())
    if not remainders.any():  # no slot is left over, but a row needs an outcome
        remainders = rates
    node_ceilings = np.where(np.arange(network.size) == network.target, level, -1)
    tables = Tables(
        slots=np.repeat(moves, slot_counts.astype(np.int64)),
        moves=moves,
        remainder_law=alias_table([(0, np.arange(len(moves)), remainders)]),
        target=network.size if network.target is None else network.target,
        full=_OUTSIDE - level if network.target is None else level,
        floor=_OUTSIDE - level if network.target is None else -1,
        ceilings=np.append(node_ceilings, _OUTSIDE),
        slopes=-np.log(network.loads),
        safe_potential=safe_potential,
    )

    def memory(_: Lanes, generator: np.random.Generator, count: int) -> Memory:
        path = private_zeros(1, _PATH)
        path["used"] = _PICKS
        starts = np.ascontiguousarray(draw_starts(generator, count))
        return Memory(private_zeros(network.size + 1, np.dtype(np.int64)), path, starts)

    most_paths = _MOST_START_LENGTHS // (network.size + 1) + LANES
    layout = fields(np.uint64, "bits")
    return Program(layout, _run, tables, memory, most_paths=most_paths, width=1, efforts=_EFFORTS)


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    queues = batch.memory.queues
    path = batch.memory.path[0]
    path.number = batch.progress[0].wanted
    path.events = 0
    start = batch.memory.starts[path.number]
    outside = _OUTSIDE
    for node in range(len(start)):
        queues[node] = start[node]
        outside -= start[node]
    queues[len(start)] = outside


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    queues = batch.memory.queues
    path = batch.memory.path[0]
    is_up = queues[tables.target] == tables.full
    is_down = _potential(tables.slopes, queues) <= tables.safe_potential
    if not (is_up or is_down) and path.events < tables.most_steps:
        return True
    batch.sums[0].events += path.events
    if not is_up:
        add_weight(batch.sums[0], 0.0)
    end = batch.memory.starts[path.number]
    for node in range(len(end)):
        end[node] = queues[node]
    return False


@inlined_sum
def _potential(slopes: Floats, queues: Integers) -> float:
    total = 0.0
    for node in range(len(slopes)):
        total += slopes[node] * queues[node]
    return total


@inlined
def _advance(tables: Tables, batch: Batch, width: int) -> int:
    lanes = batch.lanes[0]
    queues = batch.memory.queues
    path = batch.memory.path[0]
    if path.used == _PICKS:  # the lanes serve only to draw many picks at once
        for lane in range(LANES):
            lanes.bits[lane] = next_bits(lanes, lane) & _SLOT_MASK
        path.used = 0
    steps = min(_STEPS, _PICKS - path.used, tables.most_steps - path.events) if width else 0
    picks = lanes.bits.view(np.uint16)[path.used : path.used + steps]
    taken = 0
    events = 0
    for pick in picks:
        if pick < len(tables.slots):
            move = tables.slots[pick]
        else:
            move = tables.moves[draw(tables.remainder_law, np.uint64(0), next_bits(lanes, 0))]
        source = move.source
        destination = move.destination
        moved = np.int64(queues[source] != 0)
        left = queues[source] - moved
        joined = queues[destination] + moved
        queues[source] = left
        queues[destination] = joined
        events += int(moved)
        taken += 1
        if left == tables.floor or joined == tables.ceilings[destination]:
            break
    path.events += events
    path.used += taken
    return 2 * taken + 8


@inlined
def _move(batch: Batch, lane: int, source: int) -> None:
    """There is only one lane."""


_run = lane_kernel(_start, _goes_on, _advance, _move)
