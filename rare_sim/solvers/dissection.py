"""An order of elimination for points on a lattice, which keeps the work sparse.

After George, "Nested dissection of a regular finite element mesh": a plane of points parts the
rest into two halves that no move joins, and is eliminated after both.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Integers
from rare_sim.numerics.jit import inlined, kernel
from rare_sim.numerics.sharing import shared_map

_FEWEST_TO_SHARE = 2**17  # points


class Ordering(NamedTuple):
    """A front is a run of points that are eliminated together, just after its children's trees."""

    points: Integers  # in the order of elimination
    sizes: Integers  # of each front
    children: Integers  # how many each front has


class _Dissection(NamedTuple):
    """The work so far. A part is a run of `points` that is still to be cut."""

    points: Integers
    spare: Integers  # room for a partition
    part_starts: Integers  # a stack
    part_ends: Integers
    front_sizes: Integers  # the front that is eliminated last comes first
    front_children: Integers
    counts: Any  # one record: how many `parts` and `fronts` there are


def dissect(coordinates: Integers, leaf: int) -> Ordering:
    """Cut the points into fronts, down to parts of at most `leaf` points.

    `coordinates` has a row for each axis; no move changes one by over 1.
    """
    points = np.arange(coordinates.shape[1])
    return _dissected(np.ascontiguousarray(coordinates, np.int64), leaf, points)


def _dissected(coordinates: Integers, leaf: int, points: Integers) -> Ordering:
    """It reorders `points`. The sides of a large cut are independent, so idle threads take them."""
    work = _new_dissection(points)
    counts = work.counts[0]
    _cut_parts(coordinates, leaf, work, len(points) >= _FEWEST_TO_SHARE)
    parts = [points[work.part_starts[n] : work.part_ends[n]] for n in range(counts["parts"])]
    sides = shared_map(functools.partial(_dissected, coordinates, leaf), parts)
    sizes = work.front_sizes[: counts["fronts"]][::-1]
    children = work.front_children[: counts["fronts"]][::-1]
    return Ordering(
        points=points,
        sizes=np.concatenate([*(side.sizes for side in sides), sizes]),
        children=np.concatenate([*(side.children for side in sides), children]),
    )


def _new_dissection(points: Integers) -> _Dissection:
    size = len(points)
    work = _Dissection(
        points=points,
        spare=np.empty(size, np.int64),
        part_starts=np.empty(size + 2, np.int64),
        part_ends=np.empty(size + 2, np.int64),
        front_sizes=np.empty(2 * size + 1, np.int64),
        front_children=np.empty(2 * size + 1, np.int64),
        counts=np.zeros(1, [("parts", np.int64), ("fronts", np.int64)]),
    )
    work.part_starts[0] = 0
    work.part_ends[0] = size
    work.counts["parts"] = 1
    return work


def first_plane(coordinates: Integers) -> int:
    """About how many points the first cut has, for an estimate of the work."""
    middle = coordinates.shape[1] // 2
    return min(
        int(np.count_nonzero(row == np.partition(row, middle)[middle])) for row in coordinates
    )


@kernel
def _cut_parts(coordinates: Integers, leaf: int, work: _Dissection, cuts_once: bool) -> None:
    """Cut the pending parts. Each leaves a front, and up to two smaller parts."""
    counts = work.counts[0]
    while counts.parts and not (cuts_once and counts.fronts):
        counts.parts -= 1
        first = work.part_starts[counts.parts]
        part = work.points[first : work.part_ends[counts.parts]]
        below = 0
        above = 0
        if len(part) > leaf:
            axis, plane = _best_cut(coordinates, part)
            below, above = _partition(coordinates[axis], plane, part, work.spare)
        children = 0
        for start, size in ((first, below), (first + below, above)):
            if size > 0:
                work.part_starts[counts.parts] = start
                work.part_ends[counts.parts] = start + size
                counts.parts += 1
                children += 1
        work.front_sizes[counts.fronts] = len(part) - below - above
        work.front_children[counts.fronts] = children
        counts.fronts += 1


@inlined
def _best_cut(coordinates: Integers, points: Integers) -> tuple[int, int]:
    """The axis and the position of a plane through the points' mean.

    It is the one with the fewest points, relative to the smaller side that it cuts off.
    """
    best = (0, 0)
    least = np.inf
    for axis in range(len(coordinates)):
        values = coordinates[axis]
        total = 0
        on = 0
        below = 0
        for point in points:
            total += values[np.uint64(point)] - values[points[0]]
        plane = values[points[0]] + int(np.floor(total / len(points) + 0.5))
        for point in points:
            on += values[np.uint64(point)] == plane
            below += values[np.uint64(point)] < plane
        cost = (on + 0.5) / (min(below, len(points) - on - below) + on / 2)
        if not axis or cost < least:
            best = (axis, plane)
            least = cost
    return best


@inlined
def _partition(values: Integers, plane: int, points: Integers, spare: Integers) -> tuple[int, int]:
    """Sort the points into those below, above and on the plane. Returns the first two counts.

    Each point is written to all three lists and only one of them grows, which avoids a branch.
    """
    below = 0
    above = 0
    on = 0
    last = len(points) - 1
    for index in range(len(points)):
        point = points[index]
        value = values[np.uint64(point)]
        points[np.uint64(below)] = spare[np.uint64(above)] = spare[np.uint64(last - on)] = point
        below = below + (value < plane)
        above = above + (value > plane)
        on = on + (value == plane)
    for index in range(above):
        points[below + index] = spare[index]
    for index in range(on):
        points[last - index] = spare[last - on + 1 + index]
    return (below, above) if max(below, above) < len(points) else (0, 0)
