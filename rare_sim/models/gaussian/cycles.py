"""A lane kernel for Brownian input: regenerative cycles, and climbs to the level under a tilt.

A lane runs until it meets one of its two walls; the pass that collects lanes sets the next ones.
Far from both ends of the buffer, it takes many steps at once, as one normal variate.
"""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.numerics.jit import inlined
from rare_sim.sampling.lanes import Batch, Efforts, Program, lane_kernel
from rare_sim.sampling.streams import Lanes, fields, next_bits
from rare_sim.sampling.variates import VARIATE_FIELDS, draw_normals
from rare_sim.sampling.weights import add_cycle, add_weight

_FIELDS = ("content", "lost", "steps", "running", "drift", "low", "high", "length", "log_ratio")
_LAYOUT = VARIATE_FIELDS + fields(np.float64, *_FIELDS) + fields(np.int64, "phase")
_CYCLE, _CLIMB, _DESCENT = range(3)
_MOST_EVENTS = 2.0**40  # of one stretch, so that their count cannot overflow
_CLEARANCE = 7.0  # standard deviations of a leap, which its steps exceed with a chance of 3e-12
_LEAPING_HEIGHT = 40.0  # below this, leaps are too few to repay their cost


class Tables(NamedTuple):
    drift: float
    height: float
    floor: float  # 0 for a buffer; a free walk has none
    is_tilted: bool
    tilted_drifts: tuple[float, float]
    steps: int  # between collections; most plain cycles end within a few


def cycle_program(drift: float, height: float, is_tilted: bool) -> Program:
    """Lost work over steps. If tilted, a plain cycle gives the steps and another the lost work."""
    steps = 6 if is_tilted else 4
    tables = Tables(drift, height, 0.0, is_tilted, _tilted_drifts(drift, height), steps)
    return Program(_LAYOUT, _run, tables)


def climb_program(drift: float, height: float) -> Program:
    """The chance that the free walk ever reaches `height`."""
    tables = Tables(drift, height, -math.inf, True, _tilted_drifts(drift, height), 16)
    # The weights hardly vary, so a small batch is already precise.
    return Program(_LAYOUT, _run, tables, efforts=Efforts(pilot=2**20, batch=2**23))


def _tilted_drifts(drift: float, height: float) -> tuple[float, float]:
    """Both tend to −`drift`; but a climb of few steps should end at the height, not far past it."""
    if drift >= 0:
        return drift, drift
    if (steps := height / -drift) < 1:
        return max(height, min(-drift, 1.0)), -drift
    return height / math.ceil(steps), height / math.floor(steps)


@inlined
def _begin(lanes: Lanes, lane: int, phase: int, drift: float, low: float, high: float) -> None:
    lanes.phase[lane], lanes.running[lane], lanes.steps[lane] = phase, 1.0, 0.0
    lanes.drift[lane], lanes.low[lane], lanes.high[lane] = drift, low, high


@inlined
def _begin_climb(tables: Tables, lanes: Lanes, lane: int) -> None:
    drift = tables.tilted_drifts[np.int64(next_bits(lanes, lane) >> np.uint64(63))]
    lanes.content[lane] = lanes.lost[lane] = 0.0
    _begin(lanes, lane, _CLIMB, drift, tables.floor, tables.height)


@inlined
def _start(tables: Tables, batch: Batch, lane: int) -> None:
    lanes = batch.lanes[0]
    lanes.content[lane] = lanes.lost[lane] = 0.0
    if tables.floor < 0:
        _begin_climb(tables, lanes, lane)
    elif tables.drift > 0:  # an overloaded queue seldom empties, but often fills
        lanes.content[lane] = tables.height
        _begin(lanes, lane, _CYCLE, tables.drift, -math.inf, tables.height)
    else:
        _begin(lanes, lane, _CYCLE, tables.drift, 0.0, math.inf)


@inlined
def _goes_on(tables: Tables, batch: Batch, lane: int) -> bool:
    lanes, sums = batch.lanes[0], batch.sums[0]
    if lanes.running[lane]:
        return True
    phase, steps, lost = lanes.phase[lane], lanes.steps[lane], lanes.lost[lane]
    sums.events += np.int64(min(steps, _MOST_EVENTS))
    if phase == _CYCLE:
        lanes.length[lane], lanes.log_ratio[lane] = steps, 0.0
        if tables.is_tilted:
            _begin_climb(tables, lanes, lane)
            return True
    elif phase == _CLIMB and lanes.content[lane] >= tables.height:
        lanes.log_ratio[lane] = _log_ratio(tables, tables.height + lost, steps)
        if tables.floor < 0:
            add_weight(sums, lanes.log_ratio[lane])
            return False
        _begin(lanes, lane, _DESCENT, tables.drift, 0.0, math.inf)
        return True
    add_cycle(
        sums, lanes.length[lane], lanes.log_ratio[lane] + math.log(lost) if lost else -math.inf
    )
    return False


@inlined
def _log_ratio(tables: Tables, end: float, steps: float) -> float:
    """Of the original walk to an even mixture of the two tilted ones."""
    slow, fast = tables.tilted_drifts
    one = (slow - tables.drift) * (end - steps * (slow + tables.drift) / 2)
    other = (fast - tables.drift) * (end - steps * (fast + tables.drift) / 2)
    return -max(one, other) - math.log((1 + math.exp(-abs(one - other))) / 2)


@inlined
def _advance(tables: Tables, batch: Batch, width: int) -> int:
    lanes = batch.lanes[0]
    for _ in range(tables.steps // 2):
        draw_normals(lanes, width)
        if tables.height < _LEAPING_HEIGHT:
            for lane in range(width):
                _step(tables, lanes, lane, lanes.one[lane], 1.0)
                _step(tables, lanes, lane, lanes.other[lane], 1.0)
            continue
        for lane in range(width):
            _step(tables, lanes, lane, lanes.one[lane], _leap(tables, lanes, lane))
        for lane in range(width):
            _step(tables, lanes, lane, lanes.other[lane], _leap(tables, lanes, lane))
    return 2 * (tables.steps + 2) * (width + 8)


@inlined
def _leap(tables: Tables, lanes: Lanes, lane: int) -> float:
    """The most k for which k² steps stay clear of both ends, or else 1."""
    above, below = tables.height - lanes.content[lane], lanes.content[lane] - tables.floor
    room = above if above < below else below
    root = np.sqrt(_CLEARANCE**2 + 4 * abs(lanes.drift[lane]) * room)
    most = np.floor(2 * room / (_CLEARANCE + root))
    return most if most > 1 else 1.0


@inlined
def _step(tables: Tables, lanes: Lanes, lane: int, normal: float, deviation: float) -> None:
    """So many steps that their sum has this standard `deviation`."""
    running = lanes.running[lane]
    free = lanes.content[lane] + running * deviation * (deviation * lanes.drift[lane] + normal)
    kept = free if free < tables.height else tables.height
    lanes.lost[lane] += free - kept
    lanes.content[lane] = kept if kept > tables.floor else tables.floor
    lanes.steps[lane] += running * deviation * deviation
    inside = (kept > lanes.low[lane]) & (kept < lanes.high[lane])
    lanes.running[lane] = running * (1.0 if inside else 0.0)


_run = lane_kernel(_start, _goes_on, _advance)
