"""Where a walk on a large lattice ends, by sparse elimination in dense fronts.

The multifrontal method of Duff and Reid, with no pivoting: states are removed, their paths become
direct moves, and in the end only the source and the sinks are left. Factors are stored only for
`earnings_by_state`.
"""

import functools
import itertools
import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.products import matrix_product
from rare_sim.numerics.sharing import shared_map
from rare_sim.solvers.dissection import Ordering, dissect
from rare_sim.solvers.fronts import (
    ASSEMBLED,
    DIVERGENT,
    FULL,
    PROGRESS,
    Fronts,
    MoveList,
    Workspace,
    eliminate,
    solve_panel,
    sort_moves,
)
from rare_sim.solvers.gth import occupation
from rare_sim.solvers.wide import Numbers, Wide, logs, widened

_PANEL = 32  # rows that are eliminated without matrix products
_SMALL_FRONT = 160  # columns, up to which a panel may have any number of rows
_FIRST_ROOM = 2**18
_MOST_PRODUCTS = 4_000_000  # of a front that is too small to repay BLAS
_FEWEST_TO_SHARE = 2**15  # states in a tree of fronts
_SORTED_RUNS = 4


class Divergent(ArithmeticError):
    """The paths' weights have no finite sum."""


class Walk(NamedTuple):
    """Weighted moves. With n points, number n is the source and those above it are the sinks."""

    coordinates: Integers  # see `dissect`
    origins: Any  # best in 32 bits
    targets: Any
    weights: Numbers  # `Wide` only for a chain
    sinks: int
    rewards: int = 0  # the last sinks, which only add up what a path earns as it goes on


class _Factor(NamedTuple):
    """Where a front's own states lead, once they are left. The `states` list its own first."""

    states: Integers
    onward: Numbers


class _Remainder(NamedTuple):
    """What a tree of fronts leaves: a matrix and then its states, as on a workspace's stack."""

    width: int
    values: Floats


def absorption(walk: Walk, *, is_chain: bool, ordering: Ordering | None = None) -> Numbers:
    """For each sink, the sum over paths from the source of the product of their weights.

    If the walk `is_chain`, its weights are rates and every way out leads to a sink. A pivot is
    then the sum of what leaves a state, as in `gth`, and nothing is subtracted. Otherwise a pivot
    is 1 less what returns; that costs a rounding error for each step of a typical path, whatever
    the states' scales, and raises `Divergent` unless it is positive.
    """
    ordering = ordering or dissect(walk.coordinates, leaf_size(isinstance(walk.weights, Wide)))
    fronts = _fronts(walk, ordering, is_chain)
    with np.errstate(over="ignore", invalid="ignore"):
        totals = _in_logs(fronts) if isinstance(walk.weights, Wide) else _in_doubles(fronts)
    if not (logs(totals) < np.inf).all():
        raise Divergent
    return totals


def earnings_by_state(walk: Walk, ordering: Ordering) -> Numbers:
    """For a chain, what a path from each point earns in the last sink. It may raise `Divergent`."""
    fronts = _fronts(walk, ordering, is_chain=True)._replace(most_products=-1)
    size = len(ordering.points)
    factors: dict[int, _Factor] = {}
    values: Numbers = np.zeros(size + 1 + walk.sinks)
    values[-1] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(walk.weights, Wide):
            values = widened(values)
            _in_logs(fronts, factors)
        else:
            _in_doubles(fronts, factors)
        for front in sorted(factors, reverse=True):
            states, onward = factors[front]
            values[states[: len(onward)]] = onward @ values[states[len(onward) :]]
    return values[np.argsort(ordering.points)]


def leaf_size(is_wide: bool) -> int:
    """Below so many points, another cut costs more in overhead than it saves in arithmetic."""
    return 96 if is_wide else 16


def _fronts(walk: Walk, ordering: Ordering, is_chain: bool) -> Fronts:
    size = len(ordering.points)
    ends = np.cumsum(np.concatenate([[0], ordering.sizes, [1 + walk.sinks - walk.rewards]]))
    ranks = np.arange(size + 1 + walk.sinks, dtype=np.int32)
    ranks[ordering.points] = np.arange(size)
    owners = np.repeat(np.arange(len(ends) - 1, dtype=np.int32), np.diff(ends))
    weights = walk.weights.logs if isinstance(walk.weights, Wide) else walk.weights
    fronts = Fronts(
        ends=ends,
        children=np.append(ordering.children, 1),
        firsts=np.zeros(len(ends), np.int64),
        origins=np.empty(len(weights), np.int32),
        targets=np.empty(len(weights), np.int32),
        weights=np.empty(len(weights)),
        rewards=walk.rewards,
        is_chain=is_chain,
        most_products=_MOST_PRODUCTS,
    )
    moves = MoveList(
        np.ascontiguousarray(walk.origins, np.int32),
        np.ascontiguousarray(walk.targets, np.int32),
        np.ascontiguousarray(weights, float),
    )
    _fill_in_moves(fronts, moves, ranks, owners)
    return fronts


