"""Many independent chains, each event at a cost that does not grow with their number.

This is composition-rejection (Slepoy, Thompson and Plimpton, "A constant-time kinetic Monte
Carlo algorithm for simulation of large biochemical reaction networks"). The states of all chains
are *nodes*, grouped into *bands* of similar leaving rate. A lane lists the nodes that it occupies
in each band. An event picks a band by its size times its top rate, then a member uniformly, and
moves that member, or leaves it with the probability that its own rate falls short. Rates orders
of magnitude apart are in different bands, so stiffness costs no rejections.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import Component, ModulatingChain
from rare_sim.models.modulated.kernels.buffer import BUFFER_FIELDS, buffer_pass, set_flows
from rare_sim.models.modulated.kernels.overflow import (
    Kernel,
    Pass,
    Stepper,
    overflow_kernel,
    stepwise,
)
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw, split_bits
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import STRIDE, fields, next_bits

_MOST_BANDS = 24
_BAND_RATIO = 2.0
_MOST_LUMPED_STATES = 10_000
_DRAIN = 1e300  # the outflow of the node that discarded paths are sent to

_LAYOUT = [
    *BUFFER_FIELDS,
    *fields(np.uint64, "band"),  # that the lane's event falls in
    # By the lanes that move: the lane, the member's place and node, the node of the band's last
    # member, and the member's new node.
    *fields(np.uint64, "movers", "place", "old", "last", "new"),
    ("sizes", np.float64, (_MOST_BANDS, STRIDE)),  # of the bands
]
_NODE = np.dtype([("inflow", "f8"), ("outflow", "f8"), ("band", "u4"), ("offset", "u4")])


class Bands(NamedTuple):
    """The last node is the one for discarded paths."""

    moves: AliasTable  # a row for each node, and then the rows of `_start_entries`
    nodes: Any
    log_harmonic: Floats  # by node
    starts: Any  # for each chain, the row of its start law
    weighted_shift: int  # how much further the rows of the laws weighted by input lie; 0 if unused
    tops: Floats  # each band's top rate; the last band holds the nodes that never move
    offsets: Any  # where each band's list begins in a lane's memory


class _Nodes(NamedTuple):
    """The states of all groups of chains, one group after another."""

    group: Integers
    inflow: Floats
    outflow: Floats
    log_start: Floats
    log_harmonic: Floats
    killing: Floats
    leaving: Floats  # with the killing

    @staticmethod
    def of(chains: list[ModulatingChain]) -> "_Nodes":
        return _Nodes(
            group=np.repeat(np.arange(len(chains)), [chain.size for chain in chains]),
            inflow=np.concatenate([chain.inflow for chain in chains]),
            outflow=np.concatenate([chain.outflow for chain in chains]),
            log_start=np.concatenate([chain.log_start for chain in chains]),
            log_harmonic=np.concatenate([chain.log_harmonic for chain in chains]),
            killing=np.concatenate([chain.killing for chain in chains]),
            leaving=np.concatenate([chain.rates.leaving + chain.killing for chain in chains]),
        )


def rejection_stepper(queue: Queue) -> Stepper:
    groups = [group for component in queue.components for group in _groups(component)]
    chains = [group.chain for group in groups]
    copies = np.array([group.count for group in groups])
    nodes = _Nodes.of(chains)
    tops = _band_tops(nodes.leaving)
    band = len(tops) - 1 - np.searchsorted(tops[::-1], np.append(nodes.leaving, 0))
    offsets = _band_offsets(nodes, band[:-1], copies, len(tops))

    records = np.empty(len(band), _NODE)
    records["inflow"] = np.append(nodes.inflow, 0)
    records["outflow"] = np.append(nodes.outflow, _DRAIN)
    records["band"] = band
    records["offset"] = offsets[band]

    entries = _move_entries(chains, nodes, tops[band[:-1]])
    entries += _start_entries(nodes, copies, queue.weighs_start)
    bands = Bands(
        moves=alias_table(entries),
        nodes=records,
        log_harmonic=nodes.log_harmonic,
        starts=np.repeat(len(records) + np.arange(len(groups)), copies).astype(np.uint32),
        weighted_shift=len(groups) if queue.weighs_start else 0,
        tops=tops,
        offsets=offsets.astype(np.uint64),
    )
    return Stepper(
        _kernel(buffer_pass(queue)),
        bands,
        _LAYOUT,
        start_effort=len(bands.starts),
        lane_memory=np.empty(offsets[-1], np.uint32),
    )


def _groups(component: Component) -> list[Component]:
    """Identical copies are counted in one chain, unless that chain would be huge."""
    if component.lumped_size <= max(_MOST_LUMPED_STATES, component.count + 1):
        return [Component(component.name, states=(), chain=component.lumped())]
    return component.by_start()


def _move_entries(chains: list[ModulatingChain], nodes: _Nodes, top_rates: Floats) -> list[Any]:
    """The rows, outcomes and weights of each node's moves. A rejection is a move to itself."""
    every = np.arange(len(nodes.group))
    discarded = len(every)
    entries: list[Any] = []
    first = 0
    for chain in chains:
        entries.append((first + chain.rates.origin, first + chain.rates.target, chain.rates.rate))
        first += chain.size
    entries.append((every, every, np.where(nodes.leaving > 0, top_rates - nodes.leaving, 1.0)))
    entries.append((every, discarded, nodes.killing))
    entries.append((discarded, discarded, 1.0))
    return entries


