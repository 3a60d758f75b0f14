"""One cycle of aggregation and disaggregation, which never subtracts.

After Horton and Leutenegger, "A multi-level solution algorithm for steady-state Markov chains". A
Gauss–Seidel sweep balances each state with its neighbours. The flows between small groups of states
then make a smaller chain, whose own solution says by what factor each group is off.

Indices are unsigned, which spares a test for negative ones at each look-up.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers, log_add
from rare_sim.numerics.jit import inlined, kernel

WIDEST_GAP = 1000  # between the exponents of two neighbours
_LARGEST_FACTOR = 1e60  # a first guess may be off by more than a double can hold
_LOG_WIDEST_CORRECTION = 100.0


class Level(NamedTuple):
    """A chain as a guess at its flows, which the unknown `factors` of their origins correct.

    State s has the incoming moves from `firsts[s]` up to `firsts[s + 1]`. Their `flows`, and its
    `outflows`, are in its own unit of 2 ** `exponents[s]`. So no probability is too small.
    """

    firsts: Integers
    origins: Any  # in 32 bits, as are all numbers of states and of moves
    flows: Floats  # with a spare place at the end
    outflows: Floats
    exponents: Any
    factors: Floats


class Grouping(NamedTuple):
    """For each state and each move of a level, its number in the next smaller one."""

    states: Any
    moves: Any  # the spare place for a move within a group


class Step(NamedTuple):
    """From a level down to the next, which is `visits` times improved before it is used."""

    fine: Level
    grouping: Grouping
    coarse: Level
    visits: int


def cycle(steps: Sequence[Step], sweeps: int) -> None:
    """Improve the factors of the first level. Each correction is followed by so many `sweeps`."""
    step = steps[0]
    descend(step)
    if len(steps) == 1:
        size = len(step.coarse.factors)
        _solve_densely(step.coarse, np.full((size, size), -math.inf), np.zeros(size))
    else:
        for _ in range(step.visits):
            cycle(steps[1:], sweeps)
    _ascend(step, sweeps)


@inlined
def power_of_two(exponent: int) -> Any:
    """It is built from its bits, which is quicker than `ldexp`. Far from 1 it is 0 or infinite."""
    biased = max(exponent + 1023, 0) if exponent <= WIDEST_GAP else 2047
    return np.int64(biased << 52).view(np.float64)


@inlined
def moves_into(level: Level, state: Any) -> range:
    return range(np.uint64(level.firsts[state]), np.uint64(level.firsts[state + np.uint64(1)]))


@inlined
def flow_of(level: Level, move: Any) -> Any:
    return level.flows[move] * level.factors[np.uint32(level.origins[move])]


@inlined
def _balance(level: Level, state: Any) -> None:
    inflow = 0.0
    for move in moves_into(level, state):
        inflow += flow_of(level, move)
    factor = inflow / level.outflows[state]
    level.factors[state] = min(max(factor, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)


@kernel
def descend(step: Step) -> None:
    """Sweep forward, and add up the flows between the groups."""
    fine = step.fine
    coarse = step.coarse
    for state in range(np.uint64(len(fine.factors))):
        _balance(fine, state)

    for move in range(len(coarse.flows)):
        coarse.flows[move] = 0.0
    for state in range(np.uint64(len(fine.factors))):
        group = np.uint32(step.grouping.states[state])
        unit = power_of_two(fine.exponents[state] - coarse.exponents[group])
        for move in moves_into(fine, state):
            coarse.flows[np.uint32(step.grouping.moves[move])] += flow_of(fine, move) * unit

    for state in range(len(coarse.factors)):
        coarse.factors[state] = 1.0
        coarse.outflows[state] = 0.0
    for state in range(np.uint64(len(coarse.factors))):
        exponent = coarse.exponents[state]
        for move in moves_into(coarse, state):
            origin = np.uint32(coarse.origins[move])
            unit = power_of_two(exponent - coarse.exponents[origin])
            coarse.outflows[origin] += coarse.flows[move] * unit


@kernel
def _ascend(step: Step, sweeps: int) -> None:
    """Give each state its group's factor, and sweep backward and forward in turn."""
    fine = step.fine
    size = len(fine.factors)
    for state in range(size):
        fine.factors[state] *= step.coarse.factors[np.uint32(step.grouping.states[state])]
    for sweep in range(sweeps):
        for done in range(size):
            _balance(fine, np.uint64(done if sweep % 2 else size - 1 - done))


@kernel
def _solve_densely(level: Level, flows: Floats, logs: Floats) -> None:
    """The factors of the last level, by the elimination of `gth` in logarithms.

    `flows` has a row for each origin, and its diagonal takes the pivots.
    """
    size = len(logs)
    for target in range(np.uint64(size)):
        log_unit = level.exponents[target] * math.log(2)
        for move in moves_into(level, target):
            flows[level.origins[move], target] = math.log(level.flows[move]) + log_unit
    for state in range(size - 1, 0, -1):
        pivot = -math.inf
        for target in range(state):
            pivot = log_add(pivot, flows[state, target])
        flows[state, state] = pivot
        for origin in range(state):
            if flows[origin, state] > -math.inf:
                for target in range(state):
                    through = flows[origin, state] + flows[state, target] - pivot
                    flows[origin, target] = log_add(flows[origin, target], through)

    lowest = highest = 0.0
    for state in range(1, size):
        inflow = -math.inf
        for origin in range(state):
            inflow = log_add(inflow, logs[origin] + flows[origin, state])
        logs[state] = inflow - flows[state, state]
        lowest = min(lowest, logs[state])
        highest = max(highest, logs[state])
    damping = min(1.0, _LOG_WIDEST_CORRECTION / (highest - lowest))
    for state in range(size):
        level.factors[state] = math.exp(damping * (logs[state] - (lowest + highest) / 2))
