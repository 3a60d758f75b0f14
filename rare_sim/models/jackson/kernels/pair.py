"""A two-node tandem under rates that are constant in zones, in 32-bit integer arithmetic.

A lane holds its zone's thresholds and walls, and stands still once it meets a wall. The likelihood
ratio of its stay follows from a few counters, so only the pass that collects lanes computes it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.jackson.network import NEVER, Network, Triple
from rare_sim.models.jackson.reversal import Reversal
from rare_sim.models.jackson.tilt import Zone
from rare_sim.numerics.arrays import Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch, Program, lane_kernel
from rare_sim.sampling.streams import STRIDE, Lanes, fields, next_bits
from rare_sim.sampling.weights import add_weight

_ROUNDS = 6  # of four steps, between collections
_BLOCK = 16  # lanes are run in whole blocks, so that no loop has a scalar remainder
_LONGEST_STAY = 2**30
# A draw below `arrive` is an arrival, and one from `depart` on is a service at node 2. While a
# queue is empty there are two moves, and one threshold.
_THRESHOLDS = ("arrive", "depart", "arrive_first_idle", "arrive_second_idle")
_WALLS = ("first_below", "second_from", "second_below", "total_below")
_COUNTERS = ("steps", "first_idle", "second_idle")
_WORDS = (
    *("first", "second", "running", "zone", "stage", "first_entered", "second_entered"),
    *_THRESHOLDS,
    *_WALLS,
    *_COUNTERS,
)
_LAYOUT = fields(np.int32, *_WORDS) + fields(np.float64, "log_weight")
_LAYOUT += [("bits", np.uint64, 2 * STRIDE)]
_ZONE = np.dtype(
    [(name, np.int32) for name in (*_THRESHOLDS, *_WALLS[:3], "successor")]
    + [("log_moves", np.float64, 3), ("log_totals", np.float64, 3)]
)


class Tables(NamedTuple):
    zones: Any
    goals: Integers  # for each level, the lengths of queue 1, queue 2 and both that count as a hit
    # Backwards, a hit is a path whose potential, with these slopes, gets down to the safe one.
    slopes: tuple[float, float] = (0.0, 0.0)
    safe_potential: float = -1.0


def pair_program(zones: Sequence[Zone], goals: Integers) -> Program:
    tables = Tables(np.array(list(map(_zone_record, zones)), _ZONE), np.minimum(goals, NEVER))
    return _program(tables, lambda *_: np.zeros((0, 2), np.int64))


def reversed_pair_program(network: Network, level: int, reversal: Reversal) -> Program:
    """Backwards it is a tandem too, with its nodes in the other order."""
    arrival, first, second = network.usual
    rates, goals = Triple(arrival, second, first).matrix, np.full((1, 3), NEVER)
    goals[0, 2 if network.target is None else 1 - network.target] = level
    slopes = math.log(second / arrival), math.log(first / arrival)
    zones = np.array([_zone_record(Zone(rates, rates))], _ZONE)
    tables = Tables(zones, goals, slopes, reversal.safe_potential)
    return _program(tables, reversal.draw_starts)._replace(most_paths=2**16)


def _program(tables: Tables, draw_starts: Callable[[np.random.Generator, int], Any]) -> Program:
    def memory(lanes: Lanes, generator: np.random.Generator, count: int) -> tuple[Any, ...]:
        words = lanes.view(np.int32).reshape(-1, STRIDE)[: len(_WORDS)]
        starts = np.ascontiguousarray(draw_starts(generator, count))
        return words, lanes["bits"][0].view(np.int32), starts

    return Program(_LAYOUT, _run, tables, memory)


def _zone_record(zone: Zone) -> tuple[Any, ...]:
    original, tilted = np.array(Triple.of(zone.original)), np.array(Triple.of(zone.tilted))
    active = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 0]])  # in the interior, and on each axis
    totals = active @ tilted
    shares = np.array([tilted[0], tilted[:2].sum(), tilted[0], tilted[0]]) / totals[[0, 0, 1, 2]]
    thresholds = np.minimum(np.round(shares * 2**32), 2**32 - 1) - 2**31
    log_moves = np.log(np.divide(original, tilted, out=np.ones(3), where=tilted > 0))
    return (*thresholds, *zone[2:], log_moves, np.log(totals / (active @ original)))


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    lanes.first[lane], lanes.second[lane], lanes.stage[lane], lanes.log_weight[lane] = 1, 0, 0, 0.0
    if tables.safe_potential >= 0:
        start = batch.memory[2][batch.progress[0].wanted]
        lanes.first[lane], lanes.second[lane] = start[1], start[0]
    _enter(tables, lanes, lane, 0)


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes = batch.lanes[0]
    if tables.safe_potential >= 0:
        return _goes_on_backwards(tables, batch, lane)
    while not lanes.running[lane] or lanes.steps[lane] >= _LONGEST_STAY:
        if not _settle(tables, batch, lane):
            return False
    return True


@inlined
def _goes_on_backwards(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes, goals = batch.lanes[0], tables.goals
    first, second = lanes.first[lane], lanes.second[lane]
    is_safe = first * tables.slopes[0] + second * tables.slopes[1] <= tables.safe_potential
    if lanes.running[lane] and not is_safe and lanes.steps[lane] < _LONGEST_STAY:
        return True
    batch.sums[0].events += lanes.steps[lane]
    lanes.steps[lane] = 0
    if first >= goals[0, 0] or second >= goals[0, 1] or first + second >= goals[0, 2]:
        return False
    if is_safe:
        add_weight(batch.sums[0], 0.0)
    return not is_safe


@inlined
def _move_lane(batch: Batch, lane: int, source: int) -> None:
    lanes, words = batch.lanes[0], batch.memory[0]
    for field in range(len(words)):
        words[field, lane] = words[field, source]
    lanes.log_weight[lane], lanes.running[source] = lanes.log_weight[source], 0


@inlined
def _advance(tables: Tables, batch: Batch, running: int) -> int:
    lanes, width = batch.lanes[0], (running + _BLOCK - 1) // _BLOCK * _BLOCK
    draws = batch.memory[1]
    for _ in range(_ROUNDS):
        for lane in range(width):
            lanes.bits[lane] = next_bits(lanes, lane)
            lanes.bits[STRIDE + lane] = next_bits(lanes, lane)
        for start in (0, 2 * STRIDE):
            these, those = draws[start:], draws[start + width :]
            for lane in range(width):  # more steps at once would wait for each other
                one, other = these[lane], those[lane]
                _step(lanes, lane, one)
                _step(lanes, lane, other)
    return 4 * _ROUNDS * (width + _BLOCK)


@inlined
def _step(lanes: Lanes, lane: int, draw: np.int32) -> None:
    """Conditions are masks, −1 or 0. Each result is cut to 32 bits, or numba would widen it."""
    first, second, running = lanes.first[lane], lanes.second[lane], lanes.running[lane]
    first_idle, second_idle = _mask(first == 0), _mask(second == 0)
    arrive = _choose(second_idle, lanes.arrive_second_idle[lane], lanes.arrive[lane])
    arrives = _mask(draw < _choose(first_idle, lanes.arrive_first_idle[lane], arrive))
    depart = _choose(first_idle, lanes.arrive_first_idle[lane], lanes.depart[lane])
    arrives, departs = arrives & running, _mask(draw >= depart) & (running & ~second_idle)
    passes = running ^ arrives ^ departs
    first, second = np.int32(first - arrives + passes), np.int32(second - passes + departs)
    lanes.first[lane], lanes.second[lane] = first, second
    lanes.steps[lane] -= running
    lanes.first_idle[lane] -= first_idle & running
    lanes.second_idle[lane] -= second_idle & running
    lanes.running[lane] = running & _is_inside(lanes, lane, first, second)


@inlined
def _mask(condition: Any) -> np.int32:
    return np.int32(-np.int32(condition))


@inlined
def _choose(mask: np.int32, chosen: np.int32, otherwise: np.int32) -> np.int32:
    return chosen if mask else otherwise


@inlined
def _is_inside(lanes: Lanes, lane: Any, first: np.int32, second: np.int32) -> np.int32:
    total = np.int32(first + second)
    within = (first < lanes.first_below[lane]) & (total > 0) & (total < lanes.total_below[lane])
    return _mask(within & (second >= lanes.second_from[lane]) & (second < lanes.second_below[lane]))


@inlined
def _enter(tables: Tables, lanes: Lanes, lane: int, number: int) -> None:
    zone, stage = tables.zones[number], lanes.stage[lane]
    first, second = lanes.first[lane], lanes.second[lane]
    lanes.zone[lane], lanes.first_entered[lane], lanes.second_entered[lane] = number, first, second
    lanes.steps[lane] = lanes.first_idle[lane] = lanes.second_idle[lane] = 0
    lanes.arrive[lane], lanes.depart[lane] = zone.arrive, zone.depart
    lanes.arrive_first_idle[lane] = zone.arrive_first_idle
    lanes.arrive_second_idle[lane] = zone.arrive_second_idle
    lanes.first_below[lane] = min(zone.first_below, tables.goals[stage, 0])
    lanes.second_from[lane] = zone.second_from
    lanes.second_below[lane] = min(zone.second_below, tables.goals[stage, 1])
    lanes.total_below[lane] = tables.goals[stage, 2]
    lanes.running[lane] = _is_inside(lanes, lane, first, second)


@inlined
def _settle(tables: Tables, batch: Batch, lane: int) -> bool:
    """Account for a lane that has stopped, and send it on to its next zone or level, if any."""
    lanes, goals = batch.lanes[0], tables.goals
    first, second, stage = lanes.first[lane], lanes.second[lane], lanes.stage[lane]
    batch.sums[stage].events += lanes.steps[lane]
    if first + second == 0:
        return False
    number = lanes.zone[lane]
    lanes.log_weight[lane] += _log_ratio(tables.zones[number], lanes, lane)
    if first >= goals[stage, 0] or second >= goals[stage, 1] or first + second >= goals[stage, 2]:
        add_weight(batch.sums[stage], lanes.log_weight[lane])
        if stage + 1 == len(goals):
            return False
        lanes.stage[lane] = stage + 1
    following = tables.zones[number].successor
    while not _contains(tables.zones[number], first, second):
        number, following = following, following + 1
    _enter(tables, lanes, lane, number)
    return True


@inlined
def _contains(zone: Any, first: int, second: int) -> bool:
    inside: bool = first < zone.first_below and zone.second_from <= second < zone.second_below
    return inside


@inlined
def _log_ratio(zone: Any, lanes: Lanes, lane: int) -> float:
    """The number of steps and the two queues' gains tell how often each move was made."""
    steps = lanes.steps[lane]
    first_idle, second_idle = lanes.first_idle[lane], lanes.second_idle[lane]
    first_gain = lanes.first[lane] - lanes.first_entered[lane]
    second_gain = lanes.second[lane] - lanes.second_entered[lane]
    passed = (steps - first_gain + second_gain) // 3
    log_ratio: float = (
        (passed + first_gain) * zone.log_moves[0]
        + passed * zone.log_moves[1]
        + (passed - second_gain) * zone.log_moves[2]
        + (steps - first_idle - second_idle) * zone.log_totals[0]
        + first_idle * zone.log_totals[1]
        + second_idle * zone.log_totals[2]
    )
    return log_ratio


_run = lane_kernel(_start, _goes_on, _advance, _move_lane)