def _start_entries(nodes: _Nodes, copies: Integers, weighs_start: bool) -> list[Any]:
    """The rows that follow the nodes': each group's law of the start.

    To weigh the start by the total input, one chain is picked by its mean input, and draws its
    state weighted by its own. That takes another row for each group, and one for the pick.
    """
    every = np.arange(len(nodes.group))
    first_row = len(every) + 1
    law = np.exp(nodes.log_start)
    entries: list[Any] = [(first_row + nodes.group, every, law)]
    if weighs_start:
        inputs = law * nodes.inflow
        means = np.repeat(np.bincount(nodes.group, inputs), copies)
        entries.append((first_row + len(copies) + nodes.group, every, inputs))
        entries.append((first_row + 2 * len(copies), np.arange(len(means)), means))
    return entries


def _band_offsets(nodes: _Nodes, band: Integers, copies: Integers, bands: int) -> Integers:
    """Where each band's list begins, with room for every chain that can visit the band."""
    can_visit = np.zeros((len(copies), bands), dtype=bool)
    can_visit[nodes.group, band] = True
    can_visit[nodes.group[nodes.killing > 0], -1] = True
    return np.cumsum([0, *(copies @ can_visit)])


def _band_tops(leaving: Floats) -> Floats:
    """Descending rates down to 0, such that no leaving rate is far below the next top up."""
    ratio = _BAND_RATIO
    while True:
        tops = [leaving.max()]
        while tops[-1] > 0:
            tops.append(leaving[leaving < tops[-1] / ratio].max(initial=0.0))
        if len(tops) <= _MOST_BANDS:
            return np.array(tops)
        ratio *= 2


@functools.cache
def _kernel(buffer: Pass) -> Kernel:
    return overflow_kernel(_start, stepwise(buffer, _move_chains), _log_weight)


@inlined
def _enter(bands: Bands, batch: Batch, lane: int, node: np.uint64) -> None:
    """Add a member in `node` to the end of its band's list."""
    lanes = batch.lanes[0]
    entry = bands.nodes[node]
    size = lanes.sizes[entry.band, lane]
    batch.memory.states[lanes.home[lane] + entry.offset + np.uint64(np.int64(size))] = node
    lanes.sizes[entry.band, lane] = size + 1