def _fill_in_moves(fronts: Fronts, moves: MoveList, ranks: Any, owners: Any) -> None:
    """A stable counting sort. Each run of moves has cursors of its own, so threads can share."""
    runs = range(_SORTED_RUNS if fronts.ends[-1] >= _FEWEST_TO_SHARE else 1)
    length = math.ceil(len(moves.weights) / len(runs))
    cursors = np.zeros((len(runs), len(fronts.children)), np.int64)

    def sort_run(is_placing: bool, run: int) -> None:
        own = MoveList(*(column[run * length : (run + 1) * length] for column in moves))
        sort_moves(own, ranks, owners, cursors[run], fronts, is_placing)

    shared_map(functools.partial(sort_run, False), runs)
    counts = cursors.copy()
    fronts.firsts[1:] = counts.sum(axis=0).cumsum()
    cursors[0] = fronts.firsts[:-1]
    for run in runs[1:]:
        cursors[run] = cursors[run - 1] + counts[run - 1]
    shared_map(functools.partial(sort_run, True), runs)


def _in_doubles(fronts: Fronts, factors: dict[int, _Factor] | None = None) -> Floats:
    """The source's row of the last front, which is only assembled."""
    # Workspaces are used again, since threads that ask the system for memory hold each other up.
    idle: deque[Workspace] = deque()

    def eliminated(tree: range) -> Workspace:
        """The trees below a front are independent, so idle threads may take them."""
        is_shared = fronts.ends[tree.stop] - fronts.ends[tree.start] >= _FEWEST_TO_SHARE
        waiting = shared_map(remainder_of, _subtrees(fronts, tree)) if is_shared else []
        run = tree[-1:] if is_shared else tree
        try:
            space = idle.pop()
        except IndexError:
            space = _new_workspace(fronts)
        return _eliminate_run(fronts, run, _loaded(space, run, waiting), factors)

    def remainder_of(tree: range) -> _Remainder:
        space = eliminated(tree)
        remainder = _Remainder(space.widths[0], space.stack[: space.starts[1]].copy())
        idle.append(space)
        return remainder

    last = eliminated(range(len(fronts.children)))
    return last.matrix[1 : last.progress[0]["width"]].copy()


def _subtrees(fronts: Fronts, tree: range) -> list[range]:
    """Each ends with the last front after which so many remainders are waiting."""
    waiting = np.cumsum(1 - fronts.children[tree.start : tree[-1]])
    counts = range(1, fronts.children[tree[-1]] + 1)
    ends = [tree.start + int(np.flatnonzero(waiting == count)[-1]) + 1 for count in counts]
    return [range(start, end) for start, end in itertools.pairwise([tree.start, *ends])]


def _eliminate_run(
    fronts: Fronts, run: range, space: Workspace, factors: dict[int, _Factor] | None
) -> Workspace:
    """The kernel does the small fronts, and hands back the large ones for BLAS."""
    progress = space.progress[0]
    while progress["front"] < run.stop:
        outcome = eliminate(fronts, space, run.stop)
        width = int(progress["width"])
        depth = int(progress["depth"])
        if outcome == DIVERGENT:
            raise Divergent
        if outcome == FULL:
            space = space._replace(
                matrix=_with_room(space.matrix, width**2, kept=0),
                stack=_with_room(space.stack, int(progress["room"]), kept=space.starts[depth]),
            )
        elif outcome == ASSEMBLED and progress["front"] < len(fronts.children):
            matrix = space.matrix[: width**2].reshape(width, width)
            rest = space.widths[depth - 1]
            remainder = space.stack[space.starts[depth - 1] :][: rest**2].reshape(rest, rest)
            _eliminate_large(fronts, matrix, remainder)
            if factors is not None:
                onward = matrix[: width - rest, width - rest :]
                factors[progress["front"]] = _Factor(space.states[:width].copy(), onward.copy())
    return space


