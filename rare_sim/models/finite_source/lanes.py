"""Untilted runs side by side, for a system so small that a vector pass over its sources is cheap.

Each source, and the server, is a small chain of its own (`chains`). An event picks one by its rate,
and a table gives that one's next state. Selects replace branches, so that loops over the lanes
vectorise. A pass takes four sources at a time; the spare rows have no rate and no request.
"""

from typing import Any

import numpy as np

from rare_sim.models.finite_source import measures
from rare_sim.models.finite_source.chains import (
    ABSENT,
    ARRIVES,
    FLAG_BITS,
    IS_EVENT,
    IS_MEASURED,
    LEAVES,
    TURN,
    Chains,
)
from rare_sim.models.finite_source.state import POLLING, PRIORITY, SHARING
from rare_sim.models.finite_source.system import System
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.sampling.alias import draw_even
from rare_sim.sampling.streams import Lanes, Layout, fields, next_bits, next_uniform

WIDTH = 64  # more lanes would not fit the processor's first cache
MOST_SOURCES = 60
_ROW = WIDTH + 8  # at a power of two, rows would evict each other
_MOST_ROWS = 5000  # of the table of moves
_UNROLLED = 4  # the sources that a pass takes at a time
_SPARE_ROW = np.uint64(MOST_SOURCES + 2 * _UNROLLED - 1)  # of the keys, which no pass reads
_Index = np.uint64  # a signed index would stop a loop from vectorising
LAYOUT: Layout = [
    # A run: its requests, the measured ones, the source in service, and the events so far.
    *fields(np.float64, "level", "measured", "head", "moves"),
    *fields(np.float64, "turn"),  # the first lane's counts the steps of all
    # By source, and then for the server and for the service.
    ("rates", np.float64, (MOST_SOURCES + 2 * _UNROLLED, _ROW)),
    ("keys", np.float64, (MOST_SOURCES + 2 * _UNROLLED, _ROW)),
    # By lane first, since no vector reads it. The service's state is its row of the moves.
    ("states", np.uint32, (WIDTH, MOST_SOURCES + 2)),
    ("totals", np.float64, (len(measures.TOTALS), WIDTH)),
    # What one pass of a step hands to the next: first the choice of an event, then its effect.
    *fields(np.float64, "total", "point", "seen", "serving"),
    *fields(np.int64, "chosen"),
    *fields(np.uint64, "bits", "after", "key_row"),
    *fields(np.uint64, "served", "source"),
]


def suits(system: System) -> bool:
    source_states = sum(
        group.regime_count * (group.request_phase_count + group.service_phase_count)
        for group in system.groups
    )
    return system.size <= MOST_SOURCES and source_states * len(system.server.law) <= _MOST_ROWS


@kernel
def run(
    chains: Chains, all_lanes: Lanes, queues: Any, level: int, steps: int, totals: Floats
) -> None:
    """Add so many steps to each segment of the `totals`, which are indexed [lane, segment, total].

    A lane that has a row in `queues` first begins with those requests. It starts afresh at `level`.
    """
    lanes = all_lanes[0]
    size = len(chains.ranks) - 1
    width, segments, kinds = totals.shape
    no_requests = chains.starts[:0]  # a kernel cannot allocate an empty array
    for lane in range(len(queues)):
        _restart(chains, lanes, lane, queues[lane])
    for segment in range(segments):
        for _ in range(steps):
            _choose_heads(chains, lanes, size, width)
            _choose_events(lanes, size, width)
            _move(chains, lanes, size, width)
            _count(lanes, width)
            for lane in range(width if level > 0 else 0):
                if lanes.level[lane] == level:
                    lanes.totals[measures.HITS, lane] += 1.0
                    _restart(chains, lanes, lane, no_requests)
        for lane in range(width):
            for total in range(kinds):
                totals[lane, segment, total] += lanes.totals[total, lane]
                lanes.totals[total, lane] = 0.0


