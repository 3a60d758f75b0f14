"""Ever smaller chains, in each of which a state stands for about two of the one before.

A state is grouped only with one that sends it much of its inflow. So parts of the chain that hardly
meet stay apart, down to the level at which their weights are all that is left to find.
"""

from typing import Any

import numpy as np

from rare_sim.numerics.arrays import Floats
from rare_sim.numerics.jit import kernel
from rare_sim.solvers.multilevel.cycle import (
    WIDEST_GAP,
    Grouping,
    Level,
    Step,
    descend,
    flow_of,
    moves_into,
    power_of_two,
)
from rare_sim.solvers.subchain import Subchain

_STRONG = 0.25  # of a state's largest inflow
_MOST_DENSE = 24  # states
_MOST_DENSE_IF_WIDE = 256  # larger groups could be too far apart for a double
_SHRINKING = 3  # of the moves, that pays for a second visit
_FEWEST_FOR_TWO_VISITS = 200  # states, below which calls cost more than their work
_NONE = -1


def first_level(chain: Subchain, factors: Floats, exponents: Any) -> Level:
    """The flow out of each state is guessed to be its factor × 2 ** its exponent."""
    level = Level(
        firsts=chain.firsts,
        origins=chain.origins,
        flows=np.zeros(len(chain.rates) + 1),
        outflows=np.ones(chain.size),
        exponents=exponents,
        factors=factors,
    )
    _fill_flows(level, chain.rates, chain.leaving)
    return level


def steps_from(level: Level) -> list[Step]:
    """Down to a level that is small enough for a dense matrix. Each level is swept once."""
    steps: list[Step] = []
    moves_at_doubling = len(level.origins)
    most_dense = _MOST_DENSE_IF_WIDE if np.ptp(level.exponents) > WIDEST_GAP else _MOST_DENSE
    while not steps or len(level.factors) > most_dense:
        grouping, coarse = _coarsened(level)
        visits = 1
        is_cheap = _SHRINKING * len(coarse.origins) <= moves_at_doubling
        if is_cheap and len(coarse.factors) >= _FEWEST_FOR_TWO_VISITS:
            visits = 2
            moves_at_doubling = len(coarse.origins)
        steps.append(Step(level, grouping, coarse, visits))
        descend(steps[-1])
        level = coarse
    return steps


def _coarsened(fine: Level) -> tuple[Grouping, Level]:
    """The next level, whose flows are still to be filled in."""
    size = len(fine.factors)
    grouping = Grouping(np.full(size, _NONE, np.int32), np.empty(len(fine.origins), np.int32))
    leaders = np.empty(size, np.int32)
    followers = np.full(size, _NONE, np.int32)
    count = _pair(fine, grouping.states, leaders, followers)
    coarse = Level(
        firsts=np.zeros(count + 1, np.int64),
        origins=np.empty(len(fine.origins), np.int32),
        flows=np.empty(0),
        outflows=np.empty(count),
        exponents=np.empty(count, np.int32),
        factors=np.empty(count),
    )
    moves = _join_moves(fine, grouping, coarse, leaders, followers, np.full(count, _NONE, np.int32))
    coarse = coarse._replace(origins=coarse.origins[:moves].copy(), flows=np.empty(moves + 1))
    return grouping, coarse


@kernel
def _fill_flows(level: Level, rates: Floats, leaving: Floats) -> None:
    for state in range(np.uint64(len(leaving))):
        for move in moves_into(level, state):
            origin = np.uint32(level.origins[move])
            unit = power_of_two(level.exponents[origin] - level.exponents[state])
            level.flows[move] = rates[move] / leaving[origin] * unit


@kernel
def _pair(level: Level, groups: Any, leaders: Any, followers: Any) -> int:
    """Pair each state with its strongest free origin, and return the number of groups.

    A state that finds none joins its strongest origin's pair, but only at the end: otherwise others
    would join it in turn, and make long groups. A group is a list from its leader, through each
    member's follower.
    """
    count = 0
    for state in range(np.uint64(len(groups))):
        if groups[state] != _NONE:
            continue
        strongest = partner = level.origins[level.firsts[state]]
        largest = largest_free = 0.0
        for move in moves_into(level, state):
            origin = level.origins[move]
            flow = flow_of(level, move)
            if flow > largest:
                largest = flow
                strongest = origin
            if flow > largest_free and groups[np.uint32(origin)] == _NONE:
                largest_free = flow
                partner = origin
        if groups[partner] == _NONE and not largest_free < _STRONG * largest:
            groups[state] = groups[partner] = count
            leaders[count] = state
            followers[state] = partner
            followers[partner] = _NONE
            count += 1
        else:
            followers[state] = strongest  # kept here until the end
    for state in range(np.uint64(len(groups))):
        if groups[state] == _NONE:
            group = groups[state] = groups[followers[state]]
            followers[state] = leaders[group]
            leaders[group] = state
    return count


@kernel
def _join_moves(
    fine: Level, grouping: Grouping, coarse: Level, leaders: Any, followers: Any, latest: Any
) -> int:
    """List the moves between groups and return their count. `latest` has each group's last one."""
    count = 0
    for group in range(len(coarse.factors)):
        first = count
        member = leaders[group]
        exponent = fine.exponents[member]
        while member != _NONE:
            exponent = max(exponent, fine.exponents[member])
            for move in moves_into(fine, np.uint64(member)):
                origin = np.uint32(grouping.states[np.uint32(fine.origins[move])])
                if origin != group and latest[origin] < first:
                    latest[origin] = count
                    coarse.origins[count] = origin
                    count += 1
                grouping.moves[move] = latest[origin] if origin != group else _NONE
            member = followers[member]
        coarse.exponents[group] = exponent
        coarse.firsts[group + 1] = count
    for move in range(len(grouping.moves)):
        if grouping.moves[move] == _NONE:
            grouping.moves[move] = count
    return count
