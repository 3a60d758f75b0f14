"""An order of elimination for points on a lattice, which keeps the work sparse.

After George, "Nested dissection of a regular finite element mesh": a plane of points parts the
rest into two halves that no move joins, and is eliminated after both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rare_sim.numerics.arrays import Integers

_LEAF = 96  # below this, another cut costs more in calls than it saves in arithmetic


class Front(NamedTuple):
    """Points that are eliminated together, after the `children` subtrees just before them."""

    points: Integers
    children: int


def dissect(coordinates: Integers) -> Iterator[Front]:
    """The fronts in order. `coordinates` has a row for each axis; no move changes one by over 1."""
    return _fronts(coordinates, np.arange(coordinates.shape[1]))


def _fronts(coordinates: Integers, points: Integers) -> Iterator[Front]:
    children = 0
    if len(points) > _LEAF:
        sides = best_cut(coordinates)
        for half in map(np.flatnonzero, (sides < 0, sides > 0)):
            if len(half):
                children += 1
                yield from _fronts(coordinates.take(half, axis=1), points[half])
        points = points[sides == 0]
    yield Front(points, children)


def best_cut(coordinates: Integers) -> Integers:
    """Each point's signed distance from the smallest of the median planes."""
    middle = coordinates.shape[1] // 2
    distances: Integers = coordinates - np.partition(coordinates, middle)[:, middle, None]
    best: Integers = distances[(distances == 0).sum(axis=1).argmin()]
    return best
