"""The state of a simulated system, and what changes it. No change costs more than log(sources).

Two sum trees hold the sources' rates: of making a request, and of all else that they do. Waiting
requests are in a heap, whose keys are the discipline.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats, private_zeros
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import pick
from rare_sim.sampling.streams import Lanes, next_uniform

REQUESTS, OTHERS = range(2)
FCFS, SHARING, PRIORITY, PREEMPTIVE, POLLING = range(5)
_CODES = {"fcfs": FCFS, "processor_sharing": SHARING, "priority": PRIORITY, "polling": POLLING}
# A source's regime is its environment's state. Of the waiting requests, the least key is next.
_SOURCE = np.dtype([(name, np.int64) for name in ("regime", "phase", "is_present", "key")])
_STATUS = np.dtype(
    [
        ("level", np.int64),  # the requests at the server
        ("measured", np.int64),  # those of them that are from measured sources
        ("server", np.int64),  # the state of its environment
        ("head", np.int64),  # the source in service
        ("waiting", np.int64),  # the size of the heap
        ("turn", np.int64),  # the requests so far
    ]
)
_RANK = 2**43  # more turns than any run has


class Tables(NamedTuple):
    """A `System` as arrays for kernels, padded with zeros to the largest group's shape."""

    discipline: int
    groups: Any  # of each source
    is_measured: Any  # [group]
    regime_law: Floats  # [group, regime]
    regime_leaving: Floats  # [group, regime]
    regime_chances: Floats  # [group, regime, next regime]
    requests: Floats  # [group, regime]
    request_ends: Floats  # [group, phase]
    request_advances: Floats  # [group, phase]
    services: Floats  # [group, server's state]
    service_ends: Floats  # [group, phase]
    service_advances: Floats  # [group, phase]
    server_law: Floats
    server_switches: Floats
    server_leaving: Floats
    fastest: Floats  # the highest rate of any service phase, by the server's state


class SystemState(NamedTuple):
    status: Any  # one `_STATUS`
    sources: Any  # a `_SOURCE` for each
    slots: Any  # the heap of waiting sources; or, if the server is shared, all that are present
    trees: Floats  # [node, REQUESTS or OTHERS]; the root is node 1


@functools.lru_cache(maxsize=8)
def as_tables(system: System) -> Tables:
    def padded(arrays: list[Floats]) -> Floats:
        stacked = np.zeros((len(arrays), *max(array.shape for array in arrays)))
        for row, array in zip(stacked, arrays, strict=True):
            row[tuple(map(slice, array.shape))] = array
        return stacked

    groups = system.groups
    switches = padded([group.environment.switches for group in groups])
    leaving = switches.sum(axis=2)
    ends = padded([group.service_phases.exits for group in groups])
    advances = padded([group.service_phases.advances for group in groups])
    return Tables(
        discipline=PREEMPTIVE if system.is_preemptive else _CODES[system.discipline],
        groups=np.repeat(np.arange(len(groups), dtype=np.uint32), [each.count for each in groups]),
        is_measured=np.array([group.is_measured for group in groups], np.int64),
        regime_law=padded([group.environment.law for group in groups]),
        regime_leaving=leaving,
        regime_chances=switches / np.where(leaving > 0, leaving, 1)[:, :, None],
        requests=padded([group.requests for group in groups]),
        request_ends=padded([group.request_phases.exits for group in groups]),
        request_advances=padded([group.request_phases.advances for group in groups]),
        services=system.services,
        service_ends=ends,
        service_advances=advances,
        server_law=system.server.law,
        server_switches=system.server.switches,
        server_leaving=system.server.switches.sum(axis=1),
        fastest=(system.services * (ends + advances).max(axis=1)[:, None]).max(axis=0),
    )


def new_state(size: int) -> SystemState:
    leaves = 2 ** (size - 1).bit_length()
    return SystemState(
        status=private_zeros(1, _STATUS),
        sources=private_zeros(size, _SOURCE),
        slots=private_zeros(size, np.dtype(np.uint32)),
        trees=private_zeros(4 * leaves, np.dtype(float)).reshape(-1, 2),
    )


@inlined
def reset(tables: Tables, state: SystemState, lanes: Lanes) -> None:
    """Empty the queue, and draw each environment from its stationary law."""
    status = state.status[0]
    status.level = 0
    status.measured = 0
    status.waiting = 0
    status.turn = 0
    status.server = pick(tables.server_law, next_uniform(lanes))
    for number in range(len(state.sources)):
        source = state.sources[number]
        source.regime = pick(tables.regime_law[tables.groups[number]], next_uniform(lanes))
        source.phase = 0
        source.is_present = 0
        _update_rates(tables, state, number)


