"""A fluid in a tabulated environment, where one draw gives a *route*: the next few states.

The states do not depend on the level, so only the sojourns need draws of their own. While a lane
follows a route, its `state` holds all of it as digits, with the first state lowest.
"""

import functools
from typing import NamedTuple

import numpy as np

from rare_sim.models.modulated.chains import joint_chain, net_rate
from rare_sim.models.modulated.kernels.overflow import (
    LANE_FIELDS,
    STEPS,
    Kernel,
    Stepper,
    overflow_kernel,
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
from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined
from rare_sim.sampling.alias import AliasTable, alias_table, draw
from rare_sim.sampling.lanes import Batch
from rare_sim.sampling.streams import STRIDE, Lanes, fields, next_bits
from rare_sim.sampling.variates import fill_exponentials

_LONGEST_ROUTE = 4  # in moves; every length divides `STEPS`
_ROUTE_BITS = 32  # of an alias table's outcome
_FASTEST_PACE = 1e300  # an endless sojourn's is finite, so that 0 times it is 0
_MOST_ROUTES = 2**16  # a megabyte of table
_LAYOUT = [
    *LANE_FIELDS,
    *fields(np.uint64, "state"),
    ("paces", np.float64, (_LONGEST_ROUTE, STRIDE)),  # of the states on the route
    ("clocks", np.float32, (STEPS, STRIDE)),
]


class FluidTable(NamedTuple):
    ends: Ends
    routes: AliasTable  # a row for each state
    paces: Floats  # by state, the mean change of the level over a sojourn


class _Routes(NamedTuple):
    """All routes of some length, as parallel arrays in the order of their origins."""

    origin: Integers
    states: Integers  # indexed [route, move]
    probability: Floats

    def doubled_counts(self) -> Integers:
        """For each route, the number of routes that can follow it."""
        return np.bincount(self.origin)[self.states[:, -1]]

    def doubled(self) -> "_Routes":
        """The routes of twice the length."""
        counts = self.doubled_counts()
        heads = np.repeat(np.arange(len(counts)), counts)
        firsts = np.searchsorted(self.origin, self.states[:, -1])
        tails = np.arange(len(heads)) + (firsts + counts - counts.cumsum())[heads]
        return _Routes(
            origin=self.origin[heads],
            states=np.hstack([self.states[heads], self.states[tails]]),
            probability=self.probability[heads] * self.probability[tails],
        )


def fluid_table_stepper(queue: Queue) -> Stepper:
    """A small change of the rates alters many draws among routes, so twin paths move singly."""
    stepper = _stepper(queue, _LONGEST_ROUTE)
    return stepper._replace(in_step=functools.partial(_stepper, queue, 1))


def _stepper(queue: Queue, most_moves: int) -> Stepper:
    chain = joint_chain(queue.components)
    with np.errstate(divide="ignore", invalid="ignore"):
        paces = net_rate(chain.inflow, chain.outflow) / (chain.rates.leaving + chain.killing)
    paces = np.append(np.where(queue.lost_states(chain), -np.inf, paces), -np.inf)
    paces = paces.clip(-_FASTEST_PACE, _FASTEST_PACE)
    routes = _longest_routes(moves_with_losses(queue, chain), len(paces), most_moves)
    length = routes.states.shape[1]
    digits = routes.states << np.arange(0, _ROUTE_BITS, _ROUTE_BITS // length)
    law = alias_table([(routes.origin, digits.sum(axis=1), routes.probability)])
    return Stepper(_kernel(length), FluidTable(path_ends(queue, chain), law, paces), _LAYOUT)


def _longest_routes(moves: Moves, size: int, most_moves: int) -> _Routes:
    """The longest routes of which each fits an outcome, and all fit the processor's cache."""
    routes = _single_moves(moves, size)
    length = 1
    while length < most_moves and size <= 2 ** (_ROUTE_BITS // (2 * length)):
        if routes.doubled_counts().sum() > _MOST_ROUTES:
            break
        routes = routes.doubled()
        length *= 2
    return routes


def _single_moves(moves: Moves, size: int) -> _Routes:
    """An absorbing state moves to itself, since its row needs an outcome too."""
    absorbing = np.flatnonzero(np.bincount(moves.origin, moves.rate, size) == 0)
    origin = np.append(moves.origin, absorbing)
    target = np.append(moves.target, absorbing)
    rate = np.append(moves.rate, np.ones(len(absorbing)))
    probability = rate / np.bincount(origin, rate)[origin]
    order = np.argsort(origin, kind="stable")
    return _Routes(origin[order], target[order, None], probability[order])


@functools.cache
def _kernel(length: int) -> Kernel:
    """The kernel for routes of this length, over which the compiler unrolls its loops."""
    digit_bits = np.uint64(_ROUTE_BITS // length)
    digit = np.uint64(2 ** (_ROUTE_BITS // length) - 1)

    @inlined
    def draw_routes(table: FluidTable, lanes: Lanes, width: int) -> None:
        for lane in range(width):
            lanes.bits[lane] = next_bits(lanes, lane)
        for lane in range(width):
            state = lanes.state[lane]
            route = draw(table.routes, state, lanes.bits[lane]) << digit_bits | state
            lanes.state[lane] = route
            for move in range(length):
                lanes.paces[move, lane] = table.paces[route & digit]
                route >>= digit_bits

    @inlined
    def flow(lanes: Lanes, first_step: int, width: int) -> None:
        """Follow each route to its end, or to the sojourn in which the path stops."""
        for lane in range(width):
            level = lanes.level[lane]
            goal = lanes.goal[lane]
            was_running = (level >= 0) & (level < goal)
            running = was_running
            unstopped = level  # a sum that need not wait for the tests
            moves = np.uint64(0)
            for move in range(length):
                clock = lanes.clocks[np.uint64(first_step + move), lane]
                unstopped += lanes.paces[move, lane] * clock
                level = unstopped if running else level
                running &= (unstopped >= 0) & (unstopped < goal)
                moves += np.uint64(running)
            lanes.level[lane] = level + 0.0  # or LLVM would make a masked store, which is slow
            lanes.events[lane] += np.int64(moves) + (was_running ^ running)
            lanes.state[lane] = lanes.state[lane] >> moves * digit_bits & digit

    @inlined
    def follow_routes(table: FluidTable, batch: Batch, width: int) -> None:
        lanes = batch.lanes[0]
        fill_exponentials(lanes, lanes.clocks, width)
        for first_step in range(0, STEPS, length):
            draw_routes(table, lanes, width)
            flow(lanes, first_step, width)

    follow_routes.__name__ += f"_of_{length}"
    return overflow_kernel(start_state, follow_routes, log_state_weight)