@inlined
def _start(bands: Bands, batch: Batch, lane: int) -> float:
    lanes = batch.lanes[0]
    for band in range(len(bands.tops)):
        lanes.sizes[band, lane] = 0
    inflow = 0.0
    outflow = 0.0
    picked = -1
    if bands.weighted_shift:
        picker = np.uint64(len(bands.nodes) + 2 * bands.weighted_shift)
        picked = int(np.int64(draw(bands.moves, picker, next_bits(lanes, lane))))
    # All draws of a stretch come before its look-ups, so that their cache misses overlap.
    for first in range(0, len(bands.starts), STRIDE):
        rows = bands.starts[first : first + STRIDE]
        for index in range(len(rows)):
            shift = bands.weighted_shift if first + index == picked else 0
            row = np.uint64(rows[index] + shift)
            lanes.new[index] = draw(bands.moves, row, next_bits(lanes, lane))
        for index in range(len(rows)):
            node = lanes.new[index]
            _enter(bands, batch, lane, node)
            inflow += bands.nodes[node].inflow
            outflow += bands.nodes[node].outflow
    total = 0.0
    for band in range(len(bands.tops)):
        total += bands.tops[band] * lanes.sizes[band, lane]
    lanes.total[lane] = total
    return set_flows(lanes, lane, inflow, outflow)


@inlined
def _log_weight(bands: Bands, batch: Batch, lane: int) -> float:
    lanes = batch.lanes[0]
    total = 0.0
    for band in range(len(bands.tops)):
        first = lanes.home[lane] + bands.offsets[band]
        for place in range(np.int64(lanes.sizes[band, lane])):
            total -= bands.log_harmonic[batch.memory.states[first + np.uint64(place)]]
    return total


@inlined
def _move_chains(bands: Bands, batch: Batch, width: int) -> None:
    """Find the band that each lane's `point` falls in, move a member, and total the rates."""
    lanes = batch.lanes[0]
    moving_bands = len(bands.tops) - 1
    for lane in range(width):
        lanes.band[lane] = 0
        lanes.total[lane] = 0.0
        lanes.bits[lane] = next_bits(lanes, lane)
    for band in range(moving_bands):
        top = bands.tops[band]
        for lane in range(width):
            lanes.point[lane] -= top * lanes.sizes[band, lane]
            lanes.band[lane] += np.uint64(lanes.point[lane] >= 0)
    movers = np.uint64(0)
    for lane in range(width):  # lists the lanes that move, without a branch
        lanes.movers[movers] = lane
        movers += np.uint64(lanes.band[lane] < np.uint64(moving_bands))
    _move_members(bands, batch, np.int64(movers))
    for band in range(moving_bands):
        top = bands.tops[band]
        for lane in range(width):
            lanes.total[lane] += top * lanes.sizes[band, lane]


@inlined
def _move_members(bands: Bands, batch: Batch, movers: np.int64) -> None:
    """Pick a member of each mover's band, and move it.

    The passes are short, and each waits on one look-up, so that their cache misses overlap.
    """
    lanes = batch.lanes[0]
    members = batch.memory.states
    for mover in range(movers):
        lane = lanes.movers[mover]
        first = lanes.home[lane] + bands.offsets[lanes.band[lane]]
        size = np.uint64(np.int64(lanes.sizes[lanes.band[lane], lane]))
        place, lanes.bits[mover] = split_bits(lanes.bits[lane], size)  # mover ≤ lane
        lanes.place[mover] = first + place
        lanes.old[mover] = members[first + place]
        lanes.last[mover] = members[first + size - np.uint64(1)]
    for mover in range(movers):
        lanes.new[mover] = draw(bands.moves, lanes.old[mover], lanes.bits[mover])
    for mover in range(movers):
        lane = lanes.movers[mover]
        old = lanes.old[mover]
        new = lanes.new[mover]
        members[lanes.place[mover]] = lanes.last[mover]
        lanes.sizes[lanes.band[lane], lane] -= 1
        lanes.inflow[lane] += bands.nodes[new].inflow - bands.nodes[old].inflow
        lanes.outflow[lane] += bands.nodes[new].outflow - bands.nodes[old].outflow
        lanes.events[lane] += new != old
    for mover in range(movers):
        _enter(bands, batch, lanes.movers[mover], lanes.new[mover])