@inlined
def copy_state(state: SystemState, copy: SystemState) -> None:
    copy.status[0] = state.status[0]
    for number in range(len(state.sources)):
        copy.sources[number] = state.sources[number]
        copy.slots[number] = state.slots[number]
    for node in range(len(state.trees)):
        copy.trees[node, REQUESTS] = state.trees[node, REQUESTS]
        copy.trees[node, OTHERS] = state.trees[node, OTHERS]


@inlined
def _update_rates(tables: Tables, state: SystemState, number: int) -> None:
    """Write a source's rates into the trees.

    Sums are made afresh from their two parts, so that no rounding builds up. Indices are unsigned,
    which spares the test for negative ones.
    """
    source = state.sources[number]
    group = tables.groups[number]
    trees = state.trees
    regime = np.uint64(source.regime)
    phase = np.uint64(0 if source.is_present else source.phase)
    speed = 0.0 if source.is_present else tables.requests[group, regime]
    requests = speed * tables.request_ends[group, phase]
    others = speed * tables.request_advances[group, phase] + tables.regime_leaving[group, regime]
    node = np.uint64(len(trees) // 2 + number)
    one = np.uint64(1)
    while node:
        trees[node, REQUESTS] = requests
        trees[node, OTHERS] = others
        requests += trees[node ^ one, REQUESTS]
        others += trees[node ^ one, OTHERS]
        node >>= one


@inlined
def change(tables: Tables, state: SystemState, lanes: Lanes, number: int) -> None:
    """A source's environment switches, or its request time enters the next phase."""
    source = state.sources[number]
    group = tables.groups[number]
    leaving = tables.regime_leaving[group, source.regime]
    point = next_uniform(lanes) * state.trees[len(state.trees) // 2 + number, OTHERS]
    if point < leaving:
        source.regime = pick(tables.regime_chances[group, source.regime], point / leaving)
    else:
        source.phase += 1
    _update_rates(tables, state, number)


@inlined
def arrive(tables: Tables, state: SystemState, number: int) -> None:
    """The source with this `number` makes a request."""
    status = state.status[0]
    source = state.sources[number]
    group = tables.groups[number]
    source.is_present = 1
    source.phase = 0
    _update_rates(tables, state, number)
    status.level += 1
    status.measured += tables.is_measured[group]
    if tables.discipline == POLLING:  # the key counts the places polled until this source's turn
        served = state.sources[status.head].key if status.level > 1 else number
        source.key = served + (number - served) % len(state.sources)
    else:
        status.turn += 1
        has_priorities = tables.discipline in (PRIORITY, PREEMPTIVE)
        source.key = status.turn + (_RANK * group if has_priorities else 0)
    if tables.discipline == SHARING:
        state.slots[status.level - 1] = number
    elif status.level == 1:
        status.head = number
    else:
        if tables.discipline == PREEMPTIVE and source.key < state.sources[status.head].key:
            number, status.head = status.head, number
        _push(state, number)


@inlined
def depart(tables: Tables, state: SystemState, number: int, slot: int) -> None:
    """The service of the source with this `number` ends. Under a shared server it is in `slot`."""
    status = state.status[0]
    source = state.sources[number]
    source.is_present = 0
    source.phase = 0
    _update_rates(tables, state, number)
    status.level -= 1
    status.measured -= tables.is_measured[tables.groups[number]]
    if tables.discipline == SHARING:
        state.slots[slot] = state.slots[status.level]
    elif status.level:
        status.head = _pop(state)


@inlined
def _push(state: SystemState, number: int) -> None:
    status = state.status[0]
    slots = state.slots
    key = state.sources[number].key
    place = status.waiting
    status.waiting += 1
    while place:
        parent = (place - 1) >> 1
        if state.sources[slots[parent]].key <= key:
            break
        slots[place] = slots[parent]
        place = parent
    slots[place] = number


@inlined
def _pop(state: SystemState) -> int:
    status = state.status[0]
    slots = state.slots
    sources = state.sources
    status.waiting -= 1
    first = slots[0]
    last = slots[status.waiting]
    place = 0
    while 2 * place + 1 < status.waiting:
        child = 2 * place + 1
        # The smaller child, without a branch that would be mispredicted half of the time.
        child += sources[slots[child + 1]].key < sources[slots[child]].key
        if sources[slots[child]].key >= sources[last].key:
            break
        slots[place] = slots[child]
        place = child
    slots[place] = last
    return int(np.int64(first))
