"""The kernels of `frontal`: assemble each front, and eliminate those too small to repay BLAS.

Matrices are flat, with one row after another. Indices are unsigned in the inner loops, where
numba's test for a negative one would stop them from vectorising.
"""

from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Floats, Integers
from rare_sim.numerics.jit import inlined, inlined_sum, kernel

# Why `eliminate` has returned.
PAUSED = 0  # it has done enough for one call
FULL = 1  # the workspace needs more room
ASSEMBLED = 2  # a front is too large for it, or is the last
DIVERGENT = 3  # a pivot is not positive

# The next front, the remainders on the stack, the last front's states, and the stack's size.
PROGRESS = np.dtype([(name, np.int64) for name in ("front", "depth", "width", "room")])
_CALL_FRONTS = 2000


class Fronts(NamedTuple):
    """States are numbered in the order of elimination. The last front is the source and the sinks.

    Front k owns the states from `ends[k]`, and takes in the moves from `firsts[k]`.
    """

    ends: Integers
    children: Integers
    firsts: Integers
    origins: Integers
    targets: Integers
    weights: Any
    rewards: int  # the states after the last front's
    is_chain: bool
    most_products: int  # of a front that the kernel eliminates by itself


class Workspace(NamedTuple):
    """The `stack` holds remainders that wait for their parent: each a matrix, then its states."""

    progress: Any
    states: Integers  # of the front at hand
    place: Integers  # of each of those among them
    starts: Integers  # in the stack, by depth
    widths: Integers
    matrix: Floats
    stack: Floats


@kernel
def eliminate(fronts: Fronts, space: Workspace) -> int:
    """Work through the fronts from where the last call stopped, and say why this one did.

    A front that is left ASSEMBLED has its remainder's place on the stack, to be filled in.
    """
    progress = space.progress[0]
    for front in range(progress.front, progress.front + _CALL_FRONTS):
        count = fronts.ends[front + 1] - fronts.ends[front]
        depth = progress.depth
        first = depth - fronts.children[front]
        width = progress.width = _number_states(fronts, space, front, first)
        rest = width - count
        start = space.starts[first]
        progress.room = start + rest * (rest + 1)
        if width * width > len(space.matrix) or progress.room > len(space.stack):
            return FULL
        _assemble(fronts, space, front, first, width)
        for index in range(rest):
            space.stack[start + rest * rest + index] = space.states[count + index]
        space.widths[first] = rest
        space.starts[first + 1] = progress.room
        progress.front = front + 1
        progress.depth = first + 1
        if count * width * width > fronts.most_products or front + 1 == len(fronts.children):
            return ASSEMBLED
        if not _reduce(space.matrix, count, width, width, fronts.is_chain, fronts.rewards):
            return DIVERGENT
        for row in range(rest):
            kept = space.matrix[(count + row) * width + count :]
            for column in range(rest):
                space.stack[np.uint64(start + row * rest + column)] = kept[column]
    return PAUSED


@inlined
def _number_states(fronts: Fronts, space: Workspace, front: int, first: int) -> int:
    """List a front's states, with its own first and the rewards last, and return their count."""
    width = 0
    last = fronts.ends[len(fronts.ends) - 1]
    for state in range(fronts.ends[front], fronts.ends[front + 1]):
        width = _include(space, state, width)
    for depth in range(first, space.progress[0].depth):
        end = space.starts[depth + 1] - fronts.rewards
        size = space.widths[depth]
        for index in range(space.starts[depth] + size * size, end):
            width = _include(space, int(space.stack[index]), width)
    for move in range(fronts.firsts[front], fronts.firsts[front + 1]):
        later = max(fronts.origins[move], fronts.targets[move])
        width = _include(space, later if later < last else fronts.origins[move], width)
    for state in range(last, last + fronts.rewards):
        width = _include(space, state, width)
    return width


@inlined
def _include(space: Workspace, state: int, width: int) -> int:
    """Add a state to the front's `width` states unless it is there. Returns the new width."""
    place = space.place[np.uint64(state)]
    if place < width and space.states[np.uint64(place)] == state:
        return width
    space.states[np.uint64(width)] = state
    space.place[np.uint64(state)] = width
    return width + 1


@inlined
def _assemble(fronts: Fronts, space: Workspace, front: int, first: int, width: int) -> None:
    """Add up the front's own moves and its children's remainders, from depth `first` on."""
    matrix = space.matrix
    place = space.place
    places = space.states[width:]
    for cell in range(width * width):
        matrix[cell] = 0.0
    for move in range(fronts.firsts[front], fronts.firsts[front + 1]):
        cell = place[fronts.origins[move]] * width + place[fronts.targets[move]]
        matrix[np.uint64(cell)] += fronts.weights[move]
    for depth in range(first, space.progress[0].depth):
        size = space.widths[depth]
        remainder = space.stack[space.starts[depth] :]
        for index in range(size):
            places[index] = place[int(remainder[size * size + index])]
        for row in range(size):
            start = places[row] * width
            added = remainder[row * size :]
            for column in range(size):
                matrix[np.uint64(start + places[column])] += added[column]


@kernel
def solve_panel(rows: Floats, count: int, width: int, is_chain: bool, rewards: int) -> bool:
    """Eliminate the first `count` states from their own rows; false if a pivot is not positive.

    The other columns then say where each of those states leads once all of them are left.
    """
    if not _reduce(rows, count, count, width, is_chain, rewards):
        return False
    for state in range(count - 2, -1, -1):
        for later in range(state + 1, count, 4):
            _add_rows(rows, state, later, min(4, count - later), count, width)
    return True


@inlined
def _reduce(
    matrix: Floats, count: int, height: int, width: int, is_chain: bool, rewards: int
) -> bool:
    """Gaussian elimination of the first `count` states; false if a pivot is not positive."""
    for row in range(height):
        for first in range(0, min(row, count), 4):
            some = min(4, min(row, count) - first)
            for one in range(first, first + some - 1):
                factor = matrix[np.uint64(row * width + one)]
                for other in range(one + 1, first + some):
                    onward = matrix[np.uint64(one * width + other)]
                    matrix[np.uint64(row * width + other)] += factor * onward
            _add_rows(matrix, row, first, some, first + some, width)
        if row < count:
            onward = matrix[row * width + row + 1 : (row + 1) * width]
            returning = matrix[row * width + row]
            pivot = _total(onward[: len(onward) - rewards]) if is_chain else 1 - returning
            if not pivot > 0:
                return False
            for index in range(len(onward)):
                onward[index] /= pivot
    return True


@inlined
def _add_rows(matrix: Floats, row: int, first: int, some: int, start: int, width: int) -> None:
    """From column `start` on, add up to four rows, each times this row's entry in its column."""
    factors = matrix[np.uint64(row * width + first) :]
    last = some - 1
    a = factors[0]
    b = factors[1] if some > 1 else 0.0
    c = factors[2] if some > 2 else 0.0
    d = factors[3] if some > 3 else 0.0
    if a + b + c + d == 0:
        return
    own = np.uint64(row * width + start)
    one = np.uint64(first * width + start)
    two = one + np.uint64(min(last, 1) * width)
    three = one + np.uint64(min(last, 2) * width)
    four = one + np.uint64(last * width)
    for index in range(np.uint64(width - start)):
        near = a * matrix[one + index] + b * matrix[two + index]
        matrix[own + index] += near + (c * matrix[three + index] + d * matrix[four + index])


@inlined_sum
def _total(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total