def _new_workspace(fronts: Fronts) -> Workspace:
    size = fronts.ends[-1] + fronts.rewards
    depths = len(fronts.children) + 2
    return Workspace(
        progress=np.zeros(1, PROGRESS),
        states=np.empty(2 * size, np.int64),
        place=np.zeros(size, np.int64),
        starts=np.zeros(depths, np.int64),
        widths=np.zeros(depths, np.int64),
        matrix=np.empty(_FIRST_ROOM),
        stack=np.empty(_FIRST_ROOM),
    )


def _loaded(space: Workspace, run: range, waiting: list[_Remainder]) -> Workspace:
    """Ready for a run of fronts, with these remainders on its stack."""
    room = sum(len(remainder.values) for remainder in waiting)
    space = space._replace(stack=_with_room(space.stack, room, kept=0))
    for depth, remainder in enumerate(waiting):
        space.widths[depth] = remainder.width
        space.starts[depth + 1] = space.starts[depth] + len(remainder.values)
        space.stack[space.starts[depth] : space.starts[depth + 1]] = remainder.values
    space.progress["front"] = run.start
    space.progress["depth"] = len(waiting)
    return space


def _eliminate_large(fronts: Fronts, matrix: Floats, remainder: Floats) -> None:
    """Eliminate the front's own states, and leave the moves among the others in `remainder`."""
    count = len(matrix) - len(remainder)
    _solve_rows(matrix[:count], fronts.is_chain, fronts.rewards)
    matrix_product(matrix[count:, :count], matrix[:count, count:], out=remainder)
    remainder += matrix[count:, count:]


def _with_room(values: Floats, room: int, kept: int) -> Floats:
    """An array of at least `room` entries, whose first `kept` are those of `values`."""
    if room <= len(values):
        return values
    larger = np.empty(2 * room)  # pages that are never touched take no memory
    larger[:kept] = values[:kept]
    return larger


def _solve_rows(rows: Floats, is_chain: bool, rewards: int) -> None:
    """Eliminate the states of the leading square, by halves.

    The columns to its right then say where each of those states leads once the square is left.
    """
    count, width = rows.shape
    if count <= _PANEL or width <= _SMALL_FRONT:
        panel = rows.flatten()
        if not solve_panel(panel, count, width, is_chain, rewards):
            raise Divergent
        rows[:] = panel.reshape(count, width)
        return
    half = count // 2
    top = rows[:half]
    bottom = rows[half:]
    _solve_rows(top, is_chain, rewards)
    bottom[:, half:] += matrix_product(bottom[:, :half], top[:, half:])
    _solve_rows(bottom[:, half:], is_chain, rewards)
    top[:, count:] += matrix_product(top[:, half:count], bottom[:, count:])


class _Block(NamedTuple):
    """The weights of the moves among some states."""

    states: Integers
    matrix: Wide


def _in_logs(fronts: Fronts, factors: dict[int, _Factor] | None = None) -> Wide:
    """The same elimination for a chain whose numbers leave the range of a double."""
    remainders: list[_Block] = []
    for front, child_count in enumerate(fronts.children):
        children = [remainders.pop() for _ in range(child_count)]
        states, matrix = _assembled_in_logs(fronts, front, children)
        count = fronts.ends[front + 1] - fronts.ends[front]
        remainder = matrix[count:, count:]
        if count and front + 1 < len(fronts.children):
            exits = matrix[:count, count : len(states) - fronts.rewards].sum(axis=1)
            onward = occupation(matrix[:count, :count], exits) @ matrix[:count, count:]
            remainder = remainder + matrix[count:, :count] @ onward
            if factors is not None:
                factors[front] = _Factor(states, onward)
        remainders.append(_Block(states[count:], remainder))
    totals: Wide = matrix[0, 1:]
    return totals


def _assembled_in_logs(fronts: Fronts, front: int, children: list[_Block]) -> _Block:
    """A front's own moves, added to what its children have left."""
    own = np.arange(fronts.ends[front], fronts.ends[front + 1])
    moves = slice(fronts.firsts[front], fronts.firsts[front + 1])
    origins = fronts.origins[moves]
    targets = fronts.targets[moves]
    rewards = fronts.ends[-1] + np.arange(fronts.rewards)
    inherited = [child.states for child in children]
    states = np.unique(np.concatenate([own, origins, targets, *inherited, rewards]))

    matrix = Wide(np.full((len(states), len(states)), -np.inf))
    cells = (states.searchsorted(origins), states.searchsorted(targets))
    np.logaddexp.at(matrix.logs, cells, fronts.weights[moves])
    for child in children:
        places = states.searchsorted(child.states)
        matrix[np.ix_(places, places)] += child.matrix
    return _Block(states, matrix)