@inlined
def _restart(chains: Chains, lanes: Lanes, lane: int, queue: Any) -> None:
    lanes.level[lane] = len(queue)
    lanes.measured[lane] = 0.0
    for source in range(len(chains.starts)):
        outcome = draw_even(chains.moves, chains.starts[source], next_bits(lanes, lane))
        state = outcome >> _Index(FLAG_BITS)
        lanes.states[lane, source] = state
        lanes.rates[source, lane] = chains.rates[state]
    for source in range(len(chains.starts) + _UNROLLED):
        lanes.keys[source, lane] = ABSENT
    for source in queue:
        state = chains.arrivals[lanes.states[lane, source]]
        lanes.states[lane, source] = state
        lanes.rates[source, lane] = chains.rates[state]
        lanes.turn[0] += TURN
        lanes.keys[source, lane] = chains.ranks[source] + lanes.turn[0]
        lanes.measured[lane] += chains.measured[state]


@inlined
def _choose_heads(chains: Chains, lanes: Lanes, size: int, width: int) -> None:
    """Find the request in service, and make its rate the last. If there is none, that rate is 0."""
    if chains.discipline == SHARING:
        _choose_any(lanes, size, width)
    else:
        _choose_first(lanes, size, width, chains.discipline == POLLING)
    first_row = _Index(len(chains.measured))
    server_states = _Index(chains.server_states)
    for lane in range(width):
        lanes.served[lane] = np.int32(lanes.head[lane])
    for lane in range(width):
        lanes.after[lane] = lanes.states[lane, lanes.served[lane]]
    for lane in range(width):
        state = lanes.after[lane]
        row = first_row + (state - server_states) * server_states + lanes.states[lane, size]
        lanes.states[lane, size + 1] = row
        lanes.rates[size + 1, lane] = chains.rates[row]
        lanes.serving[lane] = chains.measured[state]
    if chains.discipline == PRIORITY:  # nobody can get ahead of it now
        for lane in range(width):
            key = lanes.head[lane] + chains.least_keys[lanes.after[lane]]
            lanes.keys[lanes.served[lane], lane] = key
    if chains.discipline == SHARING:
        for lane in range(width):
            lanes.serving[lane] = lanes.measured[lane] / max(lanes.level[lane], 1.0)


@inlined
def _choose_any(lanes: Lanes, size: int, width: int) -> None:
    """Make a random request the head."""
    for lane in range(width):
        lanes.point[lane] = next_uniform(lanes, lane) * lanes.level[lane]
        lanes.head[lane] = 0.0
    for first in range(0, size, _UNROLLED):
        for lane in range(width):
            point = lanes.point[lane]
            head = lanes.head[lane]
            for source in range(_UNROLLED):
                point -= 1.0 if lanes.keys[_Index(first + source), lane] < ABSENT else 0.0
                head += 1.0 if point >= 0 else 0.0
            lanes.point[lane] = point
            lanes.head[lane] = head
    for lane in range(width):
        lanes.head[lane] *= 1.0 if lanes.level[lane] else 0.0


@inlined
def _choose_first(lanes: Lanes, size: int, width: int, is_polling: bool) -> None:
    """Make the request with the least key the head, or under polling the next in the round."""
    for lane in range(width):
        lanes.seen[lane] = ABSENT
    for first in range(0, size, _UNROLLED):
        for lane in range(width):
            least = lanes.seen[lane]
            for source in range(_UNROLLED):
                key = lanes.keys[_Index(first + source), lane]
                place = float(first + source)
                if is_polling:
                    place += TURN if place < lanes.head[lane] else 0.0
                    key = place if key < ABSENT else ABSENT
                least = key if key < least else least
            lanes.seen[lane] = least + 0.0  # or LLVM would make a masked store, which is slow
    for lane in range(width):
        lanes.head[lane] = lanes.seen[lane] - TURN * np.floor(lanes.seen[lane] / TURN)


