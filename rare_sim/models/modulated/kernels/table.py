"""A joint chain small enough to tabulate: an event is one draw from its state's row."""

from typing import NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import joint_chain, net_rate
from rare_sim.models.modulated.kernels.overflow import (
    LANE_FIELDS,
    Environment,
    draw_clocks,
    is_running,
    overflow_kernel,
)
from rare_sim.models.modulated.queue import Queue
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import Lanes, fields, next_bits

_LAYOUT = LANE_FIELDS + fields(np.uint64, "state", "drawn") + fields(np.float64, "pace")
# An outcome is 4 × the next state + one of these.
_DOWN, _STAY, _UP = range(3)
_TWO = np.uint64(2)


class Table(NamedTuple):
    """The last two rows are a state that only drains, for lost paths, and the start law."""

    moves: AliasTable
    pace: Floats  # the mean change of a fluid's level over a sojourn
    log_harmonic: Floats
    shares: Floats  # of the input, what is in excess


def table_environment(queue: Queue) -> Environment:
    chain = joint_chain(queue.components)
    rates, states, lost = chain.rates, np.arange(chain.size), chain.size
    is_lost = queue.lost_states(chain)
    leaving, drift = rates.leaving + chain.killing, net_rate(chain.inflow, chain.outflow)
    with np.errstate(divide="ignore", invalid="ignore"):
        pace = np.where(is_lost, -np.inf, drift / leaving)
        shares = np.where(drift > 0, drift / chain.inflow, 0.0)
    log_start = chain.log_start
    if queue.weighs_start:
        log_start = log_start + log_of(chain.inflow)
        log_start -= log_start.max()
    entries = [
        (rates.origin, 4 * rates.target + _STAY, rates.rate),
        (states, 4 * lost + _STAY, chain.killing + is_lost),
        (lost, 4 * lost + _DOWN, 1.0),
        (lost + 1, 4 * states + _STAY, np.exp(log_start)),
    ]
    if queue.is_fluid:
        entries.append((states, 4 * states + _STAY, 1.0 * (leaving == 0)))
    else:
        entries.append((states, 4 * states + _UP, chain.inflow))
        entries.append((states, 4 * states + _DOWN, chain.outflow))
    table = Table(alias_table(entries), np.append(pace, -np.inf), chain.log_harmonic, shares)
    return Environment(_RUN_FLUID if queue.is_fluid else _RUN_CUSTOMERS, table, _LAYOUT)


@inlined
def _start(table: Table, batch: Batch, lane: int) -> float:
    lanes = batch.lanes[0]
    state = draw(table.moves, np.uint64(len(table.pace)), next_bits(lanes, lane)) >> _TWO
    lanes.state[lane] = state
    share: float = table.shares[state]
    return share


@inlined
def _log_weight(table: Table, batch: Batch, lane: int) -> float:
    log_harmonic: float = table.log_harmonic[batch.lanes[0].state[lane]]
    return -log_harmonic


@inlined
def _look_up_sojourn(table: Table, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    draw_clocks(lanes, width)
    for lane in range(width):
        state = lanes.state[lane]
        lanes.drawn[lane] = draw(table.moves, state, lanes.bits[lane])
        lanes.pace[lane] = table.pace[state]


@inlined
def _flow(table: Table, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    for lane in range(width):
        running, change = is_running(lanes, lane), lanes.pace[lane] * lanes.clock[lane]
        lanes.level[lane] += change if running else 0.0
        lanes.events[lane] += running
        _take_move(lanes, lane, is_running(lanes, lane))


@inlined
def _look_up_event(table: Table, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    for lane in range(width):
        lanes.bits[lane] = next_bits(lanes, lane)
    for lane in range(width):
        lanes.drawn[lane] = draw(table.moves, lanes.state[lane], lanes.bits[lane])


@inlined
def _count(table: Table, batch: Batch, width: int) -> None:
    lanes = batch.lanes[0]
    for lane in range(width):
        running, move = is_running(lanes, lane), lanes.drawn[lane] & np.uint64(3)
        change = 1.0 if move == np.uint64(_UP) else -1.0 if move == np.uint64(_DOWN) else 0.0
        lanes.level[lane] += change if running else 0.0
        lanes.events[lane] += running
        _take_move(lanes, lane, running)


@inlined
def _take_move(lanes: Lanes, lane: int, moves: bool) -> None:
    """By shifting a pair: a select here becomes a masked store, which is slow on AMD."""
    pair = lanes.state[lane] << np.uint64(32) | lanes.drawn[lane] >> _TWO
    lanes.state[lane] = pair >> np.uint64(0 if moves else 32) & np.uint64(0xFFFF_FFFF)


_RUN_FLUID = overflow_kernel(_start, _look_up_sojourn, _flow, _log_weight)
_RUN_CUSTOMERS = overflow_kernel(_start, _look_up_event, _count, _log_weight)
