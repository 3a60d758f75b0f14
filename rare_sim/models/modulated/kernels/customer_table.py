"""Customers in a tabulated environment: an event is one draw from its state's row.

A queue that is far from both empty and the level takes a *leap*: several events in one draw.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import ModulatingChain, joint_chain
from rare_sim.models.modulated.kernels.overflow import (
    LANE_FIELDS,
    Stepper,
    is_running,
    overflow_kernel,
    stepwise,
)
from rare_sim.models.modulated.kernels.table import (
    Ends,
    Moves,
    log_state_weight,
    moves_with_losses,
    path_ends,
    start_state,
)
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import Lanes, fields, next_bits, small_float

_LAYOUT = LANE_FIELDS + fields(np.uint64, "state", "row", "drawn")
_LONGEST_LEAP = 8
_MOST_LEAPING_STATES = 200
_MOST_LEAP_CELLS = 2**15
# An outcome is _CHANGES × the next state + _STAY + the change in the number of customers.
_CHANGE_BITS = np.uint64(5)
_STAY = _LONGEST_LEAP
_CHANGES = 2 ** int(_CHANGE_BITS)


class CustomerTable(NamedTuple):
    ends: Ends
    moves: AliasTable  # a row for each state, and then one for each state's leaps
    first_leap_row: np.uint64
    leap: int  # the number of events in a leap; 0 if there are none


def customer_table_stepper(queue: Queue) -> Stepper:
    chain = joint_chain(queue.components)
    moves = moves_with_losses(queue, chain)
    states = np.arange(chain.size)
    lost = chain.size
    first_leap_row = lost + 1
    entries: list[Any] = [
        (moves.origin, _outcome(moves.target), moves.rate),
        (lost, _outcome(lost, -1), 1.0),
        (states, _outcome(states, 1), chain.inflow),
        (states, _outcome(states, -1), chain.outflow),
    ]
    leap = 0
    if chain.size <= _MOST_LEAPING_STATES:
        leap, probabilities = _leap_law(chain, moves)
        changes, origins, targets = probabilities.nonzero()
        weights = probabilities[changes, origins, targets]
        entries.append((first_leap_row + origins, _outcome(targets, changes - leap), weights))
    ends = path_ends(queue, chain)
    table = CustomerTable(ends, alias_table(entries), np.uint64(first_leap_row), leap)
    return Stepper(_run, table, _LAYOUT)


def _outcome(state: Any, change: Any = 0) -> Any:
    return _CHANGES * state + _STAY + change


def _leap_law(chain: ModulatingChain, moves: Moves) -> tuple[int, Floats]:
    """The most events whose table fits the cache, and their law by change, origin and target."""
    rates = np.zeros((chain.size + 1, chain.size + 1))
    np.add.at(rates, (moves.origin, moves.target), moves.rate)
    up = np.append(chain.inflow, 0)
    down = np.append(chain.outflow, 1)
    total = rates.sum(axis=1) + up + down
    probabilities = np.eye(len(total))[None]
    leap = 0
    while leap < _LONGEST_LEAP and np.count_nonzero(probabilities) <= _MOST_LEAP_CELLS:
        times = np.pad(probabilities / total, ((1, 1), (0, 0), (0, 0)))
        probabilities = times @ rates + np.roll(times, 1, 0) * up + np.roll(times, -1, 0) * down
        leap += 1
    return leap, probabilities


@inlined
def _look_up_event(table: CustomerTable, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    for lane in range(width):
        lanes.bits[lane] = next_bits(lanes, lane)
    leap = float(table.leap) if table.leap else np.inf
    leap_rows = table.first_leap_row
    for lane in range(width):
        is_far = (lanes.level[lane] + 1 >= leap) & (lanes.level[lane] + leap <= lanes.goal[lane])
        lanes.row[lane] = lanes.state[lane] + (leap_rows if is_far else np.uint64(0))
    for lane in range(width):
        lanes.drawn[lane] = draw(table.moves, lanes.row[lane], lanes.bits[lane])


@inlined
def _count(table: CustomerTable, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    for lane in range(width):
        running = is_running(lanes, lane)
        change = small_float(lanes.drawn[lane] & np.uint64(_CHANGES - 1)) - _STAY
        events = 1 if lanes.row[lane] == lanes.state[lane] else table.leap
        lanes.level[lane] += change if running else 0.0
        lanes.events[lane] += events if running else 0
        _take_move(lanes, lane, running)


@inlined
def _take_move(lanes: Lanes, lane: int, moves: bool) -> None:
    """Enter the drawn state if the lane `moves`.

    It shifts a pair of states, since a select here becomes a masked store, which is slow on AMD.
    """
    pair = lanes.state[lane] << np.uint64(32) | lanes.drawn[lane] >> _CHANGE_BITS
    lanes.state[lane] = pair >> np.uint64(0 if moves else 32) & np.uint64(0xFFFF_FFFF)


_run = overflow_kernel(start_state, stepwise(_look_up_event, _count), log_state_weight)