@inlined
def _choose_events(lanes: Lanes, size: int, width: int) -> None:
    """Choose a source, the server or the service, in proportion to their rates.

    Partial sums are made as the total was, so none with the rate 0 is chosen.
    """
    for lane in range(width):
        lanes.total[lane] = lanes.rates[0, lane]
        for source in range(1, _UNROLLED):
            lanes.total[lane] += lanes.rates[source, lane]
    for first in range(_UNROLLED, size + 2, _UNROLLED):
        for lane in range(width):
            for source in range(_UNROLLED):
                lanes.total[lane] += lanes.rates[_Index(first + source), lane]
    for lane in range(width):
        lanes.point[lane] = next_uniform(lanes, lane) * lanes.total[lane]
        lanes.bits[lane] = next_bits(lanes, lane)
        lanes.seen[lane] = 0.0
        lanes.chosen[lane] = 0
    for first in range(0, size + 1, _UNROLLED):
        for lane in range(width):
            seen = lanes.seen[lane]
            chosen = lanes.chosen[lane]
            for source in range(_UNROLLED):
                seen += lanes.rates[_Index(first + source), lane]
                chosen += seen <= lanes.point[lane]
            lanes.seen[lane] = seen
            lanes.chosen[lane] = chosen


@inlined
def _move(chains: Chains, lanes: Lanes, size: int, width: int) -> None:
    """Draw the next state of what was chosen, and bring its rate and its key up to date."""
    lanes.turn[0] += TURN
    turn = lanes.turn[0]
    for lane in range(width):
        row = _Index(lanes.states[lane, _Index(lanes.chosen[lane])])
        lanes.after[lane] = draw_even(chains.moves, row, lanes.bits[lane])
    for lane in range(width):  # a new request gets this turn, and an idle source ABSENT
        outcome = lanes.after[lane]
        chosen = _Index(lanes.chosen[lane])
        served = lanes.served[lane]
        source = chosen + (served - chosen) * _Index(lanes.chosen[lane] > size)  # without a branch
        lanes.source[lane] = source
        lanes.seen[lane] = turn if _has(outcome, ARRIVES) else ABSENT
        lanes.key_row[lane] = source if _has(outcome, ARRIVES | LEAVES) else _SPARE_ROW
    for lane in range(width):
        source = lanes.source[lane]
        state = lanes.after[lane] >> _Index(FLAG_BITS)
        lanes.states[lane, source] = state
        lanes.rates[source, lane] = chains.rates[state]
        lanes.keys[lanes.key_row[lane], lane] = lanes.seen[lane] + chains.ranks[source]


@inlined
def _has(outcome: np.uint64, flags: int) -> bool:
    return bool(outcome & _Index(flags))


@inlined
def _count(lanes: Lanes, width: int) -> None:
    """Add the step to the totals. There is no clock: a state is charged its mean holding time."""
    for lane in range(width):
        time = 1 / lanes.total[lane]
        before = lanes.level[lane]
        measured = lanes.measured[lane]
        outcome = lanes.after[lane]
        change = (1.0 if _has(outcome, ARRIVES) else 0.0) - (1.0 if _has(outcome, LEAVES) else 0.0)
        measured_change = change if _has(outcome, IS_MEASURED) else 0.0
        lanes.moves[lane] += 1.0 if _has(outcome, IS_EVENT) else 0.0
        lanes.level[lane] += change
        lanes.measured[lane] += measured_change
        lanes.totals[measures.TIME, lane] += time
        lanes.totals[measures.BUSY, lane] += time if before > 0 else 0.0
        lanes.totals[measures.SERVING, lane] += time * lanes.serving[lane]
        lanes.totals[measures.PRESENT, lane] += time * measured
        lanes.totals[measures.WAITING, lane] += time * (measured - lanes.serving[lane])
        lanes.totals[measures.DEPARTURES, lane] += 1.0 if measured_change < 0 else 0.0
        lanes.totals[measures.STARTS, lane] += change if before == 0 else 0.0
