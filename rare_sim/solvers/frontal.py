"""Where a walk on a large lattice ends, by sparse elimination in dense fronts.

The multifrontal method of Duff and Reid, with no pivoting and no stored factors: states are
removed, their paths become direct moves, and in the end only the source and the sinks are left.
"""

from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined_sum, kernel
from rare_sim.solvers.dissection import Front, dissect
from rare_sim.solvers.gth import occupation
from rare_sim.solvers.wide import Numbers, Wide, logs

_PANEL = 32  # rows that are eliminated without matrix products
_SMALL_FRONT = 160


class Divergent(ArithmeticError):
    """The paths' weights have no finite sum."""


class Walk(NamedTuple):
    """Weighted moves. With n points, number n is the source and those above it are the sinks."""

    coordinates: Integers  # see `dissect`
    origins: Integers
    targets: Integers
    weights: Numbers  # `Wide` only for a chain
    sinks: int
    rewards: int = 0  # the last sinks, which only add up what a path earns as it goes on


def absorption(walk: Walk, *, is_chain: bool, fronts: list[Front] | None = None) -> Numbers:
    """For each sink, the sum over paths from the source of the product of their weights.

    If the walk `is_chain`, its weights are rates and every way out leads to a sink. A pivot is
    then the sum of what leaves a state, as in `gth`, and nothing is subtracted. Otherwise a pivot
    is 1 less what returns; that costs a rounding error for each step of a typical path, whatever
    the states' scales, and raises `Divergent` unless it is positive.
    """
    size = walk.coordinates.shape[1]
    fronts = fronts or list(dissect(walk.coordinates))
    ends = np.cumsum([0, *(len(front.points) for front in fronts)])
    rank = np.arange(size + 1 + walk.sinks)
    rank[np.concatenate([front.points for front in fronts])] = np.arange(size)
    # A move enters the front in which the earlier of its two states is eliminated.
    origins, targets = rank[walk.origins], rank[walk.targets]
    earlier = np.minimum(origins, targets)
    order = np.argsort(earlier)
    origins, targets, weights = origins[order], targets[order], walk.weights[order]
    firsts = np.searchsorted(earlier[order], ends)
    place = np.empty_like(rank)  # of each state, in the front at hand
    remainders: list[tuple[Integers, Numbers]] = []

    def assemble(own: Integers, moves: slice, children: int) -> tuple[Integers, Numbers]:
        taken = [remainders.pop() for _ in range(children)]
        states = np.concatenate([own, origins[moves], targets[moves], *(s for s, _ in taken)])
        states.sort()
        states = states[: _number(states, place)]
        matrix = np.zeros_like(weights, shape=(len(states), len(states)))
        if isinstance(matrix, Wide):
            cells = place[origins[moves]], place[targets[moves]]
            np.logaddexp.at(matrix.logs, cells, logs(weights[moves]))
            for their_states, remainder in taken:
                matrix[np.ix_(place[their_states], place[their_states])] += remainder
            return states, matrix
        _add_moves(matrix, place, origins[moves], targets[moves], weights[moves])
        for their_states, remainder in taken:
            _add_remainder(matrix, place[their_states], remainder)
        return states, matrix

    with np.errstate(over="ignore", invalid="ignore"):
        for index, front in enumerate(fronts):
            own = np.arange(ends[index], ends[index + 1])
            states, matrix = assemble(own, slice(*firsts[index : index + 2]), front.children)
            count = len(own)
            rewards = len(states) - int(states.searchsorted(len(rank) - walk.rewards))
            _solve_rows(matrix[:count], is_chain, rewards)
            remainder = matrix[count:, :count] @ matrix[:count, count:]
            remainder += matrix[count:, count:]
            remainders.append((states[count:], remainder))
    totals = assemble(rank[size:], slice(firsts[-1], None), 1)[1][0, 1:]
    if not (logs(totals) < np.inf).all():
        raise Divergent
    return totals


def _solve_rows(rows: Numbers, is_chain: bool, rewards: int) -> None:
    """Right of the leading square, leave where each of its states leads once it is left."""
    count = len(rows)
    if isinstance(rows, Wide):
        exits = rows[:, count : rows.shape[1] - rewards].sum(axis=1)
        rows[:, count:] = occupation(rows[:, :count], exits) @ rows[:, count:]
        return
    if count <= _PANEL or rows.shape[1] <= _SMALL_FRONT:
        panel = np.ascontiguousarray(rows)
        if not _solve_panel(panel, is_chain, rewards):
            raise Divergent
        rows[:] = panel
        return
    half = count // 2
    top, bottom = rows[:half], rows[half:]
    _solve_rows(top, is_chain, rewards)
    bottom[:, half:] += bottom[:, :half] @ top[:, half:]
    _solve_rows(bottom[:, half:], is_chain, rewards)
    top[:, count:] += top[:, half:count] @ bottom[:, count:]


@inlined_sum
def _total(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@inlined_sum
def _add_multiple(row: Floats, factor: float, other: Floats) -> None:
    if factor:
        for index in range(len(row)):
            row[index] += factor * other[index]


@kernel
def _solve_panel(rows: Floats, is_chain: bool, rewards: int) -> bool:
    """Gaussian elimination and back substitution; false if a pivot is not positive."""
    count = len(rows)
    for state in range(count):
        for earlier in range(state):
            start = earlier + 1
            _add_multiple(rows[state, start:], rows[state, earlier], rows[earlier, start:])
        onward = rows[state, state + 1 :]
        pivot = _total(onward[: len(onward) - rewards]) if is_chain else 1 - rows[state, state]
        if not pivot > 0:
            return False
        for index in range(len(onward)):
            onward[index] /= pivot
    for state in range(count - 2, -1, -1):
        for later in range(state + 1, count):
            _add_multiple(rows[state, count:], rows[state, later], rows[later, count:])
    return True


@kernel
def _number(states: Integers, place: Integers) -> int:
    """Drop the repeats from sorted `states`, note each one's place, and return how many remain."""
    count = 0
    for state in states:
        if not count or state != states[count - 1]:
            states[count], place[state] = state, count
            count += 1
    return count


@kernel
def _add_moves(
    matrix: Floats, place: Integers, origins: Integers, targets: Integers, weights: Floats
) -> None:
    for move in range(len(weights)):
        matrix[place[origins[move]], place[targets[move]]] += weights[move]


@kernel
def _add_remainder(matrix: Floats, places: Integers, remainder: Floats) -> None:
    for row in range(len(places)):
        for column in range(len(places)):
            matrix[np.uint64(places[row]), np.uint64(places[column])] += remainder[row, column]
