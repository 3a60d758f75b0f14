"""The lane kernel for a two-node tandem, under rates that are constant within zones.

A lane holds the bounds of its zone. It leaps by as many events as it is from the nearest bound (see
`leaps.py`), so it can meet one only at the end of a leap, and then stands still until collected.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.jackson.kernels.leaps import (
    BASE,
    EVENTS_BITS,
    EVENTS_SHIFT,
    FIRST_GAIN_SHIFT,
    GAIN_BITS,
    INDEX_SHIFT,
    LONG,
    LONG_ROW,
    ROWS_PER_ZONE,
    SECOND_GAIN_SHIFT,
    SHORT,
    LeapTable,
    leap_table,
)
from rare_sim.models.jackson.network import NEVER, DrawStarts, Network, TandemRates
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.models.jackson.tilt import Zone
from rare_sim.numerics.arrays import Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import draw
from rare_sim.sampling.lanes import Batch, Program, lane_kernel
from rare_sim.sampling.streams import STRIDE, Lanes, fields, next_bits
from rare_sim.sampling.weights import add_weight

_LEAPS = 4  # between collections
_MOST_STEPS = 2**30  # that a lane counts before it reports them, so that they fit 32 bits
_MOST_REVERSED_PATHS = 2**16  # in a batch, which stores the start of each
_BOUNDS = ("first_below", "second_from", "second_below", "total_below")
# `stage` numbers the level that the path heads for, and `reach` is how far it may leap next.
_WORDS = ("first", "second", "steps", "zone", "stage", "reach", *_BOUNDS)
_LAYOUT = fields(np.int32, *_WORDS) + fields(np.uint32, "row", "drawn")
_LAYOUT += fields(np.float64, "log_weight") + fields(np.uint64, "bits")
_ZONE = np.dtype(
    [(name, np.int32) for name in ("first_below", "second_from", "second_below", "successor")]
)
_Word = np.int32

# The columns of `Tables.goals`.
_FIRST = 0
_SECOND = 1
_TOTAL = 2


class Tables(NamedTuple):
    leaps: LeapTable
    zones: Any  # records of `_ZONE`
    goals: Integers  # for each level, the lengths of queue 1, queue 2 and both that count as a hit
    # Backwards, a hit is a path whose potential, with these slopes, gets down to the safe one.
    slopes: tuple[float, float] = (0.0, 0.0)
    safe_potential: float = -1.0  # negative for paths that run forwards


class Memory(NamedTuple):
    words: Any  # the lanes' fields of `_WORDS` as one matrix, to move a lane whole
    starts: Integers  # a row for each reversed path


def pair_program(network: Network, levels: list[int], zones: Sequence[Zone]) -> Program:
    """Paths from the first arrival on, until the network empties or reaches the last level."""
    goals = np.tile([*network.escape_lengths(levels[-1]), NEVER], (len(levels), 1))
    target = _TOTAL if network.target is None else network.target
    goals[:, target] = np.minimum(goals[:, target], levels)
    tables = Tables(leap_table(zones), _zone_records(zones), goals)
    return _program(tables, lambda generator, count: np.zeros((0, 2), np.int64))


def reversed_pair_program(network: Network, level: int, reversal: Reversal) -> Program:
    """Paths of the time-reversed network, which is a tandem with its nodes in the other order."""
    arrival, first, second = network.usual
    rates = TandemRates(arrival, first=second, second=first).matrix
    zones = [Zone(rates, rates)]
    target = _TOTAL if network.target is None else 1 - network.target
    goals = np.full((1, 3), NEVER)
    goals[0, target] = level
    tables = Tables(
        leaps=leap_table(zones),
        zones=_zone_records(zones),
        goals=goals,
        slopes=(math.log(second / arrival), math.log(first / arrival)),
        safe_potential=reversal.safe_potential,
    )
    return _program(tables, reversal.draw_starts)._replace(most_paths=_MOST_REVERSED_PATHS)


def _program(tables: Tables, draw_starts: DrawStarts) -> Program:
    def memory(lanes: Lanes, generator: np.random.Generator, count: int) -> Memory:
        words = lanes.view(np.int32).reshape(-1, STRIDE)[: len(_WORDS)]
        return Memory(words, np.ascontiguousarray(draw_starts(generator, count)))

    return Program(_LAYOUT, _run, tables, memory)


def _zone_records(zones: Sequence[Zone]) -> Any:
    records = [
        (zone.first_below, zone.second_from, zone.second_below, zone.successor) for zone in zones
    ]
    return np.array(records, _ZONE)


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    lanes.first[lane] = 1
    lanes.second[lane] = 0
    lanes.stage[lane] = 0
    lanes.log_weight[lane] = 0.0
    if tables.safe_potential >= 0:
        start = batch.memory.starts[batch.progress[0].wanted]
        lanes.first[lane] = start[1]  # backwards, the nodes come in the other order
        lanes.second[lane] = start[0]
    _enter_zone(tables, lanes, lane, 0)


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes = batch.lanes[0]
    if tables.safe_potential >= 0:
        return _goes_on_backwards(tables, batch, lane)
    while lanes.reach[lane] <= 0 or lanes.steps[lane] >= _MOST_STEPS:
        if not _collect(tables, batch, lane):
            return False
    return True


@inlined
def _goes_on_backwards(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes = batch.lanes[0]
    first = lanes.first[lane]
    second = lanes.second[lane]
    is_safe = first * tables.slopes[0] + second * tables.slopes[1] <= tables.safe_potential
    if lanes.reach[lane] > 0 and not is_safe and lanes.steps[lane] < _MOST_STEPS:
        return True
    batch.sums[0].events += lanes.steps[lane]
    lanes.steps[lane] = 0
    if _has_reached(tables, 0, first, second):
        return False
    if is_safe:
        add_weight(batch.sums[0], 0.0)
    return not is_safe


@inlined
def _move_lane(batch: Batch, lane: int, source: int) -> None:
    lanes = batch.lanes[0]
    words = batch.memory.words
    for field in range(len(words)):
        words[field, lane] = words[field, source]
    lanes.log_weight[lane] = lanes.log_weight[source]
    lanes.row[lane] = lanes.row[source]


@inlined
def _advance(tables: Tables, batch: Batch, width: int) -> int:
    """Leap a few times. The look-ups have loops of their own, so that the others vectorise."""
    lanes = batch.lanes[0]
    leaps = tables.leaps
    for _ in range(_LEAPS):
        for lane in range(width):
            lanes.bits[lane] = next_bits(lanes, lane)
        for lane in range(width):
            lanes.drawn[lane] = draw(leaps.moves, np.uint64(lanes.row[lane]), lanes.bits[lane])
        if len(leaps.log_ratios):
            for lane in range(width):
                index = np.uint32(lanes.drawn[lane] >> INDEX_SHIFT)
                lanes.log_weight[lane] += leaps.log_ratios[index]
        for lane in range(width):
            lanes.first[lane] += _field(lanes.drawn[lane], FIRST_GAIN_SHIFT, GAIN_BITS) - LONG
            lanes.second[lane] += _field(lanes.drawn[lane], SECOND_GAIN_SHIFT, GAIN_BITS) - LONG
            lanes.steps[lane] += _field(lanes.drawn[lane], EVENTS_SHIFT, EVENTS_BITS)
            _plan_leap(lanes, np.uint64(lane))
    return 4 * _LEAPS * (width + 8)


@inlined
def _field(outcome: np.uint32, shift: int, bits: int) -> _Word:
    return _Word((_Word(outcome) >> shift) & ((1 << bits) - 1))


@inlined
def _plan_leap(lanes: Lanes, lane: np.uint64) -> None:
    """Find how far the lane may leap next, and the row of the table for that leap.

    Each result is cut to 32 bits, or numba would widen it and halve the lanes in a vector.
    """
    first = lanes.first[lane]
    second = lanes.second[lane]
    room = min(_Word(lanes.second_below[lane] - second), _Word(LONG))
    reach = min(
        _Word(lanes.first_below[lane] - first),
        _Word(second - lanes.second_from[lane] + 1),
        _Word(room + max(_Word(room - first), _Word(0))),  # some customers have yet to arrive
        _Word(lanes.total_below[lane] - first - second),
        _Word(LONG if first | second else 0),  # an empty network stands still
    )
    lanes.reach[lane] = reach
    is_long = min(reach, max(first, second)) == LONG
    long_row = _Word(LONG_ROW + min(first, _Word(LONG)) - min(second, _Word(LONG)))
    events = max(min(reach, _Word(SHORT)), _Word(0))
    short_row = _Word((events * BASE + min(first, events)) * BASE + min(second, events))
    lanes.row[lane] = lanes.zone[lane] * ROWS_PER_ZONE + (long_row if is_long else short_row)


@inlined
def _enter_zone(tables: Tables, lanes: Lanes, lane: int, number: int) -> None:
    """Give the lane the bounds of this zone, narrowed to its next level."""
    zone = tables.zones[number]
    stage = lanes.stage[lane]
    lanes.zone[lane] = number
    lanes.steps[lane] = 0
    lanes.first_below[lane] = min(zone.first_below, tables.goals[stage, _FIRST])
    # A queue cannot fall below 0, so a bound there must not shorten the leaps.
    lanes.second_from[lane] = zone.second_from if zone.second_from else -LONG
    lanes.second_below[lane] = min(zone.second_below, tables.goals[stage, _SECOND])
    lanes.total_below[lane] = tables.goals[stage, _TOTAL]
    _plan_leap(lanes, np.uint64(lane))


@inlined
def _collect(tables: Tables, batch: Batch, lane: int) -> bool:
    """Account for a lane that has stopped, and send it on to its next zone or level, if any."""
    lanes = batch.lanes[0]
    first = lanes.first[lane]
    second = lanes.second[lane]
    stage = lanes.stage[lane]
    batch.sums[stage].events += lanes.steps[lane]
    if first + second == 0:
        return False
    number = np.int64(lanes.zone[lane])
    if _has_reached(tables, stage, first, second):
        add_weight(batch.sums[stage], lanes.log_weight[lane])
        if stage + 1 == len(tables.goals):
            return False
        lanes.stage[lane] = stage + 1
    following = tables.zones[number].successor
    while not _contains(tables.zones[number], first, second):
        number = following
        following += 1
    _enter_zone(tables, lanes, lane, int(number))
    return True


@inlined
def _has_reached(tables: Tables, stage: int, first: int, second: int) -> bool:
    goals = tables.goals
    if first >= goals[stage, _FIRST] or second >= goals[stage, _SECOND]:
        return True
    is_full: bool = first + second >= goals[stage, _TOTAL]
    return is_full


@inlined
def _contains(zone: Any, first: int, second: int) -> bool:
    inside: bool = first < zone.first_below and zone.second_from <= second < zone.second_below
    return inside


_run = lane_kernel(_start, _goes_on, _advance, _move_lane)
